"""Imports fitted scikit-learn estimators as JAX functions.

They are read directly: skl2onnx rounds the weights of several to float32, and lacks others.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from gefunc_py.errors import GefuncError
from gefunc_py.surrogates import advice, proof
from gefunc_py.surrogates.arrays import as_floats, float64
from gefunc_py.surrogates.sklearn import predictors, transformers
from gefunc_py.surrogates.sklearn.parts import Function, dense

_ROWS = 12
_RULES = {
    "predict": predictors.PREDICTIONS,
    "predict_proba": predictors.PROBABILITIES,
    "return_std": predictors.DEVIATIONS,
    "transform": transformers.TRANSFORMS,
    "inverse_transform": transformers.INVERSES,
}


def _points(estimator: Any, width: int) -> Iterator[list[Any]]:
    """Yield trial inputs, first near the training data if it is known: a kernel is zero far from it."""
    first = estimator.steps[0][1] if hasattr(estimator, "steps") else estimator
    random = np.random.default_rng(0)
    for name in ("X_train_", "X_fit_", "support_vectors_"):
        if (rows := dense(getattr(first, name, []))).size:
            yield [random.choice(rows, _ROWS) + 0.2 * rows.std(0) * random.normal(size=(_ROWS, width))]
    if type(first).__name__.endswith("Scaler"):
        yield [np.asarray(first.inverse_transform(random.uniform(size=(_ROWS, width))))]
    yield from proof.trials([np.zeros((_ROWS, width))])


def _original(estimator: Any, method: str, x: Any) -> list[Any]:
    if hasattr(estimator, "feature_names_in_") and method != "inverse_transform":
        with suppress(ImportError):
            import pandas

            x = pandas.DataFrame(x, columns=estimator.feature_names_in_)
    if method == "return_std":
        return [estimator.predict(x, return_std=True)[1]]
    return [dense(getattr(estimator, method)(x.copy()))]


class _Converter:
    """Converts an estimator and those inside it, and checks each against its own results."""

    def __init__(self) -> None:
        self.kinks: set[str] = set()
        self._tolerance = 1e-9

    def __call__(self, estimator: Any, method: str) -> Function:
        if estimator is None or (isinstance(estimator, str) and estimator == "passthrough"):
            return lambda x: x
        name, kinds = type(estimator).__name__, type(estimator).__mro__
        advice.refuse_trees(type(estimator))
        own = (kind.__name__ for kind in kinds if kind.__module__.startswith("sklearn."))
        if (rule := next((_RULES[method][kind] for kind in own if kind in _RULES[method]), None)) is None:
            raise GefuncError(
                f"gf.surrogate does not support {method} of {name}. Fit a model that docs/surrogates.md "
                "lists, or call this one through gf.blackbox."
            )
        if any(getattr(value, "dtype", None) == np.float32 for value in vars(estimator).values()):
            self._tolerance = 1e-5
        try:
            function = rule(estimator, self)
        except AttributeError as error:
            raise GefuncError(
                f"{name} cannot be read: {error}. Fit it, with the scikit-learn that is installed."
            ) from error
        return self._proved(function, estimator, method) if hasattr(estimator, "n_features_in_") else function

    def _proved(self, function: Function, estimator: Any, method: str) -> Function:
        name, original = type(estimator).__name__, functools.partial(_original, estimator, method)
        points = _points(estimator, estimator.n_features_in_)
        compiled = jax.jit(function)
        try:
            found = proof.mismatch(lambda x: [compiled(x)], original, points, self._tolerance)
        except proof.OriginalFails as error:
            raise GefuncError(
                f"{name} cannot be checked against its own predictions: {advice.gist(error)}. Check that it "
                "predicts from a table of real numbers."
            ) from error
        if found:
            raise proof.mismatch_error(name, found)
        return compiled


class SklearnSurrogate:
    def __init__(self, estimator: Any) -> None:
        self._name, self._convert = type(estimator).__name__, _Converter()
        for part in (*estimator.get_params().values(), getattr(estimator, "estimator_", None)):
            advice.refuse_trees(type(part))
        try:
            check_is_fitted(estimator)
            self._width = estimator.n_features_in_
        except (NotFittedError, AttributeError, TypeError):
            raise GefuncError(
                f"{self._name} is not fitted. Call its `fit` on a table of numbers first."
            ) from None
        self._estimator = copy.deepcopy(estimator)
        method = "predict_proba" if is_classifier(estimator) else "predict"
        with float64():
            self._predict = self._convert(
                self._estimator, method if hasattr(estimator, "predict") else "transform"
            )
        advice.warn_of_kinks(self._name, self._convert.kinks)

    def __repr__(self) -> str:
        return f"<surrogate of {self._name}: {self._width} features>"

    @functools.cached_property
    def _deviation(self) -> Function:
        return self._convert(self._estimator, "return_std")

    def __call__(self, x: Any, *others: Any, return_std: bool = False) -> Any:
        names = list(getattr(self._estimator, "feature_names_in_", ()))
        labels = list(x.axes[-1]) if hasattr(x, "iloc") else []  # of a DataFrame's columns, or of a Series
        if names and any(isinstance(label, str) for label in labels):
            if set(labels) != set(names):
                raise GefuncError(
                    f"{self._name} was fitted on {names}, and was given {labels}. Use its names."
                )
            x = x[names]
        with float64():
            x = as_floats(x, self._name)
            if others or x.shape[-1:] != (self._width,):
                given = f"{1 + len(others)} arrays" if others else f"shape {x.shape}"
                raise GefuncError(
                    f"{self._name} takes one array with {self._width} features on its last "
                    f"axis{' (' + ', '.join(names) + ')' if names else ''}, and was given {given}. Join the "
                    "features as jnp.stack([a, b], axis=-1) does."
                )
            functions = (self._predict, self._deviation) if return_std else (self._predict,)
            tables = (function(x.reshape(-1, self._width)) for function in functions)
            results = tuple(y.reshape(x.shape[:-1] + y.shape[1:]) for y in tables)
            return results if return_std else results[0]
