"""Convolution, pooling and resizing. The first two axes are the batch and the channels."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gefunc_py.surrogates.arrays import is_real
from gefunc_py.surrogates.onnx.values import UnsupportedForm, known, namespace


def _halves(total: Any, auto_pad: str) -> Any:
    before = total // 2 if auto_pad == "SAME_UPPER" else total - total // 2
    return np.stack([before, total - before], axis=1)


def _geometry(x: Any, kernel: Any, strides: Any, dilations: Any, pads: Any, auto_pad: str) -> tuple[Any, ...]:
    """Return each axis's stride, dilation, span of a window, and padding before and after."""
    strides, dilations = (np.array(given or [1] * len(kernel)) for given in (strides, dilations))
    sizes, spans = np.array(x.shape[2:]), (np.array(kernel) - 1) * dilations + 1
    if not auto_pad.startswith("SAME"):
        return strides, dilations, spans, np.reshape(pads or [0, 0] * len(kernel), (2, -1)).T
    total = (-(-sizes // strides) - 1) * strides + spans - sizes
    return strides, dilations, spans, _halves(np.maximum(total, 0), auto_pad)


def _convolve(x: Any, w: Any, b: Any, group: int, *geometry: Any) -> Any:
    strides, padding, spread, dilations = (part.tolist() for part in geometry)
    y = jax.lax.conv_general_dilated(x, w, strides, padding, spread, dilations, feature_group_count=group)
    return y if b is None else y + b.reshape(-1, *[1] * (x.ndim - 2))


def convolution(
    x: Any, w: Any, b: Any = None, *, auto_pad: str, group: int,
    kernel_shape: Any = None, strides: Any = None, dilations: Any = None, pads: Any = None,
) -> Any:  # fmt: skip
    strides, dilations, _, padding = _geometry(x, w.shape[2:], strides, dilations, pads, auto_pad)
    return _convolve(x, w, b, group, strides, padding, np.ones_like(strides), dilations)


def transposed_convolution(
    x: Any, w: Any, b: Any = None, *, auto_pad: str, group: int,
    kernel_shape: Any = None, strides: Any = None, dilations: Any = None, pads: Any = None,
    output_padding: Any = 0, output_shape: Any = None,
) -> Any:  # fmt: skip
    kernel, sizes = w.shape[2:], np.array(x.shape[2:])
    strides, dilations, spans, padding = _geometry(x, kernel, strides, dilations, pads, auto_pad)
    if output_shape or auto_pad.startswith("SAME"):
        wanted = output_shape[-len(kernel) :] if output_shape else sizes * strides
        total = (sizes - 1) * strides + output_padding + spans - wanted
        padding = _halves(np.maximum(total, 0), auto_pad)
        padding[:, 1] += np.minimum(total, 0)
    padding = spans[:, None] - 1 - padding
    padding[:, 1] += output_padding
    w = w.reshape(group, -1, *w.shape[1:]).swapaxes(1, 2).reshape(group * w.shape[1], -1, *kernel)
    w = namespace(w).flip(w, tuple(range(2, w.ndim)))
    return _convolve(x, w, b, group, np.ones_like(strides), padding, strides, dilations)


def _pool(
    combine: str, x: Any, inside: Any, outside: Any, kernel: Any, strides: Any, dilations: Any, pads: Any,
    auto_pad: str, ceil_mode: int,
) -> Any:  # fmt: skip
    """Pool one axis at a time. `inside` fills the padding, and `outside` what `ceil_mode` adds to it."""
    xp = namespace(x)
    strides, dilations, spans, padding = _geometry(x, kernel, strides, dilations, pads, auto_pad)
    room = x.shape[2:] + padding.sum(1) - spans
    counts = room // strides + 1
    if ceil_mode and auto_pad == "NOTSET":  # one more window, unless it would start in the padding
        counts += (room % strides > 0) & (counts * strides < x.shape[2:] + padding[:, 0])
    beyond = np.maximum((counts - 1) * strides - room, 0)
    for widths, fill in ((padding, inside), (beyond[:, None] * [0, 1], outside)):
        if widths.any():
            x = xp.pad(x, [(0, 0), (0, 0), *widths.tolist()], constant_values=np.asarray(fill, x.dtype))
    for axis, stride in enumerate(strides):
        before, length = (slice(None),) * (2 + axis), (counts[axis] - 1) * stride + 1
        parts = [x[(*before, slice(k, k + length, stride))] for k in range(0, spans[axis], dilations[axis])]
        x = functools.reduce(getattr(xp, combine), parts)
    return x


def _pooling(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(
        x: Any, *, kernel_shape: Any, auto_pad: str, strides: Any = None, dilations: Any = None,
        pads: Any = None, ceil_mode: int = 0, count_include_pad: int = 0, p: int = 0,
    ) -> Any:  # fmt: skip
        window = kernel_shape, strides, dilations, pads, auto_pad, ceil_mode
        return function(x, window, count_include_pad or p)

    return rule


@_pooling
def max_pool(x: Any, window: Any, _: int) -> Any:
    least = -np.inf if is_real(x) else np.iinfo(x.dtype).min
    return _pool("maximum", x, least, least, *window)


@_pooling
def average_pool(x: Any, window: Any, count_padding: int) -> Any:
    """PyTorch and ONNX Runtime never count what `ceil_mode` reaches beyond the padding, and ONNX's evaluator
    does. We follow PyTorch, which has no dilated pooling to follow."""
    _, _, dilations, _, _, ceil_mode = window
    if count_padding and ceil_mode and max(dilations or [1]) > 1:
        raise UnsupportedForm(
            "dilations, ceil_mode and count_include_pad together, on which runtimes disagree"
        )
    counts = _pool("add", np.ones((1, 1, *x.shape[2:])), count_padding, 0, *window)
    return _pool("add", x, 0, 0, *window) / counts


@_pooling
def lp_pool(x: Any, window: Any, p: int) -> Any:
    return _pool("add", (abs(x) if p % 2 else x) ** p, 0, 0, *window) ** (1 / p)


def _sources(rule: str, old: int, new: int, scale: float, low: float, high: float) -> Any:
    """Return the position of each new element among the old ones."""
    places, exact = np.arange(new), scale * old
    centred = (places + 0.5) / scale - 0.5
    spread = places / (new - 1) if new > 1 else places + 0.5
    found = {
        "half_pixel": centred,
        "half_pixel_symmetric": centred + old / 2 * (1 - new / exact),
        "pytorch_half_pixel": centred if new > 1 else 0.0 * places,
        "tf_half_pixel_for_nn": centred + 0.5,
        "align_corners": places * (old - 1) / max(new - 1, 1),
        "asymmetric": places / scale,
        "tf_crop_and_resize": (low + spread * (high - low)) * (old - 1),
    }
    return found[rule]


_NEAREST: dict[str, Callable[..., Any]] = {
    "round_prefer_floor": lambda t: np.ceil(t - 0.5),
    "round_prefer_ceil": lambda t: np.floor(t + 0.5),
    "floor": np.floor,
    "ceil": np.ceil,
}


def _filter(distance: Any, mode: str, a: float) -> Any:
    d = abs(distance)
    if mode == "linear":
        return np.maximum(1 - d, 0)
    return np.select([d <= 1, d < 2], [((a + 2) * d - (a + 3)) * d**2 + 1, a * (((d - 5) * d + 8) * d - 4)])


def resize(
    x: Any, roi: Any = None, scales: Any = None, sizes: Any = None, *, version: int, mode: str,
    coordinate_transformation_mode: str = "", nearest_mode: str = "", cubic_coeff_a: float = 0,
    exclude_outside: int = 0, extrapolation_value: float = 0, antialias: int = 0, axes: Any = None,
    keep_aspect_ratio_policy: str = "stretch",
) -> Any:  # fmt: skip
    """Resize each axis by a product with a constant matrix of weights."""
    if version < 11:
        raise UnsupportedForm(f"opset {version}")
    axes = axes or range(x.ndim)
    old = np.array([x.shape[axis] for axis in axes])
    cropped = coordinate_transformation_mode.startswith("tf_crop")
    box = np.reshape(known(roi), (2, -1)).T if cropped else [(0, 1)] * len(old)
    if sizes is None or not sizes.size:
        factors = np.array(known(scales))
        new = np.floor(old * factors * np.diff(box)[:, 0])
    else:
        new = np.array(known(sizes))
        factors = new / old
        if keep_aspect_ratio_policy != "stretch":
            factors[:] = factors.min() if keep_aspect_ratio_policy == "not_larger" else factors.max()
            new = np.floor(old * factors + 0.5)
    y, beyond = x, np.zeros((), bool)
    for axis, n, m, factor, ends in zip(axes, old, new.astype(int), factors, box, strict=True):
        places = _sources(coordinate_transformation_mode, n, m, factor, *ends)
        if np.array_equal(places, np.arange(n)):
            continue
        if mode == "nearest":
            y = jnp.take(y, np.clip(_NEAREST[nearest_mode](places), 0, n - 1).astype(int), axis)
        else:
            stretch = min(factor, 1) if antialias else 1
            taps = np.arange(np.floor(places.min() - 2 / stretch), places.max() + 2 / stretch + 1).astype(int)
            weights = _filter((taps - places[:, None]) * stretch, mode, cubic_coeff_a)
            weights *= (taps >= 0) & (taps < n) if exclude_outside else 1
            matrix = weights / weights.sum(1, keepdims=True) @ np.eye(n)[np.clip(taps, 0, n - 1)]
            y = jnp.moveaxis(jnp.moveaxis(y, axis, -1) @ matrix.T, -1, axis)
        beyond = beyond | ((places < 0) | (places > n - 1)).reshape(-1, *[1] * (x.ndim - 1 - axis % x.ndim))
    return (jnp.where(beyond, extrapolation_value, y) if cropped else y).astype(x.dtype)
