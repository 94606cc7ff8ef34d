"""GAMS's extrinsic functions, which can stand in any expression."""

from __future__ import annotations

from gefunc_py.analysis.result import FunctionAnalysis
from gefunc_py.errors import GefuncError
from gefunc_py.hosts import functions
from gefunc_py.hosts.extrinsic.symbols import ENTRY_POINTS, exported_names
from gefunc_py.hosts.gams.include import library_choices
from gefunc_py.manifest import FunctionManifest
from gefunc_py.model import Spec
from gefunc_py.model.names import UniqueNames
from gefunc_py.resources import render
from gefunc_py.toolchain import Sources

MOST_ARGUMENTS = 20  # GAMS's own limit


def admit(spec: Spec) -> Spec:
    functions.admit(spec, "gams-extrinsic", tells_the_end=True)
    for function in spec.functions:
        if function.signature.size > MOST_ARGUMENTS:
            raise GefuncError(
                f"{function.signature.name} has {function.signature.size} arguments, and GAMS allows an "
                f"extrinsic function {MOST_ARGUMENTS}. Use external equations, which have no such limit: "
                "declare it with @module.equation and build with --host gams.",
                function.origin,
            )
    return spec


def front(analysis: FunctionAnalysis, manifest: FunctionManifest) -> Sources:
    exported = exported_names([function.name for function in manifest.functions])
    return functions.front(analysis, "extrinsic", (*ENTRY_POINTS, *exported), order=2, exported=exported)


def glue(manifest: FunctionManifest) -> dict[str, str]:
    names = [function.name for function in manifest.functions]
    maker = UniqueNames(names)
    local = {word: maker.new(f"{manifest.name}_{word}") for word in ("lib", "dir", "stem", "ext", "file")}
    text = render(
        "extrinsic/include.inc.j2",
        name=manifest.name,
        local=local,
        **library_choices(manifest),
        functions=list(zip(manifest.functions, exported_names(names), strict=True)),
        comment=functions.comment,
    )
    return {f"{manifest.name}.inc": text}
