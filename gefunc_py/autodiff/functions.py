"""The value, gradient and Hessian of a function of a few numbers.

Forward passes keep each derivative apart from the others. That matters to hosts that hold some arguments
constant: a derivative that nobody wants may be undefined without harm.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from gefunc_py.autodiff.decisions import pin_decisions
from gefunc_py.autodiff.hazards import needs_strong_zeros
from gefunc_py.autodiff.kernels import Kernel
from gefunc_py.autodiff.passes import Primal, batched, directional_derivative, jvp, vjp
from gefunc_py.autodiff.prepare import prepare
from gefunc_py.autodiff.strong_zeros import StrongZeros, Validity
from gefunc_py.jaxpr.basics import restage, stage
from gefunc_py.jaxpr.finish import Finisher, finish, may_fail
from gefunc_py.layout import Signature

_MOST_FORWARD = 32  # elements of array arguments; with more, the gradient is one reverse pass


def _written_out(program: Primal, order: int) -> ClosedJaxpr:
    """A program in which each derivative is a JVP of its own. It takes the arguments and the number 1."""
    n = program.variables

    def slope(k: int, *given: Any) -> list[Any]:
        return jvp(program, given[:n], [k], given[n])

    def derivatives(*given: Any) -> list[Any]:
        slopes = [Primal(restage(partial(slope, k), given), n) for k in range(n)]
        first = [jaxpr_as_fun(each.jaxpr)(*given) for each in slopes]
        results = [first[0][0], *(pair[1] for pair in first)]
        if order == 2:
            second = {(i, j): jvp(slopes[i], given, [j], given[n])[1] for i in range(n) for j in range(i + 1)}
            results += [second[max(i, j), min(i, j)] for i in range(n) for j in range(n)]
        return results

    return stage(derivatives, [()] * (n + 1))


def _stacked(program: Primal, order: int, reverse: bool, together: bool) -> ClosedJaxpr:
    """A program whose JVPs run as one batch. It takes the arguments end to end, and their positions."""
    n = int(program.starts[-1])

    def gradient(x: Any, numbers: Any) -> list[Any]:
        if reverse:
            return vjp(program, [x], [0], (numbers[0] == 0).astype(np.float64))
        return batched(partial(jvp, program, [x], [0]), [numbers], n, together)

    first = restage(gradient, [np.zeros(n), np.zeros(n, np.int32)])
    if order == 1:
        return first

    def both(x: Any, numbers: Any) -> list[Any]:
        second = batched(
            partial(jaxpr_as_fun(directional_derivative(first, 1)), x, numbers), [numbers], n, together
        )[1]
        return [*jaxpr_as_fun(first)(x, numbers), second]

    return restage(both, first.in_avals)


class FunctionKernels:
    def __init__(self, signature: Signature, jaxpr: ClosedJaxpr) -> None:
        self.signature = signature
        self.n = signature.size
        self._apart = Primal(prepare(jaxpr), len(signature.arguments))
        self._watch = may_fail(jaxpr)
        self._joined = Primal(
            stage(lambda x: jaxpr_as_fun(self._apart.jaxpr)(*signature.split(x)), [(self.n,)]), 1
        )

    def _finish(self, order: int, function: Callable[[Finisher, Any], Sequence[Any]]) -> Kernel:
        def of_vectors(finisher: Finisher, x: Any, p: Any, v: Any) -> list[Any]:
            results = function(finisher, x)
            return [results[0], *results]

        name = f"{self.signature.name}_{('value', 'gradient', 'hessian')[order]}"
        return Kernel(name, finish(of_vectors, [(self.n,), (0,), (self.n,)], self._watch))

    def _guarded(
        self, order: int, jaxpr: ClosedJaxpr, arguments: Callable[[Any], list[Any]], strong_zeros: bool
    ) -> Kernel:
        """Make a kernel. With `strong_zeros`, it works out again any results that are not finite."""
        count = len(jaxpr.in_avals) - 1
        jaxpr = pin_decisions(jaxpr, count)
        twins = [
            rewriter(jaxpr, count, [count]).rewritten()
            for rewriter in (StrongZeros, Validity)
            if strong_zeros
        ]

        def function(finisher: Finisher, x: Any) -> list[Any]:
            given = arguments(x)
            fast = finisher.lift(finisher.run_given(jaxpr, given))
            if not strong_zeros:
                return fast

            def again() -> list[Any]:
                strong, marks = (finisher.enter(twin, given, finisher.state)[0] for twin in twins)
                return [
                    strong[0],
                    *(jnp.where(jnp.isnan(m), m, s) for s, m in zip(strong[1:], marks[1:], strict=True)),
                ]

            total = sum(jnp.sum(result) for result in {id(result): result for result in fast}.values())
            return lax.cond(jnp.isfinite(total), lambda: fast, again)

        return self._finish(order, function)

    def value(self) -> Kernel:
        jaxpr = pin_decisions(self._apart.jaxpr, self._apart.variables)
        return self._finish(0, lambda finisher, x: finisher.run_given(jaxpr, self.signature.split(x)))

    def derivatives(self, order: int) -> Kernel:
        program, n = self._apart, self.n
        strong_zeros = needs_strong_zeros(program.jaxpr, program.variables)
        scalars = not any(argument.domain for argument in self.signature.arguments)
        if scalars and program.suits_writing_out(n if order == 1 else n * (n + 3) // 2):
            jaxpr = _written_out(program, order)
            return self._guarded(
                order, jaxpr, lambda x: [*self.signature.split(x), np.ones(())], strong_zeros
            )
        # In a batch, the other arguments' seeds are zeros that are multiplied out.
        errors = []
        long = n > _MOST_FORWARD and not scalars
        for reverse in (long, not long):
            for together in (True, False):
                try:
                    jaxpr = _stacked(self._joined, order, reverse, together)
                    return self._guarded(
                        order, jaxpr, lambda x: [x, np.arange(n, dtype=np.int32)], strong_zeros=not reverse
                    )
                except Exception as error:  # from JAX, or from a rule of the user's
                    errors.append(error)
        raise errors[-1 if long else 0]
