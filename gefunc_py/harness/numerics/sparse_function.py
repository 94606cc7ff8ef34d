"""A library's rows as one sparse function of a vector, with a start and bounds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.harness.numerics.moves import magnitudes
from gefunc_py.layout import Floats, Indices
from gefunc_py.pattern import times


class Evaluator(Protocol):
    """Calls a library. A row that it cannot evaluate is NaN. Entries are in the pattern's order."""

    def values(self, x: Floats) -> Floats: ...

    def jacobian(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the values and the entries."""

    def product(self, x: Floats, v: Floats) -> Floats:
        """Return each entry's derivative along v."""


@dataclass(frozen=True, eq=False)
class SparseFunction:
    """What `StartCheck` and a build's verification need to know of a library."""

    library: Evaluator
    has_products: bool
    pattern: csr_array
    start: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def scale(self) -> Floats:
        """Each variable's magnitude, or the room between its bounds if that is less."""
        return np.minimum(magnitudes(self.start), self.upper - self.lower)

    def direction(self, random: np.random.Generator) -> Floats:
        """Draw a direction in which no variable moves little, so that every entry of a row counts."""
        shares = random.uniform(-0.5, 0.5, len(self.start))
        return (shares + np.copysign(0.5, shares)) * self.scale

    def inward(self, move: Floats, reach: float) -> Floats:
        """Reverse the move wherever `reach` times it would lead from the start out of the bounds."""
        there = self.start + reach * move
        return np.where((there >= self.lower) & (there <= self.upper), move, -move)

    def entries(self, row: int) -> Indices:
        return np.arange(*self.pattern.indptr[row : row + 2])

    def times(self, entries: Floats, v: Floats) -> Floats:
        return times(self.pattern, entries, v)

    def jvp(self, x: Floats, v: Floats) -> Floats:
        """Return J·v, with the library's Jacobian at x."""
        return self.times(self.library.jacobian(x)[1], v)
