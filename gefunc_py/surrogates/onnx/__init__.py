"""Imports ONNX models as JAX functions."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import onnx
from onnx import helper

from gefunc_py.errors import GefuncError
from gefunc_py.surrogates import advice, proof
from gefunc_py.surrogates.arrays import as_array, float64, is_real, is_traced
from gefunc_py.surrogates.onnx import cases
from gefunc_py.surrogates.onnx.graph import OnnxGraph, ShapesDoNotFit, nodes
from gefunc_py.surrogates.onnx.reading import read

_GUESSES = (3, 32)  # lengths to try for the axes that a model leaves open


def _precision(model: onnx.ModelProto) -> Any:
    graph = model.graph
    codes = {entry.type.tensor_type.elem_type for entry in (*graph.input, *graph.output)}
    codes |= {a.i for node in nodes(graph) for a in node.attribute if a.name == "to"}
    narrow = (onnx.TensorProto.FLOAT16, np.float16), (onnx.TensorProto.FLOAT, np.float32)
    return next((kind for code, kind in narrow if code in codes), np.float64)


def _onnx_runtime(model: onnx.ModelProto) -> Any:
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])


def _evaluator(model: onnx.ModelProto) -> Any:
    from onnx.inliner import inline_local_functions
    from onnx.reference import ReferenceEvaluator

    return ReferenceEvaluator(inline_local_functions(model) if model.functions else model)


class OnnxSurrogate:
    def __init__(self, source: Any) -> None:
        self._model, self._name = read(source)
        self._graph = OnnxGraph(self._model, self._name)
        self._declared = [cases.declared_shape(entry) for entry in self._graph.inputs]
        self._proved: dict[Any, Callable[..., Any]] = {}
        self._warned: set[str] = set()
        if all(kind.kind == "f" for kind in self._graph.dtypes) and None not in self._declared:
            for size in _GUESSES:  # if none suits, the first call gives the shapes
                with suppress(proof.OriginalFails, ShapesDoNotFit), float64():
                    self._function(self._example(size))
                    break

    def __repr__(self) -> str:
        return f"<surrogate of {self._name}: {self._signature()}>"

    def _signature(self) -> str:
        shapes = ("any shape" if d is None else f"({', '.join(map(str, d))})" for d in self._declared)
        return " and ".join(f"{e.name} {s}" for e, s in zip(self._graph.inputs, shapes, strict=True))

    def _example(self, size: int) -> list[Any]:
        shapes = ([size if isinstance(n, str) else n for n in d or ()] for d in self._declared)
        return [np.zeros(shape, kind) for shape, kind in zip(shapes, self._graph.dtypes, strict=True)]

    def _original(self, start: Callable[[onnx.ModelProto], Any]) -> proof.Model:
        """Return the model on a runtime. That starts at the first call, where `proof` catches its errors."""
        runtime, entries = functools.cache(lambda: start(self._model)), self._graph.inputs
        types = {e.name: helper.tensor_dtype_to_np_dtype(e.type.tensor_type.elem_type) for e in entries}
        return lambda *inputs: runtime().run(
            None, {n: np.asarray(a, t) for (n, t), a in zip(types.items(), inputs, strict=True)}
        )

    def _function(self, inputs: Sequence[Any]) -> Callable[..., Any]:
        """Return the graph, once it has matched the original on arrays like these, of any batch size.

        Integers that are known stay constants, because they may be sizes or axes.
        """
        fixed = {k: a for k, a in enumerate(inputs) if not is_real(a) and not is_traced(a)}
        key = tuple((a.shape, a.tobytes()) if k in fixed else a.shape[1:] for k, a in enumerate(inputs))
        if key in self._proved:
            return self._proved[key]
        function = self._graph.jitted(fixed)
        like = [fixed.get(k, np.ones(a.shape, a.dtype)) for k, a in enumerate(inputs)]
        jax.eval_shape(function, *like)  # a refusal by name comes before any complaint of the runtime
        self._prove(function, like)
        advice.warn_of_kinks(self._name, self._graph.kinks - self._warned)
        self._warned |= self._graph.kinks
        return self._proved.setdefault(key, function)

    def _prove(self, function: proof.Model, like: list[Any]) -> None:
        """ONNX Runtime lacks the newest opsets and many float64 operations, and only approximates the tails
        of a sigmoid. So ONNX's own evaluator may vouch for the function in its place."""
        precision, found = _precision(self._model), []
        tolerance = proof.TOLERANCES[precision]
        for original in map(self._original, (_onnx_runtime, _evaluator)):
            try:
                found.append(proof.mismatch(function, original, proof.trials(like), tolerance, precision))
            except proof.OriginalFails as error:
                failure = error
            if None in found:
                return
        raise proof.mismatch_error(self._name, str(found[0])) if found else failure

    def _run(self, *inputs: Any) -> list[Any]:
        try:
            return self._function(inputs)(*inputs)
        except proof.OriginalFails as error:
            raise GefuncError(
                f"{self._name} cannot be checked against its own predictions, because it does not run on "
                f"arrays of shapes {', '.join(str(a.shape) for a in inputs)}: {advice.gist(error)}. Check "
                'the shapes, and that ONNX Runtime is installed: pip install "gefunc-py[onnx]"'
            ) from error

    def _has_separate_rows(self) -> bool:
        return proof.has_separate_rows(self._run, self._example(_GUESSES[0]))

    def _argument(self, value: Any, place: int) -> Any:
        array, kind = as_array(value, self._name), self._graph.dtypes[place]
        if is_real(array) and kind.kind != "f":
            raise GefuncError(
                f"{self._name} takes {kind} for its input {self._graph.inputs[place].name}, and was given "
                "real numbers. Pass a constant array of that type, not a variable."
            )
        return array.astype(kind)

    def __call__(self, *arguments: Any) -> Any:
        with float64():
            if len(arguments) != len(self._declared):
                raise GefuncError(
                    f"{self._name} takes {self._signature()}, and was given {len(arguments)} arrays."
                )
            inputs = [self._argument(value, k) for k, value in enumerate(arguments)]
            shapes = [a.shape for a in inputs]
            function = cases.adapted(self._run, self._declared, shapes, self._has_separate_rows)
            if function is None:
                raise GefuncError(
                    f"{self._name} takes {self._signature()}, and was given "
                    f"{' and '.join(map(str, shapes))}. Put the features on the last axis, as "
                    "jnp.stack([a, b], axis=-1) does."
                )
            results = tuple(map(jnp.asarray, function(*inputs)))
            return results if len(results) > 1 else results[0]
