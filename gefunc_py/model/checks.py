"""Checks of the values that users pass to a declaration. Each error carries the calling line."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sized
from collections.abc import Set as Unordered
from contextlib import contextmanager
from numbers import Integral
from typing import Any, NoReturn

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.layout import Floats, Mask, Set, Symbol, Variable
from gefunc_py.limits import MAX_ELEMENTS
from gefunc_py.model.names import label_problem
from gefunc_py.model.origin import caller
from gefunc_py.progress import log
from gefunc_py.readers.formats.objects import ObjectReader, by_label, is_pandas, refuse_masked
from gefunc_py.readers.labels import closest
from gefunc_py.readers.placement import dense

MAX_DIMENSIONS = 20  # GAMS's own limit


def refuse(message: str) -> NoReturn:
    raise GefuncError(message, caller()) from None


@contextmanager
def at_the_declaration() -> Iterator[None]:
    """Add the calling line to a reader's error."""
    try:
        yield
    except GefuncError as error:
        refuse(str(error))


def suggestion(name: str, known: Iterable[str]) -> str:
    return f" Did you mean {close!r}?" if (close := closest(name, known)) else ""


def within_limit(count: int, what: str) -> None:
    if count > MAX_ELEMENTS:
        refuse(f"{what} {count:,} elements, and the limit is {MAX_ELEMENTS:,}. Make the model smaller.")


def is_size(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _sized_set(name: str, size: int) -> Set:
    what = f"Set {name}" if name else "An axis"
    if size < 1:
        refuse(f"{what} has {size} elements. Give it at least one.")
    within_limit(size, f"{what} has")
    made = Set(name, size)
    if problem := label_problem(made.label(size - 1)):
        refuse(problem)
    return made


def make_set(name: str, size_or_labels: Any) -> Set:
    if is_size(size_or_labels):
        return _sized_set(name, int(size_or_labels))
    if isinstance(size_or_labels, set | frozenset):
        refuse(f"The labels of {name} are a Python set, which has no order. Pass a list.")
    if isinstance(size_or_labels, str | bytes) or not isinstance(size_or_labels, Iterable):
        refuse(f"Set {name} needs a whole number or a list of labels, not {size_or_labels!r}.")
    if isinstance(size_or_labels, Sized):
        within_limit(len(size_or_labels), f"Set {name} has")
    seen: dict[str, str] = {}
    for item in size_or_labels:
        if not (isinstance(item, str) or is_size(item)):
            hint = " For a set of tuples, name its parents with `within`." * isinstance(item, tuple)
            refuse(f"Set {name} has the label {item!r}. Labels are strings or whole numbers.{hint}")
        label = str(item)
        if problem := label_problem(label):
            refuse(problem)
        if label.lower() in seen:
            refuse(
                f"Set {name} has both {seen[label.lower()]!r} and {label!r}, which are one label to GAMS, "
                "as it ignores case. Rename one."
            )
        seen[label.lower()] = label
    if not seen:
        refuse(f"Set {name} has no labels. Give it at least one.")
    return Set(name, len(seen), tuple(seen.values()))


def make_axes(owner: str, domain: Any, sets: Iterable[Set]) -> tuple[Set, ...]:
    """Return the sets of a domain, or the parents of a sparse set, whose product has no limit."""
    axes = []
    for axis in domain if isinstance(domain, tuple | list) else (domain,):
        if is_size(axis):
            axes.append(_sized_set("", int(axis)))
        elif not isinstance(axis, Set):
            refuse(
                f"The domain of {owner} holds {axis!r}. A domain is a set that module.set() returned, "
                "a size, or a tuple of those."
            )
        elif axis not in sets:
            refuse(f"Set {axis.name} belongs to another module. Declare it in this one.")
        else:
            axes.append(axis)
    if (count := Symbol(owner, tuple(axes)).dimension) > MAX_DIMENSIONS:
        refuse(f"{owner} has {count} indices, and GAMS allows {MAX_DIMENSIONS}. Merge some sets.")
    return tuple(axes)


def make_symbol(name: str, domain: Any, sets: Iterable[Set]) -> Symbol:
    symbol = Symbol(name, make_axes(name, domain, sets))
    within_limit(symbol.size, f"{name} has")
    return symbol


def _broadcast(array: np.ndarray, shape: tuple[int, ...], what: str) -> np.ndarray:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        refuse(f"{what} has shape {array.shape}, which does not broadcast to the domain's {shape}.")


def _prepared(value: Any, symbol: Symbol, column: str, what: str) -> Any:
    """Refuse masked entries, and read a pandas object over a sparse set as records of its parents."""
    with at_the_declaration():
        refuse_masked(value, what)
        if is_pandas(value) and any(axis.parents for axis in symbol.domain):
            return dense(ObjectReader(symbol.name, value, what).numbers(column), symbol, column)
    return value


def make_numbers(value: Any, symbol: Symbol, keyword: str) -> Floats:
    """Return a private float64 copy of `value`, broadcast to the symbol's shape."""
    what = f"`{keyword}` of {symbol.name}"
    value = _prepared(value, symbol, {"start": "level", "default": "value"}.get(keyword, keyword), what)
    try:
        given = None if isinstance(value, Mapping | Unordered) else np.asarray(value)
    except (TypeError, ValueError):
        given = None
    if given is None or given.dtype.kind not in "biuf":
        refuse(f"{what} must be a real number, or an array of them in the order of the labels.")
    if given.dtype.kind == "f" and given.dtype.itemsize < 8:
        log.warning("%s is %s, which has fewer digits than float64.", what, given.dtype)
    ordered = by_label(given.astype(np.float64), value, symbol.domain, what, caller())
    numbers = _broadcast(ordered, symbol.shape, what)
    refuse_any(np.isnan(numbers), symbol, f"has NaN for `{keyword}`. Give a number.")
    return numbers


def refuse_any(bad: Mask, symbol: Symbol, complaint: str) -> None:
    if bad.any():
        refuse(f"{symbol.element_name(int(bad.argmax()))} {complaint}")


def make_variable(symbol: Symbol, lower: Any, upper: Any, start: Any) -> Variable:
    low = make_numbers(-np.inf if lower is None else lower, symbol, "lower")
    high = make_numbers(np.inf if upper is None else upper, symbol, "upper")
    empty = (low > high) | (low == np.inf) | (high == -np.inf)
    refuse_any(empty, symbol, "has no value between its bounds. Make `lower` at most `upper`.")
    level = make_numbers(0.0 if start is None else start, symbol, "start")
    refuse_any(np.isinf(level), symbol, "starts at infinity. Give a finite `start`.")
    # GAMS, too, moves a start that lies outside the bounds onto them.
    return Variable(symbol.name, symbol.domain, low, high, np.asarray(np.clip(level, low, high)))


def make_mask(where: Any, owner: str, domain: tuple[Set, ...] | None) -> Mask:
    what = f"`where` of {owner}"
    where = _prepared(where, Symbol(owner, domain or ()), "value", what)
    try:
        mask = np.array(where)
    except (TypeError, ValueError):
        mask = np.array(None)
    if mask.dtype.kind not in "biuf" or not np.isin(mask, (0, 1)).all():
        refuse(f"{what} must be a constant array of True and False, with one entry for each row.")
    if not mask.any():
        refuse(f"{what} keeps no row. Remove the equation, or keep a row.")
    mask = mask.astype(bool)
    if domain is None:
        return mask
    return _broadcast(by_label(mask, where, domain, what, caller()), Symbol(owner, domain).shape, what)
