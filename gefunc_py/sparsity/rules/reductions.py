"""Rules for operations along axes: reductions, running totals, windows, sorting and Fourier transforms."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py.jaxpr.arrays import pad
from gefunc_py.sparsity.graph import (
    FREE,
    GENERAL,
    ZERO,
    Graph,
    Refs,
    budget,
    degrees,
    is_active,
    kind,
    nonlinear,
    scale,
)
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, rule


@rule
def total(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    axes = tuple(eqn.params["axes"])
    return run.graph.reduce(a.refs, axes).squeeze(axes)


@rule
def extreme(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    return nonlinear(total(run, eqn, a))


@rule
def product(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    axes = tuple(eqn.params["axes"])
    others = np.minimum(degrees(a.refs).sum(axes, keepdims=True) - degrees(a.refs) + FREE, GENERAL)
    refs = np.maximum(run.graph.reduce(scale(a.refs, others), axes).squeeze(axes), FREE)
    return np.where((a.refs == ZERO).any(axes), ZERO, refs)


@rule
def any_reduction(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Refs:
    axes = tuple(eqn.params["dimensions"])
    return nonlinear(run.graph.reduce(run.graph.join(*(a.refs for a in arguments)), axes).squeeze(axes))


def running(graph: Graph, refs: Refs, axis: int, reverse: bool = False) -> Refs:
    """Return running sums as a chain, in which each is its own element plus the sum before."""
    refs = np.moveaxis(refs, axis, 0)[:: -1 if reverse else 1]
    sums = graph.fresh(np.maximum.accumulate(kind(refs)))
    graph.link(sums, refs)
    graph.link(sums[1:], sums[:-1])
    return np.moveaxis(sums[:: -1 if reverse else 1], 0, axis)


@rule
def cumulative(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    axis, reverse = eqn.params["axis"], eqn.params["reverse"]
    sums = running(run.graph, a.refs, axis, reverse)
    if eqn.primitive.name == "cumsum":
        return sums
    refs = np.array(np.broadcast_to(nonlinear(sums), a.shape))
    first = (*[slice(None)] * axis, -1 if reverse else 0)
    refs[first] = a.refs[first]
    return refs


def taps(length: int, size: int, stride: int, padding: tuple[int, int], gap: int, dilation: int) -> Any:
    """List the elements under a window at each of its positions along an axis. `length` marks padding."""
    padded = pad(np.arange(length), length, [(*padding, gap - 1)])
    starts = np.arange(0, padded.size - (size - 1) * dilation, stride)
    return padded[starts[:, None] + np.arange(size) * dilation]


def _axis_taps(params: dict[str, Any], axis: int, length: int) -> Any:
    gaps, dilations = (params.get(name) for name in ("base_dilation", "window_dilation"))
    size, stride, padding = (
        params[name][axis] for name in ("window_dimensions", "window_strides", "padding")
    )
    return taps(length, size, stride, padding, gaps[axis] if gaps else 1, dilations[axis] if dilations else 1)


def _windows(run: Interpreter, eqn: JaxprEqn, refs: Refs, shape: tuple[int, ...]) -> Refs:
    """Sum the elements under each window, one axis at a time."""
    for axis, size in enumerate(eqn.params["window_dimensions"]):
        if max(refs.size, shape[axis]) * size > budget():
            run.give_up(eqn, "this window is too long to follow, so it is taken to cover its whole axis")
            refs = run.graph.reduce(refs, [axis])
        else:
            refs = np.broadcast_to(refs, (*refs.shape[:axis], *shape[axis:]))
            padded = pad(refs, ZERO, [(0, k == axis, 0) for k in range(refs.ndim)])
            under = padded.take(_axis_taps(eqn.params, axis, shape[axis]), axis)
            refs = run.graph.reduce(under, [axis + 1]).squeeze(axis + 1)
    return refs


@rule
def window_sum(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    return _windows(run, eqn, a.refs, a.shape)


@rule
def any_window(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Refs:
    shape = arguments[0].shape
    refs = np.broadcast_to(run.graph.join(*(a.refs for a in arguments if a.shape)), shape)
    return nonlinear(
        run.graph.join(_windows(run, eqn, refs, shape), *(a.refs for a in arguments if not a.shape))
    )


@rule
def window_transpose(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Refs:
    """In the gradient of pooling, an element depends on every window that covers it."""
    source, operand = arguments[:2] if len(arguments) == 2 else arguments[1::-1]
    refs = np.broadcast_to(
        run.graph.join(source.refs, _windows(run, eqn, operand.refs, operand.shape)), source.shape
    )
    for axis, length in enumerate(operand.shape):
        lines = np.moveaxis(refs, axis, -1)
        count = int(np.prod(lines.shape[:-1]))
        targets = np.arange(count)[:, None, None] * (length + 1) + _axis_taps(eqn.params, axis, length)
        sources = np.broadcast_to(lines.reshape(count, -1, 1), targets.shape)
        sums = run.graph.collect(count * (length + 1), targets.ravel(), sources.ravel())
        refs = np.moveaxis(sums.reshape(*lines.shape[:-1], length + 1)[..., :length], -1, axis)
    return nonlinear(run.graph.join(refs, *(a.refs for a in arguments[2:])))


@rule
def sort(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> list[Any]:
    """Every array is permuted along the axis in the order of the first few, the keys."""
    axis, keys = eqn.params["dimension"], arguments[: eqn.params["num_keys"]]
    if eqn.params["is_stable"] and all(k.known is not None and k.known.dtype.kind in "iub" for k in keys):
        order = np.lexsort([k.known for k in reversed(keys)], axis)
        return [
            np.take_along_axis(a.refs, order, axis)
            if a.known is None
            else AbstractArray(known=np.take_along_axis(a.known, order, axis))
            for a in arguments
        ]
    order = nonlinear(run.graph.reduce(run.graph.join(*(k.refs for k in keys)), [axis]))
    lines = [run.graph.reduce(a.refs, [axis]) for a in arguments]
    if is_active(order).any() and arguments[0].shape[axis] > 1:
        run.note(eqn, "sorting makes each result depend on everything along the sorted axis")
    return [run.graph.join(order, np.where(is_active(order), nonlinear(line), line)) for line in lines]


@rule
def top_k(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    axis = eqn.params.get("axis", eqn.params.get("reduction_dimension", -1))
    return nonlinear(run.graph.reduce(a.refs, [axis % len(a.shape)]))


@rule
def fourier(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    if a.is_active:
        run.note(eqn, "a Fourier transform makes each result depend on everything along its axes")
    return run.graph.reduce(a.refs, range(len(a.shape) - len(eqn.params["fft_lengths"]), len(a.shape)))
