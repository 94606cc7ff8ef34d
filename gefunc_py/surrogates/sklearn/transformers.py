"""Rules for the steps that prepare features and targets."""

from __future__ import annotations

import functools
import math
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.surrogates.advice import gist
from gefunc_py.surrogates.arrays import normalized
from gefunc_py.surrogates.sklearn.parts import Function, Rule, composed, dense, each, pipeline

# Each scaler gives (x - centre) / scale.
_SCALERS = {
    "MaxAbsScaler": lambda s: (0, s.scale_),
    "MinMaxScaler": lambda s: (-dense(s.min_) / dense(s.scale_), 1 / dense(s.scale_)),
    "RobustScaler": lambda s: (s.center_ if s.with_centering else 0, s.scale_ if s.with_scaling else 1),
    "StandardScaler": lambda s: (s.mean_ if s.with_mean else 0, s.scale_ if s.with_std else 1),
}


def _scaling(read: Any, inverse: bool, scaler: Any, convert: Any) -> Function:
    centre, scale = map(dense, read(scaler))
    if inverse:
        return lambda x: x * scale + centre
    if not getattr(scaler, "clip", False):
        return lambda x: (x - centre) / scale
    convert.kinks.add("clip=True")
    return lambda x: jnp.clip((x - centre) / scale, *getattr(scaler, "feature_range", (-1, 1)))


def _box_cox(logarithm: Any, power: Any, inverse: bool) -> Any:
    """Return (exp(power * logarithm) - 1) / power, or its inverse, with the limit at a power of zero."""
    zero = abs(power) < np.spacing(1.0)
    power = np.where(zero, 1, power)
    return jnp.where(zero, logarithm, (jnp.log1p if inverse else jnp.expm1)(power * logarithm) / power)


def _power(inverse: bool, transformer: Any, convert: Any) -> Function:
    powers, is_box_cox = dense(transformer.lambdas_), transformer.method == "box-cox"
    log, exp = (jnp.log, jnp.exp) if is_box_cox else (jnp.log1p, jnp.expm1)

    def half(x: Any, power: Any) -> Any:
        return exp(_box_cox(x, power, True)) if inverse else _box_cox(log(x), power, False)

    def bend(x: Any) -> Any:
        if is_box_cox:
            return half(x, powers)
        return half(jnp.where(x >= 0, x, 0), powers) - half(jnp.where(x >= 0, 0, -x), 2 - powers)

    method = "inverse_transform" if inverse else "transform"
    steps = [bend, convert(transformer._scaler if transformer.standardize else None, method)]
    return composed(reversed(steps) if inverse else steps)


def _function(inverse: bool, transformer: Any, _: Any) -> Function:
    function = transformer.inverse_func if inverse else transformer.func
    if function is None:
        return lambda x: x
    name = getattr(function, "__name__", repr(function))
    twin: Any = getattr(jnp, name, function) if getattr(np, name, None) is function else function
    twin = functools.partial(twin, **(transformer.inv_kw_args if inverse else transformer.kw_args) or {})
    try:
        jax.eval_shape(twin, np.ones((2, getattr(transformer, "n_features_in_", 1))))
    except Exception as error:
        raise GefuncError(
            f"JAX cannot follow the function {name} of a FunctionTransformer: {gist(error)}. Use one of "
            "NumPy's functions by itself, such as np.log1p, or write it with jax.numpy."
        ) from error
    return twin


def _polynomial(transformer: Any, _: Any) -> Function:
    """Each term is a product of as many factors as the degree, and a column of ones fills the gaps."""
    powers = transformer.powers_
    gaps = max(powers.sum(1).max(), 1) - powers.sum(1)
    factors = np.array([np.repeat(np.arange(len(row)), row) for row in np.column_stack([powers, gaps])])

    def terms(x: Any) -> Any:
        padded = jnp.pad(x, ((0, 0), (0, 1)), constant_values=1)
        return math.prod(padded[:, columns] for columns in factors.T)

    return terms


def _projection(transformer: Any, _: Any) -> Function:
    centre, matrix = dense(getattr(transformer, "mean_", 0)), dense(transformer.components_).T
    if getattr(transformer, "whiten", False):
        matrix = matrix / np.maximum(np.sqrt(dense(transformer.explained_variance_)), np.spacing(1.0))
    return lambda x: (x - centre) @ matrix


def _normalizer(transformer: Any, convert: Any) -> Function:
    order = {"l1": 1, "l2": 2, "max": np.inf}[transformer.norm]
    if order != 2:
        convert.kinks.add(f"the {transformer.norm} norm")
    return lambda x: normalized(x, order)


def _selection(columns: Any) -> Function:
    return lambda x: x[:, columns]


def _imputer(imputer: Any, _: Any) -> Function:
    """A variable always has a value, so only the columns that the imputer drops matter."""
    missing = imputer.missing_values
    if imputer.add_indicator or (isinstance(missing, Real) and not math.isnan(missing)):
        raise GefuncError(
            "A SimpleImputer with add_indicator, or with a number for missing_values, makes the model jump. "
            "Fill the data before fitting."
        )
    # A NaN is an evaluation error upstream, which must not be filled in.
    return _selection(np.flatnonzero(~np.isnan(dense(imputer.statistics_))))


def _side_by_side(owner: Any, parts: list[tuple[str, Any, Any]], convert: Any) -> Function:
    weights = owner.transformer_weights or {}
    kept = [(name, part, columns) for name, part, columns in parts if part != "drop" and len(columns)]
    blocks = [(weights.get(name, 1), convert(part, "transform"), columns) for name, part, columns in kept]
    return lambda x: jnp.hstack([weight * function(x[:, columns]) for weight, function, columns in blocks])


def _by_column(transformer: Any, convert: Any) -> Function:
    names = list(getattr(transformer, "feature_names_in_", ()))

    def places(columns: Any) -> Any:
        if isinstance(columns, slice):
            start, stop = columns.start, columns.stop  # a slice of names includes its end
            start = names.index(start) if isinstance(start, str) else start
            stop = names.index(stop) + 1 if isinstance(stop, str) else stop
            return np.arange(transformer.n_features_in_)[start : stop : columns.step]
        listed = [names.index(c) if isinstance(c, str) else c for c in np.ravel(columns)]
        return np.arange(transformer.n_features_in_)[listed]

    return _side_by_side(transformer, [(n, t, places(c)) for n, t, c in transformer.transformers_], convert)


def _union(union: Any, convert: Any) -> Function:
    return _side_by_side(
        union, [(n, t, np.arange(union.n_features_in_)) for n, t in union.transformer_list], convert
    )


def _invertible(inverse: bool) -> dict[str, Rule]:
    return {
        **{name: functools.partial(_scaling, read, inverse) for name, read in _SCALERS.items()},
        "FunctionTransformer": functools.partial(_function, inverse),
        "PowerTransformer": functools.partial(_power, inverse),
    }


TRANSFORMS: dict[str, Rule] = {
    **_invertible(inverse=False),
    **each("PCA IncrementalPCA TruncatedSVD", _projection),
    "ColumnTransformer": _by_column,
    "FeatureUnion": _union,
    "Normalizer": _normalizer,
    "Pipeline": pipeline("transform"),
    "PolynomialFeatures": _polynomial,
    "SelectorMixin": lambda selector, _: _selection(selector.get_support(indices=True)),
    "SimpleImputer": _imputer,
}

INVERSES: dict[str, Rule] = {
    **_invertible(inverse=True),
    "Pipeline": lambda p, convert: composed(convert(step, "inverse_transform") for _, step in p.steps[::-1]),
}
