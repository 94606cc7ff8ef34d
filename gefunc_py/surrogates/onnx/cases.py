"""Lets a graph take arrays with more or fewer leading axes than it declares."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import onnx

from gefunc_py.surrogates.onnx.values import namespace

Declared = tuple[int | str, ...]  # a string names an axis of any length
Function = Callable[..., list[Any]]


def declared_shape(entry: onnx.ValueInfoProto) -> Declared | None:
    tensor = entry.type.tensor_type
    if not tensor.HasField("shape"):
        return None
    fixed = [axis.HasField("dim_value") and axis.dim_value >= 0 for axis in tensor.shape.dim]
    return tuple(
        a.dim_value if f else a.dim_param or "any" for a, f in zip(tensor.shape.dim, fixed, strict=True)
    )


def _fits(shape: Sequence[int], declared: Declared | None) -> bool:
    return declared is None or (
        len(shape) == len(declared)
        and all(isinstance(d, str) or d == n for n, d in zip(shape, declared, strict=True))
    )


def mapped(function: Function, axes: int) -> Function:
    return functools.reduce(lambda f, _: jax.vmap(f), range(axes), function)


def each_case(function: Function, axes: int, size: int = 1) -> Function:
    """Map a function of a batch of `size` cases over leading axes. Copies of one case fill each batch."""

    def one_case(*inputs: Any) -> list[Any]:
        results = function(*(namespace(x).broadcast_to(x, (size, *x.shape)) for x in inputs))
        return [y[0] if y.shape[:1] == (size,) else y for y in results]

    return mapped(one_case, axes)


def adapted(
    function: Function,
    declared: Sequence[Declared | None],
    shapes: Sequence[tuple[int, ...]],
    has_separate_rows: Callable[[], bool],
) -> Function | None:
    """Adapt a function with these declared shapes to arrays of the given ones, or return None."""
    if all(map(_fits, shapes, declared)):
        return function
    known = [d for d in declared if d is not None]
    if len(known) < len(declared):
        return None

    def leading(cores: Sequence[Declared]) -> int | None:
        """Count the axes in front of these shapes, or return None if the arrays disagree on them."""
        count = len(shapes[0]) - len(cores[0])
        same = all(
            s[:count] == shapes[0][:count] and _fits(s[count:], c) for s, c in zip(shapes, cores, strict=True)
        )
        return count if count >= 0 and same else None

    if (count := leading(known)) is not None:
        return mapped(function, count)
    if not all(known) or (count := leading([d[1:] for d in known])) is None:
        return None
    sizes = {d[0] for d in known if isinstance(d[0], int)}
    if sizes <= {1}:
        return each_case(function, count)
    if len(sizes) == 1 and len(known[0]) > 1 and has_separate_rows():
        return each_case(function, count, *sizes)
    return None
