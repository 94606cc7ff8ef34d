"""Follows a solve: shows its progress, keeps its history and its best point, and says when it must stop."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gefunc_py.harness.options import require_time_limit
from gefunc_py.layout import Floats
from gefunc_py.progress import log, watcher


class Stopped(Exception):
    """The time is up, or the user has pressed Ctrl-C."""


class Monitor:
    def __init__(self, time_limit: float | None = None) -> None:
        require_time_limit(time_limit)
        self.time_limit, self._began = time_limit, time.perf_counter()
        self.interrupted = False
        self.iterations = self._earlier = 0
        self.history: list[tuple[int, int, float, float]] = []  # run, iteration, objective, infeasibility
        self.best: Floats | None = None
        self._run, self._rank = 0, (True, float("inf"))

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def check(self) -> None:
        if self.interrupted:
            raise Stopped("The solve was interrupted.")
        if self.time_limit is not None and self.seconds > self.time_limit:
            raise Stopped(f"The solve reached its time limit of {self.time_limit:g} s.")

    def note(self, iteration: int, objective: float | None, infeasibility: float) -> None:
        """Record an iteration of the run in hand. The objective is the user's own, unscaled."""
        self.iterations = self._earlier + iteration
        level = float("nan") if objective is None else objective
        self.history.append((self._run, self.iterations, level, infeasibility))
        shown = "" if objective is None else f", objective {objective:.8g}"
        watcher.get()(f"Solving: iteration {self.iterations}{shown}, infeasibility {infeasibility:.1e}")

    def end_run(self, iterations: int) -> None:
        self.iterations = self._earlier = self._earlier + iterations
        self._run += 1

    def offer(self, x: Floats, cost: float | None, relative_violation: float) -> None:
        """Keep the feasible point of least cost, or until there is one, the point that is nearest to it."""
        is_feasible = relative_violation <= 1
        rank = (not is_feasible, cost if is_feasible and cost is not None else relative_violation)
        if rank <= self._rank:
            self.best, self._rank = x.copy(), rank

    @contextmanager
    def catching_ctrl_c(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a request to stop. The second breaks off at once, as usual."""
        usual = signal.default_int_handler
        if (
            threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) != usual
        ):
            yield
            return

        def on_signal(*details: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, usual)
            log.info("Stopping at the best point so far. Press Ctrl-C again to stop without it.")

        signal.signal(signal.SIGINT, on_signal)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
