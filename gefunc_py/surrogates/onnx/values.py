"""The values of a graph. Constants are NumPy arrays, so that shapes can be computed while JAX traces."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from onnx import TensorProto, helper

from gefunc_py.surrogates.arrays import is_traced

_REAL = (TensorProto.DOUBLE, TensorProto.FLOAT, TensorProto.FLOAT16)


class UnsupportedForm(Exception):
    """A form of an operation that cannot be imported. The text completes "... with"."""


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if any of these is traced, and otherwise `numpy`."""
    return jnp if is_traced(*values) else np


def known(value: Any) -> Any:
    """Return a size, an axis or the like as Python's numbers. It must not depend on the inputs."""
    if is_traced(value):
        raise UnsupportedForm("a size, an axis or an option that is computed from the model's inputs")
    return None if value is None else np.asarray(value).tolist()


def one(value: Any) -> Any:
    """Return the only element of a `known` array."""
    return np.ravel(known(value))[0].item()


def numpy_type(code: int) -> Any:
    """Return the dtype in which data of an ONNX type is held."""
    if code in _REAL:
        return np.dtype(np.float64)
    kind = helper.tensor_dtype_to_np_dtype(code) if code else np.dtype(object)
    if kind.kind not in "iub" or kind.isbuiltin != 1:
        raise UnsupportedForm(f"data of type {TensorProto.DataType.Name(code)}")
    return kind
