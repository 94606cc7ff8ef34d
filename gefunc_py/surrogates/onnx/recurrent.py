"""Recurrent layers. They differ only in the cell, which takes one step from the weighted input `wx`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gefunc_py.surrogates.onnx.layers import ACTIVATIONS
from gefunc_py.surrogates.onnx.values import UnsupportedForm

Function = Callable[..., Any]
_GATES = {"Tanh": lambda x: jnp.tanh(x), **ACTIVATIONS}


def _activation(name: str, numbers: dict[str, Iterator[float]], clip: float | None) -> Function:
    """Find an activation by name. It takes from the lists of alphas and betas only what it needs."""
    function = next((f for key, f in _GATES.items() if key.lower() == name.lower()), None)
    if function is None:
        raise UnsupportedForm(f"the activation {name}")
    parameters = inspect.signature(function).parameters
    options = {key: next(numbers[key], parameters[key].default) for key in numbers if key in parameters}
    return lambda x: function(x if clip is None else jnp.clip(x, -clip, clip), **options)


def _layer(cell: Function, defaults: list[str], states: int) -> Function:
    def rule(
        x: Any,
        w: Any,
        r: Any,
        b: Any = None,
        lengths: Any = None,
        *rest: Any,
        direction: str,
        layout: int = 0,
        hidden_size: int = 0,
        activations: Any = None,
        activation_alpha: Any = (),
        activation_beta: Any = (),
        clip: float | None = None,
        linear_before_reset: int = 0,
        input_forget: int = 0,
    ) -> Any:
        x = x.swapaxes(0, 1) if layout else x
        (steps, batch, _), (directions, gates, size) = x.shape, r.shape
        *given, peepholes = [*rest, None, None, None][: states + 1]
        zeros = np.zeros((directions, batch, size))
        starts: Any = [zeros if s is None else s.swapaxes(0, 1) if layout else s for s in given]
        b = np.zeros((directions, 2 * gates)) if b is None else b
        numbers = {"alpha": iter(activation_alpha), "beta": iter(activation_beta)}
        functions = [_activation(name, numbers, clip) for name in activations or defaults * directions]
        live = None if lengths is None else (np.arange(steps)[:, None] < lengths)[..., None]
        variant = linear_before_reset or input_forget  # the one option of a GRU, or of an LSTM

        def run(k: int) -> Any:
            own = functions[k * len(defaults) :][: len(defaults)]
            peephole = None if peepholes is None else peepholes[k].reshape(3, size)

            def step(state: Any, now: Any) -> Any:
                wx, alive = now
                new = cell(wx, state, r[k].T, b[k, gates:], own, variant, peephole)
                if alive is None:
                    return new, new[0]
                kept = jax.tree.map(lambda a, c: jnp.where(alive, a, c), new, state)
                return kept, jnp.where(alive, new[0], 0)

            wx = jnp.matmul(x, w[k].T) + b[k, :gates]
            backwards = k == 1 or direction == "reverse"
            last, every = jax.lax.scan(step, tuple(s[k] for s in starts), (wx, live), reverse=backwards)
            return every, *last

        every, *last = map(jnp.stack, zip(*map(run, range(directions)), strict=True))
        if layout:
            return every.transpose(2, 1, 0, 3), *(state.swapaxes(0, 1) for state in last)
        return every.swapaxes(0, 1), *last

    return rule


def _rnn_cell(wx: Any, state: Any, r: Any, bias: Any, functions: Any, *_: Any) -> Any:
    return (functions[0](wx + state[0] @ r + bias),)


def _gru_cell(wx: Any, state: Any, r: Any, bias: Any, functions: Any, reset_after: int, _: Any) -> Any:
    (h,), (f, g), n = state, functions, 2 * len(r)
    update, reset = jnp.split(f(wx[:, :n] + h @ r[:, :n] + bias[:n]), 2, axis=1)
    past = reset * (h @ r[:, n:] + bias[n:]) if reset_after else (reset * h) @ r[:, n:] + bias[n:]
    return ((1 - update) * g(wx[:, n:] + past) + update * h,)


def _lstm_cell(wx: Any, state: Any, r: Any, bias: Any, functions: Any, coupled: int, peephole: Any) -> Any:
    (hidden, memory), (f, g, h) = state, functions
    inward, outward, forget, candidate = jnp.split(wx + hidden @ r + bias, 4, axis=1)
    if peephole is not None:
        inward, forget = inward + peephole[0] * memory, forget + peephole[2] * memory
    memory = (1 - f(inward) if coupled else f(forget)) * memory + f(inward) * g(candidate)
    return f(outward if peephole is None else outward + peephole[1] * memory) * h(memory), memory


rnn = _layer(_rnn_cell, ["Tanh"], 1)
gru = _layer(_gru_cell, ["Sigmoid", "Tanh"], 1)
lstm = _layer(_lstm_cell, ["Sigmoid", "Tanh", "Tanh"], 2)
