"""Runs a jaxpr on arrays of refs in place of numbers. The modules of `rules/` fill in the table of rules."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var

from gefunc_py import compat
from gefunc_py.errors import GefuncError
from gefunc_py.jaxpr import basics
from gefunc_py.jaxpr.access import UNKNOWN
from gefunc_py.jaxpr.arrays import compact, shrink, to_numpy
from gefunc_py.jaxpr.basics import origin
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program, is_mutable, touches_memory
from gefunc_py.jaxpr.walker import Walker, flatten
from gefunc_py.sparsity.graph import FREE, GENERAL, ZERO, Graph, Refs, is_active, nonlinear
from gefunc_py.sparsity.ties import EXACT, SUMMED, Ties, is_real, rounding


class AbstractArray:
    """An array as the analysis sees it. It has refs, and also numbers if no input affects them."""

    __slots__ = ("_refs", "known", "partly", "rounding", "shape")

    def __init__(self, refs: Any = None, known: Any = None) -> None:
        self._refs, self.known = refs, known
        self.shape: tuple[int, ...] = np.shape(known if refs is None else refs)
        self.partly: Any = None  # of an array of indices, some of them known: those, and UNKNOWN for the rest
        self.rounding = EXACT  # of the known numbers

    @property
    def refs(self) -> Refs:
        if self._refs is None:
            numbers = isinstance(self.known, np.ndarray) and self.known.dtype.kind in "biufc"
            refs = shrink(compact(self.known) != 0) * FREE if numbers else FREE
            self._refs = np.broadcast_to(refs, self.shape)
        return self._refs

    @property
    def indices(self) -> Any:
        """The numbers as int64 indices, with UNKNOWN where one is not known."""
        if self.known is not None:
            numbers = np.minimum(self.known, 1 << 62) if self.known.dtype == np.uint64 else self.known
            return numbers.astype(np.int64)
        return np.broadcast_to(UNKNOWN, self.shape) if self.partly is None else self.partly

    def rearranged(self, move: Callable[[Any], Any]) -> AbstractArray:
        if self.known is None:
            return AbstractArray(np.asarray(move(self.refs)))
        moved = known(move(self.known))
        moved.rounding = self.rounding
        return moved

    def equals(self, other: AbstractArray) -> bool:
        """Whether the numbers are sure to be the same. Equal refs do not show that."""
        numbers = isinstance(self.known, np.ndarray) and isinstance(other.known, np.ndarray)
        return self is other or (numbers and self.known.tobytes() == other.known.tobytes())

    @property
    def is_active(self) -> bool:
        return self.known is None and bool(is_active(compact(self._refs)).any())


def known(numbers: Any) -> AbstractArray:
    return AbstractArray(known=to_numpy(numbers))


def spread(refs: Any, shape: Sequence[int]) -> AbstractArray:
    return AbstractArray(
        refs if type(refs) is np.ndarray and refs.shape == shape else np.broadcast_to(refs, shape)
    )


def end_to_end(arrays: Iterable[Refs]) -> Refs:
    return np.concatenate([np.empty(0, np.int64), *arrays], axis=None)


# A rule gets the interpreter, the equation and its arguments. For each result it gives an AbstractArray, or
# refs that broadcast to the result's shape: alone for one result, or in a list.
Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}  # by the name of the function, which is how the table of primitives refers to it
_RUN_ON_CONSTANTS: set[str] = set()


def rule(function: Rule) -> Rule:
    """Register a rule. Where every operand is known, the primitive is simply computed instead."""
    assert function.__name__ not in RULES, f"There is a rule called {function.__name__} already."
    RULES[function.__name__] = function
    return function


def unfolded_rule(function: Rule) -> Rule:
    """Register a rule that runs even where every operand is known."""
    _RUN_ON_CONSTANTS.add(function.__name__)
    return rule(function)


@dataclass
class Interpreter(Walker):
    graph: Graph
    custom_rules: bool = True  # false under a custom derivative rule, which overrides those inside it
    notes: dict[tuple[str, JaxprEqn], bool] = field(default_factory=dict)  # true where it gave up
    ties: Ties = field(default_factory=Ties)
    program: Any = None  # the one that holds the current equation
    _memo: dict[tuple[Any, Any], Any] = field(default_factory=dict)

    def once(self, owner: Any, key: Any, make: Callable[[], Any]) -> Any:
        """Cache work on a program or an equation, so that a loop does not repeat it."""
        if (owner, key) not in self._memo:
            self._memo[owner, key] = make()
        return self._memo[owner, key]

    def note(self, eqn: JaxprEqn, text: str) -> None:
        """Record why this operation causes entries, to be shown if the pattern is dense."""
        self.notes[text, eqn] = False

    def give_up(self, eqn: JaxprEqn, text: str) -> None:
        """Record that the pattern may have needless entries here. The build warns of it."""
        self.notes[text, eqn] = True

    def trusts(self, eqn: JaxprEqn, *packages: str) -> bool:
        """Whether a rule may rest on how these packages are known to work. If not, the user is told."""
        if release := compat.untested(*packages):
            self.give_up(eqn, f"{release} is not a tested release, so a safe, denser pattern is used")
        return not release

    def flat(self, jaxpr: Any) -> Program:
        return jaxpr if isinstance(jaxpr, Program) else self.once(jaxpr, "flat", lambda: flatten(jaxpr))

    def trace(self, eqn: JaxprEqn, key: Any, function: Any, more: Sequence[Any] = ()) -> Program | None:
        """Trace a function of an equation's operands and of arrays like `more`. Return None if it fails."""

        def traced() -> Program | None:
            try:
                return flatten(jax.make_jaxpr(function)(*(atom.aval for atom in (*eqn.invars, *more))))
            except Exception:  # The code is the user's or another library's, and may refuse these arguments.
                return None

        return self.once(eqn, key, traced)

    def run(self, jaxpr: Any, arguments: Sequence[AbstractArray]) -> list[AbstractArray]:
        outer = self.graph.cause, self.program
        self.program = self.flat(jaxpr)
        self.graph.work += self.program.work
        results = super().run(self.program, arguments)
        self.graph.cause, self.program = outer
        return results

    def constants(self, program: Program) -> dict[Var, AbstractArray]:
        return self.once(program, "consts", lambda: {var: known(c) for var, c in program.consts.items()})

    def literal(self, atom: Literal) -> AbstractArray:
        return known(np.asarray(atom.val, basics.dtype(atom)))

    def step(self, eqn: JaxprEqn, operands: list[AbstractArray]) -> list[AbstractArray]:
        self.graph.cause = eqn
        mutates = self.program.mutates and touches_memory(eqn)
        return self._mutate(eqn, operands) if mutates else self.apply(eqn, operands)

    def _mutate(self, eqn: JaxprEqn, arguments: Sequence[AbstractArray]) -> list[AbstractArray]:
        """Treat a mutable array as one node, which depends on all that is ever written to it."""
        self.give_up(
            eqn, "each element of a mutable array is taken to depend on all that is written to the array"
        )
        memory = self.graph.fresh(GENERAL)
        for atom, argument in zip(eqn.invars, arguments, strict=True):
            if is_mutable(atom) and argument.known is not None:
                raise GefuncError(
                    "This equation uses a mutable array that was made outside it, so its value would depend "
                    "on earlier calls. Make the array inside the function.",
                    origin(eqn),
                )
            self.graph.link(memory, compact(argument.refs))
            if is_mutable(atom):
                self.graph.link(compact(argument.refs), memory)
        return [spread(memory | 1, basics.shape(var)) for var in eqn.outvars]

    def apply(self, eqn: JaxprEqn, arguments: Sequence[AbstractArray]) -> list[AbstractArray]:
        name = facts(eqn).dependence
        shapes = [basics.shape(var) for var in eqn.outvars]
        levels = [a.rounding for a in arguments]
        worst = max(levels, default=EXACT)
        if name not in _RUN_ON_CONSTANTS and all(a.known is not None for a in arguments):
            numbers = self.ties.fold(eqn, [a.known for a in arguments], levels)
            if numbers is None:
                return [spread(FREE, each) for each in shapes]
            values = [known(n) for n in numbers]
            level = rounding(eqn, worst, [v.known for v in (*arguments, *values)])
            return _with_rounding(values, level)
        if name not in _RUN_ON_CONSTANTS and all(0 in each for each in shapes):
            return [spread(ZERO, each) for each in shapes]
        assert name in RULES, f"The table gives `{eqn.primitive}` the rule `{name}`, which no @rule defines."
        results = RULES[name](self, eqn, *arguments)
        if not isinstance(results, list):
            results = [results] * len(shapes)
        values = [
            r if isinstance(r, AbstractArray) else spread(r, s) for r, s in zip(results, shapes, strict=True)
        ]
        return _with_rounding(values, SUMMED if name in ("scan", "while_loop") else worst)


def _with_rounding(values: list[AbstractArray], level: int) -> list[AbstractArray]:
    for value in values if level else ():
        if is_real(value.known):
            value.rounding = max(value.rounding, level)
    return values


def dense(run: Interpreter, eqn: JaxprEqn, arguments: Sequence[AbstractArray], why: str) -> Refs:
    """Take every result to be some function of every argument, which is right for any operation."""
    refs = nonlinear(run.graph.mix([a.refs for a in arguments]))
    if is_active(refs):
        run.give_up(eqn, f"{why}, so each of its results is taken to depend on all of its arguments")
    return refs


@rule
def no_rule(run: Interpreter, eqn: JaxprEqn, *arguments: AbstractArray) -> Refs:
    return dense(run, eqn, arguments, f"there is no sparsity rule for `{eqn.primitive.name}`")
