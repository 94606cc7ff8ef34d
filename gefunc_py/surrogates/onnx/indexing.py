"""Operations that move elements."""

from __future__ import annotations

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np

from gefunc_py.surrogates.arrays import is_real
from gefunc_py.surrogates.onnx.values import UnsupportedForm, known, namespace, one


def reshape(x: Any, shape: Any, allowzero: int = 0) -> Any:
    return x.reshape([n if n or allowzero else x.shape[k] for k, n in enumerate(known(shape))])


def expand(x: Any, shape: Any) -> Any:
    return namespace(x).broadcast_to(x, np.broadcast_shapes(x.shape, tuple(known(shape))))


def strided_slice(x: Any, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Any:
    index, count = [slice(None)] * x.ndim, len(starts)
    ranges = known(axes) or range(count), known(starts), known(ends), known(steps) or [1] * count
    for axis, start, end, step in zip(*ranges, strict=True):
        size = x.shape[axis]
        index[axis] = slice(min(max(start, -size), size), min(max(end, -size - 1), size), step)
    return x[tuple(index)]


def _pieces(x: Any, sizes: list[int], axis: int) -> list[Any]:
    return list(namespace(x).split(x, list(itertools.accumulate(sizes))[:-1], axis))


def split(x: Any, split: Any = None, *, axis: int, outputs: int, num_outputs: int = 0) -> Any:
    size = x.shape[axis]
    ends = np.minimum(np.arange(outputs + 1) * -(-size // outputs), size)
    return tuple(_pieces(x, known(split) or np.diff(ends).tolist(), axis))


def split_to_sequence(x: Any, split: Any = None, *, axis: int, keepdims: int) -> Any:
    sizes = 1 if split is None else known(split)
    pieces = _pieces(x, sizes if isinstance(sizes, list) else [sizes] * -(-x.shape[axis] // sizes), axis)
    return [piece.squeeze(axis) for piece in pieces] if split is None and not keepdims else pieces


def pad(x: Any, pads: Any, value: Any = None, axes: Any = None, *, mode: str) -> Any:
    widths = np.zeros((x.ndim, 2), int)
    widths[known(axes) or slice(None)] = np.reshape(known(pads), (2, -1)).T

    def cropped(y: Any) -> Any:
        return y[tuple(slice(max(-a, 0), n + min(b, 0)) for n, (a, b) in zip(y.shape, widths, strict=True))]

    if mode != "constant":
        return namespace(x).pad(cropped(x), np.maximum(widths, 0), mode)
    fill = 0 if value is None else value.reshape(())
    return cropped(namespace(x, value).pad(x, np.maximum(widths, 0), constant_values=fill))


def gather(x: Any, indices: Any, axis: int) -> Any:
    if namespace(indices) is np and indices.size:
        np.empty(x.shape[axis], bool)[indices]  # raises for an index out of range, which JAX would let pass
    return namespace(x, indices).take(x, indices, axis)


def elements(indices: Any, axis: int) -> tuple[Any, ...]:
    """Return the full index of each element, given its index along one axis."""
    index = list(np.indices(indices.shape, sparse=True))
    index[axis] = indices
    return tuple(index)


def gather_nd(x: Any, indices: Any, batch_dims: int = 0) -> Any:
    batches = np.indices(indices.shape[:-1], sparse=True)[:batch_dims]
    return jnp.asarray(x)[(*batches, *(indices[..., k] for k in range(indices.shape[-1])))]


def _scatter(x: Any, index: tuple[Any, ...], updates: Any, reduction: str) -> Any:
    at = jnp.asarray(x).at[index]
    if reduction == "mean":
        counts = jnp.ones_like(x).at[index].add(1)
        return at.add(updates) / counts if is_real(x) else at.add(updates) // counts
    return getattr(at, {"none": "set", "mul": "multiply"}.get(reduction, reduction))(updates)


def scatter_elements(x: Any, indices: Any, updates: Any, axis: int, reduction: str = "none") -> Any:
    return _scatter(x, elements(indices, axis), updates, reduction)


def scatter_nd(x: Any, indices: Any, updates: Any, reduction: str = "none") -> Any:
    return _scatter(x, tuple(indices[..., k] for k in range(indices.shape[-1])), updates, reduction)


def reverse_sequence(x: Any, lengths: Any, batch_axis: int, time_axis: int) -> Any:
    times = np.arange(x.shape[time_axis])[:, None]
    sources = namespace(lengths).where(times < lengths, lengths - 1 - times, times)
    index = sources, np.arange(x.shape[batch_axis])
    return jnp.asarray(x)[index] if batch_axis else jnp.asarray(x)[index[::-1]].swapaxes(0, 1)


def depth_to_space(x: Any, blocksize: int, mode: str = "DCR") -> Any:
    (n, c, h, w), b = x.shape, blocksize
    blocks = x.reshape(n, b, b, -1, h, w).transpose(0, 3, 1, 2, 4, 5) if mode == "DCR" else x
    return blocks.reshape(n, -1, b, b, h, w).transpose(0, 1, 4, 2, 5, 3).reshape(n, c // b**2, h * b, w * b)


def space_to_depth(x: Any, blocksize: int, mode: str = "DCR") -> Any:
    (n, c, h, w), b = x.shape, blocksize
    order = (0, 3, 5, 1, 2, 4) if mode == "DCR" else (0, 1, 3, 5, 2, 4)
    return x.reshape(n, c, h // b, b, w // b, b).transpose(order).reshape(n, c * b**2, h // b, w // b)


def one_hot(indices: Any, depth: Any, values: Any, axis: int) -> Any:
    places, size = indices.astype(np.int64)[..., None], int(one(depth))
    hot = (places == np.arange(size)) | (places == np.arange(-size, 0))
    return jnp.moveaxis(jnp.where(hot, values[1], values[0]), -1, axis)


def top_k(x: Any, k: Any, axis: int, largest: int = 1) -> Any:
    if one(k) > x.shape[axis]:
        raise UnsupportedForm("more results than elements")
    order = jnp.argsort(x, axis, stable=True, descending=bool(largest))
    places = jnp.take(order, np.arange(one(k)), axis).astype(np.int64)
    return jnp.take_along_axis(x, places, axis), places
