"""The derivatives that are the same at every point, and the linear part that holds most of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gefunc_py.autodiff import colouring
from gefunc_py.autodiff.colouring import Costs, Entries
from gefunc_py.autodiff.decisions import pin_decisions
from gefunc_py.autodiff.frames import Frame, safe_point
from gefunc_py.autodiff.hazards import maybe_not_finite
from gefunc_py.autodiff.kernels import Kernel
from gefunc_py.autodiff.linear import linear_part, nonlinear_part, nonlinear_variables
from gefunc_py.autodiff.passes import Primal, compress
from gefunc_py.autodiff.strong_zeros import StrongZeros
from gefunc_py.jaxpr.basics import prune, uses
from gefunc_py.jaxpr.dataflow import Dataflow
from gefunc_py.jaxpr.evaluation import evaluate
from gefunc_py.jaxpr.finish import Finisher
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.sparsity import dependence


@dataclass(frozen=True, eq=False)
class LinearSplit:
    """A program's linear and nonlinear parts, and which of its entries each may contribute to."""

    whole: Primal
    entries: Entries
    # At a tie, only the library's own arithmetic is sure to decide as it does for the values.
    has_ties: bool

    @cached_property
    def linear(self) -> Primal:
        return Primal(linear_part(self.whole.jaxpr, self.whole.variables), self.whole.variables)

    @cached_property
    def nonlinear(self) -> Primal:
        return Primal(nonlinear_part(self.whole.jaxpr, self.whole.variables), self.whole.variables)

    def _by_variable(self, flags: Sequence[bool]) -> Mask:
        return np.array(flags)[self.whole.owners(self.entries.columns)]

    def _traced(self, part: Primal) -> Mask:
        return self.entries.found_in(dependence(prune(part.jaxpr, slice(-1, None)), part.is_variable).pattern)

    @cached_property
    def maybe_linear(self) -> Mask:
        return self._by_variable([uses(self.linear.jaxpr, k) for k in range(self.whole.variables)])

    @cached_property
    def maybe_nonlinear(self) -> Mask:
        return self._by_variable(nonlinear_variables(self.whole.jaxpr, self.whole.variables))

    @cached_property
    def in_linear(self) -> Mask:
        return self._traced(self.linear)

    @cached_property
    def in_nonlinear(self) -> Mask:
        return self._traced(self.nonlinear)

    def only_linear(self, wanted: Mask) -> Mask:
        """Those of the wanted entries that the nonlinear part adds nothing to."""
        if (wanted & self.maybe_nonlinear & self.maybe_linear).any():
            return wanted & ~self.in_nonlinear
        return wanted & ~self.maybe_nonlinear

    @property
    def linear_waits_for_solve(self) -> bool:
        """Whether the library has to work out the linear part's coefficients itself."""
        jaxpr = self.linear.jaxpr
        return self.has_ties or any(uses(jaxpr, k) for k in range(self.whole.variables, len(jaxpr.in_avals)))

    @property
    def linear_may_be_infinite(self) -> bool:
        return self.linear_waits_for_solve or bool(maybe_not_finite(Dataflow(self.linear.jaxpr)))


def _passes(
    frame: Frame, program: Primal, entries: Entries, wanted: Mask, strong: bool
) -> tuple[Any, Indices, int]:
    """Return a function that computes the wanted entries, their places in its result, and its length."""
    costs = program.costs
    for directions in (costs, Costs(costs.forward, None), Costs(None, costs.reverse)):
        try:
            made = compress(program, colouring.plan(entries, wanted, program.starts, directions))
            break
        except Exception:
            if directions.forward is None:
                raise
    count, jaxpr = len(program.jaxpr.in_avals), pin_decisions(made.jaxpr, program.variables)
    if strong:  # what a seed of 0 multiplies may be undefined
        jaxpr = StrongZeros(jaxpr, program.variables, range(count, len(jaxpr.in_avals))).rewritten()

    def function(finisher: Finisher, p: Any) -> list[Any]:
        point = [safe_point(part.variable) for part in frame.inputs]
        return finisher.run_given(jaxpr, [*point, *frame.parameters(p), *made.tables])[1:]

    return function, made.places, made.width


def fixed_entries(
    frame: Frame, parts: LinearSplit, linear: Mask, others: Mask
) -> tuple[Floats | Kernel, Indices]:
    """Return a vector of constant derivatives, and each entry's place in it.

    It holds the linear part's share of the `linear` entries, the whole of the `others`, and last the
    slack's coefficient. A kernel takes its place if it depends on parameters or ties.
    """
    places, functions, width = np.zeros(len(parts.entries), np.int64), [], 0
    for wanted in (linear, others):
        if wanted.any():
            program = parts.linear if wanted is linear else parts.whole
            strong = wanted is others or parts.linear_may_be_infinite
            function, own, count = _passes(frame, program, parts.entries, wanted, strong)
            places[wanted] = width + own
            functions.append(function)
            width += count
    if not functions:
        return np.array([frame.sign]), places

    def everything(finisher: Finisher, x: Any, p: Any, v: Any) -> list[Any]:
        pieces = [piece for function in functions for piece in function(finisher, p)]
        return [np.zeros(()), *pieces, np.array([frame.sign])]

    kernel = frame.kernel("constants", everything, watch=False)
    if parts.has_ties or uses(kernel.jaxpr, 1):
        return kernel, places
    return evaluate(kernel.jaxpr, *(np.zeros(aval.shape) for aval in kernel.jaxpr.in_avals)), places
