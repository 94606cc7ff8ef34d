"""Makes the kernels of one block of equations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from gefunc_py import compat
from gefunc_py.autodiff import colouring
from gefunc_py.autodiff.colouring import Colouring, Costs, Entries
from gefunc_py.autodiff.constants import LinearSplit, fixed_entries
from gefunc_py.autodiff.decisions import pin_decisions
from gefunc_py.autodiff.frames import Frame
from gefunc_py.autodiff.groups import group_rows
from gefunc_py.autodiff.hazards import needs_strong_zeros
from gefunc_py.autodiff.kernels import Block, Kernel
from gefunc_py.autodiff.passes import CompressedJacobian, Primal, compress, directional_derivative, jvp
from gefunc_py.autodiff.strong_zeros import StrongZeros, Validity
from gefunc_py.autodiff.terms import compress_by_terms
from gefunc_py.jaxpr.basics import length, prune, restage
from gefunc_py.jaxpr.finish import Finisher, may_fail
from gefunc_py.jaxpr.selection import select
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.sparsity import Dependence

_LONGEST_DETOUR = 256  # forward passes that second derivatives are worth, where reverse ones have none
_LONGEST_WITH_STRONG_ZEROS = 5000  # operations; a strong-zero twin has several times as many to compile


@dataclass(frozen=True, eq=False)
class DifferentiatedBlock:
    block: Block  # its slots leave out the slack's entries, whose constant is the last
    passes: int
    obstacle: Exception | None  # to second derivatives


@dataclass(frozen=True, eq=False)
class _Varying:
    """Makes the Jacobian and product kernels for the entries that are not constant."""

    frame: Frame
    program: Primal
    wanted: Entries
    compressed: CompressedJacobian
    offsets: Floats | None  # for each wanted entry, what the linear part adds
    watch: bool

    @cached_property
    def _first(self) -> ClosedJaxpr:
        return pin_decisions(self.compressed.jaxpr, self.program.variables)

    @cached_property
    def _second(self) -> ClosedJaxpr:
        return pin_decisions(
            directional_derivative(self.compressed.jaxpr, self.program.variables), self.program.variables
        )

    @cached_property
    def jacobian(self) -> Kernel:
        return self._kernel("jacobian", self._first, second=False)

    @cached_property
    def product(self) -> Kernel:
        return self._kernel("product", self._second, second=True)

    def _by_piece(self, numbers: np.ndarray) -> list[np.ndarray]:
        """Lay out a number for each wanted entry in the same way as the slots."""
        table = np.full(self.compressed.width, numbers[len(numbers) // 2])
        table[self.compressed.places] = numbers
        avals = self.compressed.jaxpr.out_avals[1:]
        pieces = np.split(table, np.cumsum([aval.size for aval in avals])[:-1])
        return [piece.reshape(aval.shape) for piece, aval in zip(pieces, avals, strict=True)]

    def _with_offsets(self, finisher: Finisher, pieces: list[Any]) -> list[Any]:
        if self.offsets is None:
            return pieces
        pairs = zip(pieces, map(finisher.table, self._by_piece(self.offsets)), strict=True)
        return [
            jnp.add(piece, *finisher.lift([offset])) if offset.any() else piece for piece, offset in pairs
        ]

    def _with_nan_rows(self, pieces: list[Any], bad_rows: Any) -> list[Any]:
        return [
            jnp.where(select(bad_rows, rows.ravel()).reshape(rows.shape), np.nan, piece)
            for piece, rows in zip(pieces, self._by_piece(self.wanted.rows), strict=True)
        ]

    def _kernel(
        self, kind: str, jaxpr: ClosedJaxpr, second: bool, validity: ClosedJaxpr | None = None
    ) -> Kernel:
        frame = self.frame

        def function(finisher: Finisher, x: Any, p: Any, v: Any) -> list[Any]:
            arrays = [*frame.variables(x), *frame.parameters(p)]
            directions = frame.directions(v) if second else []
            value, *pieces = finisher.lift(
                finisher.run_given(jaxpr, [*arrays, *self.compressed.tables, *directions])
            )
            if validity is not None:
                marks = [jnp.not_equal(direction, 0).astype(np.float64) for direction in directions]
                _, verdicts = finisher.lift(finisher.run_given(validity, [*arrays, np.ones(()), *marks]))
                pieces = self._with_nan_rows(pieces, jnp.isnan(verdicts))
            if second:  # a failed check shows in the value, which this kernel does not give
                return [value, *(self._with_nan_rows(pieces, jnp.isnan(value)) if self.watch else pieces)]
            return [value, frame.with_slack(value, x), *self._with_offsets(finisher, pieces)]

        return frame.kernel(kind, function, self.watch)

    def needs_strong_zeros(self) -> bool:
        plans, program = [plan for plan in self.compressed.plans if plan.reverse], self.program
        shared = any(plan.reverse > 1 or (plan.row_colours < 0).any() for plan in plans)
        return needs_strong_zeros(
            prune(program.jaxpr, slice(-1, None)), program.variables, bool(plans), shared
        )

    def with_strong_zeros(self, second: bool) -> Kernel | None:
        """Return a kernel's strong-zero twin. Without one, a row's failure may fail others, which is safe."""
        if length((self.product if second else self.jacobian).jaxpr) > _LONGEST_WITH_STRONG_ZEROS:
            return None
        program, count = self.program, len(self.program.jaxpr.in_avals)
        active = np.unique(program.owners(self.wanted.columns)).tolist()

        def everywhere(*given: Any) -> list[Any]:
            return jvp(program, given[:count], active, *(jnp.full(given[k].shape, given[-1]) for k in active))

        def rewritten(rewriter: type[StrongZeros], jaxpr: ClosedJaxpr) -> ClosedJaxpr:
            return rewriter(jaxpr, program.variables, range(count, len(jaxpr.in_avals))).rewritten()

        try:
            marks = restage(everywhere, [*program.jaxpr.in_avals, np.ones(())])
            marks = directional_derivative(marks, program.variables) if second else marks
            validity = rewritten(Validity, pin_decisions(marks, program.variables))
            strong = rewritten(StrongZeros, self._second if second else self._first)
            return self._kernel(
                "strong_zero_product" if second else "strong_zero_jacobian", strong, second, validity
            )
        except (NotImplementedError, TypeError, ValueError):
            return None


class _Candidate(NamedTuple):
    price: float  # in forward passes
    make: Callable[[], CompressedJacobian]


def _first_that_works(
    candidates: Iterator[_Candidate], make: Callable[[CompressedJacobian], _Varying]
) -> tuple[_Varying, Exception | None]:
    """Return the kernels of the first candidate that works, and any obstacle to second derivatives."""
    fallback: tuple[_Varying, Exception] | None = None
    errors, highest_price = [], np.inf
    for price, compressed in candidates:
        if price > highest_price:
            continue
        kernels = []
        try:
            varying = make(compressed())
            kernels.append(varying.jacobian)
            kernels.append(varying.product)
            return varying, None
        except MemoryError:
            raise
        except Exception as error:  # from JAX, or from a rule of the user's
            errors.append(error)
            if kernels and compat.is_from_callback(error):
                return varying, error
            if kernels and not fallback:
                fallback, highest_price = (varying, error), max(_LONGEST_DETOUR, 2 * price)
    if fallback:
        return fallback
    raise next((error for error in errors if "everse-mode" not in str(error)), errors[0])


def _candidates(program: Primal, entries: Entries, wanted: Mask) -> Iterator[_Candidate]:
    """Yield the ways to differentiate, the cheapest first. Colouring a large network would itself be slow."""

    def of(plan: Colouring) -> _Candidate:
        return _Candidate(program.costs.total(plan.forward, plan.reverse), partial(compress, program, plan))

    least = colouring.least_cost(entries, wanted, program.costs)
    found = compress_by_terms(program, entries, wanted) if least > 1 else None
    terms = [_Candidate(found[1], lambda: found[0])] if found else []
    if terms and terms[0].price <= least:
        yield terms.pop()
    best = colouring.plan(entries, wanted, program.starts, program.costs)
    yield from sorted([of(best), *terms], key=lambda each: each.price)
    if best.reverse:
        yield of(colouring.plan(entries, wanted, program.starts, Costs(1, None)))
    if best.forward:
        yield of(colouring.plan(entries, wanted, program.starts, Costs(None, 1)))


def _gains_from_split(parts: LinearSplit, varying: Mask) -> bool:
    """Whether splitting off the linear part leaves fewer passes for the entries that vary."""
    program, entries = parts.whole, parts.entries
    if not (~varying & parts.maybe_nonlinear & parts.maybe_linear).any():
        return False
    before = colouring.least_cost(entries, varying, program.costs)
    if colouring.least_cost(entries.only(varying), varying[varying], program.costs) >= before:
        return False
    kept = parts.in_nonlinear | varying
    if colouring.least_cost(entries.only(kept), varying[kept], program.costs) >= before:
        return False
    return not (parts.linear_waits_for_solve and (varying & parts.in_linear).any())


def _constants(
    frame: Frame, parts: LinearSplit, constant: Mask, split: bool
) -> tuple[Floats | Kernel, Indices, Any]:
    """Return the constants, each constant entry's place among them, and the offsets of the other entries."""
    linear = parts.only_linear(constant) if constant.any() else constant
    shared = (
        ~constant & parts.maybe_linear if split and not parts.linear_waits_for_solve else constant & False
    )
    constants, places = fixed_entries(frame, parts, linear | shared, constant & ~linear)
    offsets = None
    if shared.any():
        known = (
            (constants, places)
            if isinstance(constants, np.ndarray)
            else fixed_entries(frame, parts, shared, shared & False)
        )
        assert isinstance(known[0], np.ndarray)
        offsets = np.where(shared, known[0][known[1]], 0)[~constant]
    if isinstance(constants, Kernel):
        return constants, places[constant], offsets
    return np.append(constants[places[constant]], frame.sign), np.arange(np.count_nonzero(constant)), offsets


def make_block(
    frame: Frame, program: Primal, found: Dependence, reads: tuple[int, ...]
) -> DifferentiatedBlock:
    entries, constant, varying = Entries.of(found.pattern), found.constant, ~found.constant
    watch, parts = may_fail(program.jaxpr), LinearSplit(program, entries, found.has_ties)

    def values(jaxpr: ClosedJaxpr, kind: str) -> Kernel:
        def function(finisher: Finisher, x: Any, p: Any, v: Any) -> list[Any]:
            (value,) = finisher.lift(finisher.run_given(jaxpr, [*frame.variables(x), *frame.parameters(p)]))
            return [value, frame.with_slack(value, x)]

        return frame.kernel(kind, function, watch)

    split = bool(varying.any() and constant.any() and _gains_from_split(parts, varying))
    constants, places, offsets = _constants(frame, parts, constant, split)
    slots = np.zeros(len(entries), np.int64)
    slots[constant] = places
    pinned = pin_decisions(program.jaxpr, program.variables)
    one_group = np.zeros(entries.shape[0], np.int64)
    block = Block(reads, 0, slots, one_group, values(pinned, "values"), None, None, None, None, constants)
    if not varying.any():
        if needs_strong_zeros(program.jaxpr, program.variables):  # a term times 0 may be undefined
            strong = StrongZeros(pinned, program.variables, ()).rewritten()
            block = replace(block, strong_zero_jacobian=values(strong, "strong_zero_jacobian"))
        return DifferentiatedBlock(block, 0, None)

    if split:
        kept = parts.in_nonlinear | varying
        program, entries, varying = parts.nonlinear, entries.only(kept), varying[kept]
    wanted = entries.only(varying)
    made, obstacle = _first_that_works(
        _candidates(program, entries, varying),
        lambda own: _Varying(frame, program, wanted, own, offsets, watch),
    )
    slots += made.compressed.width
    slots[~constant] = made.compressed.places
    strong_zeros = made.needs_strong_zeros()
    block = replace(
        block,
        width=made.compressed.width,
        groups=group_rows(
            found.pattern.indptr, slots, [aval.size for aval in made.compressed.jaxpr.out_avals[1:]]
        ),
        jacobian=made.jacobian,
        product=None if obstacle else made.product,
        strong_zero_jacobian=made.with_strong_zeros(second=False) if strong_zeros else None,
        strong_zero_product=made.with_strong_zeros(second=True) if strong_zeros and not obstacle else None,
    )
    passes = max((plan.forward + plan.reverse for plan in made.compressed.plans), default=0)
    return DifferentiatedBlock(block, passes, obstacle)
