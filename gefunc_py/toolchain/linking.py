"""Compiles sources and links them."""

from __future__ import annotations

import os
import shutil
import socket
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from pathlib import Path

from gefunc_py.errors import GefuncError
from gefunc_py.progress import detail, step
from gefunc_py.toolchain import blob, units, windows
from gefunc_py.toolchain.cache import cache_dir, digest, fetch, prune, publish
from gefunc_py.toolchain.compiler import Compiler, find_compiler, words_of, zig_cache
from gefunc_py.toolchain.platforms import Platform, current_platform
from gefunc_py.toolchain.sources import Sources

# Without contraction into fused multiply-adds, every processor rounds the same way.
CODE_FLAGS = ("-std=gnu11", "-O2", "-fPIC", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=off")
LIBRARIES = {"linux": ("-lm", "-ldl", "-lpthread"), "macos": (), "windows": ()}
_LINKER_ONLY = ("-l", "-L", "-Wl,")


class OwnedFilesFailed(Exception):
    """Only files that have owners did not compile. Its argument gives the cause for each of those owners."""


def _flags(sources: Sources, compiler: Compiler) -> list[str]:
    own = ["-g0", "-fno-sanitize=undefined"] if compiler.is_zig else []
    if compiler.platform.system == "windows" and not compiler.is_zig:
        own = ["-static"]  # or the result needs MinGW's DLLs
    return [*CODE_FLAGS, *own, *sources.flags, *words_of("CFLAGS")]


def _recipe(compiler: Compiler, flags: Sequence[str]) -> list[str]:
    for_this_processor = any(flag.endswith("=native") for flag in flags)
    return [compiler.identity, *flags, socket.gethostname() if for_this_processor else ""]


def _contents(unit: units.CompileUnit) -> list[str | bytes]:
    return [part for file in unit.files.items() for part in file]


@contextmanager
def _scratch_folder() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="gefunc-", ignore_cleanup_errors=True) as folder:
            yield Path(folder)
    except OSError as error:
        raise GefuncError(f"Cannot write the files of the build: {error}.") from error


def _compile(sources: Sources, compiler: Compiler, folder: Path, timeout: float | None) -> list[str]:
    """Put an object for each .c file in the folder, and return their names."""
    flags = [flag for flag in _flags(sources, compiler) if not flag.startswith(_LINKER_ONLY)]
    recipe, store = _recipe(compiler, flags), cache_dir() / "objects"
    every = units.units(sources)
    entries = {u.name: store / f"{digest([*recipe, *_contents(u)])}.o" for u in every if u.reusable}

    causes: dict[str, str] = {}

    def make(unit: units.CompileUnit) -> None:
        owners = sources.owners.get(unit.name, ()) if timeout else ()
        try:
            arguments = [*flags, "-I.", "-c", unit.name, "-o", f"{unit.name}.o"]
            compiler.run(arguments, folder, timeout if owners else None)
        except TimeoutError:
            causes.update(
                {name: f"The C compiler took over {timeout:g} s on the file of {name}" for name in owners}
            )
            return
        except GefuncError as error:
            if not owners:
                raise
            lines = str(error).splitlines()
            first = next((line for line in lines if "error" in line), lines[0].rstrip(":"))
            causes.update({name: f"The C compiler failed on the file of {name} ({first})" for name in owners})
            return
        if unit.reusable:
            publish(folder / f"{unit.name}.o", entries[unit.name])

    missing = [u for u in every if not (u.reusable and fetch(entries[u.name], folder / f"{u.name}.o"))]
    units.write(missing, folder)
    blob.write(sources.tables, folder)
    missing.sort(key=lambda unit: len(unit.files[unit.name]), reverse=True)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        finished = as_completed([pool.submit(make, unit) for unit in missing])
        for count in range(len(missing)):
            with detail(f"{count} of {len(missing)} files done"):
                next(finished).result()
    prune(store)
    if causes:
        raise OwnedFilesFailed(causes)
    return [f"{unit.name}.o" for unit in every]


@contextmanager
def _explaining_first_use(compiler: Compiler) -> Iterator[None]:
    stamp = zig_cache() / f"gefunc-py-{digest([compiler.identity])}" if compiler.is_zig else None
    if stamp is None or stamp.exists():
        yield
        return
    with step(f"Preparing the compiler for {compiler.platform.name}; only the first build needs this"):
        yield
    with suppress(OSError):
        stamp.touch()


def _uses_slim_runtime(compiler: Compiler) -> bool:
    return compiler.is_zig and compiler.platform.system == "windows"


def _with_runtime(sources: Sources, compiler: Compiler, shared: bool) -> Sources:
    return sources | windows.runtime(shared) if _uses_slim_runtime(compiler) else sources


def _library_options(sources: Sources, compiler: Compiler, folder: Path, name: str) -> list[str]:
    """Return the options that make a shared library with just these exports."""
    if compiler.platform.system == "linux":
        shown = "".join(f"{symbol}; " for symbol in dict.fromkeys(sources.exports))
        (folder / "exports").write_text(f"{{ {shown and 'global: '}{shown}local: *; }};\n")
        # clang leaves a sanitizer's symbols for the host to supply.
        sanitized = any(flag.startswith("-fsanitize") for flag in _flags(sources, compiler))
        return ["-shared", "-Wl,--version-script=exports", *([] if sanitized else ["-Wl,-z,defs"])]
    if compiler.platform.system == "macos":
        return ["-shared", f"-Wl,-install_name,@rpath/{name}"]
    return ["-shared"]


def _make(
    sources: Sources, compiler: Compiler, shared: bool, folder: Path, name: str, timeout: float | None = None
) -> Path:
    flags, output = _flags(sources, compiler), f"out/{name}"
    (folder / "out").mkdir()
    with _explaining_first_use(compiler):
        objects = _compile(sources, compiler, folder, timeout)
        if _uses_slim_runtime(compiler):
            windows.link(compiler, objects, flags, shared, folder, output)
        else:
            options = _library_options(sources, compiler, folder, name) if shared else []
            options += [flag for flag in flags if not flag.startswith("-l")]
            libraries = [
                *(flag for flag in flags if flag.startswith("-l")),
                *LIBRARIES[compiler.platform.system],
            ]
            compiler.run([*options, *objects, *libraries, "-o", output], folder)
    return folder / output


def link(sources: Sources, output: Path, platform: Platform, timeout: float | None = None) -> None:
    """Make a shared library that exports `sources.exports`, whose definitions carry GF_EXPORT.

    With `timeout`, a file that has owners gets that many seconds, and its failure raises OwnedFilesFailed.
    """
    compiler = find_compiler(platform)
    sources = _with_runtime(sources, compiler, shared=True)
    with _scratch_folder() as folder:
        made = _make(sources, compiler, True, folder, output.name, timeout)
        output.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(made, output)


def program(sources: Sources, name: str, platform: Platform | None = None) -> Path:
    """Build an executable in the cache, by default for this machine, and return its path."""
    compiler = find_compiler(platform or current_platform())
    sources = _with_runtime(sources, compiler, shared=False)
    contents = [part for unit in units.units(sources) for part in _contents(unit)]
    key = digest([*_recipe(compiler, _flags(sources, compiler)), *contents, *blob.pieces(sources.tables)])
    entry = (
        cache_dir() / "programs" / key / (f"{name}.exe" if compiler.platform.system == "windows" else name)
    )
    if not entry.is_file():
        with _scratch_folder() as folder:
            publish(_make(sources, compiler, False, folder, entry.name), entry)
    return entry
