"""The graph of which element is computed from which. It is built a whole array at a time.

No set of variables is ever stored. Each element of a traced array is one int64, a *ref*:

    kind << 32 | node << 1 | nonlinear

The element depends on the variables that its node reaches (node 0 reaches none). It is linear in one of
them if no edge on any path to it is nonlinear, and the ref itself is not. Its kind is ZERO for an element
known to be zero, FREE for any other that no variable affects, and otherwise one more than a bound on its
degree. So moving elements about, and functions of one argument, add nothing to the graph; and the mean of a
million numbers, taken from each of them, costs one node and not a million sets of a million.

Arrays of refs are never written to once shared, and stay broadcast views for as long as they can.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gefunc_py import limits
from gefunc_py.jaxpr.arrays import compact, shrink
from gefunc_py.layout import Indices, Mask

Refs = NDArray[np.int64]
Edges = tuple[NDArray[np.int32], NDArray[np.int32]]  # parent nodes, and the low halves of their children

ZERO, FREE, LINEAR, QUADRATIC, GENERAL = (np.int64(kind << 32) for kind in range(5))
_LOW = np.int64(0xFFFFFFFF)


class TooDense(Exception):
    """The pattern has more entries than the limit allows. `node`, if given, contributes the most."""

    def __init__(self, node: int | None = None) -> None:
        self.node = node


def budget() -> int:
    """Return the most edges that one operation may add. Beyond that, a rule gives up detail or refuses."""
    return limits.MAX_NONZEROS // 2


def kind(refs: Any) -> Refs:
    return refs & ~_LOW


def degrees(refs: Any) -> Refs:
    """Return the degrees of refs in units of FREE. A product's kind is FREE plus its factors' degrees."""
    return np.maximum(kind(refs) - FREE, 0)


def node(refs: Any) -> Refs:
    return (refs & _LOW) >> 1


def is_active(refs: Any) -> Mask:
    """Tell which elements depend on a variable."""
    return refs >= LINEAR


def widened(kinds: Any, refs: Any, attempt: int) -> Refs:
    """Raise the guess at the kinds of a loop's state. After a few attempts, all take the highest."""
    raised = np.maximum(kinds, kind(compact(refs)))
    return raised.max() if attempt > 3 and (raised != kinds).any() else raised


def nonlinear(refs: Any, at_zero: Any = FREE) -> Refs:
    """Return the refs of an arbitrary function of each element. `at_zero` is ZERO if it gives 0 at 0."""
    refs = compact(refs)
    return np.where(is_active(refs), refs & _LOW | GENERAL | 1, FREE if at_zero else np.minimum(refs, FREE))


def scale(refs: Any, factors: Any) -> Refs:
    """Return the dependence of a product on one factor. Only the kinds of the other factor matter."""
    refs, factors = compact(refs), kind(compact(factors))
    if not is_active(factors).any():
        return refs if factors.all() else np.where(factors == ZERO, ZERO, refs)
    raised = np.minimum(kind(refs) + factors - FREE, GENERAL) | refs & _LOW | is_active(factors)
    return np.where(factors == ZERO, ZERO, np.where(is_active(refs), raised, refs))


class Graph:
    """Nodes 1 to `columns` are the variables' elements. Results may be compact: the caller broadcasts."""

    def __init__(self, columns: int) -> None:
        self.size = columns + 1
        self.edge_count = 0
        self.work = 0  # operations so far, those on large arrays counting as several
        self.cause: Any = None  # the current operation, which is blamed for new nodes
        self._edges: list[Edges] = []
        self._firsts: list[int] = []
        self._causes: list[Any] = []

    def cause_of(self, number: int) -> Any:
        return self._causes[bisect_right(self._firsts, number) - 1]

    def busiest(self) -> Any:
        """Return the operation that made the most edges at once."""
        parents = max((parents for parents, _ in self._edges), key=len, default=np.empty(0, np.int32))
        return self.cause_of(parents[0]) if len(parents) else None

    def mark(self) -> tuple[int, int]:
        """Return the number of the next node and the position of the next edge, for `cut` and `forget`."""
        return self.size, len(self._edges)

    def cut(self, mark: tuple[int, int]) -> Edges:
        """Take out every edge made since the mark."""
        taken = self._edges[mark[1] :] or [(np.empty(0, np.int32),) * 2]
        del self._edges[mark[1] :]
        parents, children = (np.concatenate(part) for part in zip(*taken, strict=True))
        self.edge_count -= parents.size
        return parents, children

    def forget(self, mark: tuple[int, int]) -> None:
        """Go back to the mark. Refs made since then mean nothing afterwards."""
        self.cut(mark)
        self.size = mark[0]
        kept = bisect_right(self._firsts, self.size - 1)
        del self._firsts[kept:], self._causes[kept:]

    def reserve(self, count: int) -> int:
        """Make `count` new nodes, and return the first."""
        if self.size + count > 4 * budget():
            raise TooDense
        self._firsts.append(self.size)
        self._causes.append(self.cause)
        self.size += count
        return self.size - count

    def connect(self, parents: Any, children: Any) -> None:
        """Add edges from nodes to refs."""
        if self.edge_count + parents.size > 4 * budget():
            raise TooDense
        self.edge_count += parents.size
        self._edges.append((parents.astype(np.int32, copy=False), children.astype(np.int32, copy=False)))

    def fresh(self, kinds: Any) -> Refs:
        """Make new elements of these kinds. Each depends on nothing until it is linked."""
        refs = np.array(kinds, np.int64, order="C")
        active = is_active(refs)
        count = int(np.count_nonzero(active))
        refs[active] |= (self.reserve(count) + np.arange(count)) << 1
        return refs

    def link(self, fresh: Any, sources: Any) -> None:
        """Make fresh elements depend on others, which may be newer or even depend on them."""
        fresh, sources = np.broadcast_arrays(fresh, sources)
        wanted = is_active(fresh) & is_active(sources)
        self.connect(node(fresh[wanted]), sources[wanted])

    def join(self, *terms: Any) -> Refs:
        """Add arrays that broadcast together, element by element."""
        total = compact(terms[0])
        for term in terms[1:]:
            total = self._add(total, compact(term))
        return total

    def _add(self, a: Refs, b: Refs) -> Refs:
        active_a, active_b = is_active(a), is_active(b)
        if not active_a.any() or not active_b.any():
            return np.maximum(a, b) if active_a.any() or active_b.any() else shrink(np.maximum(a, b))
        total = np.asarray(np.maximum(kind(a), kind(b)) | (a | b) & _LOW)  # right unless the nodes differ
        differ = active_a & active_b & ((a ^ b) & (_LOW - 1) != 0)
        if differ.any():
            total[differ] = new = self.fresh(kind(total[differ]))
            parents = node(new).astype(np.int32)
            for term in (a, b):
                self.connect(parents, np.broadcast_to(term, total.shape)[differ])
        return total

    def reduce(self, refs: Any, axes: Sequence[int]) -> Refs:
        """Sum along axes, which stay with length 1."""
        refs = compact(refs)
        axes = tuple(axis for axis in axes if refs.shape[axis] != 1)
        if not axes:
            return refs
        total = refs.max(axes, keepdims=True, initial=ZERO)
        several = (is_active(refs) & (refs != total)).any(axes, keepdims=True)
        if several.any():
            new = self.fresh(np.where(several, kind(total), ZERO))
            self.link(new, refs)
            total = np.where(several, new, total)
        return total

    def collect(self, size: int, targets: Indices, sources: Refs) -> Refs:
        """Return a vector in which element t is the sum of the sources whose target is t."""
        total = np.zeros(size, np.int64)
        np.maximum.at(total, targets, sources)
        several = np.zeros(size, bool)
        several[targets[is_active(sources) & (sources != total[targets])]] = True
        if several.any():
            new = self.fresh(np.where(several, kind(total), ZERO))
            self.link(new[targets], sources)
            total = np.where(several, new, total)
        return total

    def mix(self, arrays: Sequence[Any], batch_rank: int = 0) -> Refs:
        """Sum all the elements of these arrays, separately for each index of their batch axes."""
        sums = [self.reduce(refs, range(batch_rank, np.ndim(refs))) for refs in arrays]
        return self.join(ZERO, *(refs.reshape(refs.shape[:batch_rank]) for refs in sums))
