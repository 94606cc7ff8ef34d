"""The output folder: a build replaces the last one whole or not at all, and never loses a user's file.

Several files cannot be replaced in one step. So signals wait until the last rename, and a journal lets the
next build undo the renames of one that was killed outright.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path

from filelock import FileLock

from gefunc_py.errors import GefuncError
from gefunc_py.manifest import Manifest, read_manifest, to_json
from gefunc_py.progress import log
from gefunc_py.toolchain import cache_dir

# A source and a target, as paths from the output folder, and the SHA-256 of a file that is new.
_Move = tuple[str, str, str | None]

_JOURNAL = "moves.json"
_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")


def _hash(file: Path) -> str | None:
    if not file.is_file():
        return None
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class Folder:
    """One module's files in one folder, which no other build is using."""

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        self._manifest, self._work = f"{name}.json", f".gefunc-{name.lower()}-"
        self._clear_leftovers()
        self.previous: Manifest | None = None
        with suppress(GefuncError):
            self.previous = read_manifest(path / self._manifest)
        recorded = self.previous.files if self.previous else {}
        # The files of the last build that are still as it wrote them.
        self.intact = {
            file: digest
            for file, digest in recorded.items()
            if (path / file).resolve().is_relative_to(path.resolve()) and _hash(path / file) == digest
        }

    def _clear_leftovers(self) -> None:
        """Undo and remove what builds of this module left when they were killed."""
        # Earlier releases left the module's name out.
        ours = re.compile(rf"(\.gefunc-|{re.escape(self._work)})[0-9a-f]{{8}}")
        for work in list(self.path.glob(".gefunc-*")):
            if ours.fullmatch(work.name) and work.is_dir():
                if (work / _JOURNAL).exists():
                    log.info("A build into %s was cut short, so its changes are undone.", self.path)
                    _undo(self.path, work / _JOURNAL)
                shutil.rmtree(work, ignore_errors=True)

    def _is_users(self, file: str) -> bool:
        ours = file in self.intact or (file == self._manifest and self.previous is not None)
        return not ours and os.path.lexists(self.path / file)

    def _free_name(self, stem: str, suffix: str) -> str:
        names = (f"{stem}{number if number > 1 else ''}{suffix}" for number in count(1))
        return next(name for name in names if not self._is_users(name))

    def staging(self) -> AbstractContextManager[Path]:
        """Provide an empty folder on the same disk, from which `install` takes the files."""
        return staging(self.path / (self._work + secrets.token_hex(4)))

    def install(self, staged: Path, manifest: Manifest) -> Manifest:
        """Move the staged files in, add the manifest, and remove what only the last build had."""
        model = f"{manifest.name}.gms"
        if (
            (staged / model).exists()
            and self._is_users(model)
            and _hash(staged / model) != _hash(self.path / model)
        ):
            other = self._free_name(f"{manifest.name}_generated", ".gms")
            (staged / model).rename(staged / other)
            log.warning("%s is yours, so it stays. The generated model is %s.", self.path / model, other)
        made = sorted(file.relative_to(staged).as_posix() for file in staged.rglob("*") if file.is_file())
        kept = {file: self.intact[file] for file in manifest.libraries.values() if file not in made}
        manifest = replace(manifest, files=kept | {file: _hash(staged / file) or "" for file in made})
        (staged / self._manifest).write_bytes(to_json(manifest).encode())

        # Every old file leaves before a new one comes, the manifest first and last, so the two never mix.
        leaving: list[_Move] = []
        saved: list[tuple[str, str]] = []
        stale = [file for file in self.intact if file not in manifest.files]
        for number, file in enumerate([self._manifest, *stale, *made]):
            if self._is_users(file) and _hash(self.path / file) != _hash(staged / file):
                saved.append((file, self._free_name(f"{file}.bak", "")))
                leaving.append((file, saved[-1][1], None))
            elif os.path.lexists(self.path / file):
                # Windows lets a library that is in use be moved, though not replaced.
                leaving.append((file, f"{staged.parent.name}/{number}", None))
        hashes = {file: manifest.files[file] for file in made} | {
            self._manifest: _hash(staged / self._manifest)
        }
        new = staged.relative_to(self.path).as_posix()
        coming = [(f"{new}/{file}", file, digest) for file, digest in hashes.items()]
        with _postponing_signals():
            move_all(self.path, staged.parent, [*leaving, *coming])
            shutil.rmtree(staged.parent, ignore_errors=True)
            for parent in (parent for file in stale for parent in Path(file).parents[:-1]):
                with suppress(OSError):
                    (self.path / parent).rmdir()
            self._report(manifest, saved)
        return manifest

    def _report(self, manifest: Manifest, saved: list[tuple[str, str]]) -> None:
        for file, backup in saved:
            log.warning(
                "%s was not written by the last build, so it is kept as %s.", self.path / file, backup
            )
        for platform, file in self.previous.libraries.items() if self.previous else ():
            if platform not in manifest.libraries and file in self.intact:
                log.warning(
                    "The library for %s is removed (%s), as it may not match this build. Build for that "
                    "system again, with --platform or on that system.",
                    platform,
                    self.path / file,
                )


@contextmanager
def staging(work: Path) -> Iterator[Path]:
    """Make the folder `work` for `move_all`, and provide an empty one inside it for the new files.

    It is not from `tempfile`, whose folders are private: on Windows, files moved out of one stay so.
    """
    work.mkdir()
    try:
        (work / "new").mkdir()
        yield work / "new"
    finally:
        if not (work / _JOURNAL).exists():  # or else it still holds files that were to be replaced
            shutil.rmtree(work, ignore_errors=True)


@contextmanager
def _postponing_signals() -> Iterator[None]:
    """Delay a request to end the process until after the block. Only the main thread can do so."""
    received: list[int] = []
    before = {}
    for name in _SIGNALS if threading.current_thread() is threading.main_thread() else ():
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) is not None:  # A handler set from C could not be put back.
            before[number] = signal.signal(number, lambda number, frame: received.append(number))
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        for number in dict.fromkeys(received):
            signal.raise_signal(number)


def move_all(folder: Path, work: Path, moves: Sequence[_Move]) -> None:
    """Make all of these moves or none. A journal lies in `work` while only some may have been made."""
    journal = work / _JOURNAL
    journal.write_text(json.dumps(moves), encoding="utf-8")
    try:
        for source, target, _ in moves:
            (folder / target).parent.mkdir(parents=True, exist_ok=True)
            os.replace(folder / source, folder / target)
    except BaseException:
        _undo(folder, journal)
        raise
    journal.unlink()


def _undo(folder: Path, journal: Path) -> None:
    """Reverse those of a journal's moves that were made. A new file that has been edited since stays."""
    try:
        moves = [(folder / a, folder / b, digest) for a, b, digest in json.loads(journal.read_bytes())]
    except (ValueError, TypeError):  # It was being written, so nothing had moved.
        moves = []
    for source, target, digest in reversed(moves):
        inside = all(path.parent.resolve().is_relative_to(folder.resolve()) for path in (source, target))
        made = os.path.lexists(target) and not os.path.lexists(source)
        if inside and made and (digest is None or digest == _hash(target)):
            os.replace(target, source)
    journal.unlink()


@contextmanager
def open_folder(path: Path, name: str) -> Iterator[Folder]:
    """Make the folder if need be, and wait for any other build of this module into it."""
    key = hashlib.sha256(os.fsencode(os.path.normcase(path.resolve() / name.lower()))).hexdigest()[:24]
    existed = path.exists()
    try:
        with FileLock(cache_dir() / "locks" / key):
            path.mkdir(parents=True, exist_ok=True)
            yield Folder(path, name)
    except OSError as error:
        raise GefuncError(
            f"Cannot write the build to {path}: {error}. Close any program that is using its files, or "
            "choose another folder. Any earlier build there is unchanged."
        ) from error
    finally:
        if not existed:
            with suppress(OSError):
                path.rmdir()  # only when a failed build left it empty
