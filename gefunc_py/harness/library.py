"""Load a library into a mock solver's process, and evaluate, check or solve it from Python.

with gf.load(gf.build(module, folder), data={"k": [0.3, 0.7]}) as library:
    library.values({"conc": 0.5})          # variables that are not named take their start
    library.jacobian(library.start)        # or give all the columns, slacks included
    assert library.check().ok
    print(library.solve().objective)
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.errors import GefuncError
from gefunc_py.harness.checking import debugger
from gefunc_py.harness.checking.settings import Settings
from gefunc_py.harness.functions import check_functions, holds_functions
from gefunc_py.harness.locate import is_partial, library_at, require_this_platform, whole_library
from gefunc_py.harness.mock.process import StrPath
from gefunc_py.harness.mock.protocol import is_poison
from gefunc_py.harness.mock.session import Session
from gefunc_py.harness.options import LoadOptions
from gefunc_py.harness.problem import Problem, describe
from gefunc_py.harness.report import Report
from gefunc_py.harness.solving.solution import Solution, record_of
from gefunc_py.layout import Floats, Indices
from gefunc_py.pattern import matrix, select


def load(
    library: Any,
    *,
    pattern: Any = None,
    start: Any = None,
    lower: Any = None,
    upper: Any = None,
    data: StrPath | Mapping[str, Any] | None = None,
    scratch: StrPath | Iterable[StrPath] | Mapping[str, str | bytes] = (),
    timeout: float | None = None,
    like: str = "conopt",
) -> Library:
    """Load a library of equations into a mock solver's process, initialise it, and return a `Library`.

    library: the result of `build`, or the path of a library, of its manifest or of its build's folder.
    pattern: which rows depend on which variables, for a library with no manifest. It is a matrix, a
        Matrix Market file, or a file of `=X=` rows.
    start, lower, upper: the starting point and the bounds, in place of the module's. Each is a number,
        an array in column order, a dictionary by variable name, or a file.
    data: the values of parameters, as a file or as a dictionary of arrays by name.
    scratch: files to put in the scratch directory, as paths or as a dictionary of contents by file name.
    timeout: the seconds allowed for one call of the library.
    like: the solver to imitate. "conopt" asks for constant derivatives and Hessian products (modes 4
        and 5) where the library offers them. "ipopt" asks only for values and first derivatives.
    """
    options = LoadOptions(pattern, start, lower, upper, data, scratch, timeout, like)
    problem = describe(getattr(library, "library", library), **vars(options))
    if pattern is None and is_partial(problem.library):
        return _PartialLibrary(problem, options)
    return Library(problem)


def check(
    library: Any,
    *,
    pattern: Any = None,
    start: Any = None,
    lower: Any = None,
    upper: Any = None,
    data: StrPath | Mapping[str, Any] | None = None,
    scratch: StrPath | Iterable[StrPath] | Mapping[str, str | bytes] = (),
    timeout: float | None = None,
    like: str = "conopt",
    debug_every: int = -1,
    max_findings: int = 10,
    max_curvature: float = 0.0,
    zero_noise: float = 1e-14,
    minimize: str | None = None,
    maximize: str | None = None,
) -> Report:
    """Look for faults in a library, as `gefunc check` does, and return a `Report`.

    A crash of the library is a finding, not an exception. The arguments up to `like` are those of `load`,
    and the next four stand for the options of CONOPT's debugger.

    debug_every: when to compare derivatives with finite differences. -1 does so at the start, and 0 never.
        A positive N also solves the model, and compares them at every Nth point.
    max_findings: how many findings of each kind to list. The rest are counted.
    max_curvature: a derivative passes when it is off by less than this times 1e-7.
    zero_noise: the relative change that is allowed in a result that should not change.
    minimize, maximize: the name of the objective variable for that solve, in place of the module's.
    """
    settings = Settings(debug_every, max_findings, max_curvature, zero_noise)
    path = library_at(getattr(library, "library", library))
    require_this_platform(path)
    options = vars(LoadOptions(pattern, start, lower, upper, data, scratch, timeout, like))
    objective = {"minimize": minimize, "maximize": maximize}
    if pattern is None and path.is_file() and holds_functions(path):
        return check_functions(path, settings, objective, **options)
    return debugger.check(describe(path, **options), settings, **objective)


class Library:
    """A library that `load` has started in a process of its own. Close it, or use it in a `with` block.

    A point `x` is an array in column order, a dictionary by variable name, or None for the start. Variables
    that a dictionary leaves out stay at their start.

    A row with no value at the point (return code 1) raises `CannotEvaluate`. A fatal error (code 2), a
    crash or a hang raises `GefuncError`.
    """

    def __init__(self, problem: Problem) -> None:
        self._session = Session(problem)
        self._solution: Solution | None = None
        self._solved: Solution | None = None  # the last that succeeded, unless a start was given since
        self._warm: Floats | None = None  # its multipliers, while it is the start

    @property
    def _problem(self) -> Problem:
        return self._session.problem

    @property
    def solution(self) -> Solution | None:
        """The result of the last solve, also if Ctrl-C stopped it. It is None before the first."""
        return self._solution

    @property
    def pattern(self) -> csr_array:
        """A SciPy CSR array of rows by columns, with an entry for each term of the `=X=` equations."""
        return self._problem.pattern.copy()

    @property
    def start(self) -> Floats:
        """The starting point, as an array in column order."""
        return self._problem.start.copy()

    @cached_property
    def row_names(self) -> tuple[str, ...]:
        """The name of each row with its labels, such as `balance(t1,water)`."""
        return tuple(map(self._problem.row_name, range(self._problem.pattern.shape[0])))

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        """The name of each column with its labels, slacks included."""
        return tuple(map(self._problem.column_name, range(self._problem.pattern.shape[1])))

    @property
    def messages(self) -> list[str]:
        """The lines that the library has sent so far, to the log or the status file."""
        return [message.text for message in self._session.messages]

    def _point(self, x: Any) -> Floats:
        return self._problem.vector(x, self._problem.start, "point")

    def values(self, x: Any = None) -> Floats:
        """Return the value of every row at `x`, as an array."""
        return self._session.values(self._point(x))

    def jacobian(self, x: Any = None) -> csr_array:
        """Return the Jacobian at `x`, as a CSR array that stores every entry of the pattern, zeros too."""
        return matrix(self.pattern, self._session.derivatives(self._point(x)).entries)

    def hessian_product(self, x: Any, v: Any) -> csr_array:
        """Return a CSR array whose row i is the Hessian of row i at `x`, times the vector `v`.

        `v` is given as a point is, except that the variables that it leaves out count as 0.
        """
        vector = self._problem.vector(v, np.zeros_like(self._problem.start), "vector")
        return matrix(self.pattern, self._session.products(self._point(x), vector))

    def constants(self) -> csr_array:
        """Return the derivatives that the library declares constant (mode 4), zeros too, as a CSR array."""
        sweep, pattern = self._session.constants, self._problem.pattern
        if sweep is None:
            return csr_array(pattern.shape)
        written = ~is_poison(self._session.accept(sweep, "constant derivatives").entries)
        return matrix(select(pattern, written), sweep.entries[written])

    def update(
        self,
        *,
        data: StrPath | Mapping[str, Any] | None = None,
        lower: Any = None,
        upper: Any = None,
        start: Any = None,
    ) -> None:
        """Change parameters or bounds with no reload, and move the start to the last successful solution.

        The next `solve` goes on from that solution and its marginals. Whatever is not named keeps the value
        that it has now. If the input is refused, nothing changes.

        data, lower, upper: as for `gf.load`.
        start: a start in place of the last solution, in any form that `gf.load` takes.
        """
        problem, last = self._problem, self._solved if start is None else None
        problem = problem.moved(last.x if last else start, lower, upper)
        if data is None:
            self._session.problem = problem
        else:
            self._session.restart(problem.with_data(data, self._session.loaded.host))
        self._solved, self._warm = last, record_of(last).multipliers if last else None

    def solve(
        self,
        *,
        minimize: str | None = None,
        maximize: str | None = None,
        solver: str = "pounce",
        options: Mapping[str, Any] | None = None,
        debug_every: int = 0,
        max_findings: int = 10,
        max_curvature: float = 0.0,
        zero_noise: float = 1e-14,
        time_limit: float | None = None,
    ) -> Solution:
        """Solve the model from the start, as `gefunc solve` does, and return a `Solution`.

        Ctrl-C raises `KeyboardInterrupt` as usual, and leaves the best point so far in `solution`.

        minimize, maximize: the name of the objective variable, in place of the module's.
        solver: "pounce"; "ipopt" with the package cyipopt-wheels; or "conopt" with the package conopt.
        options: a dictionary of the solver's options. POUNCE takes the same ones as Ipopt.
        debug_every, max_findings, max_curvature, zero_noise: as for `gf.check`. Unless
            `debug_every` is 0, a fault stops the solve, and the solution has a `report`.
        time_limit: the seconds after which the solve stops, with the best point so far.
        """
        settings = Settings(debug_every, max_findings, max_curvature, zero_noise)
        choices = {"minimize": minimize, "maximize": maximize, "solver": solver, "options": options}
        solution = debugger.solve_checked(
            self._session, settings, time_limit=time_limit, warm=self._warm, **choices
        )
        self._solution, self._solved = solution, solution if solution.ok else self._solved
        if solution._record and solution._record.interrupted:
            raise KeyboardInterrupt("The best point so far is the library's `solution`.")
        return solution

    def check(self) -> Report:
        """Look for faults in a new process, and return a `Report`. `gf.check` has more options."""
        return debugger.check(self._problem, Settings())

    def close(self) -> None:
        """Terminate the library and end its process."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        self._session.__exit__(kind, *details)


class _PartialLibrary(Library):
    """A library that lacks the rows of external=False. It solves through a second one, which has them.

    Both read their input at once, and the second is started by the first `update` or `solve`.
    """

    def __init__(self, problem: Problem, options: LoadOptions) -> None:
        self._whole: Library | None = None
        self._planned: Problem | GefuncError
        point = {"start": options.start, "lower": options.lower, "upper": options.upper}
        try:
            # The point is widened below, and the scratch files have been read already.
            others = vars(options) | dict.fromkeys(point) | {"scratch": problem.scratch}
            whole = describe(whole_library(problem.library), **others)
            self._planned = whole.moved(**_widened(point, problem, whole))
        except GefuncError as error:  # which matters only to a solve
            self._planned = error
        super().__init__(problem)

    def _started(self) -> Library:
        if isinstance(self._planned, GefuncError):
            raise self._planned
        self._whole = self._whole or Library(self._planned)
        return self._whole

    @property
    def solution(self) -> Solution | None:
        return self._whole.solution if self._whole else None

    def update(self, *, data: Any = None, lower: Any = None, upper: Any = None, start: Any = None) -> None:
        point = {"start": start, "lower": lower, "upper": upper}
        if not isinstance(self._planned, GefuncError):
            whole = self._started()
            whole.update(data=data, **_widened(point, self._problem, whole._problem))
            columns = _columns_in(whole._problem, self._problem)
            point = {what: getattr(whole._problem, what)[columns] for what in point}
        super().update(data=data, **point)

    def solve(self, **choices: Any) -> Solution:
        return self._started().solve(**choices)

    def close(self) -> None:
        self.__exit__(None)

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        with self._whole or nullcontext():
            super().__exit__(kind, *details)


def _columns_in(whole: Problem, part: Problem) -> Indices:
    """Return the column in the whole model of each column of the part."""
    assert whole.layout and part.layout
    theirs = {each.symbol.name: each for each in whole.layout.columns}
    pairs = ((own, theirs[own.symbol.name]) for own in part.layout.columns)
    return np.concatenate([other.indices_of(own.elements) for own, other in pairs])


def _widened(point: dict[str, Any], part: Problem, whole: Problem) -> dict[str, Any]:
    """Move each array that is in the order of the part's columns into the order of the whole model's."""
    widened = dict(point)
    for what, given in point.items():
        if isinstance(given, np.ndarray | list | tuple) and len(np.atleast_1d(given)) == len(part.start):
            widened[what] = getattr(whole, what).copy()
            widened[what][_columns_in(whole, part)] = part.vector(given, part.start, f"array `{what}`")
    return widened
