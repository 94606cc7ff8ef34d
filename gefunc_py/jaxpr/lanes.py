"""The lanes of any equation, through the programs inside it, and the same equation with shorter lanes.

`vmap` leaves no mark in a jaxpr, so its axis is found again here. Axes that run together anywhere make one
class, and a class is a lane unless something couples it. A derivative rule has a say, just as the code has.

This opens loops and branches itself. The walker carries values forward, whereas a class grows both ways.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.axes import Axes, Labels, axes_of, new_shape, with_lengths
from gefunc_py.jaxpr.basics import callee, is_error_check, is_float, restage, shape, trace_rule
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.walker import split_scan, split_while

Lengths = Mapping[Any, int]  # by label

_OPENED = ("call", "custom_rule", "branch", "scan", "while_loop", "linear_solve")


@dataclass(frozen=True, eq=False)
class _Body:
    """A program inside an equation, with the labels of its variables and the lanes of its equations."""

    jaxpr: Any
    labels: dict[Var, Labels]
    steps: list[Lanes]


def _resized(var: Any, lengths: tuple[int, ...]) -> Var:
    return Var(var.aval.update(shape=lengths))


class _Classes:
    """Labels that have been found to run together. The class of None holds all that are no lanes."""

    def __init__(self, orders: int) -> None:
        self._orders = orders  # of derivative, whose rules must keep a lane apart too
        self._parents: dict[Hashable, Hashable] = {}
        self._numbers = count()
        self.sequential: list[Hashable] = []

    def find(self, label: Hashable) -> Hashable:
        while label in self._parents:
            parent = self._parents[label]
            self._parents[label] = self._parents.get(parent, parent)
            label = parent
        return label

    def join(self, ones: Iterable[Hashable], others: Iterable[Hashable]) -> None:
        for one, other in zip(ones, others, strict=False):
            if (one := self.find(one)) != (other := self.find(other)):
                self._parents.update({other: one} if one is None else {one: other})

    def fresh(self, atom: Any) -> Labels:
        return tuple(next(self._numbers) if length > 1 else None for length in shape(atom))

    def add(
        self, jaxpr: Any, inputs: Sequence[Labels], outputs: Sequence[Labels], sums: bool = False
    ) -> _Body:
        """Join the axes of a program. With `sums`, an output may be a sum over a lane."""
        program = Program.of(jaxpr)
        labels: dict[Var, Labels] = {var: (None,) * len(shape(var)) for var in program.consts}
        labels.update(zip(program.inputs, inputs, strict=True))

        def read(atom: Any) -> Labels:
            return (None,) * len(shape(atom)) if isinstance(atom, Literal) else labels[atom]

        steps = [Lanes(eqn, self._orders) for eqn in program.eqns]
        for eqn, step in zip(program.eqns, steps, strict=True):
            labels.update((var, self.fresh(var)) for var in eqn.outvars)
            is_last_sum = sums and eqn.primitive.name == "reduce_sum" and eqn.outvars[0] not in program.users
            seen: dict[Hashable, Hashable] = dict.fromkeys(
                [None, *(() if is_last_sum else step.axes.coupled)]
            )
            for atom, own in zip(
                (*eqn.invars, *eqn.outvars), step.axes.operands + step.axes.results, strict=True
            ):
                self.join(read(atom), map(seen.setdefault, own, read(atom)))
            self.sequential += map(seen.get, step.sequential)
        for atom, own in zip(program.outputs, outputs, strict=True):
            self.join(read(atom), own)
        return _Body(jaxpr, labels, steps)

    def couple_repeats(self, arrays: Iterable[Labels]) -> None:
        """Couple any class that an array has on two axes, since that array holds every pair of cases."""
        for labels in arrays:
            found = list(map(self.find, labels))
            for label in found:
                if found.count(label) > 1:
                    self.join([label], [None])

    def resized(self, body: _Body, lengths: Lengths) -> Any:
        """The program with these lengths for some classes."""
        inner = getattr(body.jaxpr, "jaxpr", body.jaxpr)
        new = {
            var: _resized(var, new_shape(var, tuple(map(self.find, labels)), lengths))
            for var, labels in body.labels.items()
            if any(self.find(label) in lengths for label in labels)
        }

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else new.get(atom, atom) for atom in atoms]

        eqns = []
        for eqn, step in zip(inner.eqns, body.steps, strict=True):
            old, atoms = [*eqn.invars, *eqn.outvars], renamed([*eqn.invars, *eqn.outvars])
            own = {
                label: lengths[self.find(ours)]
                for before, after, labels in zip(
                    old, atoms, step.axes.operands + step.axes.results, strict=True
                )
                if before is not after
                for label, ours in zip(labels, body.labels[before], strict=True)
                if self.find(ours) in lengths
            }
            split = len(eqn.invars)
            eqns.append(eqn.replace(invars=atoms[:split], outvars=atoms[split:], params=step.params(own)))
        made = inner.replace(invars=renamed(inner.invars), outvars=renamed(inner.outvars), eqns=eqns)
        return made if inner is body.jaxpr else ClosedJaxpr(made, body.jaxpr.consts)


class Lanes:
    """`axes` labels an equation. `sequential` lists the lanes that a scan goes through one at a time."""

    def __init__(self, eqn: JaxprEqn, orders: int = 2) -> None:
        self._eqn, self._kind = eqn, facts(eqn).dependence
        self._bodies: dict[str, list[_Body]] = {}  # by the name of the parameter
        self.sequential: set[Hashable] = set()
        if eqn.effects or self._kind not in _OPENED or is_error_check(eqn):  # its flags are for all cases
            self.axes = axes_of(eqn)
            return
        classes = self._classes = _Classes(orders)
        operands, results = (list(map(classes.fresh, atoms)) for atoms in (eqn.invars, eqn.outvars))
        self._steps: Hashable = None
        self._open(operands, results)
        has_lanes = any(classes.find(label) is not None for own in results for label in own)
        if self._kind == "custom_rule" and orders and has_lanes:
            self._add_rule(operands, results, orders - 1)
        classes.couple_repeats([*operands, *results])
        found = tuple(tuple(map(classes.find, own)) for own in (*operands, *results))
        self.axes = Axes(found[: len(operands)], found[len(operands) :])
        self.sequential = set(map(classes.find, classes.sequential)) - {None}

    def _open(self, operands: list[Labels], results: list[Labels]) -> None:
        eqn, classes, params = self._eqn, self._classes, self._eqn.params

        def add(name: str, jaxpr: Any, inputs: list[Labels], outputs: list[Labels]) -> None:
            self._bodies.setdefault(name, []).append(classes.add(jaxpr, inputs, outputs))

        carry: list[Labels] = []
        if self._kind == "branch":
            for branch in params["branches"]:
                add("branches", branch, operands[1:], results)
        elif self._kind == "scan":
            fixed, carry, scanned = split_scan(eqn, operands)
            stacked = results[len(carry) :]
            self._steps = None if carry else next((own[0] for own in (*scanned, *stacked)), None)
            for own in (*scanned, *stacked):
                classes.join(own, [self._steps])
            classes.sequential.append(self._steps)
            rows, new_rows = ([own[1:] for own in arrays] for arrays in (scanned, stacked))
            add("jaxpr", params["jaxpr"], fixed + carry + rows, carry + new_rows)
        elif self._kind == "while_loop":
            of_test, fixed, carry = split_while(eqn, operands)
            going = classes.fresh(params["cond_jaxpr"].jaxpr.outvars[0])
            for own in carry:
                classes.join(going, own)
            add("cond_jaxpr", params["cond_jaxpr"], of_test + carry, [going])
            add("body_jaxpr", params["body_jaxpr"], fixed + carry, carry)
        elif self._kind == "linear_solve":
            ends = np.cumsum([0, *params["const_lengths"]])
            carry = operands[ends[-1] :]
            for jaxpr, first, last in zip(params["jaxprs"], ends, ends[1:], strict=False):
                if jaxpr is not None:
                    add("jaxprs", jaxpr, operands[first:last] + carry, results[: len(jaxpr.out_avals)])
        else:
            name = "jaxpr" if callee(eqn) is params.get("jaxpr", ...) else "call_jaxpr"
            add(name, params[name], operands, results)
        for own, result in zip(carry, results, strict=False):
            classes.join(own, result)

    def _add_rule(self, operands: list[Labels], results: list[Labels], orders: int) -> None:
        """Join or couple the equation's axes as its derivative rule does."""
        try:
            classes, _, ends = _rule(self._eqn, basics.differentiable(self._eqn), orders)
            found = [classes.find(label) for own in ends for label in own]
        except Exception:  # whatever is wrong with a rule is reported where it is used
            found = [None for own in (*operands, *results) for _ in own]
        ours = [label for own in (*operands, *results) for label in own]
        seen: dict[Hashable, Hashable] = {None: None}
        self._classes.join(ours, map(seen.setdefault, found, ours))

    def params(self, lengths: Lengths) -> dict[str, Any]:
        """The equation's parameters once some of its lanes have these lengths."""
        eqn, params = self._eqn, dict(self._eqn.params)
        if not lengths or not self._bodies:
            return with_lengths(eqn, self.axes, lengths) if lengths else params
        for name, bodies in self._bodies.items():
            made = [self._classes.resized(body, lengths) for body in bodies]
            if name == "jaxprs":
                params[name] = type(params[name])(*(jaxpr and made.pop(0) for jaxpr in params[name]))
            else:
                params[name] = tuple(made) if name == "branches" else made[0]
        if self._kind == "scan":
            params["length"] = lengths.get(self._classes.find(self._steps), params["length"])
        return self._with_rule(params["call_jaxpr"], lengths) if self._kind == "custom_rule" else params

    def _with_rule(self, called: ClosedJaxpr, lengths: Lengths) -> dict[str, Any]:
        """Return the parameters of a resized custom rule. The old rule was traced for fixed shapes."""
        eqn, ours = self._eqn, [label for own in self.axes.operands + self.axes.results for label in own]
        floats = [k for k, var in enumerate(eqn.outvars) if is_float(var)]
        differentiable = basics.differentiable(eqn)

        @cache
        def derivative(active: tuple[int, ...]) -> Any:
            classes, body, ends = _rule(eqn, active, 0)
            theirs = [classes.find(label) for own in ends for label in own]
            own = {their: lengths[our] for our, their in zip(ours, theirs, strict=True) if our in lengths}
            if None in own or any(lengths.get(a) != own.get(b) for a, b in zip(ours, theirs, strict=True)):
                raise NotImplementedError(
                    "a derivative rule joins the cases of a vmap for some arguments only"
                )
            return jaxpr_as_fun(classes.resized(body, own))

        def forward(arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
            active = tuple(k for k in differentiable if not isinstance(tangents[k], SymbolicZero))
            both = derivative(active)(*arguments, *(tangents[k] for k in active))
            return basics.with_tangents(eqn, both)

        def backward(arguments: tuple[Any, ...], weights: list[Any]) -> tuple[Any, ...]:
            cotangents = derivative(differentiable)(*arguments, *(weights[k] for k in floats))
            return tuple(map(dict(zip(differentiable, cotangents, strict=True)).get, range(len(arguments))))

        def code(*arguments: Any) -> list[Any]:
            return jaxpr_as_fun(called)(*arguments)

        function: Any
        if eqn.primitive.name == "custom_jvp_call":
            (function := jax.custom_jvp(code)).defjvp(forward, symbolic_zeros=True)
        else:
            (function := jax.custom_vjp(code)).defvjp(lambda *given: (function(*given), given), backward)
        (call,) = restage(function, called.in_avals).eqns
        return call.params | {"call_jaxpr": called}


def _rule(eqn: JaxprEqn, active: tuple[int, ...], orders: int) -> tuple[_Classes, _Body, list[Labels]]:
    """The program of a custom rule for some operands, and the labels there of the operands and results.

    Under vmap, a reverse rule ends by summing over the cases for an operand that they share.
    """
    classes, arity = _Classes(orders), len(eqn.invars)
    labels = [classes.fresh(atom) for atom in (*eqn.invars, *eqn.outvars)]
    floats = [arity + k for k, var in enumerate(eqn.outvars) if is_float(var)]
    is_forward = eqn.primitive.name == "custom_jvp_call"
    inputs = [*range(arity), *(active if is_forward else floats)]
    outputs = [*range(arity, len(labels)), *floats] if is_forward else active
    jaxpr = trace_rule(eqn, active)
    body = classes.add(jaxpr, [labels[k] for k in inputs], [labels[k] for k in outputs], sums=not is_forward)
    return classes, body, labels
