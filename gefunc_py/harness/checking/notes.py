"""Collects the findings of a check into a report."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from gefunc_py.harness.report import Finding, Report
from gefunc_py.layout import Mask


class ReportBuilder:
    """Lists `most` findings of each kind, once for each place, and counts the rest."""

    def __init__(self, most: int) -> None:
        self.most = most
        self.faults: list[Finding] = []
        self.warnings: list[Finding] = []
        self.checked: list[str] = []
        self.unjudged: list[str] = []
        self.messages: list[str] = []
        self._places: set[tuple[object, ...]] = set()
        self._counts: Counter[tuple[str, bool]] = Counter()

    def add(self, finding: Finding, fault: bool = True) -> None:
        where = finding.row, finding.variable, None if finding.row else finding.call or finding.message
        if {(finding.kind, *where, True), (finding.kind, *where, fault)} & self._places:
            return
        self._places.add((finding.kind, *where, fault))
        self._counts[finding.kind, fault] += 1
        if self._counts[finding.kind, fault] <= self.most:
            (self.faults if fault else self.warnings).append(finding)

    def listed(self, kind: str, places: Mask, fault: bool = True) -> Iterator[int]:
        """Yield those of the places whose findings will be listed, and then count one for every place."""
        yield from np.flatnonzero(places)[: self.most].tolist()
        self.at_least(kind, int(places.sum()), fault)

    def at_least(self, kind: str, count: int, fault: bool = True) -> None:
        """Raise the count of a kind. Counts are not added up, as the same places recur at several points."""
        self._counts[kind, fault] = max(self._counts[kind, fault], count)

    def has(self, kind: str) -> bool:
        return any(finding.kind == kind for finding in self.faults)

    def report(self) -> Report:
        omitted = {}
        for listed, fault in ((self.warnings, False), (self.faults, True)):
            for kind, shown in Counter(finding.kind for finding in listed).items():
                omitted[kind] = self._counts[kind, fault] - shown
        return Report(
            tuple(self.faults),
            tuple(warning for warning in self.warnings if not self.has(warning.kind)),
            tuple(dict.fromkeys(self.unjudged)),
            tuple(dict.fromkeys(self.checked)),
            {kind: count for kind, count in omitted.items() if count},
            tuple(self.messages),
        )
