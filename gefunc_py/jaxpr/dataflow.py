"""The dataflow graph of a jaxpr, through its calls, loops and branches."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from gefunc_py.jaxpr.basics import is_float, reachable
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.walker import Walker


@dataclass(frozen=True, slots=True)
class Edge:
    """`target` is computed from `source` by `eqn`, or else is a copy of it, such as a loop's argument."""

    source: Any  # a variable or a literal
    target: Var
    eqn: JaxprEqn
    computes: bool


EdgeTest = Callable[[Edge], bool]


class Dataflow(Walker):
    """A walker whose values are the program's own atoms. A jaxpr that is called from several places appears
    once, with the edges of all its calls."""

    def __init__(self, jaxpr: ClosedJaxpr) -> None:
        self.eqns: list[JaxprEqn] = []  # those that compute, as opposed to calls, loops and branches
        self.rules: list[JaxprEqn] = []  # the calls of functions with custom rules
        self._consts: dict[Var, Any] = {}
        self._from_literals: list[Edge] = []
        self._leaving: dict[Var, list[Edge]] = defaultdict(list)
        self._entering: dict[Var, list[Edge]] = defaultdict(list)
        self._visited: set[int] = set()
        self.run(jaxpr, jaxpr.jaxpr.invars)

    def forward(self, sources: Iterable[Var], passes: EdgeTest = lambda edge: True) -> set[Var]:
        """These variables and all that they affect, along the edges that pass."""
        return reachable(sources, lambda var: (e.target for e in self._leaving.get(var, ()) if passes(e)))

    def backward(self, targets: Iterable[Var], passes: EdgeTest = lambda edge: True) -> set[Var]:
        """These variables and all that affect them, along the edges that pass."""
        return reachable(targets, lambda var: (e.source for e in self._entering.get(var, ()) if passes(e)))

    def holding(self, test: Callable[[Any], bool], passes: EdgeTest = lambda edge: True) -> list[Var]:
        """The variables that hold, or directly take, a real constant that meets the test."""
        tables = [var for var, const in self._consts.items() if is_float(var) and test(const)]
        taken = (e for e in self._from_literals if is_float(e.source) and test(e.source.val) and passes(e))
        return [*tables, *(edge.target for edge in taken)]

    def _link(self, eqn: JaxprEqn, pairs: Iterable[tuple[Any, Any]], computes: bool = False) -> None:
        for source, target in pairs:
            edge = Edge(source, target, eqn, computes)
            if isinstance(source, Var):
                self._leaving[source].append(edge)
                self._entering[target].append(edge)
            else:
                self._from_literals.append(edge)

    def _copy(self, eqn: JaxprEqn, sources: Sequence[Any], targets: Sequence[Any]) -> None:
        self._link(eqn, zip(sources, targets, strict=False))

    def _affect(self, eqn: JaxprEqn, sources: Sequence[Any]) -> list[Any]:
        """Make all the results of an equation depend on these atoms."""
        self._link(eqn, product(sources, eqn.outvars), computes=True)
        return list(eqn.outvars)

    def _enter(self, eqn: JaxprEqn, called: Any, operands: Sequence[Any]) -> Program:
        program = Program.of(called)
        self._copy(eqn, operands, program.inputs)
        if id(program.eqns) not in self._visited:
            self._visited.add(id(program.eqns))
            self.run(program, program.inputs)
        return program

    def constants(self, program: Program) -> dict[Var, Any]:
        self._consts.update(program.consts)
        return {var: var for var in program.consts}

    def literal(self, atom: Literal) -> Literal:
        return atom

    def primitive(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        self.eqns.append(eqn)
        return self._affect(eqn, operands)

    def call(self, eqn: JaxprEqn, called: Any, operands: list[Any]) -> list[Any]:
        self._copy(eqn, self._enter(eqn, called, operands).outputs, eqn.outvars)
        return list(eqn.outvars)

    def custom_rule(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        self.rules.append(eqn)
        return self.call(eqn, eqn.params["call_jaxpr"], operands)

    def branch(self, eqn: JaxprEqn, index: Any, operands: list[Any]) -> list[Any]:
        for branch in eqn.params["branches"]:
            self.call(eqn, branch, operands)
        return self._affect(eqn, [index])

    def _loop(self, eqn: JaxprEqn, body: Any, fixed: list[Any], carry: list[Any], *scanned: Any) -> Any:
        """Link a loop's body to itself and to the loop's results. Gives the body's carried inputs."""
        program = self._enter(eqn, body, [*fixed, *carry, *scanned])
        state = program.inputs[len(fixed) : len(fixed) + len(carry)]
        self._copy(eqn, program.outputs, state)
        self._copy(eqn, program.outputs, eqn.outvars)
        self._copy(eqn, state, eqn.outvars)
        return state

    def scan(self, eqn: JaxprEqn, fixed: list[Any], carry: list[Any], scanned: list[Any]) -> list[Any]:
        self._loop(eqn, eqn.params["jaxpr"], fixed, carry, *scanned)
        return list(eqn.outvars)

    def while_loop(self, eqn: JaxprEqn, of_test: list[Any], fixed: list[Any], carry: list[Any]) -> list[Any]:
        state = self._loop(eqn, eqn.params["body_jaxpr"], fixed, carry)
        return self._affect(eqn, self._enter(eqn, eqn.params["cond_jaxpr"], [*of_test, *state]).outputs)
