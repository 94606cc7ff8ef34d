"""Runs a check by itself, or a solve that is checked as it goes."""

from __future__ import annotations

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from gefunc_py.harness.checking.checker import Checker
from gefunc_py.harness.checking.settings import Settings
from gefunc_py.harness.mock.process import HostDied
from gefunc_py.harness.mock.session import LibraryFailed, Session
from gefunc_py.harness.problem import Problem
from gefunc_py.harness.report import Finding, Report
from gefunc_py.harness.solving import Solution, solve
from gefunc_py.layout import Floats

TIMEOUT, TIMEOUT_WITH_MANIFEST = 20.0, 180.0  # ours may have to start Python and compile
_PLAIN_START = 0.5  # GAMS's own default, 0, is outside the domain of too many functions


class _FaultFound(Exception):
    pass


class _Watch:
    """Checks every Nth point of a solve, in the checker's own process, and stops at a fault."""

    def __init__(self, checker: Checker) -> None:
        self.checker, self.last, self.count = checker, checker.problem.start, 0

    def __call__(self, x: Floats) -> None:
        every = self.checker.settings.debug_every
        if every < 1 or np.array_equal(x, self.last):
            return
        self.last, self.count = x.copy(), self.count + 1
        if self.count % every == 0:
            self.checker.at(self.last)
            if self.checker.notes.faults:
                raise _FaultFound


def _checker(problem: Problem, settings: Settings) -> closing[Checker]:
    if problem.timeout is None:
        problem = replace(problem, timeout=TIMEOUT_WITH_MANIFEST if problem.layout else TIMEOUT)
    return closing(Checker(problem, settings))


def _solve(session: Session, checker: Checker, choices: dict[str, Any]) -> Solution:
    watch, problem = _Watch(checker), session.problem
    try:
        if not checker.notes.faults:
            return solve(session, watch=watch, **choices)
    except _FaultFound:
        pass
    where = f"point {watch.count} of the solve" if watch.count else "the start"
    message = f"The debugger found a fault at {where}."
    return Solution("stopped", None, problem.by_name(watch.last), watch.last, np.nan, watch.count, message)


def solve_checked(session: Session, settings: Settings, **choices: Any) -> Solution:
    """Solve with the `choices` of `solve`, and check at the points that the settings ask for."""
    if not settings.debug_every:
        return solve(session, **choices)
    with _checker(session.problem, settings) as checker:
        checker.at_start()
        solution = _solve(session, checker, choices)
        checker.finish()
        return replace(solution, report=checker.notes.report())


def check(problem: Problem, settings: Settings, **choices: Any) -> Report:
    """Check a library. With `debug_every` above 0, solve too, with the `choices` of `solve`."""
    if not problem.start_is_known:
        problem = replace(problem, start=np.clip(_PLAIN_START, problem.lower, problem.upper))
    with _checker(problem, settings) as checker:
        notes = checker.notes
        checker.at_start()
        if settings.debug_every > 0 and not notes.faults:
            try:
                with Session(checker.problem) as session:
                    status = _solve(session, checker, choices).status
                notes.checked.append(f"A solve, which ended with the status {status}.")
            except HostDied as error:
                notes.add(Finding(error.kind, str(error), "It came during the solve.", call=error.call))
            except LibraryFailed as error:
                notes.add(Finding("fatal_return", str(error), "It came during the solve."))
        checker.finish()
        return notes.report()
