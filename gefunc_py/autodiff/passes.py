"""The forward and reverse passes that a colouring asks for, and where each entry lies in their results.

A few passes over plain code are written out one by one: their seeds then fold away, and they share one loop
with the value. Other passes go through `vmap`, in as many batches as memory allows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from gefunc_py import compat, limits
from gefunc_py.autodiff.colouring import Colouring, Costs
from gefunc_py.autodiff.custom_vjp import forwardable
from gefunc_py.jaxpr.basics import largest, primitives, restage, structs, walk
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.selection import select
from gefunc_py.layout import Indices

_MOST_WRITTEN_OUT = 12  # passes
_MOST_OPERATIONS = 2000  # in all the passes that are written out
_BATCH = 1 << 23  # elements in the largest array of a batch


class TooManyPasses(Exception):
    """The results of all the passes that a colouring needs would not fit in memory."""


@dataclass(frozen=True, eq=False)
class Primal:
    """A function that is to be differentiated: a jaxpr of the variables and then the parameters.

    Its first result is the equation's value, and its last is the one that is differentiated.
    """

    jaxpr: ClosedJaxpr
    variables: int

    @cached_property
    def starts(self) -> Indices:
        """Each variable's first column, and then the number of columns."""
        return np.cumsum([0, *(aval.size for aval in self.jaxpr.in_avals[: self.variables])])

    @property
    def is_variable(self) -> list[bool]:
        return [k < self.variables for k in range(len(self.jaxpr.in_avals))]

    @cached_property
    def forward(self) -> ClosedJaxpr:
        return forwardable(self.jaxpr)

    @cached_property
    def costs(self) -> Costs:
        if any(map(compat.is_checkpointed_loop, walk(self.jaxpr.jaxpr.eqns))):
            return Costs(1, 20)
        return Costs(3 if "custom_vjp_call" in primitives(self.jaxpr) else 1, 2.5)

    def owners(self, columns: Indices) -> Indices:
        """The variable of each column."""
        return np.searchsorted(self.starts, columns, side="right") - 1

    def suits_writing_out(self, passes: int) -> bool:
        costly = [facts(eqn).costly for eqn in walk(self.jaxpr.jaxpr.eqns)]
        return passes * len(costly) <= _MOST_OPERATIONS and not any(costly)


def _of_some(jaxpr: ClosedJaxpr, arrays: Sequence[Any], active: Sequence[int]) -> Callable[..., list[Any]]:
    def function(*changed: Any) -> list[Any]:
        given = dict(zip(active, changed, strict=True))
        return jaxpr_as_fun(jaxpr)(*(given.get(k, array) for k, array in enumerate(arrays)))

    return function


def jvp(program: Primal, arrays: Sequence[Any], active: Sequence[int], *seeds: Any) -> list[Any]:
    """A forward pass: the value, and the change along the seeds of the active variables."""
    results, changes = jax.jvp(
        _of_some(program.forward, arrays, active), [arrays[k] for k in active], list(seeds)
    )
    return [results[0], changes[-1]]


def vjp(program: Primal, arrays: Sequence[Any], active: Sequence[int], seed: Any) -> list[Any]:
    """A reverse pass: the value, and the gradient of the seeded rows in each active variable."""

    def part(*changed: Any) -> tuple[Any, Any]:
        results = _of_some(program.jaxpr, arrays, active)(*changed)
        return results[-1], results[0]

    _, backward, value = jax.vjp(part, *(arrays[k] for k in active), has_aux=True)
    return [value, *backward(seed)]


def directional_derivative(jaxpr: ClosedJaxpr, variables: int) -> ClosedJaxpr:
    """The program with a direction for each variable as further arguments. Its first result stays, and the
    others become their derivatives."""
    count, inner = len(jaxpr.in_avals), forwardable(jaxpr)

    def derivative(*arrays: Any) -> list[Any]:
        function = _of_some(inner, arrays[:count], range(variables))
        results, changes = jax.jvp(function, arrays[:variables], arrays[count:])
        return [results[0], *changes[1:]]

    return restage(derivative, [*jaxpr.in_avals, *jaxpr.in_avals[:variables]])


def batched(one: Callable[..., list[Any]], tables: Sequence[Any], count: int, together: bool) -> list[Any]:
    """`one(*seeds)` for each colour of the tables: its first result once, and the others stacked."""
    single = restage(one, structs(table.shape for table in tables))

    def of_colour(colour: Any) -> list[Any]:
        return jaxpr_as_fun(single)(*((table == colour).astype(np.float64) for table in tables))

    def several(colours: Any) -> list[Any]:
        try:
            return jax.vmap(of_colour, out_axes=[None] + [0] * (len(single.out_avals) - 1))(colours)
        except ValueError:  # a loop or a check has made the value look as if it depended on the seed
            value, *rest = jax.vmap(of_colour)(colours)
            return [value[0], *rest]

    dtype = tables[0].dtype
    batches = -(-count // max(_BATCH // largest(single), 1)) if together else count
    if batches == 1:
        return several(np.arange(count, dtype=dtype))
    if batches == count:
        values, *rest = lax.map(of_colour, np.arange(count, dtype=dtype))
        return [values[0], *rest]
    length = -(-count // batches)
    values, *rest = lax.map(
        several, np.arange(batches * length).clip(max=count - 1).astype(dtype).reshape(batches, -1)
    )
    return [values[0], *(stack.reshape(-1, *stack.shape[2:])[:count] for stack in rest)]


@dataclass(frozen=True, eq=False)
class CompressedJacobian:
    """A program of JVPs and VJPs whose results hold the wanted entries of a Jacobian.

    `jaxpr` takes the primal's arguments, then `tables`. It gives the value, and then the *slots*: numbers in
    several arrays, or *pieces*, among which `places` finds each entry.
    """

    jaxpr: ClosedJaxpr
    tables: list[np.ndarray]  # the colours of each variable, and then of the rows
    places: Indices  # the slot of each wanted entry
    plans: tuple[Colouring, ...]  # one, or one for each stage of a network

    @property
    def width(self) -> int:
        return sum(aval.size for aval in self.jaxpr.out_avals[1:])


class _Compressor:
    def __init__(self, program: Primal, plan: Colouring, together: bool) -> None:
        self._program, self._plan, self._together = program, plan, together
        self._owners = program.owners(plan.wanted.columns)
        self._pieces: list[Any] = []
        self._width = 0
        self.places = np.zeros(len(plan.wanted), np.int64)

    def __call__(self, *given: Any) -> list[Any]:
        count, plan = len(self._program.jaxpr.in_avals), self._plan
        arrays, values = given[:count], []
        if plan.forward:
            values.append(self._forward(arrays, given[count:-1]))
        if plan.reverse:
            values.append(self._reverse(arrays, given[-1]))
        return [values[0], *self._pieces]

    def _keep(self, array: Any, entries: Indices, positions: Indices) -> None:
        """Make a piece of the slots from an array that holds these entries at these flat positions."""
        first, last = int(positions.min()), int(positions.max()) + 1
        close = 2 * len(positions) >= last - first
        if close and 4 * (last - first) >= 3 * array.size:  # whole arrays share a loop
            piece = array
        elif close:
            piece, positions = jnp.ravel(array)[first:last], positions - first
        else:
            piece, positions = select(jnp.ravel(array), positions), np.arange(len(positions))
        self.places[entries] = self._width + positions
        self._width += piece.size
        self._pieces.append(piece)

    def _one_by_one(self, count: int, size: int) -> bool:
        if count * size > limits.LARGEST_ARRAY:
            raise TooManyPasses(count)
        return count == 1 or (count <= _MOST_WRITTEN_OUT and self._program.suits_writing_out(count))

    def _active(self, entries: Indices) -> list[int]:
        return np.flatnonzero(np.bincount(self._owners[entries])).tolist()

    def _forward(self, arrays: Sequence[Any], tables: Sequence[Any]) -> Any:
        plan, entries = self._plan, np.flatnonzero(~self._plan.in_reverse)
        colours, rows = plan.column_colours[plan.wanted.columns[entries]], plan.wanted.rows[entries]
        if self._one_by_one(plan.forward, plan.wanted.shape[0]):
            for colour, mine in _groups(colours):
                active = self._active(entries[mine])
                value, change = jvp(
                    self._program, arrays, active, *(_seed(tables[k], colour) for k in active)
                )
                self._keep(change, entries[mine], rows[mine])
            return value
        active = self._active(entries)
        one = partial(jvp, self._program, arrays, active)
        value, changes = batched(one, [tables[k] for k in active], plan.forward, self._together)
        if plan.forward > _MOST_WRITTEN_OUT:  # a long row is served faster from one place
            self._keep(changes.T, entries, rows * plan.forward + colours)
        else:
            self._keep(changes, entries, colours * value.size + rows)
        return value

    def _reverse(self, arrays: Sequence[Any], table: Any) -> Any:
        plan, entries = self._plan, np.flatnonzero(self._plan.in_reverse)
        colours, starts = plan.row_colours[plan.wanted.rows[entries]], self._program.starts

        def keep(gradients: Iterable[Any], active: list[int], some: Indices, layers: Indices) -> None:
            for k, gradient in zip(active, gradients, strict=True):
                mine = self._owners[some] == k
                positions = layers[mine] * arrays[k].size + plan.wanted.columns[some[mine]] - starts[k]
                self._keep(gradient, some[mine], positions)

        active = self._active(entries)
        if self._one_by_one(plan.reverse, sum(arrays[k].size for k in active)):
            for colour, mine in _groups(colours):
                active = self._active(entries[mine])
                value, *gradients = vjp(self._program, arrays, active, _seed(table, colour))
                keep(gradients, active, entries[mine], np.zeros(len(mine), np.int64))
            return value
        one = partial(vjp, self._program, arrays, active)
        value, *gradients = batched(one, [table], plan.reverse, self._together)
        keep(gradients, active, entries, colours)
        return value


def _seed(table: Any, colour: int) -> Any:
    return (table == colour).astype(np.float64)


def _groups(colours: Indices) -> list[tuple[int, Indices]]:
    return [(k, np.flatnonzero(colours == k)) for k in np.flatnonzero(np.bincount(colours)).tolist()]


def compress(program: Primal, plan: Colouring) -> CompressedJacobian:
    dtype = np.int8 if max(plan.forward, plan.reverse) < 128 else np.int32
    parts = zip(np.split(plan.column_colours, program.starts[1:-1]), program.jaxpr.in_avals, strict=False)
    tables = [
        *(colours.astype(dtype).reshape(aval.shape) for colours, aval in parts),
        plan.row_colours.astype(dtype),
    ]

    def make(together: bool) -> CompressedJacobian:
        compressor = _Compressor(program, plan, together)
        return CompressedJacobian(
            restage(compressor, [*program.jaxpr.in_avals, *tables]), tables, compressor.places, (plan,)
        )

    try:
        return make(together=True)
    except NotImplementedError:  # perhaps a derivative rule holds a callback that vmap cannot take
        return make(together=False)
