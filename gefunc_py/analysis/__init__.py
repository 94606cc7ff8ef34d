"""Turns a module's Python functions into the sparsity pattern and the derivative kernels."""

from gefunc_py.analysis.assemble import analyse
from gefunc_py.analysis.result import Analysis, Block
from gefunc_py.analysis.tracing import Traced, trace

__all__ = ["Analysis", "Block", "Traced", "analyse", "trace"]
