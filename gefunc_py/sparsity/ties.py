"""Handles decisions that depend on the last digit of a computed number.

With t = k * 0.1 in a loop, `u[floor(t / 0.1)]` reads u[k] or u[k - 1], as the compiler happens to round. So a
known number remembers whether it was rounded. If nudging one would change a decision, the whole analysis is
run again with such numbers nudged up, and again with them nudged down, and the pattern is the union.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from gefunc_py.jaxpr import evaluation
from gefunc_py.jaxpr.arrays import compact, to_numpy
from gefunc_py.jaxpr.basics import is_decision
from gefunc_py.jaxpr.primitives import Rounding, facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.rounding import Stepwise

EXACT, ROUNDED, SUMMED = range(3)  # a sum's error is not in proportion to the sum
_RELATIVE, _ABSOLUTE = 1e-13, 1e-14


def is_real(numbers: Any) -> bool:
    return isinstance(numbers, np.ndarray) and numbers.dtype == np.float64


def _is_short(numbers: Any) -> bool:
    """Whether float32 holds these numbers exactly, so that arithmetic among them is the same in any order."""
    with np.errstate(over="ignore"):
        return not is_real(numbers) or bool((compact(numbers).astype(np.float32) == compact(numbers)).all())


def rounding(eqn: JaxprEqn, given: int, numbers: Sequence[Any]) -> int:
    """Return how far a folded equation's results are rounded. `given` is the worst among its arguments."""
    kind = facts(eqn).rounding
    if kind is Rounding.WHOLE:
        return EXACT
    if kind is Rounding.NONE or (kind is not Rounding.LIBRARY and not given and all(map(_is_short, numbers))):
        return given
    return SUMMED if facts(eqn).cancels else max(given, ROUNDED)


@dataclass
class Ties:
    side: int = 0  # which way rounded numbers are nudged
    met: bool = False  # whether that makes a difference
    _decisions: dict[JaxprEqn, tuple[int, int]] = field(default_factory=dict)

    def nudged(self, eqn: JaxprEqn, arguments: Sequence[Any], side: Any) -> Sequence[Any]:
        if eqn not in self._decisions:
            return arguments
        position, level = self._decisions[eqn]
        x = arguments[position]
        moved = x * (1 + side * _RELATIVE * (2 * (x > 0) - 1)) + side * _ABSOLUTE * (level == SUMMED)
        moved = np.asarray(moved) if isinstance(moved, np.generic) else moved
        return [moved if argument is x else argument for argument in arguments]

    def checked(self, compute: Callable[[int], Any]) -> Any:
        """Return `compute(side)`, a list of arrays or None, and note whether a nudge would change it."""
        results = compute(self.side)
        if results is not None and self._decisions and not self.side and not self.met:
            pairs = (pair for side in (-1, 1) for pair in zip(results, compute(side) or results, strict=True))
            self.met = any(_differ(to_numpy(a), to_numpy(b)) for a, b in pairs)
        return results

    def fold(self, eqn: JaxprEqn, numbers: Sequence[Any], levels: Sequence[int]) -> list[Any] | None:
        """Do what `evaluation.fold` does, but nudge the most rounded argument of a decision."""
        if not any(levels) or not is_decision(eqn):
            return evaluation.fold(eqn, numbers)
        self._decisions[eqn] = int(np.argmax(levels)), max(levels)
        return self.checked(lambda side: evaluation.fold(eqn, self.nudged(eqn, numbers, side)))

    def function(self, program: Program) -> Callable[..., list[Any]]:
        """Return a program as a function for JAX to trace, with the side as its first argument."""
        return lambda side, *arguments: _Nudger(self, side).run(program, arguments)


class _Nudger(Stepwise):
    def __init__(self, ties: Ties, side: Any) -> None:
        self._ties, self._side = ties, side

    def apply(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        return super().apply(eqn, list(self._ties.nudged(eqn, operands, self._side)))


def _differ(a: Any, b: Any) -> bool:
    if not isinstance(a, np.ndarray):
        return False
    return not np.allclose(a, b, 1e-9, 1e-9, equal_nan=True) if a.dtype.kind in "fc" else bool((a != b).any())
