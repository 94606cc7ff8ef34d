"""The walker that makes a new jaxpr from an old one, by running it under JAX's tracing."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, JaxprEqn

from gefunc_py import compat
from gefunc_py.jaxpr.basics import bind, is_batched_loop, is_error_check, opened, restage, struct
from gefunc_py.jaxpr.walker import Walker
from gefunc_py.model.origin import is_user_file

_is_user_file = lru_cache(maxsize=1024)(is_user_file)


def _shows_user(traceback: Any) -> bool:
    return traceback is not None and any(map(_is_user_file, compat.files(traceback)))


class Rewriter(Walker):
    """Inlines calls, and keeps the user's source lines. `apply` also sees what is inside loops and branches.

    `state` is a tuple of arrays that a subclass may change there, and that is carried out of them.
    """

    state: tuple[Any, ...] = ()
    keeps_rules = True  # False replaces each custom rule by the function that it belongs to
    most_steps: int | None = None  # a limit for every while loop
    _line: Any = None

    def rewrite(self, jaxpr: ClosedJaxpr) -> ClosedJaxpr:
        return restage(lambda *arrays: self.lift(self.run(jaxpr, arrays)), jaxpr.in_avals)

    def step(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        outer = self._line
        # JAX cuts a traceback at each jit, so inside its own functions only the call has the user's line.
        if outer is None or _shows_user(eqn.source_info.traceback):
            self._line = eqn.source_info.traceback
        try:
            with source_info_util.user_context(self._line):
                return super().step(eqn, operands)
        finally:
            self._line = outer

    def lift(self, values: Sequence[Any]) -> list[Any]:
        """The values in a form that JAX takes."""
        return list(values)

    def enter(self, jaxpr: Any, arguments: Sequence[Any], state: tuple[Any, ...]) -> tuple[list[Any], Any]:
        """Run the body of a loop or a branch."""
        outer, self.state = self.state, state
        results, state = self.lift(self.run(jaxpr, arguments)), self.state
        self.state = outer
        return results, state

    def primitive(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        return bind(eqn, self.lift(operands))

    def custom_rule(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        called = eqn.params["call_jaxpr"]
        return self.primitive(eqn, operands) if self.keeps_rules else self.run(called, operands)

    def scan(self, eqn: JaxprEqn, fixed: list[Any], carry: list[Any], scanned: list[Any]) -> list[Any]:
        def step(old: Any, row: list[Any]) -> Any:
            results, state = self.enter(eqn.params["jaxpr"], [*fixed, *old[0], *row], old[1])
            return (results[: len(carry)], state), results[len(carry) :]

        start, options = (self.lift(carry), self.state), {k: eqn.params[k] for k in ("length", "reverse")}
        (final, self.state), stacked = lax.scan(step, start, self.lift(scanned), **options)
        return [*final, *stacked]

    def while_loop(self, eqn: JaxprEqn, of_test: list[Any], fixed: list[Any], carry: list[Any]) -> list[Any]:
        test, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
        batched = is_batched_loop(eqn)
        if batched and not (self.state or self.most_steps):
            return self._batched_loop(eqn, of_test, fixed, carry)

        def unfinished(old: Any) -> Any:
            return self.enter(test, [*of_test, *old[0]], old[1])[0][0]

        def going(old: Any) -> Any:
            flag = jnp.any(unfinished(old)) if batched else unfinished(old)
            return flag & (old[2] < self.most_steps) if self.most_steps else flag

        def step(old: Any) -> Any:
            results, state = self.enter(body, [*fixed, *old[0]], old[1])
            if batched:
                live = unfinished(old)
                masks = (lax.broadcast_in_dim(live, array.shape, range(live.ndim)) for array in old[0])
                results = list(map(lax.select, masks, results, old[0]))
            return results, state, old[2] + 1 if self.most_steps else None

        start = (self.lift(carry), self.state, 0 if self.most_steps else None)
        final, self.state, _ = lax.while_loop(going, step, start)
        return final

    def _batched_loop(self, eqn: JaxprEqn, of_test: list[Any], fixed: list[Any], carry: list[Any]) -> Any:
        """Keep a test for each case. As one loop that runs while any case does, it would couple them."""
        params, consts = dict(eqn.params), []
        for name, given in (("cond", of_test), ("body", fixed)):

            def rewritten(*state: Any, old: Any = params[f"{name}_jaxpr"], given: Any = given) -> list[Any]:
                return self.enter(old, [*given, *state], ())[0]

            new = restage(rewritten, map(struct, eqn.outvars))
            params |= {f"{name}_jaxpr": ClosedJaxpr(opened(new), []), f"{name}_nconsts": len(new.consts)}
            consts += new.consts
        return bind(eqn.replace(params=params), [*consts, *self.lift(carry)])

    def branch(self, eqn: JaxprEqn, index: Any, operands: list[Any]) -> list[Any]:
        if is_error_check(eqn):  # `finish` has to recognise it
            return self.primitive(eqn, [index, *operands])
        if (platforms := eqn.params.get("branches_platforms")) is not None:  # lax.platform_dependent
            ours = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
            return self.run(eqn.params["branches"][ours], operands)
        branches = [
            lambda state, branch=branch: self.enter(branch, operands, state)
            for branch in eqn.params["branches"]
        ]
        (index,) = self.lift([index])
        if len(branches) == 2:
            results, self.state = lax.cond(index, branches[1], branches[0], self.state)
        else:
            results, self.state = lax.switch(index, branches, self.state)
        return results
