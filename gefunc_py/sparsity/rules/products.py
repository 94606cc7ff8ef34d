"""Rules for sums of products: matrix products and convolutions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.arrays import compact, pad, shrink
from gefunc_py.sparsity.graph import ZERO, Refs, budget, is_active, kind, scale
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, rule
from gefunc_py.sparsity.rules.elementwise import in_precision
from gefunc_py.sparsity.rules.reductions import taps


def _first_factor(run: Interpreter, eqn: JaxprEqn, a: Refs, b: Refs) -> Refs:
    """Return how (batch, i, k) times (batch, j, k) depends on `a`: on a[i, k], unless b[j, k] is zero.

    Rows of b with their zeros in the same places give the same sums, so a full matrix costs one node for each
    row of a, and a sparse one an edge for each nonzero.
    """
    a, b = compact(a), shrink(kind(compact(b)))
    if b.shape[2] == 1:
        return scale(run.graph.reduce(a, [2]), b.transpose(0, 2, 1))
    if a.shape[2] == 1:
        return scale(a, b.max(2)[:, None, :])
    batch, rows = max(a.shape[0], b.shape[0]), a.shape[1]
    links = np.count_nonzero(b) * rows * (batch // b.shape[0])
    if links > budget() and rows * (batch // b.shape[0]) > 1:
        if is_active(a).any():
            run.give_up(eqn, "this product is too large to follow its zeros, so they are taken to be nonzero")
        return _first_factor(run, eqn, a, b.max(2, keepdims=True))
    b = np.broadcast_to(b, (batch, *b.shape[1:]))
    n, j, k = np.nonzero(b)
    sources = scale(a[n if a.shape[0] > 1 else 0 * n, :, k], b[n, j, k][:, None])
    targets = (n[:, None] * rows + np.arange(rows)) * b.shape[1] + j[:, None]
    sources = np.broadcast_to(sources, targets.shape)
    sums = run.graph.collect(batch * rows * b.shape[1], targets.ravel(), sources.ravel())
    return sums.reshape(batch, rows, -1)


def _contract(run: Interpreter, eqn: JaxprEqn, a: Refs, b: Refs) -> Refs:
    """Multiply (batch, i, k) by (batch, j, k), to give (batch, i, j)."""
    if not a.shape[2] or not b.shape[2]:
        return np.zeros((1, 1, 1), np.int64)
    terms = []
    if is_active(compact(b)).any():
        terms.append(_first_factor(run, eqn, b, a).transpose(0, 2, 1))
    if is_active(compact(a)).any() or not terms:
        terms.append(_first_factor(run, eqn, a, b))
    if np.broadcast(*terms).size > budget() and len(terms) > 1:
        run.give_up(eqn, "this product makes too large an array to follow element by element")
        terms = [run.graph.reduce(term, [1, 2]) for term in terms]
    return in_precision(eqn, run.graph.join(*terms))


def _grouped(refs: Refs, *groups: Any) -> Refs:
    """Merge each group of axes into one, which has length 1 if nothing changes along the group."""
    small, lengths, sizes = compact(refs), list(refs.shape), []
    for group in groups:
        if all(small.shape[axis] == 1 for axis in group):
            for axis in group:
                lengths[axis] = 1
        sizes.append(math.prod(lengths[axis] for axis in group))
    return np.broadcast_to(small, lengths).transpose([a for group in groups for a in group]).reshape(sizes)


@rule
def dot(run: Interpreter, eqn: JaxprEqn, a: AbstractArray, b: AbstractArray) -> Refs:
    sides, groups = [], []
    for value, summed, batch in zip((a, b), *eqn.params["dimension_numbers"], strict=True):
        rest = [axis for axis in range(len(value.shape)) if axis not in (*summed, *batch)]
        sides.append(_grouped(value.refs, batch, rest, summed))
        groups += [[value.shape[axis] for axis in axes] for axes in (batch, rest)]
    refs = _contract(run, eqn, *sides)
    del groups[2]
    return refs.reshape(
        [n if size > 1 else 1 for size, group in zip(refs.shape, groups, strict=True) for n in group]
    )


@rule
def convolution(run: Interpreter, eqn: JaxprEqn, image: AbstractArray, kernel: AbstractArray) -> Refs:
    """Lay out what lies under each place of the kernel, and it is a matrix product."""
    p = eqn.params
    image_axes, kernel_axes, result_axes = p["dimension_numbers"]
    a, b = image.refs.transpose(image_axes), kernel.refs.transpose(kernel_axes)
    shape = [basics.shape(eqn.outvars[0])[axis] for axis in result_axes]
    features, batches = p["feature_group_count"], p["batch_group_count"]
    groups, rank = features * batches, len(shape) - 2
    a = a.reshape(batches, shape[0], features, b.shape[1], *a.shape[2:]).swapaxes(1, 2)
    a = a.reshape(groups, *a.shape[2:])  # group, batch, feature, space
    if groups * shape[0] * math.prod(shape[2:]) * math.prod(b.shape[1:]) > 2 * budget():
        run.give_up(
            eqn, "this convolution is too large to follow, so its kernel is taken to cover everything"
        )
        a, b = run.graph.reduce(a, range(2, a.ndim)), run.graph.reduce(b, range(1, b.ndim))
        a, places = np.broadcast_to(a.reshape(*a.shape[:2], 1), (groups, shape[0], 1)), [1] * rank
        b = np.broadcast_to(b.reshape(-1, 1), (shape[1], 1))
    else:
        lengths, places = a.shape[3:], shape[2:]
        a = pad(a, ZERO, [(0, int(axis > 2), 0) for axis in range(a.ndim)])
        for k in reversed(range(rank)):
            steps = (p[name][k] for name in ("window_strides", "padding", "lhs_dilation", "rhs_dilation"))
            a = a.take(taps(lengths[k], b.shape[2 + k], *steps), 3 + k)
        a = a.transpose(0, 1, *range(3, a.ndim, 2), 2, *range(4, a.ndim, 2))
        a = a.reshape(groups, shape[0] * math.prod(places), math.prod(b.shape[1:]))
    refs = _contract(run, eqn, a, b.reshape(groups, shape[1] // groups, a.shape[2]))
    refs = np.broadcast_to(refs, (groups, a.shape[1], shape[1] // groups))
    refs = refs.transpose(1, 0, 2).reshape(shape[0], *places, shape[1])
    return np.moveaxis(refs, -1, 1).transpose(np.argsort(result_axes))
