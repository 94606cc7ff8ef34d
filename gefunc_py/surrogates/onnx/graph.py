"""Runs an ONNX graph on JAX's arrays, by the table of operations."""

from __future__ import annotations

import functools
import inspect
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import onnx
from onnx import AttributeProto, defs, helper, numpy_helper

from gefunc_py.errors import GefuncError
from gefunc_py.surrogates import advice
from gefunc_py.surrogates.arrays import is_real, is_traced
from gefunc_py.surrogates.onnx.operations import EXPANDED, KINKED, RULES
from gefunc_py.surrogates.onnx.values import UnsupportedForm, numpy_type

# These choose a precision or an order of work, or serve only in training.
_IGNORED = {"stash_type", "saturate", "round_mode", "momentum", "seed", "sorted", "storage_order"}
_REMEDY = "Replace that part of the model, or call the model through gf.blackbox."


class ShapesDoNotFit(GefuncError):
    """An operation fails on the arrays that reach it."""


def nodes(body: Any) -> Iterator[onnx.NodeProto]:
    """Yield the nodes of a graph or a function, and of the graphs inside them."""
    for node in body.node:
        yield node
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from nodes(attribute.g)


def used_names(body: Any) -> set[str]:
    inner = [a.g for node in nodes(body) for a in node.attribute if a.HasField("g")]
    results = {getattr(output, "name", output) for graph in (body, *inner) for output in graph.output}
    return (results | {name for node in nodes(body) for name in node.input}) - {""}


def _domain(item: Any) -> str:
    return "" if item.domain == "ai.onnx" else item.domain


def _name(node: onnx.NodeProto) -> str:
    return f"{_domain(node)}.{node.op_type}".lstrip(".")


def _versions(owner: Any) -> dict[str, int]:
    return {_domain(entry): entry.version for entry in owner.opset_import}


@functools.cache
def _keywords(rule: Callable[..., Any]) -> set[str]:
    return set(inspect.signature(rule).parameters)


def _resolved(node: onnx.NodeProto, given: Mapping[str, AttributeProto]) -> onnx.NodeProto:
    """Copy a node of a function, with the attributes of the call in place of references to them."""
    copy = onnx.NodeProto()
    copy.CopyFrom(node)
    del copy.attribute[:]
    for attribute in node.attribute:
        source = given.get(attribute.ref_attr_name) if attribute.ref_attr_name else attribute
        if source is not None:
            added = copy.attribute.add()
            added.CopyFrom(source)
            added.name = attribute.name
            if added.HasField("g"):
                inner = [_resolved(part, given) for part in added.g.node]
                del added.g.node[:]
                added.g.node.extend(inner)
    return copy


def _type(value: Any) -> bytes:
    if value is None:
        return onnx.TypeProto().SerializeToString()
    code = helper.np_dtype_to_tensor_dtype(np.dtype(value.dtype))
    return helper.make_tensor_type_proto(code, value.shape).SerializeToString()


def _definition(node: onnx.NodeProto, schema: Any, version: int, inputs: Sequence[Any]) -> onnx.FunctionProto:
    """Return the standard's definition of an operation in terms of simpler ones."""
    varies = schema.has_context_dependent_function
    offered = schema.context_dependent_function_opset_versions if varies else schema.function_opset_versions
    version = max((v for v in offered if v <= version), default=min(offered))
    if varies:
        arguments = version, node.SerializeToString(), list(map(_type, inputs))
        text = schema.get_context_dependent_function_with_opset_version(*arguments)
    else:
        text = schema.get_function_with_opset_version(version)
    if not text:
        raise UnsupportedForm("these inputs and attributes")
    return onnx.FunctionProto.FromString(text)


class OnnxGraph:
    """A model as a function from its inputs to the list of its outputs.

    With `decimal`, a float32 attribute such as 0.1 stands for the float64 that is written the same way.
    """

    def __init__(self, model: onnx.ModelProto, name: str, decimal: bool = False) -> None:
        self.name = name
        self.kinks: set[str] = set()  # the operations with kinks that the inputs have reached so far
        self._model, self._decimal = model, decimal
        self._functions = {(f.domain, f.name, f.overload): f for f in model.functions}
        self._refuse_unknown()
        try:
            self._weights = self._initializers(model.graph)
            self.inputs = [entry for entry in model.graph.input if entry.name not in self._weights]
            for entry in (*self.inputs, *model.graph.output):
                if not entry.type.HasField("tensor_type") and entry.type.WhichOneof("value"):
                    raise UnsupportedForm(f"{entry.name!r}, which is not an array")
            self.dtypes = [numpy_type(entry.type.tensor_type.elem_type) for entry in self.inputs]
        except UnsupportedForm as error:
            raise GefuncError(f"{name} cannot be imported with {error}. {_REMEDY}") from None

    def _refuse_unknown(self) -> None:
        model = self._model
        found = (node for body in (model.graph, *model.functions) for node in nodes(body))
        names = {_name(n) for n in found if (n.domain, n.op_type, n.overload) not in self._functions}
        unknown = sorted(names - RULES.keys() - EXPANDED)
        if trees := [name for name in unknown if "TreeEnsemble" in name]:
            raise advice.tree_error(f"{self.name} ({trees[0]})")
        if unknown:
            listed = ", ".join(unknown)
            raise GefuncError(f"{self.name} uses {listed}, which gf.surrogate does not support. {_REMEDY}")
        if (version := _versions(model).get("", 0)) > defs.onnx_opset_version():
            raise GefuncError(
                f"{self.name} uses opset {version}, and onnx {onnx.__version__} knows those up to "
                f"{defs.onnx_opset_version()}. Run: pip install --upgrade onnx"
            )

    def __call__(self, *inputs: Any) -> list[Any]:
        scope = ChainMap({e.name: a for e, a in zip(self.inputs, inputs, strict=True)}, self._weights)
        return self._run(self._model.graph, scope, _versions(self._model))

    def jitted(self, fixed: Mapping[int, Any]) -> Callable[..., list[Any]]:
        """Return the model under `jax.jit`, with the inputs at these positions held constant."""

        def function(*given: Any) -> list[Any]:
            return self(*(fixed.get(k, a) for k, a in enumerate(given)))

        function.__name__ = advice.IMPORTED_GRAPH
        return jax.jit(function)

    def _number(self, value: float) -> float:
        return float(str(np.float32(value))) if self._decimal else value

    def _array(self, tensor: onnx.TensorProto) -> Any:
        kind = np.float64 if tensor.data_type == tensor.BFLOAT16 else numpy_type(tensor.data_type)
        array = numpy_helper.to_array(tensor)
        if tensor.data_type == tensor.FLOAT and array.shape == ():
            return np.asarray(self._number(array.item()))
        return array.astype(kind)

    def _initializers(self, graph: onnx.GraphProto) -> dict[str, Any]:
        if graph.sparse_initializer:
            raise UnsupportedForm("weights that are stored as sparse tensors")
        return {tensor.name: self._array(tensor) for tensor in graph.initializer}

    def _attribute(self, attribute: AttributeProto, scope: ChainMap, versions: dict[str, int]) -> Any:
        def convert(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(convert, value))
            if isinstance(value, onnx.GraphProto):
                names, outer = [e.name for e in value.input], scope.new_child(self._initializers(value))
                return lambda *a: self._run(
                    value, outer.new_child(dict(zip(names, a, strict=True))), versions
                )
            plain = {float: self._number, bytes: bytes.decode, onnx.TensorProto: self._array}
            return plain[type(value)](value) if type(value) in plain else value  # type: ignore[operator]

        return convert(helper.get_attribute_value(attribute))

    def _run(self, body: Any, scope: ChainMap, versions: dict[str, int]) -> list[Any]:
        used = used_names(body)
        for node in body.node:
            count = max((k + 1 for k, name in enumerate(node.output) if name in used), default=0)
            if not count:
                continue
            inputs = [scope[name] if name else None for name in node.input]
            try:
                results = self._apply(node, inputs, count, scope, versions)
                if len(results) < count:
                    raise UnsupportedForm(f"its output number {count}")
            except UnsupportedForm as error:
                raise GefuncError(
                    f"{self.name} uses {_name(node)} with {error}, which gf.surrogate does not support. "
                    f"{_REMEDY}"
                ) from None
            except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
                shapes = ", ".join(str(a.shape) for a in jax.tree.leaves(inputs))
                raise ShapesDoNotFit(
                    f"{self.name} fails in {_name(node)}, on arrays of shapes {shapes}: "
                    f"{advice.gist(error)}. Check the arguments."
                ) from error
            scope.update(zip(node.output, results, strict=False))
        return [scope[getattr(output, "name", output)] for output in body.output]

    def _apply(
        self, node: onnx.NodeProto, inputs: list[Any], count: int, scope: ChainMap, versions: dict[str, int]
    ) -> Sequence[Any]:
        if function := self._functions.get((node.domain, node.op_type, node.overload)):
            return self._call(function, node, inputs, {a.name: a for a in function.attribute_proto}, versions)
        name, version = _name(node), versions.get(_domain(node), 1)
        if not defs.has(node.op_type, version, _domain(node)):
            raise UnsupportedForm(f"opset {version}")
        schema: Any = defs.get_schema(node.op_type, version, _domain(node))
        defaults = {key: a.default_value for key, a in schema.attributes.items() if a.default_value.type}
        is_bent = name == "Elu" and any(a.f != 1 for a in node.attribute)
        if (name in KINKED or is_bent) and any(is_traced(a) and is_real(a) for a in inputs):
            self.kinks.add(node.op_type)
        if name not in RULES:
            if not (schema.has_function or schema.has_context_dependent_function):
                raise UnsupportedForm(f"opset {version}")
            return self._call(_definition(node, schema, version, inputs), node, inputs, defaults, versions)

        rule = RULES[name]
        keywords = _keywords(rule)
        given = {a.name: a for a in node.attribute if a.name not in _IGNORED}
        if unknown := sorted(given.keys() - keywords):
            raise UnsupportedForm(f"the attribute {unknown[0]}")
        options = {"version": version, "outputs": len(node.output)}
        options |= {key: self._attribute(a, scope, versions) for key, a in (defaults | given).items()}
        options = {key: value for key, value in options.items() if key in keywords}
        if is_traced(inputs) or any(a.HasField("g") for a in node.attribute):
            results = rule(*inputs, **options)
        else:
            with jax.core.eval_context(), np.errstate(all="ignore"):
                results = jax.tree.map(np.asarray, rule(*inputs, **options))
        return results if isinstance(results, tuple) else (results,)

    def _call(
        self,
        function: onnx.FunctionProto,
        node: onnx.NodeProto,
        inputs: list[Any],
        defaults: dict[str, AttributeProto],
        versions: dict[str, int],
    ) -> list[Any]:
        given = defaults | {attribute.name: attribute for attribute in node.attribute}
        parts = [_resolved(part, given) for part in function.node]
        wanted = function.output[: len(node.output)]
        scope = dict.fromkeys([*function.input, *wanted]) | dict(zip(function.input, inputs, strict=False))
        body = onnx.FunctionProto(node=parts, output=wanted)
        return self._run(body, ChainMap(scope), versions | _versions(function))
