"""The table of ONNX's operations.

A rule takes the node's inputs in order, with None for one that is left out, and its attributes by name. An
attribute that it does not name is refused, and the standard supplies the defaults. It may also ask for the
opset's `version` and the number of `outputs`. A tuple holds several results, and a list is ONNX's sequence.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import nn

from gefunc_py.surrogates.arrays import is_real, is_traced, normalized
from gefunc_py.surrogates.onnx import control, indexing, layers, ml, recurrent, windows
from gefunc_py.surrogates.onnx.values import known, namespace, numpy_type, one

Rule = Callable[..., Any]


def _numpy(name: str) -> Rule:
    return lambda *inputs: getattr(namespace(inputs), name)(*inputs)


def _chain(name: str) -> Rule:
    return lambda *inputs: functools.reduce(_numpy(name), inputs)


def _divide(a: Any, b: Any) -> Any:
    return a / b if is_real(a) else (a - namespace(a, b).fmod(a, b)) // b


def _power(a: Any, b: Any) -> Any:
    if is_real(a) and not is_traced(b) and b.shape == () and abs(b) <= 16 and b == int(b):
        return a ** int(b)
    return namespace(a, b).power(a, b).astype(a.dtype)


def _clip(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else _numpy("maximum")(x, min)
    return x if max is None else _numpy("minimum")(x, max)


def _gemm(a: Any, b: Any, c: Any = None, *, alpha: float, beta: float, transA: int, transB: int) -> Any:
    product = (a.mT if transA and a.ndim > 1 else a) @ (b.T if transB else b)
    product = product if alpha == 1 else alpha * product
    return (product if c is None or not beta else product + (c if beta == 1 else beta * c)).astype(a.dtype)


def _reduction(function: Callable[..., Any]) -> Rule:
    """Make a rule from a function that takes `numpy` or `jax.numpy`, the array, and NumPy's options."""

    def rule(x: Any, axes: Any = None, *, keepdims: int, noop_with_empty_axes: int = 0) -> Any:
        axis = tuple(known(axes) or ()) or (() if noop_with_empty_axes else None)
        return function(namespace(x), x, axis=axis, keepdims=bool(keepdims)).astype(x.dtype)

    return rule


def _extreme(name: str) -> Rule:
    def function(xp: Any, x: Any, **options: Any) -> Any:
        if not x.size:
            limits = np.iinfo(x.dtype) if x.dtype.kind in "iu" else None
            ends = (limits.min, limits.max) if limits else (-np.inf, np.inf) if is_real(x) else (False, True)
            options["initial"] = ends[name == "min"]
        return getattr(xp, name)(x, **options)

    return _reduction(function)


def _place_of(name: str) -> Rule:
    def rule(x: Any, *, axis: int, keepdims: int, select_last_index: int = 0) -> Any:
        place = getattr(jnp, name)(
            jnp.flip(x, axis) if select_last_index else x, axis, keepdims=bool(keepdims)
        )
        return x.shape[axis] - 1 - place if select_last_index else place

    return rule


def _cumulative(function: Rule, neutral: int) -> Rule:
    def rule(x: Any, axis: Any, *, exclusive: int, reverse: int) -> Any:
        y = jnp.moveaxis(x, one(axis), 0)[:: -1 if reverse else 1]
        if exclusive:
            y = jnp.concatenate([jnp.full_like(y[:1], neutral), y[:-1]])
        return jnp.moveaxis(function(y, axis=0, dtype=x.dtype)[:: -1 if reverse else 1], 0, one(axis))

    return rule


def _constant(
    value: Any = None,
    value_float: Any = None,
    value_floats: Any = None,
    value_int: Any = None,
    value_ints: Any = None,
) -> Any:
    kinds = None, float, float, np.int64, np.int64
    given = zip((value, value_float, value_floats, value_int, value_ints), kinds, strict=True)
    return next(np.asarray(numbers, kind) for numbers, kind in given if numbers is not None)


def _eye(x: Any, k: int, dtype: int = 0) -> Any:
    return np.eye(x.shape[0], x.shape[1], k, numpy_type(dtype) if dtype else x.dtype)


def _is_infinite(x: Any, detect_negative: int, detect_positive: int) -> Any:
    return ((x == -np.inf) & bool(detect_negative)) | ((x == np.inf) & bool(detect_positive))


_SAME_NAME = (
    "Abs Acos Acosh Add Asin Asinh Atan Atanh Ceil Cos Cosh Equal Exp Expm1 Floor Greater IsNaN Less Log "
    "Log1p MatMul Round Sign Sin Sinh Sqrt Tan Tanh Where"
)
_OTHER_NAME = {
    "And": "logical_and",
    "GreaterOrEqual": "greater_equal",
    "LessOrEqual": "less_equal",
    "Mul": "multiply",
    "Neg": "negative",
    "Not": "logical_not",
    "Or": "logical_or",
    "Sub": "subtract",
    "Xor": "logical_xor",
}

RULES: dict[str, Rule] = {
    # Arithmetic
    **{name: _numpy(name.lower()) for name in _SAME_NAME.split()},
    **{name: _numpy(other) for name, other in _OTHER_NAME.items()},
    "Clip": _clip,
    "Det": jnp.linalg.det,
    "Div": _divide,
    "Einsum": lambda *inputs, equation: jnp.einsum(equation, *inputs),
    "Erf": jax.lax.erf,
    "Gemm": _gemm,
    "IsInf": _is_infinite,
    "Max": _chain("maximum"),
    "Mean": lambda *inputs: _chain("add")(*inputs) / len(inputs),
    "Min": _chain("minimum"),
    "Mod": lambda a, b, fmod: _numpy("fmod" if fmod else "mod")(a, b),
    "Pow": _power,
    "Reciprocal": lambda x: 1 / x,
    "Sum": _chain("add"),
    # Along axes
    "ArgMax": _place_of("argmax"),
    "ArgMin": _place_of("argmin"),
    "CumProd": _cumulative(jnp.cumprod, 1),
    "CumSum": _cumulative(jnp.cumsum, 0),
    "ReduceL1": _reduction(lambda xp, x, **o: xp.sum(abs(x), **o)),
    "ReduceL2": _reduction(lambda xp, x, **o: xp.sqrt(xp.sum(x**2, **o))),
    "ReduceLogSum": _reduction(lambda xp, x, **o: xp.log(xp.sum(x, **o))),
    "ReduceLogSumExp": _reduction(lambda xp, x, **o: nn.logsumexp(x, **o)),
    "ReduceMax": _extreme("max"),
    "ReduceMean": _reduction(lambda xp, x, **o: xp.mean(x, dtype=float, **o)),
    "ReduceMin": _extreme("min"),
    "ReduceProd": _reduction(lambda xp, x, **o: xp.prod(x, **o)),
    "ReduceSum": _reduction(lambda xp, x, **o: xp.sum(x, **o)),
    "ReduceSumSquare": _reduction(lambda xp, x, **o: xp.sum(x**2, **o)),
    # Constants and types
    "Cast": lambda x, to: x.astype(numpy_type(to)),
    "CastLike": lambda x, like: x.astype(like.dtype),
    "Constant": _constant,
    "ConstantOfShape": lambda shape, value=None: np.full(
        known(shape), 0.0 if value is None else value.flat[0]
    ),
    "EyeLike": _eye,
    "Identity": lambda x: x,
    "Range": lambda start, limit, delta: np.arange(one(start), one(limit), one(delta)).astype(start.dtype),
    "Shape": lambda x, start=0, end=None: np.array(x.shape[start:end], np.int64),
    "Size": lambda x: np.array(math.prod(x.shape), np.int64),
    # Shapes and indices
    "Concat": lambda *inputs, axis: namespace(inputs).concatenate(inputs, axis),
    "DepthToSpace": indexing.depth_to_space,
    "Expand": indexing.expand,
    "Flatten": lambda x, axis: x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:])),
    "Gather": indexing.gather,
    "GatherElements": lambda x, indices, axis: jnp.asarray(x)[indexing.elements(indices, axis)],
    "GatherND": indexing.gather_nd,
    "OneHot": indexing.one_hot,
    "Pad": indexing.pad,
    "Reshape": indexing.reshape,
    "ReverseSequence": indexing.reverse_sequence,
    "ScatterElements": indexing.scatter_elements,
    "ScatterND": indexing.scatter_nd,
    "Slice": indexing.strided_slice,
    "SpaceToDepth": indexing.space_to_depth,
    "Split": indexing.split,
    "Squeeze": lambda x, axes=None: x.squeeze(None if axes is None else tuple(known(axes))),
    "Tile": lambda x, repeats: namespace(x).tile(x, known(repeats)),
    "TopK": indexing.top_k,
    "Transpose": lambda x, perm=None: x.transpose(perm),
    "Trilu": lambda x, k=None, *, upper: (jnp.triu if upper else jnp.tril)(x, 0 if k is None else one(k)),
    "Unsqueeze": lambda x, axes: namespace(x).expand_dims(x, tuple(np.ravel(known(axes)).tolist())),
    # Sequences and control
    "ConcatFromSequence": lambda parts, axis, new_axis: (jnp.stack if new_axis else jnp.concatenate)(
        parts, axis
    ),
    "If": control.branch,
    "Loop": control.loop,
    "Scan": control.scan,
    "SequenceAt": lambda parts, place: parts[one(place)],
    "SequenceConstruct": lambda *parts: list(parts),
    "SequenceEmpty": lambda dtype=None: [],
    "SequenceInsert": control.insert,
    "SplitToSequence": indexing.split_to_sequence,
    # Layers
    **layers.ACTIVATIONS,
    "AveragePool": windows.average_pool,
    "BatchNormalization": layers.batch_normalization,
    "Conv": windows.convolution,
    "ConvTranspose": windows.transposed_convolution,
    "Dropout": layers.dropout,
    "GlobalAveragePool": lambda x: x.mean(tuple(range(2, x.ndim)), keepdims=True),
    "GlobalMaxPool": lambda x: x.max(tuple(range(2, x.ndim)), keepdims=True),
    "GRU": recurrent.gru,
    "InstanceNormalization": layers.instance_normalization,
    "LayerNormalization": layers.layer_normalization,
    "LogSoftmax": layers.along_axis(layers.log_softmax),
    "LpNormalization": lambda x, axis, p: normalized(x, p, axis),
    "LpPool": windows.lp_pool,
    "LRN": layers.local_response_normalization,
    "LSTM": recurrent.lstm,
    "MaxPool": windows.max_pool,
    "Resize": windows.resize,
    "RNN": recurrent.rnn,
    "Softmax": layers.along_axis(nn.softmax),
    # What skl2onnx writes
    "ai.onnx.ml.ArrayFeatureExtractor": ml.extract,
    "ai.onnx.ml.FeatureVectorizer": ml.join,
    "ai.onnx.ml.Imputer": ml.impute,
    "ai.onnx.ml.LinearRegressor": ml.linear,
    "ai.onnx.ml.Normalizer": ml.normalize,
    "ai.onnx.ml.Scaler": lambda x, offset=0, scale=1: (
        (x - np.asarray(offset, float)) * np.asarray(scale, float)
    ),
    "ai.onnx.ml.SVMRegressor": ml.support_vector_machine,
}

# The standard defines these in terms of the others.
_EXPANDED = (
    "Attention GeGLU GroupNormalization MeanVarianceNormalization RMSNormalization RotaryEmbedding SwiGLU"
)
_KINKED = (
    "Abs ArgMax ArgMin Ceil Clip Floor GlobalMaxPool HardSigmoid HardSwish LeakyRelu Max MaxPool Min Mod "
    "PRelu ReduceL1 ReduceMax ReduceMin Relu Round Selu Shrink Sign ThresholdedRelu TopK"
)
EXPANDED, KINKED = frozenset(_EXPANDED.split()), frozenset(_KINKED.split())
