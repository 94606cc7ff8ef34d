"""The builder makes the nodes of a graph. It shares equal ones, folds constants and simplifies."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from gefunc_py.backends.native.tensor import constants
from gefunc_py.backends.native.tensor.graph import (
    AxisMap,
    IndexMap,
    Node,
    Region,
    Shape,
    Type,
    Unsupported,
    skip_reshape,
)
from gefunc_py.backends.native.tensor.ops import BOOL, COMPARISONS, ELEMENTWISE, INT, Op


class Builder:
    def __init__(self) -> None:
        self.region = Region()
        self._made: ChainMap[Any, Node] = ChainMap()

    def fresh(
        self,
        op: Op,
        operands: Sequence[Node],
        shape: Shape,
        dtype: np.dtype,
        attributes: Any = None,
        regions: Sequence[Region] = (),
    ) -> Node:
        return Node(op, tuple(operands), tuple(shape), dtype, attributes, self.region, tuple(regions))

    def node(
        self, op: Op, operands: Sequence[Node], shape: Shape, dtype: np.dtype, attributes: Any = None
    ) -> Node:
        if 0 in shape:
            return self.constant(np.zeros(shape, dtype))
        key = (op, tuple(operands), tuple(shape), dtype, attributes)
        if (node := self._made.get(key)) is None:
            node = self._made[key] = self.fresh(op, operands, shape, dtype, attributes)
            sizes = [operand.table_size for operand in operands if operand.table_size is not None]
            if op in constants.EVALUATED and len(sizes) == len(operands):
                node.table_size = max(sizes, default=0)
        return node

    def multiple(
        self, op: Op, operands: Sequence[Node], types: Sequence[Type], attributes: Any, *regions: Region
    ) -> list[Node]:
        """Make an operation that may have several results, and return a node for each."""
        key = (op, tuple(operands), tuple(types), attributes, tuple(map(_signature, regions)))
        if (node := self._made.get(key)) is None:
            node = self._made[key] = self.fresh(op, operands, *types[0], attributes, regions)
        return [self.node(Op.RESULT, [node], shape, dtype, k) for k, (shape, dtype) in enumerate(types)]

    def function(self, types: Iterable[Type], body: Callable[..., list[Node]]) -> Region:
        """Make a region. `body` computes its results from its parameters."""
        outer, made = self.region, self._made
        self.region, self._made = Region(), made.new_child()
        try:
            self.region.parameters = [self.fresh(Op.PARAMETER, (), *each) for each in types]
            return self.region.close(body(*self.region.parameters))
        finally:
            self.region, self._made = outer, made

    def constant(self, values: Any, dtype: np.dtype | None = None) -> Node:
        """Make a table. Repetition along an axis becomes a broadcast, and a progression an iota."""
        values = np.asarray(values, dtype)
        shape, dtype = values.shape, values.dtype
        if values.size and values.ndim:
            same = [constants.repeats(values, axis) for axis in range(values.ndim)]
            if any(same):
                core = self.constant(values[tuple(0 if each else slice(None) for each in same)])
                return self.broadcast(core, shape, [axis for axis, each in enumerate(same) if not each])
            if line := constants.progression(values):
                count = self.node(Op.IOTA, (), shape, INT)
                scaled = self.node(Op.MULTIPLY, [count, self.full(shape, line[1], INT)], shape, INT)
                shifted = self.node(Op.ADD, [scaled, self.full(shape, line[0], INT)], shape, INT)
                return self.convert(shifted, dtype)
        values = np.asarray(values, order="C")
        key = (shape, dtype, constants.digest(values))
        if (node := self._made.get(key)) is None:
            node = self._made[key] = self.fresh(Op.CONSTANT, (), shape, dtype, values)
            node.table_size = values.size
        return node

    def full(self, shape: Shape, value: float, dtype: np.dtype) -> Node:
        return self.broadcast(self.constant(value, dtype), shape, ())

    def iota(self, shape: Shape, axis: int, dtype: np.dtype) -> Node:
        return self.broadcast(self.convert(self.node(Op.IOTA, (), (shape[axis],), INT), dtype), shape, [axis])

    def apply(self, op: Op, *arguments: Node | float, dtype: np.dtype | None = None) -> Node:
        """Make an elementwise operation. Scalars are broadcast, and numbers take the last node's type."""
        nodes = [each for each in arguments if isinstance(each, Node)]
        shape, kind = max((node.shape for node in nodes), key=len), nodes[-1].dtype
        operands = [each if isinstance(each, Node) else self.constant(each, kind) for each in arguments]
        operands = [each if each.shape == shape else self.broadcast(each, shape, ()) for each in operands]
        if dtype is None:
            dtype = BOOL if op in COMPARISONS else kind
        if op not in (Op.SELECT, Op.CONVERT, Op.BITCAST) and op.formula(kind) is None:
            raise Unsupported(f"{op} on {kind}")
        scalars = [scalar for operand in operands if (scalar := constants.splat(operand)) is not None]
        if shape and len(scalars) == len(operands):
            return self.broadcast(self.apply(op, *scalars, dtype=dtype), shape, ())
        if (simpler := self._identity(op, operands)) is not None:
            return simpler
        node = self.node(op, operands, shape, dtype)
        if node.op == op and node.table_size is not None and node.size <= node.table_size:
            values = constants.evaluate(node)
            return node if values is None else self.constant(values)
        return node

    def _identity(self, op: Op, operands: list[Node]) -> Node | None:
        first, last = constants.number(operands[0]), constants.number(operands[-1])
        if (k := op.unchanged_operand(first, last)) is not None:
            return operands[k]
        if op == Op.SELECT and (first is not None or operands[1] is operands[2]):
            return operands[1] if first else operands[2]
        return self._power(operands[0], last) if op == Op.POWER and last is not None else None

    def _power(self, base: Node, exponent: float) -> Node | None:
        """Reduce common powers to products and roots, which need no logarithm."""
        if exponent in (2, 3, 4):
            return self.apply(Op.MULTIPLY, self.apply(Op.POWER, base, exponent - 1), base)
        if base.dtype.kind != "f" or exponent not in (-1, -0.5, 0.5, 1.5):
            return None
        if exponent < 0:
            return self.apply(Op.DIVIDE, 1, self.apply(Op.POWER, base, -exponent))
        size = self.apply(Op.ABS, base)  # unlike a square root, a power of -0 or -inf is positive
        defined = self.apply(Op.OR, self.apply(Op.GE, base, 0), self.apply(Op.EQ, base, -math.inf))
        root = self.apply(Op.SQRT, self.apply(Op.SELECT, defined, size, base))
        return root if exponent == 0.5 else self.apply(Op.MULTIPLY, root, size)

    def convert(self, node: Node, dtype: np.dtype) -> Node:
        return node if node.dtype == dtype else self.apply(Op.CONVERT, node, dtype=dtype)

    def view(self, node: Node, shape: Shape, mapping: IndexMap) -> Node:
        shape = tuple(shape)
        if 0 in shape:
            return self.constant(np.zeros(shape, node.dtype))
        if node.op == Op.VIEW:
            return self.view(node.operands[0], shape, _compose(node.attributes, mapping))
        mapping = tuple((first, tuple(t for t in terms if shape[t[0]] > 1)) for first, terms in mapping)
        same = tuple((0, ((axis, 1),) if size > 1 else ()) for axis, size in enumerate(shape))
        if shape == node.shape and mapping == same:
            return node
        if node.shape and node.op == Op.CONSTANT and math.prod(shape) == 1:
            return self.full(shape, node.attributes[tuple(offset for offset, _ in mapping)], node.dtype)
        return self.node(Op.VIEW, [node], shape, node.dtype, mapping)

    def broadcast(self, node: Node, shape: Shape, axes: Sequence[int]) -> Node:
        mapping = tuple((0, ((axis, 1),) if n > 1 else ()) for axis, n in zip(axes, node.shape, strict=True))
        return self.view(node, shape, mapping)

    def transpose(self, node: Node, order: Sequence[int]) -> Node:
        return self.broadcast(node, tuple(node.shape[axis] for axis in order), np.argsort(order).tolist())

    def move(self, node: Node, source: int, destination: int) -> Node:
        order = list(range(len(node.shape)))
        order.insert(destination % len(order), order.pop(source))
        return self.transpose(node, order)

    def slice(self, node: Node, axis: int, start: int, count: int, step: int = 1) -> Node:
        """Take `count` elements along one axis."""
        axis %= len(node.shape)
        shape = (*node.shape[:axis], count, *node.shape[axis + 1 :])
        mapping = tuple((start, ((a, step),)) if a == axis else (0, ((a, 1),)) for a in range(len(shape)))
        return self.view(node, shape, mapping)

    def reverse(self, node: Node, axes: Iterable[int]) -> Node:
        for axis in axes:
            node = self.slice(node, axis, node.shape[axis] - 1, node.shape[axis], -1)
        return node

    def reshape(self, node: Node, shape: Shape) -> Node:
        shape = tuple(shape)
        if (scalar := constants.splat(node)) is not None:
            return self.broadcast(scalar, shape, ())
        node = skip_reshape(node)
        if [size for size in shape if size != 1] == [size for size in node.shape if size != 1]:
            axes = (axis for axis, size in enumerate(shape) if size != 1)
            mapping = tuple((0, () if n == 1 else ((next(axes), 1),)) for n in node.shape)
            return self.view(node, shape, mapping)
        return self.node(Op.RESHAPE, [node], shape, node.dtype)

    def concatenate(self, nodes: Sequence[Node], axis: int) -> Node:
        first = nodes[0]
        axis %= len(first.shape)
        shape = (*first.shape[:axis], sum(node.shape[axis] for node in nodes), *first.shape[axis + 1 :])
        nodes = [node for node in nodes if node.size]
        return nodes[0] if len(nodes) == 1 else self.node(Op.CONCATENATE, nodes, shape, first.dtype, axis)

    def pad(self, node: Node, value: Node, low: Shape, high: Shape, interior: Shape) -> Node:
        """Negative padding cuts elements off."""
        sizes = zip(node.shape, low, high, interior, strict=True)
        shape = tuple(before + after + n + max(n - 1, 0) * gap for n, before, after, gap in sizes)
        if not node.size or constants.splat(node) is value:
            return self.broadcast(value, shape, ())
        if not any((*low, *high, *interior)):
            return node
        return self.node(Op.PAD, [node, value], shape, node.dtype, (tuple(low), tuple(interior)))

    def gather(self, node: Node, indices: Node, window: Shape, axes: Sequence[AxisMap]) -> Node:
        shape = (*indices.shape[:-1], *window)
        if (scalar := constants.splat(node)) is not None:
            return self.broadcast(scalar, shape, ())
        return self.node(Op.GATHER, [node, self.index(indices)], shape, node.dtype, tuple(axes))

    def scatter_add(self, node: Node, indices: Node, updates: Node, axes: Sequence[AxisMap]) -> Node:
        types, add = [(node.shape, node.dtype)], self.combiner(Op.ADD, node.dtype)
        return self.multiple(Op.SCATTER, [node, indices, updates], types, tuple(axes), add)[0]

    def index(self, node: Node) -> Node:
        """Prepare integers for use as indices. The largest unsigned ones must not turn negative."""
        return self.convert(self.apply(Op.MINIMUM, node, 2**62), INT) if node.dtype == np.uint64 else node

    def take_along(self, node: Node, positions: Node) -> Node:
        """Take the elements at `positions` of the last axis."""
        axes = [AxisMap(batch=axis) for axis in range(len(node.shape) - 1)] + [AxisMap(0)]
        return self.gather(node, self.reshape(positions, (*positions.shape, 1)), (), axes)

    def combiner(self, op: Op, dtype: np.dtype) -> Region:
        return self.function([((), dtype)] * 2, lambda a, b: [self.apply(op, a, b)])

    def reduce(
        self, nodes: Sequence[Node], starts: Sequence[Node], axes: Shape, region: Region
    ) -> list[Node]:
        kept = [axis for axis in range(len(nodes[0].shape)) if axis not in axes]
        shape = tuple(nodes[0].shape[axis] for axis in kept)
        if not nodes[0].size:
            return [self.broadcast(start, shape, ()) for start in starts]
        moved = [self.transpose(node, [*kept, *sorted(axes)]) for node in nodes]
        return self.multiple(Op.REDUCE, [*moved, *starts], [(shape, n.dtype) for n in starts], None, region)


def _compose(inner: IndexMap, outer: IndexMap) -> IndexMap:
    composed = []
    for offset, terms in inner:
        found: dict[int, int] = {}
        for middle, stride in terms:
            offset += stride * outer[middle][0]
            for axis, step in outer[middle][1]:
                found[axis] = found.get(axis, 0) + stride * step
        composed.append((offset, tuple(sorted(found.items()))))
    return tuple(composed)


def _signature(region: Region) -> object:
    """Return a key that is equal for two regions that apply one operation to their parameters."""
    if len(region.results) == 1 and region.results[0].op in ELEMENTWISE:
        (result,) = region.results
        if list(result.operands) == region.parameters:
            return result.op, result.dtype
    return region
