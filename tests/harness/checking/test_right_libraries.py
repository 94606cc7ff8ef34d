"""No false alarms, and no blindness as their price."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import gefunc_py as gf

# The row of libraries/awkward.c, x at the start, and whether an error of 1e-4 in its derivative can be seen.
AWKWARD = [
    ("huge", 3.0, True),
    ("huge", 1e9, True),
    ("huge", 1e-9, True),
    ("tiny", 1.0, True),
    ("mixed", 1.0, True),
    ("swamped", 1.0, False),
    ("offset", 1.0, True),
    ("cancelled", 1.0, True),
    ("sawtooth", 1.0, False),
    ("expanded", 100_001.0, True),
    ("single", 1.0, False),
    ("cosine", 1e-7, False),
    ("softplus", -50.0, False),
    ("softplus", -20.0, False),
    ("exponential", 1.0, True),
    ("exponential", 3.5, True),
    ("wall", 0.0, True),
    ("wall", 1e-6, True),
    ("spike", 1e-5, True),
    ("fast", 1.0, True),
    ("blur", 1.0, False),
    ("flattened", 1.0, False),
    ("ripple", 1.0, False),
    ("pole", 1 + 1e-7, True),
    ("log", 1e-12, True),
    ("log", 1e12, True),
    ("root", 1 - 1e-8, True),
    ("power", 0.0, False),
    ("sliver", 1 + 3e-8, False),
    ("arrhenius", 300.0, True),
    ("abs", 0.0, False),
    ("abs", 1e-6, True),
    ("max", 0.8, False),
    ("norm", 0.0, False),
    ("floor", 1.0, False),
]


@pytest.mark.parametrize(("name", "x", "sharp"), AWKWARD)
def test_an_awkward_row_is_not_accused_unless_it_is_wrong(compiled, variant, monkeypatch, name, x, sharp):
    variant(name)
    given = {"library": compiled("awkward"), "pattern": [[1, 1]], "start": [x, 0 if name == "norm" else 0.8]}
    assert gf.check(**given)
    if sharp:
        monkeypatch.setenv("ERROR", "1.0001")
        assert [(each.kind, each.variable) for each in gf.check(**given).findings] == [
            ("wrong_derivative", "x1")
        ]


@pytest.mark.parametrize("name", ["abs", "power", "norm", "floor", "huge"])
def test_a_start_on_a_bound(compiled, variant, name):
    variant(name)
    assert gf.check(compiled("awkward"), pattern=[[1, 1]], start=0, lower=0)


def test_what_differences_cannot_see_is_listed(compiled, variant):
    variant("swamped")
    (line,) = gf.check(compiled("awkward"), pattern=[[1, 1]], start=1).unjudged
    assert "e1 in x1" in line and "x2" not in line


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("gfortran"), reason="needs Linux and gfortran"
)
def test_a_fortran_library_passes_and_solves(tmp_path):
    library, source = tmp_path / "hs71.so", Path(__file__).parents[1] / "libraries/hs71.f90"
    subprocess.run(["gfortran", "-shared", "-fPIC", "-O1", source, "-o", library], check=True)
    given = {
        "pattern": [[1, 1, 1, 1, 1, 0], [1, 1, 1, 1, 0, 1], [1, 1, 1, 1, 0, 0]],
        "start": [1, 5, 5, 1, 0, 0],
        "lower": [1, 1, 1, 1, -np.inf, 0],
        "upper": [5, 5, 5, 5, np.inf, np.inf],
    }
    with gf.load(library, **given) as loaded:
        report = loaded.check()
        assert report.ok and not report.unjudged, report
        assert loaded.solve(minimize="x5").objective == pytest.approx(17.0140173)


def chain(n, total=False):
    pattern = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(n, n + total)).tolil()
    if total:
        pattern[n - 1, n] = 0
    return sparse.vstack([pattern, np.ones((1, n + 1))] if total else [pattern], format="csr")


@pytest.mark.parametrize("total", [False, True])
def test_the_work_is_in_proportion_to_the_nonzeros(compiled, monkeypatch, tmp_path, total):
    """The library counts the terms that it is asked for."""
    sweeps = []
    for n in (1_000, 100_000 if not total else 20_000):
        monkeypatch.setenv("WORK", str(tmp_path / f"{n}"))
        pattern = chain(n, total)
        report = gf.check(compiled("large"), pattern=pattern, start=-1)
        assert report.ok and (total or not report.unjudged), report
        sweeps.append(np.loadtxt(tmp_path / f"{n}").sum() / pattern.nnz)
    assert sweeps[1] < 1.6 * sweeps[0]


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("slightly", ("wrong_derivative", "e4001", "x4001")),
        ("outside", ("dependence_outside_pattern", "e4001", "x3701")),
        ("stray", ("derivative_outside_pattern", "e4001", "x8")),
        ("in_long_row", ("wrong_derivative", "e6001", "x4001")),
    ],
)
def test_one_fault_among_thousands_of_rows(compiled, variant, name, found):
    variant(name)
    report = gf.check(compiled("large"), pattern=chain(6000, name == "in_long_row"), start=-1)
    assert [(each.kind, each.row, each.variable) for each in report.findings] == [found]


def test_a_fault_in_every_row_is_counted(compiled, variant):
    variant("everywhere")
    report = gf.check(compiled("large"), pattern=chain(1000))
    assert (len(report.findings), report.omitted) == (10, {"wrong_sign": 989})
