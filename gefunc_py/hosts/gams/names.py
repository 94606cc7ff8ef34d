"""The tables from which the library names a row or a column. templates/gams/names.c reads them."""

from __future__ import annotations

from functools import cache

import numpy as np

from gefunc_py.hosts.gams.pool import Pool
from gefunc_py.layout import Layout, Numbering, Set, Symbol, is_tuples


def name_tables(layout: Layout) -> dict[str, np.ndarray | bytes]:
    words, ints = Pool(), Pool()

    @cache
    def indices(axis: Set) -> list[tuple[int, int, int]]:
        """Return the members' positions, the prefix and the labels, for each index that an axis has."""
        if not is_tuples(axis):
            places = [words.text(label.encode()) for label in axis.given or ()]
            labels = -1 if axis.given is None else ints.integers(places)
            return [(-1, words.text(axis.name.encode()), labels)]
        over = Symbol("", (axis,))
        pairs = zip(over.index_positions(np.arange(axis.size)), over.index_sets, strict=True)
        return [(ints.integers(positions), *indices(inner)[0][1:]) for positions, inner in pairs]

    def record(part: Numbering) -> list[int]:
        symbol, count = part.symbol, len(part.elements)
        stride, described = symbol.size, []
        for axis in symbol.domain:
            stride //= axis.size
            described += [(stride, axis.size, *index) for index in indices(axis)]
        elements = -1 if count == symbol.size else ints.integers(part.elements)
        name = words.text(symbol.name.encode())
        return [part.first, count, name, len(described), ints.integers(described), elements]

    return {
        "names_rows": np.array(list(map(record, layout.rows)), np.int32),
        "names_columns": np.array(list(map(record, layout.columns)), np.int32),
        "names_ints": bytes(ints),
        "names_text": bytes(words),
    }
