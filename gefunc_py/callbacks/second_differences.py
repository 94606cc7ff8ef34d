"""Estimates second derivatives from values or from a Jacobian, by procedures as in `differences`.

With steps a and b in two variables, and d(s) = f(x + s) - f(x),

    a² f_aa = (16 (d(a) + d(-a)) - (d(2a) + d(-2a))) / 12,
    a b f_ab = d(a + b) - d(a) - d(b), averaged with the same for -a and -b.

The five values along one variable also say whether its step suits the function, so they come first.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from gefunc_py.callbacks import differences
from gefunc_py.callbacks.differences import MOST_SHRINKS, SHRINK, Noise, Procedure, WantedEntries

_STRETCH = 8  # a second difference divides the noise by the square of its step


class EntryPairs(NamedTuple):
    """Every ordered pair of a Jacobian's entries in one row, by their positions among the entries."""

    left: np.ndarray
    right: np.ndarray
    mirrors: np.ndarray  # the position of each pair with its sides swapped
    colours: list[np.ndarray]  # for each colour of `right`, positions among the pairs


def _diagonal(x: np.ndarray, f: np.ndarray, noise: Noise, rows: np.ndarray, columns: np.ndarray) -> Procedure:
    """Choose the steps of columns that share no row. Return four rows, with a number for each entry: its
    step, which points to where f is defined; d(step); d(-step); and the second derivative."""
    base, defined = f[rows], np.isfinite(f[rows])
    owners = np.unique(columns, return_inverse=True)[1]

    def in_any_row(marks: np.ndarray) -> np.ndarray:
        """Spread each mark over its column, which has one step for all its rows."""
        return (np.bincount(owners, marks & defined) > 0)[owners]

    def estimate(sizes: np.ndarray) -> Procedure:
        steps = differences.power_of_two(min(_STRETCH * noise.step(3), 0.02) * sizes)
        side, (a, b, c, d), third, fourth = yield from differences.stencil(x, f, rows, columns, steps)
        if side:
            second, steps, c = b - 2 * a - third + 11 * fourth / 12, side * steps, np.full(len(rows), np.nan)
        else:
            second = (16 * (a + c) - (b + d)) / 12
        blur = 30 * np.fmax(noise.at(f)[rows], differences.EPSILON * abs(a * x[columns] / steps))
        hidden = 100 * blur  # The noise of a shorter step would be worse than this.
        is_smooth = abs(fourth) <= 1e-3 * abs(second) + hidden
        is_smooth &= abs(third) <= 1e-4 * abs(a) + 1e-2 * abs(second) + hidden
        found = np.array([steps, a, c, second / steps**2])
        return found, ~in_any_row(~is_smooth), abs(third) + abs(fourth), blur / steps**2

    sizes = differences.scales(x[columns])
    best, settled, truncation, blur = yield from estimate(sizes)
    pending, latest = ~settled, best
    for shrinks in range(1, MOST_SHRINKS + 1):
        if not pending.any():
            break
        is_gross, before = ~(truncation <= 0.01 * abs(latest[1])), truncation
        latest, settled, truncation, _ = yield from estimate(sizes / SHRINK**shrinks)
        pending &= in_any_row(is_gross | (truncation < before / 8))  # Otherwise it is only noise.
        # On a kink no step settles, and the longest gives the mildest curvature.
        best = np.where(pending & (settled | in_any_row(~np.isfinite(best[3]))), latest, best)
        blur, pending = np.where(pending, 0, blur), pending & ~settled

    # Near zero, so short a step may be lost in the rounding of f. The last try is for a scale far above 1.
    for size in (1.0, 1e-2, 1e-4, None):
        is_flat = ~in_any_row(best[1] != 0)
        lost = is_flat | in_any_row(blur > 1e-5 * abs(best[3]))
        hardly_moves = ~in_any_row(abs(best[1] * sizes / best[0]) > 0.1 * abs(base))
        longer = np.full(len(rows), size) if size else np.where(hardly_moves & (sizes >= 0.25), 32 * sizes, 0)
        if (lost := lost & (4 * sizes < longer)).any():
            new, settled, _, finer = yield from estimate(np.where(lost, longer, sizes))
            lost &= settled & (is_flat | ~in_any_row(abs(new[3] - best[3]) > blur + 1e-3 * abs(best[3])))
            best, blur = np.where(lost, new, best), np.where(lost, finer, blur)
            sizes = np.where(lost, longer, sizes)
    return best


def of_values(
    x: np.ndarray, f: np.ndarray, noise: Noise, entries: WantedEntries, pairs: EntryPairs
) -> Procedure:
    """Return the second derivative for each pair of entries, from the function's values."""
    rows, columns, parts = entries

    def diagonal_of(part: np.ndarray) -> Procedure:
        return _diagonal(x, f, noise, rows[part], columns[part])

    found = yield from differences.fill_by_parts(np.empty((4, len(rows))), parts, diagonal_of)
    # Each column of a colour may have its room on another side.
    is_cramped = [(np.isfinite(f[rows[part]]) & ~np.isfinite(found[3, part])).any() for part in parts]
    alone = [
        part[columns[part] == column]
        for part in itertools.compress(parts, is_cramped)
        for column in np.unique(columns[part])
    ]
    if len(alone) > sum(is_cramped):
        yield from differences.fill_by_parts(found, alone, diagonal_of)

    steps, ahead, behind, diagonal = found
    result = diagonal[pairs.left]
    colour, moves = entries.colour_numbers(), np.zeros((len(parts), len(x)))
    moves[colour, columns] = steps
    if len(mixed := np.flatnonzero(colour[pairs.left] < colour[pairs.right])):
        left, right = pairs.left[mixed], pairs.right[mixed]
        couples, which = np.unique(colour[left] * len(parts) + colour[right], return_inverse=True)
        move = moves[couples // len(parts)] + moves[couples % len(parts)]
        changes = (yield np.concatenate([x + move, x - move])) - f
        up = changes[which, rows[left]] - ahead[left] - ahead[right]
        down = changes[len(move) + which, rows[left]] - behind[left] - behind[right]
        mean = np.where(np.isfinite(down), np.where(np.isfinite(up), (up + down) / 2, down), up)
        result[mixed] = result[pairs.mirrors[mixed]] = mean / (steps[left] * steps[right])
    return result


def of_jacobian(
    x: np.ndarray, slopes: np.ndarray, noise: Noise, entries: WantedEntries, pairs: EntryPairs
) -> Procedure:
    """Take differences of a Jacobian. That gives each mixed derivative twice, and the better one is kept."""
    wanted = WantedEntries(pairs.left, entries.columns[pairs.right], pairs.colours)
    found, errors = yield from differences.differences(x, slopes, noise, wanted)
    errors, mirrors = np.where(np.isfinite(found), errors, np.inf), pairs.mirrors
    is_better = (errors < errors[mirrors]) | ((errors == errors[mirrors]) & (pairs.left < pairs.right))
    return np.where(is_better, found, found[mirrors])
