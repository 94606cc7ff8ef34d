"""Calls a library of scalar functions as its host would."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.sparse import csr_array

from gefunc_py.analysis import Traced
from gefunc_py.analysis.result import FunctionAnalysis
from gefunc_py.analysis.tracing import TracedFunction
from gefunc_py.harness.functions.host import FunctionHost, FunctionReply
from gefunc_py.harness.mock.protocol import POISON
from gefunc_py.layout import Floats
from gefunc_py.manifest import FunctionManifest
from gefunc_py.verification.runnable import may_run
from gefunc_py.verification.running import Runner
from gefunc_py.verification.under_test import FunctionUnderTest, Traits, UserFunction

_STARTS = (0.6, 2.5, -0.6, 300.0)  # a function declares no start, so one is looked for
_SYSTEM_ERROR = 4


class FunctionRunner(Runner):
    host: FunctionHost

    def __init__(self, library: Path, manifest: FunctionManifest) -> None:
        self.library, self.manifest = library, manifest

    def _start(self) -> None:
        self.host = FunctionHost(self.library, manifest=self.manifest)
        self.process = self.host.process


class _FunctionEvaluator:
    """Evaluates one function, as a row in all its arguments."""

    def __init__(self, runner: FunctionRunner, number: int) -> None:
        self._runner, self._number = runner, number
        self._size = runner.manifest.functions[number].size

    def _call(self, x: Floats, order: int) -> FunctionReply | None:
        self._runner.start()
        host = self._runner.host
        reply = host.call(host.functions[self._number], x, order)
        if reply.code == _SYSTEM_ERROR:
            self._runner.give_up(reply.message)
        return None if reply.code else reply

    def values(self, x: Floats) -> Floats:
        reply = self._call(x, 0)
        return np.array([reply.value if reply else np.nan])

    def jacobian(self, x: Floats) -> tuple[Floats, Floats]:
        reply = self._call(x, 1)
        if reply is None or reply.gradient is None:
            return np.full(1, np.nan), np.full(self._size, np.nan)
        return np.array([reply.value]), reply.gradient

    def product(self, x: Floats, v: Floats) -> Floats:
        reply = self._call(x, 2)
        return np.full(self._size, np.nan) if reply is None or reply.hessian is None else reply.hessian @ v


def _original(traced: TracedFunction) -> UserFunction:
    declared, arguments = traced.declared, traced.declared.signature.arguments
    ends = np.cumsum([argument.size for argument in arguments]).tolist()

    def rows(function: Callable[..., Any], x: Any) -> Any:
        # The build uses `Signature.split`. This stays apart, so that a fault there would show.
        parts = (x[end - a.size : end].reshape(a.shape) for a, end in zip(arguments, ends, strict=True))
        return jnp.ravel(function(*parts))

    return UserFunction(
        declared.signature.name, declared.origin, 1, declared.function, arguments, traced.jaxpr, rows
    )


def with_a_start(tested: FunctionUnderTest) -> FunctionUnderTest:
    """Start the function where it has derivatives, if such a point can be found."""
    for factor in _STARTS:
        if np.isfinite(tested.library.jacobian(factor * tested.start)[1]).all():
            return replace(tested, start=factor * tested.start)
    return tested


def functions_under_test(
    runner: FunctionRunner, traced: Traced[TracedFunction], analysis: FunctionAnalysis
) -> Iterator[FunctionUnderTest]:
    for number, (function, analysed) in enumerate(zip(traced.parts, analysis.functions, strict=True)):
        if may_run(analysed, analysis.hooks):
            signature, n = analysed.signature, analysed.signature.size
            yield FunctionUnderTest(
                _FunctionEvaluator(runner, number),
                signature.order == 2,
                csr_array(np.ones((1, n), bool)),
                np.linspace(1, 1.3, n),
                np.full(n, -np.inf),
                np.full(n, np.inf),
                (_original(function),),
                Traits.of(function.jaxpr, analysed.kernels),
                partial(lambda name, row: name, signature.name),
                signature.element_name,
                partial(np.full, n, POISON),
                has_start=False,
            )
