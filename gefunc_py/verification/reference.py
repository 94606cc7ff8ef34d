"""Runs the user's functions under plain JAX. Neither the analysis nor a back end has a part in it.

Only long scalar code, which XLA is slow to compile, runs through the walker and NumPy rules of `jaxpr/`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from gefunc_py.analysis.tracing import settings
from gefunc_py.harness.numerics.moves import magnitudes
from gefunc_py.jaxpr.basics import largest, length, stage
from gefunc_py.jaxpr.evaluation import compiled, interpreted
from gefunc_py.jaxpr.scalars import is_scalar_code
from gefunc_py.jaxpr.walker import flatten
from gefunc_py.layout import Floats
from gefunc_py.verification.rerun import Rerun
from gefunc_py.verification.rounding import PerturbedRun
from gefunc_py.verification.under_test import FunctionUnderTest, UserFunction

_LARGEST = 50_000_000  # elements of an array; the derivatives hold several of that size
# For each order of derivative, the most operations that XLA compiles in a fair share of a build's time.
_LONGEST = {1: 3000, 2: 1000}
# Past so many operations, NumPy runs scalar code sooner than XLA compiles it, but has no time for order 2.
_LONG_SCALAR_CODE = 600


class Expected(NamedTuple):
    """Each field has a number for each row. What JAX cannot give is NaN."""

    value: Floats
    jvp_primal: Floats  # the value as the derivative rules give it
    jvp: Floats  # J·v
    hvp: Floats  # w·H·v, with the row's own Hessian


def _as_traced(original: UserFunction, *arrays: Any) -> Any:
    return jaxpr_as_fun(original.jaxpr)(*arrays)[0]


def _afresh(original: UserFunction, *arrays: Any) -> Any:
    with suppress(Exception):  # it may run only once, or only as the build traces it
        named = {symbol.name: array for symbol, array in zip(original.arguments, arrays, strict=True)}
        result = jnp.asarray(original.function(**named)).astype(np.float64)
        if result.shape == original.jaxpr.out_avals[0].shape:
            return result
    return _as_traced(original, *arrays)


class Reference:
    """The expected results. It traces the functions anew, or without `afresh` takes the build's traces."""

    def __init__(self, tested: FunctionUnderTest, order: int = 2, afresh: bool = True) -> None:
        self._tested = tested
        call = _afresh if afresh else _as_traced

        def rows(x: Any) -> Any:
            return jnp.concatenate([each.rows(partial(call, each), x) for each in tested.originals])

        with settings(afresh=True):
            self._values = stage(rows, [tested.start.shape])
        self.order = min(order, 1 + tested.has_products)
        if tested.traits.calls_python or tested.traits.reverse_only or largest(self._values) > _LARGEST:
            self.order = 0
        operations = length(self._values)
        self._runner, self._values_alone = compiled, None
        if operations > _LONG_SCALAR_CODE and is_scalar_code(flatten(self._values)):
            self._runner, self._values_alone = interpreted, interpreted(self._values)
            self.order = min(self.order, 1)
        else:
            while self.order and operations > _LONGEST[self.order] * len(tested.originals):
                self.order -= 1
        self._program = self._differentiated()
        is_plain = not (self._program.effects or tested.traits.iterates)
        self._run = self._runner(self._program if is_plain else Rerun().rewritten(self._program))

    def _derivatives(self, x: Any, v: Any, w: Any) -> list[Any]:
        def value(at: Any) -> Any:
            return jaxpr_as_fun(self._values)(at)[0]

        def along_v(at: Any) -> tuple[Any, Any]:
            return jax.jvp(value, [at], [v])

        if not self.order:
            return [value(x)]
        first, second = jax.jvp(along_v, [x], [w]) if self.order == 2 else (along_v(x), ())
        return [*([value(x)] if self._tested.traits.has_rules else []), *first, *second[1:]]

    def _differentiated(self) -> ClosedJaxpr:
        """Where JAX has no forward derivative of some order, differences alone judge the library's."""
        while True:
            try:
                return stage(self._derivatives, [self._tested.start.shape] * 3)
            except Exception:
                if not self.order:
                    raise
                self.order -= 1

    def _expected(self, run: Callable[..., list[Floats]], x: Floats, v: Floats, w: Floats) -> Expected:
        unknown = np.broadcast_to(np.nan, self._tested.pattern.shape[0])
        try:
            results = run(x, v, w)
        except Exception:
            if not self._tested.traits.may_raise:
                raise
            results = [unknown]
        if not self._tested.traits.has_rules:
            results.insert(0, results[0])
        return Expected(*(*results, unknown, unknown, unknown)[:4])

    def at(self, x: Floats, v: Floats, w: Floats) -> Expected:
        return self._expected(self._run, x, v, w)

    def values(self, x: Floats) -> Floats:
        return self._values_alone(x)[0] if self._values_alone else self.at(x, x, x).value

    @cached_property
    def _perturbed_runs(self) -> list[tuple[int, int, Callable[..., list[Floats]]]]:
        return [
            (seed, sign, self._runner(PerturbedRun(seed, sign).rewritten(self._program)))
            for seed in range(2)
            for sign in (1, -1)
        ]

    def rounding_error(self, x: Floats, v: Floats, w: Floats) -> Expected:
        """Estimate how far rounding may move each number. That is infinite at the edge of the domain.

        The variables are perturbed too, since one may be fixed at a kink, where any slope stands.
        """
        centre = np.array(self.at(x, v, w))
        error = np.zeros_like(centre)
        for seed, sign, run in self._perturbed_runs:
            shares = np.random.default_rng(seed).uniform(-1, 1, len(x))
            moved = x + sign * 1e-12 * (shares + np.sign(shares)) * magnitudes(x)
            error = np.maximum(error, abs(np.array(self._expected(run, moved, v, w)) - centre))
        return Expected(*np.where(np.isnan(error), np.inf, error))
