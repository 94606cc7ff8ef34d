"""Writes to the solver's log, and keeps Python's warnings out of it."""

from __future__ import annotations

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_LOG, _LOG_AND_STATUS = 1, 3  # the masks of templates/common/context.h


def log(message: object, *, status: bool = False) -> None:
    """Write a line to the GAMS log, from a hook, a black box or a callback. Outside a solve, print it.

    status: whether to write it to the status file too, which GAMS copies into the listing.
    """
    senders = vars(sys).get("_gefunc_py_voices", {})  # see backends/embedded/runtime/host_log.py
    send = senders.get(threading.get_ident()) or senders.get(None)
    if send is None:
        print(message)
    else:
        send(f"{message}\n", _LOG_AND_STATUS if status else _LOG)


def debug_print(template: str, has_fields: bool, tree: Any, static: dict[int, Any], *arrays: Any) -> None:
    """Do what `jax.debug.print` does with its flattened arguments."""
    given = iter(arrays)
    leaves = [static[k] if k in static else next(given) for k in range(len(static) + len(arrays))]
    arguments, keywords = tree.unflatten(leaves)
    if has_fields:
        print(template.format(*arguments, **keywords))
    else:
        print(template, *arguments)


class _OnQuietThreads(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return bool(vars(threading.current_thread()).get("_gefunc_py_quiet"))


class _Unwanted(Warning, metaclass=_OnQuietThreads):
    """To a filter, every warning is of this category on a thread that is in `without_warnings`."""


@contextmanager
def without_warnings() -> Iterator[None]:
    """Ignore the warnings of this thread alone.

    `warnings.catch_warnings` swaps the filters of the whole process. When threads overlap in it, the last to
    leave puts back another's filter, which then ignores every warning for good.
    """
    marks, entry = vars(threading.current_thread()), ("ignore", None, _Unwanted, None, 0)
    filters: Any = warnings.filters
    before, marks["_gefunc_py_quiet"] = marks.get("_gefunc_py_quiet"), True
    filters.insert(0, entry)
    try:
        yield
    finally:
        marks["_gefunc_py_quiet"] = before
        with suppress(ValueError):  # The function may have reset the filters.
            filters.remove(entry)
