"""A library together with its pattern, start and bounds, which come from its manifest or from the user."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.errors import GefuncError
from gefunc_py.harness.locate import library_at, require_same_build, require_this_platform
from gefunc_py.harness.mock.host import Host, LoadedLibrary
from gefunc_py.harness.mock.process import StrPath
from gefunc_py.harness.options import LoadOptions, scratch_files
from gefunc_py.layout import Floats, Layout
from gefunc_py.manifest import EquationManifest, Manifest, manifest_of
from gefunc_py.pattern import entry_rows
from gefunc_py.readers.grammar import symbol_key
from gefunc_py.readers.parameters import read_data
from gefunc_py.readers.patterns import Pattern, as_pattern
from gefunc_py.readers.vectors import as_vector


@dataclass(frozen=True, eq=False)
class Problem:
    """What a mock host needs to run a library of equations. `describe` makes it from the user's options."""

    library: Path
    pattern: csr_array
    row_name: Callable[[int], str]
    column_name: Callable[[int], str]
    start: Floats
    lower: Floats
    upper: Floats
    layout: Layout | None = None  # None for a library that came without a manifest
    scratch: Mapping[str, bytes] = field(default_factory=dict)  # files for the scratch directory
    start_is_known: bool = True
    timeout: float | None = None
    like: str = "conopt"
    data_file: str | None = None  # the name of the file of parameters that the library looks for
    has_data: bool = False  # that file is in `scratch`, as `read_data` wrote it

    @property
    def calls_every_mode(self) -> bool:
        """Whether the host uses modes 4 and 5, as CONOPT does. Ipopt does not."""
        return self.like == "conopt"

    @property
    def block_sizes(self) -> list[int]:
        """The number of rows of each equation. Without a manifest, all the rows are one block."""
        return [len(rows.elements) for rows in self.layout.rows] if self.layout else [self.pattern.shape[0]]

    @cached_property
    def entry_rows(self) -> np.ndarray:
        """The row of each stored entry of the pattern."""
        return entry_rows(self.pattern)

    @cached_property
    def fixed(self) -> np.ndarray:
        """The variables whose bounds leave no room for a difference."""
        width = self.upper - self.lower
        return np.isfinite(width) & (width <= 1e-7 * np.minimum(np.abs(self.lower), np.abs(self.upper)))

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The bounds that a check keeps to. It has to take fixed variables past theirs."""
        return np.where(self.fixed, -np.inf, self.lower), np.where(self.fixed, np.inf, self.upper)

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        """The columns of each name, whether of a whole variable or of one element."""
        found: dict[str, list[int]] = {}
        for column in range(self.pattern.shape[1]):
            key = symbol_key(self.column_name(column))
            for each in {key, key.partition("(")[0]}:
                found.setdefault(each, []).append(column)
        return {key: np.array(columns) for key, columns in found.items()}

    def place(self, name: str) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]] | None:
        """Return the columns that a name stands for, which of its elements they are, and its shape."""
        if self.layout and (part := self.layout.columns_of(name)):
            return part.indices, part.elements, part.variable.shape
        columns = self._columns.get(symbol_key(name))
        if columns is None:
            return None
        return columns, np.arange(len(columns)), columns.shape if len(columns) > 1 else ()

    def vector(self, given: Any, default: Floats, what: str) -> Floats:
        model = self.layout or map(self.row_name, range(self.pattern.shape[0]))
        return as_vector(given, default, what, self.place, self.column_name, model)

    def moved(self, start: Any, lower: Any, upper: Any) -> Problem:
        """Return the problem with another start or other bounds. What they do not name stays as it is."""
        low = self.vector(lower, self.lower, "lower bound")
        high = self.vector(upper, self.upper, "upper bound")
        for column in np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))[:1]:
            name = self.column_name(column)
            raise GefuncError(
                f"No value of {name} lies between its bounds, {low[column]:g} and {high[column]:g}."
            )
        point = np.clip(self.vector(start, self.start, "start"), low, high)
        is_known = self.start_is_known or start is not None
        return replace(self, start=point, lower=low, upper=high, start_is_known=is_known)

    def with_data(self, data: Any, host: Host) -> Problem:
        """Return the problem with a data file in which the records of `data` replace the earlier ones."""
        layout, name = self.layout, self.data_file
        if layout is None or name is None:
            raise GefuncError(f"{self.library.name} has no manifest, so its parameters are unknown.")
        earlier = self.scratch[name] if self.has_data else b""
        if not self.has_data and layout.parameters:  # the library may have found a file by itself
            file = next((each / name for each in (host.scratch, host.cwd) if (each / name).is_file()), None)
            earlier = read_data(file, layout) if file else b""

        # Every element has a value by now, so none is missed.
        settled = tuple(replace(each, default=np.broadcast_to(0.0, each.shape)) for each in layout.parameters)
        lines = (earlier + read_data(data, replace(layout, parameters=settled))).splitlines(keepends=True)
        records = {line.rpartition(b",")[0] or line: line for line in lines}
        return replace(self, scratch={**self.scratch, name: b"".join(records.values())}, has_data=True)

    def by_name(self, x: Floats) -> dict[str, Floats]:
        """Return the user's variables in their own shapes. An element that no row uses keeps its start."""
        if self.layout is None:
            return {self.column_name(column): np.array(value) for column, value in enumerate(x)}
        named = {}
        for part in self.layout.columns:
            if part.slack_of is None:
                variable = part.variable
                values = np.clip(variable.start, variable.lower, variable.upper).reshape(-1)
                values[part.elements] = x[part.span]
                named[variable.name] = values.reshape(variable.shape)
        return named

    def open(self) -> LoadedLibrary:
        """Start a host, fill its scratch directory and load the library. The caller ends `loaded.host`."""
        require_this_platform(self.library)
        host = Host(timeout=self.timeout)
        try:
            host.fill_scratch(self.scratch)
            return host.load(self.library, self.pattern, blocks=self.block_sizes)
        except BaseException:
            host.process.close()
            raise


def _described(library: Path, manifest: Manifest | None, pattern: Any) -> Problem:
    if manifest:
        require_same_build(library, manifest)
    layout = manifest.layout if isinstance(manifest, EquationManifest) else None
    given: Pattern | None = None if pattern is None else as_pattern(pattern)
    if layout and (given is None or given.matrix.shape == layout.pattern.shape):
        if given and (given.matrix != layout.pattern).nnz:
            layout = replace(layout, pattern=given.matrix, constant=np.zeros(given.matrix.nnz, bool))
        bounds = layout.gather("start"), layout.gather("lower"), layout.gather("upper")
        return Problem(library, layout.pattern, layout.row_name, layout.column_name, *bounds, layout)
    if given is None and manifest:
        raise GefuncError(
            f"{library.name} was built for the host {manifest.host!r}, so it holds functions and no "
            "equations. Test it with `gefunc check`, or build equations with --host gams."
        )
    if given is None:
        raise GefuncError(
            f"{library.name} has no manifest ({library.stem}.json) beside it, so its pattern is unknown. "
            "Give --pattern a Matrix Market file, or =X= rows such as `e1.. x1 + 2*x2 + 3*z =X= 1;`."
        )
    start, lower, upper = (np.full(given.matrix.shape[1], v) for v in (0.0, -np.inf, np.inf))  # as in GAMS
    return Problem(
        library, given.matrix, given.row_name, given.column_name, start, lower, upper, start_is_known=False
    )


def describe(library: StrPath, **options: Any) -> Problem:
    """Read and check everything that the user gave. The options are those of `gefunc_py.load`."""
    path = Path(os.path.abspath(library_at(library)))
    if not path.is_file():
        raise GefuncError(f"There is no library at {library}. Give the path of a .so, .dll or .dylib file.")
    if path.suffix == ".py":
        raise GefuncError(f"{path.name} is a model file. Build it, and load the library that comes out.")
    given = LoadOptions(**options)
    manifest = manifest_of(path, needed=given.pattern is None)
    problem = _described(path, manifest, given.pattern)
    problem = replace(problem, scratch=scratch_files(given.scratch), timeout=given.timeout, like=given.like)
    if isinstance(manifest, EquationManifest):
        name = f"{manifest.name}.dat"
        data = {} if given.data is None else {name: read_data(given.data, manifest.layout)}
        problem = replace(problem, scratch={**problem.scratch, **data}, data_file=name, has_data=bool(data))
    elif given.data is not None:
        raise GefuncError(
            f"{path.name} has no manifest, so its parameters are unknown. "
            "To put a file in its scratch directory as it is, use --scratch."
        )
    return problem.moved(given.start, given.lower, given.upper)
