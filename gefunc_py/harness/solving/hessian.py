"""The Hessian of the Lagrangian, recovered from a few mode 5 sweeps.

A sweep along the sum of one colour's columns gives every row's H·v. There are two ways to colour:

- by rows: no row is nonlinear in two columns of a colour, so each row's product is a column of its Hessian;
- by the Hessian's pattern, where the manifest has it: a long row such as Σx² then needs one colour. The
  densest columns get a colour each, and symmetry gives their rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array, tril

from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.pattern import colour_classes, colour_columns, entries_of, entry_rows, select

_MOST_ENTRIES = 20_000_000
_MOST_WORK = 2e8  # colours times the Jacobian's nonzeros


@dataclass(frozen=True, eq=False)
class Recovery:
    """How to read a Hessian from products. Slot k is entry (rows[k], columns[k]) of its lower triangle."""

    rows: Indices
    columns: Indices
    seeds: list[Indices]  # the columns of each colour
    reads: list[tuple[Indices, Indices, Indices]]  # for each colour: positions, slots and the columns moved
    summed_by: Indices | None  # each Jacobian entry's column, when positions are in the sum over the rows

    def __call__(
        self, weighted_product: Callable[[Indices], Floats], n: int, steps: Floats | None = None
    ) -> Floats:
        """The product moves each column of a seed by its step, which is 1 by default."""
        values = np.zeros(len(self.rows))
        for seed, (positions, slots, moved) in zip(self.seeds, self.reads, strict=True):
            product = weighted_product(seed)
            if self.summed_by is not None:
                product = np.bincount(self.summed_by, product, n).astype(float, copy=False)
            np.add.at(values, slots, product[positions] / (1 if steps is None else steps[moved]))
        return values


def _reads(
    colours: Indices, moved: Indices, positions: Indices, slots: Indices
) -> list[tuple[Indices, Indices, Indices]]:
    found = [(positions[at], slots[at], moved[at]) for at in colour_classes(colours[moved])]
    return found + [(positions[:0], slots[:0], moved[:0])] * (int(colours.max(initial=-1)) + 1 - len(found))


def _by_rows(nonlinear: csr_array, places: Indices) -> Recovery:
    n, lengths, rows = nonlinear.shape[1], np.diff(nonlinear.indptr), entry_rows(nonlinear)
    read = np.repeat(np.arange(nonlinear.nnz), lengths[rows])
    j, k = nonlinear.indices[read].astype(np.int64), nonlinear.indices[entries_of(nonlinear, rows)]
    read, j, k = read[j >= k], j[j >= k], k[j >= k]
    keys, slots = np.unique(j * n + k, return_inverse=True)
    colours = colour_columns(nonlinear)
    return Recovery(
        keys // n, keys % n, colour_classes(colours), _reads(colours, k, places[read], slots), None
    )


def _hubs(hessian: csr_array) -> tuple[Indices, int]:
    """Find the columns that are best given a colour each, and estimate the number of colours."""
    degrees = np.diff(hessian.indptr)
    order = np.argsort(-degrees, kind="stable")
    cost = np.arange(len(order) + 1) + np.r_[degrees[order], 0]
    return order[: cost.argmin()], int(cost.min())


def _by_pattern(hessian: csr_array, hubs: Indices, entry_columns: Indices) -> Recovery:
    is_hub = np.isin(np.arange(hessian.shape[0]), hubs)
    colours = colour_columns(select(hessian, ~is_hub[entry_rows(hessian)] & ~is_hub[hessian.indices]))
    colours[hubs] = colours.max(initial=-1) + 1 + np.arange(len(hubs))
    j, k = (axis.astype(np.int64) for axis in tril(hessian, format="coo").coords)
    read, moved = np.where(is_hub[j], k, j), np.where(is_hub[j], j, k)
    return Recovery(
        j, k, colour_classes(colours), _reads(colours, moved, read, np.arange(len(j))), entry_columns
    )


def plan(pattern: csr_array, nonlinear: Mask, free: Mask, hessian: csr_array | None) -> Recovery | None:
    """Plan the recovery over the free columns, or return None if the Hessian is too dense to be useful."""
    keep = nonlinear & free[pattern.indices]
    lengths = np.diff(select(pattern, keep).indptr).astype(np.int64)
    longest, entries = int(lengths.max()), int(lengths @ lengths)
    if hessian is not None:
        hessian = select(hessian, free[entry_rows(hessian)] & free[hessian.indices])
        hubs, colours = _hubs(hessian)
        if (colours <= longest or entries > _MOST_ENTRIES) and colours * pattern.nnz <= _MOST_WORK:
            return _by_pattern(hessian, hubs, pattern.indices)
    if entries > _MOST_ENTRIES or longest * pattern.nnz > _MOST_WORK:
        return None
    return _by_rows(select(pattern, keep), np.flatnonzero(keep))
