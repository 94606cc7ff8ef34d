"""One run of CONOPT inside the mock host's process. templates/harness/conopt.c is the other end.

CONOPT is not ours to ship. It comes from its makers' Python package, of which only the C library is used.
"""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.sparse import csc_array

from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.host import LoadedLibrary
from gefunc_py.harness.mock.process import HostDied, text_field
from gefunc_py.harness.mock.protocol import Message
from gefunc_py.layout import Floats, Indices, Mask

LICENCE_VARIABLES = (*(f"CONOPT_LICENSE_INT_{k}" for k in (1, 2, 3)), "CONOPT_LICENSE_TEXT")
_LIBRARY = re.compile(r"(lib)?conopt[\d.]*\.(so[\d.]*|dylib|dll)")
_EQUALITY, _FREE = 0, 3
_END = struct.Struct("<8id")
_FACTS = 2  # doubles before the point, in a report of progress


def library_path() -> Path:
    package = find_spec("conopt")
    folders = (package and package.submodule_search_locations) or ()
    for file in sorted(file for folder in folders for file in Path(folder).rglob("*conopt*")):
        if _LIBRARY.fullmatch(file.name.lower()):
            return file
    raise GefuncError("CONOPT is not installed. Run: pip install conopt")


def licence() -> tuple[int, int, int, str] | None:
    """Return the user's licence, from the environment variables that CONOPT's own examples use."""
    *numbers, text = values = [os.environ.get(name, "") for name in LICENCE_VARIABLES]
    if not any(values):
        return None
    if not text or not all(re.fullmatch(r"\s*-?\d+\s*", each) and abs(int(each)) < 2**31 for each in numbers):
        raise GefuncError(
            f"The CONOPT licence is incomplete. Set {', '.join(LICENCE_VARIABLES[:3])} to its three whole "
            f"numbers and {LICENCE_VARIABLES[3]} to its text, or set none of them."
        )
    return int(numbers[0]), int(numbers[1]), int(numbers[2]), text


@dataclass(frozen=True, eq=False)
class ConoptProblem:
    """The library's rows, and perhaps one more that is the objective. The last columns are the gaps."""

    matrix: csc_array  # the constant derivatives, with NaN for each that varies
    is_equality: Mask  # the other rows are free
    sides: Floats
    lower: Floats
    start: Floats
    upper: Floats
    gap_rows: Indices
    gap_partners: Indices
    gap_signs: Floats
    gap_bounds: Floats
    objective: int  # a column, unless the objective is a row
    direction: int  # -1 minimises, 1 maximises, and 0 has no objective
    has_products: bool
    iteration_limit: int
    option_file: str  # its text


@dataclass(frozen=True, eq=False)
class ConoptReply:
    code: int  # of the call as a whole: 0 unless CONOPT refused or was broken off
    model_status: int  # these two are numbered as in GAMS
    solver_status: int
    iterations: int
    has_point: bool
    fatal_code: int  # the library's, or 0
    fatal_row: int
    refusals: int
    seconds: float  # in CONOPT and the library
    x: Floats
    marginals: Floats
    messages: list[Message]  # the library's


# Takes the iteration and the sum of the violations, and then the point. Between iterations both arrays are
# empty. True stops the solve.
OnProgress = Callable[[Floats, Floats], bool]


def run(
    loaded: LoadedLibrary,
    given: ConoptProblem,
    on_progress: OnProgress,
    on_line: Callable[[str, int, int], None],
) -> ConoptReply:
    """Solve. `on_line` gets each line of CONOPT's log, with the row and column that it is about or -1."""
    matrix, varies = given.matrix, np.isnan(given.matrix.data)
    m, n = matrix.shape
    option_file = loaded.host.process.folder / "conopt.opt"
    option_file.write_text(given.option_file, encoding="ascii")
    *key, text = licence() or (0, 0, 0, "")
    sizes = n, m, matrix.nnz, varies.sum(), len(given.gap_rows), given.has_products, given.iteration_limit
    reals = given.lower, given.start, given.upper, given.sides, matrix.data, given.gap_signs, given.gap_bounds
    senses = np.where(given.is_equality, _EQUALITY, _FREE)
    integers = senses, matrix.indptr, matrix.indices, varies, given.gap_rows, given.gap_partners
    parts: list[bytes | np.ndarray] = [
        text_field(library_path()) + text_field(option_file) + text_field(text),
        np.array([*sizes, given.objective, given.direction, *key], "<i4"),
        np.concatenate(reals).astype("<f8"),
        np.concatenate(integers).astype("<i4"),
    ]

    def on_frame(tag: str, payload: bytearray) -> bool | None:
        if tag == "Q":
            numbers = np.frombuffer(payload)
            return on_progress(numbers[:_FACTS], numbers[_FACTS:])
        on_line(payload[8:].decode(errors="replace"), *struct.unpack_from("<2i", payload))
        return None

    try:
        reply, messages = loaded.run_conopt(parts, on_frame)
    except HostDied as error:
        if error.words[1]:  # the mode of the call in hand
            raise
        raise GefuncError(f"CONOPT {error.how}, outside the library. Try --solver pounce.") from error
    numbers = np.frombuffer(reply, float, n + m, _END.size)
    if trouble := reply[_END.size + numbers.nbytes :].decode(errors="replace"):
        raise GefuncError(f"Cannot use {library_path()}: {trouble}. Run: pip install --upgrade conopt")
    return ConoptReply(*_END.unpack_from(reply), numbers[:n], numbers[n:], messages)  # type: ignore[call-arg]
