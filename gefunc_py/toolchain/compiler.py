"""Runs the C compiler, which is zig's unless CC names another."""

from __future__ import annotations

import importlib.util
import os
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from gefunc_py.errors import GefuncError
from gefunc_py.toolchain.cache import cache_dir
from gefunc_py.toolchain.platforms import Platform, current_platform

_MOST_LINES = 60


@dataclass(frozen=True)
class Compiler:
    command: tuple[str, ...]
    platform: Platform
    is_zig: bool

    @property
    def identity(self) -> str:
        """Text that changes when the compiler does."""
        status = os.stat(self.command[0])
        return repr((self.command, self.platform.name, status.st_size, status.st_mtime_ns))

    def tool(self, name: str) -> Compiler:
        """Return another of the programs inside zig, to be run as the compiler is."""
        return Compiler((self.command[0], name), self.platform, self.is_zig)

    def run(self, arguments: Sequence[str], folder: Path, seconds: float | None = None) -> None:
        """Raises GefuncError if it fails, and TimeoutError if it has not ended within `seconds`."""
        environment = dict(os.environ)
        if self.is_zig:
            # Left alone, zig keeps every object for ever, and does not notice when tables.bin changes.
            environment["ZIG_LOCAL_CACHE_DIR"] = str(folder / "zig")
            environment["ZIG_GLOBAL_CACHE_DIR"] = str(zig_cache())
        try:
            process = subprocess.Popen(
                [*self.command, *arguments],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
        except OSError as error:
            raise GefuncError(f"Cannot run the C compiler {self.command[0]}: {error.strerror}.") from error
        with process:
            try:
                output, _ = process.communicate(timeout=seconds)
            except subprocess.TimeoutExpired:
                raise TimeoutError from None
            finally:
                _end(process)
        if process.returncode:
            words = output.decode(errors="replace").strip().splitlines()[:_MOST_LINES]
            settings = [name for name in ("CC", "CFLAGS") if os.environ.get(name)]
            hint = [f"Unset {' and '.join(settings)} to build with the defaults."] if settings else []
            heading = f"{self.command[0]} failed with status {process.returncode} for {self.platform.name}:"
            raise GefuncError("\n".join([heading, *words, *hint]))


def _end(process: subprocess.Popen[bytes]) -> None:
    """End a compiler that is still running, and the programs that it has started to do the work."""
    if process.poll() is None:
        import psutil  # which few builds need

        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()


def words_of(variable: str) -> list[str]:
    """Split an environment variable as a shell would, but keep the backslashes of Windows paths."""
    text = os.environ.get(variable, "")
    try:
        return shlex.split(text.replace("\\", "\\\\") if os.name == "nt" else text)
    except ValueError as error:
        raise GefuncError(f"Cannot read {variable}={text}: {error}. Correct it or unset it.") from error


def zig_cache() -> Path:
    """Find where zig is to keep its system libraries: its usual place, unless that cannot be written."""
    usual = platformdirs.user_cache_path("zig", appauthor=False, opinion=False)
    folder = Path(os.environ.get("ZIG_GLOBAL_CACHE_DIR") or usual).absolute()
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else cache_dir() / "zig"


def _zig() -> Path:
    package = importlib.util.find_spec("ziglang")
    for folder in (package and package.submodule_search_locations) or ():
        path = Path(folder, "zig.exe" if os.name == "nt" else "zig")
        if path.is_file():
            return path
    raise GefuncError("The C compiler is missing. Install it with: pip install --force-reinstall ziglang")


def _zig_command(platform: Platform) -> tuple[str, ...]:
    zig = _zig()
    if platform.system != "windows":
        return (str(zig), "cc", "-target", platform.target)
    headers = (zig.parent / "lib" / "include", zig.parent / "lib" / "libc" / "include" / "any-windows-any")
    return (
        *(str(zig), "clang", "--no-default-config", "-target", platform.target, "-nostdinc"),
        *(f"-isystem{folder}" for folder in headers),
        *("-D__MSVCRT_VERSION__=0xE00", "-D_WIN32_WINNT=0x0A00"),  # the C library and the API of Windows 10
        "-D__USE_MINGW_ANSI_STDIO=0",  # its printf too, even under _GNU_SOURCE
    )


def find_compiler(platform: Platform) -> Compiler:
    chosen = os.environ.get("CC", "").strip()
    if not chosen or platform != current_platform():
        return Compiler(_zig_command(platform), platform, is_zig=True)
    name, *options = [chosen] if shutil.which(chosen) else words_of("CC")
    path = shutil.which(name)
    if path is None:
        raise GefuncError(f"CC names the compiler {name!r}, which was not found. Unset CC to use zig's.")
    return Compiler((os.path.abspath(path), *options), platform, is_zig=False)
