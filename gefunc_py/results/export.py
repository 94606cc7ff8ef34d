"""Writes a model's matrices to files, by indices (Matrix Market) and by columns (SciPy CSC)."""

from __future__ import annotations

import json
import secrets
from pathlib import Path
from typing import Any

from scipy.io import mmwrite
from scipy.sparse import csc_array, save_npz

from gefunc_py.errors import GefuncError
from gefunc_py.layout import is_tuples
from gefunc_py.manifest import EquationManifest
from gefunc_py.outputs import move_all, staging
from gefunc_py.results.matrices import Matrices
from gefunc_py.results.summary import json_numbers, summary

FORMAT = "gefunc-py structure"


def _description(manifest: EquationManifest) -> dict[str, Any]:
    layout = manifest.layout
    # A reader of version 1 takes an axis for one label of a name, and the rows for the whole model.
    newer = any(map(is_tuples, layout.sets)) or manifest.left_to_gams.equations
    return {
        "format": FORMAT,
        "version": 2 if newer else 1,
        **summary(manifest),
        "row_names": [name for part in layout.rows for name in part.names()],
        "column_names": [name for part in layout.columns for name in part.names()],
        **{key: json_numbers(layout.gather(key)) for key in ("lower", "upper", "start")},
    }


def _write(folder: Path, manifest: EquationManifest, found: Matrices) -> list[str]:
    parts = {
        "pattern": found.pattern,
        "offset": csc_array(found.offset[:, None]),
        "linear": found.linear,
        "quadratic": found.quadratic,
    }
    files = [f"{manifest.name}_structure.json"]
    (folder / files[0]).write_bytes(json.dumps(_description(manifest), allow_nan=False).encode())
    for part, matrix in parts.items():
        files += [f"{manifest.name}_{part}.mtx", f"{manifest.name}_{part}.npz"]
        with (folder / files[-2]).open("wb") as stream:  # SciPy's own open fails on some Windows paths
            field = "pattern" if part == "pattern" else "real"
            mmwrite(stream, matrix.astype(float), field=field, symmetry="general")
        save_npz(folder / files[-1], matrix)
    return files


def export(folder: Path, manifest: EquationManifest, found: Matrices) -> list[Path]:
    """Write all of the files, in place of an earlier export's, or none."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with staging(folder / (work := f".gefunc-{secrets.token_hex(8)}")) as new:
            files = _write(new, manifest, found)
            aside = [(file, f"{work}/old/{file}", None) for file in files if (folder / file).is_file()]
            move_all(folder, new.parent, [*aside, *((f"{work}/new/{file}", file, None) for file in files)])
    except OSError as error:
        raise GefuncError(f"Cannot write the export to {folder}: {error}. Choose another folder.") from error
    return [folder / file for file in files]
