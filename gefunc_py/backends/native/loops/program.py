"""The loop IR is a list of statements: loops over buffers, ready to be given memory and written as C."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gefunc_py.backends.native.loops import scalar
from gefunc_py.backends.native.loops.scalar import Expr, MemRef
from gefunc_py.backends.native.tensor.ops import BOOL, Op


class Store(NamedTuple):
    buffer: MemRef
    at: Expr
    value: Expr
    guard: Expr = Expr(Op.CONSTANT, BOOL, (), 1, 1, 1)  # the store is skipped when this is false


class Pointer(NamedTuple):
    buffer: MemRef
    offset: Expr
    written: bool


@dataclass(eq=False)
class Nest:
    """A nest has any number of loops, outermost first. Its body computes values and then stores them."""

    loops: tuple[Expr, ...]
    stores: list[Store]
    token: Expr | None = None  # keeps loads of the buffers that the nest updates inside its body
    span: tuple[Expr, ...] = ()  # the start and stop of its one loop, when they are computed
    summed: MemRef | None = None  # one of the kernel's own arguments, to which stores add

    def __post_init__(self) -> None:
        """A store that puts an element back as it was, as adding zero does, is left out."""
        if self.token:
            self.stores = [s for s in self.stores if s.value is not scalar.load(s.buffer, s.at, self.token)]

    @property
    def expressions(self) -> list[Expr]:
        return [expr for store in self.stores for expr in store[1:]]

    def changed(self, loops: Sequence[Expr], changes: dict[Expr, Expr]) -> Nest:
        parts = iter(scalar.substitute(self.expressions, changes))
        stores = [Store(store.buffer, next(parts), next(parts), next(parts)) for store in self.stores]
        return replace(self, loops=tuple(loops), stores=[store for store in stores if store.guard.high])


@dataclass(eq=False)
class Copy:
    """Allocation removes most copies, by giving both buffers one address."""

    target: MemRef
    source: MemRef


@dataclass(eq=False)
class Invoke:
    loops: tuple[Expr, ...]
    routine: str
    sources: tuple[str, ...]
    arguments: list[int | Pointer]
    status: Pointer | None
    work: int  # for each call


@dataclass(eq=False)
class Sort:
    """A sort puts a permutation of `length` in `order`. `before` compares `first` and `second`."""

    loops: tuple[Expr, ...]
    order: Pointer
    scratch: MemRef
    length: int
    first: Expr
    second: Expr
    before: Expr


@dataclass(eq=False)
class While:
    test: list[Statement] = field(repr=False)
    condition: Expr
    body: list[Statement] = field(repr=False)


@dataclass(eq=False)
class Switch:
    """An index out of range takes the last branch."""

    index: Expr
    branches: list[list[Statement]] = field(default_factory=list, repr=False)


Statement = Nest | Copy | Invoke | Sort | While | Switch


class LoopProgram(NamedTuple):
    """A row has one result. It is finite when all that the row wrote is, and NaN when the row declines."""

    block: list[Statement]
    results: Sequence[Expr] = ()


def count(index: Expr) -> int:
    return index.high - index.low + 1


def blocks(statement: Statement) -> list[list[Statement]]:
    if isinstance(statement, While):
        return [statement.test, statement.body]
    return statement.branches if isinstance(statement, Switch) else []


def descend(block: Sequence[Statement]) -> Iterator[Statement]:
    """Yield every statement, each before those inside it."""
    for statement in block:
        yield statement
        for inner in blocks(statement):
            yield from descend(inner)


def pointers(statement: Statement) -> list[Pointer]:
    if isinstance(statement, Invoke):
        return [each for each in (*statement.arguments, statement.status) if isinstance(each, Pointer)]
    if isinstance(statement, Sort):
        return [statement.order, Pointer(statement.scratch, scalar.const(0), True)]
    return []


def expressions(statement: Statement) -> list[Expr]:
    """List the statement's own expressions. Like `reads` and `writes`, it leaves out nested blocks."""
    match statement:
        case Nest():
            return [*statement.expressions, *statement.span]
        case While():
            return [statement.condition]
        case Switch():
            return [statement.index]
        case Sort():
            return [statement.before, statement.order.offset]
    return [pointer.offset for pointer in pointers(statement)]


def reads(statement: Statement) -> set[MemRef]:
    if isinstance(statement, Copy):
        return {statement.source}
    found = {pointer.buffer for pointer in pointers(statement) if not pointer.written}
    return found.union(*(expr.reads for expr in expressions(statement)))


def writes(statement: Statement) -> list[MemRef]:
    if isinstance(statement, Copy):
        return [statement.target]
    if isinstance(statement, Nest):
        return list(dict.fromkeys(store.buffer for store in statement.stores))
    return [pointer.buffer for pointer in pointers(statement) if pointer.written]


def effort(roots: Sequence[Expr], loops: Sequence[Expr] = ()) -> int:
    """Estimate how many additions it takes to compute the expressions throughout the loops."""
    total = 0
    everything = scalar.walk(roots)
    trips = {index: count(index) for index in loops}
    for expr in everything:
        if expr.op == Op.FOLD:  # where the ends are computed, it visits its share of the range
            index, start = expr.data[0], expr.args[0]
            trips[index] = max(count(index) // (start.data.size if start.op == Op.LOAD else 1), 1)
    for expr in everything:
        if expr.args:
            total += expr.op.cost(expr.args[0].dtype) * math.prod(trips.get(index, 1) for index in expr.free)
    return total


def work(statement: Statement) -> int:
    """Estimate a statement's cost in additions, counting one iteration of a while loop."""
    match statement:
        case Nest():
            passes = math.prod(map(count, statement.loops))
            return effort(statement.expressions, statement.loops) + passes * len(statement.stores)
        case Invoke():
            return math.prod(map(count, statement.loops)) * statement.work
        case Sort():
            return 50 * statement.order.buffer.size
    return sum(work(inner) for block in blocks(statement) for inner in block)
