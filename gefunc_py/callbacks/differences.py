"""Estimates the derivatives and the noise of a function that can only be called.

Each procedure is a generator. It yields points, one in each row, and is sent the function's values there,
with NaN where it is undefined. So the caller can gather the points of many procedures and evaluate them
side by side.

With a step h, and d(k) = f(x + k h) - f(x), the fourth-order slope is

    h f' = (8 (d(1) - d(-1)) - (d(2) - d(-2))) / 12.

The third and fourth differences of the same five values say whether h was small enough: they are large
across a kink, near a pole, or when x is much larger than the distance over which f changes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Generator, Iterable
from typing import Any, NamedTuple

import numpy as np

Procedure = Generator[np.ndarray, np.ndarray, Any]

EPSILON = 2.0**-52
_SMALL = 0.01  # below this, a variable's own size may say nothing of the function's scale
SHRINK, MOST_SHRINKS = 16, 5
_SETTLED, _ROUGHLY_RIGHT = 1e-6, 1e-3  # higher differences, as shares of the slope


class Noise(NamedTuple):
    """The scatter of each result about a smooth curve."""

    absolute: np.ndarray
    relative: np.ndarray
    is_flat: bool  # no result moves steadily, even over a thousandth of x

    def at(self, f: np.ndarray) -> np.ndarray:
        return np.maximum(self.absolute, np.maximum(self.relative, EPSILON) * abs(f))

    def step(self, order: int) -> float:
        """Return the relative step at which the errors from noise and truncation are about equal."""
        return min(0.2 * max(self.relative.max(), EPSILON) ** (1 / (order + 1)), 0.02)


class WantedEntries(NamedTuple):
    """The entries of a Jacobian to estimate. Columns of one colour share no row, so they move together."""

    rows: np.ndarray
    columns: np.ndarray
    colours: list[np.ndarray]  # for each colour, positions in `rows` and `columns`

    def colour_numbers(self) -> np.ndarray:
        numbers = np.empty(len(self.rows), int)
        for number, part in enumerate(self.colours):
            numbers[part] = number
        return numbers


def run(procedure: Procedure, evaluate: Callable[[np.ndarray], np.ndarray]) -> Any:
    """Run a procedure to its end, and return its result."""
    values: Any = None
    while True:
        try:
            points = procedure.send(values)
        except StopIteration as end:
            return end.value
        values = evaluate(points)


def together(procedures: Iterable[Procedure]) -> Procedure:
    """Run procedures in step, and return the list of their results."""
    running = dict(enumerate(procedures))
    results: list[Any] = [None] * len(running)
    answers: dict[int, Any] = dict.fromkeys(running)
    while True:
        asked = {}
        for k, answer in answers.items():
            try:
                asked[k] = running[k].send(answer)
            except StopIteration as end:
                results[k] = end.value
        if not asked:
            return results
        values = yield np.concatenate(list(asked.values()))
        ends = [0, *itertools.accumulate(map(len, asked.values()))]
        answers = {k: values[first:last] for k, first, last in zip(asked, ends, ends[1:], strict=False)}


def fill_by_parts(
    table: np.ndarray, parts: list[np.ndarray], procedure: Callable[[np.ndarray], Procedure]
) -> Procedure:
    """Run a procedure for each part of the entries, in step. Its result fills those columns of the table."""
    for part, found in zip(parts, (yield from together(map(procedure, parts))), strict=True):
        table[:, part] = found
    return table


def _direction(sizes: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return unequal steps for these columns, so that their effects do not cancel. They never vary."""
    move = np.zeros(len(sizes))
    move[columns] = sizes[columns] * (0.5 + (columns + 1) * 0.6180339887498949 % 0.5)
    return move


def scales(x: np.ndarray) -> np.ndarray:
    """Return the magnitude of each variable, or 1 for one that is zero."""
    return np.where(abs(x) < 1e-200, 1.0, abs(x))


def power_of_two(steps: np.ndarray) -> np.ndarray:
    """Round steps to powers of two, so that x + step is exact."""
    return np.exp2(np.round(np.log2(steps)))


def _scatter(x: np.ndarray, f: np.ndarray, move: np.ndarray) -> Procedure:
    """Sample a line near x. Return the scatter about a polynomial, the mean change, and where f is stuck."""
    places = np.arange(1, 10) + 0.3 * np.sin(np.arange(9) ** 2)  # uneven, so as not to beat with rounding
    values = yield x + np.outer(places, move)
    if not np.isfinite(values[:, np.isfinite(f)]).all():
        values = yield x - np.outer(places, move)
    changes = np.where(np.isfinite(values).all(0), values - values[0], 0.0)
    smooth = np.linalg.qr(np.vander(places - 5, 5))[0]
    rest = changes - smooth @ (smooth.T @ changes)
    stuck = np.count_nonzero(np.diff(changes, axis=0), axis=0) < 5
    return np.sqrt((rest**2).sum(0) / 4), abs(changes[-1]) / 8, stuck


def measure_noise(x: np.ndarray, f: np.ndarray, columns: np.ndarray) -> Procedure:
    """Return the `Noise` near x, which is what a polynomial leaves over along a short line."""
    move = _direction(scales(x), columns)
    noise, slope, pending = np.zeros(len(f)), np.zeros(len(f)), np.isfinite(f)
    for spacing in (1e-6, 1e-4, 4e-3):  # a rounded result does not move at the first
        is_flat = spacing > 1e-4 and bool(pending[np.isfinite(f)].all())
        scatter, change, stuck = yield from _scatter(x, f, spacing * move)
        if (
            spacing == 1e-6
            and (steep := ~stuck & (scatter > 1e-5 * abs(f)) & (scatter > 1e-6 * change)).any()
        ):
            closer, _, still = yield from _scatter(x, f, 1e-9 * move)
            scatter = np.where(steep & ~still, np.minimum(scatter, closer), scatter)
        noise[pending], slope[pending] = scatter[pending], change[pending] / spacing
        pending &= stuck
        if not pending.any():
            break
    noise[pending] = 0  # constant, or a staircase
    size = np.fmax(abs(f), slope)
    return Noise(noise, np.divide(noise, size, out=np.zeros(len(f)), where=size > 0), is_flat)


def is_staircase(x: np.ndarray, columns: np.ndarray) -> Procedure:
    """Tell whether the function takes several values near x, and yet is flat at nearly every point tried."""
    move = _direction(np.maximum(scales(x), _SMALL), columns)
    levels, slopes = set(), 0
    for distance in (0.001, -0.001, 0.01, -0.01, 0.05, -0.05, 0.2, -0.2, 0.5, -0.5):
        here, beside = yield x + np.outer((distance, distance + 1e-5), move)
        if (here == beside).all():
            levels.add(here.tobytes())
        elif np.isfinite([here, beside]).all() and (slopes := slopes + 1) > 1:
            return False
    return len(levels) > 1 + slopes


def stencil(x: np.ndarray, f: np.ndarray, rows: np.ndarray, columns: np.ndarray, steps: Any) -> Procedure:
    """Sample four more points on a line through x. Return a side, four changes, and two higher differences.

    On side 0 the changes of these rows are d(1), d(2), d(-1) and d(-2). At the edge of the function's domain
    the side is 1 or -1, and they are d(1) to d(4) that way. The differences are the third and fourth.
    """
    move, base = np.zeros(len(x)), f[rows]
    move[columns] = steps
    a, b, c, d = changes = (yield x + np.outer((1, 2, -1, -2), move))[:, rows] - base
    finite = np.isfinite(changes[:, np.isfinite(base)]).all(1)
    if finite[:2].all() == finite[2:].all():
        return 0, (a, b, c, d), (b - d) / 2 - (a - c), b + d - 4 * (a + c)
    side, a, b = (1, a, b) if finite[:2].all() else (-1, c, d)
    c, d = (yield x + np.outer((3 * side, 4 * side), move))[:, rows] - base
    return side, (a, b, c, d), c - 3 * b + 3 * a, d - 4 * c + 6 * b - 4 * a


def _one_colour(
    x: np.ndarray, f: np.ndarray, noise: Noise, rows: np.ndarray, columns: np.ndarray
) -> Procedure:
    """Estimate the derivatives of one colour, and bounds on their errors."""

    def estimate(sizes: np.ndarray) -> Procedure:
        """Return three rows: the slopes, their errors from truncation, and their errors from noise."""
        steps = power_of_two(noise.step(4) * sizes)
        side, (a, b, c, d), third, fourth = yield from stencil(x, f, rows, columns, steps)
        change = (side * (48 * a - 36 * b + 16 * c - 3 * d) if side else 8 * (a - c) - (b - d)) / 12
        truncation = (abs(third if side else 2 * third) + abs(fourth)) / 6
        blur = 10 * np.fmax(noise.at(f)[rows], EPSILON * abs(change * x[columns] / steps))
        return np.array([change, truncation, blur]) / steps

    def settled(slope: np.ndarray, truncation: np.ndarray, blur: np.ndarray) -> np.ndarray:
        return truncation <= _SETTLED * abs(slope) + blur

    # The first step is relative, which keeps the sign of x and suits a function of any scale.
    sizes = scales(x[columns])
    best = yield from estimate(sizes)
    pending = ~settled(*best) & np.isfinite(f[rows])
    for shrinks in range(1, MOST_SHRINKS + 1):
        if not pending.any():
            break
        new = yield from estimate(sizes / SHRINK**shrinks)
        near = best[1] <= _ROUGHLY_RIGHT * abs(best[0])
        # When an estimate is about right, a shorter step that does not confirm it has met only noise.
        pending &= ~near | ((new[1] < best[1]) & (abs(new[0] - best[0]) <= 10 * best[1]))
        best = np.where(pending & np.isfinite(new[0]), new, best)
        pending &= ~settled(*best)

    if (pending & ~np.isfinite(best[0])).any() and len(alone := np.unique(columns)) > 1:
        parts = [columns == column for column in alone]  # each may have its room on another side
        return (yield from differences(x, f, noise, WantedEntries(rows, columns, parts)))

    # Near zero, so short a step may be lost in the rounding of f.
    for size in (1.0, _SMALL):
        flat = (best[0] == 0) & (best[1] == 0)
        lost = (sizes < _SMALL * size) & (flat | (best[1] + best[2] > 1e-8 * abs(best[0])))
        if lost.any():
            new = yield from estimate(np.where(sizes < _SMALL * size, size, sizes))
            error = best[1] + best[2]
            agrees = (abs(new[0] - best[0]) <= 10 * error) & (new[1] + new[2] < error)
            best = np.where(lost & settled(*new) & (flat | agrees), new, best)
            if settled(*new)[lost].all():
                break
    return np.array([best[0], best[1] + best[2]])


def differences(x: np.ndarray, f: np.ndarray, noise: Noise, entries: WantedEntries) -> Procedure:
    """Return an array of two rows: the derivatives, and bounds on their errors."""
    rows, columns, colours = entries
    table = np.empty((2, len(rows)))
    return fill_by_parts(table, colours, lambda part: _one_colour(x, f, noise, rows[part], columns[part]))


def complex_step(x: np.ndarray, entries: WantedEntries) -> Procedure:
    """Return Im f(x + ih) / h, which has no cancellation. It is the derivative only where f is analytic."""
    rows, columns, colours = entries
    steps = 2.0**-80 * scales(x)
    points = np.tile(x.astype(complex), (len(colours), 1))
    for point, part in zip(points, colours, strict=True):
        point.imag[columns[part]] = steps[columns[part]]
    result = np.empty(len(rows))
    for values, part in zip((yield points), colours, strict=True):
        slopes = np.where(np.isfinite(values), values.imag, np.nan)
        result[part] = slopes[rows[part]] / steps[columns[part]]
    return result


def confirms(
    x: np.ndarray, f: np.ndarray, noise: Noise, entries: WantedEntries, derivatives: np.ndarray
) -> Procedure:
    """Tell whether one central difference, in all the variables at once, agrees with these derivatives."""
    move = noise.step(2) * 10 * _direction(np.maximum(abs(x), _SMALL), np.unique(entries.columns))
    ahead, behind = yield np.array([x + move, x - move])
    terms = derivatives * move[entries.columns]
    expected, size = (np.bincount(entries.rows, each, len(f)) for each in (terms, abs(terms)))
    agrees = abs((ahead - behind) / 2 - expected) <= 1e-7 * size + 10 * noise.at(f)
    return bool(agrees[np.isfinite(f)].all())
