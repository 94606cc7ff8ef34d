"""Turns a user's parameter values into the clean `<name>.dat` that a library reads."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.layout import Layout, Parameter
from gefunc_py.readers.placement import place
from gefunc_py.readers.sources import Opened, open_source, read_records
from gefunc_py.readers.tables.plain import read_plain
from gefunc_py.readers.vocabulary import Vocabulary, names_in

_DIRECTIVE = re.compile(r"\*\s*gefunc (fingerprint \w+|begin|end)", re.IGNORECASE)


def read_data(data: Any, layout: Layout) -> bytes:
    """Check a file, a container or values by name against a model, and return the library's file."""
    vocabulary = Vocabulary(layout.parameters, "value", names_in(layout))
    opened = open_source(data, vocabulary, "The data")
    lines = _fingerprints(opened)
    found = read_records(opened, vocabulary, read_plain)
    for parameter in layout.parameters:
        parts = [records for records in found if records.name.lower() == parameter.name.lower()]
        elements, values = place(parts, parameter, "value", repeat=opened.objects is not None)
        # Values by name may be a few changes, so the library judges whether a parameter is lacking.
        if parameter.default is None and len(elements) < parameter.size and (parts or opened.objects is None):
            absent = int(np.flatnonzero(np.bincount(elements, minlength=parameter.size) == 0)[0])
            raise GefuncError(
                f"{opened.name} has no record for {parameter.element_name(absent)} "
                f"({parameter.size - len(elements):,} absent in all), and {parameter.name} has no "
                "default. Add the records, zeros too, or declare a default."
            )
        lines += data_lines(parameter, values, elements) if parts else ()
    return "".join(lines).encode()


def _fingerprints(opened: Opened) -> list[str]:
    """Check that a text file is whole, and return its lines that tie it to one build."""
    remarks = (line for table in opened.tables for line in table.lines or () if "*" in line)
    found = [m[1].lower() for line in remarks if (m := _DIRECTIVE.fullmatch(line.strip(",;|\"' \t")))]
    if found.count("begin") > found.count("end"):
        raise GefuncError(f"{opened.name} is cut short: it lacks its `* gefunc end` line. Write it again.")
    return [f"* gefunc {each}\n" for each in found if each.startswith("fingerprint")]


def data_lines(parameter: Parameter, values: Any, elements: Any = None) -> Iterator[str]:
    """Yield the library's line for each value, with every digit. The elements are by default all of them."""
    elements = np.arange(parameter.size) if elements is None else np.asarray(elements, np.int64)
    columns = parameter.label_columns(elements, lambda axis: list(map(_quoted, axis.labels)))
    for *labels, value in zip(*columns, np.ravel(values).tolist(), strict=True):
        yield f"{','.join((parameter.name, *labels))},{value!r}\n"


def _quoted(label: str) -> str:
    return '"' + label.replace('"', '""') + '"'
