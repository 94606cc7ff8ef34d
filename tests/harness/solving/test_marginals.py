"""Marginals against differences of the optimum, and the tables that hold them."""

import pickle

import numpy as np
import pytest

import gefunc_py as gf
from tests.harness import plant

STEP = 1e-3
SIDES = {"room": [4, 9, 9, 9], "demand": [5, 1, 4], "total": 3.9, "cost": 0}


@pytest.fixture(scope="module")
def solution(build):
    with gf.load(plant.built(build)) as library:
        return library.solve()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("solver", "package"), [("pounce",) * 2, ("ipopt", "cyipopt"), ("conopt",) * 2])
def test_marginals_are_the_slopes_of_the_optimum(build, solver, package, sign):
    pytest.importorskip(package)
    choices = {"solver": solver, "minimize" if sign > 0 else "maximize": "z"}
    with gf.load(plant.built(build), data={"sign": sign}) as library:
        marginals = library.solve(**choices).marginals

        def slope(what, name, base, element):
            optima = []
            for step in (STEP, -STEP, 0):
                moved = np.array(base, float)
                moved.flat[element] += step
                library.update(**{what: {name: moved}})
                optima += [library.solve(**choices).objective] if step else []
            return pytest.approx((optima[0] - optima[1]) / (2 * STEP), abs=2e-5)

        for name, base in SIDES.items():
            for element in range(np.size(base)):
                assert marginals[name].flat[element] == slope("data", f"{name}_side", base, element)
        assert marginals["x"][1] == slope("lower", "x", [0, 0, 0, 0], 1)
        assert marginals["x"][2] == slope("upper", "x", [9, 9, 1, 9], 2)
    signs = {name: np.sign(sign * marginals[name]).tolist() for name in ("room", "demand", "x")}
    assert signs == {"room": [-1, 0, 0, 0], "demand": [1, 0, 1], "x": [0, 1, -1, 0]}
    assert marginals["z"] == 0 and not marginals["y"].any()


def test_an_objective_with_a_bound_has_the_same_marginals(build, solution):
    with gf.load(plant.built(build), lower={"z": -100}) as library:
        bounded = library.solve()
    for name, marginals in solution.marginals.items():
        assert bounded.marginals[name] == pytest.approx(marginals, abs=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1e7])
def test_what_binds_does_not_depend_on_the_size_of_the_objective(build, solution, scale):
    with gf.load(plant.built(build), data={"sign": scale}) as library:
        scaled = library.solve()
    for name in ("room", "demand", "x"):
        assert scaled.marginals[name] / scale == pytest.approx(solution.marginals[name], rel=1e-2)


@pytest.fixture(scope="module")
def epigraph(build):
    module = gf.Module("epigraph")
    module.variable("x", 2000, lower=0, start=1)
    module.variable("z")
    module.parameter("slope", 2000, default=0)
    module.parameter("bend", default=0)
    module.minimize("z")

    @module.equation(sense=">=")
    def above(x, z, slope, bend):
        return z - slope @ x - bend * (x[0] - 2) ** 2 - 1

    return build(module, "native")


def test_a_row_that_bounds_the_objective_binds_where_it_is_level(epigraph):
    upper = {"x": np.r_[9, np.zeros(1999)]}
    with gf.load(epigraph, data={"bend": 1}, upper=upper) as library:
        solution = library.solve()
    assert (solution.objective, solution.marginals["above"]) == pytest.approx((1, 1))


def test_a_small_marginal_is_kept_beside_a_long_objective(epigraph):
    slope = np.r_[3e-4, np.ones(1999)]
    with gf.load(epigraph, data={"slope": slope}) as library:
        assert library.solve().marginals["x"] == pytest.approx(slope, rel=1e-3)


def test_levels_are_those_of_the_inequalities_as_written(solution):
    x, y = solution.variables["x"], solution.variables["y"]
    room = x**2 + 0.1 * y.sum() - SIDES["room"]
    assert solution.equations["room"] == pytest.approx([*room[:3], np.nan], nan_ok=True)
    assert solution.equations["demand"] == pytest.approx(y.sum(axis=0) - SIDES["demand"])
    assert set(solution.marginals) == {"x", "y", "spare", "z", *SIDES}


def test_a_failed_solve_has_levels_and_no_marginals(build):
    with gf.load(plant.built(build), data={"total_side": -1}) as library:
        failed = library.solve(options={"max_iter": 3})
    assert failed.status == "stopped" and failed.equations["total"] == pytest.approx(failed.x[:4].sum() + 1)
    assert all(np.isnan(marginals).all() for marginals in failed.marginals.values())


def test_tables_are_indexed_by_labels(solution):
    pytest.importorskip("pandas")
    solution = pickle.loads(pickle.dumps(solution))
    y, room = solution.table("y"), solution.table("ROOM")
    assert y.index.names == ["site_1", "site_2", "t"]
    assert y.loc[("=A1", "1e3", "t3"), "level"] == solution.variables["y"][1, 2]
    assert room["binding"].to_dict() == {"=A1": True, "007": False, "1e3": False}
    assert room.loc["=A1", ["lower", "upper"]].tolist() == [-np.inf, 0]
    assert solution.table("z").loc["z", "level"] == solution.objective
    assert solution.table("spare").index.tolist() == ["t2"]
    assert solution.variables["spare"] == pytest.approx([7, 2, 7])
    with pytest.raises(gf.GefuncError, match="are: x, y, spare, z, cost"):
        solution.table("room_slack")


def test_a_notebook_shows_labels_as_text(solution):
    html = solution._repr_html_()
    assert "<th>&lt;b&gt;&amp;ü</th>" in html and html.count("<table>") == 8 and "slack" not in html
    assert html.count("binding") == 3
