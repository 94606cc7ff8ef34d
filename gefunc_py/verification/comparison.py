"""Compares the library with plain JAX: its values, J·v, H·v, constants and pattern.

One random direction tests every entry of every row at once. A mismatch is reported only where JAX's number is
finite, and rounding cannot account for the difference.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.protocol import is_poison
from gefunc_py.harness.numerics import moves
from gefunc_py.harness.numerics.differences import Line, confirms
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.pattern import row_of
from gefunc_py.progress import log
from gefunc_py.verification.points import Sampler
from gefunc_py.verification.reference import Reference
from gefunc_py.verification.under_test import FunctionUnderTest

_SAFETY = 8  # times the estimated rounding error
_SOLVED = 0.05  # a rule that runs an iterative solver is not quite linear in the direction
_FLOOR = 1e-290  # XLA flushes subnormal numbers to zero
_PATTERN_WORK, _MOST_TRIALS = 1e6, 48
_REMEDY = (
    "The fault is in gefunc-py or in a package that it uses, so please report it. Meanwhile, try the other "
    "back end, or write that step another way."
)


class ReferenceCheck:
    """Compares the library with the reference, and raises GefuncError for a mismatch."""

    def __init__(
        self, tested: FunctionUnderTest, reference: Reference, sampler: Sampler, v: Floats, w: Floats
    ) -> None:
        self.tested, self.reference, self.sampler = tested, reference, sampler
        traits = tested.traits
        self.tolerance = 1e-4 if traits.narrow else 1e-6 if traits.iterates or traits.may_raise else 1e-8
        self.v, self.w = v, w
        if (fixed := tested.scale == 0).any():  # GAMS may set them free
            scale = moves.magnitudes(tested.start)
            self.v = np.where(fixed, scale * sampler.random.uniform(0.5, 1, len(v)), v)
            self.w = np.where(fixed, scale * sampler.random.uniform(0.5, 1, len(w)), w)
        self.has_reference = True

    @property
    def is_thorough(self) -> bool:
        """Whether it compares every order of derivative that the library offers."""
        return self.has_reference and self.reference.order > self.tested.has_products

    def _place(self, x: Floats, row: int, *others: int) -> str:
        tested = self.tested
        columns = list(dict.fromkeys((*others, *tested.pattern.indices[tested.entries(row)[:5]].tolist())))
        shown = ", ".join(f"{tested.column_name(column)} = {x[column]:.10g}" for column in columns[:4])
        return shown + ", ..." * (len(columns) > 4)

    def _report(self, finding: str, row: int, x: Floats) -> None:
        """Raise GefuncError. If the function has no one right result, warn and drop the reference instead."""
        tested, owner = self.tested, self.tested.owner(row)
        value = self.reference.values(x)[row]
        others = (Reference(tested, 0, afresh).values(x)[row] for afresh in (False, True))
        if any(abs(other - value) > 1e-3 * self.tolerance * abs(value) for other in others):
            warning = (
                f"{owner.name} is a different function each time that it runs, so the library cannot be "
                "verified against it. Draw random numbers outside it or from a fixed seed, and keep no state "
                "in it."
            )
        elif tested.traits.calls_python:
            warning = (
                f"{finding}. Its Python code gives other results inside the library than here. Look for "
                "state, or for a file or a setting that it reads."
            )
        elif tested.traits.ambiguous:
            warning = (
                f"{finding}. It may depend on the sign or the order of eigenvectors, singular vectors or QR "
                "factors, which are a matter of choice. Write it so that they do not matter."
            )
        else:
            raise GefuncError(f"{finding}. {_REMEDY}", owner.origin)
        log.warning("%s\n  at %s", warning, owner.origin)
        self.has_reference = False

    def _line(self, field: str, x: Floats) -> Line:
        """Return the function of t whose derivative at 0 is J·v, or w·H·v."""
        if field == "jvp":
            return lambda t: self.reference.values(x + t * self.v)
        return lambda t: self.tested.jvp(x + t * self.v, self.w)

    def _throughout(self, rows: Mask) -> Mask:
        """Keep the rows of those equations in which every row is marked."""
        return self.tested.for_each_row(np.logical_and.reduceat(rows, np.r_[0, self.tested.ends[:-1]]))

    def _mismatches(
        self, field: str, given: Floats, size: Callable[[], Floats], x: Floats, expected: Floats
    ) -> Mask:
        """Compare one field of `Expected`. `size` is that of its terms, which most comparisons do without."""
        gap = abs(given - expected)
        traits = self.tested.traits
        solved = traits.iterates and traits.has_rules and field != "value"
        tolerance = _SOLVED if solved else self.tolerance
        wrong = gap > tolerance * abs(expected)
        if wrong.any():
            wrong &= gap > tolerance * (size() + abs(expected)) + _FLOOR
        # One undefined row may fail others, and so may a check of Equinox's.
        refuses = field == "value" and np.isnan(gap).any() and not traits.may_raise
        if refuses:
            wrong |= np.isnan(given) & self._throughout(np.isfinite(expected))
        if not wrong.any():
            return wrong
        rounding = getattr(self.reference.rounding_error(x, self.v, self.w), field)
        if refuses:
            gap[np.isnan(gap) & self._throughout(rounding <= 1e-6 * abs(expected))] = np.inf
        wrong &= gap > _SAFETY * rounding
        if wrong.any() and field in ("jvp", "hvp"):  # the build mends some of JAX's own derivatives
            line = self._line(field, x)
            wrong &= ~confirms(line, line(0), given, 1e-6, 0.0, 0.01 * gap)
        return wrong

    def _first_derivative(self, x: Floats, jacobian: Floats, row: int) -> str:
        """Bisect all the columns, since the pattern may lack the one at fault, and describe that one."""
        tested, v = self.tested, self.v
        entries = tested.entries(row)
        own = np.zeros(len(x))
        own[tested.pattern.indices[entries]] = jacobian[entries]

        def jvp(columns: Indices) -> float:
            part = np.zeros(len(x))
            part[columns] = v[columns]
            return float(self.reference.at(x, part, self.w).jvp[row])

        suspects = np.arange(len(x))
        while len(suspects) > 1:  # Keep the half with the greater error.
            suspects = max(np.array_split(suspects, 2), key=lambda some: abs(jvp(some) - own[some] @ v[some]))
        column = int(suspects[0])
        said = f"the derivative of {tested.row_name(row)} in {tested.column_name(column)}"
        truth = f"JAX gives {jvp(np.array([column])) / v[column]:.10g} at {self._place(x, row, column)}"
        entry = entries[tested.pattern.indices[entries] == column]
        if not len(entry):
            return f"The library's pattern leaves out {said}, but {truth}"
        if not is_poison(tested.constants()[entry]).any():
            return f"The library takes {said} for the constant {own[column]:.10g}, but {truth}"
        return f"The library gives {own[column]:.10g} for {said}, but {truth}"

    def at(self, x: Floats, order: int = 2, values_alone: bool = True) -> None:
        """Compare the values, and the derivatives up to this order."""
        if not self.has_reference:
            return
        tested, library = self.tested, self.tested.library
        # Once the library has the derivatives at a point, it serves the values from the same kernel.
        alone = library.values(x) if values_alone else None
        values, jacobian = library.jacobian(x)
        expected = self.reference.at(x, self.v, self.w)

        @cache
        def size() -> Floats:
            return np.nan_to_num(tested.times(abs(jacobian), abs(self.v)))

        def hvp_size() -> Floats:
            return tested.times(abs(products), abs(self.w)) + 1e-3 * size()

        fields = {"jvp_primal": values} if alone is None else {"value": alone, "jvp_primal": values}
        if min(order, self.reference.order) > 0:
            fields["jvp"] = tested.times(jacobian, self.v)
        if min(order, self.reference.order) > 1:
            products = library.product(x, self.v)
            fields["hvp"] = tested.times(products, self.w)
        for field, given in fields.items():
            truth = getattr(expected, field)
            if field == "jvp_primal" and tested.traits.has_rules:  # either value stands
                truth = np.where(abs(values - expected.value) < abs(values - truth), expected.value, truth)
            wrong = self._mismatches(field, given, hvp_size if field == "hvp" else size, x, truth)
            for row in np.flatnonzero(wrong)[:1].tolist():
                name, but = tested.row_name(row), f"but JAX gives {truth[row]:.10g} at {self._place(x, row)}"
                if field == "jvp":
                    finding = self._first_derivative(x, jacobian, row)
                elif field == "hvp":
                    said = f"{given[row]:.10g} along a pair of directions"
                    finding = f"The library's second derivatives of {name} give {said}, {but}"
                else:
                    said = "no value" if np.isnan(given[row]) else f"{given[row]:.10g}"
                    finding = f"The library gives {said} for {name}, {but}"
                return self._report(finding, row, x)

    def _constants(self, x: Floats) -> None:
        """Mode 3's derivatives have been compared with JAX's, so mode 4 need only agree with them."""
        tested = self.tested
        jacobian, constants = tested.library.jacobian(x)[1], tested.constants()
        unlike = ~is_poison(constants) & (constants != jacobian)
        for entry in np.flatnonzero(unlike & ~np.isnan(jacobian))[:1].tolist():
            row, column = row_of(tested.pattern, entry), int(tested.pattern.indices[entry])
            raise GefuncError(
                f"The library declares the derivative of {tested.row_name(row)} in "
                f"{tested.column_name(column)} to be the constant {constants[entry]:.10g}, but gives "
                f"{jacobian[entry]:.10g} at {self._place(x, row, column)}. {_REMEDY}",
                tested.owner(row).origin,
            )

    def _pattern(self, x: Floats, targets: list[Floats]) -> None:
        """Move some variables at a time. This finds a dependence that has no slope, as on a condition."""
        tested, pattern, n = self.tested, self.tested.pattern, len(x)
        if pattern.nnz == pattern.shape[0] * n:
            return
        trials = int(np.clip(_PATTERN_WORK / sum(pattern.shape), 1, _MOST_TRIALS))
        if not tested.traits.ranges_freely:
            trials = min(trials, 6)
        share = 1 / (1 + np.median(np.diff(pattern.indptr)))
        before = self.reference.values(x)
        jacobian = tested.library.jacobian(x)[1]
        for trial in range(min(trials, n)):
            moving = np.arange(n) == trial if n <= trials else self.sampler.random.random(n) < share
            apart = ~(pattern @ moving)
            for target in targets if apart.any() else ():
                moved = np.where(moving, target, x)
                gap = abs(self.reference.values(moved) - before)
                wrong = apart & (gap > _FLOOR) & np.isfinite(gap)
                if wrong.any():
                    wrong &= gap > self.tolerance * (abs(before) + tested.times(abs(jacobian), abs(x)))
                for point in (x, moved):
                    if wrong.any():
                        wrong &= gap > _SAFETY * self.reference.rounding_error(point, self.v, self.w).value
                for row in np.flatnonzero(wrong)[:1].tolist():
                    return self._report_dependence(x, moved, row)

    def _report_dependence(self, x: Floats, moved: Floats, row: int) -> None:
        """Report which of the moved variables changes the row."""
        tested, columns = self.tested, np.flatnonzero(x != moved)

        def value(point: Floats) -> float:
            return float(self.reference.values(point)[row])

        start = value(x)
        half = abs(value(moved) - start) / 2
        at = moves.first_change(x, moved, columns, lambda point: not abs(value(point) - start) < half)
        before, after = (value(moves.moved(x, moved, columns[:count])) for count in (at, at + 1))
        column = int(columns[at])
        finding = (
            f"The library's pattern leaves {tested.column_name(column)} out of {tested.row_name(row)}, but "
            f"JAX gives {before:.10g} where that is {x[column]:.10g}, and {after:.10g} where it is "
            f"{moved[column]:.10g}"
        )
        self._report(finding, row, x)

    def structure(self, x: Floats, targets: list[Floats]) -> None:
        """Compare the constants at x, and the pattern as the variables move from there to each target."""
        self._constants(x)
        if self.has_reference and not self.tested.traits.calls_python:
            self._pattern(x, targets)
