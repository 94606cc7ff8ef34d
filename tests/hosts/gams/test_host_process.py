"""A library leaves its host as it found it, and survives the host's habits."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py import toolchain
from gefunc_py.backends.embedded import interpreter
from gefunc_py.harness.mock.host import Host

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="this host uses fork and glibc's traps")


def model(scale):
    module = gf.Module("growth")
    module.variable("x", 51)

    @module.equation
    def growth(x):
        return scale * jnp.exp(x[:-1]) - x[1:]

    return module


@pytest.fixture(scope="module")
def builds(build):
    made = {}
    return lambda backend: (
        made.get(backend) or made.setdefault(backend, [build(model(k), backend) for k in (1, 2)])
    )


def run_scene(scene, *libraries, **environment):
    source = (Path(__file__).parent / "host_with_habits.c").read_text()
    program = toolchain.program(toolchain.Sources(generated={"host_with_habits.c": source}), "host")
    done = subprocess.run(
        [program, scene, *libraries], env=environment, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


@pytest.fixture(scope="module")
def habits(builds, backend):
    foreign = {"PYTHONHOME": "/nowhere", "PYTHONPATH": "/nowhere", "LC_ALL": "C.UTF-8"}
    return run_scene("habits", *(built.library for built in builds(backend)), **foreign)


@linux_only
@pytest.mark.parametrize(
    "finding",
    ["start 0", "wrong 0", "overflow 1", "signals kept 1", "locale C", "traps kept 1", "threads wrong 0"],
)
def test_a_host_with_a_foreign_python_home_traps_and_threads(habits, finding):
    assert finding in habits.splitlines()


@linux_only
def test_after_a_fork_embedded_refuses_and_native_works(habits, backend):
    refused = backend == "embedded"
    expected = {f"child wrong {refused:d}", f"child start {2 * refused}", "child status 0", "parent wrong 0"}
    assert expected <= set(habits.splitlines())
    assert ("forked" in habits) == refused


@linux_only
def test_two_libraries_start_at_once(builds, backend):
    assert run_scene("together", *(built.library for built in builds(backend))) == "threads wrong 0\n"


@linux_only
def test_solves_repeat_across_unloading_and_rebuilding(builds, backend, tmp_path):
    copies = [shutil.copy(built.library, tmp_path / f"{k}.so") for k, built in enumerate(builds(backend))]
    rounds = [f"round {k}: 0 0 0" for k in range(4)]
    assert run_scene("reload", *copies).splitlines() == [*rounds, "a later child ends with 0"]


PYTHON_HOST = """
import ctypes, sys
hear = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int)(
    lambda mode, count, text, length: print(ctypes.string_at(text, length).decode()))
gefunc, x, f = ctypes.CDLL(sys.argv[1]).gefunc, (ctypes.c_double * 51)(0.1), ctypes.c_double()
for mode in (1, 3):
    print("code", gefunc((ctypes.c_int * 40)(40, 50, 51, 100, mode, 1, 1), x, ctypes.byref(f), None, hear))
print("jax" in sys.modules and sys.modules["jax"].config.jax_enable_x64, f.value)
"""


def run_python_host(python, library):
    command = [python, "-I", "-c", PYTHON_HOST, library]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, check=True).stdout


def test_a_host_that_is_the_same_python_keeps_its_settings(builds):
    output = run_python_host(sys.executable, builds("embedded")[0].library)
    settings, value = output.splitlines()[-1].split()
    assert output.count("code 0") == 2 and settings == "False"
    assert float(value) == pytest.approx(np.exp(0.1), rel=1e-15)


def another_python():
    installed = Path(sys.base_prefix).parent.glob("3.1*/bin/python3")
    for python in (*filter(None, (shutil.which(f"python3.{minor}") for minor in range(9, 16))), *installed):
        said = subprocess.run(
            [python, "-c", "import ctypes, sys; print(sys.version_info[1])"], capture_output=True
        )
        if said.returncode == 0 and int(said.stdout) != sys.version_info[1]:
            return python
    pytest.skip("no Python of another minor version is installed")


@linux_only
def test_a_host_that_is_another_python_is_refused(builds):
    output = run_python_host(another_python(), builds("embedded")[0].library)
    assert output.count("code 2") == 2 and "this process holds Python 3." in output


@linux_only
def test_a_python_that_will_not_start_is_code_2(builds, tmp_path):
    """This installation has the landmark that Python looks for, and no other part of the standard library."""
    home = tmp_path / "lib" / Path(sysconfig.get_path("stdlib")).name
    (home / "lib-dynload").mkdir(parents=True)
    (home / "os.py").touch()
    (tmp_path / "bin").mkdir()
    shutil.copy(os.path.realpath(sys.executable), tmp_path / "bin/python")
    (tmp_path / "lib" / interpreter.libpython().name).symlink_to(interpreter.libpython())
    built = builds("embedded")[0]
    with Host(env={"GEFUNC_PYTHON": str(tmp_path / "bin/python")}) as host:
        loaded = host.load(built.library, built.pattern)
        for reply in (loaded.initialise(), loaded.initialise()):
            assert reply.code == 2 and "does not start" in " ".join(reply.text.split())


def test_a_python_that_cannot_be_embedded_is_refused_with_the_package_to_install(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        patch.setattr(interpreter.sysconfig, "get_path", lambda name: str(tmp_path))
        with pytest.raises(gf.GefuncError, match=r"Python\.h.*python3\.\d+-dev"):
            gf.build(model(1), tmp_path / "out", backend="embedded")
    interpreter.libpython.cache_clear()
    monkeypatch.setattr(interpreter, "find_libpython", lambda: None)
    with pytest.raises(gf.GefuncError, match=r"no shared library.*libpython3"):
        gf.build(model(1), tmp_path / "out", backend="embedded")
    assert not (tmp_path / "out").exists()
