"""Imports PyTorch modules as JAX functions, by way of PyTorch's own exporter to ONNX.

A module does not say which shapes it takes, so it is exported and checked for each shape that it is given.
"""

from __future__ import annotations

import copy
import functools
import io
import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import nn

from gefunc_py.errors import GefuncError
from gefunc_py.progress import log, step
from gefunc_py.surrogates import advice, proof
from gefunc_py.surrogates.arrays import as_array, float64, is_real, is_traced
from gefunc_py.surrogates.onnx import cases
from gefunc_py.surrogates.onnx.cases import Function
from gefunc_py.surrogates.onnx.graph import OnnxGraph

_TYPES = {np.float32: torch.float32, np.float64: torch.float64}
_ROWS = 3


def _copy(module: nn.Module, kind: torch.dtype) -> nn.Module:
    """Copy a module in this precision, for evaluation. PyTorch would miss tensors in plain attributes."""
    loose = (t for part in module.modules() for t in vars(part).values() if isinstance(t, torch.Tensor))
    ready = {
        id(t): t.detach().to("cpu", kind if t.is_floating_point() else t.dtype, copy=True) for t in loose
    }
    return copy.deepcopy(module, ready).cpu().to(kind).eval()


@contextmanager
def _computing_in(kind: torch.dtype) -> Iterator[None]:
    """Give this type also to the tensors that a module makes for itself."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(kind)
    try:
        yield
    finally:
        torch.set_default_dtype(default)


@contextmanager
def _silence() -> Iterator[None]:
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(text := io.StringIO()),
            redirect_stderr(text),
        ):
            yield
    finally:
        logging.disable(level)


class _FlatModule(nn.Module):
    """A module whose arguments and results are flat lists of tensors."""

    def __init__(self, module: nn.Module, arguments: Any, precision: Any) -> None:
        super().__init__()
        self.module, self.arguments, self.precision = module, arguments, precision
        self.eval()

    def nested(self, *inputs: Any) -> Any:
        return self.module(*self.arguments.unflatten(inputs))

    def forward(self, *inputs: Any) -> Any:
        return tuple(_flatten(self.nested(*inputs))[0])

    def tensors(self, inputs: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(torch.from_numpy(np.array(a, self.precision if is_real(a) else a.dtype)) for a in inputs)

    def answer(self, *inputs: Any) -> tuple[list[Any], Any]:
        with _computing_in(_TYPES[self.precision]), warnings.catch_warnings(action="ignore"):
            results, structure = _flatten(self.nested(*self.tensors(inputs)))
        return [result.detach().numpy() for result in results], structure

    def predict(self, *inputs: Any) -> list[Any]:
        return self.answer(*inputs)[0]


def _flatten(results: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tuple(results) if isinstance(results, list) else results)


def _likely_shape(module: nn.Module) -> tuple[int, ...] | None:
    """Guess the shape of the input, from the first layer whose sizes imply one."""
    for layer in module.modules():
        if isinstance(layer, nn.Linear):
            return _ROWS, layer.in_features
        if isinstance(layer, nn.RNNBase):
            return _ROWS, _ROWS, layer.input_size
        if isinstance(layer, nn.MultiheadAttention):
            return _ROWS, _ROWS, layer.embed_dim
        if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Conv3d):
            return _ROWS, layer.in_channels, *[8] * len(layer.kernel_size)
    return None


class TorchSurrogate:
    def __init__(self, module: nn.Module) -> None:
        module = getattr(module, "_orig_mod", module)  # what torch.compile was given
        self._name = f"The PyTorch model {type(module).__name__}"
        if isinstance(module, torch.jit.ScriptModule):
            raise GefuncError(
                "A TorchScript module cannot be imported. Pass the torch.nn.Module that it was made from, or "
                "export it to an ONNX file."
            )
        if any(map(nn.parameter.is_lazy, module.parameters())):
            raise GefuncError(
                f"{self._name} has lazy layers with no weights yet. Train it or load them first."
            )
        if any(isinstance(layer, nn.LSTM) and layer.proj_size for layer in module.modules()):
            raise GefuncError(
                f"{self._name} has an LSTM with proj_size, which ONNX cannot express. Write its steps with "
                "LSTMCell and Linear."
            )
        try:
            self._copies: dict[Any, nn.Module] = {np.float64: _copy(module, torch.float64)}
            if all(p.dtype != torch.float64 for p in module.parameters()):  # its code may insist on float32
                self._copies[np.float32] = _copy(module, torch.float32)
        except Exception as error:
            raise GefuncError(
                f"{self._name} cannot be copied: {advice.gist(error)}. Export it to an ONNX file, and pass "
                "that."
            ) from error
        self._graphs: list[tuple[Any, OnnxGraph]] = []
        self._ready: dict[Any, tuple[Function, Any]] = {}
        self._warned: set[str] = set()
        if shape := _likely_shape(module):  # if it does not suit, the first call gives the shapes
            with suppress(proof.OriginalFails), float64():
                self._function(jax.tree.structure((0,)), [np.zeros(shape)])

    def __repr__(self) -> str:
        return f"<surrogate: {self._name}>"

    def _runnable(self, arguments: Any, like: list[Any]) -> tuple[_FlatModule, list[Any], Any]:
        """Find the most precise copy that takes such arrays. Also return inputs, and its results' tree."""
        errors = []
        for precision, module in self._copies.items():
            flat = _FlatModule(module, arguments, precision)
            for inputs in proof.trials(like):
                try:
                    return flat, inputs, flat.answer(*inputs)[1]
                except Exception as error:
                    errors.append(error)
        raise proof.OriginalFails from errors[0]

    def _export(self, flat: _FlatModule, inputs: list[Any]) -> OnnxGraph:
        """Export with an open number of rows if possible, so that one graph serves tables of any length."""
        options: list[Any] = [None]
        if all(a.ndim == 2 for a in inputs):
            options.insert(0, (tuple({0: torch.export.Dim.AUTO} for _ in inputs),))
        example = flat.tensors(inputs)
        if proof.difference(flat.predict(*inputs), flat.predict(*inputs), proof.TOLERANCES[flat.precision]):
            raise GefuncError(
                f"{self._name} is random even in evaluation mode. Remove its sampling, and give a call of "
                "torch.nn.functional.dropout the argument training=self.training."
            )
        for shapes in options:
            try:
                with step("Exporting from PyTorch"), _computing_in(_TYPES[flat.precision]), _silence():
                    program: Any = torch.onnx.export(
                        flat, example, dynamo=True, optimize=False, dynamic_shapes=shapes
                    )
                    model = program.model_proto
            except Exception as error:
                failure = error
                continue
            return OnnxGraph(model, self._name, decimal=True)
        raise GefuncError(
            f"{self._name} cannot be imported, because PyTorch cannot export it: {advice.gist(failure)}. "
            "Replace that operation. A Python `if` or `while` on a tensor's value can be written with "
            "torch.where."
        ) from failure

    def _mismatch(self, function: Function, flat: _FlatModule, like: list[Any]) -> str | None:
        tolerance = proof.TOLERANCES[flat.precision]
        return proof.mismatch(function, flat.predict, proof.trials(like), tolerance, flat.precision)

    def _reused(self, flat: _FlatModule, like: list[Any]) -> Function | None:
        """Return an earlier export that agrees with PyTorch at these shapes, if there is one."""
        shapes = [a.shape for a in like]
        for arguments, graph in self._graphs:
            if arguments != flat.arguments or graph.dtypes != [a.dtype for a in like]:
                continue
            declared = list(map(cases.declared_shape, graph.inputs))
            if (adapted := cases.adapted(graph.jitted({}), declared, shapes, lambda: False)) is None:
                continue
            with suppress(GefuncError):
                if not self._mismatch(function := jax.jit(adapted), flat, like):
                    return function
                rows = [np.zeros((_ROWS, shape[-1])) for shape in shapes]
                is_table = all(
                    d and len(d) == 2 and len(s) > 2 for d, s in zip(declared, shapes, strict=True)
                )
                if is_table and proof.has_separate_rows(graph.jitted({}), rows):
                    log.warning(
                        "%s does not treat an array of shape %s as rows of a table, and the result is "
                        "PyTorch's. To apply it to each row, reshape the array to two axes, or use "
                        "jax.vmap.",
                        self._name,
                        shapes[0],
                    )
        return None

    def _function(self, arguments: Any, like: list[Any]) -> tuple[Function, Any]:
        """Return a checked function and its results' tree, for arrays that PyTorch takes as they are."""
        key = arguments, tuple((a.shape, a.dtype) for a in like)
        if key not in self._ready:
            with torch.random.fork_rng(devices=[]):
                flat, example, structure = self._runnable(arguments, like)
                if (function := self._reused(flat, like)) is None:
                    graph = self._export(flat, example)
                    if found := self._mismatch(function := graph.jitted({}), flat, like):
                        raise proof.mismatch_error(self._name, found)
                    self._graphs.append((arguments, graph))
                    advice.warn_of_kinks(self._name, graph.kinks - self._warned)
                    self._warned |= graph.kinks
            self._ready[key] = function, structure
        return self._ready[key]

    def _batchings(self, like: list[Any]) -> Iterator[tuple[list[Any], Callable[[Function], Function]]]:
        """Yield the ways to read the arrays: as they are, as one case, and as cases along leading axes."""
        yield like, lambda function: function
        yield [a[None] for a in like], functools.partial(cases.each_case, axes=0)
        for axes in range(1, min(a.ndim for a in like) + 1):
            if len({a.shape[:axes] for a in like}) == 1 and all(a.size for a in like):
                inner = [a[(0,) * axes] for a in like]
                yield inner, functools.partial(cases.mapped, axes=axes)
                yield [a[None] for a in inner], functools.partial(cases.each_case, axes=axes)

    def __call__(self, *given: Any) -> Any:
        with float64():
            leaves, arguments = jax.tree.flatten(given, lambda item: isinstance(item, list))
            if not leaves:
                raise GefuncError(f"{self._name} was given no arrays. Pass those that its `forward` takes.")
            inputs, errors = [as_array(leaf, self._name) for leaf in leaves], []
            floats = [] if all(map(is_real, inputs)) else [[a.astype(float) for a in inputs]]
            for arrays in (*floats, inputs):
                like = [np.zeros(a.shape, a.dtype) if is_real(a) or is_traced(a) else a for a in arrays]
                for inner, adapt in self._batchings(like):
                    try:
                        function, structure = self._function(arguments, inner)
                    except proof.OriginalFails as error:
                        errors.append(error)
                        continue
                    return structure.unflatten(map(jnp.asarray, adapt(function)(*arrays)))
            raise GefuncError(
                f"{self._name} does not run on arrays of shapes {', '.join(str(a.shape) for a in inputs)}: "
                f"{advice.gist(errors[0])}. Give it arrays shaped as in training."
            ) from errors[0]
