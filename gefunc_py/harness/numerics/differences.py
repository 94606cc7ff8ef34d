"""Finite differences that decide whether a derivative is right, for many functions g(t) at once.

Builds and `gefunc check` both decide here. The differences that compute derivatives, for a black box and in
`solving/differenced.py`, are separate code, so that nothing is its own judge.

`confirms` clears most derivatives with one difference, and `measure` decides on the rest. No one step suits
every function, so it samples g on a ladder of steps, on both sides of t = 0. Each step and each order of
Richardson extrapolation gives an estimate of g'(0). Its error is how far it lies from its neighbours, plus
the noise of g divided by the step. Three rules keep a right derivative from being reported:

- A long step can jump over a feature, so an estimate is only as good as its agreement with all shorter steps.
- A short step can fall between two roundings, so one estimate that clearly favours the derivative clears it.
- At a kink the two sides differ, and any derivative between them is accepted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gefunc_py.layout import Floats, Mask

Line = Callable[[float], Floats]  # g(t), which is NaN where it is undefined

EPS = float(np.finfo(float).eps)
RATIO = 3.7  # between steps; not a power of 2, so that their rounding errors are unrelated
QUICK_STEP = 4.1e-6  # one central difference of this length confirms most derivatives
TOLERANCE = 2e-5  # a smaller relative error is not reported
RESOLUTION = 1e-4  # a derivative counts as judged when an error of this size would have shown
_SAFETY = 4
_NEGLIGIBLE = 1e-10  # of g's terms
_QUIET = 1e-13  # with no more noise than this, a g that does not move has the derivative 0
_MOST_STEPS = 44
_AT_ONCE = 10_000


def ladder(x: ArrayLike = (), move: ArrayLike = ()) -> Floats:
    """Return steps along a move from x. They fall from 1/4 until no variable changes by 1e-12 of itself."""
    x, move = np.atleast_1d(x, move)
    moved = (move != 0) & (x != 0)
    smallest = np.abs(x[moved] / move[moved]).min(initial=1)
    count = np.log(0.25e12 / max(smallest, 1e-30)) / np.log(RATIO)
    return 0.25 / RATIO ** np.arange(min(int(count) + 1, _MOST_STEPS))


def granularity(values: Floats) -> Floats:
    """Return the largest power of 2 that divides each value. After cancellation, it shows the rounding."""
    fraction, exponent = np.frexp(np.nan_to_num(values))
    digits = np.abs(np.ldexp(fraction, 53)).astype(np.int64)
    return np.where(digits > 0, np.ldexp((digits & -digits).astype(float), exponent - 53), np.inf)


@dataclass(frozen=True, eq=False)
class Verdict:
    """The result of `measure`. A derivative that is neither right nor wrong could not be judged."""

    right: Mask
    wrong: Mask
    estimate: Floats  # NaN where there is none
    error: Floats
    one_sided: Mask  # g is undefined on the other side, so a kink at 0 would not show

    @property
    def expected(self) -> Floats:
        """The estimate as a report gives it, which is 0 if it is smaller than its own error."""
        return np.where(np.abs(self.estimate) <= self.error, 0.0, self.estimate)


@dataclass(frozen=True, eq=False)
class _Estimate:
    value: Floats
    error: Floats  # infinite where there is no estimate
    nearest: Floats  # the least bound that any step puts on the error of the returned derivative


def _worse(a: Floats, b: Floats) -> Floats:
    return np.where(np.isnan(a), np.inf, np.fmax(a, b))


def _estimate(
    quotients: Floats, noise: Floats, ratio: float, powers: tuple[int, ...], returned: Floats
) -> _Estimate:
    """Extrapolate difference quotients, given a row for each step and the powers of the step in their error.

    `noise` holds the two bounds on their noise that `_quotient_noise` gives.
    """
    value, (error, nearest) = np.full(len(returned), np.nan), np.full((2, len(returned)), np.inf)
    each = np.arange(len(returned))
    for power in powers:
        gain = ratio**power
        apart = np.abs(np.diff(quotients, axis=0))
        coarser = np.r_[apart[:1], apart[:-1] / gain]
        hopeful, local = _worse(apart + noise[:, 1:], coarser)
        nearest = np.fmin(nearest, np.fmin.reduce(np.abs(quotients[:-1] - returned) + hopeful))
        above = np.fmax.accumulate((quotients - _SAFETY * noise[1])[::-1])[::-1]
        below = np.fmin.accumulate((quotients + _SAFETY * noise[1])[::-1])[::-1]
        errors = _worse(local, np.fmax(above - quotients, quotients - below)[:-1])
        best = errors.argmin(axis=0)
        better = errors[best, each] < error
        value, error = np.where(better, quotients[best, each], value), np.fmin(error, errors[best, each])
        quotients = quotients[1:] + np.diff(quotients, axis=0) / (gain - 1)
        noise = noise[:, 1:] * (gain + 1) / (gain - 1)
    return _Estimate(value, error, nearest)


def _quotient_noise(steps: Floats, centre: Floats, side: Floats, noise: Floats, scale: Floats) -> Floats:
    """Bound the noise of each quotient twice: without, and with, the roughness at the shortest steps."""
    change = np.abs(side - centre)
    bends = np.abs(side[-4:-1] - centre - steps[0] / steps[1] * (side[-3:] - centre))
    rough = np.fmin(np.median(np.nan_to_num(bends), axis=0), 1e-9 * scale)
    stair = np.where(change > 0, change, np.inf).min(axis=0)
    stair = np.where(np.isinf(stair), EPS * np.fmax(scale, 1), stair) * (change == 0).any(axis=0)
    known = np.fmax(np.fmax(noise, stair), np.nan_to_num(granularity(change).min(axis=0), posinf=0) / 2)
    return (np.array([known, np.fmax(known, rough)])[:, None] + EPS * np.abs(side)) / steps


def _judge(
    steps: Floats, centre: Floats, ahead: Floats, behind: Floats, returned: Floats,
    noise: Floats, scale: Floats, weight: Floats, allowance: Floats,
) -> tuple[np.ndarray, ...]:  # fmt: skip
    """Return the fields of a `Verdict`. `ahead` and `behind` hold g on each side, a row for each step."""
    ratio = steps[0, 0] / steps[1, 0]
    noises = [_quotient_noise(steps, centre, side, noise, scale) for side in (ahead, behind)]
    forward = _estimate((ahead - centre) / steps, noises[0], ratio, (1, 2, 3), returned)
    backward = _estimate((centre - behind) / steps, noises[1], ratio, (1, 2, 3), returned)
    central = _estimate((ahead - behind) / (2 * steps), (noises[0] + noises[1]) / 2, ratio, (2, 4), returned)

    sides = np.array([forward.value, backward.value])
    errors = np.array([forward.error, backward.error])
    low, high = np.fmin.reduce(sides - _SAFETY * errors), np.fmax.reduce(sides + _SAFETY * errors)
    smooth = np.abs(sides[0] - sides[1]) <= _SAFETY * errors.sum(axis=0)
    smooth &= central.error < errors.max(axis=0)
    low = np.where(smooth, central.value - _SAFETY * central.error, low)
    high = np.where(smooth, central.value + _SAFETY * central.error, high)
    estimate = np.where(smooth, central.value, np.where(errors[0] <= errors[1], *sides))
    error = np.where(smooth, central.error, errors.min(axis=0))

    nearest = np.fmin(np.fmin(forward.nearest, backward.nearest), np.where(smooth, central.nearest, np.inf))
    outside = np.fmax(low - returned, returned - high)
    gap = np.abs(estimate - returned)
    wrong = (outside > TOLERANCE * weight + allowance) & (nearest > 0.2 * gap) & (errors.min(axis=0) < gap)
    changes = np.abs(np.array([ahead, behind]) - centre)
    most = np.fmax.reduce(changes, axis=(0, 1))
    finest = np.fmin.reduce(np.fmax.reduce(changes[:, -3:], axis=1))
    wrong &= ~((np.abs(returned) * steps[-1] > most) & (finest > 1e-3 * most))  # it swings within any step
    wrong &= ~((np.abs(estimate) <= error) & (gap < _NEGLIGIBLE * scale))  # rounding may have flattened g
    enough = np.where(weight > 0, RESOLUTION * weight, 1e-7 * np.fmax(scale, EPS**0.5))
    right = ~wrong & (nearest <= enough + allowance)
    return right, wrong, estimate, error, np.isinf(errors).any(axis=0)


def measure(
    g: Line, centre: Floats, returned: Floats, steps: Floats, *, noise: ArrayLike, scale: ArrayLike,
    weight: ArrayLike | None = None, allowance: ArrayLike = 0.0,
) -> Verdict:  # fmt: skip
    """Sample g at every step on both sides, and judge the returned derivatives. `centre` is g(0).

    The steps fall by a constant ratio. `noise` is the known rounding error of g, and `scale` is the size of
    its terms. Relative errors are measured against `weight`, which is by default the derivative, and an
    absolute error of `allowance` passes.
    """
    ahead, behind = (np.array([g(sign * step) for step in steps]) for sign in (1, -1))
    given = (noise, scale, np.abs(returned) if weight is None else weight, allowance)
    arrays = [centre, ahead, behind, returned, *(np.broadcast_to(each, returned.shape) for each in given)]
    with np.errstate(all="ignore"):
        parts = [
            _judge(steps[:, None], *(array[..., at : at + _AT_ONCE] for array in arrays))
            for at in range(0, max(len(returned), 1), _AT_ONCE)
        ]
    return Verdict(*map(np.concatenate, zip(*parts, strict=True)))


def confirms(
    g: Line, centre: Floats, returned: Floats, step: float, noise: Floats | float, allowed: Floats,
    extrapolate: bool = False,
) -> Mask:  # fmt: skip
    """Return where one difference shows that the derivative is off by no more than `allowed`.

    It is central where g allows that. It has no estimate of its error, so it proves no derivative wrong.
    """
    ahead = g(step)
    slope = (ahead - g(-step)) / (2 * step)
    if extrapolate:
        slope = (4 * slope - (g(2 * step) - g(-2 * step)) / (4 * step)) / 3
    if (one_sided := np.isnan(slope) & np.isfinite(ahead)).any():
        slope[one_sided] = (4 * (ahead - centre) - (g(2 * step) - centre))[one_sided] / (2 * step)
    off = np.abs(slope - returned)
    return (off + noise / step <= allowed) | ((off == 0) & (noise <= _QUIET))
