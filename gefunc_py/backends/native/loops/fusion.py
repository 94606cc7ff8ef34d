"""These are the loop optimisations: fusion, dead store elimination, coalescing and index-set splitting."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Sequence

from gefunc_py.backends.native.loops import program, scalar
from gefunc_py.backends.native.loops.program import LoopProgram, Nest, Statement, count
from gefunc_py.backends.native.loops.scalar import Expr, MemRef
from gefunc_py.backends.native.tensor.ops import COMPARISONS, INT, Op
from gefunc_py.jaxpr.basics import reachable

_LOOK_BACK = 40  # statements
_MOST_STORES, _LARGEST_BODY = 32, 600  # beyond these a fused loop is short of registers
_WORTH_SPLITTING = 16  # iterations


def add(block: list[Statement], nest: Nest) -> None:
    """Append a nest that only defines its buffers, or fuse it into an earlier one with the same loops."""
    needs, gives = program.reads(nest), set(program.writes(nest))
    for earlier in reversed(block[-_LOOK_BACK:] if nest.loops else []):
        made = set(program.writes(earlier))
        related = not (needs.isdisjoint(made | program.reads(earlier)) and gives.isdisjoint(made))
        if related and isinstance(earlier, Nest) and _fuse(earlier, nest, made):
            return
        if needs & made or program.blocks(earlier):
            break
    block.append(nest)


def _fuse(earlier: Nest, nest: Nest, made: set[MemRef]) -> bool:
    """Fusion is safe when all that the nest reads from the earlier one is stored in the same iteration."""
    if earlier.loops != nest.loops or earlier.token or len(earlier.stores) + len(nest.stores) > _MOST_STORES:
        return False
    at_hand = {scalar.load(store.buffer, store.at): store.value for store in earlier.stores}
    at_hand = {key: value for key, value in at_hand.items() if key.op == Op.LOAD}
    readers = scalar.walk(nest.expressions, lambda e: not e.reads.isdisjoint(made))
    if any(e.op == Op.LOAD and e.data in made and e not in at_hand for e in readers):
        return False
    stores = earlier.stores + nest.changed(nest.loops, at_hand).stores
    if len(scalar.walk((store.value for store in stores), lambda e: bool(e.free))) > _LARGEST_BODY:
        return False
    earlier.stores = stores
    return True


def strided_loads(values: Sequence[Expr], index: Expr) -> int:
    """Count the loads that are not from consecutive addresses as the index advances."""
    places = [e.args[0] for e in scalar.walk(values) if e.op == Op.LOAD and len(e.args) == 1]
    return sum(index in place.free and index in (place - index).free for place in places)


def remove_dead_stores(loops: LoopProgram) -> LoopProgram:
    """Keep only what leads to the kernel's output or its results. The block is changed in place."""
    sources: dict[MemRef, set[MemRef]] = defaultdict(set)

    def note(statements: list[Statement], control: set[MemRef]) -> None:
        for statement in statements:
            if isinstance(statement, Nest):
                for store in statement.stores:
                    sources[store.buffer].update(control, *(e.reads for e in (*store[1:], *statement.span)))
            else:
                for buffer in program.writes(statement):
                    sources[buffer].update(control, program.reads(statement), program.writes(statement))
            for inner in program.blocks(statement):
                note(inner, control | program.reads(statement))

    note(loops.block, set())
    roots = {buffer for buffer in sources if buffer.address}.union(*(expr.reads for expr in loops.results))
    needed = reachable(roots, sources.__getitem__)

    def keep(statement: Statement) -> bool:
        if isinstance(statement, Nest):
            statement.stores = [store for store in statement.stores if store.buffer in needed]
        for inner in program.blocks(statement):
            inner[:] = filter(keep, inner)
        return any(program.blocks(statement)) or not needed.isdisjoint(program.writes(statement))

    loops.block[:] = filter(keep, loops.block)
    return loops


def coalesce_and_split(nest: Nest) -> list[Nest]:
    """Give the nest a long innermost loop, split so that it holds no test that its range could decide."""
    if nest.span:
        return [nest]
    while len(nest.loops) > 1 and (joined := _coalesce(nest)):
        nest = joined
    if not nest.loops or count(nest.loops[-1]) < _WORTH_SPLITTING or (nest.token and len(nest.loops) > 1):
        return [nest]
    index = nest.loops[-1]
    edges = sorted({index.low, index.high + 1, *split_points(nest.expressions, index)})
    if len(edges) > 6:
        start, stop = max(itertools.pairwise(edges), key=lambda pair: pair[1] - pair[0])
        edges = sorted({edges[0], start, stop, edges[-1]})
    parts = [scalar.var(index.data, start, stop - 1) for start, stop in itertools.pairwise(edges)]
    return [nest.changed((*nest.loops[:-1], *[part] * (part.op == Op.VAR)), {index: part}) for part in parts]


def _coalesce(nest: Nest) -> Nest | None:
    """Make one loop of the inner two, where they only step through memory together."""
    *rest, outer, inner = nest.loops
    if outer.low or inner.low:
        return None
    both = scalar.var(outer.data, 0, count(outer) * count(inner) - 1)
    joined = nest.changed((*rest, both), {outer: both // count(inner), inner: both % count(inner)})
    varying = scalar.walk(joined.expressions, lambda expr: both in expr.free)
    return None if any(expr.op in (Op.DIV, Op.MOD) for expr in varying) else joined


def split_points(roots: Sequence[Expr], index: Expr) -> set[int]:
    """Find the values of the index at which a comparison changes its outcome."""
    points = set()
    for expr in scalar.walk(roots, lambda expr: index in expr.free):
        if expr.op in COMPARISONS and expr.args[0].dtype == INT and (test := expr.op.formula(INT)):
            (left, a), (right, b) = map(scalar.terms, expr.args)
            slope = left.get(index, 0) - right.get(index, 0)
            if slope and left.keys() | right.keys() == {index}:
                root = (b - a) // slope
                outcome = [test.fold and test.fold(slope * (root + k) + a - b, 0) for k in (-1, 0, 1)]
                points |= {root + k for k in (0, 1) if outcome[k] != outcome[k + 1]}
    return {point for point in points if index.low < point <= index.high}
