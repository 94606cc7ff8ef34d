"""Finds badly scaled variables and rows, and the powers of ten that would mend them.

GAMS ignores `.scale` on external equations and their variables, so the module itself has to change. The
variables come first, and the rows are judged as they would be after those changes.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gefunc_py.harness.solving.solution import Listing, SolveRecord
from gefunc_py.layout import Floats

_FAR = 1e4  # from 1, either way


@dataclass(frozen=True)
class Rescaling:
    listing: Listing
    count: int  # of the elements concerned
    example: str  # the worst of them
    size: float  # its level, or its row's largest derivative
    factor: float  # the new unit of a variable, or what to multiply a row by


def _groups(listing: Listing, sizes: Floats, factors: Floats) -> Iterator[Rescaling]:
    """Yield one change for the elements that are too large and one for the too small. Fill in `factors`."""
    for concerned in (sizes > _FAR, (sizes > 0) & (sizes < 1 / _FAR)):
        if len(at := np.flatnonzero(concerned)):
            powers = np.log10(sizes[at])
            worst, power = at[np.abs(powers).argmax()], round(float(np.median(powers)))
            factors[listing.indices[at]] = factor = 10.0 ** (power if listing.kind == "variable" else -power)
            yield Rescaling(listing, len(at), listing.element_name(worst), float(sizes[worst]), factor)


def rescalings(record: SolveRecord) -> list[Rescaling]:
    if record.jacobian is None:
        return []
    last = abs(record.jacobian)
    units, steepest = np.zeros(last.shape[1]), last.max(axis=0).toarray().ravel()
    found: list[Rescaling] = []
    for listing in record.listings:
        if listing.kind == "variable":
            levels, slopes = np.abs(listing.numbers[:, 0]), steepest[listing.indices]
            is_small = (slopes > _FAR) & (levels * slopes > 1e-2) & ~listing.binding  # and not just 0
            units[listing.indices] = 1  # a slack's stays 0, since it follows its row
            found += _groups(listing, np.where((levels > 1) | is_small, levels, 0), units)

    # A derivative may vanish at the solution, so a row is too flat only if it was so at the start too.
    first = last if record.first_jacobian is None else abs(record.first_jacobian)
    now, before = ((each * units).max(axis=1).toarray().ravel() for each in (last, first))
    sizes = np.where(now > 1, now, np.minimum(np.maximum(now, before), 1))
    for listing in record.listings:
        if listing.kind == "equation":
            found += _groups(listing, sizes[listing.indices], np.ones(len(sizes)))
    return found
