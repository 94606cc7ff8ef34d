"""The problem to solve, in numbers: bounds, objective and complementary pairs over a session's rows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.errors import CannotEvaluate, GefuncError
from gefunc_py.harness.mock.host import Usage
from gefunc_py.harness.mock.session import Session
from gefunc_py.harness.solving.monitor import Monitor
from gefunc_py.layout import Columns, Floats, Indices
from gefunc_py.pattern import matrix

TOLERANCE = 1e-6  # of a row, beside the rounding of its terms
_ROUNDING = 1e-12


class Model:
    """The bounds, objective and complementary pairs of a problem, over the rows of a loaded library.

    An element that no row uses has no column in the library. If the objective or a pair needs it, it gets
    a column here, after the library's. `watch` is called with each point at which derivatives are taken.
    """

    def __init__(
        self,
        session: Session,
        minimize: str | None,
        maximize: str | None,
        watch: Callable[[Floats], None],
        monitor: Monitor,
    ) -> None:
        self.session, self.problem, self.watch, self.monitor = session, session.problem, watch, monitor
        self.timings: list[tuple[float, Usage]] = []  # of each run of a solver, and the library's part
        problem, layout = self.problem, self.problem.layout
        self.start, self.lower, self.upper = problem.start.copy(), problem.lower, problem.upper
        self.m, self.given = problem.pattern.shape  # `given` counts the library's columns, and `n` all
        self._added: list[tuple[str, Indices, Indices]] = []
        self.pairs = np.full(self.m, -1)  # the column that each row complements
        for rows in layout.rows if layout else ():
            if layout and rows.complements and (part := layout.columns_of(rows.complements)):
                self.pairs[rows.span] = self._columns(part, rows.elements)

        if minimize and maximize:
            raise GefuncError("Give a variable to minimize or one to maximize, not both.")
        name, self.sign = minimize or maximize, -1.0 if maximize else 1.0
        if name and self.is_complementarity:
            raise GefuncError("This is a complementarity problem, which has no objective.")
        if not name and layout and layout.objective:
            name, self.sign = layout.objective.variable, -1.0 if layout.objective.maximize else 1.0
        self.objective_name, self.objective = name, self._objective_column(name) if name else None

        self.n = len(self.start)
        self.pattern = problem.pattern.copy()
        self.pattern.resize(self.m, self.n)
        self.constants = np.full(self.pattern.nnz, np.nan)
        if session.constants is not None:
            self.constants = session.accept(session.constants, "constant derivatives").entries
        self.nonlinear = np.isnan(self.constants)  # as POISON is
        self.noise = np.zeros(self.m)  # in each row's value, once it has been measured
        self.refusals = 0  # points at which the library returned 1
        self.last_refusal = ""
        self._at: Floats | None = None
        self._found: tuple[Floats, Floats] | None = None

    @property
    def is_complementarity(self) -> bool:
        return bool((self.pairs >= 0).any())

    def _columns(self, part: Columns, elements: Indices) -> Indices:
        columns = part.indices_of(elements)
        absent = ~np.isin(elements, part.elements)
        columns[absent] = len(self.start) + np.arange(absent.sum())
        variable = part.variable
        low, high, start = (
            a.reshape(-1)[elements[absent]] for a in (variable.lower, variable.upper, variable.start)
        )
        self.lower, self.upper = np.r_[self.lower, low], np.r_[self.upper, high]
        self.start = np.r_[self.start, np.clip(start, low, high)]
        self._added.append((variable.name, elements[absent], columns[absent]))
        return columns

    def _objective_column(self, name: str) -> int:
        layout = self.problem.layout
        if layout and (part := layout.columns_of(name)) and part.variable.size == 1:
            return int(self._columns(part, np.zeros(1, np.int64))[0])
        place = self.problem.place(name)
        if place is None and name.isdecimal() and 1 <= int(name) <= self.given:
            return int(name) - 1
        if place is None or len(place[0]) != 1:
            raise GefuncError(
                f"The objective {name!r} is not a single variable. Give a name such as "
                f"{self.problem.column_name(self.given - 1)}, or an index from 1 to {self.given}."
            )
        return int(place[0][0])

    def elements_of(self, part: Columns) -> tuple[Indices, Indices]:
        """Return the elements of a variable that have a column, and those columns."""
        added = [each[1:] for each in self._added if each[0] == part.variable.name]
        elements, columns = map(np.concatenate, zip((part.elements, part.indices), *added, strict=True))
        order = np.argsort(elements, kind="stable")
        return elements[order], columns[order]

    def by_name(self, x: Floats) -> dict[str, Floats]:
        named = self.problem.by_name(x[: self.given])
        for name, elements, columns in self._added:
            named[name].flat[elements] = x[columns]
        return named

    def evaluate(self, x: Floats) -> tuple[Floats, Floats] | None:
        """Return the values and the Jacobian's entries, or None where the library has none.

        A solver can step back from a point with no values, but not from one with no derivatives. So a
        point needs both.
        """
        if self._at is None or not np.array_equal(self._at, x):
            self._at, self._found = x.copy(), None
            try:
                if np.isfinite(x).all():
                    sweep = self.session.derivatives(x[: self.given])
                    self._found = sweep.values, sweep.entries
            except CannotEvaluate as error:
                self.refusals, self.last_refusal = self.refusals + 1, str(error)
        return self._found

    def values(self, x: Floats) -> Floats | None:
        """Return the values at a point that needs no derivatives, or None where there are none."""
        if found := self.evaluate(x):
            return found[0]
        try:
            return self.session.values(x[: self.given]) if np.isfinite(x).all() else None
        except CannotEvaluate:
            return None

    def jacobian(self, entries: Floats) -> csr_array:
        return matrix(self.pattern, entries)

    def violations(self, x: Floats, found: tuple[Floats, Floats] | None = None) -> tuple[Floats, Floats]:
        """Return how far each row is from holding, and how far it may be. `found` saves an evaluation."""
        values, entries = found or self.evaluate(x) or (self.values(x), np.zeros(self.pattern.nnz))
        if values is None:
            return np.full(self.m, np.inf), np.full(self.m, TOLERANCE)
        off, paired = np.abs(values), self.pairs >= 0
        own = self.pairs[paired]
        off[paired] = np.abs(np.clip(values[paired], x[own] - self.upper[own], x[own] - self.lower[own]))
        terms = np.abs(entries) * np.minimum(np.abs(x), 1e8)[self.pattern.indices]
        rounding = _ROUNDING * np.bincount(self.problem.entry_rows, terms, self.m)
        return off, TOLERANCE + 10 * self.noise + rounding

    def relative_violation(self, x: Floats) -> float:
        """Return the largest violation relative to its tolerance, which is at most 1 at a feasible point."""
        off, allowed = self.violations(x)
        return float((off / allowed).max())

    def offer(self, x: Floats, found: tuple[Floats, Floats] | None = None) -> tuple[float | None, float]:
        """Offer a point to the monitor as the best, and return its objective and its largest violation."""
        off, allowed = self.violations(x, found)
        level = None if self.objective is None else float(x[self.objective])
        self.monitor.offer(x, None if level is None else self.sign * level, float((off / allowed).max()))
        return level, float(off.max())
