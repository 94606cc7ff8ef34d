"""Analyses a whole module: its pattern, its numbering, and then the kernels of each block."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np

from gefunc_py.analysis import mistakes, scalar_code
from gefunc_py.analysis.functions import scalar_function, without_hessian
from gefunc_py.analysis.numbering import find_patterns, lay_out, with_partner
from gefunc_py.analysis.result import Analysis, Block, EquationAnalysis, FunctionAnalysis, Kernel
from gefunc_py.analysis.starts import with_slack_starts
from gefunc_py.analysis.tracing import Traced, TracedEquation, TracedFunction, settings
from gefunc_py.autodiff.blocks import DifferentiatedBlock, make_block
from gefunc_py.autodiff.decisions import hide_zeros
from gefunc_py.autodiff.frames import Frame
from gefunc_py.autodiff.hessian import hessian_pattern
from gefunc_py.autodiff.passes import Primal, TooManyPasses
from gefunc_py.autodiff.prepare import prepare
from gefunc_py.errors import GefuncError
from gefunc_py.jaxpr.basics import largest
from gefunc_py.layout import Layout, Rows, part_at
from gefunc_py.pattern import row_of
from gefunc_py.progress import log, step
from gefunc_py.sparsity import Dependence

_SLOW = 1e9  # passes times the largest array
_FEWER_PASSES = (
    "Reverse passes cannot go through jax.lax.while_loop, so use scan, or fori_loop with fixed bounds, if it "
    "has one. Or put its longest rows in an equation of their own."
)


def _primal(equation: TracedEquation) -> Primal:
    variables = len(equation.variables)
    return Primal(hide_zeros(prepare(equation.jaxpr, equation.rows), variables), variables)


def _frame(equation: TracedEquation, layout: Layout, used: list[bool]) -> tuple[Frame, tuple[int, ...]]:
    """Return where an equation's arguments lie in x and p, and which parts of x its kernels read."""
    position = {part.variable: k for k, part in enumerate(layout.columns)}
    slack = [k for k, part in enumerate(layout.columns) if part.slack_of == equation.symbol.name]
    firsts = np.cumsum([0, *(p.size for p in layout.parameters)]).tolist()
    frame = Frame(
        equation.symbol.name,
        layout.pattern.shape[1],
        firsts[-1],
        tuple(layout.columns[position[v]] for v in equation.variables),
        tuple(used),
        tuple((p, firsts[layout.parameters.index(p)]) for p in equation.parameters),
        layout.columns[slack[0]] if slack else None,
        -1.0 if equation.declared.sense == ">=" else 1.0,
    )
    return frame, (*(position[v] for v, read in zip(equation.variables, used, strict=True) if read), *slack)


def _differentiate(
    equation: TracedEquation, program: Primal, found: Dependence, layout: Layout
) -> DifferentiatedBlock:
    name, origin = equation.symbol.name, equation.declared.origin
    try:
        used = np.bincount(program.owners(found.pattern.indices), minlength=program.variables) > 0
        frame, reads = _frame(equation, layout, used.tolist())
        made = make_block(frame, program, found, reads)
    except (GefuncError, MemoryError):
        raise
    except TooManyPasses as error:
        raise GefuncError(
            f"The derivatives of {name} take {error.args[0]:,} passes, which do not fit in memory. "
            f"{_FEWER_PASSES}",
            origin,
        ) from None
    except Exception as error:
        raise mistakes.while_differentiating(name, error, equation.jaxpr, origin) from error
    if made.passes * largest(program.jaxpr) > _SLOW:
        log.warning(
            "The derivatives of %s take %d passes, and will be slow. %s", name, made.passes, _FEWER_PASSES
        )
    if frame.slack is None:
        return made
    block = made.block
    slots = np.insert(block.slots, found.pattern.indptr[1:], block.width + block.constants.size - 1)
    return replace(made, block=replace(block, slots=slots))


def _require_finite_constants(
    traced: Traced[TracedEquation], block: Block, rows: Rows, layout: Layout
) -> None:
    if isinstance(block.constants, Kernel) or np.isfinite(block.constants).all():
        return
    slot = block.width + np.isfinite(block.constants).argmin()
    entry = layout.pattern.indptr[rows.first] + (block.slots == slot).argmax()
    row = row_of(layout.pattern, entry)
    equation = traced.parts[layout.rows.index(part_at(layout.rows, row))]
    raise GefuncError(
        f"The coefficient of {layout.column_name(layout.pattern.indices[entry])} in {layout.row_name(row)} "
        "is not finite. Look for a division by zero, or a NaN in the data.",
        equation.declared.origin,
    )


def _without_products(
    layout: Layout, blocks: Iterable[Block], reasons: dict[Rows, str]
) -> tuple[Layout, tuple[Block, ...]]:
    for reason in dict.fromkeys(reasons.values()):
        log.warning(
            "The library has no second derivatives (mode 5), so solvers will approximate them. In %s, %s.",
            ", ".join(rows.equation.name for rows in reasons if reasons[rows] == reason),
            reason,
        )
    notes = {rows: (f"it has no second derivatives, because {why}",) for rows, why in reasons.items()}
    noted = tuple(replace(rows, notes=rows.notes + notes.get(rows, ())) for rows in layout.rows)
    return (
        replace(layout, rows=noted, second_derivatives=False, hessian_pattern=None),
        tuple(replace(block, product=None, strong_zero_product=None) for block in blocks),
    )


def withhold_second_derivatives(analysis: Analysis, names: Collection[str]) -> Analysis:
    """Drop the second derivatives, because those of the named equations or functions proved wrong."""
    reason = mistakes.WRONG_SECOND_DERIVATIVES
    if isinstance(analysis, FunctionAnalysis):
        functions = (
            without_hessian(f, reason) if f.signature.name in names else f for f in analysis.functions
        )
        return replace(analysis, functions=tuple(functions))
    reasons = {rows: reason for rows in analysis.layout.rows if rows.equation.name in names}
    layout, blocks = _without_products(analysis.layout, analysis.blocks, reasons)
    return replace(analysis, layout=layout, blocks=blocks)


def _equations(traced: Traced[TracedEquation]) -> tuple[Layout, tuple[Block, ...]]:
    traced = replace(traced, parts=tuple(with_partner(e, traced.spec) for e in traced.parts))
    with step("Working out the constants"):
        programs = list(map(_primal, traced.parts))
    found = find_patterns(traced, programs)
    layout = lay_out(traced, found)
    runs = {run.start: slice(run.start, run.stop) for run in scalar_code.runs(programs, found)}
    blocks, reasons, k = [], {}, 0
    while k < len(programs):
        with step(f"Differentiating {traced.parts[k].symbol.name}"):
            made = None
            if run := runs.get(k):
                made = scalar_code.rolled_block(traced.parts[run], programs[run], layout.rows[run], layout)
            made = made or _differentiate(traced.parts[k], programs[k], found[k], layout)
        _require_finite_constants(traced, made.block, layout.rows[k], layout)
        if made.obstacle:
            reasons[layout.rows[k]] = mistakes.no_second_derivatives(made.obstacle)
        blocks.append(made.block)
        k += made.block.equations
    layout = with_slack_starts(layout, blocks)
    if reasons:
        return _without_products(layout, blocks, reasons)
    with step("Finding the pattern of the Hessian"):
        return replace(layout, hessian_pattern=hessian_pattern(layout, programs, found)), tuple(blocks)


def analyse(traced: Traced) -> Analysis:
    """Find the pattern and the kernels. Raises GefuncError for what has no derivative or is too large."""
    spec = traced.spec
    with settings(afresh=not traced.cacheable):  # the user's derivative rules run here
        if isinstance(traced.parts[0], TracedFunction):
            functions = tuple(map(scalar_function, traced.parts))
            return FunctionAnalysis(spec.name, functions, spec.hooks)
        return EquationAnalysis(spec.name, *_equations(traced), spec.hooks)
