"""Chooses how to read each table of a file, and which sheets of a workbook hold data at all."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice

from gefunc_py.errors import GefuncError
from gefunc_py.progress import log
from gefunc_py.readers.grammar import element, folded, heading, is_number, is_value, trimmed
from gefunc_py.readers.labels import closest
from gefunc_py.readers.placement import checked_order
from gefunc_py.readers.records import RecordError, SourceSymbol
from gefunc_py.readers.tables.grid import Grid
from gefunc_py.readers.tables.headed import HeadedReader
from gefunc_py.readers.tables.headers import Header, HeaderSearch, sections
from gefunc_py.readers.vocabulary import Vocabulary

# Reads a table whose rows each name their symbol, and so need no header.
RowReader = Callable[[Grid], list[SourceSymbol]]

SUMMARY = ["fact", "outcome"]  # the header of the first sheet that `--output` writes
_ROWS_SAMPLED = 50


def read_sheets(tables: list[Grid], vocabulary: Vocabulary, by_rows: RowReader) -> list[SourceSymbol]:
    """Read the sheets that name a symbol, and say which are left out."""
    found: list[SourceSymbol] = []
    unnamed: list[Grid] = []
    left_out: list[Grid] = []
    for table in tables:
        if table.rows[0] != SUMMARY and (vocabulary.headed(table.name) or _names_symbol(table)):
            found += read_table(table, by_rows, infer=False)
        elif table.rows[0] == SUMMARY or _is_of_others(table):
            log.info("%s is left out, as it gives no %s.", table.source, vocabulary.noun)
        else:
            (unnamed if _has_data(table) else left_out).append(table)
    if not found and len(unnamed) == 1:
        found = read_table(unnamed.pop(), by_rows, infer=True)
    lacking = {*vocabulary.names} - {records.name for records in found}
    for table in (*unnamed, *left_out):
        if table in unnamed and (close := closest(table.name, lacking)):
            raise GefuncError(f"{table.source} is named after no {vocabulary.noun}. Did you mean {close!r}?")
        log.warning("%s is left out, as it gives values of no %s by name.", table.source, vocabulary.noun)
    return found


def _is_of_others(table: Grid) -> bool:
    """Tell whether a sheet holds only symbols of the model that are not asked for."""
    others = table.vocabulary.others
    firsts = [folded(row[0]) for row in map(trimmed, table.rows) if row and is_value(row[-1])]
    return heading(table.name) in others or bool(firsts and {*firsts} <= others)


def _has_data(table: Grid) -> bool:
    some = [cell for row in table.rows[:200] for cell in row[:200] if cell]
    labelled = any(table.vocabulary.is_label(cell) and not is_value(cell) for cell in some)
    return (labelled and any(map(is_number, some))) or HeaderSearch(table).find() is not None


def _names_symbol(table: Grid) -> bool:
    """Tell whether a sheet has a symbol's name with numbers beside or below it, unlike a sheet of notes."""
    named, vocabulary = False, table.vocabulary
    for number in table.filled():
        row = trimmed(table.rows[number])
        words = (cell for cell in row if cell[:1].isalpha())
        own = any(element(x)[0] in vocabulary.symbols or vocabulary.headed(x) for x in words)
        if (own or named) and any(map(is_number, row)):
            if own or len(row) == 1 or _has_data(table):
                return True
            named = False
        named = named or own
    return False


def read_table(table: Grid, by_rows: RowReader, infer: bool) -> list[SourceSymbol]:
    for number, row in enumerate(map(trimmed, table.rows)):
        starred = row and row[0][0] == "*" and (table.lines is None or row[0][-1] == "*")
        if starred and any(map(is_number, row[1:])) and not table.vocabulary.is_label(row[0]):
            log.warning(
                "%s, %s begins with *, so it is left out.", table.source, table.location(number).phrase
            )
    parts = sections(table)
    try:
        return [each for part in parts for each in _read_section(*part, by_rows, infer)]
    except RecordError:
        if len(parts) > 1:  # What looked like several tables may be one with empty rows.
            with suppress(RecordError):
                return _attempt(table, by_rows)
        raise


def _read_section(table: Grid, header: Header | None, by_rows: RowReader, infer: bool) -> list[SourceSymbol]:
    """Go by the header if the rows keep to it, and otherwise by the rows alone."""
    shape, vocabulary = header or HeaderSearch(table).implied(), table.vocabulary
    if shape is None:
        return _attempt(table, by_rows)
    body = [table.rows[number] for number in islice(table.filled(shape.body), _ROWS_SAMPLED)]
    firsts = [trimmed(row)[0] for row in body]
    fitting = any(map(vocabulary.is_record, body))
    name_first = fitting or any(vocabulary.is_name(x) and not vocabulary.is_label(x) for x in firsts)
    head = table.rows[shape.levels[-1]] if shape.levels else []
    labelled = not name_first and any(
        vocabulary.is_label(first) and (not is_value(first) or _heads_labels(head, row, vocabulary))
        for first, row in zip(firsts, body, strict=True)
    )
    bare = all(is_value(cell) for row in body for cell in row if cell)
    by_header = partial(_by_header, header=shape, infer=infer, name_first=name_first)
    readers: list[RowReader]
    # Read by the rows alone, a first record with a note in front would pass for a title.
    noted = header and len(body[0]) == len(head) and any(map(vocabulary.is_name, trimmed(body[0])[1:]))
    if header and (labelled or (noted and not vocabulary.is_record(body[0]))):
        readers = [by_header]
    elif header and (header.wide or not bare or any(map(vocabulary.headed, head))):
        readers = [by_header, by_rows]
    else:
        readers = [by_rows, by_header] if shape.levels or not name_first else [by_rows]
    refusals = {}
    for reader in readers:
        try:
            return _attempt(table, reader)
        except RecordError as error:
            refusals[reader] = error
    if len(refusals) == 1:
        raise refusals[readers[0]]
    # The reading that suits some of the rows knows better what is wrong.
    if name_first:
        headed = header is not None and (len(header.keys) > 1 or header.wide or not fitting)
        if header and not headed and (row := refusals[by_rows].row) != refusals[by_header].row:
            headed = len(table.rows[row]) == len(head) and vocabulary.is_record(table.rows[row])
    else:
        headed = labelled or bool(vocabulary.headed(table.name) or (header and (header.wide or not bare)))
    raise refusals[by_header if headed else by_rows]


def _heads_labels(head: list[str], row: list[str], vocabulary: Vocabulary) -> bool:
    """Tell whether a header shows that a row's first number is a label, by a set's name or a gap."""
    first = len(row) - len(trimmed(row))
    return len(head) >= len(row) > first + 1 and (not head[first] or vocabulary.is_set(head[first]))


def _attempt(table: Grid, reader: RowReader) -> list[SourceSymbol]:
    """Read a table, and log the reader's remarks only if it succeeds."""
    found = reader(part := table.part(table.span.start, table.span.stop))
    for level, text in part.remarks:
        log.log(level, "%s", text)
    return found


def _by_header(table: Grid, header: Header, infer: bool, name_first: bool) -> list[SourceSymbol]:
    """Read by the header. Warn where that overrules the order in which the library would read the labels."""
    found, vocabulary = HeadedReader(table, header, infer).read(), table.vocabulary
    for records in found:
        symbol = vocabulary.symbols[folded(records.name)]
        order = checked_order(records, symbol, repeat=vocabulary.column != "value")
        as_written = zip(*(records.labels[c] for c in sorted(order)), strict=True)
        if (
            name_first
            and order != sorted(order)
            and all(vocabulary.has_labels(symbol, x) for x in as_written)
        ):
            problem = f"has the sets of {symbol.name} in another order than its domain, and is followed"
            table.remark(logging.WARNING, header.levels[-1], problem)
    return found
