"""The kernels of support vector machines, kernel ridge regression and Gaussian processes."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp

from gefunc_py.errors import GefuncError


def squared_distances(x: Any, centres: Any) -> Any:
    """Measure from each row of x to each centre. Differences keep digits that x² - 2xc + c² would lose."""
    return ((x[..., None] - centres.T) ** 2).sum(-2)


def pairwise(name: str, x: Any, centres: Any, gamma: float, coef0: float, degree: float) -> Any:
    match name:
        case "linear":
            return x @ centres.T
        case "poly" | "polynomial":
            return (gamma * (x @ centres.T) + coef0) ** (int(degree) if degree == int(degree) else degree)
        case "rbf":
            return jnp.exp(-gamma * squared_distances(x, centres))
        case "sigmoid":
            return jnp.tanh(gamma * (x @ centres.T) + coef0)
    raise GefuncError(
        f"gf.surrogate does not support the kernel {name}. Fit the model with rbf, poly, sigmoid or linear."
    )
