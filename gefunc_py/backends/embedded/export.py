"""Serialises a kernel with `jax.export`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun

from gefunc_py import compat
from gefunc_py.analysis.result import Kernel
from gefunc_py.backends.embedded.callbacks import Callback, number_callbacks
from gefunc_py.backends.hidden_callbacks import refuse_hidden_callbacks
from gefunc_py.jaxpr.basics import primitives, struct
from gefunc_py.jaxpr.rewriting import Rewriter

# Each argument or result costs a microsecond or two a call. Below this size, a table is cheaper as a
# literal, and results are cheaper joined; above it, XLA's compile time and copying cost more.
_SMALL = 8192


@dataclass(frozen=True, eq=False)
class Frozen:
    """A program whose arguments are some of (x, p, v), then the tables, and whose results are flat."""

    program: bytes
    inputs: list[tuple[int, int]]  # position in (x, p, v), and length
    tables: list[np.ndarray]
    outputs: list[int]
    callbacks: list[Callback]


def _is_table(const: Any) -> bool:
    return np.size(const) > _SMALL and const.dtype.kind in "biufc" and const.dtype.isbuiltin == 1


class _SparseSolves(Rewriter):
    """JAX's `spsolve` calls SciPy in a way that cannot be exported, so this makes a plain callback of it."""

    keeps_rules = False

    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        if eqn.primitive.name != "spsolve":
            return super().apply(eqn, arguments)

        def solve(data: Any, indices: Any, indptr: Any, b: Any) -> np.ndarray:
            """It is local so that it is pickled by value. A singular matrix gives NaN, as it does in JAX."""
            from scipy.sparse import csr_array
            from scipy.sparse.linalg import splu

            matrix = csr_array((data, indices, indptr), (len(b), len(b)), copy=True)
            matrix.check_format()  # SciPy trusts the indices otherwise
            try:
                return splu(matrix.tocsc()).solve(np.asarray(b))
            except RuntimeError:
                return np.full(len(b), np.nan, b.dtype)

        return [jax.pure_callback(solve, struct(eqn.outvars[0]), *arguments)]


def freeze(kernel: Kernel) -> Frozen:
    closed = _SparseSolves().rewrite(kernel.jaxpr) if "spsolve" in primitives(kernel.jaxpr) else kernel.jaxpr
    closed, callbacks = number_callbacks(closed)
    atoms = [*closed.jaxpr.outvars, *(atom for eqn in closed.jaxpr.eqns for atom in eqn.invars)]
    used = {atom for atom in atoms if isinstance(atom, Var)}
    inputs = [k for k, var in enumerate(closed.jaxpr.invars) if var in used and var.aval.size]
    tables = [k for k, const in enumerate(closed.consts) if _is_table(const)]

    def program(*arguments: jax.Array) -> tuple[jax.Array, ...]:
        given, passed = dict(zip(inputs, arguments, strict=False)), arguments[len(inputs) :]
        vectors = [given.get(k, jnp.zeros(aval.shape)) for k, aval in enumerate(closed.in_avals)]
        consts = dict(enumerate(closed.consts)) | dict(zip(tables, passed, strict=True))
        results = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, list(consts.values())))(*vectors)
        flat = [jnp.ravel(result) for result in results if np.size(result)] or [jnp.zeros(0)]
        return (jnp.concatenate(flat),) if kernel.size <= _SMALL * len(flat) else tuple(flat)

    arrays = [np.asarray(closed.consts[k]) for k in tables]
    shapes = [
        jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (*(closed.in_avals[k] for k in inputs), *arrays)
    ]
    program.__name__ = kernel.name
    allowed = [jax.export.DisabledSafetyCheck.custom_call(compat.CALLBACK_TARGET)]
    try:
        exported = jax.export.export(jax.jit(program), platforms=["cpu"], disabled_checks=allowed)(*shapes)
    except NotImplementedError:
        refuse_hidden_callbacks(closed.jaxpr)
        raise
    sizes = [(k, closed.in_avals[k].size) for k in inputs]
    outputs = [aval.size for aval in exported.out_avals]
    return Frozen(bytes(exported.serialize()), sizes, arrays, outputs, callbacks)
