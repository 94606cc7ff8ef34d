"""Opens a source of any form and returns its records, for `--data`, `--start`, `--lower` and `--upper`."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gefunc_py.errors import GefuncError
from gefunc_py.progress import log
from gefunc_py.readers.encoding import COMPOUND_MARK, GDX_MARK, ZIP_MARK, as_text, read_bytes
from gefunc_py.readers.formats import gdx
from gefunc_py.readers.formats.objects import ObjectReader, frame_table, is_pandas
from gefunc_py.readers.formats.workbooks import read_workbook
from gefunc_py.readers.grammar import folded
from gefunc_py.readers.labels import closest
from gefunc_py.readers.records import RecordError, SourceSymbol
from gefunc_py.readers.tables.grid import Grid, text_table
from gefunc_py.readers.tables.sheets import RowReader, read_sheets, read_table
from gefunc_py.readers.vocabulary import Vocabulary


@dataclass
class Opened:
    """A source, in one of three forms: tables, a container of GAMS's, or Python's objects by name."""

    name: str
    tables: list[Grid] = field(default_factory=list)
    container: Any = None
    objects: Mapping[Any, Any] | None = None


def open_source(source: Any, vocabulary: Vocabulary, what: str) -> Opened:
    """Tell a file's form by its first bytes. `what` names a source that is no file, as in "The data"."""
    if gdx.is_container(source):
        return Opened("The container", container=source)
    if is_pandas(source):
        return Opened(what, [frame_table(source, what, vocabulary)])
    if isinstance(source, Mapping):
        return Opened(what, objects=source)
    if not isinstance(source, str | os.PathLike):
        raise GefuncError(
            f"{what} must be a file, a mapping by name, a DataFrame or a GAMS container, "
            f"not {type(source).__name__}."
        )
    name, path = str(source), Path(source)
    raw = read_bytes(source)
    if GDX_MARK in raw[:32]:
        return Opened(name, container=gdx.open_gdx(source))
    if raw.startswith((ZIP_MARK, COMPOUND_MARK)):
        return Opened(name, read_workbook(path, raw, vocabulary))
    if path.name.startswith("~$"):
        raise GefuncError(f"{name} only marks a workbook as open in Excel. Give the workbook itself.")
    if len(raw) < 32 and path.suffix.lower() in (".xlsx", ".xls", ".ods", ".gdx"):
        raise GefuncError(f"{name} is empty or cut short. Save or copy it again.")
    text = as_text(raw, source, vocabulary.words())
    if re.match(r'\s*\{\s*["}]', text):
        return Opened(name, objects=_from_json(name, text, vocabulary))
    return Opened(name, [text_table(source, text, vocabulary)])


def _from_json(source: str, text: str, vocabulary: Vocabulary) -> Mapping[str, Any]:
    """Read values by name, or the results that `--output` and `--json` write."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            keys = [key for key, _ in pairs]
            twice = next(key for key, first in zip(keys, [*found, None], strict=False) if key != first)
            raise GefuncError(f"{source} has the key {twice!r} twice in one object. Keep one.")
        return found

    try:
        given = json.loads(text, object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise GefuncError(f"{source} is not valid JSON, or is cut short: {error}.") from error
    if not {"status", "variables"} <= given.keys() or "status" in vocabulary.symbols:
        return given
    column = vocabulary.column
    if column == "value" or ("records" not in given and column != "level"):
        raise GefuncError(f"{source} holds the levels of a solve, which serve as a start only.")
    unbounded = {"lower": -math.inf, "upper": math.inf}.get(column)  # JSON has null for them
    try:
        if "records" not in given:
            return dict(given["variables"])
        return {
            name: {tuple(r["labels"]): unbounded if r[column] is None else r[column] for r in records}
            for name, records in given["records"].items()
            if name.lower() not in vocabulary.others
        }
    except (TypeError, KeyError, AttributeError, ValueError) as error:
        raise GefuncError(f"{source} is not as `gefunc solve --output` writes it. Write it again.") from error


def read_records(opened: Opened, vocabulary: Vocabulary, by_rows: RowReader) -> list[SourceSymbol]:
    """Return the records of the wanted symbols. Each has the wanted column of values."""
    if opened.container is not None:
        return _from_container(opened, vocabulary)
    if opened.objects is not None:
        return [from_object(key, value, opened.name, vocabulary) for key, value in opened.objects.items()]
    if len(opened.tables) == 1:
        found = read_table(opened.tables[0], by_rows, infer=True)
    else:
        found = read_sheets(opened.tables, vocabulary, by_rows)
    if len(opened.tables) == 1 and next(opened.tables[0].filled(), None) is None:
        log.warning("%s holds no records.", opened.name)
    elif not found:
        raise GefuncError(
            f"{opened.name} gives no {vocabulary.noun}. Name each sheet or column after one of: "
            f"{', '.join(vocabulary.names[:8]) or 'none'}."
        )
    return found


def from_object(key: object, value: Any, source: str, vocabulary: Vocabulary) -> SourceSymbol:
    if (symbol := vocabulary.symbols.get(folded(str(key)))) is None:
        raise RecordError(source, None, vocabulary.unknown(str(key)))
    return _with_column(
        ObjectReader(symbol.name, value, source).numbers(vocabulary.column, symbol), vocabulary
    )


def _with_column(records: SourceSymbol, vocabulary: Vocabulary) -> SourceSymbol:
    """Let a parameter's values, or levels that stand alone, serve as what is wanted."""
    column = vocabulary.column
    if column in records.values:
        return records
    if not (only := records.values.keys() - {"marginal"}) or not (only <= {"value"} or only <= {"level"}):
        records.refuse(None, f"{records.name} has no `{column}`. Give numbers for it.")
    (own,) = only
    defaults = {column: records.defaults[own]} if records.defaults else {}
    return replace(records, values={column: records.values[own]}, defaults=defaults)


def _from_container(opened: Opened, vocabulary: Vocabulary) -> list[SourceSymbol]:
    readers = gdx.container_symbols(opened.container, opened.name)
    found = [read(None) for name, read in readers.items() if name.lower() in vocabulary.symbols]
    for records in found:
        if records.kind not in ("parameter", vocabulary.noun):
            records.refuse(None, f"{records.name} is no {vocabulary.noun} there, as it is in the module.")
    given = {records.name.lower() for records in found}
    known = given | vocabulary.others | vocabulary.set_names
    unused = [name for name in readers if name.lower() not in known]
    if not found:
        raise GefuncError(
            f"{opened.name} has none of the {vocabulary.noun}s {', '.join(vocabulary.names[:8])}. "
            f"It has: {', '.join(list(readers)[:8]) or 'nothing'}."
        )
    if unused:
        log.info("%s: the module has no %s %s.", opened.name, vocabulary.noun, ", ".join(unused[:20]))
    for key, symbol in vocabulary.symbols.items():
        if key not in given and (close := closest(key, unused)):
            log.warning("%s has no %s, and its %s is left out.", opened.name, symbol.name, close)
    return [_with_column(records, vocabulary) for records in found]
