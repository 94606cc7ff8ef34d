"""A result must depend on the point alone, so it is asked for again in the other ways that solvers ask.

Newpt is always truthful here, so a library that relies on it correctly passes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gefunc_py.harness.checking import points
from gefunc_py.harness.checking.probe import Probe, Sample
from gefunc_py.harness.numerics.differences import granularity
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.pattern import entries_of

_SINGLE_MOVES = 8
_ROUNDING = 1e-9  # of a row's terms: other flags may take other code, which rounds otherwise
STALE = (
    "A cache is not refreshed. Newpt is 1 only on the first call at a point, whatever its row, mode and "
    "flags: mark everything as old then, before using any of it."
)
_REPEAT = "stale_cache", STALE
_ORDER = "order_dependence", "A row uses what another row's call left behind. Solvers call rows in any order."
_FLAGS = "flag_dependence", "Dofunc and Dodrv are independent. Each result must be right without the other."


def _differing(probe: Probe, a: Sample, b: Sample) -> tuple[Mask, Mask]:
    """Return the values and the derivatives that `a` has, and `b` does not match."""
    rows, sizes = probe.problem.entry_rows, points.sizes(probe.problem, a.x, 1)
    allowed = _ROUNDING * probe.terms(a, 1.0) + 10 * probe.noise
    values = ~(np.abs(a.values - b.values) <= allowed)
    entries = ~(np.abs(a.entries - b.entries) * sizes[probe.pattern.indices] <= allowed[rows])
    usable = np.isfinite(a.values) & ~probe.unreliable
    return values & usable, entries & np.isfinite(a.entries) & usable[rows]


def matches(probe: Probe, a: Sample, b: Sample) -> bool:
    return not any(mask.any() for mask in _differing(probe, a, b))


def compare(
    probe: Probe, right: Sample, got: Sample, kind: str, when: str, cause: str, fault: bool = True
) -> None:
    """Note one difference for each row. Such rows are left out from then on."""
    values, entries = _differing(probe, right, got)
    failed = values | (probe.row_sums(entries) > 0)
    for row in probe.notes.listed(kind, failed, fault):
        if values[row]:
            what, facts = "value", {"row": row, "returned": got.values[row], "expected": right.values[row]}
        else:
            what, at = "derivative", probe.pattern.indptr[row] + entries[probe.pattern.indptr[row] :].argmax()
            facts = {"entry": at, "returned": got.entries[at], "expected": right.entries[at]}
        probe.note(kind, f"The {what} is different {when}.", cause, fault, x=right.x, **facts)
    probe.unreliable |= failed & fault


def settled(probe: Probe, x: Floats, newpt: bool = True) -> Sample:
    """Sweep twice and return the second result, which a stale cache is less likely to spoil."""
    probe.sample(x, dodrv=True)
    return probe.sample(x, dodrv=True, newpt=newpt)


def check_repeats(probe: Probe, base: Sample) -> None:
    runs = np.array([probe.sample(base.x, dodrv=True).values for _ in range(5)])
    low, high = runs.min(axis=0), runs.max(axis=0)
    allowed = probe.settings.zero_noise * probe.terms(base, 1.0)
    last_digits = high - low <= np.fmin(8 * granularity(runs).min(axis=0), _ROUNDING * probe.terms(base, 1.0))
    noisy = (high - low > allowed) & ~last_digits
    cause = "Look for random numbers, memory that is never set, or a solver that starts from its last result."
    for row in probe.notes.listed("noisy_values", noisy):
        text = f"The same call at the same point gives values that differ by {high[row] - low[row]:.1g}."
        probe.note("noisy_values", text, cause, row=row, x=base.x, returned=high[row], expected=low[row])
    probe.noise[noisy] = (high - low)[noisy]
    probe.unreliable |= noisy


def _in_order(probe: Probe, x: Floats, rows: Indices) -> Sample:
    got = probe.sample(x, rows, dodrv=True)
    values, entries = np.empty(probe.m), np.empty(probe.pattern.nnz)
    values[rows], entries[entries_of(probe.pattern, rows)] = got.values, got.entries
    return Sample(x, values, entries, got.raw)


def _apart(probe: Probe, x: Floats, values_first: bool) -> Sample:
    first = probe.sample(x, dofunc=values_first, dodrv=not values_first)
    second = probe.sample(x, dofunc=not values_first, dodrv=values_first, newpt=False)
    values, derivatives = (first, second) if values_first else (second, first)
    return Sample(x, values.values, derivatives.entries, second.raw)


def check_orders(probe: Probe, base: Sample, other: Floats) -> None:
    x, rows = base.x, np.arange(probe.m)
    shuffled = np.random.default_rng(0).permutation(rows)
    ways: list[tuple[str, Callable[[], Sample], tuple[str, str]]] = [
        ("when the call is repeated with Newpt = 0", lambda: settled(probe, x, False), _REPEAT),
        ("in the first sweep at a point", lambda: _in_order(probe, x, rows), _ORDER),
        ("when the rows come in reverse", lambda: _in_order(probe, x, rows[::-1]), _ORDER),
        ("when the rows come in another order", lambda: _in_order(probe, x, shuffled), _ORDER),
        ("when values are asked for first, and derivatives after", lambda: _apart(probe, x, True), _FLAGS),
        ("when derivatives are asked for first, and values after", lambda: _apart(probe, x, False), _FLAGS),
    ]
    for when, ask, (kind, cause) in ways:
        settled(probe, other)
        got = ask()
        if not matches(probe, base, got):
            settled(probe, x)
            compare(probe, base, ask(), kind, when, cause)
            compare(probe, base, got, "stale_cache", f"{when}, just after another point", STALE)


def check_single_moves(probe: Probe, base: Sample, other: Floats) -> None:
    """Look for a cache that watches only some of the variables."""
    movable = np.flatnonzero(base.x != other)
    chosen = np.linspace(0, len(movable) - 1, min(_SINGLE_MOVES, len(movable)), dtype=int)
    for column in movable[np.unique(chosen)]:
        x = base.x.copy()
        x[column] = (x[column] + other[column]) / 2
        probe.sample(base.x, dodrv=True)
        got = probe.sample(x, dodrv=True)
        probe.sample(other, dodrv=True)
        when = f"when only {probe.problem.column_name(column)} has moved since the last point"
        compare(probe, probe.sample(x, dodrv=True), got, "stale_cache", when, STALE)
