"""Rules for linear algebra. Each matrix of a batch is on its own, and a solve is linear in its right side."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.arrays import padded
from gefunc_py.sparsity.graph import FREE, ZERO, Refs, budget, is_active, kind, node, nonlinear
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, rule, spread, unfolded_rule
from gefunc_py.sparsity.rules.calls import with_derivative
from gefunc_py.sparsity.rules.reductions import running


@rule
def factorisation(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> list[Any]:
    name = eqn.primitive.name
    batch_rank = len(arguments[0].shape) - (1 if name == "lu_pivots_to_permutation" else 2)
    refs = nonlinear(run.graph.mix([a.refs for a in arguments], batch_rank))
    if is_active(refs).any() and name != "lu_pivots_to_permutation":
        run.note(eqn, f"each result of `{name}` is taken to depend on the whole of its matrix")
    return [padded(refs, len(basics.shape(var))) for var in eqn.outvars]


def _solved(run: Interpreter, matrix: Refs, right: Refs) -> Refs:
    """Return the refs of a solution, given the sums of what it reads of the matrix and the right side."""
    both = run.graph.join(matrix, right)
    return np.where(right == ZERO, ZERO, np.where(is_active(matrix), nonlinear(both), both))


@rule
def triangular(run: Interpreter, eqn: JaxprEqn, a: AbstractArray, b: AbstractArray) -> Refs:
    """By substitution: x[i] reads b[i], row i of the triangle, and each earlier x[j] not times zero."""
    p = eqn.params
    matrix, right, lower = a.refs, b.refs, p["lower"]
    if not p["left_side"]:
        right = right.swapaxes(-1, -2)
    if bool(p["transpose_a"]) == bool(p["left_side"]):
        matrix, lower = matrix.swapaxes(-1, -2), not lower
    if not lower:
        matrix, right = matrix[..., ::-1, ::-1], right[..., ::-1, :]
    n = matrix.shape[-1]
    below = np.tril(matrix, -1) != ZERO
    links = np.count_nonzero(below)
    if not a.is_active and links < below.size // n * (n - 1) // 2 and links * right.shape[-1] < budget():
        x = run.graph.fresh(np.maximum.accumulate(kind(right), -2))
        *batch, i, j = np.nonzero(below)
        run.graph.link(x, right)
        run.graph.link(x[(*batch, i)], x[(*batch, j)])
    else:
        rows = run.graph.reduce(np.tril(matrix, -int(p["unit_diagonal"])), [matrix.ndim - 1])
        x = _solved(run, running(run.graph, rows, -2), running(run.graph, right, -2))
    x = x if lower else x[..., ::-1, :]
    return x if p["left_side"] else x.swapaxes(-1, -2)


@rule
def tridiagonal(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Refs:
    *diagonals, right = arguments
    rank = len(right.shape)
    matrix = padded(run.graph.mix([d.refs for d in diagonals], rank - 2), rank)
    return _solved(run, matrix, run.graph.reduce(right.refs, [rank - 2]))


@rule
def sparse_solve(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Refs:
    *matrix, right = arguments
    return _solved(run, run.graph.mix([part.refs for part in matrix]), run.graph.mix([right.refs]))


@unfolded_rule
def linear_solve(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> list[AbstractArray]:
    """The value is solve(b), and the derivative solve(db - dA x), whatever `solve` does with A."""
    ends = list(accumulate(eqn.params["const_lengths"], initial=0))
    of_product, _, of_solve, _ = (arguments[start:stop] for start, stop in pairwise(ends))
    right, jaxprs = arguments[ends[-1] :], eqn.params["jaxprs"]
    solution = run.run(jaxprs.solve, [*of_solve, *right])
    if not run.custom_rules or not any(a.is_active for a in of_product):
        return solution
    product = run.run(jaxprs.matvec, [*of_product, *(spread(FREE, b.shape) for b in right)])
    change = run.run(
        jaxprs.solve,
        [*of_solve, *(spread(np.where(node(r.refs), nonlinear(r.refs), ZERO), r.shape) for r in product)],
    )
    return [with_derivative(run, x, dx.refs) for x, dx in zip(solution, change, strict=True)]
