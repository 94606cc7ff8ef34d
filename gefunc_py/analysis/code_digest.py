"""Computes a digest of the Python that runs in a solve, with the helpers and the data that it reaches.

It follows what a library stores. The user's own functions, classes and modules count by their contents, and
those of installed packages by their names. Any other object counts by what `pickle` would store of it.
File names, line numbers and comments do not count, so the digest is the same in every process and folder.
The pickle itself would not do, because it holds file names and depends on the order of sets.
"""

from __future__ import annotations

import dis
import functools
import hashlib
import operator
import sys
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import jax
import numpy as np

from gefunc_py.callbacks.blackbox import Blackbox
from gefunc_py.callbacks.pickling import compiled_names, reduce_ctypes
from gefunc_py.model import Module
from gefunc_py.model.origin import is_user_module, module_file

_PLAIN = (type(None), type(...), bool, int, float, complex, str)
_CODE = operator.attrgetter(
    *("co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars", "co_exceptiontable"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_flags"),
)
# These members of a class say where it was written, or are made by Python as it is used.
_INCIDENTAL = frozenset(
    ("__module__", "__firstlineno__", "__dict__", "__weakref__", "__slotnames__", "_abc_impl")
)
_IMMUTABLE_TYPE = 1 << 8  # Python's flag for a compiled type that takes no new members
_GLOBAL_ACCESS = frozenset(("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL", "DELETE_GLOBAL"))


def code_digest(things: Iterable[Any]) -> str | None:
    """Return the digest of these objects, or None if they reach one whose contents cannot be read."""
    hasher = _CodeHasher({})
    try:
        hasher.add(list(things))
    except Exception:  # The reduction of an object may raise anything.
        return None
    return hasher.hash.hexdigest()


def _is_users(module: Any) -> bool:
    """Whether a module is the user's. A notebook's has no file."""
    is_notebook = not module_file(module) and getattr(module, "__dict__", {}).get("__name__") == "__main__"
    return is_notebook or is_user_module(module)


def _installed_name(thing: Any) -> str | None:
    """Return the name by which a function or a class is imported from an installed package, if any."""
    home, name = getattr(thing, "__module__", None), getattr(thing, "__qualname__", None)
    module = sys.modules.get(home or "")
    if module is None or not isinstance(name, str) or _is_users(module):
        return None
    found: Any = module
    for part in name.split("."):
        found = getattr(found, part, None)
    return f"{home}:{name}" if found is thing else None


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in _GLOBAL_ACCESS)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _global_names(inner)


def _function(function: FunctionType) -> list[Any]:
    code, scope = function.__code__, function.__globals__
    # An empty cell equals another empty cell, and has no contents to read.
    cells = [[] if cell == type(cell)() else [cell.cell_contents] for cell in function.__closure__ or ()]
    used = {name: scope[name] for name in sorted(set(_global_names(code)) & scope.keys() - {"__name__"})}
    return [code, function.__defaults__, function.__kwdefaults__, cells, used, vars(function)]


def _class(kind: type) -> list[Any]:
    if kind.__flags__ & _IMMUTABLE_TYPE:
        return [kind.__module__, kind.__qualname__]
    members = {name: value for name, value in sorted(vars(kind).items()) if name not in _INCIDENTAL}
    return [kind.__name__, type(kind), kind.__bases__, members]


class _CodeHasher:
    def __init__(self, seen: dict[int, tuple[int, Any]]) -> None:
        self.hash = hashlib.sha256()
        self._seen = seen  # It holds each object, so that no other takes over its address.

    @functools.cached_property
    def _compiled(self) -> dict[int, str]:
        return compiled_names()

    def _word(self, word: object) -> None:
        self.hash.update(f"{word!a};".encode())

    def add(self, thing: Any) -> None:
        kind = type(thing)
        if kind in _PLAIN:
            self._word(thing)
        elif kind in (bytes, bytearray):
            self._word((kind.__name__, hashlib.sha256(thing).hexdigest()))
        elif kind is tuple:  # Whether equal constants are one object differs between processes.
            self._parts("tuple", thing)
        elif kind is CodeType:
            self._parts("code", _CODE(thing))
        elif kind in (set, frozenset):
            self._word((kind.__name__, sorted(map(self._member_digest, thing))))
        elif isinstance(thing, np.dtype):
            self._word(thing)
        elif id(thing) in self._seen:
            self._word(("again", self._seen[id(thing)][0]))
        else:
            self._seen[id(thing)] = len(self._seen), thing
            self._parts(kind.__name__, self._contents(thing))

    def _parts(self, label: str, parts: Any) -> None:
        self._word((label, len(parts)))
        for part in parts:
            self.add(part)

    def _member_digest(self, member: Any) -> str:
        """Hash one member of a set by itself, so that the order of the members does not matter."""
        if type(member) in _PLAIN:
            return ascii(member)
        hasher = _CodeHasher(dict(self._seen))
        hasher.add(member)
        return hasher.hash.hexdigest()

    def _contents(self, thing: Any) -> Any:
        kind = type(thing)
        if kind is list:
            return thing
        if kind is dict:
            return list(thing.items())
        if kind is np.ndarray and not thing.dtype.hasobject:
            return thing.dtype, thing.shape, thing.tobytes()
        if isinstance(thing, jax.Array):
            is_key = jax.dtypes.issubdtype(thing.dtype, jax.dtypes.prng_key)
            return str(thing.dtype), np.asarray(jax.random.key_data(thing) if is_key else thing)
        if isinstance(thing, Module):  # A library does not hold it.
            return ()
        if isinstance(thing, Blackbox):
            return (thing.box.function,)
        if isinstance(thing, ModuleType):
            members = sorted(vars(thing).items()) if _is_users(thing) else ()
            return thing.__name__, {name: value for name, value in members if not name.startswith("__")}
        if callable(thing) and (name := _installed_name(thing)):
            return (name,)
        if (reduced := reduce_ctypes(thing)) is not NotImplemented:
            return reduced
        if isinstance(thing, FunctionType):
            return _function(thing)
        if isinstance(thing, type):
            return _class(thing)
        return self._reduced(thing)

    def _reduced(self, thing: Any) -> Any:
        if isinstance(thing, functools.cached_property):
            return (thing.func,)
        if isinstance(thing, jax.custom_jvp | jax.custom_vjp):
            return (vars(thing),)
        if isinstance(thing, jax.stages.Wrapped) and hasattr(thing, "__wrapped__"):  # from jax.jit
            return (thing.__wrapped__,)
        if isinstance(thing, jax.tree_util.PyTreeDef):
            return thing.node_data(), thing.children()
        reducer = cloudpickle.Pickler.dispatch_table.get(type(thing))
        try:
            reduced = reducer(thing) if reducer else thing.__reduce_ex__(4)
        except Exception:
            return (self._compiled[id(thing)],)
        if isinstance(reduced, str):  # It is stored by name, as a function under `functools.cache` is.
            return reduced, getattr(thing, "__wrapped__", None)
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]
