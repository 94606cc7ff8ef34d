"""A model in the form that CONOPT takes, and one run of CONOPT on it.

CONOPT sees what GAMS would give it: every row as an equality, with the slacks and the objective variable
among the columns. It refuses a model that is past its licence, and nothing here works around that.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from gefunc_py.errors import GefuncError
from gefunc_py.harness.mock import conopt
from gefunc_py.harness.mock.session import quoted
from gefunc_py.harness.solving.model import Model
from gefunc_py.harness.solving.reduction import ExitCode, Reduction, SolverResult
from gefunc_py.layout import Floats
from gefunc_py.progress import log

_DEMO_LIMIT, _PAST_THE_LICENCE = 1000, 110  # rows or columns, and CONOPT's code for more
_MOST_ITERATIONS = 2**31 - 1
_OPTIMAL, _UNBOUNDED, _INFEASIBLE = (1, 2), 3, (4, 5)  # model statuses
_LIMITS = (2, 3)  # solver statuses
_BAD_OPTION = re.compile(r"\*\* (.*?)\.? +The line is ignored")
_WORD = re.compile(r"[\w.+-]+", re.ASCII)


def _problem(r: Reduction, start: Floats, scale: float, options: Mapping[str, Any]) -> conopt.ConoptProblem:
    model, m, n = r.model, r.model.m, r.model.n
    values = model.values(start)
    assert values is not None
    constants = np.where(model.nonlinear, np.nan, model.constants)
    linear_part = model.jacobian(constants) @ start  # CONOPT never asks for a row that is all constants
    gaps, partners = n + np.arange(len(r.gap_rows)), model.pairs[r.gap_rows]
    has_cost_row = len(gaps) > 0 or scale != 1
    costed = np.r_[np.unique(partners), gaps]  # the columns in a last row, which is the objective
    if model.objective is not None:
        costed = np.full(int(has_cost_row), model.objective)
    slopes = np.full(len(costed), np.nan if model.objective is None else scale * model.sign)
    rows = np.r_[model.problem.entry_rows, r.gap_rows, np.full(len(costed), m)]
    places = rows, np.r_[model.pattern.indices, gaps, costed]
    limit, option_file = _settings(options)
    return conopt.ConoptProblem(
        matrix=csc_array((np.r_[constants, -r.gap_signs, slopes], places), (m + has_cost_row, n + len(gaps))),
        is_equality=np.r_[(model.pairs < 0) | r.is_row, False][: m + has_cost_row],
        sides=np.r_[np.nan_to_num(linear_part - values), 0][: m + has_cost_row],
        lower=np.r_[model.lower, np.zeros(len(gaps))],
        start=np.r_[start, r.gaps(values)],
        upper=np.r_[model.upper, np.full(len(gaps), np.inf)],
        gap_rows=r.gap_rows,
        gap_partners=partners,
        gap_signs=r.gap_signs,
        gap_bounds=r.gap_bounds,
        objective=model.objective or 0,
        direction=-1 if has_cost_row else 0 if model.objective is None else -int(model.sign),
        has_products=model.session.offers_products,
        iteration_limit=limit,
        option_file=option_file,
    )


def _settings(options: Mapping[str, Any]) -> tuple[int, str]:
    """Return the iteration limit, and the text of an option file with the rest."""
    limit = options.get("max_iter", _MOST_ITERATIONS)
    if isinstance(limit, str) or not 0 <= limit <= _MOST_ITERATIONS or limit % 1:
        raise GefuncError(f"max_iter cannot be {limit!r}. Give a whole number.")
    lines = []
    for name, value in options.items():
        is_flag = isinstance(value, bool) or (name.lower().startswith("flg_") and value in (0, 1))
        text = str(bool(value) if is_flag else value)
        if not (_WORD.fullmatch(name) and _WORD.fullmatch(text)):
            raise GefuncError(f"CONOPT's option {name!r} cannot be {value!r}. Give a number, true or false.")
        if name not in ("max_iter", "print_level"):
            lines.append(f"{name} = {text}\n")
    return int(limit), "".join(lines)


class _Listener:
    """Receives CONOPT's log and its progress. An exception waits until CONOPT has stopped."""

    def __init__(self, model: Model, prints: bool) -> None:
        self.model, self.prints = model, prints
        self.lines: list[str] = []
        self.latest: Floats | None = None
        self.failure: Exception | None = None

    def line(self, text: str, row: int, column: int) -> None:
        model = self.model
        names = [model.problem.row_name(row)] if 0 <= row < model.m else []
        names += [model.problem.column_name(column)] if 0 <= column < model.given else []
        self.lines.append(f"{', '.join(names)}: {text.strip()}" if names else text)
        if self.prints:
            print(self.lines[-1])
        if found := _BAD_OPTION.search(text):
            self.failure = GefuncError(
                f"CONOPT refused an option: {found[1]}. It takes its own options, such as "
                "Tol_Optimality=1e-8, and max_iter and print_level."
            )

    def progress(self, facts: Floats, x: Floats) -> bool:
        model = self.model
        try:
            if len(facts):
                self.latest = np.clip(x[: model.n], model.lower, model.upper)
                level = None if model.objective is None else float(x[model.objective])
                model.monitor.note(int(facts[0]), level, float(facts[1]))
                model.watch(self.latest)
            model.monitor.check()
        except Exception as error:
            self.failure = self.failure or error
        return self.failure is not None

    @property
    def closing_remark(self) -> str:
        """The last remark in the log, which begins with two stars."""
        remarks = re.findall(r"^ ?\*\* *(.*(?:\n {3,}\S.*)*)", "\n".join(self.lines), re.MULTILINE)
        return " ".join((remarks[-1] if remarks else " ".join(self.lines[-6:])).split())


def _too_large(rows: int, columns: int) -> str:
    remedy = (
        "It did not accept your licence for that: check "
        if conopt.licence()
        else "If you have a licence, set "
    )
    return (
        f"Without a licence, CONOPT takes at most {_DEMO_LIMIT:,} rows and {_DEMO_LIMIT:,} columns. This "
        f"model gives it {rows:,} rows and {columns:,} columns, slacks included. {remedy}"
        f"{', '.join(conopt.LICENCE_VARIABLES)}. The default solver, pounce, has no limit."
    )


def run(r: Reduction, start: Floats, scale: float, options: Mapping[str, Any]) -> SolverResult:
    """Solve from a point at which the library has values. `scale` multiplies the objective."""
    model, session = r.model, r.model.session
    scale = scale if model.m != _DEMO_LIMIT else 1.0  # scaling takes a row
    factor = model.sign * scale if scale != 1 else 1.0  # CONOPT's objective ÷ the user's
    problem = _problem(r, r.completed(start), scale, options)
    listener = _Listener(model, bool(options.get("print_level")))
    before = session.loaded.usage()
    reply = conopt.run(session.loaded, problem, listener.progress, listener.line)
    model.timings.append((reply.seconds, session.loaded.usage() - before))
    if reply.fatal_code:
        raise session.failure(reply.fatal_code, reply.fatal_row, reply.messages)
    if reply.refusals:
        model.refusals += reply.refusals
        model.last_refusal = quoted(reply.messages, 1).strip() or model.last_refusal
    found = reply.x[: model.n] if reply.has_point else listener.latest
    x = r.completed(found if found is not None and np.isfinite(found).all() else start)
    model.offer(x)
    if listener.failure:
        raise listener.failure
    if reply.code == _PAST_THE_LICENCE:
        raise GefuncError(_too_large(*problem.matrix.shape))
    if reply.code:
        raise GefuncError(f"CONOPT refused the model, with code {reply.code}: {listener.closing_remark}")
    if model.values(x) is None:  # it took a row for one that has a value everywhere
        if "flg_prep" not in map(str.lower, options):
            log.warning(
                "CONOPT's preprocessor left the region where the rows have values, as it may in GAMS. "
                "Bounds would prevent that. Trying again with Flg_Prep=false."
            )
            return run(r, start, scale, {**options, "Flg_Prep": False})
        x = r.completed(start)
    has_run_away = np.abs(x[r.free]).max() > r.limit and model.relative_violation(x) <= 1
    status = _UNBOUNDED if has_run_away and model.objective is not None else reply.model_status
    code = (
        ExitCode.CONVERGED if status in _OPTIMAL
        else ExitCode.DIVERGING if status == _UNBOUNDED
        else ExitCode.INFEASIBLE if status in _INFEASIBLE
        else ExitCode.ITERATION_LIMIT if reply.solver_status in _LIMITS
        else ExitCode.GAVE_UP
    )  # fmt: skip
    multipliers = -model.sign * reply.marginals[: model.m] / factor
    return SolverResult(x, code, listener.closing_remark, reply.iterations, multipliers)
