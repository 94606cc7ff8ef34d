"""Checks the values, the derivatives and the use of memory of a library of scalar functions.

A host calls a function with dense arrays and no protocol state, so these checks are apart from those of
equations. They share the judge of derivatives and the report.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gefunc_py.errors import GefuncError
from gefunc_py.harness.checking.notes import ReportBuilder
from gefunc_py.harness.checking.settings import Settings
from gefunc_py.harness.functions.host import ORDERS, ExportedFunction, FunctionHost, FunctionReply
from gefunc_py.harness.functions.points import ArgumentPoints
from gefunc_py.harness.mock.process import HostDied, StrPath
from gefunc_py.harness.mock.protocol import is_poison
from gefunc_py.harness.numerics import differences
from gefunc_py.harness.options import LoadOptions
from gefunc_py.harness.report import Finding, Report
from gefunc_py.layout import Floats
from gefunc_py.progress import log, step

_MOST_DIRECTIONS = 40  # at each point; a larger function has a sample of its arguments checked
_MOST_SHOWN = 20
_AGREEMENT = 1e-9
_NEGLIGIBLE = 1e-9  # an error in a derivative that cancellation alone may cause

_CAUSES = {
    "wrong_derivative": "The derivative's formula is wrong. In Python, look at any custom derivative rule.",
    "wrong_hessian": "The second derivative's formula is wrong, or the entry is stored in the wrong place.",
    "not_written": "The function must write every entry that is asked for, zeros too.",
    "not_finite": "Where a function has no finite result, it must report an error.",
    "stray_write": "An index runs past the end of an array, or an argument serves as working space.",
    "inconsistent": "The function keeps state between calls, or its calls do not compute the same thing.",
    "cannot_evaluate": "Give a point inside the function's domain with --start, or bounds with --lower and "
    "--upper.",
}
_ONLY_ADDFUNC = "If it works in AMPL, it may use a service of AmplExports. This host offers only Addfunc."


class _FunctionChecker:
    """Runs the checks of one function."""

    def __init__(
        self,
        host: FunctionHost,
        function: ExportedFunction,
        notes: ReportBuilder,
        settings: Settings,
        like: str,
    ) -> None:
        self.notes, self.settings = notes, settings
        self.host, self.function, self.signature = host, function, function.signature
        self.order = min(self.signature.order, 1 if host.interface == "aimms" or like == "ipopt" else 2)
        self.variables = np.setdiff1d(np.arange(self.signature.size), function.constant_only)
        sizes = [argument.size for argument in self.signature.arguments]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)[self.variables]  # the argument of each
        self.kinds: set[str] = set()  # of its faults
        self.failure: tuple[Floats, FunctionReply] | None = None  # the first
        self.points = self.judged = self.unjudged = 0
        self.x = np.zeros(0)

    def name(self, *numbers: int) -> str:
        return ", ".join(self.signature.element_name(int(number)) for number in numbers)

    def fault(self, kind: str, message: str, x: Floats, cause: str = "", **facts: Any) -> None:
        point = {self.name(k): float(value) for k, value in enumerate(x[:_MOST_SHOWN])}
        cause = cause or _CAUSES.get(kind, "")
        self.notes.add(Finding(kind, message, cause, self.signature.name, point=point, **facts))
        self.kinds.add(kind)

    def parts(self, reply: FunctionReply, constants: Sequence[int] = ()) -> list[Floats]:
        """Return the value, and those derivatives that a host would read."""
        wanted = self.variables[~np.isin(self.owners, constants)]
        gradient = [] if reply.gradient is None else [reply.gradient[wanted]]
        hessian = [] if reply.hessian is None else [reply.hessian[np.ix_(wanted, wanted)].ravel()]
        return [np.array([reply.value]), *gradient, *hessian]

    def call(
        self, x: Floats, order: int, constants: Sequence[int] = (), fortran: bool = False
    ) -> FunctionReply:
        """Call the function and note any fault. A reply with code 0 has finite results."""
        self.x = x
        reply = self.host.call(self.function, x, order, constants=constants, fortran=fortran)
        if reply.has_strayed:
            self.fault("stray_write", "It writes to memory that is not one of its results.", x)
        for k, part in enumerate([] if reply.code else self.parts(reply, constants)):
            if is_poison(part).any():
                self.fault("not_written", f"It reports success, and leaves its {ORDERS[k]} unwritten.", x)
            elif not np.isfinite(part).all():
                self.fault("not_finite", f"It reports success, and its {ORDERS[k]} is not finite.", x)
            else:
                continue
            return replace(reply, code=k + 1)
        return reply

    def evaluate(self, x: Floats) -> FunctionReply:
        """Call the function with its Hessian, unless that alone fails here."""
        reply = self.call(x, self.order)
        if reply.code and self.failure is None:
            self.failure = x, reply
        return self.call(x, 1) if reply.code == 3 else reply

    def compare(self, x: Floats, whole: FunctionReply, how: str, order: int, **options: Any) -> None:
        other = self.call(x, order, **options)
        if other.code:
            self.fault("inconsistent", f"It fails {how}, and not otherwise. {other.message}".strip(), x)
            return
        constants = options.get("constants", ())
        pairs = zip(ORDERS, self.parts(other, constants), self.parts(whole, constants), strict=False)
        for what, got, first in pairs:
            allowed = max(_AGREEMENT, self.settings.zero_noise) * (1 + abs(first).max(initial=0))
            for k in np.flatnonzero(abs(got - first) > allowed)[:1]:
                message = f"Its {what} differs {how}."
                self.fault("inconsistent", message, x, returned=float(got[k]), expected=float(first[k]))

    def check_agreement(self, x: Floats, whole: FunctionReply) -> None:
        order = len(self.parts(whole)) - 1
        for lower in range(order):
            self.compare(x, whole, f"when only its {ORDERS[lower]} is asked for", lower)
        self.compare(x, whole, "when the call is repeated", order)
        count = len(self.signature.arguments)
        if self.host.interface != "gams-extrinsic":
            for constants in (range(0, count, 2), range(1, count, 2), range(count)):
                self.compare(x, whole, "when some arguments are constants", order, constants=list(constants))
        if self.host.interface == "aimms":
            for each in range(order + 1):
                self.compare(x, whole, "under Fortran's conventions", each, fortran=True)

    def check_derivatives(self, x: Floats, whole: FunctionReply, along: int) -> None:
        """Compare the derivatives of the value and of the gradient in one argument with differences."""
        assert whole.gradient is not None
        order = 0 if whole.hessian is None else 1
        centre = np.concatenate(self.parts(whole)[: order + 1])
        second = [] if whole.hessian is None else whole.hessian[self.variables, along]
        returned = np.r_[whole.gradient[along], second]
        unit = max(abs(x[along]), 1.0)

        def line(t: float) -> Floats:
            moved = x.copy()
            moved[along] += t * unit
            reply = self.call(moved, order)
            return np.full(len(centre), np.nan) if reply.code else np.concatenate(self.parts(reply))

        rows = np.vstack([whole.gradient, *([] if whole.hessian is None else whole.hessian[self.variables])])
        terms = abs(centre) + abs(rows[:, self.variables]) @ abs(x[self.variables])
        noise, allowance = 4 * differences.EPS * terms, _NEGLIGIBLE * np.minimum(terms, 1)
        allowance += self.settings.allowance * unit
        steps = differences.ladder(x[along], 1.0)
        verdict = differences.measure(
            line, centre, returned * unit, steps, noise=noise, scale=terms, allowance=allowance
        )
        self.judged += int((verdict.right | verdict.wrong).sum())
        self.unjudged += int((~verdict.right & ~verdict.wrong).sum())
        for k in np.flatnonzero(verdict.wrong):
            facts = {"returned": returned[k].item(), "expected": (verdict.estimate[k] / unit).item()}
            if k == 0:
                message = "The derivative disagrees with differences of the values."
                self.fault("wrong_derivative", message, x, variable=self.name(along), **facts)
            else:
                message = "The second derivative disagrees with differences of the gradient."
                pair = sorted((self.variables[k - 1], along))
                self.fault("wrong_hessian", message, x, variable=self.name(*pair), **facts)

    def check_at(self, x: Floats) -> bool:
        whole = self.evaluate(x)
        if whole.code:
            return False
        self.points += 1
        if whole.gradient is not None and self.settings.debug_every:
            chosen = np.random.default_rng(self.points).permutation(self.variables)[:_MOST_DIRECTIONS]
            for along in np.sort(chosen):
                self.check_derivatives(x, whole, int(along))
        self.check_agreement(x, whole)
        return True

    def run(self, points: ArgumentPoints) -> None:
        start = points.start(self.signature)
        if start is not None and not self.check_at(start):
            self.cannot_evaluate("at the start")
        for group in points.groups(self.signature):
            any(map(self.check_at, group))
        if not self.points and start is None:
            any(any(map(self.check_at, group)) for group in points.groups(self.signature, far=True))
        if not self.points:
            self.cannot_evaluate("at any point that was tried")

    def cannot_evaluate(self, where: str) -> None:
        assert self.failure
        x, reply = self.failure
        if not self.kinds & {"not_written", "not_finite"}:
            self.fault("cannot_evaluate", f"It cannot be evaluated {where}. {reply.message}".strip(), x)

    def survives(self, points: ArgumentPoints) -> bool:
        """Run the checks, and return False if the function has ended the host."""
        try:
            self.run(points)
        except HostDied as death:
            foreign = self.host.interface == "ampl" and not self.host.manifest
            self.fault(death.kind, str(death), self.x, _ONLY_ADDFUNC if foreign else "", call=death.call)
            return False
        return True

    def summarise(self) -> None:
        name, checked, unjudged = self.signature.name, self.notes.checked, self.notes.unjudged
        if self.points:
            what = ("its value", "its value and gradient", "its value, gradient and Hessian")[self.order]
            checked.append(f"{name}: {what} at {self.points} points; {self.judged:,} derivatives judged")
        if self.unjudged:
            unjudged.append(
                f"{name}: {self.unjudged:,} derivatives, at a kink, at the edge of the domain or where the "
                "values are too noisy for differences"
            )
        if len(self.variables) > _MOST_DIRECTIONS:
            left = len(self.variables) - _MOST_DIRECTIONS
            unjudged.append(f"{name}: at each point, the derivatives by {left:,} of its numbers")
        if self.points and self.failure and self.failure[1].code == 3:
            unjudged.append(f"{name}: its Hessian where that failed ({self.failure[1].message})")


def check_functions(
    library: StrPath,
    settings: Settings | None = None,
    objective: Mapping[str, str | None] | None = None,
    **options: Any,
) -> Report:
    """Check every function of a library for GAMS's extrinsic functions, AMPL or AIMMS.

    The options are those of `gefunc_py.load`, with the start and the bounds by the names of arguments. Like
    Ipopt, the host asks for no Hessian. What applies only to equations, as `objective` does, gets a warning.
    """
    settings, given = settings or Settings(), LoadOptions(**options)
    others = {"data": given.data is not None, "scratch": given.scratch, **(objective or {})}
    unused = [name for name, value in others.items() if value]
    if unused := unused + ["debug_every above 0"] * (settings.debug_every > 0):
        log.warning(
            "A library of functions has no parameters, no scratch directory and nothing to solve, so this "
            "has no effect: %s.",
            ", ".join(unused),
        )
    notes = ReportBuilder(settings.max_findings)
    if not settings.debug_every:
        notes.unjudged.append("Derivatives: the debugger is off (--debug-every 0).")
    try:
        with FunctionHost(library, given.timeout) as host:
            if not host.functions:
                raise GefuncError(f"{library} has no function of a fixed number of numbers to check.")
            signatures = [function.signature for function in host.functions]
            points = ArgumentPoints(signatures, given.start, given.lower, given.upper)
            notes.unjudged += [f"{name}: it does not take a fixed number of numbers" for name in host.skipped]
            alive = True
            for function in host.functions:
                if not alive:
                    notes.unjudged.append(f"{function.signature.name}: the host had ended before its turn")
                    continue
                checker = _FunctionChecker(host, function, notes, settings, given.like)
                with step(f"Checking {function.signature.name}"):
                    alive = checker.survives(points)
                checker.summarise()
    except HostDied as death:
        notes.add(Finding(death.kind, str(death), call=death.call))
    return notes.report()
