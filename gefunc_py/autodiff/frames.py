"""Where an equation's arguments lie in the vectors x, p and v that every kernel takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr

from gefunc_py.autodiff.kernels import Kernel
from gefunc_py.jaxpr.arrays import compact
from gefunc_py.jaxpr.basics import prune
from gefunc_py.jaxpr.finish import finish
from gefunc_py.jaxpr.narrowing import narrow
from gefunc_py.jaxpr.selection import select
from gefunc_py.jaxpr.simplify import Simplifier
from gefunc_py.layout import Columns, Floats, Parameter, Variable

_LARGE = 100  # elements; a smaller variable costs next to nothing to unpack


def safe_point(variable: Variable) -> Floats:
    """Return filler values for a variable: its start, moved off the 0 at which so much is undefined."""
    start, lower, upper = map(compact, (variable.start, variable.lower, variable.upper))
    return np.broadcast_to(np.where(start == 0, np.clip(0.5, lower, upper), start), variable.shape)


def _unpack(vector: Any, part: Columns, filler: float) -> Any:
    """Spread a variable's columns over its shape. No row reads the other elements, which are filler."""
    elements, size = part.elements, part.variable.size
    own = vector[part.span]
    if elements[-1] - elements[0] + 1 > len(elements):
        counts = np.diff(np.r_[-1, elements[:-1], size - 1])
        own = select(own, np.repeat(np.arange(len(elements)), counts))
    elif len(elements) < size:
        own = lax.pad(own, np.float64(filler), [(int(elements[0]), size - 1 - int(elements[-1]), 0)])
    return own.reshape(part.variable.shape)


@dataclass(frozen=True, eq=False)
class Frame:
    name: str
    columns: int  # the length of x and of v
    numbers: int  # the length of p
    inputs: tuple[Columns, ...]  # of each variable that the function takes
    used: tuple[bool, ...]  # for each of those, whether a row of this block depends on it
    data: tuple[tuple[Parameter, int], ...]  # each parameter that it takes, and its place in p
    slack: Columns | None
    sign: float  # of the slack

    def variables(self, x: Any) -> list[Any]:
        fillers = [safe_point(part.variable) for part in self.inputs]
        return [
            _unpack(x, part, filler.flat[0]) if used else filler
            for part, used, filler in zip(self.inputs, self.used, fillers, strict=True)
        ]

    def directions(self, v: Any) -> list[Any]:
        return [
            _unpack(v, part, 0) if used else np.broadcast_to(0.0, part.variable.shape)
            for part, used in zip(self.inputs, self.used, strict=True)
        ]

    def parameters(self, p: Any) -> list[Any]:
        return [p[first : first + each.size].reshape(each.shape) for each, first in self.data]

    def with_slack(self, value: Any, x: Any) -> Any:
        if self.slack is None:
            return value
        slack = x[self.slack.span]
        return jnp.add(value, slack) if self.sign > 0 else jnp.subtract(value, slack)

    def kernel(self, kind: str, function: Callable[..., Sequence[Any]], watch: bool) -> Kernel:
        """Make a kernel from `function(finisher, x, p, v)`, which is as `finish` takes it."""
        shapes = [(self.columns,), (self.numbers,), (self.columns,)]
        jaxpr = finish(function, shapes, watch)
        if self._is_sparse(jaxpr) and (narrowed := narrow(jaxpr)) is not jaxpr:
            jaxpr = prune(Simplifier().rewrite(narrowed))  # what is left of a table of seeds may fold away
        return Kernel(f"{self.name}_{kind}", jaxpr)

    def _is_sparse(self, jaxpr: ClosedJaxpr) -> bool:
        """Whether a kernel reads little of some variable, and so should not unpack or seed all of it."""
        results = sum(aval.size for aval in jaxpr.out_avals)
        return any(
            part.variable.size >= _LARGE and part.variable.size >= 2 * min(len(part.elements), 2 * results)
            for part, used in zip(self.inputs, self.used, strict=True)
            if used
        )
