"""Checks domains as GAMS does. Arrays line up by length alone, so two sets of one size can be taken for each
other. This follows the set of each axis through the program, and warns where two different ones meet.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from enum import Enum, auto
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn

from gefunc_py import compat
from gefunc_py.errors import Origin
from gefunc_py.jaxpr.axes import axes_of
from gefunc_py.jaxpr.basics import origin, shape
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.walker import Walker
from gefunc_py.layout import Set, Symbol
from gefunc_py.model.origin import is_user_file
from gefunc_py.progress import log

_ROLLS = ("_roll_static", "_roll_dynamic")  # a circular lag, whose parts have no set
_MOST_WARNINGS = 5  # for one equation


class _NoSet(Enum):
    UNKNOWN = auto()  # the axis may run over anything
    UNIFORM = auto()  # nothing changes along the axis, so it suits every set


Domain = tuple[Set | _NoSet, ...]  # of an array; sets that count as the same are one object


def _shared(axes: Iterable[Set | _NoSet]) -> Set | _NoSet:
    """Return the set of an axis whose elements may come from any one of these axes."""
    found = {axis for axis in axes if axis is not _NoSet.UNIFORM}
    return _NoSet.UNKNOWN if len(found) > 1 else found.pop() if found else _NoSet.UNIFORM


def _either(*outcomes: Sequence[Domain]) -> list[Domain]:
    return [tuple(map(_shared, zip(*arrays, strict=True))) for arrays in zip(*outcomes, strict=True)]


class _DomainWalker(Walker):
    def __init__(self) -> None:
        self.clashes: dict[tuple[Origin | None, frozenset[Set]], tuple[Set, Set]] = {}
        self._calls: list[JaxprEqn] = []
        self._bodies: dict[Any, list[Domain]] = {}

    def constant(self, numbers: Any, aval: Any) -> Domain:
        return (_NoSet.UNKNOWN,) * len(getattr(aval, "shape", ()))

    def _meet(self, eqn: JaxprEqn, axes: Sequence[Set | _NoSet]) -> Set | _NoSet:
        """Return the set of axes that are paired by position. After a clash it is unknown, to warn once."""
        known = [axis for axis in axes if isinstance(axis, Set)]
        other = next((axis for axis in known if axis is not known[0]), None)
        if other is None:
            return _shared(known or axes)
        steps = [eqn, *reversed(self._calls)]
        caller = next(filter(None, map(compat.indexing_caller, steps)), None)
        # Inside another package, a solver may pair rows with unknowns, and be right.
        if caller is None or is_user_file(caller) or facts(eqn).dependence == "callback":
            place = next(filter(None, map(origin, steps)), None)
            self.clashes.setdefault((place, frozenset([known[0], other])), (known[0], other))
        return _NoSet.UNKNOWN

    def primitive(self, eqn: JaxprEqn, operands: list[Domain]) -> list[Domain]:
        axes, known = axes_of(eqn), facts(eqn)
        found: dict[Any, list[Set | _NoSet]] = {}
        for labels, domain in zip(axes.operands, operands, strict=True):
            for label, axis in zip(labels, domain, strict=True):
                found.setdefault(label, []).append(axis)
        found[None] = [_NoSet.UNKNOWN]
        combines = not (known.rearranges or known.indexes)  # an array may hold rows over different sets
        sets = {label: self._meet(eqn, own) if combines else _shared(own) for label, own in found.items()}
        sets |= {label: _NoSet.UNKNOWN for label in axes.coupled if sets.get(label) is _NoSet.UNIFORM}
        return [
            tuple(
                sets.get(label, _NoSet.UNIFORM) if length > 1 else _NoSet.UNIFORM
                for label, length in zip(labels, shape(var), strict=True)
            )
            for labels, var in zip(axes.results, eqn.outvars, strict=True)
        ]

    def call(self, eqn: JaxprEqn, called: Any, operands: list[Domain]) -> list[Domain]:
        if compat.jax_function(called) in _ROLLS and shape(eqn.invars[0]) == shape(eqn.outvars[0]):
            return operands[:1]
        self._calls.append(eqn)
        results = self.run(called, operands)
        self._calls.pop()
        return results

    def custom_rule(self, eqn: JaxprEqn, operands: list[Domain]) -> list[Domain]:
        return self.call(eqn, eqn.params["call_jaxpr"], operands)

    def branch(self, eqn: JaxprEqn, index: Domain, operands: list[Domain]) -> list[Domain]:
        return _either(*(self.call(eqn, branch, operands) for branch in eqn.params["branches"]))

    def _loop(self, eqn: JaxprEqn, body: Any, fixed: list[Domain], carry: list[Domain], *row: Domain) -> Any:
        """Follow two steps. If the second still changes the sets, the results are unknown."""

        def step(state: list[Domain]) -> list[Domain]:
            key = (id(body), *fixed, *state, *row)
            if key not in self._bodies:  # nested loops must not multiply the work
                self._bodies[key] = self.call(eqn, body, [*fixed, *state, *row])
            return self._bodies[key]

        first = step(carry)
        second = first if eqn.params.get("length") == 1 else step(first[: len(carry)])
        if first[: len(carry)] == second[: len(carry)]:
            return _either(first, second)
        return [(_NoSet.UNKNOWN,) * len(domain) for domain in first]

    def scan(
        self, eqn: JaxprEqn, fixed: list[Domain], carry: list[Domain], scanned: list[Domain]
    ) -> list[Domain]:
        steps = self._meet(eqn, [_NoSet.UNKNOWN, *(domain[0] for domain in scanned)])
        results = self._loop(eqn, eqn.params["jaxpr"], fixed, carry, *(domain[1:] for domain in scanned))
        return [*results[: len(carry)], *((steps, *domain) for domain in results[len(carry) :])]

    def while_loop(
        self, eqn: JaxprEqn, of_test: list[Domain], fixed: list[Domain], carry: list[Domain]
    ) -> list[Domain]:
        self.call(eqn, eqn.params["cond_jaxpr"], [*of_test, *carry])
        return _either(carry, self._loop(eqn, eqn.params["body_jaxpr"], fixed, carry))


def _same_members(one: Set, other: Set) -> bool:
    """Whether two sets have the same labels in the same order, which is how Python spells an alias."""
    return one == other or all(
        str(one.label(k)).lower() == str(other.label(k)).lower() for k in range(one.size)
    )


def _distinct(sets: Iterable[Set]) -> dict[Set, Set]:
    """Map each set that could be mistaken for another to the first set that has its members."""
    by_size: dict[int, list[Set]] = {}
    for each in dict.fromkeys(sets):
        if each.name and each.size > 1:
            by_size.setdefault(each.size, []).append(each)
    found: dict[Set, Set] = {}
    for group in by_size.values():
        firsts = [next(first for first in group if _same_members(first, each)) for each in group]
        if len(set(firsts)) > 1:
            found.update(zip(group, firsts, strict=True))
    return found


def check_domains(
    name: str, jaxpr: ClosedJaxpr, symbols: Sequence[Symbol], domain: Sequence[Set], declared: Origin
) -> None:
    """Warn where the program of these symbols pairs two sets, or gives a result that is not over `domain`."""
    sets = _distinct([*(axis for symbol in symbols for axis in symbol.domain), *domain])
    if not sets:
        return
    walker = _DomainWalker()
    (result,) = walker.run(
        jaxpr, [tuple(sets.get(axis, _NoSet.UNKNOWN) for axis in s.domain) for s in symbols]
    )
    for (place, _), (one, other) in list(walker.clashes.items())[:_MOST_WARNINGS]:
        log.warning(
            "%s pairs an axis over %s with an axis over %s, which works only because both sets have %d "
            "members. Arrays line up at their last axes, so add an axis, as in y[:, None], or transpose, or "
            "check `axis=`. To pair them by position, index one of them with np.arange(%d).\n  at %s",
            *(name, one.name, other.name, one.size, one.size, place or declared),
        )
    for k, (found, wanted) in enumerate(zip(result, domain, strict=False)):
        if isinstance(found, Set) and found is not sets.get(wanted, found):
            axes = ", ".join(axis.name or str(axis.size) for axis in domain)
            log.warning(
                "Axis %d of the result of %s runs over %s, but its domain (%s) has %s there. That works only "
                "because both sets have %d members. Transpose the result, check `axis=` in its sums, or "
                "change the domain. To pair them by position, index that axis with np.arange(%d).\n  at %s",
                *(k, name, found.name, axes, wanted.name, found.size, found.size, declared),
            )
            break
