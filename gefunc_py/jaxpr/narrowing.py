"""Makes a program compute only the elements that its results need.

Going backward, each equation learns which elements of its results are wanted, and asks its operands for what
those need. A selection passes along the lanes of any equation, and along every axis of one that moves
elements to known places. It ends where positions are coupled. An array that several equations read is
computed once, for the union of their selections, so the program does not grow. Going forward, each equation
is then run on the selected elements alone.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from gefunc_py.jaxpr.access import Access
from gefunc_py.jaxpr.arrays import constant_array, shrink
from gefunc_py.jaxpr.axes import Labels, new_shape
from gefunc_py.jaxpr.basics import bind, prune, restage, shape, size, variables, walk
from gefunc_py.jaxpr.evaluation import fold, known_indices
from gefunc_py.jaxpr.lanes import Lanes
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.rewriting import Rewriter
from gefunc_py.jaxpr.selection import Selection, add_at
from gefunc_py.layout import Indices

_LARGEST_SHARE = 0.5  # of a cheap array; to gather more than this costs more than it saves
_MOST_COPYING = 4  # picks may repeat the elements of an array until it is this many times as large


class _Recipe(NamedTuple):
    """`run` takes the selected elements of some operands, and gives those of the results."""

    needs: list[tuple[int, Selection]]  # the operands by their positions
    run: Callable[..., list[Any]]
    gives: list[Selection]


def _whole(atom: Any) -> Selection:
    return Selection(shape(atom), {})


def _along(atom: Any, labels: Labels, picks: dict[Any, Indices]) -> Selection:
    """The selection of an array at these positions on some lanes."""
    return Selection(shape(atom), {axis: picks[label] for axis, label in enumerate(labels) if label in picks})


def _by_label(labels: Labels, selection: Selection) -> dict[Any, Indices]:
    return {labels[axis]: own for axis, own in selection.positions.items() if labels[axis] is not None}


def _unlabelled(labels: Labels) -> list[int]:
    return [axis for axis, label in enumerate(labels) if label is None]


def _unchanged(eqn: JaxprEqn) -> _Recipe:
    needs, gives = list(enumerate(map(_whole, eqn.invars))), list(map(_whole, eqn.outvars))
    return _Recipe(needs, lambda *arrays: bind(eqn, arrays), gives)


def _elementwise(eqn: JaxprEqn, wanted: Selection) -> _Recipe:
    needs = [
        Selection(shape(atom), wanted.positions).on(axis for axis, n in enumerate(shape(atom)) if n > 1)
        for atom in eqn.invars
    ]

    def run(*arrays: Any) -> list[Any]:
        fitted = (
            jnp.reshape(array, (len(need), *(need.shape[axis] for axis in wanted.others)))
            if need.shape
            else array
            for array, need in zip(arrays, needs, strict=True)
        )
        return bind(eqn, list(fitted))

    return _Recipe(list(enumerate(needs)), run, [wanted])


def _broadcast(eqn: JaxprEqn, wanted: Selection) -> _Recipe:
    labels, lengths = eqn.params["broadcast_dimensions"], shape(eqn.invars[0])
    along = dict(zip(labels, lengths, strict=True))
    need = _along(
        eqn.invars[0], labels, {a: own for a, own in wanted.positions.items() if along.get(a, 1) > 1}
    )

    def run(array: Any) -> list[Any]:
        fitted = jnp.reshape(array, (len(need), *(along.get(axis, 1) for axis in wanted.others)))
        return [jnp.broadcast_to(fitted, (len(wanted), *wanted.other_lengths))]

    return _Recipe([(0, need)], run, [wanted])


def _on_lanes(eqn: JaxprEqn, lanes: Lanes, picks: dict[Any, Indices]) -> _Recipe:
    """Run an equation on the picked cases alone, by shortening one lane or mapping over several."""
    needs, gives = (
        [_along(atom, labels, picks) for atom, labels in zip(atoms, side, strict=True)]
        for atoms, side in ((eqn.invars, lanes.axes.operands), (eqn.outvars, lanes.axes.results))
    )
    count = len(next(iter(picks.values())))

    def shortened(*arrays: Any) -> list[Any]:
        moved = [
            a if s.is_whole else jnp.moveaxis(a, 0, min(s.positions))
            for a, s in zip(arrays, needs, strict=True)
        ]
        results = bind(eqn.replace(params=lanes.params(dict.fromkeys(picks, count))), moved)
        return [
            r if s.is_whole else jnp.moveaxis(r, min(s.positions), 0)
            for r, s in zip(results, gives, strict=True)
        ]

    def mapped(*arrays: Any) -> list[Any]:
        single = eqn.replace(params=lanes.params(dict.fromkeys(picks, 1)))

        def one(own: dict[int, Any]) -> list[Any]:
            given = [
                lax.expand_dims(own[k], list(needs[k].positions)) if k in own else a
                for k, a in enumerate(arrays)
            ]
            return [
                lax.squeeze(r, list(s.positions)) for r, s in zip(bind(single, given), gives, strict=True)
            ]

        cases = {k: array for k, array in enumerate(arrays) if not needs[k].is_whole}
        if cases and lanes.sequential & set(picks):  # under vmap, a branch would run both ways
            results = lax.map(one, cases)
        else:
            results = jax.vmap(one, axis_size=count)(cases)
        return [r[0] if s.is_whole else r for r, s in zip(results, gives, strict=True)]

    return _Recipe(list(enumerate(needs)), shortened if len(picks) == 1 else mapped, gives)


def _copies(
    eqn: JaxprEqn, labels: Sequence[Labels], result: Labels, wanted: Selection, table: Indices
) -> _Recipe:
    """A step that only moves elements. Lanes aside, `table` holds each one's place among all the operands."""
    wide = wanted.widened(_unlabelled(result))
    sources, picks = table.ravel()[wide.places(_unlabelled(result))], _by_label(result, wide)
    sizes = [
        math.prod(shape(a)[axis] for axis in _unlabelled(own))
        for a, own in zip(eqn.invars, labels, strict=False)
    ]
    firsts = np.cumsum([0, *sizes])
    owners = np.searchsorted(firsts, sources, side="right") - 1
    order, needs, counts = np.argsort(owners, kind="stable"), [], np.bincount(owners)
    for k, mine in enumerate(np.split(order, np.cumsum(counts)[:-1])):
        if len(mine):
            atom = eqn.invars[k]
            moved = Selection.of(shape(atom), _unlabelled(labels[k]), sources[mine] - firsts[k])
            kept = _along(atom, labels[k], {label: own[mine] for label, own in picks.items()})
            needs.append(
                (k, Selection(shape(atom), dict(sorted({**moved.positions, **kept.positions}.items()))))
            )

    def run(*arrays: Any) -> list[Any]:
        pieces = [
            jnp.broadcast_to(a, (counts[k], *wide.other_lengths))
            for a, (k, _) in zip(arrays, needs, strict=True)
        ]
        joined = lax.concatenate(pieces, 0)
        in_order = Selection(joined.shape, {}).pick(joined, Selection(joined.shape, {0: np.argsort(order)}))
        return [wanted.from_widened(in_order, wide)]

    return _Recipe(needs, run, [wanted])


def _moved(eqn: JaxprEqn, lanes: Lanes, wanted: list[Selection | None]) -> _Recipe | None:
    """Narrow an equation that moves elements. Running it on their numbers shows where each one goes."""
    operands, results = (
        list(map(lanes.axes.lanes, side)) for side in (lanes.axes.operands, lanes.axes.results)
    )
    ones = {label: 1 for own in results for label in own if label is not None}
    numbered, first = [], 0
    for atom, own in zip(eqn.invars, operands, strict=True):
        lengths = new_shape(atom, own, ones)
        numbered.append(np.arange(first, first := first + math.prod(lengths)).reshape(lengths))
    outvars = [
        Var(jax.core.ShapedArray(new_shape(var, own, ones), np.int64))
        for var, own in zip(eqn.outvars, results, strict=True)
    ]
    if (tables := fold(eqn.replace(params=lanes.params(ones), outvars=outvars), numbered)) is None:
        return None
    steps = [
        None if selection is None else _copies(eqn, operands, own, selection, table)
        for own, selection, table in zip(results, wanted, tables, strict=True)
    ]

    def run(*arrays: Any) -> list[Any]:
        rest = iter(arrays)
        return [step and step.run(*(next(rest) for _ in step.needs))[0] for step in steps]

    gives = [_whole(var) if each is None else each for each, var in zip(wanted, eqn.outvars, strict=True)]
    return _Recipe([need for step in steps if step for need in step.needs], run, gives)


class _Windows(NamedTuple):
    """A gather or a scatter at known indices. Only the axes that its windows span whole have labels."""

    array: Labels
    windows: Labels
    places: Indices  # in the array, of each element of the windows, where both have lanes of length 1

    @staticmethod
    def of(eqn: JaxprEqn, lanes: Lanes, indices: Indices) -> _Windows | None:
        axes, access, is_gather = lanes.axes, Access.of(eqn), eqn.primitive.name == "gather"
        atom, labels = (eqn.outvars[0], axes.results[0]) if is_gather else (eqn.invars[2], axes.operands[2])
        ones = dict.fromkeys({labels[k] for k in access.offsets} - {None}, 1)
        array, windows = (tuple(x if x in ones else None for x in own) for own in (axes.operands[0], labels))
        places, inside = access.places(indices, new_shape(eqn.invars[0], array, ones))
        table = np.broadcast_to(places, new_shape(atom, windows, ones))
        return _Windows(array, windows, table) if inside.all() else None

    def added(self, eqn: JaxprEqn, wanted: Selection) -> _Recipe:
        """A scattered sum needs only the terms that land on the wanted elements."""
        axes = _unlabelled(self.array)
        sums = Selection.union([wanted.on(axes)])
        wide = sums.widened(axes)
        (landing,) = np.nonzero(np.isin(self.places.ravel(), wide.places(axes)))
        if not len(landing):
            return _Recipe([(0, sums)], lambda array: [array], [sums])
        terms = Selection.of(shape(eqn.invars[2]), _unlabelled(self.windows), landing)
        targets = wide.find(self.places.ravel()[landing])

        def run(array: Any, updates: Any) -> list[Any]:
            updates = jnp.reshape(updates, (len(landing), *array.shape[1:]))
            scatter = lax.scatter_add if eqn.primitive.name == "scatter-add" else lax.scatter_sub
            return [sums.from_widened(add_at(array, targets, updates, scatter), wide)]

        return _Recipe([(0, wide), (2, terms)], run, [sums])


class _Demand:
    """The backward pass. An array is *costly* if a loop, a branch, a solve or a callback leads to it."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._wanted: dict[Var, list[Selection]] = defaultdict(list)
        costly = (eqn for eqn in program.eqns if any(facts(inner).costly for inner in walk([eqn])))
        self._costly = program.reached([var for eqn in costly for var in eqn.outvars])
        self._made = {var for eqn in program.eqns for var in eqn.outvars}
        self._outputs = set(variables(program.outputs))
        self.narrows = False

    def plan(self, outputs: Sequence[Selection]) -> dict[JaxprEqn, _Recipe]:
        steps = {}
        self._want(self._program.outputs, list(enumerate(outputs)))
        for eqn in reversed(self._program.eqns):
            wanted = [self._union(var) for var in eqn.outvars]
            if eqn.effects or any(each is not None for each in wanted):
                step = None if eqn.effects else self._narrowed(eqn, wanted)
                self.narrows |= step is not None
                steps[eqn] = step or _unchanged(eqn)
                self._want(eqn.invars, steps[eqn].needs)
        return steps

    def _want(self, atoms: Sequence[Any], needs: list[tuple[int, Selection]]) -> None:
        for k, selection in needs:
            if not isinstance(atoms[k], Literal):
                self._wanted[atoms[k]].append(selection)

    def _union(self, var: Var) -> Selection | None:
        if var not in self._wanted:
            return None
        first, *others = {each.key: each for each in self._wanted.pop(var)}.values()
        is_inner = var not in self._costly and var not in self._outputs
        if is_inner and not others and 0 < first.size <= _MOST_COPYING * size(var):
            return first  # a gather is quickest at the start, even if it then repeats some cheap work
        union = Selection.union([first, *others])
        most = size(var) - 1 if var in self._costly else _LARGEST_SHARE * size(var)
        return union if 0 < union.size <= most else _whole(var)

    def _narrowed(self, eqn: JaxprEqn, wanted: list[Selection | None]) -> _Recipe | None:
        first, name = wanted[0], eqn.primitive.name
        if all(each is None or each.is_whole for each in wanted):
            is_sparse = name == "gather" and 0 < size(eqn.outvars[0]) <= _LARGEST_SHARE * size(eqn.invars[0])
            if not (is_sparse and eqn.invars[0] in self._made):
                return None
        if first is not None and len(wanted) == 1 and facts(eqn).keeps_places:
            return _elementwise(eqn, first)
        spread = list(eqn.params.get("broadcast_dimensions", ()))
        if first is not None and name == "broadcast_in_dim" and spread == sorted(spread):
            return _broadcast(eqn, first)
        lanes = Lanes(eqn)
        picks = self._picks(eqn, lanes, wanted)
        is_on_lanes = all(each is None or len(each.positions) == len(picks) for each in wanted)
        if first is not None and name in ("gather", "scatter-add", "scatter-sub"):
            indices = known_indices(self._program, eqn.invars[1])
            found = None if indices is None else _Windows.of(eqn, lanes, indices)
            if (
                found
                and name == "gather"
                and (first.is_whole or set(_unlabelled(found.windows)) & set(first.positions))
            ):
                return _copies(eqn, [found.array], found.windows, first, found.places)
            if found and name != "gather" and set(_unlabelled(found.array)) & set(first.positions):
                return found.added(eqn, first)
        elif facts(eqn).rearranges and not is_on_lanes and name not in ("broadcast_in_dim", "transpose"):
            return _moved(eqn, lanes, wanted)
        return _on_lanes(eqn, lanes, picks) if picks else None

    def _picks(self, eqn: JaxprEqn, lanes: Lanes, wanted: list[Selection | None]) -> dict[Any, Indices]:
        """The positions on those lanes along which every result is selected."""
        each = [
            _by_label(lanes.axes.lanes(own), selection)
            for own, selection in zip(lanes.axes.results, wanted, strict=True)
            if selection is not None
        ]
        length = {
            label: n
            for own, var in zip(lanes.axes.results, eqn.outvars, strict=True)
            for label, n in zip(own, shape(var), strict=True)
        }
        labels = [label for label in each[0] if all(label in own for own in each)]
        room = _MOST_COPYING * max(map(size, (*eqn.invars, *eqn.outvars)))
        while labels:
            lengths = tuple(length[label] for label in labels)
            union = Selection.union(
                [Selection(lengths, dict(enumerate(map(own.__getitem__, labels)))) for own in each]
            )
            picks = dict(zip(labels, union.positions.values(), strict=True))
            if union.size == math.prod(lengths):
                break
            copies = (
                _along(a, own, picks).size for a, own in zip(eqn.invars, lanes.axes.operands, strict=True)
            )
            if not facts(eqn).is_contraction or max(copies) <= room:
                return picks
            labels.pop()
        return {}


@dataclass(frozen=True, eq=False)
class _Selected:
    """The elements of an array that are computed, and the picks that have been made from them."""

    array: Any
    selection: Selection
    picked: dict[Any, Any] = field(default_factory=dict)

    def __getitem__(self, wanted: Selection) -> Any:
        if (key := wanted.key) not in self.picked:
            self.picked[key] = self.selection.pick(self.array, wanted)
        return self.picked[key]


class _Narrower(Rewriter):
    def __init__(self, steps: dict[JaxprEqn, _Recipe]) -> None:
        self._steps = steps

    def constant(self, numbers: Any, aval: Any) -> _Selected:
        return _Selected(constant_array(numbers, aval), Selection(aval.shape, {}))

    def apply(self, eqn: JaxprEqn, operands: list[_Selected]) -> list[Any]:
        if (step := self._steps.get(eqn)) is None:
            return [None] * len(eqn.outvars)
        results = step.run(*(operands[k][selection] for k, selection in step.needs))
        return [_Selected(*pair) for pair in zip(results, step.gives, strict=True)]

    def call(self, eqn: JaxprEqn, called: Any, operands: list[_Selected]) -> list[Any]:
        return self.apply(eqn, operands)


def narrow(jaxpr: ClosedJaxpr, elements: Indices | None = None) -> ClosedJaxpr:
    """The program without the work that its results do not need.

    With `elements`, which rise, it gives only those of its one result, as a vector.
    """
    program = Program.of(jaxpr)
    outputs = asked = list(map(_whole, program.outputs))
    if elements is not None:
        lengths = shape(program.outputs[0])
        mask = np.zeros(lengths, bool)
        mask.reshape(-1)[elements] = True
        outputs = [Selection.of(lengths, range(len(lengths)), elements)]
        asked = [outputs[0].on(axis for axis, n in enumerate(shrink(mask).shape) if n > 1)]
    demand = _Demand(program)
    steps = demand.plan(asked)
    if elements is None and not demand.narrows:
        return jaxpr

    def function(*arrays: Any) -> list[Any]:
        results = _Narrower(steps).run(program, [_Selected(a, Selection(a.shape, {})) for a in arrays])
        return [jnp.asarray(result[selection]) for result, selection in zip(results, outputs, strict=True)]

    return prune(restage(function, jaxpr.in_avals))
