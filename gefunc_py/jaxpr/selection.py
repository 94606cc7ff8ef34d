"""Some of the elements of an array: which they are, and how to get them from the array or from more of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gefunc_py.jaxpr.basics import Shape
from gefunc_py.layout import Indices


@dataclass(frozen=True, eq=False)
class Selection:
    """A list of *picks*, each a position on some axes of an array, with all that lies along the other axes.

    The selected elements make an array with an axis of picks, and then those other axes. With no positions,
    the selection is the whole array, as it is.
    """

    shape: Shape
    positions: Mapping[int, Indices]  # for each of the axes, in rising order

    @staticmethod
    def of(shape: Shape, axes: Iterable[int], places: Indices) -> Selection:
        """The selection whose `places` on these axes are given."""
        axes = sorted(axes)
        each = np.unravel_index(places, [shape[axis] for axis in axes]) if axes else ()
        return Selection(shape, dict(zip(axes, each, strict=True)))

    @staticmethod
    def union(parts: Sequence[Selection]) -> Selection:
        """A selection that holds all of these, with each pick once and in order."""
        axes = sorted(set.intersection(*(set(part.positions) for part in parts)))
        return Selection.of(parts[0].shape, axes, np.unique(np.concatenate([p.places(axes) for p in parts])))

    def __len__(self) -> int:
        return next(map(len, self.positions.values()), 1)

    @property
    def is_whole(self) -> bool:
        return not self.positions

    @cached_property
    def others(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(len(self.shape)) if axis not in self.positions)

    @property
    def other_lengths(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.others)

    @property
    def size(self) -> int:
        return len(self) * math.prod(self.other_lengths)

    @cached_property
    def key(self) -> tuple[Any, ...]:
        return tuple(self.positions), self.places(self.positions).tobytes()

    def places(self, axes: Iterable[int]) -> Indices:
        """Each pick's place in an array that has only these of the axes."""
        places = np.zeros(len(self), np.int64)
        for axis in axes:
            places = places * self.shape[axis] + self.positions[axis]
        return places

    def find(self, places: Indices) -> Indices:
        """The number of a pick at each of these places."""
        order = np.argsort(own := self.places(self.positions), kind="stable")
        return order[np.searchsorted(own[order], places)]

    def on(self, axes: Iterable[int]) -> Selection:
        """The same picks, with the positions on these axes alone."""
        return Selection(self.shape, {a: self.positions[a] for a in sorted(set(axes) & set(self.positions))})

    def widened(self, axes: Iterable[int]) -> Selection:
        """The same elements, with each pick split into one for each position on these axes."""
        added = sorted(set(axes) - set(self.positions))
        count = math.prod(self.shape[axis] for axis in added)
        inner = Selection.of(self.shape, added, np.tile(np.arange(count), len(self))).positions
        outer = {axis: np.repeat(own, count) for axis, own in self.positions.items()}
        return Selection(self.shape, dict(sorted({**outer, **inner}.items())))

    def from_widened(self, array: Any, wide: Selection) -> Any:
        """Lay out the elements of `widened` as those of this selection."""
        order = [*(axis for axis in self.others if axis in wide.positions), *wide.others]
        front = () if self.is_whole else (len(self),)
        array = jnp.reshape(array, (*front, *(self.shape[axis] for axis in order)))
        return jnp.transpose(array, (*range(len(front)), *(len(front) + np.argsort(order)).tolist()))

    def pick(self, array: Any, wanted: Selection) -> Any:
        """From the array of this selection's elements, give that of some of them."""
        if wanted.key == self.key:
            return array
        indices = {} if self.is_whole else {0: self.find(wanted.places(self.positions))}
        for axis, own in enumerate(self.others, len(indices)):
            if own in wanted.positions:
                indices[axis] = wanted.positions[own]
        return _gather(array, Selection(array.shape, indices))


def _gather(array: Any, wanted: Selection) -> Any:
    """Take the selected elements, as a slice where they are evenly spaced on neighbouring axes."""
    axes, lengths = list(wanted.positions), wanted.shape
    if isinstance(array, np.ndarray):
        return np.moveaxis(array, axes, range(len(axes)))[tuple(wanted.positions.values())]
    if axes[-1] - axes[0] < len(axes):
        axis, places = axes[0], wanted.places(axes)
        step = int(places[1] - places[0]) if len(places) > 1 else 1
        if step > 0 and (np.diff(places) == step).all():
            array = jnp.reshape(array, (*lengths[:axis], -1, *lengths[axes[-1] + 1 :]))
            if len(places) < array.shape[axis]:
                array = lax.slice_in_dim(array, int(places[0]), int(places[-1]) + 1, step, axis)
            return jnp.moveaxis(array, axis, 0)
    numbers = lax.GatherDimensionNumbers(tuple(range(1, 1 + len(wanted.others))), tuple(axes), tuple(axes))
    sizes = [1 if axis in axes else length for axis, length in enumerate(array.shape)]
    corners = np.stack(list(wanted.positions.values()), axis=1).astype(np.int32)
    return lax.gather(array, corners, numbers, sizes, mode="promise_in_bounds")


def select(vector: Any, positions: Indices) -> Any:
    """vector[positions], for positions that are known to be in range."""
    return _gather(vector, Selection(vector.shape, {0: positions}))


def add_at(array: Any, positions: Indices, terms: Any, scatter: Callable[..., Any] = lax.scatter_add) -> Any:
    """array.at[positions].add(terms), for positions that are known to be in range, as one plain scatter."""
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    return scatter(array, positions.astype(np.int32)[:, None], terms, numbers, mode="promise_in_bounds")
