"""A source of symbols, from which a module takes members, domains, defaults, bounds and levels by name."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterator, Mapping
from functools import cache, partial
from typing import Any

from gefunc_py.errors import GefuncError
from gefunc_py.readers.formats import gdx
from gefunc_py.readers.formats.objects import ObjectReader
from gefunc_py.readers.records import SourceSymbol, SymbolKind, SymbolReader
from gefunc_py.readers.sources import open_source
from gefunc_py.readers.tables.catalogue import Catalogue
from gefunc_py.readers.vocabulary import NO_MODEL


class SourceSymbols(Mapping[str, SourceSymbol]):
    """Symbols by name, in any case. Each is read when it is asked for.

    Only GAMS's data say what kind a symbol is: `[2030, 2040]` could be a set or a parameter. So
    `symbols[name]` guesses, and `symbols.find(name, kind)` is for a caller who knows.
    """

    def __init__(self, source: str, readers: Mapping[str, SymbolReader]) -> None:
        self.source = source
        self._readers: dict[str, tuple[str, SymbolReader]] = {}
        for name, reader in readers.items():
            if (other := self._readers.setdefault(name.lower(), (name, reader))[0]) != name:
                raise GefuncError(f"{source} has both {other} and {name}, one name to GAMS. Keep one.")

    def __getitem__(self, name: str) -> SourceSymbol:
        return self._readers[name.lower()][1](None)

    def __contains__(self, name: object) -> bool:
        return str(name).lower() in self._readers

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._readers.values())

    def __len__(self) -> int:
        return len(self._readers)

    def find(self, name: str, kind: SymbolKind | None = None) -> SourceSymbol:
        """Return a symbol, or refuse with the nearest names. An alias serves as a set."""
        if name not in self:
            close = difflib.get_close_matches(name.lower(), self._readers, cutoff=0.5)
            names = ", ".join(self._readers[key][0] for key in close or list(self._readers)[:8]) or "none"
            raise GefuncError(
                f"{self.source} has no {kind or 'symbol'} {name}. "
                + (f"The nearest names are: {names}." if close else f"Its first symbols are: {names}.")
            )
        found = self._readers[name.lower()][1](kind)
        if kind and found.kind != kind and {found.kind, kind} != {"set", "alias"}:
            article = "an" if found.kind == "alias" else "a"
            raise GefuncError(
                f"{self.source} has {found.name} as {article} {found.kind}, and the module as a {kind}. "
                "Make the two agree."
            )
        return found


def read_symbols(source: Any) -> SourceSymbols:
    """Open a file of any form, a container of GAMSPy or GAMS Transfer, or a mapping from names to data."""
    if isinstance(source, SourceSymbols):
        return source
    if isinstance(source, str | os.PathLike) and not os.path.exists(source):
        raise GefuncError(f"There is no file of symbols at {source}.")
    if not (isinstance(source, str | os.PathLike | Mapping) or gdx.is_container(source)):
        raise GefuncError(
            "The symbols must be a GDX file, a workbook, a text file, a GAMSPy or GAMS Transfer container, "
            f"or a mapping by name, not {type(source).__name__}."
        )
    opened = open_source(source, NO_MODEL, "The mapping of symbols")
    if opened.container is not None:
        return SourceSymbols(opened.name, gdx.container_symbols(opened.container, opened.name))
    if opened.objects is not None:
        readers = {
            str(k): ObjectReader(str(k), value, opened.name).read for k, value in opened.objects.items()
        }
        return SourceSymbols(opened.name, readers)
    book = Catalogue(opened.tables)
    return SourceSymbols(opened.name, {name: cache(partial(book.read, name)) for name in book.names.values()})
