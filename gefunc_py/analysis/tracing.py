"""Runs the user's functions once, on abstract values, to get their jaxprs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from gefunc_py import limits
from gefunc_py.analysis import mistakes
from gefunc_py.analysis.digest import Digest
from gefunc_py.analysis.domains import check_domains
from gefunc_py.callbacks.blackbox import hinting_at_shapes
from gefunc_py.errors import GefuncError, Origin
from gefunc_py.jaxpr.basics import stage
from gefunc_py.layout import Indices, Parameter, Set, Symbol, Variable
from gefunc_py.model.spec import DeclaredFunction, Equation, Spec
from gefunc_py.progress import step


@dataclass(frozen=True, eq=False)
class TracedEquation:
    declared: Equation
    symbol: Symbol
    rows: Indices  # the elements that `where` keeps
    variables: tuple[Variable, ...]
    parameters: tuple[Parameter, ...]
    jaxpr: ClosedJaxpr  # of the variables and then the parameters


@dataclass(frozen=True, eq=False)
class TracedFunction:
    declared: DeclaredFunction
    jaxpr: ClosedJaxpr


_Part = TypeVar("_Part", TracedEquation, TracedFunction)


@dataclass(frozen=True, eq=False)
class Traced(Generic[_Part]):
    spec: Spec
    parts: tuple[_Part, ...]  # the module's equations, or its functions
    digest: str
    cacheable: bool  # an equal digest means an equal library


_cache_key = jax.make_user_context()


@contextmanager
def settings(afresh: bool) -> Iterator[None]:
    """Configure JAX as the analysis needs it, whatever the user's script has set.

    JAX remembers a function given to jit, scan or cond, with the constants that it read then. `afresh` has
    it run them all again, so that a constant changed since an earlier call or build takes effect.
    """
    with (
        _cache_key(object() if afresh else None),
        jax.enable_x64(True),
        jax.default_device(jax.devices("cpu")[0]),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def _as_numbers(result: Any, name: str, origin: Origin) -> Any:
    if result is None:
        raise GefuncError(f"{name} returns nothing. End it with `return` and its value.", origin)
    try:
        array = jnp.asarray(result)
    except (TypeError, ValueError):
        raise GefuncError(
            f"{name} returns a {type(result).__name__} that is not one array of numbers. Join the parts with "
            "jnp.hstack, or give each an equation of its own.",
            origin,
        ) from None
    if array.dtype == bool:
        raise GefuncError(
            f"{name} returns a comparison. Return `left - right`, and for an inequality declare "
            '@module.equation(sense="<=") or ">=".',
            origin,
        )
    if jnp.iscomplexobj(array):
        raise GefuncError(
            f"{name} returns complex numbers. Return their .real or .imag, or a stack of both.", origin
        )
    return array.astype(np.float64)


def _stage(call: Callable[..., Any], shapes: Sequence[tuple[int, ...]]) -> ClosedJaxpr:
    """JAX traces operations on constants too, so Python cannot test their results. Where a function tries
    to, it is traced again with those operations run at once, which is slower."""
    try:
        return stage(call, shapes)
    except Exception as error:
        if not mistakes.needs_values(error):
            raise
    return stage(jax.ensure_compile_time_eval()(call), shapes)


def _trace(name: str, function: Callable[..., Any], symbols: Sequence[Symbol], origin: Origin) -> ClosedJaxpr:
    def call(*arrays: Any) -> Any:
        return _as_numbers(
            function(**{s.name: a for s, a in zip(symbols, arrays, strict=True)}), name, origin
        )

    with step(f"Tracing {name}"):
        try:
            jaxpr = _stage(call, [symbol.shape for symbol in symbols])
        except GefuncError:
            raise
        except Exception as error:
            raise mistakes.while_tracing(name, error, origin) from error
    mistakes.review(name, jaxpr, origin)
    return jaxpr


def _domain(spec: Spec, equation: Equation, shape: tuple[int, ...]) -> tuple[Set, ...]:
    name, origin = equation.name, equation.origin
    if equation.domain is not None and shape != (wanted := Symbol(name, equation.domain).shape):
        axes = ", ".join(axis.name or str(axis.size) for axis in equation.domain)
        raise GefuncError(
            f"{name} returns shape {shape}, but its domain ({axes}) has shape {wanted}. Return one value for "
            "each element of the domain, or change the domain; `where=` leaves rows out.",
            origin,
        )
    if 0 in shape:
        raise GefuncError(
            f"{name} returns an empty array, of shape {shape}. Remove it, or check its slices.", origin
        )
    partner = next((v for v in spec.variables if v.name == equation.complements), None)
    if partner is not None and partner.shape != shape:
        raise GefuncError(
            f"{name} returns shape {shape}, but complements {partner.name}, which has shape {partner.shape}. "
            "Return one value for each of its elements.",
            origin,
        )
    return tuple(Set("", size) for size in shape) if equation.domain is None else equation.domain


def _kept_rows(equation: Equation, shape: tuple[int, ...], earlier: int) -> Indices:
    where = np.asarray(True if equation.where is None else equation.where)
    try:
        mask = np.broadcast_to(where, shape)
    except ValueError:
        raise GefuncError(
            f"The `where` of {equation.name} has shape {where.shape}, which does not broadcast "
            f"to the shape of its result, {shape}. Give one True or False for each row.",
            equation.origin,
        ) from None
    count = earlier + (math.prod(shape) if equation.where is None else np.count_nonzero(mask))
    if count > limits.MAX_ELEMENTS:
        raise GefuncError(
            f"With {equation.name}, of shape {shape}, the module has {count:,} rows, and the limit is "
            f"{limits.MAX_ELEMENTS:,}. Make the model smaller.",
            equation.origin,
        )
    return np.flatnonzero(mask)


def _equations(spec: Spec) -> Iterator[TracedEquation]:
    count = 0
    for equation in spec.equations:
        variables = tuple(v for v in spec.variables if v.name in equation.arguments)
        parameters = tuple(p for p in spec.parameters if p.name in equation.arguments)
        with hinting_at_shapes():
            jaxpr = _trace(equation.name, equation.function, variables + parameters, equation.origin)
            symbol = Symbol(equation.name, _domain(spec, equation, jaxpr.out_avals[0].shape))
        check_domains(equation.name, jaxpr, variables + parameters, symbol.domain, equation.origin)
        rows = _kept_rows(equation, symbol.shape, count)
        count += len(rows)
        yield TracedEquation(equation, symbol, rows, variables, parameters, jaxpr)


def _function(function: DeclaredFunction) -> TracedFunction:
    name = function.signature.name
    with hinting_at_shapes():
        jaxpr = _trace(name, function.function, function.signature.arguments, function.origin)
    if shape := jaxpr.out_avals[0].shape:
        raise GefuncError(
            f"Function {name} returns shape {shape}, and must return one number. Declare a function for each "
            "element, or use @module.equation.",
            function.origin,
        )
    check_domains(name, jaxpr, function.signature.arguments, (), function.origin)
    return TracedFunction(function, jaxpr)


def _require_content(spec: Spec, functions: bool) -> None:
    if functions and not spec.functions:
        other = " Its equations build with --host gams." if spec.equations else ""
        raise GefuncError(
            f"This host takes functions, and module {spec.name} has none. Declare one with "
            f"@module.function.{other}"
        )
    if not functions and not spec.equations:
        other = " Its functions build with --host gams-extrinsic, ampl or aimms." if spec.functions else ""
        raise GefuncError(f"Module {spec.name} has no equations. Declare one with @module.equation.{other}")


def trace(spec: Spec, functions: bool = False) -> Traced:
    """Trace a module's equations, or else its functions."""
    _require_content(spec, functions)
    digest = Digest()
    with settings(afresh=True):
        equations = () if functions else tuple(_equations(spec))
        scalars = tuple(map(_function, spec.functions)) if functions else ()
        digest.add([spec.name, spec.sets, spec.variables, spec.parameters, spec.objective])
        for e in equations:
            d = e.declared
            digest.add(
                [e.symbol, e.rows, sorted(d.arguments), d.sense, d.complements, d.description, e.jaxpr]
            )
        digest.add([(f.declared.signature, f.jaxpr) for f in scalars])
    hooked = bool(spec.hooks.start or spec.hooks.stop)
    parts: tuple[Any, ...] = equations or scalars
    return Traced(spec, parts, digest.text(), digest.complete and not hooked)
