"""Reads a point as people type it: lines such as `x.l('a') = 2;`, or bare numbers in column order."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

from gefunc_py.layout import Symbol
from gefunc_py.readers import grammar
from gefunc_py.readers.grammar import assignment, is_error, looks_numeric, splits, without_comment
from gefunc_py.readers.labels import name_hint
from gefunc_py.readers.records import RecordError, SourceSymbol
from gefunc_py.readers.tables.grid import Entry, Grid, ValueCells

# Looks up a name such as `x` or `x(a)`, and gives the variable and the labels in the name.
Lookup = Callable[[str], tuple[Symbol, tuple[str, ...]] | None]

EVERY_COLUMN = Symbol("", ())  # whose records are bare numbers: one for each column, or one for all

_NAME = rf"{grammar.NAME}(?:\([^()]*\))?"
_REMARK = re.compile(rf"""[\s"']*(\*|sep=|{"|".join(grammar.COMMENT_MARKS)})""")
_DECIMAL_COMMA = re.compile(r"[-+−]?[\d.]*\d,\d+([eE][-+]?\d+)?")
_IN_BRACKETS = re.compile(r"(?<![\w(])\((\d[\d.]*(?:,\d+)?)\)")


def _is_lone_number(cell: str) -> bool:
    """Tell whether a cell is meant as a number, and has no word after it."""
    return looks_numeric(cell) and not re.search(r"\d\s+[^\W\d]", without_comment(cell))


class ListingReader:
    """Reads one listing. `names` are those of the first columns, and `count` is the number of columns."""

    def __init__(self, table: Grid, lookup: Lookup, names: list[str], count: int) -> None:
        self.table, self.refuse = table, table.refuse
        self.lookup, self.names, self.count = lookup, names, count

    def read(self) -> list[SourceSymbol]:
        lines = [
            (number, unicodedata.normalize("NFC", self.table.line(number))) for number in self.table.span
        ]
        filled = [
            (number, re.sub(r"\s+(#(?![A-Z/0]+[!?])|%|//).*", "", line))
            for number, line in lines
            if line.strip(" \t,;|\"'") and (is_error(line.strip()) or not _REMARK.match(line))
        ]
        if not filled:
            raise RecordError(self.table.source, None, f"it holds no numbers, and {self.count} are needed.")
        if any("%matrixmarket" in line.lower() for _, line in lines[:5]):
            filled = filled[1:]  # the sizes
        first = next((at for at, (_, line) in enumerate(filled) if self.named(line)), None)
        if first is None:
            return self.in_order(filled)
        for number, line in filled[:first]:
            has_value = _is_lone_number(assignment(line)[1]) and re.search(r"[=,;\t|]", line.strip(" \t,;|"))
            if has_value or self.is_faulty_record(line):
                self.refuse_name(number, line)
            head = re.match(rf"""\W*({_NAME})["' ]*(?:[=,;\t|]|$)""", line)
            if (
                head
                and (place := self.lookup(head[1]))
                and (place[1] or place[0].size == 1)
                and line.strip() != head[1]
            ):
                self.refuse(number, f"expected one number after {head[1]}.")
            if _is_lone_number(line.strip(" \t,;|\"'")):
                self.refuse(number, "this value has no name, and those below have. Name all or none.")
        for number, _ in filled[:first]:
            self.table.note_title(number)
        return self.by_name(filled[first:])

    @cached_property
    def elements(self) -> list[list[str]]:
        """The name and then the labels of each of the first columns, in lower case."""
        return [re.split("[(,]", grammar.symbol_key(name).removesuffix(")")) for name in self.names]

    def is_faulty_record(self, line: str) -> bool:
        """Tell whether a line above the records is more likely a record with a mistake than a title."""
        if "(" in (target := assignment(line)[0]) and self.lookup(target):
            return True
        variables = {element[0] for element in self.elements}
        for separator, parts in splits(line.lower()).items():
            name, *rest = parts or [""]
            for count in range(1, len(rest) + 1):
                if self.lookup(f"{name}({','.join(rest[:count])})"):
                    return True  # The element is right, so the value is not.
            if not rest or not _is_lone_number(rest[-1]) or grammar.is_date(rest[-1]):
                continue
            stem = name.partition("(")[0]
            nearly = self.lookup(stem) or difflib.get_close_matches(stem, variables, n=1, cutoff=0.7)
            labelled = len(rest) > 1 and any(element[1:] == rest[:-1] for element in self.elements)
            if separator != " " and (nearly or labelled or " " not in name):
                return True
            # Blanks also stand between the words of a title, which may end in a year.
            if labelled or (nearly and any(len(element) == len(rest) for element in self.elements)):
                return True
        return False

    def require_variable(self, line: int, name: str) -> None:
        if not self.lookup(name):
            self.refuse(line, f"{name} is no variable.{name_hint(name, self.names)}")

    def named(self, line: str) -> tuple[Symbol, tuple[str, ...], str] | None:
        """Return the variable, labels and value of a line such as `x('a') = 2;`, `x(a),2` or `x,a,2`."""
        target, value = assignment(line)
        if not target:
            return None
        readings = [(target, value.strip("\"'"))]
        for parts in () if "(" in target else splits(line).values():
            if len(parts) > 2:
                labels = (f'"{label}"' if "," in label else label for label in parts[1:-1])
                readings.insert(0, (f"{parts[0]}({','.join(labels)})", parts[-1]))
        for name, cell in readings:
            if _is_lone_number(cell) and (place := self.lookup(name)):
                return *place, cell
        return None

    def refuse_name(self, number: int, line: str) -> NoReturn:
        if target := assignment(line)[0]:
            self.require_variable(number, target)
            for head, *rest in () if "(" in target else splits(line).values():
                if len(rest) > 1 and self.lookup(head) and not any(map(_is_lone_number, rest[:-1])):
                    self.require_variable(number, f"{head}({','.join(rest[:-1])})")
        self.refuse(number, "expected a variable's name and then one number.")

    def records(
        self, found: list[tuple[Symbol, tuple[str, ...], int, str]], separator: str
    ) -> list[SourceSymbol]:
        """Collect values by variable. A value for a whole variable replaces its elements' values above it."""
        groups: dict[tuple[Symbol, int], list[Entry]] = {}
        for symbol, labels, number, text in found:
            if symbol.dimension and not labels:
                groups.pop((symbol, symbol.dimension), None)
            groups.setdefault((symbol, len(labels)), []).append((labels, number, None, text))
        return self.table.records(
            [ValueCells(symbol, each) for (symbol, _), each in groups.items()], separator
        )

    def by_name(self, lines: list[tuple[int, str]]) -> list[SourceSymbol]:
        found = []
        for number, line in lines:
            symbol, labels, cell = self.named(line) or self.refuse_name(number, line)
            if "," in cell and re.match(rf"[^;\t|=]*,{re.escape(cell)}", line):
                self.refuse(number, "expected one number. Between commas, write decimals with a point.")
            found.append((symbol, labels, number, cell))
        return self.records(found, ";" if re.search(r";\s*[-+\d]", lines[0][1]) else ",")

    def heading(
        self, titles: list[tuple[int, str]], count: int, lines: int
    ) -> list[tuple[Symbol, tuple[str, ...]]]:
        """Return the variables that a title names above their values."""
        for number, line in reversed(titles):
            names = re.findall(_NAME, unicodedata.normalize("NFKC", line))
            places = [self.lookup(name) for name in names]
            found = [place for place in places if place]
            if len(found) == len(names) == count and lines == 1:
                return found
            if len(found) > 1 and 2 * len(found) > len(names) and lines == 1:
                for name in names:
                    self.require_variable(number, name)
                self.refuse(number, f"these are {len(names)} names, and {count} numbers follow.")
        return []

    def in_order(self, lines: list[tuple[int, str]]) -> list[SourceSymbol]:
        """Read bare numbers in any arrangement. The number of columns settles what a comma means."""
        # `(2,5)` is two numbers where every line of numbers has brackets, and otherwise -2.5.
        tuples = not any(";" in line or re.match(r"""[\s"']*[-+]?\d|"\(""", line) for _, line in lines)

        def words(line: str, between: str) -> list[str]:
            line = _IN_BRACKETS.sub(lambda m: m[0] if "," in m[1] and tuples else f"-{m[1]} ", line)
            line = line.strip(" \t[]()")
            quoted_or_bare = re.findall(rf'"([^"]*)"|([^\s";|{between}]+)', without_comment(line))
            return [word for pair in quoted_or_bare if (word := "".join(pair).strip(" ,'"))]

        def has_data(line: str) -> bool:
            parts = words(line, ",")
            return 2 * sum(map(_is_lone_number, parts)) > len(parts) or all(map(looks_numeric, parts))

        first = next((at for at, (_, line) in enumerate(lines) if has_data(line)), None)
        if first is None:
            self.refuse_name(*lines[-1])
        for number, _ in lines[:first]:
            self.table.note_title(number)
        titles, lines, wanted = lines[:first], lines[first:], self.count
        split, joined = (
            [(number, word) for number, line in lines for word in words(line, between)]
            for between in (",", "")
        )
        decimal_commas = len(joined) != len(split) and all(
            "," not in word or _DECIMAL_COMMA.fullmatch(word) for _, word in joined
        )
        separator = ";" if any(";" in line for _, line in lines) else ","
        found = joined if decimal_commas and (len(split) != wanted or separator == ";") else split
        indices = [[str(k + base) for k in range(wanted)] for base in (0, 1)]
        for pairs in (split, joined) if len(lines) == wanted > 1 else ():
            if len(pairs) == 2 * wanted and [word for _, word in pairs[::2]] in indices:
                if found is joined and len(joined) == wanted:
                    self.refuse(
                        lines[0][0], "is this an index and a value, or one number with a decimal comma?"
                    )
                found = pairs[1::2]
                break
        if places := self.heading(titles, len(found), len(lines)):
            return self.records([(*a, *b) for a, b in zip(places, found, strict=True)], separator)
        numbers = self.records([(EVERY_COLUMN, (), *each) for each in found], separator)
        if len(found) == wanted or len(found) == len(split) == 1:
            return numbers
        raise RecordError(
            self.table.source,
            None,
            f"it holds {len(split)} numbers"
            + (f" ({len(joined)} if its commas are decimal marks)" if decimal_commas else "")
            + f", and there are {wanted} variables. Give one each, in order, or lines of `name,value`.",
        )
