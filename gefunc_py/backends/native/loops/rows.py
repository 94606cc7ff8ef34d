"""A row kernel computes just one row's part of the output of a block's kernel.

If most rows form one range within a group of like rows, they get code of their own with no boundary tests.
"""

from __future__ import annotations

import numpy as np

from gefunc_py.analysis.result import Block, Kernel
from gefunc_py.backends.native.loops import fusion, program, scalar
from gefunc_py.backends.native.loops.program import LoopProgram, Nest, Statement, Store, Switch, While
from gefunc_py.backends.native.loops.row_lowering import ROW, RowLowering, TooCostly
from gefunc_py.backends.native.loops.row_outputs import RowOutputs, row_outputs
from gefunc_py.backends.native.loops.scalar import Expr, MemRef, compute, const, table
from gefunc_py.backends.native.loops.scalariser import Index
from gefunc_py.backends.native.tensor import constants
from gefunc_py.backends.native.tensor.graph import Region
from gefunc_py.backends.native.tensor.ops import F64, Op
from gefunc_py.layout import Indices, Layout, Mask

_CHEAP_BLOCK = 400  # a block of several rows with less work than this is run whole
_CHEAP_ROW = 3000  # a block of one row with less work than this needs no cache
_UNROLLED = 8  # entries of a row


def row_program(
    graph: Region, work: int, kernel: Kernel, block: Block, rows: range, layout: Layout
) -> LoopProgram | None:
    """Return None where one row would cost too much of the whole kernel's `work`."""
    count = len(rows)
    if work > _CHEAP_ROW if count == 1 else work < _CHEAP_BLOCK:
        return None
    starts = layout.pattern.indptr[rows.start : rows.stop + 1]
    lengths = np.diff(starts)
    served = lengths <= max(64, 8 * np.median(lengths))  # a dense row costs as much as the block anyway
    wanted = row_outputs(
        graph, kernel, block, lengths, served, layout.pattern.indices[starts[0] : starts[-1]]
    )
    writer = _RowWriter(graph, wanted, served)
    try:
        statements = writer.build(0, count)
        if count == 1:
            suits = not any(isinstance(each, While) for each in program.descend(statements))
            return LoopProgram(statements, [writer.total]) if suits else None
        if 3 * sum(map(program.work, statements)) > work:
            return None
        groups = 0 if kernel is block.values else block.groups  # values take nothing from the passes
        start, stop = writer.most_regular(statements, np.where(served, groups, -1))
        if count > stop - start >= max(count // 2, 32):
            inside = scalar.within(scalar.var(ROW, 0, count - 1), start, stop - 1)
            statements = [Switch(inside, [statements, writer.build(start, stop)])]
    except (TooCostly, RecursionError):
        return None
    return LoopProgram(statements, [writer.total])


class _RowWriter:
    """This writes the statements for a range of rows. A more regular range needs fewer tables."""

    def __init__(self, graph: Region, wanted: list[RowOutputs], served: Mask) -> None:
        self._graph, self._wanted, self._served = graph, wanted, served
        self._f, self._d, self._total = MemRef(F64, 1, "f"), MemRef(F64, 1, "d"), MemRef(F64, 1)
        self._sums = {total: MemRef(F64, 1) for entries in wanted for total, _ in entries.sums}
        self._tables: dict[bytes, MemRef] = {}
        self._earlier: list[tuple[Indices, Expr]] = []  # indices at hand, with their values by row
        self.total = scalar.load(self._total, const(0))

    def build(self, start: int, stop: int) -> list[Statement]:
        lowering, row = RowLowering(self._graph), scalar.var(ROW, start, stop - 1)
        self._earlier = [(np.arange(start, stop), row)]
        if len(self._served) == 1:
            lowering.run_whole()
        served = self._lookup(self._served[start:stop].astype(np.int64), row - start)
        first = scalar.select(compute(Op.NE, served, const(0)), const(0, F64), const(np.nan, F64))
        zeros = [Store(buffer, const(0), const(0, F64)) for buffer in self._sums.values()]
        lowering.block.append(Nest((), [Store(self._total, const(0), first), *zeros]))
        for entries in self._wanted:
            mine = slice(*np.searchsorted(entries.rows, [start, stop]))
            counts = np.bincount(entries.rows[mine] - start, minlength=stop - start)
            if not counts.any():
                continue
            arrays = list(np.unravel_index(entries.places[mine], entries.shape) if entries.shape else ())
            arrays += [columns[mine] for columns in entries.columns]
            if (counts == counts[0]).all():
                self._regular(lowering, entries, [a.reshape(len(counts), -1) for a in arrays], row - start)
            else:
                self._ragged(lowering, entries, arrays, counts, row - start)
        return fusion.remove_dead_stores(LoopProgram(lowering.block, [self.total])).block

    def _regular(self, lowering: RowLowering, entries: RowOutputs, arrays: list[Indices], row: Expr) -> None:
        """Write a part in which every row has the same number of entries."""
        width = arrays[0].shape[1]
        if width <= _UNROLLED:
            indices = [tuple(self._lookup(each[:, k], row) for each in arrays) for k in range(width)]
            self._earlier += zip(
                (each[:, 0] for each in arrays), indices[0][: len(entries.shape)], strict=False
            )
            return self._write(lowering, entries, (), indices)
        turn = scalar.var("entry", 0, width - 1)

        def formula(values: Indices) -> Expr:
            steps = values - values[:, :1]
            if (steps == steps[0]).all():
                return self._lookup(values[:, 0], row) + self._lookup(steps[0], turn)
            return scalar.load(table(values), row * width + turn)

        return self._write(lowering, entries, (turn,), [tuple(map(formula, arrays))])

    def _ragged(
        self, lowering: RowLowering, entries: RowOutputs, arrays: list[Indices], counts: Indices, row: Expr
    ) -> None:
        ends, width = np.r_[0, np.cumsum(counts)], int(counts.max())
        firsts, turn, first = ends[:-1], scalar.var("entry", 0, width - 1), self._lookup(ends, row)
        count = _formula(counts, row) or self._lookup(ends, row + 1) - first  # needs no second table

        def formula(values: Indices, limit: float) -> Expr:
            leading = values[np.minimum(firsts, len(values) - 1)]
            if (np.repeat(leading, counts) == values).all():
                for known, expr in self._earlier:  # the rows with no entry do not matter
                    if known.max() < limit and np.array_equal(known[counts > 0], leading[counts > 0]):
                        return expr
                return self._lookup(leading, row)
            return scalar.load(table(values), first + turn)

        with lowering.branch() as block:
            loops, span = ((turn,), (const(0), count)) if width > 1 else ((), ())
            index = tuple(map(formula, arrays, (*entries.shape, *[np.inf] * len(entries.parts))))
            self._write(lowering, entries, loops, [index], span)
        lowering.block.append(Switch(count, [[], block]))

    def _write(
        self,
        lowering: RowLowering,
        entries: RowOutputs,
        loops: Index,
        indices: list[Index],
        span: Index = (),
    ) -> None:
        """Store some elements of the parts. Each index is one into them, followed by a column for each."""
        target, rank = self._f if entries.are_values else self._d, len(entries.shape)
        for node, buffer in self._sums.items() if entries.are_values else ():  # which come last
            lowering.assume(node, indices[0][:rank], scalar.load(buffer, const(0)))
        stores = [
            Store(target, column, const(0, F64) if part is None else lowering.element(part, index[:rank]))
            for index in indices
            for part, column in zip(entries.parts, index[rank:], strict=True)
        ]
        total = scalar.load(self._total, const(0), token := scalar.fresh_var(0, 1))
        for store in stores:  # sums of finite terms may overflow, but only if their sizes' sum does
            total = compute(Op.ADD, total, compute(Op.ABS, store.value) if entries.are_terms else store.value)
        stores.append(Store(self._total, const(0), total))
        for node, part in entries.sums:
            total = scalar.load(self._sums[node], const(0), token)
            for index in indices:
                total = compute(Op.ADD, total, lowering.element(part, index[:rank]))
            stores.append(Store(self._sums[node], const(0), total))
        lowering.block.append(Nest(loops, stores, token, span, target if entries.are_terms else None))

    def _lookup(self, values: Indices, index: Expr) -> Expr:
        """Return values[index]. Equal tables give one expression, so that what follows from it is shared."""
        if formula := _formula(values, index):
            return formula
        key = constants.digest(values.astype(np.int64))
        if key not in self._tables:
            self._tables[key] = table(values)
        return scalar.load(self._tables[key], index)

    def most_regular(self, statements: list[Statement], groups: Indices) -> tuple[int, int]:
        """Return the longest range of rows in one group where no condition flips and no part begins."""
        count = len(self._served)
        row = scalar.var(ROW, 0, count - 1)
        roots = [expr for each in program.descend(statements) for expr in program.expressions(each)]
        changes = np.zeros(count + 1, bool)
        changes[[0, count, *fusion.split_points(roots, row)]] = True
        changes[[entries.rows[0] for entries in self._wanted]] = True
        changes[1:-1] |= np.diff(groups) != 0
        edges = np.flatnonzero(changes)
        longest = int(np.diff(edges).argmax())
        return int(edges[longest]), int(edges[longest + 1])


def _formula(values: Indices, index: Expr, depth: int = 2) -> Expr | None:
    """Return values[index] as arithmetic, if the values are evenly spaced or come in equal runs that are."""
    steps = np.diff(values)
    if not len(steps) or (steps == steps[0]).all():
        return index * int(steps[:1].sum()) + int(values[0])
    usual = int(np.median(steps[:64]))
    jumps = np.flatnonzero(steps != usual)
    if not depth or len(jumps) < 2:
        return None
    run = int(jumps[1] - jumps[0])
    if (skipped := run - 1 - int(jumps[0])) < 0 or run == 1:  # the first run may lack its beginning
        return None
    runs, places = np.divmod(np.arange(len(values)) + skipped, run)
    bases = values - usual * places
    firsts = bases[np.maximum(np.arange(runs[-1] + 1) * run - skipped, 0)]
    if (firsts[runs] != bases).any():
        return None
    outer = _formula(firsts, (index + skipped) // run, depth - 1)
    return outer and outer + (index + skipped) % run * usual
