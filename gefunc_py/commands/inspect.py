"""`gefunc inspect`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated

from typer import Option

from gefunc_py import results
from gefunc_py.commands import options as shared
from gefunc_py.commands.target import resolve
from gefunc_py.errors import CannotEvaluate, GefuncError
from gefunc_py.harness.mock.session import Session
from gefunc_py.harness.problem import describe
from gefunc_py.layout import Floats
from gefunc_py.manifest import FunctionManifest, Manifest, manifest_of
from gefunc_py.progress import log, step


def _constants(library: Path, manifest: Manifest, data: Path | None) -> Floats | None:
    """Ask the library for the constant derivatives. The rest of the report stands if it cannot run here."""
    if isinstance(manifest, FunctionManifest) or not (manifest.layout.constant.any() or data):
        return None
    problem = describe(library, data=data)
    try:
        with step("Loading the library"), Session(problem) as session:
            return results.constant_derivatives(session, manifest.layout)
    except (GefuncError, CannotEvaluate) as error:
        log.warning("The constant derivatives are listed without their values. %s", error)
        return None


def _export(library: Path, manifest: Manifest, data: Path | None, folder: Path) -> list[Path]:
    if isinstance(manifest, FunctionManifest):
        raise GefuncError(
            f"{library.name} holds functions and no equations, so it has no matrices to export."
        )
    try:
        with step("Loading the library"), Session(describe(library, data=data)) as session:
            found = results.matrices(session, manifest.layout)
    except CannotEvaluate as error:
        raise GefuncError(f"Nothing is exported. {error}") from error
    with step("Writing the matrices"):
        files = results.export(folder, manifest, found)
    if general := [rows.equation.name for rows in manifest.layout.rows if rows.degree == "general"]:
        log.info(
            "Neither linear nor quadratic, so only constant derivatives are exported: %s.", ", ".join(general)
        )
    return files


def command(
    target: shared.Target,
    data: shared.Data = None,
    as_json: shared.Json = False,
    whole: Annotated[bool, Option("--all", help="List every row, column and constant derivative.")] = False,
    export: Annotated[
        Path | None, Option(help="A folder for the pattern and the linear and quadratic parts, as matrices.")
    ] = None,
    symbols: shared.Symbols = None,
) -> None:
    """Show a model's sizes, index maps, constant derivatives and pattern, or export its matrices."""
    library = resolve(target, symbols, whole=False)
    if (manifest := manifest_of(library)) is None:
        raise GefuncError(
            f"{library.name} has no manifest ({library.stem}.json) beside it, and a library alone does not "
            "tell its structure. Give the model file, or the library in the folder that the build wrote."
        )
    files = [] if export is None else _export(library, manifest, data, export)
    if as_json:
        print(json.dumps(results.summary(manifest)))
    elif files:
        print(f"Exported {manifest.name}:", *files, sep="\n  ")
    else:
        print(results.report(manifest, _constants(library, manifest, data), whole))
