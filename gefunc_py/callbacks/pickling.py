"""Extends cloudpickle to the compiled functions that a modeller's code calls."""

from __future__ import annotations

import ctypes
import importlib.machinery
import io
import marshal
import operator
import os
import pickle
import pkgutil
import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np


def compiled_names() -> dict[int, str]:
    """Find where each callable of an extension module can be imported from, as few can be pickled."""
    endings = tuple(importlib.machinery.EXTENSION_SUFFIXES)
    names: dict[int, str] = {}
    for name, module in list(sys.modules.items()):
        members = getattr(module, "__dict__", {})
        if str(members.get("__file__")).endswith(endings):
            names |= {id(value): f"{name}:{key}" for key, value in members.items() if callable(value)}
    return names


def _load_library(kind: Any, file: str, functions: dict[str, Any]) -> Any:
    library = kind(file)
    vars(library).update(functions)
    return library


def _load_function(kind: Any, file: str, name: str, arguments: Any, result: Any, check: Any) -> Any:
    function = kind(file)[name]
    function.argtypes, function.restype = arguments, result
    if check is not None:
        function.errcheck = check
    return function


def _file_of(library: ctypes.CDLL) -> str:
    name = library._name
    return os.path.abspath(name) if name and os.path.isfile(name) else name


def reduce_ctypes(thing: Any) -> Any:
    """Reduce a ctypes object, for pickle. A library is loaded again, and keeps its declarations."""
    if isinstance(thing, ctypes.CDLL):
        functions = {key: value for key, value in vars(thing).items() if not key.startswith("_")}
        return _load_library, (type(thing), _file_of(thing), functions)
    if type(type(thing)).__name__ == "PyCFuncPtrType":
        for library in (thing._objects or {}).values():
            if isinstance(library, ctypes.CDLL):
                declared = thing.__name__, thing.argtypes, thing.restype, thing.errcheck
                return _load_function, (type(library), _file_of(library), *declared)
    if isinstance(thing, type):
        kind: Any = thing
        if issubclass(thing, ctypes._Pointer):
            return ctypes.POINTER, (kind._type_,)
        if issubclass(thing, ctypes.Array):
            return ctypes.ARRAY, (kind._type_, kind._length_)
        if issubclass(thing, ctypes.c_void_p) and hasattr(thing, "_ndim_"):
            return np.ctypeslib.ndpointer, (kind._dtype_, kind._ndim_, kind._shape_, kind._flags_)
    return NotImplemented


class Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._compiled = compiled_names()

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, CodeType):  # cloudpickle would drop the file's name, which tracebacks need
            return marshal.loads, (marshal.dumps(thing),)
        if type(thing).__name__ == "custom_vjp":  # JAX's; its __new__ wants an argument
            return object.__new__, (type(thing),), vars(thing)
        if id(thing) in self._compiled and not _pickles_itself(thing):
            return pkgutil.resolve_name, (self._compiled[id(thing)],)
        reduced = reduce_ctypes(thing)
        return super().reducer_override(thing) if reduced is NotImplemented else reduced


def _pickles_itself(thing: Any) -> bool:
    try:
        return pickle.loads(pickle.dumps(thing)) is thing
    except Exception:
        return False


class _DeferredCall:
    """An object that is unpickled as the result of a call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._call = operator.call, (function, *arguments)

    def __reduce__(self) -> Any:
        return self._call


class Task:
    """A function to run on an executor. It is pickled once, and only if the executor needs that."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self._frozen = function, b""

    def frozen(self) -> bytes:
        if not self._frozen:
            file = io.BytesIO()
            Pickler(file).dump(self.function)
            self._frozen = file.getvalue()
        return self._frozen


class Job:
    """One call of a task. It travels as bytes, as process pools and Dask could not pickle the function."""

    def __init__(self, task: Task, arguments: Sequence[Any]) -> None:
        self._task, self._arguments = task, arguments
        self._tag = os.urandom(12)  # Dask takes equal jobs for one. Pickle ignores what follows its end.

    def __call__(self) -> Any:
        return self._task.function(*self._arguments)

    def __reduce__(self) -> Any:
        call = _DeferredCall(_DeferredCall(pickle.loads, self._task.frozen()), *self._arguments)
        return partial, (pickle.loads, pickle.dumps(call) + self._tag)


class Namespace:
    """A stand-in for a module that is stored by value."""

    def __init__(self, names: dict[str, Any]) -> None:
        self.__dict__ = names
