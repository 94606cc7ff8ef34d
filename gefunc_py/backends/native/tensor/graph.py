"""The tensor IR is a graph of array operations, of far fewer kinds than StableHLO has."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gefunc_py.backends.native.tensor.ops import Op
from gefunc_py.errors import Origin
from gefunc_py.jaxpr.basics import Shape, reachable

Type = tuple[Shape, np.dtype]
# For each axis of a view's operand: an offset, and the (axis of the result, stride) pairs added to it.
IndexMap = tuple[tuple[int, tuple[tuple[int, int], ...]], ...]


class Unsupported(Exception):
    """The native back end has no rule for an operation. The text completes "it cannot compile ..."."""

    origin: Origin | None = None  # where the user wrote it


@dataclass(eq=False, repr=False)
class Node:
    """A node is an operation and the array that it gives, or the first array if it gives several."""

    op: Op
    operands: tuple[Node, ...]
    shape: Shape
    dtype: np.dtype
    attributes: Any
    owner: Region
    regions: tuple[Region, ...] = ()
    table_size: int | None = None  # for a value known at build time: the largest constant behind it
    serial: int = field(default_factory=itertools.count().__next__)  # larger than those of its operands

    def __post_init__(self) -> None:
        self.op.check(self.operands)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def inputs(self) -> tuple[Node, ...]:
        """These are the operands, and the values that the node's regions capture."""
        return (*self.operands, *(node for region in self.regions for node in region.captured))

    @property
    def arrays(self) -> tuple[Node, ...]:
        """A reduce, scan or scatter combines these. Initial values, or indices and updates, follow."""
        return self.operands[: len(self.operands) // 2]

    @property
    def indices(self) -> Node:
        return self.operands[len(self.operands) // 2]

    def __repr__(self) -> str:
        return f"%{self.serial}"


@dataclass(eq=False)
class Region:
    """A region is a function: a kernel, a loop's body, a branch, or a way to combine two elements."""

    parameters: list[Node] = field(default_factory=list)
    results: list[Node] = field(default_factory=list)
    nodes: list[Node] = field(default_factory=list)  # its own that the results need, operands first
    captured: list[Node] = field(default_factory=list)  # those of enclosing regions
    lanes: dict[Node, Callable[[], list[Lane]]] = field(default_factory=dict)  # for results of batches

    def close(self, results: list[Node]) -> Region:
        needed = reachable(results, lambda node: node.inputs if node.owner is self else ())
        ordered = sorted(needed, key=lambda node: node.serial)
        self.results = results
        self.nodes = [node for node in ordered if node.owner is self]
        self.captured = [node for node in ordered if node.owner is not self]
        return self

    def count(self) -> int:
        """Count the nodes, including those of nested regions."""
        return sum(1 + sum(region.count() for region in node.regions) for node in self.nodes)


class Lane(NamedTuple):
    """Each place along this axis of a node can be computed by itself. See `stablehlo/batches.py`."""

    axis: int
    result: int  # the node's position among the results of the region
    region: Callable[[object], Region]  # computes the given place, from inputs that are Op.LANE


class AxisMap(NamedTuple):
    """A gather or scatter adds up these three parts to find its index along one axis of the array.

    The indices have the shape (batch..., k), and the windows (batch..., window...).
    """

    start: int | None = None  # which of the k indices
    batch: int | None = None  # which axis of the windows, among the batch
    window: int | None = None  # which axis of the windows, after the batch


class Dot(NamedTuple):
    """A product has this many axes in each group."""

    batch: int
    m: int
    n: int
    k: int


class Array(NamedTuple):
    """A routine takes this array as an argument. Those that it writes are the call's results, in order.

    One that has no operand and is not written is scratch space, which the whole batch shares.
    """

    operand: int | None  # what it holds on entry
    written: bool
    size: int  # for one member of the batch
    dtype: np.dtype


class Routine(NamedTuple):
    name: str
    sources: tuple[str, ...]  # under templates/
    batch: int
    arguments: tuple[int | Array, ...]
    status: bool  # it returns an int, which is the last result


def skip_reshape(node: Node) -> Node:
    """Look through a reshape, to a node that has the same elements in the same order."""
    return node.operands[0] if node.op == Op.RESHAPE else node


def split_outputs(graph: Region) -> Region:
    """Split the results into arrays of their natural shapes, so that those of one shape can share a loop."""

    def parts(node: Node) -> list[Node]:
        node = skip_reshape(node)
        if node.op == Op.VIEW and node.size == node.operands[0].size:
            axes = [terms[0] for _, terms in node.attributes if len(terms) == 1]
            if axes == [(axis, 1) for axis, size in enumerate(node.shape) if size > 1]:
                return parts(node.operands[0])
        if node.op == Op.CONCATENATE and math.prod(node.shape[: node.attributes]) == 1:
            return [part for operand in node.operands for part in parts(operand)]
        return [node] if node.size else []

    return graph.close([part for result in graph.results for part in parts(result)])


def term_shape(node: Node) -> tuple[int, ...]:
    """Return the axes that a reduction or product runs over."""
    shape = node.operands[0].shape
    return shape[len(shape) - node.attributes.k :] if node.op == Op.DOT else shape[len(node.shape) :]
