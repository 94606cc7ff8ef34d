"""Computes what the Python code of a module adds to the fingerprint of its build.

Each kind of code is taken at the point where it is best known. Derivative rules have run by the end of the
analysis, so the kernels show what they did, whatever they read. A custom primitive counts by what it lowers
to. Only callbacks and hooks are still Python in the library, and count by their code.
"""

from __future__ import annotations

import secrets
from typing import Any

import jax
from jax.extend.core import JaxprEqn

from gefunc_py.analysis.code_digest import code_digest
from gefunc_py.analysis.digest import Digest
from gefunc_py.analysis.result import Analysis, EquationAnalysis
from gefunc_py.analysis.tracing import settings
from gefunc_py.jaxpr.basics import bind, is_callback, struct


def _callback(eqn: JaxprEqn) -> Any:
    """Return the Python that a callback runs, or None for any other equation."""
    return eqn.params.get("callback") if is_callback(eqn) else None


def _lowered(eqn: JaxprEqn) -> str:
    return jax.jit(lambda *arguments: bind(eqn, arguments)).lower(*map(struct, eqn.invars)).as_text()


def code_identity(analysis: Analysis) -> str:
    """Return a text that two builds share only if their Python does the same. In doubt, it is unique."""
    digest = Digest()
    with settings(afresh=True):
        blocks = analysis.blocks if isinstance(analysis, EquationAnalysis) else ()
        digest.add([analysis.kernels, [(block.slots, block.constants) for block in blocks]])
        try:
            digest.add([_lowered(eqn) for eqn in digest.opaque if _callback(eqn) is None])
        except Exception:  # The back end meets the same fault, and explains it.
            return secrets.token_hex()
    code = code_digest([analysis.hooks.start, analysis.hooks.stop, *map(_callback, digest.opaque)])
    return digest.text() + (code or secrets.token_hex())
