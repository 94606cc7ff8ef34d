"""The last rewriting of a kernel, after which it holds only JAX's own operations.

Equinox's `error_if`, which diffrax, optimistix and lineax use to report failure, is a branch that calls
Python to raise. Here it becomes NaN in the failing case, and so an evaluation error of that case's rows.
A NaN can get lost on the way, in a comparison or an integer. So each failure is also noted, and one that
shows in no result spoils them all.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from gefunc_py import compat
from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.basics import Shape, is_error_check, is_float, prune, restage, stage, walk
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.simplify import Simplifier


def may_fail(jaxpr: ClosedJaxpr) -> bool:
    return any(is_error_check(eqn) or compat.is_equinox_primitive(eqn) for eqn in walk(jaxpr.jaxpr.eqns))


class Finisher(Simplifier):
    """Turns failed checks into NaN. When it watches for them, its state is two flags: that some check failed,
    and that it left no NaN behind.
    """

    def __init__(self, watch: bool = False) -> None:
        super().__init__()
        self.state = (np.False_, np.False_) if watch else ()
        self._cases: dict[int, tuple[Any, Any]] = {}  # for "any case failed": which ones did

    def emit(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name == "stop_gradient":
            return arguments
        if name == "custom_lin":
            raise NotImplementedError("a custom_vjp inside another rule has no forward derivative")
        if name == "custom_linear_solve":
            lengths = eqn.params["const_lengths"]
            first = lengths.matvec + lengths.vecmat
            operands = arguments[first : first + lengths.solve] + arguments[sum(lengths) :]
            return self.run(eqn.params["jaxprs"].solve, operands)
        if facts(eqn).dependence == "high_level":  # whose loops would hide their lanes from the back end
            return self.run(restage(compat.expansion(eqn), map(basics.struct, eqn.invars)), arguments)
        if is_error_check(eqn):
            return self._check(eqn, arguments)
        if compat.is_equinox_primitive(eqn):
            code = functools.partial(eqn.primitive.impl, **eqn.params)
            results = self.run(restage(code, (atom.aval for atom in eqn.invars)), arguments)
        else:
            results = super().emit(eqn, arguments)
        if name == "unvmap_any":
            self._cases[id(results[0])] = results[0], arguments[0]
        elif name == "convert_element_type" and id(arguments[0]) in self._cases:
            self._cases[id(results[0])] = results[0], self._cases[id(arguments[0])][1]
        return results

    def _check(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        failed = jnp.asarray(arguments[0]) != 0
        cases = self._cases.get(id(arguments[0]), (None, failed))[1]
        results = self.lift(self.run(eqn.params["branches"][0], arguments[1:]))
        if self.state:
            unseen = not any(is_float(var) and basics.size(var) for var in eqn.outvars)
            self.state = (self.state[0] | failed, self.state[1] | failed if unseen else self.state[1])
        for k, (var, outer) in enumerate(zip(eqn.outvars, _case_shapes(eqn), strict=True)):
            if is_float(var):
                bad = _by_case(cases, outer) if outer else None
                bad = (
                    failed if bad is None else lax.broadcast_in_dim(bad, basics.shape(var), range(len(outer)))
                )
                results[k] = jnp.where(bad, np.array(np.nan, basics.dtype(var)), results[k])
        return results


def _case_shapes(eqn: JaxprEqn) -> list[Shape]:
    """For each result of a check, the axes that vmap has put in front. The callback's shapes lack them."""
    failing = eqn.params["branches"][1].jaxpr
    sources = {e.outvars[0]: e.invars[0] for e in failing.eqns if e.primitive.name == "broadcast_in_dim"}
    shapes = []
    for result in failing.outvars:
        alone = result
        while isinstance(alone, Var) and alone in sources:
            alone = sources[alone]
        shapes.append(result.aval.shape[: result.aval.ndim - alone.aval.ndim])
    return shapes


def _by_case(flags: Any, cases: Shape) -> Any:
    """Reduce flags to one for each case. Gives None unless their lengths say which axes are the cases."""
    if flags.shape[: len(cases)] != cases or any(flags.shape.count(length) > 1 for length in cases):
        return None
    return jnp.any(flags, axis=tuple(range(len(cases), flags.ndim)))


def finish(
    function: Callable[..., Sequence[Any]], shapes: Iterable[Shape], watch: bool = False
) -> ClosedJaxpr:
    """The finished program of `function(finisher, *arrays)`, which runs its jaxprs through that finisher.

    The function's first result is the equation's value. It is left out, and serves to see failures in.
    """

    def watched(*arrays: Any) -> list[Any]:
        finisher = Finisher(watch)
        value, *results = finisher.lift(function(finisher, *arrays))
        if not watch:
            return results
        failed, unseen = finisher.state
        hidden = functools.reduce(jnp.logical_and, (jnp.isfinite(r).all() for r in (value, *results)), failed)
        return [jnp.where(hidden | unseen, np.nan, result) for result in results]

    return prune(stage(watched, shapes))
