"""The back end "auto" compiles what it can, runs the rest in Python, and says which is which."""

import logging
import os
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import gefunc_py as gf
from gefunc_py.backends import dispatch
from gefunc_py.backends.native.stablehlo import reader
from gefunc_py.manifest import Placement, manifest_of
from gefunc_py.results.report import report
from gefunc_py.toolchain import current_platform
from gefunc_py.toolchain.compiler import Compiler

X = np.array([0.3, 1.1, 2.0])


def pair(scale=1.0):
    module = gf.Module("pair")
    module.variable("x", 3, start=X)

    @module.equation
    def waves(x):
        return scale * jnp.sin(x)

    @module.equation
    def product(x):
        return x.prod()

    return module


def check_pair(built, scale=1.0):
    with gf.load(built) as library:
        np.testing.assert_allclose(library.values(X)[:4], [*(scale * np.sin(X)), X.prod()], rtol=1e-14)
        expected = [*np.diag(scale * np.cos(X)), X.prod() / X]
        np.testing.assert_allclose(library.jacobian(X).toarray()[:4], expected, rtol=1e-14)


def backends(built):
    return {name: each.backend for name, each in manifest_of(built.library).placements.items()}


def test_a_library_of_plain_code_has_no_python_in_it(tmp_path):
    built = gf.build(pair(), tmp_path)
    assert backends(built) == {"waves": "native", "product": "native"}
    assert os.fsencode(sys.executable) not in built.library.read_bytes()
    check_pair(built)


def test_blocks_that_need_python_share_a_library_with_native_ones(tmp_path, caplog):
    module = pair()
    cube = gf.blackbox(lambda a: a**3, jacobian=lambda a: 3 * a**2)

    @module.equation
    def boxed(x):
        return cube(x[1])

    @module.equation
    def squares(x):
        return x[0] ** 2

    with caplog.at_level(logging.INFO, "gefunc_py"):
        built = gf.build(module, tmp_path)
    assert backends(built) == {
        "waves": "native",
        "product": "native",
        "boxed": "embedded",
        "squares": "native",
    }
    for text in (caplog.text, report(manifest_of(built.library))):
        assert "boxed uses a black box, which needs Python" in text
    check_pair(built)
    with gf.load(built) as library:
        np.testing.assert_allclose(library.values(X)[4:], [1.1**3, 0.09])
        np.testing.assert_allclose(library.jacobian(X).toarray()[4:], [[0, 3.63, 0], [0.6, 0, 0]])


def test_a_hook_alone_brings_python_and_the_blocks_stay_native(tmp_path):
    module, mark = pair(), tmp_path / "started"
    module.on_start(lambda: mark.touch())
    built = gf.build(module, tmp_path)
    assert set(backends(built).values()) == {"native"}
    check_pair(built)
    assert mark.exists()


def test_a_fault_of_the_native_compiler_sends_that_block_alone_to_python(tmp_path, monkeypatch):
    lower = reader.to_stablehlo
    monkeypatch.setattr(reader, "to_stablehlo", lambda k: {}[0] if k.name == "waves_product" else lower(k))
    built = gf.build(pair(), tmp_path, verify=False)
    assert manifest_of(built.library).placements == {
        "waves": Placement("embedded", "The native back end failed on waves (KeyError: 0)"),
        "product": Placement("native"),
    }


def test_a_block_that_is_too_long_is_not_compiled(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "_LONGEST", 15)
    placements = manifest_of(gf.build(pair(), tmp_path, verify=False).library).placements
    assert (
        placements["waves"] == Placement("native") and "too many to compile" in placements["product"].reason
    )
    assert backends(gf.build(pair(), tmp_path, backend="native", verify=False))["product"] == "native"


@pytest.mark.skipif(os.name == "nt", reason="the compiler here is a shell script")
@pytest.mark.parametrize(
    ("action", "cause"),
    [
        ("echo 'error: too hard'; exit 1", "failed on the file of product (error: too hard)"),
        pytest.param("sleep 600", "took over 15 s on the file of product", marks=pytest.mark.slow),
    ],
)
def test_a_c_compiler_that_fails_or_hangs_on_a_block(action, cause, tmp_path, monkeypatch):
    compiler = tmp_path / "cc"
    compiler.write_text(f'#!/bin/sh\ncase "$*" in *"-c kernels_product.c"*) {action};; esac\nexec cc "$@"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CC", str(compiler))
    monkeypatch.setattr(sys.modules["gefunc_py.build"], "_COMPILE_TIMEOUT", 15.0)
    built = gf.build(pair(), tmp_path / "auto", verify=False)
    assert backends(built) == {"waves": "native", "product": "embedded"}
    assert cause in manifest_of(built.library).placements["product"].reason
    if "error" in action:
        check_pair(built)
        with pytest.raises(gf.GefuncError, match="too hard"):
            gf.build(pair(), tmp_path / "native", backend="native")


def test_an_unchanged_block_is_not_compiled_again(tmp_path, monkeypatch):
    gf.build(pair(), tmp_path, verify=False)
    compiled, run = [], Compiler.run
    monkeypatch.setattr(Compiler, "run", lambda *call: (compiled.extend(call[1]), run(*call)))
    scale = 1 + int.from_bytes(os.urandom(4)) / 2**32  # which no earlier run has left in the cache
    built = gf.build(pair(scale), tmp_path)
    assert [word for word in compiled if word.endswith(".c")] == ["kernels_waves.c", "common_blob.c"]
    check_pair(built, scale)


@pytest.mark.parametrize("backend", ["auto", "native"])
def test_python_cannot_go_to_another_system(backend, tmp_path):
    module, box = pair(), gf.blackbox(np.sin)
    other = "linux-x86_64" if current_platform().system == "windows" else "windows-x86_64"

    @module.equation
    def boxed(x):
        return box(x[0])

    with pytest.raises(
        gf.GefuncError, match=rf"boxed uses a black box.*{other}.*Build it on that system. Send"
    ):
        gf.build(module, tmp_path, backend=backend, platform=other)
