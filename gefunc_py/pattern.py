"""Operations on sparsity patterns, which the build and the harness share."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from gefunc_py.layout import Floats, Indices


def pattern_of(rows: Any, columns: Any, shape: tuple[int, int]) -> csr_array:
    """Return the pattern that has an entry at each of these rows and columns."""
    return csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def matrix(pattern: csr_array, entries: Floats) -> csr_array:
    """Return the matrix that has this pattern and these entries. It shares the pattern's index arrays."""
    return csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def times(pattern: csr_array, entries: Floats, v: Floats) -> Floats:
    """Multiply the matrix that has this pattern and these entries by a vector."""
    return np.asarray(matrix(pattern, entries) @ v)


def entry_rows(pattern: csr_array) -> Indices:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))


def row_of(pattern: csr_array, entry: int) -> int:
    return int(np.searchsorted(pattern.indptr, entry, side="right")) - 1


def ranges(firsts: Indices, lengths: Indices) -> Indices:
    """Return the ranges that have these first numbers and these lengths, end to end."""
    return np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def entries_of(pattern: csr_array, rows: Indices) -> Indices:
    """Return the positions of these rows' stored entries, in the order in which a sweep gives them."""
    first = pattern.indptr[rows].astype(np.int64)
    return ranges(first, pattern.indptr[rows + 1] - first)


def select(pattern: csr_array, keep: np.ndarray) -> csr_array:
    """Return the pattern of those stored entries that a mask keeps."""
    starts = np.r_[0, np.cumsum(keep)][pattern.indptr]
    return csr_array((np.ones(starts[-1], bool), pattern.indices[keep], starts), pattern.shape)


def colour_columns(pattern: csr_array | coo_array) -> Indices:
    """Give each column in turn the first colour that none of its rows has yet. An empty column gets -1."""
    by_column = pattern.tocsc()
    present = np.flatnonzero(np.diff(by_column.indptr))
    ends, rows = [0, *by_column.indptr[present + 1].tolist()], memoryview(by_column.indices)
    taken, chosen = [0] * pattern.shape[0], []  # each row's colours are the bits of an integer
    for first, last in pairwise(ends):
        used, own = 0, rows[first:last]
        for row in own:
            used |= taken[row]
        free = ~used & (used + 1)
        chosen.append(free.bit_length() - 1)
        for row in own:
            taken[row] |= free
    colours = np.full(pattern.shape[1], -1)
    colours[present] = chosen
    return colours


def colour_classes(colours: Indices) -> list[Indices]:
    """Return the ascending positions of each colour from 0 up. Negative colours are left out."""
    order = np.argsort(colours, kind="stable")
    return np.split(order, np.searchsorted(colours[order], np.arange(colours.max(initial=-1) + 1)))[1:]
