"""Reads a table by its header, whether it is long or wide, and whatever the order of its columns."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import islice

from gefunc_py.layout import Symbol
from gefunc_py.readers import grammar, labels
from gefunc_py.readers.grammar import NAMES, NOTES, TOTALS, element, folded, heading, is_aside, is_value, role
from gefunc_py.readers.labels import closest
from gefunc_py.readers.records import UNKNOWN, SourceSymbol
from gefunc_py.readers.tables.grid import Grid, ValueCells, column_letters
from gefunc_py.readers.tables.headers import Header

_SAMPLE = 200  # rows, to tell what a column holds


@dataclass
class _ValueColumn:
    """What the header says of one column of values."""

    symbol: Symbol | None = None
    role: str = "value"
    labels: dict[int, str] = field(default_factory=dict)  # by the row of the header


class HeadedReader:
    """Reads one table. With `infer`, one that is not named belongs to the only symbol with its labels."""

    def __init__(self, table: Grid, header: Header, infer: bool) -> None:
        self.table, self.header, self.words, self.infer = table, header, table.vocabulary, infer
        self.top = header.levels[0] if header.levels else header.body
        self.last = header.levels[-1] if header.levels else header.body
        self.head = table.rows[self.last] if header.levels else []
        again = None if all(map(is_value, grammar.trimmed(self.head))) else self.head  # as on a new page
        self.body = [r for r in table.filled(header.body) if table.rows[r] != again]
        self.width = max(len(table.rows[r]) for r in (*header.levels, header.body, *self.body))
        self.samples = [
            list(islice(filter(None, (table.cell(r, c) for r in self.body)), _SAMPLE))
            for c in range(self.width)
        ]
        self.tags = self.head + [""] * (self.width - len(self.head))
        self.level_tags: dict[int, str] = {}
        self.subject = self.words.headed(table.name)
        self.headed_width = max((len(table.rows[r]) for r in header.levels), default=0)
        self.label_columns: set[int] = set()  # those of the stub that surely hold labels

    def mostly(self, column: int, test: Callable[[str], bool]) -> bool:
        return 2 * sum(map(test, self.samples[column])) > len(self.samples[column])

    def find_name_column(self) -> int | None:
        for c, tag in enumerate(self.tags):
            if not self.samples[c] or self.mostly(c, is_value) or heading(tag) in NOTES:
                continue
            labelled = self.mostly(c, self.words.is_label)
            if heading(tag) in NAMES and not self.subject and all(map(self.words.is_name, self.samples[c])):
                return c
            if heading(tag) in NAMES and not labelled and not (self.subject and self.words.is_set(tag)):
                if any(map(self.words.is_name, self.samples[c])) or not self.subject:
                    return c
            elif self.mostly(c, self.words.is_name) and not (
                labelled and (self.subject or self.words.is_set(tag))
            ):
                return c
        return None

    def read_titles(self) -> None:
        """Take the table's name and the names of its sets from the rows above the body."""
        table, words = self.table, self.words
        for number in table.filled():
            if number >= self.header.body:
                break
            row = grammar.trimmed(table.rows[number])
            if number in self.header.levels:
                stub = [cell for cell in table.rows[number][: self.header.keys[0]] if cell]
                self.subject = next(filter(None, map(words.headed, stub)), self.subject)
                self.level_tags[number] = stub[-1] if stub and number != self.last else UNKNOWN
            elif number > self.last and any(map(words.is_set, row)):  # as pandas writes the index's names
                self.level_tags[self.last] = next(filter(None, self.tags[: self.header.keys[0]]), UNKNOWN)
                for c in range(self.header.keys[0]):
                    self.tags[c] = table.cell(number, c)
            else:
                numeric = len(row) > 1 and is_value(row[-1]) and not grammar.is_date(row[-1])
                named = len(row) > 1 and words.is_name(row[0]) and words.is_label(row[1])
                if named or (numeric and (words.is_label(row[0]) or closest(row[0], words.symbols))):
                    table.refuse(number, "this looks like a record, and stands above the header. Move it.")
                if number < self.top and not numeric:
                    self.subject = words.headed(row[0]) or self.subject
                table.note_title(number)
        for c, tag in enumerate(self.tags if self.header.wide else ()):  # The stub may stand on the right.
            if words.headed(tag) and self.mostly(c, words.is_label) and not self.mostly(c, is_value):
                self.subject = words.headed(tag)
        corner = self.header.keys[0] - 1
        if self.header.wide and corner >= 0 and len(both := re.split(r"\s*[\\/]\s*", self.tags[corner])) == 2:
            self.tags[corner], self.level_tags[self.last] = both

    def find_value_columns(self, name_column: int | None) -> dict[int, _ValueColumn]:
        """Return what is known of each column with numbers, other than those of labels."""
        header, words, keys, found = self.header, self.words, set(self.header.keys), {}
        with_labels = {r for r in header.levels if any(map(words.is_label, self.table.rows[r]))}
        reaching = dict.fromkeys(header.levels[:-1], "")
        for c in range(self.width):
            tag, above = self.tags[c], [self.table.cell(r, c) for r in header.levels]
            if c >= header.keys[0]:
                reaching |= {r: cell for r in reaching if (cell := self.table.cell(r, c))}
            numeric = any(map(is_value, self.samples[c]))
            labelled = self.mostly(c, words.is_label)
            if c == name_column or (not numeric and (labelled or (self.samples[c] and c not in keys))):
                continue
            totals = [x for x in above if heading(x) in TOTALS and not (words.is_label(x) or words.headed(x))]
            if totals and numeric:
                self.table.remark(
                    logging.WARNING, self.last, f"has a column {totals[0]!r}, which is left out"
                )
                self.samples[c] = []
                continue
            name, inner = element(tag)
            symbol = words.symbols.get(name)
            if symbol and inner and (words.has_labels(symbol, inner) or not words.headed(tag)):  # as in x(a)
                found[c] = _ValueColumn(symbol, labels={-1 - k: label for k, label in enumerate(inner)})
                continue
            if c not in keys and not any(map(words.headed, above)):
                if not numeric or words.is_set(tag) or is_aside(tag):
                    continue
                if heading(tag) in words.others and not labelled:  # the values of another symbol
                    self.samples[c] = []
                    continue
                counts = self.samples[c] == list(map(str, range(len(self.samples[c]))))
                if counts and len(header.levels) == 1 and c == 0 and not (tag or labelled):
                    self.samples[c] = []  # pandas's numbers of the rows
                    continue
                if not header.wide or (labelled and c < header.keys[0]):
                    self.check_numeric_notes(c, labelled and c < header.keys[0])
                    continue
            elif words.is_set(tag) and labelled and not header.wide and len(header.keys) > 1:
                continue
            found[c] = column = _ValueColumn()
            for row, own_cell in zip(header.levels, above, strict=True):
                cell = own_cell or reaching.get(row, "")
                label = words.is_label(cell) and (header.wide or row != self.last)
                if not label and words.headed(cell) and not (name_column is not None and role(cell)):
                    column.symbol = words.headed(cell)
                elif not label and (own := role(cell)):
                    column.role = own
                elif header.wide if row == self.last else cell and row in with_labels:
                    column.labels[row] = cell
            if column.symbol and not self.table.cell(self.last, c):
                column.labels.clear()
        return found

    def check_numeric_notes(self, column: int, labelled: bool) -> None:
        """Refuse or warn of a column of numbers beside the values, as it could be a misspelt symbol's."""
        tag = self.tags[column]
        bare = all(not sample or is_value(sample[0]) for sample in self.samples) and len(self.body) == 1
        if (labelled and not bare) or not tag or heading(tag) in self.words.others:
            return
        if any(self.words.headed(self.tags[c]) for c in self.header.keys):
            if bare or closest(heading(tag), self.words.symbols):
                self.table.refuse(self.last, self.words.unknown(tag), column)
            self.table.remark(logging.WARNING, self.last, f"has a column {tag!r}, which is left out")

    def wanted(self, columns: dict[int, _ValueColumn]) -> dict[int, _ValueColumn]:
        """Of a variable's attributes, keep the one that is asked for."""
        roles = {column.role for column in columns.values()}
        choices = [self.words.column, "value", *["level"] * (roles <= {"level", "marginal"})]
        if self.words.shared and self.words.column in ("lower", "upper"):
            choices = choices[:1]
        chosen = next((each for each in choices if each in roles), None)
        if chosen is None and not self.words.shared:
            self.table.refuse(self.last, f"no column is headed `{self.words.column}` or `value`. Add one.")
        kept = {c: column for c, column in columns.items() if column.role == chosen}
        seen: dict[object, int] = {}
        for c, column in kept.items():
            key = column.symbol, *map(folded, column.labels.values())
            if (first := seen.setdefault(key, c)) != c and self.tags[c]:
                both = f"{column_letters(first)} and {column_letters(c)}"
                self.table.refuse(self.last, f"the columns {both} are headed alike. Keep one.", c)
        return kept

    def is_record(self, number: int, stub: list[int], columns: dict[int, _ValueColumn]) -> bool:
        """Set totals and remarks aside, and refuse a row whose cells have slipped."""
        table, words, row = self.table, self.words, self.table.rows[number]
        beside = [row[c] for c in stub if c < len(row) and row[c]]
        for cell in (table.cell(number, c) for c in stub if c in self.label_columns or c == min(stub)):
            if cell.lower().removesuffix(":") in TOTALS and not (words.is_label(cell) or words.is_name(cell)):
                table.remark(logging.WARNING, number, "is a total, and is left out")
                return False
        if self.head and len(row) > self.headed_width and any(map(is_value, row[self.headed_width :])):
            advice = " Between commas, write decimals with a point." if table.separator == "," else ""
            table.refuse(
                number, f"this row has a number to the right of the header's end.{advice}", len(row) - 1
            )
        if table.separator == " " and self.header.wide and len(row) != self.headed_width:
            table.refuse(number, "blanks cannot show which cell is empty. Fill the row, or use commas.")
        if any(c < len(row) and row[c] for c in columns):
            return True
        if any(words.is_label(cell) or words.is_name(cell) for cell in beside):
            (c, column), *more = columns.items()
            optional = column.role in ("lower", "upper") or (words.shared and column.role == "level")
            if not (more or column.labels or column.symbol or optional):
                table.refuse(
                    number, f"{', '.join(beside[:4])} has no value. Give it one, or remove the row.", c
                )
        elif table.lines and re.search(r"\d", table.line(number)):
            table.refuse(number, "this row does not fit the header. If it is a remark, start it with *.")
        else:
            table.remark(logging.INFO, number, "is taken as a remark")
        return False

    def check_split_numbers(self, columns: dict[int, _ValueColumn], rows: list[int], stub: list[int]) -> None:
        """Refuse `7,5` between commas, whose decimals would pass for a note."""
        for c in columns if self.table.separator == "," else ():
            if c + 1 in stub and not self.mostly(c + 1, self.words.is_label):
                every = (
                    all(self.table.cell(r, c + 1) for r in rows) and heading(self.tags[c + 1]) not in NOTES
                )
                for r in () if every and self.tags[c + 1] else rows:
                    if re.fullmatch(r"-?\d+,\d+", f"{self.table.cell(r, c)},{self.table.cell(r, c + 1)}"):
                        self.table.refuse(
                            r, "is this one number? Between commas, write decimals with a point."
                        )

    def by_name(self, rows: list[int], name_column: int | None) -> dict[Symbol | None, dict[int, list[str]]]:
        """Group the rows by their symbol, each with the labels that stand in its name, as in `x(a)`."""
        if name_column is None:
            return {None: {number: [] for number in rows}}
        groups: dict[Symbol | None, dict[int, list[str]]] = {}
        cell = ""
        others: dict[str, None] = {}
        for number in rows:
            cell = self.table.cell(number, name_column) or (cell if self.header.wide else "")
            name, inner = (cell, []) if cell in self.words.symbols else element(cell)
            if symbol := self.words.symbols.get(name):
                groups.setdefault(symbol, {})[number] = inner
            elif name in self.words.others:
                others[name] = None
            else:
                problem = self.words.unknown(cell) if cell else f"this row names no {self.words.noun}."
                self.table.refuse(number, problem, name_column)
        if others and not self.words.shared:
            level = logging.WARNING if self.words.column == "value" else logging.INFO
            left = f"{', '.join(islice(others, 8))} are left out, as they are no {self.words.noun}s"
            self.table.remarks.append((level, f"{self.table.source}: the records of {left}."))
        return groups

    def inferred(self, given: list[list[str]]) -> Symbol:
        """Return the only symbol that has these columns of labels."""

        def fits(symbol: Symbol) -> bool:
            fit = [
                [(labels.positions(axis, each) >= 0).mean() > 0.5 for each in given]
                for axis in symbol.index_sets
            ]
            return symbol.dimension == len(given) > 0 and all(map(any, (*fit, *zip(*fit, strict=True))))

        found = [symbol for symbol in self.words.symbols.values() if fits(symbol)]
        if not self.infer or len(found) != 1:
            noun, whole = self.words.noun, "file" if self.table.lines else "sheet"
            names = f", such as {' or '.join(symbol.name for symbol in found[:5])}" if found else ""
            remedy = f"Name the {whole} after it, or put its name above the table."
            self.table.refuse(self.last, f"nothing says which {noun} this table gives{names}. {remedy}")
        self.table.remark(
            logging.WARNING, self.last, f"begins a table with no name, which fits only {found[0].name}"
        )
        return found[0]

    def entries(
        self,
        symbol: Symbol | None,
        rows: dict[int, list[str]],
        columns: dict[int, _ValueColumn],
        stub: list[int],
    ) -> ValueCells | None:
        """Collect one symbol's cells from some rows, and from some columns that have the same levels."""
        table, levels = self.table, list(next(iter(columns.values())).labels)
        given = [r for r in rows if any(table.cell(r, c) for c in columns)]
        if not given:
            return None
        used = [c for c in stub if any(table.cell(r, c) for r in given)]
        firm = [c for c in used if c in self.label_columns]
        if symbol is None:
            across = [[each.labels[level] for each in columns.values()] for level in levels]
            symbol = self.inferred(
                [self.samples[c] for c in used if c in firm or self.mostly(c, self.words.is_label)] + across
            )
        inner = len(rows[given[0]])
        tags = [
            *[UNKNOWN] * inner,
            *(self.tags[c] or UNKNOWN for c in used),
            *(self.level_tags.get(level, UNKNOWN) for level in levels),
        ]
        # Unless a heading says which numbers are the values, no other number may pass for a note.
        headed = not self.header.wide and all(
            role(self.tags[c]) or each.symbol for c, each in columns.items()
        )
        unclear = any(
            self.mostly(c, is_value)
            and not (is_aside(self.tags[c]) or self.words.is_set(self.tags[c]) or (headed and self.tags[c]))
            for c in used
        )
        has_notes = not unclear and inner + len(firm) + len(levels) <= symbol.dimension
        found = ValueCells(symbol, [], tags, has_notes)
        outer = [used.index(c) for c in used if c in self.label_columns][:-1] if self.header.wide else []
        before = [""] * len(used)
        across_of = {c: list(each.labels.values()) for c, each in columns.items()}
        for number, own in rows.items():
            row = table.rows[number]
            beside = [row[c] if c < len(row) else "" for c in used]
            for k in outer:  # as a merged cell reaches down
                beside[k] = before[k] = beside[k] or before[k]
            for c in columns:
                if c < len(row) and row[c]:
                    if len(own) != inner:
                        table.refuse(number, f"{symbol.name} has {inner} labels above, and {len(own)} here.")
                    found.entries.append((own + beside + across_of[c], number, c, row[c]))
        return found

    def holds_labels(self, column: int) -> bool:
        """Tell whether a column of the stub surely holds labels, and not notes."""
        tag, labelled = self.tags[column], self.mostly(column, self.words.is_label)
        if self.words.is_set(tag):
            return labelled or not is_aside(tag)
        if not self.head:
            return column < self.header.keys[0]
        return labelled and not (is_aside(tag) or self.mostly(column, is_value))

    def read(self) -> list[SourceSymbol]:
        table, words = self.table, self.words
        self.read_titles()
        name_column = self.find_name_column()
        every = self.find_value_columns(name_column)
        if not every:
            table.refuse(self.header.body, "expected a number in this row.", self.header.keys[0])
        named = name_column is not None or any(column.symbol for column in every.values())
        if not (named or self.subject or self.infer) and heading(table.name) in words.others:
            table.remarks.append((logging.INFO, f"{table.source} is left out, as it gives no {words.noun}."))
            return []
        if not (columns := self.wanted(every)):
            return []
        stub = [c for c in range(self.width) if c not in every and c != name_column and self.samples[c]]
        self.label_columns = set(filter(self.holds_labels, stub))
        keyed = stub if name_column is None else [name_column, *stub]
        rows = [number for number in self.body if self.is_record(number, keyed, columns)]
        self.check_split_numbers(columns, rows, stub)
        alike: dict[tuple[Symbol | None, tuple[int, ...]], dict[int, _ValueColumn]] = {}
        for c, column in columns.items():
            alike.setdefault((column.symbol, tuple(column.labels)), {})[c] = column
        if name_column is not None and (clash := next((own for own, _ in alike if own), None)):
            table.refuse(
                self.last, f"a column is headed {clash.name}, and the rows have names too. Keep one."
            )
        found = [
            self.entries(own or symbol or self.subject, group, some, stub)
            for symbol, group in self.by_name(rows, name_column).items()
            for (own, _), some in alike.items()
        ]
        return table.records([each for each in found if each])
