"""NumPy arrays that stay broadcast views for as long as they can, so that repeating costs no memory."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray


def to_numpy(numbers: Any) -> Any:
    """Convert an array to NumPy, unless it holds random keys or is mutable."""
    if type(numbers) is np.ndarray or isinstance(numbers, jax.Ref):
        return numbers
    dtype = getattr(numbers, "dtype", float)
    return numbers if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) else np.asarray(numbers)


def constant_array(numbers: Any, aval: Any) -> Any:
    """A jaxpr's constant or literal as an array. A Python number takes its type from the jaxpr."""
    return np.asarray(numbers, aval.dtype) if np.isscalar(numbers) else to_numpy(numbers)


def compact(array: Any) -> NDArray[Any]:
    """A view with every broadcast axis cut to length 1."""
    array = np.asarray(array)
    if 0 not in array.strides:
        return array
    return array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]


def shrink(array: Any) -> NDArray[Any]:
    """As `compact`, but looks at the elements to find the axes along which nothing changes."""
    array = compact(array)
    for axis, length in enumerate(array.shape):
        before = (slice(None),) * axis
        first = array[(*before, slice(1))]
        if length > 1 and (array[(*before, slice(1, 2))] == first).all() and (array == first).all():
            array = first
    return array


def padded(array: Any, rank: int) -> NDArray[Any]:
    """Add axes of length 1 at the end, until the array has this rank."""
    return np.reshape(array, np.shape(array) + (1,) * (rank - np.ndim(array)))


def pad(a: Any, filler: Any, config: Sequence[tuple[int, int, int]]) -> Any:
    for axis, (low, high, gap) in enumerate(config):
        if low or high or gap:
            length = low + high + a.shape[axis] + gap * max(a.shape[axis] - 1, 0)
            places = low + np.arange(a.shape[axis]) * (gap + 1)
            inside = (places >= 0) & (places < length)
            before = (slice(None),) * axis
            padded = np.full((*a.shape[:axis], length, *a.shape[axis + 1 :]), filler, a.dtype)
            padded[(*before, places[inside])] = a[(*before, inside)]
            a = padded
    return a


def window(shape: Sequence[int], sizes: Sequence[int], starts: Sequence[Any]) -> tuple[slice, ...]:
    """Return the slices of a dynamic slice, which is moved until it fits."""
    firsts = [min(max(int(start), 0), n - size) for n, size, start in zip(shape, sizes, starts, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))
