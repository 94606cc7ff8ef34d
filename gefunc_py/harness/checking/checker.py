"""Runs the stages of a check in order. Each needs the last: a stale cache, for one, spoils differences."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from gefunc_py.harness.checking import (
    constants,
    dependence,
    derivatives,
    history,
    lifecycle,
    noise,
    points,
    products,
    start,
)
from gefunc_py.harness.checking.jacobian import JacobianComparison, column_groups
from gefunc_py.harness.checking.notes import ReportBuilder
from gefunc_py.harness.checking.probe import CannotGoOn, Probe, Sample
from gefunc_py.harness.checking.settings import Settings
from gefunc_py.harness.mock.process import HostDied
from gefunc_py.harness.mock.session import quoted
from gefunc_py.harness.problem import Problem
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.progress import step

_NULL_ARRAYS = "x, f and d may be null in modes 1 and 2. Touch them only in the other modes."
_SHORT_ICNTR = "The host had a 40-int icntr. Respect its length, which is icntr[0]."
_NO_CALLBACK = (
    "A host with no message callback: the library calls msgcb without testing it, as GAMS's examples do."
)
_FAR_TERMS = 10_000


class Checker:
    """One check of a library. Call `at_start`, `at` for any further points, `finish`, and always `close`."""

    start: Sample
    base: Sample  # at an ordinary point beside the start

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.notes = ReportBuilder(settings.max_findings)
        self.probe = Probe(problem, settings, self.notes)
        self.has_ended = False
        self.mode_4: Sample | None = None
        self.far: list[Sample] = []
        self.constant: Mask = np.zeros(problem.pattern.nnz, bool)
        self.faulty: Mask = np.zeros(problem.pattern.nnz, bool)
        self.points = 0  # of a solve

    @cached_property
    def labels(self) -> Indices:
        return column_groups(self.probe)

    def _stage(self, what: str, work: Callable[[], object], cause: str = "", fault: bool = True) -> bool:
        """Run one stage. After a crash, the next begins in a new process."""
        probe = self.probe
        if self.has_ended:
            self.notes.unjudged.append(f"{what.capitalize()}: the check could not go on.")
            return False
        try:
            with step(f"Checking {what}"), np.errstate(all="ignore"):
                if not probe.is_open:
                    probe.open()
                    lifecycle.check_exports(probe)
                if not probe.is_initialised:
                    probe.initialise()
                    if probe.has_constants:
                        self.mode_4 = constants.ask(probe)
                work()
            return True
        except HostDied as error:
            if not any(each.call == error.call for each in self.notes.faults):
                lifecycle.note_death(probe, error, cause, fault)
            self.has_ended = fault and error.kind == "hang"
        except CannotGoOn:
            pass
        probe.kill()
        if fault:
            self.notes.unjudged.append(f"{what.capitalize()}: cut short by a fault.")
        return False

    def _first_points(self) -> None:
        probe = self.probe
        self.start = first = probe.sample(self.problem.start, dodrv=True, reach="sure", inspect=True)
        beside = points.beside(probe, first)
        self.base = history.settled(probe, beside.x)
        self.base.strays[:] = beside.strays
        refused = first.raw.codes == 1
        never = refused & np.isnan(self.base.values)
        if refused.any():
            text = f"The library returns 1 for {probe.some_rows(refused)} at the start."
            text += quoted(first.raw.messages, 3)
            cause = "A solver cannot begin there. Give a start (--start) at which every row has derivatives."
            probe.note("cannot_evaluate", text, cause, bool(never.all()), row=refused.argmax(), x=first.x)
        if never.any():
            self.notes.unjudged.append(
                f"Anything about {probe.some_rows(never)}: no value at or beside the start."
            )
        self.notes.checked.append("Return codes, messages, and writes outside the arrays.")
        if self.notes.has("writes_x") and not probe.is_small:
            raise CannotGoOn  # every later point would be spoilt

    def _history(self) -> None:
        probe, base = self.probe, self.base
        other = self.start.x if (self.start.x != base.x).any() else points.far(self.problem, base.x, True)
        history.check_repeats(probe, base)
        history.check_orders(probe, base, other)
        history.check_single_moves(probe, base, other)
        self.notes.checked.append(
            "That results do not depend on the order of rows, the flags or earlier points."
        )

    def _far_points(self) -> None:
        for up in (True, False):
            x = points.far(self.problem, self.base.x, up)
            self.far.append(self.probe.sample(x, dodrv=True))
            again = self.probe.sample(self.base.x, dodrv=True)
            history.compare(
                self.probe, self.base, again, "stale_cache", "after a distant point", history.STALE
            )

    def _constants(self) -> None:
        if self.mode_4 is not None:
            self.constant = constants.check(self.probe, self.mode_4, [self.start, self.base, *self.far])

    def _derivatives(self) -> None:
        probe, notes = self.probe, self.notes
        found, self.faulty = self._compare(self.start, self.base)
        judged = self.faulty | found[0].right | found[1].right
        notes.checked.append(
            f"{judged.sum():,} of {len(judged):,} derivatives against differences, at and beside the start."
        )
        if (left := ~judged & (found[0].usable | found[1].usable)).any():
            notes.unjudged.append(
                f"The derivatives of {probe.some_entries(left)}: differences cannot confirm them to 1 part "
                "in 10,000, because larger terms, noise or a kink hide them."
            )
        if probe.unreliable.any():
            notes.unjudged.append(
                f"The derivatives of {probe.some_rows(probe.unreliable)}: mend the values first."
            )

    def _compare(self, *samples: Sample) -> tuple[list[JacobianComparison], Mask]:
        """Compare the derivatives at these points with differences, and note those that are wrong."""
        found = [JacobianComparison(self.probe, sample, self.labels) for sample in samples]
        return found, derivatives.report(self.probe, found, self.constant)

    def _products(self) -> None:
        if self.probe.has_products:
            products.check(self.probe, self.base, self.start.x, ~self.faulty)

    def at_start(self) -> None:
        probe, ours = self.probe, self.problem.layout is not None
        if not self._stage("the first calls", self._first_points):
            self.notes.unjudged[-1] = "Everything else: the library does not get through its first calls."
            self.has_ended = True
            return
        self._stage("caches", self._history)
        self._stage("a newly loaded copy", lambda: lifecycle.check_reloaded(probe, self.base, self.start))
        self._stage("noise", lambda: noise.check(probe, self.base))
        self._stage("distant points", self._far_points)
        self._stage("constant derivatives", self._constants)
        if self.settings.debug_every:
            self._stage("dependence", lambda: dependence.check(probe, self.base))
            self._stage("derivatives", self._derivatives)
            self._stage("second derivatives", self._products)
            if not self.notes.faults:
                self._stage("the start as a special point", lambda: start.check(probe, self.base))
            if not ours and self.problem.pattern.nnz <= _FAR_TERMS and not self.notes.faults:
                # Another branch of hand-written code may be wrong.
                self._stage("derivatives at distant points", lambda: self._compare(*self.far))
        else:
            self.notes.unjudged.append("Dependence and derivatives: the debugger is off (--debug-every 0).")
        self._stage("a second solve", lambda: lifecycle.check_second_solve(probe, self.base))

    def at(self, x: Floats) -> None:
        """Check a point that a solver has reached."""

        def work() -> None:
            sample = self.probe.sample(x, dodrv=True, reach="sure", inspect=True)
            if self.mode_4 is not None:
                constants.compare(self.probe, self.mode_4, [self.base, sample], self.constant)
            self._compare(sample)

        self.points += 1
        self._stage(f"point {self.points} of the solve", work)

    def finish(self) -> None:
        probe = self.probe
        if self.points:
            self.notes.checked.append(f"The derivatives at {self.points} points of a solve.")
        if not self.has_ended:
            self._stage(
                "null arrays in modes 1 and 2", lambda: lifecycle.check_null_arrays(probe), _NULL_ARRAYS
            )
            self._stage("the end of the process", lambda: lifecycle.finish(probe))
            probe.kill()
        if not self.has_ended and self.problem.layout is None and not self.notes.faults:
            self._stage("a host with no callback", self._without_callback, fault=False)

    def _without_callback(self) -> None:
        try:
            lifecycle.check_short_icntr(self.probe, callback=False)
        except HostDied:
            self.probe.kill()
            with_callback = partial(lifecycle.check_short_icntr, self.probe, callback=True)
            if self._stage("a host with a short icntr", with_callback, _SHORT_ICNTR, fault=False):
                self.notes.unjudged.append(_NO_CALLBACK)

    def close(self) -> None:
        self.probe.kill()
