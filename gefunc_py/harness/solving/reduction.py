"""The rows and columns that a solver sees, and the result of one run of any solver.

As GAMS does, this substitutes out the objective variable where one row defines it. Slacks become bounds
on their rows again. A complementarity problem becomes: minimise Σ (x − lower)·w + (upper − x)·v subject to
F(x) = w − v and w, v ≥ 0. The w and v are called the gaps.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from gefunc_py.harness.solving import differenced, hessian
from gefunc_py.harness.solving.model import Model
from gefunc_py.layout import Floats
from gefunc_py.progress import log

INFINITY = 1e20
_GROWTH = 1e12  # past this times the start and the bounds, rounding stalls a solver for thousands of steps


class ExitCode(IntEnum):
    """How a run of a solver ends, in Ipopt's numbers."""

    CONVERGED, ACCEPTABLE, INFEASIBLE, DIVERGING, FEASIBLE_POINT = 0, 1, 2, 4, 6
    ITERATION_LIMIT, GAVE_UP, CPU_LIMIT, TIME_LIMIT, INVALID_OPTION = -1, -3, -4, -5, -12
    AT_NOISE = 100  # our own


@dataclass(frozen=True, eq=False)
class SolverResult:
    x: Floats
    code: int  # an ExitCode, or another of Ipopt's numbers
    message: str
    iterations: int
    multipliers: Floats  # of every row: the Lagrangian is sign · objective + multipliers · rows


class Reduction:
    """The choice of the columns and rows that the solver sees."""

    def __init__(self, model: Model) -> None:
        self.model, pattern, rows = model, model.pattern, model.problem.entry_rows
        columns = pattern.indices
        is_linear = ~model.nonlinear & (model.constants != 0)
        alone = is_linear & (np.bincount(columns, minlength=model.n) == 1)[columns]  # in its column
        is_slack = np.zeros(model.n, bool)
        for part in model.problem.layout.columns if model.problem.layout else ():
            is_slack[part.span] = part.slack_of is not None
        is_slack &= (model.lower == 0) & (model.upper == np.inf)
        self.substituted = np.flatnonzero(alone & is_slack[columns])  # entries, at most one in a row
        self.low, self.high = np.zeros(model.m), np.zeros(model.m)
        below = model.constants[self.substituted] > 0
        self.low[rows[self.substituted[below]]] = -np.inf
        self.high[rows[self.substituted[~below]]] = np.inf

        self.weights = np.zeros(model.m)  # the objective is weights · rows + costs · x
        self.costs = np.zeros(model.n)
        if (z := model.objective) is not None:
            at = np.flatnonzero(alone & (columns == z) & (self.low == self.high)[rows])
            if len(at) and model.lower[z] == -np.inf and model.upper[z] == np.inf:
                self.weights[rows[at]] = -model.sign / model.constants[at]
                self.substituted = np.r_[self.substituted, at]
            else:
                self.costs[z] = model.sign

        self.is_free = model.lower < model.upper
        self.is_free[columns[self.substituted]] = False
        self.free = np.flatnonzero(self.is_free)
        moves = np.bincount(rows[self.is_free[columns]], minlength=model.m) > 0
        paired = model.pairs >= 0
        self.is_row = np.where(paired, self.is_free[model.pairs], moves & (self.weights == 0))
        self.rows = np.flatnonzero(self.is_row)

        # Each w and v: its row, its sign there, and the bound that it belongs to.
        at_low = np.flatnonzero(self.is_row & paired & np.isfinite(model.lower[model.pairs]))
        at_high = np.flatnonzero(self.is_row & paired & np.isfinite(model.upper[model.pairs]))
        self.gap_rows = np.r_[at_low, at_high]
        self.gap_signs = np.r_[np.ones(len(at_low)), -np.ones(len(at_high))]
        self.gap_bounds = np.r_[model.lower[model.pairs[at_low]], model.upper[model.pairs[at_high]]]

        known = np.abs(np.r_[1, model.start, model.lower, model.upper])
        self.limit = float(min(_GROWTH * known[np.isfinite(known)].max(), INFINITY))

    @cached_property
    def recovery(self) -> hessian.Recovery | None:
        """How to get the Hessian, or None if the solver is to approximate it."""
        model, layout = self.model, self.model.problem.layout
        if model.session.offers_products or not model.nonlinear.any():
            found = hessian.plan(
                model.problem.pattern, model.nonlinear, self.is_free, layout and layout.hessian_pattern
            )
        elif model.problem.like == "ipopt":
            return None
        elif found := differenced.plan(model, self.is_free):
            log.info(
                "With no second derivatives, each Hessian takes %d differences of the Jacobian.",
                len(found.seeds),
            )
        if found is None:
            log.info("The Hessian is too dense to recover, so the solver approximates it.")
        return found

    @cached_property
    def differenced_hessian(self) -> differenced.DifferencedHessian:
        assert self.recovery
        return differenced.DifferencedHessian(self.model, self.recovery)

    @property
    def is_overdetermined(self) -> bool:
        return int((self.low == self.high)[self.rows].sum()) > len(self.free) + len(self.gap_rows)

    def gaps(self, values: Floats) -> Floats:
        """Return the gaps that go with these values of the rows."""
        return np.maximum(self.gap_signs * values[self.gap_rows], 0)

    def base(self, x: Floats) -> Floats:
        """Return the point with the substituted variables at 0."""
        x = np.clip(x, self.model.lower, self.model.upper)
        x[self.model.pattern.indices[self.substituted]] = 0
        return x

    def completed(self, x: Floats) -> Floats:
        """Return the point with the substituted variables at the values that their rows give them."""
        x = self.base(x)
        values = self.model.values(x)
        return x if values is None else self.substitute(x, values)[0]

    def substitute(self, base: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Complete a base point whose values are known, and return it with its own values."""
        model, at = self.model, self.substituted
        rows, columns = model.problem.entry_rows[at], model.pattern.indices[at]
        x, values = base.copy(), values.copy()
        x[columns] = -values[rows] / model.constants[at]
        x = np.clip(x, model.lower, model.upper) + 0.0  # no negative zeros
        values[rows] += model.constants[at] * x[columns]
        return x, values
