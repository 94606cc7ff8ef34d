"""Tells the user why a pattern is dense, or why it is refused."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gefunc_py import limits
from gefunc_py.errors import GefuncError
from gefunc_py.jaxpr.basics import origin
from gefunc_py.sparsity.graph import TooDense

_OWN_EQUATION = "Give that result a variable and an equation of its own"


def is_dense(pattern: csr_array) -> bool:
    """Whether a pattern is nearly full, or has many entries for each of its rows and columns."""
    rows, columns = pattern.shape[0], np.count_nonzero(np.bincount(pattern.indices))
    if min(rows, columns) < 3 or pattern.nnz <= 1.5 * (rows + columns):
        return False
    return bool(pattern.nnz > min(0.45 * rows * columns, 8 * (rows + columns)))


def with_origins(notes: Iterable[tuple[str, Any]]) -> tuple[str, ...]:
    """Append to each text the user's line that made its equation, and drop repeats."""

    def place(eqn: Any) -> str:
        found = origin(eqn)
        return f" ({': '.join(line.strip() for line in str(found).splitlines())})" if found else ""

    return tuple(dict.fromkeys(text + place(eqn) for text, eqn in notes))


def blame(eqn: Any, shared: bool) -> str:
    """Name the operation behind a dense pattern. `shared` says that many rows use one result of it."""
    text = f"`{eqn.primitive.name}` makes many rows each depend on many variables"
    return f"{text}. {_OWN_EQUATION}, and they will be short" if shared else text


def refusal(eqn: Any, error: TooDense) -> GefuncError:
    if error.node is None:
        return GefuncError(
            f"This equation is too large to analyse: at `{eqn.primitive.name}` it has made more than "
            f"{2 * limits.MAX_NONZEROS:,} links between elements. Split it into smaller equations, or give "
            "an intermediate result a variable and an equation of its own.",
            origin(eqn),
        )
    return GefuncError(
        f"The Jacobian would have more than {limits.MAX_NONZEROS:,} nonzeros, which is the limit: through "
        f"`{eqn.primitive.name}`, many rows each depend on many variables. {_OWN_EQUATION} (for a running "
        "total, s[i] = s[i-1] + x[i]), or make the model smaller.",
        origin(eqn),
    )
