"""The C front for external equations, and its tables. templates/gams/model.h describes each one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gefunc_py.analysis.result import Block, EquationAnalysis, Kernel
from gefunc_py.hosts.gams import data, hessians
from gefunc_py.hosts.gams.names import name_tables
from gefunc_py.hosts.gams.pool import Pool
from gefunc_py.hosts.gams.shapes import find_shapes
from gefunc_py.hosts.gams.syntax import GamsNames
from gefunc_py.manifest import EquationManifest, Placement
from gefunc_py.resources import render
from gefunc_py.toolchain.sources import Sources

_TEMPLATES = (
    "common/context.c",
    "common/system.c",
    "gams/front.c",
    "gams/session.c",
    "gams/cache.c",
    "gams/hessians.c",
    "gams/messages.c",
    "gams/names.c",
)


def _share_constants(block: Block) -> Block:
    """Put equal constants in one slot, which then stays in the processor's cache."""
    if isinstance(block.constants, Kernel):
        return block
    bits, position = np.unique(np.asarray(block.constants, np.float64).view(np.int64), return_inverse=True)
    slots = np.concatenate([np.arange(block.width), block.width + position])[block.slots]
    return replace(block, slots=slots, constants=bits.view(np.float64))


def _model_tables(analysis: EquationAnalysis, placements: dict[str, Placement]) -> dict[str, np.ndarray]:
    numbers = {kernel: number for number, kernel in enumerate(analysis.kernels)}
    layout, colours, coloured = analysis.layout, [np.zeros(0, np.uint8)], 0
    pattern, lists = layout.pattern, Pool()
    rows = np.zeros((pattern.shape[0] + 1, 2), np.uint32)
    terms = np.empty((pattern.nnz, 2), np.uint32)
    rows[:, 0], terms[:, 0] = pattern.indptr, pattern.indices
    plans, constants, stored = [], [np.zeros(0)], 0
    readers: list[list[int]] = [[] for _ in layout.columns]
    in_python = {block for name, block in analysis.parts.items() if placements[name].backend == "embedded"}
    for number, (original, part) in enumerate(analysis.rows.items()):
        block, count = _share_constants(original), len(part)
        rows[part.start : part.stop, 1] = number
        terms[pattern.indptr[part.start] : pattern.indptr[part.stop], 1] = block.slots + count
        for variable in block.reads:
            readers[variable].append(number)
        kernels = (
            *(block.values, block.jacobian, block.strong_zero_jacobian),
            *(block.product, block.strong_zero_product, block.constants),
        )
        sizes = [part.start, count, block.width, block.constants.size, stored]
        ids = [numbers[kernel] if isinstance(kernel, Kernel) else -1 for kernel in kernels]
        plans.append([*sizes, lists.integers(block.reads), len(block.reads), *ids, 0, coloured])
        own = hessians.colours(block, part, layout, original in in_python)
        if own is not None:
            plans[-1][-2] = own[own != hessians.CONSTANT].max() + 1
            colours.append(own)
            coloured += len(own)
        if not isinstance(block.constants, Kernel):
            constants.append(block.constants)
            stored += block.constants.size
    variables = [
        [part.first, len(part.elements), lists.integers(blocks), len(blocks)]
        for part, blocks in zip(layout.columns, readers, strict=True)
    ]
    return {
        "gams_blocks": np.array(plans, np.int32),
        "gams_variables": np.array(variables, np.int32),
        "gams_rows": rows,
        "gams_terms": terms,
        "gams_colours": np.concatenate(colours),
        "gams_lists": np.frombuffer(lists, np.int32),
        "gams_constants": np.concatenate(constants, dtype=np.float64),
    }


def sources(analysis: EquationAnalysis, manifest: EquationManifest) -> Sources:
    layout = analysis.layout
    parameters = sum(parameter.size for parameter in layout.parameters)
    # The scratch directory may hold a fingerprint, the working one data, and hooks may want all four paths.
    paths = 4 if analysis.hooks.start or analysis.hooks.stop else 2 if parameters else 1
    counts = layout.pattern.nnz, layout.constant.sum(), parameters, len(analysis.blocks), len(layout.columns)
    model = _model_tables(analysis, manifest.placements)
    groups = np.concatenate([block.groups for block in analysis.blocks])
    shapes, shape_of = find_shapes(model["gams_rows"], model["gams_terms"], layout.constant, groups)
    generated = {"shapes.h": render("gams/shapes.h.j2", shapes=shapes)} if shapes else {}
    tables: dict[str, np.ndarray | bytes] = {
        "gams_sizes": np.array([*layout.pattern.shape, *counts, layout.second_derivatives, paths], np.int32),
        "gams_name": manifest.name.encode(),
        "gams_build": f"gefunc-py build {manifest.fingerprint}".encode(),
        "gams_send": GamsNames(manifest.name, layout).new("send").encode(),
        "gams_shapes": shape_of,
        **model,
        **name_tables(layout),
    }
    return Sources(_TEMPLATES, generated, tables, exports=("gefunc", "gefunc2")) | data.sources(manifest)
