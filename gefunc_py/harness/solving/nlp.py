"""One run of POUNCE or Ipopt, which share an interface."""

from __future__ import annotations

import os
import re
import time
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from numbers import Integral, Real
from typing import Any

import numpy as np

from gefunc_py.errors import CannotEvaluate, GefuncError
from gefunc_py.harness.solving.reduction import INFINITY, ExitCode, Reduction, SolverResult
from gefunc_py.harness.solving.stalls import StallDetector
from gefunc_py.layout import Floats, Indices

SOLVERS = {"pounce": ("pounce", "pounce-solver"), "ipopt": ("cyipopt", "cyipopt-wheels")}
_WRONG_TYPE = re.compile(r'Option "(\w+)" is not an? (?:integer|numeric) option')  # in POUNCE's words


def solver_module(name: str) -> Any:
    if name not in SOLVERS:
        raise GefuncError(f"There is no solver {name!r}. Use {', '.join(SOLVERS)} or conopt.")
    os.environ.setdefault("RUST_LOG", "error")  # or POUNCE prints notes, whatever its print_level
    try:
        return import_module(SOLVERS[name][0])
    except ImportError as error:
        raise GefuncError(f"Cannot import {name} ({error}). Run: pip install {SOLVERS[name][1]}") from error


class _Callbacks:
    """The functions that the solver calls. Its variables y are the free columns, and then the gaps."""

    def __init__(self, reduction: Reduction, start: Floats, has_arrived: Callable[[Floats], bool]) -> None:
        self.has_arrived, self.is_there = has_arrived, False
        self.r, self.model, self.base = reduction, reduction.model, reduction.base(start)
        self.entry_rows, self.entry_columns = self.model.problem.entry_rows, self.model.pattern.indices
        self.kept = np.flatnonzero(reduction.is_row[self.entry_rows] & reduction.is_free[self.entry_columns])
        self.column_at, self.row_at = np.cumsum(reduction.is_free) - 1, np.cumsum(reduction.is_row) - 1
        self.gaps = len(reduction.free) + np.arange(len(reduction.gap_rows))
        self.gap_columns = self.column_at[self.model.pairs[reduction.gap_rows]]
        self.failure: BaseException | None = None
        self.iterations, self.size, self.has_run_away = 0, 0.0, False
        self.stall = StallDetector(self.model, reduction.is_free)
        self.iterate: tuple[Floats, Floats, Floats] | None = None  # y, the values and the entries

    def guarded(self, size: int, work: Callable[[], Floats | None]) -> Floats:
        """Turn a failure into NaN, so that the solver steps back. An exception waits until it has stopped."""
        try:
            self.model.monitor.check()
            found = None if self.failure else work()
        except BaseException as error:
            self.failure, found = self.failure or error, None
        return np.full(size, np.nan) if found is None else found

    def point(self, y: Floats) -> Floats:
        x = self.base.copy()
        x[self.r.free] = y[: len(self.r.free)]
        return np.clip(x, self.model.lower, self.model.upper)

    def at(self, y: Floats, size: int, work: Callable[[Floats, Floats], Floats]) -> Floats:
        return self.guarded(
            size, lambda: work(*found) if (found := self.model.evaluate(self.point(y))) else None
        )

    def distances(self, y: Floats) -> Floats:
        return self.r.gap_signs * (y[self.gap_columns] - self.r.gap_bounds)

    def objective(self, y: Floats) -> float:
        plain = self.r.costs[self.r.free] @ y[: len(self.r.free)] + self.distances(y) @ y[self.gaps]
        return float(self.at(y, 1, lambda values, _: np.array([self.r.weights @ values + plain]))[0])

    def gradient(self, y: Floats) -> Floats:
        def work(values: Floats, entries: Floats) -> Floats:
            self.model.watch(self.point(y))
            self.size, self.iterate = np.abs(y).max(), (y.copy(), values, entries)
            whole = self.r.costs + self.model.jacobian(entries).T @ self.r.weights
            gradient = np.r_[whole[self.r.free], self.distances(y)]
            return gradient + np.bincount(self.gap_columns, self.r.gap_signs * y[self.gaps], len(y))

        return self.at(y, len(y), work)

    def constraints(self, y: Floats) -> Floats:
        gaps = np.bincount(self.r.gap_rows, self.r.gap_signs * y[self.gaps], self.model.m)
        return self.at(y, len(self.r.rows), lambda values, _: (values - gaps)[self.r.rows])

    def jacobianstructure(self) -> tuple[Indices, Indices]:
        rows = self.row_at[np.r_[self.entry_rows[self.kept], self.r.gap_rows]]
        return rows, np.r_[self.column_at[self.entry_columns[self.kept]], self.gaps]

    def jacobian(self, y: Floats) -> Floats:
        def work(values: Floats, entries: Floats) -> Floats:
            self.iterate = y.copy(), values, entries
            return np.r_[entries[self.kept], -self.r.gap_signs]

        return self.at(y, len(self.kept) + len(self.gaps), work)

    def intermediate(self, *state: float, **named: float) -> bool:
        names = "alg_mod", "iter_count", "obj_value", "inf_pr", "inf_du", "mu"
        figures = state[:6] or [named[name] for name in names]
        is_restoring, iteration, objective, infeasibility, slope, barrier = figures
        self.iterations = int(iteration)
        if self.iterate and not self.failure:  # the solver's own figures are scaled
            y, values, entries = self.iterate
            x, values = self.r.substitute(self.point(y), values)
            self.model.monitor.note(self.iterations, *self.model.offer(x, (values, entries)))
            self.is_there = self.has_arrived(x)
            if not is_restoring:
                found = x, values, entries, objective, max(slope, barrier), infeasibility
                self.guarded(0, lambda: self.stall.judge(*found))
        self.has_run_away = self.size > self.r.limit and infeasibility < 1e-10 * self.size and objective < 0
        return not (self.failure or self.has_run_away or self.stall.has_stalled or self.is_there)


class _ExactCallbacks(_Callbacks):
    def hessianstructure(self) -> tuple[Indices, Indices]:
        recovery = self.r.recovery
        assert recovery
        rows = np.r_[self.column_at[recovery.rows], self.gaps, 0]  # 0 keeps the structure from being empty
        return rows, np.r_[self.column_at[recovery.columns], self.gap_columns, 0]

    def hessian(self, y: Floats, multipliers: Floats, scale: float) -> Floats:
        recovery, given = self.r.recovery, self.model.given
        assert recovery
        x, weights = self.point(y)[:given], scale * self.r.weights
        weights[self.r.rows] += multipliers
        entry_weights = weights[self.entry_rows]

        def product(seed: Indices) -> Floats:
            v = np.zeros(given)
            v[seed] = 1
            return entry_weights * self.model.session.products(x, v)

        def work() -> Floats:
            try:
                if self.model.session.offers_products:
                    curvature = recovery(product, given)
                else:
                    curvature = self.r.differenced_hessian(self.point(y), entry_weights)
            except CannotEvaluate:  # the solver's regularisation carries it past this point
                curvature = np.zeros(len(recovery.rows))
            return np.r_[curvature, scale * self.r.gap_signs, 0]

        return self.guarded(len(recovery.rows) + len(self.gaps) + 1, work)


def _warm_duals(callbacks: _Callbacks, y: Floats, multipliers: Floats) -> dict[str, Floats]:
    """Return the multipliers of the solver's rows, and those of the bounds that go with them."""
    r, found = callbacks.r, callbacks.model.evaluate(callbacks.point(y))
    assert found
    slopes = (r.costs + callbacks.model.jacobian(found[1]).T @ (r.weights + multipliers * r.is_row))[r.free]
    return {"lagrange": multipliers[r.rows], "zl": np.maximum(slopes, 0), "zu": np.maximum(-slopes, 0)}


def run(
    reduction: Reduction,
    start: Floats,
    solver: str,
    options: Mapping[str, Any],
    warm: Floats | None = None,
    has_arrived: Callable[[Floats], bool] = lambda x: False,
) -> SolverResult:
    """Solve once. `warm` holds the multipliers of an earlier solution, and `has_arrived` may end the run."""
    r, model = reduction, reduction.model
    callbacks = (_ExactCallbacks if r.recovery else _Callbacks)(r, start, has_arrived)
    gaps = np.zeros(len(r.gap_rows))
    slack = 1e-9 if r.is_overdetermined else 0.0  # the solver refuses more equalities than variables
    bounds = {
        "lb": np.r_[model.lower[r.free], gaps],
        "ub": np.r_[model.upper[r.free], gaps + np.inf],
        "cl": r.low[r.rows] - slack,
        "cu": r.high[r.rows] + slack,
    }
    if len(gaps) and (values := model.values(callbacks.base)) is not None:
        gaps = r.gaps(values)
    y = np.r_[callbacks.base[r.free], gaps]
    limited = {name: np.clip(bound, -INFINITY, INFINITY) for name, bound in bounds.items()}
    make = partial(solver_module(solver).Problem, n=len(y), m=len(r.rows), problem_obj=callbacks, **limited)
    approximate = {} if r.recovery else {"hessian_approximation": "limited-memory"}
    duals = {} if warm is None else _warm_duals(callbacks, y, warm)
    began, before = time.perf_counter(), model.session.loaded.usage()
    try:
        y, details = _solve(make, y, duals, {"print_level": 0, "sb": "yes", **approximate, **options})
    except (TypeError, ValueError, RuntimeError) as error:
        if callbacks.failure is None:
            raise GefuncError(f"The solver refused the problem or an option: {error}") from error
    if callbacks.failure:
        raise callbacks.failure
    model.timings.append((time.perf_counter() - began, model.session.loaded.usage() - before))
    message = details["status_msg"]
    message = message.decode() if isinstance(message, bytes) else message
    if details["status"] == ExitCode.INVALID_OPTION:
        raise GefuncError(f"The solver refused an option: {message}")
    x = callbacks.point(y) if np.isfinite(y).all() else start
    code = ExitCode.DIVERGING if callbacks.has_run_away else details["status"]
    if callbacks.stall.has_stalled:
        code = ExitCode.AT_NOISE if callbacks.stall.jitter else ExitCode.CONVERGED
    multipliers = r.weights.copy()
    multipliers[r.rows] += details["mult_g"]
    return SolverResult(r.completed(x), code, message, callbacks.iterations, multipliers)


def _solve(
    make: Callable[[], Any], start: Floats, duals: dict[str, Floats], options: dict[str, Any]
) -> tuple[Floats, dict[str, Any]]:
    """Solve, with each whole number as the type that its option takes.

    Neither solver converts between 5 and 5.0, or tells an option's type. Ipopt refuses the wrong one as it is
    set, and POUNCE as the solve begins.
    """
    converted: set[str] = set()
    while True:
        problem, name = make(), None
        try:
            for name, value in options.items():
                problem.add_option(name, value)
            name = None
            return problem.solve(start, **duals)
        except (TypeError, RuntimeError) as error:
            if found := _WRONG_TYPE.search(str(error)):
                name = next((each for each in options if each.lower() == found[1].lower()), None)
            if name is None:
                raise
            if name in converted or (other := _as_other_type(options[name])) is None:
                raise ValueError(
                    f"{name} cannot be {options[name]!r}. Check its name and its type."
                ) from error
            options[name] = other
            converted.add(name)


def _as_other_type(value: Any) -> int | float | None:
    if isinstance(value, bool) or not isinstance(value, Real):
        return None
    if isinstance(value, Integral):
        return float(value)
    return int(float(value)) if float(value).is_integer() else None
