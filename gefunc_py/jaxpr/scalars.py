"""Code that was written element by element, as a graph of operations on single numbers.

The walker's values are arrays of node numbers, so an operation that only moves elements leaves no trace.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from gefunc_py.jaxpr.access import Access
from gefunc_py.jaxpr.arrays import constant_array
from gefunc_py.jaxpr.basics import bind, dtype, is_double, shape, size
from gefunc_py.jaxpr.evaluation import fold
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.walker import Walker
from gefunc_py.layout import Indices

_READS, _WRITES = ("gather", "dynamic_slice"), ("scatter", "scatter-add", "dynamic_update_slice")
_NUMBERS_A_STEP = 8  # on average; code that computes more is array code already
_LARGEST_MOVES = 50_000_000  # elements that the walker may copy
_LARGEST_TABLE = 50_000


class NotScalar(Exception):
    """The program has an operation with no form for single numbers, or an index that is not known."""


class ScalarStep(NamedTuple):
    operation: Callable[..., Any]  # of arrays of one shape
    operands: tuple[int, ...]


@dataclass(frozen=True)
class _Nodes:
    numbers: Indices


def _is_elementwise(eqn: JaxprEqn) -> bool:
    return facts(eqn).keeps_places and len(eqn.outvars) == 1


def is_scalar_code(program: Program) -> bool:
    """Tell whether a flat program works on a few numbers at a time, in ways that `ScalarGraph` knows."""
    numbers, moved = size(program.outputs[0]), 0
    for eqn in program.eqns:
        name, moved = eqn.primitive.name, moved + sum(map(size, eqn.outvars))
        if _is_elementwise(eqn) or name in ("reduce_sum", "dot_general"):
            numbers += max(map(size, (*eqn.outvars, *eqn.invars)))
        elif not (facts(eqn).rearranges or name in (*_READS, *_WRITES, "iota")):
            return False
    return numbers <= _NUMBERS_A_STEP * len(program.eqns) and moved <= _LARGEST_MOVES


class ScalarGraph(Walker):
    """The numbers below `inputs` stand for the graph's inputs. Each other is a step or a constant."""

    constant = staticmethod(constant_array)

    def __init__(self, inputs: int) -> None:
        self.steps: dict[int, ScalarStep] = {}
        self.numbers: dict[int, np.generic] = {}
        self._next, self._known = inputs, dict[Any, int]()
        self.narrow: set[Callable[..., Any]] = set()  # the operations whose result is not float64
        self._operations: dict[Any, Callable[..., Any]] = {}

    def add(self, jaxpr: ClosedJaxpr, arguments: Sequence[Indices]) -> Indices:
        """Add a flat program with one result, whose arguments are these nodes. Return the result's nodes."""
        return self._nodes(self.run(jaxpr, list(map(_Nodes, arguments)))[0])

    def _number(self, key: Any, table: dict[int, Any], entry: Any) -> int:
        if (number := self._known.get(key)) is None:
            number = self._known[key] = self._next
            table[number], self._next = entry, number + 1
        return number

    def number(self, value: np.generic) -> int:
        return self._number((value.dtype, value.tobytes()), self.numbers, value)

    def map(self, operation: Callable[..., Any], *operands: Any) -> Indices:
        """Apply an operation to each element."""
        arrays = np.broadcast_arrays(*operands)
        steps = [
            ScalarStep(operation, each) for each in zip(*(a.ravel().tolist() for a in arrays), strict=True)
        ]
        return np.array([self._number(step, self.steps, step) for step in steps], int).reshape(
            arrays[0].shape
        )

    def _nodes(self, value: Any) -> Indices:
        if isinstance(value, _Nodes):
            return value.numbers
        if value.size > _LARGEST_TABLE:
            raise NotScalar
        return np.array([self.number(each) for each in value.ravel()], int).reshape(value.shape)

    def primitive(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if not any(isinstance(each, _Nodes) for each in operands):
            if (results := fold(eqn, operands)) is None:
                raise NotScalar
            return results
        if eqn.primitive.name in (*_READS, *_WRITES):
            return [_Nodes(self._indexed(eqn, operands))]
        arrays, move = list(map(self._nodes, operands)), facts(eqn).numpy
        if facts(eqn).rearranges and move and (moved := move(eqn.params, *arrays)) is not None:
            pairs = zip(moved if isinstance(moved, list) else [moved], eqn.outvars, strict=True)
            return [_Nodes(np.broadcast_to(array, shape(var))) for array, var in pairs]
        if _is_elementwise(eqn):
            return [_Nodes(self._elementwise(eqn, arrays))]
        if not is_double(eqn):
            raise NotScalar
        if eqn.primitive.name == "reduce_sum":
            return [_Nodes(self._sum(arrays[0], eqn.params["axes"]))]
        if eqn.primitive.name == "dot_general" and eqn.params["dimension_numbers"][1] == ((), ()):
            axes = eqn.params["dimension_numbers"][0]
            left, right = (
                np.moveaxis(a, own, range(-len(own), 0)) for a, own in zip(arrays, axes, strict=True)
            )
            left = np.expand_dims(
                left, tuple(range(left.ndim - len(axes[0]), left.ndim + right.ndim - 2 * len(axes[0])))
            )
            return [_Nodes(self._sum(self.map(lax.mul, left, right), range(-len(axes[0]), 0)))]
        raise NotScalar

    def _elementwise(self, eqn: JaxprEqn, arrays: list[Indices]) -> Indices:
        name, types = eqn.primitive.name, tuple(map(dtype, (*eqn.invars, *eqn.outvars)))
        if name == "convert_element_type" and types[0] == types[1]:
            return arrays[0]
        if name in ("add", "add_any", "sub") and types[-1] == np.float64:  # which rounds the same
            return self.map(lax.add, arrays[0], self.map(lax.neg, arrays[1]) if name == "sub" else arrays[1])
        key = eqn.primitive, types, repr(eqn.params)
        operation = self._operations.setdefault(key, lambda *given: bind(eqn, given)[0])
        if types[-1] != np.float64:
            self.narrow.add(operation)
        return self.map(operation, *arrays)

    def _sum(self, array: Indices, axes: Sequence[int]) -> Indices:
        array = np.moveaxis(array, list(axes), range(len(axes)))
        if not array.size:
            raise NotScalar
        total, *rest = array.reshape(math.prod(array.shape[: len(axes)]), *array.shape[len(axes) :])
        for terms in rest:
            total = self.map(lax.add, total, terms)
        return np.asarray(total)

    def _indexed(self, eqn: JaxprEqn, operands: list[Any]) -> Indices:
        name, (array, *indices) = eqn.primitive.name, operands
        new = None if name in _READS else indices.pop(0 if name == "dynamic_update_slice" else 1)
        if not indices or any(isinstance(each, _Nodes) or each.dtype.kind != "i" for each in indices):
            raise NotScalar
        corners = np.stack(indices, -1) if name.startswith("dynamic") else indices[0]
        places, inside = Access.of(eqn).places(corners.astype(np.int64), shape(eqn.invars[0]))
        if not inside.all():
            raise NotScalar
        if new is None:
            picked = np.broadcast_to(places, shape(eqn.outvars[0]))
            return self._nodes(array).flat[picked.ravel()].reshape(picked.shape)
        result, terms = np.array(self._nodes(array), order="C"), self._nodes(new)
        flat, places = result.reshape(-1), np.broadcast_to(places, terms.shape).ravel()
        if name == "scatter-add" and dtype(eqn.outvars[0]) == np.float64:
            for place, term in zip(places, terms.ravel(), strict=True):
                flat[place] = self.map(lax.add, flat[place], term)
        elif name != "scatter-add" and len(set(places.tolist())) == len(places):
            flat[places] = terms.ravel()
        else:
            raise NotScalar
        return result
