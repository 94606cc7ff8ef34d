"""`gefunc solve`."""

from __future__ import annotations

import json
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Exit, Option

from gefunc_py.commands import options as shared
from gefunc_py.commands.shortcut import auditing
from gefunc_py.commands.target import resolve
from gefunc_py.errors import GefuncError
from gefunc_py.harness.checking.debugger import solve_checked
from gefunc_py.harness.checking.settings import Settings
from gefunc_py.harness.mock.process import HostDied
from gefunc_py.harness.mock.protocol import Message
from gefunc_py.harness.mock.session import LibraryFailed, Session
from gefunc_py.harness.problem import describe
from gefunc_py.harness.report import aligned
from gefunc_py.harness.solving import Solution
from gefunc_py.harness.solving.solution import SUCCESSES, Listing, listings_of, record_of
from gefunc_py.progress import log, step
from gefunc_py.results.files import as_json as json_of
from gefunc_py.results.files import check_destination, refuse_input, save

_LOG_LINES = 200
_VALUES_SHOWN = 24


class _LibraryLog:
    def __init__(self) -> None:
        self.lines = 0

    def __call__(self, message: Message) -> None:
        self.lines += message.log
        if message.log and self.lines <= _LOG_LINES:
            log.info("%s", message.text)
        elif message.log and self.lines == _LOG_LINES + 1:
            log.info("The library's further log lines are not shown.")


@contextmanager
def _solver_prints_to_stderr() -> Iterator[None]:
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(saved, 1)
        os.close(saved)


def _setting(text: str) -> tuple[str, Any]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise GefuncError(f"Write the solver's option {text!r} as NAME=VALUE, such as max_iter=500.")
    for kind in (int, float):
        with suppress(ValueError):
            return name, kind(value)
    return name, value


def _lines(listing: Listing, violations: np.ndarray) -> Iterator[tuple[str, ...]]:
    """Yield a symbol's lines. Of a long one, prefer violated rows, and then inequalities that bind."""
    count, is_inequality = len(listing.elements), listing.sense in ("<=", ">=")
    violated = violations[listing.indices] if listing.sense else np.zeros(count)
    binding = listing.binding & is_inequality
    order = np.lexsort((~binding, -violated))
    shown = np.sort(order if count <= _VALUES_SHOWN else order[: _VALUES_SHOWN // 2])
    for at in shown:
        level, marginal = listing.tidy[at, :2]
        notes = {f"{listing.sense} 0": is_inequality, "binding": binding[at], "violated": violated[at]}
        yield (
            listing.element_name(at),
            f"{level: .{7 if listing.sense else 10}g}",
            "" if math.isnan(marginal) else f"{marginal: .7g}",
            ", ".join(note for note, applies in notes.items() if applies),
        )
    if len(shown) < count:
        hidden = {"binding": binding, "violated": violated}
        counts = {what: np.count_nonzero(np.delete(marks, shown)) for what, marks in hidden.items()}
        yield (
            "...",
            f" {count - len(shown):,} more",
            "",
            ", ".join(f"{n:,} {what}" for what, n in counts.items() if n),
        )


def _print(solution: Solution) -> None:
    if solution.report is not None:
        print(solution.report, end="\n\n")
    print(f"Status: {solution.status.replace('_', ' ')}")
    if solution.message:
        print(solution.message)
    if solution.status == "cannot_evaluate" or math.isnan(solution.infeasibility):
        return
    if solution.objective is not None:
        print(f"Objective: {solution.objective:.10g}")
    print(f"Iterations: {solution.iterations}; largest violation: {solution.infeasibility:.1e}")
    listings, violations = listings_of(solution), record_of(solution).violations
    table: list[tuple[str, ...]] = []
    for kind in ("variable", "equation"):
        table += [
            ("", "", "", ""),
            (kind.title(), " Level", " Marginal" * (solution.status in SUCCESSES), ""),
        ]
        table += [line for each in listings if each.kind == kind for line in _lines(each, violations)]
    print(*(f"  {line}".rstrip() for line in aligned(table)), sep="\n")
    if any(len(each.elements) > _VALUES_SHOWN for each in listings):
        print("\n--output FILE and --json have them all.")


def _destinations(outputs: Sequence[Path], report: Path | None) -> list[Path]:
    if report and report.suffix.lower() != ".html":
        raise GefuncError(f"The report is a web page, so its name must end in .html, unlike {report}.")
    files = [*outputs, *([report] if report else [])]
    for file in files:
        check_destination(file)
    return files


@contextmanager
def _sparing_inputs(files: Sequence[Path], named: Sequence[Any]) -> Iterator[None]:
    """Refuse results that would replace a file that is named, or that the model file reads meanwhile."""
    inputs = [each for each in named if each]

    def notice(event: str, details: tuple[Any, ...]) -> None:
        if not details[2] & os.O_WRONLY and isinstance(details[0], str | os.PathLike):
            inputs.append(os.path.abspath(details[0]))

    for file in (existing := list(filter(os.path.exists, files))):
        refuse_input(file, inputs)
    with auditing(notice, ["open"] if existing else []):
        yield
    for file in existing:
        refuse_input(file, inputs)


def _write(solution: Solution, files: Sequence[Path]) -> None:
    """Write each file that can be written, and then report those that could not."""
    problems = []
    for file in files:
        try:
            if listings_of(solution):
                save(solution, file)
                log.info("Wrote %s.", file)
            else:
                log.warning("%s was not written, because this solve has no results.", file)
        except GefuncError as error:
            problems.append(str(error))
    if problems:
        raise GefuncError("\n".join(problems))


def command(
    target: shared.Target,
    data: shared.Data = None,
    as_json: shared.Json = False,
    pattern: shared.Pattern = None,
    start: shared.Start = None,
    lower: shared.Lower = None,
    upper: shared.Upper = None,
    scratch: shared.Scratch = None,
    minimize: shared.Minimize = None,
    maximize: shared.Maximize = None,
    solver: Annotated[str, Option(help="pounce; or ipopt or conopt, which need their packages.")] = "pounce",
    option: Annotated[
        list[str] | None, Option(help="A solver's option, as NAME=VALUE; print_level=5 shows its log.")
    ] = None,
    timeout: shared.Timeout = None,
    like: shared.Like = "conopt",
    debug_every: shared.DebugEvery = 0,
    max_findings: shared.MaxFindings = Settings.max_findings,
    max_curvature: shared.MaxCurvature = Settings.max_curvature,
    zero_noise: shared.ZeroNoise = Settings.zero_noise,
    output: Annotated[
        list[Path] | None,
        Option(help="Write the results to a .xlsx, .csv, .gdx or .json file. May be repeated."),
    ] = None,
    report: Annotated[Path | None, Option(help="Write a report with charts to an .html file.")] = None,
    time_limit: Annotated[
        float | None, Option(help="Stop after this many seconds, at the best point so far.")
    ] = None,
    symbols: shared.Symbols = None,
) -> None:
    """Solve a model through its library, without GAMS."""
    options = dict(map(_setting, option or ()))
    settings = Settings(debug_every, max_findings, max_curvature, zero_noise)
    files = _destinations(output or (), report)
    scratched = (file for each in scratch or () for file in (each, *each.glob("*")))
    with _sparing_inputs(files, [target, symbols, data, start, lower, upper, pattern, *scratched]):
        library = resolve(target, symbols)
    problem = describe(library, **shared.load_keywords(locals()))
    choices = {"minimize": minimize, "maximize": maximize, "solver": solver, "options": options}
    try:
        with (
            step("Loading the library"),
            Session(problem, _LibraryLog()) as session,
            _solver_prints_to_stderr(),
        ):
            solution = solve_checked(session, settings, time_limit=time_limit, **choices)
    except (HostDied, LibraryFailed) as error:  # the input was good, and the model is not solved
        if as_json:
            print(json.dumps(json_of(Solution("failed", None, {}, problem.start, math.nan, 0, str(error)))))
        print(f"error: {error}", file=sys.stderr)
        raise Exit(1) from None
    if as_json:
        print(json.dumps(json_of(solution)))
    else:
        _print(solution)
    _write(solution, files)
    if not solution.ok:
        raise Exit(1)
