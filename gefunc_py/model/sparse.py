"""Makes a subset or a set of tuples from its members, and checks them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gefunc_py.layout import Set, Symbol, rank_tuples, sparse_set
from gefunc_py.model.checks import is_size, make_axes, refuse, within_limit

_SHOWN = 3


def first_few(columns: Sequence[Any]) -> str:
    """List the first of some members, for a message, from a column of labels for each index."""
    rows = (",".join(map(str, row)) for row in zip(*(column[:_SHOWN] for column in columns), strict=True))
    more = len(columns[0]) - _SHOWN
    return ", ".join(f"({row})" if columns[1:] else row for row in rows) + f" and {more:,} more" * (more > 0)


def differences(one: Set, other: Set) -> str:
    """Say how two sets differ, in a sentence that calls `one` "that" and `other` "this"."""
    first, second = Symbol("", (one,)), Symbol("", (other,))
    if first.dimension == second.dimension:
        for word, own, theirs in (("this", second, first), ("that", first, second)):
            columns = own.label_columns(np.arange(own.size))
            if (alone := theirs.find_labels(columns) < 0).any():
                return f"only {word} has {first_few([column[alone] for column in columns])}."
    return "the two differ in their parents, or in the order or the case of their members."


def make_parents(name: str, within: Any, sets: Sequence[Set]) -> tuple[Set, ...]:
    parents = tuple(within) if isinstance(within, tuple | list) else (within,)
    if not parents or not all(isinstance(parent, Set) for parent in parents):
        refuse(f"`within` of {name} must be a set that module.set() returned, or a tuple of those.")
    return make_axes(name, parents, sets)


def _flattened(name: str, member: Any) -> Iterator[str]:
    if isinstance(member, str) or is_size(member):
        yield str(member)
    elif isinstance(member, tuple | list) or (isinstance(member, np.ndarray) and member.ndim):
        for part in member:
            yield from _flattened(name, part)
    else:
        refuse(f"Set {name} has the label {member!r}. Labels are strings or whole numbers.")


def label_columns(name: str, members: Any, parents: tuple[Set, ...]) -> list[Sequence[str]]:
    """Return a column of labels for each index. A member of a parent with tuples may be nested, or not."""
    if isinstance(members, set | frozenset):
        refuse(f"The members of {name} are a Python set, which has no order. Pass a list.")
    if hasattr(members, "itertuples"):
        members = members.itertuples(index=False)
    if isinstance(members, str | bytes) or not isinstance(members, Iterable):
        refuse(f"Set {name} lies within other sets, so it needs a list of its members, not {members!r}.")
    sets, rows = Symbol(name, parents).index_sets, []
    for member in members:
        plain = type(member) is tuple and all(type(label) is str for label in member)
        rows.append(member if plain else tuple(_flattened(name, member)))
        if len(rows[-1]) != len(sets):
            refuse(
                f"Set {name} has the member {member!r}. Give each member one label for each of "
                f"({', '.join(each.name for each in sets)})."
            )
    return list(zip(*rows, strict=True)) or [()] * len(sets)


def make_sparse_set(name: str, columns: Sequence[Sequence[str]], parents: tuple[Set, ...]) -> Set:
    def members(chosen: np.ndarray) -> str:
        return first_few([np.array(column, object)[chosen] for column in columns])

    if not len(columns[0]):
        refuse(f"Set {name} has no members. Give it at least one.")
    within_limit(len(columns[0]), f"Set {name} has")
    pairs = zip(parents, Symbol(name, parents).index_spans, strict=True)
    indices = [Symbol(name, (parent,)).find_labels(columns[span]) for parent, span in pairs]
    if (outside := np.min(indices, axis=0) < 0).any():
        refuse(
            f"Set {name} has members that are not within ({', '.join(parent.name for parent in parents)}): "
            f"{members(outside)}. Correct them, or add them there."
        )
    ranks, _ = rank_tuples(zip(parents, indices, strict=True), len(columns[0]))
    repeated = np.ones(len(ranks), bool)
    repeated[np.unique(ranks, return_index=True)[1]] = False
    if repeated.any():
        refuse(f"Set {name} has members twice: {members(repeated)}. GAMS ignores case. Keep one of each.")
    return sparse_set(name, parents, indices)
