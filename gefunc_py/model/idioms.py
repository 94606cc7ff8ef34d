"""GAMS's sums over sparse sets, lags and leads, for use inside an equation."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from gefunc_py.layout import Set
from gefunc_py.model.checks import is_size, refuse
from gefunc_py.progress import log


def _with_axis(values: Any, along: Set, axis: int | None, call: str) -> tuple[jax.Array, int]:
    """Return an array, and its axis that runs over a set. The lengths must leave no doubt."""
    if not isinstance(along, Set):
        refuse(f"gf.{call} takes an array, and then a set that module.set() returned.")
    values = jnp.asarray(values)
    fitting = [k for k, length in enumerate(values.shape) if length == along.size]
    if axis is not None:
        fitting = [k for k in fitting if axis in (k, k - values.ndim)]
    if not fitting:
        refuse(
            f"gf.{call} got an array of shape {values.shape}, and {'no' if axis is None else 'that is no'} "
            f"axis over {along.name}, which has {along.size} members. Check the array and the set."
        )
    if len(fitting) > 1:
        refuse(
            f"gf.{call} cannot tell which axis of shape {values.shape} runs over {along.name}. Add "
            f"{' or '.join(f'axis={k}' for k in fitting)}."
        )
    return values, fitting[0]


@lru_cache(maxsize=16)
def _warn_of_order(along: Set) -> None:
    """A GDX file lists labels as GAMS first met them. Where that is not as declared, GAMS refuses a lag."""
    numbered = [re.fullmatch(r"(\D*)(\d{1,15})", label.lower()) for label in along.given or ()]
    if not all(numbered) or len({each[1] for each in numbered if each}) != 1:
        return
    steps = np.diff([int(each[2]) for each in numbered if each])
    if (steps > 0).any() and (steps < 0).any():
        at = int((steps < 0).argmax())
        log.warning(
            "In the set %s, %s comes before %s, and lags and leads follow that order. If it is wrong, list "
            "the members in order. In GAMS, declare the set before any other that has its labels.",
            along.name,
            along.label(at),
            along.label(at + 1),
        )


def _shift(call: str, values: Any, along: Set, steps: Any, circular: bool, axis: int | None) -> jax.Array:
    values, axis = _with_axis(values, along, axis, call)
    if not is_size(steps):
        refuse(f"The steps of gf.{call} must be a constant whole number, as they decide the pattern.")
    _warn_of_order(along)
    steps = int(steps if call == "lag" else -steps)
    if circular:
        return jnp.roll(values, steps, axis)
    steps = max(-along.size, min(steps, along.size))
    widths = [(steps, -steps, 0) if k == axis else (0, 0, 0) for k in range(values.ndim)]
    return jax.lax.pad(values, jnp.zeros((), values.dtype), widths)


def lag(
    values: ArrayLike, along: Set, steps: int = 1, *, circular: bool = False, axis: int | None = None
) -> jax.Array:
    """Return GAMS's x(t-1): each member gets the value of the one `steps` before it, or 0 if there is none.

    along: the set to move along.
    circular: whether the last member comes before the first, as in x(t--1).
    axis: the axis of `values` that runs over the set. It is needed only if several have the set's length.
    """
    return _shift("lag", values, along, steps, circular, axis)


def lead(
    values: ArrayLike, along: Set, steps: int = 1, *, circular: bool = False, axis: int | None = None
) -> jax.Array:
    """Return GAMS's x(t+1), or with `circular` x(t++1). The arguments are as for `lag`."""
    return _shift("lead", values, along, steps, circular, axis)


def _parent(over: Set, wanted: Any) -> int:
    places = [k for k, parent in enumerate(over.parents) if parent == wanted]
    if is_size(wanted) and 0 <= wanted < len(over.parents):
        return int(wanted)
    if len(places) != 1:
        listed = ", ".join(f"{k} for {parent.name}" for k, parent in enumerate(over.parents))
        refuse(
            f"`into` must pick one parent of {over.name}. Give its place: {listed}."
            if over.parents
            else f"{over.name} lies within no other set. Sum over it with jnp.sum(values, axis=...)."
        )
    return places[0]


def sum_over(
    values: ArrayLike, over: Set, into: Set | int | tuple[Set | int, ...], *, axis: int | None = None
) -> jax.Array:
    """Sum over the members of a sparse set into one of its parents, as sum(arc(i,j), q(i,j)) does for each j.

    The parent's axis takes the place of the set's. A label that is in no member gets 0.

    over: a subset or a set of tuples.
    into: the set to sum into, or its position in the tuples, so that 1 is the j of arc(i,j). With a tuple
        of those, the result has an axis for each.
    axis: as for `lag`.
    """
    array, axis = _with_axis(values, over, axis, "sum_over")
    kept = [_parent(over, each) for each in (into if isinstance(into, tuple) and into else (into,))]
    shape = *array.shape[:axis], *(over.parents[k].size for k in kept), *array.shape[axis + 1 :]
    places = *[slice(None)] * axis, *(over.indices[k] for k in kept)
    return jnp.zeros(shape, jnp.result_type(array, 0)).at[places].add(array)
