"""Decides what may run in a build: no hook, nor Python code that needs one or has an executor."""

from __future__ import annotations

from dataclasses import fields, replace

import jax.numpy as jnp

from gefunc_py.analysis.result import Analysis, Block, EquationAnalysis, Kernel, ScalarFunction
from gefunc_py.jaxpr.basics import restage
from gefunc_py.model.spec import Hooks
from gefunc_py.verification.under_test import boxes_in


def may_run(part: Block | ScalarFunction, hooks: Hooks) -> bool:
    boxes = (box for kernel in part.kernels for box in boxes_in(kernel.jaxpr))
    return not any(hooks.start or getattr(box, "make_executor", None) for box in boxes)


def _zeros(kernel: Kernel) -> Kernel:
    program = kernel.jaxpr
    zeros = restage(lambda *vectors: [jnp.zeros(aval.shape) for aval in program.out_avals], program.in_avals)
    return replace(kernel, jaxpr=zeros)


def _stubbed(block: Block) -> Block:
    parts = {field.name: getattr(block, field.name) for field in fields(block)}
    return replace(block, **{name: _zeros(part) for name, part in parts.items() if isinstance(part, Kernel)})  # type: ignore[arg-type]


def stand_in(analysis: Analysis) -> Analysis | None:
    """Return the analysis to verify: the same one if all of it may run, and None if nothing may.

    Otherwise it is a copy with no hooks, in which stubs that give zeros replace the kernels that may not run.
    """
    hooks = analysis.hooks
    allowed = [may_run(part, hooks) for part in analysis.parts.values()]
    if not any(allowed):
        return None
    if all(allowed) and hooks == Hooks():
        return analysis
    if isinstance(analysis, EquationAnalysis):
        blocks = (block if may_run(block, hooks) else _stubbed(block) for block in analysis.blocks)
        return replace(analysis, blocks=tuple(blocks), hooks=Hooks())
    functions = (
        each if may_run(each, hooks) else replace(each, kernels=tuple(map(_zeros, each.kernels)))
        for each in analysis.functions
    )
    return replace(analysis, functions=tuple(functions), hooks=Hooks())
