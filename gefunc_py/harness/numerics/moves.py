"""Moves of the variables, from which every check makes its points.

Each check chooses its own points, since each knows and can afford something else. `checking/points.py` has a
start and bounds and tries many points, a build tries few, and a scalar function declares no domain.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from gefunc_py.layout import Floats, Indices


def magnitudes(x: Floats) -> Floats:
    """Return each variable's absolute value, or 1 where it is 0."""
    return np.where(x == 0, 1, abs(x))


def spread(n: int, seed: int) -> Floats:
    """Return random factors that keep the moves of two variables from cancelling."""
    return np.random.default_rng(seed).uniform(0.5, 1, n)


def moved(x: Floats, target: Floats, columns: Indices) -> Floats:
    """Return x with the target's values in these columns."""
    point = x.copy()
    point[columns] = target[columns]
    return point


def first_change(x: Floats, target: Floats, columns: Indices, has_changed: Callable[[Floats], bool]) -> int:
    """Bisect for the place in `columns` of the variable whose move, after those before it, changes a row."""
    return bisect_left(range(1, len(columns)), True, key=lambda k: has_changed(moved(x, target, columns[:k])))
