"""The seeded points and directions of a verification, within the variables' bounds.

A build tries few points, so each variable goes its own way, and far. `gefunc check` can afford more, and
moves all the variables up and then down (`harness/checking/points.py`).
"""

from __future__ import annotations

import numpy as np

from gefunc_py.layout import Floats
from gefunc_py.verification.under_test import FunctionUnderTest


class Sampler:
    def __init__(self, tested: FunctionUnderTest) -> None:
        self.tested = tested
        self.random = np.random.default_rng(0)

    def draw(self, least: float, most: float) -> Floats:
        """Draw a share of each variable's scale."""
        return self.random.uniform(least, most, len(self.tested.start)) * self.tested.scale

    def signs(self) -> Floats:
        return self.random.integers(0, 2, len(self.tested.start), np.int8) * 2.0 - 1

    def direction(self) -> Floats:
        return self.tested.direction(self.random)

    def beside(self, side: int) -> Floats:
        """Draw a point near the start, with room within the bounds for differences around it."""
        tested = self.tested
        room = tested.inward(side * tested.scale, 0.04)
        return tested.start + room * self.random.uniform(0.01, 0.03, len(room))

    def far(self, signs: Floats) -> Floats:
        """Draw a point well above or below the start. A variable that is free to change its sign does."""
        start = self.tested.start
        room = np.where(signs > 0, self.tested.upper - start, start - self.tested.lower)
        signs = np.where(room > 0, signs, -signs)
        room = np.where(room > 0, room, self.tested.upper - self.tested.lower)
        reach = np.minimum(2.5 * np.maximum(abs(start), 1), 0.95 * room)
        return start + signs * reach * self.random.uniform(0.45, 1, len(start))
