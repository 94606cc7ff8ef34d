"""Making every kernel of a row take the same decisions.

A decision turns a real number into a choice: a comparison, an index, `floor`. The value, the derivatives and
the constants of a row are separate programs, and two things can make them choose differently.

Rounding. A compiler may fuse `k * 0.1 - 3` into one operation, or divide by multiplying with a reciprocal,
and at a tie the last bit decides. So the arithmetic that leads to a decision is rounded after each step, as
NumPy does it.

A lost NaN. For the pattern, a constant zero times anything is zero. In floating point it may be NaN, which a
comparison takes for False, so that the row is finite and wrong. So in a product that leads to a decision,
such a zero gives zero. Where that cannot be arranged, as in a solve, or where the program itself tests for
the NaN, the arithmetic stays as it is and the zero is hidden from the pattern instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from gefunc_py.autodiff.hazards import maybe_not_finite, nan_guarded
from gefunc_py.jaxpr.basics import bind, is_batched_loop, is_decision, is_double, is_float
from gefunc_py.jaxpr.dataflow import Dataflow, Edge
from gefunc_py.jaxpr.primitives import Hazard, facts
from gefunc_py.jaxpr.repairs import Repairer
from gefunc_py.jaxpr.rewriting import Rewriter
from gefunc_py.jaxpr.rounding import is_fusible, rounded

# A tie in the variables comes from round numbers in a short formula. Longer ones stay free to be fused.
_STEPS_FROM_VARIABLES = 4


def _real_operands(eqn: JaxprEqn) -> list[Var]:
    return [atom for atom in eqn.invars if isinstance(atom, Var) and is_float(atom)]


def _stepwise(flow: Dataflow, decisions: list[JaxprEqn], active: set[Var]) -> set[Var]:
    """Return the values whose rounding can change a decision."""
    tested = [var for eqn in decisions for var in _real_operands(eqn)]
    found = flow.backward((var for var in tested if var not in active), lambda edge: is_float(edge.source))
    ordering = (eqn for eqn in decisions if eqn.primitive.name not in ("eq", "ne", "is_finite"))
    near = {var for eqn in ordering for var in _real_operands(eqn) if var in active}
    makers = {eqn.outvars[0]: eqn for eqn in flow.eqns if is_fusible(eqn)}
    for _ in range(_STEPS_FROM_VARIABLES):
        near = flow.backward(near, lambda edge: edge.computes and facts(edge.eqn).rearranges)
        found |= near
        near = {operand for var in near if var in makers for operand in _real_operands(makers[var])}
    return found


def _has_zero(numbers: Any) -> bool:
    return not np.all(numbers)


def _structural_zeros(flow: Dataflow, active: set[Var], parameters: Sequence[Var]) -> set[Var]:
    """The arrays that may hold a zero which is there at every point: in a mask, a parameter, or padding."""
    found: set[Var] | None = None

    def passes(edge: Edge) -> bool:
        eqn, name = edge.eqn, edge.eqn.primitive.name
        if edge.target not in active or not edge.computes:
            return edge.target not in active or name != "while"
        chooses = any(isinstance(a, Var) and a in active and not is_float(a) for a in eqn.invars)
        if chooses or facts(eqn).hazard is Hazard.SUM:  # the zero has to be in every term, or in every case
            reals = filter(is_float, eqn.invars)
            return all(_has_zero(a.val) if isinstance(a, Literal) else not found or a in found for a in reals)
        if name == "div":
            return edge.source is eqn.invars[0]
        return facts(eqn).passes_zeros

    computed = [v for eqn in flow.eqns if not facts(eqn).rearranges for v in eqn.outvars]
    fixed = flow.forward([*parameters, *computed], lambda edge: edge.target not in active) - active
    seeds = [*flow.holding(_has_zero, passes), *(fixed - flow.forward(parameters))]
    for _ in range(2):  # the first round shows which sums have zeros on both sides
        found = flow.forward(seeds, passes)
    return fixed | (found or set())


def _zeros_at_risk(
    flow: Dataflow, decisions: list[JaxprEqn], active: set[Var], parameters: Sequence[Var], can_win: bool
) -> dict[Var, list[int]]:
    """Find the operations that lead to a decision, and in which a structural zero may meet a NaN.

    For the result of each whose zeros `can_win`, or else cannot, give the operands that hold those zeros.
    """
    tested = flow.backward(
        (v for eqn in decisions for v in _real_operands(eqn)), lambda e: is_float(e.source)
    )
    users = [eqn for eqn in flow.eqns if facts(eqn).uses_zeros and not tested.isdisjoint(eqn.outvars)]
    if not users or not (risky := maybe_not_finite(flow) & active):
        return {}
    zeros, guarded = _structural_zeros(flow, active, parameters), nan_guarded(flow)

    def meets_nan(eqn: JaxprEqn, side: int) -> bool:
        own, others = eqn.invars[side], [*eqn.invars[:side], *eqn.invars[side + 1 :]] or eqn.invars
        if not is_float(own) or not (_has_zero(own.val) if isinstance(own, Literal) else own in zeros):
            return False
        wanted = risky if eqn.primitive.name != "div" else set() if side else active
        return any(isinstance(atom, Var) and atom in wanted for atom in others)

    found = {}
    for eqn in users:
        wins = facts(eqn).is_product and is_double(eqn) and eqn.outvars[0] not in guarded
        if wins == can_win and (sides := [side for side in range(len(eqn.invars)) if meets_nan(eqn, side)]):
            found[eqn.outvars[0]] = sides
    return found


class _ZeroHider(Rewriter):
    def __init__(self, sides: dict[Var, list[int]]) -> None:
        self._sides = sides

    def apply(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        sides = self._sides.get(eqn.outvars[0], ()) if eqn.outvars else ()
        operands = [lax.optimization_barrier(a) if k in sides else a for k, a in enumerate(operands)]
        return bind(eqn, operands) if is_batched_loop(eqn) else super().apply(eqn, operands)


def hide_zeros(jaxpr: ClosedJaxpr, variables: int) -> ClosedJaxpr:
    """The program with a barrier around each zero that the pattern must not rely on."""
    flow = Dataflow(jaxpr)
    decisions, active = list(filter(is_decision, flow.eqns)), flow.forward(jaxpr.jaxpr.invars[:variables])
    sides = _zeros_at_risk(flow, decisions, active, (), can_win=False)
    return _ZeroHider(sides).rewrite(jaxpr) if sides else jaxpr


def _sum_without_zero_terms(eqn: JaxprEqn, arguments: list[Any], side: int) -> Any:
    """A sum of products, leaving out each term in which the factor on this side is zero."""

    def product(own: Any, other: Any) -> Any:
        pair = [jnp.asarray(factor, np.float64) for factor in (own, other)]
        return bind(eqn, pair[::-1] if side else pair)[0]

    own, other = arguments[side], arguments[1 - side]
    finite = jnp.isfinite(other)
    count = product(own != 0, ~finite)  # a NaN counts here alone, and so gives both infinities
    balance = product(jnp.sign(own), jnp.where(jnp.isinf(other), jnp.sign(other), 0))
    infinite = jnp.where(count + balance > 0, np.inf, 0) - jnp.where(count - balance > 0, np.inf, 0)
    return product(own, jnp.where(finite, other, 0)) + infinite


def _with_winning_zeros(eqn: JaxprEqn, arguments: list[Any], result: Any, side: int) -> Any:
    lost, zero = jnp.isnan(result), jnp.equal(arguments[side], 0)
    if facts(eqn).is_contraction:
        return lax.cond(
            lost.any(),
            lambda: jnp.where(lost, _sum_without_zero_terms(eqn, arguments, side), result),
            lambda: result,
        )
    if eqn.primitive.name == "reduce_prod":
        zero = zero.any(tuple(eqn.params["axes"]))
    return jnp.where(lost & zero, 0, result)


class _Pinner(Repairer):
    keeps_rules = False

    def __init__(self, stepwise: set[Var], winners: dict[Var, list[int]]) -> None:
        self._stepwise, self._winners = stepwise, winners

    def primitive(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        var: Any = next(iter(eqn.outvars), None)
        results = [rounded(eqn, operands)] if var in self._stepwise else bind(eqn, operands)
        for side in self._winners.get(var, ()):
            results = [_with_winning_zeros(eqn, operands, results[0], side)]
        return results


def pin_decisions(jaxpr: ClosedJaxpr, variables: int) -> ClosedJaxpr:
    """Rewrite a program so that its decisions come out the same in every kernel.

    Its first arguments are the variables. It must not be differentiated afterwards.
    """
    flow = Dataflow(jaxpr)
    decisions = list(filter(is_decision, flow.eqns))
    if not decisions:
        return jaxpr
    active = flow.forward(jaxpr.jaxpr.invars[:variables])
    delicate = _stepwise(flow, decisions, active)
    arithmetic = [eqn for eqn in flow.eqns if is_fusible(eqn) and eqn.outvars[0] in delicate]
    # A result that goes straight into a decision has nothing to be fused with.
    used = flow.backward(
        (var for eqn in arithmetic for var in _real_operands(eqn)), lambda edge: edge.source in delicate
    )
    stepwise = {e.outvars[0] for e in arithmetic if e.outvars[0] in used or e.primitive.name == "div"}
    winners = _zeros_at_risk(flow, decisions, active, jaxpr.jaxpr.invars[variables:], can_win=True)
    return _Pinner(stepwise, winners).rewrite(jaxpr) if stepwise or winners else jaxpr
