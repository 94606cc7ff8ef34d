"""Follows a long loop's body once for each group of like steps, and copies that subgraph for every step.

Steps are alike when the flags, indices and zeros that reach the body agree. When the copies would be
too many, all steps share one, which closes into a cycle: the pattern of any number of steps.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Var, jaxprs_in_params
from scipy.sparse import coo_array, csgraph

from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.arrays import compact, padded
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.layout import Indices
from gefunc_py.sparsity.buffers import Buffer
from gefunc_py.sparsity.elimination import reach
from gefunc_py.sparsity.graph import Edges, Graph, Refs, TooDense, budget, is_active, kind, node, widened
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, end_to_end, known, spread
from gefunc_py.sparsity.schedule import Loop, Schedule, schedule

_MOST_GROUPS = 32  # of like steps
FEW = 200_000  # copies with fewer edges than this are not worth making smaller

_Copies = tuple[dict[Var, Refs], list[Refs]]  # their inputs and outputs, with one more axis in front


@dataclass(frozen=True)
class _Step:
    """One step's piece of the graph. Its own nodes start at `first`, with the fresh ones of `inputs`."""

    first: int
    size: int
    edges: Edges
    inputs: dict[Var, Refs]
    outputs: list[Refs]

    @property
    def cost(self) -> int:
        return self.edges[0].size + self.size

    def reduced(self) -> _Step:
        """Return the step with edges directly from its outputs to its inputs, if those are fewer."""
        leaves = self.first + sum(int(np.count_nonzero(is_active(refs))) for refs in self.inputs.values())
        inner = np.unique(node(end_to_end(self.outputs)))
        inner = inner[inner >= leaves]
        with suppress(TooDense):
            found = reach(self.edges, inner << 1, leaves, self.first + self.size, self.cost)[0].tocoo()
            children = found.col.astype(np.int32) << 1 | np.isinf(found.data)
            edges = (leaves + found.row).astype(np.int32), children
            outputs = [
                r + np.where(node(r) >= leaves, (leaves + np.searchsorted(inner, node(r)) - node(r)) << 1, 0)
                for r in self.outputs
            ]
            return _Step(self.first, leaves + inner.size - self.first, edges, self.inputs, outputs)
        return self

    def copies(self, graph: Graph, number: int) -> _Copies:
        """Add copies of the step to the graph."""
        first = graph.reserve(number * self.size)
        shifts = first - self.first + self.size * np.arange(number, dtype=np.int32)

        def moved(refs: Any) -> Any:
            return refs + padded(shifts << 1, refs.ndim + 1) * (node(refs) >= self.first)

        parents, children = self.edges
        graph.connect((parents + shifts[:, None]).ravel(), moved(children).ravel())
        return {var: moved(refs) for var, refs in self.inputs.items()}, [moved(refs) for refs in self.outputs]

    def coupling(self, state: Sequence[Var]) -> int:
        """Count the most elements of the state that affect each other. The first outputs are its update."""
        olds = node(end_to_end(self.inputs[var] for var in state)) - self.first
        news = node(end_to_end(self.outputs[: len(state)])) - self.first
        ends = np.stack([self.edges[0], self.edges[1] >> 1]) - self.first
        ends = np.concatenate([ends, [olds, news]], 1)
        ends = ends[:, (ends >= 0).all(0)]
        links = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), (self.size, self.size))
        groups = csgraph.connected_components(links, directed=False)[1]
        return int(np.bincount(groups[olds[olds >= 0]]).max(initial=0))


def _deciding(program: Program) -> set[Var]:
    """Return the flags and integers whose values may matter to a rule, beyond whether they are zero."""
    found = set()
    for eqn in program.eqns:
        own = facts(eqn)
        indexes = own.indexes or own.rearranges or own.dependence == "sort"
        indexes = indexes or any(jaxprs_in_params(eqn.params))
        for position, atom in enumerate(eqn.invars):
            code = getattr(basics.dtype(atom), "kind", "f")
            if code == "b" or (code in "iu" and (indexes or (own.dependence == "select" and not position))):
                found.update(basics.variables([atom]))
    return found


def _grouped(signs: Sequence[Any], length: int) -> list[Indices] | None:
    """Group the steps at which all these arrays agree, or return None if there are too many groups."""
    tables = [compact(a) for a in signs]
    tables = [a.reshape(length, -1) for a in tables if a.shape[0] > 1 and a.size]
    tables = [a[:, (a != a[0]).any(0)] for a in tables]
    left = np.arange(length)
    groups: list[Indices] = []
    while left.size and len(groups) < _MOST_GROUPS:
        alike = np.ones(left.size, bool)
        for table in tables:
            alike &= (table[left] == table[left[0]]).all(1)
        groups.append(left[alike])
        left = left[~alike]
    return None if left.size else groups


class _Repetition:
    def __init__(self, run: Interpreter, loop: Loop, plan: Schedule) -> None:
        self.run, self.loop, self.plan = run, loop, plan
        # What remains of the body gives the rest of the state, then the results, then what goes into buffers.
        self.carried = [k for k in range(len(loop.carry)) if k not in plan.last and k not in plan.buffers]
        self.state = [loop.state[k][0] for k in self.carried]
        self.results = loop.body.outputs[len(loop.carry) :]
        written = [atom for buffer in plan.buffers.values() for atom in buffer.written]
        outputs = [*(loop.state[k][1] for k in self.carried), *self.results, *written]
        self.readers = [var for buffer in plan.buffers.values() for var in buffer.dependent]
        whole = loop.body.part([*plan.fixed, *plan.streams, *self.state, *self.readers], outputs)
        used = set(basics.variables([*outputs, *(atom for eqn in whole.eqns for atom in eqn.invars)]))
        self.streams = {var: value for var, value in plan.streams.items() if var in used}
        self.program = whole.part([*plan.fixed, *self.streams, *self.state, *self.readers], outputs)
        deciding = _deciding(self.program)
        self.numbers = {v: s.known for v, s in self.streams.items() if v in deciding and s.known is not None}

    def like_steps(self) -> list[Indices] | None:
        kinds = [kind(compact(s.refs)) for var, s in self.streams.items() if var not in self.numbers]
        return _grouped([*self.numbers.values(), *kinds], self.loop.length)

    def _step(self, steps: Indices | None, kinds: dict[Var, Any]) -> _Step:
        """Follow the body for a group of like steps, or with None for any step at all."""
        graph, values = self.run.graph, dict(self.plan.fixed)
        mark, kinds = graph.mark(), dict(kinds)
        for var, stream in self.streams.items():
            if steps is None:
                kinds[var] = kind(compact(stream.refs)).max(0)
            elif var in self.numbers:
                values[var] = known(self.numbers[var][steps[0]])
            else:
                kinds[var] = kind(stream.refs[steps[0]])
        inputs = {var: graph.fresh(np.broadcast_to(k, basics.shape(var))) for var, k in kinds.items()}
        values.update({var: AbstractArray(refs) for var, refs in inputs.items()})
        outputs = self.run.run(self.program, [values[var] for var in self.program.inputs])
        step = _Step(mark[0], graph.size - mark[0], graph.cut(mark), inputs, [out.refs for out in outputs])
        graph.forget(mark)
        return step

    def _writes(self, outputs: Sequence[Refs]) -> Iterator[tuple[int, Buffer, list[Refs]]]:
        """Yield each buffer, after its position in the carry, with those of the outputs that go into it."""
        written = iter(outputs[len(self.state) + len(self.results) :])
        return ((k, b, [next(written) for _ in b.written]) for k, b in self.plan.buffers.items())

    def settle(self, groups: Sequence[Indices | None]) -> list[_Step]:
        """Guess the kinds of the state, and raise them until the steps of every group keep within them."""
        starts = (kind(compact(self.loop.carry[k].refs)) for k in self.carried)
        kinds: dict[Var, Any] = dict(zip(self.state, starts, strict=True))
        kinds.update({var: b.bound([]) for b in self.plan.buffers.values() for var in b.dependent})
        attempts = count()
        while True:
            steps, raised, attempt = [self._step(each, kinds) for each in groups], dict(kinds), next(attempts)
            for step in steps:
                for var, refs in zip(self.state, step.outputs, strict=False):
                    raised[var] = widened(raised[var], refs, attempt)
                for _, buffer, written in self._writes(step.outputs):
                    raised.update({var: max(raised[var], buffer.bound(written)) for var in buffer.dependent})
            if all(np.all(raised[var] == kinds[var]) for var in kinds):
                return steps
            kinds = raised

    def saturates(self, step: _Step) -> bool:
        """Whether only the last state matters, and there are enough steps for it to fill in completely."""
        closed = not (self.results or self.plan.buffers or any(s.is_active for s in self.streams.values()))
        return closed and 2 * step.coupling(self.state) <= self.loop.length

    def chained(self, steps: Sequence[_Step], groups: Sequence[Indices]) -> _Copies:
        """Make a copy for each step of the loop, in order."""
        made = [step.copies(self.run.graph, group.size) for step, group in zip(steps, groups, strict=True)]
        if len(made) == 1:
            return made[0]
        order = np.argsort(np.concatenate(groups))
        inputs = {var: np.concatenate([part[var] for part, _ in made])[order] for var in made[0][0]}
        outputs = [np.concatenate(parts)[order] for parts in zip(*(part for _, part in made), strict=True)]
        return inputs, outputs

    def finish(self, inputs: dict[Var, Refs], outputs: list[Refs], shared: bool) -> list[AbstractArray]:
        """Join the copies to each other, and to what the loop was given."""
        graph, loop, last = self.run.graph, self.loop, dict(self.plan.last)
        for var in self.streams:
            if var in inputs:
                graph.link(inputs[var], compact(self.streams[var].refs))
        for k, var, new in zip(self.carried, self.state, outputs, strict=False):
            graph.link(inputs[var][0], loop.carry[k].refs)
            graph.link(*((inputs[var], new) if shared else (inputs[var][1:], new[:-1])))
            last[k] = AbstractArray(np.array(new[-1]))
        for k, buffer, written in self._writes(outputs):
            last[k] = AbstractArray(buffer.finish(graph, written, [inputs[var] for var in buffer.dependent]))
        results = [
            self.streams[atom]
            if isinstance(atom, Var) and atom in self.streams
            else spread(refs, (loop.length, *basics.shape(atom)))
            for atom, refs in zip(self.results, outputs[len(self.state) :], strict=False)
        ]
        return [*(last[k] for k in range(len(loop.carry))), *results]


def repeat(run: Interpreter, eqn: JaxprEqn, loop: Loop, must: bool) -> list[AbstractArray] | None:
    """Return the last state and the stacked results. With too many groups, return None unless it `must`."""
    whole = _Repetition(run, loop, schedule(run, loop))
    alike = whole.like_steps()
    if alike is None and not must:
        return None
    if alike is None:
        run.give_up(
            eqn, "this loop is too long to follow step by step, so each step is taken to do what any does"
        )
    steps = whole.settle(alike or [None])
    groups = alike or [np.arange(loop.length)]
    steps = [s.reduced() if s.cost * g.size > FEW else s for s, g in zip(steps, groups, strict=True)]
    cost = sum(step.cost * group.size for step, group in zip(steps, groups, strict=True))
    saturates = cost > FEW and len(steps) == 1 and whole.saturates(steps[0])
    if cost <= budget() and not saturates:
        return whole.finish(*whole.chained(steps, groups), shared=False)
    if not saturates:
        run.give_up(eqn, "this loop is too large to keep its steps apart, so each is taken to depend on all")
    step = steps[0] if len(steps) == 1 else whole.settle([None])[0]
    return whole.finish(*step.copies(run.graph, 1), shared=True)
