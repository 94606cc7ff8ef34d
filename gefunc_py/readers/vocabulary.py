"""The names and labels of a model, by which a reader tells what the cells of a table are."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from gefunc_py.layout import Symbol, is_tuples, with_ancestors
from gefunc_py.readers import labels
from gefunc_py.readers.grammar import element, folded, heading, looks_numeric


class Vocabulary:
    """The words that a file is expected to hold.

    symbols: the parameters or variables that it may give.
    column: what is wanted of them, which is "value", "level", "lower" or "upper".
    others: the names of the model's other symbols, whose data may stand in the same file.
    shared: the file is a source of symbols, so it is expected to hold others, and to lack some columns.
    """

    def __init__(
        self, symbols: Iterable[Symbol], column: str, others: Iterable[str] = (), shared: bool = False
    ) -> None:
        self.shared = shared
        self.symbols = {folded(symbol.name): symbol for symbol in reversed(list(symbols))}
        self.symbols = dict(reversed(self.symbols.items()))  # Of two with one name, the first is kept.
        self.column, self.noun = column, "parameter" if column == "value" else "variable"
        sets = with_ancestors(axis for symbol in self.symbols.values() for axis in symbol.domain)
        self.roots = [axis for axis in sets if not axis.parents and not is_tuples(axis)]
        self.set_names = {axis.name.lower() for axis in sets if axis.name}
        self.others = {name.lower() for name in others} - self.symbols.keys()

    @property
    def names(self) -> list[str]:
        return [symbol.name for symbol in self.symbols.values()]

    def words(self) -> Iterable[str]:
        """Return the words that show which code page a file is in."""
        return (*self.names, *(label for axis in self.roots for label in axis.given or ()))

    def headed(self, cell: str) -> Symbol | None:
        """Return the symbol that a heading, a title or the name of a sheet stands for."""
        return self.symbols.get(heading(cell))

    def is_name(self, cell: str) -> bool:
        name = element(cell)[0]
        return name in self.symbols or name in self.others

    def is_set(self, cell: str) -> bool:
        return heading(cell) in self.set_names

    def is_label(self, cell: str) -> bool:
        return any(labels.position(axis, cell) >= 0 for axis in self.roots)

    def has_labels(self, symbol: Symbol, given: Sequence[str]) -> bool:
        """Tell whether these are a label for each of the symbol's indices, in order."""
        pairs = zip(symbol.index_sets, given, strict=False)
        return len(given) == symbol.dimension and all(labels.position(s, cell) >= 0 for s, cell in pairs)

    def is_record(self, row: Sequence[str]) -> bool:
        """Tell whether a row begins with a name, its labels and a number."""
        first, *rest = [cell for cell in row if cell] or [""]
        name, inner = element(first)
        if (symbol := self.symbols.get(name)) is None or len(rest := inner + rest) <= symbol.dimension:
            return False
        value, *after = rest[symbol.dimension :]
        if after and not symbol.dimension and looks_numeric(after[0]):
            return False
        return self.has_labels(symbol, rest[: symbol.dimension]) and looks_numeric(value)

    def unknown(self, name: str) -> str:
        """Say that a word names none of the symbols."""
        return f"{name!r} is no {self.noun}.{labels.hint(name, self.names, f'The {self.noun}s are:')}"


NO_MODEL = Vocabulary((), "value")


def names_in(model: object) -> list[str]:
    """Return the names of a layout's sets, parameters, variables and equations, as far as it has any."""
    parts = (each for kind in ("sets", "parameters", "columns", "rows") for each in getattr(model, kind, ()))
    return [getattr(each, "symbol", each).name for each in parts]
