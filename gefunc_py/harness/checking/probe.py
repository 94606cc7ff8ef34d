"""Calls the library that is being checked, and notes every breach of the protocol on the way."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from gefunc_py.harness.checking.notes import ReportBuilder
from gefunc_py.harness.checking.settings import Settings
from gefunc_py.harness.mock import protocol
from gefunc_py.harness.mock.host import LoadedLibrary, Message, Reply, Slot, StrayWrite, SweepReply
from gefunc_py.harness.mock.protocol import is_poison
from gefunc_py.harness.mock.session import quoted
from gefunc_py.harness.numerics.differences import Line
from gefunc_py.harness.problem import Problem
from gefunc_py.harness.report import Finding
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.pattern import entries_of, times

# Whether a solver would come to a point. It never moves a fixed variable.
Reach = Literal["sure", "possible", "never"]
Stray = tuple[int, int, float]  # a write to d outside the pattern: the row, the position and the value

_SHOWN_VARIABLES = 6
_SHOWN_MESSAGES = 20
_INSPECTION_WORK = 2e7
_ALWAYS_INSPECTED = 1e4  # rows times variables
_FATAL_CAUSES = {
    protocol.EVALUATE: "2 ends the solve. Where a row has no value, return 1.",
    protocol.CONSTANTS: "Mode 1 set ConstDeriv, so mode 4 must serve every row.",
    protocol.PRODUCT: "Mode 1 set HVProd, so mode 5 must serve every row.",
}


class CannotGoOn(Exception):
    """A finding has been noted, after which no solver would go on."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The results of a sweep at one point. Any that is unwritten, or came with an error code, is NaN."""

    x: Floats
    values: Floats
    entries: Floats
    raw: SweepReply
    strays: list[Stray] = field(default_factory=list)


class Probe:
    """A library under check, with what the checks have learnt about it so far."""

    loaded: LoadedLibrary

    def __init__(self, problem: Problem, settings: Settings, notes: ReportBuilder) -> None:
        self.problem, self.settings, self.notes = problem, settings, notes
        self.pattern = problem.pattern
        self.m, self.n = self.pattern.shape
        self.is_open = self.is_initialised = False
        self._is_starting = True
        self.is_small = self.m * self.n <= _ALWAYS_INSPECTED
        self.last_point: Floats | None = None
        self.declared_constants, self.offers_products = 0, False
        self.sweep_seconds = np.inf  # of the fastest sweep of all rows at a new point
        self.noise = np.zeros(self.m)  # of each row's value, once measured
        self.unreliable = np.zeros(self.m, bool)  # rows with a fault that makes differences meaningless

    @property
    def has_constants(self) -> bool:
        """Whether a solver would call mode 4."""
        return bool(self.declared_constants) and self.problem.calls_every_mode

    @property
    def has_products(self) -> bool:
        """Whether a solver would call mode 5."""
        return self.offers_products and self.problem.calls_every_mode

    def columns(self, row: int) -> Indices:
        return self.pattern.indices[self.pattern.indptr[row] : self.pattern.indptr[row + 1]]

    def row_sums(self, entries: Floats | Mask, weights: Floats | None = None) -> Floats:
        """Add up each row's entries, times a weight for each variable. A NaN counts as 0."""
        return times(self.pattern, np.nan_to_num(entries), np.ones(self.n) if weights is None else weights)

    def terms(self, sample: Sample, least: float = 0.0) -> Floats:
        """Return the size of each row's terms, with every variable taken as at least `least`."""
        sizes = np.maximum(np.abs(sample.x), least)
        return np.abs(sample.values) + self.row_sums(np.abs(sample.entries), sizes)

    def note(
        self, kind: str, message: str, cause: str, fault: bool = True, *, row: Any = None, column: Any = None,
        entry: Any = None, x: Floats | None = None, returned: Any = None, expected: Any = None,
        call: str | None = None,
    ) -> None:  # fmt: skip
        """Note a fault or a warning. It lies at a `row` and a `column`, or at an `entry`, counted from 0."""
        if entry is not None:
            row, column = self.problem.entry_rows[entry], self.pattern.indices[entry]
        row = None if row is None or not 0 <= row < self.m else int(row)
        shown = (
            [*range(min(self.n, _SHOWN_VARIABLES))] if row is None else self.columns(row)[:_SHOWN_VARIABLES]
        )
        shown = sorted({*map(int, shown), *([] if column is None else [int(column)])})
        name = self.problem.column_name
        returned, expected = (None if value is None else float(value) + 0.0 for value in (returned, expected))
        finding = Finding(
            kind, message, cause,
            None if row is None else self.problem.row_name(row),
            None if column is None else name(int(column)),
            {} if x is None else {name(j): float(x[j]) for j in shown},
            returned, expected, call,
        )  # fmt: skip
        self.notes.add(finding, fault)

    def note_strays(self, strays: Iterable[Stray], writer: str, cause: str, **facts: Any) -> None:
        """Note each write to d for a variable that is not in the row's pattern."""
        kind = "derivative_outside_pattern"
        for row, at, value in strays:
            if 0 <= at < self.n:
                text = f"{writer} wrote d[{at}], and this variable is not in the row's pattern."
                self.note(kind, text, cause, row=row, column=at, returned=value, **facts)

    def some_rows(self, rows: Mask) -> str:
        return _some(rows, self.problem.row_name)

    def some_entries(self, entries: Mask) -> str:
        problem, rows, columns = self.problem, self.problem.entry_rows, self.pattern.indices
        return _some(entries, lambda k: f"{problem.row_name(rows[k])} in {problem.column_name(columns[k])}")

    def open(self) -> None:
        self.last_point = None
        self.loaded = self.problem.open()
        self.loaded.listener = self.on_message
        self.is_open, self.is_initialised = True, False

    def kill(self) -> None:
        if self.is_open:
            self.loaded.host.process.close()
        self.is_open = self.is_initialised = False

    def on_message(self, message: Message) -> None:
        said = self.notes.messages
        if len(said) < _SHOWN_MESSAGES and self._is_starting and message.text not in ("", *said):
            said.append(message.text)
        if message.defect:
            route = "buffered message" if message.buffered else "message"
            cause = (
                f"Send one line at a time, of at most {protocol.LONGEST_LINE} printable characters, with its "
                "exact length. Hosts garble other text, or crash on it."
            )
            text = f"The {route} {message.text[:60]!r} {message.defect}."
            self.note("bad_message", text, cause, row=message.eqno - 1)

    def initialise(self, arrays: bool = True) -> None:
        self.last_point = None
        reply = self.loaded.initialise(arrays=arrays)
        self._is_starting = False
        sizes = f"{self.m} rows, {self.n} variables and {self.pattern.nnz} terms"
        cause = f"It was told of {sizes}. Check the pattern, and any file that it needs (--data, --scratch)."
        self.inspect_reply(reply, protocol.INITIALISE, cause)
        if wanted := reply.icntr[Slot.GETFIL]:
            text = f"Mode 1 keeps asking for the path {wanted}, even once it has been delivered."
            if wanted not in self.loaded.paths:
                text = f"Mode 1 sets Getfil to {wanted}, and the paths are 11 to 14."
            cause = "Set Getfil only until Smode shows that the path has come."
            self.note("bad_handshake", text, cause, call=protocol.call_name(protocol.INITIALISE))
            raise CannotGoOn
        self.declared_constants = int(reply.icntr[Slot.CONST_DERIV])
        self.offers_products = bool(reply.icntr[Slot.HV_PROD])
        self.is_initialised = True

    def terminate(self, arrays: bool = True) -> None:
        self.is_initialised, self.last_point = False, None
        self.inspect_reply(self.loaded.terminate(arrays=arrays), protocol.TERMINATE, "Return 0 from mode 2.")

    def inspect_reply(self, reply: Reply, mode: int, cause: str) -> None:
        call = protocol.call_name(mode)
        for write in reply.stray_writes[:3]:
            self._note_write(write, None, None, call)
        if reply.code:
            text = f"The library returned {reply.code}.{quoted(reply.messages)}"
            self.note("fatal_return", text, cause, call=call)
            if mode == protocol.INITIALISE:
                raise CannotGoOn

    def _note_write(self, write: StrayWrite, row: int | None, x: Floats | None, call: str) -> None:
        array, at, value = write.array, write.index, write.value
        facts: dict[str, Any] = {"row": row, "x": x, "call": call}
        if array == "x" and 0 <= at < (self.n if x is None else len(x)):
            text = f"The library wrote to x[{at}]."
            cause = "x belongs to the solver, which goes on from the changed point. Work on a copy."
            was = None if x is None else x[at]
            self.note("writes_x", text, cause, column=at % self.n, returned=value, expected=was, **facts)
        elif array == "icntr" and 0 <= at <= Slot.NEWPT:
            text = f"The library changed icntr[{at}], the solver's {Slot(at).name.title()}."
            self.note("writes_control", text, "Copy the slot to a variable of your own.", False)
        else:
            text = f"The library wrote to {array}[{at}], outside the array."
            cause = "An index is off. In C, variable j has d[j - 1], and icntr has icntr[0] ints."
            written = None if array == "icntr" else value
            self.note("buffer_overrun", text, cause, returned=written, **facts)

    def _strays(self, sweep: SweepReply, x: Floats, rows: Indices, options: dict[str, Any]) -> list[Stray]:
        """Note the stray writes, and return those on d. A batch that has one is called again, row by row."""
        placed = [(int(rows[t.last]), t) for t in sweep.stray_writes if t.first >= t.last]
        for first, last in sorted({(t.first, t.last) for t in sweep.stray_writes if t.first < t.last})[:3]:
            batch = rows[first : last + 1]
            again = self.loaded.sweep(x, batch, **{**options, "stride": 1})
            placed += [(int(batch[t.last]), t) for t in again.stray_writes]
        strays = []
        for row, write in placed:
            if write.array == "d":
                strays.append((row, write.index, write.value))
            if write.array != "d" or not 0 <= write.index < self.n:
                self._note_write(write, row, self.last_point, _call(row, options))
        return strays

    def _bounded(self, row: int) -> bool:
        columns = self.columns(row)
        return bool(np.isfinite([self.problem.lower[columns], self.problem.upper[columns]]).all())

    def _codes(self, sweep: SweepReply, rows: Indices, reach: Reach, options: dict[str, Any]) -> None:
        """Note a code other than 0 and 1. If no solver need meet it, start the library again and go on."""
        for at in np.flatnonzero((sweep.codes < 0) | (sweep.codes > 1))[:1]:
            code, row, mode = sweep.codes[at], rows[at], options.get("mode", protocol.EVALUATE)
            fault = (
                reach == "sure"
                or code != 2
                or (mode != protocol.EVALUATE and reach != "never")
                or (reach == "possible" and self._bounded(row))
            )
            kind, cause = "fatal_return", _FATAL_CAUSES[mode]
            if code != 2:
                kind, cause = "bad_return_code", "Return 0, 1 or 2. Look for a path with no `return`."
            text = f"The library returned {code}.{quoted(sweep.messages, 5)}"
            if fault or reach == "possible":
                self.note(kind, text, cause, fault, row=row, x=self.last_point, call=_call(row, options))
            if fault:
                raise CannotGoOn
            self.terminate()
            self.initialise()

    def _numbers(self, numbers: Floats, owners: Indices, good: Mask, reach: Reach, options: dict[str, Any],
                 columns: Indices | None = None) -> Floats:  # fmt: skip
        """Return the numbers with NaN for those that are unusable, and note those that are faults."""
        usable = good & np.isfinite(numbers)
        if usable.all():
            return numbers
        poison, product = is_poison(numbers), options.get("mode") == protocol.PRODUCT
        bad, is_reached = good & ~usable & ~poison, reach != "never"

        def facts(at: int) -> dict[str, Any]:
            return {"row": owners[at], "x": self.last_point, "call": _call(owners[at], options)}

        if is_reached and bad.any():
            # Overflow far from the start may be beyond any solver's reach. A NaN value is a missing guard.
            undefined = columns is None and bool(np.isnan(numbers[bad]).any())
            fault = reach == "sure" or undefined or self._bounded(owners[bad.argmax()])
            what = "value" if columns is None else "product" if product else "derivative"
            cause = "Test the result with isfinite, and return 1 so that the solver backs off."
            if reach != "sure":
                cause += " If bounds keep a solver from this point, give them (--lower, --upper)."
            for at in self.notes.listed("not_finite", bad, fault):
                text = f"The {what} is {numbers[at]}, and the return code is 0."
                column = None if columns is None else columns[at]
                self.note("not_finite", text, cause, fault, column=column, returned=numbers[at], **facts(at))
        if is_reached and columns is None:
            cause = "Set *f whenever Dofunc is set, even with Dodrv, and read nothing outside x[0..n-1]."
            for at in self.notes.listed("unwritten_value", good & poison):
                self.note("unwritten_value", "The library returned 0 and no value.", cause, **facts(at))
        return np.where(usable, numbers, np.nan)

    def sample(
        self, x: Floats, rows: Indices | None = None, *, reach: Reach = "possible", inspect: bool = False,
        **options: Any,
    ) -> Sample:  # fmt: skip
        """Run a sweep with the options of `LoadedLibrary.sweep`. Newpt is set, unless they say otherwise."""
        options = {"newpt": True, "dofunc": True, "dodrv": False, **options}
        mode = options.get("mode", protocol.EVALUATE)
        order = np.arange(self.m) if rows is None else rows
        if inspect or self.is_small:
            options["stride"] = int(1 + len(order) * self.n // max(_INSPECTION_WORK, 10 * self.pattern.nnz))
        moved = self.last_point is not None and not np.array_equal(x, self.last_point)
        self.last_point = None if mode == protocol.CONSTANTS else x
        began = time.perf_counter()
        sweep = self.loaded.sweep(x, rows, **options)
        if rows is None and moved and mode == protocol.EVALUATE:
            self.sweep_seconds = min(self.sweep_seconds, time.perf_counter() - began)
        strays = self._strays(sweep, x, order, options) if sweep.stray_writes else []
        self._codes(sweep, order, reach, options)
        good, values, entries = sweep.codes == 0, sweep.values, sweep.entries
        if options["dofunc"]:
            values = self._numbers(values, order, good, reach, options)
        if len(entries) and mode != protocol.CONSTANTS:
            at = slice(None) if rows is None else entries_of(self.pattern, rows)
            good = np.repeat(good, np.diff(self.pattern.indptr)[order])
            owners, columns = self.problem.entry_rows[at], self.pattern.indices[at]
            entries = self._numbers(entries, owners, good, reach, options, columns)
        return Sample(x, values, entries, sweep, strays)

    def products(self, x: Floats, v: Floats, rows: Indices | None = None, **options: Any) -> Sample:
        return self.sample(np.r_[x, v], rows, mode=protocol.PRODUCT, dofunc=False, blank=0.0, **options)

    def line(self, x: Floats, move: Floats, rows: Indices, derivatives: bool = False) -> Line:
        """Return the rows' values or derivatives as a function of t, at the point x + t·move.

        They are NaN for a row that the move takes out of its bounds.
        """
        (low, high), lengths = self.problem.limits, np.diff(self.pattern.indptr)[rows]
        moves_fixed = move[self.problem.fixed].any()

        def at(t: float) -> Floats:
            point = x + t * move
            outside = (point < low) | (point > high)
            point[outside] = x[outside]
            allowed = ~(self.pattern[rows] @ outside) if outside.any() else np.ones(len(rows), bool)
            kept = np.repeat(allowed, lengths) if derivatives else allowed
            found = np.full(len(kept), np.nan)
            if allowed.any():
                reach: Reach = "never" if t and moves_fixed else "possible"
                sample = self.sample(point, rows[allowed], reach=reach, dodrv=derivatives)
                found[kept] = sample.entries if derivatives else sample.values
            return found

        return at


def _call(row: Any, options: dict[str, Any]) -> str:
    mode = options.get("mode", protocol.EVALUATE)
    return protocol.call_name(mode, int(row) + 1, Dofunc=options["dofunc"], Dodrv=options["dodrv"])


def _some(places: Mask, name: Callable[[int], str]) -> str:
    names, count = list(map(name, np.flatnonzero(places)[:3])), int(places.sum())
    return ", ".join(names) + (f" and {count - len(names):,} more" if count > len(names) else "")
