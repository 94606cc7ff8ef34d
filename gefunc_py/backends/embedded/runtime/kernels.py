"""Kernels frozen by `jax.export`, compiled when first called, and run straight on the front's buffers."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any
from zipfile import ZipFile

import cffi
import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

ffi = cffi.FFI()


def _unwrapped(compiled: Any) -> Callable[..., Any]:
    """Return what a compiled function calls, once it has run, to skip JAX's wrapper.

    With callbacks, that wrapper would check the arguments in Python each time, though they are the same
    arrays.
    """
    unchecked = getattr(getattr(compiled, "_executable", None), "unsafe_call", None)
    hidden_arguments = getattr(getattr(compiled, "_params", None), "const_args", True)
    if unchecked and getattr(unchecked, "has_host_callbacks", False) and not hidden_arguments:
        return unchecked
    return getattr(compiled, "_call", None) or compiled.__call__


def _with_callbacks(function: Callable[..., Any], callbacks: list[Callable[..., Any]]) -> Callable[..., Any]:
    """A frozen kernel calls Python by number. This fills the program's table of those functions."""

    def lower(context: Any, *results: Any) -> Any:
        for callback in callbacks:
            context.module_context.add_host_callback(callback)
        return results

    primitive = Primitive("gefunc_callbacks")
    primitive.multiple_results = True
    primitive.def_abstract_eval(lambda *results: results)
    mlir.register_lowering(primitive, lower, cacheable=False)
    return lambda *arguments: primitive.bind(*function(*arguments))


class Kernels:
    def __init__(
        self,
        archive: ZipFile,
        plans: list[dict[str, Any]],
        callbacks: Callable[[int], list[Any]] | None = None,
    ) -> None:
        self._archive, self._plans, self._callbacks = archive, plans, callbacks
        self._device = jax.devices("cpu")[0]
        self._tables: dict[int, jax.Array] = {}
        self._compiled: dict[int, Callable[..., Any]] = {}

    def _table(self, number: int) -> jax.Array:
        if number not in self._tables:
            with self._archive.open(f"tables/{number}.npy") as file:
                self._tables[number] = jax.device_put(np.lib.format.read_array(file), self._device)
        return self._tables[number]

    def compiled(self, kernel: int) -> Callable[..., Any]:
        if kernel not in self._compiled:
            exported = jax.export.deserialize(bytearray(self._archive.read(f"kernels/{kernel}")))
            inputs = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in exported.in_avals]
            callbacks = self._callbacks(kernel) if self._callbacks else []
            function = _with_callbacks(exported.call, callbacks) if callbacks else exported.call
            with jax.default_device(self._device):
                self._compiled[kernel] = jax.jit(function).lower(*inputs).compile()
        return self._compiled[kernel]

    def _argument(self, address: int, size: int) -> Any:
        """The front's buffer as a JAX array, which saves converting it at each call; else as NumPy's."""
        view = np.frombuffer(ffi.buffer(ffi.cast("char *", address), 8 * size), np.float64)
        array = jax.device_put(view, self._device, may_alias=True)
        return array if array.unsafe_buffer_pointer() == address else view

    def bind(self, kernel: int, x: int, p: int, v: int, out: int) -> Callable[[], None]:
        """A call of one kernel on the buffers at these addresses. Every microsecond of it shows."""
        plan, compiled = self._plans[kernel], self.compiled(kernel)
        arguments = (
            *(self._argument((x, p, v)[which], size) for which, size in plan["inputs"]),
            *map(self._table, plan["tables"]),
        )
        sizes = [8 * size for size in plan["outputs"]]
        places = [ffi.cast("char *", start) for start in itertools.accumulate(sizes[:-1], initial=out)]
        copy, first, size, run = ffi.memmove, places[0], sizes[0], compiled

        def one_result() -> None:
            nonlocal run
            copy(first, run(*arguments)[0], size)
            if run is compiled:
                run = _unwrapped(compiled)

        def several_results() -> None:
            nonlocal run
            for place, result, size in zip(places, run(*arguments), sizes, strict=True):
                copy(place, result, size)
            if run is compiled:
                run = _unwrapped(compiled)

        return one_result if len(places) == 1 else several_results
