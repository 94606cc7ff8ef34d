"""Keeps a spare host process from one build to the next.

Starting Python and JAX in a new one takes longer than all the rest of a small model's verification.
"""

from __future__ import annotations

import os
import threading
from dataclasses import dataclass

from gefunc_py.harness.mock.host import Host

_IDLE = 60.0  # seconds, after which it ends
_MOST_USES = 40  # each library leaves its compiled kernels behind

_lock = threading.Lock()
_kept: dict[int, Lease] = {}  # by process, as a fork must leave its parent's alone


def _environment() -> dict[str, str]:
    return {key: value for key, value in os.environ.items() if key != "PYTEST_CURRENT_TEST"}


@dataclass
class Lease:
    """One build has this host to itself, until it is given back or closed."""

    host: Host
    environment: dict[str, str]
    uses: int = 0
    timer: threading.Timer | None = None

    def give_back(self) -> None:
        with _lock:
            if self.uses < _MOST_USES and _kept.setdefault(os.getpid(), self) is self:
                self.timer = threading.Timer(_IDLE, close)
                self.timer.daemon = True
                self.timer.start()
                return
        self.host.process.close()


def _take() -> Lease | None:
    with _lock:
        kept = _kept.pop(os.getpid(), None)
    if kept and kept.timer:
        kept.timer.cancel()
    return kept


def lease() -> Lease:
    kept = _take()
    if kept and not (kept.host.process.alive and kept.environment == _environment()):
        kept.host.process.close()
        kept = None
    # On Windows a process holds on to its working directory, so that is none of the user's.
    kept = kept or Lease(Host(timeout=None, cwd=os.path.abspath(os.sep)), _environment())
    kept.uses += 1
    return kept


def close() -> None:
    """End the process that is being kept, if there is one."""
    if kept := _take():
        kept.host.process.close()
