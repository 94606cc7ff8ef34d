"""`<name>.json`: all that the glue, the harness and `inspect` know about a build."""

from __future__ import annotations

import base64
import json
import zlib
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gefunc_py.errors import GefuncError
from gefunc_py.layout import (
    Columns,
    Layout,
    Objective,
    Parameter,
    Rows,
    Set,
    Signature,
    Symbol,
    Variable,
    sparse_set,
    with_ancestors,
)

FORMAT = "gefunc-py manifest"
VERSION = 2  # Version 1 has no placements, no sets within others, and nothing left to GAMS.
_LONGEST_LIST = 200


@dataclass(frozen=True)
class Placement:
    """The back end that runs one equation or function."""

    backend: str  # "native" or "embedded"
    reason: str = ""  # why the back end "auto" did not compile it


@dataclass(frozen=True)
class LeftToGams:
    """What a module has besides its external equations."""

    equations: tuple[str, ...] = ()  # those with external=False
    parameters: tuple[str, ...] = ()  # those that only they take: the library reads and ignores them
    whole: str = ""  # the manifest of a build of all the equations, as a path from this folder, if any


@dataclass(frozen=True, eq=False)
class _BuildFacts:
    name: str
    fingerprint: str  # 16 hex digits that identify the model; the same for every back end and platform
    host: str
    backend: str
    libraries: dict[str, str]  # platform, such as linux-x86_64: the library's path from this folder, with /
    _: KW_ONLY
    recipe: str = ""  # a digest of all that went into the build, so that an equal one can be skipped
    files: dict[str, str] = field(default_factory=dict)  # what it wrote: each path's SHA-256
    placements: dict[str, Placement] = field(default_factory=dict)  # by equation or function


@dataclass(frozen=True, eq=False)
class EquationManifest(_BuildFacts):
    """A build of external equations, for the host "gams"."""

    layout: Layout
    left_to_gams: LeftToGams = field(default=LeftToGams(), kw_only=True)


@dataclass(frozen=True, eq=False)
class FunctionManifest(_BuildFacts):
    """A build of scalar functions, for any other host."""

    functions: tuple[Signature, ...]


Manifest = EquationManifest | FunctionManifest


def _pack(array: np.ndarray, dtype: str) -> Any:
    """Store an array as one value, as a list, or if long as compressed bytes (integers as differences)."""
    flat = np.asarray(array).reshape(-1).astype(dtype)
    if dtype == "<f8" and flat.size and (flat == flat[0]).all():
        return {"all": repr(float(flat[0])), "size": flat.size}
    if flat.size <= _LONGEST_LIST:
        return [v if np.isfinite(v) else repr(v) for v in flat.tolist()]  # JSON has no infinity
    if dtype == "<i4":
        flat = np.diff(flat, prepend=0).astype(dtype)
    return {"packed": base64.b64encode(zlib.compress(flat.tobytes(), 1)).decode()}


def _unpack(stored: Any, dtype: str) -> np.ndarray:
    if isinstance(stored, list):
        return np.array(stored, dtype=np.int64 if dtype == "<i4" else dtype)
    if "all" in stored:
        return np.full(stored["size"], float(stored["all"]))
    flat = np.frombuffer(zlib.decompress(base64.b64decode(stored["packed"])), dtype)
    return np.cumsum(flat, dtype=np.int64) if dtype == "<i4" else flat


def _pack_pattern(pattern: csr_array) -> dict[str, Any]:
    starts, columns = _pack(pattern.indptr, "<i4"), _pack(pattern.indices, "<i4")
    return {"shape": list(map(int, pattern.shape)), "row_starts": starts, "columns": columns}


def _unpack_pattern(stored: dict[str, Any]) -> csr_array:
    starts, columns = _unpack(stored["row_starts"], "<i4"), _unpack(stored["columns"], "<i4")
    pattern = csr_array((np.ones(len(columns), bool), columns, starts), shape=tuple(stored["shape"]))
    pattern.check_format(full_check=True)
    return pattern


def _pack_set(axis: Set) -> dict[str, Any]:
    if not axis.parents:
        return {"name": axis.name, "size": axis.size, "labels": axis.given}
    within, indices = [each.name for each in axis.parents], [_pack(each, "<i4") for each in axis.indices]
    return {"name": axis.name, "size": axis.size, "within": within, "indices": indices}


def _unpack_set(stored: dict[str, Any], earlier: dict[str, Set]) -> Set:
    if "within" not in stored:
        return Set(stored["name"], stored["size"], stored["labels"] and tuple(stored["labels"]))
    parents = [earlier[name] for name in stored["within"]]
    indices = [_unpack(each, "<i4") for each in stored["indices"]]
    for parent, positions in zip(parents, indices, strict=True):
        if len(positions) != stored["size"] or not 0 <= positions.min() <= positions.max() < parent.size:
            raise ValueError("a set lies outside its parents")
    return sparse_set(stored["name"], parents, indices)


def _pack_symbol(symbol: Symbol, *arrays: str) -> dict[str, Any]:
    values = {key: getattr(symbol, key) for key in arrays}
    return {
        "name": symbol.name,
        "domain": symbol.domain_names,
        **{key: None if value is None else _pack(value, "<f8") for key, value in values.items()},
    }


def _unpack_symbol(kind: Any, stored: dict[str, Any], sets: dict[str, Set], *arrays: str) -> Any:
    domain = tuple(sets[axis] if isinstance(axis, str) else Set("", axis) for axis in stored["domain"])
    shape = tuple(axis.size for axis in domain)
    values = [None if stored[key] is None else _unpack(stored[key], "<f8").reshape(shape) for key in arrays]
    return kind(stored["name"], domain, *values)


_FACTS = ("name", "fingerprint", "host", "backend", "libraries", "recipe", "files")
_BOUNDS = ("lower", "upper", "start")
_ROW_FACTS = ("sense", "description", "complements", "degree")


def _pack_layout(layout: Layout) -> dict[str, Any]:
    def placed(part: Columns | Rows) -> dict[str, Any]:
        return {"first": int(part.first), "elements": _pack(part.elements, "<i4")}

    hessian = layout.hessian_pattern
    return {
        "variables": [
            _pack_symbol(c.variable, *_BOUNDS) | placed(c) | {"slack_of": c.slack_of} for c in layout.columns
        ],
        "equations": [
            _pack_symbol(r.equation) | placed(r) | {key: getattr(r, key) for key in (*_ROW_FACTS, "notes")}
            for r in layout.rows
        ],
        "parameters": [_pack_symbol(parameter, "default") for parameter in layout.parameters],
        "objective": layout.objective and vars(layout.objective),
        "pattern": _pack_pattern(layout.pattern),
        "constant": _pack(layout.constant, "?"),
        "second_derivatives": layout.second_derivatives,
        "hessian_pattern": None if hessian is None else _pack_pattern(hessian),
    }


def _unpack_layout(stored: dict[str, Any], sets: dict[str, Set]) -> Layout:
    def placed(part: dict[str, Any]) -> tuple[int, np.ndarray]:
        return part["first"], _unpack(part["elements"], "<i4")

    layout = Layout(
        sets=tuple(sets.values()),
        columns=tuple(
            Columns(_unpack_symbol(Variable, v, sets, *_BOUNDS), *placed(v), v["slack_of"])
            for v in stored["variables"]
        ),
        rows=tuple(
            Rows(
                _unpack_symbol(Symbol, e, sets),
                *placed(e),
                notes=tuple(e["notes"]),
                **{key: e[key] for key in _ROW_FACTS},
            )
            for e in stored["equations"]
        ),
        parameters=tuple(_unpack_symbol(Parameter, p, sets, "default") for p in stored["parameters"]),
        objective=stored["objective"] and Objective(**stored["objective"]),
        pattern=_unpack_pattern(stored["pattern"]),
        constant=_unpack(stored["constant"], "?"),
        second_derivatives=stored["second_derivatives"],
        hessian_pattern=stored["hessian_pattern"] and _unpack_pattern(stored["hessian_pattern"]),
    )
    shape = sum(len(r.elements) for r in layout.rows), sum(len(c.elements) for c in layout.columns)
    if shape != layout.pattern.shape or len(layout.constant) != layout.pattern.nnz:
        raise ValueError("its sizes disagree")
    return layout


def to_json(manifest: Manifest) -> str:
    """Write either kind of manifest. The file has the keys of both, with those of the other kind empty."""
    model: Any
    if isinstance(manifest, EquationManifest):
        sets, model, functions = manifest.layout.sets, _pack_layout(manifest.layout), []
        model["left_to_gams"] = vars(manifest.left_to_gams)
    else:
        axes = (axis for f in manifest.functions for argument in f.arguments for axis in argument.domain)
        sets, model = with_ancestors(axis for axis in axes if axis.name), None
        functions = [
            vars(f) | {"arguments": list(map(_pack_symbol, f.arguments))} for f in manifest.functions
        ]
    stored = {
        "format": FORMAT,
        "version": VERSION,
        **{key: getattr(manifest, key) for key in _FACTS},
        "placements": {name: vars(each) for name, each in manifest.placements.items()},
        "sets": list(map(_pack_set, sets)),
        "model": model,
        "functions": functions,
    }
    return json.dumps(stored, indent=1, allow_nan=False) + "\n"


def _from_json(stored: dict[str, Any]) -> Manifest:
    sets: dict[str, Set] = {}
    for each in stored["sets"]:
        sets[each["name"]] = _unpack_set(each, sets)
    facts = {key: stored[key] for key in _FACTS}
    facts["placements"] = {name: Placement(**each) for name, each in stored.get("placements", {}).items()}
    if stored["model"]:
        if left := stored["model"].get("left_to_gams"):
            facts["left_to_gams"] = LeftToGams(
                tuple(left["equations"]), tuple(left["parameters"]), left["whole"]
            )
        return EquationManifest(**facts, layout=_unpack_layout(stored["model"], sets))
    functions = (
        Signature(**f | {"arguments": tuple(_unpack_symbol(Symbol, a, sets) for a in f["arguments"])})
        for f in stored["functions"]
    )
    return FunctionManifest(**facts, functions=tuple(functions))


def read_manifest(path: Path) -> Manifest:
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != FORMAT:
            raise ValueError("it is another kind of file")
        if stored["version"] > VERSION:
            raise GefuncError(f"{path} comes from a newer gefunc-py. Upgrade, or build the model again.")
        return _from_json(stored)
    except OSError as error:
        raise GefuncError(f"Cannot read the manifest {path}: {error.strerror}.") from error
    except (ValueError, LookupError, TypeError, zlib.error) as error:
        raise GefuncError(f"{path} is not a whole manifest ({error!r}). Build the model again.") from error


def find_manifest(library: Path) -> Path | None:
    """Find a library's manifest beside it, or one folder up where platforms have folders of their own."""
    folder, name = library.absolute().parent, f"{library.stem}.json"
    if (folder / name).is_file():
        return folder / name
    above, entry = folder.parent / name, f'"{folder.name}/{library.name}"'.encode()
    return above if above.is_file() and entry in above.read_bytes() else None


def manifest_of(library: Path, needed: bool = True) -> Manifest | None:
    """Read a library's manifest, if it has one. Unless it is `needed`, other JSON is passed over."""
    path = find_manifest(library)
    return read_manifest(path) if path and (needed or FORMAT.encode() in path.read_bytes()[:200]) else None
