"""The refusals and the warning that all the frameworks share."""

from __future__ import annotations

import importlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gefunc_py.errors import GefuncError
from gefunc_py.progress import log

# The name of the call that holds an imported graph in a jaxpr. A build does not warn of its float32 numbers.
IMPORTED_GRAPH = "gefunc_imported_graph"

_PICKLES = (".pkl", ".pickle", ".joblib", ".sav", ".pt", ".pth", ".ckpt")
_TREE_PACKAGES = ("sklearn.tree", "xgboost", "lightgbm", "catboost", "lineartree")
_TREE_WORDS = ("Forest", "Trees", "GradientBoosting")


def require(extra: str, *packages: str) -> None:
    for package in packages:
        try:
            importlib.import_module(package)
        except ImportError as error:
            raise GefuncError(
                f"This model needs {package}, which cannot be imported ({error}). "
                f'Run: pip install "gefunc-py[{extra}]"'
            ) from error


def refuse_pickle(path: Any) -> None:
    if isinstance(path, str | os.PathLike) and Path(path).suffix.lower() in _PICKLES:
        raise GefuncError(
            f"{path} is not an ONNX file. gf.surrogate never opens a pickle, because that can run any code. "
            "If you trust the file, load it yourself and pass the model."
        )


def tree_error(name: str) -> GefuncError:
    return GefuncError(
        f"{name} is made of decision trees. Its prediction is piecewise constant, so it has no useful "
        "derivative. Write it as a MIP, with gamspy.formulations or OMLT, or fit a smooth model such as a "
        "tanh network or a Gaussian process."
    )


def refuse_trees(kind: type) -> None:
    for base in kind.__mro__:
        is_ensemble = base.__module__.startswith("sklearn.ensemble")
        if base.__module__.startswith(_TREE_PACKAGES) or (
            is_ensemble and any(word in base.__name__ for word in _TREE_WORDS)
        ):
            raise tree_error(kind.__name__)


def warn_of_kinks(name: str, parts: Iterable[str]) -> None:
    if parts := sorted(parts):
        log.warning(
            "%s has kinks or jumps, from %s. An NLP solver can stall at one. Prefer a smooth model, such "
            "as a network of tanh, softplus, SiLU or GELU.",
            name,
            ", ".join(parts).replace("Relu", "ReLU"),
        )


def gist(error: BaseException) -> str:
    """Return the type and the first line of the error at the root of a chain."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:400]}".rstrip(". ")
