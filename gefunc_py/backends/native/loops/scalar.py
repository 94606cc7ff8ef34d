"""A scalar expression computes one element. Equal expressions are the same object, and are computed once.

Every integer is 64 bits wide and carries bounds. Sums that cannot overflow are kept as linear forms, which is
what lets a clamp or a test vanish inside a loop whose range decides it. No expression can fail or has an
effect, so each may be computed early, and in both arms of a choice.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from gefunc_py.backends.native.tensor import constants
from gefunc_py.backends.native.tensor.ops import BOOL, COMPARISONS, F32, F64, INT, Op
from gefunc_py.jaxpr.basics import reachable

LOWEST, HIGHEST = -(2**63), 2**63 - 1
_ON_BOOLEANS = {Op.ADD: Op.OR, Op.MAXIMUM: Op.OR, Op.MULTIPLY: Op.AND, Op.MINIMUM: Op.AND}
_NOTHING: frozenset[Any] = frozenset()
_pool: ContextVar[dict[Any, Expr]] = ContextVar("expressions")
_serials = itertools.count()


@dataclass(eq=False)
class MemRef:
    """This is an array in memory, which holds one value. Allocation decides which ones share an address."""

    dtype: np.dtype
    size: int
    address: str | None = None  # C, for the kernel's own arguments
    writable: bool = True
    table: np.ndarray | None = None
    bounds: tuple[int, int] | None = None  # of the integers in it, when that says more than their type

    def __repr__(self) -> str:
        return f"@{id(self)}:{self.address or self.dtype}[{self.size}]"


class Expr:
    """An expression lies between `low` and `high`, depends on the variables `free`, and loads `reads`."""

    __slots__ = ("args", "data", "dtype", "free", "high", "low", "op", "reads", "serial")

    def __init__(self, op: Op, dtype: np.dtype, args: tuple[Expr, ...], data: Any, low: int, high: int):
        op.check(args)
        self.op, self.dtype, self.args, self.data, self.low, self.high = op, dtype, args, data, low, high
        self.serial = next(_serials)
        self.free: frozenset[Expr] = frozenset([self]) if op == Op.VAR else _union(a.free for a in args)
        self.reads: frozenset[MemRef] = _union(a.reads for a in args)
        if op == Op.LOAD:
            self.reads |= {data}
        if op == Op.FOLD:
            self.free -= set(data)

    def __repr__(self) -> str:
        return repr(self.data) if self.op == Op.CONSTANT else f"%{self.serial}"

    # Arithmetic on indices, which is exact. `//` and `%` need a left side that is not negative.

    def __add__(self, other: Expr | int) -> Expr:
        return linear([(self, 1)], other) if isinstance(other, int) else linear([(self, 1), (other, 1)])

    def __sub__(self, other: Expr | int) -> Expr:
        return self + -other if isinstance(other, int) else linear([(self, 1), (other, -1)])

    def __mul__(self, factor: int) -> Expr:
        return linear([(self, factor)])

    def __floordiv__(self, divisor: int) -> Expr:
        whole, rest = _separate(self, divisor)
        if rest.low // divisor == rest.high // divisor:
            return whole + rest.low // divisor
        if rest.op == Op.DIV:
            return whole + rest.args[0] // (rest.data * divisor)
        return whole + make(Op.DIV, INT, (rest,), divisor, rest.low // divisor, rest.high // divisor)

    def __mod__(self, divisor: int) -> Expr:
        _, rest = _separate(self, divisor)
        if rest.low // divisor == rest.high // divisor:
            return rest - rest.low // divisor * divisor
        return make(Op.MOD, INT, (rest,), divisor, 0, divisor - 1)


def _union(sets: Iterable[frozenset[Any]]) -> frozenset[Any]:
    total = _NOTHING
    for each in sets:
        if each and not each <= total:
            total = total | each if total else each
    return total


@contextmanager
def pool() -> Iterator[None]:
    """Expressions are made, and shared, only within this context."""
    token = _pool.set({})
    try:
        yield
    finally:
        _pool.reset(token)


def make(
    op: Op, dtype: np.dtype, args: tuple[Expr, ...], data: Any = None, low: int = LOWEST, high: int = HIGHEST
) -> Expr:
    if low == high and op != Op.CONSTANT:
        return const(low, dtype)
    if dtype == BOOL and op != Op.CONSTANT:
        low, high = 0, 1
    key = (op, dtype.char, args, data.hex() if isinstance(data, float) else data, low, high)
    made = _pool.get()
    if (expr := made.get(key)) is None:
        expr = made[key] = Expr(op, dtype, args, data, low, high)
    return expr


def widened(dtype: np.dtype) -> np.dtype:
    """Return the type that an expression has for an element of this type."""
    return INT if dtype.kind in "iu" else dtype


def limits(dtype: np.dtype) -> tuple[int, int]:
    """A uint64 is held as the int64 with the same bits."""
    if dtype.kind in "iu" and dtype.itemsize < 8:
        return int(np.iinfo(dtype).min), int(np.iinfo(dtype).max)
    return LOWEST, HIGHEST


def const(value: Any, dtype: np.dtype = INT) -> Expr:
    if dtype.kind == "f":
        return make(Op.CONSTANT, dtype, (), float(value))
    number = (int(value) - LOWEST) % 2**64 + LOWEST
    return make(Op.CONSTANT, widened(dtype), (), number, number, number)


def var(name: Any, low: int, high: int) -> Expr:
    """Make an index that runs from low to high inclusive."""
    return make(Op.VAR, INT, (), name, low, high)


def fresh_var(low: int, high: int, dtype: np.dtype = INT) -> Expr:
    return make(Op.VAR, dtype, (), next(_serials), low, high)


def terms(expr: Expr) -> tuple[dict[Expr, int], int]:
    """Split an integer into multiples of other expressions, plus a constant."""
    if expr.op == Op.LINEAR:
        return dict(zip(expr.args, expr.data[1:], strict=True)), expr.data[0]
    return ({}, expr.data) if expr.op == Op.CONSTANT else ({expr: 1}, 0)


def linear(parts: Iterable[tuple[Expr, int]], offset: int = 0) -> Expr:
    found: dict[Expr, int] = {}
    for expr, factor in parts:
        inner, constant = terms(expr)
        offset += factor * constant
        for atom, each in inner.items():
            found[atom] = found.get(atom, 0) + factor * each
    found = {atom: factor for atom, factor in found.items() if factor}
    for atom, factor in found.items():
        if atom.op == Op.MOD and found.get(quotient := atom.args[0] // atom.data) == factor * atom.data:
            others = [each for each in found.items() if each[0] not in (atom, quotient)]
            return linear([*others, (atom.args[0], factor)], offset)
    if not found:
        return const(offset)
    if not offset and list(found.values()) == [1]:
        return next(iter(found))
    atoms = tuple(sorted(found, key=lambda atom: atom.serial))
    ends = [sorted((found[atom] * atom.low, found[atom] * atom.high)) for atom in atoms]
    low, high = (offset + sum(end[side] for end in ends) for side in (0, 1))
    return make(Op.LINEAR, INT, atoms, (offset, *(found[atom] for atom in atoms)), low, high)


def _separate(expr: Expr, divisor: int) -> tuple[Expr, Expr]:
    """Find `whole`, and a `rest` that is not negative, with expr = whole * divisor + rest."""
    found, offset = terms(expr)
    rest = linear([(a, f) for a, f in found.items() if f % divisor], offset % divisor)
    if rest.low < 0:
        return const(0), expr
    return linear([(a, f // divisor) for a, f in found.items() if not f % divisor], offset // divisor), rest


def _extent(expr: Expr) -> int:
    """Bound every partial sum of the expression."""
    found, offset = terms(expr)
    return abs(offset) + sum(abs(factor) * max(-atom.low, atom.high) for atom, factor in found.items())


def gap(left: Expr, right: Expr) -> tuple[int, int]:
    """Bound left - right."""
    if left is right:
        return 0, 0
    if left.dtype == INT and left.free & right.free and _extent(left) + _extent(right) < 2**62:
        difference = left - right
        return difference.low, difference.high
    return left.low - right.high, left.high - right.low


def load(buffer: MemRef, index: Expr, *token: Expr) -> Expr:
    """A `token` keeps the load at its place in the program, for a buffer that is still being written."""
    if buffer.table is not None and index.op == Op.CONSTANT:
        return const(buffer.table[min(max(index.data, 0), buffer.size - 1)], buffer.dtype)
    bounds = limits(buffer.dtype) if token or buffer.bounds is None else buffer.bounds
    return make(Op.LOAD, widened(buffer.dtype), (index, *token), buffer, *bounds)


def table(values: np.ndarray) -> MemRef:
    values, bounds = values.reshape(-1), None
    if values.dtype.kind in "iu" and values.size and int(values.max()) <= HIGHEST:
        bounds = int(values.min()), int(values.max())
        if values.itemsize == 8 and bounds[0] >= -(2**31) and bounds[1] < 2**31:
            values = values.astype(np.int32)
    return MemRef(values.dtype, values.size, writable=False, table=values, bounds=bounds)


def wrap(expr: Expr, dtype: np.dtype) -> Expr:
    """Truncate an integer to a narrower type."""
    low, high = limits(dtype)
    if low <= expr.low and expr.high <= high:
        return expr
    if expr.op == Op.CONSTANT:
        return const((expr.data - low) % (high - low + 1) + low)
    return make(Op.WRAP, INT, (expr,), dtype, low, high)


def select(condition: Expr, yes: Expr, no: Expr) -> Expr:
    if condition.op == Op.CONSTANT or yes is no:
        return yes if condition.high else no
    low, high = min(yes.low, no.low), max(yes.high, no.high)
    return make(Op.SELECT, yes.dtype, (condition, yes, no), None, low, high)


def clamp(expr: Expr, low: int, high: int) -> Expr:
    return compute(Op.MINIMUM, compute(Op.MAXIMUM, expr, const(low)), const(high))


def within(expr: Expr, low: int, high: int) -> Expr:
    return compute(Op.AND, compute(Op.GE, expr, const(low)), compute(Op.LE, expr, const(high)))


def every(conditions: Iterable[Expr]) -> Expr:
    return reduce(partial(compute, Op.AND), conditions, const(1, BOOL))


def compute(op: Op, *args: Expr, vector: bool = False) -> Expr:
    """Make an elementwise operation, simplified. `vector` asks for the form that suits a long loop."""
    kind = args[0].dtype
    dtype = BOOL if op in COMPARISONS else kind
    rule = op.formula(kind)
    assert rule is not None
    if all(arg.op == Op.CONSTANT for arg in args):
        value = constants.fold(op, dtype, [np.array(arg.data, kind) for arg in args])
        if value is not None:
            return const(value, dtype)
    if kind.kind == "f":
        first, last = (arg.data if arg.op == Op.CONSTANT else None for arg in (args[0], args[-1]))
        k = op.unchanged_operand(first, last)
        return make(op, dtype, args, vector and rule.vector is not None) if k is None else args[k]
    if op in COMPARISONS:
        low, high = gap(*args)
        outcomes = {bool(rule.fold and rule.fold(d, 0)) for d in (low, 0, high) if low <= d <= high}
        return const(outcomes.pop(), BOOL) if len(outcomes) == 1 else make(op, BOOL, args)
    return _logic(op, args) if kind == BOOL else _integer(op, args)


def _logic(op: Op, args: tuple[Expr, ...]) -> Expr:
    if op == Op.NOT:
        return compute(Op.EQ, args[0], const(0, BOOL))
    op = Op.XOR if op == Op.SUBTRACT else _ON_BOOLEANS.get(op, op)
    for known, other in (args, args[::-1]):
        if known.op == Op.CONSTANT and op != Op.XOR:
            return other if known.data == (op == Op.AND) else known
    return make(op, BOOL, args)


def _integer(op: Op, args: tuple[Expr, ...]) -> Expr:
    a, b = args[0], args[-1]
    if op in (Op.ADD, Op.SUBTRACT, Op.NEGATE) and _extent(a) + _extent(b) < 2**62:
        return a + b if op == Op.ADD else a - b if op == Op.SUBTRACT else a * -1
    if op == Op.MULTIPLY and _extent(a) * _extent(b) < 2**62:
        if Op.CONSTANT in (a.op, b.op):
            return a * b.data if b.op == Op.CONSTANT else b * a.data
        ends = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
        return make(op, INT, args, None, min(ends), max(ends))
    if op in (Op.DIVIDE, Op.REMAINDER) and b.op == Op.CONSTANT and b.data > 0 and a.low >= 0:
        return a // b.data if op == Op.DIVIDE else a % b.data
    if op in (Op.MINIMUM, Op.MAXIMUM):
        low, high = gap(a, b)
        if low >= 0 or high <= 0:
            return a if (low >= 0) == (op == Op.MAXIMUM) else b
        pick = min if op == Op.MINIMUM else max
        return make(op, INT, args, None, pick(a.low, b.low), pick(a.high, b.high))
    if op == Op.AND and max(a.low, b.low) >= 0:
        return make(op, INT, args, None, 0, min(each.high for each in args if each.low >= 0))
    return make(op, INT, args)


def cast(expr: Expr, source: np.dtype, target: np.dtype) -> Expr:
    """Convert a value from one type of element to another."""
    if source == target:
        return expr
    if target == BOOL:
        return compute(Op.NE, expr, const(0, source))
    if source == BOOL:
        return select(expr, const(1, target), const(0, target))
    if source.kind in "iu" and target.kind in "iu":
        return wrap(expr, target)
    if expr.op == Op.CONSTANT and target in (F32, F64) and (source != np.uint64 or expr.data >= 0):
        with np.errstate(all="ignore"):
            return const(np.array(expr.data, expr.dtype).astype(target), target)
    return make(Op.CONVERT, widened(target), (expr,), (source, target), *limits(target))


def fold(
    index: Expr, start: Expr, stop: Expr, firsts: Sequence[Expr], step: Callable[[list[Expr]], Sequence[Expr]]
) -> list[Expr]:
    """Make a loop over start <= index < stop, in which `step` gives the accumulators' next values."""
    totals = [fresh_var(LOWEST, HIGHEST, first.dtype) for first in firsts]
    if (nexts := list(step(totals))) == totals:  # as when every term is zero
        return list(firsts)
    loop = make(Op.FOLD, INT, (start, stop, *firsts, *nexts), (index, *totals))
    return [make(Op.RESULT, first.dtype, (loop,), k) for k, first in enumerate(firsts)]


def walk(roots: Iterable[Expr], enter: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """List the expressions under the roots, operands first. It leaves out those that `enter` refuses."""
    found = reachable(filter(enter, roots), lambda expr: filter(enter, expr.args))
    return sorted(found, key=lambda expr: expr.serial)


def substitute(roots: Sequence[Expr], changes: Mapping[Expr, Expr]) -> list[Expr]:
    """Replace variables or loads, and simplify anew."""
    variables = {key for key in changes if key.op == Op.VAR}
    buffers = {key.data for key in changes if key.op == Op.LOAD}
    done = dict(changes)
    for expr in walk(roots, lambda e: not (e.free.isdisjoint(variables) and e.reads.isdisjoint(buffers))):
        if expr not in done:
            done[expr] = _rebuild(expr, tuple(done.get(arg, arg) for arg in expr.args))
    return [done.get(root, root) for root in roots]


def _rebuild(expr: Expr, args: tuple[Expr, ...]) -> Expr:
    if args == expr.args:
        return expr
    match expr.op:
        case Op.LINEAR:
            return linear(zip(args, expr.data[1:], strict=True), expr.data[0])
        case Op.DIV:
            return args[0] // expr.data
        case Op.MOD:
            return args[0] % expr.data
        case Op.LOAD:
            return load(expr.data, *args)
        case Op.WRAP:
            return wrap(args[0], expr.data)
        case Op.SELECT:
            return select(*args)
        case Op.CONVERT:
            return cast(args[0], *expr.data)
        case Op.FOLD | Op.RESULT | Op.BITCAST:
            return make(expr.op, expr.dtype, args, expr.data, expr.low, expr.high)
    return compute(expr.op, *args, vector=bool(expr.data))
