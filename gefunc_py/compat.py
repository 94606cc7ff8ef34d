"""All that we know of other packages beyond their public interfaces: private names, file paths and stacks.

No other module may lean on these, except the embedded runtime, which cannot import this package. Each
function here has a test that fails when what it rests on moves, most in `tests/test_compat.py`.

A function that no longer recognises its target answers no, which is always the safe
answer. But code can also keep its name and change its meaning, so a rule that takes a package's behaviour on
trust asks `untested` first.
"""

from __future__ import annotations

import ctypes
import functools
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from jax.extend.core import Primitive

from gefunc_py.errors import GefuncError

# The first and the last minor release that the tests have run with.
TESTED = {
    "jax": ((0, 10), (0, 12)),
    "equinox": ((0, 13), (0, 13)),
    "diffrax": ((0, 7), (0, 7)),
    "lineax": ((0, 1), (0, 1)),
}


def untested(*packages: str) -> str | None:
    """The name and version of the first of these packages that is loaded and is not a tested release."""
    for package in packages:
        if package in sys.modules:
            version, (first, last) = str(getattr(sys.modules[package], "__version__", "")), TESTED[package]
            if not first <= tuple(map(int, re.findall(r"\d+", version)[:2])) <= last:
                return f"{package} {version}"
    return None


# JAX: where code came from

_JAX_FOLDER = "/jax/_src/"
_JAX_FUNCTION_LIBRARIES = re.compile(r"/jax/_src/(nn/|numpy/|scipy/|lax/other)")


def frames(eqn: Any) -> list[tuple[str, int]]:
    """The file and line of each call that led to an equation, innermost first."""
    traceback = eqn.source_info.traceback
    return [(frame.file_name, frame.line_num) for frame in traceback.frames] if traceback else []


def files(traceback: Any) -> Iterator[str]:
    """The files in a traceback of JAX's. This is much quicker than `frames`."""
    return (code.co_filename for code in traceback.raw_frames()[0])


def _definition(traced: Any) -> tuple[str, str]:
    """The name and the file of the function that a jaxpr was traced from, or that a rule wraps."""
    info = getattr(getattr(traced, "jaxpr", traced), "debug_info", None)
    name, _, place = (getattr(info, "func_src_info", None) or "").partition(" at ")
    return name, place.rpartition(":")[0]


def source_file(jaxpr: Any) -> str:
    """The file of the function that a jaxpr was traced from."""
    return _definition(jaxpr)[1]


def _posix(file: str) -> str:
    return file.replace("\\", "/")


def jax_function(jaxpr: Any) -> str:
    """The name of the function of JAX's own that a jaxpr was traced from; empty for any other."""
    name, file = _definition(jaxpr)
    return name if _JAX_FOLDER in _posix(file) else ""


def has_jax_own_rule(eqn: Any) -> bool:
    """Whether the derivative rule of a `custom_jvp` is one of those in JAX's own function libraries."""
    return bool(_JAX_FUNCTION_LIBRARIES.search(_posix(source_file(eqn.params.get("jvp_jaxpr_fun")))))


def is_array_function(eqn: Any) -> bool:
    """Whether a high-level primitive is one of `jax.numpy`, and so holds none of the user's code."""
    return type(eqn.params.get("_prim")).__module__.startswith("jax._src.numpy.")


def indexing_caller(eqn: Any) -> str | None:
    """The file that asked for a gather or a scatter: JAX's linear algebra, or else the first outside JAX."""
    paths = (PurePath(file) for file, _ in frames(eqn))
    return next((str(path) for path in paths if "jax" not in path.parts or "linalg" in path.name), None)


# JAX: primitives

_jax_primitives: set[Primitive] = set()


def is_jax_primitive(primitive: Primitive) -> bool:
    """Whether one of JAX's modules holds this primitive. Its name proves nothing, as anyone may take it."""
    if primitive not in _jax_primitives:
        modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax.")]
        members = (member for module in modules for member in list(getattr(module, "__dict__", {}).values()))
        _jax_primitives.update(member for member in members if issubclass(type(member), Primitive))
    return primitive in _jax_primitives


def holds_code(value: Any) -> bool:
    return hasattr(value, "call_wrapped") or (callable(value) and not isinstance(value, type))


def scan_arity(eqn: Any) -> tuple[int, int]:
    """How many of a scan's arguments are fixed, and how many are carried."""
    if "ft_in" in eqn.params:
        fixed, carried, _ = eqn.params["ft_in"].unpack()
        return len(fixed), len(carried)
    return eqn.params["num_consts"], eqn.params["num_carry"]


def expansion(eqn: Any) -> Callable[..., Any]:
    """The plain JAX code that a high-level primitive stands for, as a function of the operands."""
    return functools.partial(eqn.primitive.to_lojax, **eqn.params)


def implementation(eqn: Any) -> Callable[..., Any]:
    """The JAX code behind a primitive. That of a sparse product is the code that it compiles."""
    name = eqn.primitive.name
    module = sys.modules.get(f"jax.experimental.sparse.{name.partition('_')[0]}")
    return getattr(module, f"_{name}_impl", eqn.primitive.impl)


# JAX: callbacks

CALLBACK_TARGET = "xla_ffi_python_cpu_callback"  # the custom call that JAX lowers a callback to


def callback_function(eqn: Any) -> Any:
    """The Python function that a callback was given, or None."""
    return getattr(eqn.params.get("callback"), "callback_func", None)


def is_from_callback(error: Exception) -> bool:
    """Whether differentiating failed because it reached a callback."""
    return "callbacks do not support JVP" in str(error)


def callback_tree(eqn: Any) -> Any:
    """The tree of that function's (arguments, keywords)."""
    return eqn.params["callback"].in_tree


def vmap_depth(eqn: Any) -> int:
    """How many vmaps hand a callback all their cases at once. It is 0 where the stack no longer shows it."""
    traceback = eqn.source_info.traceback
    return sum(frame.function_name == "ffi_batching_rule" for frame in traceback.frames) if traceback else 0


@contextmanager
def quiet_callbacks() -> Iterator[None]:
    """Keep JAX from printing the traceback of a callback that fails."""
    reporter = logging.getLogger("jax._src.callback")
    before, reporter.disabled = reporter.disabled, True
    try:
        yield
    finally:
        reporter.disabled = before


# Equinox, and the solvers built on it

_EQUINOX_FAMILY = ("equinox", "lineax", "optimistix", "diffrax")

# The code that uses a flag shared by the cases of a vmap only to skip work that no case needs.
CASE_BY_CASE = (
    "/diffrax/_global_interpolation.py",
    "/diffrax/_integrate.py",
    "/diffrax/_solver/runge_kutta.py",
    "/equinox/internal/_loop/common.py",
    "/lineax/_solver/cg.py",
    "/lineax/_solver/gmres.py",
)


def is_equinox_primitive(eqn: Any) -> bool:
    """Whether this is a primitive of Equinox or its solvers that is itself written in JAX."""
    function = eqn.primitive.impl
    while isinstance(function, functools.partial):
        function = function.func
    package = str(getattr(function, "__module__", "")).partition(".")[0]
    return package in _EQUINOX_FAMILY and eqn.primitive.name != "noinline"


def raises_equinox_error(eqn: Any) -> bool:
    """Whether this is the callback with which `equinox.error_if` raises."""
    function = callback_function(eqn)
    return (getattr(function, "__module__", ""), getattr(function, "__name__", "")) == (
        "equinox._errors",
        "raises",
    )


def is_checkpointed_loop(eqn: Any) -> bool:
    """Whether this is Equinox's loop, as in Diffrax. Its rule differentiates the body, in less memory."""
    return eqn.primitive.name == "custom_vjp_call" and any(
        inner.primitive.name == "while" and "checkpointed-no-vjp" in str(inner.source_info.name_stack)
        for inner in eqn.params["call_jaxpr"].jaxpr.eqns
    )


def is_equinox_loop_test(eqn: Any) -> bool:
    """Whether this marks the flag that keeps Equinox's loop going."""
    return eqn.primitive.name == "nonbatchable" and "equinox.internal.while_loop" in eqn.params.get("msg", "")


def is_case_by_case(jaxpr: Any) -> bool:
    """Whether a branch was written in one of the files of `CASE_BY_CASE`."""
    return _posix(source_file(jaxpr)).endswith(CASE_BY_CASE)


def is_called_case_by_case(eqn: Any) -> bool:
    """Whether one of those files used this unvmap operation. A transformation may have lost the caller."""
    paths = (_posix(file) for file, _ in frames(eqn))
    outside = (path for path in paths if _JAX_FOLDER not in path and not path.endswith("/_unvmap.py"))
    return next(outside, "").endswith(CASE_BY_CASE)


# GAMSPy


def gamspy_scratch_directory(container: Any) -> Path:
    """The scratch directory that GAMSPy gives to GAMS, for which it has no public name."""
    scratch = getattr(container, "_process_directory", None)
    if scratch is None:
        raise GefuncError("This GAMSPy keeps its scratch directory elsewhere. Upgrade gefunc-py.")
    return Path(scratch)


def release_free_memory() -> None:
    """Return freed memory to the system. Only glibc has to be asked."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
