"""Which columns share a forward pass, and which rows share a reverse pass.

A forward pass gives the sum of the columns of one colour, so an entry can be read from it if no other column
in its row has that colour. A reverse pass does the same for rows. Only the wanted entries have to be read,
and a column that has none is not seeded at all.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array, csr_array

from gefunc_py.layout import Indices, Mask
from gefunc_py.pattern import colour_columns, entry_rows

_QUICK_TO_LOOP = 20_000  # entries
_FEW = 3  # with no more passes than this, two directions together are not worth looking for


@dataclass(frozen=True, eq=False)
class Entries:
    """The entries of a pattern, in order of rows and then of columns."""

    rows: Indices
    columns: Indices
    shape: tuple[int, int]

    @staticmethod
    def of(pattern: csr_array) -> Entries:
        return Entries(entry_rows(pattern), pattern.indices.astype(np.int64), pattern.shape)

    def __len__(self) -> int:
        return len(self.rows)

    def only(self, mask: Mask) -> Entries:
        return self if mask.all() else Entries(self.rows[mask], self.columns[mask], self.shape)

    def found_in(self, pattern: csr_array) -> Mask:
        theirs = Entries.of(pattern)
        keys = np.append(theirs.rows * self.shape[1] + theirs.columns, np.iinfo(np.int64).max)
        ours = self.rows * self.shape[1] + self.columns
        return keys[np.searchsorted(keys, ours)] == ours


@dataclass(frozen=True, eq=False)
class Colouring:
    """A colour for each column and each row, or -1 for none."""

    wanted: Entries
    in_reverse: Mask  # for each wanted entry: it is read from a reverse pass
    column_colours: Indices
    row_colours: Indices

    @property
    def forward(self) -> int:
        return int(self.column_colours.max(initial=-1)) + 1

    @property
    def reverse(self) -> int:
        return int(self.row_colours.max(initial=-1)) + 1


@dataclass(frozen=True)
class Costs:
    """The cost of one pass in each direction. None rules a direction out."""

    forward: float | None
    reverse: float | None

    def total(self, forward: int, reverse: int) -> float:
        pairs = ((forward, self.forward), (reverse, self.reverse))
        return sum(count * (np.inf if cost is None else cost) for count, cost in pairs if count)


def _marked(positions: Indices, size: int) -> Mask:
    mask = np.zeros(size, bool)
    mask[positions] = True
    return mask


def _most(lines: Indices) -> int:
    return int(np.bincount(lines).max(initial=0))


def _periodic(lines: Indices, items: Indices, size: int, starts: Indices, longest: int) -> Indices | None:
    """Return colours that repeat along each variable, as bands and stencils allow, or None if they are many.

    The groups of like rows are found from the colours, so they cannot help here. Nor are the lines always
    a block's rows: they may be its columns, or the rows of its nonlinear part or of a black box.
    """
    colours, count = np.zeros(size, np.int64), 0
    for first, last in pairwise(starts):
        inside = (items >= first) & (items < last)
        own_lines, own = lines[inside], items[inside]
        least = _most(own_lines)
        for period in range(least, least + 3) if least else ():
            if period == 1 or _most(own_lines * period + own % period) == 1:
                colours[first:last] = count + np.arange(first, last) % period
                count += period
                break
        else:
            if least:
                return None
    return colours if count <= longest + longest // 3 + 1 else None


def _colour(lines: Indices, items: Indices, wanted: Mask, shape: tuple[int, int], starts: Indices) -> Indices:
    """Colour the items (columns, say) so that the wanted entries can be read from their lines (rows)."""
    seeded = _marked(items[wanted], shape[1])
    matters = seeded[items] & _marked(lines[wanted], shape[0])[lines]
    lines, items = lines[matters], items[matters]
    longest, colours = _most(lines), None
    if longest <= 1:
        colours = np.zeros(shape[1], np.int64)
    elif longest == np.count_nonzero(seeded):
        colours = np.cumsum(seeded) - 1
    elif len(items) > _QUICK_TO_LOOP and longest * shape[0] <= 8 * len(items):
        colours = _periodic(lines, items, shape[1], starts, longest)
    if colours is None:
        colours = colour_columns(coo_array((np.ones(len(items), bool), (lines, items)), shape))
    return np.where(seeded, colours, -1)


def _divisions(wanted: Entries) -> Iterator[Mask]:
    """Yield ways to share the entries between directions: long rows in reverse, or long columns forward."""
    for lines, reverse in ((wanted.rows, True), (wanted.columns, False)):
        lengths = np.bincount(lines)
        classes = np.frexp(lengths)[1]  # lengths within a factor of two go together
        for threshold in np.unique(classes[lengths > 0])[:-1]:
            yield (classes > threshold)[lines] == reverse


def least_cost(entries: Entries, wanted: Mask, costs: Costs) -> float:
    """Return a lower bound on the cost of any plan that goes in one direction."""
    own = entries.only(wanted)
    matters = (
        _marked(own.rows, own.shape[0])[entries.rows] & _marked(own.columns, own.shape[1])[entries.columns]
    )
    return min(costs.total(_most(entries.rows[matters]), 0), costs.total(0, _most(entries.columns[matters])))


def plan(entries: Entries, wanted: Mask, starts: Indices, costs: Costs) -> Colouring:
    """Return the cheapest plan found. `starts` holds each variable's first column, then the total number."""
    own, (height, width) = entries.only(wanted), entries.shape

    def bound(in_reverse: Mask) -> float:
        return costs.total(_most(own.rows[~in_reverse]), _most(own.columns[in_reverse]))

    def make(in_reverse: Mask) -> Colouring:
        backward = _marked(np.flatnonzero(wanted)[in_reverse], len(entries))
        columns = _colour(entries.rows, entries.columns, wanted & ~backward, (height, width), starts)
        rows = _colour(entries.columns, entries.rows, backward, (width, height), np.array([0, height]))
        return Colouring(own, in_reverse, columns, rows)

    candidates = [np.zeros(len(own), bool), np.ones(len(own), bool)]
    if min(_most(own.rows), _most(own.columns)) > _FEW and None not in (costs.forward, costs.reverse):
        candidates += _divisions(own)
    best, cheapest = None, np.inf
    for least, k in sorted((bound(candidate), k) for k, candidate in enumerate(candidates)):
        if best is None or least < cheapest:
            made = make(candidates[k])
            cost = costs.total(made.forward, made.reverse)
            if best is None or cost < cheapest:
                best, cheapest = made, cost
    assert best is not None
    return best
