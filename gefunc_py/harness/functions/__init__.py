"""The mock host and the checks for libraries of scalar functions."""

from gefunc_py.harness.functions.check import check_functions
from gefunc_py.harness.functions.host import holds_functions

__all__ = ["check_functions", "holds_functions"]
