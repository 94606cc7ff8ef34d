"""Ends a solve that has gone as far as the noise in the library's results allows.

A black box with an inner solver or with differenced derivatives is smooth to only so many digits. A solver
that wants more of them wanders about the optimum for thousands of iterations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gefunc_py.errors import CannotEvaluate
from gefunc_py.harness.numerics.moves import spread
from gefunc_py.harness.solving.differenced import inward_steps
from gefunc_py.harness.solving.model import Model
from gefunc_py.layout import Floats, Mask

_SPACING, _POINTS = 1.3e-6, 6  # of the line along which the noise is measured
_LARGEST_SLOPE = 100  # Ipopt scales a model down to this
# The optimality error that is accepted: after any stall, after a long one, and with the worst noise.
_CLOSE_ENOUGH, _LONG_STALL, _ROUGHEST = 1e-7, 1e-4, 1e-2


@dataclass(frozen=True, eq=False)
class Jitter:
    values: Floats  # of each row, and 0 where it is no more than rounding
    accuracy: float  # how nearly a gradient can be brought to 0, relative to its terms


def _jitter(model: Model, x: Floats, free: Mask) -> Jitter | None:
    """Measure the noise by fourth differences along a line too short for a smooth function to bend.

    Unlike `checking/noise.py`, this has few sweeps to spend, and needs the noise of the derivatives too.
    """
    n = model.given
    move = free[:n] * inward_steps(model, x, _SPACING) * spread(n, 0)
    try:
        sweeps = [model.session.derivatives(x[:n] + k * move) for k in range(1, _POINTS + 1)]
    except CannotEvaluate:
        return None
    values, entries = (
        np.abs(np.diff(numbers, 4, axis=0)).mean(axis=0) / 7  # which is 0.8·√70
        for numbers in ([each.values for each in sweeps], [each.entries for each in sweeps])
    )
    sizes = np.maximum(np.abs(x), 1)
    terms = model.jacobian(np.abs(sweeps[0].entries)) @ sizes + np.abs(sweeps[0].values) + 1e-300
    if (values > 1e-5 * terms).any():  # a jump, which must not excuse a violation
        return None
    values[values < 1e-14 * terms] = 0
    in_slopes = float((model.jacobian(entries) @ (sizes * free) / terms).max())
    accuracy = 10 * in_slopes * (in_slopes > 1e-13) + np.sqrt((values / terms).max())
    return Jitter(values, accuracy) if accuracy else None


class StallDetector:
    """Follows one run of the solver. `has_stalled` turns true when noise holds it at a feasible point."""

    def __init__(self, model: Model, free: Mask) -> None:
        self.model, self.free = model, free
        self.jitter: Jitter | None = None
        self.has_stalled = False
        self._history: list[tuple[float, float]] = []
        self._stalls = self._next_measurement = 0

    def judge(
        self, x: Floats, values: Floats, entries: Floats, objective: float, error: float, infeasibility: float
    ) -> None:
        """Take an iterate. The last three figures are the solver's own."""
        model = self.model
        self._history.append((objective, max(error, infeasibility)))
        objectives, errors = np.array(self._history[-3:]).T
        if len(errors) < 3 or error > _ROUGHEST or np.ptp(objectives) > 1e-6 * max(abs(objective), 1):
            self._stalls = 0
            return
        if errors[-1] < 0.3 * errors[:-1].min():
            return
        self._stalls += 1
        if error > _CLOSE_ENOUGH or model.session.offers_products:  # or else save the slow sweeps
            if len(self._history) >= self._next_measurement:
                self.jitter = _jitter(model, x, self.free)
                self._next_measurement = 2 * len(self._history) + 10
            patience = min(_CLOSE_ENOUGH * 3.0 ** min(self._stalls - 1, 20), _LONG_STALL)
            if not self.jitter or error > max(_LARGEST_SLOPE * self.jitter.accuracy, patience):
                return
            model.noise = self.jitter.values
        off, allowed = model.violations(x, (values, entries))
        self.has_stalled = bool((off <= allowed).all())
