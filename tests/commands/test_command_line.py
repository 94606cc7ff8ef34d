"""`gefunc build` as a user meets it."""

import math
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

from gefunc_py import cli
from gefunc_py.commands import display
from gefunc_py.harness.mock.host import Host
from gefunc_py.progress import step

HEAD = "import jax.numpy as jnp\nimport gefunc_py as gf\n"
MODULE = """
{0} = gf.Module("{1}")
{0}.variable("x", 2, start=2.0)
@{0}.equation
def wave(x):
    return jnp.sin(x) * {2}
"""


@pytest.fixture
def gefunc(monkeypatch, capsys, tmp_path):
    """Runs the command in this process, on a script, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(script, *arguments):
        (tmp_path / "model.py").write_bytes(script if isinstance(script, bytes) else script.encode())
        monkeypatch.setattr(sys, "argv", ["gefunc", *arguments])
        with pytest.raises(SystemExit) as end:
            cli.main()
        return end.value.code, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (HEAD, ["has no module", "gf.Module"]),
        (HEAD + "module = gf.Module(\n", ["not valid Python", "line 3"]),
        (HEAD + "size = 1 / 0\n", ["ZeroDivisionError", "line 3", "size = 1 / 0"]),
        (HEAD + "import sys\nsys.exit(0)\n", ["exits when it is run", "line 4"]),
        (HEAD + "gf.Module('m').variable('sum')\n", ["reserved word", "line 3"]),
        (HEAD + "module = gf.Module('m')\n", ["equation"]),
        (HEAD + MODULE.format("a", "one", 1) + MODULE.format("b", "two", 2), ["model.py:a, model.py:b"]),
        ((HEAD + "label = 'café'\n").encode("cp1252"), ["UTF-8"]),
        (HEAD.encode("utf-16"), ["UTF-8"]),
    ],
)
def test_a_bad_script_gives_a_short_error_and_status_2(gefunc, tmp_path, script, words):
    status, output, errors = gefunc(script, "build", "model.py")
    assert (status, output) == (2, "")
    assert [word for word in words if word not in errors] == []
    assert "Traceback" not in errors
    assert "unexpectedly" not in errors
    assert [file.name for file in tmp_path.iterdir()] == ["model.py"]


@pytest.mark.parametrize("command", ["build", "solve", "check", "inspect"])
@pytest.mark.parametrize("target", ["absent.py", "absent.so", "."])
def test_a_target_that_is_not_there(gefunc, command, target):
    status, _, errors = gefunc("", command, target)
    assert (status, errors[:7]) == (2, "error: ")
    assert "unexpectedly" not in errors


def test_the_traceback_comes_when_asked_for(gefunc):
    status, _, errors = gefunc(HEAD + "1 / 0\n", "build", "model.py", "--traceback")
    assert (status, errors[:9]) == (2, "Traceback")


@pytest.mark.parametrize("name", ["b", "two"])
def test_one_of_several_modules_is_named(gefunc, tmp_path, name):
    script = HEAD + MODULE.format("a", "one", 1) + MODULE.format("b", "two", 2)
    script += "if __name__ == '__main__':\n    raise RuntimeError\n"
    status, output, _ = gefunc(script, "build", f"model.py:{name}", "-o", "out", "--backend", "native")
    assert (status, output.splitlines()[0]) == (0, "Built two: 2 rows, 2 variables, 2 terms")
    assert sorted(output.split()[8:]) == sorted(str(f.relative_to(tmp_path)) for f in tmp_path.glob("out/*"))


def test_only_a_long_step_is_shown(capsys, monkeypatch):
    def errors_of(patience):
        monkeypatch.setattr(display, "_PATIENCE", patience)
        with display.showing_progress(), step("Counting [sheep]"):
            time.sleep(1)
        return capsys.readouterr().err

    assert errors_of(0) == "Counting [sheep] ...\n"
    assert errors_of(1000) == ""


def test_the_library_is_a_snapshot(tmp_path, backend):
    """It works with the script and its imports gone, the folder moved and no environment."""
    source = tmp_path / "source"
    source.mkdir()
    (source / "factors.py").write_text("import jax.numpy as jnp\nTHIRD = jnp.array(1.0) / 3\n")
    (source / "model.py").write_text(HEAD + "from factors import THIRD" + MODULE.format("m", "tide", "THIRD"))
    command = [sys.executable, "-m", "gefunc_py", "build", "model.py", "-o", "out", "--backend", backend]
    done = subprocess.run(command, cwd=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ("Embedded Python: wave" if backend == "embedded" else "Native code: wave") in done.stderr

    moved = (source / "out").rename(tmp_path / "it's my café")
    shutil.rmtree(source)
    (library,) = (file for file in moved.iterdir() if file.suffix in (".so", ".dll", ".dylib"))
    with Host(env={}) as host:
        loaded = host.load(library, np.eye(2))
        assert loaded.initialise().code == 0
        assert loaded.sweep([2.0, 2.0]).values == pytest.approx(math.sin(2) / 3, rel=1e-14)
