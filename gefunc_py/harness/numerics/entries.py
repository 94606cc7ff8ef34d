"""Operations on the stored entries of a sparsity pattern."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.layout import Floats, Indices


def matrix(pattern: csr_array, entries: Floats) -> csr_array:
    """Return the matrix that has this pattern and these entries. It shares the pattern's index arrays."""
    return csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)


def times(pattern: csr_array, entries: Floats, v: Floats) -> Floats:
    """Multiply the matrix that has this pattern and these entries by a vector."""
    return np.asarray(matrix(pattern, entries) @ v)


def entry_rows(pattern: csr_array) -> Indices:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))


def entries_of(pattern: csr_array, rows: Indices) -> Indices:
    """Return the positions of these rows' stored entries, in the order in which a sweep gives them."""
    first = pattern.indptr[rows].astype(np.int64)
    lengths = pattern.indptr[rows + 1] - first
    return np.repeat(first - (np.cumsum(lengths) - lengths), lengths) + np.arange(lengths.sum())


def select(pattern: csr_array, keep: np.ndarray) -> csr_array:
    """Return the pattern of those stored entries that a mask keeps."""
    starts = np.r_[0, np.cumsum(keep)][pattern.indptr]
    return csr_array((np.ones(starts[-1], bool), pattern.indices[keep], starts), pattern.shape)
