"""The kernels of scikit-learn's Gaussian processes."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.surrogates.kernels import squared_distances

Kernel = Callable[[Any, Any], Any]  # of each row with each centre or, given no centres, with itself
_NEAR = 1e-16  # a squared distance

# By nu: the function of the distance, and its slope against the squared distance at zero.
_MATERN = {
    0.5: (lambda r: jnp.exp(-r), 0),
    1.5: (lambda r: (1 + 3**0.5 * r) * jnp.exp(-(3**0.5) * r), -3 / 2),
    2.5: (lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * jnp.exp(-(5**0.5) * r), -5 / 6),
}


def _constant(between: float, own: float) -> Kernel:
    return lambda x, centres: np.full(len(x), own) if centres is None else np.full((1, len(centres)), between)


def _stationary(length: Any, of_square: Callable[[Any], Any]) -> Kernel:
    def kernel(x: Any, centres: Any) -> Any:
        return (
            np.ones(len(x)) if centres is None else of_square(squared_distances(x / length, centres / length))
        )

    return kernel


def _radial(length: Any, of_distance: Callable[[Any], Any], slope: float) -> Kernel:
    """Make a kernel from a function of distance. That has no derivative at 0, so a series serves there."""

    def of_square(s: Any) -> Any:
        return jnp.where(s < _NEAR, 1 + slope * s, of_distance(jnp.sqrt(jnp.where(s < _NEAR, 1, s))))

    return _stationary(length, of_square)


def _term(k: Any, kinks: set[str]) -> Kernel:
    name, length = type(k).__name__, np.squeeze(getattr(k, "length_scale", 1)).astype(float)
    match name, getattr(k, "nu", None):
        case "Sum" | "Product", _:
            a, b = _term(k.k1, kinks), _term(k.k2, kinks)
            return lambda x, c: a(x, c) + b(x, c) if name == "Sum" else a(x, c) * b(x, c)
        case "Exponentiation", _:
            base = _term(k.kernel, kinks)
            return lambda x, c: base(x, c) ** k.exponent
        case "ConstantKernel", _:
            return _constant(float(k.constant_value), float(k.constant_value))
        case "WhiteKernel", _:
            return _constant(0.0, float(k.noise_level))
        case "DotProduct", _:
            return lambda x, c: k.sigma_0**2 + ((x**2).sum(1) if c is None else x @ c.T)
        case ("RBF", _) | ("Matern", math.inf):
            return _stationary(length, lambda s: jnp.exp(-s / 2))
        case "RationalQuadratic", _:
            return _stationary(length, lambda s: jnp.exp(-k.alpha * jnp.log1p(s / (2 * k.alpha))))
        case "ExpSineSquared", _:
            rate = -2 / length**2
            return _radial(k.periodicity / np.pi, lambda r: jnp.exp(rate * jnp.sin(r) ** 2), rate)
        case "Matern", nu if nu in _MATERN:
            if nu == 0.5:
                kinks.add("Matern(nu=0.5)")
            return _radial(length, *_MATERN[nu])
    raise GefuncError(
        f"gf.surrogate does not support the kernel {k}. Fit the model with RBF, Matern (nu of 0.5, 1.5 or "
        "2.5), RationalQuadratic, ExpSineSquared, DotProduct, ConstantKernel or WhiteKernel."
    )


def covariance(kernel: Any, kinks: set[str]) -> Kernel:
    """Return a kernel in JAX, and add the names of its parts that have kinks to `kinks`."""
    term = _term(kernel, kinks)
    return lambda x, c: jnp.broadcast_to(term(x, c), (len(x),) if c is None else (len(x), len(c)))
