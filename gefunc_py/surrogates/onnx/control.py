"""Operations that run graphs. Each graph arrives as a function that returns the list of its outputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gefunc_py.surrogates.arrays import is_traced
from gefunc_py.surrogates.onnx.values import UnsupportedForm, namespace, one

Body = Callable[..., list[Any]]
_MOST_TURNS = 10_000


def branch(condition: Any, then_branch: Body, else_branch: Body) -> Any:
    if is_traced(condition):
        return tuple(jax.lax.cond(condition.reshape(()), then_branch, else_branch))
    return tuple(then_branch() if one(condition) else else_branch())


def loop(count: Any, going: Any, *state: Any, body: Body) -> Any:
    """Unroll a loop, because its body may compute shapes and slices from the number of the iteration."""
    turns: list[list[Any]] = []
    flag = np.array(True) if going is None else going
    while count is None or len(turns) < one(count):
        if going is not None and is_traced(flag):
            raise UnsupportedForm("a number of turns that depends on the model's inputs")
        if going is not None and not one(flag):
            break
        if len(turns) == _MOST_TURNS:
            raise UnsupportedForm(f"more than {_MOST_TURNS:,} turns")
        flag, *results = body(np.array(len(turns), np.int64), flag, *state)
        state, rest = tuple(results[: len(state)]), results[len(state) :]
        turns.append(rest)
    return (*state, *(namespace(parts).stack(parts) for parts in zip(*turns, strict=True)))


def scan(
    *inputs: Any,
    body: Body,
    version: int,
    num_scan_inputs: int,
    scan_input_axes: Any = None,
    scan_input_directions: Any = None,
    scan_output_axes: Any = None,
    scan_output_directions: Any = None,
) -> Any:
    if version < 9:
        raise UnsupportedForm(f"opset {version}")

    def each(arrays: Any, axes: Any, directions: Any) -> Any:
        zeros = [0] * len(arrays)
        return zip(arrays, axes or zeros, [-1 if d else 1 for d in directions or zeros], strict=True)

    def step(state: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = body(*state, *slices)
        return results[: len(state)], results[len(state) :]

    scanned = each(inputs[-num_scan_inputs:], scan_input_axes, scan_input_directions)
    slices = [jnp.moveaxis(x, axis, 0)[::way] for x, axis, way in scanned]
    state, stacks = jax.lax.scan(step, list(inputs[:-num_scan_inputs]), slices)
    results = each(stacks, scan_output_axes, scan_output_directions)
    return (*state, *(jnp.moveaxis(y[::way], 0, axis) for y, axis, way in results))


def insert(parts: list[Any], part: Any, place: Any = None) -> Any:
    at = len(parts) if place is None else one(place)
    return [*parts[:at], part, *parts[at:]]
