"""Turns a module's Python functions into the sparsity pattern and the derivative kernels."""

from gefunc_py.analysis.assemble import analyse
from gefunc_py.analysis.result import (
    Analysis,
    Block,
    EquationAnalysis,
    FunctionAnalysis,
    Kernel,
    ScalarFunction,
)
from gefunc_py.analysis.tracing import Traced, trace

__all__ = [
    "Analysis",
    "Block",
    "EquationAnalysis",
    "FunctionAnalysis",
    "Kernel",
    "ScalarFunction",
    "Traced",
    "analyse",
    "trace",
]
