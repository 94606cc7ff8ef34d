"""Making, reading and pruning jaxprs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import compress
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from gefunc_py import compat
from gefunc_py.errors import Origin
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.model.origin import first_user_line

Shape = tuple[int, ...]
_Item = TypeVar("_Item")

CUSTOM_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
NO_NAMES = DebugInfo("kernel", "kernel", None, None)


def shape(atom: Any) -> tuple[int, ...]:
    return tuple(getattr(atom.aval, "shape", ()))  # a token has none


def dtype(atom: Any) -> Any:
    return getattr(atom.aval, "dtype", None)


def size(atom: Any) -> int:
    return math.prod(shape(atom))


def variables(atoms: Sequence[Any]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def walk(eqns: Sequence[JaxprEqn]) -> Iterator[JaxprEqn]:
    """These equations and all that they contain."""
    for eqn in eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from walk(inner.eqns)


def reachable(roots: Iterable[_Item], successors: Callable[[_Item], Iterable[_Item]]) -> set[_Item]:
    """Find the roots and all that they lead to, without recursion."""
    seen, pending = set(), list(roots)
    while pending:
        if (item := pending.pop()) not in seen:
            seen.add(item)
            pending += successors(item)
    return seen


def origin(eqn: JaxprEqn) -> Origin | None:
    """The user's line that made an equation."""
    return first_user_line(compat.frames(eqn))


def structs(shapes: Iterable[Shape]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, np.float64) for shape in shapes]


def struct(atom: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype of a variable or a literal, in the form that JAX's functions take."""
    return jax.ShapeDtypeStruct(shape(atom), dtype(atom))


def restage(function: Callable[..., Any], likes: Iterable[Any]) -> ClosedJaxpr:
    """The jaxpr of a function of arrays with the shapes and types of these."""
    arguments = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in likes]
    return jax.make_jaxpr(lambda *arrays: function(*arrays))(*arguments)  # a new function is never in a cache


def stage(function: Callable[..., Any], shapes: Iterable[Shape]) -> ClosedJaxpr:
    """The jaxpr of a function of float64 arrays."""
    return restage(function, structs(shapes))


def bind(eqn: JaxprEqn, arguments: Sequence[Any]) -> list[Any]:
    results = eqn.primitive.bind(*arguments, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def of_some(eqn: JaxprEqn, operands: Sequence[Any], active: Sequence[int]) -> Callable[..., Any]:
    """An equation as a function of the operands at these positions, for `jax.jvp` or `jax.vjp`.

    The function gives the real results, and then all the results as its auxiliary data.
    """

    def function(*changed: Any) -> tuple[list[Any], list[Any]]:
        given = dict(zip(active, changed, strict=True))
        with source_info_util.user_context(eqn.source_info.traceback):
            results = bind(eqn, [given.get(k, operand) for k, operand in enumerate(operands)])
        return [result for result, var in zip(results, eqn.outvars, strict=True) if is_float(var)], results

    return function


def differentiable(eqn: JaxprEqn) -> tuple[int, ...]:
    """The positions of the operands in which a custom rule gives derivatives."""
    return tuple(k for k, atom in enumerate(eqn.invars) if k >= eqn.params["num_consts"] and is_float(atom))


def derivative(eqn: JaxprEqn, active: Sequence[int], forward: bool) -> tuple[Callable[..., Any], list[Any]]:
    """An equation's JVP or VJP in some operands, and atoms like the seeds that it takes after the operands.

    The JVP gives the results and the real ones' tangents. The VJP gives the active operands' cotangents.
    """

    def function(*given: Any) -> Any:
        operands, seeds = given[: len(eqn.invars)], given[len(eqn.invars) :]
        own, point = of_some(eqn, operands, active), tuple(operands[k] for k in active)
        if not forward:
            return jax.vjp(own, *point, has_aux=True)[1](list(seeds))
        _, tangents, results = jax.jvp(own, point, seeds, has_aux=True)
        return results, tangents

    return function, [eqn.invars[k] for k in active] if forward else list(filter(is_float, eqn.outvars))


def trace_rule(eqn: JaxprEqn, active: Sequence[int]) -> ClosedJaxpr:
    """The program of that derivative, in the direction of a custom rule."""
    function, seeds = derivative(eqn, active, eqn.primitive.name == "custom_jvp_call")
    return restage(function, map(struct, (*eqn.invars, *seeds)))


def with_tangents(eqn: JaxprEqn, flat: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """What a `custom_jvp` rule returns, from an equation's results and then the tangents of the real ones."""
    results, tangents = list(flat[: len(eqn.outvars)]), iter(flat[len(eqn.outvars) :])
    zero = partial(np.zeros, dtype=jax.dtypes.float0)
    return results, [next(tangents) if is_float(var) else zero(shape(var)) for var in eqn.outvars]


def callee(eqn: JaxprEqn) -> Any:
    """The jaxpr that an equation merely calls, or None."""
    if facts(eqn).dependence != "call":
        return None
    return eqn.params.get("jaxpr") or eqn.params["call_jaxpr"]


def is_callback(eqn: JaxprEqn) -> bool:
    """Whether an equation calls Python. It goes by the name, so that a new kind of callback counts too."""
    return "callback" in eqn.primitive.name


def box_of(eqn: JaxprEqn) -> Any:
    """The black box that an equation calls, or None."""
    return getattr(compat.callback_function(eqn), "box", None)


def is_error_check(eqn: JaxprEqn) -> bool:
    """Whether this is Equinox's `error_if`: a branch to a callback that raises."""
    if eqn.primitive.name != "cond" or len(eqn.params["branches"]) != 2:
        return False
    return any(map(compat.raises_equinox_error, eqn.params["branches"][1].jaxpr.eqns))


def primitives(jaxpr: ClosedJaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in walk(jaxpr.jaxpr.eqns)}


def length(jaxpr: ClosedJaxpr) -> int:
    return sum(1 for _ in walk(jaxpr.jaxpr.eqns))


def largest(jaxpr: ClosedJaxpr) -> int:
    """The size of the largest array that a program takes or makes."""
    made = (var for eqn in walk(jaxpr.jaxpr.eqns) for var in eqn.outvars)
    return max(map(size, (*jaxpr.jaxpr.invars, *made)), default=1)


def is_float(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jax.dtypes.issubdtype(atom.aval.dtype, np.inexact)


def is_plain(atom: Any) -> bool:
    """Whether NumPy has its type. It lacks that of a random key, for one."""
    return isinstance(dtype(atom), np.dtype)


def is_double(eqn: JaxprEqn) -> bool:
    """Whether all that an equation takes and gives is float64."""
    return all(dtype(atom) == np.float64 for atom in (*eqn.invars, *eqn.outvars))


def is_batched_loop(eqn: JaxprEqn) -> bool:
    """Whether this is a while loop under vmap, in which each case ends in its own time."""
    return eqn.primitive.name == "while" and bool(eqn.params["cond_jaxpr"].out_avals[0].shape)


def is_decision(eqn: JaxprEqn) -> bool:
    """Whether an equation turns real numbers into a choice, as a comparison, an index or `floor` does."""
    return any(map(is_float, eqn.invars)) and (facts(eqn).steps or not all(map(is_float, eqn.outvars)))


def is_nan_test(eqn: JaxprEqn) -> bool:
    """Whether an equation is `isnan` or `isfinite`."""
    name = eqn.primitive.name
    with_itself = name in ("eq", "ne") and eqn.invars[0] is eqn.invars[1] and is_float(eqn.invars[0])
    return with_itself or name == "is_finite"


def uses(jaxpr: ClosedJaxpr, position: int) -> bool:
    """Whether a pruned program reads this argument."""
    inner = jaxpr.jaxpr
    read = (*inner.outvars, *(atom for eqn in inner.eqns for atom in eqn.invars))
    return any(atom is inner.invars[position] for atom in read)


def opened(jaxpr: ClosedJaxpr, outputs: slice = slice(None)) -> Jaxpr:
    """The program with its constants as its first arguments."""
    inner = jaxpr.jaxpr
    inputs = [*inner.constvars, *inner.invars]
    return Jaxpr([], inputs, inner.outvars[outputs], inner.eqns, inner.effects, NO_NAMES)


def prune(jaxpr: ClosedJaxpr, outputs: slice = slice(None)) -> ClosedJaxpr:
    """Drop every equation that these outputs do not need. All the arguments stay."""
    kept_anyway = [False] * len(jaxpr.consts) + [True] * len(jaxpr.in_avals)
    kept, used = dce_jaxpr(opened(jaxpr, outputs), True, instantiate=kept_anyway)
    consts = list(compress(jaxpr.consts, used))
    constvars, inputs = kept.invars[: len(consts)], kept.invars[len(consts) :]
    return ClosedJaxpr(Jaxpr(constvars, inputs, kept.outvars, kept.eqns, kept.effects, NO_NAMES), consts)
