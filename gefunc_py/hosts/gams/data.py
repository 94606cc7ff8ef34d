"""The library's reader of `<name>.dat`, and the tables that tell it about the model.

templates/gams/data_tables.h describes the tables from the other side.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

import numpy as np

from gefunc_py.hosts.gams.pool import Pool
from gefunc_py.layout import Set, Symbol, is_tuples
from gefunc_py.manifest import EquationManifest
from gefunc_py.readers.encoding import CODE_PAGES
from gefunc_py.toolchain.sources import Sources

_FILES = ("gams/data.c", "gams/data_lines.c", "gams/data_number.c", "gams/data_tables.c")
_UNUSED = -2  # GF_DATA_UNUSED
_COMMON_PAGES = (*CODE_PAGES[:3], "cp1253", "cp1254", "cp1257")  # one byte a letter, so no byte is a quote


def _other_spellings(label: str) -> Iterator[bytes]:
    """Yield the bytes that a non-ASCII label may arrive as, since the C reader folds only ASCII case."""
    for cased in {label, label.lower(), label.upper(), label.title(), label.capitalize()}:
        for form in ("NFC", "NFD"):
            yield unicodedata.normalize(form, cased).encode().lower()
        for page in _COMMON_PAGES:
            with suppress(UnicodeEncodeError):
                yield cased.encode(page).lower()


def _keys(labels: tuple[str, ...]) -> list[tuple[bytes, int]]:
    """Return the sorted spellings that stand for just one label, each with that label's position."""
    others: dict[bytes, set[int]] = {}
    for position, label in enumerate(labels):
        if not label.isascii():
            for spelling in _other_spellings(label):
                others.setdefault(spelling, set()).add(position)
    keys = {spelling: owners.pop() for spelling, owners in others.items() if len(owners) == 1}
    keys.update((label.encode().lower(), position) for position, label in enumerate(labels))
    return sorted(keys.items())


def sources(manifest: EquationManifest) -> Sources:
    """Return the C and the tables that implement templates/gams/data.h for this model."""
    words = Pool()
    sets: list[tuple[int, ...]] = []
    records: list[tuple[int, ...]] = []
    axes: list[int] = []
    keys: list[tuple[int, int]] = []
    labels: list[int] = []
    members: list[int] = []

    @cache
    def number(axis: Set) -> int:
        over = Symbol("", (axis,))
        parts = list(map(number, over.index_sets)) if is_tuples(axis) else []
        spellings = _keys(axis.given or ())
        places = len(labels), len(keys), len(spellings), len(members), len(parts)
        sets.append((words.text(axis.name.encode()), axis.size, *places))
        labels.extend(words.text(label.encode()) for label in axis.given or ())
        keys.extend((words.text(spelling), position) for spelling, position in spellings)
        if parts:
            positions = np.array(over.index_positions(np.arange(axis.size)))
            members.extend(np.r_[parts, np.lexsort(positions[::-1]), positions.T.reshape(-1)].tolist())
        return len(sets) - 1

    defaults = [np.zeros(0)]
    first = first_default = 0
    for parameter in manifest.layout.parameters:
        default_at = -1 if parameter.default is None else first_default
        default_at = _UNUSED if parameter.name in manifest.left_to_gams.parameters else default_at
        counts = len(parameter.domain), parameter.dimension
        records.append(
            (words.text(parameter.name.encode()), len(axes), *counts, first, parameter.size, default_at)
        )
        first += parameter.size
        if parameter.default is not None:
            defaults.append(parameter.default.reshape(-1))
            first_default += parameter.size
        axes += map(number, parameter.domain)
    integers = {
        "parameters": records,
        "axes": axes,
        "sets": sets,
        "labels": labels,
        "keys": keys,
        "members": members,
    }
    return Sources(
        templates=_FILES,
        tables={
            "data_name": manifest.name.encode(),
            "data_fingerprint": manifest.fingerprint.encode(),
            "data_text": bytes(words),
            "data_defaults": np.concatenate(defaults).astype("<f8"),
            **{f"data_{name}": np.array(rows, "<i4").reshape(-1) for name, rows in integers.items()},
        },
    )
