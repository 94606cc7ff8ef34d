"""What a solve found, as arrays by name and as tables by label."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock.host import Usage
from gefunc_py.harness.report import Report
from gefunc_py.layout import Floats, Indices, Mask, Symbol
from gefunc_py.resources import render

if TYPE_CHECKING:
    from pandas import DataFrame

Status = Literal[
    "optimal", "feasible", "solved", "infeasible", "unbounded", "stopped", "cannot_evaluate", "failed"
]
SUCCESSES = ("optimal", "feasible", "solved")
ATTRIBUTES = ("level", "marginal", "lower", "upper")
_ROWS_IN_A_NOTEBOOK, _TABLES_IN_A_NOTEBOOK = 12, 30


@dataclass(frozen=True, eq=False)
class Listing:
    """The results of one variable or equation, for those of its elements that are in the model."""

    symbol: Symbol
    kind: Literal["variable", "equation", "slack"]
    elements: Indices
    indices: Indices  # their columns or rows
    numbers: Floats  # a row for each element, and a column for each of ATTRIBUTES
    binding: Mask  # the level is on a bound
    sense: str = ""  # of an equation: "==", "<=" or ">=", or "complements"
    description: str = ""

    @property
    def name(self) -> str:
        return self.symbol.name

    @property
    def headings(self) -> list[str]:
        """A distinct name for each column of labels: its set's, as far as that can be."""
        names = [axis.name or "index" for axis in self.symbol.index_sets]
        taken = [name.lower() for name in (*names, *ATTRIBUTES, "binding")]
        return [name if taken.count(name.lower()) == 1 else f"{name}_{k}" for k, name in enumerate(names, 1)]

    @cached_property
    def tidy(self) -> Floats:
        """The numbers for people to read: a level within 1e-8 of a bound that binds is that bound."""
        numbers = self.numbers.copy()
        for bound in self.numbers.T[2:]:
            is_on = self.binding & np.isclose(numbers[:, 0], bound, 0, 1e-8)
            numbers[is_on, 0] = bound[is_on]
        return numbers

    def labels(self) -> list[np.ndarray]:
        return self.symbol.label_columns(self.elements)

    def element_name(self, at: int) -> str:
        return self.symbol.element_name(self.elements[at])

    def shaped(self, values: np.ndarray, absent: Any) -> np.ndarray:
        """Spread one value for each element over the symbol's whole domain."""
        whole = np.full(self.symbol.size, absent, values.dtype)
        whole[self.elements] = values
        return whole.reshape(self.symbol.shape)


@dataclass(frozen=True, eq=False)
class SolveRecord:
    """All that the terminal, the files and the report tell of a solve."""

    model: str
    solver: str
    objective: str | None  # such as "minimize cost"
    listings: Sequence[Listing]  # the variables and then the equations, with no slacks
    slacks: Sequence[Listing]
    first_jacobian: csr_array | None
    jacobian: csr_array | None  # at the last point
    violations: Floats  # of each row, and 0 within its tolerance
    history: Floats  # a row for each iteration: the solver's run, the iteration, objective and infeasibility
    seconds: float
    blocks: Sequence[str]
    usage: Usage  # of the whole solve, by block
    timings: Sequence[tuple[float, Usage]]  # for each run of the solver: its seconds, and the library's part
    multipliers: Floats | None  # as Ipopt has them, for a warm start
    interrupted: bool


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `Library.solve`. After a solve that fails, it describes the last or the best point.

    status: on success, "optimal" (locally), "feasible" for a model with no objective, or "solved" for a
        complementarity problem. Otherwise "infeasible" (locally), "unbounded", "stopped" or
        "cannot_evaluate". docs/solving.md explains them.
    objective: the level of the objective variable. It is None with no objective, and for "cannot_evaluate".
    variables: the level of each variable by name, as an array in the shape of its domain.
    x: the same point as one array in column order, slacks included.
    infeasibility: the largest violation of a row.
    iterations: the number of iterations, over all attempts.
    message: how the solve ended, in words.
    report: the debugger's `Report`, or None if the debugger was off.
    equations: the level of each equation by name, which is what its function returns. It is NaN for an
        element that `where` leaves out.
    marginals: the marginals of each variable and equation by name, with GAMS's signs. They are NaN unless
        the solve succeeded. docs/results.md explains them.
    """

    status: Status
    objective: float | None
    variables: dict[str, Floats]
    x: Floats = field(repr=False)
    infeasibility: float
    iterations: int
    message: str
    report: Report | None = field(default=None, repr=False)
    equations: dict[str, Floats] = field(default_factory=dict, repr=False)
    marginals: dict[str, Floats] = field(default_factory=dict, repr=False)
    _record: SolveRecord | None = field(default=None, repr=False)

    @property
    def ok(self) -> bool:
        """Whether the status is one of success, and the debugger, if it was on, found no fault."""
        return self.status in SUCCESSES and (self.report is None or self.report.ok)

    def table(self, name: str) -> DataFrame:
        """Return a variable's or an equation's results as a pandas DataFrame, indexed by its sets' labels.

        The columns are level, marginal, lower and upper, and for an equation also binding. An element that
        is in no row is left out.
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise GefuncError("A table needs pandas. Run: pip install pandas") from error
        listings = listings_of(self)
        found = next((each for each in listings if each.name.lower() == str(name).lower()), None)
        if found is None:
            names = ", ".join(each.name for each in listings[:30]) or "none"
            raise GefuncError(f"{name!r} is no variable or equation. Those with results are: {names}.")
        labels, index = found.labels(), pd.Index([found.name] * len(found.elements))
        if labels:
            index = pd.MultiIndex.from_arrays(labels, names=found.headings)
        frame = pd.DataFrame(
            found.numbers, index.get_level_values(0) if len(labels) == 1 else index, ATTRIBUTES, copy=True
        )
        return frame.assign(binding=found.binding) if found.kind == "equation" else frame

    def _repr_html_(self) -> str:
        listings = [each for each in listings_of(self) if len(each.elements)]
        return render(
            "report/notebook.html.j2",
            solution=self,
            listings=listings[:_TABLES_IN_A_NOTEBOOK],
            others=len(listings[_TABLES_IN_A_NOTEBOOK:]),
            most=_ROWS_IN_A_NOTEBOOK,
        )


def record_of(solution: Solution) -> SolveRecord:
    if not isinstance(solution, Solution):
        raise GefuncError(f"This is a {type(solution).__name__}. Give the result of `Library.solve`.")
    if solution._record is None:
        raise GefuncError(f"This solve has no results to write. {solution.message}")
    return solution._record


def listings_of(solution: Solution) -> Sequence[Listing]:
    return solution._record.listings if solution._record else ()
