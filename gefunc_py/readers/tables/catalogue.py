"""Finds the symbols in a workbook or a text file before there is a model to tell what its words are.

A symbol is a sheet, a column of numbers under a header, or the rows that begin with its name.
"""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

from gefunc_py.layout import Set, Symbol
from gefunc_py.progress import log
from gefunc_py.readers.grammar import NAMES, TOTALS, heading, is_aside, is_error, is_number, role, trimmed
from gefunc_py.readers.records import UNKNOWN, RecordError, SourceSymbol, SymbolKind
from gefunc_py.readers.tables.grid import Grid
from gefunc_py.readers.tables.headed import HeadedReader
from gefunc_py.readers.tables.headers import HeaderSearch, sections
from gefunc_py.readers.tables.plain import read_plain
from gefunc_py.readers.tables.sheets import read_table
from gefunc_py.readers.vocabulary import Vocabulary

_OVER_LABELS = frozenset(("label", "labels", "member", "members", "element", "index", "uni", "from", "to"))


def _is_filled(table: Grid, number: int) -> bool:
    """Tell whether a row is neither empty nor a remark. In a sheet, a label may begin with a bare *."""
    row = trimmed(table.rows[number])
    return bool(row) and not row[0].startswith("*" if table.lines else "* ")


class Catalogue:
    """The names in a file, and the tables in which each stands."""

    def __init__(self, tables: list[Grid]) -> None:
        self.filled = {table: list(filter(partial(_is_filled, table), table.span)) for table in tables}
        self.sheets = {
            t.name.lower(): t for t in tables if t.lines is None and self.filled[t] and t.name.isidentifier()
        }
        self.names: dict[str, str] = {}  # as they are spelt, by their lower case
        self.tables: dict[str, list[Grid]] = {}
        self.listed: dict[str, list[list[str]]] = {}  # what follows a name at the start of a row
        for table in filter(self.filled.get, tables):
            if self.is_listing(table):
                self.sheets.pop(table.name.lower(), None)
                self.add_rows(table)
            else:
                self.add_columns(table)

    def add(self, name: str, table: Grid) -> None:
        self.names.setdefault(name.lower(), name)
        if table not in self.tables.setdefault(name.lower(), []):
            self.tables[name.lower()].append(table)

    def rows(self, table: Grid) -> list[list[str]]:
        """Return the filled rows, without the margin that they share."""
        rows = [table.rows[number] for number in self.filled[table]]
        margin = min(len(row) - len(trimmed(row)) for row in rows)
        return [row[margin:] for row in rows] if margin else rows

    def is_listing(self, table: Grid) -> bool:
        """Tell whether the rows begin with names: the header says so, or the table is not named for one."""
        first = next((row for row in self.rows(table)[:20] if len(row) > 1), [""])
        if heading(first[0]) in NAMES:
            return heading(first[0]) != "name" or table.lines is not None or any(map(role, first))
        plain = table.lines is not None or re.fullmatch(r"sheet\d*|data|scalars|parameters", table.name, re.I)
        return bool(plain) and first[0].isidentifier() and heading(first[0]) not in self.sheets

    def add_rows(self, table: Grid) -> None:
        for name, *rest in self.rows(table):
            if rest and name.isidentifier() and heading(name) not in NAMES:
                self.add(name, table)
                self.listed.setdefault(name.lower(), []).append([cell for cell in rest if cell])

    def add_columns(self, table: Grid) -> None:
        if table.name.isidentifier():
            self.add(table.name, table)
        rows = [row for row in self.rows(table)[:50] if len(row) > 1] or [[]]
        at = next((at for at, row in enumerate(rows[:10]) if any(map(self.heads_labels, row))), 0)
        head, *body = rows[at:]
        for c, cell in enumerate(head if head and head[0] else ()):
            word = heading(cell)
            numeric = any(is_number(row[c]) for row in body if c < len(row))
            if (
                numeric
                and word.isidentifier()
                and not (role(cell) or is_aside(cell) or self.heads_labels(cell))
            ):
                self.add(cell[: len(word)], table)

    def heads_labels(self, cell: str) -> bool:
        return heading(cell) in _OVER_LABELS or self.set_named(cell) is not None

    def set_named(self, cell: str) -> str | None:
        """Return the sheet that a heading names. `node_2` and `node.1` are how a second `node` is written."""
        word = heading(cell)
        return next((key for key in (word, re.sub(r"[._]\d+$", "", word)) if key in self.sheets), None)

    def header_row(self, key: str, rows: list[list[str]]) -> int | None:
        """Return which row heads a set's sheet. Only its words tell a heading from a first label."""
        for at, (row, below) in enumerate(pairwise([*rows, []][:11])):
            own = any(self.set_named(cell) == key for cell in row)
            title = len(row) == 1 and (len(below) > 1 and any(map(self.heads_labels, below)))
            if (own and not title) or sum(map(self.heads_labels, row)) > 1:
                return at
        at = int(len(rows) > 1 and len(rows[0]) == 1 < len(rows[1]))  # below a title
        first, second = rows[at], rows[min(at + 1, len(rows) - 1)]
        over_numbers = any(
            a and is_number(b) and not is_number(a) for a, b in zip(first, second, strict=False)
        )
        return at if over_numbers or self.heads_labels(first[0]) or heading(first[0]) == "name" else None

    def sheet_members(self, key: str) -> tuple[list[str], list[list[str]], bool]:
        """Return the headings and the members on a sheet, and whether they look like a set's."""
        rows = self.rows(self.sheets[key])
        if (at := self.header_row(key, rows)) is None:
            rows = [[cell] for cell in rows[0]] if len(rows) == 1 and len(rows[0]) > 2 else rows
            valued = all(is_number(row[-1]) for row in rows) and (len(rows) == 1 or len(rows[0]) > 1)
            return [], rows, not valued and all(rows[0])
        head, rows = rows[at], [row + [""] * len(rows[at]) for row in rows[at + 1 :]]
        columns = [c for c, cell in enumerate(head) if self.set_named(cell) == key]
        if len(columns) != 1:
            texts = [c for c, x in enumerate(head) if not (is_aside(x) or any(is_number(r[c]) for r in rows))]
            columns = [c for c, cell in enumerate(head) if self.heads_labels(cell) or c in texts] or [0]
        likely = all(head) and not any(role(cell) for cell in head)
        if rows and not any(rows[0][c] for c in columns) and not any(map(is_number, rows[0])):
            rows = rows[1:]  # the units
        return [head[c] for c in columns], [[row[c] for c in columns] for row in rows], likely

    def members(self, key: str, quietly: bool = False) -> tuple[SourceSymbol, bool]:
        """Read a symbol as a set, and tell whether it looks like one."""
        source = self.sheets.get(key, self.tables[key][0]).source
        head: list[str] = []
        if key in self.listed:
            rows = self.listed[key]
            likely = not all(is_number(row[-1]) for row in rows) or 1 == len(rows[0]) < len(rows)
        elif key in self.sheets:
            head, rows, likely = self.sheet_members(key)
            if (
                rows
                and len(self.rows(self.sheets[key])[-1]) > len(rows[-1])
                and heading(rows[-1][0]) in TOTALS
            ):
                if not quietly:
                    log.warning("%s: the last row is a total, and no member of %s.", source, key)
                rows = rows[:-1]
        else:
            raise RecordError(source, None, f"{key} is a column of numbers. Give the set a sheet of its own.")
        for row in rows:
            if len(row) != len(rows[0]) or not all(row) or any(map(is_error, row)):
                problem = f"{' | '.join(row)!r} cannot be a member of {key}. Give each member every label."
                raise RecordError(source, None, problem)
        columns = tuple(list(map(str, each)) for each in zip(*rows, strict=True)) or ([],) * len(head)
        parents = [self.set_named(cell) for cell in head] or [None] * len(columns)
        domain = tuple(self.sheets[each].name if each and each != key else UNKNOWN for each in parents)
        return SourceSymbol(self.names[key], "set", domain, columns, {}, source), likely

    @cached_property
    def sets(self) -> dict[str, SourceSymbol]:
        found: dict[str, SourceSymbol] = {}
        for key in self.names:
            with suppress(RecordError):
                records, likely = self.members(key, quietly=True)
                found |= {key: records} if likely else {}
        return found

    def read(self, name: str, kind: SymbolKind | None) -> SourceSymbol:
        key = name.lower()
        if kind is None and key in self.sets:
            return self.sets[key]
        if kind in ("set", "alias"):
            return self.members(key)[0]
        rows = (row for table in self.tables[key] for row in self.rows(table)[:5])
        bounded = any(role(cell) in ("lower", "upper") for row in rows for cell in row)
        columns = ("level", "lower", "upper") if kind == "variable" or (bounded and not kind) else ("value",)

        def reread(symbol: Symbol) -> list[SourceSymbol]:
            return [part for column in columns for part in self.values(replace(symbol, name=name), column)]

        if (found := self.guess(key, columns)) is None:
            found = SourceSymbol(name, "parameter", (UNKNOWN,), ([],), {}, self.tables[key][0].source)
        return replace(found, kind="parameter" if columns == ("value",) else "variable", reread=reread)

    def values(self, symbol: Symbol, column: str) -> list[SourceSymbol]:
        """Read a column of a symbol whose domain is known. Rows with no header give no bounds."""
        words = Vocabulary([symbol], column, self.names, shared=True)
        by_rows = (lambda table: []) if column in ("lower", "upper") else read_plain
        tables = (replace(table, vocabulary=words) for table in self.tables[symbol.name.lower()])
        return [part for table in tables for part in read_table(table, by_rows, infer=False)]

    def guess(self, key: str, columns: tuple[str, ...]) -> SourceSymbol | None:
        """Read a symbol's labels by the file's own sets, for a module that leaves the domain to the file."""
        roots = [each for each in self.sets.values() if len(each.labels) == 1]
        domain = (Set("", 1, ("\0",)), *(Set(each.name, len(each), tuple(each.labels[0])) for each in roots))
        for table, column in ((table, column) for table in self.tables[key] for column in columns):
            words = Vocabulary([Symbol(self.names[key], domain)], column, self.names, shared=True)
            for part, header in sections(replace(table, vocabulary=words)):
                with suppress(RecordError):
                    shape = header or (None if key in self.listed else HeaderSearch(part).implied())
                    for found in HeadedReader(part, shape, False).read() if shape else ():
                        kept = [
                            c
                            for c, tag in enumerate(found.domain)
                            if self.heads_labels(tag) or not (is_aside(tag) or heading(tag) in self.names)
                        ]
                        tags = tuple(
                            self.names.get(self.set_named(found.domain[c]) or "", UNKNOWN) for c in kept
                        )
                        return replace(found, domain=tags, labels=tuple(found.labels[c] for c in kept))
        if (rows := self.listed.get(key)) and len(set(map(len, rows))) == 1:
            labels = tuple(zip(*rows, strict=True))[:-1]
            source = self.tables[key][0].source
            return SourceSymbol(self.names[key], "parameter", (UNKNOWN,) * len(labels), labels, {}, source)
        return None
