"""Every status of a solve, and the Hessians that it recovers. Bounds make many problems of one build."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import gefunc_py as gf
from gefunc_py.harness.solving import hessian, nlp


@pytest.fixture(scope="module")
def entropy(build):
    """Nothing but code 1 keeps x positive. The optimum is x = (1, e, e²) / (1 + e + e²)."""
    module = gf.Module("entropy")
    module.variable("x", 3, start=[5, 0.01, 0.01])
    module.variable("mass", lower=1, upper=1)
    module.variable("z")

    @module.equation
    def energy(x, z):
        return x @ (jnp.log(x) - jnp.arange(3)) - z

    @module.equation
    def total(x, mass):
        return jnp.sum(x) - mass

    module.minimize("z")
    return build(module, "native")


def solved(built, like="conopt", options=None, maximize=None, solver="pounce", **given):
    with gf.load(built, like=like, **given) as library:
        return library.solve(options=options, maximize=maximize, solver=solver)


@pytest.fixture(params=["pounce", "conopt"])
def solver(request):
    pytest.importorskip(request.param)
    return request.param


@pytest.mark.parametrize("like", ["conopt", "ipopt"])
def test_an_optimum_with_and_without_second_derivatives(entropy, like, solver):
    bounds = {"x": 1e-6} if (solver, like) == ("conopt", "ipopt") else None  # or CONOPT sticks at the edge
    solution, weights = solved(entropy, like, solver=solver, lower=bounds), np.exp([0, 1, 2])
    assert (solution.status, solution.objective) == ("optimal", pytest.approx(-np.log(weights.sum())))
    assert solution.variables["x"] == pytest.approx(weights / weights.sum(), abs=1e-6)


def test_the_solver_backs_off_where_there_is_no_value(compiled, variant, solver):
    variant("log")  # Newton's first step for log(x) = 0 goes from 10 to -13
    solution = solved(
        compiled("awkward"), pattern=[[1, 1]], start=[10, 0], lower={"x2": 0}, upper={"x2": 0}, solver=solver
    )
    assert (solution.status, solution.x[0]) == ("feasible", pytest.approx(1))


@pytest.mark.parametrize(
    ("status", "said", "given"),
    [
        ("infeasible", "total is violated", {"lower": {"x": 0.5}}),
        ("cannot_evaluate", "energy", {"start": {"x": -1}}),
        ("stopped", "The solver says", {"options": {"max_iter": 1}}),
        ("unbounded", "Add bounds", {"upper": {"mass": np.inf}, "maximize": "mass"}),
        ("infeasible", "Every variable is fixed", {"lower": {"x": 0.2}, "upper": {"x": 0.2}}),
        ("optimal", "", {"lower": {"x": 1 / 3}, "upper": {"x": 1 / 3}}),
    ],
)
def test_each_status(entropy, status, said, given, solver):
    solution = solved(entropy, solver=solver, **given)
    assert (solution.status, solution.ok) == (status, status == "optimal") and said in solution.message


@pytest.fixture(scope="module")
def level(build):
    """The weights choose an objective on which a solver stops at once, or too early."""
    module = gf.Module("level")
    module.variable("x", 2, start=0)
    module.variable("z")
    module.parameter("w", 5, default=0)

    @module.equation
    def cost(x, z, w):
        a, b = x
        return w @ jnp.array([a * b, -x @ x, a**3 + b**2, -jnp.log1p(x @ x), (x - 3) @ (x - 3)]) - z

    module.minimize("z")
    return build(module, "native")


@pytest.mark.parametrize(
    ("weights", "given", "best"),
    [
        pytest.param([1, 0, 0, 0, 0], {"lower": {"x": -1}, "upper": {"x": 1}}, 1, id="saddle"),
        pytest.param([0, 1, 0, 0, 0], {"lower": {"x": -1}, "upper": {"x": 1}}, 1, id="maximum"),
        pytest.param([0, 0, 1, 0, 0], {"start": {"x": 1}}, None, id="inflection"),
        pytest.param([0, 0, 0, 1, 0], {"start": {"x": 1}}, None, id="flattening"),
        pytest.param([0, 0, 0, 0, 1e-10], {}, 3, id="tiny"),
        pytest.param([0, 0, 0, 0, 1e-10], {"like": "ipopt"}, 3, id="tiny, with mode 3 only"),
    ],
)
def test_a_level_point_is_not_taken_for_an_optimum(level, weights, given, best, solver):
    solution = solved(level, solver=solver, data={"w": weights}, **given)
    assert solution.status == ("unbounded" if best is None else "optimal")
    if best is not None:
        assert np.abs(solution.variables["x"]) == pytest.approx(best, abs=1e-4)


def test_a_maximum_is_not_called_optimal_when_the_escape_does_not_converge(level):
    solution = solved(level, "ipopt", data={"w": [0, 1, 0, 0, 0]})
    assert solution.status in ("unbounded", "stopped") and solution.objective < -1


def test_wrong_choices_are_refused(entropy):
    with gf.load(entropy) as library:
        for choice, said in [
            ({"minimize": "x"}, "not a single variable"),
            ({"solver": "minos"}, "no solver"),
            ({"options": {"no_such_option": 1}}, "option"),
        ]:
            with pytest.raises(gf.GefuncError, match=said):
                library.solve(**choice)


@pytest.mark.parametrize("solver", ["pounce", "ipopt"])
def test_a_whole_number_suits_an_option_of_either_type(entropy, solver):
    pytest.importorskip(nlp.SOLVERS[solver][0])
    with gf.load(entropy) as library:
        options = {"max_wall_time": 5000, "max_cpu_time": np.int64(5000), "max_iter": 1e3}
        best = -np.log(np.exp([0, 1, 2]).sum())
        assert library.solve(solver=solver, options=options).objective == pytest.approx(best)
        assert library.solve(solver=solver, options={"max_iter": 1.0}).status == "stopped"
        with pytest.raises(gf.GefuncError, match=r"max_iter cannot be 2\.5"):
            library.solve(solver=solver, options={"max_iter": 2.5})


def test_a_whole_number_of_seconds_on_the_command_line(entropy, command):
    status, output, _ = command("solve", entropy.library.parent, "--option", "max_wall_time=5000")
    assert status == 0 and "Status: optimal" in output


@pytest.fixture(scope="module")
def box(build):
    A = np.random.default_rng(0).normal(size=(9, 6))
    module = gf.Module("box")
    module.variable("x", 6)
    module.parameter("b", 9, default=0)

    @module.equation(complements="x")
    def slope(x, b):
        return A.T @ (A @ x - b)

    return build(module, "native"), A


def test_complementarity_agrees_with_bounded_least_squares(box, solver):
    """Aᵀ(Ax - b) complements x in its box exactly where x minimises |Ax - b| there."""
    (built, A), random, on_bounds = box, np.random.default_rng(1), 0
    for _ in range(8):
        b, lower, upper = (
            3 * random.normal(size=9),
            random.choice([-np.inf, 0, -0.5], 6),
            random.choice([np.inf, 0.5], 6),
        )
        best = optimize.lsq_linear(A, b, (lower, upper), method="bvls")
        solution = solved(built, data={"b": b}, lower=lower, upper=upper, solver=solver)
        assert (solution.status, solution.x) == ("solved", pytest.approx(best.x, abs=1e-7))
        assert solution.marginals["slope"] == pytest.approx(best.x, abs=1e-7)
        assert solution.marginals["x"] == pytest.approx(A.T @ (A @ best.x - b), abs=1e-6)
        on_bounds += np.count_nonzero(best.active_mask)
    assert on_bounds > 8


@pytest.mark.parametrize("seed", range(20))
def test_a_hessian_is_recovered_from_products(seed):
    random, m, n = np.random.default_rng(seed), 7, 12
    terms = random.random((m, n)) < 0.25
    terms[0] = True
    nonlinear, free = terms & (random.random((m, n)) < 0.8), random.random(n) < 0.85
    hessians = random.normal(size=(m, n, n)) * ((random.random((m, n, n)) < 0.1) | np.eye(n, dtype=bool))
    hessians = (hessians + hessians.transpose(0, 2, 1)) * nonlinear[:, None] * nonlinear[:, :, None]
    known = sparse.csr_array(hessians.any(axis=0)) if seed % 2 else None
    recovery = hessian.plan(sparse.csr_array(terms), nonlinear[terms], free, known)
    found = np.zeros((n, n))
    found[recovery.rows, recovery.columns] = recovery(lambda seed: hessians[:, :, seed].sum(axis=2)[terms], n)
    assert found == pytest.approx(np.tril(hessians.sum(axis=0) * free * free[:, None]))
