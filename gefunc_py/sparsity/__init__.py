"""Finds which rows depend on which variables, at every point, and which of those derivatives are constant.

`interpreter` runs the jaxpr on a `graph` of elements in place of numbers, by the functions in `rules/`,
and `elimination` reduces the graph to the pattern. Nothing is sampled. Where a rule is unsure it says
"depends, and not linearly", which is always safe.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from scipy.sparse import csr_array

from gefunc_py import limits
from gefunc_py.jaxpr import basics
from gefunc_py.layout import Indices, Mask
from gefunc_py.sparsity import reasons, rules  # noqa: F401 (importing the rules registers them)
from gefunc_py.sparsity.elimination import reach
from gefunc_py.sparsity.graph import FREE, LINEAR, Graph, TooDense
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, end_to_end, spread
from gefunc_py.sparsity.ties import Ties

__all__ = ["Dependence", "dependence"]


@dataclass(frozen=True, eq=False)
class Dependence:
    # Dependence of values at every x and every p, united with what custom derivative rules add.
    pattern: csr_array
    # For each stored entry: the row is that variable, times a coefficient free of all variables, plus terms
    # without it. The coefficient may depend on parameters.
    constant: Mask
    degree: int  # of the rows as polynomials in the variables: 0, 1, 2, or 3 for anything else
    notes: tuple[str, ...]  # why the pattern is dense, if it is; and in any case the fallbacks
    fallbacks: tuple[str, ...]  # where the analysis gave up detail, which the build reports
    has_ties: bool  # some decision that no variable affects hangs on the last digit of a number


def _interpret(
    jaxpr: ClosedJaxpr, variables: Sequence[bool], rows: Indices | None, ties: Ties
) -> tuple[csr_array, int, Interpreter, tuple[str, Any] | None]:
    """Return the entries as `reach` gives them, the degree, the interpreter, and what causes most entries."""
    inputs = jaxpr.jaxpr.invars
    columns = sum(basics.size(var) for var, active in zip(inputs, variables, strict=True) if active)
    graph = Graph(columns)
    start, run = graph.mark(), Interpreter(graph, ties=ties)
    arguments, first = [], 1
    for var, active in zip(inputs, variables, strict=True):
        if active:
            nodes = first + np.arange(basics.size(var))
            arguments.append(AbstractArray((LINEAR | nodes << 1).reshape(basics.shape(var))))
            first += nodes.size
        else:
            arguments.append(spread(FREE, basics.shape(var)))
    try:
        with jax.enable_x64(True), jax.core.eval_context():
            outputs = run.run(jaxpr, arguments)
        roots = end_to_end(value.refs for value in outputs)
        roots = roots if rows is None else roots[rows]
        del outputs, arguments
        busiest = graph.busiest()
        found, hub = reach(graph.cut(start), roots, columns + 1, graph.size, limits.MAX_NONZEROS)
    except TooDense as error:
        eqn = graph.cause if error.node is None else graph.cause_of(error.node)
        raise reasons.refusal(eqn, error) from None
    degree = int(roots[np.diff(found.indptr) > 0].max(initial=FREE) // FREE) - 1
    cause = graph.cause_of(hub) if hub else busiest
    return found, degree, run, cause and (reasons.blame(cause, shared=bool(hub)), cause)


def dependence(jaxpr: ClosedJaxpr, variables: Sequence[bool], rows: Indices | None = None) -> Dependence:
    """Analyse a jaxpr. The inputs for which `variables` is false are parameters, of unknown value.

    The rows are the outputs' elements end to end, or just `rows`. The columns are the variables' elements.
    """
    found, degree, run, blame = _interpret(jaxpr, variables, rows, Ties())
    for side in (-1, 1) if run.ties.met else ():
        more, other, *_ = _interpret(jaxpr, variables, rows, Ties(side))
        found, degree = found + more, max(degree, other)
    found.sort_indices()
    shape = found.shape[0], found.shape[1] - 1
    pattern = csr_array((np.ones(found.nnz, bool), found.indices - 1, found.indptr), shape)
    constant = np.isfinite(found.data)
    fallbacks = reasons.with_origins(note for note, gave_up in run.notes.items() if gave_up)
    notes = (
        reasons.with_origins(run.notes or filter(None, [blame])) if reasons.is_dense(pattern) else fallbacks
    )
    degree = min(degree, 1) if constant.all() else max(degree, 2)
    return Dependence(pattern, constant, degree, notes, fallbacks, run.ties.met)
