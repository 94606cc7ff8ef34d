"""Finds derivatives that are wrong at the start alone, for builds and for `gefunc check`.

A start is often a special point: zero, a bound, equal values. A guard such as `where(x == 0, 0, ...)` has the
right value there and the wrong slope. That differs from a kink, where any slope stands, in that the
derivatives on all sides of the point agree with each other. Differences are taken on the side within the
bounds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from gefunc_py.harness.numerics import differences
from gefunc_py.harness.numerics.sparse_function import SparseFunction
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.pattern import entry_rows, row_of

SOLVERS_OVERSHOOT = 1e-10  # how far outside its bounds a solver may ask for a point
REMEDY = (
    "A solver may stop there, or set off the wrong way. Move the start a little, or give that step a "
    "derivative rule that is right at this point."
)

# As shares of each variable's scale. Nearer a removable singularity, derivatives are lost in rounding.
_STEP, _SIDE_STEP = 1e-6, 3.7e-5
_LONG_STEPS = 6  # how many of the ladder's steps count as long
_TINY_STEPS = (1e-13, 3e-14, 1e-14)
_SIDES = 8  # The median of equal values looks smooth along any one line.
_AGREEMENT = 0.1  # of the error that is in question
_MOST_ROWS, _MOST_COLUMNS = 3, 4  # that are measured in full


@dataclass(frozen=True)
class StartFault:
    row: int
    order: int  # of the derivative
    columns: tuple[int, ...] = ()  # one for each order; none if only a sum of derivatives was found wrong
    returned: float = np.nan
    expected: float = np.nan


@dataclass(frozen=True, eq=False)
class _Derivative:
    """Order 1 differentiates the rows' values, and order 2 the Jacobian's entries."""

    order: int
    numbers: Callable[[Floats], Floats]
    along: Callable[[Floats, Floats], Floats]  # their derivatives at a point, along a direction


class StartCheck:
    """Reports at most one wrong derivative of each order in each block. `ends` has the row after each block.

    A relative error below `tolerance` passes. The check may go `overshoot` past a bound, to see a kink on it.
    """

    def __init__(self, function: SparseFunction, tolerance: float, overshoot: float, ends: Indices) -> None:
        self.function, self.tolerance, self.overshoot, self.ends = function, tolerance, overshoot, ends
        self.random = np.random.default_rng(1)
        self.x, self.u = function.start, function.inward(function.direction(self.random), 0.25)

    def _smooth(self, derivative: _Derivative, suspects: Mask, found: Floats, returned: Floats) -> Mask:
        """Return the suspects that are not at a kink, and whose differences settle."""
        function, x, u, allowed = self.function, self.x, self.u, _AGREEMENT * abs(found - returned)
        inside = derivative.along(x + _SIDE_STEP * u, u)
        for side in range(_SIDES):
            point = x + _SIDE_STEP * (function.direction(self.random) if side else -u)
            point = np.clip(point, function.lower - self.overshoot, function.upper + self.overshoot)
            suspects = suspects & ~(abs(derivative.along(point, u) - inside) > allowed)
            if not side and suspects.any():
                further = (derivative.numbers(x + _SIDE_STEP * u) - derivative.numbers(x)) / _SIDE_STEP
                suspects &= abs(further - found) <= allowed
            if not suspects.any():
                break
        return suspects

    def _measure(self, derivative: _Derivative, at: int, direction: Floats) -> tuple[float, float] | None:
        """If one number's derivative along a direction is wrong, return it and what differences give."""
        x, steps, one = self.x, differences.ladder()[2:], slice(at, at + 1)
        centre, returned = derivative.numbers(x)[one], derivative.along(x, direction)[one]
        scale = abs(centre) + abs(returned)

        @cache
        def line(t: float) -> Floats:
            return derivative.numbers(x + t * direction)[one].copy() if t > 0 else np.full(1, np.nan)

        for count in (len(steps), _LONG_STEPS):
            verdict = differences.measure(
                line, centre, returned, steps[:count],
                noise=differences.EPS * scale, scale=scale, allowance=self.tolerance * abs(returned),
            )  # fmt: skip
            if verdict.wrong[0]:
                break
        else:
            return None
        estimate = float(verdict.expected[0])
        if count == _LONG_STEPS:  # The short steps saw either a steep function, or nothing but rounding.
            nearest = [derivative.along(x + step * direction, direction)[at] for step in _TINY_STEPS]
            if (abs(nearest - returned) < _AGREEMENT * abs(estimate - returned)).all():
                return None
        return float(returned[0]), estimate

    def _locate(self, derivative: _Derivative, at: int) -> StartFault | None:
        """Measure one number in full, and look for the column at fault among those that jump most."""
        function, library, u, second = self.function, self.function.library, self.u, derivative.order == 2
        if not self._measure(derivative, at, u):
            return None
        row = row_of(function.pattern, at) if second else at
        entries, points = function.entries(row), (self.x, self.x + _STEP * u)
        columns = function.pattern.indices[entries]
        before, after = (library.product(x, u) if second else library.jacobian(x)[1] for x in points)
        jumps = abs((after - before)[entries] * u[columns])
        first = (int(function.pattern.indices[at]),) if second else ()
        for column in columns[np.argsort(-jumps, kind="stable")[:_MOST_COLUMNS]].tolist():
            alone = np.where(np.arange(len(u)) == column, u, 0)
            if u[column] and (pair := self._measure(derivative, at, alone)):
                returned, expected = (float(number / u[column]) + 0.0 for number in pair)
                return StartFault(row, derivative.order, (*first, column), returned, expected)
        return StartFault(row, derivative.order)

    def _examine(
        self, derivative: _Derivative, suspects: Mask, found: Floats, returned: Floats
    ) -> list[StartFault]:
        if not suspects.any():
            return []
        places = np.flatnonzero(self._smooth(derivative, suspects, found, returned))
        ends = self.function.pattern.indptr[self.ends] if derivative.order == 2 else self.ends
        errors, faults = abs(found - returned), []
        for part in np.split(places, np.searchsorted(places, ends[:-1])):
            worst = part[np.argsort(-errors[part], kind="stable")[:_MOST_ROWS]]
            faults.append(next(filter(None, (self._locate(derivative, int(at)) for at in worst)), None))
        return list(filter(None, faults))

    def faults(self, usual: Floats) -> Iterator[StartFault]:
        """Yield the faults. `usual` is the size of each row's J·v at an ordinary point nearby."""
        function, library, x, u = self.function, self.function.library, self.x, self.u
        values, entries = library.jacobian(x)
        products = library.product(x, u) if function.has_products else None
        values_there, entries_there = library.jacobian(x + _STEP * u)

        found, returned = (values_there - values) / _STEP, function.times(entries, u)
        reach, work = abs(u), abs(entries)  # In a large model, each new array costs more than its arithmetic.
        size = function.times(work, reach) + usual
        rounding = 100 * differences.EPS / _STEP * abs(values)
        suspects = abs(found - returned) > self.tolerance * size + rounding
        yield from self._examine(_Derivative(1, library.values, function.jvp), suspects, found, returned)
        if products is None:
            return
        size = function.times(np.abs(products, out=work), reach) + 0.1 * size
        allowed = np.where(suspects, np.inf, 10 * self.tolerance * size)
        np.subtract(entries_there, entries, out=work)
        work /= _STEP
        work -= products
        errors = np.abs(work, out=work)
        if not (function.times(errors, reach) > allowed).any():
            return
        found = (entries_there - entries) / _STEP
        suspects = errors * reach[function.pattern.indices] > allowed[entry_rows(function.pattern)]
        second = _Derivative(2, lambda at: library.jacobian(at)[1], library.product)
        yield from self._examine(second, suspects, found, products)
