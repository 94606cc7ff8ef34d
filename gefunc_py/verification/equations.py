"""Calls a library of external equations through the protocol, as a solver would."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from gefunc_py.analysis import Traced
from gefunc_py.analysis.result import EquationAnalysis
from gefunc_py.analysis.tracing import TracedEquation
from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.host import Host, LoadedLibrary, Slot, SweepReply
from gefunc_py.harness.mock.protocol import POISON
from gefunc_py.harness.mock.session import quoted
from gefunc_py.layout import Floats, Indices, Parameter, Signature, Variable
from gefunc_py.manifest import Manifest
from gefunc_py.readers.parameters import read_data
from gefunc_py.verification import spare
from gefunc_py.verification.runnable import may_run
from gefunc_py.verification.running import Runner
from gefunc_py.verification.under_test import FunctionUnderTest, Traits, UserFunction, calls_python

_LARGEST_SHARED = 4 << 20  # bytes of a library


def _data(parameter: Parameter) -> Floats:
    """Return the default. A parameter with none gets rising values near 1, which suit grids too."""
    if parameter.default is not None:
        return np.asarray(parameter.default)
    # Evenly spaced values would make every matrix singular.
    uneven = np.random.default_rng(0).uniform(0, 0.1 / parameter.size, parameter.size)
    return (np.linspace(0.6, 1.3, parameter.size) + uneven).reshape(parameter.shape)


class EquationRunner(Runner):
    """Runs the library in a new process, or in the spare one that builds share."""

    loaded: LoadedLibrary

    def __init__(self, library: Path, analysis: EquationAnalysis, manifest: Manifest) -> None:
        self.library, self.name, self.layout = library, analysis.name, analysis.layout
        # Only an embedded library gains from sharing, and only a small one with no user's Python is fit to.
        embeds = any(each.backend == "embedded" for each in manifest.placements.values())
        is_small = library.stat().st_size < _LARGEST_SHARED
        self._shares = embeds and is_small and not calls_python(analysis.kernels)
        self.has_constants = False
        self._lease: spare.Lease | None = None

    def close(self) -> None:
        if self._lease and self.process and self.process.alive:
            with suppress(GefuncError):
                self.loaded.terminate()
                self.loaded.unload()
                self._lease.give_back()
                self.process = None
        self.kill()

    def _start(self) -> None:
        layout, library = self.layout, self.library
        made_up = {p.name: _data(p) for p in layout.parameters if p.default is None}
        self._lease = spare.lease() if self._shares else None
        host = self._lease.host if self._lease else Host(timeout=None)
        self.process = host.process
        if self._lease:  # That process may hold on to the file, so it gets a copy.
            library = Path(shutil.copy(library, host.process.folder / f"{self._lease.uses}-{library.name}"))
        host.fill_scratch({f"{self.name}.dat": read_data(made_up, layout)} if made_up else {})
        self.loaded = host.load(library, layout.pattern)
        reply = self.loaded.initialise()
        if reply.code:
            self.give_up(f"It returned {reply.code} in mode 1.{quoted(reply.messages, 4)}")
        self.has_constants = bool(reply.icntr[Slot.CONST_DERIV])


class _RowEvaluator:
    """Evaluates some of the rows. `columns` are those that they use, and `places` where x has these."""

    def __init__(self, runner: EquationRunner, rows: Indices, columns: Indices, places: Indices) -> None:
        self._runner, self._columns, self._places = runner, columns, places
        pattern = runner.layout.pattern
        self._rows = None if len(rows) == pattern.shape[0] else rows
        self._lengths = np.diff(pattern.indptr)[rows]
        self._is_whole = len(columns) == pattern.shape[1] and np.array_equal(columns, places)

    def _vector(self, own: Floats) -> Floats:
        if self._is_whole:
            return own[: len(self._columns)]
        whole = np.zeros(self._runner.layout.pattern.shape[1])
        whole[self._columns] = own[self._places]
        return whole

    @property
    def _loaded(self) -> LoadedLibrary:
        self._runner.start()
        return self._runner.loaded

    def _numbers(self, sweep: SweepReply) -> tuple[Floats, Floats]:
        if not sweep.codes.any():
            return sweep.values, sweep.entries
        if (sweep.codes > 1).any():
            self._runner.give_up(f"It returned {sweep.codes.max()}.{quoted(sweep.messages, 4)}")
        failed = sweep.codes != 0
        entries = sweep.entries
        if len(entries):
            entries = np.where(np.repeat(failed, self._lengths), np.nan, entries)
        return np.where(failed, np.nan, sweep.values), entries

    def values(self, x: Floats) -> Floats:
        return self._numbers(self._loaded.sweep(self._vector(x), self._rows, newpt=True))[0]

    def jacobian(self, x: Floats) -> tuple[Floats, Floats]:
        return self._numbers(self._loaded.sweep(self._vector(x), self._rows, dodrv=True, newpt=True))

    def product(self, x: Floats, v: Floats) -> Floats:
        sweep = self._loaded.products(self._vector(x), self._vector(v), self._rows, newpt=True)
        return self._numbers(sweep)[1]

    def constants(self) -> Floats:
        loaded = self._loaded
        if not self._runner.has_constants:
            return np.full(self._lengths.sum(), POISON)
        return self._numbers(loaded.constants(self._rows))[1]


def _original(equation: TracedEquation, firsts: dict[Variable, int], slack: Variable | None) -> UserFunction:
    name, declared = equation.symbol.name, equation.declared

    def rows(function: Callable[..., Any], x: Any) -> Any:
        def part(variable: Variable) -> Any:
            return x[firsts[variable] : firsts[variable] + variable.size]

        variables = [part(variable).reshape(variable.shape) for variable in equation.variables]
        result = jnp.ravel(function(*variables, *(jnp.asarray(_data(p)) for p in equation.parameters)))
        if slack is not None:
            result = result - part(slack) if declared.sense == ">=" else result + part(slack)
        return result if len(equation.rows) == len(result) else result[equation.rows]

    has_data = all(parameter.default is not None for parameter in equation.parameters)
    arguments, count = equation.variables + equation.parameters, len(equation.rows)
    return UserFunction(
        name, declared.origin, count, declared.function, arguments, equation.jaxpr, rows, has_data
    )


def _under_test(
    runner: EquationRunner, traced: Traced[TracedEquation], blocks: Sequence[int], traits: Traits
) -> FunctionUnderTest:
    """Describe some equations as one function, of every element of the variables that they take."""
    layout, equations = runner.layout, [traced.parts[k] for k in blocks]
    names = {equation.symbol.name for equation in equations}
    taken = {variable.name for equation in equations for variable in equation.variables}
    taken |= {equation.declared.complements or "" for equation in equations}
    parts = [part for part in layout.columns if part.variable.name in taken or part.slack_of in names]
    starts = np.cumsum([0, *(part.variable.size for part in parts)])
    firsts = {part.variable: int(first) for part, first in zip(parts, starts, strict=False)}
    slacks = {part.slack_of: part.variable for part in parts}
    columns = np.concatenate([part.indices for part in parts])
    places = np.concatenate([firsts[part.variable] + part.elements for part in parts])
    rows = np.concatenate([layout.rows[k].indices for k in blocks])

    pattern = layout.pattern if len(rows) == layout.pattern.shape[0] else layout.pattern[rows]
    if pattern.shape[1] != starts[-1] or not np.array_equal(columns, places):
        place = np.zeros(pattern.shape[1], np.int32)
        place[columns] = places
        pattern = csr_array((pattern.data, place[pattern.indices], pattern.indptr), (len(rows), starts[-1]))

    start, lower, upper = (
        np.concatenate([getattr(part.variable, name).reshape(-1) for part in parts])
        for name in ("start", "lower", "upper")
    )
    library = _RowEvaluator(runner, rows, columns, places)
    return FunctionUnderTest(
        library,
        layout.second_derivatives,
        pattern,
        np.clip(start, lower, upper),
        lower,
        upper,
        tuple(_original(e, firsts, slacks.get(e.symbol.name)) for e in equations),
        traits,
        lambda row: layout.row_name(int(rows[row])),
        Signature("", tuple(firsts)).element_name,
        cache(library.constants),
    )


def equations_under_test(
    runner: EquationRunner, traced: Traced[TracedEquation], analysis: EquationAnalysis
) -> Iterator[FunctionUnderTest]:
    """Equations with like traits are verified together, with one compilation and one sweep a point."""
    groups: dict[tuple[Traits, int | None], list[int]] = {}
    for number, (equation, block) in enumerate(zip(traced.parts, analysis.parts.values(), strict=True)):
        if may_run(block, analysis.hooks):
            traits = Traits.of(equation.jaxpr, block.kernels)
            groups.setdefault((traits, None if traits.ranges_freely else number), []).append(number)
    for (traits, _), blocks in groups.items():
        yield _under_test(runner, traced, blocks, traits)
