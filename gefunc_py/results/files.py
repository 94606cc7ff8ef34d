"""Writes a solution to a file, whole or not at all. The ending of the file's name chooses the form."""

from __future__ import annotations

import csv
import json
import math
import os
import re
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.harness.solving.solution import ATTRIBUTES, Listing, Solution, listings_of, record_of
from gefunc_py.manifest import read_manifest
from gefunc_py.progress import log, step
from gefunc_py.readers.encoding import files_read
from gefunc_py.readers.formats.gdx import new_container, open_gdx
from gefunc_py.results.page import page
from gefunc_py.results.summary import json_numbers

_SHEET_ROWS, _SHEET_NAME = 1_048_575, 31  # Excel's limits, less the heading
_SUMMARY = "Solve summary"
_TEXT_RESULTS = re.compile(rb'\{"status": "|"name",.*"level","marginal","lower","upper"')  # JSON or CSV
_EQUATION_TYPES = {"==": "eq", "<=": "leq", ">=": "geq", "complements": "nonbinding"}


def as_json(solution: Solution) -> dict[str, Any]:
    """Return what `gefunc solve --json` prints."""
    rows = [each for each in listings_of(solution) if each.kind == "equation"]
    return {
        "status": solution.status,
        "objective": json_numbers(solution.objective),
        "variables": {name: json_numbers(levels) for name, levels in solution.variables.items()},
        "equations": {name: json_numbers(levels) for name, levels in solution.equations.items()},
        "marginals": {name: json_numbers(values) for name, values in solution.marginals.items()},
        "binding": {each.name: each.shaped(each.binding, False).tolist() for each in rows},
        "infeasibility": json_numbers(solution.infeasibility),
        "iterations": solution.iterations,
        "message": solution.message,
        "report": None if solution.report is None else solution.report.as_dict(),
    }


def _records(listing: Listing) -> Iterator[tuple[list[str], list[float]]]:
    for *labels, numbers in zip(*listing.labels(), listing.numbers.tolist(), strict=True):
        yield labels, numbers


def _write_json(solution: Solution, file: Path) -> None:
    records = {
        listing.name: [
            {"labels": labels}
            | {k: v if math.isfinite(v) else None for k, v in zip(ATTRIBUTES, numbers, strict=True)}
            for labels, numbers in _records(listing)
        ]
        for listing in listings_of(solution)
    }
    file.write_text(json.dumps(as_json(solution) | {"records": records}, allow_nan=False) + "\n", "ascii")


def _write_csv(solution: Solution, file: Path) -> None:
    listings = listings_of(solution)
    width = max(each.symbol.dimension for each in listings)
    with file.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["name", *(f"index_{k + 1}" for k in range(width)), *ATTRIBUTES])
        for listing in listings:
            blanks = [""] * (width - listing.symbol.dimension)
            for labels, numbers in _records(listing):
                writer.writerow([listing.name, *labels, *blanks, *("" if v != v else v for v in numbers)])
    sets = {axis for each in listings for axis in each.symbol.index_sets}
    if label := next((label for axis in sets for label in axis.given or () if label[0] in "=+-@"), None):
        log.warning(
            "A spreadsheet may take the label %r in a CSV file for a formula. An .xlsx is safe.", label
        )


def _sheets(solution: Solution) -> Iterator[tuple[str, list[str], Iterable[list[Any]]]]:
    """Yield the name, the headings and the rows of each sheet. No symbol has a blank in its name."""
    record = record_of(solution)
    facts = {
        "model": record.model,
        "solver": record.solver,
        "status": solution.status,
        record.objective: solution.objective,
        "largest violation": solution.infeasibility,
        "iterations": solution.iterations,
        "message": solution.message[:30_000] or None,
    }
    yield _SUMMARY, ["fact", "outcome"], [list(fact) for fact in facts.items() if fact[1] is not None]
    for kind in ("variable", "equation"):
        own = [each for each in record.listings if each.kind == kind and len(each.elements)]
        if scalars := [[each.name, *each.numbers[0].tolist()] for each in own if not each.symbol.domain]:
            yield f"Scalar {kind}s", ["name", *ATTRIBUTES], scalars
        for number, each in enumerate(own, 1):
            if each.symbol.domain:
                fits = len(each.name) <= _SHEET_NAME and each.name.lower() != "history"  # Excel reserves it.
                name, lead = (each.name, []) if fits else (f"{each.name[:20]} {kind[0]}{number}", [each.name])
                rows = ([*lead, *labels, *numbers] for labels, numbers in _records(each))
                yield name, [*["name"] * len(lead), *each.headings, *ATTRIBUTES], rows


def _write_workbook(solution: Solution, file: Path) -> None:
    import xlsxwriter

    content = BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        bold, text = book.add_format({"bold": True}), book.add_format({"num_format": "@"})
        for name, headings, rows in _sheets(solution):
            sheet = book.add_worksheet(name)
            sheet.freeze_panes(1, 0)
            sheet.set_column(0, len(headings) - 1, 18)
            for column, heading in enumerate(headings):
                sheet.write_string(0, column, heading, bold)
            for row, cells in enumerate(rows, 1):
                if row > _SHEET_ROWS:
                    raise GefuncError(
                        f"{name} has more than the {_SHEET_ROWS:,} rows of a sheet. Write .csv or .gdx."
                    )
                for column, cell in enumerate(cells):
                    if isinstance(cell, str) and cell.startswith("<r>"):  # XlsxWriter would take it as XML
                        sheet.write_rich_string(row, column, cell[0], cell[1], cell[2:], text)
                    elif isinstance(cell, str) or math.isinf(cell):
                        sheet.write_string(row, column, str(cell), text)
                    elif not math.isnan(cell):
                        sheet.write_number(row, column, cell)
    file.write_bytes(content.getvalue())


def _write_gdx(solution: Solution, file: Path) -> None:
    """Write the results and the slacks, which a GAMS model needs to start at the solution."""
    container, record = new_container("Writing GDX"), record_of(solution)
    import pandas as pd  # GAMS Transfer has it

    try:
        for each in (*record.listings, *record.slacks):
            numbers = np.where(np.isnan(each.numbers), 0, each.numbers)  # GAMS cannot start from NA
            table = pd.DataFrame(
                dict(zip(each.headings, each.labels(), strict=True))
                | dict(zip(ATTRIBUTES, numbers.T, strict=True))
            )
            domain = [axis.name or "*" for axis in each.symbol.index_sets]
            add, kind = (
                (container.addEquation, _EQUATION_TYPES[each.sense])
                if each.sense
                else (container.addVariable, "free")
            )
            add(each.name, kind, domain, records=table if len(table) else None)
        with tempfile.TemporaryDirectory() as folder:  # GAMS opens a file by a narrow name
            container.write(os.path.join(folder, "results.gdx"))
            shutil.copyfile(os.path.join(folder, "results.gdx"), file)
    except OSError:
        raise
    except Exception as error:  # It raises nothing more specific.
        raise GefuncError(f"GAMS Transfer refuses these results ({error}). Write .csv or .xlsx.") from error


def _write_page(solution: Solution, file: Path) -> None:
    file.write_text(page(solution), "utf-8", errors="replace")


_WRITERS: dict[str, Callable[[Solution, Path], None]] = {
    ".xlsx": _write_workbook,
    ".csv": _write_csv,
    ".gdx": _write_gdx,
    ".json": _write_json,
    ".html": _write_page,
}


@contextmanager
def _draft_of(file: Path) -> Iterator[Path]:
    """Yield a new file beside this one. On Windows, one from a temporary folder would stay private."""
    draft = file.resolve().with_name(f".results-{uuid.uuid4().hex[:12]}")
    try:
        draft.touch(exist_ok=False)
        yield draft
    except OSError as error:
        raise GefuncError(
            f"Cannot write {file}: {error.strerror or error}. If another program has it "
            "open, close it there. Otherwise choose another place."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def check_destination(path: Path) -> None:
    """Refuse now what could not be written after the solve."""
    if path.suffix.lower() not in _WRITERS:
        raise GefuncError(f"Cannot tell the form of {path} from its name. End it in {', '.join(_WRITERS)}.")
    if os.path.isdir(path):
        raise GefuncError(f"{path} is a folder. Give the name of a file.")
    if not os.path.isdir(path.parent):
        raise GefuncError(f"There is no folder {path.parent} for {path.name}. Make it, or choose another.")
    with _draft_of(path):
        if os.path.isfile(path):  # It may be read-only, or locked by Excel.
            path.open("r+b").close()
    if path.suffix.lower() == ".gdx":
        new_container("Writing GDX")
    if path.suffix.lower() == ".json" and os.path.isfile(path):
        try:
            read_manifest(path)
        except GefuncError:
            return
        raise GefuncError(f"{path} is the manifest of a build. Give the results another name.")


def _holds_results(file: Path) -> bool:
    """Tell whether a file is as `save` writes it, so that a script may start from it and then replace it."""
    with suppress(OSError, KeyError, GefuncError, zipfile.BadZipFile):
        if file.suffix.lower() == ".xlsx":
            with zipfile.ZipFile(file) as book:
                return _SUMMARY.encode() in book.read("xl/workbook.xml")
        if file.suffix.lower() == ".gdx":
            container = open_gdx(file)
            return len(container.listVariables() + container.listEquations()) == len(container)
        return bool(_TEXT_RESULTS.match(file.read_bytes()))
    return False


def refuse_input(file: Path, inputs: Iterable[Any], but_results: bool = False) -> None:
    """Refuse to replace one of the inputs. With `but_results`, earlier results may be replaced."""
    is_input = os.path.exists(file) and any(
        os.path.exists(each) and file.samefile(each) for each in {*inputs}
    )
    if is_input and not (but_results and _holds_results(file)):
        raise GefuncError(f"{file} is also an input, which the results would replace. Choose another name.")


def save(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a solution to a file, as `gefunc solve` does for `--output` and `--report`.

    An earlier file of that name is replaced, and stays as it was if the writing fails.

    solution: the result of `Library.solve`.
    path: the file. Its name ends in .xlsx, .csv, .gdx or .json for the results, or in .html for the report.
    """
    file = Path(path)
    record_of(solution)
    check_destination(file)
    refuse_input(file, files_read, but_results=True)
    with step(f"Writing {file.name}"), _draft_of(file) as draft:
        _WRITERS[file.suffix.lower()](solution, draft)
        with suppress(OSError):
            shutil.copymode(file, draft)
        os.replace(draft, file.resolve())
