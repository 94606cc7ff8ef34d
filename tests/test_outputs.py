"""A build replaces the last one whole or not at all, and keeps what is the user's."""

import json
import logging
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py.manifest import read_manifest, to_json
from gefunc_py.outputs import open_folder


def model(scale=2.0, size=3):
    module = gf.Module("mill")
    module.variable("x", module.set("i", size), lower=-np.inf, upper=np.arange(1, size + 1), start=0.5)
    module.parameter("p", default=1.0)

    @module.equation(sense="<=")
    def wheel(x, p):
        return scale * jnp.sin(x) * p

    return module


def contents(folder):
    return {f.relative_to(folder).as_posix(): f.is_file() and f.read_bytes() for f in folder.rglob("*")}


def scale_of(library):
    with gf.load(library) as loaded:
        return pytest.approx(loaded.values()[0] / np.sin(0.5))


@pytest.fixture(scope="module")
def first(build):
    return build(model(), "native").library


@pytest.fixture
def folder(first, tmp_path):
    return shutil.copytree(first.parent, tmp_path / "out")


def test_the_files_have_the_pinned_names(first):
    assert sorted(contents(first.parent)) == sorted([first.name, "mill.gms", "mill.inc", "mill.json"])


def test_an_unchanged_model_is_not_built_again_and_a_changed_one_is(tmp_path, caplog):
    library = gf.build(model(), tmp_path, backend="native").library
    stamp = library.stat().st_mtime_ns
    with caplog.at_level(logging.INFO, "gefunc_py"):
        again = gf.build(model(), tmp_path, backend="native")
    assert "Nothing has changed" in caplog.text
    assert (again.library.stat().st_mtime_ns, again.pattern.shape) == (stamp, (3, 6))
    assert scale_of(gf.build(model(np.nextafter(2, 3) + 1), tmp_path, backend="native")) == 3


@pytest.mark.parametrize("file", ["mill.inc", "library"])
def test_a_missing_file_is_made_again(first, folder, file):
    (folder / (first.name if file == "library" else file)).unlink()
    assert scale_of(gf.build(model(), folder, backend="native")) == 2
    assert contents(folder).keys() == contents(first.parent).keys()


def test_a_compiler_that_fails_leaves_the_last_build(folder, monkeypatch):
    before = contents(folder)
    monkeypatch.setenv("CFLAGS", "-include no_such_header.h")
    with pytest.raises(gf.GefuncError, match="no_such_header"):
        gf.build(model(5.0, 4), folder, backend="native")
    assert contents(folder) == before


@pytest.mark.parametrize("failure", [PermissionError(13, "in use"), KeyboardInterrupt()])
def test_a_move_that_fails_midway_is_undone(folder, monkeypatch, failure):
    before, replace, failures = contents(folder), os.replace, [failure]

    def failing(source, target):
        if Path(target) == folder / "mill.json" and failures:
            raise failures.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises((gf.GefuncError, KeyboardInterrupt)):
        gf.build(model(5.0), folder, backend="native")
    assert not failures
    assert contents(folder) == before


@pytest.fixture
def killed(folder, monkeypatch, tmp_path):
    """The folder as a kill would leave it, before and after each rename of a build."""
    (folder / "mill.inc").write_text("mine")
    before, replace, copies = contents(folder), os.replace, []

    def copy():
        copies.append(shutil.copytree(folder, tmp_path / f"killed{len(copies)}"))

    def copying(source, target):
        ours = folder in Path(target).parents
        if ours and not copies:
            copy()
        replace(source, target)
        if ours:
            copy()

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        gf.build(model(5.0, 4), folder, backend="native")
    assert len(copies) > 8
    return before, copies


def test_the_next_build_undoes_one_that_was_killed(killed):
    before, copies = killed
    for copy in copies:
        old = {before.get(name) == data for name, data in contents(copy).items() if name in before}
        assert len(old) <= 1, "old and new files lie side by side"
        with open_folder(copy, "mill"):
            assert contents(copy) == before


def test_undoing_a_killed_build_keeps_what_was_edited_since(killed):
    copy = killed[1][-1]
    (copy / "mill.gms").write_text("my model")
    assert scale_of(gf.build(model(6.0), copy, backend="native")) == 6
    assert (copy / "mill.gms").read_text() == "my model" and not list(copy.glob(".gefunc-*"))


def test_a_build_leaves_the_work_of_another_module_alone(folder):
    for name in (".gefunc-0123abcd", ".gefunc-mill-0123abcd", ".gefunc-pump-0123abcd", ".gefunc-notes"):
        (folder / name / "new").mkdir(parents=True)
    gf.build(model(), folder, backend="native")
    assert sorted(each.name for each in folder.glob(".*")) == [".gefunc-notes", ".gefunc-pump-0123abcd"]


TERMINATED = """
import os, runpy, signal, sys
import gefunc_py as gf

test, folder, moment = sys.argv[1:]
replace = os.replace

def terminating(source, target):
    replace(source, target)
    if str(target) == os.path.join(folder, "mill.inc"):
        signal.raise_signal(signal.SIGTERM)

if moment == "renaming":
    os.replace = terminating
else:
    sys.modules["gefunc_py.build"].link = lambda *arguments: signal.raise_signal(signal.SIGTERM)
gf.build(runpy.run_path(test)["model"](5.0), folder, backend="native")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("moment", "scale"), [("compiling", 2), ("renaming", 5)])
def test_sigterm_leaves_the_old_build_or_the_new(first, folder, moment, scale):
    ended = subprocess.run([sys.executable, "-c", TERMINATED, __file__, folder, moment])
    assert ended.returncode == (3 if sys.platform == "win32" else -signal.SIGTERM)
    assert scale_of(folder) == scale
    gf.build(model(float(scale)), folder, backend="native")
    assert contents(folder).keys() == contents(first.parent).keys()


def test_a_failed_first_build_leaves_no_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("CFLAGS", "-include no_such_header.h")
    with pytest.raises(gf.GefuncError):
        gf.build(model(), tmp_path / "out", backend="native")
    assert not (tmp_path / "out").exists()


def test_files_that_the_user_wrote_or_edited_are_kept(folder, caplog):
    for name in ("mill.gms", "mill.inc", "notes.txt"):
        (folder / name).write_text(f"my {name}")
    for scale in (5.0, 6.0):
        gf.build(model(scale), folder, backend="native")
    found = contents(folder)
    assert [found[name] for name in ("mill.gms", "mill.inc.bak", "notes.txt")] == [
        b"my mill.gms",
        b"my mill.inc",
        b"my notes.txt",
    ]
    assert b"=X=" in found["mill.inc"]
    assert b"Solve" in found["mill_generated.gms"]
    assert len(found) == 7
    assert "mill_generated.gms" in caplog.text


def test_a_manifest_cannot_make_a_build_delete_outside_its_folder(folder):
    outside = shutil.copy(folder / "mill.inc", folder.parent / "precious.inc")
    stored = json.loads((folder / "mill.json").read_text())
    stored["files"]["../precious.inc"] = stored["files"]["mill.inc"]
    (folder / "mill.json").write_text(json.dumps(stored))
    gf.build(model(5.0), folder, backend="native")
    assert outside.exists()


def test_two_builds_into_one_folder_leave_one_of_them_whole(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        builds = list(pool.map(lambda n: gf.build(model(n, n), tmp_path, backend="native"), (4, 5)))
    size = read_manifest(tmp_path / "mill.json").layout.pattern.shape[0]
    assert scale_of(builds[0]) == size
    assert len(contents(tmp_path)) == 4


def test_an_output_folder_that_is_a_file(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(gf.GefuncError, match="choose another folder"):
        gf.build(model(), tmp_path / "taken", backend="native")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backend": "fortran"}, "embedded, native"),
        ({"host": "excel"}, "gams"),
        ({"platform": "amiga"}, "linux-x86_64"),
        ({"platform": "all", "backend": "embedded"}, "--backend auto"),
    ],
)
def test_a_wrong_option_lists_the_right_ones(tmp_path, options, words):
    with pytest.raises(gf.GefuncError, match=words):
        gf.build(model(), tmp_path, **options)


@pytest.mark.parametrize("size", [3, 500])  # short arrays are stored as lists, long ones packed
def test_the_manifest_reads_back_whole(build, size):
    built = build(model(size=size), "native")
    file = built.library.with_suffix(".json")
    manifest = read_manifest(file)
    assert to_json(manifest) == file.read_text()
    assert (manifest.layout.pattern != built.pattern).nnz == 0
    assert manifest.layout.gather("upper").tolist() == [*range(1, size + 1), *[np.inf] * size]
    assert manifest.layout.gather("lower").tolist() == [-np.inf] * size + [0] * size


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text[: len(text) // 2], "Build the model again"),
        (lambda text: "[]", "Build the model again"),
        (lambda text: text.replace('"version": ', '"version": 99'), "newer gefunc-py"),
        (lambda text: text.replace('"size": 3', '"size": 4', 1), "Build the model again"),
    ],
)
def test_a_damaged_or_newer_manifest_is_refused(first, folder, damage, words):
    (folder / "mill.json").write_text(damage((folder / "mill.json").read_text()))
    with pytest.raises(gf.GefuncError, match=words):
        gf.load(folder / first.name)
