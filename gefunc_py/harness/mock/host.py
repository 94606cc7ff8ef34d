"""The low-level driver: a separate C process that loads libraries and calls them as a solver does.

    with Host(env={}, cwd=folder) as host:              # command=["wine", "host.exe"] for another platform
        loaded = host.load(library, pattern)            # several may be loaded at once
        loaded.initialise().code                        # mode 1, with the path handshake
        loaded.call(3, row=1, x=x, dodrv=1).d           # one call; `row` is Eqno, so it counts from 1
        loaded.call(9, callback=False, slots={Slot.NZ: 7})
        loaded.sweep(x, dodrv=True).entries             # every row in one round trip
        loaded.constants().entries, loaded.products(x, v).entries
        loaded.terminate(); loaded.unload()

No return code raises. A crash, a hang or an exit raises HostDied. `host.output` is what was printed.
To cross-compile the process, give SOURCES to the toolchain.
"""

from __future__ import annotations

import functools
import os
import struct
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from gefunc_py import toolchain
from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock import protocol
from gefunc_py.harness.mock.process import MockHost, OnFrame, Process, StrPath, text_field
from gefunc_py.harness.mock.protocol import POISON, Message, Slot
from gefunc_py.layout import Floats, Indices
from gefunc_py.toolchain.sources import Sources

SOURCES = Sources(templates=("harness/channel.c", "harness/host.c", "harness/conopt.c"))

_LOAD, _UNLOAD, _PATTERN, _CALL, _SWEEP, _STOPWATCH, _CONOPT = (struct.pack("<i", k) for k in range(1, 8))
_ARRAYS = ("x", "f", "d", "icntr")  # numbered as in templates/harness/host.c
_MOST_PATH_REQUESTS = 50


@dataclass(frozen=True)
class StrayWrite:
    """A write where none belongs: to x, past an array, to a solver's slot, or to d outside the pattern."""

    array: str  # x, f, d or icntr
    index: int
    value: float
    first: int  # the call was one of first..last, which are positions in the sweep
    last: int


@dataclass(frozen=True, eq=False)
class _SideEffects:
    """What a library did besides returning its results."""

    messages: list[Message]
    stray_writes: list[StrayWrite]

    @property
    def text(self) -> str:
        return "\n".join(message.text for message in self.messages)


@dataclass(frozen=True, eq=False)
class Reply(_SideEffects):
    code: int
    f: float  # POISON, a NaN, when it was not written
    d: Floats
    icntr: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class SweepReply(_SideEffects):
    codes: NDArray[np.int32]  # one for each row asked for; -1 for those after the sweep has stopped
    values: Floats
    entries: Floats  # d at the pattern of each row asked for, end to end; POISON where it was not written


@dataclass(frozen=True, eq=False)
class Usage:
    """What a library has been asked for in sweeps and solves, and the time that it took."""

    calls: Indices  # for a value alone, for derivatives, and for a Hessian-vector product
    seconds: Floats  # for each block of rows

    def __sub__(self, earlier: Usage) -> Usage:
        return Usage(self.calls - earlier.calls, self.seconds - earlier.seconds)


@functools.cache
def _program() -> Path:
    return toolchain.program(SOURCES, "gefunc-host")


def _path_bytes(path: StrPath | bytes, directory: bool) -> bytes:
    if isinstance(path, bytes):
        return path
    text = os.path.join(os.path.abspath(path), "") if directory else os.path.abspath(path)
    if sys.platform == "win32":  # a library opens it with fopen, which expects the ANSI code page
        with suppress(UnicodeEncodeError):
            return text.encode("mbcs")
    return os.fsencode(text)


class Host(MockHost):
    """A mock solver's process. `env` replaces its environment, and `timeout` is in seconds for each call."""

    def __init__(
        self,
        *,
        command: Sequence[StrPath] | None = None,
        env: Mapping[str, str] | None = None,
        cwd: StrPath | None = None,
        timeout: float | None = 120,
    ) -> None:
        if command is None and not _program().exists():  # the cache has been emptied
            _program.cache_clear()
        self.process = Process(command or [_program()], env=env, cwd=cwd, timeout=timeout)
        self.cwd = Path(cwd or ".").absolute()
        self.scratch = self.process.folder / "scratch"
        self.scratch.mkdir()
        self._scratch_names: list[str] = []

    def fill_scratch(self, files: Mapping[str, bytes]) -> None:
        """Put these files in the scratch directory, in place of those of the last call."""
        for name in self._scratch_names:
            (self.scratch / name).unlink(missing_ok=True)
        self._scratch_names = list(files)
        for name, content in files.items():
            (self.scratch / name).write_bytes(content)

    def load(self, library: StrPath, pattern: Any, *, blocks: Sequence[int] = ()) -> LoadedLibrary:
        """Load a library. `pattern` is anything that `csr_array` takes, with the =X= terms as its entries.

        `blocks` are the sizes of the runs of rows that are timed apart.
        """
        request = [_LOAD, text_field(os.path.abspath(library))]
        reply = self.process.request(request, lambda words: "its start-up code, as it was loaded")
        address, *found = struct.unpack_from("<3q", reply)
        if not address:
            raise GefuncError(
                f"Cannot load {os.fspath(library)}: {reply[24:].decode(errors='replace')}. It must be a "
                "shared library for this system and processor, with every library that it needs in reach."
            )
        exports = tuple(name for name, there in zip(("gefunc", "gefunc2"), found, strict=True) if there)
        return LoadedLibrary(self, struct.pack("<q", address), exports, csr_array(pattern), blocks)


class LoadedLibrary:
    """A loaded library. `entry`, `callback` and `length` may be set, and hold for the calls that follow."""

    def __init__(
        self, host: Host, address: bytes, exports: tuple[str, ...], pattern: csr_array, blocks: Sequence[int]
    ) -> None:
        self.host, self._address, self.exports, self.pattern = host, address, exports, pattern
        self.entry = "gefunc2" if exports == ("gefunc2",) else "gefunc"
        self.callback = True
        self.length = 1024  # of icntr
        self.listener: Callable[[Message], None] = lambda message: None  # gets each message as it comes
        self.paths: dict[int, StrPath | bytes] = {  # what Getfil gets; bytes are delivered as they are
            protocol.SCRATCH: host.scratch,
            protocol.WORKING: host.cwd,
            protocol.SYSTEM: host.process.folder,
            protocol.CONTROL: host.scratch / "gamscntr.dat",
        }
        self._kept = np.zeros(protocol.BUFFER_START - 1, np.int32)  # the library's slots last between calls
        self._last_point: Floats | None = None
        arrays = [part.astype("<i4") for part in (pattern.indptr, pattern.indices)]
        sizes = blocks or [pattern.shape[0]]
        timed = np.r_[len(sizes), np.repeat(np.arange(len(sizes)), sizes)].astype("<i4")
        request = [_PATTERN, address, struct.pack("<i", pattern.shape[0]), *arrays, timed]
        host.process.request(request, protocol.describe_call)

    def _control(self, mode: int, slots: Mapping[Slot, int], least: int = 0) -> NDArray[np.int32]:
        """Return icntr as a solver would fill it, and then overwritten with `slots`."""
        length = max(self.length, least)
        icntr = np.zeros(max(length, len(self._kept)), np.int32)
        for slot in (Slot.CONST_DERIV, Slot.HV_PROD, Slot.DEBUG):
            icntr[slot] = self._kept[slot]
        icntr[: Slot.EQNO] = length, *self.pattern.shape, self.pattern.nnz, mode
        icntr[Slot.BUF_START] = protocol.BUFFER_START
        icntr[list(slots)] = list(slots.values())
        return icntr[:length]

    def _request(
        self, request: bytes, icntr: np.ndarray, x: Floats | None, sizes: tuple[int, int], blank: float,
        rest: Sequence[bytes | np.ndarray], callback: bool = True,
        on_solver_frame: OnFrame = lambda tag, payload: None,
    ) -> tuple[bytearray, _SideEffects]:  # fmt: skip
        """Send what `begin_request` reads in C, and then `rest`. `sizes` are those of f and d."""
        if self.entry not in self.exports:
            raise GefuncError(f"The library does not export {self.entry}, so it has no external equations.")
        flags = self.entry == "gefunc2", self.callback and callback
        head = struct.pack("<6id", *flags, len(icntr), -1 if x is None else len(x), *sizes, blank)
        parts = [request, self._address, head, icntr, b"" if x is None else x, *rest]
        effects = _SideEffects([], [])

        def on_frame(tag: str, payload: bytearray) -> bool | None:
            if tag in "LQ":
                return on_solver_frame(tag, payload)
            if tag == "T":
                array, index, first, last, value = struct.unpack("<4id", payload)
                effects.stray_writes.append(StrayWrite(_ARRAYS[array], index, value, first, last))
                return None
            sent = [protocol.callback_message(payload)] if tag == "M" else protocol.buffered_messages(payload)
            for message in sent:
                effects.messages.append(message)
                self.listener(message)
            return None

        return self.host.process.request(parts, protocol.describe_call, on_frame), effects

    def _keep(self, icntr: np.ndarray) -> None:
        self._kept[: len(icntr)] = icntr[: len(self._kept)]

    def _call(self, icntr: np.ndarray, x: Floats | None, d: Floats | None, callback: bool = True) -> Reply:
        """Make one call with exactly these arrays. None is a null pointer, and f is null when d is."""
        before, sizes = (np.zeros(0), (-1, -1)) if d is None else (d, (1, len(d)))
        reply, effects = self._request(_CALL, icntr, x, sizes, 0.0, [before], callback)
        floats = np.frombuffer(reply, float, 0 if d is None else 1 + len(before))
        ints = np.frombuffer(reply, np.int32, offset=floats.nbytes)
        self._keep(ints[:-1])
        self._last_point = None
        f = POISON if d is None else float(floats[0])
        return Reply(effects.messages, effects.stray_writes, int(ints[-1]), f, floats[1:], ints[:-1])

    def call(
        self,
        mode: int,
        row: int = 0,
        x: ArrayLike | None = None,
        *,
        dofunc: int = 1,
        dodrv: int = 0,
        newpt: int = 1,
        slots: Mapping[Slot, int] | None = None,
        callback: bool = True,
    ) -> Reply:
        """Make one call. `d` starts as POISON, or as zeros in mode 5, where `x` holds point and vector."""
        d = np.full(self.pattern.shape[1], 0.0 if mode == protocol.PRODUCT else POISON)
        flags = {Slot.EQNO: row, Slot.DOFUNC: dofunc, Slot.DODRV: dodrv, Slot.NEWPT: newpt}
        icntr = self._control(mode, {**flags, **(slots or {})})
        point = None if x is None else np.asarray(x, float).ravel()
        has_arrays = mode not in (protocol.INITIALISE, protocol.TERMINATE)
        return self._call(icntr, point, d if has_arrays else None, callback)

    def initialise(self, slots: Mapping[Slot, int] | None = None, *, arrays: bool = False) -> Reply:
        """Call mode 1 for as long as the library asks for paths. The last reply gets all the messages.

        x, f and d are null unless `arrays` is true.
        """
        self._kept[:] = 0
        dummy = np.full(self.pattern.shape[1], POISON) if arrays else None
        icntr = self._control(protocol.INITIALISE, slots or {})
        messages: list[Message] = []
        stray_writes: list[StrayWrite] = []
        for _ in range(_MOST_PATH_REQUESTS):
            reply = self._call(icntr, dummy, dummy)
            messages += reply.messages
            stray_writes += reply.stray_writes
            wanted = int(reply.icntr[Slot.GETFIL]) if len(icntr) > Slot.SMODE else 0
            if reply.code or wanted not in self.paths:
                break
            at = protocol.BUFFER_START - 1
            path = _path_bytes(self.paths[wanted], wanted != protocol.CONTROL)[: max(0, len(icntr) - at) * 4]
            delivery = {Slot.SMODE: wanted, Slot.PATH_START: at + 1, Slot.PATH_BYTES: len(path)}
            icntr = self._control(protocol.INITIALISE, {**(slots or {}), **delivery})
            packed = np.frombuffer(path + b"?" * (-len(path) % 4), np.int32)  # no NUL ends it
            icntr[at : at + len(packed)] = packed
        return replace(reply, messages=messages, stray_writes=stray_writes)

    def terminate(self, *, arrays: bool = False) -> Reply:
        dummy = np.full(self.pattern.shape[1], POISON) if arrays else None
        return self._call(self._control(protocol.TERMINATE, {}), dummy, dummy)

    def unload(self) -> None:
        self.host.process.request(
            [_UNLOAD, self._address], lambda words: "its clean-up code, as it was unloaded"
        )
        self.exports = ()

    def sweep(
        self,
        x: ArrayLike | None,
        rows: ArrayLike | None = None,
        *,
        mode: int = protocol.EVALUATE,
        dofunc: bool = True,
        dodrv: bool = False,
        newpt: bool | None = None,
        blank: float = POISON,
        stride: int = 0,
        stop_at: int = 2,
    ) -> SweepReply:
        """Call `rows` (counted from 0; all by default) in that order at one point.

        The first call has `newpt`, by default whether x has moved. `d` holds `blank` before each call.
        The buffers are inspected every `stride` calls. The sweep stops after a code of `stop_at` or more.
        """
        m, n = self.pattern.shape
        point = np.full(n, POISON) if x is None else np.array(x, float).ravel()
        order = np.zeros(0, np.int32) if rows is None else np.asarray(rows, np.int32).ravel()
        if len(point) != (2 * n if mode == protocol.PRODUCT else n) or ((order < 0) | (order >= m)).any():
            raise ValueError(f"The point or the rows do not fit a pattern of {m} by {n}.")
        count = m if rows is None else len(order)
        if newpt is None:
            newpt = self._last_point is None or not np.array_equal(self._last_point, point[:n])
        flags = {Slot.DOFUNC: int(dofunc), Slot.DODRV: int(dodrv), Slot.NEWPT: int(newpt)}
        icntr = self._control(mode, flags, protocol.BUFFER_START)
        rest: list[bytes | np.ndarray] = [struct.pack("<4i", count, rows is None, stride, stop_at), order]
        reply, effects = self._request(_SWEEP, icntr, point, (1, n), blank, rest)
        floats = np.frombuffer(reply, float, (len(reply) - 4 * (len(icntr) + count)) // 8)
        ints = np.frombuffer(reply, np.int32, offset=floats.nbytes)
        self._keep(ints[: len(icntr)])
        if count:
            self._last_point = point[:n]
        codes = ints[len(icntr) :]
        return SweepReply(effects.messages, effects.stray_writes, codes, floats[:count], floats[count:])

    def usage(self) -> Usage:
        reply = self.host.process.request([_STOPWATCH, self._address], protocol.describe_call)
        return Usage(np.frombuffer(reply, np.int64, 3), np.frombuffer(reply, float, offset=24))

    def run_conopt(
        self, parts: Sequence[bytes | np.ndarray], on_frame: OnFrame
    ) -> tuple[bytearray, list[Message]]:
        """Let CONOPT call the library until it is done. `conopt.py` makes the parts and reads the reply."""
        n, self._last_point = self.pattern.shape[1], None
        icntr = self._control(protocol.EVALUATE, {}, protocol.BUFFER_START)
        reply, effects = self._request(_CONOPT, icntr, np.zeros(2 * n), (1, n), POISON, parts, True, on_frame)
        return reply, effects.messages

    def constants(self, rows: ArrayLike | None = None) -> SweepReply:
        """Call mode 4 for the constant derivatives. The entries that are not constant stay POISON."""
        return self.sweep(None, rows, mode=protocol.CONSTANTS, dofunc=False, newpt=False)

    def products(
        self, x: ArrayLike, v: ArrayLike, rows: ArrayLike | None = None, **options: Any
    ) -> SweepReply:
        """Call mode 5 for Hessian-vector products, with the options of `sweep`."""
        both = np.concatenate([np.ravel(x), np.ravel(v)])
        return self.sweep(both, rows, mode=protocol.PRODUCT, dofunc=False, blank=0.0, **options)
