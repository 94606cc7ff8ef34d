"""Checks mode 5. Its H·v is the derivative of the Jacobian along v, so one v tests every entry."""

from __future__ import annotations

import numpy as np

from gefunc_py.harness.checking import history, points
from gefunc_py.harness.checking.derivatives import is_close
from gefunc_py.harness.checking.probe import Probe, Sample
from gefunc_py.harness.mock import protocol
from gefunc_py.harness.numerics import differences
from gefunc_py.harness.numerics.differences import EPS, QUICK_STEP, TOLERANCE
from gefunc_py.layout import Floats, Mask
from gefunc_py.pattern import entries_of

_CALL = protocol.call_name(protocol.PRODUCT)
_WRONG = "A second derivative is wrong or missing. Each mixed one belongs in two entries of the product."
_INEXACT = 1e-5  # of a row's terms: what a solver inside an equation may leave in a second derivative


def _judge(
    probe: Probe, base: Sample, v: Floats, returned: Floats, usable: Mask
) -> tuple[Mask, Mask, Floats]:
    """Return the entries that are right, those that are wrong, and what differences give for the latter."""
    x, rows = base.x, probe.problem.entry_rows
    sizes, terms = points.sizes(probe.problem, x, 1), np.abs(base.entries) + np.abs(returned)
    right = usable & differences.confirms(
        probe.line(x, v, np.arange(probe.m), derivatives=True), base.entries, returned, QUICK_STEP,
        EPS * terms * (returned != 0), TOLERANCE * np.abs(returned),
    )  # fmt: skip
    wrong, expected, left = np.zeros_like(right), returned.copy(), np.flatnonzero(usable & ~right)
    if len(left):
        some = np.unique(rows[left])
        line = probe.line(x, v, some, derivatives=True)
        at = np.searchsorted(entries_of(probe.pattern, some), left)
        scale = probe.row_sums(terms, sizes)[rows[left]] / sizes[probe.pattern.indices[left]]
        allowance = (_INEXACT if probe.problem.layout else 1e-12) * scale
        verdict = differences.measure(
            lambda t: line(t)[at], base.entries[left], returned[left], differences.ladder(x, v), scale=scale,
            noise=EPS * terms[left], allowance=allowance + probe.settings.allowance,
        )  # fmt: skip
        right[left], wrong[left], expected[left] = verdict.right, verdict.wrong, verdict.expected
    return right, wrong, expected


def _fresh(probe: Probe, x: Floats, v: Floats, other: Floats) -> Sample:
    """Ask for a product after calls at another point, so that no cache can supply it."""
    probe.products(other, v)
    probe.sample(other, dodrv=True)
    probe.sample(x, dodrv=True)
    return probe.products(x, v, inspect=True)


def _check_history(probe: Probe, x: Floats, other: Floats, v: Floats, w: Floats, usable: Mask) -> None:
    right = _fresh(probe, x, v, other).entries
    allowed = 1e-8 * probe.row_sums(np.abs(right))[probe.problem.entry_rows]

    def note(got: Floats, when: str, cause: str, fault: bool) -> None:
        differs = usable & np.isfinite(right) & ~(np.abs(right - got) <= allowed)
        for entry in probe.notes.listed("stale_product", differs, fault):
            facts = {"entry": entry, "x": x, "returned": got[entry], "expected": right[entry], "call": _CALL}
            probe.note("stale_product", f"The product is different {when}.", cause, fault, **facts)

    _fresh(probe, x, w, other)
    cause = "No flag says that the vector has changed. Compute the product in every call, or compare v."
    note(probe.products(x, v, newpt=False).entries, "for a second vector at one point", cause, True)
    probe.sample(other, dodrv=True)
    cause = "Mode 5 uses what mode 3 left behind. Nothing promises that mode 3 comes first at a point."
    note(probe.products(x, v).entries, "when mode 5 is the first call at a point", cause, False)
    expected = history.settled(probe, x)
    probe.sample(other, dodrv=True)
    probe.products(x, v)
    got = probe.sample(x, dodrv=True, newpt=False)
    history.compare(
        probe, expected, got, "stale_cache", "when mode 5 came first at the point", history.STALE, False
    )


def check(probe: Probe, base: Sample, other: Floats, trusted: Mask) -> None:
    """Check the products of the `trusted` entries, whose first derivatives were not found wrong."""
    x, problem, notes = base.x, probe.problem, probe.notes
    usable = trusted & np.isfinite(base.entries) & ~probe.unreliable[problem.entry_rows]
    dense = points.direction(problem, x, 6)
    sparse = dense * np.random.default_rng(7).choice([0, 0, 0.7, -1.3], probe.n) * ~problem.fixed
    judged, failed = np.zeros((2, probe.pattern.nnz), bool)
    for v in (dense, sparse):
        sample = _fresh(probe, x, v, other)
        returned = sample.entries
        right, wrong, expected = _judge(probe, base, v, returned, usable & np.isfinite(returned) & ~failed)
        if wrong.any():
            _diagnose(probe, x, other, v, wrong, returned, expected)
        judged, failed = judged | right | wrong, failed | wrong
        probe.note_strays(sample.strays, "Mode 5", "The index is wrong.", x=x, call=_CALL)
    _check_history(probe, x, other, dense, sparse, usable & ~failed)
    notes.checked.append(
        f"Mode 5's products, against differences of the derivatives: {judged.sum():,} entries."
    )
    if (left := usable & ~judged).any():
        notes.unjudged.append(
            f"The products of {probe.some_entries(left)}: no value, or no sharp difference."
        )


def _diagnose(
    probe: Probe, x: Floats, other: Floats, v: Floats, wrong: Mask, returned: Floats, expected: Floats
) -> None:
    """Note the wrong products, each with its likely cause."""
    uses_x = np.nan_to_num(_fresh(probe, x, np.zeros(probe.n), other).entries) != 0
    for kind, where in (("product_uses_x", uses_x), ("wrong_product", ~uses_x)):
        for entry in probe.notes.listed(kind, wrong & where):
            text, cause = "The product disagrees with the first derivatives.", _WRONG
            if uses_x[entry]:
                text = "The product is wrong, and is not 0 when the vector is 0."
                cause = "It uses x in place of v. The point is x[0..n-1], and the vector is x[n..2n-1]."
            elif is_close(returned[entry], -expected[entry]):
                cause = "It has the wrong sign."
            shown = ", ".join(f"{v[j]:.6g}" for j in probe.columns(probe.problem.entry_rows[entry])[:6])
            facts = {"entry": entry, "x": x, "returned": returned[entry], "expected": expected[entry]}
            probe.note(kind, text, cause, call=f"{_CALL}, with the row's v = {shown}", **facts)
