"""Rules for `scan` and `while`.

A short loop is followed step by step. A long one of known length is left to `repetition`. One of unknown
length becomes a cycle in the graph: its state depends on its first value and on what a step makes of it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from operator import itemgetter
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.arrays import compact, padded
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.walker import split_scan, split_while
from gefunc_py.sparsity.graph import Refs, TooDense, budget, kind, widened
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, dense, known, rule, unfolded_rule
from gefunc_py.sparsity.repetition import repeat
from gefunc_py.sparsity.rules.elementwise import choose
from gefunc_py.sparsity.schedule import Loop, trip_count

# In units of `Graph.work`, which is about one operation on a small array.
SHORT = 4_000  # a loop that takes less is quickest step by step
LONGEST = 2_000_000  # a loop that takes more is never followed step by step


def _stepwise(run: Interpreter, loop: Loop, steps: int) -> tuple[Loop, list[AbstractArray]]:
    """Take some steps. Return the rest of the loop, and the stacked results of those steps."""
    carry, made = loop.carry, []
    for t in range(steps):
        here = [x.rearranged(itemgetter((t, ...))) for x in loop.xs]
        results = run.run(loop.body, [*loop.consts, *carry, *here])
        carry = results[: len(carry)]
        made.append(results[len(carry) :])
    left = [x.rearranged(itemgetter(slice(steps, None))) for x in loop.xs]
    stacked = [_combined(np.stack, column) for column in zip(*made, strict=True)]
    return replace(loop, carry=carry, xs=left, length=loop.length - steps), stacked


def _combined(combine: Any, values: Sequence[AbstractArray]) -> AbstractArray:
    if all(isinstance(value.known, np.ndarray) for value in values):
        return known(combine([value.known for value in values]))
    return AbstractArray(combine([value.refs for value in values]))


def _follow(run: Interpreter, eqn: JaxprEqn, loop: Loop) -> list[AbstractArray]:
    """Return the last state and the stacked results of a loop with at least one step."""
    parts = []
    for _ in range(min(loop.length, 2)):  # these are often unlike the rest, and show what a step costs
        before = run.graph.work
        loop, stacked = _stepwise(run, loop, 1)
        parts.append(stacked)
    carry, cost = loop.carry, (run.graph.work - before) * loop.length
    if loop.length:
        long = cost > SHORT and loop.length > 4
        found = repeat(run, eqn, loop, must=cost > LONGEST) if long else None
        if found is None:
            loop, stacked = _stepwise(run, loop, loop.length)
            found = [*loop.carry, *stacked]
        carry = found[: len(carry)]
        parts.append(found[len(carry) :])
    return [*carry, *(_combined(np.concatenate, column) for column in zip(*parts, strict=True))]


@rule
def scan(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Any:
    body, length = run.flat(eqn.params["jaxpr"]), eqn.params["length"]
    if body.mutates:
        return dense(run, eqn, arguments, "this loop uses mutable arrays")
    consts, carry, xs = split_scan(eqn, arguments)
    carried = len(carry)
    if not length:
        return [*carry, *(np.zeros(basics.shape(var), np.int64) for var in eqn.outvars[carried:])]
    if sum(map(basics.size, eqn.outvars)) > 4 * budget():
        raise TooDense
    order = itemgetter(slice(None, None, -1 if eqn.params["reverse"] else 1))
    results = _follow(run, eqn, Loop(body, consts, carry, [x.rearranged(order) for x in xs], length))
    return [*results[:carried], *(y.rearranged(order) for y in results[carried:])]


@unfolded_rule
def while_loop(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Sequence[AbstractArray]:
    """Under a vmap the test gives a flag for each case, and a case that has finished keeps its state."""
    test, body = run.flat(eqn.params["cond_jaxpr"]), run.flat(eqn.params["body_jaxpr"])
    of_test, fixed, carry = split_while(eqn, arguments)
    loop = Loop(body, fixed, carry, [], 0)
    before, counted = run.graph.work, False
    for step in count():
        going = run.run(test, [*of_test, *loop.carry])[0].known
        if going is not None and not going.any():
            return list(loop.carry)
        if going is None or (counted and run.graph.work - before > 25 * SHORT):
            break
        if run.graph.work - before > SHORT and step > 1 and not counted:
            counted, length = True, trip_count(run, test, of_test, loop)
            if length:
                return _follow(run, eqn, replace(loop, length=length))
        new = run.run(body, [*loop.consts, *loop.carry])
        if not going.all():
            new = [_unless_finished(going, *pair) for pair in zip(loop.carry, new, strict=True)]
        loop = replace(loop, carry=new)
    return _any_number_of_steps(run, test, of_test, loop)


def _unless_finished(going: Any, old: AbstractArray, new: AbstractArray) -> AbstractArray:
    return _combined(lambda pair: np.where(padded(going, len(old.shape)), *pair), [new, old])


def _any_number_of_steps(
    run: Interpreter, test: Program, of_test: Sequence[AbstractArray], loop: Loop
) -> list[AbstractArray]:
    """Guess the kinds of the state, and raise them until a step keeps within them."""
    graph = run.graph
    guesses: list[Refs | None] = [None] * len(loop.carry)  # None for what no step has been seen to change
    attempts = count()
    while True:
        mark, attempt = graph.mark(), next(attempts)
        state = [
            first if kinds is None else AbstractArray(graph.fresh(np.broadcast_to(kinds, first.shape)))
            for first, kinds in zip(loop.carry, guesses, strict=True)
        ]
        going = run.run(test, [*of_test, *state])[0].refs
        settled = True
        for k, new in enumerate(run.run(loop.body, [*loop.consts, *state])):
            old, guess = state[k], guesses[k]
            if guess is None and old.equals(new):
                continue
            after = choose(run, padded(going, len(old.shape)), old.refs, new.refs)
            guesses[k] = raised = widened(kind(compact(old.refs)), after, attempt)
            settled = settled and guess is not None and bool((raised == guess).all())
            if settled:
                graph.link(old.refs, loop.carry[k].refs)
                graph.link(old.refs, after)
        if settled:
            return state
        graph.forget(mark)
