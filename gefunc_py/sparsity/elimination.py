"""Reduces the graph to the pattern: which leaves each root reaches, and whether by a nonlinear path.

This is sparse Gaussian elimination without the numbers. Removing an inner node joins its parents to its
children. Each round removes, by a few sparse products, every node that adds fewer edges than its neighbours
would, so a chain of any length goes in a logarithmic number of rounds, and a node with many parents and
many children waits until one side has collapsed. Edges from roots straight to leaves are kept as factors and
multiplied out last, when it is known that they fit.

In the matrices a linear edge is 1 and a nonlinear one is infinite, so ordinary sums and products combine
them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, pairwise, starmap
from typing import Any

import numpy as np
from scipy.sparse import csgraph, csr_array, hstack, vstack

from gefunc_py.layout import Indices, Mask
from gefunc_py.sparsity.graph import Edges, Refs, TooDense, node

_ROUND = 20_000_000  # the most multiplications in one product
_BITS = 2_000_000_000  # the most inner nodes times leaves for which sets are held as bits
_LARGE, _MOST_LAYERS, _SET = 100_000, 48, 4  # nodes, layers of them, and entries of their sets for each edge


@dataclass
class _System:
    top: csr_array  # roots by inner nodes
    inner: csr_array  # inner nodes by inner nodes
    bottom: csr_array  # inner nodes by leaves
    names: Indices  # the graph's number for each inner node


def reach(edges: Edges, roots: Refs, leaves: int, size: int, limit: int) -> tuple[csr_array, int]:
    """Return a matrix of roots by leaves, and a node through which many of its entries come, or else 0.

    The graph has `size` nodes, and those below `leaves` are its leaves. Raises TooDense past `limit` entries.
    """
    targets, count = node(roots), size - leaves
    to_leaf = np.flatnonzero((targets > 0) & (targets < leaves))
    direct = _matrix(to_leaf, targets[to_leaf], roots[to_leaf], (roots.size, leaves))
    to_inner = np.flatnonzero(targets >= leaves)
    if not to_inner.size:
        return direct, 0
    parents, children = edges
    if count >= _LARGE and (sets := _by_layers(edges, leaves, size)) is not None:
        active = np.flatnonzero(targets > 0)
        top = _matrix(active, targets[active], roots[active], (roots.size, size))
        if np.diff(sets.indptr)[top.indices].sum() <= min(limit, _SET * (parents.size + roots.size)):
            return _normalised(top @ sets), 0
    low = children < 2 * leaves
    system = _System(
        _matrix(to_inner, targets[to_inner] - leaves, roots[to_inner], (roots.size, count)),
        _matrix(parents[~low] - leaves, (children[~low] >> 1) - leaves, children[~low], (count, count)),
        _matrix(parents[low] - leaves, children[low] >> 1, children[low], (count, leaves)),
        np.arange(leaves, size),
    )
    del edges, parents, children, low
    system = _without_cycles(_reachable(system))

    lefts, rights, worst = [], [], (0, 0)  # the most entries through one node, and that node
    random = np.random.default_rng(0)
    while system.names.size:
        above, below = _column_counts(system.top), np.diff(system.bottom.indptr)
        certain = above * below
        worst = max(worst, (int(certain.max()), int(system.names[certain.argmax()])))
        if worst[0] > limit or system.top.nnz + system.inner.nnz + system.bottom.nnz > 2 * max(limit, _ROUND):
            raise TooDense(worst[1])
        chosen, cheap = _choose(system, above, below, random)
        if not cheap and (swept := _sweep(system, limit)) is not None:
            lefts.append(swept[0])
            rights.append(swept[1])
            break
        finished = np.flatnonzero(chosen & (certain > 0))
        lefts.append(system.top[:, finished])
        rights.append(system.bottom[finished])
        system = _eliminate(system, chosen)
    found = _product(hstack(lefts, format="csr"), vstack(rights, format="csr"), limit - direct.nnz)
    if found is None:
        raise TooDense(worst[1])
    hub = worst[1] if 8 * worst[0] > found.nnz and worst[0] > np.diff(found.indptr).max() else 0
    return _normalised(found + direct if direct.nnz else found), hub


def _by_layers(edges: Edges, leaves: int, size: int) -> csr_array | None:
    """Give every node's leaves, for a graph of a few wide layers whose sets stay small, as a network's do.

    That takes one product for each layer, and a fraction of the time that elimination takes.
    """
    graph = _matrix(edges[0], edges[1] >> 1, edges[1], (size, size))
    latest = np.zeros(size, np.int32)  # the newest child of each node, or of any node before it
    np.maximum.at(latest, edges[0], edges[1] >> 1)
    latest, ends = np.maximum.accumulate(latest), [leaves]
    while ends[-1] < size and len(ends) <= _MOST_LAYERS:
        ends.append(int(np.searchsorted(latest, np.int32(ends[-1]))))
    room = leaves + _SET * graph.nnz
    if ends[-1] < size or room >= 2**31:
        return None
    data, indices, starts = np.empty(room, np.float32), np.empty(room, np.int32), np.empty(size + 1, np.int32)
    data[:leaves], indices[:leaves], starts[: leaves + 1] = 1, np.arange(leaves), np.arange(leaves + 1)

    def known(nodes: int) -> csr_array:
        sets = csr_array((nodes, leaves), dtype=np.float32)  # Its constructor would copy these slices.
        end = starts[nodes]
        sets.data, sets.indices, sets.indptr = data[:end], indices[:end], starts[: nodes + 1]
        return sets

    for first, last in pairwise(ends):
        own, used = slice(graph.indptr[first], graph.indptr[last]), starts[first]
        children = graph.indices[own]
        if used + (starts[children + 1] - starts[children]).sum(dtype=np.int64) > room:
            return None
        layer = csr_array(
            (graph.data[own], children, graph.indptr[first : last + 1] - own.start), (last - first, first)
        )
        sets = _normalised(layer @ known(first))
        data[used : used + sets.nnz], indices[used : used + sets.nnz] = sets.data, sets.indices
        starts[first : last + 1] = used + sets.indptr
    return known(size)


def _matrix(rows: Any, columns: Any, flags: Any, shape: tuple[int, int]) -> csr_array:
    """Make a matrix of edges. The low bit of each flag says whether that edge is nonlinear."""
    weights = np.array([1, np.inf], np.float32)[flags & 1]
    places = rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False)
    return _normalised(csr_array((weights, places), shape=shape))


def _normalised(matrix: csr_array) -> csr_array:
    """Put counts of linear paths back to 1, before they can overflow."""
    matrix.data[matrix.data < np.inf] = 1
    return matrix


def _column_counts(matrix: csr_array) -> Indices:
    return np.bincount(matrix.indices, minlength=matrix.shape[1])


def _row_numbers(matrix: csr_array) -> Any:
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def _reachable(system: _System) -> _System:
    count, inner = system.names.size, system.inner
    indices = np.concatenate([inner.indices, system.top.indices])  # one more node stands for all roots
    indptr = np.append(inner.indptr, indices.size).astype(indices.dtype)
    whole = csr_array((np.ones(indices.size), indices, indptr), shape=(count + 1, count + 1))
    kept = np.sort(csgraph.breadth_first_order(whole, count, return_predecessors=False)[1:])
    if kept.size == count:
        return system
    return _System(system.top[:, kept], inner[kept][:, kept], system.bottom[kept], system.names[kept])


def _without_cycles(system: _System) -> _System:
    """Merge the nodes of each cycle. A nonlinear edge in it makes every path through it nonlinear."""
    parents, children = _row_numbers(system.inner), system.inner.indices
    if (children < parents).all():
        return system
    count, group = csgraph.connected_components(system.inner, connection="strong")
    parents, children, nonlinear = group[parents], group[children], np.isinf(system.inner.data)
    within = parents == children
    nonlinear_to = np.zeros(count, bool)
    nonlinear_to[parents[within & nonlinear]] = True
    parents, children, nonlinear = parents[~within], children[~within], nonlinear[~within]
    top, bottom = system.top, system.bottom
    owners = group[_row_numbers(bottom)]
    nonlinear_below = np.isinf(bottom.data) | nonlinear_to[owners]
    names = np.empty(count, np.int64)
    names[group] = system.names
    return _System(
        _matrix(_row_numbers(top), group[top.indices], np.isinf(top.data), (top.shape[0], count)),
        _matrix(parents, children, nonlinear | nonlinear_to[parents], (count, count)),
        _matrix(owners, bottom.indices, nonlinear_below, (count, bottom.shape[1])),
        names,
    )


def _choose(system: _System, above: Indices, below: Any, random: np.random.Generator) -> tuple[Mask, bool]:
    """Pick nodes to remove, no two of them neighbours. Also tell whether many of them add no edges."""
    inner = system.inner
    ins, outs = above + _column_counts(inner), below + np.diff(inner.indptr)
    work = ins * outs - above * below
    growth = np.maximum(ins * outs - ins - outs, 0)
    rank = (np.frexp(growth.astype(np.float32))[1] + 1) // 2 + random.random(growth.size)
    parents, children = _row_numbers(inner), inner.indices
    chosen = np.ones(growth.size, bool)
    chosen[np.where(rank[parents] > rank[children], parents, children)] = False
    if work[chosen].sum() > 2 * _ROUND:
        order = np.flatnonzero(chosen)[np.argsort(work[chosen])]
        chosen[order[1:][np.cumsum(work[order])[1:] > 2 * _ROUND]] = False
    return chosen, 8 * np.count_nonzero(chosen & (growth == 0)) >= growth.size


def _eliminate(system: _System, chosen: Mask) -> _System:
    kept = np.flatnonzero(~chosen)
    count = chosen.size
    steps = np.arange(kept.size + 1, dtype=np.int32)
    select = csr_array((np.ones(kept.size, np.float32), kept.astype(np.int32), steps), (kept.size, count))
    staying = system.inner[kept]
    # Each node in terms of those that stay; and each of those in terms of itself and its chosen children.
    down = select.T.tocsr() + _masked(system.inner, np.repeat(chosen, np.diff(system.inner.indptr)))[:, kept]
    up = select + _masked(staying, chosen[staying.indices])
    return _System(
        _normalised(system.top @ down),
        _normalised(staying @ down),
        _normalised(up @ system.bottom),
        system.names[kept],
    )


def _masked(matrix: csr_array, wanted: Mask) -> csr_array:
    before = np.zeros(wanted.size + 1, matrix.indptr.dtype)
    np.cumsum(wanted, out=before[1:])
    return csr_array((matrix.data[wanted], matrix.indices[wanted], before[matrix.indptr]), shape=matrix.shape)


def _each_edge(matrix: csr_array, parents: Indices) -> Iterator[tuple[int, int, bool]]:
    """List each edge's parent, child and nonlinearity as Python's numbers, made in parts to save memory."""
    columns, size = (parents, matrix.indices, np.isinf(matrix.data)), 1 << 16
    parts = ([each[k : k + size].tolist() for each in columns] for k in range(0, matrix.nnz, size))
    return chain.from_iterable(starmap(zip, parts))


def _sweep(system: _System, limit: int) -> tuple[csr_array, csr_array] | None:
    """Finish a tightly knit graph with few leaves, where elimination would fill in, by sets of bits.

    Returns the last pair of factors, or None if the graph is not of that sort.
    """
    top, inner, bottom = system.top, system.inner, system.bottom
    leaves = np.flatnonzero(_column_counts(bottom))
    width, count = leaves.size, system.names.size
    roots = np.flatnonzero(np.diff(top.indptr))
    if (count + roots.size) * width > _BITS or roots.size * width > 4 * limit or width > 20_000:
        return None
    order = csgraph.connected_components(inner, connection="strong")[1]  # found children first
    if not (order[inner.indices] < order[_row_numbers(inner)]).all():
        return None

    reached, nonlinear_to = [0] * (count + roots.size), [0] * (count + roots.size)
    bottom = bottom[:, leaves]
    for parent, leaf, nonlinear in _each_edge(bottom, _row_numbers(bottom)):
        reached[parent] |= 1 << leaf
        nonlinear_to[parent] |= nonlinear << leaf
    sequence = np.concatenate([np.argsort(order), count + np.arange(roots.size)])
    rows = vstack([inner, top[roots]], format="csr")[sequence]
    for parent, child, nonlinear in _each_edge(rows, sequence[_row_numbers(rows)]):
        reached[parent] |= reached[child]
        nonlinear_to[parent] |= reached[child] if nonlinear else nonlinear_to[child]
    if sum(bits.bit_count() for bits in reached[count:]) > limit:
        raise TooDense(int(system.names[_column_counts(top).argmax()]))

    def unpack(sets: list[int]) -> Any:
        packed = np.frombuffer(b"".join(bits.to_bytes(width // 8 + 1, "little") for bits in sets), np.uint8)
        return np.unpackbits(packed.reshape(len(sets), width // 8 + 1), axis=1, bitorder="little")

    found = csr_array(unpack(reached[count:]))
    owners = _row_numbers(found)
    flags = unpack(nonlinear_to[count:])[owners, found.indices]
    right = _matrix(owners, leaves[found.indices], flags, (roots.size, system.bottom.shape[1]))
    left = _matrix(roots, np.arange(roots.size), np.zeros(roots.size, bool), (top.shape[0], roots.size))
    return left, right


def _product(left: csr_array, right: csr_array, limit: int) -> csr_array | None:
    """Multiply, or return None if the product has more entries than the limit."""
    lengths = np.diff(right.indptr)[left.indices]
    work = np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])[left.indptr]
    if work[-1] <= limit:
        return left @ right
    longest = np.zeros(left.shape[0], np.int64)
    np.maximum.at(longest, _row_numbers(left), lengths)
    if longest.sum() > limit:
        return None
    cuts = np.unique([0, *np.searchsorted(work, np.arange(0, work[-1], _ROUND)), left.shape[0]])
    parts = []
    for start, stop in pairwise(cuts):
        parts.append(left[start:stop] @ right)
        limit -= parts[-1].nnz
        if limit < 0:
            return None
    return vstack(parts, format="csr")
