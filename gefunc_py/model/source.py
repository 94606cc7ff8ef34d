"""Takes members, domains and values from a module's source of symbols, by name."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from gefunc_py.errors import GefuncError
from gefunc_py.layout import Floats, Set, Symbol, with_ancestors
from gefunc_py.model import checks, sparse
from gefunc_py.model.checks import at_the_declaration, refuse
from gefunc_py.model.origin import caller
from gefunc_py.model.registry import Registry
from gefunc_py.progress import log
from gefunc_py.readers.placement import dense
from gefunc_py.readers.records import UNKNOWN, SourceSymbol
from gefunc_py.readers.symbols import SourceSymbols, read_symbols

_replacement: ContextVar[SourceSymbols | None] = ContextVar("replacement", default=None)


@contextmanager
def replacing_symbols(source: Any) -> Iterator[None]:
    """Give this source, unless it is None, to every module made in the block, whatever it asks for."""
    token = _replacement.set(None if source is None else read_symbols(source))
    try:
        yield
    finally:
        _replacement.reset(token)


def symbol_source(source: Any, registry: Registry) -> ModuleSymbols | None:
    """Open a module's source. A relative path is tried in the current folder, then beside the caller."""
    if (replacement := _replacement.get()) is not None:
        return ModuleSymbols(replacement, registry)
    if isinstance(source, str | os.PathLike) and not os.path.exists(source):
        beside = Path(caller().file).parent / source
        source = beside if beside.exists() else source
    with at_the_declaration():
        return None if source is None else ModuleSymbols(read_symbols(source), registry)


class ModuleSymbols:
    """A module's source of symbols. It declares the sets that a symbol lies over as it meets them."""

    def __init__(self, symbols: SourceSymbols, registry: Registry) -> None:
        self.symbols, self._registry = symbols, registry
        self._unfinished: list[str] = []  # sets whose parents are being looked for

    def find(self, name: str, kind: Any) -> SourceSymbol:
        with at_the_declaration():
            return self.symbols.find(name, kind)

    def _of_kind(self, *kinds: str) -> Iterator[SourceSymbol]:
        for name in self.symbols:
            with suppress(GefuncError):  # A mapping may hold entries that are no symbols.
                if (found := self.symbols[name]).kind in kinds:
                    yield found

    def _declared(self, name: str) -> Set | None:
        return next((each for each in self._registry.sets if each.name.lower() == name.lower()), None)

    def set(self, name: str, parents: tuple[Set, ...] | None = None) -> Set:
        """Return the set of that name. An alias gives the set that it stands for."""
        if (known := self._declared(name)) is not None and parents is None:
            return known
        records = self.find(name, "set")
        if records.alias_of == UNKNOWN:
            refuse(
                f"{name} is an alias of the universe, which has no fixed members. Use a set of its labels."
            )
        if records.alias_of:
            return self.set(records.alias_of, parents)
        if not len(records):
            refuse(
                f"Set {name} has no members in {records.source}. Give it at least one."
                + " A build at GAMS's compile time sees no assignments, so declare or load them."
                * records.source.endswith(".gdx")
            )
        self._unfinished.append(name.lower())
        try:
            if parents is None and (len(records.domain) > 1 or self._names_a_set(records.domain[0])):
                parents = self.domain(records, "`within=`")
        finally:
            self._unfinished.pop()
        if parents is None:
            return self._registry.add(name, checks.make_set(name, records.labels[0]), sharing=True)
        if len(records.labels) != (wanted := Symbol(name, parents).dimension):
            refuse(
                f"{records.source} has {name} with {len(records.labels)} labels in a member, and `within` "
                f"needs {wanted}. Make the two agree."
            )
        return self._registry.add(name, sparse.make_sparse_set(name, records.labels, parents), sharing=True)

    def _names_a_set(self, name: str) -> bool:
        """Tell whether a name in a domain is a usable set. GAMS allows unknown names, and the set's own."""
        if name.lower() in self._unfinished:
            return False
        if self._declared(name) is not None:
            return True
        with suppress(GefuncError):
            if name in self.symbols and len((found := self.symbols.find(name, "set")).domain) == 1:
                return not found.alias_of or self._names_a_set(found.alias_of)
        return False

    def domain(self, records: SourceSymbol, remedy: str = "its domain") -> tuple[Set, ...]:
        return tuple(
            self.set(name if self._names_a_set(name) else self._set_with_labels(records, k, remedy))
            for k, name in enumerate(records.domain)
        )

    def _outermost(self, name: str, inner: tuple[str, ...] = ()) -> str:
        """Return, in lower case, the source's set that holds this one, through aliases and subsets."""
        if (name := name.lower()) in self.symbols and name not in inner:
            found = self.symbols[name]
            if (outer := found.alias_of or (*found.domain, UNKNOWN)[0]) in self.symbols:
                return self._outermost(outer, (*inner, name))
        return name

    def check_domain(self, records: SourceSymbol, symbol: Symbol) -> None:
        """Refuse indices in another order than GAMS's. Records do not show it if the sets share labels."""
        if not records.defaults or len(records.domain) != symbol.dimension:
            return
        outermost = [self._outermost(with_ancestors([axis])[0].name) for axis in symbol.index_sets]
        for name, axis, expected in zip(records.domain, symbol.index_sets, outermost, strict=True):
            if axis.name.lower() not in ("", name.lower()) and name in self.symbols:
                theirs = self.symbols[name].labels[:1]
                if self._outermost(name) in {*outermost} - {expected} or (
                    any(map(len, theirs)) and (Symbol("", (axis,)).find_labels(theirs) < 0).all()
                ):
                    own = ",".join(each.name for each in symbol.index_sets)
                    refuse(
                        f"{records.source} has {records.name} over ({','.join(records.domain)}), and the "
                        f"module over ({own}). Make the two agree."
                    )

    def _set_with_labels(self, records: SourceSymbol, index: int, remedy: str) -> str:
        """Where the source does not name an index's set, return the only outermost one with its labels."""
        known: dict[str, Sequence[str]] = {s.name: s.labels for s in self._registry.sets if not s.parents}
        for each in self._of_kind("set"):
            usable = self._declared(each.name) is None and self._names_a_set(each.name)
            self._unfinished.append(each.name.lower())
            if usable and not self._names_a_set(each.domain[0]):
                known[each.name] = each.labels[0]
            self._unfinished.pop()
        used = {label.lower() for label in records.labels[index]}
        found = [name for name, labels in known.items() if used and used <= set(map(str.lower, labels))]
        if len(found) != 1:
            refuse(
                f"{records.source} does not say which set index {index + 1} of {records.name} runs over, and "
                f"{f'{found[0]} and {found[1]} both have' if found else 'no set has'} its labels. Give "
                f"{records.name} {remedy} in the module."
            )
        return found[0]

    def variable(self, name: str, domain_given: bool) -> SourceSymbol | None:
        """Return a variable's records, or None if the source may lack them, as one of data alone does."""
        if name in self.symbols:
            return self.find(name, "variable")
        others = [each.name for each in self._of_kind("variable")]
        if others and not domain_given:
            try:
                self.symbols.find(name, "variable")
            except GefuncError as error:
                refuse(
                    f"{error} For a variable of the module's own, give the domain, which is () for a scalar."
                )
        if hint := checks.suggestion(name, others):
            log.warning("%s has no variable %s, so it gives no bounds.%s", self.symbols.source, name, hint)
        return None


def column(records: SourceSymbol | None, symbol: Symbol, name: str, given: Any) -> Floats | Any:
    """Return a declaration's own values, or else the source's. GAMS's labels cannot match a bare size."""
    if given is not None or records is None:
        return given
    if records.defaults and not all(axis.name for axis in symbol.domain):
        return None
    with at_the_declaration():
        return dense(records, symbol, name)
