"""Rules for operations that work element by element, or only move elements about."""

from __future__ import annotations

from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.arrays import compact, padded, shrink
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.sparsity.graph import FREE, ZERO, Refs, budget, is_active, nonlinear, scale
from gefunc_py.sparsity.interpreter import AbstractArray, Interpreter, rule, unfolded_rule


def _operands(run: Interpreter, eqn: JaxprEqn, values: tuple[AbstractArray, ...]) -> list[Refs]:
    """Return the arguments' refs, made coarser if they broadcast to too many, as in x[:, None] - x."""
    arrays = [compact(value.refs) for value in values]
    if len(arrays) == 1 or np.broadcast(*arrays).size <= budget() // 2:
        return arrays
    arrays = [shrink(refs) for refs in arrays]
    if np.broadcast(*arrays).size <= budget() // 2:
        return arrays
    if sum(bool(is_active(refs).any()) for refs in arrays) < 2 and np.broadcast(*arrays).size <= 2 * budget():
        return arrays
    run.give_up(eqn, f"`{eqn.primitive.name}` makes too large an array to follow element by element")
    return [run.graph.mix([refs]) for refs in arrays]


@rule
def move(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Any:
    function: Any = facts(eqn).numpy
    refs = function(eqn.params, *(a.refs for a in arguments))
    is_index = basics.dtype(eqn.outvars[0]) in (np.int32, np.int64) and not isinstance(refs, list)
    if not is_index or all(a.known is None and a.partly is None for a in arguments):
        return refs
    moved = AbstractArray(np.asarray(refs))  # as in x[jnp.arange(n), choice], whose row numbers are known
    moved.partly = function(eqn.params, *(a.indices for a in arguments))
    return moved


@unfolded_rule
def identity(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> list[AbstractArray]:
    return list(arguments)


@unfolded_rule
def barrier(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> list[Any]:
    """Real numbers come out with their zeros unknown. `autodiff/decisions.py` says why."""
    pairs = zip(arguments, eqn.invars, strict=True)
    return [np.maximum(compact(a.refs), FREE) if basics.is_float(atom) else a for a, atom in pairs]


@rule
def elementwise_sum(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Refs:
    return run.graph.join(*_operands(run, eqn, arguments))


@rule
def elementwise(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Refs:
    return nonlinear(run.graph.join(*_operands(run, eqn, arguments)))


@rule
def through_zero(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    return nonlinear(a.refs, at_zero=ZERO)


@rule
def logical(run: Interpreter, eqn: JaxprEqn, a: AbstractArray, b: AbstractArray) -> Any:
    """False decides an `and`, and True an `or`, whatever the other side is."""
    refs = elementwise(run, eqn, a, b)
    if eqn.primitive.name == "and":
        return scale(scale(refs, np.minimum(compact(a.refs), FREE)), np.minimum(compact(b.refs), FREE))
    for side in (a, b):
        if side.known is not None and side.known.dtype == bool:
            refs = np.where(compact(side.known), FREE, refs)
    return refs


@rule
def multiply(run: Interpreter, eqn: JaxprEqn, a: AbstractArray, b: AbstractArray) -> Refs:
    """[x, y, z] * [0, p, x] depends on nothing, linearly on y, and on z and x but linearly on neither."""
    left, right = _operands(run, eqn, (a, b))
    return in_precision(eqn, run.graph.join(scale(left, right), scale(right, left)))


@rule
def multiply_add(
    run: Interpreter, eqn: JaxprEqn, a: AbstractArray, b: AbstractArray, c: AbstractArray
) -> Refs:
    return run.graph.join(multiply(run, eqn, a, b), c.refs)


@rule
def divide(run: Interpreter, eqn: JaxprEqn, a: AbstractArray, b: AbstractArray) -> Refs:
    top, bottom = _operands(run, eqn, (a, b))
    bottom = nonlinear(bottom)
    return run.graph.join(scale(top, bottom), scale(bottom, top))


def _power(refs: Refs, exponent: Any) -> Refs:
    refs, exponent = compact(refs), shrink(exponent)
    others = np.where((refs == ZERO) & (exponent.real > 0), ZERO, nonlinear(refs))
    for power, result in ((0, FREE), (1, refs), (2, None)):
        if (exponent == power).any():
            others = np.where(exponent == power, scale(refs, refs) if result is None else result, others)
    return others


@rule
def integer_power(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    return _power(a.refs, eqn.params.get("y", 2))


@rule
def one_minus_square(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    return np.maximum(_power(a.refs, 2), FREE)


@rule
def power(run: Interpreter, eqn: JaxprEqn, a: AbstractArray, b: AbstractArray) -> Refs:
    return elementwise(run, eqn, a, b) if b.known is None else _power(a.refs, b.known)


def in_precision(eqn: JaxprEqn, refs: Refs) -> Refs:
    """A result held in less than double precision is a staircase, not a line."""
    return refs if basics.dtype(eqn.outvars[0]) in (np.float64, np.complex128) else nonlinear(refs, ZERO)


@rule
def convert(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Any:
    return a if basics.dtype(eqn.outvars[0]) == basics.dtype(eqn.invars[0]) else in_precision(eqn, a.refs)


@rule
def reinterpret(run: Interpreter, eqn: JaxprEqn, a: AbstractArray) -> Refs:
    """Reading bits as another type may add or remove last axes, so the elements along those are mixed."""
    rank = len(basics.shape(eqn.outvars[0]))
    refs = nonlinear(run.graph.mix([a.refs], min(rank, len(a.shape))))
    return padded(refs, rank)


@rule
def select(run: Interpreter, eqn: JaxprEqn, which: AbstractArray, *cases: AbstractArray) -> Any:
    if which.known is None:
        return choose(run, *_operands(run, eqn, (which, *cases)))
    picks = np.clip(shrink(which.known).astype(np.int64), 0, len(cases) - 1)
    if picks.size == 1:
        return cases[picks.item()]
    refs = compact(cases[0].refs)
    for k, case in enumerate(cases[1:], 1):
        refs = np.where(picks == k, compact(case.refs), refs)
    return refs


def choose(run: Interpreter, which: Refs, *cases: Refs) -> Refs:
    """Return the refs of an unknown choice among cases. It is linear in them only if no variable chooses."""
    which = compact(which)
    either = run.graph.join(*cases)
    if is_active(which).any():
        varies = run.graph.join(nonlinear(which), nonlinear(either))
        either = np.where(is_active(which) & (either != ZERO), varies, either)
    return either if which.all() else np.where(which == ZERO, compact(cases[0]), either)
