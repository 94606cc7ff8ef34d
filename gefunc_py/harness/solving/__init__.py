"""Solves a model through its compiled library."""

from gefunc_py.harness.solving.solution import Solution
from gefunc_py.harness.solving.solve import solve

__all__ = ["Solution", "solve"]
