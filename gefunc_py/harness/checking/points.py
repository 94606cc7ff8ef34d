"""The points and directions of a check. A start of zeros, equal values or bounds would hide faults."""

from __future__ import annotations

import numpy as np

from gefunc_py.harness.checking.probe import Probe, Sample
from gefunc_py.harness.numerics.moves import magnitudes, spread
from gefunc_py.harness.problem import Problem
from gefunc_py.layout import Floats


def sizes(problem: Problem, x: Floats, least: float = 0) -> Floats:
    """Return each variable's magnitude, but no less than `least`, nor more than its bounds leave room for."""
    low, high = problem.limits
    return np.minimum(np.maximum(np.abs(x), least) if least else magnitudes(x), high - low)


def direction(problem: Problem, x: Floats, seed: int, least: float = 0) -> Floats:
    """Return a random move of about each variable's size, away from a bound that is near."""
    (low, high), size = problem.limits, sizes(problem, x, least)
    return np.where(high - x >= np.minimum(size, x - low), size, -size) * spread(len(x), seed)


def far(problem: Problem, x: Floats, up: bool, move_fixed: bool = False) -> Floats:
    """Return a point well above or well below x. Below, a free variable changes its sign."""
    low, high = problem.limits if move_fixed else (problem.lower, problem.upper)
    factors, size = spread(len(x), 1 + up), np.maximum(np.abs(x), 1)
    wish = size * np.where((x < 0) == up, 1 + factors / 2, factors)
    length = np.minimum(wish, 0.9 * factors * (high - x if up else x - low))
    return x + length if up else x - length


def beside(probe: Probe, start: Sample) -> Sample:
    """Find an ordinary point near the start, where as many rows as possible can be evaluated."""
    problem, x = probe.problem, start.x
    move = np.where(problem.fixed, 0, direction(problem, x, 0))
    point, best = x + 0.1 * move, start
    for factor in (-0.1, 1e-3, -1e-3, 1e-6, -1e-6, 0, None):
        sample = probe.sample(np.clip(point, problem.lower, problem.upper), dodrv=True, inspect=True)
        failed = np.isnan(sample.values)
        if best is start or failed.sum() < np.isnan(best.values).sum():
            best = sample
        if not failed.any() or factor is None:
            break
        columns = probe.pattern.indices[failed[problem.entry_rows]]
        point[columns] = (x + factor * move)[columns]
    return best
