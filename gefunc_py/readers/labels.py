"""Matches the labels in a user's data with those of a set, and suggests what a misspelt word may be."""

from __future__ import annotations

import datetime
import difflib
import re
from collections.abc import Callable, Iterable, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from gefunc_py.layout import Indices, Set, positions_by_label
from gefunc_py.readers.grammar import folded

_PADDED = re.compile(r"(-?\d+)(?:[.,]0+|(\.\d*[1-9])0+)", re.ASCII)
_MOST_COMPARED = 10_000  # for a suggestion
_known: WeakKeyDictionary[Set, dict[str, int]] = WeakKeyDictionary()


def as_label(value: object) -> str:
    """Spell a cell or an entry of an index as a label. Whole numbers and dates get no trailing zeros."""
    if isinstance(value, str):
        return value.strip()
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).removesuffix(".0")


def _loose(label: str) -> str:
    """Return a label's key without the zeros that a spreadsheet adds, as in `2025.0`."""
    padded = _PADDED.fullmatch(label) if label[-1:] == "0" else None
    return padded[1] + (padded[2] or "") if padded else folded(label)


def _positions(axis: Set) -> dict[str, int]:
    if (found := _known.get(axis)) is None:
        exact = positions_by_label(axis.labels)
        loose: dict[str, int] = {}
        for label, position in exact.items():
            if (key := _loose(label)) not in exact:
                loose[key] = -1 if key in loose else position
        found = _known[axis] = exact | loose
    return found


def position(axis: Set, label: str) -> int:
    """Return a label's position, or -1. `2025.0` stands for `2025`, unless it is a label itself."""
    known = _positions(axis)
    found = known.get(label.lower())
    return known.get(_loose(label), -1) if found is None else found


def positions(axis: Set, column: Sequence[str], exact: bool = False) -> Indices:
    """Return the position of each label, or -1. With `exact`, only the case may differ, as in GAMS."""
    known = positions_by_label(axis.labels) if exact else _positions(axis)
    found = {label: known.get(label.lower(), -1) for label in set(column)}
    if not exact:
        found |= {label: known.get(_loose(label), -1) for label, at in found.items() if at < 0}
    return np.fromiter(map(found.__getitem__, column), np.int64, len(column))


def closest(word: str, known: Iterable[str], key: Callable[[str], str] = str.lower) -> str | None:
    """Return the known word that `word` is likely to be a misspelling of. Words are compared by `key`."""
    by_key = {key(each): each for each in known}
    return next((by_key[close] for close in difflib.get_close_matches(key(word), by_key, n=1)), None)


def nearest(word: str, known: Sequence[str]) -> str | None:
    return closest(word, known, folded) if len(known) <= _MOST_COMPARED else None


def hint(word: str, known: Sequence[str], listing: str) -> str:
    """Return a sentence that suggests a known word, or else lists the first few after `listing`."""
    if close := nearest(word, known):
        return f" Did you mean {close!r}?"
    return f" {listing} {', '.join(known[:8]) or 'none'}{', ...' if len(known) > 8 else '.'}"


def name_hint(word: object, names: list[str]) -> str:
    """Return a sentence that suggests one of the columns' names, or a variable's, or else lists the first."""
    close = closest(str(word), {*names, *(each.partition("(")[0] for each in names)}, str)
    return f" Did you mean {close}?" if close else f" The first are {', '.join(names[:5])}."
