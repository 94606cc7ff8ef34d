"""Finds the header of a table: which columns hold values, and what the rows above them say of each.

    demand    north        south         <- an upper level, whose cells reach to the right
    unit      t1    t2     t1    t2      <- the last level
    coal      4     5      3     2       <- the body

The columns without values are the *stub*. They hold labels, names of symbols, or notes.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from gefunc_py.readers import labels
from gefunc_py.readers.grammar import NAMES, heading, is_aside, is_number, is_value, role, trimmed
from gefunc_py.readers.tables.grid import Grid

_ROWS_SEARCHED = 60


@dataclass(frozen=True)
class Header:
    """Where a table's header stands.

    levels: the rows that head the values, from the top. A table that begins with its body has none.
    keys: the columns that the last level marks as values.
    body: the first row of the body.
    wide: the last level holds labels.
    """

    levels: tuple[int, ...]
    keys: tuple[int, ...]
    body: int
    wide: bool = False


class HeaderSearch:
    """Looks for a header in the first rows of a table."""

    def __init__(self, table: Grid) -> None:
        self.table, self.words = table, table.vocabulary
        self.filled = list(islice(table.filled(), _ROWS_SEARCHED))
        starts = (next(c for c, cell in enumerate(table.rows[r]) if cell) for r in self.filled)
        self.margin = min(starts, default=0)

    def is_corner(self, cell: str) -> bool:
        """Tell whether a cell is of the kind that heads a stub."""
        parts = re.split(r"\s*[\\/]\s*", cell)
        return not cell or heading(cell) in NAMES or any(map(self.words.is_set, parts))

    def heads_stub(self, cell: str) -> bool:
        return self.is_corner(cell) or self.words.headed(cell) is not None

    def keys(self, row: Sequence[str]) -> tuple[list[int], bool]:
        """Return the columns that a row would mark as values, and whether it does so with labels."""
        words, filled = self.words, [c for c, cell in enumerate(row) if cell]
        runs = ([c for c in filled if labels.position(axis, row[c]) >= 0] for axis in words.roots)
        run = max(runs, key=len, default=[])
        roles = [c for c in filled if role(row[c])]
        named = [c for c in filled if words.headed(row[c])]
        strays = [c for c in {*filled} - {*run} if is_value(row[c])]
        if run and {*roles} <= {*run} and not (len(named) > 1 and {*run} <= {*named}):
            after = [c for c in filled if c >= run[0] and not is_aside(row[c]) and c not in named]
            beside = any(words.is_label(cell) for cell in row[: run[0]] if not words.headed(cell))
            if not beside and 2 * len(run) >= len(after) and (not strays or is_value(row[run[0]])):
                return run, True
        if any(is_value(row[c]) for c in filled):
            return [], False
        if len(filled) == 1 and named and words.symbols[heading(row[named[0]])].dimension:
            return [], False  # a title
        return sorted({*roles, *named}), False

    def find(self) -> Header | None:
        rows = self.table.rows
        for n, number in enumerate(self.filled):
            if self.words.is_record(rows[number]):
                return None
            keys, wide = self.keys(rows[number])
            if keys and (body := self.body_below(n, keys, wide)) is not None:
                levels = [number]
                for above in reversed(self.filled[:n]):
                    if not self.is_upper_level(rows[above], keys):
                        break
                    levels.insert(0, above)
                return Header(tuple(levels), tuple(keys), body, wide)
        return None

    def body_below(self, n: int, keys: list[int], wide: bool) -> int | None:
        """Return where the body begins, if the `n`-th filled row is the last level of a header."""
        table, below, first = self.table, self.filled[n + 1 :], None
        row = table.rows[self.filled[n]]
        above_record = any(self.words.is_record(table.rows[r]) for r in below[:1])
        if wide and all(is_value(row[c]) for c in keys):  # Such labels could as well be values.
            after = [cell for cell in row[keys[-1] + 1 :] if cell and len(keys) > 1 and self.heads_stub(cell)]
            stub = row[self.margin : keys[0]] or after
            if not stub:
                subject = self.words.headed(table.name)
                if len(below) != 1 or (len(keys) < 3 and not (subject and len(keys) > subject.dimension + 1)):
                    return None
            elif not all(map(self.is_corner, stub)) and (
                len(keys) < 2 or above_record or any(map(is_number, stub))
            ):
                return None
        elif wide and above_record and any(map(self.words.is_name, row[: keys[0]])):
            return None  # This is a record without a value.
        skipped, marked = 0, set(keys)
        for number in below:
            row = table.rows[number]
            own, labelled = self.keys(row)
            if own and first is None and not self.words.is_record(row):
                stub = row[self.margin : own[0]]
                if not any(map(is_value, row)) and (
                    {*own} & marked or (not labelled and any(map(role, row)))
                ):
                    return None  # That row is a lower level, or the true header.
                heads = self.heads_stub if len(own) > 1 and not wide else self.is_corner
                if labelled and stub and all(map(heads, stub)) and below[-1] != number:
                    return None
            beside = [cell for c, cell in enumerate(row) if cell and c not in marked]
            if first is None and any(
                self.words.is_label(x) or self.words.is_name(x) or is_number(x) for x in beside
            ):
                first = number
            if any(is_value(table.cell(number, c)) for c in keys):
                return number if first is None else first
            skipped += first is None  # such as a row of units
            if skipped > 2:
                return None
        return None if wide else first

    def is_upper_level(self, row: Sequence[str], keys: list[int]) -> bool:
        words, over = self.words, [cell for cell in row[keys[0] :] if cell]
        if any(words.is_label(cell) and not words.headed(cell) for cell in row[: keys[0]]):
            return False
        if any(map(is_value, over)) and not all(map(self.is_corner, row[: keys[0]])):
            return False  # as in the title `Year,2030`
        return any(words.is_label(cell) or words.headed(cell) or role(cell) for cell in over)

    def implied(self) -> Header | None:
        """Return the header of a long table whose values have no telling heading: they stand last."""
        rows = self.table.rows
        for n, number in enumerate(self.filled):
            row = trimmed(rows[number])
            values = [c for c, cell in enumerate(rows[number]) if is_number(cell)]
            if values or (len(row) > 1 and self.words.is_label(row[0])):
                above = self.filled[max(n - 1, 0) : n]
                levels = tuple(r for r in above if self.could_head(trimmed(rows[r]), row))
                return Header(levels, (values[-1] if values else len(rows[number]) - 1,), number)
        return None

    def could_head(self, row: list[str], below: list[str]) -> bool:
        """Tell whether a row may be a header. Above a named record, it needs a known heading."""
        known = any(self.is_corner(cell) for cell in row if cell)
        return len(row) > 1 and (known or not any(map(self.words.is_name, below)))


def sections(table: Grid) -> list[tuple[Grid, Header | None]]:
    """Split a table where an empty row is followed by another header, or by records that have none."""
    found, rest, vocabulary = [], table, table.vocabulary
    while True:
        search = HeaderSearch(rest)
        header, stop = search.find(), table.span.stop
        first = header or search.implied()
        named = first is None or any(map(vocabulary.is_name, table.rows[first.body]))
        for number in rest.filled(first.body + 1) if first else ():
            if table.rows[number - 1]:
                continue
            row = table.rows[number]
            if vocabulary.is_record(row):
                begins = not named
            elif any(map(is_value, row)) and not (
                search.is_corner(row[search.margin] if len(row) > search.margin else "")
                or vocabulary.headed(trimmed(row)[0])
            ):
                begins = False
            else:
                following = HeaderSearch(table.part(number, stop))
                other = following.find()
                repeated = header and row == table.rows[header.levels[-1]]
                titled = len(trimmed(row)) == 1 and vocabulary.headed(row[-1]) and not named
                labelled = vocabulary.is_label(trimmed(row)[0]) and not (other and other.levels[0] == number)
                begins = bool(
                    titled
                    or (other and other.levels[0] in following.filled[:3] and not repeated and not labelled)
                )
            if begins:
                stop = number
                break
        found.append((table.part(rest.span.start, stop), header if header and header.body < stop else None))
        if stop == table.span.stop:
            return found
        rest = table.part(stop, table.span.stop)
