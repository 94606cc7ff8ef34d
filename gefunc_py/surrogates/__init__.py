"""Imports models that were fitted elsewhere as JAX functions. A framework is loaded only when needed."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import Any

from gefunc_py.errors import GefuncError
from gefunc_py.surrogates import advice


def _is_a(model: Any, package: str, name: str) -> bool:
    return isinstance(model, getattr(sys.modules.get(package), name, ()))


def surrogate(model: Any) -> Callable[..., Any]:
    """Turn a trained model into a float64 JAX function, for use in an equation.

    The function takes arrays shaped as the model's inputs, and returns what the model would: a tuple if it
    has several outputs. A model that predicts each row of a table by itself takes one row, or rows along any
    number of leading axes. The weights are copied, and the function is compared with the model's own
    predictions before it is used.

    model: the path of an ONNX file, an `onnx.ModelProto`, a `torch.nn.Module`, or a fitted scikit-learn
        estimator or pipeline.
    """
    if isinstance(model, str | os.PathLike) or _is_a(model, "onnx", "ModelProto"):
        advice.refuse_pickle(model)
        advice.require("onnx", "onnx")
        from gefunc_py.surrogates.onnx import OnnxSurrogate

        return OnnxSurrogate(model)
    if _is_a(model, "torch.nn", "Module"):
        advice.require("torch", "onnx", "onnxscript")
        from gefunc_py.surrogates.pytorch import TorchSurrogate

        return TorchSurrogate(model)
    advice.refuse_trees(type(model))
    if _is_a(model, "sklearn.base", "BaseEstimator"):
        from gefunc_py.surrogates.sklearn import SklearnSurrogate

        return SklearnSurrogate(model)
    given = f"the class {model.__name__}" if isinstance(model, type) else f"a {type(model).__name__}"
    raise GefuncError(
        "gf.surrogate takes an ONNX file or model, a torch.nn.Module or a fitted scikit-learn estimator, "
        f"and was given {given}. Export a model of another framework to ONNX. A JAX function needs no "
        "import, and other code can be called through gf.blackbox."
    )
