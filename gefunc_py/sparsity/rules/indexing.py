"""Rules for reading and writing at computed places: gather, scatter and dynamic slices.

An index that is not known is taken to be anywhere along its own axis. The other axes keep their detail.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py import compat
from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.access import Access
from gefunc_py.jaxpr.arrays import compact, window
from gefunc_py.layout import Indices
from gefunc_py.model.origin import is_user_file
from gefunc_py.sparsity.graph import FREE, GENERAL, ZERO, Refs, degrees, is_active, nonlinear, scale
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, known, rule, unfolded_rule


def corners(eqn: JaxprEqn, indices: Sequence[AbstractArray]) -> Indices:
    """Return the windows' corners. A gather has an array of them; a dynamic slice, a number for each axis."""
    if eqn.primitive.name.startswith("dynamic"):
        return np.stack([index.indices for index in indices], -1)
    return indices[0].indices


def _choice(run: Interpreter, eqn: JaxprEqn, access: Access, indices: Sequence[AbstractArray]) -> Refs:
    """Return the refs of the indices that decide where each element is read or written."""
    if eqn.primitive.name.startswith("dynamic"):
        free = [i for i, size, n in zip(indices, access.sizes, access.shape, strict=True) if size < n]
        return nonlinear(run.graph.mix([index.refs for index in free]))
    return access.spread(nonlinear(run.graph.mix([indices[0].refs], len(indices[0].shape) - 1)))


def _chosen(run: Interpreter, refs: Refs, choice: Refs) -> Refs:
    """Return the refs of elements that a choice may or may not pick."""
    return run.graph.join(scale(refs, choice), scale(choice, refs)) if is_active(choice).any() else refs


def _sliding(access: Access, unknown: list[int]) -> list[int]:
    """Return those axes with an unknown index along which the window has room to move."""
    return [axis for axis in unknown if access.sizes[axis] < access.shape[axis]]


def _note_unknown_index(run: Interpreter, eqn: JaxprEqn, verb: str) -> None:
    """Note only the user's own. The pivots of a solve and a library's counters would explain nothing."""
    if (caller := compat.indexing_caller(eqn)) is not None and is_user_file(caller):
        text = f"this index depends on a variable or a parameter, so it may {verb} anywhere on its axis"
        run.note(eqn, text)


@unfolded_rule
def read(run: Interpreter, eqn: JaxprEqn, array: AbstractArray, *indices: AbstractArray) -> Any:
    """x[[2, 0]] takes the refs of x[2] and x[0]; x[i, 1] with an unknown i, the sum of those of x[:, 1]."""
    if not indices:
        return array
    if eqn.primitive.name == "dynamic_slice" and all(i.known is not None for i in indices):
        part = window(array.shape, eqn.params["slice_sizes"], [i.known for i in indices])
        return array.rearranged(lambda a: a[part])
    shape = basics.shape(eqn.outvars[0])
    if 0 in shape or 0 in array.shape:
        return FREE
    access, where = Access.of(eqn), corners(eqn, indices)
    unknown = access.unknown_axes(where)
    filler = eqn.params.get("fill_value")
    if not unknown and isinstance(array.known, np.ndarray):
        source = compact(array.known)
        places, inside = access.places(where, source.shape)
        if inside.all() or filler is not None:
            numbers = source.ravel()[places]
            numbers = numbers if inside.all() else np.where(inside, numbers, source.dtype.type(filler))
            return known(np.broadcast_to(numbers, shape))
    source = run.graph.reduce(array.refs, _sliding(access, unknown))
    places, inside = access.places(where, source.shape)
    refs, outside = source.ravel()[places], ZERO if filler == 0 else FREE
    if unknown:
        if array.is_active and _sliding(access, unknown):
            _note_unknown_index(run, eqn, "read")
        refs = refs if access.clips else np.maximum(refs, outside)
        refs = _chosen(run, refs, _choice(run, eqn, access, indices))
    return refs if inside.all() else np.where(inside, refs, outside)


def split_write(eqn: JaxprEqn, arguments: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
    """Pick the new elements and the indices out of the arguments of a write."""
    if eqn.primitive.name == "dynamic_update_slice":
        return arguments[1], arguments[2:]
    return arguments[2], arguments[1:2]


def effect(eqn: JaxprEqn) -> str:
    """Tell what a write does to the old element: set, add, mul, or other."""
    name = eqn.primitive.name.replace("-", "_")  # JAX has spelt these both ways
    if name == "dynamic_update_slice" or (name == "scatter" and eqn.params["update_jaxpr"] is None):
        return "set"
    return {"scatter_add": "add", "scatter_sub": "add", "scatter_mul": "mul"}.get(name, "other")


@unfolded_rule
def update_slice(
    run: Interpreter, eqn: JaxprEqn, array: AbstractArray, new: AbstractArray, *starts: AbstractArray
) -> Any:
    if any(start.known is None for start in starts):
        return write(run, eqn, array, new, *starts)
    numbers = isinstance(array.known, np.ndarray) and isinstance(new.known, np.ndarray)
    result = np.array(array.known if numbers else array.refs)
    result[window(array.shape, new.shape, [s.known for s in starts])] = new.known if numbers else new.refs
    return known(result) if numbers else result


@rule
def write(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Any:
    """Where several elements are set at one place, JAX does not say which is left: so all of them count."""
    array, (new, indices) = arguments[0], split_write(eqn, arguments)
    if 0 in new.shape or 0 in array.shape:
        return array
    access, where, how = Access.of(eqn), corners(eqn, indices), effect(eqn)
    unknown = access.unknown_axes(where)
    lengths = [1 if axis in _sliding(access, unknown) else n for axis, n in enumerate(array.shape)]
    places, inside = access.places(where, lengths)
    inside = np.broadcast_to(inside, new.shape)
    targets = np.broadcast_to(places, new.shape)[inside]

    def gathered(refs: Any) -> Refs:
        sources = np.broadcast_to(refs, new.shape)[inside]
        return run.graph.collect(math.prod(lengths), targets, sources).reshape(lengths)

    if unknown:
        if new.is_active and _sliding(access, unknown):
            _note_unknown_index(run, eqn, "write")
        choice = _choice(run, eqn, access, indices)
        if how == "add":
            return run.graph.join(array.refs, gathered(_chosen(run, new.refs, choice)))
        choice = gathered(choice)
        either = run.graph.join(array.refs, gathered(new.refs))
        changed = _chosen(run, either, choice) if how == "set" else nonlinear(run.graph.join(either, choice))
        return np.where(choice == ZERO, array.refs, changed)

    touched, slots = np.unique(targets, return_inverse=True)
    result = np.array(array.refs, order="C")
    sources = new.refs[inside]
    if how != "set":
        slots = np.concatenate([slots, np.arange(touched.size)])
        sources = np.concatenate([sources, result.reshape(-1)[touched]])
    if how == "mul":
        others = np.bincount(slots, degrees(sources)).astype(np.int64)[slots] - degrees(sources)
        sources = scale(sources, np.minimum(others + FREE, GENERAL))
    combined = run.graph.collect(touched.size, slots, sources)
    result.reshape(-1)[touched] = nonlinear(combined) if how == "other" else combined
    return result
