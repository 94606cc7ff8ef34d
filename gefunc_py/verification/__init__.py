"""Every build runs the library that it has made, and compares it with the user's functions."""

from gefunc_py.verification.checks import Outcome, verify
from gefunc_py.verification.runnable import stand_in

__all__ = ["Outcome", "stand_in", "verify"]
