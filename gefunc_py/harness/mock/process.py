"""Runs a mock host's process, with a channel to it, a time limit and an explanation when it dies.

templates/harness/channel.h is the other end. Nothing here knows what the requests mean.
"""

from __future__ import annotations

import os
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

import numpy as np

from gefunc_py.errors import GefuncError

StrPath = str | os.PathLike[str]
OnFrame = Callable[[str, bytearray], bool | None]
Death = Literal["crash", "hang", "exit"]

_QUIT = struct.pack("<i", -1)
_WORDS = struct.Struct("<8i")
_FRAME = struct.Struct("<qq")
_TAGS = b"RMBTLQ"  # Q is a question, and the host waits for the answer
_WINDOWS_CRASHES = {0xC0000005: "access violation", 0xC00000FD: "stack overflow", 0xC0000409: "abort"}


class HostDied(GefuncError):
    """The library crashed its host, hung it or made it exit."""

    def __init__(self, kind: Death, how: str, call: str, words: Sequence[int], output: str) -> None:
        self.kind, self.how, self.call, self.words, self.output = kind, how, call, tuple(words), output
        last = "".join(f"\n  {line}" for line in output.strip().splitlines()[-8:])
        super().__init__(f"The library {how} in {call}." + (f" Its last output:{last}" if last else ""))


def text_field(text: StrPath) -> bytes:
    """Encode text in the form that `channel_text` reads on the C side."""
    raw = os.fsencode(text)
    return struct.pack("<i", len(raw)) + raw


def _kill(process: subprocess.Popen[bytes]) -> None:
    """End the host and whatever its library started, which could otherwise hold the channel open."""
    with suppress(OSError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)


class _Watchdog(threading.Thread):
    """Ends a host whose call counter stands still for too long during a request."""

    def __init__(self, process: subprocess.Popen[bytes], progress: Path, timeout: float | None) -> None:
        super().__init__(daemon=True)
        self.process, self.progress, self.timeout = process, progress, timeout
        self.request: object = None
        self.hung = False
        self.finished = threading.Event()

    def words(self) -> tuple[int, ...]:
        return _WORDS.unpack(self.progress.read_bytes())

    def run(self) -> None:
        seen, since = None, time.monotonic()
        while not self.finished.wait(0.1) and self.process.poll() is None:
            with suppress(OSError):
                state = self.request and (self.request, self.words()[0])
                if not state or state != seen:
                    seen, since = state, time.monotonic()
                elif self.timeout is not None and time.monotonic() - since > self.timeout:
                    self.hung = True
                    break
        _kill(self.process)


def _clean_up(process: subprocess.Popen[bytes], watchdog: _Watchdog, folder: Path) -> None:
    watchdog.finished.set()
    if process.poll() is None:
        _kill(process)
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            assert pipe
            pipe.close()
    shutil.rmtree(folder, ignore_errors=True)


class Process:
    """A host's process. `timeout` is in seconds for each call. Its private `folder` is removed on closing."""

    def __init__(
        self,
        command: Sequence[StrPath],
        *,
        env: Mapping[str, str] | None = None,
        cwd: StrPath | None = None,
        timeout: float | None = None,
    ) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="gefunc-"))
        progress = self.folder / "progress"
        progress.write_bytes(bytes(_WORDS.size))
        self._last_output = ""
        if sys.platform == "win32" and env is not None:  # much of Windows fails without it
            env = {"SYSTEMROOT": os.environ.get("SYSTEMROOT", ""), **env}
        try:
            with (self.folder / "output").open("wb") as output:
                self._process = subprocess.Popen(
                    [os.fspath(word) for word in command],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=output,
                    env=env,
                    cwd=cwd,
                    start_new_session=True,  # this and the next keep Ctrl-C from the host
                    creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
                )
        except OSError as error:
            shutil.rmtree(self.folder, ignore_errors=True)
            raise GefuncError(f"Cannot start the mock host: {error}.") from error
        self._watchdog = _Watchdog(self._process, progress, None if timeout is None else max(timeout, 60))
        self._watchdog.start()
        self._finalizer = weakref.finalize(self, _clean_up, self._process, self._watchdog, self.folder)
        self._lock = threading.Lock()
        try:
            self.request([text_field(progress)], lambda words: "starting")
        except HostDied as error:
            self.close()
            raise GefuncError(f"The mock host {command[-1]} did not start. {error.output}") from error
        self._watchdog.timeout = timeout

    @property
    def pid(self) -> int:
        return self._process.pid

    @property
    def alive(self) -> bool:
        return self._finalizer.alive and self._process.poll() is None

    @property
    def output(self) -> str:
        """The end of what has been printed to standard output and standard error."""
        with suppress(OSError), (self.folder / "output").open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 2**20))
            self._last_output = file.read().decode(errors="replace")
        return self._last_output

    def request(
        self,
        parts: Sequence[bytes | np.ndarray],
        describe: Callable[[Sequence[int]], str],
        on_frame: OnFrame = lambda tag, payload: None,
    ) -> bytearray:
        """Send the parts and return the reply. `describe` names the call in hand from the progress words."""
        with self._lock:
            if not self._finalizer.alive:
                raise GefuncError("The library has been closed. Load it again.")
            self._watchdog.request = object()
            try:
                return self._exchange(parts, on_frame)
            except (OSError, EOFError):
                raise self._death(describe) from None
            except BaseException:  # such as Ctrl-C: half a reply is left in the channel
                self.close()
                raise
            finally:
                self._watchdog.request = None

    def _send(self, parts: Sequence[bytes | np.ndarray]) -> None:
        requests = self._process.stdin
        assert requests
        for part in parts:
            requests.write(part if isinstance(part, bytes) else np.ascontiguousarray(part).data)
        requests.flush()

    def _exchange(self, parts: Sequence[bytes | np.ndarray], on_frame: OnFrame) -> bytearray:
        self._send(parts)
        while True:
            tag, size = _FRAME.unpack(self._read(_FRAME.size))
            if not 0 < tag < 256 or tag not in _TAGS or not 0 <= size < 2**36:
                _kill(self._process)  # the library has overwritten the host's memory
                raise EOFError
            payload = self._read(size)
            if tag == ord("R"):
                return payload
            if tag != ord("Q"):
                on_frame(chr(tag), payload)
                continue
            self._watchdog.request = None  # the time that an answer takes is not the library's
            self._send([struct.pack("<i", bool(on_frame("Q", payload)))])
            self._watchdog.request = object()

    def _read(self, size: int) -> bytearray:
        payload = bytearray(size)
        if size and self._process.stdout.readinto(payload) != size:  # type: ignore[union-attr]
            raise EOFError
        return payload

    def _death(self, describe: Callable[[Sequence[int]], str]) -> HostDied:
        status = self._process.wait()
        kind: Death = "crash"
        if self._watchdog.hung:
            kind, how = "hang", f"did not return within {self._watchdog.timeout:g} s"
        elif status < 0:
            how = f"crashed ({signal.strsignal(-status) or f'signal {-status}'})"
        elif status >= 0x80000000:
            how = f"crashed ({_WINDOWS_CRASHES.get(status, f'exception {status:#x}')})"
        else:
            kind, how = "exit", f"ended its host process with status {status}"
        words = self._watchdog.words()
        return HostDied(kind, how, describe(words), words, self.output)

    def finish(self) -> None:
        """End the process as a solver ends, with exit handlers. Raises HostDied when one of them fails."""
        try:
            if self.alive:
                self.request([_QUIT], lambda words: "its exit handlers, as the process ended")
        except HostDied:
            if self._process.returncode != 0:
                raise
        finally:
            self.close()

    def close(self) -> None:
        """Kill the process if it is still running, and remove its folder."""
        self._last_output = self.output
        self._finalizer()


class MockHost:
    """The base of both mock hosts. A `with` block finishes the process, or kills it after an exception."""

    process: Process

    @property
    def output(self) -> str:
        return self.process.output

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind:
            self.process.close()
        self.process.finish()
