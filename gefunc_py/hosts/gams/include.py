"""`<name>.inc`: the external equations, for a model that has the sets, variables and parameters.

GAMS orders a set's labels as it first met them anywhere in the program, so nothing here uses `ord` of a
set, a lag or a matching. Each set has a parameter that gives the build's position of each label.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.hosts.gams import guard, maps, syntax
from gefunc_py.hosts.gams.maps import GlueEquation, GlueTerm, SetIndex, Subset
from gefunc_py.hosts.gams.syntax import GamsNames, Speller, reference
from gefunc_py.layout import Columns, Numbering, Parameter, Set, Symbol, is_tuples
from gefunc_py.manifest import EquationManifest, Manifest
from gefunc_py.resources import render

# What %system.buildCode% is on each platform.
BUILD_CODES = {
    "windows-x86_64": "WEI",
    "linux-x86_64": "LEG",
    "linux-aarch64": "LAG",
    "macos-arm64": "DAC",
    "macos-x86_64": "DEG",
}
_LONGEST_LIST = 200  # of numbered labels; the positions of more are read from their digits
_SHORT_LIST = 4  # is clearer than a rule
_MOST_RULES = 4
_PAIRS_TO_TRY = 1_000_000  # GAMS tries a rule for a set on every pair of labels
_LONGEST_MACRO = 70_000  # it expands to one line, which may have 80,000 characters


@dataclass
class IncludedSet:
    """A set, as the include file sees it."""

    axis: Set
    labels: syntax.Labels | None  # None for a set of tuples
    name: str
    user: str | None  # for a bare size: a symbol of the user's that has it
    at: str
    members: str
    positions: str | None
    aliases: list[str] = field(default_factory=list)
    parts: list[str] = field(default_factory=list)  # more aliases, which are the indices of sets of tuples


@dataclass
class Comparison:
    """Compares a set of the user's with the build's, at the include and for a sparse set at each solve."""

    name: str
    axis: Set
    rank: int
    members: str
    built: str
    now: str  # for a sparse set an alias, which no loop or row has under control
    met: str
    absent: str
    extra: str

    @property
    def differs(self) -> str:
        now, size = self.now, self.axis.size
        return f"card({now}) <> {size} or sum({now}${self.built}({now}), 1) <> {size}"


@dataclass
class GlueTable:
    """A set or a parameter of the include file's own: `data`, or rules of (target, condition, value)."""

    name: str
    rank: int
    text: str
    data: str | None = None
    rules: list[tuple[str, str, str]] = field(default_factory=list)


def library_choices(manifest: Manifest) -> dict[str, object]:
    """Return what templates/gams/library.inc.j2 needs to pick the library for the system that GAMS is on."""
    return {
        "fallback": min(manifest.libraries.values(), key=len, default=manifest.name),
        "platforms": [(name, code, manifest.libraries.get(name)) for name, code in BUILD_CODES.items()],
    }


def _plus(expression: str, constant: int) -> str:
    return f"{expression} {'+-'[constant < 0]} {abs(constant)}" if constant else expression


def _within(expression: str, low: int, high: int, least: int, most: int, base: str = "") -> list[str]:
    """Return tests that keep `expression - base`, which runs from least to most, between low and high."""
    lower, upper = (_plus(base, limit) if base else limit for limit in (low, high))
    if low == high and least < most:
        return [f"{expression} = {lower}"]
    return [f"{expression} >= {lower}"] * (low > least) + [f"{expression} <= {upper}"] * (high < most)


def _quote_for(axis: Set, parameter: Parameter) -> str:
    """Choose the quote to write around a set's labels, as `put` cannot double one inside a label."""
    for quote in "\"'":
        unclear = re.compile(rf"{quote}({quote}|\s*([,*]|$))")
        label = next(filter(unclear.search, axis.given or ()), None)
        if label is None:
            return quote
    raise GefuncError(
        f"GAMS cannot write the labels of {parameter.name} to the data file so that they read back the same: "
        f"some of {axis.name} have a \", and {label!r} has a '. Use one kind of quote in that set."
    )


class Include:
    def __init__(self, manifest: EquationManifest) -> None:
        self.manifest = manifest
        self.layout = layout = maps.seen_by_gams(manifest)
        self.names, self.speller = GamsNames(manifest.name, manifest.layout), Speller()
        self.library, self.send, self.file = map(self.names.new, ("lib", "send", "dat"))
        self.used = [c for c in layout.columns if len(c.elements)]
        self.variables = maps.user_variables(layout)
        self.axes: dict[Set, IncludedSet] = {}
        self.parts: dict[SetIndex, list[str]] = {}
        self.numberings: list[GlueTable] = []
        self.subsets: dict[tuple[tuple[Set, ...], bytes, int], GlueTable] = {}
        self.column_tables = {c: self.numbering(c, "col", "column") for c in self.used}
        blocks = maps.blocks(layout)
        self.sparse = {axis: self.comparison(axis) for axis in layout.sets if axis.parents}
        self.guard = guard.find_guard(layout, blocks, bool(self.sparse))
        self.unsent, self.stale = map(self.names.new, ("unsent", guard.VARIABLE))
        self.copies = {parameter: self.names.new(parameter.name, "sent") for parameter in layout.parameters}
        self.equations = [self.equation(block) for block in blocks]
        self.slacks = [self.slack(c) for c in self.used if c.slack_of]
        self.records = [self.record(parameter) for parameter in layout.parameters]
        self.comparisons = [
            self.comparison(axis)
            for axis, each in self.axes.items()
            if (axis.name or each.user) and not axis.parents
        ] + list(self.sparse.values())

    def axis(self, axis: Set) -> IncludedSet:
        if axis not in self.axes:
            labels, stem = None if is_tuples(axis) else self.speller.labels(axis), axis.name or axis.size
            theirs = (*self.variables, *self.layout.parameters)
            every = np.arange(axis.size)
            user = None if axis.name else next((s.name for s in theirs if axis in s.domain), None)
            ours = not (axis.name or user)
            read = ours or (labels and labels.numbered and axis.size > _LONGEST_LIST)
            self.axes[axis] = IncludedSet(
                axis,
                labels,
                name=axis.name or self.names.new(axis.size),
                user=user,
                at=self.names.new(stem, "at"),
                members=self.speller.members(Symbol("", (axis,)), every),
                positions=None
                if read
                else self.speller.values(Symbol("", (axis,)), every, range(1, axis.size + 1)),
            )
        return self.axes[axis]

    def index(self, index: SetIndex) -> str:
        axis = self.axis(index.axis)
        while len(axis.aliases) < index.copy:
            axis.aliases.append(self.names.new(index.axis.name or index.axis.size, len(axis.aliases) + 2))
        return axis.aliases[index.copy - 1] if index.copy else axis.name

    def flat(self, index: SetIndex) -> list[str]:
        """Return the one-dimensional sets that stand for an index."""
        if not is_tuples(index.axis):
            return [self.index(index)]
        if index not in self.parts:
            stem = index.axis.name, *[index.copy + 1] * (index.copy > 0)
            self.parts[index] = []
            for number, inner in enumerate(Symbol("", (index.axis,)).index_sets, 1):
                self.parts[index].append(self.names.new(*stem, f"{inner.name}{number}"))
                self.axis(inner).parts.append(self.parts[index][-1])
            self.index(index)
        return self.parts[index]

    def control(self, index: SetIndex) -> str:
        """Return what makes a sum, a loop or an assignment run over the members, and not their product."""
        return reference(self.index(index), self.flat(index) if is_tuples(index.axis) else ())

    def at(self, name: str, indices: Sequence[SetIndex]) -> str:
        return reference(name, (each for index in indices for each in self.flat(index)))

    def target(self, name: str, indices: Sequence[SetIndex]) -> str:
        """Return the left side of an assignment, or the head of an equation."""
        return reference(name, map(self.control, indices))

    def comparison(self, axis: Set) -> Comparison:
        name, over = axis.name or self.axes[axis].name, Symbol("", (axis,))
        built, now, *rest = (
            self.names.new(axis.name or axis.size, word)
            for word in ("built", "now", "met", "absent", "extra")
        )
        members = self.speller.members(over, np.arange(axis.size))
        return Comparison(name, axis, over.dimension, members, built, now if axis.parents else name, *rest)

    def position(self, index: SetIndex) -> str:
        return self.at(self.axis(index.axis).at, [index])

    def linear(self, indices: Sequence[SetIndex], ranges: Sequence[range]) -> tuple[str, int]:
        """Return an expression that rises by one from each element of a box to the next, and its start."""
        parts, stride, start = [], 1, 0
        for index, within in zip(reversed(indices), reversed(ranges), strict=True):
            parts.append(self.position(index) if stride == 1 else f"{stride}*{self.position(index)}")
            start += stride * (within.start + 1)
            stride *= len(within)
        return " + ".join(reversed(parts)), start

    def numbering(self, part: Numbering, suffix: str, what: str) -> str:
        """Return the name of a parameter that holds each element's index, or a scalar's index itself."""
        symbol, first, elements = part.symbol, part.first, part.elements
        if not symbol.domain:
            return str(first + 1)
        name, indices = self.names.new(symbol.name, suffix), maps.indices_for(symbol.domain)
        table = GlueTable(name, symbol.dimension, syntax.text(f"{what} of {symbol.name} in the library"))
        target = self.target(name, indices)
        starts, ends = maps.runs(elements)
        if ranges := maps.box(symbol, elements):
            value, start = self.linear(indices, ranges)
            tests = [
                test
                for index, within in zip(indices, ranges, strict=True)
                for test in _within(self.position(index), within.start + 1, within.stop, 1, index.axis.size)
            ]
            table.rules = [(target, " and ".join(tests), _plus(value, first + 1 - start))]
        elif len(starts) <= _MOST_RULES and len(elements) > 10 * len(starts):
            value, start = self.linear(indices, [range(size) for size in symbol.shape])
            within_run = partial(_within, value, least=start, most=start + symbol.size - 1)
            table.rules = [
                (target, " and ".join(within_run(low, high)), _plus(value, first + 1 + place - low))
                for place, low, high in np.c_[
                    starts, elements[starts] + start, elements[ends] + start
                ].tolist()
            ]
        elif len(elements) > _LONGEST_LIST and (bands := self.bands(Subset(indices, elements))):
            for limits, test in bands.items():
                shift = self.at(self.shift(part, limits, suffix), indices[:1])
                table.rules.append((target, test, f"{shift} + {self.position(indices[1])}"))
        else:
            table.data = self.speller.values(symbol, elements, range(first + 1, first + 1 + len(elements)))
        self.numberings.append(table)
        return name

    def shift(self, part: Numbering, band: tuple[int, int], suffix: str) -> str:
        """Declare each matrix line's offset: within a band, an index less its column's position is fixed."""
        symbol = part.symbol
        line, column = symbol.positions(part.elements)
        inside = np.flatnonzero((band[0] <= column - line) & (column - line <= band[1]))
        lines, places = np.unique(line[inside], return_index=True)
        shifts = part.first + inside[places] - column[inside[places]]
        name = self.names.new(symbol.name, suffix, "shift")
        over, text = Symbol("", symbol.domain[:1]), syntax.text(f"where each line of {symbol.name} starts")
        self.numberings.append(
            GlueTable(name, over.dimension, text, self.speller.values(over, lines, shifts.tolist()))
        )
        return name

    def bands(self, subset: Subset) -> dict[tuple[int, int], str]:
        """Return a condition for each band if a set of pairs is a few whole bands, and otherwise none."""
        count = len(subset.elements)
        if count <= _SHORT_LIST or subset.symbol.size > max(_PAIRS_TO_TRY, 4 * count):
            return {}
        found = maps.bands(subset.symbol, subset.elements)
        if not 0 < len(found) <= _MOST_RULES:
            return {}
        (height, width), (line, column) = subset.symbol.shape, map(self.position, subset.indices)
        return {band: " and ".join(_within(column, *band, 1 - height, width - 1, line)) for band in found}

    def subset(self, subset: Subset, equation: str, variable: str, copy: int = 0) -> str:
        key = subset.symbol.domain, subset.elements.tobytes(), copy
        if key not in self.subsets:
            name = self.names.new(equation, variable)
            table = self.subsets[key] = GlueTable(
                name, subset.symbol.dimension, syntax.text(f"terms of {variable} in {equation}")
            )
            target = self.target(name, subset.indices)
            table.rules = [(target, test, "yes") for test in self.bands(subset).values()]
            table.data = None if table.rules else self.speller.members(subset.symbol, subset.elements)
        return self.at(self.subsets[key].name, subset.indices)

    def term(self, term: GlueTerm, equation: str) -> str:
        variable, table = term.columns.variable.name, self.column_tables[term.columns]
        written = f"{self.at(table, term.indices)}*{self.at(variable, term.indices)}"
        over: list[str] = []
        for each in term.over:
            if isinstance(each, SetIndex):
                over.append(self.control(each))
                continue
            # A set that a sum runs over is under control, so the same sum cannot run over it again.
            busy = {other.partition("(")[0] for other in over}
            copies = (self.subset(each, equation, variable, copy) for copy in itertools.count())
            over.append(next(copy for copy in copies if copy.partition("(")[0] not in busy))
        if over:
            written = f"sum({syntax.grouped(over)}, {written})"
        if conditions := [self.subset(each, equation, variable) for each in term.conditions]:
            written = f"{written if over else f'({written})'}$({' and '.join(conditions)})"
        return written

    def guard_term(self, placed: guard.Guard, row: str) -> str:
        """Return the term that is present only while the library has other values than GAMS."""
        tests = [self.unsent] * bool(placed.compared) + [each.differs for each in self.sparse.values()]
        for parameter, indices in placed.compared.items():
            test = f"({self.at(parameter.name, indices)} <> {self.at(self.copies[parameter], indices)})"
            over = list(map(self.control, indices))
            tests.append(f"sum({syntax.grouped(over)}${test}, 1)" if over else test)
        condition = f"\n{2 * syntax.INDENT}or ".join(tests)
        term = f"({placed.column}*{self.stale})$({condition})"
        return f"({term})$({row} = {placed.block.rows.first + 1})" if placed.block.indices else term

    def slack(self, columns: Columns) -> dict[str, object]:
        """Describe a slack and its start. The start has 15 digits, since GAMS by default refuses 17."""
        variable, starts = columns.variable, maps.slack_starts(columns)
        indices = maps.indices_for(variable.domain)
        level, table = self.target(f"{variable.name}.l", indices), None
        if (starts == starts[0]).all():
            value = f"{starts[0]:.15g}" if starts[0] else None
            if len(starts) < variable.size:
                level += f"${self.at(self.column_tables[columns], indices)}"
        else:
            given = np.flatnonzero(starts)
            numbers = (f"{start:.15g}" for start in starts[given].tolist())
            data = self.speller.values(variable, columns.elements[given], numbers)
            name = self.names.new(variable.name, "start")
            table = GlueTable(name, variable.dimension, syntax.text(f"start of {variable.name}"), data)
            value = self.at(name, indices)
        return {
            "declared": syntax.over_any(variable.name, variable.dimension),
            "equation": columns.slack_of,
            "table": table,
            "level": level,
            "value": value,
        }

    def equation(self, block: GlueEquation) -> dict[str, object]:
        rows, symbol = block.rows, block.rows.equation
        row = self.at(self.numbering(rows, "row", "row"), block.indices)
        terms = [self.term(term, symbol.name) for term in block.terms]
        if self.guard and self.guard.block is block:
            terms.append(self.guard_term(self.guard, row))
        # A pair must be over the variable's own indices, so there the rows' numbers pick the members.
        by_number = rows.complements and any(map(is_tuples, symbol.domain))
        return {
            "name": symbol.name,
            # The half of a pair takes its domain from its definition, whose sets may be dynamic.
            "declared": syntax.over_any(symbol.name, 0 if rows.complements else symbol.dimension),
            "text": syntax.text(rows.description) if rows.description.strip() else "",
            "head": (self.at if by_number else self.target)(symbol.name, block.indices),
            "masked": by_number or len(rows.elements) < symbol.size,
            "terms": terms,
            "row": row,
        }

    def record(self, parameter: Parameter) -> dict[str, object]:
        """Describe a parameter's records. Only aliases index them, so that a loop over a set can send."""
        busy = [SetIndex(axis, 0) for axis in set(parameter.domain)]
        indices = maps.indices_for(parameter.domain, busy)
        flat = [each for index in indices for each in self.flat(index)]
        items = [syntax.text(f"{parameter.name},")]
        for index, axis in zip(flat, parameter.index_sets, strict=True):
            quote = _quote_for(axis, parameter)
            items += [syntax.text(quote), f"{index}.tl", syntax.text(f"{quote},")]
        value = reference(parameter.name, flat)
        return {
            "indices": list(map(self.control, indices)),
            "items": [*items, value],
            "value": value,
            "copy": self.target(self.copies[parameter], indices),
            "declared": syntax.over_any(self.copies[parameter], parameter.dimension),
        }

    def render(self) -> str:
        written = render(
            "gams/include.inc.j2",
            this=self,
            name=self.manifest.name,
            fingerprint=self.manifest.fingerprint,
            axes=[each for each in self.axes.values() if each.labels],
            tuples=[each for each in self.axes.values() if not each.labels],
            **library_choices(self.manifest),
            local={
                word: self.names.new(word)
                for word in ("dir", "stem", "ext", "file", "digit", "nth", "place", "shown")
            },
            syntax=syntax,
        )
        if len(written) - written.rindex("\n$macro") > _LONGEST_MACRO:
            raise GefuncError(
                f"{len(self.records)} parameters are too many for one GAMS statement. Make some an array."
            )
        return written
