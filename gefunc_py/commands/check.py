"""`gefunc check`."""

from __future__ import annotations

import json

from typer import Exit

from gefunc_py.commands import options as shared
from gefunc_py.commands.target import resolve
from gefunc_py.harness.checking.settings import Settings
from gefunc_py.harness.library import check


def command(
    target: shared.Target,
    pattern: shared.Pattern = None,
    start: shared.Start = None,
    as_json: shared.Json = False,
    lower: shared.Lower = None,
    upper: shared.Upper = None,
    data: shared.Data = None,
    scratch: shared.Scratch = None,
    timeout: shared.Timeout = None,
    like: shared.Like = "conopt",
    debug_every: shared.DebugEvery = -1,
    max_findings: shared.MaxFindings = Settings.max_findings,
    max_curvature: shared.MaxCurvature = Settings.max_curvature,
    zero_noise: shared.ZeroNoise = Settings.zero_noise,
    minimize: shared.Minimize = None,
    maximize: shared.Maximize = None,
    symbols: shared.Symbols = None,
) -> None:
    """Look for faults in a library, ours or any other, without GAMS."""
    report = check(
        resolve(target, symbols, whole=False),
        **shared.load_keywords(locals()),
        debug_every=debug_every,
        max_findings=max_findings,
        max_curvature=max_curvature,
        zero_noise=zero_noise,
        minimize=minimize,
        maximize=maximize,
    )
    print(json.dumps(report.as_dict()) if as_json else report)
    if not report.ok:
        raise Exit(1)
