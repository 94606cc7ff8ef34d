"""The points at which functions are checked. No domain is declared, so they range widely."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.harness.numerics.moves import magnitudes
from gefunc_py.layout import Floats, Signature
from gefunc_py.progress import log
from gefunc_py.readers.vectors import as_vector

_RANGES = ((0.1, 0.9), (1.1, 3), (-2, 2))
_NEAR_START = ((-0.01, 0.01), (-0.1, 0.1), (-0.3, 0.3))  # relative
_FAR_RANGES = ((-0.9, -0.1), (5, 50), (250, 400), (1e3, 1e6))  # only if need be, as powers underflow there
_TRIES = 8  # in each range


class ArgumentPoints:
    """Draws points from the user's start and bounds, which arguments of one name and shape share."""

    def __init__(self, functions: Sequence[Signature], start: Any, lower: Any, upper: Any) -> None:
        distinct = {(a.name, a.shape): a for function in functions for a in function.arguments}
        self._all = Signature("", tuple(distinct.values()))
        shapes = Counter(name for name, _ in distinct)
        self._ambiguous = {name for name, count in shapes.items() if count > 1}
        ends = np.cumsum([argument.size for argument in self._all.arguments])
        self._columns = {
            key: np.arange(end - argument.size, end)
            for (key, argument), end in zip(distinct.items(), ends, strict=True)
        }
        self._start = None if start is None else self._vector(start, 1.0, "start")
        self._lower = self._vector(lower, -np.inf, "lower bound")
        self._upper = self._vector(upper, np.inf, "upper bound")
        for column in np.flatnonzero(self._lower > self._upper)[:1]:
            raise GefuncError(
                f"The lower bound of {self._all.element_name(column)} is above its upper bound."
            )

    def _vector(self, given: Any, default: float, what: str) -> Floats:
        defaults = np.full(self._all.size, default)
        return as_vector(given, defaults, what, self._place, self._all.element_name, self._all)

    def _place(self, name: str) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]] | None:
        symbol, bracket, inside = name.partition("(")
        labels = [[label.strip(" '\"")] for label in inside.removesuffix(")").split(",")]
        for argument in self._all.arguments:
            columns = self._columns[argument.name, argument.shape]
            if argument.name != symbol.strip():
                continue
            if argument.name in self._ambiguous:
                self._ambiguous.remove(argument.name)
                log.warning(
                    "The functions have arguments called %s with several shapes, and a start or a bound by "
                    "that name may reach only the first. Give the others names of their own.",
                    argument.name,
                )
            if not bracket:
                return columns, np.arange(argument.size), argument.shape
            if len(labels) == argument.dimension and (at := argument.find_labels(labels))[0] >= 0:
                return columns[at], np.zeros(1, int), ()
        return None

    def _of(self, function: Signature, values: Floats) -> Floats:
        return values[np.concatenate([self._columns[a.name, a.shape] for a in function.arguments])]

    def start(self, function: Signature) -> Floats | None:
        if self._start is None:
            return None
        return self._of(function, np.clip(self._start, self._lower, self._upper))

    def groups(self, function: Signature, far: bool = False) -> Iterator[Floats]:
        """Yield arrays of points. In each, the first at which the function has a value is checked."""
        random, start = np.random.default_rng(0), None if far else self.start(function)
        lower, upper = self._of(function, self._lower), self._of(function, self._upper)
        for low, high in _FAR_RANGES if far else _RANGES if start is None else _NEAR_START:
            points = random.uniform(low, high, (_TRIES, function.size))
            if start is not None:
                points = start + points * magnitudes(start)
            room = (upper - lower) * random.uniform(0.1, 0.9, points.shape)
            inward = np.minimum(abs(points) + 0.1, room)  # for what lies outside the bounds
            with np.errstate(invalid="ignore"):
                below, above = lower + inward, upper - inward
            yield np.where(points < lower, below, np.where(points > upper, above, points))
