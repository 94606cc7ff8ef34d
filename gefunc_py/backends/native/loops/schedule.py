"""The schedule decides the order of a region's nodes, and which of them are stored in memory.

Every other node is inlined: its users compute it where they need it. Storing is cheap to ask for, since loops
of one shape are fused afterwards, and a store that nothing reads any more is dropped.
"""

from __future__ import annotations

import heapq
import math
from collections import defaultdict
from dataclasses import dataclass

from gefunc_py.backends.native.tensor.graph import Node, Region, skip_reshape, term_shape
from gefunc_py.backends.native.tensor.ops import ELEMENTWISE, F64, MOVES, OPAQUE, Op

_CHEAP = 4  # a formula of at most this many additions is cheaper to repeat than to store
_COSTLY = 150  # and one beyond this is stored, which bounds the size of a loop's body
_DEEPEST = 64  # a formula of more levels is stored, since each level takes a few of Python's stack frames
_FEW = 4  # the operands of a concatenation that one loop can choose among
_IN_PLACE = frozenset({Op.SCATTER, Op.WHILE, Op.CASE})


@dataclass(frozen=True)
class Unrolling:
    """Up to these sizes, code is unrolled element by element."""

    array: int = 16  # a whole array of this size
    axes: int = 6  # short axes of a larger array, together
    terms: int = 8  # the terms of each element of a reduction

    def small(self, node: Node) -> bool:
        return node.size <= self.array and node.op not in OPAQUE


Steps = list[tuple[Node, bool]]  # each node, and whether to store it; some come twice


def free_updates(node: Node) -> list[int]:
    """List the axes of a scatter's batch along which several windows can meet one element."""
    tied = {axis.batch for axis in node.attributes}
    return [axis for axis in range(len(node.indices.shape) - 1) if axis not in tied]


def overlaps(node: Node) -> int:
    return math.prod(node.indices.shape[axis] for axis in free_updates(node))


def is_matrix_product(node: Node) -> bool:
    if node.op != Op.DOT or node.dtype != F64:
        return False
    batch, m, _, _ = node.attributes
    rows, columns = math.prod(node.shape[batch : batch + m]), math.prod(node.shape[batch + m :])
    terms = math.prod(term_shape(node))
    return min(rows, columns, terms) >= 3 and rows * columns * terms >= 500


def needs_statement(node: Node, limits: Unrolling, looping: bool) -> bool:
    """Tell whether the node has no expression for one element that is fit for computing all of them."""
    if node.op in (Op.REDUCE, Op.DOT):
        terms = math.prod(term_shape(node))
        return is_matrix_product(node) or (terms > limits.terms and terms * node.size > 4 * limits.array)
    if node.op == Op.SCATTER:
        fixed = node.indices.table_size is not None
        if limits.small(node):
            return overlaps(node) > (limits.array if fixed else 1)
        return looping or not fixed or overlaps(node) > 2
    if node.op == Op.CONCATENATE:
        return len(node.operands) > _FEW and not limits.small(node)
    return node.op in OPAQUE


def make_schedule(region: Region, limits: Unrolling, looping: bool, costs: dict[Node, int]) -> Steps:
    """`looping` is set inside a while loop. `costs` gains what an element of each node will then cost."""
    forced = {node for node in region.nodes if needs_statement(node, limits, looping)}
    users: dict[Node, list[Node]] = defaultdict(list)
    for node in region.nodes:
        for operand in dict.fromkeys(node.inputs):
            users[operand].append(node)
    reused = _reused(region, limits, forced)
    steps: Steps = []
    costs.update({node: costs.get(node, 0) for node in region.captured})
    readers = _Readers(region, users)
    shaped: set[Node] = set()  # formulas that treat their axes differently
    depths: dict[Node, int] = defaultdict(int)
    for node in _order(region, users):
        source = skip_reshape(node)
        flattens = source in shaped and len(source.shape) > len(node.shape) and not limits.small(source)
        if flattens and costs[source] > _CHEAP:  # as a formula, each element would divide its index
            steps.append((source, True))
            costs[source] = 0
            shaped.remove(source)
        if node in forced and node.op in _IN_PLACE:
            for reader in readers.conflicting(node, limits):
                steps.append((reader, True))
                costs[reader] = 0
        cost = _cost(node, costs)
        store = node in forced or (cost > _CHEAP and node in reused)
        if not limits.small(node):
            store |= cost > _COSTLY or (cost > _CHEAP and _is_divided(node))
        depth = 1 + max((depths[operand] for operand in node.operands), default=0)
        store |= depth > _DEEPEST and node.op not in (Op.VIEW, Op.RESULT)  # a view may be a huge broadcast
        is_known = limits.small(node) and cost > _CHEAP  # its elements are worked out before their users'
        depths[node] = 0 if store or is_known else depth
        steps.append((node, store))
        costs[node] = 0 if store else min(cost, _COSTLY)
        readers.visit(node, store)
        moves = node.op not in ELEMENTWISE and node.op != Op.RESHAPE
        if not store and any(each in shaped or (moves and each.size > 1) for each in node.operands):
            shaped.add(node)
    return steps


def _is_divided(node: Node) -> bool:
    """Find a concatenation with no main part, for which one loop would compute every operand throughout."""
    return node.op == Op.CONCATENATE and 4 * max(each.size for each in node.operands) < 3 * node.size


def _cost(node: Node, costs: dict[Node, int]) -> int:
    """Views and reshapes are free. Any other way of moving data counts for one."""
    if node.op in (Op.VIEW, Op.RESHAPE, Op.RESULT):
        (operand,) = node.operands
        return 0 if operand.size == 1 < node.size else costs[operand]
    if not node.operands or node.op in OPAQUE:
        return 0
    below = sum(costs[operand] for operand in dict.fromkeys(node.operands))
    if node.op in (Op.REDUCE, Op.DOT):
        return (below + 2) * math.prod(term_shape(node))
    return below + node.op.cost(node.operands[0].dtype)


def _reused(region: Region, limits: Unrolling, forced: set[Node]) -> set[Node]:
    """Find the nodes whose elements would be computed more than once if they were inlined."""
    demand: dict[Node, float] = defaultdict(float)
    for node in region.results:
        demand[node] += node.size
    reused = set()
    for node in reversed(region.nodes):
        small = limits.small(node)
        if not small and demand[node] > 1.25 * node.size and (node.op not in MOVES or _is_divided(node)):
            reused.add(node)
        passed = demand[node] if node.op in MOVES and not small and node not in forced else node.size
        if node.op in (Op.REDUCE, Op.DOT):
            passed *= math.prod(term_shape(node))
        unrolled = small and node not in forced
        indirect = node.op in (Op.GATHER, Op.SCATTER) and node.indices.table_size is None
        for k, operand in enumerate(dict.fromkeys(node.inputs)):
            if node.op == Op.RESULT:
                demand[operand] = max(demand[operand], demand[node])
            elif node.op == Op.ARGSORT or (node.op in (Op.WHILE, Op.CASE) and k >= len(node.operands)):
                demand[operand] = math.inf
            elif (node in forced and node.op not in (Op.REDUCE, Op.DOT)) or _is_divided(node):
                demand[operand] += operand.size
            else:
                demand[operand] += passed
            needs_memory = not unrolled or (indirect and operand.size > 1)
            if limits.small(operand) and node.op != Op.RESULT and needs_memory:
                reused.add(operand)
    return reused


def _order(region: Region, users: dict[Node, list[Node]]) -> list[Node]:
    """Updates in place come as late as they can, after the other readers of what they overwrite."""
    waiting = {node: sum(each.owner is region for each in set(node.inputs)) for node in region.nodes}
    ready = [(node.op in _IN_PLACE, node.serial, node) for node in region.nodes if not waiting[node]]
    heapq.heapify(ready)
    order = []
    while ready:
        order.append(heapq.heappop(ready)[2])
        for user in users[order[-1]]:
            waiting[user] -= 1
            if not waiting[user]:
                heapq.heappush(ready, (user.op in _IN_PLACE, user.serial, user))
    return order


class _Readers:
    """This tracks the inlined readers of each stored array. One that outlives an update forces a copy."""

    def __init__(self, region: Region, users: dict[Node, list[Node]]) -> None:
        self._users, self._results = users, set(region.results)
        self._sources = {node: frozenset([node]) for node in region.captured}
        self._readers: dict[Node, list[Node]] = defaultdict(list)

    def visit(self, node: Node, stored: bool) -> None:
        is_updated = node.op == Op.RESULT and node.operands[0].op in _IN_PLACE
        if stored or is_updated or node.op == Op.PARAMETER:
            self._sources[node] = frozenset([node] if node.size > 1 else [])
            return
        self._sources[node] = frozenset().union(*(self._sources[each] for each in node.inputs))
        for source in self._sources[node]:
            self._readers[source].append(node)

    def conflicting(self, update: Node, limits: Unrolling) -> list[Node]:
        """Find the smaller inlined nodes that must be stored before the update, for it to need no copy."""
        arrays = {Op.SCATTER: update.arrays, Op.WHILE: update.operands}.get(update.op, update.inputs)
        found: dict[Node, None] = {}
        for array in map(skip_reshape, arrays):
            if not limits.small(array):
                for reader in self._readers.pop(array, []):
                    pending = any(user not in self._sources for user in self._users[reader])
                    if (pending or reader in self._results) and reader.size < array.size:
                        found[reader] = None
        for reader in found:
            self._sources[reader] = frozenset()
        return list(found)
