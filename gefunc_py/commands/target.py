"""Finds the library that the user names on the command line."""

from __future__ import annotations

import os
import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

from gefunc_py.build import build_options, build_spec
from gefunc_py.errors import GefuncError
from gefunc_py.harness.locate import library_at, whole_library
from gefunc_py.model import Spec, freeze
from gefunc_py.model.script import load_module, model_file
from gefunc_py.toolchain import cache_dir
from gefunc_py.toolchain.cache import digest


def _natural_host(spec: Spec) -> str:
    if spec.equations or not spec.functions:
        return "gams"
    return "aimms" if any(a.domain for f in spec.functions for a in f.signature.arguments) else "ampl"


def resolve(target: str, symbols: Path | None = None, *, whole: bool = True) -> Path:
    """Return the library that a path stands for. A model file is first built into the cache.

    The `whole` library is the one to solve with. The other is GAMS's, without the rows of external=False.
    """
    if file := model_file(target):
        with redirect_stdout(sys.stderr):  # what the script prints must not get into --json
            spec = freeze(load_module(target, symbols))
            key: list[str | bytes] = [
                os.fsencode(file.resolve()),
                os.fsencode(symbols.resolve() if symbols else ""),
                sys.executable,
            ]
            if whole and not all(each.external for each in spec.equations):
                spec = replace(spec, equations=tuple(replace(e, external=True) for e in spec.equations))
                key.append("whole")
            options = replace(build_options(host=_natural_host(spec)), whole=False)
            return build_spec(spec, cache_dir() / "models" / digest(key), options).library
    if not Path(target).exists():
        raise GefuncError(f"There is no file {target}. Give a model file (.py) or a built library.")
    if symbols:
        raise GefuncError(
            "A built library keeps its sets, so --symbols needs the model file. For parameters, use --data."
        )
    return whole_library(library_at(target)) if whole else library_at(target)
