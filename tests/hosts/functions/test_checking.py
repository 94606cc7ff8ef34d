"""`gefunc check` passes sound libraries of functions, and finds each fault that is planted in one."""

import json
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import gefunc_py as gf
from gefunc_py import toolchain
from gefunc_py.harness.functions import check_functions, holds_functions
from gefunc_py.harness.functions.points import ArgumentPoints
from gefunc_py.layout import Set, Signature, Symbol
from tests.hosts.functions import cases


@pytest.mark.parametrize(
    ("host", "module", "count"),
    [
        ("gams-extrinsic", "plain", 8),
        ("ampl", "plain", 8),
        ("aimms", "plain", 8),
        ("aimms", "arrays", 3),
    ],
)
def test_sound_libraries_pass(library, host, module, count):
    path = library(host, "native", module)
    assert holds_functions(path)
    report = check_functions(path)
    assert report.ok, report
    assert len(report.checked) == count
    assert not any("; 0 derivatives" in line for line in report.checked)


@pytest.fixture(scope="module", params=["ampl", "gams-extrinsic"])
def faulty(request, tmp_path_factory):
    platform, extrinsic = toolchain.current_platform(), request.param != "ampl"
    sources = toolchain.Sources(
        generated={"faulty.c": (cases.FOLDER / "faulty.c").read_text(encoding="utf-8")},
        exports=("xcreate", "xfree", "libinit", "querylibrary", "curve") if extrinsic else ("funcadd_ASL",),
        flags=("-DEXTRINSIC",) if extrinsic else (),
    )
    path = tmp_path_factory.mktemp("faulty") / f"{request.param}{platform.extension}"
    toolchain.link(sources, path, platform)
    return path


def test_a_library_with_no_manifest_is_recognised(faulty, monkeypatch):
    monkeypatch.setenv("FAULT", "none")
    assert holds_functions(faulty)
    assert not holds_functions(__file__)
    report = check_functions(faulty)
    assert report.ok, report
    assert report.checked == ("curve: its value, gradient and Hessian at 3 points; 18 derivatives judged",)
    assert any("any_count" in line for line in report.unjudged) == (faulty.stem == "ampl")


@pytest.mark.parametrize(
    ("fault", "kind", "variable"),
    [
        ("gradient", "wrong_derivative", "x1"),
        ("hessian", "wrong_hessian", "x1, x2"),
        ("unwritten", "not_written", None),
        ("nan", "not_finite", None),
        ("overrun", "stray_write", None),
        ("scribble", "stray_write", None),
        ("value", "inconsistent", None),
        ("state", "inconsistent", None),
        ("crash", "crash", None),
        ("exit", "exit", None),
        ("hang", "hang", None),
    ],
)
def test_each_fault_is_found(faulty, monkeypatch, fault, kind, variable):
    monkeypatch.setenv("FAULT", fault)
    report = check_functions(faulty, timeout=1 if fault == "hang" else None)
    found = {(finding.kind, finding.row, finding.variable) for finding in report.findings}
    assert (kind, "curve", variable) in found, report
    assert fault in ("gradient", "state") or len(found) == 1, report


def test_the_options_of_a_check_apply_to_functions(faulty, monkeypatch, caplog):
    monkeypatch.setenv("FAULT", "gradient")
    assert not gf.check(faulty).ok
    assert gf.check(faulty, max_curvature=1e10).ok
    report = gf.check(faulty, debug_every=0)
    assert report.ok and any("debugger is off" in line for line in report.unjudged)
    monkeypatch.setenv("FAULT", "hessian")
    assert not gf.check(faulty).ok and gf.check(faulty, like="ipopt").ok
    monkeypatch.setenv("FAULT", "state")
    assert "inconsistent" in str(gf.check(faulty)) and "inconsistent" not in str(
        gf.check(faulty, zero_noise=1e6)
    )
    assert not caplog.messages
    gf.check(faulty, minimize="z", data={"k": 1})
    assert "no effect: data, minimize." in caplog.text
    with pytest.raises(gf.GefuncError, match="conopt or ipopt"):
        gf.check(faulty, like="snopt")


def test_a_library_that_does_not_start(faulty, monkeypatch):
    if faulty.stem == "ampl":
        pytest.skip("AMPL has no call that starts a library")
    monkeypatch.setenv("FAULT", "refusal")
    with pytest.raises(gf.GefuncError, match="does not start: no keys"):
        check_functions(faulty)


@pytest.fixture(scope="module")
def awkward(build):
    module = gf.Module("awkward")

    @module.function
    def kinks(x, y):
        return abs(x - 1) + jnp.maximum(x, y) + jnp.floor(y) + jnp.where(x > 1, x**2, 2 * x - 1)

    @module.function
    def scales(x, y):
        return 1e9 + jnp.sin(300 * x) + 1e-9 * y**2 + jnp.exp(8 * y)

    @module.function
    def cancelling(x, y):
        return jnp.sin(x) ** 2 + jnp.cos(x) ** 2 + ((1e6 + y) - 1e6) ** 2

    @module.function
    def remote(pressure):
        return jnp.log(pressure - 7e6)

    @module.function
    def warm(kelvin):
        return jnp.sqrt(kelvin - 273.15)

    return build(module, "native", host="ampl").library


@pytest.mark.parametrize("start", [{}, {"x": 0, "y": 0}, {"x": 1 + 1e-7, "y": 1e-9}, {"x": -40, "y": 12}])
def test_kinks_and_bad_scaling_raise_no_alarm(awkward, start):
    report = check_functions(awkward, start={"pressure": 8e6, "kelvin": 273.1500001, **start})
    assert report.ok, report


def test_a_function_that_was_never_evaluated_does_not_pass(awkward, tmp_path):
    (finding,) = check_functions(awkward).findings
    assert (finding.kind, finding.row) == ("cannot_evaluate", "remote")
    assert "the value is NaN at pressure = " in finding.message
    assert "--start" in finding.cause
    assert check_functions(awkward, lower={"pressure": 7e6}).ok
    (tmp_path / "start.csv").write_text("pressure,8e6\nkelvin,200\n")
    (finding,) = check_functions(awkward, start=tmp_path / "start.csv").findings
    assert (finding.row, finding.point) == ("warm", {"kelvin": 200})
    with pytest.raises(gf.GefuncError, match="Did you mean kelvin"):
        check_functions(awkward, start={"kelvn": 1})


def test_a_manifest_of_another_library_is_refused(library, awkward, tmp_path):
    shutil.copy(library("ampl"), tmp_path / awkward.name)
    shutil.copy(awkward.with_suffix(".json"), tmp_path)
    with pytest.raises(gf.GefuncError, match="different functions"):
        check_functions(tmp_path / awkward.name)


def gefunc_check(target, *options):
    command = [sys.executable, "-m", "gefunc_py", "check", str(target), "--json", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.stdout, done.stderr
    return done.returncode, json.loads(done.stdout)


def test_the_command_finds_a_wrong_derivative_rule(build):
    module = gf.Module("mistaken")

    @jax.custom_jvp
    def square(x):
        return x**2

    square.defjvps(lambda dx, result, x: jnp.where(x > 20, 3, 2) * x * dx)  # right where the build tries it

    @module.function(domains={"a": (module.set("i", ["p", "q"]), 3)})
    def total(a):
        return a.sum() + square(a[1, 0])

    status, report = gefunc_check(build(module, "native", host="aimms").library, "--start", "30")
    assert status == 1
    assert [(f["kind"], f["row"], f["variable"]) for f in report["findings"]] == [
        ("wrong_derivative", "total", "a(q,1)")
    ]


@pytest.mark.slow
def test_the_command_checks_a_model_file():
    status, report = gefunc_check(cases.FOLDER.parents[2] / "examples" / "production.py")
    assert (status, report["findings"]) == (0, [])
    assert report["checked"][0].startswith("ces: its value, gradient and Hessian")


@pytest.mark.parametrize(("name", "warnings"), [("x", 0), ("w", 1)])
def test_a_start_for_a_name_with_two_shapes_gets_a_warning(name, warnings, caplog):
    x = Symbol("x", ())
    functions = [Signature(f"f{n}", (x, Symbol("w", (Set("", n),)))) for n in (2, 3)]
    ArgumentPoints(functions, {name: 5}, None, None)
    assert caplog.text.count("several shapes") == warnings
