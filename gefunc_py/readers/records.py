"""The one form that all data are read into: columns of labels and columns of values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, NoReturn

from gefunc_py.errors import GefuncError
from gefunc_py.layout import Floats, Symbol

SymbolKind = Literal["set", "alias", "parameter", "variable"]
UNKNOWN = "*"  # in a domain, as GAMS writes the universe


class Location(NamedTuple):
    """Where a record stands in a file: its row, a phrase such as "line 3" or "cell B3", and its text."""

    row: int
    phrase: str
    text: str = ""


class RecordError(GefuncError):
    """An error in the user's data. The message names the source, and quotes the line if there is one."""

    def __init__(self, source: str, location: Location | None, message: str) -> None:
        text = f"\n    {location.text[:200]}" if location and location.text else ""
        super().__init__(f"{source}{f', {location.phrase}' if location else ''}: {message}{text}")
        self.row = location.row if location else -1


@dataclass(frozen=True, eq=False)
class SourceSymbol:
    """A symbol as the user's data have it: records of labels and values, not yet matched with a model.

    domain: for each column of labels, the name of its set or its heading, or "*" if there is none.
    labels: the columns of labels. An alias has those of the set that `alias_of` names.
    values: a parameter's column `value`, or any of a variable's `level`, `lower` and `upper`. NA is NaN.
    source: the file and sheet, or the argument, for messages. `location` gives a record's place in it.
    defaults: what GAMS means by an absent record, for each column. Only GAMS's own data have these.
    has_notes: some columns of labels may turn out to be notes.
    in_order: the values are an array's, one for each element of a known domain, and have no labels.
    reread: reads the data again for a known domain, which settles whether a table is long or wide.
        Until then `values` may be empty.
    """

    name: str
    kind: SymbolKind
    domain: tuple[str, ...]
    labels: tuple[Sequence[str], ...]
    values: Mapping[str, Floats]
    source: str
    alias_of: str | None = None
    defaults: Mapping[str, float] = field(default_factory=dict)
    has_notes: bool = False
    in_order: bool = False
    location: Callable[[int], Location | None] = lambda record: None
    reread: Callable[[Symbol], Sequence[SourceSymbol]] | None = None

    def __len__(self) -> int:
        return len(self.labels[0]) if self.labels else max(map(len, self.values.values()), default=0)

    def refuse(self, record: int | None, message: str) -> NoReturn:
        raise RecordError(self.source, None if record is None else self.location(record), message)


# Reads one symbol of a source. It is told the kind that is wanted, unless the caller does not know.
SymbolReader = Callable[[SymbolKind | None], SourceSymbol]
