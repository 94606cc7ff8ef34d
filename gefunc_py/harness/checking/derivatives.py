"""Reports the first derivatives that are wrong, each with its likely cause."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gefunc_py.harness.checking.constants import NOT_LINEAR
from gefunc_py.harness.checking.jacobian import JacobianComparison
from gefunc_py.harness.checking.probe import Probe
from gefunc_py.harness.mock.protocol import is_poison
from gefunc_py.layout import Mask

_MOST_DIAGNOSED = 200


def is_close(a: float, b: float, error: float = 0.0) -> bool:
    return bool(a != 0 and abs(a - b) <= 1e-5 * abs(a) + min(10 * error, 0.01 * abs(a)))


def _factor_hint(returned: float, expected: float) -> str:
    if returned == 0:
        return "A term of the value is missing from the derivative."
    for factor in (2, 3, 4, 10):
        for ratio, how in ((factor, "large"), (1 / factor, "small")):
            if is_close(returned, ratio * expected):
                return f"It is {factor} times too {how}. Look for a factor, such as one from the chain rule."
    if abs(returned - expected) < 1e-2 * abs(expected):
        return (
            f"It is off by 1 part in {abs(expected / (returned - expected)):,.0f}. Look for a rounded "
            "constant, a small missing term, or a loose tolerance in a solver inside the row."
        )
    return "The formula for this derivative does not belong to the formula for the value."


class _Diagnosis:
    """Explains the entries that are wrong or unwritten at one point."""

    def __init__(self, probe: Probe, found: JacobianComparison) -> None:
        self.probe, self.found, self.sample = probe, found, found.sample
        self.unwritten = is_poison(self.sample.raw.entries) & (self.sample.raw.codes == 0)[found.rows]
        self.faulty = self.unwritten | (found.wrong & np.isfinite(self.sample.entries))

    def _misplaced(self, entry: int) -> int | None:
        """Return the position in d that holds the number which belongs to this entry."""
        found, row = self.found, self.found.rows[entry]
        first, last = self.probe.pattern.indptr[row : row + 2]
        others = first + np.flatnonzero(self.faulty[first:last])[:_MOST_DIAGNOSED]
        written = {int(found.columns[e]): self.sample.entries[e] for e in others if e != entry}
        written |= {at: value for owner, at, value in self.sample.strays if owner == row}
        expected, error = found.expected[entry], found.error[entry]
        return next((at for at, value in written.items() if is_close(value, expected, error)), None)

    def _adds(self, entry: int) -> bool:
        """Tell whether the library adds to d instead of setting it, which leaves POISON as it was."""
        row = self.found.rows[entry]
        again = self.probe.sample(self.sample.x, np.array([row]), dodrv=True, blank=0.375)
        return bool(again.entries[entry - self.probe.pattern.indptr[row]] != 0.375)

    def explain(self, entry: int) -> tuple[str, str, str]:
        """Return the kind, the message and the cause of the finding for an entry."""
        returned, expected = self.sample.entries[entry], self.found.expected[entry]
        slot = self.found.columns[entry]
        if is_close(returned, -expected, self.found.error[entry]):
            return "wrong_sign", "The derivative has the wrong sign.", "A minus is missing, or one too many."
        if (at := self._misplaced(entry)) is not None:
            cause = (
                "d goes by the variable's index in the =X= rows, not by its place in the row: variable j has "
                "d[j - 1] in C and d(j) in Fortran."
            )
            return "wrong_slot", f"The derivative belongs in d[{slot}], and was written to d[{at}].", cause
        if not self.unwritten[entry]:
            cause = _factor_hint(returned, expected)
            return "wrong_derivative", "The derivative disagrees with the values.", cause
        text = f"d[{slot}] was not written, so a solver would use what an earlier row left there."
        cause = "Write every derivative of the row's pattern in each call, constants and zeros too."
        if self._adds(entry):
            text = f"The library builds on what d[{slot}] held before the call."
            cause = "d is not cleared in mode 3. Set the entry before adding to it."
        return "unwritten_derivative", text, cause

    def note(self, entry: int, kind: str, message: str, cause: str) -> None:
        returned, expected = self.sample.entries[entry], self.found.expected[entry]
        if abs(expected) <= self.found.error[entry]:
            expected = 0.0
        self.probe.note(
            kind, message, cause, entry=entry, x=self.sample.x,
            returned=None if np.isnan(returned) else returned,
            expected=None if np.isnan(expected) else expected,
        )  # fmt: skip


def report(probe: Probe, comparisons: Sequence[JacobianComparison], constant: Mask) -> Mask:
    """Note what is wrong, and return those entries.

    Each is diagnosed at the last point where it is wrong, since coincidences are common at a start, and
    shown at the first where the diagnosis is the same.
    """
    diagnoses = [_Diagnosis(probe, each) for each in comparisons]
    faulty = np.logical_or.reduce([each.faulty for each in diagnoses])
    entries, kind, explained = np.flatnonzero(faulty), "", set()
    kinds: list[str] = []
    for entry in entries[: max(_MOST_DIAGNOSED, probe.notes.most)]:
        there = [(each, each.explain(entry)) for each in diagnoses if each.faulty[entry]]
        kind = there[-1][1][0]
        shown, words = next((each, words) for each, words in there if words[0] == kind)
        values = [each.sample.entries[entry] if each.found.right[entry] else each.found.expected[entry]
                  for each in diagnoses]  # fmt: skip
        if constant[entry] and kind == "wrong_derivative" and np.ptp(values) > 1e-4 * np.abs(values).max():
            text = "Mode 4 declares this derivative constant, and the slope of the values varies."
            words = "varying_constant", text, NOT_LINEAR
        if kind == "wrong_slot":
            explained.add(int(probe.problem.entry_rows[entry]))
        kinds.append(words[0])
        shown.note(entry, *words)
    if kinds:
        rest = len(entries) - len(kinds) + max(each.unsearched for each in comparisons)
        probe.notes.at_least(kinds[-1], kinds.count(kinds[-1]) + rest)
    if len(entries) == len(kinds) or "wrong_slot" not in kinds:
        cause = "The solver ignores it. Add the term to the =X= row, or mend the index."
        for each in comparisons:
            strays = (stray for stray in each.sample.strays if stray[0] not in explained)
            probe.note_strays(strays, "The library", cause, x=each.sample.x)
    return faulty
