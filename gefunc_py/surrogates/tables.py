"""Smooth interpolation of data on a grid, by a tensor product of cubic B-splines.

Along each axis, a cell of the grid has four B-splines that are not zero, and each is a cubic there. So a
value is a sum over a block of 4 × ... × 4 coefficients, whatever the size of the table.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # it loads `interpolate` at the first use

from gefunc_py.errors import GefuncError
from gefunc_py.layout import Floats, Indices
from gefunc_py.surrogates.arrays import as_floats, float64, is_traced

_MOST_AXES = 4
_RULES = ("error", "extend")
_MARGIN = 1e-7  # of an axis's scale. Solvers overstep a bound by 1e-8 of it.


@dataclass(frozen=True, eq=False)
class _GridAxis:
    """The B-splines of one axis. Its first and last cells lie outside the grid, and hold parabolas."""

    points: Floats
    first: Indices  # for each cell, the first of its B-splines
    polynomials: Floats  # by cell, power and B-spline, in the distance from the cell's origin

    @classmethod
    def of(cls, points: Floats, knots: Floats, degree: int) -> _GridAxis:
        origins, order = np.r_[points[0], points], degree + 1
        first = np.minimum(np.searchsorted(knots, origins, "right"), len(points)) - order
        # The numbers of a cell's B-splines differ modulo the order, so a spline for each residue gives them.
        combs = scipy.interpolate.BSpline(knots, np.eye(order)[np.arange(len(points)) % order], degree)
        series = np.stack([combs(origins, power) / math.factorial(power) for power in range(order)], axis=1)
        series[[0, -1], 3:] = 0
        residues = (first[:, None, None] + np.arange(order)) % order
        return cls(points, first, np.take_along_axis(series, residues, axis=2))

    def _cell(self, x: Any) -> Any:
        """Find the cell of x. A rounding error may pick the next one, whose cubic agrees there."""
        points, count = self.points, len(self.points)
        spacing = (points[-1] - points[0]) / (count - 1)
        if np.abs(points - points[0] - spacing * np.arange(count)).max() > 1e-12 * spacing * count:
            return jnp.searchsorted(points, x, "right", method="scan_unrolled")
        return jnp.clip(jnp.clip((x - points[0]) / spacing + 1, 0, count).astype(np.int32), 0, count)

    def basis(self, x: Any) -> tuple[Any, Any]:
        """Return the number of the first B-spline that is not zero at x, and the values of all such."""
        cell = self._cell(x)
        tables = self.first, np.r_[self.points[0], self.points], self.polynomials
        first, origin, series = (
            jax.lax.dynamic_index_in_dim(t, cell, 0, False, allow_negative_indices=False) for t in tables
        )
        values = series[-1]
        for term in series[-2::-1]:
            values = values * (x - origin) + term
        return first, values

    def covers(self, x: Any) -> Any:
        low, high = self.points[[0, -1]]
        margin = min(_MARGIN * max(1, abs(low), abs(high)), 1e-3 * (high - low))
        return (low - margin <= x) & (x <= high + margin)


def _numbers(given: Any, what: str) -> Floats:
    if is_traced(given):
        raise GefuncError(f"{what} must be constants. Make the table once, outside the equation.")
    array = np.array(
        as_floats(np.ma.filled(given.astype(float), np.nan) if np.ma.isMA(given) else given, "gf.table")
    )
    if not np.isfinite(array).all():
        place = tuple(np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist())
        raise GefuncError(
            f"{what} must be finite, and the one at {place} is not. Fill the gap, or shrink the grid."
        )
    return array


def _grid(grid: Any) -> list[Floats]:
    is_nested = isinstance(grid, tuple | list) and any(np.ndim(axis) for axis in grid)
    axes = [_numbers(axis, "The points of a grid") for axis in (grid if is_nested else [grid])]
    if len(axes) > _MOST_AXES:
        raise GefuncError(
            f"A table has at most {_MOST_AXES} axes, and this grid has {len(axes)}. Fit a network or a "
            "Gaussian process to the data, and use gf.surrogate."
        )
    for k, axis in enumerate(axes, 1):
        if axis.ndim != 1 or len(axis) < 2 or not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
            raise GefuncError(
                f"Axis {k} of the grid must be a list of at least two points that rise or fall, with no "
                "repeats. Give the points along each axis, not a meshgrid."
            )
    return axes


def table(grid: Any, values: Any, *, outside: str = "error") -> Callable[..., Any]:
    """Interpolate data on a grid, with continuous second derivatives, for use in an equation.

    The result is a cubic spline through the values. It takes a coordinate for each axis of the grid, or
    arrays of coordinates for many points.

    grid: the points along the one axis, or a tuple of those along each of up to four. The spacing may vary.
    values: an array with one axis for each of the grid's. Further axes hold several quantities, and come last
        in the result too.
    outside: "error" gives NaN outside the grid, which is an evaluation error to the solver. "extend"
        continues along each axis as the parabola that has the slope and curvature of the edge.
    """
    if outside not in _RULES:
        raise GefuncError(f'outside must be "error" or "extend", and is {outside!r}.')
    points, coefficients = _grid(grid), _numbers(values, "The values of a table")
    if coefficients.shape[: len(points)] != (sizes := tuple(map(len, points))):
        raise GefuncError(
            f"The grid has shape {sizes}, and the values have shape {coefficients.shape}. Give them the "
            """grid's axes first and in its order, as np.meshgrid(..., indexing="ij") does."""
        )
    axes = []
    for k, along in enumerate(points):
        order = np.argsort(along)
        spline = scipy.interpolate.make_interp_spline(
            along[order], coefficients.take(order, k), min(3, len(along) - 1), axis=k
        )
        coefficients = np.moveaxis(spline.c, 0, k)
        axes.append(_GridAxis.of(along[order], spline.t, spline.k))
    coefficients, quantities = np.ascontiguousarray(coefficients), coefficients.shape[len(axes) :]

    def at(*point: Any) -> Any:
        firsts, bases = zip(*(axis.basis(x) for axis, x in zip(axes, point, strict=True)), strict=True)
        corner = [*firsts, *np.zeros(len(quantities), firsts[0].dtype)]
        sizes = (*map(len, bases), *quantities)
        block = jax.lax.dynamic_slice(coefficients, corner, sizes, allow_negative_indices=False)
        for basis in bases:
            block = (basis.reshape(-1, *[1] * (block.ndim - 1)) * block).sum(0)
        if outside == "extend":
            return block
        inside = math.prod(axis.covers(x) for axis, x in zip(axes, point, strict=True))
        return block * jnp.where(inside, 1, np.nan)

    everywhere = jax.jit(jax.vmap(at))

    def interpolate(*point: Any) -> Any:
        with float64():
            arrays = [as_floats(x, "A table") for x in point]
            try:
                shape = np.broadcast_shapes(*(x.shape for x in arrays))
            except ValueError:
                shape = None
            if shape is None or len(arrays) != len(axes):
                raise GefuncError(
                    f"This table takes one array for each of its {len(axes)} axes, with shapes that "
                    f"broadcast. It was given the shapes {[x.shape for x in arrays]}."
                )
            flat = everywhere(*(jnp.broadcast_to(x, shape).ravel() for x in arrays))
            return flat.reshape(shape + quantities)

    return interpolate
