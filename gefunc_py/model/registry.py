"""The names of one module, and the matching of symbols that several modules declare."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gefunc_py.errors import Origin
from gefunc_py.layout import Parameter, Set, Variable
from gefunc_py.model.checks import refuse, refuse_any, within_limit
from gefunc_py.model.names import identifier_problem
from gefunc_py.model.origin import caller
from gefunc_py.model.sparse import differences
from gefunc_py.model.spec import DeclaredFunction, Equation

Declaration = TypeVar("Declaration", Set, Variable, Parameter, Equation, DeclaredFunction)


class Registry:
    """Declarations by name, in order.

    A name is *shared* if an included module or the source of symbols brought it. It may then be declared
    again, as long as the two agree.
    """

    def __init__(self) -> None:
        self.origins: dict[str, Origin] = {}
        self._declared: dict[str, Any] = {}
        self._shared: set[str] = set()

    def of(self, kind: type[Declaration]) -> dict[str, Declaration]:
        return {name: each for name, each in self._declared.items() if isinstance(each, kind)}

    @property
    def sets(self) -> list[Set]:
        return list(self.of(Set).values())

    def check_name(self, name: str, sharing: bool = False) -> None:
        if problem := identifier_problem(name):
            refuse(problem)
        for other, origin in self.origins.items():
            if other == name and not (sharing or name in self._shared):
                refuse(f"{name!r} is already declared, on line {origin.line}. Give each symbol its own name.")
            if other != name and other.lower() == name.lower():
                refuse(f"{name!r} and {other!r} are one name to GAMS, as it ignores case. Rename one.")

    def add(
        self, name: str, new: Declaration, *, sharing: bool = False, origin: Origin | None = None
    ) -> Declaration:
        """Record a declaration, and return what the name now stands for."""
        self.check_name(name, sharing)
        if name in self._declared:
            new = _merged(name, self._declared[name], new, self.origins[name])
        elif isinstance(new, Variable | Parameter):
            total = new.size + sum(each.size for each in self._declared.values() if type(each) is type(new))
            within_limit(total, f"The {type(new).__name__.lower()}s together have")
        if sharing and name not in self._declared:
            self._shared.add(name)
        elif not sharing:
            self._shared.discard(name)
        self._declared[name] = new
        self.origins.setdefault(name, origin or caller())
        return new


def _merged(name: str, old: Any, new: Any, origin: Origin) -> Any:
    """Merge two declarations of a name. One may leave out a bound, a start or a default."""

    def clash(how: str) -> str:
        return f"{name} clashes with its declaration in {origin.file}, line {origin.line}: {how}"

    if type(old) is not type(new):
        refuse(clash("they are of different kinds. Rename one."))
    if isinstance(old, Equation | DeclaredFunction):
        return old if old.origin is new.origin else refuse(clash("each has its own formula. Rename one."))
    if isinstance(old, Set):
        if old != new:
            refuse(clash(f"{differences(old, new)} Make them agree, or rename one."))
        return old
    if old.domain != new.domain:
        that, this = (",".join(map(str, each.domain_names)) for each in (old, new))
        refuse(clash(f"that is over ({that}), and this over ({this}). Make them agree."))

    def chosen(keyword: str, unset: bool, unset_in_new: bool) -> Any:
        first, second = getattr(old, keyword), getattr(new, keyword)
        if not (unset or unset_in_new):
            complaint = f"has another `{keyword}` in {origin.file}, line {origin.line}. Give it just once."
            refuse_any(first != second, old, complaint)
        return second if unset else first

    if isinstance(old, Parameter):
        return replace(old, default=chosen("default", old.default is None, new.default is None))
    lower = chosen("lower", *((v.lower == -np.inf).all() for v in (old, new)))
    upper = chosen("upper", *((v.upper == np.inf).all() for v in (old, new)))
    start = chosen("start", *((v.start == np.clip(0, v.lower, v.upper)).all() for v in (old, new)))
    refuse_any(
        lower > upper, old, "has no value between the bounds of its two declarations. Make them agree."
    )
    return replace(old, lower=lower, upper=upper, start=np.asarray(np.clip(start, lower, upper)))
