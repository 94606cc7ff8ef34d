"""Runs the checks of a verification in order.

Plain JAX shows whether the library computes the user's function. Differences then show whether that
function's derivative rules are right, which JAX takes on trust.
"""

from __future__ import annotations

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gefunc_py import compat
from gefunc_py.analysis import Analysis, Traced
from gefunc_py.analysis.mistakes import summary
from gefunc_py.analysis.result import EquationAnalysis
from gefunc_py.analysis.tracing import settings
from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.process import HostDied
from gefunc_py.harness.numerics.start import REMEDY, SOLVERS_OVERSHOOT, StartCheck, StartFault
from gefunc_py.layout import Floats, Mask
from gefunc_py.manifest import FunctionManifest, Manifest
from gefunc_py.progress import log, step
from gefunc_py.verification.caching import CachedEvaluator
from gefunc_py.verification.comparison import ReferenceCheck
from gefunc_py.verification.differences import DifferenceCheck
from gefunc_py.verification.equations import EquationRunner, equations_under_test
from gefunc_py.verification.functions import FunctionRunner, functions_under_test, with_a_start
from gefunc_py.verification.points import Sampler
from gefunc_py.verification.reference import Reference
from gefunc_py.verification.runnable import may_run
from gefunc_py.verification.running import CannotRun, Runner, TooSlow
from gefunc_py.verification.under_test import FunctionUnderTest

SLOW_EVALUATION = 0.5  # seconds, for one evaluation of an equation that calls Python
PATIENCE = 20.0  # seconds, for all the calls of such an equation, or for a loop that may never end
_LONGEST_LOOPS = 600.0  # seconds, for all the calls of an equation with a loop, and for compiling it


@dataclass(frozen=True)
class Outcome:
    wrong_products: frozenset[str] = frozenset()  # equations or functions whose second derivatives are wrong
    complete: bool = True  # nothing failed to run that might run another time


def _described(tested: FunctionUnderTest, fault: StartFault) -> str:
    what, name = "second derivative" if fault.order == 2 else "derivative", tested.row_name(fault.row)
    if not fault.columns:
        return f"At the start, the {what}s of {name} disagree with differences"
    return (
        f"At the start, the {what} of {name} in {' and '.join(map(tested.column_name, fault.columns))} is "
        f"{fault.returned:.6g}, but differences give {fault.expected:.6g}"
    )


class _Checks:
    """The checks of one group of equations, or of one scalar function."""

    def __init__(self, tested: FunctionUnderTest) -> None:
        self.library = CachedEvaluator(tested.library)
        self.tested = tested = replace(tested, library=self.library)
        self.sampler = Sampler(tested)
        self.v, self.w = self.sampler.direction(), self.sampler.direction()
        self.by_differences = DifferenceCheck(tested, self.sampler)
        self.by_jax: ReferenceCheck | None = None
        self.checked: Mask = np.zeros(tested.pattern.shape[0], bool)
        self.wrong_products: Mask = np.zeros(tested.pattern.shape[0], bool)

    def _require_speed(self, x: Floats) -> None:
        """The first evaluation may have imports and compilation to do, so a slow one gets a second chance."""
        for point in (x, self.tested.start):
            began = time.monotonic()
            self.library.values(point)
            if time.monotonic() - began < SLOW_EVALUATION:
                return
        raise TooSlow

    def _prepare(self, x: Floats) -> None:
        """Compile the reference while the library starts, and compiles its own kernels."""
        tested = self.tested

        def first_calls() -> None:
            self.library.values(x)
            self.library.jacobian(x)
            if tested.has_products:
                self.library.product(x, self.v)

        if tested.traits.calls_python:
            self._require_speed(x)
        pool = ThreadPoolExecutor(1)
        answers = pool.submit(first_calls)
        pool.shutdown(wait=False)
        try:
            self.by_jax = ReferenceCheck(tested, Reference(tested), self.sampler, self.v, self.w)
        except Exception as error:
            log.warning(
                "JAX cannot run %s by itself, so only the library's derivatives are checked, by differences. "
                "%s: %s",
                *(tested.name, type(error).__name__, summary(error)),
            )
        answers.result()

    def _check_at(self, x: Floats) -> None:
        """Compare with JAX and with differences.

        A wrong derivative rule makes JAX's second derivatives unreliable, so differences judge rules first.
        """
        tested, has_rules = self.tested, self.tested.traits.has_rules
        if self.by_jax:
            self.by_jax.at(x, 1 if has_rules else 2)
            if tested.is_large and tested.traits.is_elementary and self.by_jax.is_thorough:
                self.checked |= np.isfinite(self.library.jacobian(x)[0])
                return  # Differences at the start will do.
        checked, wrong = self.by_differences.at(x, self.v, self.w)
        self.checked, self.wrong_products = self.checked | checked, self.wrong_products | wrong
        if self.by_jax and has_rules and not self.wrong_products.any():
            self.by_jax.at(x, 2)

    def _beside_the_start(self) -> Floats:
        """Check beside the start and at distant points, and return the size of each row's J·v."""
        tested, traits, sampler = self.tested, self.tested.traits, self.sampler
        x = sampler.beside(1)
        self.library.keep(x)
        self._prepare(x)
        self._check_at(x)
        usual = np.nan_to_num(tested.times(abs(self.library.jacobian(x)[1]), tested.scale))

        others, signs = [], sampler.signs()
        if traits.ranges_freely:
            others = [sampler.far(signs), *([] if tested.is_large else [sampler.far(-signs)])]
        if self.by_jax:
            self.by_jax.structure(x, others or [sampler.beside(-1)])
            for point in others:
                order = 1 if tested.is_large or traits.has_rules else 2
                self.by_jax.at(point, order, values_alone=not tested.is_large)

        if not self.checked.all() or (traits.has_rules and (tested.start == 0).any()):
            x = sampler.beside(-1)
            self.library.keep(x)
            self._check_at(x)
        return usual

    def _at_the_start(self, usual: Floats) -> None:
        tested = self.tested
        self.library.keep(tested.start)
        if self.by_jax:  # at a kink the library's slope need not be JAX's, so differences judge it
            self.by_jax.at(tested.start, 0, values_alone=not tested.is_large)
        if self.wrong_products.any():
            tested = replace(tested, has_products=False)
        traits = tested.traits
        overshoot = 0 if traits.calls_python else np.inf if traits.ranges_freely else SOLVERS_OVERSHOOT
        check = StartCheck(tested, 10 * self.by_differences.tolerance, overshoot, tested.ends)
        for fault in check.faults(usual):
            log.warning("%s. %s\n  at %s", _described(tested, fault), REMEDY, tested.owner(fault.row).origin)

    def _report_undefined(self) -> None:
        tested = self.tested
        for original, rows in zip(tested.originals, np.split(self.checked, tested.ends[:-1]), strict=True):
            if rows.any() or not original.has_data:
                continue
            if tested.has_start:
                log.warning(
                    "%s cannot be evaluated near the start, so its derivatives are unchecked. A solver will "
                    "need a `start` at which it can.",
                    original.name,
                )
            else:
                log.warning(
                    "The derivatives of %s are unchecked: it is undefined at the points tried.", original.name
                )

    def run(self, runner: Runner) -> None:
        tested, began = self.tested, time.monotonic()
        usual = self._beside_the_start()
        self._report_undefined()
        if tested.has_start:
            patience = PATIENCE + 10 * (time.monotonic() - began)
            with runner.within(patience if tested.traits.iterates else None):
                self._at_the_start(usual)


def _verify(tested: FunctionUnderTest, runner: Runner) -> Outcome:
    name, calls_python, checks = tested.name, tested.traits.calls_python, None
    complete = False
    try:
        patience = PATIENCE if calls_python else _LONGEST_LOOPS if tested.traits.iterates else None
        with step(f"Verifying {name}"), runner.within(patience):
            checks = _Checks(tested if tested.has_start else with_a_start(tested))
            checks.run(runner)
        complete = True
    except TooSlow:
        if calls_python:
            log.info("The Python code in %s is slow, so it is not verified. `gefunc check` tests it.", name)
        else:
            log.warning(
                "%s does not return at or near the start, so it is not verified. Look for a loop that never "
                "ends there, or move the start.\n  at %s",
                *(name, tested.originals[0].origin),
            )
        complete = calls_python
    except (CannotRun, HostDied) as error:
        if not calls_python:
            raise
        log.warning("%s failed near the start, so its derivatives are unchecked: %s", name, error)
    rows = np.flatnonzero(checks.wrong_products) if checks else np.zeros(0, int)
    owners = np.unique(np.searchsorted(tested.ends, rows, side="right"))
    return Outcome(frozenset(tested.originals[owner].name for owner in owners), complete)


def verify(traced: Traced, analysis: Analysis, manifest: Manifest, library: Path | None) -> Outcome:
    """Run a library for this machine that was made from `stand_in(analysis)`, or None if that was None.

    Raises GefuncError if it is wrong. No process holds the library's file afterwards.
    """
    if left := [name for name, part in analysis.parts.items() if not may_run(part, analysis.hooks)]:
        log.info(
            "Not verified: %s. A build runs no Python code that has an executor or may rest on a start hook. "
            "`gefunc check` does.",
            ", ".join(left),
        )
    if library is None:
        return Outcome()
    compat.release_free_memory()  # The analysis has freed much that XLA's threads could not reuse.
    runner: Runner
    if isinstance(analysis, EquationAnalysis):
        runner = EquationRunner(library, analysis, manifest)
        groups = equations_under_test(runner, traced, analysis)
    else:
        assert isinstance(manifest, FunctionManifest)
        runner = FunctionRunner(library, manifest)
        groups = functions_under_test(runner, traced, analysis)
    outcomes = []
    with settings(afresh=False), compat.quiet_callbacks(), np.errstate(all="ignore"):
        try:
            for tested in groups:
                outcomes.append(_verify(tested, runner))
            runner.close()
        except CannotRun as error:
            log.warning("The library does not run here, so it is not verified. %s", error)
            outcomes.append(Outcome(complete=False))
        except HostDied as error:
            raise GefuncError(
                f"{error}\nThe fault is in gefunc-py or in the C compiler, so please report it. Meanwhile, "
                "try the other back end. If the machine ran out of memory, build with --no-verify."
            ) from error
        finally:
            runner.kill()
    wrong = frozenset(name for outcome in outcomes for name in outcome.wrong_products)
    return Outcome(wrong, all(outcome.complete for outcome in outcomes))
