"""A separate C process calls a library's functions as GAMS, AMPL or AIMMS does.

    with FunctionHost(library) as host:
        reply = host.call(host.functions[0], [1.0, 2.0], order=2)

A failed evaluation does not raise. A crash, a hang or an exit raises HostDied.
"""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gefunc_py import toolchain
from gefunc_py.aimms_prototypes import ENTRIES, Entry, sets_of
from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.process import MockHost, Process, StrPath, text_field
from gefunc_py.harness.mock.protocol import POISON
from gefunc_py.layout import Floats, Signature, Symbol
from gefunc_py.manifest import FunctionManifest, Manifest, manifest_of
from gefunc_py.resources import render

INTERFACES = ("gams-extrinsic", "ampl", "aimms")  # numbered as in templates/harness/functions.c
ORDERS = ("value", "gradient", "Hessian")
_OPEN, _LIST, _CALL = (struct.pack("<i", request) for request in range(1, 4))
_BAND = 32

Launcher = Callable[[toolchain.Sources], Sequence[StrPath]]


@dataclass(frozen=True)
class ExportedFunction:
    number: int
    signature: Signature
    constant_only: tuple[int, ...] = ()  # arguments that GAMS does not let be variables


@dataclass(frozen=True, eq=False)
class FunctionReply:
    """The results of one call. What was not written is POISON, a NaN. Arrays are in C's order."""

    value: float
    gradient: Floats | None
    hessian: Floats | None
    code: int  # as GAMS's: 1, 2 or 3 when the value, the gradient or the Hessian failed; 4 for a system error
    exception: int  # GAMS's, or -1
    message: str
    has_strayed: bool  # it wrote to its arguments, or around an array


def _here(sources: toolchain.Sources) -> Sequence[StrPath]:
    return [toolchain.program(sources, "gefunc-function-host")]


def _sources(manifest: Manifest | None) -> toolchain.Sources:
    functions = (
        manifest.functions if isinstance(manifest, FunctionManifest) and manifest.host == "aimms" else ()
    )
    for function in functions:
        if not re.fullmatch(r"\w+", function.name, re.ASCII):
            raise GefuncError(f"The manifest has a function {function.name!r}. Build the library again.")
    callers = render("harness/aimms.c.j2", functions=functions, entries=ENTRIES, sets_of=sets_of)
    return toolchain.Sources(("harness/channel.c", "harness/functions.c"), {"aimms.c": callers})


def _open(process: Process, library: Path) -> str | None:
    """Load the library, and return the interface that it exports, unless it has external equations."""
    reply = process.request([_OPEN, text_field(library)], lambda words: "being loaded")
    *equations, extrinsic, ampl = struct.unpack_from("<4i", reply)
    if reply[16:]:
        raise GefuncError(
            f"Cannot load {library}: {reply[16:].decode(errors='replace')}. "
            f"Is it a library for {toolchain.current_platform().name}?"
        )
    return None if any(equations) else "gams-extrinsic" if extrinsic else "ampl" if ampl else None


def holds_functions(library: StrPath) -> bool:
    """Return whether a library holds scalar functions, by its manifest or else by its entry points."""
    path = Path(os.path.abspath(library))
    try:
        if manifest := manifest_of(path):
            return manifest.host in INTERFACES
        if not re.search(b"querylibrary|funcadd_ASL", path.read_bytes()):
            return False
        with closing(Process(_here(_sources(None)), timeout=60)) as process:
            return _open(process, path) is not None
    except (GefuncError, OSError):
        return False  # the checker of equations meets the same trouble, and explains it


class FunctionHost(MockHost):
    """A mock host with one library of functions loaded. `timeout` is in seconds, for each call.

    `launcher` gives the command that runs the host. The manifest is by default the one beside the library.
    """

    def __init__(
        self,
        library: StrPath,
        timeout: float | None = None,
        launcher: Launcher = _here,
        manifest: Manifest | None = None,
    ) -> None:
        path = Path(os.path.abspath(library))
        self.manifest = manifest or manifest_of(path)
        self.skipped: list[str] = []  # functions that do not take a fixed number of numbers
        self.process = Process(launcher(_sources(self.manifest)), timeout=timeout)
        try:
            found = _open(self.process, path)
            self.interface = (self.manifest.host if self.manifest else found) or ""
            if self.interface not in INTERFACES:
                raise GefuncError(f"{path.name} is no library of functions for {', '.join(INTERFACES)}.")
            self.functions = self._list(path)
        except BaseException:
            self.process.close()
            raise

    def _list(self, path: Path) -> list[ExportedFunction]:
        listed: list[tuple[str, int, int, list[tuple[str, bool]]]] = []
        missing: list[str] = []

        def on_frame(tag: str, payload: bytearray) -> None:
            if tag == "T":
                listed[-1][3].append((payload[4:].decode(errors="replace"), payload[0] == 1))
                return
            found, count, order = struct.unpack_from("<3i", payload)
            listed.append((payload[12:].decode(errors="replace"), count, order, []))
            missing.extend([] if found else [listed[-1][0]])

        request = [_LIST, struct.pack("<i", INTERFACES.index(self.interface))]
        refusal = self.process.request(request, lambda words: "listing its functions", on_frame)
        if refusal:
            raise GefuncError(f"{path.name} does not start: {refusal.decode(errors='replace')}")
        if missing:
            raise GefuncError(f"{path.name} does not export {missing[0]}. Build it again.")
        if isinstance(self.manifest, FunctionManifest):
            signatures = self.manifest.functions
            if self.interface != "aimms" and [f.size for f in signatures] != [each[1] for each in listed]:
                raise GefuncError(f"{path.name} and its manifest have different functions. Build it again.")
            return [ExportedFunction(number, signature) for number, signature in enumerate(signatures)]
        functions = []
        for number, (name, count, order, arguments) in enumerate(listed):
            if not 0 < count <= 1000:
                self.skipped.append(name)
                continue
            arguments += [("", True)] * (count - len(arguments))
            symbols = tuple(Symbol(given or f"x{k}", ()) for k, (given, _) in enumerate(arguments, 1))
            constant_only = tuple(k for k, (_, variable) in enumerate(arguments) if not variable)
            functions.append(
                ExportedFunction(number, Signature(name, symbols, order=min(max(order, 0), 2)), constant_only)
            )
        return functions

    def call(
        self,
        function: ExportedFunction,
        x: ArrayLike,
        order: int = 0,
        *,
        constants: Sequence[int] = (),
        fortran: bool = False,
    ) -> FunctionReply:
        """`constants` are the positions of arguments that AMPL or AIMMS marks as needing no derivatives."""
        point = np.array(x, float).reshape(-1)
        if self.interface == "aimms":
            return self._call_aimms(function, point, order, constants, fortran)
        n, packed = len(point), self.interface == "ampl"
        sizes = [n, n * (n + 1) // 2 if packed else n * n]
        outputs = [np.full(size, POISON) if k < order else None for k, size in enumerate(sizes)]
        marks = bytes(k in constants for k in range(n)) if constants else b""
        reply, (gradient, hessian) = self._exchange(
            function, function.number, order, n, [point], outputs, marks
        )
        if hessian is not None and packed:
            rows, columns = np.indices((n, n))
            low, high = np.minimum(rows, columns), np.maximum(rows, columns)
            hessian = hessian[low + high * (high + 1) // 2]
        if packed and reply.code:
            code = {"'": 2, '"': 3}.get(reply.message[:1], 1)
            reply = replace(reply, code=code, message=reply.message[code > 1 :])
        return replace(reply, gradient=gradient, hessian=None if hessian is None else hessian.reshape(n, n))

    def _call_aimms(
        self, function: ExportedFunction, point: Floats, order: int, constants: Sequence[int], fortran: bool
    ) -> FunctionReply:
        arguments = function.signature.arguments
        inputs = [(part.T if fortran else part).ravel() for part in function.signature.split(point)]
        outputs = [
            np.full(argument.size, POISON) if order and k not in constants else None
            for k, argument in enumerate(arguments)
        ]
        which = function.number * len(ENTRIES) + ENTRIES.index(Entry(fortran, order > 0))
        printed = len(self.output)
        reply, written = self._exchange(function, which, order, len(arguments), inputs, outputs, b"")
        gradient = [
            np.full(a.size, POISON) if d is None else d.reshape(a.shape[::-1]).T.ravel() if fortran else d
            for d, a in zip(written, arguments, strict=True)
        ]
        if np.isnan(reply.value):
            reply = replace(reply, code=1, message=self.output[printed:].strip())
        return replace(reply, gradient=np.concatenate(gradient) if order else None)

    def _exchange(
        self,
        function: ExportedFunction,
        which: int,
        order: int,
        count: int,
        inputs: list[Floats],
        outputs: Sequence[Floats | None],
        marks: bytes,
    ) -> tuple[FunctionReply, list[Floats | None]]:
        """Lay the value and the arrays out between bands of poison, call, and take the outputs back."""
        arrays = [np.full(1, POISON), *inputs, *outputs]
        starts, end = [], _BAND
        for array in arrays:
            starts.append(-1 if array is None else end)
            end += 0 if array is None else 2 * array.size + _BAND
        block, writable = np.full(end, POISON), np.zeros(end, bool)
        for k, (start, array) in enumerate(zip(starts, arrays, strict=True)):
            if array is not None:
                block[start : start + array.size] = array
                writable[start : start + array.size] = not 0 < k <= len(inputs)
        head = np.array([which, order, count, len(arrays), end, len(marks), *starts], "<i4")
        call = f"{function.signature.name}, asked for its {ORDERS[min(order, 2)]}"
        raw = self.process.request([_CALL, head, marks, block], lambda words: call)
        after = np.frombuffer(raw, float, end, 8)
        has_strayed = bool((after.view(np.int64) != block.view(np.int64))[~writable].any())
        code, exception = struct.unpack_from("<2i", raw)
        message = raw[8 + 8 * end :].decode(errors="replace")
        written = [
            None if array is None else after[start : start + array.size]
            for start, array in zip(starts[1 + len(inputs) :], outputs, strict=True)
        ]
        value = float(after[starts[0]])
        return FunctionReply(value, None, None, code, exception, message, has_strayed), written
