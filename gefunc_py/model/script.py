"""Runs a model file, and finds its module."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from gefunc_py.errors import GefuncError, Origin
from gefunc_py.model.module import Module, included_in
from gefunc_py.model.origin import is_user_source, module_file, raised_at
from gefunc_py.model.source import replacing_symbols
from gefunc_py.progress import step

SCRIPT_NAME = "__gefunc_model__"  # not __main__, so that a script's own main block stays out of it
_neighbours: list[str] = []  # the files beside it that the last model file imported, by module


def _split(target: str) -> tuple[Path, str | None]:
    named = re.fullmatch(r"(.+\.py):(\w+)", target, re.IGNORECASE | re.DOTALL)
    return (Path(named[1]), named[2]) if named else (Path(target), None)


def model_file(target: str) -> Path | None:
    """Return the Python file that a target names, or None if it names something else."""
    file, _ = _split(target)
    return file if file.suffix.lower() == ".py" else None


@contextmanager
def _with_fresh_neighbours(folder: Path) -> Iterator[None]:
    """Make each run import the files beside it anew, as their modules hold the last run's symbols."""
    while _neighbours:
        sys.modules.pop(_neighbours.pop(), None)
    before = {*sys.modules, SCRIPT_NAME}
    try:
        yield
    finally:
        for name in sys.modules.keys() - before:
            file = module_file(sys.modules[name])
            if Path(file).is_relative_to(folder) and is_user_source(file):
                _neighbours.append(name)


def _run(file: Path) -> dict[str, object]:
    try:
        source = file.read_bytes()
    except OSError as error:
        raise GefuncError(f"Cannot read the model file {file}: {error.strerror}. Check the path.") from error
    script = sys.modules[SCRIPT_NAME] = ModuleType(SCRIPT_NAME)
    script.__file__ = str(file.absolute())
    sys.path.insert(0, str(file.absolute().parent))
    sys.argv = [str(file)]
    try:
        exec(compile(source, script.__file__, "exec", dont_inherit=True), vars(script))
    except GefuncError:
        raise
    except SyntaxError as error:
        origin = Origin(error.filename, error.lineno) if error.filename and error.lineno else None
        raise GefuncError(f"{file} is not valid Python in UTF-8: {error.msg}.", origin) from error
    except SystemExit as error:
        raise GefuncError(
            f'{file} exits when it is run. Put that code under `if __name__ == "__main__":`.',
            raised_at(error),
        ) from error
    except Exception as error:
        raise GefuncError(f"{file} raised {type(error).__name__}: {error}", raised_at(error)) from error
    return vars(script)


def load_module(target: str, symbols: Any = None) -> Module:
    """Run FILE.py and return its module. FILE.py:NAME picks one by its own name or its variable's.

    With `symbols`, that is the source of every module that the file makes.
    """
    file, wanted = _split(target)
    with (
        step(f"Running {file.name}"),
        replacing_symbols(symbols),
        _with_fresh_neighbours(file.absolute().parent),
    ):
        modules = {key: value for key, value in _run(file).items() if isinstance(value, Module)}
    if not modules:
        raise GefuncError(f'{file} has no module. At its top level, write: module = gf.Module("name")')
    found = {module for key, module in modules.items() if wanted in (None, key)}
    found = found or {module for module in modules.values() if module.name == wanted}
    found -= {inner for module in found for inner in included_in(module)}
    if len(found) != 1:
        problem = f"has no single module called {wanted}" if wanted else "holds several modules"
        raise GefuncError(f"{file} {problem}. Name one: {', '.join(f'{file}:{key}' for key in modules)}")
    return found.pop()
