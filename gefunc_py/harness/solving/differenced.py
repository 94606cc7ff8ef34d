"""Second derivatives for a library with no mode 5, from differences of its Jacobian.

A sweep is slow for such a library, which mostly calls a black box. So the Hessian's pattern is found by
sampling when that saves sweeps. A missed entry slows the solver, but has no say in what counts as a solution.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.errors import CannotEvaluate
from gefunc_py.harness.numerics.moves import magnitudes, spread
from gefunc_py.harness.solving import hessian
from gefunc_py.harness.solving.model import Model
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.pattern import pattern_of

_FEW_SWEEPS, _MOST_SWEEPS, _MOST_SWEEPS_ONCE = 6, 25, 400  # for each Hessian, and to find its pattern
_STEP = 1e-4  # relative
_STEPS_UNTIL_STALE = 10


def inward_steps(model: Model, x: Floats, relative: float) -> Floats:
    """Return a step for each of the library's columns, towards the farther bound."""
    usual = np.clip(magnitudes(model.start), 1e-3, 1)
    size = np.minimum(np.maximum(np.abs(x), usual), model.upper - model.lower)
    return (relative * np.where(x - model.lower > model.upper - x, -size, size))[: model.given]


def _entries(model: Model, x: Floats, move: Floats, columns: Indices) -> Floats:
    model.monitor.check()
    moved = x[: model.given].copy()
    moved[columns] += move[columns]
    return model.session.derivatives(moved).entries


class DifferencedHessian:
    """Differences the Jacobian. The differences serve again with new multipliers, until x has moved."""

    def __init__(self, model: Model, recovery: hessian.Recovery) -> None:
        self.model, self.recovery = model, recovery
        self.x, self.steps = np.full(model.given, np.inf), np.zeros(model.given)
        self.changes: list[Floats] = []

    def __call__(self, x: Floats, entry_weights: Floats) -> Floats:
        """Return the Lagrangian's Hessian in the recovery's slots. May raise CannotEvaluate."""
        model = self.model
        if (np.abs(x[: model.given] - self.x) > _STEPS_UNTIL_STALE * np.abs(self.steps)).any():
            if (found := model.evaluate(x)) is None:
                raise CannotEvaluate
            steps = inward_steps(model, x, _STEP)
            room = np.minimum(x - model.lower, model.upper - x)[: model.given]
            steps *= np.fmin(np.maximum(0.03 * room / np.abs(steps), 1e-3), 1)  # a bound often marks a pole
            self.changes = [_entries(model, x, steps, seed) - found[1] for seed in self.recovery.seeds]
            self.x, self.steps = x[: model.given], steps
        changes = iter(self.changes)
        return self.recovery(lambda seed: entry_weights * next(changes), model.given, self.steps)


def _sampled_pattern(model: Model, by_rows: hessian.Recovery, free: Mask) -> csr_array | None:
    """See which derivatives each variable moves, at a point that is off any symmetry of the start."""
    x, n = model.start.copy(), model.given
    x[:n] += free[:n] * inward_steps(model, x, 0.01) * spread(n, 0)
    if (found := model.evaluate(x)) is None:
        return None
    steps, base = inward_steps(model, x, 0.01), found[1]

    def changes(seed: Indices) -> Floats:
        return (abs(_entries(model, x, steps, seed) - base) > 1e-7 * abs(base)).astype(float)

    try:
        moves = by_rows(changes, n) > 0
    except CannotEvaluate:
        return None
    lower = pattern_of(by_rows.rows[moves], by_rows.columns[moves], (n, n))
    return lower + lower.T


def plan(model: Model, free: Mask) -> hessian.Recovery | None:
    """Plan the differences, or return None if they would take too many sweeps."""
    recovery = hessian.plan(model.problem.pattern, model.nonlinear, free, None)
    if recovery and _FEW_SWEEPS < len(recovery.seeds) <= _MOST_SWEEPS_ONCE:
        sampled = _sampled_pattern(model, recovery, free)
        recovery = hessian.plan(model.problem.pattern, model.nonlinear, free, sampled)
    return recovery if recovery and len(recovery.seeds) <= _MOST_SWEEPS else None
