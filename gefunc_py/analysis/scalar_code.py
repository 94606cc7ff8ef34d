"""Makes one block of array code from a long run of equations that are written element by element."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from jax import lax
from scipy.sparse import csr_array

from gefunc_py.analysis.tracing import TracedEquation
from gefunc_py.autodiff.blocks import DifferentiatedBlock, make_block
from gefunc_py.autodiff.frames import Frame, safe_point
from gefunc_py.autodiff.passes import Primal
from gefunc_py.autodiff.prepare import prepare
from gefunc_py.autodiff.rolling import Rolled
from gefunc_py.jaxpr.basics import stage
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.scalars import NotScalar, ScalarGraph, is_scalar_code
from gefunc_py.jaxpr.selection import select
from gefunc_py.layout import Columns, Indices, Layout, Rows, Set, Variable
from gefunc_py.sparsity import Dependence

_LONG = 250  # operations; shorter code builds quickly as it is


@dataclass(frozen=True, eq=False)
class _PickingFrame(Frame):
    """A frame whose program takes one vector of chosen columns, and one of chosen parameters."""

    chosen: tuple[Indices, Indices]

    def variables(self, x: Any) -> list[Any]:
        return [select(x, self.chosen[0])]

    directions = variables  # type: ignore[assignment]

    def parameters(self, p: Any) -> list[Any]:
        return [select(p, self.chosen[1]) if len(self.chosen[1]) else np.zeros(0)]


def runs(programs: Sequence[Primal], found: Sequence[Dependence]) -> Iterator[range]:
    """Yield the positions of each run worth rolling. Code with a tie in rounding must stay as written."""

    def is_scalar(k: int) -> bool:
        return not found[k].has_ties and is_scalar_code(Program.of(programs[k].jaxpr))

    for suits, group in groupby(range(len(programs)), is_scalar):
        own = list(group)
        if suits and sum(len(programs[k].jaxpr.eqns) for k in own) >= _LONG:
            yield range(own[0], own[-1] + 1)


def _roll(
    equations: Sequence[TracedEquation], programs: Sequence[Primal], rows: Sequence[Rows], layout: Layout
) -> Rolled:
    width, numbers = layout.pattern.shape[1], np.cumsum([0, *(p.size for p in layout.parameters)])
    graph, roots = ScalarGraph(width + int(numbers[-1])), list[int]()
    columns = {part.variable.name: part for part in layout.columns}
    slacks = {part.slack_of: part for part in layout.columns}
    firsts = dict(zip(layout.parameters, width + numbers, strict=False))

    @cache
    def nodes(symbol: Any) -> Indices:
        if symbol in firsts:
            return firsts[symbol] + np.arange(symbol.size).reshape(symbol.shape)
        part = columns[symbol.name]
        own = np.full(symbol.size, graph.number(safe_point(symbol).flat[0]))  # no row depends on these
        own[part.elements] = part.indices
        return own.reshape(symbol.shape)

    for equation, program, own in zip(equations, programs, rows, strict=True):
        values = graph.add(
            program.jaxpr, [nodes(each) for each in (*equation.variables, *equation.parameters)]
        )
        if own.sense != "==":
            slack = slacks[own.equation.name].indices
            values = graph.map(lax.add, values, graph.map(lax.neg, slack) if own.sense == ">=" else slack)
        roots += values.tolist()
    return Rolled(graph, roots, width)


def rolled_block(
    equations: Sequence[TracedEquation], programs: Sequence[Primal], rows: Sequence[Rows], layout: Layout
) -> DifferentiatedBlock | None:
    """Return the block of these consecutive equations, or None if their terms have too little in common."""
    try:
        rolled = _roll(equations, programs, rows, layout)
    except NotScalar:
        return None
    whole = layout.pattern[rows[0].first : rows[-1].span.stop]
    chosen, entries = rolled.variables, slice(layout.entries(rows[0]).start, layout.entries(rows[-1]).stop)
    too_long = 2 * rolled.operations > sum(len(program.jaxpr.eqns) for program in programs)
    if too_long or not np.isin(whole.indices, chosen).all():  # a complementary variable may not be read
        return None
    pattern = csr_array(
        (whole.data, np.searchsorted(chosen, whole.indices), whole.indptr), (whole.shape[0], len(chosen))
    )
    facts = (layout.gather(name)[chosen] for name in ("lower", "upper", "start"))
    vector = Columns(Variable("x", (Set("", len(chosen)),), *facts), 0, np.arange(len(chosen)))
    numbers, name = sum(each.size for each in layout.parameters), rows[0].equation.name
    frame = _PickingFrame(
        name, whole.shape[1], numbers, (vector,), (True,), (), None, 1.0, (chosen, rolled.parameters)
    )
    ends = np.cumsum([len(part.elements) for part in layout.columns])
    reads = tuple(np.unique(np.searchsorted(ends, chosen, "right")).tolist())
    found = Dependence(pattern, layout.constant[entries], 3, (), (), False)
    try:
        program = Primal(prepare(stage(rolled, [chosen.shape, rolled.parameters.shape])), 1)
        made = make_block(frame, program, found, reads)
    except MemoryError:
        raise
    except Exception:  # JAX may lack a derivative that the equations, as they were written, do not need.
        return None
    return None if made.obstacle else replace(made, block=replace(made.block, equations=len(rows)))
