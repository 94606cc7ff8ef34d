"""Reads the sheets of .xlsx, .xls and .ods workbooks.

python-calamine gives the values. It shows an error, and a formula with no stored value, as an empty cell,
which would pass for an absent record. So a survey of the file finds those cells first, and each sheet's size.
"""

from __future__ import annotations

import io
import os
import posixpath
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from gefunc_py.errors import GefuncError
from gefunc_py.progress import log
from gefunc_py.readers.encoding import COMPOUND_MARK
from gefunc_py.readers.grammar import NO_STORED_VALUE, without_tail
from gefunc_py.readers.tables.grid import Grid, StoredNumber, as_cell
from gefunc_py.readers.vocabulary import Vocabulary

MAX_UNPACKED = 250_000_000  # bytes
MAX_CELLS = 20_000_000  # from A1 to the last filled row and column, in all the sheets

_PROTECTED = "{} is protected by a password. Save a copy without one."
_REFERENCE = re.compile(r"([A-Z]+)(\d+)")


@dataclass
class _Survey:
    """One sheet's size, its cells that have no true value, and its merged ranges."""

    height: int = 0
    width: int = 0
    faults: dict[tuple[int, int], str] = field(default_factory=dict)
    merged: list[tuple[tuple[int, int], tuple[int, int]]] = field(default_factory=list)

    def include(self, row: int, column: int) -> None:
        self.height, self.width = max(self.height, row + 1), max(self.width, column + 1)


def _survey_sheet(stream: Any, never_calculated: bool) -> _Survey:
    """Survey a sheet of an .xlsx file."""
    survey, parser = _Survey(), expat.ParserCreate()
    row, reference, offset, kind = 0, "", 0, ""
    doubtful: dict[tuple[int, int], tuple[str, list[str]]] = {}  # formulas and errors: their type and text
    columns: dict[str, int] = {"": -1}

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, reference, offset, kind
        tag, parser.CharacterDataHandler = tag.rpartition(":")[2], None
        if tag == "c":
            kind = attributes.get("t", "")
            if found := _REFERENCE.fullmatch(attributes.get("r", "")):
                reference, offset, row = found[1], 0, int(found[2])
            else:
                offset += 1
        elif tag == "row":
            row, reference, offset = int(attributes.get("r", row + 1)), "", 0
        elif tag in ("v", "f", "is"):
            if reference not in columns:
                columns[reference] = sum((ord(x) - 64) * 26**k for k, x in enumerate(reference[::-1])) - 1
            cell = row - 1, columns[reference] + offset
            survey.include(*cell)
            if tag == "f" or kind == "e":
                doubtful.setdefault(cell, (kind, []))
            if tag == "v" and cell in doubtful:
                parser.CharacterDataHandler = doubtful[cell][1].append
        elif tag == "extLst":  # whose formulas are in no cell
            parser.StartElementHandler = None

    parser.StartElementHandler = start
    parser.ParseFile(stream)
    stored = {cell: (kind, "".join(text).strip()) for cell, (kind, text) in doubtful.items()}
    # A program that cannot calculate may store 0 for every formula, and ask for a calculation on loading.
    zeros = never_calculated and all(text in ("0", "") or kind == "e" for kind, text in stored.values())
    for cell, (kind, text) in stored.items():
        if kind == "e":
            survey.faults[cell] = text or "#VALUE!"
        elif (not text and kind != "str") or (zeros and text):
            survey.faults[cell] = NO_STORED_VALUE
    return survey


def _survey_xlsx(archive: zipfile.ZipFile) -> dict[str, _Survey]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    parts = {each.get("Id"): posixpath.join("/xl", each.get("Target", "")) for each in relations}
    never = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    found = {}
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        key = next(value for name, value in sheet.items() if name.endswith("}id"))
        with archive.open(posixpath.normpath(parts[key]).lstrip("/")) as stream:
            found[sheet.get("name", "")] = _survey_sheet(stream, never)
    return found


def _survey_ods(archive: zipfile.ZipFile) -> dict[str, _Survey]:
    found: dict[str, _Survey] = {}
    survey, parser = _Survey(), expat.ParserCreate()
    row = rows = column = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal survey, row, rows, column
        if tag == "table:table":
            survey = found[attributes.get("table:name", "")] = _Survey()
            row = rows = 0
        elif tag == "table:table-row":
            row, rows, column = row + rows, int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            cell, column = (row, column), column + int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes or "table:formula" in attributes:
                survey.include(row + rows - 1, column - 1)
            if attributes.get("calcext:value-type") == "error":
                survey.faults[cell] = "#ERROR!"
            elif "table:formula" in attributes and "office:value-type" not in attributes:
                survey.faults[cell] = NO_STORED_VALUE
            down, across = (int(attributes.get(f"table:number-{x}-spanned", 1)) for x in ("rows", "columns"))
            if down * across > 1:
                survey.merged.append((cell, (row + down - 1, cell[1] + across - 1)))

    parser.StartElementHandler = start
    with archive.open("content.xml") as stream:
        parser.ParseFile(stream)
    return found


def _survey_xls(raw: bytes) -> dict[str, _Survey]:
    import xlrd

    found: dict[str, _Survey] = defaultdict(_Survey)
    for sheet in xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True).sheets():
        found[sheet.name].include(sheet.nrows - 1, sheet.ncols - 1)
        for row in range(sheet.nrows):
            for column, kind in enumerate(sheet.row_types(row)):
                if kind == xlrd.XL_CELL_ERROR:
                    code = sheet.cell_value(row, column)
                    found[sheet.name].faults[row, column] = xlrd.error_text_from_code.get(code, "#ERROR!")
    return found


def _survey(path: Path, raw: bytes) -> dict[str, _Survey]:
    protected = GefuncError(_PROTECTED.format(path))
    if raw.startswith(COMPOUND_MARK):
        if "EncryptedPackage".encode("utf-16-le") in raw:
            raise protected
        try:
            return _survey_xls(raw)
        except Exception as error:
            raise (protected if "encrypted" in str(error) else error) from None
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = archive.namelist()
        if (size := sum(each.file_size for each in archive.infolist())) > MAX_UNPACKED:
            raise GefuncError(
                f"{path} unpacks to {size / 1e6:,.0f} MB, and the limit for a workbook is "
                f"{MAX_UNPACKED // 10**6} MB. Save the data as CSV or GDX."
            )
        if any(each.flag_bits & 1 for each in archive.infolist()):
            raise protected
        if damaged := archive.testzip():  # which also catches a size that is understated
            raise zipfile.BadZipFile(damaged)
        if "xl/workbook.xml" in names:
            return _survey_xlsx(archive)
        if "META-INF/manifest.xml" in names and b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise protected
        if "content.xml" in names:
            return _survey_ods(archive)
    kind = "a binary workbook" if "xl/workbook.bin" in names else "an archive, and no workbook"
    raise GefuncError(f"{path} is {kind}. Save the data as .xlsx or CSV.")


def _table(path: Path, sheet: Any, survey: _Survey, vocabulary: Vocabulary) -> Grid:
    values = sheet.to_python(skip_empty_area=False) if sheet.start else []
    rows = [list(map(as_cell, row)) if any(x != "" for x in row) else [] for row in values]
    rows += [[] for _ in range(survey.height - len(rows))]

    def put(row: int, column: int, text: str) -> None:
        rows[row] += [""] * (column + 1 - len(rows[row]))
        rows[row][column] = text

    for (row, column), text in survey.faults.items():
        put(row, column, text)
    width = max(map(len, rows), default=0)
    for (top, left), (bottom, right) in survey.merged or sheet.merged_cell_ranges or ():
        if top < len(rows) and left < len(rows[top]) and (text := rows[top][left]):
            # Text that reaches across is a title or an upper level of a header, which needs no copies.
            across = isinstance(text, StoredNumber) and any(rows[top][:left])
            for row in range(top, min(bottom + 1, len(rows))):
                for column in range(left, min(right + 1, width) if across else left + 1):
                    if not any(rows[row][column : column + 1]):
                        put(row, column, text)
    rows = list(map(without_tail, rows))
    return Grid(f"{path}, sheet {sheet.name!r}", sheet.name.strip(), rows, range(len(rows)), vocabulary)


def read_workbook(path: Path, raw: bytes, vocabulary: Vocabulary) -> list[Grid]:
    """Return the sheets that have cells."""
    from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum

    try:
        surveys = _survey(path, raw)
        if (count := sum(each.height * each.width for each in surveys.values())) > MAX_CELLS:
            name = max(surveys, key=lambda each: surveys[each].height * surveys[each].width)
            raise GefuncError(
                f"{path} spans {count:,} cells, most of them in the sheet {name!r}, and the limit is "
                f"{MAX_CELLS:,}. Clear any stray cell far from the data, or save the data as CSV or GDX."
            )
        with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as book:
            tables = [
                _table(path, book.get_sheet_by_name(each.name), surveys.get(each.name, _Survey()), vocabulary)
                for each in book.sheets_metadata
                if each.typ == SheetTypeEnum.WorkSheet
            ]
    except (GefuncError, ImportError, KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic in calamine's Rust is no Exception.
        if isinstance(error, PasswordError):
            raise GefuncError(_PROTECTED.format(path)) from error
        raise GefuncError(
            f"{path} is a workbook that is cut short or damaged ({error}). Save or copy it again."
        ) from error
    locks = (f"~${path.name}", f"~${path.name[2:]}", f".~lock.{path.name}#")
    if any(os.path.exists(path.with_name(lock)) for lock in locks):
        log.warning("%s is open in another program. It is read as it was last saved.", path)
    return [table for table in tables if any(table.rows)]
