"""The records that the analysis hands to the back ends and the hosts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from gefunc_py.autodiff.kernels import Block, Kernel
from gefunc_py.layout import Layout, Signature
from gefunc_py.model.spec import Hooks


@dataclass(frozen=True, eq=False)
class ScalarFunction:
    """A function of n numbers. `kernels[k]` gives the value, for k >= 1 then the gradient (n), and for
    k = 2 then the full Hessian (n * n). Its p is empty and its v is unused."""

    signature: Signature
    kernels: tuple[Kernel, ...]


@dataclass(frozen=True, eq=False)
class EquationAnalysis:
    name: str
    layout: Layout
    blocks: tuple[Block, ...]  # in the order of `layout.rows`; most hold one equation
    hooks: Hooks

    @cached_property
    def parts(self) -> dict[str, Block]:
        """Each equation's block, by its name."""
        own = (block for block in self.blocks for _ in range(block.equations))
        return {rows.equation.name: block for rows, block in zip(self.layout.rows, own, strict=True)}

    @cached_property
    def rows(self) -> dict[Block, range]:
        """The rows of each block."""
        found: dict[Block, range] = {}
        for own, block in zip(self.layout.rows, self.parts.values(), strict=True):
            found[block] = range(found[block].start if block in found else own.span.start, own.span.stop)
        return found

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """Every kernel. Its position here is its number in the C interface."""
        return tuple(kernel for block in self.blocks for kernel in block.kernels)


@dataclass(frozen=True, eq=False)
class FunctionAnalysis:
    name: str
    functions: tuple[ScalarFunction, ...]
    hooks: Hooks

    @property
    def parts(self) -> dict[str, ScalarFunction]:
        """Each function, by its name."""
        return {function.signature.name: function for function in self.functions}

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """Every kernel. Its position here is its number in the C interface."""
        return tuple(kernel for function in self.functions for kernel in function.kernels)


Analysis = EquationAnalysis | FunctionAnalysis


def leaders(analysis: Analysis) -> dict[str, str]:
    """For each equation or function, name the first that has the same kernels."""
    first: dict[object, str] = {}
    return {name: first.setdefault(part, name) for name, part in analysis.parts.items()}
