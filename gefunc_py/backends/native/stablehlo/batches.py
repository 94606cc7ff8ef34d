"""Carries the lanes of batched operations through StableHLO, which has no word for them.

A loop, a sort or a solve has no formula for one element. But under `vmap` it treats each case, or lane, by
itself, so a row kernel can run it on the row's own lane. `jaxpr/lanes.py` knows those lanes. Each such
operation is followed by a *mark*, a custom call that takes its operands and results, and gives the results
back. At the mark, the reader notes in `Region.lanes` how to make the operation for one lane.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from gefunc_py.backends.native.stablehlo.complex_rules import Pair, Value, flatten, unflatten
from gefunc_py.backends.native.tensor import constants
from gefunc_py.backends.native.tensor.builder import Builder
from gefunc_py.backends.native.tensor.graph import Lane, Node, Region
from gefunc_py.backends.native.tensor.ops import MOVES, OPAQUE, Op
from gefunc_py.jaxpr.axes import Labels, new_shape
from gefunc_py.jaxpr.basics import bind, dtype, is_plain, reachable, restage, shape, struct
from gefunc_py.jaxpr.lanes import Lanes
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import touches_memory
from gefunc_py.jaxpr.rewriting import Rewriter

# Lowers a program, and gives a function that adds its nodes to a builder.
Lower = Callable[[ClosedJaxpr], Callable[[Builder, Sequence[Value]], list[Value]]]


@dataclass(frozen=True, eq=False)
class Batch:
    """An operation that may have lanes. A loop's take long to find, so that waits until a row asks."""

    eqn: JaxprEqn

    @cached_property
    def lanes(self) -> Lanes:
        return Lanes(self.eqn)

    def result_lanes(self, k: int) -> dict[int, Hashable]:
        """Return the label of each axis of a result that is a lane."""
        labels = self.lanes.axes.lanes(self.lanes.axes.results[k])
        return {axis: label for axis, label in enumerate(labels) if label is not None}

    def one_lane(self, label: Hashable) -> ClosedJaxpr:
        """Return the operation as a program in which this lane has length 1."""
        thin, pairs = {label: 1}, zip(self.eqn.invars, self.lanes.axes.operands, strict=True)
        likes = [jax.ShapeDtypeStruct(new_shape(atom, labels, thin), dtype(atom)) for atom, labels in pairs]
        return restage(lambda *given: bind(self.eqn.replace(params=self.lanes.params(thin)), given), likes)


class Marker(Rewriter):
    """Runs a program, with a mark after each batch. `batches` has them by the names of their marks."""

    def __init__(self) -> None:
        self.batches: dict[str, Batch] = {}

    def apply(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        results, batch, atoms = bind(eqn, operands), Batch(eqn), (*eqn.invars, *eqn.outvars)
        if facts(eqn).has_formula or touches_memory(eqn) or not all(map(is_plain, atoms)):
            return results
        if not results or not (facts(eqn).costly or batch.result_lanes(0)):
            return results
        self.batches[name := f"gefunc_batch_{len(self.batches)}"] = batch
        return list(jax.ffi.ffi_call(name, list(map(struct, eqn.outvars)))(*operands, *results))


def read_mark(b: Builder, batch: Batch, values: Sequence[Value], lower: Lower) -> list[Value]:
    """Note the lanes of a batch whose operands and results are `values`, and return those results."""
    operands, results = values[: len(batch.eqn.invars)], values[len(batch.eqn.invars) :]
    newest = max((node.serial for node in flatten(operands)), default=-1)
    lowered = cache(lambda label: lower(batch.one_lane(label)))

    @cache
    def region(label: Hashable, place: object) -> Region:
        thin = Builder()
        cut = list(map(partial(_cut, thin, label, place), operands, batch.lanes.axes.operands))
        return thin.function([], lambda: flatten(lowered(label)(thin, cut)))

    def lanes(k: int, position: int) -> list[Lane]:
        return [Lane(axis, position, partial(region, label)) for axis, label in batch.result_lanes(k).items()]

    nodes: list[Node] = []
    for k, node in [(k, node) for k, result in enumerate(results) for node in flatten([result])]:
        own = reachable([node], lambda each: each.inputs if each.serial > newest else ())
        if any(each.serial > newest and (each.op in OPAQUE or each.op == Op.SCATTER) for each in own):
            if node.op in MOVES - {Op.GATHER}:  # its users would look through it, and miss the note
                node = b.node(Op.CONVERT, [node], node.shape, node.dtype)
            b.region.lanes[node] = partial(lanes, k, len(nodes))
        nodes.append(node)
    return unflatten(nodes, [(shape(var), dtype(var)) for var in batch.eqn.outvars])


def _cut(b: Builder, label: Hashable, place: object, value: Value, labels: Labels) -> Any:
    """Return the part of an operand that lies at this place of the lane."""
    if label not in labels:
        return value
    if isinstance(value, Pair):
        return Pair(*(_cut(b, label, place, part, labels) for part in value))
    thin = tuple(1 if own == label else length for own, length in zip(labels, value.shape, strict=True))
    if (scalar := constants.splat(value)) is not None:
        return b.broadcast(scalar, thin, ())
    return b.node(Op.LANE, [value], thin, value.dtype, (labels.index(label), place))
