"""CONOPT as a client of the library. test_solving.py and test_marginals.py check its answers."""

import pytest

import gefunc_py as gf
from gefunc_py.harness.mock import conopt
from tests.harness import plant

pytest.importorskip("conopt")


@pytest.fixture(autouse=True)
def no_licence(monkeypatch):
    for name in conopt.LICENCE_VARIABLES:
        monkeypatch.delenv(name, raising=False)


def first_run(build, like):
    with gf.load(plant.built(build), like=like) as library:
        return library.solve(solver="conopt")._record.timings[0]


def test_it_asks_for_values_alone_and_uses_modes_4_and_5(build):
    (seconds, usage), (_, plain) = first_run(build, "conopt"), first_run(build, "ipopt")
    assert usage.calls.all() and 0 < usage.seconds.sum() < seconds
    assert (usage.seconds > 0).tolist() == [True, True, False, False]  # the last two blocks are linear
    assert plain.seconds.all() and plain.calls[2] == 0


def test_a_fatal_code_and_a_crash_name_the_row(planted, variant):
    for fault, said in [("code_2", "returned 2 for"), ("crash", r"crashed .* mode 3 \(evaluate\) for row")]:
        variant(fault)
        with pytest.raises(gf.GefuncError, match=said), gf.load(**planted) as library:
            library.solve(solver="conopt")


@pytest.mark.parametrize("rows", [1000, 1001])
def test_the_limit_of_the_demo(build, rows):
    module = gf.Module("cubes")
    module.variable("x", rows, start=1)

    @module.equation
    def cube(x):
        return x**3 - 8

    with gf.load(build(module, "native", verify=False)) as library:
        if rows == 1000:
            assert library.solve(solver="conopt").x == pytest.approx(2)
            return
        with pytest.raises(gf.GefuncError, match=r"at most 1,000 rows .* 1,001 rows .*CONOPT_LICENSE_TEXT"):
            library.solve(solver="conopt")
        assert library.solve().ok


def test_options_and_the_log(build, capfd):
    with gf.load(plant.built(build)) as library:
        options = {"Lim_Iteration": 1, "Flg_Hessian": False, "Tol_Optimality": 1e-9, "print_level": 5}
        solution = library.solve(solver="conopt", options=options)
        assert solution.status == "stopped" and "iteration limit" in solution.message
        assert "C O N O P T" in capfd.readouterr().out
        for options, said in [
            ({"mu_init": 1}, "MU_INIT"),
            ({"Lim_Iteration": "1\nLim_Time 0"}, "cannot be"),
            ({"max_iter": 2.5}, "whole number"),
        ]:
            with pytest.raises(gf.GefuncError, match=said):
                library.solve(solver="conopt", options=options)
        assert library.solve(solver="conopt", debug_every=2).report.ok


def test_a_missing_package_and_half_a_licence(build, monkeypatch):
    with gf.load(plant.built(build)) as library:
        monkeypatch.setenv("CONOPT_LICENSE_TEXT", "A. Modeller")
        with pytest.raises(gf.GefuncError, match="licence is incomplete"):
            library.solve(solver="conopt")
        monkeypatch.setattr(conopt, "find_spec", lambda name: None)
        with pytest.raises(gf.GefuncError, match="pip install conopt"):
            library.solve(solver="conopt")
