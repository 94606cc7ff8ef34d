"""Primitives that look like any other in a program, but that JAX lowers to a call of Python.

Neither back end can store such a call, except that of `spsolve`, which the embedded one replaces.
"""

from __future__ import annotations

from functools import partial

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from gefunc_py import compat
from gefunc_py.errors import GefuncError
from gefunc_py.jaxpr.basics import origin, struct, walk


def _calls_python(equation: JaxprEqn) -> bool:
    traced = jax.jit(partial(equation.primitive.bind, **equation.params)).trace(*map(struct, equation.invars))
    return compat.CALLBACK_TARGET in traced.lower(lowering_platforms=("cpu",)).as_text()


def refuse_hidden_callbacks(jaxpr: Jaxpr) -> None:
    """Raises GefuncError if the program has one. This is slow, and so serves only to explain a failure."""
    tried = {"ffi_call", "spsolve"}  # the embedded back end's own calls of Python, and one that it replaces
    for equation in walk(jaxpr.eqns):
        name = equation.primitive.name
        if name not in tried and not any(jaxprs_in_params(equation.params)):
            tried.add(name)
            if _calls_python(equation):
                raise GefuncError(
                    f"JAX runs the primitive {name} by calling Python in a way that no library can store. "
                    "Call that Python through gf.blackbox or jax.pure_callback, on the embedded back end.",
                    origin(equation),
                )
