"""The `gefunc` fixture, for testing equations through their compiled library.

The wheel installs this file as the top-level module `pytest_gefunc`. pytest imports every plugin in every
run, and importing gefunc_py loads JAX and switches it to float64, so that waits until a test asks for it.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from gefunc_py import Library


@pytest.fixture(scope="session")
def _gefunc_folders() -> dict[tuple[object, str], Path]:
    """A model keeps its folder, so that `build` can skip one that has not changed."""
    return {}


@pytest.fixture
def gefunc(
    _gefunc_folders: dict[tuple[object, str], Path],
    tmp_path_factory: pytest.TempPathFactory,
    monkeypatch: pytest.MonkeyPatch,
) -> Iterator[Callable[..., Library]]:
    """Call `gefunc(target, backend="auto", **options)` for a `Library` that closes when the test ends.

    target: a `Module` or a model file, which is built first, or a library that is already built.
    backend: the back end for that build.
    options: the keywords of `gf.load`.
    """
    import gefunc_py as gf
    from gefunc_py.model.script import load_module

    def load(target: Any, *, backend: str = "auto", **options: Any) -> Library:
        key = target, backend
        if isinstance(target, str | os.PathLike) and Path(target).suffix.partition(":")[0] == ".py":
            monkeypatch.setattr(sys, "argv", sys.argv.copy())  # running a model file changes both
            monkeypatch.setattr(sys, "path", sys.path.copy())
            target = load_module(os.fspath(target))
        if isinstance(target, gf.Module):
            if key not in _gefunc_folders:
                _gefunc_folders[key] = tmp_path_factory.mktemp(target.name[:24])
            target = gf.build(target, _gefunc_folders[key], backend=backend)
        return libraries.enter_context(gf.load(target, **options))

    with ExitStack() as libraries:
        yield load
