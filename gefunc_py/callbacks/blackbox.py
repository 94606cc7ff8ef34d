"""Defines `gf.blackbox`, which makes a function that JAX cannot trace into one that it can differentiate."""

from __future__ import annotations

import functools
import math
import operator
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from scipy.sparse import csr_array, hstack, issparse

from gefunc_py import limits
from gefunc_py.autodiff import colouring
from gefunc_py.callbacks.box import Box, BoxOptions
from gefunc_py.callbacks.calls import BoxCallback, CallSignature, Shape, Values, leading_columns
from gefunc_py.callbacks.derivatives import Derivatives, SecondDerivatives
from gefunc_py.callbacks.differences import WantedEntries
from gefunc_py.callbacks.second_differences import EntryPairs
from gefunc_py.errors import GefuncError
from gefunc_py.model.checks import refuse
from gefunc_py.pattern import pattern_of, ranges

_scalar_results: ContextVar[list[str]] = ContextVar("scalar_results")  # of black boxes that are given arrays


def blackbox(
    function: Callable[..., Any] | None = None,
    /,
    *,
    shape: int | Shape = (),
    jacobian: Callable[..., Any] | None = None,
    hessian: Callable[..., Any] | Literal["differences"] | None = None,
    pattern: Any = None,
    vectorized: bool = False,
    cannot_evaluate: type[Exception] | tuple[type[Exception], ...] = (),
    complex_step: bool = True,
    executor: Callable[[], Any] | None = None,
) -> Any:
    """Wrap a NumPy, SciPy, PyTorch or compiled function so that an equation can call it.

    This also works as a decorator, with or without options, and an equation that calls it runs in
    embedded Python. The function takes numbers and NumPy arrays by position, and returns one number or
    array.

    shape: the shape of the result. The default is a scalar.
    jacobian: a function of the same arguments. It returns a dense or sparse matrix, with a row for each
        element of the result and a column for each element of each argument in turn. The last
        arguments need no columns if they depend on no variable.
    hessian: "differences", or a function of the same arguments that returns a symmetric matrix for each
        element of the result, with a row and a column for each column of the Jacobian. Without it, the
        library offers no second derivatives.
    pattern: a matrix like the Jacobian, nonzero where a result may depend on an argument.
    vectorized: whether the function takes many independent cases in one call, along the first axis of each
        argument and of the result. `jacobian` and `hessian` then take many cases too, whereas `shape` and
        `pattern` describe one case.
    cannot_evaluate: a class of exceptions, or a tuple of them, that means the same as `CannotEvaluate`.
    complex_step: with no `jacobian`, whether derivatives may be found by calling the function on complex
        numbers. Where that fails, or disagrees with finite differences, the differences are used.
    executor: a function of no arguments, called when a solve starts, that returns a
        `concurrent.futures.Executor` or a context manager of one. Independent calls are spread over it.
    """
    try:
        lengths = tuple(map(operator.index, shape if isinstance(shape, tuple | list) else (shape,)))
    except TypeError:
        lengths = (0,)
    if min(lengths, default=1) < 1:
        refuse(
            f"The shape of a black box is a length or a tuple of lengths, such as 3 or (2, 4), not {shape!r}."
        )
    if jacobian is not None and not callable(jacobian):
        refuse("The `jacobian` of a black box is a function that returns the matrix.")
    if not (hessian is None or callable(hessian) or (isinstance(hessian, str) and hessian == "differences")):
        refuse('The `hessian` of a black box is a function that returns the matrices, or "differences".')
    excused = tuple(cannot_evaluate) if isinstance(cannot_evaluate, tuple | list) else (cannot_evaluate,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in excused):
        refuse(
            "`cannot_evaluate` is a class of exceptions or a tuple of them, such as ValueError, not "
            f"{cannot_evaluate!r}."
        )
    if vectorized and executor is not None:
        refuse(
            "A vectorized black box takes its cases in one call, which leaves an executor nothing to share."
        )
    options = BoxOptions(jacobian, hessian, complex_step, bool(vectorized), excused)
    if executor is not None and not callable(executor):
        refuse(
            "An executor cannot be stored in a library. Give a function that makes one when the solve "
            "starts, such as executor=lambda: ThreadPoolExecutor(4)."
        )

    def wrap(function: Callable[..., Any]) -> Blackbox:
        if not callable(function):
            refuse("gf.blackbox takes a function, and its options by keyword.")
        name = getattr(function, "__name__", type(function).__name__)
        return Blackbox(Box(name, function, options, executor), lengths, pattern)

    return wrap if function is None else wrap(function)


class Blackbox:
    """A wrapped function that JAX can trace. Given plain numbers, it just calls the function."""

    def __init__(self, box: Box, shape: Shape, pattern: Any) -> None:
        functools.update_wrapper(self, box.function, updated=())
        self.box, self._shape, self._pattern = box, shape, pattern
        self._traceable = functools.cache(
            lambda signature: _differentiable(Values(box, signature, self._whole_pattern(signature)))
        )

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((arguments, keywords))):
            return self.box.function(*arguments, **keywords)
        try:
            arrays = [jnp.asarray(argument) for argument in arguments]
        except (TypeError, ValueError):
            arrays = []
        if keywords or not arrays or any(array.dtype.kind not in "biuf" for array in arrays):
            refuse(
                f"In an equation, the black box {self.box.name} takes only real numbers and arrays, by "
                "position. Fix its other arguments before you wrap it, with a lambda or functools.partial."
            )
        if not (self._shape or self.box.options.vectorized) and any(array.ndim for array in arrays):
            _scalar_results.get([]).append(self.box.name)
        arrays = [array.astype(float) if array.dtype.kind == "f" else array for array in arrays]
        return (
            _by_case(self.box.name, arrays, self._one_case)
            if self.box.options.vectorized
            else self._one_case(*arrays)
        )

    def _one_case(self, *arrays: Any) -> Any:
        shapes, dtypes = zip(*((array.shape, array.dtype) for array in arrays), strict=True)
        return self._traceable(CallSignature(shapes, dtypes, self._shape))(*arrays)

    def _whole_pattern(self, signature: CallSignature) -> csr_array | None:
        if self._pattern is None:
            return None
        height, width = math.prod(self._shape), sum(map(math.prod, signature.shapes))
        given = leading_columns(self._pattern, signature)
        if given is None or given.dtype.kind not in "biuf":
            refuse(
                f"The pattern of {self.box.name} has shape {np.shape(self._pattern)}, and should be numbers "
                f"of shape {height, width}: a row for each result, and a column for each element of the "
                "arguments."
            )
        if issparse(given):  # a stored zero is most likely an entry that vanished at one point
            given = given.tocoo()
            given = pattern_of(given.row, given.col, given.shape)
        rest = csr_array(np.ones((height, width - given.shape[1]), bool))
        return csr_array(hstack([csr_array(given != 0), rest], format="csr"))


@contextmanager
def hinting_at_shapes() -> Iterator[None]:
    """Add a hint to an error about shapes, if a black box that is traced in this block may be its cause."""
    names: list[str] = []
    token = _scalar_results.set(names)
    try:
        yield
    except GefuncError as error:
        if names and re.search(r"shape|dimension|ndim|0-d|scalar|unsized", str(error).partition("\n")[0]):
            error.args = (
                f"{error}\nThe black box {names[-1]} is given an array, and is taken to return one number. "
                "If it returns an array, give gf.blackbox its `shape`. To apply it to each case, call it "
                "through jax.vmap, or give vectorized=True.",
            )
        raise
    finally:
        _scalar_results.reset(token)


def _by_case(name: str, arrays: list[Any], traceable: Callable[..., Any]) -> Any:
    """Map a vectorized function over the first axis of its arrays. A number is shared by all the cases."""
    lengths = {len(array) for array in arrays if array.ndim}
    if len(lengths) > 1:
        refuse(
            f"The black box {name} is vectorized, so its cases lie along the first axis of every array, but "
            f"it is given shapes {', '.join(str(array.shape) for array in arrays)}. Repeat an array that the "
            "cases share with jnp.broadcast_to, or fix it before you wrap the function."
        )
    return (
        jax.vmap(traceable, [0 if a.ndim else None for a in arrays])(*arrays)
        if lengths
        else traceable(*arrays)
    )


def _active(tangents: tuple[Any, ...]) -> tuple[int, ...]:
    """Return the positions of the arguments that are being differentiated."""
    return tuple(k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and t.dtype == float)


def _differentiable(values: Values) -> Callable[..., Any]:
    """Return one case as a JAX function, whose derivative rules multiply by what the callbacks give."""

    def direction(tangents: tuple[Any, ...], columns: np.ndarray | None = None) -> Any:
        active = _active(tangents)
        whole = jnp.concatenate([tangents[k].ravel() for k in active])
        return whole if columns is None else whole[np.searchsorted(values.columns(active), columns)]

    @functools.cache
    def first(active: tuple[int, ...]) -> Derivatives:
        values.box.active.update(active)
        entries, pattern = _entries(values, active), values.gefunc_pattern
        is_needed = pattern is not None and values.box.options.hessian  # to give the Hessian's pattern
        return Derivatives(values, entries, active, pattern[entries.rows] if is_needed else None)

    @functools.cache
    def second(active: tuple[int, ...]) -> SecondDerivatives:
        return SecondDerivatives(first(active), _pairs(first(active)))

    @functools.cache
    def slopes(active: tuple[int, ...]) -> Callable[..., Any]:
        """Return the function for the Jacobian's entries. With a `hessian`, it has a JVP of its own."""

        def plain(*arrays: Any) -> Any:
            return _call_back(first(active), arrays)

        def second_jvp(arrays: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
            # One Hessian, in the arguments of both derivatives, serves all the passes of a colouring.
            both = tuple(sorted({*active, *_active(tangents)}))
            callback, change = second(both), jnp.zeros(first(active).size)
            columns = callback.entries.columns
            own, (left, right, *_) = np.isin(columns, values.columns(active)), callback.pairs
            kept = np.flatnonzero(own[left] & np.isin(columns[right], values.columns(_active(tangents))))
            if len(kept):
                terms = _call_back(callback, arrays)[kept]
                terms *= direction(tangents, columns[right[kept]])
                change = change.at[(np.cumsum(own) - 1)[left[kept]]].add(terms)
            return with_jvp(*arrays), change

        with_jvp = jax.custom_jvp(plain)
        with_jvp.defjvp(second_jvp, symbolic_zeros=True)
        return with_jvp if values.box.options.hessian else plain

    @jax.custom_jvp
    def function(*arrays: Any) -> Any:
        return _call_back(values, arrays)

    def first_jvp(arrays: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        active = _active(tangents)
        rows, columns, _ = first(active).entries
        if not len(rows):
            return function(*arrays), jnp.zeros(values.shape)
        entries = slopes(active)(*arrays)
        if values.gefunc_pattern is None:
            change = entries.reshape(values.size, -1) @ direction(tangents)
        else:
            change = jnp.zeros(values.size).at[rows].add(entries * direction(tangents, columns))
        return function(*arrays), change.reshape(values.shape)

    function.defjvp(first_jvp, symbolic_zeros=True)
    return function


def _call_back(callback: BoxCallback, arrays: tuple[Any, ...]) -> Any:
    # All the cases of a vmap arrive in one call, so that an executor can share them out.
    result = jax.ShapeDtypeStruct(callback.shape, float)
    return jax.pure_callback(callback, result, *arrays, vmap_method="expand_dims")


def _entries(values: Values, active: tuple[int, ...]) -> WantedEntries:
    """Return the Jacobian's entries in the columns of those arguments that depend on variables."""
    columns = values.columns(active)
    if values.gefunc_pattern is None:
        rows, places = np.divmod(np.arange(values.size * len(columns)), max(len(columns), 1))
        colours = places
    else:
        found = colouring.Entries.of(values.gefunc_pattern[:, columns].sorted_indices())
        rows, places, colours = found.rows, found.columns, found.columns
        if len(found):
            everything, forward = np.ones(len(found), bool), colouring.Costs(forward=1, reverse=None)
            plan = colouring.plan(found, everything, np.array([0, len(columns)]), forward)
            colours = plan.column_colours[places]
    return WantedEntries(rows, columns[places], _by_colour(colours))


def _by_colour(colours: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(colours, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(colours[order])) + 1)


def _pairs(first: Derivatives) -> EntryPairs:
    """Return every ordered pair of the Jacobian's entries that share a row."""
    rows, colours = first.entries.rows, first.entries.colour_numbers()
    lengths, starts = np.bincount(rows)[rows], np.searchsorted(rows, rows)  # of each entry's row
    if lengths.sum() > limits.MAX_ELEMENTS:
        refuse(
            f"The black box {first.box.name} has {lengths.sum():,} second derivatives, and the limit is "
            f"{limits.MAX_ELEMENTS:,}. Give it a `pattern`, or no `hessian`."
        )
    left, offsets = np.repeat(np.arange(len(rows)), lengths), np.cumsum(lengths) - lengths
    right = ranges(starts, lengths)
    return EntryPairs(left, right, offsets[right] + left - starts[left], _by_colour(colours[right]))
