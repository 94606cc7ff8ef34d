"""The grammar of users' text: how a line splits into cells, and the forms of numbers, names and headings.

The library has a reader of its own in C, as it runs without Python. It takes only the plain form.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Sequence
from functools import cache
from itertools import dropwhile
from operator import not_

SEPARATORS = (",", ";", "\t", "|", " ")
COMMENT_MARKS = ("#", "%", "!", "//")  # besides GAMS's *
NO_STORED_VALUE = "#FORMULA!"  # stands for the result that a workbook lacks

NAME = r"[^\W\d]\w*"
DECIMAL = r"(?:\d+\.?\d*|\.\d+)"
SUFFIXES = {"l": "level", "lo": "lower", "up": "upper"}
SUFFIX = rf"\.(?:{'|'.join(SUFFIXES)})"

# Headings that say what a column holds.
VALUES = frozenset(("value", "values", "val", "wert", "valeur", "valor", "valore", "waarde"))
_ATTRIBUTES = {
    **dict.fromkeys(("level", "start"), "level"),
    **dict.fromkeys(("lower", "lower bound", "lowerbound"), "lower"),
    **dict.fromkeys(("upper", "upper bound", "upperbound"), "upper"),
    **{word: word for word in ("marginal", "scale")},
}
NAMES = frozenset(("parameter", "parameters", "param", "variable", "variables", "name", "symbol"))
NOTES = frozenset(
    (
        *("note", "notes", "comment", "comments", "remark", "remarks", "description"),
        *("unit", "units", "source", "text", "element_text"),
    )
)
TOTALS = frozenset(("total", "totals", "grand total", "subtotal", "sum", "summe", "gesamt", "totaal"))

_UNIT = re.compile(r"\s+\(.*\)$|\s*\[.*\]$")
_ELEMENT = re.compile(rf"({NAME})(?:{SUFFIX})?\s*(?:\((.*)\))?", re.IGNORECASE)
_ASSIGNMENT = re.compile(
    rf"""["']?({NAME})(?:{SUFFIX})?\s*(\(.*\))?["']?[\s=:,;|]+(\S.*?)[\s,;|]*""", re.IGNORECASE
)
_SPECIAL = {"eps": 0.0, "inf": math.inf, "infinity": math.inf}
_MISSING = frozenset(("na", "n/a", "#n/a", "nan", "undf"))
_PLAIN = re.compile(rf"[+-]?{DECIMAL}([ed][+-]?\d+)?", re.ASCII)  # d is Fortran's exponent
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \u00a0\u202f’])\d{3}(\1\d{3})*(?:(?!\1)[.,]\d*)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ORDINARY = re.compile(r"-?(\d{1,15}|\d{1,15}\.(\d\d?|\d{4,}))", re.ASCII)  # the same in every locale
_NEGATIVE = re.compile(r"\(\s*([.,]?\d[^()]*?)\s*\)|([.,]?\d.*?)\s*-")  # as accounts write it
_DIGIT = re.compile(r"[.,]?\d|\([.,\d][\d.,' ]*\)$")
_ERROR = re.compile(r"#[A-ZÀ-Ü/0_]+[!?]|#N/?[AV]|#{3,}|Err:\d+")
_MINUS = str.maketrans("−–‒－", "----")
_DATE = re.compile(r"\d+([-/.:])\d+\1\d+")
_TRAILING_COMMENT = re.compile(r"\s+\*(?!\s*[-+.\d(*]).*")


@cache
def _cell(separator: str) -> re.Pattern[str]:
    end = rf"(?:{re.escape(separator)}|\Z)"
    blank = r"[ ]*" if separator == "\t" else r"[ \t]*"
    quoted = rf"""(["'])((?:\1\1|.)*?)\1(?:\s+\*.*|{blank})"""
    return re.compile(rf"{blank}(?:{quoted}|([^{re.escape(separator)}]*)){end}")


def fields(line: str, separator: str) -> list[str]:
    """Return the cells of a line, without quotes, blanks around them, or empty cells at the end."""
    if '"' in line or "'" in line:
        cells = [
            text.replace(quote * 2, quote).strip() if quote else bare.strip()
            for quote, text, bare in _cell(separator).findall(line)
        ]
    else:
        cells = [cell.strip() for cell in line.split(separator)]
    return list(filter(None, cells)) if separator == " " else without_tail(cells)


def without_tail(cells: list[str]) -> list[str]:
    """Remove the empty cells at the end of a row, in place."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def trimmed(cells: list[str]) -> list[str]:
    """Return a row without the empty cells at its start."""
    return cells if not cells or cells[0] else list(dropwhile(not_, cells))


def split(line: str, separator: str) -> list[str]:
    return trimmed(fields(line, separator))


def splits(line: str) -> dict[str, list[str]]:
    """Return the cells that each separator would give, for a line that may not keep to its file's."""
    return {separator: split(line, separator) for separator in SEPARATORS}


def without_comment(cell: str) -> str:
    """Drop a comment, as in `3 * per hour`. `3 * 2` is more likely a product, and stays to be refused."""
    return _TRAILING_COMMENT.sub("", cell) if "*" in cell else cell


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is meant as a number, even if it is not a good one."""
    if cell[:1].isdigit():
        return True
    word = without_comment(cell).lower().lstrip("+-−–‒－ ")
    return word in _SPECIAL or word in _MISSING or bool(_DIGIT.match(word))


def is_error(cell: str) -> bool:
    """Tell whether a cell is a spreadsheet's error, such as #DIV/0!."""
    return bool(_ERROR.fullmatch(cell))


def _with_leading_sign(cell: str) -> str:
    """Write `(2.5)`, `2.5-` and the typographic minus signs as `-2.5`."""
    text = cell if cell.isascii() else cell.translate(_MINUS)
    found = _NEGATIVE.fullmatch(text) if text[-1:] in ")-" else None
    return f"-{found[1] or found[2]}" if found else text


def is_date(cell: str) -> bool:
    """Tell whether a cell begins with a date or a time of day."""
    return bool(_DATE.match(cell))


def is_value(cell: str) -> bool:
    """Tell whether a cell is meant as a number, even if it is a spreadsheet's error."""
    return looks_numeric(cell) or is_error(cell)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a value, and neither a date nor a note that begins with a digit."""
    return is_value(cell) and not is_date(cell) and not any(map(str.isalpha, cell.partition(" ")[2]))


def decimal_mark(cells: Sequence[str], separator: str) -> str | None:
    """Return a file's decimal mark, or None if nothing shows whether 1,234 is above a thousand."""
    shown, cells = set(), list(map(_with_leading_sign, cells))
    for cell in cells:
        mark = "," if cell.rfind(",") > cell.rfind(".") else "."
        if mark in cell and not _AMBIGUOUS.fullmatch(cell):
            shown.add(mark if cell.count(mark) == 1 else ",."[mark == ","])
    if shown == {","} and separator == "," and any("." in c and _AMBIGUOUS.fullmatch(c) for c in cells):
        return None  # between commas, the library itself reads 1.234 as a fraction
    if shown:
        return shown.pop() if len(shown) == 1 else None
    usual, other = ",." if separator == ";" else ".,"
    return None if any(other in cell for cell in cells) else usual


def number(cell: str, mark: str | None) -> float:
    """Read a number. The message of a ValueError completes a sentence that begins with the cell."""
    if _ORDINARY.fullmatch(cell):
        return float(cell)
    if cell == NO_STORED_VALUE:
        raise ValueError(
            "is a formula with no stored value. Open the workbook, let it calculate, and save it"
        )
    text = _with_leading_sign(cell).lower()
    word = text[1:] if text[:1] in "+-" else text
    if word in _SPECIAL:
        return -_SPECIAL[word] if text[0] == "-" and word != "eps" else _SPECIAL[word]
    if word in _MISSING:
        raise ValueError("is a missing value. Give a number")
    if is_error(cell):
        raise ValueError("is not a number, but a spreadsheet's error. Correct the formula")
    if mark is None and _AMBIGUOUS.fullmatch(text):
        whole, decimal = re.sub("[.,]", "", text), text.replace(",", ".")
        raise ValueError(f"could be {whole} or {decimal}. Write {whole} or {decimal}0")
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped[1] != mark:
        text = text.replace(grouped[1], "")
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        raise ValueError("is not a number. Write it like 0.25 or 2.5e-1, with no unit")
    if math.isinf(value := float(text.replace("d", "e"))):
        raise ValueError("is too large for a double. Write +Inf or -Inf if that is meant")
    return value


def folded(text: str) -> str:
    """Return a key that is the same for a name or label in any case, and with either form of accents."""
    return text.lower() if text.isascii() else unicodedata.normalize("NFC", text).lower().replace("\xa0", " ")


def element(cell: str) -> tuple[str, list[str]]:
    """Split a cell such as `X('a',b)` into a name in lower case and its labels."""
    found = None if cell.isidentifier() else _ELEMENT.fullmatch(cell)
    if not found:
        return folded(cell), []
    return folded(found[1]), split(found[2], ",") if found[2] else []


def symbol_key(name: str) -> str:
    """Return a key that is the same for spellings such as `X('a', "b")` and `x(a,b)`."""
    normal = unicodedata.normalize("NFKC", name).strip()
    return re.sub(r"""\s*['"]?\s*([(),])\s*['"]?""", r"\1", normal).lower()


def assignment(line: str) -> tuple[str, str]:
    """Split a line such as `x.l('a') = 2;` into `x('a')` and `2`. Both are empty for any other line."""
    found = _ASSIGNMENT.fullmatch(line.strip(" \t,;|"))
    return (found[1] + (found[2] or ""), found[3]) if found else ("", "")


def heading(cell: str) -> str:
    """Return a heading in lower case, without a unit as in `Volume (m3)`, and without a colon."""
    return folded(_UNIT.sub("", cell) if cell[-1:] in ")]" else cell.removesuffix(":"))


def role(cell: str) -> str | None:
    """Return "value" or a variable's attribute, if the cell heads a column of those."""
    word = heading(cell)
    return "value" if word in VALUES else _ATTRIBUTES.get(word)


def is_aside(cell: str) -> bool:
    """Tell whether a cell heads notes or totals."""
    return heading(cell) in NOTES or heading(cell) in TOTALS
