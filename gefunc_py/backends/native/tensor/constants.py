"""Constant folding computes the values that are known at build time."""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from gefunc_py.backends.native.tensor.graph import Node
from gefunc_py.backends.native.tensor.ops import ELEMENTWISE, Op
from gefunc_py.jaxpr.basics import reachable

EVALUATED = ELEMENTWISE | {Op.IOTA, Op.VIEW, Op.RESHAPE, Op.CONCATENATE}


def evaluate(node: Node) -> np.ndarray | None:
    """Return the node's value, perhaps as a read-only broadcast, or None if it is not known."""
    if node.table_size is None:
        return None
    known: dict[Node, np.ndarray] = {}
    for each in sorted(reachable([node], lambda n: n.operands), key=lambda n: n.serial):
        if (value := _value(each, [known[operand] for operand in each.operands])) is None:
            return None
        known[each] = value
    return known[node]


def fold(op: Op, dtype: np.dtype, operands: list[np.ndarray]) -> np.ndarray | None:
    """Compute an elementwise operation, where NumPy is sure to give what XLA does."""
    with np.errstate(all="ignore"):
        if op == Op.SELECT:
            return np.where(*operands)
        if op == Op.CONVERT:
            saturates = operands[0].dtype.kind == "f" and dtype.kind in "iu"
            return None if saturates else operands[0].astype(dtype)
        rule = op.formula(operands[0].dtype)
        return np.asarray(rule.fold(*operands), dtype) if rule and rule.fold else None


def _value(node: Node, operands: list[np.ndarray]) -> np.ndarray | None:
    if node.op == Op.CONSTANT:
        return node.attributes
    if node.op == Op.IOTA:
        return np.arange(node.size, dtype=node.dtype)
    if node.op == Op.RESHAPE:
        return operands[0].reshape(node.shape)
    if node.op == Op.CONCATENATE:
        return np.concatenate(operands, node.attributes)
    if node.op == Op.VIEW:
        (source,) = operands
        steps = [0] * len(node.shape)
        for (_, terms), step in zip(node.attributes, source.strides, strict=True):
            for axis, stride in terms:
                steps[axis] += stride * step
        starts: tuple[Any, ...] = (*(slice(offset, None) for offset, _ in node.attributes), ...)
        return np.lib.stride_tricks.as_strided(source[starts], node.shape, steps, writeable=False)
    if node.op in (Op.DIVIDE, Op.REMAINDER) and node.dtype.kind in "iu" and (operands[1] > 0).all():
        rest = np.fmod(*operands)
        return np.asarray(rest if node.op == Op.REMAINDER else (operands[0] - rest) // operands[1])
    return fold(node.op, node.dtype, operands)


def splat(node: Node) -> Node | None:
    """Return the scalar that every element of the node equals, when the graph shows one."""
    if node.op in (Op.VIEW, Op.RESHAPE) and not node.operands[0].shape:
        return node.operands[0]
    return None if node.shape else node


def number(node: Node) -> float | int | None:
    """Return the constant that every element of the node equals, if there is one."""
    scalar = splat(node)
    return scalar.attributes.item() if scalar is not None and scalar.op == Op.CONSTANT else None


def digest(values: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data).digest()


def repeats(values: np.ndarray, axis: int) -> bool:
    """Tell whether the array is the same, bit for bit, all along the axis."""
    bits = np.moveaxis(values.view(f"u{values.itemsize}"), axis, 0)
    return bool((bits[-1] == bits[0]).all() and (bits == bits[0]).all())


def progression(values: np.ndarray) -> tuple[int, int] | None:
    """Return the start and the step of a vector of evenly spaced integers."""
    if values.dtype.kind not in "iu" or values.ndim != 1 or values.size < 2:
        return None
    start, step = int(values[0]), int(values[1]) - int(values[0])
    if max(abs(start), abs(int(values[-1]))) >= 2**40 or start + step * (values.size - 1) != int(values[-1]):
        return None
    return (start, step) if (np.diff(values.astype(np.int64)) == step).all() else None
