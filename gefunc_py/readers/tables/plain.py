"""Reads the library's own form, `parameter,label,...,value`, perhaps with titles above and notes beside."""

from __future__ import annotations

import re
from collections.abc import Iterator

from gefunc_py.layout import Symbol
from gefunc_py.readers.grammar import VALUES, is_date, looks_numeric, splits, trimmed, without_comment
from gefunc_py.readers.labels import closest
from gefunc_py.readers.records import SourceSymbol
from gefunc_py.readers.tables.grid import Entry, Grid, ValueCells

_HEADINGS = VALUES | {"level"}


def read_plain(table: Grid) -> list[SourceSymbol]:
    return _PlainReader(table).read()


class _PlainReader:
    """Each record's name tells how many labels follow, so the rows need not line up."""

    def __init__(self, table: Grid) -> None:
        self.table, self.vocabulary, self.symbols = table, table.vocabulary, table.vocabulary.symbols
        self.value_column = 1 + max((symbol.dimension for symbol in self.symbols.values()), default=0)
        self.titles: dict[int, list[str]] = {}
        self.notes_column: int | None = None  # where a header has columns after the values

    def is_title(self, row: list[str], line: str) -> bool:
        """Tell whether a row above the data is surely no record, not even one with a mistake in it."""
        if re.fullmatch(r"sep=.?", line.strip().strip('"'), re.IGNORECASE) or row[-1].lower() in _HEADINGS:
            return True
        for separator, parts in splits(line).items():
            if len(parts) < 2:
                continue
            named, numeric = self.symbols.get(parts[0].lower()), looks_numeric(parts[-1])
            nearly = numeric and closest(parts[0], self.symbols) is not None
            if separator == self.table.separator:
                misnamed = numeric and " " not in parts[0] and not is_date(parts[-1])
                labelled = any(self.has_labels(symbol, parts) for symbol in self.symbols.values())
                record = bool(named) or nearly or misnamed or labelled
            elif separator == " ":  # as between the words of a title, which may end in (2030)
                numeric = numeric and parts[-1][0] != "("
                record = numeric and named is not None and (len(parts) == 2 or self.has_labels(named, parts))
            else:
                record = nearly
            if record:
                return False
        return True

    def has_labels(self, symbol: Symbol, row: list[str]) -> bool:
        return symbol.dimension > 0 and self.vocabulary.has_labels(symbol, row[1 : symbol.dimension + 1])

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the cells of each record, and set the titles aside."""
        started = False
        for number in self.table.span:
            row = trimmed(self.table.rows[number])
            if not row or row[0].startswith("*"):
                continue
            if self.vocabulary.shared and row[0].lower() in self.vocabulary.others:
                continue
            if not started and self.is_title(row, self.table.line(number)):
                self.titles[number] = row
                headed = (at + 1 for at, cell in enumerate(row[:-1]) if at and cell.lower() in _HEADINGS)
                self.notes_column = next(headed, self.notes_column)
            else:
                started = True
                yield number, row
        if self.titles and not started:
            self.table.refuse(
                max(self.titles), "the file has no record. A record is `parameter,label,...,value`."
            )

    def without_notes(self, row: list[str], last: int) -> list[str]:
        """Drop the notes after a value. Digits after a comma may be decimals, so they stay to be refused."""
        start = self.notes_column
        if start is None or not last < start < len(row):
            return row
        if self.table.separator == "," and row[start][:1].isdigit():
            return row
        return row[: 1 + max(at for at in range(start) if row[at])]

    def value_at(self, number: int, row: list[str], symbol: Symbol) -> int:
        """Return which cell of a record is its value."""
        last, separator = symbol.dimension + 1, self.table.separator
        row = self.without_notes(row, last)
        at = last if any(row[last : self.value_column]) else self.value_column  # as a sheet lines them up
        value = without_comment(row[at]) if len(row) > at else ""
        extra = len(row) > at + 1 and value == row[at] and not row[at + 1].startswith("*")
        if not value or extra:
            form = [symbol.name, *(axis.name or "position" for axis in symbol.index_sets), "value"]
            split_number = extra and separator == "," and row[-1].isdigit()
            self.table.refuse(
                number,
                f"this record should be `{(separator if self.table.lines else ' | ').join(form)}`."
                + (" Between commas, write decimals with a point." if split_number else ""),
            )
        return at

    def read(self) -> list[SourceSymbol]:
        found: dict[Symbol, list[Entry]] = {}
        for number, row in self.rows():
            if (symbol := self.symbols.get(row[0].lower())) is None:
                remedy = "If the line is a remark, start it with *."
                self.table.refuse(number, f"{self.vocabulary.unknown(row[0])} {remedy}")
            column = self.value_at(number, row, symbol) + len(self.table.rows[number]) - len(row)
            entry = row[1 : symbol.dimension + 1], number, column, self.table.rows[number][column]
            found.setdefault(symbol, []).append(entry)
        for number, row in self.titles.items():
            if len(row) == 1 and (named := self.symbols.get(row[0].lower())) and named not in found:
                self.table.refuse(number, f"{row[0]} has no value. Give it one, or remove the line.")
            self.table.note_title(number)
        return self.table.records([ValueCells(*each) for each in found.items()])
