"""The coefficients of the linear and quadratic rows, read from the compiled library.

Row i of a linear or quadratic block is

    offset[i] + linear[i] @ x + x @ H @ x / 2,    H = quadratic[i * n : (i + 1) * n]

so its value and gradient at 0 give the first two, and a few Hessian-vector products give H.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csc_array

from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.host import SweepReply
from gefunc_py.harness.mock.session import Session, quoted
from gefunc_py.harness.solving.hessian import plan
from gefunc_py.layout import Floats, Indices, Layout, Rows
from gefunc_py.pattern import entry_rows, matrix
from gefunc_py.progress import step

_LONG_STEP = 2.0**30  # a gradient of a quadratic is linear, so the longer the step the less the rounding
_TOLERANCE = 1e-8  # of the sum of the sizes of a row's terms

Terms = tuple[Indices, Indices, Indices, Floats]  # the model's row, the place in its Hessian, and the value


@dataclass(frozen=True, eq=False)
class Matrices:
    pattern: csc_array
    offset: Floats  # NaN for the rows of a general block
    linear: csc_array  # of a general block, just the constant derivatives
    quadratic: csc_array  # the rows' Hessians, one under another


def constant_derivatives(session: Session, layout: Layout) -> Floats:
    """Return a number for each stored entry of the pattern, with 0 where the derivative varies."""
    if session.constants is None:
        return np.zeros(layout.pattern.nnz)
    return np.where(layout.constant, session.accept(session.constants, "constant derivatives").entries, 0.0)


class _CoefficientReader:
    """One equation's rows. They are evaluated alone, as other rows may have no value at these points."""

    def __init__(self, session: Session, layout: Layout, rows: Rows) -> None:
        self.session, self.layout, self.name = session, layout, rows.equation.name
        self.numbers = rows.indices
        self.pattern = layout.pattern[rows.span]
        self.varies = ~layout.constant[layout.entries(rows)]
        self.origin = np.zeros(layout.pattern.shape[1])
        self.at_origin = self.evaluate(self.origin)

    def _accept(self, sweep: SweepReply) -> SweepReply:
        if sweep.codes.any():
            row = self.layout.row_name(self.numbers[np.flatnonzero(sweep.codes)[0]])
            raise GefuncError(
                f"The library cannot evaluate {row} at a point that the export needs, so its coefficients "
                f"are unknown. Look for a term that is not finite everywhere.{quoted(sweep.messages)}"
            )
        return sweep

    def evaluate(self, x: Floats) -> SweepReply:
        return self._accept(self.session.loaded.sweep(x, self.numbers, dodrv=True, newpt=True, stop_at=1))

    def _product(self, seed: Indices) -> Floats:
        v = self.origin.copy()
        v[seed] = 1
        if not self.session.offers_products:
            return (self.evaluate(_LONG_STEP * v).entries - self.at_origin.entries) / _LONG_STEP
        return self._accept(self.session.loaded.products(self.origin, v, self.numbers, stop_at=1)).entries

    def hessians(self) -> Iterator[Terms]:
        """Yield the nonzeros of the Hessians' lower triangles, one colour at a time."""
        columns, n = self.pattern.indices, self.origin.size
        nonlinear = np.bincount(columns[self.varies], minlength=n) > 0
        recovery = plan(self.pattern, self.varies, nonlinear, self.layout.hessian_pattern)
        if recovery is None:
            raise GefuncError(
                f"The quadratic part of {self.name} is too large to export. Give the inner sums variables "
                "and equations of their own, so that each product has few terms."
            )
        owners = self.numbers[entry_rows(self.pattern)]
        for seed, (positions, slots, _) in zip(recovery.seeds, recovery.reads, strict=True):
            product = self._product(seed)
            if recovery.summed_by is not None:  # the positions are columns, which any row may have
                of_column = np.full(n, -1)
                of_column[positions] = slots
                positions = np.flatnonzero(of_column[columns] >= 0)
                slots = of_column[columns[positions]]
            nonzero = product[positions] != 0
            positions, slots = positions[nonzero], slots[nonzero]
            yield owners[positions], recovery.rows[slots], recovery.columns[slots], product[positions]


def _stacked(parts: list[Terms], m: int, n: int) -> csc_array:
    if not parts:
        return csc_array((m * n, n))
    i, j, k, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    above, top = j != k, i.astype(np.int64) * n
    places = np.r_[top + j, (top + k)[above]], np.r_[k, j[above]].astype(np.int64)
    return coo_array((np.r_[values, values[above]], places), (m * n, n)).tocsc()


def _verify(found: Matrices, blocks: list[_CoefficientReader]) -> None:
    """The matrices must give the library's values at a point that had no part in making them."""
    m, n = found.linear.shape
    x = np.random.default_rng(0).uniform(0.5, 1.5, n)
    stored = found.quadratic.tocoo()
    rows, terms = stored.row // n, stored.data * x[stored.row % n] * x[stored.col] / 2
    values = found.offset + found.linear @ x + np.bincount(rows, terms, m)
    sizes = np.abs(found.offset) + abs(found.linear) @ x + np.bincount(rows, np.abs(terms), m)
    for block in blocks:
        given, at = block.evaluate(x).values, block.numbers
        for k in np.flatnonzero(~(np.abs(given - values[at]) <= _TOLERANCE * (1 + sizes[at])))[:1]:
            raise GefuncError(
                f"The matrices give {values[at[k]]:.12g} for {block.layout.row_name(at[k])} where the "
                f"library gives {given[k]:.12g}, so nothing is exported. Run `gefunc check` on the library."
            )


def matrices(session: Session, layout: Layout) -> Matrices:
    pattern, (m, n) = layout.pattern, map(int, layout.pattern.shape)
    offset, slopes = np.full(m, np.nan), constant_derivatives(session, layout)
    blocks: list[_CoefficientReader] = []
    hessians: list[Terms] = []
    for rows in layout.rows:
        if rows.degree != "general" and len(rows.elements):
            with step(f"Reading the coefficients of {rows.equation.name}"):
                block = _CoefficientReader(session, layout, rows)
                offset[rows.span] = block.at_origin.values
                slopes[layout.entries(rows)] = block.at_origin.entries
                hessians += block.hessians() if block.varies.any() else []
                blocks.append(block)
    linear = matrix(pattern, slopes).tocsc()
    linear.eliminate_zeros()
    found = Matrices(pattern.tocsc(), offset, linear, _stacked(hessians, m, n))
    _verify(found, blocks)
    return found
