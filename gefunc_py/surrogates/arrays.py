"""Makes arrays float64, whatever the user's script has told JAX."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gefunc_py.errors import GefuncError


@contextmanager
def float64() -> Iterator[None]:
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def is_traced(*values: Any) -> bool:
    """Whether any of these values holds a tracer, which has no numbers yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def is_real(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def as_array(value: Any, name: str) -> Any:
    """Convert an argument to an array, in float64 unless it holds integers or booleans."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise GefuncError(f"{name} takes arrays of real numbers: {error}") from None
    if is_real(array):
        return array.astype(np.float64)
    if array.dtype.kind not in "iub":
        raise GefuncError(f"{name} takes arrays of real numbers, and was given {array.dtype}.")
    return array


def as_floats(value: Any, name: str) -> Any:
    return as_array(value, name).astype(np.float64)


def normalized(x: Any, order: float, axis: int = -1) -> Any:
    """Divide by the norm along an axis. A vector of zeros stays as it is."""
    sizes = x**2 if order == 2 else abs(x)
    total = (jnp.max if order == np.inf else jnp.sum)(sizes, axis, keepdims=True)
    total = jnp.where(total == 0, 1, total)
    return x / (jnp.sqrt(total) if order == 2 else total)
