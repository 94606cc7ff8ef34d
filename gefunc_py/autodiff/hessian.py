"""Where the Hessians may be nonzero.

A Hessian is nonzero only among a row's varying entries, which says enough about a short row. A long one, such
as a sum of squares, is mostly far sparser than that: its Hessian's pattern is the pattern of its gradient.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from gefunc_py.autodiff.passes import Primal, vjp
from gefunc_py.jaxpr.basics import primitives, prune, restage, walk
from gefunc_py.layout import Indices, Layout
from gefunc_py.pattern import pattern_of
from gefunc_py.sparsity import Dependence, dependence
from gefunc_py.sparsity.rules.callbacks import carrier

_SHORT = 24  # varying entries in a row
_ALWAYS_KEPT = 1_000_000  # nonzeros; a larger pattern must be in proportion to the Jacobian's
_SAMPLE = 9

Pairs = tuple[Indices, Indices]


def _of_gradient(program: Primal, most: int) -> Pairs | None:
    """The pattern of the Jacobian of the gradient, in the program's own columns, if it can be had."""
    calls = (eqn for eqn in walk(program.jaxpr.jaxpr.eqns) if eqn.primitive.name == "pure_callback")
    if "while" in primitives(program.jaxpr) or not all(map(carrier, calls)):
        return None

    def gradient(*given: Any) -> list[Any]:
        return [jnp.ravel(part) for part in vjp(program, given[:-1], range(program.variables), given[-1])[1:]]

    n, active = int(program.starts[-1]), [*program.is_variable, False]
    try:
        jaxpr = prune(restage(gradient, [*program.jaxpr.in_avals, program.jaxpr.out_avals[0]]))
        if n * n > most:  # give up early on a dense one
            sample = dependence(jaxpr, active, np.linspace(0, n - 1, _SAMPLE).astype(np.int64)).pattern
            if np.median(np.diff(sample.indptr)) * n > most:
                return None
        pattern = dependence(jaxpr, active).pattern
    except Exception:  # no reverse passes, or too dense: solvers do without the pattern
        return None
    return pattern.nonzero() if pattern.nnz <= most else None


def hessian_pattern(
    layout: Layout, programs: Sequence[Primal], found: Sequence[Dependence]
) -> csr_array | None:
    """The union of the rows' Hessian patterns. It is None if every row is short, or if it is too dense."""
    pattern, n = layout.pattern, layout.pattern.shape[1]
    lengths = np.add.reduceat(~layout.constant, pattern.indptr[:-1], dtype=np.int64)
    if lengths.max() <= _SHORT:
        return None
    most, total = _ALWAYS_KEPT + 8 * pattern.nnz, csr_array((n, n), dtype=bool)
    for rows, program, own in zip(layout.rows, programs, found, strict=True):
        counts, terms = lengths[rows.span], layout.entries(rows)
        columns = pattern.indices[terms][~layout.constant[terms]]
        pairs = _of_gradient(program, most) if counts.max() > _SHORT else None
        if pairs is not None:
            numbers = np.full(own.pattern.shape[1], -1)
            numbers[own.pattern.indices[~own.constant]] = columns
            left, right = numbers[pairs[0]], numbers[pairs[1]]
            kept = (left >= 0) & (right >= 0)
            part = pattern_of(left[kept].astype(np.int32), right[kept].astype(np.int32), (n, n))
            total = total + part + part.T
        elif counts @ counts <= 16 * most and counts.max() ** 2 <= most:
            varying = csr_array(
                (np.ones(len(columns), bool), columns, np.r_[0, np.cumsum(counts)].astype(columns.dtype)),
                (len(counts), n),
            )
            total = total + varying.T.tocsr() @ varying
        else:
            return None
    total.sort_indices()
    return total if total.nnz <= most else None
