"""Progress, Ctrl-C and the time limit."""

import itertools
import json
import re
import signal
from contextlib import contextmanager

import pytest

import gefunc_py as gf
from gefunc_py import progress
from gefunc_py.harness.solving.monitor import Monitor
from tests.harness import plant


@pytest.fixture(params=["pounce", "conopt"])
def solver(request):
    pytest.importorskip(request.param)
    return request.param


@contextmanager
def watching(act):
    """Calls `act` with the iteration and the objective of each line of progress."""

    def watch(text):
        if found := re.match(r"Solving: iteration (\d+), objective (\S+),", text):
            act(int(found[1]), float(found[2]))

    usual, token = signal.signal(signal.SIGINT, signal.default_int_handler), progress.watcher.set(watch)
    try:
        yield
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        progress.watcher.reset(token)
        signal.signal(signal.SIGINT, usual)


@pytest.mark.parametrize("sign", [1e6, -1e6])
def test_progress_shows_the_objective_unscaled(build, solver, sign):
    shown = []
    with gf.load(plant.built(build), data={"sign": sign}) as library, watching(lambda _, z: shown.append(z)):
        solution = library.solve(solver=solver, **{"minimize" if sign > 0 else "maximize": "z"})
    assert shown[-1] == pytest.approx(solution.objective, rel=1e-6) and abs(shown[0]) > abs(shown[-1]) > 1e6


def test_ctrl_c_leaves_the_best_point_and_a_library_that_works(build, solver):
    shown = []

    def press(iteration, objective):
        shown.append(objective)
        if iteration == 2:
            signal.raise_signal(signal.SIGINT)

    given = {"start": {"x": [1, 1, 0.9, 1], "y": 2}, "lower": {"y": 1.9}}  # feasible
    with gf.load(plant.built(build), **given) as library:
        with watching(press), pytest.raises(KeyboardInterrupt):
            library.solve(solver=solver)
        stopped, finished = library.solution, library.solve(solver=solver)
    assert (stopped.status, stopped.iterations) == ("stopped", 2) and "best feasible" in stopped.message
    assert stopped.infeasibility < 1e-6 and finished.objective < stopped.objective < shown[0]
    assert pytest.approx(stopped.objective) in shown


def test_the_command_writes_its_files_at_the_time_limit(build, command, solver, monkeypatch, tmp_path):
    ticks = itertools.count()
    monkeypatch.setattr(Monitor, "seconds", property(lambda self: self.iterations + next(ticks) * 1e-9))
    words = "--solver", solver, "--time-limit", 1.5, "--output", tmp_path / "out.json", "--json"
    status, output, _ = command("solve", plant.built(build).library, *words)
    found = json.loads(output)
    assert (status, found["status"], found["iterations"]) == (1, "stopped", 2)
    assert "time limit of 1.5 s" in found["message"]
    assert json.loads((tmp_path / "out.json").read_text())["variables"] == found["variables"]


def test_the_best_point_is_feasible_first_and_cheap_second():
    monitor = Monitor()
    for point, cost, violation, best in [
        (1, 0, 9, 1),
        (2, 5, 3, 2),
        (3, 8, 1, 3),
        (4, 0, 2, 3),
        (5, 9, 0, 3),
    ]:
        monitor.offer([point], cost, violation)
        assert monitor.best == [best]
    with pytest.raises(gf.GefuncError, match="positive number"):
        Monitor(0)
