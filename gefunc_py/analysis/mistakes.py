"""Recognises common mistakes in users' functions, and says what to write instead."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from gefunc_py import compat, limits
from gefunc_py.errors import GefuncError, Origin
from gefunc_py.jaxpr.basics import callee, dtype, is_callback, origin, shape, size, walk
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.model.origin import raised_at
from gefunc_py.progress import log
from gefunc_py.surrogates.advice import IMPORTED_GRAPH

WRONG_SECOND_DERIVATIVES = "differentiating the derivative rule gives other numbers than differences of it"

_KEEPING_FLAGS = ("convert_element_type", "reduce_max", "reduce_min")  # as comparisons do
_BLACKBOX = "Code that cannot be written with JAX goes in gf.blackbox."
_AT = "Write `y = y.at[i].set(value)` on a jax.numpy array, or build the result with jnp.stack."

# Subclasses come before their bases.
_BY_TYPE = (
    (
        jax.errors.TracerBoolConversionError,
        "asks Python to decide on a variable or a parameter (if, while, and, or, min, max), whose value is "
        "not known at build time. Write jnp.where(condition, a, b), & and |, jnp.minimum and jnp.maximum, or "
        "jax.lax.while_loop.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "gives a variable or a parameter to NumPy or SciPy, which cannot be differentiated. Use jax.numpy or "
        "jax.scipy: jnp.exp for np.exp, and jnp.asarray(table)[i] for table[i]. Convert a SciPy sparse "
        f"matrix with jax.experimental.sparse.BCOO.from_scipy_sparse. {_BLACKBOX}",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "uses a variable or a parameter as a Python integer, whose value is not known at build time. Index "
        "with jnp.asarray(table)[i.astype(int)], and loop with jax.lax.fori_loop.",
    ),
    (
        jax.errors.NonConcreteBooleanIndexError,
        "picks elements by a condition on a variable or a parameter, so their number would vary. Keep them "
        "all: jnp.where(condition, x, 0).",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "needs a plain number (for the math module, float(), int() or a size), but variables and parameters "
        f"have no value at build time. Use jax.numpy: jnp.exp for math.exp. {_BLACKBOX}",
    ),
)
_BY_WORDS = (
    ("JAX arrays are immutable", f"assigns to an element, and JAX arrays cannot be changed. {_AT}"),
    ("setting an array element with a sequence", f"stores a variable or a parameter in a NumPy array. {_AT}"),
    (
        "branches must have equal output types",
        "has branches that return different shapes or types. Make them alike: 0.0 for 0, and "
        "jnp.zeros_like(x) beside an array x.",
    ),
    (
        "Indexer must have integer",
        "indexes with a float, as every variable and parameter is. Write x[jnp.round(i).astype(int)].",
    ),
    (
        "does not support string indexing",
        "indexes by a label, but its arguments are plain arrays. Index by the label's position in its set: "
        'y[plants.position("a")].',
    ),
    (
        "Got Set(name=",
        "indexes by a set, but its arguments are plain arrays, each already over its whole domain. For a "
        "subset or a set of tuples, index by the members' positions in its parents: y[city.indices].",
    ),
    (
        "Slice entries must be static",
        "slices by a variable or a parameter, so the length would vary. Write "
        "jnp.where(jnp.arange(len(x)) < n, x, 0), or jax.lax.dynamic_slice for a window of fixed length.",
    ),
)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def summary(error: BaseException) -> str:
    """Return an exception's first paragraph on one line, and the next too if the first ends in a colon."""
    first, *others = str(error).strip().split("\n\n")
    text = " ".join(" ".join([first, *others[:1]] if first.endswith(":") else [first]).split())
    return text if len(text) <= 400 else f"{text[:400]} ..."


def needs_values(error: Exception) -> bool:
    """Whether tracing failed because Python asked for the numbers in a traced array."""
    return any(isinstance(cause, kind) for cause in _causes(error) for kind, _ in _BY_TYPE)


def while_tracing(name: str, error: Exception, declared: Origin) -> GefuncError:
    place = raised_at(error) or declared
    for cause in _causes(error):
        advice = [text for words, text in _BY_WORDS if words in str(cause)]
        advice += [text for kind, text in _BY_TYPE if isinstance(cause, kind)]
        if advice:
            return GefuncError(f"{name} {advice[0]}", place)
    return GefuncError(f"{name} raised {type(error).__name__}: {summary(error)}", place)


def while_differentiating(name: str, error: Exception, jaxpr: ClosedJaxpr, declared: Origin) -> GefuncError:
    if compat.is_from_callback(error):
        calls = list(filter(is_callback, walk(jaxpr.jaxpr.eqns)))
        return GefuncError(
            f"{name} passes a variable to a callback, which has no derivative. Wrap the Python function in "
            "gf.blackbox, which finds one, or give it a jax.custom_jvp.",
            (origin(calls[0]) if calls else None) or declared,
        )
    return GefuncError(
        f"JAX cannot differentiate {name}. {type(error).__name__}: {summary(error)}\n"
        "Write that step another way, give it a jax.custom_jvp, or wrap it in gf.blackbox.",
        raised_at(error) or declared,
    )


def no_second_derivatives(error: Exception) -> str:
    """Explain a failure to differentiate twice, in words that can follow "because"."""
    if compat.is_from_callback(error):
        return 'the first derivatives come from a callback (a black box can take hessian="differences")'
    return f"JAX cannot differentiate twice ({summary(error).rstrip('.')})"


def _is_narrow(eqn: JaxprEqn) -> bool:
    dtypes = (getattr(atom.aval, "dtype", bool) for atom in (*eqn.invars, *eqn.outvars))
    return any(jax.dtypes.issubdtype(d, np.inexact) and d not in (np.float64, np.complex128) for d in dtypes)


def _was_float32(atom: Any) -> bool:
    """Whether a literal looks widened from float32, as 0.10000000149011612 is from 0.1."""
    if not isinstance(atom, Literal) or shape(atom) or dtype(atom) != np.float64:
        return False
    number = float(atom.val)
    if not 1e-30 < abs(number) < 1e7 or float(np.float32(number)) != number:
        return False
    return (
        abs(number.as_integer_ratio()[0]) > 1 << 18 and len(repr(number)) > len(str(np.float32(number))) + 6
    )


def _narrow_steps(jaxpr: ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations that work in less than double precision, except on flags held as floats."""
    flags: set[Any] = set()
    for eqn in walk(jaxpr.jaxpr.eqns):
        exact = (
            a.val in (0, 1) if isinstance(a, Literal) else a in flags or dtype(a) == np.bool_
            for a in eqn.invars
        )
        if (facts(eqn).compares or eqn.primitive.name in _KEEPING_FLAGS) and all(exact):
            flags.update(eqn.outvars)
        elif _is_narrow(eqn):
            yield eqn


def has_narrow_floats(jaxpr: ClosedJaxpr) -> bool:
    return next(_narrow_steps(jaxpr), None) is not None


def _widened_steps(eqns: list[JaxprEqn]) -> Iterator[JaxprEqn]:
    """Yield the equations that take a float32 scalar. Users cannot mend those of an imported model."""
    graphs = (callee(eqn) for eqn in eqns if str(eqn.params.get("name")) == IMPORTED_GRAPH)
    imported = {eqn for graph in graphs for eqn in walk(graph.eqns)}
    return (eqn for eqn in eqns if eqn not in imported and any(map(_was_float32, eqn.invars)))


def review(name: str, jaxpr: ClosedJaxpr, declared: Origin) -> None:
    """Refuse a program that would not fit in memory, and point out a loss of precision."""
    eqns = list(walk(jaxpr.jaxpr.eqns))
    for eqn in eqns:
        if (count := max(map(size, eqn.outvars), default=0)) > limits.LARGEST_ARRAY:
            raise GefuncError(
                f"{name} makes an array of {count:,} elements, and the limit is {limits.LARGEST_ARRAY:,}. "
                "Check the shapes that broadcast here, or work through the array with jax.lax.scan.",
                origin(eqn) or declared,
            )
    if narrow := next(_narrow_steps(jaxpr), None) or next(_widened_steps(eqns), None):
        log.warning(
            "%s uses a float32 (or narrower) value, which has about 7 digits where solvers expect 16. Make "
            "it float64, and import gefunc_py before making any JAX array.\n  at %s",
            name,
            origin(narrow) or declared,
        )
