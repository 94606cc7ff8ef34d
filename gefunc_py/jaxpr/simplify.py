"""Folding constants, dropping operations that change nothing, and sharing repeated work.

A value here is either a NumPy array, when it is known, or one of JAX's tracers. A known array that repeats
along an axis is a broadcast view, so it takes no memory and reaches the program as a broadcast.
A known zero times anything is zero, as it is for the pattern.
"""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from gefunc_py.jaxpr.arrays import compact, to_numpy
from gefunc_py.jaxpr.basics import dtype, shape
from gefunc_py.jaxpr.evaluation import fold
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.repairs import Repairer

_SMALL_TABLE = 1 << 16  # folding may make a table this large, or as large as those that it is made from
_KEEP_UNIFORM = ("convert_element_type", "reshape")
_NO_CHANGE_IF_SAME_TYPE = frozenset({"broadcast_in_dim", "convert_element_type", "copy", "reshape", "slice"})


def is_known(value: Any) -> bool:
    return isinstance(value, np.ndarray)


def uniform(value: Any) -> Any:
    """The one number that a known array holds, or None."""
    return compact(value).item() if is_known(value) and compact(value).size == 1 else None


def _squeezed(array: Any) -> Any:
    """The array as a broadcast scalar, if all its elements have the same bits."""
    if not is_known(array) or array.size < 2 or (small := compact(array)).size == 1:
        return array
    first = small[(0,) * small.ndim]
    if first != small[(-1,) * small.ndim] or (small != first).any():
        return array
    signs_differ = first == 0 and array.dtype.kind == "f" and (np.signbit(small) != np.signbit(first)).any()
    return array if signs_differ else np.broadcast_to(first, array.shape)


def _identity(value: Any) -> Any:
    if is_known(value) and (small := compact(value)).size == 1:
        return value.shape, value.dtype, small.tobytes()
    return id(value)


class Simplifier(Repairer):
    """Custom derivative rules are replaced by the functions that they belong to."""

    keeps_rules = False

    def __init__(self) -> None:
        self._seen: ChainMap[Any, tuple[Any, Any]] = ChainMap()  # holds its operands, so that ids stay unique
        self._constants: dict[int, tuple[Any, Any]] = {}

    def run_given(self, jaxpr: Any, arguments: Sequence[Any]) -> list[Any]:
        """Run a program on arguments from outside, among which NumPy arrays count as known."""
        return self.run(jaxpr, [self.table(a) if is_known(a) else a for a in arguments])

    def constant(self, value: Any, aval: Any) -> Any:
        return (
            np.asarray(value, aval.dtype) if isinstance(value, int | float | complex) else self.table(value)
        )

    def table(self, value: Any) -> Any:
        if id(value) not in self._constants:
            self._constants[id(value)] = value, _squeezed(to_numpy(value))
        return self._constants[id(value)][1]

    def lift(self, values: Sequence[Any]) -> list[Any]:
        return [self._broadcast(value) if is_known(value) and value.ndim else value for value in values]

    def _broadcast(self, array: Any) -> Any:
        small = compact(array)
        if small.size == array.size != 1 or not array.size:
            return array
        key = ("broadcast", _identity(array))
        if key not in self._seen:
            axes = [axis for axis, length in enumerate(small.shape) if length > 1]
            self._seen[key] = array, lax.broadcast_in_dim(small.squeeze(), array.shape, axes)
        return self._seen[key][1]

    def enter(self, jaxpr: Any, arguments: Sequence[Any], state: tuple[Any, ...]) -> tuple[list[Any], Any]:
        outer = self._seen
        self._seen = ChainMap({}, outer.maps[-1]) if len(outer.maps) > 1 else outer.new_child()
        try:
            return super().enter(jaxpr, arguments, state)
        finally:
            self._seen = outer

    def apply(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        try:
            key = (eqn.primitive, *eqn.params.items(), *map(_identity, arguments))
            if not eqn.effects and (earlier := self._seen.maps[0].get(key)):
                return earlier[1]
        except TypeError:  # a parameter with no hash
            key = (object(),)
        results = self._fold(eqn, arguments) or self._shorten(eqn, arguments) or self.emit(eqn, arguments)
        self._seen[key] = arguments, results
        return results

    def emit(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any]:
        """Add to the new program an equation that could be neither folded nor removed."""
        return super().apply(eqn, arguments)

    def can_fold(self, eqn: JaxprEqn, arguments: list[Any]) -> bool:
        """Whether to fold an equation. Long tables of colours stay, as seeds are eight times as large."""
        return facts(eqn).numpy is not None and not any(
            a.dtype == np.int8 and compact(a).size > _SMALL_TABLE for a in arguments
        )

    def _fold(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any] | None:
        if not all(map(is_known, arguments)) or not self.can_fold(eqn, arguments):
            return None
        size = max((getattr(var.aval, "size", math.inf) for var in eqn.outvars), default=math.inf)
        if size > _SMALL_TABLE and not facts(eqn).view:
            numbers = {uniform(argument) for argument in arguments}
            stays_uniform = facts(eqn).is_elementwise or eqn.primitive.name in _KEEP_UNIFORM
            if not (stays_uniform and None not in numbers) and all(compact(a).size < size for a in arguments):
                return None
        results = fold(eqn, arguments)
        return results and [_squeezed(result) for result in results]

    def _shorten(self, eqn: JaxprEqn, arguments: list[Any]) -> list[Any] | None:
        name, same, result = eqn.primitive.name, None, next(iter(eqn.outvars), None)
        if name == "cond" and is_known(arguments[0]) and eqn.params.get("branches_platforms") is None:
            branches = eqn.params["branches"]
            return self.run(branches[int(np.clip(arguments[0], 0, len(branches) - 1))], arguments[1:])
        if name in _NO_CHANGE_IF_SAME_TYPE and eqn.params.get("dimensions") is None:
            same = arguments[0]
        elif name == "select_n" and (which := uniform(arguments[0])) is not None:
            same = arguments[1 + int(which)]
        elif name in ("add", "add_any", "sub", "mul", "div", "dot_general"):
            left, right = map(uniform, arguments)
            scales = name != "dot_general" or not (arguments[0].ndim and arguments[1].ndim)
            neutral = 0 if name in ("add", "add_any", "sub") else 1 if scales else np.nan
            if neutral and (left == 0 or (right == 0 and name != "div")):
                return [np.broadcast_to(np.zeros((), dtype(result)), shape(result))]
            if right == neutral:
                same = arguments[0]
            elif left == neutral and name not in ("sub", "div"):
                same = arguments[1]
        fits = same is not None and (same.shape, same.dtype) == (shape(result), dtype(result))
        return [same] if fits else None
