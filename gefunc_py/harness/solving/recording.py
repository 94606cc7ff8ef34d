"""Gathers what is known at the end of a solve into a `Solution`."""

from __future__ import annotations

import numpy as np

from gefunc_py.harness.solving import marginals
from gefunc_py.harness.solving.model import Model
from gefunc_py.harness.solving.solution import SUCCESSES, Solution, SolveRecord, Status
from gefunc_py.layout import Floats


class Recorder:
    """Makes the `Solution`. Create it as the solve begins, so that it counts every call of the library."""

    def __init__(self, model: Model, solver: str) -> None:
        self.model, self.solver, self.before = model, solver, model.session.loaded.usage()
        self.first_entries: Floats | None = None  # the Jacobian's, at the start

    def __call__(
        self, status: Status, x: Floats, message: str, multipliers: Floats | None = None
    ) -> Solution:
        model, monitor, layout = self.model, self.model.monitor, self.model.problem.layout
        has_objective, verb = model.objective is not None, "minimize" if model.sign > 0 else "maximize"
        if status in SUCCESSES and not has_objective:
            multipliers = np.zeros(model.m)
        everything = list(marginals.listings(model, x, multipliers))
        listings = [each for each in everything if each.kind != "slack"]
        (off, allowed), found = model.violations(x), model.evaluate(x)
        record = SolveRecord(
            model=model.problem.library.stem,
            solver=self.solver,
            objective=f"{verb} {model.objective_name}" if has_objective else None,
            listings=listings,
            slacks=[each for each in everything if each.kind == "slack"],
            first_jacobian=None if self.first_entries is None else model.jacobian(self.first_entries),
            jacobian=found and model.jacobian(found[1]),
            violations=np.where(off > allowed, off, 0),
            history=np.array(monitor.history).reshape(-1, 4),
            seconds=monitor.seconds,
            blocks=[rows.symbol.name for rows in layout.rows] if layout else ["the library"],
            usage=model.session.loaded.usage() - self.before,
            timings=model.timings,
            multipliers=multipliers,
            interrupted=monitor.interrupted,
        )
        unlisted = np.nan if multipliers is None else 0
        return Solution(
            status,
            float(x[model.objective]) if has_objective and status != "cannot_evaluate" else None,
            model.by_name(x),
            x[: model.given],
            float(off.max()),
            monitor.iterations,
            message,
            equations={each.name: each.shaped(each.numbers[:, 0], np.nan) for each in listings if each.sense},
            marginals={each.name: each.shaped(each.numbers[:, 1], unlisted) for each in listings},
            _record=record,
        )
