"""A row must depend only on its pattern, so its value must stay the same when other variables move."""

from __future__ import annotations

import time
from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.harness.checking import points
from gefunc_py.harness.checking.probe import Probe, Sample
from gefunc_py.harness.numerics import moves
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.pattern import colour_classes, colour_columns, select

_FEW_ROWS = 48
_LONG_ROW = 24
_SECONDS, _SECONDS_PER_TERM = 10.0, 1e-4


def _subsets(columns: Indices) -> Iterator[Indices]:
    """Yield subsets such that, for any two columns, one holds the first and not the second."""
    if len(columns) <= 6:
        yield from columns[:, None]
        return
    for bit in range((len(columns) - 1).bit_length()):
        chosen = (np.arange(len(columns)) >> bit) % 2 == 1
        yield from (columns[chosen], columns[~chosen])


def _plan(probe: Probe) -> tuple[Mask, csr_array, list[Indices]]:
    """Return the rows that get a trial each, the pattern of the others, and its columns by colour."""
    alone = (np.diff(probe.pattern.indptr) > _LONG_ROW) | (probe.m <= _FEW_ROWS)
    short = select(probe.pattern, ~alone[probe.problem.entry_rows])
    return alone, short, [] if alone.all() else colour_classes(colour_columns(short) + 1)


def _trials(
    probe: Probe, alone: Mask, short: csr_array, colours: list[Indices]
) -> Iterator[tuple[Mask, Indices]]:
    """Yield variables to move, with the rows that hold none of them. Every pair outside the pattern comes up.

    A short row has at most one column of a colour, so the subsets of that colour part it from all the others.
    """
    for colour in colours:
        for columns in _subsets(colour):
            moved = np.zeros(probe.n, bool)
            moved[columns] = True
            yield moved, np.flatnonzero(~alone & ~(short @ moved))
    lengths = np.diff(probe.pattern.indptr)
    for row in np.random.default_rng(0).permutation(np.flatnonzero(alone & (lengths < probe.n))):
        moved = np.ones(probe.n, bool)
        moved[probe.columns(row)] = False
        yield moved, np.array([row])


class _Search:
    """Runs the trials. `open` marks the rows in which no fault has been found yet."""

    def __init__(self, probe: Probe, base: Sample) -> None:
        self.probe, self.base = probe, base
        self.allowed = probe.settings.zero_noise * probe.terms(base) + 10 * probe.noise
        self.open = np.isfinite(base.values) & ~probe.unreliable
        self.found = 0

    def values(self, x: Floats, rows: Indices) -> Floats:
        return self.probe.sample(x, rows, reach="never").values

    def changed(self, values: Floats, rows: Indices) -> Mask:
        return np.abs(values - self.base.values[rows]) > self.allowed[rows]

    def trial(self, moved: Mask, rows: Indices, target: Floats) -> Indices:
        """Move the variables, and return the rows with no value. A library may fail all rows for one."""
        values = self.values(np.where(moved, target, self.base.x), rows)
        for row in rows[self.changed(values, rows)]:
            self.open[row], self.probe.unreliable[row] = False, True
            self.found += 1
            if self.found <= self.probe.notes.most:
                self.note(int(row), np.flatnonzero(moved), target)
        return rows[np.isnan(values)]

    def note(self, row: int, columns: Indices, target: Floats) -> None:
        """Note which of the moved variables changes the row."""
        probe, rows, x = self.probe, np.array([row]), self.base.x
        last = moves.first_change(x, target, columns, lambda at: self.changed(self.values(at, rows), rows)[0])
        column, value = columns[last], self.values(moves.moved(x, target, columns[: last + 1]), rows)[0]
        name = probe.problem.column_name(column)
        text = (
            f"The value changes when {name}, which is not in the row's pattern, moves from {x[column]:.10g} "
            f"to {target[column]:.10g}."
        )
        if probe.problem.fixed[column]:
            text += " It is fixed, which hides this from a solver."
        cause = f"Add {column + 1}*{name} to the =X= row, or mend an index: in C it is x[{column}]."
        facts = {"row": row, "column": column, "x": x, "returned": value, "expected": self.base.values[row]}
        probe.note("dependence_outside_pattern", text, cause, **facts)


def check(probe: Probe, base: Sample) -> None:
    """Move variables far up and far down. A row that then has no value is tried with a small move."""
    search, x, plan = _Search(probe, base), base.x, _plan(probe)
    targets = [points.far(probe.problem, x, up, move_fixed=True) for up in (True, False)]
    near = x + 1e-4 * points.direction(probe.problem, x, 4)
    deadline = time.monotonic() + _SECONDS + _SECONDS_PER_TERM * probe.pattern.nnz
    blind = np.zeros(probe.m, bool)
    for target in targets:
        for moved, rows in _trials(probe, *plan):
            if time.monotonic() > deadline:
                if target is targets[0]:
                    probe.notes.unjudged.append(
                        "Dependence outside the pattern was searched only in part, for time."
                    )
                break
            if len(rows := rows[search.open[rows]]) and len(failed := search.trial(moved, rows, target)):
                blind[search.trial(moved, failed, near)] = True
    probe.notes.at_least("dependence_outside_pattern", search.found)
    probe.notes.checked.append("That each row depends only on its pattern, fixed variables included.")
    if blind.any():
        probe.notes.unjudged.append(
            f"The dependence of {probe.some_rows(blind)}: no value once other variables move."
        )
