"""Results in the terminal and in files. Each file is read back by a library that did not write it."""

import csv
import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import gefunc_py as gf
from gefunc_py import cli
from gefunc_py.harness.problem import describe
from gefunc_py.results import files
from tests.harness import plant

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def solution(build):
    with gf.load(plant.built(build)) as library:
        return library.solve()


@pytest.fixture
def solve(build, monkeypatch, capfd, tmp_path):
    """Runs `gefunc solve` on the plant, in an empty folder."""
    library = plant.built(build).library
    monkeypatch.chdir(tmp_path)

    def solve(*words):
        monkeypatch.setattr(sys, "argv", ["gefunc", "solve", str(library), *words])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        return ended.value.code, *capfd.readouterr()

    return solve


def test_the_terminal_shows_marginals_and_what_binds(solve, solution):
    _, output, _ = solve()
    rows = {line.split()[0]: line.split()[1:] for line in output.splitlines() if line}
    assert rows["room(=A1)"][0] == rows["x(007)"][0] == "0"
    assert float(rows["room(=A1)"][1]) == pytest.approx(solution.marginals["room"][0])
    assert rows["room(=A1)"][2:] == ["<=", "0,", "binding"] and rows["demand(t2)"][1:] == ["0", ">=", "0"]
    assert "slack" not in output and [name for name in rows if "spare" in name] == ["spare(t2)"]


def test_the_terminal_picks_the_rows_that_matter(solve, monkeypatch, tmp_path):
    (tmp_path / "fix.csv").write_text("x,1\ny,1\nspare,1\n")
    monkeypatch.setattr("gefunc_py.commands.solve._VALUES_SHOWN", 2)
    status, output, _ = solve("--lower", "fix.csv", "--upper", "fix.csv")
    rows = [" ".join(line.split()) for line in output.splitlines()]
    assert status == 1 and "Marginal" not in output
    assert rows[rows.index("demand(t1) -2 >= 0, violated") + 1] == "... 2 more 1 violated"


def test_json_has_marginals_in_the_shape_of_each_domain(solve, solution, tmp_path):
    printed = json.loads(solve("--json", "--output", "out.json")[1])
    assert np.shape(printed["marginals"]["y"]) == (3, 3) and printed["equations"]["room"][3] is None
    assert printed["marginals"]["demand"] == pytest.approx(solution.marginals["demand"])
    assert printed["binding"]["demand"] == [True, False, True] and printed["variables"]["spare"][0] == 7
    written = json.loads((tmp_path / "out.json").read_text())
    assert written.pop("records")["y"][5]["labels"] == ["=A1", "1e3", "t3"] and written == printed


def test_a_workbook_keeps_labels_as_text(solution, tmp_path):
    gf.save(solution, tmp_path / "out.xlsx")
    book = pytest.importorskip("openpyxl").load_workbook(tmp_path / "out.xlsx")
    assert [(cell.value, cell.data_type) for cell in book["x"]["A"][1:]] == [(s, "s") for s in plant.SITES]
    heading, first = list(book["room"].values)[:2]
    assert heading == ("site", "level", "marginal", "lower", "upper")
    assert first[2:] == (pytest.approx(solution.marginals["room"][0]), "-inf", 0)
    assert list(book["y"].values)[1][:3] == ("007", "=A1", "t1") and "slack" not in str(book.sheetnames)
    assert dict(book["Solve summary"].values)["minimize z"] == pytest.approx(solution.objective)


def test_a_csv_file_has_every_digit(solution, tmp_path, caplog):
    gf.save(solution, tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC))
    assert rows[0] == ["name", "index_1", "index_2", "index_3", "level", "marginal", "lower", "upper"]
    assert [(row[1], row[4]) for row in rows[1:5]] == list(zip(plant.SITES, solution.x, strict=False))
    assert "'=A1' in a CSV file for a formula" in caplog.text


def test_a_gdx_file_holds_variables_equations_and_slacks(solution, tmp_path):
    base, transfer = pytest.importorskip("gamspy_base"), pytest.importorskip("gams.transfer")
    gf.save(solution, tmp_path / "résultat.GDX")
    found = transfer.Container(shutil.copy(tmp_path / "résultat.GDX", tmp_path / "a.gdx"), base.directory)
    assert found.listEquations() == ["cost", "room", "demand", "total"]
    assert found["y"].domain_names == ["site", "site", "t"]
    x = found["x"].records.set_index("site").loc[list(plant.SITES)]
    assert x["level"].tolist() == solution.variables["x"].tolist()
    assert x["marginal"].tolist() == solution.marginals["x"].tolist()
    assert found["demand_slack"].records["level"].tolist() == pytest.approx(
        solution.equations["demand"], abs=1e-8
    )


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (("--output", "out.xls"), "End it in .xlsx"),
        (("--output", "absent/out.csv"), "no folder absent"),
        (("--report", "out.csv"), "must end in .html"),
        (("--data", "data.csv", "--output", "./data.csv"), "also an input"),
        (("--start", "data.csv", "--output", "data.csv"), "also an input"),
        (("--scratch", ".", "--output", "data.csv"), "also an input"),
        (("--output", "plant.json"), "manifest of a build"),
        (("--time-limit", "0"), "positive number of seconds"),
    ],
)
def test_a_bad_destination_is_refused_before_the_solve(solve, build, tmp_path, words, said):
    (tmp_path / "data.csv").write_text("total_side,3\n")
    shutil.copy(plant.built(build).library.with_suffix(".json"), tmp_path)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    status, output, errors = solve(*words)
    assert (status, output) == (2, "") and said in errors
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_results_do_not_replace_a_file_that_the_model_reads(solve, build, tmp_path, monkeypatch):
    def resolve(target, symbols):
        gf.Module("reader", symbols="sets.csv")
        return plant.built(build).library

    (tmp_path / "sets.csv").write_text("site,a\n")
    (tmp_path / "old.csv").write_text("")
    monkeypatch.setattr("gefunc_py.commands.solve.resolve", resolve)
    assert "sets.csv is also an input" in solve("--output", "sets.csv")[2]
    assert solve("--output", "old.csv")[0] == 0 and (tmp_path / "sets.csv").read_text() == "site,a\n"


def test_save_does_not_replace_an_input(build, solution, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    inputs = {"data.json": '{"total_side": 3}', "start.csv": "x,1\n", "sets.csv": "site,a\n", "own.csv": "a"}
    for name, text in inputs.items():
        Path(name).write_text(text)
    describe(plant.built(build).library, data="data.json", start="start.csv", scratch="own.csv")
    gf.Module("reader", symbols="sets.csv")
    for name, text in inputs.items():
        with pytest.raises(gf.GefuncError, match=f"{name} is also an input"):
            gf.save(solution, tmp_path / name)
        assert Path(name).read_text() == text


def test_a_file_that_is_locked_is_refused_before_the_solve(solve, tmp_path, monkeypatch):
    def locked(*details):
        raise PermissionError(13, "Permission denied")

    (tmp_path / "out.xlsx").touch()
    monkeypatch.setattr(Path, "open", locked)
    status, output, errors = solve("--output", "out.xlsx")
    assert (status, output, os.listdir()) == (2, "", ["out.xlsx"]) and "close it there" in errors


def test_one_file_that_fails_does_not_cost_the_others(solve, monkeypatch):
    monkeypatch.setattr(files, "_SHEET_ROWS", 8)
    status, _, errors = solve("--output", "out.xlsx", "--output", "out.csv")
    assert (status, os.listdir()) == (2, ["out.csv"]) and "more than the 8 rows" in errors


def test_a_label_does_not_become_markup_in_a_workbook(solution, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "_sheets", lambda solution: [("x", ["site"], [["<r>a&b</r>"]])])
    gf.save(solution, tmp_path / "out.xlsx")
    assert (
        pytest.importorskip("openpyxl").load_workbook(tmp_path / "out.xlsx")["x"]["A2"].value == "<r>a&b</r>"
    )


def test_a_write_that_fails_leaves_the_old_file(solution, tmp_path, monkeypatch):
    def in_use(*paths):
        raise PermissionError(13, "Permission denied")

    (tmp_path / "out.xlsx").write_text("old")
    monkeypatch.setattr(os, "replace", in_use)
    with pytest.raises(gf.GefuncError, match="close it there"):
        gf.save(solution, tmp_path / "out.xlsx")
    monkeypatch.setattr(files, "_SHEET_ROWS", 8)
    with pytest.raises(gf.GefuncError, match="y has more than the 8 rows"):
        gf.save(solution, tmp_path / "out.xlsx")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("ending", ["csv", "xlsx", "gdx", "json"])
def test_a_result_is_a_valid_start(build, solution, tmp_path, ending):
    if ending == "gdx":
        pytest.importorskip("gamspy_base")
    gf.save(solution, tmp_path / f"out.{ending}")
    with gf.load(plant.built(build), start=tmp_path / f"out.{ending}") as library:
        own = ["slack" not in name for name in library.column_names]
        assert library.start[own] == pytest.approx(solution.x[own], rel=1e-15)
    gf.save(solution, tmp_path / f"out.{ending}")  # Unlike other inputs, earlier results may be replaced.


@pytest.mark.slow
def test_the_commands_of_the_manual(build, monkeypatch, tmp_path):
    """The workbook holds the optimum that SciPy finds, and in the sweep more water lowers the price."""
    load_workbook = pytest.importorskip("openpyxl").load_workbook
    text = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    for file in ROOT.glob("examples/dispatch.*"):
        shutil.copy(file, tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "argv", re.search(r"```sh\n(.*)", text)[1].split())
    with pytest.raises(SystemExit, match="0"):
        cli.main()
    assert "Inequalities that bind" in (tmp_path / "report.html").read_text(encoding="utf-8")

    data, results = load_workbook("dispatch.xlsx"), load_workbook("results.xlsx")
    demand, available, fuel = (
        np.array([row[1:] for row in data[name].values][1:], float)
        for name in ("demand", "available", "fuel")
    )

    def room(flat):
        x = flat.reshape(3, 12)
        return np.r_[(x - 0.06 * x**2).sum(axis=0) - demand[:, 0], 4.5 - 2 * x[2] @ np.exp(0.3 * x[2])]

    best = optimize.minimize(
        lambda x: 2 * np.repeat(fuel, 12) @ (x + 0.4 * x**3) / 100,
        np.full(36, 0.2),
        method="SLSQP",
        bounds=optimize.Bounds(0, available.ravel()),
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    assert [row[2] for row in results["output"].values][1:] == pytest.approx(best.x, abs=1e-4)

    names = {}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1].replace(", 100)", ", 5)"), names)
    assert names["sweep"].shape == (5, 12) and (names["sweep"]["18h"].diff()[1:] < 1e-6).all()
    assert names["sweep"]["18h"].iloc[0] > names["sweep"]["18h"].iloc[-1] > 0
