"""The report of a solve: one page of HTML, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gefunc_py.harness.solving.solution import SUCCESSES, Listing, Solution, SolveRecord, record_of
from gefunc_py.layout import Floats, Indices, Mask
from gefunc_py.resources import render
from gefunc_py.results import charts
from gefunc_py.results.charts import Chart, chart
from gefunc_py.results.scaling import rescalings

_MOST_ROWS, _MOST_SCALARS, _MOST_SYMBOLS, _MOST_PANELS = 20, 200, 60, 9


@dataclass(frozen=True)
class _Element:
    name: str
    listing: Listing
    numbers: Floats
    weight: float  # what put it in the table


def _largest(pairs: Iterable[tuple[Listing, Floats]]) -> tuple[list[_Element], int]:
    """Return the elements of the greatest weight, and how many have any."""
    found, count = [], 0
    for listing, weights in pairs:
        at = np.flatnonzero(weights > 0)
        count += len(at)
        for k in at[np.argsort(-weights[at], kind="stable")[:_MOST_ROWS]]:
            found.append(_Element(listing.element_name(k), listing, listing.tidy[k], weights[k]))
    return sorted(found, key=lambda each: -each.weight)[:_MOST_ROWS], count


def _binding_weights(listing: Listing, concerned: Mask | bool = True) -> Floats:
    """Weigh each binding element by its marginal. One of 0 or NaN still gets a positive weight."""
    return (listing.binding & concerned) * (np.abs(np.nan_to_num(listing.numbers[:, 1])) + 1e-300)


def _panels(listing: Listing, attribute: int) -> Iterator[Chart]:
    """Plot levels with their bounds, or marginals, along the longest set: one chart for each of the rest."""
    symbol, positions = listing.symbol, listing.symbol.positions(listing.elements)

    def panel(title: str, at: Indices, shown: slice) -> Chart:
        def label(k: int) -> str:
            return ",".join(symbol.labels(listing.elements[at[k]])[shown])

        numbers = listing.numbers[at].T
        return chart(title, label, {"level": numbers[attribute]}, () if attribute else tuple(numbers[2:]))

    along = max(reversed(range(len(positions))), key=lambda axis: symbol.shape[axis])
    others = symbol.element_at(0 * at if axis == along else at for axis, at in enumerate(positions))
    groups = np.unique(others)
    if len(groups) == 1 or len(groups) > _MOST_PANELS:
        title = listing.name if len(groups) == 1 else f"{listing.name}: all {len(others):,} elements in order"
        yield panel(title, np.arange(len(others)), slice(None))
    if len(groups) > 1:
        groups = np.unique(others[listing.numbers[:, 1] != 0]) if attribute else groups
        shown = symbol.index_spans[along]
        for group in groups if len(groups) <= _MOST_PANELS else groups[[0, len(groups) // 2, -1]]:
            at = np.flatnonzero(others == group)
            labels = [f"'{label}'" for label in symbol.labels(listing.elements[at[0]])]
            labels[shown] = [symbol.domain[along].name or "*"]
            yield panel(f"{listing.name}({','.join(labels)})", at, shown)


def _convergence(record: SolveRecord) -> Iterator[Chart]:
    runs, iterations, objective, infeasibility = record.history.T
    for title, values in (
        (f"Objective: {record.objective}", objective),
        ("Violation of the rows", infeasibility),
    ):
        if np.isfinite(values).any():
            is_first = runs == runs[0]
            gaps = np.flatnonzero(np.diff(runs)) + 1  # a break between two runs
            series = {
                style: np.insert(np.where(mine, values, np.nan), gaps, np.nan)
                for style, mine in (("level", is_first), ("later", ~is_first))
            }
            names = np.insert(iterations, gaps, iterations[gaps]).astype(int).astype(str)
            yield chart(title, names.item, series, logarithmic=values is infeasibility)


def _times(record: SolveRecord) -> list[tuple[str, float]]:
    blocks = sorted(zip(record.blocks, record.usage.seconds.tolist(), strict=True), key=lambda pair: -pair[1])
    rest = [(f"{len(blocks) - _MOST_ROWS:,} more blocks", sum(time for _, time in blocks[_MOST_ROWS:]))]
    outside = max(record.seconds - float(record.usage.seconds.sum()), 0.0)
    return [
        *blocks[:_MOST_ROWS],
        *rest[: len(blocks) > _MOST_ROWS],
        ("the solver, outside the library", outside),
    ]


def _charts_of(listings: Sequence[Listing], attribute: int) -> tuple[list[Chart], int]:
    """Return the charts of the symbols that have a domain, and how many of those were left out."""
    indexed = [each for each in listings if each.symbol.domain]
    shown, left_out = indexed[:_MOST_SYMBOLS], indexed[_MOST_SYMBOLS:]
    return [panel for each in shown for panel in _panels(each, attribute)], len(left_out)


def page(solution: Solution) -> str:
    record = record_of(solution)
    variables, equations = (
        [each for each in record.listings if each.kind == kind and len(each.elements)]
        for kind in ("variable", "equation")
    )
    with np.errstate(all="ignore"):
        return render(
            "report/page.html.j2",
            solution=solution,
            record=record,
            succeeded=solution.status in SUCCESSES,
            sizes=[sum(len(each.elements) for each in group) for group in (equations, variables)],
            worst=_largest(
                (each, np.where(np.isnan(each.numbers[:, 0]), 0, record.violations[each.indices]))
                for each in equations
            ),
            convergence=list(_convergence(record)),
            runs=len(set(record.history[:, 0])),
            scalars=[each for each in variables if not each.symbol.domain],
            variable_charts=_charts_of(variables, 0),
            equations=equations,
            most=_MOST_SCALARS,
            binding=_largest(
                (each, _binding_weights(each)) for each in equations if each.sense in ("<=", ">=")
            ),
            on_bounds=_largest(
                (each, _binding_weights(each, each.numbers[:, 2] < each.numbers[:, 3])) for each in variables
            ),
            marginal_charts=_charts_of(
                [each for each in equations if np.nan_to_num(each.numbers[:, 1]).any()], 1
            ),
            rescalings=rescalings(record),
            times=_times(record),
            frame=charts,
        )
