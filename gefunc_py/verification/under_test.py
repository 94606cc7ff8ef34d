"""The records of what is verified: some rows, as the user wrote them and as the library has them."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive
from jax.extend.core import primitives as jax_primitives

from gefunc_py.analysis.mistakes import has_narrow_floats
from gefunc_py.analysis.result import Kernel
from gefunc_py.errors import Origin
from gefunc_py.harness.numerics.sparse_function import SparseFunction
from gefunc_py.jaxpr.basics import CUSTOM_RULES, box_of, walk
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.layout import Floats, Indices, Mask, Symbol

_RULES = {*CUSTOM_RULES, "stop_gradient", "custom_linear_solve"}
_JAX_OWN = {each.name for each in vars(jax_primitives).values() if isinstance(each, Primitive)}
_JAX_OWN |= {"stack", "unstack", "split", "tile"}
_LARGE = 200_000  # rows, variables and nonzeros together


def boxes_in(jaxpr: ClosedJaxpr) -> list[Any]:
    """Return the black box that each of a program's callbacks runs, or None where it is no black box."""
    return [box_of(eqn) for eqn in walk(jaxpr.jaxpr.eqns) if facts(eqn).python == "computes"]


def calls_python(kernels: Iterable[Kernel]) -> bool:
    """Return whether a kernel calls the user's Python. No callback of Equinox's is left in a kernel."""
    return any(boxes_in(kernel.jaxpr) for kernel in kernels)


@dataclass(frozen=True)
class Traits:
    """The properties of a program that limit how it can be verified."""

    has_rules: bool  # its derivatives do not follow from its values alone
    is_elementary: bool  # every derivative rule is that of a primitive of JAX's
    reverse_only: bool  # it has a custom_vjp, of which JAX takes no JVP
    iterates: bool  # a while loop, which has a tolerance, and may not end far from the start
    calls_python: bool  # a black box, or another callback of the user's
    may_raise: bool  # that, or a check of Equinox's
    narrow: bool  # single precision
    ambiguous: bool  # a factorisation whose signs are a matter of choice

    @classmethod
    def of(cls, jaxpr: ClosedJaxpr, kernels: Iterable[Kernel]) -> Traits:
        eqns, has_python = list(walk(jaxpr.jaxpr.eqns)), calls_python(kernels)
        names = {eqn.primitive.name for eqn in eqns}
        calls_back = any(facts(eqn).python == "computes" for eqn in eqns)
        return cls(
            has_rules=bool(names & _RULES),
            is_elementary=names <= _JAX_OWN - _RULES - {"while"} and not calls_back,
            reverse_only="custom_vjp_call" in names,
            iterates="while" in names,
            calls_python=has_python,
            may_raise=has_python or calls_back,
            narrow=has_narrow_floats(jaxpr),
            ambiguous=any(facts(eqn).ambiguous for eqn in eqns),
        )

    @property
    def ranges_freely(self) -> bool:
        """Whether it is safe and quick to evaluate anywhere."""
        return not (self.iterates or self.may_raise)


@dataclass(frozen=True, eq=False)
class UserFunction:
    """One of the user's equations or functions."""

    name: str
    origin: Origin
    count: int  # of its rows
    function: Callable[..., Any]
    arguments: tuple[Symbol, ...]  # in the order in which `jaxpr` takes them
    jaxpr: ClosedJaxpr  # the trace that the library was built from
    rows: Callable[[Callable[..., Any], Any], Any]  # its rows, given a function of those, and x
    has_data: bool = True  # no parameter's value had to be made up


@dataclass(frozen=True, eq=False)
class FunctionUnderTest(SparseFunction):
    """The rows of some `originals`. x has every element that they take, even one with no column."""

    originals: tuple[UserFunction, ...]
    traits: Traits
    row_name: Callable[[int], str]
    column_name: Callable[[int], str]
    constants: Callable[[], Floats]  # the entries of mode 4, which are POISON unless declared constant
    has_start: bool = True  # a solver will begin at `start`; a function declares none

    @property
    def name(self) -> str:
        return ", ".join(original.name for original in self.originals)

    @property
    def is_large(self) -> bool:
        return bool(sum(self.pattern.shape) + self.pattern.nnz > _LARGE)

    @cached_property
    def ends(self) -> Indices:
        """The row after each original's last."""
        return np.cumsum([original.count for original in self.originals])

    def owner(self, row: int) -> UserFunction:
        return self.originals[np.searchsorted(self.ends, row, side="right")]

    def for_each_row(self, marks: Mask) -> Mask:
        """Repeat each original's mark for all of its rows."""
        return np.repeat(marks, np.diff(self.ends, prepend=0))
