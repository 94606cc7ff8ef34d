"""An initialised library whose return codes become exceptions."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Self

import numpy as np

from gefunc_py.errors import CannotEvaluate, GefuncError
from gefunc_py.harness.mock import protocol
from gefunc_py.harness.mock.host import Message, Reply, Slot, SweepReply
from gefunc_py.harness.problem import Problem
from gefunc_py.layout import Floats

_MESSAGES_KEPT = 10_000


class LibraryFailed(GefuncError):
    """The library returned a fatal code, or broke the protocol."""


def quoted(messages: list[Message], most: int = 30) -> str:
    """Format the library's messages to follow a sentence. A line sent to both destinations shows once."""
    lines = [m.text for m in messages if m.log] + [m.text for m in messages if not m.log]
    lines = list(dict.fromkeys(line for line in lines if line.strip()))
    return "".join(f"\n  {line}" for line in lines[-most:])


class Session:
    """A loaded and initialised library. `listener` is called with each of its messages as it comes."""

    def __init__(self, problem: Problem, listener: Callable[[Message], None] = lambda message: None) -> None:
        self.problem, self.listener = problem, listener
        self.messages: deque[Message] = deque(maxlen=_MESSAGES_KEPT)
        self.loaded = problem.open()
        self.loaded.listener = self._on_message
        try:
            self._initialise()
        except BaseException:
            self.loaded.host.process.close()
            raise

    def _on_message(self, message: Message) -> None:
        self.messages.append(message)
        self.listener(message)

    def _initialise(self) -> None:
        self._mode = 0
        reply = self.loaded.initialise(arrays=self.problem.layout is None)
        self._require(reply, protocol.INITIALISE)
        if reply.icntr[Slot.GETFIL]:
            raise LibraryFailed(
                "The library never stops asking for paths in mode 1. Run `gefunc check` on it."
            )
        every_mode = self.problem.calls_every_mode
        self.offers_products = every_mode and bool(reply.icntr[Slot.HV_PROD])
        self.constants = self.loaded.constants() if every_mode and reply.icntr[Slot.CONST_DERIV] else None

    def _terminate(self) -> None:
        self._require(self.loaded.terminate(arrays=self.problem.layout is None), protocol.TERMINATE)

    def restart(self, problem: Problem) -> None:
        """End the library's solve and begin another with new scratch files, as GAMS does with solveLink=5."""
        self._terminate()
        before, self.problem = self.problem, problem
        try:
            self.loaded.host.fill_scratch(problem.scratch)
            self._initialise()
        except GefuncError:
            self.problem = before
            if self.loaded.host.process.alive:
                self.loaded.host.fill_scratch(before.scratch)
                self._initialise()
            raise

    def _require(self, reply: Reply, mode: int) -> None:
        if reply.code:
            name, call = self.problem.library.name, protocol.call_name(mode)
            raise GefuncError(f"{name} returned {reply.code} in {call}.{quoted(reply.messages)}")

    def failure(self, code: int, row: int, messages: list[Message]) -> LibraryFailed:
        library, name = self.problem.library.name, self.problem.row_name(row)
        return LibraryFailed(f"{library} returned {code} for {name}.{quoted(messages)}")

    def accept(self, sweep: SweepReply, what: str, *numbers: tuple[Floats, np.ndarray | None]) -> SweepReply:
        """Raise unless every code is 0, and every one of the numbers, each with its rows, is finite."""
        for row in np.flatnonzero(sweep.codes)[:1]:
            if sweep.codes[row] != 1:
                raise self.failure(sweep.codes[row], row, sweep.messages)
            name, said = self.problem.row_name(row), quoted(sweep.messages)
            raise CannotEvaluate(f"The {what} of {name} cannot be evaluated at this point.{said}")
        for values, rows in numbers:
            for at in np.flatnonzero(~np.isfinite(values))[:1]:
                name = self.problem.row_name(at if rows is None else rows[at])
                if protocol.is_poison(values[at : at + 1])[0]:
                    raise LibraryFailed(
                        f"The library left the {what} of {name} unwritten. Run `gefunc check`."
                    )
                raise CannotEvaluate(f"The library gave {values[at]} for the {what} of {name}, with code 0.")
        return sweep

    def _new_point(self, mode: int) -> bool | None:
        """Newpt is set when the mode changes too, since a library may keep a cache for each mode."""
        changed, self._mode = mode != self._mode, mode
        return changed or None

    def values(self, x: Floats) -> Floats:
        sweep = self.loaded.sweep(x, newpt=self._new_point(protocol.EVALUATE), stop_at=1)
        return self.accept(sweep, "value", (sweep.values, None)).values

    def derivatives(self, x: Floats) -> SweepReply:
        """Return the values and the Jacobian's entries."""
        sweep = self.loaded.sweep(x, dodrv=True, newpt=self._new_point(protocol.EVALUATE), stop_at=1)
        return self.accept(
            sweep, "derivatives", (sweep.values, None), (sweep.entries, self.problem.entry_rows)
        )

    def products(self, x: Floats, v: Floats) -> Floats:
        if not self.offers_products:
            raise GefuncError(f"{self.problem.library.name} does not offer second derivatives (mode 5).")
        sweep = self.loaded.products(x, v, newpt=self._new_point(protocol.PRODUCT), stop_at=1)
        return self.accept(sweep, "second derivatives", (sweep.entries, self.problem.entry_rows)).entries

    def close(self) -> None:
        with self.loaded.host:
            if self.loaded.host.process.alive:
                self._terminate()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        try:
            self.close()
        except GefuncError:
            if kind is None:  # otherwise the first error is the one to tell
                raise
