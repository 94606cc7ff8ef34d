"""Runs a program again for its numbers alone, so that it prints nothing and its loops end.

It does not use the walker in `jaxpr/`, because a fault there must not reach both the library and its check.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from gefunc_py.jaxpr.basics import CUSTOM_RULES, bind, callee, largest, length, restage
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program

_LOOP_WORK = 1e8  # turns, times operations, times elements
_FEWEST_TURNS = 5000


def is_inexact(value: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(value), jnp.inexact))


class Rerun:
    """This interpreter drops derivative rules, so its program must not be differentiated again."""

    def rewritten(self, program: ClosedJaxpr) -> ClosedJaxpr:
        return restage(lambda *arrays: self.run(program, arrays), program.in_avals)

    def run(self, jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
        program = Program.of(jaxpr)
        values = program.consts | dict(zip(program.inputs, arguments, strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else values[atom]

        for eqn in program.eqns:
            values.update(zip(eqn.outvars, self._enter(eqn, list(map(read, eqn.invars))), strict=True))
        return list(map(read, program.outputs))

    def _enter(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        name, params = eqn.primitive.name, eqn.params
        if facts(eqn).python == "prints":
            return []
        if (inner := params["call_jaxpr"] if name in CUSTOM_RULES else callee(eqn)) is not None:
            return self.run(inner, arguments)
        if name == "while":
            return self._loop(eqn, arguments)
        if name == "scan":
            eqn = eqn.replace(params=params | {"jaxpr": self.rewritten(params["jaxpr"])})
        elif name == "cond":
            eqn = eqn.replace(params=params | {"branches": tuple(map(self.rewritten, params["branches"]))})
        return self.apply(eqn, arguments)

    def _loop(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        """Run a loop, and give up with NaN after very many turns, since nothing can interrupt XLA.

        Some of JAX's special functions loop almost for ever in a branch whose result they then discard.
        """
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        most = max(_FEWEST_TURNS, int(_LOOP_WORK / ((length(body) + 1) * largest(body))))
        counter = jax.ShapeDtypeStruct(test.out_avals[0].shape, np.int32)  # Under vmap, each case has one.
        changed = {
            "cond_jaxpr": restage(
                lambda *given: [self.run(test, given[:-1])[0] & (given[-1] < most)], [*test.in_avals, counter]
            ),
            "body_jaxpr": restage(
                lambda *given: [*self.run(body, given[:-1]), given[-1] + 1], [*body.in_avals, counter]
            ),
        }
        *results, turns = bind(
            eqn.replace(params=eqn.params | changed), [*arguments, jnp.zeros(counter.shape, np.int32)]
        )

        def spoilt(result: Any) -> Any:
            gave_up = (turns >= most).reshape(turns.shape + (1,) * (jnp.ndim(result) - turns.ndim))
            return jnp.where(gave_up, np.nan, result)

        return [spoilt(result) if is_inexact(result) else result for result in results]

    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        return bind(eqn, arguments)
