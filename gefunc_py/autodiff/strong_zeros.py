"""Derivatives in which 0 * inf is 0 where that is right, and NaN where it is not.

Some zeros are there by construction: a seed, a constant or a parameter that is 0, the branch not taken. What
they multiply has no effect, however bad it is. Others are accidents: sqrt(a) * sqrt(a) at 0 has 0 * inf in
its derivative, which is 1. So there are two rewritings. `StrongZeros` lets every zero in a derivative win.
`Validity` follows a forward pass with 0 for "no effect", 1 for "finite" and NaN for "bad" in place of each
tangent, and so tells for each row alone whether the result of `StrongZeros` can be trusted.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from itertools import compress
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from gefunc_py.autodiff.hazards import nan_guarded
from gefunc_py.jaxpr.basics import bind, is_double, is_float, shape
from gefunc_py.jaxpr.dataflow import Dataflow
from gefunc_py.jaxpr.primitives import Hazard, facts
from gefunc_py.jaxpr.rewriting import Rewriter
from gefunc_py.jaxpr.simplify import Simplifier


def _replace(mask: Any, number: float, array: Any) -> Any:
    """Put a number where the mask is true. This traces several times as fast as jnp.where."""
    mask = mask if mask.shape == array.shape else jnp.broadcast_to(mask, array.shape)
    return lax.select(mask, lax.full_like(array, number), array)


def _zeroed(result: Any, arguments: list[Any], wins: list[bool]) -> Any:
    """The result of a product, with 0 wherever a factor that wins is 0."""
    zeros = [lax.eq(a, np.zeros((), jnp.result_type(a))) for a in compress(arguments, wins)]
    return _replace(functools.reduce(lax.bitwise_or, zeros), 0, result) if zeros else result


class StrongZeros(Rewriter):
    """Rewrites a derivative so that zero times anything is zero.

    The program's first arguments are the variables, and those at the positions `seeds` start the tangents.
    """

    def __init__(self, jaxpr: ClosedJaxpr, variables: int, seeds: Sequence[int]) -> None:
        # Inlined first, because JAX shares one jaxpr among the calls of a function.
        self.jaxpr = Simplifier().rewrite(jaxpr)
        flow, inputs = Dataflow(self.jaxpr), self.jaxpr.jaxpr.invars
        self._guarded = nan_guarded(flow)
        self._tangents = flow.forward(inputs[k] for k in seeds)
        self._active = flow.forward(inputs[:variables]) | self._tangents
        self._unknown = flow.forward(inputs)
        # What the variables reach other than through a comparison or an integer.
        self._smooth = flow.forward(inputs[:variables], lambda edge: is_float(edge.target))

    def rewritten(self) -> ClosedJaxpr:
        return self.rewrite(self.jaxpr)

    def is_tangent(self, atom: Any) -> bool:
        return isinstance(atom, Var) and atom in self._tangents

    def _rank(self, atom: Any) -> int:
        """0 for a constant, 1 for what depends on parameters alone, and 2 for the rest."""
        return 0 if isinstance(atom, Literal) else (atom in self._unknown) + (atom in self._active)

    def wins(self, atom: Any, other: Any) -> bool:
        """Whether a zero in one operand of a product makes it zero."""
        if isinstance(atom, Literal) and atom.val != 0:
            return False
        return self.is_tangent(atom) or self.is_tangent(other) or self._rank(atom) < self._rank(other)

    def winners(self, eqn: JaxprEqn) -> list[bool]:
        a, b = eqn.invars
        if eqn.outvars[0] in self._guarded and not self.is_tangent(eqn.outvars[0]):
            return [False, False]
        return [self.wins(a, b), self.wins(b, a) and eqn.primitive.name != "div"]

    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        is_product = facts(eqn).hazard is Hazard.PRODUCT and is_float(eqn.outvars[0])
        if is_product and any(wins := self.winners(eqn)):
            if facts(eqn).is_contraction:
                return [self._dot(eqn, arguments, wins)]
            return [_zeroed(bind(eqn, arguments)[0], arguments, wins)]
        if eqn.primitive.name == "triangular_solve" and self.is_tangent(eqn.invars[1]):
            zero = jnp.all(arguments[1] == 0, axis=-2 if eqn.params["left_side"] else -1, keepdims=True)
            return [jnp.where(zero, 0, bind(eqn, arguments)[0])]
        return super().apply(eqn, arguments)

    def _dot(self, eqn: JaxprEqn, arguments: list[Any], wins: list[bool]) -> Any:
        bad = [~jnp.isfinite(a) for a in arguments]
        (result,) = bind(eqn, [jnp.where(mask, 0, a) for mask, a in zip(bad, arguments, strict=True)])
        return jnp.where(_meets_bad(eqn, bad, _effective(arguments, wins)), np.nan, result)


def _effective(arguments: list[Any], wins: list[bool]) -> list[Any]:
    return [a != 0 if winner else jnp.ones(a.shape, bool) for a, winner in zip(arguments, wins, strict=True)]


def _meet(eqn: JaxprEqn, left: Any, right: Any) -> Any:
    """For each element of a sum of products: whether two marked elements are multiplied in it."""
    counting = eqn.replace(params=eqn.params | {"preferred_element_type": None})
    return bind(counting, [jnp.asarray(left, float), jnp.asarray(right, float)])[0] > 0


def _meets_bad(eqn: JaxprEqn, bad: list[Any], effective: list[Any]) -> Any:
    return _meet(eqn, bad[0], effective[1]) | _meet(eqn, effective[0], bad[1])


class Validity(StrongZeros):
    def wins(self, atom: Any, other: Any) -> bool:
        if self.is_tangent(other) and not self.is_tangent(atom):
            return isinstance(atom, Literal) or atom not in self._smooth
        return super().wins(atom, other)

    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        name, tangents = eqn.primitive.name, [self.is_tangent(atom) for atom in eqn.invars]
        # A loop that the tangents steer is a linear solver, and needs real numbers to end.
        steered = name == "while" and self.is_tangent(eqn.params["cond_jaxpr"].jaxpr.outvars[0])
        is_opened = name in ("scan", "while", "cond") and not steered
        if not any(tangents) or facts(eqn).is_unweighted or is_opened:
            return super().apply(eqn, arguments)
        if is_double(eqn):
            if name == "neg":
                return arguments
            if facts(eqn).hazard is Hazard.SUM:
                return [lax.max(*arguments)]
            if facts(eqn).hazard is Hazard.PRODUCT and not (name == "div" and tangents[1]):
                return [self._product(eqn, arguments)]
        return [
            jnp.where(jnp.isfinite(result), jnp.ones_like(result), np.nan) if is_float(var) else result
            for var, result in zip(eqn.outvars, bind(eqn, arguments), strict=True)
        ]

    def _product(self, eqn: JaxprEqn, arguments: list[Any]) -> Any:
        wins = self.winners(eqn)
        if facts(eqn).is_contraction:
            effective, bad = _effective(arguments, wins), [~jnp.isfinite(a) for a in arguments]
            return jnp.where(_meets_bad(eqn, bad, effective), np.nan, _meet(eqn, *effective).astype(float))
        left, right = arguments
        factors = left, lax.div(np.float64(1), right) if eqn.primitive.name == "div" else right
        finite = lax.bitwise_and(*map(lax.is_finite, factors))
        marks = _replace(finite, 1, lax.full(shape(eqn.outvars[0]), np.nan, np.float64))
        return _zeroed(marks, arguments, wins)
