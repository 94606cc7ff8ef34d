"""The user's Python in a solve: hooks, executors, and the callbacks of kernels."""

from __future__ import annotations

import gc
import multiprocessing
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import jax
import numpy as np

from .host_log import HostLog

PATHS = ("scratch_dir", "working_dir", "system_dir", "control_file")  # in the order of context.h
_NOTHING = nullcontext()


class Failure(Exception):
    """An exception from the user's code, with the name of the hook or callback that raised it."""

    def __init__(self, culprit: str, error: BaseException) -> None:
        self.culprit, self.error = culprit, error


def _name(function: Any) -> str:
    box = getattr(function, "box", None)
    return getattr(box, "name", None) or getattr(function, "__name__", None) or "a callback"


def _blaming(culprit: str, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    try:
        return function(*arguments, **keywords)
    except BaseException as error:
        raise Failure(culprit, error) from None


class Code:
    def __init__(self, archive: ZipFile, facts: dict[str, Any], log: HostLog, owned: bool) -> None:
        self._archive, self._facts, self._log, self._owned = archive, facts, log, owned
        self._contents: dict[str, Any] = {}
        self._solve = ExitStack()
        # XLA may call back on several threads, and a simulator may not allow it.
        self._lock = threading.Lock()
        self.failure: Failure | None = None  # XLA hands on only an exception's text

    def _load(self) -> None:
        sys.path += [folder for folder in self._facts["folders"] if folder not in sys.path]
        if self._owned:  # a fork would copy the solver, and the locks of JAX's threads
            multiprocessing.set_start_method("spawn", force=True)
        frozen = self._archive.read("code.pickle")
        self._contents = _blaming("loading the module's Python code", pickle.loads, frozen)

    def start(self, paths: list[Path | None]) -> None:
        if not self._contents:
            self._load()
        named = dict(zip(PATHS, paths, strict=True))

        def run(hook: Callable[..., Any], wanted: list[str]) -> None:
            _blaming(
                f"the hook {_name(hook)}", hook, **{name: named[name] for name in wanted if name in named}
            )

        for hook in self._contents["start"]:
            run(*hook)
        with ExitStack() as solve:
            for hook in reversed(self._contents["stop"]):
                solve.callback(run, *hook)
            executors: dict[int, Any] = {id(None): None}
            for box, fails_by_case in self._contents["boxes"]:
                if id(box.make_executor) not in executors:
                    culprit = f"the executor of {box.name}"
                    solve.callback(gc.collect)  # frees its semaphores: this Python never exits in good order
                    executors[id(box.make_executor)] = _blaming(culprit, _open, box.make_executor, solve)
                box.open(executors[id(box.make_executor)], fails_by_case)
                solve.callback(box.close)
            self._solve = solve.pop_all()

    def stop(self) -> None:
        self._solve.close()

    def callbacks(self, kernel: int) -> list[Callable[..., Any]]:
        return [partial(self._call_back, *each) for each in self._contents["callbacks"][kernel]]

    @contextmanager
    def _on_another_thread(self) -> Iterator[None]:
        """Set up the log and float64 on one of XLA's threads, as they are on the caller's."""
        with self._log.on_this_thread(), jax.enable_x64(True):
            yield

    def _call_back(
        self, function: Any, tree: Any, results: list[Any], *arrays: np.ndarray
    ) -> tuple[Any, ...]:
        with self._lock, _NOTHING if self._log.is_callers_thread() else self._on_another_thread():
            try:
                if self.failure is None:
                    return _call(function, tree, results, arrays)
            except BaseException as error:
                self.failure = Failure(_name(function), error)
        raise RuntimeError("the callback failed")  # ends the kernel: with NaN for an answer, a loop might not


def _open(make: Callable[[], Any], solve: ExitStack) -> Any:
    executor = make()
    if hasattr(executor, "__enter__"):
        executor = solve.enter_context(executor)
    if not hasattr(executor, "submit"):
        raise TypeError(f"`executor` must make a concurrent.futures.Executor, and it made {executor!r}")
    return executor


def _call(function: Any, tree: Any, results: list[Any], arrays: tuple[np.ndarray, ...]) -> tuple[Any, ...]:
    if tree is None:
        returned = function(*arrays)
    else:  # as JAX does it, but from copies: the buffers are XLA's
        arguments, keywords = tree.unflatten(jax.device_put([np.array(array) for array in arrays]))
        returned = function(*arguments, **keywords)
    leaves = [returned] if isinstance(returned, np.ndarray) else jax.tree.leaves(returned)
    found = tuple(map(np.asarray, leaves)) if results else ()
    if (kinds := [(array.shape, array.dtype) for array in found]) != results:
        got, wanted = (", ".join(f"{t}{list(shape)}" for shape, t in each) for each in (kinds, results))
        raise TypeError(f"it returned {got or 'nothing'}, but the callback was declared to return {wanted}")
    return found
