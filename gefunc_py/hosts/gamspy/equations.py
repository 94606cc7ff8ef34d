"""Writes a library's external equations in GAMSPy's own symbols and expressions.

Raw GAMS code would be simpler, but in a container it can need a wider licence.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from gefunc_py.errors import GefuncError
from gefunc_py.hosts.gams import guard, maps, syntax
from gefunc_py.hosts.gams.maps import GlueEquation, GlueTerm, SetIndex, Subset
from gefunc_py.hosts.gamspy.symbols import UserSymbols
from gefunc_py.layout import (
    Columns,
    Numbering,
    Parameter,
    Symbol,
    is_tuples,
)


class EquationBuilder:
    """Adds the index maps, the slacks and the equations to the container."""

    def __init__(
        self, theirs: UserSymbols, copies: Mapping[Parameter, Any], placed: guard.Guard | None
    ) -> None:
        self.theirs, self.gp, self.container = theirs, theirs.gp, theirs.container
        self.copies, self.guard = copies, placed
        self.names = theirs.free_names()
        self.indices: dict[SetIndex, Any] = {SetIndex(axis, 0): each for axis, each in theirs.sets.items()}
        self.parts: dict[SetIndex, list[Any]] = {}
        self.variables = dict(theirs.found)
        self.columns = {}
        for c in theirs.layout.columns:
            if c.slack_of:
                self.variables[c.variable.name] = self.slack(c)
            if len(c.elements):
                self.columns[c] = self.numbering(c, "col")

    def index(self, index: SetIndex) -> Any:
        if index not in self.indices:
            stem = index.axis.name or index.axis.size
            if index.copy:
                original = self.index(SetIndex(index.axis, 0))
                self.indices[index] = self.gp.Alias(
                    self.container, self.names.new(stem, index.copy + 1), original
                )
            else:
                self.indices[index] = self.gp.Set(
                    self.container, self.names.new(stem), records=list(index.axis.labels)
                )
        return self.indices[index]

    def flat(self, index: SetIndex) -> list[Any]:
        """Return the one-dimensional sets that stand for an index."""
        if not is_tuples(index.axis):
            return [self.index(index)]
        if index not in self.parts:
            self.parts[index] = [
                self.gp.Alias(self.container, self.names.new(index.axis.name, s.name), self.theirs.sets[s])
                for s in Symbol("", (index.axis,)).index_sets
            ]
        return self.parts[index]

    def control(self, index: SetIndex) -> Any:
        """Return what makes a sum or a definition run over the members, and not their product."""
        return self.at(self.index(index), [index]) if is_tuples(index.axis) else self.index(index)

    def at(self, symbol: Any, indices: Sequence[SetIndex]) -> Any:
        return symbol[tuple(each for index in indices for each in self.flat(index))] if indices else symbol

    def slack(self, columns: Columns) -> Any:
        variable, starts = columns.variable, maps.slack_starts(columns)
        domain, indices = ["*"] * variable.dimension, maps.indices_for(variable.domain)
        made = self.gp.Variable(self.container, variable.name, "positive", domain)
        if starts.any():
            table = self.theirs.table(variable, columns.elements, value=starts)
            start = self.gp.Parameter(
                self.container, self.names.new(variable.name, "start"), domain, records=table
            )
            made.l[tuple(map(self.control, indices)) or ...] = self.at(start, indices)
        return made

    def numbering(self, part: Numbering, suffix: str) -> Any:
        symbol = part.symbol
        if not symbol.domain:
            return self.gp.Number(int(part.first) + 1)  # GAMSPy refuses a bare number as a side of an MCP
        table = self.theirs.table(symbol, part.elements, value=part.indices + 1.0)
        name = self.names.new(symbol.name, suffix)
        return self.gp.Parameter(self.container, name, ["*"] * symbol.dimension, records=table)

    def subset(self, subset: Subset, *words: str) -> Any:
        table = self.theirs.table(subset.symbol, subset.elements)
        made = self.gp.Set(
            self.container, self.names.new(*words), ["*"] * subset.symbol.dimension, records=table
        )
        return self.at(made, subset.indices)

    def term(self, term: GlueTerm, equation: str) -> Any:
        name = term.columns.variable.name
        written = self.at(self.columns[term.columns], term.indices) * self.at(
            self.variables[name], term.indices
        )
        over = [
            self.control(o) if isinstance(o, SetIndex) else self.subset(o, equation, name) for o in term.over
        ]
        if over:
            written = self.gp.Sum(over, written)
        if conditions := [self.subset(each, equation, name) for each in term.conditions]:
            written = written.where[functools.reduce(operator.and_, conditions)]
        return written

    def guard_term(self, placed: guard.Guard, row: Any) -> Any:
        """Return the term that is present only while the library has other values than GAMS."""
        counts = []
        for parameter, indices in placed.compared.items():
            now, sent = self.theirs.found[parameter.name], self.copies[parameter]
            differs = self.at(now, indices) != self.at(sent, indices)
            counts.append(self.gp.Sum(list(map(self.control, indices)), differs) if indices else differs)
        stale = self.gp.Variable(self.container, self.names.new(guard.VARIABLE), "positive")
        changed = functools.reduce(operator.or_, counts)
        if placed.block.indices:
            changed = changed.where[row <= int(placed.block.rows.first) + 1]
        return (placed.column * stale).where[changed]

    def equation(self, block: GlueEquation) -> Any:
        rows, symbol = block.rows, block.rows.equation
        row = self.at(self.numbering(rows, "row"), block.indices)
        left = functools.reduce(operator.add, [self.term(term, symbol.name) for term in block.terms])
        if self.guard and self.guard.block is block:
            left = left + self.guard_term(self.guard, row)
        domain = self.variables[rows.complements].domain if rows.complements else ["*"] * symbol.dimension
        # GAMSPy puts a description between double quotes as it is.
        description = syntax.text(rows.description.replace('"', "'"))[1:-1]
        made = self.gp.Equation(self.container, symbol.name, "external", domain, description=description)
        # Under `.where`, GAMSPy writes =e= whatever the equation's type. So a set picks the rows.
        if len(rows.elements) < symbol.size:
            table = self.theirs.table(symbol, rows.elements)
            kept = self.gp.Set(self.container, self.names.new(symbol.name, "rows"), domain, records=table)
            made[self.at(kept, block.indices)] = left == row
        else:
            made[tuple(map(self.control, block.indices)) or ...] = left == row
        if "=x=" not in made.getDefinition().lower():
            raise GefuncError(f"This GAMSPy does not keep {symbol.name} external. Upgrade gefunc-py.")
        return made
