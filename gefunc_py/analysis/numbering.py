"""Numbers the rows and columns of the library, from each equation's own pattern."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jax.extend.core import jaxpr_as_fun
from scipy.sparse import csr_array, vstack

from gefunc_py import limits
from gefunc_py.analysis.tracing import Traced, TracedEquation
from gefunc_py.autodiff.passes import Primal
from gefunc_py.errors import GefuncError
from gefunc_py.jaxpr.basics import stage
from gefunc_py.layout import Columns, Indices, Layout, Mask, Rows, Variable
from gefunc_py.model.names import unique_name
from gefunc_py.model.spec import Spec
from gefunc_py.progress import log, step
from gefunc_py.sparsity import Dependence, dependence


def _refuse_empty_rows(equation: TracedEquation, pattern: csr_array) -> None:
    empty = equation.rows[np.diff(pattern.indptr) == 0]
    if len(empty):
        names = ", ".join(map(equation.symbol.element_name, empty[:3]))
        more = f" and {len(empty) - 3:,} more" if len(empty) > 3 else ""
        raise GefuncError(
            f"{names}{more} depend{'s' * (len(empty) == 1)} on no variable, and GAMS takes no such row. "
            "Leave rows out with @module.equation(where=mask), or remove the equation.",
            equation.declared.origin,
        )


def find_patterns(traced: Traced[TracedEquation], programs: Sequence[Primal]) -> list[Dependence]:
    found, total = [], 0
    for e, program in zip(traced.parts, programs, strict=True):
        with step(f"Finding the pattern of {e.symbol.name}"):
            found.append(dependence(program.jaxpr, program.is_variable))
        for note in found[-1].fallbacks:
            log.warning("In %s, %s.", e.symbol.name, note)
        _refuse_empty_rows(e, found[-1].pattern)
        total += found[-1].pattern.nnz + len(e.rows) * (e.declared.sense != "==")
        if total > limits.MAX_NONZEROS:
            raise GefuncError(
                f"With {e.symbol.name}, the Jacobian has {total:,} nonzeros, and the limit is "
                f"{limits.MAX_NONZEROS:,}. Make the model smaller.",
                e.declared.origin,
            )
    if not any(e.declared.complements for e in traced.parts):
        return found
    used = _used_elements(traced, found)
    return [_with_partner_terms(e, own, used) for e, own in zip(traced.parts, found, strict=True)]


def _used_elements(traced: Traced[TracedEquation], found: Sequence[Dependence]) -> dict[Variable, Mask]:
    """Return, for each variable, a mask of the elements that some row depends on."""
    used = {v: np.zeros(v.size, bool) for v in traced.spec.variables}
    for e, d in zip(traced.parts, found, strict=True):
        own = np.zeros(d.pattern.shape[1], bool)
        own[d.pattern.indices] = True
        for v, part in zip(
            e.variables, np.split(own, np.cumsum([v.size for v in e.variables])), strict=False
        ):
            used[v] |= part
    return used


def with_partner(equation: TracedEquation, spec: Spec) -> TracedEquation:
    """Add the variable that an equation complements to its arguments, if it does not read it."""
    wanted = (*(v.name for v in equation.variables), equation.declared.complements)
    variables = tuple(v for v in spec.variables if v.name in wanted)
    if variables == equation.variables:
        return equation
    symbols = (*variables, *equation.parameters)
    unread = [s.name for s in symbols].index(str(equation.declared.complements))
    function = jaxpr_as_fun(equation.jaxpr)
    jaxpr = stage(lambda *given: function(*given[:unread], *given[unread + 1 :]), [s.shape for s in symbols])
    return replace(equation, variables=variables, jaxpr=jaxpr)


def _with_partner_terms(equation: TracedEquation, own: Dependence, used: dict[Variable, Mask]) -> Dependence:
    """GAMS aborts on a row whose complementary variable is in no row. A term with derivative 0 puts it in."""
    if not equation.declared.complements:
        return own
    place = [v.name for v in equation.variables].index(equation.declared.complements)
    rows = np.flatnonzero(~used[equation.variables[place]][equation.rows])
    first = sum(v.size for v in equation.variables[:place])
    added = csr_array((np.full(len(rows), 2), (rows, first + equation.rows[rows])), own.pattern.shape)
    both = csr_array((1 + own.constant, own.pattern.indices, own.pattern.indptr), own.pattern.shape) + added
    both.sort_indices()
    return replace(own, pattern=both.astype(bool), constant=both.data == 2)


def _number_columns(
    traced: Traced[TracedEquation], found: Sequence[Dependence]
) -> tuple[list[Columns], list[Indices]]:
    """Return the variables' columns, and for each equation the column of each of its entries."""
    columns, numbers, n = [], {}, 0
    for v, mask in _used_elements(traced, found).items():
        columns.append(Columns(v, n, np.flatnonzero(mask)))
        numbers[v] = n + np.cumsum(mask) - 1
        n += len(columns[-1].elements)
    return columns, [
        np.concatenate([numbers[v] for v in e.variables])[d.pattern.indices]
        for e, d in zip(traced.parts, found, strict=True)
    ]


def _slack(spec: Spec, equation: TracedEquation, columns: Sequence[Columns]) -> Columns:
    symbol = equation.symbol
    name = unique_name(
        f"{symbol.name}_slack", [spec.name, *spec.origins, *(c.variable.name for c in columns)]
    )
    zero, unbounded = (np.broadcast_to(number, symbol.shape) for number in (0.0, np.inf))
    first = columns[-1].span.stop
    return Columns(Variable(name, symbol.domain, zero, unbounded, zero), first, equation.rows, symbol.name)


def lay_out(traced: Traced[TracedEquation], found: Sequence[Dependence]) -> Layout:
    """Number the rows and columns. What is known of second derivatives is filled in later."""
    spec, (columns, entry_columns) = traced.spec, _number_columns(traced, found)
    n = sum(len(c.elements) for c in columns)
    n += sum(len(e.rows) for e in traced.parts if e.declared.sense != "==")
    rows, patterns, constants, m = [], [], [], 0
    for e, own, indices in zip(traced.parts, found, entry_columns, strict=True):
        d, count, indptr, constant = e.declared, len(e.rows), own.pattern.indptr, own.constant
        if d.sense != "==":
            columns.append(_slack(spec, e, columns))
            indices = np.insert(indices, indptr[1:], columns[-1].indices)
            constant = np.insert(constant, indptr[1:], True)
            indptr = indptr + np.arange(count + 1)
        degree: Any = ("linear", "linear", "quadratic", "general")[own.degree]
        rows.append(Rows(e.symbol, m, e.rows, d.sense, d.description, d.complements, degree, own.notes))
        arrays = np.ones(len(indices), bool), indices.astype(np.int32), indptr.astype(np.int32)
        patterns.append(csr_array(arrays, shape=(count, n)))
        constants.append(constant)
        m += count
    pattern, constant = csr_array(vstack(patterns, format="csr")), np.concatenate(constants)
    return Layout(
        spec.sets, tuple(columns), tuple(rows), spec.parameters, spec.objective, pattern, constant, True, None
    )
