"""Carrying `print` and `gf.log` to the host's log.

`sys._gefunc_py_voices` maps a thread's identifier to the `send(text, where)` of the library that it is
working for, and None to that of any other thread. Libraries of all releases share it.
"""

from __future__ import annotations

import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

LOG = 1
_MOST_WAITING = 10_000

senders: dict[int | None, Callable[[str, int], None]] = vars(sys).setdefault("_gefunc_py_voices", {})


class _Stream:
    gefunc_stream = True

    def __init__(self, original: Any) -> None:
        self.original = original  # None in a host with no console

    def write(self, text: str) -> int:
        if not isinstance(text, str):
            raise TypeError(f"write() argument must be str, not {type(text).__name__}")
        if send := senders.get(threading.get_ident()) or senders.get(None):
            send(text, LOG)
        elif self.original:
            self.original.write(text)
        return len(text)

    def writelines(self, lines: list[str]) -> None:
        self.write("".join(lines))

    def flush(self) -> None:
        if self.original:
            self.original.flush()

    def isatty(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        return getattr(self.original, name)


def divert_streams() -> list[str]:
    """Send stdout and stderr to the log, and return the names of those that did not go there yet."""
    names = [name for name in ("stdout", "stderr") if not hasattr(getattr(sys, name), "gefunc_stream")]
    for name in names:
        setattr(sys, name, _Stream(getattr(sys, name)))
    return names


class HostLog:
    """Writes to the host's log. That works only on its thread and during a call, so other lines wait."""

    def __init__(self, say: Callable[[str, int], None], owned: bool) -> None:
        self._say, self._owned = say, owned
        self._waiting: deque[tuple[str, int]] = deque(maxlen=_MOST_WAITING)
        self._unfinished: dict[int, str] = {}
        self._caller: int | None = None

    def send(self, text: str, where: int) -> None:
        thread = threading.get_ident()
        lines, newline, rest = (self._unfinished.pop(thread, "") + text).rpartition("\n")
        if rest:
            self._unfinished[thread] = rest
        if newline:
            self._waiting.append((lines, where))
            if thread == self._caller:
                self._deliver()

    def is_callers_thread(self) -> bool:
        return threading.get_ident() == self._caller

    def _deliver(self) -> None:
        while self._waiting:
            self._say(*self._waiting.popleft())

    @contextmanager
    def on_this_thread(self) -> Iterator[None]:
        thread = threading.get_ident()
        before, senders[thread] = senders.get(thread), self.send
        try:
            yield
        finally:
            if rest := self._unfinished.pop(thread, ""):
                self._waiting.append((rest, LOG))
            if before:
                senders[thread] = before
            else:
                del senders[thread]

    @contextmanager
    def in_call(self) -> Iterator[None]:
        """Divert the streams during a call. A Python host gets them back, and keeps its threads' output."""
        diverted = divert_streams()
        self._caller = threading.get_ident()
        if self._owned:
            senders[None] = self.send
        try:
            with self.on_this_thread():
                yield
        finally:
            self._caller = None
            for name in () if self._owned else diverted:
                setattr(sys, name, getattr(getattr(sys, name), "original", getattr(sys, name)))
            self._deliver()
