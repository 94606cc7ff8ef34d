"""Solves that difference the Jacobian, and stop at the noise. Their cost is counted in sweeps."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py.harness.solving import differenced, nlp, stalls
from gefunc_py.harness.solving.model import Model
from gefunc_py.harness.solving.monitor import Monitor
from gefunc_py.harness.solving.reduction import Reduction

PAIRS = 20


def sweeps(solution):
    return solution._record.usage.calls.sum() // len(solution._record.violations)


@pytest.fixture
def rough(compiled):
    start = np.r_[np.random.default_rng(0).uniform(-1.2, 1, 2 * PAIRS), 0]
    with gf.load(compiled("rough"), pattern=np.ones((1, 2 * PAIRS + 1)), start=start) as library:
        yield library


@pytest.fixture(params=[0, 1e-11, 1e-8])
def noise(request, monkeypatch):
    monkeypatch.setenv("NOISE", str(request.param))
    return request.param


def test_a_long_row_takes_two_differences_for_its_hessian(rough):
    model = Model(rough._session, str(2 * PAIRS + 1), None, lambda x: None, Monitor())
    reduction, x = Reduction(model), rough.start
    found, exact = np.zeros((2, 2 * PAIRS, 2 * PAIRS))
    found[reduction.recovery.rows, reduction.recovery.columns] = reduction.differenced_hessian(
        x, np.ones(len(x))
    )
    for k in range(0, 2 * PAIRS, 2):
        exact[k : k + 2, k : k + 2] = [[1200 * x[k] ** 2 - 400 * x[k + 1] + 2, 0], [-400 * x[k], 200]]
    assert len(reduction.recovery.seeds) == 2 and found == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize("solver", ["pounce", "ipopt"])
def test_a_solve_stops_at_the_noise(noise, rough, solver):
    pytest.importorskip(nlp.SOLVERS[solver][0])
    solution = rough.solve(minimize=str(2 * PAIRS + 1), solver=solver)
    assert solution.status == "optimal" and sweeps(solution) < 400
    assert solution.x[:-1] == pytest.approx(1, abs=1e-7 + 10 * noise**0.5)
    assert noise == 1e-11 or ("noise" in solution.message) == (noise > 0)


def test_a_jump_is_not_taken_for_noise(monkeypatch, compiled):
    monkeypatch.setenv("NOISE", "0.1")
    with gf.load(compiled("rough"), pattern=[[1, 1, 1]], start=1) as library:
        model = Model(library._session, "3", None, lambda x: None, Monitor())
        assert stalls._jitter(model, library.start, np.ones(3, bool)) is None


def test_differences_that_cost_too_much_are_left_to_the_solver(rough, monkeypatch, caplog):
    monkeypatch.setattr(differenced, "_MOST_SWEEPS", 1)
    with caplog.at_level(logging.INFO):
        assert rough.solve(minimize=str(2 * PAIRS + 1), options={"max_iter": 2}).status == "stopped"
    assert "the solver approximates it" in caplog.text


@pytest.mark.slow
def test_a_network_as_a_black_box_solves_as_its_jax_version_does(build):
    random = np.random.default_rng(0)
    inner, outer = random.normal(size=(4, 12)), random.normal(size=12)

    def network(x, tanh=np.tanh):
        return tanh(x @ inner) @ outer + 3 * (x**2).sum(axis=-1)

    def solved(predict):
        module = gf.Module("units")
        module.variable("x", (10, 4), lower=-1, upper=1)
        module.variable("z")

        @module.equation
        def cost(x, z):
            return jnp.linspace(1, 2, 10) @ jax.vmap(predict)(x) - z

        @module.equation(sense=">=")
        def feed(x):
            return x[:, 2].sum() - 5

        module.minimize("z")
        with gf.load(build(module, "auto", verify=False)) as library:
            return library.solve()

    boxed, exact = solved(gf.blackbox(network, complex_step=False)), solved(lambda x: network(x, jnp.tanh))
    assert (boxed.status, boxed.x) == ("optimal", pytest.approx(exact.x, abs=1e-5)) and sweeps(boxed) < 200
    assert boxed.marginals["feed"] == pytest.approx(exact.marginals["feed"], rel=1e-5)
