"""Forward derivatives for functions that have only a `custom_vjp`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn

from gefunc_py import compat
from gefunc_py.jaxpr.basics import bind, is_float, of_some, primitives, walk, with_tangents
from gefunc_py.jaxpr.rewriting import Rewriter

_LARGEST_JACOBIAN = 4_000_000


class _Forward(Rewriter):
    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        if compat.is_checkpointed_loop(eqn):
            return self.run(eqn.params["call_jaxpr"], arguments)
        if eqn.primitive.name == "custom_vjp_call":
            return with_forward_rule(eqn)(*arguments)
        if any(inner.primitive.name == "custom_vjp_call" for inner in walk([eqn])):
            return super().apply(eqn, arguments)
        return bind(eqn, arguments)


def with_forward_rule(eqn: JaxprEqn) -> Callable[..., list[Any]]:
    """The same function with a `custom_jvp`, which is the transpose of its reverse rule."""

    @jax.custom_jvp
    def function(*arguments: Any) -> list[Any]:
        return bind(eqn, arguments)

    def rule(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        active = [
            k for k, t in enumerate(tangents) if is_float(eqn.invars[k]) and not isinstance(t, SymbolicZero)
        ]

        def jvp(forward: Any, arguments: Any, directions: Any) -> Any:
            point = (arguments[k] for k in active)
            outputs, backward, results = jax.vjp(of_some(eqn, arguments, active), *point, has_aux=True)
            return results, forward(backward, outputs, directions)

        given = (arguments, tuple(tangents[k] for k in active))
        try:
            jaxpr = jax.make_jaxpr(lambda *a: jvp(_transposed, *a))(*given)
        except Exception:  # the reverse rule loops, calls Python, or is not written as a linear function
            jaxpr = jax.make_jaxpr(lambda *a: jvp(_by_rows, *a))(*given)
        flat = _Forward().run(jaxpr, [*given[0], *given[1]])
        return with_tangents(eqn, list(map(jnp.asarray, flat)))

    function.defjvp(rule, symbolic_zeros=True)
    return function


def _transposed(backward: Any, outputs: list[Any], directions: tuple[Any, ...]) -> list[Any]:
    return jax.linear_transpose(lambda weights: backward(weights), outputs)(directions)[0]


def _by_rows(backward: Any, outputs: list[Any], directions: tuple[Any, ...]) -> list[Any]:
    """Form a JVP from VJPs, with one for each element of the results."""
    if sum(output.size for output in outputs) * sum(d.size for d in directions) > _LARGEST_JACOBIAN:
        raise NotImplementedError("a large custom_vjp has no forward derivative")
    changes = []
    for k, output in enumerate(outputs):

        def gradient(element: Any, k: int = k, output: Any = output) -> Any:
            unit = (jnp.arange(output.size) == element).astype(output.dtype).reshape(output.shape)
            return backward([unit if j == k else jnp.zeros_like(other) for j, other in enumerate(outputs)])

        rows = jax.lax.map(gradient, jnp.arange(output.size))
        terms = [jnp.tensordot(row, d, d.ndim) for row, d in zip(rows, directions, strict=True)]
        changes.append(sum(terms, jnp.zeros(output.size, output.dtype)).reshape(output.shape))
    return changes


def forwardable(jaxpr: ClosedJaxpr) -> ClosedJaxpr:
    return _Forward().rewrite(jaxpr) if "custom_vjp_call" in primitives(jaxpr) else jaxpr
