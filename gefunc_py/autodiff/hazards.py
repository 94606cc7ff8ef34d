"""Whether a program can meet 0 * inf in a row that has a derivative, and so needs `strong_zeros`.

Those kernels take most of the time of a build, so it pays to know. Two marks spread through the program: that
an array or its derivative may not be finite, and that either may hold a structural zero, as in a mask, a
parameter, padding, or a branch not taken. Harm comes only where the two meet.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from gefunc_py import compat
from gefunc_py.jaxpr.basics import is_callback, is_float, is_nan_test, primitives, walk
from gefunc_py.jaxpr.dataflow import Dataflow
from gefunc_py.jaxpr.primitives import Hazard, facts
from gefunc_py.jaxpr.walker import Walker


def keeps_finite(eqn: JaxprEqn) -> bool:
    """Whether its results are finite wherever its operands are."""
    name = eqn.primitive.name
    if name == "integer_pow":
        return eqn.params["y"] >= 0
    if name == "div":
        return isinstance(eqn.invars[1], Literal) and bool(eqn.invars[1].val != 0)
    if facts(eqn).hazard not in (Hazard.UNKNOWN, Hazard.SINGULAR, Hazard.STEEP):
        return True
    return not is_callback(eqn) and not any(map(is_float, eqn.outvars))


def maybe_not_finite(flow: Dataflow) -> set[Var]:
    """The real arrays that may hold an infinity or a NaN, even where the arguments are finite."""
    made = [var for eqn in flow.eqns if not keeps_finite(eqn) for var in eqn.outvars]
    given = flow.holding(lambda numbers: not np.isfinite(numbers).all())
    return flow.forward([*made, *given], lambda edge: is_float(edge.target))


def nan_guarded(flow: Dataflow) -> set[Var]:
    """The real arrays that lead to a test for NaN, as in `nanmean`. There a NaN has a meaning, and must stay.

    JAX's own `logaddexp` and `logsumexp` hold such tests, but pass every NaN on, so those do not count.
    """
    peaks = {eqn.outvars[0] for eqn in flow.eqns if eqn.primitive.name in ("max", "reduce_max")}
    own = set(walk([call for call in flow.rules if compat.has_jax_own_rule(call)]))
    tested = (eqn.invars[0] for eqn in flow.eqns if is_nan_test(eqn) and eqn not in own)
    return flow.backward(
        (atom for atom in tested if not isinstance(atom, Literal) and atom not in peaks),
        lambda edge: is_float(edge.source),
    )


class _Marks(NamedTuple):
    active: bool  # a variable affects it
    zeros: bool = False
    infinite: bool = False


class _HazardWalker(Walker):
    def __init__(self, reverse: bool, shared: bool) -> None:
        self._reverse, self._shared, self.found = reverse, shared, False

    def constant(self, numbers: Any, aval: Any) -> _Marks:
        if not jax.dtypes.issubdtype(aval.dtype, np.inexact):
            return _Marks(False)
        return _Marks(False, not np.all(numbers), not np.isfinite(numbers).all())

    def step(self, eqn: JaxprEqn, operands: list[_Marks]) -> list[_Marks]:
        marks = _Marks(any(operand.active for operand in operands))
        if any(map(is_float, eqn.outvars)):
            reals = [operand for operand, atom in zip(operands, eqn.invars, strict=True) if is_float(atom)]
            harm, zeros, infinite = self._effect(eqn, reals)
            self.found |= harm or (self._shared and infinite)
            marks = _Marks(marks.active, zeros, infinite)
        return [marks] * len(eqn.outvars)

    def _effect(self, eqn: JaxprEqn, reals: list[_Marks]) -> tuple[bool, bool, bool]:
        """Return whether 0 * inf can occur here, and whether the results may be zero or infinite."""
        hazard, name = facts(eqn).hazard, eqn.primitive.name
        zeros, infinite = any(a.zeros for a in reals), any(a.infinite for a in reals)
        if facts(eqn).is_unweighted and reals:
            selects = hazard is Hazard.SELECT
            padded = selects and not all(a.active for a in reals)
            return self._reverse and selects and infinite, zeros or padded, infinite
        if hazard is Hazard.SUM:
            return False, all(a.zeros or not a.active for a in reals), infinite
        if hazard is Hazard.PRODUCT and len(reals) == 2:
            a, b = reals
            right = b.infinite or (name == "div" and (b.active or b.zeros))
            return (a.zeros and right) or (b.zeros and a.infinite), zeros, a.infinite or right
        if name == "pow":
            return zeros, False, True
        if hazard in (Hazard.FINITE, Hazard.SINGULAR, Hazard.STEEP):
            harm = hazard is Hazard.STEEP and zeros and reals[0].active
            return harm, zeros or not reals[0].active, infinite or not keeps_finite(eqn)
        return infinite or not all(map(keeps_finite, walk([eqn]))), True, infinite


def needs_strong_zeros(
    jaxpr: ClosedJaxpr, variables: int, reverse: bool = False, shared: bool = False
) -> bool:
    """Whether the derivatives can meet 0 * inf.

    `reverse` says that there are reverse passes, and `shared` that some row is left out of one.
    """
    # A select may be there to pass over infinite data.
    parameter = _Marks(False, True, reverse and "select_n" in primitives(jaxpr))
    walker = _HazardWalker(reverse, shared)
    walker.run(jaxpr, [_Marks(True)] * variables + [parameter] * (len(jaxpr.in_avals) - variables))
    return walker.found
