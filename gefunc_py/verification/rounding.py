"""Estimates the rounding error of a program, by running it again with its arithmetic perturbed.

Two right implementations of one function can differ widely. Terms cancel, a comparison falls on a tie, an
adaptive solver takes another step, XLA flushes a subnormal number to zero, or a branch is chosen by a NaN.
The perturbed program errs in every inexact operation by far more than rounding does, and a second one errs
the other way. Each such accident then goes differently in one of the two, and shows in their results.
"""

from __future__ import annotations

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py.jaxpr.basics import bind, is_nan_test
from gefunc_py.jaxpr.primitives import Rounding, facts
from gefunc_py.verification.rerun import Rerun, is_inexact


class PerturbedRun(Rerun):
    """Runs a program with small errors. One seed with the two signs gives opposite errors."""

    def __init__(self, seed: int, sign: int) -> None:
        self._random, self._sign = np.random.default_rng(seed), sign

    def _perturb(self, value: Any) -> Any:
        kind = jnp.finfo(value.dtype)
        rate, phase = self._random.uniform(1, 6, 2)
        wave = jnp.sin(rate * jnp.arange(value.size, dtype=float) + phase).reshape(value.shape)
        error = self._sign * float(kind.eps) * (4096 if kind.bits == 64 else 32) * (wave + jnp.sign(wave))
        return value * (1 + error).astype(value.dtype)

    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        name, known = eqn.primitive.name, facts(eqn)
        if known.is_sum:  # Its terms may cancel, and only errors in its operands show by how much.
            arguments = [self._perturb(jnp.asarray(a)) if is_inexact(a) else a for a in arguments]
        truncates = name == "convert_element_type" and jnp.issubdtype(eqn.params["new_dtype"], jnp.integer)
        if known.orders or truncates:
            arguments = [
                jnp.where(jnp.isfinite(a), a, self._sign * 1e9) if is_inexact(a) else a for a in arguments
            ]
        results = bind(eqn, arguments)
        if name == "custom_linear_solve":  # which of its results a NaN spoils depends on the pivots
            spoilt = reduce(jnp.logical_or, (jnp.isnan(a).any() for a in arguments if is_inexact(a)))
            return [jnp.where(spoilt, jnp.nan, r) if is_inexact(r) else r for r in results]
        if known.compares and is_inexact(arguments[0]) and not is_nan_test(eqn):
            return [jnp.where(reduce(jnp.logical_or, map(jnp.isnan, arguments)), self._sign > 0, results[0])]
        if known.underflows and is_inexact(results[0]):
            flushed = reduce(jnp.logical_and, (a != 0 for a in arguments), results[0] == 0)
            results = [jnp.where(flushed, self._sign * 4 * jnp.finfo(results[0].dtype).tiny, results[0])]
        computes = known.is_elementwise or known.dependence in ("cumulative", "product")
        if computes and known.rounding in (Rounding.CORRECT, Rounding.LIBRARY):
            return [self._perturb(jnp.asarray(r)) if is_inexact(r) else r for r in results]
        return results
