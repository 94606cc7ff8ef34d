"""`gefunc build`."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gefunc_py.build import build_options, build_spec
from gefunc_py.commands.options import Symbols
from gefunc_py.commands.shortcut import Recording
from gefunc_py.errors import GefuncError
from gefunc_py.manifest import EquationManifest, FunctionManifest, Manifest, read_manifest
from gefunc_py.model import freeze
from gefunc_py.model.origin import is_user_file
from gefunc_py.model.script import load_module
from gefunc_py.progress import log

_MOST_NAMES = 12


def _report(manifest: Manifest, out_dir: Path) -> Iterator[str]:
    name = manifest.name
    if isinstance(manifest, FunctionManifest):
        yield f"Built {name}: {', '.join(f.name for f in manifest.functions)}"
    else:
        rows, columns = manifest.layout.pattern.shape
        yield f"Built {name}: {rows:,} rows, {columns:,} variables, {manifest.layout.pattern.nnz:,} terms"
    for backend, where in (("native", "Native code"), ("embedded", "Embedded Python")):
        if names := [key for key, each in manifest.placements.items() if each.backend == backend]:
            more = f" and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
            log.info("%s: %s%s", where, ", ".join(names[:_MOST_NAMES]), more)  # Scripts read the other lines.
    if isinstance(manifest, EquationManifest) and (left := manifest.left_to_gams.equations):
        yield f"Left to GAMS: {', '.join(left)}"
    folders = f"{name}_c/", f"{name}_whole/"
    shown = (file.partition("/")[0] if file.startswith(folders) else file for file in manifest.files)
    for file in (*dict.fromkeys(shown), f"{name}.json"):
        yield f"  {out_dir / file}"


def _write_include(file: Path, include: Path) -> None:
    """GAMS cannot know the module's name, so gefunc.gms includes this file, which names the glue."""
    if not include.is_file():
        raise GefuncError("This host has no include file for GAMS. Use --host gams or gams-extrinsic.")
    if re.search('["%]', str(include)) or not str(include).isprintable():
        raise GefuncError(f"GAMS cannot include {include}, with a quote or a % in it. Choose another folder.")
    try:
        file.write_bytes(f'$include "{include}"\n'.encode())
    except OSError as error:
        raise GefuncError(f"Cannot write {file}: {error.strerror}. Check the path.") from error


def command(
    model: Annotated[str, Argument(help="A Python file with a module; FILE.py:NAME picks one of several.")],
    out_dir: Annotated[Path, Option("--out-dir", "-o", help="The folder for the files.")] = Path("."),
    backend: Annotated[
        str, Option(help="auto (native code wherever it can be), native or embedded.")
    ] = "auto",
    platform: Annotated[
        str | None, Option(help="Such as windows-x86_64, several with commas, or all.")
    ] = None,
    host: Annotated[str, Option(help="gams; for functions gams-extrinsic, ampl or aimms.")] = "gams",
    keep_c: Annotated[bool, Option("--keep-c", help="Also write the C, to NAME_c.")] = False,
    verify: Annotated[
        bool, Option("--verify/--no-verify", help="Run the library, and compare it with the model under JAX.")
    ] = True,
    symbols: Symbols = None,
    for_gams: Annotated[
        Path | None,
        Option(
            help="For gefunc.gms: build only what GAMS needs, and write to this file a line that includes it."
        ),
    ] = None,
) -> None:
    """Build a model's library, glue and manifest."""
    options = replace(build_options(backend, platform, host, keep_c, verify), whole=for_gams is None)
    recording = Recording(sys.argv[1:], is_user_file)
    with recording.listening():
        module = load_module(model, symbols)
        build_spec(freeze(module), out_dir, options)
    manifest = read_manifest(out_dir / f"{module.name}.json")
    print(report := "\n".join(_report(manifest, out_dir)))
    if for_gams:
        _write_include(for_gams, out_dir / f"{module.name}.inc")
    if symbols and manifest.recipe:
        recording.save((out_dir / file for file in (*manifest.files, f"{module.name}.json")), report)
