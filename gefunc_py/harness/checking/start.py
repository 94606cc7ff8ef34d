"""Runs `numerics/start.py` for `gefunc check`, and reports what it finds."""

from __future__ import annotations

from typing import Any

import numpy as np

from gefunc_py.harness.checking.probe import Probe, Sample
from gefunc_py.harness.numerics.sparse_function import SparseFunction
from gefunc_py.harness.numerics.start import REMEDY, SOLVERS_OVERSHOOT, StartCheck
from gefunc_py.layout import Floats

_TOLERANCE = 1e-3


class _ProbeEvaluator:
    """Evaluates through the probe. A failure is no fault, as some points lie outside the bounds."""

    def __init__(self, probe: Probe) -> None:
        self._probe = probe

    def values(self, x: Floats) -> Floats:
        return self._probe.sample(x, reach="never").values

    def jacobian(self, x: Floats) -> tuple[Floats, Floats]:
        sample = self._probe.sample(x, reach="never", dodrv=True)
        return sample.values, sample.entries

    def product(self, x: Floats, v: Floats) -> Floats:
        self.jacobian(x)  # Whether mode 5 may come first at a point is another check's business.
        return self._probe.products(x, v, reach="never").entries


def check(probe: Probe, base: Sample) -> None:
    problem, ours = probe.problem, probe.problem.layout is not None
    bounds = problem.start, problem.lower, problem.upper
    function = SparseFunction(_ProbeEvaluator(probe), probe.has_products, probe.pattern, *bounds)
    ends = np.cumsum(problem.block_sizes)
    usual = np.nan_to_num(function.times(abs(base.entries), function.scale))
    for fault in StartCheck(function, _TOLERANCE, SOLVERS_OVERSHOOT * ours, ends).faults(usual):
        if abs(fault.returned - fault.expected) < probe.settings.allowance:
            continue
        kind, what = "wrong_derivative", "derivative"
        facts: dict[str, Any] = {"row": fault.row, "x": problem.start}
        if fault.order == 2:
            kind, what = "wrong_product", "second derivative"
            what += f" in {' and '.join(map(problem.column_name, fault.columns))}" if fault.columns else ""
        if fault.columns:
            facts |= {"column": fault.columns[0], "returned": fault.returned, "expected": fault.expected}
        probe.note(kind, f"At the start, the {what} disagrees with differences.", REMEDY, **facts)
