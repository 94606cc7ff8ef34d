"""Reads Python's own forms of data: numbers, arrays, lists, dictionaries by label and pandas objects."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from gefunc_py.errors import GefuncError, Origin
from gefunc_py.layout import Floats, Set, Symbol, is_tuples, positions_by_label, with_ancestors
from gefunc_py.progress import log
from gefunc_py.readers import labels
from gefunc_py.readers.grammar import NOTES, heading, is_aside, looks_numeric, role, without_tail
from gefunc_py.readers.labels import as_label
from gefunc_py.readers.placement import names_set
from gefunc_py.readers.records import UNKNOWN, RecordError, SourceSymbol, SymbolKind
from gefunc_py.readers.tables.grid import Grid, as_cell
from gefunc_py.readers.vocabulary import Vocabulary

_Column = tuple[str, Sequence[str]]  # a heading and its labels


def is_pandas(value: object) -> bool:
    """Tell whether a value is a Series or a DataFrame, without importing pandas."""
    return isinstance(getattr(value, "axes", None), list)


def _has_masked(value: Any) -> bool:
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))
    nested = any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, value)))
    return nested and any(map(_has_masked, value))


def refuse_masked(value: Any, what: str) -> None:
    """Refuse masked entries, as a conversion to an array would use the numbers that lie under the mask."""
    if _has_masked(value):
        raise GefuncError(
            f"{what} has masked entries. Give them a value, as with `.filled(0)`, or drop them."
        )


def by_label(
    array: np.ndarray, source: Any, domain: tuple[Set, ...], what: str, origin: Origin | None = None
) -> np.ndarray:
    """Put the array of a pandas Series or DataFrame into the order of the sets whose labels index it."""
    if not is_pandas(source) or not source.ndim == array.ndim <= len(domain):
        return array
    for number, (index, axis) in enumerate(zip(source.axes, domain[-array.ndim :], strict=True)):
        if list(index) == list(range(len(index))):  # pandas's own numbering
            continue
        place = positions_by_label(index)
        if axis.name and len(index) == axis.size and all(label.lower() in place for label in axis.labels):
            array = array.take([place[label.lower()] for label in axis.labels], axis=number)
        elif any(label.lower() in place for each in domain if each.name for label in each.labels):
            raise GefuncError(
                f"{what} has the index {', '.join(map(str, index[:3]))}{', ...' * (len(index) > 3)} where "
                f"the domain has {axis.name or axis.size}. Give it just those labels there, or pass "
                "`.to_numpy()` to go by position.",
                origin,
            )
    return array


def _is_sequence(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def _is_numbering(index: Any) -> bool:
    """Tell whether an index is pandas's own 0, 1, 2, ..., which holds no labels."""
    return index.name is None and index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def frame_table(frame: Any, source: str, vocabulary: Vocabulary) -> Grid:
    """Lay out a DataFrame or a Series as pandas would save it. Rows are counted as in that sheet."""
    frame = frame.to_frame("value" if frame.name is None else frame.name) if frame.ndim == 1 else frame
    index, columns = frame.index, frame.columns
    stub = [] if _is_numbering(index) else [index.get_level_values(k).tolist() for k in range(index.nlevels)]
    rows = [[None] * len(stub) + columns.get_level_values(k).tolist() for k in range(columns.nlevels)]
    rows[-1][: len(stub)] = index.names[: len(stub)]
    rows += map(list, zip(*stub, *(frame.iloc[:, c].tolist() for c in range(frame.shape[1])), strict=True))
    texts = [without_tail(list(map(as_cell, row))) for row in rows]
    return Grid(source, "", texts, range(len(texts)), vocabulary)


def _spelt(entries: Any) -> list[str]:
    entries = entries.tolist() if hasattr(entries, "tolist") else list(entries)
    if all(type(entry) is str for entry in entries):
        return list(map(str.strip, entries))
    spellings = {entry: as_label(entry) for entry in set(entries)}
    return [spellings.get(entry, "") for entry in entries]


def _column(name: object, entries: Any) -> _Column:
    return as_label(name) or UNKNOWN, _spelt(entries)


def _levels(index: Any) -> list[_Column]:
    if index.nlevels == 1 and len(index) and all(isinstance(entry, tuple) for entry in index):
        return [_column(None, entries) for entries in zip(*index, strict=False)]
    return [_column(name, index.get_level_values(k)) for k, name in enumerate(index.names)]


def _has_label(entries: Iterable[object], symbol: Symbol) -> bool:
    column = _spelt(entries)
    roots = {with_ancestors([axis])[0] for axis in symbol.index_sets}
    return any((labels.positions(root, column) >= 0).any() for root in roots)


class ObjectReader:
    """Reads one entry of a mapping, as a set or as numbers. `source` describes the mapping in messages."""

    def __init__(self, name: str, value: Any, source: str) -> None:
        self.name, self.value, self.source = name, value, source

    def refuse(self, message: str) -> NoReturn:
        raise RecordError(self.source, None, f"{self.name} {message}")

    def read(self, kind: SymbolKind | None) -> SourceSymbol:
        if kind in ("set", "alias") or (kind is None and self.looks_like_set()):
            return self.members()
        return self.numbers("level" if kind == "variable" else "value")

    def looks_like_set(self) -> bool:
        """Guess whether the value is a set or numbers. A list of whole numbers could be either."""
        value = self.value
        if is_pandas(value):
            last = value if value.ndim == 1 else value.iloc[:, -1]
            headed = value.ndim == 2 and any(role(str(each)) for each in value.columns)
            return not headed and last.dtype.kind not in "iuf"
        if isinstance(value, Mapping):
            return all(isinstance(each, str) for each in value.values())
        return _is_sequence(value) and all(isinstance(each, str | tuple | int) for each in value)

    def members(self) -> SourceSymbol:
        value = self.value
        refuse_masked(value, f"{self.source}: {self.name}")
        if isinstance(value, set | frozenset):
            self.refuse("is a Python set, which has no order. Pass a list.")
        if is_pandas(value) and value.ndim == 2:
            columns = [_column(name, value.iloc[:, k]) for k, name in enumerate(value.columns)]
            texts = NOTES - {"unit", "units", "source"}
            columns = [c for c in columns if heading(c[0]) not in texts and not role(c[0])]
            columns = [(UNKNOWN, c[1]) for c in columns] if _is_numbering(value.columns) else columns
            if value.index.nlevels > 1 or value.index.name is not None or not columns:
                columns = _levels(value.index)
        elif is_pandas(value):
            flags = value.dtype.kind == "b"
            columns = _levels(value.index[value.to_numpy(bool)]) if flags else self.tuples(value, value.name)
        elif hasattr(value, "get_level_values"):
            columns = _levels(value)
        elif _is_sequence(value):
            columns = self.tuples(value)
        else:
            self.refuse(f"is {value!r}, and a set needs a list of labels.")
        domain = tuple(UNKNOWN if name.lower() == self.name.lower() else name for name, _ in columns)
        return SourceSymbol(self.name, "set", domain, tuple(c for _, c in columns), {}, self.source)

    def tuples(self, members: Iterable[Any], name: object = None) -> list[_Column]:
        rows = [each if isinstance(each, tuple | list | np.ndarray) else (each,) for each in members]
        if len({len(row) for row in rows}) > 1:
            odd = next(row for row in rows if len(row) != len(rows[0]))
            self.refuse(f"has both {rows[0]!r} and {odd!r}. Give every record as many labels.")
        columns = list(zip(*rows, strict=True)) if rows else [()]
        return [_column(name if len(columns) == 1 else None, column) for column in columns]

    def numbers(self, column: str, symbol: Symbol | None = None) -> SourceSymbol:
        """Read records. Values with no heading of their own go into `column`."""
        value = self.value
        if isinstance(value, Mapping):
            keys, leaves = zip(*self.leaves(value, ()), strict=True) if value else ((), ())
            found = self.records(self.tuples(keys), {column: self.floats(list(leaves))})
        elif not is_pandas(value) or self.goes_by_position(symbol):
            found = self.positional(column, symbol)
        elif value.ndim == 1:
            found = self.records(_levels(value.index), {column: self.floats(value)})
            found = _without_gaps(found) if value.index.nlevels > 1 else found  # as `stack` leaves them
        else:
            found = self.frame(column, symbol)
        return found if symbol else replace(found, reread=lambda known: [self.numbers(column, known)])

    def records(
        self, columns: list[_Column], values: dict[str, Floats], has_notes: bool = False
    ) -> SourceSymbol:
        domain, entries = tuple(c[0] for c in columns), tuple(c[1] for c in columns)
        kind: Any = "parameter" if "value" in values else "variable"
        return SourceSymbol(self.name, kind, domain, entries, values, self.source, has_notes=has_notes)

    def floats(self, values: Any) -> Floats:
        refuse_masked(values, f"{self.source}: {self.name}")
        try:
            if is_pandas(values):
                return values.astype(float).to_numpy(float)
            if not np.iscomplexobj(values):
                return np.asarray(values, float)
        except (TypeError, ValueError) as error:
            self.refuse(f"must hold numbers only ({error}).")
        self.refuse("must hold real numbers.")

    def leaves(self, value: Any, key: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
        if isinstance(value, Mapping) or is_pandas(value):
            for label, inner in value.items():
                yield from self.leaves(inner, key + (label if isinstance(label, tuple) else (label,)))
        elif isinstance(value, float | int) or np.ndim(value) == 0:
            yield key, value
        else:
            self.refuse(f"has a list for {key!r}. Give one number there, or a dictionary by label.")

    def is_long(self, symbol: Symbol | None) -> bool:
        """Tell whether the value is a DataFrame with a column that is headed as the values."""
        headed = [each for each in self.value.columns if self.role(each)] if self.value.ndim == 2 else []
        return bool(headed) and not (symbol and all(_has_label([each], symbol) for each in headed))

    def role(self, name: object) -> str | None:
        return "value" if heading(str(name)) == self.name.lower() else role(str(name))

    def goes_by_position(self, symbol: Symbol | None) -> bool:
        """Tell whether a pandas object fills the last axes, with each index complete or free of labels."""
        value = self.value
        if self.is_long(symbol) or symbol is None or value.ndim > len(symbol.domain):
            return not self.is_long(symbol) and all(map(_is_numbering, value.axes))
        named_sets = Symbol("", tuple(axis for axis in symbol.index_sets if axis.name))
        unlabelled = []
        for index, axis in zip(value.axes, symbol.domain[-value.ndim :], strict=True):
            named = [each for each in symbol.index_sets if names_set(str(index.name), each)]
            if value.ndim == len(index) == 1 < axis.size and _has_label(index, Symbol("", (axis,))):
                return False  # one record, even if its label is 0
            if list(index) == list(range(len(index))) and len(index) in (1, axis.size) and not named:
                continue
            if len(index) != axis.size or (named and axis not in named):
                return False
            if (index.nlevels > 1 and symbol.dimension > 1) or is_tuples(axis):
                return False
            if not _has_label(index, named_sets):
                unlabelled += [axis.name] * bool(axis.name)
            elif positions_by_label(index).keys() != positions_by_label(axis.labels).keys():
                return False
        if value.ndim == 2 and (value.isna().any(axis=None) or any(t.kind == "O" for t in value.dtypes)):
            return all(map(_is_numbering, value.axes))
        for name in unlabelled:
            log.warning("%s: %s has no label of %s, so it goes by position.", self.source, self.name, name)
        return True

    def positional(self, column: str, symbol: Symbol | None) -> SourceSymbol:
        array, known = self.floats(self.value), symbol is not None
        symbol = symbol or Symbol(self.name, tuple(Set("", size) for size in array.shape))
        array = by_label(array, self.value, symbol.domain, f"{self.source}: {self.name}")
        try:
            values = np.broadcast_to(array, symbol.shape).reshape(-1)
        except ValueError:
            self.refuse(f"must be numbers of shape {symbol.shape}, and has the shape {array.shape}.")
        if known:
            return replace(self.records([], {column: values}), in_order=True)
        entries = symbol.label_columns(np.arange(symbol.size))
        return self.records([(UNKNOWN, each.tolist()) for each in entries], {column: values})

    def frame(self, column: str, symbol: Symbol | None) -> SourceSymbol:
        frame, long = self.value, self.is_long(symbol)
        names, count = list(frame.columns), frame.shape[1]
        sets = symbol.index_sets if symbol else ()
        texts = [
            k
            for k in range(count)
            if (frame.iloc[:, k].infer_objects().dtype.kind not in "iufb" and not self.is_body(k, symbol))
            or any(names_set(str(names[k]), axis) for axis in sets)
        ]
        if long:
            roles = {k: found for k, name in enumerate(names) if (found := self.role(name))}
        elif (
            _has_label(frame.columns.get_level_values(-1), symbol)
            if symbol
            else len(texts) < max(count - 1, 1)
        ):
            return self.wide(column, texts)
        elif count - 1 in texts or (symbol and count - len(texts) > 1 and count > symbol.dimension + 1):
            self.refuse(
                f"has the columns {', '.join(map(str, names[:8]))}. Head that of the values `value`, or put "
                "labels across the top."
            )
        else:
            roles = {count - 1: "value"}
        if len(set(roles.values())) < len(roles):
            self.refuse(
                f"has several columns of values: {', '.join(str(names[k]) for k in roles)}. Keep one."
            )
        values = {column if r == "value" else r: self.floats(frame.iloc[:, k]) for k, r in roles.items()}
        columns = [_column(names[k], frame.iloc[:, k]) for k in range(count) if k not in roles]
        columns = [c for c in columns if symbol or heading(c[0]) not in NOTES - {"unit", "source"}]
        index = frame.index  # A frame that was sorted or filtered keeps the numbers of its rows.
        numbered = index.name is None and index.dtype.kind in "iu"
        if not _is_numbering(index) and not (numbered and len(columns) >= max(len(sets), 1)):
            columns = _levels(index) + columns
        # Unless a heading says which numbers are the values, no others may pass for notes.
        return self.records(columns, values, has_notes=long or count - len(texts) == 1)

    def is_body(self, k: int, symbol: Symbol | None) -> bool:
        """Tell whether a column of text is among a wide table's values, and so holds no notes."""
        heads, cells = self.value.columns.get_level_values(-1), self.value.iloc[:, k]
        if symbol is None or not _has_label(heads, symbol):
            return False
        words = [cell for cell in _spelt(cells) if cell and not looks_numeric(cell)]
        if _has_label([heads[k]], symbol):
            return not _has_label(words, symbol)
        return not (words or cells.isna().all() or _has_label(cells, symbol) or is_aside(str(heads[k])))

    def wide(self, column: str, texts: list[int]) -> SourceSymbol:
        frame = self.value
        side = [_column(frame.columns[k], frame.iloc[:, k]) for k in texts]
        if not (side and frame.index.name is None and frame.index.dtype.kind in "iu"):
            side = ([] if len(frame) == 1 and _is_numbering(frame.index) else _levels(frame.index)) + side
        body = frame.iloc[:, [k for k in range(frame.shape[1]) if k not in texts]]
        height, width = body.shape
        columns: list[_Column] = [(name, np.repeat(np.array(c, object), width).tolist()) for name, c in side]
        columns += [(name, list(c) * height) for name, c in _levels(body.columns)]
        return _without_gaps(
            self.records(columns, {column: self.floats(body).reshape(-1)}, has_notes=bool(texts))
        )


def _without_gaps(records: SourceSymbol) -> SourceSymbol:
    """Drop the records with NaN, which is how pandas writes an empty cell of a wide table."""
    ((column, values),) = records.values.items()
    kept = np.flatnonzero(~np.isnan(values))
    if len(kept) == len(values):
        return records
    log.info("%s: %s has %d NaN, taken as absent.", records.source, records.name, len(values) - len(kept))
    entries = tuple(np.array(each, object)[kept].tolist() for each in records.labels)
    return replace(records, labels=entries, values={column: values[kept]})
