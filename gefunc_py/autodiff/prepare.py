"""A user's program, ready to differentiate: flat, with constants worked out and sparse products sparse."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from scipy.sparse import csr_array

from gefunc_py.autodiff import closures
from gefunc_py.errors import Origin
from gefunc_py.jaxpr.arrays import compact
from gefunc_py.jaxpr.basics import bind, is_batched_loop, is_double, origin, prune, restage, shape
from gefunc_py.jaxpr.narrowing import narrow
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.simplify import Simplifier, is_known, uniform
from gefunc_py.layout import Indices
from gefunc_py.progress import log

# A constant matrix is treated as sparse from this size, if at most this share of it is nonzero.
_SPARSE_SIZE, _SPARSE_SHARE = 2500, 0.06


class _Preparer(Simplifier):
    """Simplifies a program that is still to be differentiated, so it keeps the custom rules."""

    keeps_rules = True

    def __init__(self) -> None:
        super().__init__()
        self.past_end: dict[Origin | None, tuple[int, int]] = {}
        self.stale: dict[Origin | None, JaxprEqn] = {}

    def can_fold(self, eqn: JaxprEqn, arguments: list[Any]) -> bool:
        return True

    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        if found := _index_past_end(eqn, arguments):
            self.past_end.setdefault(origin(eqn), found)
        return super().apply(eqn, arguments)

    def emit(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        name = eqn.primitive.name
        if name == "pow" and not is_known(arguments[0]) and shape(eqn.invars[0]) == shape(eqn.outvars[0]):
            exponent = uniform(arguments[1])
            if exponent == 0.5:
                return [lax.sqrt(arguments[0])]
            if exponent in range(-8, 9):
                return [lax.integer_pow(arguments[0], int(exponent.real))]
        if name == "pow" and is_known(arguments[1]) and np.isin(compact(arguments[1]), (0, 1)).any():
            return [self._power(eqn, *arguments)]
        if name == "dot_general" and (product := _sparse_dot(eqn, arguments)) is not None:
            return [product]
        if facts(eqn).dependence == "custom_rule" and closures.has_stale_rule(eqn):
            self.stale.setdefault(origin(eqn), eqn)
            return self.run(eqn.params["call_jaxpr"], arguments)
        if is_batched_loop(eqn):  # opened up, a loop under vmap would seem to couple its cases
            closures.require_sound_rules(eqn)
            return self.primitive(eqn, arguments)
        if name == "gather" and not is_known(arguments[0]) and _may_overshoot(eqn, arguments[1]):
            clipping = {"mode": lax.GatherScatterMode.CLIP, "unique_indices": False}
            eqn = eqn.replace(params=eqn.params | clipping)
        return super().emit(eqn, arguments)

    def _power(self, eqn: JaxprEqn, base: Any, exponents: Any) -> Any:
        """Compute a power with 0 and 1 as cases of their own, where JAX's derivative holds 0 * inf."""
        small = compact(exponents)
        others = np.where(np.isin(small, (0, 1)), 2, small).astype(small.dtype)
        tables = (np.broadcast_to(table, exponents.shape) for table in (small == 0, small == 1, others))
        base, zeroth, first, others = self.lift([base, *tables])
        return jnp.where(zeroth, 1, jnp.where(first, base, bind(eqn, [base, others])[0]))


def _may_overshoot(eqn: JaxprEqn, indices: Any) -> bool:
    """Whether x[indices] may go past the end. It then reads the last element, but a VJP drops it."""
    params = eqn.params
    if params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        return False
    if not is_known(indices):
        return True
    room = np.subtract(shape(eqn.invars[0]), params["slice_sizes"])
    corners = compact(indices)
    return bool(((corners < 0) | (corners > room[list(params["dimension_numbers"].start_index_map)])).any())


def _index_past_end(eqn: JaxprEqn, arguments: list[Any]) -> tuple[int, int] | None:
    """A fixed index past the end of an axis, which JAX lets pass, and the length of that axis."""
    name, params = eqn.primitive.name, eqn.params
    if name == "dynamic_slice":
        pairs = [
            (axis, index) for axis, index in enumerate(arguments[1:]) if params["slice_sizes"][axis] == 1
        ]
    elif (
        name == "gather"
        and params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
        and is_known(arguments[1])
    ):
        pairs = list(
            zip(params["dimension_numbers"].start_index_map, np.moveaxis(arguments[1], -1, 0), strict=True)
        )
    elif name.startswith("scatter") and is_known(arguments[1]) and arguments[1].ndim == 1:
        pairs = list(zip(params["dimension_numbers"].scatter_dims_to_operand_dims, arguments[1], strict=True))
    else:
        return None
    for axis, index in pairs:
        length = shape(eqn.invars[0])[axis]
        if isinstance(index, np.ndarray | np.integer) and index.size and index.max() >= length:
            return int(index.max()), length
    return None


def _sparse_dot(eqn: JaxprEqn, arguments: list[Any]) -> Any:
    contracted, batch = eqn.params["dimension_numbers"]
    if batch[0] or len(contracted[0]) != 1 or not is_double(eqn):
        return None
    for side in (0, 1):
        matrix, other = arguments[side], arguments[1 - side]
        if not is_known(matrix) or is_known(other) or matrix.ndim != 2 or matrix.size < _SPARSE_SIZE:
            continue
        if np.count_nonzero(matrix) <= _SPARSE_SHARE * matrix.size:
            rows = csr_array(matrix if contracted[side][0] == 1 else matrix.T)
            product = _multiply(rows, jnp.moveaxis(other, contracted[1 - side][0], 0))
            return jnp.moveaxis(product, 0, -1) if side else product
    return None


def _multiply(matrix: csr_array, other: Any) -> Any:
    """matrix @ other, as a gather and a sum. Rows of like length are padded to one length."""
    lengths, trailing = np.diff(matrix.indptr), (1,) * (other.ndim - 1)
    if lengths.max() * len(lengths) > 3 * matrix.nnz:
        terms = matrix.data.reshape(-1, *trailing) * _take(other, matrix.indices)
        rows = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        return jax.ops.segment_sum(terms, rows, len(lengths), indices_are_sorted=True)
    places = np.arange(lengths.max())
    entries = (matrix.indptr[:-1, None] + np.minimum(places, lengths[:, None] - 1)).clip(0, matrix.nnz - 1)
    weights = np.where(places < lengths[:, None], matrix.data[entries], 0.0)
    return jnp.sum(weights.reshape(*weights.shape, *trailing) * _take(other, matrix.indices[entries]), axis=1)


def _take(array: Any, positions: Any) -> Any:
    """array[positions], for positions that are known to be in range, as one plain gather."""
    offsets = tuple(range(positions.ndim, positions.ndim + array.ndim - 1))
    numbers = lax.GatherDimensionNumbers(offsets, (0,), (0,))
    indices = positions.astype(np.int32)[..., None]
    return lax.gather(array, indices, numbers, (1, *array.shape[1:]), mode="promise_in_bounds")


def prepare(jaxpr: ClosedJaxpr, rows: Indices | None = None) -> ClosedJaxpr:
    """Simplify a user's program. With `rows`, it computes only those elements of its result, as a vector."""

    preparer, is_masked = _Preparer(), rows is not None and len(rows) < jaxpr.out_avals[0].size

    def function(*arrays: Any) -> list[Any]:
        (result,) = preparer.lift(preparer.run(jaxpr, arrays))
        return [result if rows is None or is_masked else jnp.ravel(result)]

    prepared = prune(restage(function, jaxpr.in_avals))
    for eqn in preparer.stale.values():
        closures.report(eqn)
    for place, (index, length) in preparer.past_end.items():
        if place:
            log.warning(
                "Index %d is past the end of an axis of length %d: Python counts from 0. JAX reads the last "
                "element there, and drops what is written.\n  at %s",
                *(index, length, place),
            )
    return narrow(prepared, rows) if is_masked else prepared
