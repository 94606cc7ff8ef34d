"""An unchanged `gefunc build --symbols` ends before JAX is imported, and any change gets past that."""

import os
import subprocess
import sys
from types import ModuleType

import pandas as pd
import pytest

from gefunc_py.commands import shortcut
from tests.hosts.gams.gdx import transfer_container

MODEL = """
import os
from pathlib import Path
import gefunc_py as gf
import pandas as pd
from law import POWER

module = gf.Module("short")
module.variable("x", module.set("i"), start=1)
level = pd.read_csv(os.path.join(Path(__file__).resolve().parent, "level.txt"), header=None).iloc[0, 0]
gf.lag([0, 0, 0], module.set("t", ["t2", "t1", "t3"]))

@module.equation
def curve(x):
    return x**POWER - level
"""
ARGUMENTS = ["build", "model.py", "--symbols", "a.gdx", "--for-gams", "a.gms", "-o", "lib"]


def write_gdx(file, labels):
    container, transfer = transfer_container()
    transfer.Set(container, "i", records=pd.Series(labels))
    container.write(str(file))


def command(arguments):
    """Run the command, and tell whether it imported JAX."""
    program = [sys.executable, "-X", "importtime", "-m", "gefunc_py", *arguments]
    done = subprocess.run(program, capture_output=True, text=True)
    assert done.returncode == 0 and "Built short: 2 rows" in done.stdout, done.stderr[-2000:]
    assert done.stderr.count("warning: In the set t, t2 comes before t1") == 1
    return "jaxlib" in done.stderr


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file, text in {"model.py": MODEL, "law.py": "POWER = 3", "level.txt": "2"}.items():
        (tmp_path / file).write_text(text)
    write_gdx(tmp_path / "a.gdx", ["a", "b"])
    return tmp_path


def test_only_an_unchanged_build_is_skipped(folder, monkeypatch):
    assert command(ARGUMENTS)
    write_gdx(folder / "b.gdx", ["a", "b"])
    assert not command([word.replace("a.g", "b.g") for word in ARGUMENTS])
    assert (folder / "b.gms").read_text() == f'$include "lib{os.sep}short.inc"\n'

    for file in map(folder.joinpath, ["model.py", "law.py", "level.txt", "a.gdx", "lib/short.inc"]):
        before, facts = file.read_bytes(), file.stat()
        file.write_bytes(before[:-1] + b"7")
        os.utime(file, ns=(facts.st_atime_ns, facts.st_mtime_ns))
        assert not shortcut.answer(ARGUMENTS), file
        file.write_bytes(before)
        os.utime(file, ns=(facts.st_atime_ns, facts.st_mtime_ns))
        assert shortcut.answer(ARGUMENTS)
    assert not shortcut.answer([*ARGUMENTS, "--keep-c"])
    monkeypatch.setenv("CFLAGS", "-O1")
    assert not shortcut.answer(ARGUMENTS)


@pytest.mark.parametrize(
    ("code", "recorded"),
    [
        ("from os.path import join; open(join('.', 'level.txt')).close()", True),
        ("import time", False),
        ("import os; os.environ.get('CASE')", False),
        ("import os as system; system.getpid()", False),
        ("from os import *", False),
        ("from pathlib import Path; Path('more.txt').exists()", False),
        ("exec('import time')", False),
        ("open('out.txt', 'w').close()", False),
        ("open(descriptor).close()", False),  # as ONNX reads a model's separate weights
        ("import scipy.io; read = scipy.io.mmread", False),
    ],
)
def test_a_model_with_other_inputs_or_effects_is_always_run(tmp_path, monkeypatch, code, recorded):
    monkeypatch.chdir(tmp_path)
    for file, text in {"law.py": code, "level.txt": "2", "a.gdx": "", "a.gms": ""}.items():
        (tmp_path / file).write_text(text)
        os.utime(file, (0, 0))
    law = ModuleType("law")
    law.__file__ = str(tmp_path / "law.py")
    monkeypatch.setitem(sys.modules, "law", law)
    recording = shortcut.Recording(ARGUMENTS, law.__file__.__eq__)
    names = {"descriptor": os.open("level.txt", os.O_RDONLY)} if "descriptor" in code else {}
    with recording.listening():
        exec(compile(code, law.__file__, "exec"), names)
    recording.save([], "")
    assert shortcut.answer(ARGUMENTS) == recorded
