"""The grid of cells that a text file, a sheet of a workbook and a DataFrame all become."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, pairwise
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from gefunc_py.layout import Symbol
from gefunc_py.readers import grammar
from gefunc_py.readers.grammar import is_error, looks_numeric, role
from gefunc_py.readers.labels import as_label
from gefunc_py.readers.records import UNKNOWN, Location, RecordError, SourceSymbol
from gefunc_py.readers.vocabulary import Vocabulary

_LINES_TO_SNIFF, _CELLS_TO_SNIFF = 200, 30


class StoredNumber(str):
    """A cell that a workbook holds as a number, so that its point is a decimal point in every locale."""


Entry = tuple[Sequence[str], int, int | None, str]  # a value's labels, its row and column, and its text


class ValueCells(NamedTuple):
    """The cells that give one symbol's values. `tags` head the labels, if the table has a header."""

    symbol: Symbol
    entries: list[Entry]
    tags: Sequence[str] = ()
    has_notes: bool = False


@dataclass(frozen=True, eq=False)
class Grid:
    """Rows of cells, counted from 0. A row has no empty cells at its end.

    source: the file and the sheet, for messages.
    name: the sheet's name, or the file's without its ending.
    span: the rows that are being read.
    vocabulary: the names and labels that they are read for.
    lines: the text of each row, if the table is a text file.
    remarks: the level and the text of what the log is to say, once a reading has succeeded.
    """

    source: str
    name: str
    rows: list[list[str]]
    span: range
    vocabulary: Vocabulary
    separator: str = "\t"
    lines: list[str] | None = None
    remarks: list[tuple[int, str]] = field(default_factory=list)

    def part(self, start: int, stop: int) -> Grid:
        return replace(self, span=range(start, stop), remarks=[])

    def cell(self, row: int, column: int) -> str:
        return self.rows[row][column] if column < len(self.rows[row]) else ""

    def line(self, row: int) -> str:
        return "\t".join(self.rows[row]) if self.lines is None else self.lines[row]

    def filled(self, start: int = 0) -> Iterator[int]:
        """Yield the rows that are neither empty nor a remark, which begins with *."""
        for row in range(max(start, self.span.start), self.span.stop):
            first = next(filter(None, self.rows[row]), "")
            if first and (first[0] != "*" or self.vocabulary.is_label(first)):
                yield row

    def location(self, row: int, column: int | None = None) -> Location:
        if self.lines is not None:
            return Location(row, f"line {row + 1}", self.lines[row].strip())
        cell = "" if column is None else f", cell {column_letters(column)}{row + 1}"
        return Location(
            row, f"row {row + 1}{cell}", " | ".join(filter(None, self.rows[row][:_CELLS_TO_SNIFF]))
        )

    def refuse(self, row: int, message: str, column: int | None = None) -> NoReturn:
        raise RecordError(self.source, self.location(row, column), message)

    def remark(self, level: int, row: int, message: str) -> None:
        location = self.location(row)
        self.remarks.append((level, f"{self.source}, {location.phrase} {message}: {location.text[:80]}"))

    def note_title(self, row: int) -> None:
        """Say that a row is passed over, and warn if it resembles a record."""
        vocabulary = self.vocabulary
        words = [cell for cell in self.rows[row] if cell and not looks_numeric(cell)]
        known = any(vocabulary.is_name(x) or vocabulary.is_label(x) or is_error(x) for x in words)
        doubtful = known and self.separator != " " and any(map(looks_numeric, self.rows[row]))
        if {*map(role, words)} & {"lower", "upper"} - {vocabulary.column} and vocabulary.column != "value":
            self.remark(
                logging.WARNING, row, f"heads another bound, which is read as the {vocabulary.column}"
            )
        self.remark(logging.WARNING if doubtful else logging.INFO, row, "is taken as a title")

    def records(self, found: Sequence[ValueCells], separator: str | None = None) -> list[SourceSymbol]:
        """Turn cells into records, reading all their numbers with one decimal mark."""
        texts = (entry[-1] for each in found for entry in each.entries)
        typed = {text: grammar.without_comment(text) for text in texts if type(text) is str}
        mark, column = (
            grammar.decimal_mark(list(typed.values()), separator or self.separator),
            self.vocabulary.column,
        )

        def numbers(cells: ValueCells) -> Iterator[float]:
            for labels, row, at, text in cells.entries:
                try:
                    yield grammar.number(typed[text], mark) if type(text) is str else float(text)
                except ValueError as error:
                    shown = "this cell" if text == grammar.NO_STORED_VALUE else repr(typed[text])
                    name = f"{cells.symbol.name}({','.join(filter(None, labels))})".removesuffix("()")
                    self.refuse(row, f"{shown}{f', the value of {name},' if name else ''} {error}.", at)

        def as_records(cells: ValueCells) -> SourceSymbol:
            labels = tuple(zip(*(entry[0] for entry in cells.entries), strict=True))
            return SourceSymbol(
                cells.symbol.name,
                "parameter" if column == "value" else "variable",
                tuple(cells.tags) or (UNKNOWN,) * len(labels),
                labels,
                {column: np.fromiter(numbers(cells), float)},
                self.source,
                has_notes=cells.has_notes,
                location=lambda record: self.location(*cells.entries[record][1:3]),
            )

        return [as_records(cells) for cells in found if cells.entries]


def as_cell(value: object) -> str:
    if type(value) is str:
        return value.strip()
    text = as_label(value)
    return StoredNumber(text) if text and type(value) in (float, int) else text


def column_letters(column: int) -> str:
    """Return A for 0, and AA for 26."""
    return (column_letters(column // 26 - 1) if column >= 26 else "") + chr(65 + column % 26)


def text_table(path: str | os.PathLike[str], text: str, vocabulary: Vocabulary) -> Grid:
    """Split a text at the separator that brings out the most of the model's names and labels."""
    lines = text.split("\n")
    sample = list(islice((line for line in lines if line.strip(",;| \t")[:1] not in "*"), _LINES_TO_SNIFF))

    def score(separator: str) -> tuple[int, ...]:
        rows = [row for line in sample if len(row := grammar.split(line[:2000], separator)) > 1]
        known = [
            sum(
                vocabulary.is_name(cell) or vocabulary.is_set(cell) or vocabulary.is_label(cell)
                for cell in row[:_CELLS_TO_SNIFF]
            )
            for row in rows
        ]
        pairs = zip(known, rows, strict=True)
        return (
            sum(map(vocabulary.is_record, rows)),
            sum(count > 0 and any(map(looks_numeric, row)) for count, row in pairs),
            sum(row[0].lower() in vocabulary.symbols for row in rows),
            sum(known),
            sum(looks_numeric(row[-1]) and row[0].isidentifier() for row in rows),
            sum(row[0].isidentifier() for row in rows),
        )

    separator = max(grammar.SEPARATORS, key=score)
    rows = [grammar.fields(line, separator) for line in lines]
    if separator == " ":
        _line_up(rows, vocabulary)
    return Grid(str(path), Path(path).stem, rows, range(len(rows)), vocabulary, separator, lines)


def _line_up(rows: list[list[str]], vocabulary: Vocabulary) -> None:
    """Align a row of labels with the last columns below it, as blanks cannot show an empty first cell."""
    for row, below in pairwise(filter(None, rows)):
        if len(row) < len(below) and all(map(vocabulary.is_label, row)) and not vocabulary.is_record(row):
            row[:0] = [""] * (len(below) - len(row))
