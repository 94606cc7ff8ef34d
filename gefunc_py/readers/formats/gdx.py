"""Reads GDX files, and the containers of GAMS Transfer and GAMSPy. None of this needs a licence."""

from __future__ import annotations

import math
import os
import re
import shutil
import struct
import tempfile
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.readers.encoding import GDX_MARK
from gefunc_py.readers.records import UNKNOWN, SourceSymbol, SymbolKind, SymbolReader

_KINDS: dict[str, SymbolKind] = {
    "Set": "set",
    "Alias": "alias",
    "UniverseAlias": "alias",
    "Parameter": "parameter",
    "Variable": "variable",
}
_INDEX_MARK = struct.pack("<i", 19510624)
_ESCAPED = re.compile(r"\\x([89a-f][0-9a-f])")
_BOUNDS = {  # of an element with no record, by the variable's type
    "free": (-math.inf, math.inf),
    "negative": (-math.inf, 0.0),
    "binary": (0.0, 1.0),
    "semicont": (1.0, math.inf),
    "semiint": (1.0, math.inf),
}


def is_container(source: object) -> bool:
    """Tell whether a source is a container, without importing GAMS's packages."""
    return any(
        each.__name__ == "Container" and each.__module__.partition(".")[0] in ("gams", "gamspy")
        for each in type(source).__mro__
    )


def _is_whole(path: str | os.PathLike[str]) -> bool:
    """Check that a file reaches its end. GAMS's library reads one that is cut short as empty, or hangs.

    The header lists where the closing tables begin. The last holds the domains, with its tag three times. If
    the file is compressed, that table is a chain of blocks, each led by a flag and a length of two bytes.
    """
    with open(path, "rb") as file:
        head = file.read(1024).partition(GDX_MARK)[2]
        version, compressed = struct.unpack_from("<2i", head.ljust(8, b"\0"))
        if version < 7:
            return version > 0
        index = head.partition(_INDEX_MARK)[2]
        if len(index) < 48 or not 0 < (last := max(struct.unpack_from("<6q", index))) < os.path.getsize(path):
            return False
        file.seek(last)
        tail = file.read()
    if not compressed:
        return tail.count(b"_DOMS_") >= 3 or tail.endswith(b"_ACRO_")  # Older files have no domains.
    at = 0
    while at < len(tail):
        at += 3 + int.from_bytes(tail[at + 1 : at + 3], "big")
    return at == len(tail)


def new_container(purpose: str) -> Any:
    """Return an empty container of GAMS Transfer. `purpose` begins the message if that is not installed."""
    try:
        import gamspy_base
        from gams import transfer
    except ImportError as error:
        raise GefuncError(f'{purpose} needs GAMS Transfer. Run: pip install "gefunc-py[gdx]"') from error
    return transfer.Container(system_directory=gamspy_base.directory)


def open_gdx(path: str | os.PathLike[str]) -> Any:
    """Return a GAMS Transfer container with all of a file's symbols."""
    damaged = f"{path} is cut short or damaged, and cannot be read as GDX. Write it again."
    if not _is_whole(path):
        raise GefuncError(damaged)
    container = new_container(f"Reading {path}")
    with ExitStack() as stack:
        file = Path(path).absolute()
        if file.suffix != ".gdx" or not str(file).isascii():  # the library opens it by a narrow name
            file = shutil.copyfile(file, Path(stack.enter_context(tempfile.TemporaryDirectory()), "data.gdx"))
        try:
            container.read(str(file))
        except Exception as error:  # It raises nothing more specific.
            raise GefuncError(f"{damaged} ({error})") from error
    if not len(container):
        raise GefuncError(f"{path} holds no symbols, or is damaged. Write it again.")
    return container


def container_symbols(container: Any, source: str) -> dict[str, SymbolReader]:
    """Return a reader for each symbol but the equations, so that only those in use cost time."""
    read = cache(partial(_symbol, container, source))

    def reader(name: str, kind: SymbolKind) -> SymbolReader:
        return lambda wanted: read(name, kind)

    return {
        symbol.name: reader(symbol.name, kind)
        for symbol in container.data.values()
        if (kind := next((_KINDS[c.__name__] for c in type(symbol).__mro__ if c.__name__ in _KINDS), None))
    }


def _label(text: str) -> str:
    """Decode the bytes that GAMS Transfer has escaped, because the model's file was not in UTF-8."""
    if "\\x" not in text:
        return text
    return _ESCAPED.sub(lambda found: bytes.fromhex(found[1]).decode("cp1252", "backslashreplace"), text)


def _symbol(container: Any, source: str, key: str, kind: SymbolKind) -> SourceSymbol:
    symbol = container[key]
    defaults = {"value": 0.0} if kind == "parameter" else {}
    if kind == "variable":
        lower, upper = _BOUNDS.get(str(symbol.type), (0.0, math.inf))
        defaults = {"level": 0.0, "lower": lower, "upper": upper}
    named = zip(symbol.domain_names, symbol.domain, strict=True)
    domain = tuple(UNKNOWN if type(each).__name__ == "UniverseAlias" else name for name, each in named)
    table = symbol.records
    labels = tuple(
        [] if table is None else list(map(_label, table.iloc[:, k].tolist())) for k in range(len(domain))
    )
    # Eps is a negative zero, which adding 0 makes plain. NA and Undf are NaN.
    values = {
        column: np.zeros(0) if table is None else table.iloc[:, len(domain) :][column].to_numpy(float) + 0.0
        for column in defaults
    }
    target = symbol.alias_with if kind == "alias" else None
    return SourceSymbol(
        symbol.name, kind, domain, labels, values, source, getattr(target, "name", target), defaults
    )
