"""Levels and marginals as GAMS lists them, for the inequalities that the user wrote and with no slacks.

An equation's marginal is the change in the optimum for each unit added to its right side, which is 0. A
variable's is the change for each unit that its bound moves. So neither depends on the direction of the
objective. In a complementarity problem, a row's marginal is its variable's level, and the reverse.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gefunc_py.harness.solving.model import Model
from gefunc_py.harness.solving.solution import Listing
from gefunc_py.layout import Floats, Mask, Symbol

_ON, _NEAR = 1e-8, 1e-3  # distances from a bound, relative to the size of the variable or the row


def _binds(distance: Floats, force: Floats) -> Mask:
    """Tell what lies on a bound. Both arguments are relative.

    An interior-point method leaves neither the distance nor the marginal at 0, only their product. The
    smaller of the two is the one that stands for 0.
    """
    return (distance <= _ON) | ((distance <= _NEAR) & (force > distance))


def _results(model: Model, x: Floats, multipliers: Floats | None) -> tuple[Floats, Mask, Floats, Mask]:
    """Return the numbers of the columns and which of them bind, and then the same for the rows."""
    layout, z = model.problem.layout, model.objective
    values, found = model.values(x), model.evaluate(x)
    level = np.full(model.m, np.nan) if values is None else values.copy()
    low, high, sizes = np.zeros(model.m), np.zeros(model.m), np.maximum(np.abs(x), 1)
    weighed = np.where(np.arange(model.n) == z, 0, sizes)
    slacks = {part.slack_of: part for part in layout.columns} if layout else {}
    for rows in layout.rows if layout else ():
        if slack := slacks.get(rows.symbol.name):
            side = 1 if rows.sense == "<=" else -1
            level[rows.span] -= side * x[slack.span]
            (low if side > 0 else high)[rows.span], weighed[slack.span] = -side * np.inf, 0
    jacobian = model.jacobian(found[1] if found else np.zeros(model.pattern.nnz))
    # The largest term, for beside the sum of a long objective every marginal would pass for 0.
    row_sizes = np.maximum((abs(jacobian) * weighed).max(axis=1).toarray().ravel(), 1e-300 if found else 1)
    row_room = np.minimum(level - low, high - level) / row_sizes
    room = np.minimum(x - model.lower, model.upper - x) / sizes

    marginals = np.full(model.m, np.nan) if multipliers is None else -model.sign * multipliers
    largest = max((np.abs(marginals) * row_sizes).max(), 1e-300)
    row_binds = _binds(row_room, np.abs(marginals) * row_sizes / largest)
    # A row such as z >= f(x) has no size where f is level, but it carries a share of the objective.
    row_binds |= np.abs(marginals * (jacobian @ (np.arange(model.n) == z))) > _NEAR
    marginals = marginals * row_binds
    reduced = (np.arange(model.n) == z) - jacobian.T @ marginals
    binds = _binds(room, np.abs(reduced) * sizes / largest)
    reduced = reduced * binds if multipliers is not None else np.full(model.n, np.nan)

    paired, own = model.pairs >= 0, model.pairs[model.pairs >= 0]
    low[paired] = np.where(np.isfinite(model.upper[own]), -np.inf, 0)
    high[paired] = np.where(np.isfinite(model.lower[own]), np.inf, 0)
    row_binds[paired] = (np.abs(level) <= 1e-6 * row_sizes)[paired] | ~binds[own]
    row_binds &= np.less_equal(*model.violations(x))
    if multipliers is not None:
        marginals[paired], reduced[own] = x[own], level[paired] * binds[own]
    columns = np.column_stack([x, reduced, model.lower, model.upper]) + 0.0  # no negative zeros
    return columns, binds, np.column_stack([level, marginals, low, high]) + 0.0, row_binds


def listings(model: Model, x: Floats, multipliers: Floats | None) -> Iterator[Listing]:
    """Yield the variables, the slacks and the equations. With no multipliers, every marginal is NaN."""
    problem, one = model.problem, np.zeros(1, np.int64)
    columns, binds, rows, row_binds = _results(model, x, multipliers)
    if problem.layout is None:
        for j in range(model.given):
            symbol = Symbol(problem.column_name(j), ())
            yield Listing(symbol, "variable", one, one + j, columns[[j]], binds[[j]])
        for i in range(model.m):
            symbol = Symbol(problem.row_name(i), ())
            yield Listing(symbol, "equation", one, one + i, rows[[i]], row_binds[[i]], "==")
        return
    for part in problem.layout.columns:
        elements, at = model.elements_of(part)
        yield Listing(
            part.symbol, "slack" if part.slack_of else "variable", elements, at, columns[at], binds[at]
        )
    for block in problem.layout.rows:
        sense, at = "complements" if block.complements else block.sense, block.indices
        yield Listing(
            block.symbol, "equation", block.elements, at, rows[at], row_binds[at], sense, block.description
        )
