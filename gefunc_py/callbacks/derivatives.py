"""The callbacks for a black box's first and second derivatives, which are either given or estimated."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from gefunc_py.callbacks import differences
from gefunc_py.callbacks.box import Box, Record
from gefunc_py.callbacks.calls import BoxCallback, Values, leading_columns, same_lengths
from gefunc_py.callbacks.differences import Procedure, WantedEntries, run, together
from gefunc_py.callbacks.messages import log
from gefunc_py.callbacks.second_differences import EntryPairs, of_jacobian, of_values
from gefunc_py.errors import GefuncError

_TOLERABLE_NOISE = 1e-9  # NLP solvers work to about 1e-8
PIECEWISE_CONSTANT = (
    "is piecewise constant, as a tree, a forest or a coarsely rounded result is. Its slope is 0 wherever it "
    "has one, which tells an NLP solver nothing. Use a smooth model, such as a network or a Gaussian "
    "process, or write this one as a MIP."
)
_ELEMENTS_TOGETHER = 1 << 22  # in the points of one round of differences


class _DerivativeCallback(BoxCallback):
    """Calls the user's function for derivatives of its order. With none, it takes differences of `source`."""

    values: Values
    source: BoxCallback
    entries: WantedEntries  # of the Jacobian

    @abstractmethod
    def _estimate(self, x: np.ndarray, f: np.ndarray) -> Procedure:
        """Estimate the derivatives at one point, where `source` gives f."""

    def _begin(self, x: np.ndarray, f: np.ndarray) -> np.ndarray | None:
        """Measure the noise at a solve's first point. Return the derivatives there, if they were found."""
        self.box.noise[self] = self._run(differences.measure_noise(x, f, np.unique(self.entries.columns)))
        return None

    def _run(self, procedure: Procedure) -> Any:
        return run(procedure, self.source.probe)

    def _computed(self, points: np.ndarray) -> list[Record]:
        with np.errstate(all="ignore"):
            return self._given(points) if callable(self.box.given(self.order)) else self._estimated(points)

    def _estimated(self, points: np.ndarray) -> list[Record]:
        box, bases = self.box, self.source.at(points)
        records = [record if record[0] else (None, np.full(self.size, np.nan)) for record in bases]
        left = [k for k, (failure, f) in enumerate(bases) if not failure and np.isfinite(f).any()]
        is_first = left and self not in box.noise
        if is_first and (found := self._begin(points[left[0]], bases[left[0]][1])) is not None:
            records[left.pop(0)] = None, found
        # If the calls of several cases cannot go together, one case at a time takes less memory.
        elements = 4 * len(self.entries.colours) ** self.order * self.ends[-1]
        count = max(_ELEMENTS_TOGETHER // elements, 1) if box.executor or box.options.vectorized else 1
        for cases in (left[first : first + count] for first in range(0, len(left), count)):
            results = self._run(together(self._estimate(points[k], bases[k][1]) for k in cases))
            for k, derivatives in zip(cases, results, strict=True):
                records[k] = None, derivatives
        return records


class Derivatives(_DerivativeCallback):
    """The callback for some entries of a black box's Jacobian."""

    order = 1

    def __init__(
        self, values: Values, entries: WantedEntries, active: tuple[int, ...], pattern: Any = None
    ) -> None:
        super().__init__(values.box, values.signature, entries.rows.shape, pattern, active)
        self.values, self.source, self.entries = values, values, entries

    def _checked(self, result: Any) -> np.ndarray:
        values, (rows, columns, _) = self.values, self.entries
        matrix, least = leading_columns(result, values.signature), values.ends[self.active[-1]]
        if matrix is None or matrix.shape[1] < least or matrix.dtype.kind not in "biuf":
            raise GefuncError(
                f"The Jacobian of {self.box.name} must be a real matrix of shape {values.size, least}: a row "
                f"for each result, and a column for each element of the arguments. It is {result!r:.80}, of "
                f"shape {np.shape(result)}."
            )
        matrix = matrix.tocsr() if hasattr(matrix, "tocsr") else matrix
        if values.gefunc_pattern is not None:
            at = np.ravel_multi_index(matrix.nonzero(), (values.size, values.ends[-1]))
            allowed = np.ravel_multi_index(values.gefunc_pattern.nonzero(), (values.size, values.ends[-1]))
            for row, column in (divmod(k, values.ends[-1]) for k in np.setdiff1d(at, allowed).tolist()):
                if np.isfinite(matrix[row, column]):
                    raise GefuncError(
                        f"The Jacobian of {self.box.name} is not zero at [{row}, {column}], which is outside "
                        "its pattern. Correct one of the two."
                    )
        return np.array(matrix[rows, columns], float).ravel()

    def _warn_if_rough(self, x: np.ndarray, f: np.ndarray) -> None:
        box, noise = self.box, self.box.noise[self]
        worst = int(np.argmax(noise.relative * (noise.absolute > 1e-13)))
        if noise.is_flat and self._run(differences.is_staircase(x, np.unique(self.entries.columns))):
            warning = f"the black box {box.name} {PIECEWISE_CONSTANT}"
        elif noise.relative[worst] > _TOLERABLE_NOISE and noise.absolute[worst] > 1e-13:
            which = f"result {worst} of " if len(f) > 1 else ""
            warning = (
                f"{which}the black box {box.name} has noise of about {noise.absolute[worst]:.0e}, "
                f"or {noise.relative[worst]:.0e} of its size.\nAbove {_TOLERABLE_NOISE:.0e} an NLP solver "
                "may stall or stop early. Tighten its own tolerances, and use float64 with no rounding."
            )
        else:
            return
        box.warned = True
        log(f"Warning: {warning}", status=True)

    def _begin(self, x: np.ndarray, f: np.ndarray) -> np.ndarray:
        """Also warn of a rough function, and test the complex step against a full set of differences."""
        super()._begin(x, f)
        if not self.box.warned:
            self._warn_if_rough(x, f)
        if self.box.analytic:  # one call tells most functions that do not take complex numbers
            trial = x.astype(complex)
            trial.imag[self.entries.columns] = 1e-200
            self.box.analytic = bool(np.isfinite(self.values.probe(trial[None])).any())
        return self._run(self._estimate(x, f, thorough=True))

    def _estimate(self, x: np.ndarray, f: np.ndarray, thorough: bool = False) -> Procedure:
        """Try the complex step. `abs` or a cast to float makes it silently wrong, so it is checked."""
        noise, entries = self.box.noise[self], self.entries
        if not self.box.analytic:
            return (yield from differences.differences(x, f, noise, entries))[0]
        guess = yield from differences.complex_step(x, entries)
        if not thorough and (yield from differences.confirms(x, f, noise, entries, guess)):
            return guess
        slopes, errors = yield from differences.differences(x, f, noise, entries)
        agrees = abs(guess - slopes) <= 1e-9 * abs(slopes) + errors
        if (~agrees & np.isfinite(slopes)).any():
            self.box.analytic = False
            return slopes
        return np.where(agrees, guess, slopes)


def is_piecewise_constant(box: Box) -> bool:
    """Test a black box that has run in the build's own process. A smooth one is cleared in four calls."""
    for values, points in list(box.latest.items()) if box.options.jacobian is None else ():
        if len(columns := values.columns(box.active)) and np.isfinite(points).all():
            with np.errstate(all="ignore"):
                if run(differences.is_staircase(points[0], columns), values.probe):
                    return True
    return False


class SecondDerivatives(_DerivativeCallback):
    """The callback for the Hessians of a black box's results: a number for each pair of entries in a row.

    A product is then a sum over these numbers, and so is exactly linear in its direction.
    """

    order = 2

    def __init__(self, first: Derivatives, pairs: EntryPairs) -> None:
        super().__init__(first.box, first.signature, pairs.left.shape, None, first.active)
        self.values, self.entries, self.pairs = first.values, first.entries, pairs
        self.source = first if self.box.options.jacobian else first.values

    def _checked(self, result: Any) -> np.ndarray:
        values, (rows, columns, _), pairs = self.values, self.entries, self.pairs
        matrices = _square_matrices(result, values, values.ends[self.active[-1] :])
        if matrices is None:
            width = values.ends[self.active[-1]]
            raise GefuncError(
                f"The `hessian` of {self.box.name} must return real numbers of shape "
                f"{(*values.signature.result, width, width)}: for each result, a matrix with a row and a "
                f"column for each element of the arguments. It returned {result!r:.80}."
            )
        at, left, right = rows[pairs.left], columns[pairs.left], columns[pairs.right]
        if isinstance(matrices, np.ndarray):
            found = matrices[at, left, right].astype(float)
        else:
            parts = np.split(np.arange(len(at)), np.flatnonzero(np.diff(at)) + 1)
            found = np.concatenate(
                [np.ravel(matrices[at[p[0]]][left[p], right[p]]) for p in parts], dtype=float
            )
        for k in np.flatnonzero(abs(found - found[pairs.mirrors]) > 1e-2 * abs(found).max() + 1e-6)[:1]:
            raise GefuncError(
                f"The `hessian` of {self.box.name} is {found[k]:.8g} at [{left[k]}, {right[k]}], but "
                f"{found[pairs.mirrors[k]]:.8g} at [{right[k]}, {left[k]}]. It must be symmetric."
            )
        return found

    def _estimate(self, x: np.ndarray, f: np.ndarray) -> Procedure:
        procedure = of_values if self.source is self.values else of_jacobian
        return procedure(x, f, self.box.noise[self], self.entries, self.pairs)


def _square_matrices(result: Any, values: Values, widths: list[int]) -> Any:
    """Return what a `hessian` gave as a matrix for each result, or None if it has none of these widths."""
    count, given = values.size, result if isinstance(result, list | tuple) else [result]
    if all(hasattr(each, "tocsr") for each in given):
        fits = (
            each.shape in zip(widths, widths, strict=True) and each.dtype.kind in "biuf" for each in given
        )
        return [each.tocsr() for each in given] if len(given) == count and all(fits) else None
    array, (shape, *_), outer = np.asarray(result), values.signature.shapes, values.signature.result
    for width in widths if array.dtype.kind in "biuf" else ():
        inner = [(width, width), *([shape + shape] if width == math.prod(shape) else [])]
        if any(same_lengths(array.shape, head + tail) for head in (outer, (count,)) for tail in inner):
            return array.reshape(count, width, width)
    return None
