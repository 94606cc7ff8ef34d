"""Hoists out of a long loop all that can be worked out for every step at once.

That is: what no step changes; counters and whatever else follows from known numbers; reads at places that
they give; and arrays in the state that are only read and written at such places. In

    fori_loop(1, n, lambda i, y: y.at[i].set(y[i - 1] * sin(x[i])), y)

what remains is `a * sin(b)`, of two scalars, and it is the same at every step.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from gefunc_py import limits
from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.access import Access
from gefunc_py.jaxpr.basics import variables
from gefunc_py.jaxpr.evaluation import is_pure
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.sparsity.buffers import Buffer, Places
from gefunc_py.sparsity.graph import FREE, budget
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, known, spread
from gefunc_py.sparsity.rules.indexing import corners, effect, split_write


@dataclass(frozen=True)
class Loop:
    body: Program  # from consts, carry and slices of xs, to the next carry and slices of the results
    consts: Sequence[AbstractArray]
    carry: Sequence[AbstractArray]
    xs: Sequence[AbstractArray]
    length: int

    @property
    def state(self) -> list[tuple[Var, Any]]:
        """For each part of the carry, the body's input and its output."""
        inputs = self.body.inputs[len(self.consts) :]
        return list(zip(inputs[: len(self.carry)], self.body.outputs, strict=False))


@dataclass(frozen=True)
class Schedule:
    fixed: dict[Var, AbstractArray]  # the same at every step
    streams: dict[Var, AbstractArray]  # with one more axis in front, for the steps
    last: dict[int, AbstractArray]  # the parts of the carry that end as known numbers, by position
    buffers: dict[int, Buffer]  # likewise, those that are only read and written at known places


def _computable(eqns: Iterable[JaxprEqn], given: Iterable[Var]) -> set[Var]:
    """Return these variables, and all that the equations compute from them alone."""
    found = set(given)
    for eqn in eqns:
        if found.issuperset(variables(eqn.invars)):
            found.update(eqn.outvars)
    return found


def _known_at_every_step(program: Program, given: Any, state: Sequence[tuple[Var, Any]] = ()) -> set[Var]:
    """Return the variables that follow from these. A part of the state counts only if its update does."""
    given, pure = set(given), [eqn for eqn in program.eqns if is_pure([eqn])]
    while True:
        found = _computable(pure, [*program.consts, *given])
        lost = {var for var, new in state if var in given and not found.issuperset(variables([new]))}
        if not lost:
            return found
        given -= lost


def _frontier(program: Program, part: set[Var]) -> list[Var]:
    """Return those variables of a part of a program that the rest of it uses."""
    used = [a for eqn in program.eqns if not part.issuperset(eqn.outvars) for a in eqn.invars]
    return [var for var in dict.fromkeys(variables([*used, *program.outputs])) if var in part]


def _numbers(inputs: Sequence[Var], values: Sequence[AbstractArray]) -> dict[Var, Any]:
    return {var: value.known for var, value in zip(inputs, values, strict=True) if value.known is not None}


def trip_count(run: Interpreter, test: Program, of_test: Sequence[AbstractArray], loop: Loop) -> int | None:
    """Count the steps of a while loop, if known numbers alone decide when it ends."""
    body, split = loop.body, len(of_test)
    given = _numbers(body.inputs, [*loop.consts, *loop.carry])
    found = _known_at_every_step(body, given, loop.state)
    counters = [k for k, (var, _) in enumerate(loop.state) if var in found]
    tested = _numbers(test.inputs[:split], of_test)
    inputs = [*tested, *(test.inputs[split + k] for k in counters)]
    decided = _known_at_every_step(test, inputs).issuperset(variables(test.outputs))
    if not decided or basics.shape(test.outputs[0]) or body.mutates or test.mutates:
        return None
    consts = _numbers(body.inputs[: len(loop.consts)], loop.consts)
    olds, news = ([loop.state[k][side] for k in counters] for side in (0, 1))
    going, step = map(run.ties.function, (test.part(inputs, test.outputs), body.part([*consts, *olds], news)))

    @jax.jit
    def counted(side: Any) -> Any:
        return jax.lax.while_loop(
            lambda s: going(side, *tested.values(), *s[1])[0] & (s[0] < limits.MAX_ELEMENTS),
            lambda s: (s[0] + 1, step(side, *consts.values(), *s[1])),
            (0, [given[var] for var in olds]),
        )[:1]

    (steps,) = run.ties.checked(counted)
    return int(steps) if steps < limits.MAX_ELEMENTS else None


def _invariants(run: Interpreter, loop: Loop) -> dict[Var, AbstractArray]:
    body, inputs = loop.body, loop.body.inputs[: len(loop.consts)]
    wanted = _frontier(body, _computable(body.eqns, [*body.consts, *inputs]))
    program = run.once(body, "fixed", lambda: body.part(inputs, wanted))
    return dict(zip(wanted, run.run(program, loop.consts), strict=True))


def _counters(
    run: Interpreter, loop: Loop, fixed: dict[Var, AbstractArray]
) -> tuple[dict[Var, AbstractArray], dict[int, AbstractArray]]:
    """Run the part of the loop that has only known numbers. Return what the rest uses, and its last state."""
    body, first = loop.body, len(loop.consts)
    consts = _numbers(list(fixed), list(fixed.values()))
    carry = _numbers(body.inputs[first : first + len(loop.carry)], loop.carry)
    xs = _numbers(body.inputs[first + len(loop.carry) :], loop.xs)
    varying = [eqn for eqn in body.eqns if not set(eqn.outvars) & fixed.keys()]
    inputs = [*fixed, *body.inputs[first:]]
    reduced = Program({}, inputs, varying, body.outputs).part(inputs, body.outputs)
    found = _known_at_every_step(reduced, [*consts, *carry, *xs], loop.state)
    state = {k: pair for k, pair in enumerate(loop.state) if pair[0] in found}
    olds, news = ([pair[side] for pair in state.values()] for side in (0, 1))
    outputs = [out for k, out in enumerate(body.outputs) if k not in state]
    frontier = _frontier(replace(reduced, outputs=outputs), found)
    used = [var for var in frontier if var not in fixed and var not in xs]
    wanted = [v for v in used if basics.is_plain(v) and basics.size(v) * loop.length <= budget()]
    streams = {var: spread(FREE, (loop.length, *basics.shape(var))) for var in used}
    if not state and not wanted:
        return streams, {}

    def compiled() -> Any:
        function = run.ties.function(reduced.part([*consts, *olds, *xs], [*news, *wanted]))

        def whole(side: Any, same: Any, start: Any, scanned: Any) -> Any:
            def step(old: Any, here: Any) -> Any:
                results = function(side, *same, *old, *here)
                return results[: len(old)], results[len(old) :]

            last, stacked = jax.lax.scan(step, start, scanned, length)
            return [*last, *stacked]

        length = loop.length
        return jax.jit(whole)

    whole = run.once(body, (loop.length, *consts, *olds, *xs), compiled)
    given = list(consts.values()), [carry[var] for var in olds], list(xs.values())
    results = run.ties.checked(lambda side: whole(side, *given))
    last, stacked = results[: len(olds)], results[len(olds) :]
    streams.update(zip(wanted, map(known, stacked), strict=True))
    return streams, dict(zip(state, map(known, last), strict=True))


def _is_read(eqn: JaxprEqn) -> bool:
    return facts(eqn).dependence == "read"


def _places(
    eqn: JaxprEqn, length: int, fixed: dict[Var, AbstractArray], streams: dict[Var, AbstractArray]
) -> Places | None:
    """Return the places that a read or a write touches at each step, if they are known."""
    window, atoms = (eqn.outvars[0], eqn.invars[1:]) if _is_read(eqn) else split_write(eqn, eqn.invars)
    indices = []
    for atom in atoms:
        value = known(atom.val) if isinstance(atom, Literal) else fixed.get(atom) or streams.get(atom)
        if value is None or value.known is None:
            return None
        indices.append(known(np.broadcast_to(value.known, (length, *basics.shape(atom)))))
    if not indices or not basics.size(eqn.invars[0]) or not 0 < length * basics.size(window) <= budget():
        return None
    access, shape = Access.of(eqn).repeated(), (length, *basics.shape(window))
    flat, inside = access.places(corners(eqn, indices), access.shape)
    return Places(np.broadcast_to(flat, shape), np.broadcast_to(inside, shape))


def _buffer(
    loop: Loop, k: int, fixed: dict[Var, AbstractArray], streams: dict[Var, AbstractArray]
) -> Buffer | None:
    """Return part k of the carry as a buffer, if a step only reads it and makes one chain of writes."""
    var, end = loop.state[k]
    reads: list[tuple[Var, int, Places]] = []
    writes: list[tuple[Any, str, Places]] = []
    while not any(out is var for j, out in enumerate(loop.body.outputs) if j != k):
        version, written = len(writes), []
        for eqn in loop.body.users[var]:
            accesses = var not in variables(eqn.invars[1:]) and facts(eqn).indexes
            places = _places(eqn, loop.length, fixed, streams) if accesses else None
            if places is None:
                return None
            if _is_read(eqn):
                reads.append((eqn.outvars[0], version, places))
            else:
                writes.append((split_write(eqn, eqn.invars)[0], effect(eqn), places))
                written.append(eqn.outvars[0])
        if var is end:
            return Buffer(loop.carry[k].refs, reads, writes) if writes and not written else None
        if len(written) != 1:
            break
        var = written[0]
    return None


def schedule(run: Interpreter, loop: Loop) -> Schedule:
    body, fixed = loop.body, _invariants(run, loop)
    streams, last = _counters(run, loop, fixed)
    streams.update(zip(body.inputs[len(body.inputs) - len(loop.xs) :], loop.xs, strict=True))
    for eqn in body.eqns:
        array = eqn.invars[0] if _is_read(eqn) and not isinstance(eqn.invars[0], Literal) else None
        if array in fixed and eqn.outvars[0] not in fixed and eqn.outvars[0] not in streams:
            places = _places(eqn, loop.length, fixed, streams)
            if places is not None:
                streams[eqn.outvars[0]] = AbstractArray(places.read(fixed[array].refs))
    found = {k: _buffer(loop, k, fixed, streams) for k in range(len(loop.carry)) if k not in last}
    buffers = {k: buffer for k, buffer in found.items() if buffer is not None}
    for buffer in buffers.values():
        streams.update({var: AbstractArray(refs) for var, refs in buffer.untouched.items()})
    return Schedule(fixed, streams, last, buffers)
