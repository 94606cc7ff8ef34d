"""Runs the solver, with retries. The status rests on the library's own values, whatever the solver says."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gefunc_py.harness.mock.conopt import library_path
from gefunc_py.harness.mock.session import Session
from gefunc_py.harness.solving import conopt, newton, nlp
from gefunc_py.harness.solving.model import Model
from gefunc_py.harness.solving.monitor import Monitor, Stopped
from gefunc_py.harness.solving.recording import Recorder
from gefunc_py.harness.solving.reduction import ExitCode, Reduction, SolverResult
from gefunc_py.harness.solving.solution import Solution, Status
from gefunc_py.layout import Floats
from gefunc_py.progress import log, step

_OPTIMA = ExitCode.CONVERGED, ExitCode.ACCEPTABLE, ExitCode.FEASIBLE_POINT, ExitCode.AT_NOISE
_LIMITS = ExitCode.ITERATION_LIMIT, ExitCode.CPU_LIMIT, ExitCode.TIME_LIMIT
_SETTLED = ExitCode.CONVERGED, ExitCode.ACCEPTABLE, ExitCode.INFEASIBLE
_OPTIONS = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-7,
    "acceptable_constr_viol_tol": 1e-6,
    "acceptable_dual_inf_tol": 1e-2,
    "bound_relax_factor": 0.0,  # a function is often undefined past a bound
}
_SECOND_TRY = {"tol": 1e-8, "bound_relax_factor": 1e-9, "mu_strategy": "adaptive", "max_iter": 1000}
_APPROXIMATE = {**_SECOND_TRY, "hessian_approximation": "limited-memory", "max_iter": 200}
# How far from the start, and with what options. Only a small model gets more than the first.
_RETRIES = ((0.1, _SECOND_TRY), (0.0, _APPROXIMATE), (2.0, {"max_iter": 200}), (-2.0, {"max_iter": 200}))
_SMALL = 10_000  # terms
_NUDGE = 1e-2  # of a variable's size, or of the room between its bounds
_NEARBY = {"mu_init": 1e-6, "max_iter": 150}  # a strong barrier would pull the point back to a centre
_MOST_ESCAPES = 4
_WARM_PUSH = 1e-9
_WARM = {
    "warm_start_init_point": "yes",
    "mu_init": 1e-8,
    "max_iter": 100,
    **{
        f"warm_start_{what}": _WARM_PUSH
        for what in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
    },
}


def _inside(model: Model, x: Floats, push: float) -> Floats:
    """Return the point at which the interior-point method really begins, given Ipopt's `bound_push`."""
    width = model.upper - model.lower
    low, high = (np.where(np.isfinite(bound), bound, 0) for bound in (model.lower, model.upper))
    above, below = (push * np.minimum(np.maximum(1, np.abs(bound)), width) for bound in (low, high))
    return np.clip(x, model.lower + above, model.upper - below)


def _perturbed(model: Model, x: Floats, distance: float) -> Floats:
    """Perturb a start, since one such as x = 0 often has a singular Jacobian or is a stationary point."""
    shift = distance * np.random.default_rng(0).uniform(0.5, 1.5, model.n) * np.maximum(np.abs(x), 1)
    inside = (model.lower < x + shift) & (x + shift < model.upper)
    return np.clip(np.where(inside, x + shift, x - shift), model.lower, model.upper)


class _SolveStrategy:
    """Decides which runs of the solver to make, and what their results amount to."""

    def __init__(self, model: Model, solver: str, options: Mapping[str, Any]) -> None:
        self.model, self.solver, self.options = model, solver, options
        self.reduction = Reduction(model)
        self.monitor, self.solution = model.monitor, Recorder(model, solver)

    def can_evaluate(self, x: Floats) -> bool:
        return self.model.evaluate(self.reduction.base(x)) is not None

    def is_done(self, outcome: SolverResult) -> bool:
        converged = self.model.objective is None or outcome.code in _OPTIMA
        return converged and self.model.relative_violation(outcome.x) <= 1

    def attempt(
        self,
        start: Floats,
        options: Mapping[str, Any],
        pushes: tuple[float, ...] = (1e-2, 1e-5, 1e-10),
        **extras: Any,
    ) -> SolverResult | None:
        """Solve once. Return None if the library has no values at this start, even inside the bounds.

        `options` are Ipopt's, and `extras` go to `nlp.run`.
        """
        self.monitor.check()
        if self.solver == "conopt":  # which can start on a bound
            pushes = (0.0, *pushes)
        push = next((p for p in pushes if self.can_evaluate(_inside(self.model, start, p))), None)
        if push is None:
            return None
        if self.solver == "conopt":
            scale = options.get("obj_scaling_factor", 1.0)
            outcome = conopt.run(self.reduction, _inside(self.model, start, push), scale, self.options)
        else:
            settings = {**_OPTIONS, "bound_push": push, "bound_frac": push, **options, **self.options}
            outcome = nlp.run(self.reduction, start, self.solver, settings, **extras)
        self.monitor.end_run(outcome.iterations)
        if self.model.objective is not None or self.hit_a_limit(outcome):
            return outcome
        if self.model.is_complementarity or not self.is_done(outcome):
            outcome = self.refined(outcome, outcome.x)
        return outcome if self.is_done(outcome) else self.refined(outcome, self.reduction.completed(start))

    def hit_a_limit(self, outcome: SolverResult) -> bool:
        return outcome.code in _LIMITS and any(
            name.lower().startswith(("max_", "lim_")) for name in self.options
        )

    def refined(self, outcome: SolverResult, start: Floats) -> SolverResult:
        before = self.model.relative_violation(outcome.x)
        x, iterations = newton.refine(self.model, start, 100)
        self.monitor.end_run(iterations)
        return replace(outcome, x=x) if self.model.relative_violation(x) <= before else outcome

    def run(self, warm: Floats | None) -> Solution:
        model, reduction = self.model, self.reduction
        start, base = reduction.completed(model.start), reduction.base(model.start)
        if found := model.evaluate(base):
            self.solution.first_entries = found[1]
            model.offer(start, (reduction.substitute(base, found[0])[1], found[1]))
        try:
            return self.search(start, warm)
        except Stopped as reason:
            x = start if self.monitor.best is None else self.monitor.best
            which = "No point so far is feasible, and this is the nearest."
            if model.relative_violation(x) <= 1:
                which = "This is the best feasible point so far."
            return self.solution("stopped", x, f"{reason} {which}")

    def warm_attempt(self, start: Floats, multipliers: Floats) -> SolverResult | None:
        """Solve from an earlier solution and its multipliers. Return None unless that succeeds."""
        if self.model.objective is None or not self.can_evaluate(start):
            return None
        outcome = self.attempt(start, _WARM, (_WARM_PUSH,), warm=multipliers)
        return outcome if outcome and (self.is_done(outcome) or self.hit_a_limit(outcome)) else None

    def search(self, start: Floats, warm: Floats | None) -> Solution:
        """Solve, try again after a failure, and then make sure that the point found is an optimum."""
        model = self.model
        if not len(self.reduction.free):
            if model.values(start) is None:
                return self.solution(
                    "cannot_evaluate", start, f"Every variable is fixed. {model.last_refusal}"
                )
            return self.verdict(SolverResult(start, ExitCode.CONVERGED, "", 0, self.reduction.weights))
        start_works, refusal = self.can_evaluate(start), model.last_refusal
        continued = None if warm is None else self.warm_attempt(start, warm)
        outcome = continued or self.attempt(start, {})
        if outcome is None:
            advice = (
                "Give a start at which every row has a value and derivatives, or bounds that keep it there."
            )
            return self.solution(
                "cannot_evaluate", start, f"The solve cannot start. {refusal or model.last_refusal}\n{advice}"
            )
        if not start_works:
            log.warning(
                "The start cannot be evaluated, so the solve began just inside the bounds. %s", refusal
            )
        retries = len(_RETRIES) if model.pattern.nnz <= _SMALL else 1 if model.session.offers_products else 2
        for distance, options in _RETRIES[:retries]:
            if self.is_done(outcome) or self.is_unbounded(outcome) or self.hit_a_limit(outcome):
                break
            log.info("The solver did not converge. Trying again, from another point or with other settings.")
            again = self.attempt(_perturbed(model, start, distance), options)
            if again is None and options is _SECOND_TRY:
                again = self.attempt(start, options)
            if again and self.is_better(again, outcome):
                outcome = again
        for _ in range(_MOST_ESCAPES):
            if not self.may_be_no_optimum(outcome, start, outcome is continued):
                break
            better = self.escape(outcome, 1) or self.escape(outcome, -1)
            if better is None:
                break
            log.info("The solver had stopped at a level point that is no optimum, and went on from there.")
            outcome = better
        return self.verdict(outcome)

    def may_be_no_optimum(self, outcome: SolverResult, start: Floats, is_warm: bool) -> bool:
        """Tell whether to test a solution by solving again from beside it.

        A large model is in doubt only where a variable never moved, as on a line of symmetry. After a warm
        start many variables rightly stay, so only those at 0 count, unless none has moved.
        """
        model = self.model
        if model.objective is None or self.is_unbounded(outcome) or not self.is_done(outcome):
            return False
        if is_warm:
            x, first, low, high = (
                a[self.reduction.free] for a in (outcome.x, start, model.lower, model.upper)
            )
            is_still = np.isclose(x, first, 1e-7, 1e-7)
            return bool(is_still.all() or (is_still & (np.abs(x) < 1e-7) & (low < 0) & (high > 0)).any())
        return model.pattern.nnz <= _SMALL or bool((outcome.x == start)[self.reduction.free].any())

    def slope(self, entries: Floats) -> float:
        """Return the objective's steepest slope if a single row defines it, and otherwise 1."""
        model, rows, columns = self.model, self.model.problem.entry_rows, self.model.pattern.indices
        own = np.flatnonzero(columns == model.objective)
        if len(own) != 1 or entries[own[0]] == 0:
            return 1.0
        others = (rows == rows[own[0]]) & self.reduction.is_free[columns] & (columns != model.objective)
        return float(np.abs(entries[others] / entries[own[0]]).max(initial=0))

    def escape(self, outcome: SolverResult, side: int) -> SolverResult | None:
        """Solve again from just beside a point, and return the outcome if it is elsewhere and better.

        The solver stops wherever the slope is small: at a saddle or a maximum too, and anywhere on an
        objective that is tiny or flattens out. So the objective is magnified if its slope is small.
        """
        model, free, x = self.model, self.reduction.free, outcome.x
        nudge = _NUDGE * np.minimum(np.maximum(np.abs(x), 1), model.upper - model.lower)
        shift = side * nudge * np.random.default_rng(0).uniform(0.3, 1, model.n)
        beside = np.clip(x + shift, model.lower, model.upper)
        if (found := model.evaluate(self.reduction.base(beside))) is None:
            return None
        slope = self.slope(found[1])
        scale = max(1.0, _NUDGE / slope) if slope > 1e-30 else 1.0

        def is_back(point: Floats) -> bool:  # which saves the last iterations where they are slow
            return not model.session.offers_products and bool((np.abs(point - x) <= nudge / 20)[free].all())

        again = self.attempt(
            beside, {**_NEARBY, "obj_scaling_factor": scale}, (1e-3, 1e-10), has_arrived=is_back
        )
        if again is None or (np.abs(again.x - x) <= nudge)[free].all():
            return None
        size = abs(x[model.objective]) + 1 / scale

        def gain(other: SolverResult) -> float:
            return float(model.sign * (x - other.x)[model.objective] / size)

        if not gain(again) > 1e-6:
            return None
        if self.is_unbounded(again):
            holds = model.violations(again.x)[0].max() <= 1e-9 * np.abs(again.x[free]).max()
            return again if holds or model.relative_violation(again.x) <= 1 else None
        if self.is_done(again):
            return again
        again = self.refined(again, again.x)  # a much better feasible point speaks against the first, too
        return again if model.relative_violation(again.x) <= 1 and gain(again) > 0.1 else None

    def is_unbounded(self, outcome: SolverResult) -> bool:
        model = self.model
        if model.objective is None:
            return False
        return outcome.code == ExitCode.DIVERGING or model.sign * outcome.x[model.objective] < -1e19

    def is_better(self, new: SolverResult, old: SolverResult) -> bool:
        model = self.model
        now, before = model.relative_violation(new.x), model.relative_violation(old.x)
        if model.objective is not None and max(now, before) <= 1 and not self.is_done(new):
            return bool(model.sign * (new.x - old.x)[model.objective] < 0)
        return self.is_done(new) or now < 0.5 * before

    def verdict(self, outcome: SolverResult) -> Solution:
        model, x = self.model, outcome.x
        if self.is_unbounded(outcome):
            message = f"The variables grow past {self.reduction.limit:.0e}. Add bounds, or scale them."
            return self.solution("unbounded", x, message)
        if self.is_done(outcome):
            plain: Status = "solved" if model.is_complementarity else "feasible"
            loose = outcome.code == ExitCode.ACCEPTABLE and model.objective is not None
            message = "The solver reached its looser tolerance, 1e-6." if loose else ""
            if outcome.code == ExitCode.AT_NOISE:
                message = "The solve stopped at the accuracy that the noise in the library's results allows."
            return self.solution(
                plain if model.objective is None else "optimal", x, message, outcome.multipliers
            )
        off, allowed = model.violations(x)
        worst = int((off / allowed).argmax())
        violated = off[worst] > allowed[worst]
        message = f"{model.problem.row_name(worst)} is violated by {off[worst]:.3g}. " if violated else ""
        settled = outcome.code in _SETTLED or self.reduction.is_overdetermined
        if violated and settled and not self.hit_a_limit(outcome):
            moves = len(self.reduction.free)
            message += "Another start may reach a solution." if moves else "Every variable is fixed."
            return self.solution("infeasible", x, message)
        message += f"The solver says: {outcome.message}"
        if model.refusals:
            message += f"\nThe library refused {model.refusals} points. The last time: {model.last_refusal}"
        return self.solution("stopped", x, message)


def solve(
    session: Session,
    *,
    minimize: str | None = None,
    maximize: str | None = None,
    solver: str = "pounce",
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    warm: Floats | None = None,
    watch: Callable[[Floats], None] = lambda x: None,
) -> Solution:
    """Solve a model. `warm` holds the multipliers of the solution that is now the start.

    `watch` sees each point at which derivatives are taken, and may raise to stop.
    """
    library_path() if solver == "conopt" else nlp.solver_module(solver)
    monitor, n = Monitor(time_limit), session.problem.pattern.shape[1]
    with step("Solving"), np.errstate(all="ignore"), monitor.catching_ctrl_c():
        model = Model(session, minimize, maximize, lambda x: watch(x[:n]), monitor)
        return _SolveStrategy(model, solver, options or {}).run(warm)
