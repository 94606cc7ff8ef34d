"""Picks the blocks whose rows' Hessians the front keeps, and colours their columns.

A product kernel is linear in v. If no row has two varying entries of one colour, a product for each colour
gives every row's Hessian, and any further product at that point is a few multiplications:
templates/gams/hessians.c.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn, jaxprs_in_params
from scipy.sparse import csr_array

from gefunc_py.autodiff.kernels import Block
from gefunc_py.jaxpr.basics import is_callback, shape, size
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.layout import Layout
from gefunc_py.pattern import colour_columns

CONSTANT = 255  # in place of the colour of a term whose derivative is constant
_MOST_COLOURS, _MOST_NUMBERS = 64, 1 << 24
# Costs, in operations on one element of a long array.
_PAIR, _ROW, _PYTHON, _FUNCTION = 12, 60, 100_000, 10
_LIKELY_STEPS = 10  # of a while loop


def _operations(eqns: Sequence[JaxprEqn]) -> int:
    total = 0
    for eqn in eqns:
        name, inner = eqn.primitive.name, sum(_operations(each.eqns) for each in jaxprs_in_params(eqn.params))
        own = max(map(size, eqn.outvars), default=0)
        if name == "dot_general":  # which runs several times as fast as a plain loop
            summed = eqn.params["dimension_numbers"][0][0]
            own *= 1 + math.prod(shape(eqn.invars[0])[axis] for axis in summed) // 3
        own *= _PYTHON if is_callback(eqn) else _FUNCTION if facts(eqn).slow else 1
        steps = eqn.params["length"] if name == "scan" else _LIKELY_STEPS if name == "while" else 1
        total += own + steps * inner
    return total


def colours(block: Block, rows: range, layout: Layout, in_python: bool) -> np.ndarray | None:
    """Return the colour of each of the block's terms, or None if its product kernel is cheap enough."""
    if block.product is None:
        return None
    pattern = layout.pattern
    terms = slice(pattern.indptr[rows.start], pattern.indptr[rows.stop])
    varies, starts = block.slots < block.width, pattern.indptr[rows.start : rows.stop] - terms.start
    lengths = np.add.reduceat(varies, starts, dtype=np.int64)
    if lengths.max() > _MOST_COLOURS or lengths.max() * block.width > _MOST_NUMBERS:
        return None
    cost = _operations(block.product.jaxpr.eqns) + _PYTHON * in_python
    if cost <= _PAIR * (lengths @ lengths) + _ROW * len(lengths):
        return None
    used, columns = np.unique(pattern.indices[terms][varies], return_inverse=True)
    own = np.ones(len(columns), bool), columns, np.r_[0, np.cumsum(lengths)]
    chosen = colour_columns(csr_array(own, (len(lengths), len(used))))
    if chosen.max() >= _MOST_COLOURS or (chosen.max() + 1) * block.width > _MOST_NUMBERS:
        return None
    table = np.full(len(varies), CONSTANT, np.uint8)
    table[varies] = chosen[columns]
    return table
