"""Checks an imported model against the original's own predictions."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.surrogates.arrays import float64, is_real

Arrays = Sequence[Any]
Model = Callable[..., Arrays]
# By the narrowest type in an ONNX graph. Its attributes are float32 even where its arrays are not.
TOLERANCES = {np.float16: 2e-2, np.float32: 1e-4, np.float64: 1e-6}
_NOISE_FACTOR = 100
_NEGLIGIBLE = 1e-15  # what is left of 1 + erf(x), say, far out in its tail
# A small output may be the difference of larger numbers, such as 1 - p, and so carry their rounding errors.
# Its tolerance is therefore relative to a multiple of its own size, and never to less than the least scale.
_CANCELLATION, _LEAST_SCALE = 100, 0.1


def trials(like: Arrays) -> Iterator[list[Any]]:
    """Yield seeded inputs of several magnitudes, some of them positive for models that take logarithms.

    Arrays of integers, such as indices and lengths, stay as they are given.
    """
    random = np.random.default_rng(0)
    for low, high in ((-2, 2), (0, 1), (-10, 10), (1, 500)):
        yield [random.uniform(low, high, a.shape) if is_real(a) else a for a in like]


def predictions(model: Model, inputs: Arrays) -> list[Any]:
    """Run a model on numbers, even in the middle of tracing an equation."""
    with (
        jax.core.eval_context(),
        float64(),
        jax.debug_nans(False),
        jax.debug_infs(False),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        return [np.asarray(result, np.float64) for result in model(*inputs)]


def _sizes(*arrays: Any) -> Any:
    """Return the largest finite magnitude that these arrays have at each position."""
    return np.max(np.abs(arrays), axis=0, initial=0, where=np.isfinite(arrays))


def _allowed_error(expected: Any, tolerance: float, sizes: Any = np.inf, noise: Any = 0.0) -> Any:
    """Return the error allowed in each element of a result.

    It is relative to the largest element, except where `sizes` shows that an element is always far smaller.
    """
    largest = _sizes(expected).max(initial=_NEGLIGIBLE)
    share = np.minimum(np.maximum(_CANCELLATION * sizes, _LEAST_SCALE) / largest, 1)
    return share * tolerance * largest + np.maximum(share * np.max(noise, initial=0), noise) + _NEGLIGIBLE


def difference(got: Arrays, expected: Arrays, tolerance: float, *details: Arrays) -> str | None:
    """Describe the first disagreement, if any. `details` are each result's `sizes`, and then its `noise`."""
    if [a.shape for a in got] != [a.shape for a in expected]:
        return f"results of shapes {[a.shape for a in got]} in place of {[a.shape for a in expected]}"
    for a, b, *own in zip(got, expected, *details, strict=True):
        # Where the original overflows or has no value, float64 may still have one.
        wrong = np.isfinite(b) & ~np.isclose(a, b, rtol=0, atol=_allowed_error(b, tolerance, *own))
        if wrong.any():
            return f"{a[wrong][0]:.10g} in place of {b[wrong][0]:.10g}"
    return None


def has_separate_rows(model: Model, like: Arrays) -> bool:
    """Whether the result for the first row of a batch stays when the other rows change."""
    for inputs in trials(like):
        mixed = predictions(model, inputs)
        if any(y.shape[:1] != inputs[0].shape[:1] for y in mixed):
            return False
        alike = predictions(model, [np.broadcast_to(a[0], a.shape) for a in inputs])
        if difference(alike, [np.broadcast_to(y[0], y.shape) for y in mixed], 1e-9):
            return False
    return True


def _noise(original: Model, inputs: Arrays, expected: Arrays, rounding: float) -> Arrays:
    """Measure how far the original's results move when its inputs change in their last digits.

    With large weights that cancel, as in a Gaussian process, that is much more than their own rounding.
    """
    random, moves = np.random.default_rng(1), []
    for _ in range(4):
        nearby = [a * (1 + rounding * random.normal(size=a.shape)) if is_real(a) else a for a in inputs]
        moves.append([a - b for a, b in zip(predictions(original, nearby), expected, strict=True)])
    return [_NOISE_FACTOR * _sizes(*own) for own in zip(*moves, strict=True)]


class OriginalFails(Exception):
    """The original predicts at none of the points. The cause is its own error, if it raised one."""


def mismatch(
    imported: Model, original: Model, points: Iterator[Arrays], tolerance: float, precision: Any = np.float64
) -> str | None:
    """Describe how the two models differ, if they do. The original computes in the type `precision`."""
    cases, failure = [], None
    for point in points:
        inputs = [np.asarray(a, precision).astype(float) if is_real(a) else a for a in point]
        try:
            cases.append((inputs, predictions(original, inputs)))
        except Exception as error:  # such as the logarithm of a negative number; other points may do
            failure = error
    for inputs, expected in cases:
        alike = [other for _, other in cases if list(map(np.shape, other)) == list(map(np.shape, expected))]
        got, sizes = predictions(imported, inputs), [_sizes(*own) for own in zip(*alike, strict=True)]
        if found := difference(got, expected, tolerance, sizes):
            if difference(predictions(original, inputs), expected, tolerance):
                return "one result where the original gives a different one each time"
            noise = _noise(original, inputs, expected, 2 * float(np.finfo(precision).eps))
            if difference(got, expected, tolerance, sizes, noise):
                return found
    if not any(all(np.isfinite(a).any() or not a.size for a in expected) for _, expected in cases):
        raise OriginalFails("it returns no finite number") from failure
    return None


def mismatch_error(name: str, found: str) -> GefuncError:
    return GefuncError(
        f"{name} is refused, because its import does not match its own predictions: the import gives "
        f"{found}. The model may be random, or have code of its own that the import does not see. Write it "
        "in JAX, or call it through gf.blackbox."
    )
