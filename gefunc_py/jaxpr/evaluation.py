"""Computing numbers during a build. Plain operations run in NumPy, because compiling would take longer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun

from gefunc_py import compat, limits
from gefunc_py.jaxpr.access import Access
from gefunc_py.jaxpr.arrays import constant_array, to_numpy
from gefunc_py.jaxpr.basics import bind, dtype, is_plain, largest, shape, size, walk
from gefunc_py.jaxpr.primitives import facts
from gefunc_py.jaxpr.program import Program
from gefunc_py.jaxpr.rounding import Stepwise
from gefunc_py.jaxpr.walker import Walker, flatten
from gefunc_py.layout import Floats, Indices

# These may run the user's Python, or have no fixed value. Nor is anything with an effect ever run.
_NEVER = ("callback", "ffi_call", "call_exported", "noinline", "empty", "rng_uniform", "platform_index")
_MOST_COMPILED_ALONE = 6  # operations that NumPy lacks; with more, one compile of the whole is quicker
_LARGEST_UNFUSED = 20_000_000  # elements; XLA need not store a larger array at all


def is_pure(eqns: Sequence[JaxprEqn]) -> bool:
    """Whether running these equations is safe and sure to end."""
    return not any(
        e.effects
        or e.primitive.name == "while"
        or (e.primitive.name == "call_hi_primitive" and not compat.is_array_function(e))
        or any(word in e.primitive.name for word in _NEVER)
        for e in walk(eqns)
    )


def _in_numpy(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any] | None:
    operation, plain = facts(eqn).numpy, all(map(is_plain, eqn.outvars))
    if not (operation and plain and all(isinstance(a, np.ndarray) for a in operands)):
        return None
    with np.errstate(all="ignore"):
        results = operation(eqn.params, *operands)
        if results is None:
            return None
        pairs = zip(results if isinstance(results, list) else [results], eqn.outvars, strict=True)
        typed = [(np.asarray(result).astype(dtype(var), copy=False), shape(var)) for result, var in pairs]
    return [array if array.shape == wanted else np.broadcast_to(array, wanted) for array, wanted in typed]


def fold(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any] | None:
    """The results of an equation whose operands are known, or None if it is unsafe to run or too large."""
    if (results := _in_numpy(eqn, operands)) is not None:
        return results
    if not is_pure([eqn]) or any(size(atom) > limits.MAX_NONZEROS for atom in (*eqn.invars, *eqn.outvars)):
        return None
    try:
        with jax.core.eval_context():
            return [to_numpy(result) for result in Stepwise().step(eqn, list(operands))]
    except Exception:  # the numbers only sharpen the analysis; whatever is wrong shows when the model is run
        return None


def _is_indexed(eqn: JaxprEqn) -> bool:
    """Whether this is a gather, or a scatter that sets or adds, of real numbers, at signed indices."""
    kinds = [getattr(dtype(atom), "kind", "") for atom in eqn.invars[:2]]
    return eqn.primitive.name in ("gather", "scatter", "scatter-add") and kinds == ["f", "i"]


def _indexed(eqn: JaxprEqn, array: Any, indices: Any, new: Any = None) -> list[Any] | None:
    places, inside = Access.of(eqn).places(indices.astype(np.int64), array.shape)
    if not (array.size and inside.all()):
        return None
    if new is None:
        return [np.broadcast_to(array.ravel()[places], shape(eqn.outvars[0]))]
    result = np.array(array, order="C")
    if eqn.primitive.name == "scatter-add":
        np.add.at(result.reshape(-1), np.broadcast_to(places, new.shape), new)
    elif eqn.params["unique_indices"] and places.shape == new.shape:
        result.reshape(-1)[places] = new
    else:
        return None
    return [result]


class _NumpyWalker(Walker):
    constant = staticmethod(constant_array)

    def primitive(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        with np.errstate(all="ignore"):
            results = _indexed(eqn, *operands) if _is_indexed(eqn) else _in_numpy(eqn, operands)
        return results or [to_numpy(result) for result in bind(eqn, operands)]


def evaluate(jaxpr: ClosedJaxpr, *arguments: Any) -> Floats:
    """A program's results, end to end."""
    others = [eqn for eqn in jaxpr.jaxpr.eqns if not (facts(eqn).numpy or _is_indexed(eqn))]
    few = len(others) <= _MOST_COMPILED_ALONE and len(list(walk(others))) == len(others)
    if few and largest(jaxpr) <= _LARGEST_UNFUSED:
        results = _NumpyWalker().run(jaxpr, arguments)
    else:
        results = compiled(jaxpr)(*arguments)
    return np.concatenate([np.zeros(0), *map(np.ravel, map(np.asarray, results))])


def known_indices(program: Program, atom: Any) -> Indices | None:
    """Work out an array of indices, unless it depends on the program's inputs or is unsafe to compute."""
    if isinstance(atom, Literal) or atom in program.consts:
        numbers = np.asarray(atom.val if isinstance(atom, Literal) else program.consts[atom], np.float64)
    elif atom not in program.varying and is_pure((part := program.part([], [atom])).eqns):
        numbers = evaluate(part.closed())
    else:
        return None
    return numbers.clip(-1, 2**40).astype(np.int64).reshape(shape(atom))


def interpreted(jaxpr: ClosedJaxpr) -> Callable[..., list[Floats]]:
    """Prepare to run a program one operation at a time. For long scalar code, that beats compiling it.

    The program will run many times, so whatever can be looked up beforehand is.
    """
    program, walker = flatten(jaxpr), _NumpyWalker()
    known: dict[Any, Any] = {id(var): value for var, value in walker.constants(program).items()}
    atoms = (*program.outputs, *(atom for eqn in program.eqns for atom in eqn.invars))
    known |= {id(atom): walker.literal(atom) for atom in atoms if isinstance(atom, Literal)}
    steps = []
    for eqn in program.eqns:
        sources, first = list(map(id, eqn.invars)), eqn.outvars[0]
        if all(source in known for source in sources):
            known.update(
                zip(map(id, eqn.outvars), walker.apply(eqn, [known[k] for k in sources]), strict=True)
            )
        else:
            steps.append((eqn, facts(eqn).numpy, sources, id(first), (shape(first), dtype(first))))

    @np.errstate(all="ignore")
    def run(*arguments: Any) -> list[Floats]:
        values = known | dict(zip(map(id, program.inputs), arguments, strict=True))
        for eqn, operation, sources, target, expected in steps:
            operands = [values[source] for source in sources]
            result = operation and operation(eqn.params, *operands)
            if isinstance(result, np.ndarray | np.generic) and (result.shape, result.dtype) == expected:
                values[target] = np.asarray(result)
            else:
                values.update(zip(map(id, eqn.outvars), walker.apply(eqn, operands), strict=True))
        return [values[id(atom)] for atom in program.outputs]

    return run


def compiled(jaxpr: ClosedJaxpr) -> Callable[..., list[Floats]]:
    """Compile a program with XLA. Its tables go in as arguments, or XLA would spend its time folding them."""
    function = jax.jit(
        lambda tables, *arguments: jaxpr_as_fun(ClosedJaxpr(jaxpr.jaxpr, tables))(*arguments),
        compiler_options={"xla_backend_optimization_level": 0} if largest(jaxpr) < 10_000 else None,
    )
    tables = jax.device_put(list(jaxpr.consts))
    executable = function.lower(tables, *jaxpr.in_avals).compile()
    return lambda *arguments: [np.asarray(result) for result in executable(tables, *arguments)]
