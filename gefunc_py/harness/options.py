"""The options that `load`, `check` and the commands share. `gefunc_py.load` explains each one."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.process import StrPath
from gefunc_py.readers.encoding import files_read


def require_time_limit(seconds: float | None) -> None:
    if seconds is not None and not seconds > 0:
        raise GefuncError(f"The time limit is {seconds}. Give a positive number of seconds.")


@dataclass(frozen=True, eq=False)
class LoadOptions:
    pattern: Any = None
    start: Any = None
    lower: Any = None
    upper: Any = None
    data: Any = None
    scratch: Any = ()
    timeout: float | None = None
    like: str = "conopt"

    def __post_init__(self) -> None:
        require_time_limit(self.timeout)
        if self.like not in ("conopt", "ipopt"):
            raise GefuncError(f"The host cannot behave like {self.like!r}. Choose conopt or ipopt.")


def scratch_files(given: StrPath | Iterable[StrPath] | Mapping[str, str | bytes]) -> dict[str, bytes]:
    """Read files, folders of files, or names with their contents. The bytes are not interpreted."""
    if isinstance(given, Mapping):
        for name in given:
            if Path(name).name != name or name in ("", ".."):
                raise GefuncError(f"The scratch file {name!r} must have a plain name, with no folder.")
        return {name: text.encode() if isinstance(text, str) else text for name, text in given.items()}
    files: dict[str, bytes] = {}
    for path in map(Path, [given] if isinstance(given, str | os.PathLike) else given):
        try:
            for file in sorted(filter(Path.is_file, path.iterdir())) if path.is_dir() else [path]:
                if file.name in files:
                    raise GefuncError(f"Two files for the scratch directory are named {file.name}. Keep one.")
                files[file.name] = file.read_bytes()
                files_read.add(os.path.realpath(file))
        except OSError as error:
            raise GefuncError(f"Cannot read {error.filename}: {error.strerror}.") from error
    return files
