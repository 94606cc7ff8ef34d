"""Sorts out records such as `x.lo('a') = 0;` and `x.up('a') = 5;`, which may stand in one file."""

from __future__ import annotations

import re
from dataclasses import replace

from gefunc_py.progress import log
from gefunc_py.readers.grammar import COMMENT_MARKS, NAME, SUFFIX, SUFFIXES, folded
from gefunc_py.readers.tables.grid import Grid

_SUFFIX = re.compile(rf"{SUFFIX}\b", re.IGNORECASE)
_NAME = re.compile(rf"({NAME})({_SUFFIX.pattern})?", re.IGNORECASE)
_VALUE = re.compile(r"[\s=:,;|][-+−(\"]?(\.?\d|inf|eps)", re.IGNORECASE)


def _column(table: Grid, row: int) -> str | None:
    """Return the attribute that a row gives, or None if it is no record. No suffix means the wanted one."""
    line, vocabulary = table.line(row), table.vocabulary
    if line.lstrip().startswith(COMMENT_MARKS) or not _VALUE.search(line):
        return None
    for cell in table.rows[row]:
        if (found := _NAME.match(cell)) and folded(found[1]) in vocabulary.symbols:
            is_suffix = found[2] and not vocabulary.is_label(cell)
            return SUFFIXES[found[2][1:].lower()] if is_suffix else vocabulary.column
    return None


def with_wanted_suffix(table: Grid) -> Grid:
    """Leave out the records of other attributes, unless the table holds just one attribute."""
    if not any(_SUFFIX.search(table.line(row)) for row in table.span):
        return table
    wanted = table.vocabulary.column
    given = {row: found for row in table.filled() if (found := _column(table, row))}
    others = {row: column for row, column in given.items() if column != wanted}
    if not others:
        return table
    row, column = next(iter(others.items()))
    where = f"{table.source}, {table.location(row).phrase}"
    if {*given.values()} == {column}:
        if column != "level":
            log.warning("%s gives the %s bound, and is read as the %s.", where, column, wanted)
        return table
    log.info("%s and %d more are left out, as they give no %s.", where, len(others) - 1, wanted)
    rows = [[] if at in others else cells for at, cells in enumerate(table.rows)]
    lines = table.lines and ["" if at in others else line for at, line in enumerate(table.lines)]
    return replace(table, rows=rows, lines=lines)
