"""Compares the library's Jacobian with differences of its values, one colour of columns at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gefunc_py.harness.checking import points
from gefunc_py.harness.checking.probe import Probe, Sample
from gefunc_py.harness.numerics import differences
from gefunc_py.harness.numerics.differences import EPS, QUICK_STEP, TOLERANCE, Verdict
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.pattern import colour_classes, colour_columns, select, times

_LONG_STEP = 4.3e-3
_MOST_GROUPS, _FEWEST_GROUPS = 256, 12
_WORK = 5e6  # groups times nonzeros
_SECONDS = 1.0  # for one sweep of every group
_INEXACT = 1e-6  # of a row's terms: what a solver inside an equation may leave in an exact derivative


def column_groups(probe: Probe) -> Indices:
    """Return a label for each column. Where that is affordable, no row has two columns with one label."""
    pattern, lengths = probe.pattern, np.diff(probe.pattern.indptr)
    affordable = min(_WORK / pattern.nnz, _SECONDS / probe.sweep_seconds)
    most = int(np.clip(affordable, _FEWEST_GROUPS, _MOST_GROUPS))
    long = lengths > most
    colours = np.maximum(colour_columns(select(pattern, ~long[probe.problem.entry_rows])), 0)
    count = int(colours.max()) + 1
    if long.any():  # its columns are dealt over all the groups
        colours += count * np.random.default_rng(0).integers(max(most // count, 1), size=probe.n)
    return colours % most


@dataclass(frozen=True, eq=False)
class _DirectionalSums:
    """The derivatives of some rows along a move, which are sums over the entries that move."""

    rows: Indices
    owner: Indices  # each entry's place in `rows`
    move: Floats
    total: Floats
    weight: Floats  # the smallest term that is not 0


class JacobianComparison:
    """Compares the library's derivatives at one point with differences of its values.

    `expected` holds the differences for each entry that is `wrong` or unwritten, where they could be had.
    """

    def __init__(self, probe: Probe, sample: Sample, labels: Indices) -> None:
        self.probe, self.sample = probe, sample
        self.rows, self.columns = probe.problem.entry_rows, probe.pattern.indices
        self.returned = np.nan_to_num(sample.entries)
        self.scale = probe.terms(sample, 1.0)
        self.noise = EPS * probe.terms(sample) + probe.noise
        self.expected, self.error = np.full((2, probe.pattern.nnz), np.nan)
        self.right, self.wrong = np.zeros((2, probe.pattern.nnz), bool)
        self.unsearched = 0  # wrong sums that were not taken apart
        self._searches = 40 + 4 * probe.notes.most
        # A short move suits one difference, and the ladder of steps needs a wide one.
        self.own, self.wide = (points.direction(probe.problem, sample.x, 3, least) for least in (0, 1))
        self.usable = (np.isfinite(sample.values) & ~probe.unreliable)[self.rows]
        for entries in colour_classes(np.where(self.usable, labels[self.columns], -1)):
            self._examine(entries)

    def _sums(self, entries: Indices, sizes: Floats) -> _DirectionalSums:
        rows, first, owner = np.unique(self.rows[entries], return_index=True, return_inverse=True)
        move = np.zeros(self.probe.n)
        move[self.columns[entries]] = sizes[self.columns[entries]]
        terms = self.returned[entries] * move[self.columns[entries]]
        weight = np.minimum.reduceat(np.where(terms != 0, np.abs(terms), np.inf), first)
        weight[np.isinf(weight)] = 0
        return _DirectionalSums(rows, owner, move, np.add.reduceat(terms, first), weight)

    def _examine(self, entries: Indices) -> None:
        """Clear what a short and then a long difference can, and measure the other entries in full."""
        for step in (QUICK_STEP, _LONG_STEP):
            sums = self._sums(entries, self.own)
            cleared = differences.confirms(
                self.probe.line(self.sample.x, sums.move, sums.rows), self.sample.values[sums.rows],
                sums.total, step, self.noise[sums.rows], TOLERANCE * sums.weight, step > QUICK_STEP,
            )[sums.owner]  # fmt: skip
            self.right[entries[cleared]] = True
            if not len(entries := entries[~cleared]):
                return
        self._measure(entries)

    def _kinked(self, sums: _DirectionalSums, verdict: Verdict) -> Mask:
        """Find kinks on a bound, as of |x| at 0. They show as a derivative that jumps beside the point."""
        probe, x = self.probe, self.sample.x
        kinked = np.zeros(len(sums.rows), bool)
        at = np.flatnonzero(verdict.wrong & verdict.one_sided)
        rows = sums.rows[at]
        for sign in (1, -1) if len(at) else ():
            line = probe.line(x, np.where(sums.move != 0, self.own, 0), rows, derivatives=True)
            there = times(probe.pattern[rows], line(sign * 1e-10), sums.move)
            kinked[at] |= np.abs(there - sums.total[at]) > 0.1 * np.abs(verdict.estimate - sums.total)[at]
        return kinked

    def _measure(self, entries: Indices) -> None:
        """Judge entries on the whole ladder of steps, and bisect a wrong sum to find its wrong term."""
        probe, x, sums = self.probe, self.sample.x, self._sums(entries, self.wide)
        rows = sums.rows
        line, steps = probe.line(x, sums.move, rows), differences.ladder(x, sums.move)
        reach = np.abs(sums.move[self.columns[entries]])
        allowance = probe.settings.allowance * np.bincount(sums.owner, reach)
        if probe.problem.layout:
            allowance += _INEXACT * np.minimum(self.scale[rows], np.abs(self.sample.values[rows]) + 1)
        verdict = differences.measure(
            line, self.sample.values[rows], sums.total, steps,
            noise=self.noise[rows], scale=self.scale[rows], weight=sums.weight, allowance=allowance,
        )  # fmt: skip
        wrong = verdict.wrong & ~self._kinked(sums, verdict)
        counts = np.bincount(sums.owner)
        self.right[entries] = verdict.right[sums.owner]
        alone = (counts == 1)[sums.owner]
        single, at = entries[alone], sums.owner[alone]
        length = sums.move[self.columns[single]]
        self.expected[single] = verdict.estimate[at] / length
        self.error[single] = verdict.error[at] / abs(length)
        self.wrong[single] = wrong[at]
        for at_row in np.flatnonzero(wrong & (counts > 1)):
            if self._searches <= 0:
                self.unsearched += 1
                continue
            self._searches -= 1
            for half in np.array_split(entries[sums.owner == at_row], 2):
                self._examine(half)
