"""Places records on the elements of a symbol, whatever source they come from."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice, permutations
from typing import NoReturn

import numpy as np

from gefunc_py.layout import Floats, Indices, Mask, Set, Symbol, rank_tuples, with_ancestors
from gefunc_py.progress import log
from gefunc_py.readers import labels
from gefunc_py.readers.grammar import NOTES, heading
from gefunc_py.readers.records import SourceSymbol

_ABSENT = {"value": 0.0, "level": 0.0, "lower": -math.inf, "upper": math.inf}
_SAMPLE = 200  # distinct labels, to tell which set a column is of
_MOST_ORDERS = 5040


def dense(records: SourceSymbol, symbol: Symbol, column: str = "value") -> Floats:
    """Return a column of a model's source of symbols, as an array of the symbol's shape.

    As in GAMS, an absent record is 0 or the usual bound, and values outside a sparse set do no harm.
    """
    parts = [p for p in (records.reread(symbol) if records.reread else [records]) if column in p.values]
    values = np.full(symbol.size, _ABSENT[column])
    elements, given = place(parts, symbol, column, repeat=records.kind == "variable", lenient=True)
    values[elements] = given
    return values.reshape(symbol.shape)


def place(
    parts: Sequence[SourceSymbol], symbol: Symbol, column: str, *, repeat: bool = False, lenient: bool = False
) -> tuple[Indices, Floats]:
    """Return the elements of a symbol that the records give, in order, and their values.

    Unknown labels, duplicates and missing values are refused. GAMS's own data give every element, as an
    absent record has a meaning there.

    repeat: records over fewer sets than the symbol's hold for every label of the others.
    lenient: records outside a sparse set are left out, as are those from GAMS with other labels.
    """
    found = [_elements(part, symbol, repeat, lenient) for part in parts]
    owners = np.repeat(np.arange(len(parts)), [len(elements) for elements, _ in found])
    elements, records = (np.concatenate([np.zeros(0, np.int64), *(f[k] for f in found)]) for k in (0, 1))
    values = np.concatenate(
        [np.zeros(0), *(p.values[column][f[1]] for p, f in zip(parts, found, strict=True))]
    )
    order = np.argsort(elements, kind="stable")
    if (twice := np.flatnonzero(np.diff(elements[order]) == 0)).size:
        at = twice[order[twice + 1].argmin()]
        (first, k), (second, record) = ((parts[owners[n]], records[n]) for n in order[at : at + 2])
        location = first.location(k)
        earlier = [first.source] * (first.source != second.source) + ([location.phrase] if location else [])
        where = (
            f"also {'on' if earlier[0].startswith('line') else 'in'} {', '.join(earlier)}" if earlier else ""
        )
        second.refuse(
            record, f"{symbol.element_name(elements[order[at]])} is {where or 'given twice'}. Keep one."
        )
    for at in np.flatnonzero(np.isnan(values) | (np.isinf(values) & (column == "level")))[:1]:
        name = symbol.element_name(elements[at])
        parts[owners[at]].refuse(
            records[at],
            f"the {column} of {name} is NA, NaN or undefined. Give a number."
            if np.isnan(values[at])
            else f"a start cannot be {infinity(values[at])}. Give {name} a finite one.",
        )
    if parts and column in parts[0].defaults:
        every = np.full(symbol.size, parts[0].defaults[column])
        every[elements] = values
        return np.arange(symbol.size), every
    return elements[order], values[order]


def infinity(value: float) -> str:
    return "inf" if value > 0 else "-Inf"


def _positions(
    records: SourceSymbol, symbol: Symbol, columns: dict[int, int], lenient: bool
) -> tuple[dict[int, Indices], Mask]:
    """Return the records' positions in each index set, and which records have a label of no set at all."""
    from_gams, sets = bool(records.defaults), symbol.index_sets
    found = {k: labels.positions(sets[k], records.labels[c], from_gams) for k, c in columns.items()}
    missing = {
        k: labels.positions(with_ancestors([sets[k]])[0], records.labels[c], from_gams) < 0
        for k, c in columns.items()
        if (found[k] < 0).any()
    }
    unknown = np.any([np.zeros(len(records), bool), *missing.values()], axis=0)
    if not unknown.any() or (lenient and from_gams and not unknown.all()):
        return found, unknown
    record = int(unknown.argmax())
    k = next(k for k in missing if missing[k][record])
    label, name = records.labels[columns[k]][record], sets[k].name or symbol.name
    if not label:
        records.refuse(record, f"this record of {symbol.name} has no label of {name}. Fill it in.")
    problem = f"{label!r} is no label of {name}.{labels.hint(label, sets[k].labels, 'The labels are:')}"
    whole = _record_name(records, columns, record)
    if records.kind == "variable" and (close := labels.nearest(label, sets[k].labels)):
        meant = ",".join(close if j == k else records.labels[columns[j]][record] for j in sorted(columns))
        problem = f"{whole} is no variable. Did you mean {records.name}({meant})?"
    elif records.kind == "variable":
        problem = f"{whole} is no variable, as {problem}"
    elif records.location(record) is None:
        problem = f"in {whole}, {problem}"
    records.refuse(record, problem)


def checked_order(records: SourceSymbol, symbol: Symbol, repeat: bool) -> list[int]:
    """Check the labels as `place` does, and return their columns in the order of the indices."""
    columns = _arrangement(records, symbol, repeat)
    _positions(records, symbol, columns, lenient=False)
    return [columns[k] for k in sorted(columns)]


def _elements(records: SourceSymbol, symbol: Symbol, repeat: bool, lenient: bool) -> tuple[Indices, Indices]:
    """Return the elements that the records give, and the record of each."""
    if records.in_order:
        return np.arange(symbol.size), np.arange(symbol.size)
    from_gams, columns = bool(records.defaults), _arrangement(records, symbol, repeat)
    if not len(records):
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    found, unknown = _positions(records, symbol, columns, lenient)
    for word in (word for c, word in enumerate(records.domain) if c not in columns.values()):
        log.info("%s: the column %r is taken as notes on %s.", records.source, word, symbol.name)
    if len(columns) < symbol.dimension:
        elements, taken = _repeated(records, symbol, found)
        if columns and records.location(0):  # In a file, a column could have been lost.
            lacking = ", ".join(
                s.name or "position" for k, s in enumerate(symbol.index_sets) if k not in columns
            )
            log.warning("%s: the values of %s repeat along %s.", records.source, symbol.name, lacking)
    else:
        every = np.broadcast_to(symbol.find(found[k] for k in sorted(found)), len(records))
        elements, taken = every[every >= 0], np.flatnonzero(every >= 0)
    outside = np.bincount(taken, minlength=len(records)) == 0
    if not (lenient or from_gams) and len(columns) == symbol.dimension:
        # A full table over a sparse set has zeros for the other tuples.
        for record in np.flatnonzero(outside & np.any([v != 0 for v in records.values.values()], axis=0))[:1]:
            domain = ",".join(map(str, symbol.domain_names))
            name = _record_name(records, columns, record)
            records.refuse(record, f"{name} lies outside the domain ({domain}). Remove the record.")
    if outside.any():
        (log.warning if unknown.any() else log.info)(
            "%s: %s and %d more records lie outside the domain in the module, and are left out.",
            records.source,
            _record_name(records, columns, int((unknown if unknown.any() else outside).argmax())),
            outside.sum() - 1,
        )
    return elements, taken


def _record_name(records: SourceSymbol, columns: dict[int, int], record: int) -> str:
    return f"{records.name}({','.join(records.labels[columns[k]][record] for k in sorted(columns))})"


def _repeated(records: SourceSymbol, symbol: Symbol, found: dict[int, Indices]) -> tuple[Indices, Indices]:
    """Give each element the record that has its labels on some of the indices."""
    count, own = len(records), symbol.index_positions(np.arange(symbol.size))
    joined = ((symbol.index_sets[k], np.concatenate([at, own[k]])) for k, at in found.items())
    of_records, of_elements = np.split(rank_tuples(joined, count + symbol.size)[0], [count])
    record_of = np.full(count + symbol.size, -1)
    record_of[of_records[::-1]] = np.arange(count)[::-1]
    elements = np.flatnonzero(record_of[of_elements] >= 0)
    taken = record_of[of_elements[elements]]
    repeated = (record_of[of_records] != np.arange(count)) & np.isin(of_records, of_elements)
    for again in np.flatnonzero(repeated)[:1]:  # One is enough for `place` to refuse the duplicate.
        return np.r_[elements, (of_elements == of_records[again]).argmax()], np.r_[taken, again]
    return elements, taken


def names_set(word: str, axis: Set) -> bool:
    """Tell whether a heading is the name of a set, or of one that it lies within."""
    return any(heading(word) == each.name.lower() for each in with_ancestors([axis]) if each.name)


def _arrangement(records: SourceSymbol, symbol: Symbol, repeat: bool = False) -> dict[int, int]:
    """Return the column of labels for each index of a symbol, by the headings and then by the labels.

    Columns without a telling heading are taken in their order if their labels allow it.
    """
    sets, count = symbol.index_sets, len(records.labels)

    def wrong_dimension(given: int) -> NoReturn:
        form = ",".join(axis.name or "position" for axis in sets)
        records.refuse(
            0,
            f"{records.name} has {given} {'index' if given == 1 else 'indices'} here, and {len(sets)} in the "
            f"module{f': {symbol.name}({form})' if sets else ''}. Make the two agree.",
        )

    if not (records.defaults or len(records)):
        return {}
    if records.defaults:
        theirs, ours = [word.lower() for word in records.domain], [axis.name.lower() for axis in sets]
        if theirs != ours and sorted(theirs) == sorted(ours):  # Sets that share labels would hide it.
            records.refuse(
                0,
                f"{records.name} is over ({','.join(records.domain)}) here, and over "
                f"({','.join(axis.name for axis in sets)}) in the module. Give both the same order.",
            )
        return {k: k for k in range(count)} if count == len(sets) else wrong_dimension(count)
    samples = [list(islice(dict.fromkeys(column), _SAMPLE)) for column in records.labels]
    roots = [with_ancestors([axis])[0] for axis in sets]
    fit = [[float(np.mean(labels.positions(root, sample) >= 0)) for sample in samples] for root in roots]
    chosen: dict[int, int] = {}
    for exact in (True, False):
        for c, word in enumerate(records.domain):
            named = [
                k
                for k, axis in enumerate(sets)
                if k not in chosen
                and (heading(word) == axis.name.lower() if exact else names_set(word, axis))
            ]
            # With `from,node` over (node,node), the one heading does not tell which index it is.
            alike = sum(heading(other) == heading(word) for other in records.domain)
            if named and c not in chosen.values() and fit[named[0]][c] and len(named) <= alike:
                chosen[named[0]] = c
    rest = [k for k in range(len(sets)) if k not in chosen]
    free = [c for c in range(count) if c not in chosen.values()]
    if records.has_notes:
        noted = [c for c in free if heading(records.domain[c]) in NOTES]
        if sum(any(fit[k][c] for k in rest) for c in free if c not in noted) >= len(rest):
            free = [c for c in free if c not in noted]
        if len(free) > len(rest):
            free = [c for c in free if any(fit[k][c] > 0.5 or 0 < fit[k][c] == max(fit[k]) for k in rest)]
        if len(chosen) + len(free) < min(len(sets), count - len(noted)):
            wrong = next(c for c in range(count) if c not in (*chosen.values(), *free, *noted))
            k = next(k for k in rest if not any(fit[k][c] for c in free)) if not free else rest[-1]
            return chosen | {k: wrong}  # whose labels are then refused
    if len(free) > len(rest) or (len(free) < len(rest) and not repeat):
        wrong_dimension(len(chosen) + len(free))
    orders = list(islice(permutations(rest, len(free)), _MOST_ORDERS))
    scores = [sum(fit[k][c] for k, c in zip(order, free, strict=True)) for order in orders]
    best = [order for order, score in zip(orders, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores) and (len(free) < len(rest) or best[0] != orders[0]):
        records.refuse(
            0,
            f"the labels do not show which index of {symbol.name} each column is. Give all "
            f"{len(sets)} indices in the order of the domain, or head each column with the name of its set.",
        )
    return chosen | dict(zip(best[0], free, strict=True))
