"""A jaxpr with its constants attached, in a form that is easy to cut up."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var

from gefunc_py.jaxpr.basics import NO_NAMES, size, variables


@dataclass(frozen=True, eq=False)
class Program:
    consts: dict[Var, Any]
    inputs: Sequence[Var]
    eqns: Sequence[JaxprEqn]
    outputs: Sequence[Any]

    @staticmethod
    def of(jaxpr: Any) -> Program:
        """Wrap an open or a closed jaxpr. A program is returned as it is."""
        if isinstance(jaxpr, Program):
            return jaxpr
        inner = getattr(jaxpr, "jaxpr", jaxpr)
        consts = dict(zip(inner.constvars, getattr(jaxpr, "consts", ()), strict=True))
        return Program(consts, inner.invars, inner.eqns, inner.outvars)

    @cached_property
    def last_uses(self) -> list[list[Var]]:
        """For each equation, the variables that nothing needs after it."""
        last = {v: k for k, eqn in enumerate(self.eqns) for v in variables([*eqn.invars, *eqn.outvars])}
        for var in variables(self.outputs):
            last.pop(var, None)
        spent: list[list[Var]] = [[] for _ in self.eqns]
        for var, k in last.items():
            spent[k].append(var)
        return spent

    @cached_property
    def users(self) -> dict[Var, list[JaxprEqn]]:
        found = defaultdict(list)
        for eqn in self.eqns:
            for var in dict.fromkeys(variables(eqn.invars)):
                found[var].append(eqn)
        return found

    @cached_property
    def varying(self) -> set[Var]:
        """The variables that depend on an input."""
        return self.reached(self.inputs)

    @cached_property
    def work(self) -> int:
        """Estimate the cost of analysing this program, without the programs inside it."""
        return 1 + len(self.eqns) + sum(size(var) for eqn in self.eqns for var in eqn.outvars) // 10_000

    @cached_property
    def mutates(self) -> bool:
        return any(map(touches_memory, self.eqns))

    def part(self, inputs: Sequence[Var], outputs: Sequence[Any]) -> Program:
        """Cut out the program that computes `outputs` from `inputs`, which may be any of its variables."""
        given = set(inputs)
        needed, eqns = set(variables(outputs)) - given, []
        for eqn in reversed(self.eqns):
            # An effect may be a write to a mutable array, which a later read sees.
            if needed.intersection(eqn.outvars) or touches_memory(eqn):
                eqns.append(eqn)
                needed.update(var for var in variables(eqn.invars) if var not in given)
        return Program({v: c for v, c in self.consts.items() if v in needed}, inputs, eqns[::-1], outputs)

    def closed(self) -> ClosedJaxpr:
        """Make a jaxpr of a program that has no effects."""
        jaxpr = Jaxpr(list(self.consts), self.inputs, self.outputs, self.eqns, frozenset(), NO_NAMES)
        return ClosedJaxpr(jaxpr, list(self.consts.values()))

    def reached(self, sources: Sequence[Var]) -> set[Var]:
        """These variables, and the results of every equation that they lead to."""
        found = set(sources)
        for eqn in self.eqns:
            if not found.isdisjoint(variables(eqn.invars)):
                found.update(eqn.outvars)
        return found


def is_mutable(atom: Any) -> bool:
    return hasattr(atom.aval, "inner_aval")


def touches_memory(eqn: JaxprEqn) -> bool:
    return any(map(is_mutable, [*eqn.invars, *eqn.outvars]))
