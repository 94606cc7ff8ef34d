"""Rules for branches, and for functions with derivative rules of their own."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py import compat
from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.arrays import compact
from gefunc_py.jaxpr.basics import is_error_check, is_float, walk
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.sparsity.graph import LINEAR, ZERO, Refs, is_active, kind, node, nonlinear
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, no_rule, spread, unfolded_rule
from gefunc_py.sparsity.rules.callbacks import carrier
from gefunc_py.sparsity.rules.elementwise import choose


@unfolded_rule
def branch(run: Interpreter, eqn: JaxprEqn, index: AbstractArray, *arguments: AbstractArray) -> list[Any]:
    branches = eqn.params["branches"]
    if is_error_check(eqn):  # A failure is an evaluation error, so any value is that of the other branch.
        return run.run(branches[0], arguments)
    if index.known is not None:
        return run.run(branches[min(max(int(index.known), 0), len(branches) - 1)], arguments)
    results = zip(*(run.run(jaxpr, arguments) for jaxpr in branches), strict=True)
    return [_either(run, index, cases) for cases in results]


def _either(run: Interpreter, index: AbstractArray, cases: Sequence[AbstractArray]) -> Any:
    first = cases[0]
    if all(case is first for case in cases):
        return first
    if all(isinstance(case.known, np.ndarray) for case in cases):
        agree = np.all([case.known == first.known for case in cases], axis=0)
        if agree.all():
            return first
        return np.where(agree, first.refs, nonlinear(index.refs))
    return choose(run, index.refs, *(case.refs for case in cases))


def _active(refs: Refs) -> Refs:
    refs = compact(refs)
    return np.where(is_active(refs), refs, ZERO)


def with_derivative(run: Interpreter, value: AbstractArray, derivative: Refs) -> AbstractArray:
    """Make a value depend also on whatever its derivative does."""
    if not is_active(compact(derivative)).any():
        return value
    return spread(run.graph.join(value.refs, _active(derivative)), value.shape)


def _jvp(run: Interpreter, eqn: JaxprEqn, arguments: Sequence[AbstractArray], active: tuple[int, ...]) -> Any:
    """Run the rule with each argument standing for its own tangent.

    A coefficient that depends on variables makes a product of two things that move, and so is not constant.
    """
    function, seeds = basics.derivative(eqn, active, forward=True)
    program = run.trace(eqn, ("forward", active), lambda *given: function(*given)[1], seeds)
    if program is None:
        return None
    directions = [spread(_active(arguments[k].refs), arguments[k].shape) for k in active]
    return [value.refs for value in run.run(program, [*arguments, *directions])]


def _vjp(run: Interpreter, eqn: JaxprEqn, arguments: Sequence[AbstractArray], active: tuple[int, ...]) -> Any:
    """Run the rule from new nodes that stand for the cotangents, then turn all of its edges around."""
    cotangents, outputs = basics.derivative(eqn, active, forward=False)
    program = run.trace(eqn, ("backward", active), cotangents, outputs)
    if program is None:
        return None
    graph = run.graph
    mark = graph.mark()
    weights = [graph.fresh(np.full(basics.shape(var), LINEAR)) for var in outputs]
    results = run.run(program, [*arguments, *map(AbstractArray, weights)])
    parents, children = graph.cut(mark)
    inside = children >> 1 >= mark[0]
    graph.connect(children[inside] >> 1, parents[inside] << 1 | children[inside] & 1)
    highest = ZERO
    for k, result in zip(active, results, strict=True):
        reached = (node(result.refs) >= mark[0]) & is_active(arguments[k].refs)
        ends, sources = result.refs[reached], arguments[k].refs[reached]
        graph.connect(node(ends), sources | ends & 1)
        highest = max(highest, kind(ends).max(initial=ZERO), kind(sources).max(initial=ZERO))
    return [refs - LINEAR + highest if highest else ZERO for refs in weights]


@unfolded_rule
def custom_batching(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> list[AbstractArray]:
    return run.run(eqn.params["call"], arguments)


@unfolded_rule
def high_level(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Any:
    """Later JAX keeps functions such as `searchsorted` and `custom_root` whole, with rules of their own."""
    program = run.trace(eqn, "code", compat.expansion(eqn))
    if program is None:
        return no_rule(run, eqn, *arguments)
    if compat.is_array_function(eqn):
        return run.run(program, arguments)
    return _with_rule(run, eqn, program, arguments, [_jvp, _vjp])


@unfolded_rule
def custom_rule(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> list[AbstractArray]:
    called = eqn.params["call_jaxpr"]
    if run.once(eqn, "implied", lambda: _rule_is_implied(run, eqn, called)):
        return run.run(called, arguments)
    mode = _jvp if eqn.primitive.name == "custom_jvp_call" else _vjp
    return _with_rule(run, eqn, run.flat(called), arguments, [mode])


def _with_rule(
    run: Interpreter,
    eqn: JaxprEqn,
    program: Program,
    arguments: Sequence[AbstractArray],
    modes: Sequence[Any],
) -> list[AbstractArray]:
    """Unite what the code reads with what the derivative rule reads. Both must be linear for a constant."""
    first = eqn.params.get("num_consts", 0)
    active = tuple(
        k for k, a in enumerate(arguments) if k >= first and a.is_active and is_float(eqn.invars[k])
    )
    if not run.custom_rules or not active:
        return run.run(program, arguments)
    results = replace(run, custom_rules=False).run(program, arguments)
    quiet = replace(run, custom_rules=False, notes={} if _callbacks(program) else run.notes)

    def follow(wanted: tuple[int, ...]) -> Any:
        return next(filter(None, (mode(quiet, eqn, arguments, wanted) for mode in modes)), None)

    found = [follow(active)]
    if found[0] is None:  # a rule that cannot be had for an argument is never used for it
        found = [follow((k,)) for k in active]
        results = [
            spread(nonlinear(value.refs), value.shape) if value.is_active else value for value in results
        ]
    inexact = [k for k, var in enumerate(eqn.outvars) if is_float(var)]
    for derivatives in filter(None, found):
        for k, refs in zip(inexact, derivatives, strict=True):
            results[k] = with_derivative(run, results[k], refs)
    return results


def _callbacks(program: Program) -> list[JaxprEqn]:
    return [eqn for eqn in walk(program.eqns) if facts(eqn).dependence == "callback"]


def _rule_is_implied(run: Interpreter, eqn: JaxprEqn, called: Any) -> bool:
    """Whether a derivative rule is known to add nothing to the code under it.

    So it is for a black box, whose pattern speaks for its derivatives too; and for Equinox's checkpointed
    loop, whose rule only differentiates the loop's body in less memory.
    """
    if compat.is_checkpointed_loop(eqn):
        return run.trusts(eqn, "equinox")
    program = run.flat(called)
    plumbing = ("move", "scan", "convert", "callback")
    boxes = [carrier(callback) is not None for callback in _callbacks(program)]
    return bool(boxes) and all(boxes) and all(facts(e).dependence in plumbing for e in walk(program.eqns))
