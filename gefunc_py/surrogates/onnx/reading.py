"""Reads an ONNX model into a checked copy, in evaluation mode."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import onnx
from onnx import external_data_helper

from gefunc_py.errors import GefuncError
from gefunc_py.surrogates.advice import gist
from gefunc_py.surrogates.onnx.graph import nodes, used_names


def _load(path: Path) -> onnx.ModelProto:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise GefuncError(
            f"{path} cannot be read: {error.strerror}. Give the path of an ONNX file."
        ) from None
    try:
        model = onnx.load_model_from_string(content)
    except Exception:  # protobuf's DecodeError
        model = onnx.ModelProto()
    if not model.graph.output:
        raise GefuncError(
            f"{path} is not an ONNX file, or is cut short. Export the model to ONNX, or load it yourself and "
            "pass the object. gf.surrogate never opens a pickle."
        )
    try:
        onnx.load_external_data_for_model(model, str(path.absolute().parent))
    except Exception as error:
        raise GefuncError(
            f"The weights of {path} are in another file, which cannot be read: {gist(error)}. Keep the "
            "files of an export together in one folder."
        ) from error
    return model


def _stop_training(body: Any) -> None:
    """Turn training off. If the mode is an input, or its statistics are used, it stays to be refused."""
    used = used_names(body)
    constants = {tensor.name for tensor in getattr(body, "initializer", ())}
    constants |= {node.output[0] for node in nodes(body) if node.op_type == "Constant"}
    for node in nodes(body):
        if node.op_type == "Dropout" and constants & set(node.input[2:]) and used.isdisjoint(node.output[1:]):
            del node.input[2:]
        if node.op_type == "BatchNormalization" and used.isdisjoint(node.output[1:]):
            del node.output[1:]
            for attribute in node.attribute:
                if attribute.name == "training_mode":
                    attribute.i = 0


def _replace_erfc(graph: onnx.GraphProto) -> None:
    """Keras writes GELU with Erfc, which is no operation of ONNX, so that no runtime would take the file."""
    for place, node in reversed(list(enumerate(graph.node))):
        if (node.domain, node.op_type) == ("", "Erfc"):
            (x,), (y,) = node.input, node.output
            one = onnx.helper.make_tensor(f"{y}/one", graph.output[0].type.tensor_type.elem_type, (), [1])
            graph.initializer.append(one)
            node.CopyFrom(onnx.helper.make_node("Sub", [one.name, f"{y}/erf"], [y]))
            graph.node.insert(place, onnx.helper.make_node("Erf", [x], [f"{y}/erf"]))


def _check_order(graph: onnx.GraphProto, name: str) -> None:
    defined = {"", *(entry.name for entry in (*graph.input, *graph.initializer))}
    defined |= {tensor.values.name for tensor in graph.sparse_initializer}
    steps = [*((n.input, n.output) for n in graph.node), ([entry.name for entry in graph.output], ())]
    for inputs, outputs in steps:
        if missing := set(inputs) - defined:
            raise GefuncError(f"{name} uses {min(missing)!r} before it computes it. Export the model again.")
        defined.update(outputs)


def read(source: Any) -> tuple[onnx.ModelProto, str]:
    """Return the model, and the name by which messages call it."""
    if isinstance(source, str | os.PathLike):
        model, name = _load(Path(source)), os.fspath(source)
    else:
        model, name = onnx.ModelProto(), "The ONNX model"
        model.CopyFrom(source)
    if not model.graph.output:
        raise GefuncError(f"{name} has no outputs. Export the model again.")
    if any(map(external_data_helper.uses_external_data, model.graph.initializer)):
        raise GefuncError(f"{name} keeps its weights in a file that was not loaded. Pass the model's path.")
    _check_order(model.graph, name)
    _replace_erfc(model.graph)
    for body in (model.graph, *model.functions):
        _stop_training(body)
    return model, name
