"""The interpreter of jaxprs that the analyses and the rewritings are subclasses of."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

from jax.extend.core import JaxprEqn, Literal, Var

from gefunc_py import compat
from gefunc_py.jaxpr.basics import callee
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program

T = TypeVar("T")


def split_scan(eqn: JaxprEqn, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """A scan's operands: those that are fixed, those that are carried, and those that are scanned."""
    fixed, carried = compat.scan_arity(eqn)
    return list(operands[:fixed]), list(operands[fixed : fixed + carried]), list(operands[fixed + carried :])


def split_while(eqn: JaxprEqn, operands: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """A while loop's operands: those fixed in its test, those fixed in its body, and those carried."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


class Walker:
    """Runs a program on values of any kind, such as numbers, tracers or sets of variables.

    `step` sees every equation, and follows plain calls. `apply` sees the rest, and hands each to the method
    for its kind. Loops, branches and custom rules go to `primitive` whole unless a subclass opens them.
    """

    def run(self, jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
        program = Program.of(jaxpr)
        values = self.constants(program) | dict(zip(program.inputs, arguments, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [self.literal(atom) if isinstance(atom, Literal) else values[atom] for atom in atoms]

        for eqn, spent in zip(program.eqns, program.last_uses, strict=True):
            values.update(zip(eqn.outvars, self.step(eqn, read(eqn.invars)), strict=True))
            for var in spent:
                del values[var]
        return read(program.outputs)

    def constant(self, numbers: Any, aval: Any) -> Any:
        """The value that stands for a constant."""
        return numbers

    def constants(self, program: Program) -> dict[Var, Any]:
        return {var: self.constant(numbers, var.aval) for var, numbers in program.consts.items()}

    def literal(self, atom: Literal) -> Any:
        return self.constant(atom.val, atom.aval)

    def step(self, eqn: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        called = callee(eqn)
        return self.apply(eqn, operands) if called is None else self.call(eqn, called, operands)

    def call(self, eqn: JaxprEqn, called: Any, operands: list[Any]) -> list[Any]:
        return self.run(called, operands)

    def apply(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        match facts(eqn).dependence:
            case "scan":
                return self.scan(eqn, *split_scan(eqn, operands))
            case "while_loop":
                return self.while_loop(eqn, *split_while(eqn, operands))
            case "branch":
                return self.branch(eqn, operands[0], operands[1:])
            case "custom_rule":
                return self.custom_rule(eqn, operands)
        return self.primitive(eqn, operands)

    def scan(self, eqn: JaxprEqn, fixed: list[Any], carry: list[Any], scanned: list[Any]) -> list[Any]:
        return self.primitive(eqn, [*fixed, *carry, *scanned])

    def while_loop(self, eqn: JaxprEqn, of_test: list[Any], fixed: list[Any], carry: list[Any]) -> list[Any]:
        return self.primitive(eqn, [*of_test, *fixed, *carry])

    def branch(self, eqn: JaxprEqn, index: Any, operands: list[Any]) -> list[Any]:
        return self.primitive(eqn, [index, *operands])

    def custom_rule(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        """A call of a function that has a `custom_jvp` or a `custom_vjp`."""
        return self.primitive(eqn, operands)

    def primitive(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        raise NotImplementedError


class _Flattener(Walker):
    """Inlines calls. The values that it passes along are the variables and literals of the new program."""

    def __init__(self) -> None:
        self.consts: dict[Var, Any] = {}
        self.eqns: list[JaxprEqn] = []
        self._place: Any = None

    def constant(self, numbers: Any, aval: Any) -> Var:
        var = Var(aval)
        self.consts[var] = numbers
        return var

    def literal(self, atom: Literal) -> Literal:
        return atom

    def call(self, eqn: JaxprEqn, called: Any, operands: list[Any]) -> list[Any]:
        """The equations of one of JAX's own functions take the source line of the call to it."""
        outer = self._place
        self._place = (outer or eqn.source_info) if compat.jax_function(called) else None
        results, self._place = self.run(called, operands), outer
        return results

    def apply(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        results = [Var(var.aval) for var in eqn.outvars]
        place = self._place or eqn.source_info
        self.eqns.append(eqn.replace(invars=operands, outvars=results, source_info=place))
        return results


def flatten(jaxpr: Any) -> Program:
    """The program with plain calls inlined and dead code gone."""
    flattener, inputs = _Flattener(), [Var(var.aval) for var in Program.of(jaxpr).inputs]
    outputs = flattener.run(jaxpr, inputs)
    return Program(flattener.consts, inputs, flattener.eqns, outputs).part(inputs, outputs)
