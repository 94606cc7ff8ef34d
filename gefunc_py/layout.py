"""The index maps: which element of which symbol each row and column of a library is.

A label has a *position* in its set. A symbol's *elements* are numbered with the last axis fastest. The
elements that a library keeps have an *index*, which is their row or column. This module holds all the
conversions between the three. They count from 0, whereas the protocol and the glue count from 1.

A set of tuples is one axis in Python, and several indices in GAMS and in files. The *index sets* of a symbol
are the sets of those indices: q(arc,t) has the axes arc and t, and the index sets node, node and t.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from gefunc_py.errors import GefuncError

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]
Sense = Literal["==", "<=", ">="]


@dataclass(frozen=True, eq=False)
class Set:
    """An ordered set of labels, or of tuples of labels. `len` gives the number of members.

    name: the set's name. It is empty for an axis that was given as a size, whose labels are 1, 2, ...
    size: the number of members.
    given: the labels as they were declared. It is None for a set of tuples, and for a set that was declared
        by its size, as a set `t` with the labels t1, t2, ... is.
    parents: the sets that it lies within, if any.
    indices: an array of integers for each parent, which gives each member's position in that parent.
    """

    name: str
    size: int
    given: tuple[str, ...] | None = None
    parents: tuple[Set, ...] = field(default=(), repr=False)
    indices: tuple[Indices, ...] = field(default=(), repr=False)

    def __len__(self) -> int:
        return self.size

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what has been cached, so that code which holds a set keeps its digest."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __hash__(self) -> int:
        return hash((self.name, self.size))

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Set)
            and (self.name, self.size) == (other.name, other.size)
            and (self.given == other.given or self.labels == other.labels)
            and self.parents == other.parents
            and all(map(np.array_equal, self.indices, other.indices))
        )

    def label(self, position: int) -> Any:
        """Return the label at a position, counted from 0. A set of tuples gives a tuple of labels."""
        if is_tuples(self):
            return Symbol("", (self,)).labels(position)
        return self.given[position] if self.given is not None else f"{self.name}{position + 1}"

    @cached_property
    def labels(self) -> tuple[Any, ...]:
        """All the labels, or tuples of labels, in order."""
        if is_tuples(self):
            return tuple(zip(*Symbol("", (self,)).label_columns(np.arange(self.size)), strict=True))
        return self.given if self.given is not None else tuple(map(self.label, range(self.size)))

    def position(self, *labels: Any) -> int:
        """Return the position of a member, counted from 0, as in `x[t.position("t3")]`. Case is ignored."""
        symbol = Symbol("", (self,))
        labels = labels[0] if len(labels) == 1 and isinstance(labels[0], tuple) else labels
        if len(labels) == symbol.dimension and (found := symbol.find_labels([[x] for x in labels])[0]) >= 0:
            return int(found)
        first = ", ".join(repr(self.label(k)) for k in range(min(self.size, 3)))
        raise GefuncError(
            f"The set {self.name} has no member {labels[0] if len(labels) == 1 else labels!r}. Its members "
            f"are {first}{', ...' if self.size > 3 else '.'}"
        )

    @cached_property
    def _by_label(self) -> dict[str, int]:
        return positions_by_label(self.labels)

    @cached_property
    def _flat(self) -> tuple[tuple[Set, Indices], ...]:
        """Each index set of a set of tuples, with the members' positions in it."""
        return tuple(_by_index(self.parents, self.indices))

    @cached_property
    def _tree(self) -> tuple[list[Indices], Indices]:
        """The keys of `rank_tuples` for the members, and the member that has each rank."""
        ranks, levels = rank_tuples(self._flat, self.size)
        return levels, np.argsort(ranks)

    def _find(self, positions: Sequence[Any]) -> Any:
        (levels, members), rank, found = self._tree, 0, True
        for keys, (inner, _), position in zip(levels, self._flat, positions, strict=True):
            key = _extended(rank, inner, position)
            rank = np.minimum(np.searchsorted(keys, key), len(keys) - 1)
            found = found & (keys[rank] == key)
        return np.where(found, members[rank], -1)


def _by_index(axes: Sequence[Set], positions: Sequence[Any]) -> Iterator[tuple[Set, Any]]:
    """Turn positions on axes into positions in their index sets, and yield each with its set."""
    for axis, at in zip(axes, positions, strict=True):
        yield from ((inner, own[at]) for inner, own in axis._flat) if is_tuples(axis) else [(axis, at)]


def _extended(rank: Any, axis: Set, position: Any) -> Any:
    return rank * (axis.size + 1) + position + 1


def rank_tuples(columns: Iterable[tuple[Set, Indices]], count: int) -> tuple[Indices, list[Indices]]:
    """Number `count` tuples so that equal ones share a rank. Each column has positions in a set, or -1.

    The second result has, for each column, the sorted keys of the tuples up to it. A key extends the rank
    of the columns before, so it stays small however large the product of the sets is.
    """
    ranks, levels = np.zeros(count, np.int64), []
    for axis, positions in columns:
        keys, ranks = np.unique(_extended(ranks, axis, positions), return_inverse=True)
        levels.append(keys)
    return ranks, levels


def is_tuples(axis: Set) -> bool:
    """Tell whether the members are tuples. A subset of a set of labels serves wherever a plain set does."""
    return bool(axis.parents) and axis.given is None


def sparse_set(name: str, parents: Sequence[Set], indices: Iterable[Any]) -> Set:
    """Make a subset or a set of tuples from its members' positions in its parents."""
    arrays = tuple(np.array(each, np.int64) for each in indices)
    for array in arrays:
        array.flags.writeable = False
    plain = len(parents) == 1 and not is_tuples(parents[0])
    given = tuple(map(parents[0].label, arrays[0].tolist())) if plain else None
    return Set(name, len(arrays[0]), given, tuple(parents), arrays)


def with_ancestors(sets: Iterable[Set]) -> tuple[Set, ...]:
    """Return these sets and all that they lie within, each once and after its parents."""
    return tuple(dict.fromkeys(each for axis in sets for each in (*with_ancestors(axis.parents), axis)))


def positions_by_label(labels: Iterable[object]) -> dict[str, int]:
    """Map each label to its position. The keys are in lower case, because GAMS ignores case."""
    return {str(label).lower(): position for position, label in enumerate(labels)}


@dataclass(frozen=True, eq=False)
class Symbol:
    """A name over a domain of sets."""

    name: str
    domain: tuple[Set, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.domain)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def domain_names(self) -> list[str | int]:
        """The name of each axis, or its size if it has none."""
        return [axis.name or axis.size for axis in self.domain]

    def positions(self, elements: Any) -> tuple[Any, ...]:
        """Return the position on each axis of one element, or of each of an array of elements."""
        rank = len(self.domain)
        return np.unravel_index(elements, self.shape) if rank > 1 else (elements,) * rank

    def element_at(self, positions: Iterable[Any]) -> Any:
        """Return the element or elements at these positions. This is the inverse of `positions`."""
        element = 0
        for axis, position in zip(self.domain, positions, strict=True):
            element = element * axis.size + position
        return element

    @cached_property
    def index_sets(self) -> tuple[Set, ...]:
        """The set of labels of each index that the symbol has in GAMS and in files."""
        flat = ([inner for inner, _ in axis._flat] if is_tuples(axis) else [axis] for axis in self.domain)
        return tuple(inner for each in flat for inner in each)

    @property
    def dimension(self) -> int:
        return len(self.index_sets)

    @cached_property
    def index_spans(self) -> tuple[slice, ...]:
        """For each axis, which of the indices it stands for."""
        widths = (len(axis._flat) if is_tuples(axis) else 1 for axis in self.domain)
        return tuple(slice(*ends) for ends in pairwise(accumulate(widths, initial=0)))

    def index_positions(self, elements: Any) -> list[Any]:
        """Return the position in each index set of one element, or of each of an array of elements."""
        return [at for _, at in _by_index(self.domain, self.positions(elements))]

    def find(self, positions: Iterable[Any]) -> Any:
        """Return the element or elements at these positions in the index sets, or -1 where there is none.

        This is the inverse of `index_positions`. A position of -1 stands for an unknown label.
        """
        given = [np.asarray(each, np.int64) for each in positions]
        on_axes = [
            axis._find(given[span]) if is_tuples(axis) else given[span.start]
            for axis, span in zip(self.domain, self.index_spans, strict=True)
        ]
        return np.where(reduce(np.minimum, on_axes, 0) >= 0, self.element_at(on_axes), -1)

    def find_labels(self, columns: Iterable[Iterable[object]]) -> Any:
        """Return the element of each record, or -1, from a column of labels in any case for each index."""
        pairs = zip((axis._by_label for axis in self.index_sets), columns, strict=True)
        return self.find([known.get(str(label).lower(), -1) for label in column] for known, column in pairs)

    def labels(self, element: int) -> tuple[str, ...]:
        return tuple(map(Set.label, self.index_sets, map(int, self.index_positions(element))))

    def label_columns(
        self, elements: Indices, spelling: Callable[[Set], Any] = lambda axis: axis.labels
    ) -> list[np.ndarray]:
        """Return the labels of many elements, an array for each index. `spelling` lists a set's labels."""
        pairs = zip(self.index_sets, self.index_positions(elements), strict=True)
        return [np.asarray(spelling(axis), object)[positions] for axis, positions in pairs]

    def element_name(self, element: int) -> str:
        return f"{self.name}({','.join(self.labels(element))})" if self.domain else self.name


@dataclass(frozen=True, eq=False)
class Variable(Symbol):
    """Bounds and start have the variable's shape, and may be read-only broadcast views."""

    lower: Floats
    upper: Floats
    start: Floats


@dataclass(frozen=True, eq=False)
class Parameter(Symbol):
    default: Floats | None  # with the parameter's shape


@dataclass(frozen=True)
class Objective:
    variable: str
    maximize: bool


@dataclass(frozen=True, eq=False)
class Numbering:
    """Consecutive indices for some elements of a symbol: index `first + k` is element `elements[k]`."""

    symbol: Symbol
    first: int
    elements: Indices  # ascending

    @property
    def span(self) -> slice:
        return slice(int(self.first), int(self.first) + len(self.elements))

    @property
    def indices(self) -> Indices:
        return self.first + np.arange(len(self.elements))

    def indices_of(self, elements: Indices) -> Indices:
        """Return the index of each of these elements, which must have one."""
        return self.first + np.searchsorted(self.elements, elements)

    def name_of(self, index: int) -> str:
        return self.symbol.element_name(self.elements[index - self.first])

    def names(self) -> list[str]:
        """Return the name of every index, much faster than `name_of` would."""
        name, columns = self.symbol.name, self.symbol.label_columns(self.elements)
        if not columns:
            return [name] * len(self.elements)
        return [f"{name}({','.join(labels)})" for labels in zip(*columns, strict=True)]


Part = TypeVar("Part", bound=Numbering)


def part_at(parts: Sequence[Part], index: int) -> Part:
    """Return the equation's rows or the variable's columns that hold an index."""
    return parts[bisect_right(parts, index, key=lambda part: part.first) - 1]


@dataclass(frozen=True, eq=False)
class Columns(Numbering):
    """The columns of one variable. An element on which no row depends has no column."""

    symbol: Variable
    slack_of: str | None = None  # the equation, when the build added this variable

    @property
    def variable(self) -> Variable:
        return self.symbol


@dataclass(frozen=True, eq=False)
class Rows(Numbering):
    """The rows of one equation, for the elements that `where` keeps."""

    sense: Sense = "=="
    description: str = ""  # the first line of the function's docstring
    complements: str | None = None  # a variable of the same shape, paired element by element
    degree: Literal["linear", "quadratic", "general"] = "general"  # as a polynomial in the variables
    notes: tuple[str, ...] = ()  # why it came out dense, or has no second derivatives

    @property
    def equation(self) -> Symbol:
        return self.symbol


@dataclass(frozen=True, eq=False)
class Layout:
    """The rows, columns and sparsity pattern of a library of equations."""

    sets: tuple[Set, ...]  # the named ones, as declared
    columns: tuple[Columns, ...]  # every variable as declared, then the slacks in row order
    rows: tuple[Rows, ...]
    parameters: tuple[Parameter, ...]  # laid end to end, they make the vector p
    objective: Objective | None
    pattern: csr_array  # bool, rows by columns, sorted indices: exactly the =X= terms
    constant: Mask  # for each stored entry of `pattern`: its derivative is the same at every x
    second_derivatives: bool  # mode 5 is offered
    # Bool, symmetric, columns by columns: holds the nonzeros of every row's Hessian. None when unknown.
    hessian_pattern: csr_array | None

    def gather(self, attribute: Literal["lower", "upper", "start"]) -> Floats:
        """Return a bound or the start of every variable, in column order."""
        parts = [getattr(c.variable, attribute).reshape(-1)[c.elements] for c in self.columns]
        return np.concatenate([np.zeros(0), *parts])

    def entries(self, rows: Rows) -> slice:
        """Return the part of the pattern's stored entries that lies in these rows."""
        return slice(int(self.pattern.indptr[rows.span.start]), int(self.pattern.indptr[rows.span.stop]))

    def columns_of(self, name: str) -> Columns | None:
        """Find a variable's columns by its name, in any case."""
        return next((part for part in self.columns if part.variable.name.lower() == name.lower()), None)

    def column_name(self, column: int) -> str:
        return part_at(self.columns, column).name_of(column)

    def row_name(self, row: int) -> str:
        return part_at(self.rows, row).name_of(row)


@dataclass(frozen=True)
class Signature:
    """A scalar function as the hosts see it. Its arguments, laid end to end, make the vector x."""

    name: str
    arguments: tuple[Symbol, ...]  # scalars, except for hosts that take arrays
    description: str = ""
    order: int = 2  # the highest derivative on offer

    @property
    def size(self) -> int:
        return sum(argument.size for argument in self.arguments)

    def split(self, x: Any) -> list[Any]:
        """Return the arguments that make up the vector x, each in its own shape."""
        pairs = zip(self.arguments, accumulate(argument.size for argument in self.arguments), strict=True)
        return [x[end - argument.size : end].reshape(argument.shape) for argument, end in pairs]

    def element_name(self, index: int) -> str:
        """Return the name of the argument's element that is `x[index]`."""
        for argument in self.arguments:
            if index < argument.size:
                break
            index -= argument.size
        return argument.element_name(index)
