"""Answers `gefunc build --symbols` before JAX is imported, if nothing that the last build read has changed.

GAMS runs that command at every compilation, and importing JAX takes most of an unchanged build's time. So a
build leaves a record of the files that it read and wrote. It does so only for a model whose every input is
such a file: one that imports just the packages below, uses none of their ways to learn anything else of
the machine, and neither writes files nor starts programs. Any other model is run and traced, and its programs
are compared with the last build's.
"""

from __future__ import annotations

import ast
import hashlib
import json
import logging
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from gefunc_py.errors import GefuncError
from gefunc_py.progress import log
from gefunc_py.resources import TEMPLATES
from gefunc_py.toolchain.cache import cache_dir, digest

_SELF_CONTAINED = frozenset(
    """__future__ collections copy csv dataclasses diffrax enum equinox functools gefunc_py itertools jax json
    math numpy operator optimistix os pandas pathlib re scipy sys typing warnings""".split()  # noqa: SIM905
)
# Python reports no event for these. Some ask the system, and some read a file from C.
_UNSEEN = frozenset(
    """HDFStore datasets environ exists expanduser getenv glob home is_dir is_file is_symlink iterdir
    lstat mminfo mmread now orig_argv owner read_clipboard read_feather read_hdf read_iceberg read_orc
    read_parquet read_spss read_sql read_sql_query read_sql_table read_xml readlink rglob samefile stat
    stdin today utcnow walk""".split()  # noqa: SIM905
)
_BUILTINS = "__import__", "eval", "exec", "getattr", "input"  # which hide a name or an input
_HARMLESS_IN_OS = frozenset(
    """abspath basename close dirname fspath getcwd join name normpath open pardir path read realpath relpath
    sep split splitext""".split()  # noqa: SIM905
)
_OTHER_INPUTS = ("socket.connect", "sqlite3.connect", "subprocess.Popen", "os.system")
_SETTINGS = ("CC", "CFLAGS", "GEFUNC_", "JAX_", "PYTHON", "XLA_")


def _hash(file: str | Path) -> str | None:
    with suppress(OSError), open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
    return None


def _stamp(file: str) -> str | None:
    with suppress(OSError):
        return f"{(facts := os.stat(file)).st_size} {facts.st_mtime_ns}"
    return None


def _split(arguments: Sequence[str]) -> tuple[Path, dict[str, str]]:
    """Return the place of a command's record, and its two paths that differ in each run of GAMS."""
    rest, paths = iter(arguments), {}
    key = [os.getcwd(), sys.executable, __file__]
    for word in rest:
        key.append(word)
        if word in ("--symbols", "--for-gams"):
            paths[word] = next(rest, "")
    key += sorted(f"{name}={value}" for name, value in os.environ.items() if name.startswith(_SETTINGS))
    return cache_dir() / "commands" / digest(key), paths


def answer(arguments: Sequence[str]) -> bool:
    """If the command would change nothing, do what it would do, and return True."""
    with suppress(OSError, ValueError, LookupError, GefuncError):
        file, paths = _split(arguments)
        record = json.loads(file.read_bytes())
        if (
            _hash(paths["--symbols"]) == record["symbols"]
            and all(_hash(path) == known for path, known in record["hashes"].items())
            and all(_stamp(path) == known for path, known in record["stamps"].items())
        ):
            if "--for-gams" in paths:
                Path(paths["--for-gams"]).write_bytes(record["for_gams"].encode())
            print(*record["warnings"], "Nothing has changed since the last build.", sep="\n", file=sys.stderr)
            print(record["report"])
            return True
    return False


def _is_self_contained(own: dict[str, str]) -> bool:
    """Judge the user's Python files, given by module, from the names in them. Doubt costs only time."""
    imported, names = set(), set()
    for node in (node for file in own.values() for node in ast.walk(ast.parse(Path(file).read_bytes()))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported |= set() if node.level else {str(node.module).partition(".")[0]}
            names |= {alias.name for alias in node.names}
            if node.names[0].name == "*" and not node.level and node.module not in own:
                return False
        elif isinstance(node, ast.Attribute):
            names.add(node.attr)
        elif isinstance(node, ast.Constant) and node.value in ("now", "today"):
            names.add("now")
        elif isinstance(node, ast.Name) and node.id in _BUILTINS:
            return False
    of_os = {*os.__all__, *os.path.__all__} - _HARMLESS_IN_OS if "os" in imported else ()
    return imported <= _SELF_CONTAINED | own.keys() and names.isdisjoint({*_UNSEEN, *of_os})


@contextmanager
def auditing(notice: Callable[[str, tuple[Any, ...]], None], events: Iterable[str]) -> Iterator[None]:
    """Pass these of Python's audit events to `notice`, while the block runs."""
    if wanted := set(events):  # Python cannot remove a hook again, so add none in vain.
        sys.addaudithook(lambda event, details: notice(event, details) if event in wanted else None)
    try:
        yield
    finally:
        wanted.clear()


class Recording(logging.Handler):
    """Records what a build reads, and its warnings. `is_users` tells the user's code from packages."""

    def __init__(self, arguments: Sequence[str], is_users: Callable[[str], bool]) -> None:
        super().__init__(logging.WARNING)
        self._arguments, self._is_users, self._began = list(arguments), is_users, time.time()
        self._read: set[str] = set()
        self._warnings: list[str] = []
        self._complete = True

    def emit(self, record: logging.LogRecord) -> None:
        self._warnings.append(f"warning: {record.getMessage()}")

    def _notice(self, event: str, details: tuple[Any, ...]) -> None:
        frames = [frame for frame, _ in traceback.walk_stack(sys._getframe())]
        if not any(
            frame.f_globals.get("__name__") != "__main__" and self._is_users(frame.f_code.co_filename)
            for frame in frames
            if not frame.f_code.co_filename.startswith("<")
        ):
            return
        if event != "open":
            self._complete = False
        elif isinstance(details[0], int):  # C has opened it, unless Python is saving bytecode
            self._complete &= any(frame.f_code.co_name == "_write_atomic" for frame in frames)
        elif "__pycache__" not in (path := os.fsdecode(details[0])):
            self._read.add(os.path.abspath(path))
            plain = os.path.isfile(path) or not os.path.exists(path)
            self._complete &= plain and not details[2] & (os.O_WRONLY | os.O_RDWR)

    @contextmanager
    def listening(self) -> Iterator[None]:
        log.addHandler(self)
        try:
            with auditing(self._notice, ("open", *_OTHER_INPUTS) if "--symbols" in self._arguments else ()):
                yield
        finally:
            log.removeHandler(self)

    def save(self, outputs: Iterable[Path], report: str) -> None:
        """Leave the record for `answer`, if it would be complete. A failure costs only time."""
        with suppress(OSError, SyntaxError, ValueError, LookupError, GefuncError):
            file, paths = _split(self._arguments)
            modules = {name: vars(each).get("__file__") for name, each in list(sys.modules.items()) if each}
            code = {name: path for name, path in modules.items() if path and name != "__main__"}
            own = {name: path for name, path in code.items() if self._is_users(path)}
            inputs = [*own.values(), *filter(os.path.exists, self._read), paths["--symbols"]]
            edited = any(os.stat(path).st_mtime > self._began for path in inputs)
            if edited or not self._complete or not _is_self_contained(own):
                return
            installed = [*code.values(), *map(str, TEMPLATES.rglob("*.*"))]
            record = {
                "symbols": _hash(paths["--symbols"]),
                "hashes": {str(path): _hash(path) for path in (*own.values(), *self._read, *outputs)},
                "stamps": {path: _stamp(path) for path in installed},
                "for_gams": "--for-gams" in paths and Path(paths["--for-gams"]).read_bytes().decode(),
                "report": report,
                "warnings": self._warnings,
            }
            file.parent.mkdir(exist_ok=True)
            file.write_text(json.dumps(record), encoding="utf-8")  # Part of one is no JSON, and so no record.
