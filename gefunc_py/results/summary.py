"""The facts about a build as plain data: what `inspect --json` prints. Indices count from 1, as in GAMS."""

from __future__ import annotations

from typing import Any

import numpy as np

from gefunc_py.layout import Layout, Numbering, Rows, Set, Signature, Symbol
from gefunc_py.manifest import FunctionManifest, Manifest


def json_numbers(values: Any) -> Any:
    """Return a number or an array as Python's own, with None for NaN and infinity, which JSON lacks."""
    array = np.asarray(values, float)
    return np.where(np.isfinite(array), array, np.array(None)).tolist()


def _symbol(symbol: Symbol) -> dict[str, Any]:
    return {"name": symbol.name, "domain": symbol.domain_names, "shape": list(symbol.shape)}


def _set(axis: Set) -> dict[str, Any]:
    return {"name": axis.name, "size": axis.size, "within": [parent.name for parent in axis.parents]}


def _placed(part: Numbering) -> dict[str, Any]:
    count, size = len(part.elements), part.symbol.size
    return _symbol(part.symbol) | {"first": part.span.start + 1, "count": count, "left_out": size - count}


def _equation(layout: Layout, rows: Rows) -> dict[str, Any]:
    constant = layout.constant[layout.entries(rows)]
    lengths = np.diff(layout.pattern.indptr)[rows.span]
    return _placed(rows) | {
        "description": rows.description,
        "sense": rows.sense,
        "complements": rows.complements,
        "degree": rows.degree,
        "terms": constant.size,
        "constant_terms": int(constant.sum()),
        "longest_row": int(lengths.max(initial=0)),
        "better_in_gams": rows.degree != "general",
        "notes": list(rows.notes),
    }


def _function(signature: Signature) -> dict[str, Any]:
    return {
        "name": signature.name,
        "description": signature.description,
        "arguments": [_symbol(argument) for argument in signature.arguments],
        "derivatives": signature.order,
    }


def summary(manifest: Manifest) -> dict[str, Any]:
    facts = {key: getattr(manifest, key) for key in ("name", "host", "backend", "fingerprint", "libraries")}
    facts["placements"] = {name: vars(each) for name, each in manifest.placements.items()}
    if isinstance(manifest, FunctionManifest):
        return facts | {"functions": [_function(signature) for signature in manifest.functions]}
    layout = manifest.layout
    return facts | {
        "rows": int(layout.pattern.shape[0]),
        "columns": int(layout.pattern.shape[1]),
        "terms": int(layout.pattern.nnz),
        "constant_terms": int(layout.constant.sum()),
        "second_derivatives": layout.second_derivatives,
        "objective": layout.objective and vars(layout.objective),
        "sets": list(map(_set, layout.sets)),
        "left_to_gams": list(manifest.left_to_gams.equations),
        "variables": [_placed(c) | {"slack_of": c.slack_of} for c in layout.columns],
        "equations": [_equation(layout, rows) for rows in layout.rows],
        "parameters": [_symbol(p) | {"has_default": p.default is not None} for p in layout.parameters],
    }
