"""Compares the library's derivatives with differences, so that a wrong derivative rule stops the build.

One random direction tests every entry of a row at once, and the judge is that of `gefunc check`. A build has
less time and may have a million rows, so it takes a short ladder of steps, and reports a row only if that is
wrong at several points nearby.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from gefunc_py.callbacks.box import Box
from gefunc_py.callbacks.derivatives import PIECEWISE_CONSTANT, is_piecewise_constant
from gefunc_py.errors import GefuncError
from gefunc_py.harness.numerics.differences import EPS, confirms, measure
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.progress import log
from gefunc_py.verification.points import Sampler
from gefunc_py.verification.under_test import FunctionUnderTest, UserFunction, boxes_in

_STEPS = (1e-5, 1e-3, 1e-4, 1e-6, 1e-7)  # in the order tried, as shares of each variable's scale
_CONFIRMATIONS = 7  # among a million noisy rows, some pass a few by chance
_ROUNDING = 200 * EPS / _STEPS[0]  # of a value: what its rounding may add to a difference quotient
_GROSS = 0.05  # an adaptive solver's derivative is right only to its tolerance, but not worse than this


def _compare(
    function: Callable[[Floats], Floats], x: Floats, v: Floats, centre: Floats, returned: Floats,
    allowed: Floats, rows: Mask,
) -> tuple[Mask, Floats]:  # fmt: skip
    """Return those of the rows whose derivative along v is wrong, and what differences give for them."""
    line = cache(lambda t: function(x + t * v))
    rows, allowed = rows & np.isfinite(returned), allowed + _ROUNDING * abs(centre)
    for step in _STEPS:
        if rows.any():
            rows &= ~confirms(line, centre, returned, step, 0.0, allowed)
    found, left = returned.copy(), np.flatnonzero(rows)
    if len(left):
        size = abs(centre[left])
        verdict = measure(
            lambda t: line(t)[left], centre[left], returned[left], np.sort(_STEPS)[::-1],
            noise=EPS * size, scale=size + abs(returned[left]), allowance=allowed[left],
        )  # fmt: skip
        rows[left], found[left] = verdict.wrong, verdict.expected
        # On so short a ladder, only the longest step may see a term that rounding has made into stairs.
        rows &= ~confirms(line, centre, returned, max(_STEPS), 0.0, 0.95 * abs(found - returned))
    return rows, found


def _boxes(original: UserFunction) -> list[Box]:
    return list(dict.fromkeys(box for box in boxes_in(original.jaxpr) if isinstance(box, Box)))


class DifferenceCheck:
    """Compares the library's derivatives with differences of its own values and first derivatives."""

    def __init__(self, tested: FunctionUnderTest, sampler: Sampler) -> None:
        self.tested, self.sampler, self.library = tested, sampler, tested.library
        self.has_rules, self.iterates = tested.traits.has_rules, tested.traits.iterates
        rough = tested.traits.may_raise or tested.traits.narrow
        self.tolerance = 1e-3 if rough else 1e-4 if self.iterates else 1e-5

    @cached_property
    def _smooth_rows(self) -> Mask:
        """The rows with no piecewise constant black box. Such a box gets a warning in place of a check."""
        tested, is_smooth = self.tested, np.ones(len(self.tested.originals), bool)
        for k, original in enumerate(tested.originals if tested.traits.calls_python else ()):
            for box in filter(is_piecewise_constant, _boxes(original)):
                is_smooth[k] = False
                log.warning("The black box %s %s\n  at %s", box.name, PIECEWISE_CONSTANT, original.origin)
        return tested.for_each_row(is_smooth)

    def _first(
        self, x: Floats, entries: Floats, direction: Floats, rows: Mask
    ) -> tuple[Mask, Floats, Floats]:
        """Return the rows with a wrong J·v, their differences, and their relative errors."""
        returned = self.tested.times(entries, direction)
        size = self.tested.times(abs(entries), abs(direction))
        values = self.library.values
        wrong, found = _compare(values, x, direction, values(x), returned, self.tolerance * size, rows)
        if not self.has_rules:  # then a value that does not move has been lost in rounding
            wrong &= found != 0
        return wrong, found, (found - returned) / np.maximum(size, abs(found))

    def _second(self, x: Floats, rows: Mask, direction: Floats, weights: Floats) -> Mask:
        tested = self.tested
        entries, products = self.library.jacobian(x)[1], self.library.product(x, direction)
        tolerance = _GROSS if self.iterates else 10 * self.tolerance
        allowed = tolerance * tested.times(abs(products) + 1e-3 * abs(entries), abs(weights))
        centre, returned = tested.times(entries, weights), tested.times(products, weights)
        return _compare(lambda at: tested.jvp(at, weights), x, direction, centre, returned, allowed, rows)[0]

    def _wrong_entry(self, x: Floats, entries: Floats, direction: Floats, row: int) -> str:
        """Bisect the row's columns until one is left, and describe its wrong derivative."""
        tested, columns = self.tested, self.tested.pattern.indices
        only = np.arange(tested.pattern.shape[0]) == row

        def test(some: Indices) -> tuple[bool, float]:
            part = np.zeros_like(direction)
            part[columns[some]] = direction[columns[some]]
            wrong, found, _ = self._first(x, entries, part, only)
            return bool(wrong[row]), float(found[row])

        suspects = tested.entries(row)
        while len(suspects) > 1:
            left, right = np.array_split(suspects, 2)
            suspects = left if test(left)[0] else right
        (wrong, found), column = test(suspects), int(columns[suspects[0]])
        if not wrong:
            return f"The derivatives of {tested.row_name(row)} disagree with differences of its values"
        return (
            f"The derivative of {tested.row_name(row)} in {tested.column_name(column)} is "
            f"{entries[suspects[0]]:.8g} where that is {x[column]:.8g}, but differences of its values give "
            f"{found / direction[column]:.8g}"
        )

    def _same_values(self, values: Floats, others: Floats, size: Floats) -> None:
        """A derivative rule gives a value too, which must be the function's own."""
        apart = abs(values - others) > (_GROSS if self.iterates else 1e-3) * (abs(values) + size) + 1e-9
        for row in np.flatnonzero(apart)[:1].tolist():
            raise GefuncError(
                f"{self.tested.row_name(row)} is {values[row]:.8g} near the start, but {others[row]:.8g} "
                "when its derivatives are taken too. A custom_jvp or custom_vjp must return the function's "
                "own value.",
                self.tested.owner(row).origin,
            )

    def _confirmed(self, x: Floats, wrong: Mask, test: Callable[[Floats, Mask], Mask]) -> Mask:
        for _ in range(_CONFIRMATIONS):
            if wrong.any():
                wrong = test(x + self.sampler.draw(-0.005, 0.005), wrong)
        return wrong

    def _report(self, finding: str, error: float, row: int) -> None:
        if self.iterates and error < _GROSS:
            log.warning("%s. If it holds an iterative solver, tighten that solver's tolerances.", finding)
            self.tolerance = _GROSS
            return
        if boxes := _boxes(self.tested.owner(row)):
            remedies = (
                f"Correct the `jacobian` of {box.name}."
                if box.options.jacobian
                else f"Check that the black box {box.name} is smooth, with no jumps and no state."
                for box in boxes
            )
            remedy = " ".join(dict.fromkeys(remedies)) + " Or else a `pattern` or a derivative rule is wrong."
        elif self.has_rules:
            remedy = (
                "Correct its custom_jvp, custom_vjp or Jacobian, and remove any stop_gradient on a variable."
            )
        else:
            remedy = (
                "Look for a step that loses its digits, or a loop that ends before its derivative settles."
            )
        raise GefuncError(f"{finding}. {remedy}", self.tested.owner(row).origin)

    def at(self, x: Floats, direction: Floats, weights: Floats) -> tuple[Mask, Mask]:
        """Return the rows that could be checked, and those whose second derivatives are wrong.

        Raises GefuncError for a wrong first derivative.
        """
        tested, sampler = self.tested, self.sampler
        alone = self.library.values(x)
        values, entries = self.library.jacobian(x)
        size = tested.times(abs(entries), tested.scale)
        rows = np.isfinite(values) & np.isfinite(size)
        judged = rows & self._smooth_rows
        if self.has_rules:
            self._same_values(alone, values, size)
        wrong, _, errors = self._first(x, entries, direction, judged)

        def first_again(at: Floats, suspects: Mask) -> Mask:
            length = sampler.random.uniform(0.5, 1)
            still, _, now = self._first(at, self.library.jacobian(at)[1], length * direction, suspects)
            return still & (now * errors > 0)

        def second_again(at: Floats, suspects: Mask) -> Mask:
            return self._second(at, suspects, sampler.direction(), sampler.direction())

        if (wrong := self._confirmed(x, wrong, first_again)).any():
            row = int(np.where(wrong, abs(errors), -1).argmax())
            self._report(self._wrong_entry(x, entries, direction, row), abs(errors[row]), row)
        if not tested.has_products:
            return rows, np.zeros_like(rows)
        return rows, self._confirmed(x, self._second(x, judged, direction, weights), second_again)
