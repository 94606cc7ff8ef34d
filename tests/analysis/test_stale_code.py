"""Python code that a jaxpr does not show still decides whether a library is used again."""

import ctypes
import dataclasses
import enum
import functools
import logging
import math
import os
import shutil
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.interpolate
import scipy.special
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

import gefunc_py as gf
from gefunc_py.analysis.code_digest import code_digest
from gefunc_py.manifest import read_manifest
from gefunc_py.toolchain import current_platform

OTHER = "linux-aarch64" if current_platform().name == "linux-x86_64" else "linux-x86_64"


def module_of(body):
    module = gf.Module("kiln")
    module.variable("x", 2, start=2.0)

    @module.equation
    def heat(x):
        return body(x)

    return module


def fingerprint(built):
    return read_manifest(built.library.with_suffix(".json")).fingerprint


def with_primitive(factor, name="scaled"):
    """factor * x², where only the lowering of a primitive knows the factor."""
    scaled = Primitive(name)
    scaled.def_abstract_eval(lambda x: x)
    scaled.def_impl(jax.jit(scaled.bind))
    mlir.register_lowering(scaled, mlir.lower_fun(lambda x: factor * x, multiple_results=False))
    ad.deflinear2(scaled, lambda cotangent, _: [scaled.bind(cotangent)])
    batching.defvectorized(scaled)
    return module_of(lambda x: scaled.bind(x * x))


def with_rule(file):
    """The slope comes from a file, which the rule reads each time that it runs."""
    ruled = jax.custom_jvp(lambda x: x + jax.lax.stop_gradient(0 * x))
    ruled.defjvps(lambda t, _, x: (1 + float(file.read_text()) * jnp.maximum(x - 1e6, 0)) * t)
    return module_of(ruled)


def with_black_box(factor):
    return module_of(gf.blackbox(lambda x: factor * x**2, shape=2))


def with_callback(factor):
    ruled = jax.custom_jvp(lambda x: jax.pure_callback(lambda a: a + factor, x, x))
    ruled.defjvps(lambda t, _, x: t)
    return module_of(ruled)


def with_hook(factor):
    module = module_of(jnp.sin)
    module.on_stop(lambda: print(factor))
    return module


def test_an_edited_lowering_gives_the_new_numbers(backend, tmp_path):
    marks = set()
    for factor in (2.0, 3.0):
        built = gf.build(with_primitive(factor), tmp_path, backend=backend)
        marks.add(fingerprint(built))
        with gf.load(built) as library:
            assert library.values().tolist() == [4 * factor] * 2
            assert library.jacobian().diagonal().tolist() == [4 * factor] * 2
    assert len(marks) == 2


@pytest.mark.slow
@pytest.mark.parametrize("make", [with_black_box, with_callback, with_hook])
def test_the_fingerprint_follows_the_code_that_runs_in_a_solve(make, build):
    first, again, edited = (fingerprint(build(make(factor))) for factor in (2.0, 2.0, 3.0))
    assert first == again != edited


@pytest.mark.slow
def test_another_systems_library_stays_until_a_rule_changes(tmp_path, caplog):
    (slope := tmp_path / "slope.txt").write_text("2")
    folder, both = tmp_path / "out", f"{current_platform().name},{OTHER}"
    gf.build(with_rule(slope), folder, backend="native", platform=both)
    other = folder / read_manifest(folder / "kiln.json").libraries[OTHER]
    gf.build(with_rule(slope), folder, backend="native")
    assert other.exists() and "removed" not in caplog.text

    slope.write_text("3")
    with caplog.at_level(logging.WARNING, "gefunc_py"):
        gf.build(with_rule(slope), folder, backend="native")
    assert not other.exists() and OTHER not in read_manifest(folder / "kiln.json").libraries
    assert f"The library for {OTHER} is removed" in caplog.text


def test_the_library_from_before_an_edit_of_a_black_box_is_refused(build):
    old, new = (build(with_black_box(factor)).library for factor in (2.0, 3.0))
    shutil.copy(old, new)
    with pytest.raises(gf.GefuncError, match=r"from another build than kiln\.json"):
        gf.load(new)


def defined(source, file="model.py", name="__main__", **given):
    scope = {"__name__": name, "np": np, "jax": jax, "functools": functools, **given}
    exec(compile(source, file, "exec"), scope)
    return scope["f"]


EDITS = {
    "body": "def f(x): return x + N",
    "operator": "def f(x): return x + 1 if N == 2 else x - 1",
    "global": "k = N\ndef f(x): return k * x",
    "global of a comprehension": "k = N\ndef f(x): return [k * a for a in x]",
    "helper": "def g(x): return N * x\ndef f(x): return g(x)",
    "recursion": "def g(x): return f(x - N)\ndef f(x): return x and g(x)",
    "default": "def f(x, k=N): return k * x",
    "keyword default": "def f(x, *, k=N): return k * x",
    "closure": "f = (lambda k: lambda x: k * x)(N)",
    "attribute of a function": "def f(x): return f.k * x\nf.k = N",
    "one element of a long array": "a = np.zeros(9999); a[5000] = N\ndef f(x): return a @ x",
    "array of objects": "a = np.array([None, N])\ndef f(x): return a[1]",
    "mask": "a = np.ma.masked_equal([2, 3], N)\ndef f(x): return a.sum()",
    "JAX array": "a = jax.numpy.array(N)\ndef f(x): return a",
    "nested data": "d = {'a': [{'b': {(N, 'c')}}]}\ndef f(x): return d",
    "partial": "f = functools.partial(np.add, N)",
    "cache": "@functools.cache\ndef g(x): return N\ndef f(x): return g(x)",
    "jit": "@jax.jit\ndef g(x): return N * x\ndef f(x): return g(x)",
    "grad": "f = jax.grad(lambda x: N * x)",
    "rule": "f = jax.custom_jvp(lambda x: x)\nf.defjvps(lambda t, _, x: N * t)",
    "vectorize": "f = np.vectorize(lambda x: N * x)",
    "context manager": "import contextlib\n@contextlib.contextmanager\ndef f(): yield N",
    "method": "class A:\n  def run(self): return N\nf = A().run",
    "base class": "class A:\n  k = N\nclass B(A): pass\nf = B()",
    "property": "class A:\n  k = property(lambda self: N)\nf = A()",
    "cached property": "class A:\n  k = functools.cached_property(lambda self: N)\nf = A()",
    "slots": "class A:\n  __slots__ = ('k',)\nf = A(); f.k = N",
    "dataclass": "@dataclasses.dataclass\nclass A:\n  k: int\nf = A(N)",
    "enum": "class A(enum.Enum):\n  K = N\nf = A.K",
    "fitted spline": "f = scipy.interpolate.CubicSpline([0, 1, 2], [0, 1, N])",
    "installed function": "f = [math.sin, math.cos][N - 2]",
    "ufunc": "f = [scipy.special.erf, scipy.special.erfc][N - 2]",
    "compiled type": "f = [ctypes.c_int, ctypes.c_double][N - 2] * 3",
    "random state": "f = np.random.default_rng(N)",
    "black box in a black box": "g = gf.blackbox(lambda x: N * x)\ndef f(x): return g(x)",
}
PACKAGES = {
    "scipy": scipy,
    "math": math,
    "ctypes": ctypes,
    "enum": enum,
    "dataclasses": dataclasses,
    "gf": gf,
}


@pytest.mark.parametrize("kind", EDITS)
def test_an_edit_changes_the_digest_and_a_move_does_not(kind):
    source = EDITS[kind].replace("None", "none").replace("N", "{}").replace("none", "None")
    before, after = (source.replace("{}", number) for number in "23")
    first = code_digest([defined(before, **PACKAGES)])
    assert first == code_digest([defined(f"# A remark.\n\n{before}", "moved.py", **PACKAGES)])
    assert None not in (first, edited := code_digest([defined(after, **PACKAGES)]))
    assert first != edited


def test_a_module_of_the_users_counts_by_its_contents(tmp_path):
    def digest(factor):
        helpers = types.ModuleType("helpers")
        vars(helpers).update(__file__=str(tmp_path / "helpers.py"), factor=factor)
        return code_digest([defined("def f(x): return helpers.factor * x", helpers=helpers)])

    assert digest(2) == digest(2) != digest(3)


def test_a_black_box_in_an_installed_package_counts_by_its_code():
    """Its name stands for the wrapper, so a library holds the function itself."""
    source, file = "k = {}\n@gf.blackbox\ndef f(x): return k * x + {}", "site-packages/plant.py"
    versions = [defined(source.format(*numbers), file, "plant", gf=gf) for numbers in ("11", "12", "21")]
    assert len({code_digest([each]) for each in versions} - {None}) == 3


def test_what_cannot_be_read_has_no_digest():
    assert code_digest([defined("def f(x): return lock", lock=threading.Lock())]) is None


SCRIPT = """
import sys
import gefunc_py as gf
import jax

KINDS = {"brick", "tile", "pot", "glass"}
module = gf.Module("kiln")
module.variable("x", 2, start=2.0)

@gf.blackbox
def firing(x):
    return x**2 * len(KINDS) * ("pot" in {"pot", "pan", "jug"})

@module.equation
def heat(x):
    return jax.vmap(firing)(jax.nn.relu(x))

if __name__ == "__main__":
    gf.build(module, sys.argv[1])
"""


@pytest.mark.slow
def test_the_fingerprint_is_the_same_in_another_process_and_folder(tmp_path):
    commands = {"1": ["model.py", "out"], "2": ["-m", "gefunc_py", "build", "model.py", "-o", "out"]}
    for seed, command in commands.items():
        (folder := tmp_path / seed).mkdir()
        (folder / "model.py").write_text(SCRIPT)
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, *command], cwd=folder, env=environment, check=True)
    assert len({read_manifest(Path(tmp_path, seed, "out/kiln.json")).fingerprint for seed in commands}) == 1
