"""The smooth operations of the domain ai.onnx.ml."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from gefunc_py.surrogates.arrays import normalized
from gefunc_py.surrogates.kernels import pairwise
from gefunc_py.surrogates.onnx.indexing import gather
from gefunc_py.surrogates.onnx.values import UnsupportedForm


def _rows(x: Any) -> Any:
    return x.reshape(1, -1) if x.ndim < 2 else x


def _untransformed(y: Any, post_transform: str) -> Any:
    if post_transform != "NONE":
        raise UnsupportedForm(f"the post_transform {post_transform}")
    return y


def extract(x: Any, indices: Any) -> Any:
    return gather(_rows(x), indices.ravel(), -1)


def join(*inputs: Any, inputdimensions: list[int]) -> Any:
    tables = (x.reshape(len(x), -1)[:, :n] for x, n in zip(inputs, inputdimensions, strict=True))
    padded = (jnp.pad(x, ((0, 0), (0, n - x.shape[1]))) for x, n in zip(tables, inputdimensions, strict=True))
    return jnp.concatenate(list(padded), axis=1, dtype=float)


def impute(x: Any, imputed_value_floats: list[float], replaced_value_float: float) -> Any:
    """Fill in missing values. A NaN equals nothing and so stays, as it marks an evaluation error."""
    return jnp.where(x == replaced_value_float, np.array(imputed_value_floats), x)


def normalize(x: Any, norm: str) -> Any:
    return normalized(x, {"MAX": np.inf, "L1": 1, "L2": 2}[norm])


def linear(
    x: Any, coefficients: list[float], targets: int, post_transform: str, intercepts: Any = 0.0
) -> Any:
    y = _rows(x) @ np.reshape(coefficients, (targets, -1)).T + np.asarray(intercepts)
    return _untransformed(y, post_transform)


def support_vector_machine(
    x: Any, coefficients: list[float], rho: list[float], kernel_type: str, n_supports: int, one_class: int,
    post_transform: str, kernel_params: Any = (0, 0, 0), support_vectors: Any = None,
) -> Any:  # fmt: skip
    if one_class:
        raise UnsupportedForm("one_class, whose result is a label")
    features = _rows(x)
    if n_supports:
        centres = np.reshape(support_vectors, (n_supports, -1))
        features = pairwise(kernel_type.lower(), features, centres, *kernel_params)
    return _untransformed(features @ np.array(coefficients)[:, None] + rho[0], post_transform)
