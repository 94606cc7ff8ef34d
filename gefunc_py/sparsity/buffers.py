"""Follows an array that a loop reads and writes at known places. A read sees the last write before it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.extend.core import Var

from gefunc_py.jaxpr.arrays import compact, padded
from gefunc_py.layout import Indices, Mask
from gefunc_py.sparsity.graph import FREE, Graph, Refs, kind, nonlinear


@dataclass(frozen=True)
class Places:
    """Where each element of a window lies in the flattened array at each step, and whether it is inside."""

    flat: Indices
    inside: Mask

    def read(self, refs: Refs) -> Refs:
        return np.where(self.inside, refs.flat[self.flat], FREE)


class Buffer:
    """Within a step, version v of the array is what v writes have made of it.

    A read is its result, the version that it reads, and its places. A write is its new elements, its
    `indexing.effect`, and its places. All elements written are sorted by place and then by time.
    """

    def __init__(
        self, start: Refs, reads: Sequence[tuple[Var, int, Places]], writes: Sequence[tuple[Any, str, Places]]
    ) -> None:
        self.written = [atom for atom, _, _ in writes]
        self._start, self._writes = start, writes
        versions, steps = len(writes) + 1, len(writes[0][2].flat)
        self._span = steps * versions

        def keys(places: Places, version: int) -> Indices:
            return places.flat * self._span + padded(np.arange(steps) * versions + version, places.flat.ndim)

        found = np.concatenate([keys(p, v)[p.inside] for v, (_, _, p) in enumerate(writes, 1)])
        self._order = np.argsort(found, kind="stable")
        self._keys = found[self._order]
        self.untouched: dict[Var, Refs] = {}  # reads that only ever see the first state
        self.dependent: dict[Var, tuple[Places, Indices, Mask]] = {}  # the others, and the writes they see
        for var, version, places in reads:
            latest = np.searchsorted(self._keys, keys(places, version), "right") - 1
            seen = places.inside & (np.append(self._keys // self._span, -1)[latest] == places.flat)
            if seen.any():
                self.dependent[var] = places, latest, seen
            else:
                self.untouched[var] = places.read(start)

    def bound(self, written: Sequence[Refs]) -> Refs:
        """Return the highest kind that the array can hold after such writes."""
        highest = kind(np.max([compact(refs).max(initial=FREE) for refs in (self._start, *written)]))
        is_linear = all(how in ("set", "add") for _, how, _ in self._writes)
        return highest if is_linear else kind(nonlinear(highest))

    def finish(self, graph: Graph, written: Sequence[Refs], readers: Sequence[Refs]) -> Refs:
        """Link the results of the `dependent` reads to what every step writes. Return the last state."""

        def in_order(arrays: Any) -> Any:
            pairs = zip(arrays, self._writes, strict=True)
            parts = [np.broadcast_to(a, places.flat.shape)[places.inside] for a, (*_, places) in pairs]
            return np.concatenate(parts)[self._order]

        new, place = in_order(written), self._keys // self._span
        sets, adds = (in_order([how == name for _, how, _ in self._writes]) for name in ("set", "add"))
        # Where one write sets a place twice, JAX does not say which is left: so both count.
        builds = ~sets | (np.diff(self._keys, prepend=-1) == 0)
        held = new.copy()
        held[builds] = graph.fresh(np.full(np.count_nonzero(builds), self.bound(written)))
        before = np.where(np.diff(place, prepend=-1) == 0, np.roll(held, 1), self._start.flat[place])
        for refs in (before, new):
            graph.link(held[builds], np.where(sets | adds, refs, nonlinear(refs))[builds])
        for fresh, (places, latest, seen) in zip(readers, self.dependent.values(), strict=True):
            graph.link(fresh, np.where(seen, held[latest], places.read(self._start)))
        result, final = np.array(self._start, order="C"), np.diff(place, append=-1) != 0
        result.reshape(-1)[place[final]] = held[final]
        return result
