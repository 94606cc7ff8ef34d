"""Mode 4 must write only the derivatives that are constant, and as many as mode 1 declared."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gefunc_py.harness.checking.probe import Probe, Sample
from gefunc_py.harness.mock import protocol
from gefunc_py.harness.mock.protocol import is_poison
from gefunc_py.layout import Mask

NOT_LINEAR = "The row is not linear in this variable. Compute it in mode 3 only."
_CALL = protocol.call_name(protocol.CONSTANTS)


def ask(probe: Probe) -> Sample:
    """Call mode 4. x is a NaN other than the one that marks unwritten entries, so that any use shows."""
    x = np.full(probe.n, np.nan)
    return probe.sample(x, mode=protocol.CONSTANTS, dofunc=False, newpt=False, reach="sure", inspect=True)


def _cleared(probe: Probe, asked: Sample, written: Mask, varies: Mask) -> Mask:
    """Note and return the rows in which mode 4 wrote zeros all over d."""
    cleared = np.zeros(probe.m, bool)
    cleared[[row for row, at, value in asked.strays if value == 0 and 0 <= at < probe.n]] = True
    if written.sum() > probe.declared_constants:
        cleared |= (probe.row_sums(varies & (asked.entries == 0)) > 0) & (probe.row_sums(~written) == 0)
    text = "Mode 4 writes zeros where there is no constant, so the solver takes those derivatives for 0."
    cause = "Do not clear d in mode 4. Write the constant entries, and leave every other untouched."
    for row in probe.notes.listed("constants_clear_d", cleared):
        probe.note("constants_clear_d", text, cause, row=row, call=_CALL)
    return cleared


def _differs(probe: Probe, asked: Sample, samples: Sequence[Sample]) -> tuple[Mask, Mask]:
    """Return where mode 3 differs from mode 4, and where it differs between the samples."""
    rows, seen = probe.problem.entry_rows, np.array([sample.entries for sample in samples])
    row_sizes = np.min([probe.row_sums(np.abs(each)) for each in seen], axis=0)
    allowed = max(1e-12, probe.settings.zero_noise) * (np.abs(asked.entries) + 1e-3 * row_sizes[rows])
    differs = (np.abs(seen - asked.entries) > allowed).any(axis=0) & ~probe.unreliable[rows]
    return differs, np.fmax.reduce(seen) - np.fmin.reduce(seen) > allowed


def compare(probe: Probe, asked: Sample, samples: Sequence[Sample], among: Mask) -> Mask:
    """Note the constants that mode 3 contradicts at the samples, and return the others."""
    declared, (differs, varies) = asked.entries, _differs(probe, asked, samples)
    varying = "Mode 4 declares this derivative constant, and in mode 3 it varies from point to point."
    unequal = "Mode 4 and mode 3 give different values for this constant derivative."
    for kind, where, text, cause in (
        ("varying_constant", varies, varying, NOT_LINEAR),
        ("wrong_constant", ~varies, unequal, "One of the two is mistyped."),
    ):
        for entry in probe.notes.listed(kind, among & differs & where):
            gaps = [abs(each.entries[entry] - declared[entry]) for each in samples]
            sample = samples[int(np.nanargmax(gaps))]
            numbers = {"returned": declared[entry], "expected": sample.entries[entry]}
            probe.note(kind, text, cause, entry=entry, x=sample.x, call=_CALL, **numbers)
    return among & ~differs


def check(probe: Probe, asked: Sample, samples: Sequence[Sample]) -> Mask:
    """Check mode 4, and return the entries that it rightly declares constant."""
    notes, declared = probe.notes, asked.entries
    written = ~is_poison(declared)
    cleared = _cleared(probe, asked, written, _differs(probe, asked, samples)[0])
    if cleared.any():
        written &= declared != 0

    for row in np.flatnonzero(asked.raw.codes == 1)[:1]:
        text = "Mode 4 returned 1, which is for points where a row has no value."
        probe.note("bad_return_code", text, "Mode 4 has no point. Return 0.", row=row, call=_CALL)
    strays = (stray for stray in asked.strays if stray[2] != 0)
    probe.note_strays(strays, "Mode 4", "The index or the row is wrong.", call=_CALL)
    if written.sum() != probe.declared_constants and not cleared.any():
        text = f"Mode 1 sets ConstDeriv to {probe.declared_constants}, and mode 4 writes {written.sum()}."
        cause = "ConstDeriv is the number of constant derivatives in all rows together, not a flag."
        probe.note("constant_count", text, cause, returned=probe.declared_constants, expected=written.sum())
    for entry in notes.listed("varying_constant", written & ~np.isfinite(declared)):
        text = f"Mode 4 gives {declared[entry]}. It seems to use x, which is undefined there."
        cause = "A derivative that needs x is not constant. Compute it in mode 3 only."
        probe.note("varying_constant", text, cause, entry=entry, call=_CALL)
    notes.checked.append(f"The constant derivatives of mode 4 ({written.sum():,}), at {len(samples)} points.")
    return compare(probe, asked, samples, written & np.isfinite(declared))
