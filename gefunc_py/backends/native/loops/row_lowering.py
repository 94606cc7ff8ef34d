"""Demand-driven lowering computes a few elements of a graph's results, at a cost independent of the rest.

Every node is inlined here, even one that the whole kernel stores. Where a loop runs over such a node, the
part that it needs is stored: for a network mapped over cases, that is one case's layer.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from gefunc_py.backends.native.loops import program, scalar
from gefunc_py.backends.native.loops.lowering import Lowering, limits_for, result_types
from gefunc_py.backends.native.loops.program import Statement
from gefunc_py.backends.native.loops.scalar import Expr, MemRef, table
from gefunc_py.backends.native.loops.scalariser import Index, flatten, unflatten
from gefunc_py.backends.native.loops.schedule import make_schedule, overlaps
from gefunc_py.backends.native.tensor import constants
from gefunc_py.backends.native.tensor.graph import Node, Region
from gefunc_py.backends.native.tensor.ops import OPAQUE, Op
from gefunc_py.jaxpr.basics import reachable

ROW = "row"  # the name of the one variable that is fixed throughout
_LARGEST_PART = 4096  # elements
_FEW_WINDOWS = 4


class TooCostly(Exception):
    """The expressions have grown far beyond the graph, as they do under a long chain of stencils."""


class RowLowering(Lowering):
    def __init__(self, graph: Region) -> None:
        super().__init__(limits_for(graph))
        self._steps = make_schedule(graph, self.limits, False, {})
        self._stored_nodes = {node for node, store in self._steps if store}
        self._parts: dict[tuple[Node, tuple[Expr | None, ...]], list[MemRef]] = {}
        self._windows_by_place, self._lanes = cache(_sort_windows), graph.lanes
        self._budget = 2000 + 20 * len(graph.nodes)

    @contextmanager
    def branch(self) -> Iterator[list[Statement]]:
        """Open a block that may not run, so that what it stores is forgotten afterwards."""
        outer = self.block, self.stored, self._known, self._parts
        self.block, self.stored = [], dict(self.stored)
        self._known, self._parts = dict(self._known), dict(self._parts)
        yield self.block
        self.block, self.stored, self._known, self._parts = outer

    def assume(self, node: Node, index: Index, value: Expr) -> None:
        """Take this as the element, which the caller has computed."""
        self._known[node, index] = [value]

    def run_whole(self) -> None:
        self._stored_nodes = set()
        self.follow(self._steps)

    def element(self, node: Node, index: Index, k: int = 0) -> Expr:
        source = node.operands[0] if node.op == Op.RESULT else node
        is_stored = source in self._stored_nodes and not self._has_formula(source)
        is_batched = node in self._lanes and (is_stored or source is node)
        if is_batched and self.memory(node) is None and (value := self._in_lane(node, index)):
            return value
        if is_stored and self.memory(source) is None:
            self._store_whole(source)
        return super().element(node, index, k)

    def _in_lane(self, node: Node, index: Index) -> Expr | None:
        """Compute an element of a batched operation's result by running just the row's own lane."""
        lanes = [lane for lane in self._lanes[node]() if {v.data for v in index[lane.axis].free} == {ROW}]
        if not lanes:
            return None
        axis, result, make_region = max(lanes, key=lambda lane: node.shape[lane.axis])
        region = make_region(index[axis])
        for each, store in make_schedule(region, self.limits, False, {}):
            for read in each.inputs if each.op in OPAQUE else ():  # now, and not on each pass of a loop
                if not _is_at_hand(needed := constants.splat(read) or read):
                    self.buffer(needed)
            self.follow([(each, store)])
        return self.element(region.results[result], (*index[:axis], scalar.const(0), *index[axis + 1 :]))

    def _lane(self, node: Node, index: Index) -> list[Expr]:
        axis, place = node.attributes
        return [self.element(node.operands[0], (*index[:axis], place, *index[axis + 1 :]))]

    def formula(self, node: Node, index: Index) -> list[Expr]:
        if node not in self._stored_nodes or (node, index) in self._known:
            return super().formula(node, index)
        loops = {each for place in index for each in place.free if each.data != ROW}
        fixed = tuple(place if loops.isdisjoint(place.free) else None for place in index)
        shape = tuple(size if place is None else 1 for size, place in zip(node.shape, fixed, strict=True))
        if not loops or math.prod(shape) > min(_LARGEST_PART, 2 * math.prod(map(program.count, loops))):
            return self.inline(node, index)
        if (node, fixed) not in self._parts:
            self._parts[node, fixed] = self._part(node, shape, fixed)
        at = flatten([p if f is None else scalar.const(0) for p, f in zip(index, fixed, strict=True)], shape)
        return [scalar.load(buffer, at) for buffer in self._parts[node, fixed]]

    def inline(self, node: Node, index: Index) -> list[Expr]:
        self._budget -= 1
        if self._budget < 0:
            raise TooCostly
        return super().formula(node, index)

    def _part(self, node: Node, shape: tuple[int, ...], fixed: tuple[Expr | None, ...]) -> list[MemRef]:
        def spread(index: Index) -> Index:
            return tuple(place or each for each, place in zip(index, fixed, strict=True))

        if node.op in (Op.REDUCE, Op.DOT):
            return self.reduced(node, shape, spread)
        return self.fill(shape, result_types(node), lambda index: self.inline(node, spread(index)))

    def _has_formula(self, node: Node) -> bool:
        if node.op == Op.SCATTER:
            return overlaps(node) <= _FEW_WINDOWS or self._windows_by_place(node) is not None
        return node.op not in OPAQUE

    def _store_whole(self, node: Node) -> None:
        """Do what the whole kernel does, as far as this node. Its cost decides whether that is of use."""
        needed, stored_nodes = reachable([node], lambda each: each.inputs), self._stored_nodes
        self._stored_nodes = set()
        self.follow([(each, store) for each, store in self._steps if each in needed])
        self._stored_nodes = stored_nodes

    def _scatter(self, node: Node, index: Index) -> list[Expr]:
        """With constant indices, a table lists the windows that can cover each element."""
        if overlaps(node) <= _FEW_WINDOWS or (windows := self._windows_by_place(node)) is None:
            return super()._scatter(node, index)
        axes, ends, order = windows
        key = flatten([index[axis] for axis in axes], tuple(node.shape[axis] for axis in axes))
        turn = scalar.fresh_var(0, max(order.size - 1, 1))
        batch = unflatten(scalar.load(order, turn), node.indices.shape[:-1])
        firsts = [self.element(array, index) for array in node.arrays]
        start, stop = scalar.load(ends, key), scalar.load(ends, key + 1)
        stored_nodes = self._stored_nodes
        self._stored_nodes = {each for each in stored_nodes if not self._has_formula(each)}
        totals = scalar.fold(turn, start, stop, firsts, lambda so_far: self.cover(node, index, batch, so_far))
        self._stored_nodes = stored_nodes
        return totals


def _is_at_hand(node: Node) -> bool:
    """Tell whether an element of the node takes no more than a load."""
    while node.op in (Op.VIEW, Op.RESHAPE, Op.LANE):
        node = node.operands[0]
    return not node.operands


def _sort_windows(node: Node) -> tuple[list[int], MemRef, MemRef] | None:
    """Give the axes that make up a place, where each place's windows end, and the windows in that order."""
    indices, update = constants.evaluate(node.indices), node.operands[-1]
    if indices is None:
        return None
    batch, axes, key = indices.shape[:-1], [], np.zeros(indices.shape[:-1], np.int64)
    for k, axis in enumerate(node.attributes):
        is_thin = axis.window is None or update.shape[len(batch) + axis.window] == 1
        if is_thin and (axis.start is not None or axis.batch is not None):
            grid = np.indices(batch, sparse=True)
            place = grid[axis.batch] if axis.start is None else indices[..., axis.start]
            key = key * node.shape[k] + np.clip(place.astype(np.int64), 0, node.shape[k] - 1)
            axes.append(k)
    counts = np.bincount(key.reshape(-1), minlength=math.prod(node.shape[k] for k in axes))
    return axes, table(np.cumsum(np.r_[0, counts])), table(np.argsort(key, axis=None, kind="stable"))
