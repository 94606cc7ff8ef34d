"""Which axes of a primitive's operands and results run together, as the letters of an einsum say it.

    reduce_sum   ab -> a          dot_general   ab,bc -> ac          cumsum   ab -> ab

A label is a *lane* if the results at each position along it need only the operands at that position, and come
from them in the same way. So `a` is a lane in all three, and `b` in none. An axis has no label if it has
length 1, or if its positions move or are unknown to us. That is always the safe answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from typing import Any

from jax.extend.core import JaxprEqn

from gefunc_py import compat
from gefunc_py.jaxpr.access import Access
from gefunc_py.jaxpr.basics import Shape, shape
from gefunc_py.jaxpr.primitives import facts

Labels = tuple[Hashable, ...]  # one for each axis of an array, or None


@dataclass(frozen=True)
class Axes:
    operands: tuple[Labels, ...]
    results: tuple[Labels, ...]
    coupled: frozenset[Hashable] = frozenset()  # the labels that are no lanes

    def lanes(self, labels: Labels) -> Labels:
        return tuple(None if label in self.coupled else label for label in labels)


def _axes(
    eqn: JaxprEqn,
    operands: Sequence[Iterable[Any]],
    results: Sequence[Iterable[Any]],
    coupled: Iterable[Any] = (),
) -> Axes:
    """Fit labels to an equation. The last list serves all later arrays, and axes past its end get none."""

    def fitted(atoms: Sequence[Any], given: Sequence[Iterable[Any]]) -> tuple[Labels, ...]:
        tables = [dict(enumerate(labels)) for labels in given]
        return tuple(
            tuple(
                tables[min(k, len(tables) - 1)].get(a) if n > 1 else None for a, n in enumerate(shape(atom))
            )
            for k, atom in enumerate(atoms)
        )

    return Axes(fitted(eqn.invars, operands), fitted(eqn.outvars, results), frozenset(coupled))


def _every(eqn: JaxprEqn) -> range:
    return range(max(len(shape(atom)) for atom in (*eqn.invars, *eqn.outvars)))


def _except(eqn: JaxprEqn, moved: Iterable[int], coupled: Iterable[int] = ()) -> Axes:
    """Every array has the same axes, and these have no label."""
    gone = set(moved)
    labels = [None if axis in gone else axis for axis in _every(eqn)]
    return _axes(eqn, [labels], [labels], coupled)


def _leading(eqn: JaxprEqn, count: int) -> Axes:
    return _except(eqn, _every(eqn)[max(count, 0) :])


def _without(labels: Iterable[int], gone: Sequence[int]) -> list[int]:
    return [label for label in labels if label not in gone]


def _reshape(eqn: JaxprEqn) -> Axes:
    """Label a reshape. An axis stays if its length does, and the number of elements before it."""
    old, new = (
        [(math.prod(lengths[:axis]), n) for axis, n in enumerate(lengths)]
        for lengths in (shape(eqn.invars[0]), shape(eqn.outvars[0]))
    )
    kept = set(old) & set(new) if eqn.params["dimensions"] is None else set()
    return _axes(eqn, *([[each if each in kept else None for each in side]] for side in (old, new)))


def _move(eqn: JaxprEqn) -> Axes:
    params, every = eqn.params, _every(eqn)
    old, new = shape(eqn.invars[0]), shape(eqn.outvars[0])
    match eqn.primitive.name:
        case "broadcast_in_dim":
            return _axes(eqn, [params["broadcast_dimensions"]], [every])
        case "transpose":
            return _axes(eqn, [every], [params["permutation"]])
        case "squeeze":
            return _axes(eqn, [every], [_without(every, params["dimensions"])])
        case "reshape":
            return _reshape(eqn)
        case "stack" | "unstack":
            apart, joined = (
                _without(every, [params["axis"]]),
                [None if a == params["axis"] else a for a in every],
            )
            return _axes(eqn, [apart], [joined]) if len(new) > len(old) else _axes(eqn, [joined], [apart])
        case "rev":
            return _except(eqn, params["dimensions"])
        case "concatenate":
            return _except(eqn, [params["dimension"]])
        case "split":
            return _except(eqn, [params["axis"]])
        case "pad":  # a lag keeps the length of its axis, and the meaning of each position
            padded = [axis for axis in every if any(params["padding_config"][axis])]
            return _except(eqn, (axis for axis in padded if old[axis] != new[axis]), padded)
        case "slice" | "tile" if len(old) == len(new):
            return _except(eqn, (axis for axis in every if old[axis] != new[axis]))
    return _axes(eqn, [()], [()])


def _indexed(eqn: JaxprEqn) -> Axes:
    """Label a gather or a scatter: the array's axes by their numbers, and the indices' by negative ones."""
    access, dynamic = Access.of(eqn), eqn.primitive.name.startswith("dynamic")
    along = {k: axis for axis, k in access.batches}
    corners = [] if dynamic else [along.get(k, -1 - k) for k in range(len(shape(eqn.invars[1])) - 1)]
    whole = [axis for axis in access.kept if access.sizes[axis] == access.shape[axis]]
    windows: list[Any] = list(corners)
    for axis, k in zip(access.kept, access.offsets, strict=True):
        windows.insert(k, axis if axis in whole else None)
    array = range(len(access.shape))
    coupled = _without(array, [*whole, *along.values()])
    if facts(eqn).dependence == "read":
        return _axes(eqn, [array, corners], [windows], coupled)
    operands = [array, windows] if dynamic else [array, corners, windows]
    return _axes(eqn, operands, [array], [*coupled, *(label for label in corners if label < 0)])


def _reduction(eqn: JaxprEqn) -> Axes:
    reduced = eqn.params["axes" if "axes" in eqn.params else "dimensions"]
    return _axes(eqn, [_every(eqn)], [_without(_every(eqn), reduced)], reduced)


def _dot(eqn: JaxprEqn) -> Axes:
    (summed, summed_too), (batch, batch_too) = eqn.params["dimension_numbers"]
    shared = dict(zip((*summed_too, *batch_too), (*summed, *batch), strict=True))
    left = range(len(shape(eqn.invars[0])))
    right = [shared.get(axis, -1 - axis) for axis in range(len(shape(eqn.invars[1])))]
    result = [*batch, *_without(left, [*summed, *batch]), *(label for label in right if label < 0)]
    return _axes(eqn, [left, right], [result], summed)


def _sparse_dot(eqn: JaxprEqn) -> Axes:
    """Label the batch axes of a sparse product, which lead in the matrix's arrays, by their numbers there."""
    if facts(eqn).linear is None:
        return _leading(eqn, 0)
    batch, batch_too = eqn.params["dimension_numbers"][1]
    matrix = [axis if axis in batch else None for axis in _every(eqn)]
    dense = list(map(dict(zip(batch_too, batch, strict=True)).get, _every(eqn)))
    return _axes(eqn, [*[matrix] * (len(eqn.invars) - 1), dense], [batch])


def _convolution(eqn: JaxprEqn) -> Axes:
    signal, _, result = ([None] * spec[0] + [0] for spec in eqn.params["dimension_numbers"])
    return _axes(eqn, [signal, ()], [result]) if eqn.params["batch_group_count"] == 1 else _leading(eqn, 0)


def _window(eqn: JaxprEqn) -> Axes:
    """Label pooling, or its derivative. An axis stays if the windows along it are single elements."""
    plain = {"window_dimensions": 1, "window_strides": 1, "base_dilation": 1, "padding": (0, 0)}
    given = ((eqn.params.get(name, ()), usual) for name, usual in plain.items())
    return _except(eqn, (axis for each, usual in given for axis, own in enumerate(each) if own != usual))


def _top_k(eqn: JaxprEqn) -> Axes:
    return _except(eqn, [_every(eqn)[eqn.params.get("axis", eqn.params.get("reduction_dimension", -1))]])


def _reinterpret(eqn: JaxprEqn) -> Axes:
    """Label a bitcast, which may add or drop a last axis. Some generators mix the random keys of a batch."""
    ranks = (len(shape(atom)) for atom in (*eqn.invars, *eqn.outvars))
    return _leading(eqn, min(ranks) if eqn.primitive.name == "bitcast_convert_type" else 0)


def _matrices(eqn: JaxprEqn) -> Axes:
    rank = max(len(shape(atom)) for atom in eqn.invars)
    return _leading(eqn, rank - (1 if eqn.primitive.name == "lu_pivots_to_permutation" else 2))


def _callback(eqn: JaxprEqn) -> Axes:
    """Label a black box. The axes in front of those that it declares are the cases of a vmap."""
    ranks = getattr(compat.callback_function(eqn), "gefunc_ranks", ())
    return _leading(eqn, min((len(shape(a)) - n for a, n in zip(eqn.invars, ranks, strict=False)), default=0))


def _each_alone(eqn: JaxprEqn) -> Axes:
    labels = [[(k, axis) for axis in _every(eqn)] for k in range(len(eqn.invars))]
    return _axes(eqn, labels, labels)


_RULES: dict[str, Callable[[JaxprEqn], Axes]] = {
    "move": _move,
    "dot": _dot,
    "defined_in_jax": _sparse_dot,
    "convolution": _convolution,
    "top_k": _top_k,
    "reinterpret": _reinterpret,
    "callback": _callback,
    "cumulative": lambda eqn: _except(eqn, (), [eqn.params["axis"]]),
    "sort": lambda eqn: _except(eqn, [eqn.params["dimension"]]),
    "fourier": lambda eqn: _leading(eqn, len(_every(eqn)) - len(eqn.params["fft_lengths"])),
    **dict.fromkeys(("window_sum", "any_window", "window_transpose"), _window),
    **dict.fromkeys(("read", "update_slice", "write"), _indexed),
    **dict.fromkeys(("total", "extreme", "product", "any_reduction"), _reduction),
    **dict.fromkeys(("factorisation", "triangular", "tridiagonal"), _matrices),
    **dict.fromkeys(("identity", "barrier"), _each_alone),
}


def axes_of(eqn: JaxprEqn) -> Axes:
    """The labels of an equation that holds no program."""
    if facts(eqn).keeps_places:
        return _except(eqn, ())
    if eqn.primitive.name == "iota":
        return _except(eqn, [eqn.params["dimension"]])
    rule = None if eqn.effects else _RULES.get(facts(eqn).dependence)
    return rule(eqn) if rule else _axes(eqn, [()], [()])


def new_shape(atom: Any, labels: Labels, lengths: Mapping[Any, int]) -> Shape:
    return tuple(lengths.get(label, n) for label, n in zip(labels, shape(atom), strict=True))


def with_lengths(eqn: JaxprEqn, axes: Axes, lengths: Mapping[Any, int]) -> dict[str, Any]:
    """The parameters of such an equation once some of its lanes have these lengths."""
    params, name = dict(eqn.params), eqn.primitive.name
    results = [new_shape(var, own, lengths) for var, own in zip(eqn.outvars, axes.results, strict=True)]
    if key := {"broadcast_in_dim": "shape", "iota": "shape", "reshape": "new_sizes"}.get(name):
        params[key] = results[0]
    elif key := {"slice": "limit_indices", "gather": "slice_sizes", "dynamic_slice": "slice_sizes"}.get(name):
        pairs = zip(axes.operands[0], params[key], shape(eqn.invars[0]), strict=True)
        params[key] = tuple(lengths.get(label, n) if n == whole else n for label, n, whole in pairs)
    elif matrix := params.get("lhs_spinfo"):
        params["lhs_spinfo"] = matrix._replace(shape=tuple(starmap(lengths.get, enumerate(matrix.shape))))
    elif name == "pure_callback":
        pairs_too = zip(params["result_avals"], results, strict=True)
        params["result_avals"] = tuple(aval.update(shape=own) for aval, own in pairs_too)
    return params
