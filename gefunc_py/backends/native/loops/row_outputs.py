"""This module finds which elements of a kernel's graph each row has to compute, and where they go.

In a network, an entry may be a sum of terms, which `autodiff/terms.py` adds up with scatters. A row then
clears its entries, and adds in each of its own terms. The terms of one arc share a loop, and so the arc's
formula.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from gefunc_py.analysis.result import Block, Kernel
from gefunc_py.backends.native.tensor import constants
from gefunc_py.backends.native.tensor.graph import AxisMap, Node, Region, Shape
from gefunc_py.backends.native.tensor.ops import ELEMENTWISE, Op
from gefunc_py.jaxpr.basics import reachable
from gefunc_py.layout import Indices, Mask


class RowOutputs(NamedTuple):
    """These are the same elements of some arrays of one shape, ordered by row."""

    parts: list[Node | None]  # None stands for zeros
    shape: Shape
    rows: Indices
    places: Indices  # within a part
    columns: list[Indices]  # for each part, where its elements go
    are_values: bool = False  # they go to f, and not to d
    are_terms: bool = False  # they are added to what is there
    # Scattered sums in the rows' values, each with the array whose same elements are its terms.
    sums: tuple[tuple[Node, Node], ...] = ()


class _Found(NamedTuple):
    part: Node
    entries: Indices
    places: Indices


def row_outputs(
    graph: Region, kernel: Kernel, block: Block, lengths: Indices, served: Mask, columns: Indices
) -> list[RowOutputs]:
    """`lengths` and `columns` are the block's pattern. Only the rows that are `served` are listed."""
    count, outputs = len(lengths), []
    if kernel is not block.product:
        rows = np.flatnonzero(served)
        for part, mine, places in _among(graph, rows):
            outputs.append(RowOutputs([part], part.shape, rows[mine], places, [0 * places], are_values=True))
    if kernel is block.values:
        return outputs
    owners = np.repeat(np.arange(count), lengths)
    (varying,) = np.nonzero((block.slots < block.width) & served[owners])
    varying = varying[np.argsort(owners[varying] * block.width + block.slots[varying], kind="stable")]
    rows, columns = owners[varying], columns[varying].astype(np.int64)
    found = list(_among(graph, block.slots[varying] + count * (kernel is not block.product)))
    if any(_is_sum(each.part) for each in found):
        terms = [term for each in found for term in _terms(each)]
        groups = _grouped(_by_array(terms, rows), rows, columns, are_terms=True)
        if len(outputs) == 1:
            _attach_sums(outputs[0], groups)
        return [RowOutputs([None], (), rows, 0 * rows, [columns]), *groups, *outputs]
    return outputs + _grouped(found, rows, columns, are_terms=False)


def _among(graph: Region, places: Indices) -> Iterator[_Found]:
    """Find these places of the kernel's output in the graph's results."""
    start = 0
    for part in graph.results:
        if len(mine := np.flatnonzero((places >= start) & (places < start + part.size))):
            yield _behind(_Found(part, mine, places[mine] - start))
        start += part.size


def _behind(found: _Found) -> _Found:
    """Go to the array that a vector's elements were picked from."""
    part, entries, places = found
    while len(part.shape) == 1 or part.op == Op.RESHAPE:
        if part.op == Op.VIEW and len(part.attributes) == 1:
            ((offset, terms),) = part.attributes
            places = offset + places * sum(stride for _, stride in terms)
        elif part.op == Op.GATHER and part.attributes == (AxisMap(0),):
            if (picked := constants.evaluate(part.operands[1])) is None:
                break
            places = np.clip(picked.reshape(-1)[places].astype(np.int64), 0, part.operands[0].size - 1)
        elif part.op != Op.RESHAPE:
            break
        part = part.operands[0]
    return _Found(part, entries, places)


def _is_sum(part: Node) -> bool:
    """Tell whether this adds numbers into a vector, at places that are known."""
    if part.op != Op.RESULT or (scatter := part.operands[0]).op != Op.SCATTER or len(scatter.operands) != 3:
        return False
    (result,), parameters = scatter.regions[0].results, scatter.regions[0].parameters
    adds = result.op == Op.ADD and set(result.operands) == set(parameters)
    return adds and scatter.attributes == (AxisMap(0),) and constants.evaluate(scatter.indices) is not None


def _terms(found: _Found) -> list[_Found]:
    """Split elements of a chain of scattered sums into their terms, the earliest first."""
    (part, entries, places), terms = found, []
    while _is_sum(part) and np.bincount(places).max() == 1:
        part, indices, updates = part.operands[0].operands
        targets = np.asarray(constants.evaluate(indices), np.int64).reshape(-1)
        entry_at = np.full(part.size + 1, -1)
        entry_at[places] = entries
        own = entry_at[np.where((targets >= 0) & (targets < part.size), targets, -1)]
        if len(kept := np.flatnonzero(own >= 0)):
            terms.append(_behind(_Found(updates, own[kept], kept)))
    first = [] if terms and constants.number(part) == 0 else [_behind(_Found(part, entries, places))]
    return first + terms[::-1]


def _by_array(terms: list[_Found], rows: Indices) -> Iterator[_Found]:
    """Join the terms that lie in one array, and order them by row."""
    arrays: dict[Node, list[_Found]] = defaultdict(list)
    for term in terms:
        arrays[term.part].append(term)
    for part, own in arrays.items():
        entries, places = np.concatenate([t.entries for t in own]), np.concatenate([t.places for t in own])
        order = np.argsort(rows[entries] * part.size + places, kind="stable")
        yield _Found(part, entries[order], places[order])


def _grouped(found: Iterable[_Found], rows: Indices, columns: Indices, are_terms: bool) -> list[RowOutputs]:
    """Put together the arrays of which every row needs the same elements."""
    groups: list[RowOutputs] = []
    for part, entries, places in found:
        own = RowOutputs([], part.shape, rows[entries], places, [], False, are_terms)
        if (k := _find_like(groups, own)) is None:
            groups.append(own)
        group = own if k is None else groups[k]
        group.parts.append(part)
        group.columns.append(columns[entries])
    return groups


def _attach_sums(values: RowOutputs, groups: list[RowOutputs]) -> None:
    """Have the loops over a row's derivatives add up the terms of its value too, if the arcs are the same."""
    near = reachable(filter(None, values.parts), lambda node: node.operands if node.op in ELEMENTWISE else ())
    for total in sorted(filter(_is_sum, near), key=lambda node: node.serial):
        if constants.number(total.operands[0].operands[0]) != 0:
            continue
        found = _terms(_Found(total, np.arange(len(values.rows)), values.places))
        for part, entries, places in _by_array(found, values.rows) if len(found) == 1 else ():
            own = RowOutputs([], part.shape, values.rows[entries], places, [])
            if (k := _find_like(groups, own)) is not None:
                groups[k] = groups[k]._replace(sums=(*groups[k].sums, (total, part)))


def _find_like(groups: list[RowOutputs], own: RowOutputs) -> int | None:
    for k, each in enumerate(groups):
        if (
            each.shape == own.shape
            and np.array_equal(each.rows, own.rows)
            and np.array_equal(each.places, own.places)
        ):
            return k
    return None
