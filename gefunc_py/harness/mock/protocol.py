"""The numbers of the gefunc protocol, and what a library's messages look like to a host."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class Slot(IntEnum):
    """Positions in icntr."""

    LENGTH = 0
    NEQ = 1
    NVAR = 2
    NZ = 3
    MODE = 4
    EQNO = 5
    DOFUNC = 6
    DODRV = 7
    NEWPT = 8
    GETFIL = 9
    PATH_START = 10
    PATH_BYTES = 11
    SMODE = 12
    CONST_DERIV = 13
    HV_PROD = 14
    BUF_START = 25
    BUF_LEN = 26
    DEBUG = 27


INITIALISE, TERMINATE, EVALUATE, CONSTANTS, PRODUCT = 1, 2, 3, 4, 5
_PURPOSES = ("initialise", "terminate", "evaluate", "constant derivatives", "Hessian times vector")
SCRATCH, WORKING, SYSTEM, CONTROL = 11, 12, 13, 14
BUFFER_START = 29  # counted from 1
LONGEST_LINE = 132
MOST_BUFFERED = 1000

POISON_BITS = 0x7FF8DEADBEEF5A5A  # as in templates/harness/host.c
POISON: float = struct.unpack("<d", struct.pack("<Q", POISON_BITS))[0]


def is_poison(values: np.ndarray) -> np.ndarray:
    """Tell which values still hold POISON, the NaN that the host puts where the library is to write."""
    return np.ascontiguousarray(values).view(np.uint64) == POISON_BITS


def call_name(mode: int, row: int | None = None, **flags: int) -> str:
    """Name a call for the user. `row` counts from 1. Only mode 3 shows its flags, such as `Dofunc`."""
    text = f"mode {mode} ({_PURPOSES[mode - 1]})" if INITIALISE <= mode <= PRODUCT else f"mode {mode}"
    if row is not None and mode in (EVALUATE, CONSTANTS, PRODUCT):
        text += f" for row {row}"
    if flags and mode == EVALUATE:
        text += ", with " + " ".join(f"{name}={value:d}" for name, value in flags.items())
    return text


def describe_call(words: Sequence[int]) -> str:
    """Name a call from the host's progress words: a count, then Mode, Eqno, Dofunc, Dodrv and Newpt."""
    return call_name(words[1], words[2], Dofunc=words[3], Dodrv=words[4], Newpt=words[5])


@dataclass(frozen=True)
class Message:
    text: str
    log: bool
    status: bool  # it goes to the status file
    buffered: bool  # it came through icntr, not the callback
    eqno: int  # of the call that sent it
    defect: str = ""  # how it breaks the protocol


def _text_defect(raw: bytes, size: int) -> str:
    for character, name in ((b"\n", "a newline"), (b"\r", "a newline"), (b"\t", "a tab"), (b"\0", "a NUL")):
        if character in raw:
            return f"holds {name}"
    return f"has {size} characters, and the limit is {LONGEST_LINE}" if size > LONGEST_LINE else ""


def callback_message(payload: bytearray) -> Message:
    eqno, mask, size, length, memory_is_right = struct.unpack_from("<5i", payload)
    raw = bytes(payload[20:])
    if size < 0:
        defect = f"has the length {size}"
    elif not memory_is_right:
        defect = "was sent without gefunc2's usrmem"
    elif mask not in (1, 2, 3):
        defect = f"has the destination {mask}, not 1 (log), 2 (status file) or 3 (both)"
    elif size > length:  # Fortran passes the length of the whole variable, which may be more
        defect = f"has two lengths, nchars = {size} and len = {length}"
    else:
        defect = _text_defect(raw, size)
    return Message(raw.decode(errors="replace"), bool(mask & 1), bool(mask & 2), False, eqno, defect)


def buffered_messages(payload: bytearray) -> Iterator[Message]:
    """Yield the messages left in icntr. Here 1 is the status file and 2 the log, unlike in the callback."""
    eqno, icntr = struct.unpack_from("<i", payload)[0], np.frombuffer(payload, "<i4", offset=4)
    at = int(icntr[Slot.BUF_START]) - 1
    end, characters = at + int(icntr[Slot.BUF_LEN]), 0
    if not 0 <= at <= end <= len(icntr):
        yield Message("", True, False, True, eqno, f"sets BufLen to {end - at}, which does not fit in icntr")
        return
    while at < end:
        size = int(icntr[at])
        after = at + 2 + (size + 3) // 4
        if size < 0 or after > end:
            yield Message("", True, False, True, eqno, "has a length that disagrees with BufLen")
            return
        destination, raw = int(icntr[at + 1]), icntr[at + 2 : after].tobytes()[:size]
        characters += size
        defect = _text_defect(raw, size)
        if destination not in (1, 2):
            defect = f"has the destination {destination}, not 1 (status file) or 2 (log)"
        elif characters > MOST_BUFFERED:
            defect = f"takes the call past {MOST_BUFFERED} buffered characters"
        yield Message(raw.decode(errors="replace"), destination == 2, destination == 1, True, eqno, defect)
        at = after
