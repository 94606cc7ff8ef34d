"""Computes a digest of declarations and jaxprs, which is the same in every process."""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import re
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from gefunc_py import compat
from gefunc_py.jaxpr.arrays import compact
from gefunc_py.jaxpr.basics import CUSTOM_RULES, callee, is_callback
from gefunc_py.layout import Set

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


class Digest:
    """Hashes declarations, arrays and jaxprs. `complete` says whether that covers all that a build uses.

    Callbacks, derivative rules and the lowerings of custom primitives are Python code, which a jaxpr does
    not show. `opaque` lists the equations that call back or have a custom primitive.
    """

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._is_jax_own = functools.cache(compat.is_jax_primitive)
        self._spelt = functools.cache(lambda axis: ";".join([*map(ascii, axis.given), ""]).encode())
        self.complete = True
        self.opaque: list[JaxprEqn] = []

    def text(self) -> str:
        return self._hash.hexdigest()

    def add(self, item: Any) -> None:
        if isinstance(item, ClosedJaxpr | Jaxpr):
            self._program(item)
        elif isinstance(item, np.ndarray | jax.Array):
            self._array(item)
        elif isinstance(item, tuple | list):
            self._word(len(item))
            for part in item:
                self.add(part)
        elif isinstance(item, set | frozenset):
            self._word(sorted(map(repr, item)))
        elif isinstance(item, Set):
            self._set(item)
        elif dataclasses.is_dataclass(item):
            self.complete &= not compat.holds_code(item)
            self.add([getattr(item, field.name) for field in dataclasses.fields(item)])
        elif isinstance(item, str):
            self._word(item)
        else:
            self.complete &= not compat.holds_code(item)
            self._word(_ADDRESS.sub("", repr(item)))

    def _word(self, item: object) -> None:
        self._hash.update(f"{item!a};".encode())

    def _set(self, axis: Set) -> None:
        self._word(5 if axis.parents else 3)
        self._word(axis.name)
        self.add(axis.size)
        if axis.parents:
            self.add([[parent.name for parent in axis.parents], axis.indices])
        elif axis.given is None:
            self.add(None)
        else:
            self._word(axis.size)
            self._hash.update(self._spelt(axis))

    def _array(self, array: Any) -> None:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        small = np.ascontiguousarray(compact(array))
        self._word((array.shape, small.shape, small.dtype.name))
        self._hash.update(small.reshape(-1).view(np.uint8).data)

    def _program(self, closed: Any) -> None:
        jaxpr = getattr(closed, "jaxpr", closed)
        numbers: dict[Any, int] = {}

        def atoms(some: Any) -> None:
            self._word(
                [(-1 if isinstance(a, Literal) else numbers.setdefault(a, len(numbers))) for a in some]
            )
            self._word([atom.aval.str_short() for atom in some])
            self.add([np.asarray(atom.val) for atom in some if isinstance(atom, Literal)])

        self.add([c if isinstance(c, jax.Array) else np.asarray(c) for c in getattr(closed, "consts", ())])
        atoms([*jaxpr.constvars, *jaxpr.invars])
        for eqn in jaxpr.eqns:
            self._word(eqn.primitive.name)
            atoms([*eqn.invars, *eqn.outvars])
            self.add(self._parameters(eqn))
        atoms(jaxpr.outvars)

    def _parameters(self, eqn: JaxprEqn) -> Any:
        """Return what there is to hash in an equation's parameters, and note any Python code among them."""
        name = eqn.primitive.name
        if self._is_jax_own(eqn.primitive):
            if callee(eqn) is not None:
                return callee(eqn)
            if name in CUSTOM_RULES:
                self.complete &= compat.has_jax_own_rule(eqn)
                return eqn.params["call_jaxpr"]
            if not is_callback(eqn) and name not in ("ffi_call", "call_exported"):
                return sorted(eqn.params.items())
        self.complete = False
        self.opaque.append(eqn)
        return list(jaxprs_in_params(eqn.params))
