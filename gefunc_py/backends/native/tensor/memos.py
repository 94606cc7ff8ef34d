"""This pass takes work out of the kernels that would be repeated at one point, and keeps it in memos.

There are three kinds of such work. It may rest on the parameters alone. Several blocks may do it, as with the
sines of the angles in a power grid. Or a product kernel may do it without v, and so for every direction anew.
A memo is a graph of its own, whose results the kernels read as inputs. It is computed again whenever the
variables that it reads have changed, so no kernel relies on another having run.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gefunc_py.backends.native.tensor import constants
from gefunc_py.backends.native.tensor.graph import Node, Region, term_shape
from gefunc_py.backends.native.tensor.ops import F64, MOVES, OPAQUE, Op
from gefunc_py.jaxpr.basics import reachable

_HIGHEST_COST = 1000  # additions for an element; costs are not followed beyond this
_WORTH_KEEPING = 20  # and from this many, loading it is cheaper than computing it
_WORTH_KEEPING_ALONE = 30  # where only products gain, the first one at each point has to pay for it
_LEAST_WORK = 2000  # in a whole memo


@dataclass(eq=False)
class Computation:
    """A kernel's graph or a memo's. An input named `memo_<name> + <offset>` is part of one in `recalls`."""

    name: str  # of the kernel's block, or of the memo
    graph: Region
    is_product: bool = False
    recalls: list[Computation] = field(default_factory=list)
    columns: range = range(0)  # of x, which a memo rests on


class _Sharing(NamedTuple):
    """Work with equal `_Sharing` goes into one memo. That of an operand has at least the same kernels."""

    kernels: frozenset[int]
    reads_x: bool
    is_private: bool


class _ValueNumbers:
    """This gives equal numbers to nodes that compute the same, in whichever graph they are."""

    def __init__(self) -> None:
        self.of: dict[Node, int] = {}
        self._numbers: dict[Any, int] = {}

    def add(self, region: Region, depth: int = 0) -> tuple[int, ...]:
        for place, node in enumerate(region.parameters):
            self.of[node] = self._number((depth, place, node.shape, node.dtype))
        for node in region.nodes:
            if node.op != Op.PARAMETER:
                facts = constants.digest(node.attributes) if node.op == Op.CONSTANT else node.attributes
                inner = tuple(self.add(each, depth + 1) for each in node.regions)
                operands = tuple(self.of[operand] for operand in node.operands)
                self.of[node] = self._number((node.op, node.shape, node.dtype, facts, operands, inner))
        return tuple(self.of[result] for result in region.results)

    def _number(self, key: Any) -> int:
        return self._numbers.setdefault(key, len(self._numbers))


def _cost(node: Node, below: list[int]) -> int:
    if node.op in OPAQUE:
        return _HIGHEST_COST
    if node.op in (Op.REDUCE, Op.DOT):
        return (sum(below) + 1) * math.prod(term_shape(node))
    if node.op in MOVES or node.op == Op.RESULT or not node.operands:
        return max(below, default=0)
    return sum(below) + node.op.cost(node.operands[0].dtype)


def _columns(graph: Region) -> range:
    """Return a range that holds every element of x that a graph reads."""
    ends: list[int] = []
    for node in graph.nodes:
        for source in node.inputs:
            if source.op == Op.INPUT and source.attributes == "x":
                first, terms = node.attributes[0] if node.op == Op.VIEW else (0, ())
                steps = [stride * (node.shape[axis] - 1) for axis, stride in terms]
                ends += [first + sum(end(step, 0) for step in steps) for end in (min, max)]
                ends += [] if node.op == Op.VIEW else [source.size - 1]
    return range(min(ends), max(ends) + 1) if ends else range(0)


def _copy(node: Node, owner: Region, find: Callable[[Node], Node]) -> Node:
    def copy_region(region: Region) -> Region:
        new, made = Region(), dict[Node, Node]()
        for each in dict.fromkeys((*region.parameters, *region.nodes)):
            made[each] = _copy(each, new, lambda other: made.get(other) or find(other))
        new.parameters = [made[each] for each in region.parameters]
        return new.close([made.get(each) or find(each) for each in region.results])

    operands, regions = tuple(map(find, node.operands)), tuple(map(copy_region, node.regions))
    return Node(node.op, operands, node.shape, node.dtype, node.attributes, owner, regions, node.table_size)


class _Planner:
    def __init__(self, kernels: Sequence[Computation]) -> None:
        self._kernels, numbering = kernels, _ValueNumbers()
        self._number = numbering.of
        self._users: dict[int, set[int]] = defaultdict(set)
        for k, kernel in enumerate(kernels):
            numbering.add(kernel.graph)
            for node in kernel.graph.nodes:
                self._users[self._number[node]].add(k)
        self._sharing: dict[Node, _Sharing | None] = {}
        self._wanted: set[tuple[_Sharing | None, int]] = set()  # by work outside its memo
        for k, kernel in enumerate(kernels):
            self._classify(k, kernel)
        self._places: dict[tuple[_Sharing | None, int], tuple[Computation, int]] = {}

    def _key(self, node: Node) -> tuple[_Sharing | None, int]:
        return self._sharing[node], self._number[node]

    def _classify(self, k: int, kernel: Computation) -> None:
        vectors: dict[Node, frozenset[str]] = {}
        for node in kernel.graph.nodes:
            own = frozenset([node.attributes] if node.op == Op.INPUT else [])
            read = vectors[node] = own.union(*(vectors[each] for each in node.inputs))
            users = self._users[self._number[node]]
            if node.op == Op.RESULT:
                self._sharing[node] = self._sharing[node.operands[0]]
            elif "v" in read or not read:
                self._sharing[node] = None
            elif "x" not in read or any(self._kernels[other].name != kernel.name for other in users):
                self._sharing[node] = _Sharing(frozenset(users), "x" in read, False)
            else:
                self._sharing[node] = _Sharing(frozenset([k]), True, True) if kernel.is_product else None
        wanted = set(kernel.graph.results)
        for node in reversed(kernel.graph.nodes):
            if node in wanted and node.op in (Op.VIEW, Op.RESHAPE) and node.size >= node.operands[0].size:
                wanted.add(node.operands[0])
            elif node in wanted:
                self._wanted.add(self._key(node))
            wanted.update(each for each in node.inputs if self._sharing[each] != self._sharing[node])

    def _choose(self) -> dict[_Sharing, dict[Node, int]]:
        """Find the nodes to keep, with the work that each saves."""
        chosen: dict[_Sharing, dict[Node, int]] = defaultdict(dict)
        costs: dict[tuple[_Sharing | None, int], int] = defaultdict(int)
        for node in (node for kernel in self._kernels for node in kernel.graph.nodes):
            if (sharing := self._sharing[node]) and (key := self._key(node)) not in costs:
                below = [costs.get(self._key(each), 0) for each in dict.fromkeys(node.inputs)]
                cost = _cost(node, below)
                least = _WORTH_KEEPING_ALONE if sharing.is_private else _WORTH_KEEPING
                if key in self._wanted and node.dtype == F64 and cost >= least:
                    chosen[sharing][node], cost = cost * node.size, 0
                costs[key] = min(cost, _HIGHEST_COST)
        return chosen

    def _extract(self, users: Iterable[int], roots: Sequence[Node]) -> tuple[Region, list[Computation]]:
        """Copy what these nodes need, with inputs in place of what the memos so far hold."""
        needed = reachable(roots, lambda node: () if self._key(node) in self._places else node.inputs)
        graph, made, recalls = Region(), dict[int, Node](), dict[Computation, None]()
        for node in (node for k in sorted(users) for node in self._kernels[k].graph.nodes if node in needed):
            if (number := self._number[node]) in made:
                continue
            if place := self._places.get(self._key(node)):
                recalls[place[0]] = None
                made[number] = Node(
                    Op.INPUT, (), node.shape, F64, f"memo_{place[0].name} + {place[1]}", graph
                )
            else:
                made[number] = _copy(node, graph, lambda each: made[self._number[each]])
        return graph.close([made[self._number[root]] for root in roots]), list(recalls)

    def run(self) -> list[Computation]:
        chosen, counts = self._choose(), defaultdict[str, int](int)
        for sharing in sorted(chosen, key=lambda each: (each.reads_x, each.is_private, -len(each.kernels))):
            kept, block = chosen[sharing], self._kernels[min(sharing.kernels)].name
            graph, recalls = self._extract(sharing.kernels, list(kept))
            ranges = [each for each in (_columns(graph), *(memo.columns for memo in recalls)) if each]
            columns = range(
                min((r.start for r in ranges), default=0), max((r.stop for r in ranges), default=0)
            )
            if sum(kept.values()) >= max(_LEAST_WORK, 4 * len(columns)):
                counts[block] += 1
                memo, offset = Computation(f"{counts[block]}_{block}", graph, False, recalls, columns), 0
                for node in kept:
                    self._places[self._key(node)] = memo, offset
                    offset += node.size
        return [self._rewritten(k, kernel) for k, kernel in enumerate(self._kernels)]

    def _rewritten(self, k: int, kernel: Computation) -> Computation:
        if not any(self._key(node) in self._places for node in kernel.graph.nodes):
            return kernel
        graph, recalls = self._extract([k], kernel.graph.results)
        return replace(kernel, graph=graph, recalls=recalls)


def share(kernels: Sequence[Computation]) -> list[Computation]:
    """Return these kernels, reading from memos what is worth keeping. The given graphs stay as they are."""
    return _Planner(kernels).run()
