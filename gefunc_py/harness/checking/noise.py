"""Measures the noise in the values. Differences need it, and a solver cannot converge on much of it."""

from __future__ import annotations

import numpy as np

from gefunc_py.harness.checking import points
from gefunc_py.harness.checking.probe import Probe, Sample
from gefunc_py.harness.numerics.differences import granularity
from gefunc_py.layout import Floats, Indices, Mask

_SPACING, _FINE = 1.37e-6, 3.1e-14
_POINTS = 13
_NOTICEABLE, _HARMFUL = 1e-14, 1e-10  # of a row's terms


def _is_rounding(probe: Probe, base: Sample, move: Floats, rows: Indices, level: Floats) -> Mask:
    """Tell rounding from noise: over the last few digits of x, a rounded value rises alike everywhere."""
    line = probe.line(base.x, move, rows)
    rises = [-line(place * _SPACING) + line(place * _SPACING + _FINE) for place in range(5)]
    middle = np.median(rises, axis=0)
    unlike = np.median(np.abs(rises - middle), axis=0)
    return unlike <= np.fmin(0.05 * _FINE * probe.terms(base, 1.0)[rows], 0.01 * level)


def _has_few_decimals(values: Floats) -> Mask:
    """Find the rows whose values are rounded to a few decimals, as when they are read from text."""
    short = np.array([float(f"{value:.10g}") for value in values.flat]).reshape(values.shape)
    return (np.abs(values - short) <= 4 * np.spacing(np.abs(values))).all(axis=0)


def check(probe: Probe, base: Sample) -> None:
    """Set `probe.noise`, from fourth differences along a line too short for a smooth function to bend."""
    x, rows, problem = base.x, np.arange(probe.m), probe.problem
    move = np.where(problem.fixed, 0, points.direction(problem, x, 5))
    line = probe.line(x, move, rows)
    values = np.array([line(place * _SPACING) for place in range(_POINTS)])
    level = np.nan_to_num(np.median(np.abs(np.diff(values, 4, axis=0)), axis=0)) / 5.6  # 0.67·√70
    scale = probe.terms(base, 1.0)
    rough = level > _NOTICEABLE * scale
    if rough.any():  # a steep function looks the same, but then its derivatives change as fast
        for place in (0.37, 1.0, 5.3):
            entries = probe.line(x, move, rows, derivatives=True)(place * _SPACING)
            change = probe.row_sums(np.abs(entries - base.entries), np.abs(move))
            level[rough & (change * _SPACING > level)] = 0
    probe.noise = 2 * level
    probe.notes.checked.append("That the values are smooth.")
    noisy = (level > _HARMFUL * scale) & ~probe.unreliable
    if not len(rows := np.flatnonzero(noisy)):
        return
    rounding = np.zeros(probe.m, bool)
    rounding[rows] = granularity(values[:, rows]).min(axis=0) > 0.1 * level[rows]
    rounding[rows] |= _is_rounding(probe, base, move, rows, level[rows]) & ~_has_few_decimals(values[:, rows])
    for row in probe.notes.listed("noisy_values", noisy & ~rounding):
        text = f"The value jitters by about {level[row]:.1g} between points very close to each other."
        cause = "Tighten the tolerance of a solver or a quadrature inside the row, or remove what is random."
        probe.note("noisy_values", text, cause, row=row, x=x)
    for row in probe.notes.listed("lost_digits", rounding, fault=False):
        text = (
            f"The value moves in stairs of about {3 * level[row]:.1g}, which limits what a solver can reach."
        )
        cause = "Large terms cancel, or part of the row is in single precision."
        probe.note("lost_digits", text, cause, fault=False, row=row, x=x)
