"""The rule for calls back into Python, whose code cannot be looked into."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py import compat
from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.arrays import padded
from gefunc_py.sparsity.graph import Refs, TooDense, budget, is_active, nonlinear
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, rule


def carrier(eqn: JaxprEqn) -> Any:
    """Return the callable that a callback was given, if it carries a pattern."""
    function = compat.callback_function(eqn) or eqn.params["callback"]
    while function is not None and not hasattr(function, "gefunc_pattern"):
        function = getattr(function, "func", None)
    return function


def _without_pattern(run: Interpreter, eqn: JaxprEqn, arguments: Sequence[AbstractArray]) -> list[Refs]:
    """Each vmap that hands a callback all of its cases at once puts an axis in front of every array.

    Only the calls that made the equation tell how many did. Where they are lost, the cases count as one.
    """
    text, depth = "each result of a `pure_callback` is taken to depend on all of its arguments", 0
    at_once = eqn.params["vmap_method"] in ("expand_dims", "broadcast_all")
    if at_once and run.trusts(eqn, "jax"):
        depth = compat.vmap_depth(eqn)
    if at_once and not depth:
        text += ', across any vmap around it (vmap_method="sequential" keeps the cases apart)'
    refs = nonlinear(run.graph.mix([a.refs for a in arguments], depth))
    if is_active(refs).any():
        run.note(eqn, text)
    return [padded(refs, len(basics.shape(var))) for var in eqn.outvars]


@rule
def callback(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Any:
    """Follow the pattern that a black box's callback carries. Any other callback is dense.

    `gefunc_pattern` is the result's elements by all arguments' elements, for one case; None if it is full.
    Axes in front of the arguments' `gefunc_ranks` are independent cases.
    """
    box = carrier(eqn)
    if box is None:
        return _without_pattern(run, eqn, arguments)
    depth = max(len(a.shape) - rank for a, rank in zip(arguments, box.gefunc_ranks, strict=True))
    (shape,) = map(basics.shape, eqn.outvars)
    count, size = math.prod(shape[:depth]), math.prod(shape[depth:])
    parts = []
    for a, rank in zip(arguments, box.gefunc_ranks, strict=True):
        own = a.shape[len(a.shape) - rank :]
        parts.append(np.broadcast_to(a.refs, shape[:depth] + own).reshape(count, math.prod(own)))
    inputs = np.concatenate(parts, 1)
    if box.gefunc_pattern is None:
        refs = run.graph.reduce(inputs, [1])
    else:
        rows, columns = box.gefunc_pattern.nonzero()
        if count * rows.size > 2 * budget():
            raise TooDense
        targets = np.arange(count)[:, None] * size + rows
        sources = inputs[:, columns].ravel()
        refs = run.graph.collect(count * size, targets.ravel(), sources).reshape(count, size)
    return np.broadcast_to(nonlinear(refs), (count, size)).reshape(shape)
