"""Finds the line of the user's own code among the stack frames of libraries."""

from __future__ import annotations

import os
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path

from gefunc_py.errors import Origin

_LIBRARIES = tuple(
    os.path.join(os.path.realpath(folder), "")
    for folder in (str(Path(__file__).parents[1]), *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
)


def is_user_file(file: str) -> bool:
    if file.startswith("<frozen") or "site-packages" in Path(file).parts:
        return False
    return not os.path.realpath(file).startswith(_LIBRARIES)


def module_file(module: object) -> str:
    """Return the file of a module, if it has one. Asking the module itself might make it load more."""
    return str(getattr(module, "__dict__", {}).get("__file__") or "")


def is_user_source(file: str) -> bool:
    return file.endswith(".py") and is_user_file(file)


def is_user_module(module: object) -> bool:
    """Tell whether a module is the user's Python. A namespace package has only folders."""
    folders = getattr(module, "__dict__", {}).get("__path__", ())
    return is_user_source(file) if (file := module_file(module)) else any(map(is_user_file, folders))


def first_user_line(frames: Iterable[tuple[str, int]]) -> Origin | None:
    """Return the first (file, line) that is in the user's code. Give the frames innermost first."""
    return next((Origin(file, line) for file, line in frames if is_user_file(file)), None)


def caller() -> Origin:
    """Return the line that called into this package."""
    frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_stack(sys._getframe(1))]
    return first_user_line(frames) or Origin(*frames[0])


def raised_at(error: BaseException) -> Origin | None:
    """Return the innermost line of the user's code in an exception's traceback."""
    frames = [(frame.f_code.co_filename, line) for frame, line in traceback.walk_tb(error.__traceback__)]
    return first_user_line(reversed(frames))
