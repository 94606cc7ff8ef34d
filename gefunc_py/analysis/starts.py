"""Finds the start of each slack, which is the room that its inequality has at the variables' start."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from gefunc_py.analysis.result import Block
from gefunc_py.jaxpr.basics import is_callback, walk
from gefunc_py.jaxpr.evaluation import evaluate
from gefunc_py.layout import Floats, Layout


def _values(block: Block, start: Floats, defaults: Floats) -> Floats | None:
    jaxpr = block.values.jaxpr
    if jaxpr.effects or any(map(is_callback, walk(jaxpr.eqns))):
        return None
    try:
        return evaluate(jaxpr, start, defaults, start)
    except Exception:  # The back end meets the same fault, and explains it.
        return None


def with_slack_starts(layout: Layout, blocks: Sequence[Block]) -> Layout:
    """Start the slacks so that an inequality which holds at the start has no residual there.

    Parameters take their defaults. A row that is violated or undefined keeps a slack of 0. So does an
    equation that calls Python, which may be slow or need what only a solve provides.
    """
    if all(rows.sense == "==" for rows in layout.rows):
        return layout
    parts = (np.full(p.size, np.nan) if p.default is None else p.default.ravel() for p in layout.parameters)
    start, defaults = layout.gather("start"), np.concatenate([np.zeros(0), *parts])
    levels: dict[str | None, Floats] = {}
    remaining = iter(layout.rows)
    for block in blocks:
        equations = list(islice(remaining, block.equations))
        inequalities = [rows for rows in equations if rows.sense != "=="]
        if not inequalities or (values := _values(block, start, defaults)) is None:
            continue
        for rows in inequalities:
            room = values[rows.indices - equations[0].first] * (1 if rows.sense == ">=" else -1)
            own = levels[rows.equation.name] = np.zeros(rows.equation.shape)
            own.flat[rows.elements] = np.where(np.isfinite(room) & (room > 0), room, 0)
    columns = tuple(
        replace(part, symbol=replace(part.variable, start=levels[part.slack_of]))
        if part.slack_of in levels
        else part
        for part in layout.columns
    )
    return replace(layout, columns=columns)
