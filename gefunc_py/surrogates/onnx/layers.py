"""Activations and normalisations."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax, nn

from gefunc_py.surrogates.arrays import is_traced
from gefunc_py.surrogates.onnx.values import UnsupportedForm, one

# The defaults are for the recurrent layers, which name their activations.
ACTIVATIONS: dict[str, Callable[..., Any]] = {
    "Celu": lambda x, alpha: nn.celu(x, alpha),
    "Elu": lambda x, alpha=1.0: nn.elu(x, alpha),
    "Gelu": lambda x, approximate: nn.gelu(x, approximate == "tanh"),
    "HardSigmoid": lambda x, alpha=0.2, beta=0.5: jnp.clip(alpha * x + beta, 0, 1),
    "HardSwish": lambda x: nn.hard_swish(x),
    "LeakyRelu": lambda x, alpha=0.01: jnp.where(x > 0, x, alpha * x),
    "Mish": lambda x: nn.mish(x),
    "PRelu": lambda x, slope: jnp.where(x > 0, x, slope * x),
    "Relu": lambda x: jnp.where(x <= 0, 0, x),
    "Selu": lambda x, alpha, gamma: gamma * nn.elu(x, alpha),
    "Shrink": lambda x, bias, lambd: jnp.where(abs(x) <= lambd, 0, x - bias * jnp.sign(x)).astype(x.dtype),
    "Sigmoid": lambda x: nn.sigmoid(x),
    "Softplus": lambda x: nn.softplus(x),
    "Softsign": lambda x: nn.soft_sign(x),
    "Swish": lambda x, alpha: x * nn.sigmoid(alpha * x),
    "ThresholdedRelu": lambda x, alpha=1.0: jnp.where(x <= alpha, 0, x),
}


def along_axis(function: Callable[..., Any]) -> Callable[..., Any]:
    def rule(x: Any, axis: int, version: int) -> Any:
        if version >= 13:
            return function(x, axis)
        return function(x.reshape(math.prod(x.shape[:axis]), -1), 1).reshape(x.shape)

    return rule


def log_softmax(x: Any, axis: int) -> Any:
    """Keep the largest term's 1 out of the sum, where it would swallow the digits of small terms."""
    shifted = x - lax.stop_gradient(jnp.max(x, axis, keepdims=True))
    largest = lax.broadcasted_iota(int, x.shape, axis % x.ndim) == jnp.argmax(x, axis, keepdims=True)
    return shifted - jnp.log1p(
        jnp.where(largest, jnp.expm1(shifted), jnp.exp(shifted)).sum(axis, keepdims=True)
    )


def dropout(x: Any, ratio: Any = None, training: Any = None) -> Any:
    if training is not None and (is_traced(training) or one(training)):
        raise UnsupportedForm("a training mode that can be switched on")
    return x, np.ones(x.shape, bool)


def _by_channel(x: Any, *vectors: Any) -> list[Any]:
    return [vector.reshape(-1, *[1] * (x.ndim - 2)) for vector in vectors]


def batch_normalization(x: Any, *vectors: Any, epsilon: float, training_mode: int = 0) -> Any:
    if training_mode:
        raise UnsupportedForm("the statistics of training among its results")
    scale, bias, mean, variance = _by_channel(x, *vectors)
    return (x - mean) * (scale / (variance + epsilon) ** 0.5) + bias


def _standardized(x: Any, first_axis: int, epsilon: float) -> tuple[Any, Any, Any]:
    axes = tuple(range(first_axis % x.ndim, x.ndim))
    mean = x.mean(axes, keepdims=True)
    centred = x - mean
    inverse = 1 / jnp.sqrt((centred**2).mean(axes, keepdims=True) + epsilon)
    return centred * inverse, mean, inverse


def instance_normalization(x: Any, scale: Any, bias: Any, epsilon: float) -> Any:
    scale, bias = _by_channel(x, scale, bias)
    return _standardized(x, 2, epsilon)[0] * scale + bias


def layer_normalization(x: Any, scale: Any, bias: Any = None, *, axis: int, epsilon: float) -> Any:
    y, mean, inverse = _standardized(x, axis, epsilon)
    return y * scale if bias is None else y * scale + bias, mean, inverse


def local_response_normalization(x: Any, alpha: float, beta: float, bias: float, size: int) -> Any:
    channels = np.arange(x.shape[1])
    offsets = channels - channels[:, None]
    near = (-((size - 1) // 2) <= offsets) & (offsets <= size // 2)
    return x / (bias + alpha / size * jnp.einsum("cd,nd...->nc...", near.astype(float), x**2)) ** beta
