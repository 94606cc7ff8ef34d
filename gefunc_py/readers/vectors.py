"""Reads a point or a bound, which is given as a number, an array, values by name, or any file of records."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.layout import Floats, Layout, Set, Signature, Symbol, sparse_set
from gefunc_py.readers import placement
from gefunc_py.readers.formats import gdx
from gefunc_py.readers.formats.objects import is_pandas, refuse_masked
from gefunc_py.readers.grammar import element, folded, number, role, split
from gefunc_py.readers.labels import name_hint
from gefunc_py.readers.records import SourceSymbol
from gefunc_py.readers.sources import from_object, open_source, read_records
from gefunc_py.readers.tables.listing import EVERY_COLUMN, ListingReader
from gefunc_py.readers.tables.suffixes import with_wanted_suffix
from gefunc_py.readers.vocabulary import Vocabulary, names_in

# Looks up the name of a variable or an element, and gives its columns, their elements and its shape.
Place = Callable[[str], tuple[np.ndarray, np.ndarray, tuple[int, ...]] | None]
# A layout or a signature gives the variables. For a library with no manifest, these are its rows' names.
Names = Layout | Signature | Iterable[str]

_NAMES_SEARCHED = 2000  # for a suggestion, and to tell a title from a misspelt record
_START = "start"  # Unlike a bound, it must be finite.


def as_vector(
    given: Any, default: Floats, what: str, place: Place, name: Callable[[int], str], model: Names
) -> Floats:
    """Return one value for each column. Columns that `given` does not name keep their default.

    what: "start", "lower bound" or "upper bound".
    name: gives a column's name.
    """
    values = default.astype(float)
    if isinstance(given, str) and not os.path.isfile(given):
        values[:] = _typed(given, what, len(values))
    elif isinstance(given, str | os.PathLike | Mapping) or gdx.is_container(given):
        _Point(values, what, place, name, model).read(given)
    elif is_pandas(given) and (point := _Point(values, what, place, name, model)).has_words(given):
        point.read(given)
    elif given is not None:
        refuse_masked(given, f"The {what}")
        try:
            array = np.asarray(given, float)
        except (TypeError, ValueError) as error:
            raise GefuncError(f"The {what} must be a number, an array, or values by name.") from error
        if array.ndim and array.shape != values.shape:
            raise GefuncError(
                f"The {what} has the shape {array.shape}, and there are {len(values)} variables."
            )
        values[:] = array
    for column in np.flatnonzero(np.isnan(values))[:1]:
        raise GefuncError(f"The {what} of {name(column)} is NaN. Give a number.")
    for column in np.flatnonzero(np.isinf(values))[:1] if what == _START else ():
        raise GefuncError(f"The start of {name(column)} is {values[column]}. Give a finite one.")
    return values


def _typed(text: str, what: str, count: int) -> list[float]:
    """Read what was typed in place of a file's name: a number, or a list with commas."""
    try:
        numbers = [number(cell.strip(), ".") for cell in text.strip("[]() ").split(",")]
    except ValueError:
        raise GefuncError(f"The {what} {text!r} is neither a number nor a file that exists.") from None
    if len(numbers) not in (1, count):
        raise GefuncError(
            f"The {what} {text!r} has {len(numbers)} numbers, and there are {count} variables. "
            "Write decimals with a point."
        )
    return numbers


def _symbols_of(names: list[str]) -> list[Symbol]:
    """Make up the variables of a library that has no manifest, from the names of its columns."""
    members: dict[str, list[list[str]]] = {}
    for name in names:
        stem, _, inside = name.partition("(")
        members.setdefault(stem.strip().lower(), []).append(split(inside.removesuffix(")"), ","))
    symbols = []
    for stem, rows in members.items():
        if len(set(map(len, rows))) == 1:
            columns = [
                np.unique(np.char.lower(each), return_inverse=True) for each in zip(*rows, strict=True)
            ]
            parents = [Set("", len(labels), tuple(labels.tolist())) for labels, _ in columns]
            symbols.append(
                Symbol(stem, (sparse_set("", parents, (at for _, at in columns)),) if columns else ())
            )
    return symbols


class _Point:
    """Reads a source into `values`, which has one for each column."""

    def __init__(
        self, values: Floats, what: str, place: Place, name: Callable[[int], str], model: Names
    ) -> None:
        self.values, self.what, self.place, self.name, self.model = values, what, place, name, model
        self.column = role(what) or "level"

    @cached_property
    def names(self) -> list[str]:
        return [self.name(column) for column in range(min(len(self.values), _NAMES_SEARCHED))]

    @cached_property
    def vocabulary(self) -> Vocabulary:
        model = self.model
        if isinstance(model, Layout):
            return Vocabulary((part.symbol for part in model.columns), self.column, names_in(model))
        if isinstance(model, Signature):
            return Vocabulary(model.arguments, self.column)
        symbols = _symbols_of(list(map(self.name, range(len(self.values)))))
        return Vocabulary(symbols, self.column, (name.partition("(")[0] for name in model))

    def has_words(self, frame: Any) -> bool:
        """Tell whether a pandas object names variables or labels. If not, it is in column order."""
        if frame.ndim == 2 or len(frame) != len(self.values):
            return True
        words, firsts = self.vocabulary, frame.index.get_level_values(0)[:_NAMES_SEARCHED]
        labelled = len(words.symbols) == 1
        return any(
            isinstance(x, str) and (words.is_name(x) or (labelled and words.is_label(x))) for x in firsts
        )

    def lookup(self, name: str) -> tuple[Symbol, tuple[str, ...]] | None:
        stem, labels = element(name)
        symbol = self.vocabulary.symbols.get(stem)
        if symbol and (not labels or self.vocabulary.has_labels(symbol, labels)):
            return symbol, tuple(labels)
        # The name may have a label with a comma in it, or letters in another form.
        if (found := self.place(name)) is None or not len(found[0]):
            return None
        symbol = self.vocabulary.symbols.get(folded(self.name(found[0][0]).partition("(")[0].strip()))
        if symbol is None or "(" not in name or (whole := self.place(symbol.name)) is None:
            return (symbol, ()) if symbol else None
        return symbol, symbol.labels(whole[1][np.searchsorted(whole[0], found[0][0])])

    def read(self, source: Any) -> None:
        if isinstance(source, Mapping):
            return self.by_key(source, f"The {self.what}")
        opened = open_source(source, self.vocabulary, f"The {self.what}")
        if opened.objects is not None:
            return self.by_key(opened.objects, opened.name)
        opened.tables = list(map(with_wanted_suffix, opened.tables))
        known = self.lookup, self.names, len(self.values)
        found = read_records(opened, self.vocabulary, lambda table: ListingReader(table, *known).read())
        groups: dict[tuple[bool, str], list[SourceSymbol]] = {}
        for part in found:
            if not part.labels and opened.tables and opened.tables[0].lines:
                groups.pop((True, folded(part.name)), None)  # In a text, it replaces the elements above it.
            groups.setdefault((bool(part.labels), folded(part.name)), []).append(part)
        for (_, key), parts in sorted(groups.items()):  # Whole variables come before single elements.
            if key != EVERY_COLUMN.name:
                self.put(parts)
            elif len(found) > 1:
                parts[-1].refuse(0, "this value has no name, and others have. Name all or none.")
            else:
                self.values[:] = numbers = parts[0].values[self.column]
                for at in np.flatnonzero(np.isinf(numbers) & (self.what == _START))[:1]:
                    parts[0].refuse(
                        at, f"a start cannot be {placement.infinity(numbers[at])}. Give a finite one."
                    )
        return None

    def put(self, parts: list[SourceSymbol]) -> None:
        symbol = self.vocabulary.symbols[folded(parts[0].name)]
        elements, values = placement.place(parts, symbol, self.column, repeat=True)
        if found := self.place(symbol.name):  # An element that is in no row has no column.
            _, ours, theirs = np.intersect1d(found[1], elements, assume_unique=True, return_indices=True)
            self.values[found[0][ours]] = values[theirs]

    def by_key(self, given: Mapping[Any, Any], source: str) -> None:
        for key, value in given.items():
            found = self.place(str(key))
            if found and not (isinstance(value, Mapping) or is_pandas(value)):
                columns, elements, shape = found
                refuse_masked(value, f"The {self.what} of {key}")
                try:
                    array = np.broadcast_to(np.asarray(value, float), shape)
                except (TypeError, ValueError) as error:
                    raise GefuncError(
                        f"The {self.what} of {key} must be numbers of shape {shape}."
                    ) from error
                self.values[columns] = array.reshape(-1)[elements]
            elif named := self.lookup(str(key)):
                symbol, labels = named
                by_label = {labels: value} if labels else value
                self.put([from_object(symbol.name, by_label, source, self.vocabulary)])
            elif str(key).lower() not in self.vocabulary.others or not is_pandas(value) or value.ndim < 2:
                raise GefuncError(
                    f"{source} names {key!r}, which is no variable.{name_hint(key, self.names)}"
                )
