"""The process in which a library runs while it is verified."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn

from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.process import HostDied, Process


class CannotRun(Exception):
    """The library does not start on this machine, or the user's Python has failed in it."""


class TooSlow(Exception):
    """The library has used up the time that it was given."""


class Runner(ABC):
    """Starts the process when that is first needed, and again after a failure has ended it."""

    process: Process | None = None
    _is_late = False

    @abstractmethod
    def _start(self) -> None:
        """Set `process`, with the library loaded in it and initialised."""

    def start(self) -> None:
        if self._is_late:
            raise TooSlow
        if self.process is None or not self.process.alive:
            self.kill()
            try:
                self._start()
            except HostDied:
                raise
            except GefuncError as error:
                self.give_up(str(error))

    def give_up(self, reason: str) -> NoReturn:
        self.kill()
        raise CannotRun(reason)

    def kill(self) -> None:
        """End the process, and wait until it has let go of the library's file."""
        if self.process:
            self.process.close()
        self.process = None

    def close(self) -> None:
        """Release the process after a verification that has ended well."""
        self.kill()

    @contextmanager
    def within(self, seconds: float | None) -> Iterator[None]:
        """Make the calls in this block raise TooSlow once the time is up, if there is a limit."""
        if seconds is None:
            yield
            return
        self.start()

        def end() -> None:
            self._is_late = True
            if process := self.process:
                process.close()

        timer = threading.Timer(seconds, end)
        timer.daemon = True
        timer.start()
        try:
            yield
        except (GefuncError, OSError, ValueError):
            if not self._is_late:
                raise
            raise TooSlow from None
        finally:
            timer.cancel()
            timer.join()
            self._is_late = False
