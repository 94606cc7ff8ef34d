"""Calls a black box during a solve, once for each point, and for many cases at once if it is vectorized."""

from __future__ import annotations

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gefunc_py.callbacks.box import UNDEFINED, Box, Record
from gefunc_py.errors import CannotEvaluate, GefuncError

Shape = tuple[int, ...]

_SHORT_POINT = 8  # numbers; the cache knows a longer point by its digest
_FAULTS_OF_CODE = ("AttributeError", "NameError", "SystemExit", "TypeError")
_FUNCTION_NAMES = ("black box", "`jacobian` of", "`hessian` of")  # by order
_ONE_BY_ONE = "If it takes one case at a time, call it through jax.vmap."
_ALL_AT_ONCE = "If it takes all the cases along the first axis, give gf.blackbox vectorized=True"


def same_lengths(one: Shape, other: Shape) -> bool:
    """Whether two shapes differ only in axes of length 1."""
    return [n for n in one if n != 1] == [n for n in other if n != 1]


class CallSignature(NamedTuple):
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]
    result: Shape


class BoxCallback(ABC):
    """The function that JAX calls for a black box's values, or for their derivatives of some order.

    Axes in front of the arguments' own are independent cases. The result has `shape` for each case. `active`
    holds the positions of the arguments that are differentiated.
    """

    order: int

    def __init__(
        self, box: Box, signature: CallSignature, shape: Shape, pattern: Any, active: tuple[int, ...] = ()
    ) -> None:
        self.box, self.signature, self.active = box, signature, active
        self.shape, self.size = shape, math.prod(shape)
        self.ends = np.cumsum([math.prod(own) for own in signature.shapes]).tolist()
        self.gefunc_pattern = pattern  # This and the ranks are for the analysis.
        self.gefunc_ranks = tuple(map(len, signature.shapes))

    @abstractmethod
    def _checked(self, result: Any) -> np.ndarray:
        """Check what the user's function has returned for one case, and return the `size` numbers wanted."""

    @abstractmethod
    def _computed(self, points: np.ndarray) -> list[Record]:
        """Return the records of points that are finite and not cached."""

    def __call__(self, *arrays: Any) -> np.ndarray:
        batch, points = self._points(arrays)
        if self.order == 0:
            self.box.latest[self] = points[:1]
        return self._stacked(self.at(points)).reshape(batch + self.shape)

    def _points(self, arrays: Sequence[Any]) -> tuple[Shape, np.ndarray]:
        """Return the shape of the batch of cases, and each case's arguments laid end to end."""
        pairs = list(zip(map(np.asarray, arrays), self.signature.shapes, strict=True))
        if all(array.shape == own for array, own in pairs):  # One cheap case is mostly overhead.
            return (), np.concatenate([array for array, _ in pairs], None, dtype=float)[None]
        batch = np.broadcast_shapes(*(array.shape[: array.ndim - len(own)] for array, own in pairs))
        count = math.prod(batch)
        parts = [np.broadcast_to(array, batch + own).reshape(count, math.prod(own)) for array, own in pairs]
        return batch, np.concatenate(parts, 1, dtype=float)

    def columns(self, positions: Iterable[int]) -> np.ndarray:
        """Return where the arguments at these positions lie in a point."""
        lengths = np.diff([0, *self.ends])
        return np.flatnonzero(np.repeat(np.isin(range(len(lengths)), list(positions)), lengths))

    def _arguments(self, points: np.ndarray) -> list[Any]:
        """Split points into fresh arguments. Only those that take a complex step are complex."""
        made = []
        for first, last, shape, dtype in zip([0, *self.ends], self.ends, *self.signature[:2], strict=False):
            part = points[..., first:last].reshape(points.shape[:-1] + shape)
            stepped = part.dtype.kind == "c" and part.imag.any()
            made.append((part.copy() if stepped else part.real.astype(dtype))[()])
        return made

    def _call(self, points: np.ndarray) -> list[Record]:
        """Return what the user's function gives at each point, unchecked."""
        if not self.box.options.vectorized or not len(points):
            return self.box.call(list(map(self._arguments, points)), self.order)
        ((failure, result),) = self.box.call([self._arguments(points)], self.order)
        if failure and len(points) > 1:  # find the cases at fault
            return [record for half in np.array_split(points, 2) for record in self._call(half)]
        if failure:
            return [(failure, result)]
        array = np.asarray(result)
        if len(points) == 1 and array.shape[:1] != (1,):
            array = array[None]
        if array.shape[:1] != (len(points),):
            raise GefuncError(
                f"The {_FUNCTION_NAMES[self.order]} {self.box.name} was given "
                f"{len(points)} cases, and returned shape {array.shape}. With vectorized=True, the cases lie "
                "along the first axis of each argument and of the result."
            )
        if array.dtype.kind == "f":  # An infinity is how CoolProp marks a case that failed.
            array = np.where(np.isinf(array), np.nan, array)
        return [(None, each) for each in array]

    def _given(self, points: np.ndarray) -> list[Record]:
        return [(failure, each if failure else self._checked(each)) for failure, each in self._call(points)]

    def at(self, points: np.ndarray) -> list[Record]:
        """Return a record for each point, and compute only those that are not cached."""

        def new(positions: list[int]) -> list[Record]:
            # A point that is not finite comes from a failure earlier in the equation.
            chosen = points if len(positions) == len(points) else points[positions]
            if (finite := np.isfinite(chosen)).all():
                return self._computed(chosen)
            usable = finite.all(1)
            found = iter(self._computed(chosen[usable]))
            return [next(found) if each else (None, np.full(self.size, np.nan)) for each in usable]

        data = [point.tobytes() for point in points]
        if points.shape[1] > _SHORT_POINT:
            data = [hashlib.blake2b(each, digest_size=20).digest() for each in data]
        return self.box.recall([(self.signature.shapes, self.order, self.active, each) for each in data], new)

    def _hint(self, failure: str, has_cases: bool) -> str:
        hint = (
            "To have the solver try another point, raise gf.CannotEvaluate, or give gf.blackbox "
            f"cannot_evaluate={failure}."
        ) * (failure not in _FAULTS_OF_CODE)
        shape = next(filter(None, self.signature.shapes), None)
        if shape is None or self.box.has_worked or self.box.options.vectorized:
            return hint
        ways = f"{_ALL_AT_ONCE}, and drop the jax.vmap." if has_cases else f"{_ONE_BY_ONE} {_ALL_AT_ONCE}."
        return f"It was given an array of shape {shape}. {ways}\n{hint}"

    def _stacked(self, records: list[Record]) -> np.ndarray:
        """Join the cases' results. A failure raises, unless it may leave NaN in its own case alone."""
        if len(records) == 1 and not records[0][0]:
            return records[0][1].copy()
        failures = [(failure, text) for failure, text in records if failure]
        for failure, text in failures:
            if failure != UNDEFINED:
                hint = self._hint(failure, len(records) > 1)
                error = RuntimeError(text + hint)  # The runtime shows the two in place of its own traceback.
                vars(error).update(gefunc_traceback=text, gefunc_hint=hint)
                raise error
        if failures and not (len(records) > 1 and self.box.fails_by_case):
            raise CannotEvaluate(failures[0][1])
        for _, reason in failures:
            self.box.log_reason(reason)
        return self._filled(records)

    def _filled(self, records: list[Record]) -> np.ndarray:
        missing = np.full(self.size, np.nan)
        return np.array([missing if failure else each for failure, each in records])

    def probe(self, points: np.ndarray) -> np.ndarray:
        """Evaluate near the solver's point. The solver did not ask for this, so a failure just gives NaN."""
        return self._filled(self._given(points))


class Values(BoxCallback):
    """The callback for a black box's results."""

    order = 0

    def __init__(self, box: Box, signature: CallSignature, pattern: Any) -> None:
        super().__init__(box, signature, signature.result, pattern)

    def _computed(self, points: np.ndarray) -> list[Record]:
        records = self._given(points)
        self.box.has_worked |= any(failure is None for failure, _ in records)
        if self.box.options.vectorized and len(points) > 1 and not self.box.cases_were_compared:
            self._require_independence(points, records)
        return records

    def _require_independence(self, points: np.ndarray, records: list[Record]) -> None:
        """Check that a case gives the same result alone as among others, as the pattern assumes."""
        if good := [
            k for k, (failure, each) in enumerate(records) if not failure and np.isfinite(each).all()
        ]:
            self.box.cases_were_compared, last = True, good[-1]
            alone, among = self.probe(points[last, None])[0], records[last][1]
            if (abs(alone - among) > 1e-3 * abs(among).max() + 1e-6).any():
                raise GefuncError(
                    f"The black box {self.box.name} gives {alone} for a case by itself, but {among} among "
                    "others. With vectorized=True, each case's result must depend on that case alone."
                )

    def _checked(self, result: Any) -> np.ndarray:
        array, wanted = np.array(result), self.shape
        if array.dtype.kind not in "biuf":
            raise GefuncError(f"The black box {self.box.name} must return real numbers, not {result!r:.80}.")
        if not same_lengths(array.shape, wanted):
            vectorized = self.box.options.vectorized
            by_case = not vectorized and array.shape[:1] in {s[:1] for s in self.signature.shapes if s}
            raise GefuncError(
                f"The black box {self.box.name} returned shape {array.shape}{' for each case' * vectorized}, "
                f"but was declared with {wanted}. Give gf.blackbox shape={array.shape}, and build again."
                + f" {_ALL_AT_ONCE} instead, which makes the model sparser and saves calls."
                * by_case
            )
        return array.astype(float).ravel()

    def probe(self, points: np.ndarray) -> np.ndarray:
        """The points may be complex here, and a result of the wrong shape or type gives NaN too."""
        values = np.full((len(points), self.size), np.nan, points.dtype)
        for row, (failure, result) in zip(values, self._call(points), strict=True):
            array = np.asarray(None if failure else result)
            if array.size == self.size and array.dtype.kind in ("c" if row.dtype.kind == "c" else "biuf"):
                row[:] = array.ravel()
        return values


def leading_columns(matrix: Any, signature: CallSignature) -> Any:
    """Reshape a Jacobian or a pattern to a matrix over the first arguments, or return None if none fits."""
    height, width = math.prod(signature.result), 0
    matrix = matrix if hasattr(matrix, "tocsr") else np.asarray(matrix)
    for count, shape in enumerate(signature.shapes):
        width += math.prod(shape)
        fits = [
            (height, width),
            (*signature.result, width),
            signature.result + (shape if not count else (width,)),
        ]
        if any(same_lengths(matrix.shape, fit) for fit in fits):
            return matrix.reshape(height, width)
    return None
