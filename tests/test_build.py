"""Equations with external=False: in a solve without GAMS, and nowhere in what GAMS gets."""

import json
import shutil
import sys

import pytest

import gefunc_py as gf
from gefunc_py import cli
from gefunc_py.model.script import load_module
from tests.hosts.gams.gdx import transfer_container
from tests.hosts.gams.interpreter import run
from tests.hosts.gams.source import Abort

MODEL = """
import gefunc_py as gf

module = gf.Module("disc")
for name in ("x", "y", "gain"):
    module.variable(name, start=1)
module.parameter("radius", default=5)
module.parameter("worth")
module.maximize("gain")

@module.equation
def circle(x, y, radius):
    return x**2 + y**2 - radius**2

@module.equation(external=False)
def takings(x, y, worth, gain):
    return 3 * x + worth * y - gain
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("left")).joinpath("model.py").write_text(MODEL)
    (folder / "data.csv").write_text("worth,4\nradius,10\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [])
        patch.setattr(sys, "path", sys.path.copy())
        gf.build(load_module(str(folder / "model.py")), folder / "lib")
    return folder


@pytest.fixture
def command(folder, monkeypatch, capsys):
    def command(*arguments):
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "path", sys.path.copy())
        monkeypatch.setattr(sys, "argv", ["gefunc", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            cli.main()
        output = capsys.readouterr()
        return output.err if end.value.code else output.out

    return command


def test_gams_gets_only_the_external_rows(folder, tmp_path):
    glue = (folder / "lib" / "disc.inc").read_text()
    assert not any(word in glue for word in ("takings", "worth", "gain"))
    with gf.load(folder / "lib") as library:
        assert (library.row_names, library.column_names) == (("circle",), ("x", "y"))
    with gf.load(folder / "lib", data=folder / "data.csv") as library:
        assert library.values().tolist() == [-98]
    with pytest.raises(Abort, match="leaves 1 of its equations to GAMS"):
        run(folder / "lib" / "disc.gms", tmp_path)


@pytest.mark.parametrize("target", ["model.py", "lib"])
def test_a_solve_has_all_the_rows(command, target):
    solution = json.loads(command("solve", target, "--data", "data.csv", "--json"))
    assert solution["variables"] == pytest.approx({"x": 6, "y": 8, "gain": 50})


def test_a_loaded_library_solves_with_all_the_rows(folder):
    with gf.load(folder / "lib", data={"worth": 4}) as library:
        assert library.solve().objective == pytest.approx(25)
        library.update(data={"radius": 10}, upper={"gain": 99})
        assert library.solve().objective == library.solution.objective == pytest.approx(50)
        assert library.values({"x": 6, "y": 8}).tolist() == [0]


def test_a_loaded_library_reads_its_input_at_once(folder):
    data = {"worth": 4}
    with gf.load(folder / "lib", data=data, start=[2, 3]) as library:
        data["worth"] = 0
        library.update(data=(change := {"radius": 10}), upper=[20, 20])
        change["radius"] = 1
        with pytest.raises(gf.GefuncError, match="gain lies between"):
            library.update(data=change, lower={"gain": 2}, upper={"gain": 1})
        assert library.start.tolist() == [2, 3] and library.solve().objective == pytest.approx(50)
        library.update()
        assert library.start == pytest.approx([6, 8])


def test_a_solve_takes_other_symbols(command, folder):
    container, transfer = transfer_container()
    transfer.Parameter(container, "worth", records=4)
    container.write(str(folder / "other.gdx"))
    solution = json.loads(command("solve", "model.py", "--symbols", "other.gdx", "--json"))
    assert solution["objective"] == pytest.approx(25)
    assert "needs the model file" in command("solve", "lib", "--symbols", "other.gdx")


def test_inspect_and_check_see_the_library_that_gams_gets(command):
    facts = json.loads(command("inspect", "lib", "--json"))
    assert (facts["rows"], facts["left_to_gams"]) == (1, ["takings"])
    assert "Left to GAMS, and so not in this library\n  takings" in command("inspect", "lib")
    assert gf.check("lib").ok


def test_a_part_is_never_solved_as_if_it_were_the_whole(command, folder, tmp_path):
    shutil.copytree(folder / "lib", tmp_path, dirs_exist_ok=True)
    assert "Left to GAMS: takings" in command("build", "model.py", "-o", tmp_path, "--for-gams", "line.gms")
    assert not (tmp_path / "disc_whole").exists()
    assert "lacks the equations that stay in GAMS (takings)" in command("solve", tmp_path)


def test_a_module_with_nothing_external_is_refused(tmp_path):
    module = gf.Module("plain")
    module.variable("x")

    @module.equation(external=False)
    def one(x):
        return x - 1

    with pytest.raises(gf.GefuncError, match="GAMS needs no library"):
        gf.build(module, tmp_path)


def test_init_keeps_a_file_that_was_changed(command, tmp_path):
    for _ in range(2):
        assert "$batInclude gefunc.gms" in command("init", tmp_path)
    (tmp_path / "gefunc.gms").write_text("* mine")
    assert "differs" in command("init", tmp_path) and (tmp_path / "gefunc.gms").read_text() == "* mine"
