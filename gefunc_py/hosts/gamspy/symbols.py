"""Finds the sets, variables and parameters of a build in a GAMSPy container."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.hosts.gams import maps, syntax
from gefunc_py.layout import (
    Floats,
    Indices,
    Parameter,
    Set,
    Symbol,
    is_tuples,
    positions_by_label,
)
from gefunc_py.manifest import EquationManifest
from gefunc_py.model.sparse import first_few
from gefunc_py.progress import log


class UserSymbols:
    """The user's symbols, checked against the build before anything is added to the container."""

    def __init__(self, gp: Any, container: Any, manifest: EquationManifest, given: Mapping[str, Any]) -> None:
        self.gp, self.container, self.given, self.manifest = gp, container, given, manifest
        self.layout = layout = maps.seen_by_gams(manifest)
        self.prefix = syntax.GamsNames(manifest.name, layout).prefix
        known = [axis.name for axis in layout.sets]
        known += [each.name for each in (*(c.variable for c in layout.columns), *manifest.layout.parameters)]
        for name in given.keys() - known:
            raise GefuncError(f"`symbols` has {name!r}, and {manifest.name} has only {', '.join(known)}.")
        variables = maps.user_variables(layout)
        self.found = {v.name: self.find(v.name, "Variable", v.dimension) for v in variables}
        self.found |= {p.name: self.find(p.name, "Parameter", p.dimension) for p in layout.parameters}
        self.sets: dict[Set, Any] = {}
        for symbol in (*variables, *layout.parameters):
            for axis, domain in zip(symbol.index_sets, self.found[symbol.name].domain, strict=True):
                if isinstance(domain, gp.Set | gp.Alias) and not self.has(axis.name):
                    self.sets.setdefault(axis, domain)
        for symbol in (*variables, *layout.parameters, *(rows.equation for rows in layout.rows)):
            for axis in (*symbol.index_sets, *symbol.domain):
                if axis.name and axis not in self.sets:
                    self.sets[axis] = self.find(axis.name, "Set", Symbol("", (axis,)).dimension)
        for axis in layout.sets:  # Its members may be in the library, though no symbol lies over it.
            if axis.parents and axis not in self.sets and self.has(axis.name):
                self.sets[axis] = self.find(axis.name, "Set", Symbol("", (axis,)).dimension)
        self.labels = {axis: self.labels_of(axis, theirs) for axis, theirs in self.sets.items()}
        for symbol in (*variables, *layout.parameters):
            self.check_domain(symbol)
        made = {rows.equation.name: "external" for rows in layout.rows}
        made |= {c.variable.name: "positive" for c in layout.columns if c.slack_of}
        for name, kind in made.items():  # an earlier call may have made them
            if name in container and getattr(container[name], "type", None) != kind:
                raise GefuncError(
                    f"The container already has {name}, and {manifest.name} defines it. Rename one."
                )

    def ancestry(self, theirs: Any) -> list[str]:
        """Return the names of a set and of its supersets. An alias counts as its set."""
        if isinstance(theirs, self.gp.Alias):
            return self.ancestry(theirs.alias_with)
        return [theirs.name, *self.ancestry(theirs.domain[0])] if isinstance(theirs, self.gp.Set) else []

    def check_domain(self, symbol: Symbol) -> None:
        for axis, domain in zip(symbol.index_sets, self.found[symbol.name].domain, strict=True):
            within = self.ancestry(domain)
            if within and within[0] not in self.ancestry(self.sets[axis]):
                raise GefuncError(
                    f"{symbol.name} is declared over {domain.name}, where {self.manifest.name} has "
                    f"{self.sets[axis].name}. "
                    + (
                        "Declare it over that set, or over one that holds it."
                        if axis.name
                        else f"In the module, use named sets in place of the size {axis.size}."
                    )
                )

    def has(self, name: str) -> bool:
        return bool(name) and (name in self.given or name in self.container)

    def find(self, name: str, kind: str, rank: int) -> Any:
        if not self.has(name):
            raise GefuncError(
                f"{self.manifest.name} needs the {kind} {name}. Declare it in the container, or pass "
                f"symbols={{{name!r}: yours}}."
            )
        symbol = self.given[name] if name in self.given else self.container[name]
        if not isinstance(symbol, self.gp.Set | self.gp.Alias if kind == "Set" else getattr(self.gp, kind)):
            raise GefuncError(f"{name} must be a gamspy.{kind}, and is a {type(symbol).__name__}.")
        if symbol.dimension != rank:
            raise GefuncError(
                f"{name} has {symbol.dimension} indices, and {self.manifest.name} was built for {rank}."
            )
        return symbol

    def labels_of(self, axis: Set, theirs: Any) -> tuple[str, ...]:
        """Return the container's label at each position. A bare size takes any labels, in their order."""
        over, table = Symbol("", (axis,)), theirs.records
        columns: list[Any] = [
            [] if table is None else table.iloc[:, k].tolist() for k in range(over.dimension)
        ]
        found = over.find_labels(columns)
        absent = np.setdiff1d(np.arange(axis.size), found)
        if len(found) == axis.size and not (len(absent) and axis.name):
            order = range(axis.size) if len(absent) else np.argsort(found).tolist()
            return tuple(str(columns[0][k]) for k in order)
        lacked = first_few(over.label_columns(absent))
        extra = first_few([np.array(column, object)[found < 0] for column in columns])
        raise GefuncError(
            f"The set {theirs.name} has {len(found)} {'members' if is_tuples(axis) else 'labels'}, and "
            f"{self.manifest.name} was built with {axis.size}."
            + (f" It lacks {lacked}." if lacked and axis.name else "")
            + (f" The build lacks {extra}." if extra and axis.name else "")
            + " Change the set, or build again."
        )

    def free_names(self) -> syntax.GamsNames:
        """Return a maker of names that neither the container nor the module has."""
        names = syntax.GamsNames(self.manifest.name, self.layout)
        names.taken |= {name.lower() for name in self.container.listSymbols()}
        return names

    def spelling(self, axis: Set) -> tuple[str, ...]:
        return self.labels.get(axis) or axis.labels

    def table(self, symbol: Symbol, elements: Indices, **more: np.ndarray) -> Any:
        import pandas

        columns = symbol.label_columns(elements, self.spelling)
        return pandas.DataFrame({f"index{a}": column for a, column in enumerate(columns)} | more)

    def values(self, parameter: Parameter, table: Any) -> Floats:
        """Read a table of records. GAMS stores no zeros, and may have labels that the library lacks."""
        values = np.zeros(parameter.size)
        if table is None:
            return values
        known = [positions_by_label(self.spelling(axis)) for axis in parameter.index_sets]
        found = [[each.get(label.lower(), -1) for label in table.iloc[:, a]] for a, each in enumerate(known)]
        elements = np.broadcast_to(parameter.find(found), len(table))
        inside = elements >= 0
        values[elements[inside]] = table["value"].to_numpy()[inside]
        return values

    def current(self) -> dict[Parameter, Floats]:
        """Return the values that the parameters have now, with EPS as a negative zero."""
        found = {}
        for parameter in self.layout.parameters:
            if (table := self.found[parameter.name].records) is None:
                log.warning("The parameter %s has no records, so the library gets zeros.", parameter.name)
            values = found[parameter] = self.values(parameter, table)
            if np.isnan(values).any():
                name = parameter.element_name(int(np.isnan(values).argmax()))
                raise GefuncError(f"{name} is NA or undefined. Give it a number.")
        return found
