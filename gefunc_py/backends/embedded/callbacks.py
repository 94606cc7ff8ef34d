"""Taking the Python out of a kernel, so that the rest can be frozen.

Each callback becomes the custom call that JAX itself would lower it to, but numbered by us. The runtime
puts the unpickled functions behind those numbers when it compiles the kernel.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from gefunc_py import compat
from gefunc_py.callbacks.box import Box
from gefunc_py.callbacks.messages import debug_print
from gefunc_py.jaxpr.basics import box_of, dtype, is_decision, shape, struct, uses, walk
from gefunc_py.jaxpr.dataflow import Dataflow
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.rewriting import Rewriter


class Callback(NamedTuple):
    function: Callable[..., Any]
    tree: Any  # of its (arguments, keywords), or None if it takes the arrays as they are
    results: list[tuple[tuple[int, ...], np.dtype]]
    may_lose_nan: bool = False  # a NaN from it may leave a value that depends on it finite, and wrong


def _box(eqn: JaxprEqn) -> Box | None:
    box = box_of(eqn)
    return box if isinstance(box, Box) else None


def _losing_nan(jaxpr: ClosedJaxpr) -> set[Any]:
    """Return the black boxes whose results reach a comparison, an integer or foreign Python in a value.

    Only a kernel of values counts. The others repeat its decisions, and add some of their own which are
    harmless: the slope of `maximum` comes with a value that is NaN, and strong zeros test for NaN on purpose.
    """
    if len(jaxpr.out_avals) > 1 or uses(jaxpr, 2):
        return set()
    flow = Dataflow(jaxpr)
    foreign = [eqn for eqn in flow.eqns if facts(eqn).python and eqn.outvars and not _box(eqn)]
    operands = (atom for eqn in (*filter(is_decision, flow.eqns), *foreign) for atom in eqn.invars)
    reaching = flow.backward(atom for atom in operands if isinstance(atom, Var))
    return {_box(eqn) for eqn in flow.eqns if _box(eqn) and not reaching.isdisjoint(eqn.outvars)}


def _callback(eqn: JaxprEqn, losing: set[Any]) -> Callback:
    params, results = eqn.params, [(shape(var), dtype(var)) for var in eqn.outvars]
    if eqn.primitive.name == "debug_print":
        form = params["fmt"], params["has_placeholders"], params["in_tree"], dict(params["static_args"])
        return Callback(partial(debug_print, *form), None, results)
    function = compat.callback_function(eqn)
    if function is None:
        return Callback(params["callback"], None, results)
    tree = None if hasattr(function, "gefunc_ranks") else compat.callback_tree(eqn)
    return Callback(function, tree, results, _box(eqn) in losing)


class _Numberer(Rewriter):
    keeps_rules = False

    def __init__(self, losing: set[Any]) -> None:
        self._losing = losing
        self.callbacks: list[Callback] = []

    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        if not facts(eqn).python:
            return super().apply(eqn, arguments)
        self.callbacks.append(_callback(eqn, self._losing))
        results, is_pure = list(map(struct, eqn.outvars)), eqn.primitive.name == "pure_callback"
        call = jax.ffi.ffi_call(compat.CALLBACK_TARGET, results, has_side_effect=not is_pure)
        return list(call(*arguments, index=np.uint64(len(self.callbacks) - 1)))


def number_callbacks(jaxpr: ClosedJaxpr) -> tuple[ClosedJaxpr, list[Callback]]:
    if not any(facts(eqn).python for eqn in walk(jaxpr.eqns)):
        return jaxpr, []
    numberer = _Numberer(_losing_nan(jaxpr))
    return numberer.rewrite(jaxpr), numberer.callbacks
