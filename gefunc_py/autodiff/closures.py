"""Derivative rules that read a variable or a parameter from the function around them.

JAX runs a rule only when a derivative is wanted. By then the equation has been traced, and what the rule
closed over stands for nothing. The function's own code is complete, so that is differentiated instead.
"""

from __future__ import annotations

import jax
from jax.extend.core import JaxprEqn

from gefunc_py import compat
from gefunc_py.errors import GefuncError
from gefunc_py.jaxpr.basics import CUSTOM_RULES, differentiable, is_callback, origin, trace_rule, walk
from gefunc_py.model.origin import is_user_file
from gefunc_py.progress import log

_CAUSE = (
    "A custom_jvp or custom_vjp rule reads a variable or a parameter that is not among its function's "
    "arguments"
)
_REMEDY = "Pass that value as an argument."


def has_stale_rule(eqn: JaxprEqn) -> bool:
    """Whether the custom rule of this call reads a traced value that is not among its arguments."""
    if not is_user_file(compat.source_file(eqn.params["call_jaxpr"])):
        return False
    try:
        consts = trace_rule(eqn, differentiable(eqn)).consts
    except Exception as error:  # any other fault of the rule is reported where it is used
        return isinstance(error, jax.errors.UnexpectedTracerError)
    return any(isinstance(const, jax.core.Tracer) for const in consts)


def require_sound_rules(loop: JaxprEqn) -> None:
    """Refuse a loop that holds such a rule. The loop stays whole, so the rule cannot be taken out."""
    for eqn in walk([loop]):
        if eqn.primitive.name in CUSTOM_RULES and has_stale_rule(eqn):
            raise GefuncError(f"{_CAUSE}. {_REMEDY}", origin(eqn) or origin(loop))


def report(eqn: JaxprEqn) -> None:
    """Warn that a rule is passed over, or raise GefuncError where it is needed.

    A callback has no derivative without its rule, and a loop that starts at its solution takes no step and so
    has the wrong one.
    """
    if any(inner.primitive.name == "while" or is_callback(inner) for inner in walk([eqn])):
        raise GefuncError(f"{_CAUSE}. {_REMEDY}", origin(eqn))
    place = f"\n  at {origin(eqn)}" if origin(eqn) else ""
    log.warning("%s, so the function's own code is differentiated instead. %s%s", _CAUSE, _REMEDY, place)
