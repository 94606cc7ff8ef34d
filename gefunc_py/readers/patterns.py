"""Reads the pattern of a library that has no manifest from a matrix, Matrix Market or GAMS's =X= rows."""

from __future__ import annotations

import os
import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, issparse

from gefunc_py.errors import GefuncError
from gefunc_py.limits import MAX_ELEMENTS
from gefunc_py.pattern import pattern_of
from gefunc_py.progress import log
from gefunc_py.readers.encoding import decode
from gefunc_py.readers.formats.objects import refuse_masked
from gefunc_py.readers.grammar import COMMENT_MARKS, DECIMAL, NAME, looks_numeric, symbol_key
from gefunc_py.readers.tables.grid import Grid
from gefunc_py.readers.vocabulary import NO_MODEL


@dataclass(frozen=True, eq=False)
class Pattern:
    matrix: csr_array  # bool, with sorted indices
    rows: tuple[str, ...] = ()  # names, where the source has them
    columns: tuple[str, ...] = ()

    def row_name(self, row: int) -> str:
        return self.rows[row] if self.rows else f"e{row + 1}"

    def column_name(self, column: int) -> str:
        return self.columns[column] if self.columns else f"x{column + 1}"


def _matrix(rows: Any, columns: Any, shape: tuple[int, int], source: str) -> csr_array:
    if not min(shape):
        raise GefuncError(f"{source} has no rows or no variables.")
    matrix = pattern_of(np.asarray(rows, int), np.asarray(columns, int), shape)
    matrix.sum_duplicates()
    for row in np.flatnonzero(np.diff(matrix.indptr) == 0)[:1]:
        raise GefuncError(f"{source}: row {row + 1} has no term. GAMS allows no hole in the row indices.")
    for column in np.flatnonzero(np.bincount(matrix.indices, minlength=shape[1]) == 0)[:1]:
        raise GefuncError(
            f"{source}: variable {column + 1} is in no row. GAMS allows no hole in the variable indices."
        )
    return matrix


def as_pattern(given: Any) -> Pattern:
    """Read a pattern from a file, the stored entries of a sparse matrix or a dense one's nonzeros."""
    if isinstance(given, str | os.PathLike):
        return read_pattern(given)
    refuse_masked(given, "The pattern")
    try:
        stored = coo_array(given if issparse(given) else np.asarray(given, float) != 0)
        rows, columns = stored.coords
    except (TypeError, ValueError) as error:
        raise GefuncError("The pattern must be a file, or a matrix of rows by variables.") from error
    return Pattern(_matrix(rows, columns, stored.shape, "The pattern"))


def read_pattern(path: str | os.PathLike[str]) -> Pattern:
    text = unicodedata.normalize("NFC", decode(path))
    lines = text.split("\n")
    table = Grid(str(path), "", [], range(len(lines)), NO_MODEL, lines=lines)  # It has lines, and no cells.
    if not re.search(r"^\W*%%MatrixMarket", text, re.I | re.M) and re.search(r"=\s*[xelg]\s*=", text, re.I):
        return _read_rows(table)
    return _read_matrix_market(table)


_BETWEEN = re.compile(r"""[\s,;|"']+""")
_BESIDE_DECIMAL_COMMAS = re.compile(r"""[\s;|"']+""")


def _words(line: str) -> list[str]:
    words = [word for word in _BESIDE_DECIMAL_COMMAS.split(line) if word.strip(",")]
    if len(words) == 3 and "," not in words[0] + words[1] and words[2].count(",") < 2:
        return words
    return [word for word in _BETWEEN.split(line) if word]


def _numeric_lines(table: Grid) -> tuple[list[str], list[tuple[int, list[str]]]]:
    """Return the words of the banner, and the words of each line of numbers."""
    banner: list[str] = []
    records: list[tuple[int, list[str]]] = []
    first = next((at for at in table.span if "%matrixmarket" in table.line(at).lower()), 0)
    for number in table.span[first:]:
        line = table.line(number)
        words = _words(line)
        if words and "%matrixmarket" in words[0].lower() and not records:
            banner = [word.lower() for word in words]
        elif not words or words[0][0] in "%#*":
            continue
        elif records or all(map(looks_numeric, words)):
            records.append((number, _words(re.split("[%#]", line)[0])))
        else:
            log.info("%s, line %d is taken as a title: %s", table.source, number + 1, line[:80])
    if not records:
        raise GefuncError(
            f"{table.source} is neither Matrix Market (`rows variables terms`, then a line `row variable` "
            "for each term) nor =X= rows such as `e1.. x1 + 2*x2 + 3*z =X= 1;`."
        )
    return banner, records


def _whole(table: Grid, line: int, word: str, most: int, what: str) -> int:
    if not re.fullmatch(r"\+?[0-9]{1,18}(\.0*)?", word):
        table.refuse(line, f"the {what}, {word!r}, is not a whole number.")
    value = int(word.partition(".")[0])
    if not 1 <= value <= most:
        table.refuse(line, f"the {what} is {value}, outside 1 to {most}. Indices count from 1.")
    return value


def _read_matrix_market(table: Grid) -> Pattern:
    banner, ((line, sizes), *entries) = _numeric_lines(table)
    dense = "array" in banner
    mirrored = any(word.endswith(("symmetric", "hermitian")) for word in banner)
    if len(sizes) != (2 if dense else 3):
        table.refuse(line, f"expected the sizes, `rows variables{'' if dense else ' terms'}`.")
    m, n = (_whole(table, line, word, MAX_ELEMENTS, "size") for word in sizes[:2])
    if mirrored and m != n:
        table.refuse(line, "the banner says symmetric, and the matrix is not square.")
    if dense:
        pairs = _dense(table, entries, m, n, mirrored + ("skew-symmetric" in banner))
    else:
        pairs = _coordinates(table, entries, m, n, mirrored)
        if len(entries) != _whole(table, line, sizes[2], m * n, "number of terms"):
            table.refuse(line, f"this promises {sizes[2]} terms, and {len(entries)} follow.")
    rows, columns = np.array(pairs, int).reshape(-1, 2).T
    if mirrored:
        rows, columns = np.r_[rows, columns], np.r_[columns, rows]
    return Pattern(_matrix(rows, columns, (m, n), table.source))


def _coordinates(
    table: Grid, entries: list[tuple[int, list[str]]], m: int, n: int, mirrored: bool
) -> list[tuple[int, int]]:
    seen: dict[tuple[int, int], int] = {}
    for line, words in entries:
        if not 2 <= len(words) <= 4 or not all(map(looks_numeric, words[2:])):
            table.refuse(line, "expected a term, `row variable` or `row variable value`.")
        pair = _whole(table, line, words[0], m, "row") - 1, _whole(table, line, words[1], n, "variable") - 1
        first = seen.setdefault((max(pair), min(pair)) if mirrored else pair, line)
        if first != line:
            table.refuse(line, f"this term is also on line {first + 1}. A row holds a variable once.")
    return list(seen)


def _dense(
    table: Grid, entries: list[tuple[int, list[str]]], m: int, n: int, half: int
) -> list[tuple[int, int]]:
    """Read values column by column. `half` is 1 for a lower triangle, or 2 if it has no diagonal."""
    expected = (m * n, m * (m + 1) // 2, m * (m - 1) // 2)[half]
    if len(entries) != expected:
        raise GefuncError(
            f"{table.source} should hold {expected} values, one a line, and has {len(entries)}."
        )
    places = ((i, j) for j in range(n) for i in range(j + half - 1 if half else 0, m))
    pairs = []
    for place, (line, words) in zip(places, entries, strict=True):
        try:
            if float(".".join(words)):
                pairs.append(place)
        except ValueError:
            table.refuse(line, "expected one number.")
    return pairs


_LABELS = r"""\((?:'[^'\n]*'|"[^"\n]*"|[^()'"\n])*\)"""
_SYMBOL = rf"{NAME}(?:\s*{_LABELS})?"
_NUMBER = rf"{DECIMAL}(?:[eE][-+]?\d+)?"
_COEFFICIENT = rf"(?:{_NUMBER}|\(\s*[-+]?{_NUMBER}\s*\))"
_HEAD = re.compile(rf"({_SYMBOL})\s*\.\.(?!\.)")
_STATEMENT = re.compile(r"""(?:'[^'\n]*'|"[^"\n]*"|[^;])*""")
_RELATION = re.compile(r"=\s*([a-z])\s*=", re.I)
_NAMELESS = re.compile(r"=\s*x\s*=\s*(?:\d+\s*$|[^;\n]*[\w)]\s*;\s*$|\d+\s*;)", re.I | re.M)
_TERM = re.compile(rf"\s*([-+]?)\s*(?:({_COEFFICIENT})\s*\*\s*)?({_SYMBOL})(?:\s*\*\s*({_COEFFICIENT}))?\s*")


def _code(table: Grid) -> str:
    """Return the text with its comments blanked, so that the lines keep their numbers."""
    kept, hidden = [], False
    for line in map(table.line, table.span):
        bare = line.strip(" \t,")
        if cell := re.fullmatch(r'"((?:[^"]|"")*)"(?:[;,\t ]+(?:"")?)*+', bare):  # from a spreadsheet
            line = cell[1].replace('""', '"')
        hidden = (hidden or bare.lower().startswith("$ontext")) and not bare.lower().startswith("$offtext")
        comment = hidden or line.startswith(("*", "$", "----")) or bare.startswith((*COMMENT_MARKS, "* "))
        kept.append("" if comment else line.replace("\u2212", "-").replace("\u00a0", " "))
    return "\n".join(kept)


def _index(table: Grid, line: int, text: str, what: str) -> int:
    value = float(re.sub(r"[()\s]", "", text))
    if not 1 <= value <= MAX_ELEMENTS or value % 1:
        table.refuse(line, f"{what} is {text}. An index is a whole number from 1 up.")
    return int(value)


def _terms(table: Grid, line: int, name: str, left: str) -> list[tuple[str, int]]:
    found: list[tuple[str, int]] = []
    at = 0
    while at < len(left) or not found:
        term = _TERM.match(left, at)
        if not term or (found and not term[1]) or (term[2] and term[4]):
            table.refuse(
                line,
                f"cannot read {name} from {left[at:].strip()[:40]!r} on. Write each term as "
                "index*variable, with no sums over sets: GAMS's equation listing shows rows that way.",
            )
        if term[1] == "-":
            table.refuse(line, f"{term[3]} has a negative coefficient in {name}. It must be its index.")
        found.append(
            (term[3], _index(table, line, term[2] or term[4] or "1", f"the coefficient of {term[3]}"))
        )
        at = term.end()
    return found


def _refuse_nameless(table: Grid, code: str, start: int, end: int) -> None:
    if stray := _NAMELESS.search(code, start, end):
        line = code.count("\n", 0, stray.start())
        table.refuse(line, "write this row with a plain name and a number, as in `e1.. x1 + 2*z =X= 1;`.")


def _statements(table: Grid) -> list[tuple[int, str, int, list[tuple[str, int]]]]:
    """Return the line, name, index and terms of each =X= row."""
    code, found, line, counted, at = _code(table), [], 0, 0, 0
    while head := _HEAD.search(code, at):
        _refuse_nameless(table, code, at, head.start())
        line, counted = line + code.count("\n", counted, head.start()), head.start()
        statement = _STATEMENT.match(code, head.end())
        assert statement
        body, name = statement[0], head[1]
        following = _HEAD.search(body)
        if following:  # the semicolon is missing, or this was a title with dots in it
            body = body[: following.start()]
        at = head.end() + len(body)
        left, *rest = _RELATION.split(body, maxsplit=1)
        if rest and rest[0].lower() == "x":
            right = rest[1].strip(" \t\n,")
            if not re.fullmatch(rf"[-+]?{_NUMBER}", right):
                table.refuse(line, f"the right side of {name} must be its index alone, and then a semicolon.")
            index = _index(table, line, right, f"the right side of {name}")
            found.append((line, name, index, _terms(table, line, name, left)))
        elif rest:
            log.warning("%s, line %d: %s is no =X= row, and is left out.", table.source, line + 1, name)
        elif found or not following:
            table.refuse(line, f"{name} has no =X=.")
    _refuse_nameless(table, code, at, len(code))
    if not found:
        raise GefuncError(f"{table.source} has no row like `e1.. x1 + 2*x2 + 3*z =X= 1;`.")
    return found


def _read_rows(table: Grid) -> Pattern:
    """Read scalar rows, as a modeller or GAMS's equation listing writes them. Skip other statements."""
    row_names: dict[int, str] = {}
    column_names: dict[int, str] = {}
    indices: dict[str, int] = {}
    row_keys: set[str] = set()
    pairs = []
    for line, name, row, terms in _statements(table):
        if row in row_names:
            table.refuse(line, f"{name} and {row_names[row]} both have the index {row}.")
        if symbol_key(name) in row_keys:
            table.refuse(line, f"{name} is defined twice.")
        row_names[row] = name
        row_keys.add(symbol_key(name))
        in_row = set()
        for variable, column in terms:
            key = symbol_key(variable)
            if key in in_row:
                table.refuse(line, f"{variable} is in {name} twice. GAMS would add the two coefficients.")
            in_row.add(key)
            if key not in indices and column in column_names:
                table.refuse(line, f"{variable} and {column_names[column]} both have the index {column}.")
            if indices.setdefault(key, column) != column:
                table.refuse(line, f"{variable} has the index {column} here and {indices[key]} before.")
            column_names.setdefault(column, variable)
            pairs.append((row - 1, column - 1))
    for names, what in ((row_names, "row"), (column_names, "variable")):
        if max(names) > len(names):
            hole = next(index for index in range(1, max(names)) if index not in names)
            raise GefuncError(
                f"{table.source}: no {what} has the index {hole}, though {names[max(names)]} has "
                f"{max(names)}. GAMS allows no hole in the {what} indices."
            )
    at_row, at_column = np.array(pairs).T
    matrix = _matrix(at_row, at_column, (len(row_names), len(column_names)), table.source)
    rows, columns = (tuple(names[index] for index in sorted(names)) for names in (row_names, column_names))
    return Pattern(matrix, rows, columns)
