"""Differentiates a network term by term.

A network gathers variables to its arcs, applies one formula to each arc, and adds the results into its nodes.
Colouring that as a whole takes a pass for each entry of the longest row. So the program is cut at every
gather and every scattered sum whose indices are known. What lies between the cuts is a *stage*, which takes
the results of earlier cuts as variables of its own. A stage is regular, and so needs few passes: the formula
of an arc needs one. The cuts only move derivatives, along paths that are worked out here, once. In the end an
entry of the Jacobian is either one term, which is used where it lies, or a sum of terms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal, Var, jaxpr_as_fun

from gefunc_py.autodiff import colouring
from gefunc_py.autodiff.colouring import Colouring, Costs, Entries
from gefunc_py.autodiff.passes import CompressedJacobian, Primal, TooManyPasses, compress
from gefunc_py.errors import GefuncError
from gefunc_py.jaxpr.access import Access
from gefunc_py.jaxpr.basics import bind, dtype, is_callback, primitives, restage, shape, size, variables, walk
from gefunc_py.jaxpr.evaluation import known_indices
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.selection import add_at, select
from gefunc_py.layout import Indices, Mask
from gefunc_py.pattern import ranges
from gefunc_py.sparsity import dependence

_MOST_CUTS, _MOST_ARRAYS = 32, 400  # each array of terms is code to compile
_MOST_TERMS = 4  # for each entry of the pattern, and each element that the program computes
_MOVING = 2  # the cost of moving or adding one derivative, where an operation on one element costs 1


class _TooManyPaths(Exception):
    """The paths through the cuts multiply, and colouring is cheaper."""


class _Terms(NamedTuple):
    """Number k of `values` is part of the derivative of element `rows[k]` of an array, in `columns[k]`."""

    values: Any  # a flat array, or None for ones
    rows: Indices  # -1 where that number is not used
    columns: Indices


@dataclass(frozen=True, eq=False)
class _Cut:
    eqn: JaxprEqn
    indices: Indices

    @property
    def places(self) -> Indices:
        """Where in the array each gathered or scattered element lies, or -1 if it is left out."""
        access = Access.of(self.eqn)
        places, inside = access.places(self.indices, access.shape)
        moved = self.eqn.outvars[0] if self.eqn.primitive.name == "gather" else self.eqn.invars[2]
        return np.broadcast_to(np.where(inside, places, -1), shape(moved)).ravel()


def _work(eqns: Sequence[JaxprEqn]) -> int:
    return sum(max(map(size, (*eqn.outvars, *eqn.invars)), default=0) for eqn in eqns)


def _find_cuts(program: Program, count: int) -> list[_Cut]:
    active = program.reached(program.inputs[:count])
    eqns = [
        eqn
        for eqn in program.eqns
        if eqn.primitive.name in ("gather", "scatter-add", "scatter-sub")
        and eqn.outvars[0] in active
        and dtype(eqn.outvars[0]) == np.float64
        and not isinstance(indices := eqn.invars[1], Literal)
        and indices not in program.varying
        and size(indices) > shape(indices)[-1]  # more than one window
    ]
    cuts = []
    for eqn in eqns if len(eqns) <= _MOST_CUTS else ():
        if (known := known_indices(program, eqn.invars[1])) is None:
            return []
        cuts.append(_Cut(eqn, known))
    return cuts


def _is_one_formula(program: Program, count: int) -> bool:
    """Tell whether element k of the result depends on just element k of the first `count` inputs."""
    active, own = program.reached(program.inputs[:count]), shape(program.outputs[0])
    eqns = [eqn for eqn in program.eqns if not active.isdisjoint(eqn.outvars)]
    is_elementwise = all(facts(eqn).is_elementwise or facts(eqn).dependence == "select" for eqn in eqns)
    return len(program.outputs) == 1 and is_elementwise and all(shape(var) == own for var in active)


def _times(values: Any, factors: Any) -> Any:
    return factors if values is None else values if factors is None else values * factors


def _pick(values: Any, positions: Indices) -> Any:
    return None if values is None else select(values, positions)


def _in_memory(terms: _Terms) -> Any:
    return jnp.ones(len(terms.rows)) if terms.values is None else terms.values


class _Chain:
    """This applies the chain rule from the variables onward, while JAX traces it."""

    def __init__(self, program: Primal, cuts: list[_Cut], wanted: Entries, room: int) -> None:
        self._whole, self._program = program, Program.of(program.jaxpr)
        self._cuts, self._wanted, self._room, self._arrays = cuts, wanted, room, 0
        self._values: dict[Var, Any] = {}  # of the arguments, and of the results of the cuts so far
        self._terms: dict[Var, list[_Terms]] = {}
        self._stages: dict[Any, tuple[Any, list[_Terms]]] = {}
        self._seed: Any = None
        self.plans: list[Colouring] = []
        self.places = np.zeros(len(wanted), np.int64)
        self.cost = 0.0

    def __call__(self, *given: Any) -> list[Any]:
        """Take the program's arguments and a seed of 0. Give the value, then the pieces of the slots."""
        program, starts = self._program, self._whole.starts
        self._values, self._seed = dict(zip(program.inputs, given[:-1], strict=True)), given[-1]
        is_wanted = np.bincount(self._wanted.columns, minlength=starts[-1]) > 0
        for var, first, last in zip(program.inputs, starts, starts[1:], strict=False):
            own = np.flatnonzero(is_wanted[first:last])
            self._terms[var] = [_Terms(None, own, first + own)] if len(own) else []
        needed = {
            var for eqn in program.part(program.inputs, program.outputs[-1:]).eqns for var in eqn.outvars
        }
        for cut in self._cuts:
            self._cross(cut, cut.eqn.outvars[0] in needed)
        value, terms = self._stage(program.outputs, True)
        return [value, *self._assemble(terms)]

    def _cross(self, cut: _Cut, differentiate: bool) -> None:
        eqn, places = cut.eqn, cut.places
        arrays = [eqn.invars[0], *eqn.invars[2:]]
        (array, before), *updates = (self._stage([atom], differentiate) for atom in arrays)
        (indices, _), (result,) = self._stage(eqn.invars[1:2], False), eqn.outvars
        (self._values[result],) = bind(eqn, [array, indices, *(value for value, _ in updates)])
        if not updates:
            (inside,) = np.nonzero(places >= 0)
            moved = (self._join(each, inside, places[inside], None, inside) for each in self._merged(before))
            self._terms[result] = [each for each in moved if each]
            return
        self._terms[result] = list(before)
        for each in updates[0][1]:
            values = -_in_memory(each) if eqn.primitive.name == "scatter-sub" else each.values
            self._terms[result].append(_Terms(values, np.append(places, -1)[each.rows], each.columns))

    def _stage(self, outputs: Sequence[Any], differentiate: bool) -> tuple[Any, list[_Terms]]:
        """Give the first output's value, and the derivative of the last."""
        if isinstance(outputs[0], Literal):
            return outputs[0].val, []
        if len(outputs) == 1 and outputs[0] in self._values:
            return self._values[outputs[0]], self._terms.get(outputs[0], []) if differentiate else []
        if (key := (*outputs, differentiate)) not in self._stages:
            self._stages[key] = self._differentiated(outputs, differentiate)
        return self._stages[key]

    def _differentiated(self, outputs: Sequence[Any], differentiate: bool) -> tuple[Any, list[_Terms]]:
        part = self._program.part(list(self._values), outputs)
        read = dict.fromkeys(variables([*(atom for eqn in part.eqns for atom in eqn.invars), *outputs]))
        active = [var for var in read if differentiate and self._terms.get(var)]
        inputs = [*active, *(var for var in read if var in self._values and var not in active)]
        arrays, jaxpr = [self._values[var] for var in inputs], self._program.part(inputs, outputs).closed()
        stage = Primal(jaxpr, len(active))
        entries = self._entries(stage) if active else None
        if not entries:
            return jaxpr_as_fun(jaxpr)(*arrays)[0], []
        is_used = np.zeros(stage.starts[-1], bool)
        for var, first in zip(active, stage.starts, strict=False):
            for each in self._terms[var]:
                is_used[first + each.rows[each.rows >= 0]] = True
        if not (wanted := is_used[entries.columns]).any():
            return jaxpr_as_fun(jaxpr)(*arrays)[0], []
        costs = Costs(stage.costs.forward, None) if "while" in primitives(jaxpr) else stage.costs
        plan = colouring.plan(entries, wanted, stage.starts, costs)
        self.cost += stage.costs.total(plan.forward, plan.reverse) * _work(part.eqns)
        self.plans.append(replace(plan, wanted=plan.wanted.only(np.zeros(len(plan.wanted), bool))))
        made = compress(stage, plan)
        value, *pieces = jaxpr_as_fun(made.jaxpr)(*arrays, *map(self._seeded, made.tables))
        firsts = np.cumsum([0, *(piece.size for piece in pieces)])
        piece_of = np.searchsorted(firsts, made.places, "right") - 1
        kinds = piece_of * len(active) + stage.owners(plan.wanted.columns)
        terms: list[_Terms] = []
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            (piece, k), mine = divmod(kind, len(active)), np.flatnonzero(kinds == kind)
            mine = mine[np.argsort(made.places[mine], kind="stable")]
            rows, columns = plan.wanted.rows[mine], plan.wanted.columns[mine] - stage.starts[k]
            join = partial(
                self._join, factors=jnp.ravel(pieces[piece]), places=made.places[mine] - firsts[piece]
            )
            terms += filter(None, (join(each, rows, columns) for each in self._terms[active[k]]))
        return value, terms

    def _entries(self, stage: Primal) -> Entries:
        program = Program.of(stage.jaxpr)
        if _is_one_formula(program, stage.variables):
            count, length = stage.variables, size(program.outputs[0])
            rows = np.repeat(np.arange(length), count)
            return Entries(rows, rows + np.tile(stage.starts[:-1], length), (length, length * count))
        last = program.part(program.inputs, program.outputs[-1:]).closed()
        return Entries.of(dependence(last, stage.is_variable).pattern)

    def _seeded(self, table: np.ndarray) -> Any:
        """Make a table of colours depend on the seed, by which `StrongZeros` recognises a tangent."""
        same = table.size and (table == table.flat[0]).all()
        return lax.add(
            lax.full(table.shape, table.flat[0]) if same else table, self._seed.astype(table.dtype)
        )

    def _join(
        self, terms: _Terms, rows: Indices, columns: Indices, factors: Any, places: Indices
    ) -> _Terms | None:
        """Multiply by the sparse matrix whose entries at these rows and columns are `factors[places]`."""
        (used,) = np.nonzero(terms.rows >= 0)
        counts = np.bincount(terms.rows[used], minlength=columns.max(initial=-1) + 1)
        meetings = counts[columns]
        if not (total := int(meetings.sum())):
            return None
        self.cost += 0 if terms.values is None else _MOVING * total
        self._room, self._arrays = self._room - total, self._arrays + 1
        if self._room < 0 or self._arrays > _MOST_ARRAYS:
            raise _TooManyPaths
        entry = np.repeat(np.arange(len(columns)), meetings)
        by_row = used[np.argsort(terms.rows[used], kind="stable")]
        term = by_row[ranges((np.cumsum(counts) - counts)[columns], meetings)]
        length = len(terms.rows)
        if terms.values is None or 2 * total < length or np.bincount(term).max() > 1:
            values = _times(_pick(terms.values, term), _pick(factors, places[entry]))
            return _Terms(values, rows[entry], terms.columns[term])
        # Most of the terms are used once, so they stay where they are.
        new_rows, own_places = np.full(length, -1), np.full(length, places[0])
        new_rows[term], own_places[term] = rows[entry], places[entry]
        return _Terms(_times(terms.values, _pick(factors, own_places)), new_rows, terms.columns)

    def _keys(self, terms: _Terms) -> Indices:
        return np.where(terms.rows < 0, -1, terms.rows * self._wanted.shape[1] + terms.columns)

    def _sum(self, terms: Sequence[_Terms], targets: Sequence[Indices], length: int) -> Any:
        """Add each term into its place among `length` sums, unless that is -1."""
        sums = jnp.zeros(length)
        for each, places in zip(terms, targets, strict=True):
            if len(kept := np.flatnonzero(places >= 0)):
                self.cost += _MOVING * len(kept)
                sums = add_at(sums, places[kept], select(_in_memory(each), kept))
        return sums

    def _merged(self, terms: list[_Terms]) -> list[_Terms]:
        """Add up terms of the same row and column, if there are many, before a gather copies them."""
        if len(terms) < 2:
            return terms
        keys = list(map(self._keys, terms))
        every = np.concatenate(keys)
        distinct = np.unique(every[every >= 0])
        if 3 * len(distinct) >= 2 * np.count_nonzero(every >= 0):
            return terms
        targets = [np.where(each < 0, -1, np.searchsorted(distinct, each)) for each in keys]
        return [_Terms(self._sum(terms, targets, len(distinct)), *np.divmod(distinct, self._wanted.shape[1]))]

    def _assemble(self, terms: list[_Terms]) -> list[Any]:
        """Give the pieces of the slots, and note each entry's slot."""
        count, entries = len(self._wanted), []
        keys = np.append(self._wanted.rows * self._wanted.shape[1] + self._wanted.columns, -2)
        for own in map(self._keys, terms):
            found = np.searchsorted(keys[:-1], own)
            entries.append(np.where(keys[found] == own, found, count))  # the last stands for any other
        is_alone = np.bincount(np.concatenate([np.zeros(0, int), *entries]), minlength=count + 1) == 1
        is_alone[-1], is_summed, pieces = False, np.arange(count + 1) < count, list[Any]()
        for each, own in zip(terms, entries, strict=True):
            if 2 * len(alone := np.flatnonzero(is_alone[own])) > len(own):
                self.places[own[alone]] = sum(piece.size for piece in pieces) + alone
                is_summed[own[alone]] = False
                pieces.append(_in_memory(each))
        if length := np.count_nonzero(is_summed):
            self.places[is_summed[:-1]] = sum(piece.size for piece in pieces) + np.arange(length)
            targets = np.where(is_summed, np.cumsum(is_summed) - 1, -1)
            pieces.append(self._sum(terms, [targets[own] for own in entries], int(length)))
        return pieces


def compress_by_terms(
    program: Primal, entries: Entries, wanted: Mask
) -> tuple[CompressedJacobian, float] | None:
    """Return the Jacobian, and its cost in passes over the whole program. None if it is no network.

    Python code stays out of it, as two stages might each call the same function.
    """
    whole = Program.of(program.jaxpr)
    if program.jaxpr.effects or whole.mutates or any(map(is_callback, walk(whole.eqns))):
        return None
    if not (cuts := _find_cuts(whole, program.variables)):
        return None
    work, seed = _work(whole.eqns), np.zeros((), np.int8)
    chain = _Chain(program, cuts, entries.only(wanted), _MOST_TERMS * (len(entries) + work))
    try:
        jaxpr = restage(chain, [*program.jaxpr.in_avals, seed])
    except (_TooManyPaths, TooManyPasses, GefuncError, NotImplementedError, TypeError, ValueError):
        return None  # JAX may refuse a direction, or a stage be too dense. Colouring has its own remedies.
    made, cost = CompressedJacobian(jaxpr, [seed], chain.places, tuple(chain.plans)), chain.cost / work
    vars(chain).clear()  # JAX's caches would keep its tables for as long as the process lives
    return made, cost
