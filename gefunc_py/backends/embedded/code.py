"""The user's Python, frozen: hooks, callbacks and all that they refer to, in one pickle.

Installed packages are stored by name. The script, the user's own modules, and the parts of this package
that run in a solve are stored by value, so that later edits, and deleting them, change nothing.
"""

from __future__ import annotations

import dis
import importlib.util
import inspect
import io
import linecache
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from gefunc_py import callbacks, errors
from gefunc_py.backends.embedded.callbacks import Callback
from gefunc_py.callbacks.blackbox import Blackbox, blackbox
from gefunc_py.callbacks.box import Box
from gefunc_py.callbacks.messages import log
from gefunc_py.callbacks.pickling import Namespace, Pickler
from gefunc_py.errors import GefuncError, Origin
from gefunc_py.model import Module
from gefunc_py.model.origin import is_user_file, is_user_module, is_user_source, module_file
from gefunc_py.model.spec import Hooks

_IN_A_SOLVE = {"CannotEvaluate": errors.CannotEvaluate, "GefuncError": GefuncError, "log": log}


@dataclass(frozen=True, eq=False)
class PackedCode:
    pickle: bytes
    lines: dict[str, dict[int, str]]  # the source of the user's functions, for tracebacks
    folders: list[str]  # of the user's own extension modules, which can be stored only by name


@contextmanager
def _by_value() -> Iterator[None]:
    own = [module for module in list(sys.modules.values()) if is_user_source(module_file(module))]
    already = cloudpickle.list_registry_pickle_by_value()
    names = {module.__name__ for module in (callbacks, errors, *own)} & sys.modules.keys() - already
    modules = [sys.modules[name] for name in names if sys.modules[name].__name__ == name]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class _Freezer(Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.lines: dict[str, dict[int, str]] = {}
        self.functions: list[FunctionType] = []
        self.latest: Any = None

    def reducer_override(self, thing: Any) -> Any:
        self.latest = thing
        if isinstance(thing, Blackbox):  # in a solve it is given plain numbers
            return partial, (thing.box.function,)
        if isinstance(thing, Module) or thing is blackbox:  # they have done their work
            return type(None), ()
        if isinstance(thing, ModuleType):
            return self._reduce_module(thing)
        if isinstance(thing, FunctionType) and is_user_file(thing.__code__.co_filename):
            self.functions.append(thing)
        if isinstance(thing, CodeType) and is_user_file(thing.co_filename):
            self._read(thing)
        return super().reducer_override(thing)

    def _reduce_module(self, module: ModuleType) -> Any:
        if module.__name__ == "gefunc_py":
            return Namespace, ({},), _IN_A_SOLVE
        file = module_file(module)
        if file and not file.endswith(".py"):
            return importlib.import_module, (module.__name__,)
        if not is_user_module(module):
            return NotImplemented
        # It shares one dictionary with its functions, so that what a hook assigns shows through both.
        shared = self.globals_ref.setdefault(id(vars(module)), {})
        return Namespace, (shared,), {k: v for k, v in vars(module).items() if not k.startswith("__")}

    def _read(self, code: CodeType) -> None:
        file = code.co_filename
        numbers = {line for _, _, line in code.co_lines() if line}
        self.lines.setdefault(file, {}).update({n: linecache.getline(file, n).strip() for n in numbers})
        for inner in code.co_consts:
            if isinstance(inner, CodeType):
                self._read(inner)
        for step in dis.get_instructions(code):
            if step.opname == "IMPORT_NAME" and _names_user_module(step.argval):
                raise GefuncError(
                    f"{code.co_name} imports {step.argval or 'a module'} as it runs, and the library cannot "
                    "hold a copy of that. Move the import to the top of the file.",
                    Origin(file, (step.positions and step.positions.lineno) or code.co_firstlineno),
                )


def _names_user_module(name: str) -> bool:
    try:
        spec = importlib.util.find_spec(name.partition(".")[0]) if name else None
    except ValueError:
        return False
    return not name or (spec is not None and is_user_source(spec.origin or ""))


def _refusal(freezer: _Freezer, error: Exception) -> GefuncError:
    """Make the error for an object that cannot be pickled, naming the variable that holds it."""
    culprit, what, origin = freezer.latest, "a value", None
    for function in freezer.functions:
        code = function.__code__
        cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
        names = {name: function.__globals__.get(name) for name in code.co_names}
        names |= {name: cell.cell_contents for name, cell in cells if cell != type(cell)()}
        for name, value in names.items():
            if any(each is culprit for each in (value, *getattr(value, "__dict__", {}).values())):
                what, origin = f"`{name}`, in {code.co_name},", Origin(code.co_filename, code.co_firstlineno)
    return GefuncError(
        f"The library must hold the Python that runs in a solve, and {what} cannot be stored: it is or "
        f"holds a {type(culprit).__name__} ({error}). Make it in a function under @module.on_start, and keep "
        "it in a global variable.",
        origin,
    )


def _compiled_folders(pickle: bytes) -> list[str]:
    folders = []
    for name, module in list(sys.modules.items()):
        file = module_file(module)
        if file.endswith((".so", ".pyd")) and is_user_file(file) and name.encode() in pickle:
            folders.append(str(Path(file).absolute().parents[name.count(".")]))
    return sorted(set(folders))


def freeze_code(hooks: Hooks, by_kernel: list[list[Callback]]) -> PackedCode | None:
    """Pickle the hooks and the callbacks, or return None if there are none."""
    if not (hooks.start or hooks.stop or any(by_kernel)):
        return None
    fails_by_case: dict[Box, bool] = {}
    for callback in (callback for each in by_kernel for callback in each):
        if isinstance(box := getattr(callback.function, "box", None), Box):
            fails_by_case[box] = fails_by_case.get(box, True) and not callback.may_lose_nan
    contents = {
        "start": [(hook, list(inspect.signature(hook).parameters)) for hook in hooks.start],
        "stop": [(hook, list(inspect.signature(hook).parameters)) for hook in hooks.stop],
        "callbacks": [[(c.function, c.tree, c.results) for c in each] for each in by_kernel],
        "boxes": list(fails_by_case.items()),
    }
    freezer = _Freezer(file := io.BytesIO())
    try:
        with _by_value():
            freezer.dump(contents)
    except GefuncError:
        raise
    except Exception as error:
        raise _refusal(freezer, error) from error
    return PackedCode(file.getvalue(), freezer.lines, _compiled_folders(file.getvalue()))
