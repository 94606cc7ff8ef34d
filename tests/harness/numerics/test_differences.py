"""The judge of derivatives, on thousands of random functions of every scale."""

import numpy as np
import pytest

from gefunc_py.harness.numerics import differences

SHAPES = [
    (np.sin, np.cos),
    (np.exp, np.exp),
    (np.tanh, lambda u: np.cosh(u) ** -2),
    (lambda u: np.log(u + 3), lambda u: 1 / (u + 3)),
    (lambda u: 1 / (u + 2.5), lambda u: -((u + 2.5) ** -2)),
    (lambda u: np.exp(-u * u), lambda u: -2 * u * np.exp(-u * u)),
    (np.abs, np.sign),
    (lambda u: u**3, lambda u: 3 * u * u),
]


@pytest.mark.parametrize("shape", range(len(SHAPES)))
def test_right_claims_stand_and_visible_errors_fall(shape):
    random, count, (function, slope) = np.random.default_rng(shape), 2000, SHAPES[shape]
    height, speed = 10 ** random.uniform(-12, 12, count), 10 ** random.uniform(-2, 7, count)
    offset, at = height * 10 ** random.uniform(-3, 13, count), random.uniform(-2, 2, count)
    cancelled = offset * random.integers(2, size=count)

    def g(t):
        with np.errstate(all="ignore"):
            values = (offset + height * function(at + speed * t)) - cancelled
        return np.where(np.isfinite(values), values, np.nan)

    steps, truth = differences.ladder(), height * speed * slope(at)

    def verdict(claim):
        scale = np.abs(g(0)) + np.abs(claim)
        return differences.measure(g, g(0), claim, steps, noise=differences.EPS * np.abs(g(0)), scale=scale)

    visible = (offset < 1e3 * height) & (np.abs(slope(at)) > 0.1) & (np.abs(at) > 0.01)
    moves = g(steps[0]) != g(0)
    assert not verdict(truth).wrong[moves].any()
    assert verdict(truth).right[visible].all()
    assert verdict(1.0001 * truth).wrong[visible].mean() > 0.99
    assert not verdict(1.001 * truth).right.any()
