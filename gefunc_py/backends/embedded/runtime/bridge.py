"""The one place where C enters Python, and where exceptions become the protocol's codes."""

from __future__ import annotations

import os
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import jax

from .code import Code, Failure
from .failures import explain, is_a
from .host_log import HostLog
from .kernels import Kernels, ffi

OK, UNDEFINED, FATAL = 100, 101, 102  # the codes of kernel.h, plus PYTHON_BASE
_MOST_BINDINGS = 4096

_shared: dict[str, Kernels] = {}
_attached: dict[int, AttachedLibrary] = {}


class AttachedLibrary:
    """One loaded library. Its front makes one call at a time."""

    def __init__(self, address: int, owned: bool, kernels: Kernels) -> None:
        self._bridge = ffi.cast("gf_bridge *", address)
        self._kernels = kernels
        self._bound: dict[tuple[int, ...], Callable[[], None]] = {}
        # cffi takes the GIL. The callbacks live as long as this object.
        self._callbacks = (
            ffi.callback("int(void)", self._start),
            ffi.callback("int(void)", self._stop),
            ffi.callback(ffi.typeof(self._bridge.run), self._run if owned else self._run_in_host_python),
        )
        self._bridge.start, self._bridge.stop, self._bridge.run = self._callbacks

    def _start(self) -> int:
        return OK

    def _stop(self) -> int:
        return OK

    def _run(self, *where: int) -> int:
        try:
            call = self._bound.get(where)
            if call is None:
                if len(self._bound) >= _MOST_BINDINGS:
                    self._bound.clear()
                call = self._bound[where] = self._kernels.bind(*where)
            call()
        except BaseException as error:
            return self._fail(FATAL, "".join(traceback.format_exception_only(error)))
        return OK

    def _run_in_host_python(self, *where: int) -> int:
        """Run a kernel without changing the JAX settings of a host that is itself Python."""
        with jax.enable_x64(True):
            return self._run(*where)

    def _fail(self, code: int, reason: str) -> int:
        buffer = self._bridge.context.reason
        text = reason.replace("\0", " ").encode(errors="replace")[: len(buffer) - 1]
        ffi.memmove(buffer, text + b"\0", len(text) + 1)
        return code


def _path(given: bytes) -> Path:
    """Decode a path, which on Windows a host may give in UTF-8 or in the ANSI code page."""
    try:
        return Path(os.fsdecode(given))
    except UnicodeDecodeError:
        return Path(given.decode("mbcs" if sys.platform == "win32" else "latin-1"))


class LibraryWithCode(AttachedLibrary):
    """A library that also runs the user's Python. It shares nothing, as that code has state."""

    def __init__(self, address: int, owned: bool, archive: ZipFile, facts: dict[str, Any]) -> None:
        self._lines, self._log = facts["code"]["lines"], HostLog(self._say, owned)
        self._code = Code(archive, facts["code"], self._log, owned)
        super().__init__(address, owned, Kernels(archive, facts["kernels"], self._code.callbacks))
        self._bridge.ignores_broken_pipes = owned

    def _say(self, text: str, where: int) -> None:
        context = self._bridge.context
        context.say(context, where, text.replace("\0", " ").encode(errors="replace"))

    def _guarded(self, action: Callable[[], None]) -> int:
        try:
            with self._log.in_call(), jax.enable_x64(True):
                action()
        except Failure as failure:
            return self._fail(FATAL, explain(failure.error, failure.culprit, self._lines))
        except BaseException as error:
            return self._fail(FATAL, explain(error, "Python", self._lines))
        return OK

    def _start(self) -> int:
        paths = [_path(ffi.string(path)) if path else None for path in self._bridge.context.paths]
        return self._guarded(lambda: self._code.start(paths))

    def _stop(self) -> int:
        return self._guarded(self._code.stop)

    def _run(self, *where: int) -> int:
        self._code.failure = None
        with self._log.in_call():
            answer = super()._run(*where)
        failure = self._code.failure
        if failure is None:
            return answer
        if is_a(failure.error, "CannotEvaluate"):
            return self._fail(
                UNDEFINED, f"{failure.culprit}: {str(failure.error) or 'no value at this point'}"
            )
        return self._fail(FATAL, explain(failure.error, failure.culprit, self._lines))


def _start_xla() -> None:
    """Start XLA with at most GEFUNC_THREADS threads. It reads PJRT_NPROC once, as it starts."""
    cap = os.environ.get("GEFUNC_THREADS", "").strip()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not (cap.isdecimal() and 0 < int(cap) < cores) or "PJRT_NPROC" in os.environ:
        return
    os.environ["PJRT_NPROC"] = str(int(cap))
    try:
        jax.devices("cpu")
    finally:
        del os.environ["PJRT_NPROC"]


def attach(address: int, owned: bool, archive: ZipFile, facts: dict[str, Any]) -> None:
    if owned:
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_cpu_enable_async_dispatch", False)  # a call is up to ten times faster
        _start_xla()
    if not _attached:
        ffi.cdef(archive.read("bridge.h").decode(), override=True)
    if "code" in facts:
        if facts["kernels"]:  # it may have hooks alone
            jax.export.deserialize(bytearray(archive.read("kernels/0")))
        _attached[address] = LibraryWithCode(address, owned, archive, facts)
        return
    if not _shared:
        kernels = Kernels(archive, facts["kernels"])
        with jax.enable_x64(True):
            kernels.compiled(0)  # a JAX that cannot read the snapshot shows now, not in mid-solve
        _shared["kernels"] = kernels
    _attached[address] = AttachedLibrary(address, owned, _shared["kernels"])
