"""Differentiates one scalar function."""

from __future__ import annotations

from dataclasses import replace

from gefunc_py.analysis import mistakes
from gefunc_py.analysis.result import ScalarFunction
from gefunc_py.analysis.tracing import TracedFunction
from gefunc_py.autodiff.functions import FunctionKernels
from gefunc_py.progress import log, step


def without_hessian(function: ScalarFunction, reason: str) -> ScalarFunction:
    log.warning(
        "%s has no second derivatives, because %s. The library offers only first ones.",
        *(function.signature.name, reason),
    )
    return ScalarFunction(replace(function.signature, order=1), function.kernels[:2])


def scalar_function(traced: TracedFunction) -> ScalarFunction:
    name, reason = traced.declared.signature.name, None
    with step(f"Differentiating {name}"):
        try:
            factory = FunctionKernels(traced.declared.signature, traced.jaxpr)
            kernels = [factory.value(), factory.derivatives(1)]
        except Exception as error:
            raise mistakes.while_differentiating(name, error, traced.jaxpr, traced.declared.origin) from error
        try:
            kernels += [factory.derivatives(2)] if factory.signature.order == 2 else []
        except Exception as error:
            reason = mistakes.no_second_derivatives(error)
    function = ScalarFunction(replace(factory.signature, order=len(kernels) - 1), tuple(kernels))
    return without_hessian(function, reason) if reason else function
