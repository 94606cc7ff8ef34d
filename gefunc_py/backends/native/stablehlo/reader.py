"""JAX lowers a kernel to StableHLO, where other libraries' primitives have vanished. This reads it."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxlib.mlir import ir

from gefunc_py.autodiff.kernels import Kernel
from gefunc_py.backends.native.stablehlo import complex_rules, lapack, products, rules, windows
from gefunc_py.backends.native.stablehlo.batches import Batch, Marker, read_mark
from gefunc_py.backends.native.stablehlo.complex_rules import Pair, Value
from gefunc_py.backends.native.stablehlo.operation import Operation, array_type
from gefunc_py.backends.native.tensor.builder import Builder
from gefunc_py.backends.native.tensor.graph import Node, Region, Type, Unsupported
from gefunc_py.backends.native.tensor.ops import Op
from gefunc_py.model.origin import first_user_line

_RULES = {**rules.RULES, **products.RULES, **windows.RULES, **lapack.RULES}
_TRANSPARENT = frozenset({"optimization_barrier", "sharding_constraint", "Sharding", "LayoutConstraint"})


class StableHLO(NamedTuple):
    """The module's main function takes the tables, and then the kernel's vectors x, p and v."""

    module: Any
    tables: list[np.ndarray]
    vectors: list[jax.ShapeDtypeStruct]
    batches: dict[str, Batch]  # by the names of their marks


def to_stablehlo(kernel: Kernel) -> StableHLO:
    marker = Marker()
    return _lower(kernel.jaxpr, marker.run)._replace(batches=marker.batches)


def _lower(closed: ClosedJaxpr, run: Callable[[ClosedJaxpr, Sequence[Any]], list[Any]]) -> StableHLO:
    tables = {k: np.asarray(value) for k, value in enumerate(closed.consts) if _is_numeric(value)}

    def program(given: dict[int, Any], *vectors: Any) -> Any:
        consts = [given.get(k, value) for k, value in enumerate(closed.consts)]
        return run(ClosedJaxpr(closed.jaxpr, consts), vectors)

    shapes = {k: jax.ShapeDtypeStruct(table.shape, table.dtype) for k, table in tables.items()}
    vectors = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in closed.in_avals]
    with jax.enable_x64(True):
        traced = jax.jit(program, keep_unused=True).trace(shapes, *vectors)
        try:
            module = traced.lower(lowering_platforms=("cpu",)).compiler_ir("stablehlo")
        except NotImplementedError as error:
            raise Unsupported(f"an operation that JAX cannot lower ({error})") from error
    return StableHLO(module, list(tables.values()), vectors, {})


def to_graph(source: StableHLO) -> Region:
    b, vectors = Builder(), zip("xpv", source.vectors, strict=True)
    inputs = [b.fresh(Op.INPUT, (), vector.shape, vector.dtype, name) for name, vector in vectors]
    return b.region.close(complex_rules.flatten(_read(source, b, inputs)))


def _read(source: StableHLO, b: Builder, inputs: Sequence[Value]) -> list[Value]:
    reader = _Reader(source, b)
    try:
        return reader.call("main", [*(complex_rules.constant(b, table) for table in source.tables), *inputs])
    except Unsupported as error:
        raise reader.located(str(error)) from None


def _reading(jaxpr: ClosedJaxpr) -> Callable[[Builder, Sequence[Value]], list[Value]]:
    return partial(_read, _lower(jaxpr, lambda closed, arrays: jaxpr_as_fun(closed)(*arrays)))


def _is_numeric(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


class _Reader:
    def __init__(self, source: StableHLO, builder: Builder) -> None:
        self.builder, self._batches = builder, source.batches
        self._functions = {
            ir.StringAttr(op.attributes["sym_name"]).value: op.regions[0]
            for op in (each.operation for each in source.module.body)
            if op.name == "func.func"
        }
        self._values: dict[Any, Value] = {}
        self._stack: list[Any] = []  # the operations being read, outermost first

    def call(self, name: str, arguments: Sequence[Value]) -> list[Value]:
        outer, self._values = self._values, {}
        results = self.inline(self._functions[name], arguments)
        self._values = outer
        return results

    def inline(self, region: Any, arguments: Sequence[Value]) -> list[Value]:
        (block,) = region.blocks
        self._values.update(zip(block.arguments, arguments, strict=True))
        *body, last = (each.operation for each in block)
        for op in body:
            self._stack.append(op)
            results = self._operation(op, [self._values[operand] for operand in op.operands])
            self._stack.pop()
            self._values.update(zip(op.results, results, strict=True))
        return [self._values[operand] for operand in last.operands]

    def _operation(self, op: Any, operands: list[Value]) -> Sequence[Value]:
        name = op.name.partition(".")[2]
        if name == "call":
            return self.call(ir.FlatSymbolRefAttr(op.attributes["callee"]).value, operands)
        if name == "custom_call":
            name = ir.StringAttr(op.attributes["call_target_name"]).value
        if name == "composite":
            name = ir.StringAttr(op.attributes["name"]).value.removeprefix("chlo.")
            if name not in rules.ELEMENTWISE_RULES:
                return self.call(ir.FlatSymbolRefAttr(op.attributes["decomposition"]).value, operands)
        if name in _TRANSPARENT:
            return operands
        if name in self._batches:
            return read_mark(self.builder, self._batches[name], operands, _reading)
        types = [array_type(result.type) for result in op.results]
        if name == "while":
            return self._while(op, operands)
        if name in ("case", "if"):
            return self._case(op, name, operands, types)
        view = Operation(name, op, types, partial(self._combiner, op))
        if any(isinstance(each, Pair) for each in operands) or any(dtype.kind == "c" for _, dtype in types):
            return complex_rules.apply(self.builder, view, operands, _RULES)
        if name not in _RULES:
            raise Unsupported(name)
        results = _RULES[name](self.builder, view, *operands)
        return [results] if isinstance(results, Node) else results

    def _combiner(self, op: Any) -> Region:
        """Read the function of scalars that a reduction, scatter or sort applies."""
        types = [array_type(each.type) for each in op.regions[0].blocks[0].arguments]
        region = self._function(op.regions[0], types)
        if any(node.size != 1 or node.regions or node.op == Op.CALL for node in region.nodes):
            raise Unsupported("a reduction, scatter or sort whose function has arrays or loops in it")
        return region

    def _function(self, region: Any, types: list[Type], fixed: dict[int, Value] | None = None) -> Region:
        """Complex values become two real ones. The `fixed` part of a loop's state is left out."""
        fixed = fixed or {}
        free = [each for k, each in enumerate(types) if k not in fixed]

        def body(*parameters: Node) -> list[Node]:
            given = iter(complex_rules.unflatten(parameters, free))
            arguments = [fixed[k] if k in fixed else next(given) for k in range(len(types))]
            results = self.inline(region, arguments)
            if fixed and len(results) > 1:  # the body, since the state has a changing part too
                results = [result for k, result in enumerate(results) if k not in fixed]
            return complex_rules.flatten(results)

        return self.builder.function(complex_rules.real_types(free), body)

    def _while(self, op: Any, operands: list[Value]) -> list[Value]:
        """JAX passes a loop's constants as state that never changes. Here they stay outside."""
        block = op.regions[1].blocks[0]
        returned = list(block.operations[len(block.operations) - 1].operands)
        types = [array_type(result.type) for result in op.results]
        fixed = {k: operands[k] for k, argument in enumerate(block.arguments) if returned[k] == argument}
        changing = [k for k in range(len(operands)) if k not in fixed]
        if not changing:
            return operands
        regions = [self._function(region, types, fixed) for region in op.regions]
        state = complex_rules.flatten([operands[k] for k in changing])
        final = self.builder.multiple(Op.WHILE, state, [(n.shape, n.dtype) for n in state], None, *regions)
        results = iter(complex_rules.unflatten(final, [types[k] for k in changing]))
        return [fixed[k] if k in fixed else next(results) for k in range(len(operands))]

    def _case(self, op: Any, name: str, operands: list[Value], types: list[Type]) -> list[Value]:
        (index,) = complex_rules.flatten(operands)
        branches = list(op.regions)[:: -1 if name == "if" else 1]
        index = self.builder.convert(index, np.dtype(np.int32))
        if index.op == Op.CONSTANT:
            chosen = int(index.attributes)
            return self.inline(branches[chosen if 0 <= chosen < len(branches) else -1], [])
        regions = [self._function(branch, []) for branch in branches]
        if not types:
            return []
        results = self.builder.multiple(Op.CASE, [index], complex_rules.real_types(types), None, *regions)
        return complex_rules.unflatten(results, types)

    def located(self, what: str) -> Unsupported:
        """Add the user's line, and JAX's name for the operation, such as eig for lapack_dgeev_ffi."""
        locations = " ".join(str(op.location) for op in reversed(self._stack))
        named = re.match(r'loc\("([^"]*)"', locations)
        primitive = named[1].rpartition("/")[2].rstrip(":") if named else ""
        is_new = primitive.isidentifier() and primitive != what
        error = Unsupported(f"{primitive} ({what})" if is_new else what)
        frames = re.findall(r'"([^"]+)":(\d+):\d+', locations)
        error.origin = first_user_line([(_unescape(file), int(line)) for file, line in frames])
        return error


def _unescape(text: str) -> str:
    """MLIR doubles a backslash, and writes other awkward bytes as a backslash and two hex digits."""
    raw = re.sub(
        rb"\\(\\|[0-9A-F]{2})", lambda m: m[1] if m[1] == b"\\" else bytes([int(m[1], 16)]), text.encode()
    )
    return raw.decode(errors="replace")
