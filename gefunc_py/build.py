"""The stages in order: model, analysis, back end, host front, toolchain, files."""

from __future__ import annotations

import os
import shutil
import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scipy.sparse import csr_array

from gefunc_py import verification
from gefunc_py.analysis import Analysis, Traced, analyse, trace
from gefunc_py.analysis.assemble import withhold_second_derivatives
from gefunc_py.analysis.code_identity import code_identity
from gefunc_py.analysis.result import EquationAnalysis
from gefunc_py.backends import dispatch
from gefunc_py.errors import GefuncError
from gefunc_py.hosts.gamspy.attach import Attachment, attach_library, require_container
from gefunc_py.hosts.registry import HOSTS
from gefunc_py.manifest import EquationManifest, FunctionManifest, LeftToGams, Manifest, to_json
from gefunc_py.model import Module, Spec, freeze
from gefunc_py.model.script import load_module, model_file
from gefunc_py.outputs import Folder, open_folder
from gefunc_py.progress import log, step
from gefunc_py.resources import TEMPLATES
from gefunc_py.toolchain import (
    OwnedFilesFailed,
    Platform,
    Sources,
    cache_dir,
    current_platform,
    link,
    parse_platforms,
    save,
)
from gefunc_py.toolchain.cache import digest

if TYPE_CHECKING:
    import gamspy

_COMPILE_TIMEOUT = 120.0  # seconds for one C file, after which "auto" gives its blocks to Python


@dataclass(frozen=True, eq=False)
class Build:
    """The result of `build`. `load`, `check` and `attach` take it in place of a path.

    library: the path of this machine's library, or else of that for the first platform asked for.
    pattern: a SciPy CSR array of rows by columns, with an entry for each term of the `=X=` equations.
        It is empty for a library of functions.
    """

    library: Path
    pattern: csr_array


@dataclass(frozen=True)
class Options:
    backend: str
    platforms: tuple[Platform, ...]  # this machine's first
    host: str
    keep_c: bool
    verify: bool
    whole: bool = True  # add a library with the equations that stay in GAMS, to solve without it

    @property
    def request(self) -> dispatch.Request:
        others = tuple(each.name for each in self.platforms if each != current_platform())
        return dispatch.Request(self.backend, others)


def _choose(what: str, name: object, known: Iterable[str]) -> None:
    if name not in list(known):
        raise GefuncError(f"There is no {what} {name!r}. Choose from {', '.join(known)}.")


def build_options(
    backend: str = "auto",
    platform: str | None = None,
    host: str = "gams",
    keep_c: bool = False,
    verify: bool = True,
) -> Options:
    _choose("back end", backend, dispatch.BACKENDS)
    _choose("host", host, HOSTS)
    here = current_platform()
    platforms = tuple(sorted(parse_platforms(platform), key=lambda each: each != here))
    if backend == "embedded" and platforms != (here,):
        raise GefuncError(
            f"An embedded library uses this machine's Python, so it can be built only for {here.name}. "
            "Use the default back end (--backend auto), unless the model needs Python: then build it on the "
            "other system, and send along the model's Python files and the data that they read."
        )
    return Options(backend, platforms, host, keep_c, bool(verify))


def _recipe(traced: Traced, options: Options) -> str:
    """A digest of all that decides the files, this package's own code included."""
    if not traced.cacheable:
        return ""
    files = sorted({*Path(__file__).parent.rglob("*.py"), *TEMPLATES.rglob("*.*")})
    code = [f"{file.name} {(stat := file.stat()).st_size} {stat.st_mtime_ns}" for file in files]
    tools = [sys.executable, sys.version, version("jax"), version("jaxlib"), version("ziglang")]
    return digest(
        [traced.digest, repr(options), *code, *tools, *(os.getenv(v, "") for v in ("CC", "CFLAGS"))]
    )


def _fingerprint(traced: Traced, analysis: Analysis) -> str:
    """Hash the model and its index maps, as a later version may find a tighter pattern for the model."""
    pattern = analysis.layout.pattern if isinstance(analysis, EquationAnalysis) else csr_array((1, 1))
    maps = (array.astype("<i4").tobytes() for array in (pattern.indptr, pattern.indices))
    code = [] if traced.cacheable else [code_identity(analysis)]
    return digest([traced.digest, *maps, *code])[:16]


def _place_libraries(folder: Folder | None, name: str, fingerprint: str, options: Options) -> dict[str, str]:
    """Where each platform's library goes. Those of an earlier build of the same model stay."""
    places = {}
    if folder and (last := folder.previous) and (last.fingerprint, last.host) == (fingerprint, options.host):
        places = {key: file for key, file in last.libraries.items() if file in folder.intact}
    for platform in options.platforms:
        file = name + platform.extension
        places.setdefault(platform.name, f"{platform.name}/{file}" if file in places.values() else file)
    return dict(sorted(places.items()))


def _compile(
    libraries: dict[Platform, Path], analysis: Analysis, manifest: Manifest, request: dispatch.Request
) -> tuple[Sources, Manifest]:
    """Make these libraries. Return their sources, and the manifest with where each block runs."""
    while True:
        with step("Generating the library"):
            made = dispatch.generate(analysis, request)
            manifest = replace(manifest, placements=made.placements)
            sources = HOSTS[manifest.host].front(analysis, manifest) | made.sources
        try:
            for platform, library in libraries.items():
                _link(sources, library, platform, _COMPILE_TIMEOUT if request.may_fall_back else None)
            return sources, manifest
        except OwnedFilesFailed as failure:
            request = replace(request, refused={**request.refused, **failure.args[0]})


def _link(sources: Sources, library: Path, platform: Platform, timeout: float | None = None) -> None:
    with step(f"Compiling for {platform.name}"):
        library.parent.mkdir(exist_ok=True)
        link(sources, library, platform, timeout)


def _settled(options: Options, manifest: Manifest) -> dispatch.Request:
    """Return a request that keeps each block on the back end that it already has."""
    refused = {name: each.reason for name, each in manifest.placements.items() if each.reason}
    return replace(options.request, refused=refused)


def _verify(
    staged: Path, traced: Traced, analysis: Analysis, manifest: Manifest, sources: Sources, options: Options
) -> verification.Outcome:
    """Verify the staged library, or a substitute if it must not or cannot run on this machine."""
    here, runnable = current_platform(), verification.stand_in(analysis)
    if runnable is None:
        return verification.verify(traced, analysis, manifest, None)
    if runnable is analysis and here in options.platforms:
        outcome = verification.verify(traced, analysis, manifest, staged / manifest.libraries[here.name])
    else:
        library = staged.parent / "trial" / (analysis.name + here.extension)
        if runnable is analysis:
            _link(sources, library, here)
        else:  # What it leaves out gives zeros, which need no Python.
            request, parts, own = _settled(options, manifest), analysis.parts, runnable.parts
            kept = {name: why for name, why in request.refused.items() if own[name] is parts[name]}
            _compile({here: library}, runnable, manifest, replace(request, refused=kept))
        outcome = verification.verify(traced, analysis, manifest, library)
    if others := [platform.name for platform in options.platforms if platform != here]:
        log.info(
            "Not run, because this machine cannot: the %s for %s. %s Run `gefunc check` on each system.",
            "libraries" if len(others) > 1 else "library",
            ", ".join(others),
            f"The same C is {'' if outcome.complete else 'partly '}verified as compiled for {here.name}.",
        )
    return outcome


def _manifest(
    analysis: Analysis, facts: tuple[str, str, str, str, dict[str, str]], recipe: str, left: LeftToGams
) -> Manifest:
    if isinstance(analysis, EquationAnalysis):
        return EquationManifest(*facts, analysis.layout, recipe=recipe, left_to_gams=left)
    return FunctionManifest(*facts, tuple(each.signature for each in analysis.functions), recipe=recipe)


def _stage(
    staged: Path, folder: Folder | None, traced: Traced, options: Options, recipe: str, left: LeftToGams
) -> Manifest:
    """Make the files that are to replace the build in `folder`. With no folder, make only the libraries."""
    analysis = analyse(traced)
    fingerprint = _fingerprint(traced, analysis)
    libraries = _place_libraries(folder, analysis.name, fingerprint, options)
    facts = analysis.name, fingerprint, options.host, options.backend, libraries
    manifest = _manifest(analysis, facts, recipe, left)
    glue_of = HOSTS[options.host].glue if folder else lambda manifest: {}
    with step("Writing the glue"):
        glue = glue_of(manifest)
    files = {platform: staged / libraries[platform.name] for platform in options.platforms}
    sources, manifest = _compile(files, analysis, manifest, options.request)
    if options.verify:
        outcome = _verify(staged, traced, analysis, manifest, sources, options)
        if not outcome.complete:  # The next build is to try again.
            manifest = replace(manifest, recipe="")
        if outcome.wrong_products:
            analysis = withhold_second_derivatives(analysis, outcome.wrong_products)
            request, manifest = _settled(options, manifest), _manifest(analysis, facts, manifest.recipe, left)
            sources, manifest = _compile(files, analysis, manifest, request)
            glue = glue_of(manifest)
    for file, text in glue.items():
        (staged / file).write_bytes(text.encode())
    if options.keep_c and folder:
        save(sources, staged / f"{analysis.name}_c")
    return manifest


def _make(
    folder: Folder, traced: Traced, whole: Traced | None, options: Options, recipe: str, left: LeftToGams
) -> Manifest:
    name = traced.spec.name
    with folder.staging() as staged:
        manifest = _stage(staged, folder, traced, options, recipe, left)
        if whole:
            # It is made apart, since verification may leave a folder beside it.
            (apart := staged.parent / "whole" / "new").mkdir(parents=True)
            made = _stage(apart, None, whole, options, recipe, LeftToGams())
            manifest = replace(manifest, recipe=manifest.recipe and made.recipe)
            (apart / f"{name}.json").write_bytes(to_json(made).encode())
            shutil.copytree(apart, (staged / left.whole).parent)
        with step("Writing the files"):
            manifest = folder.install(staged, manifest)
    if f"{name}.so" in manifest.libraries.values() and (folder.path / f"{name}.py").exists():
        log.info(
            "Python's `import %s` now finds the library, not the script. If you import the script, "
            "build into another folder (-o).",
            name,
        )
    return manifest


def _trace(spec: Spec, options: Options) -> tuple[Traced, Traced | None, LeftToGams]:
    """Return the programs for the host's library, those for a library of the whole, and how they differ."""
    host = HOSTS[options.host]
    spec, kept = host.admit(spec), tuple(e for e in spec.equations if e.external)
    if host.takes_functions or len(kept) == len(spec.equations):
        return trace(spec, functions=host.takes_functions), None, LeftToGams()
    if not kept:
        raise GefuncError(
            f"Every equation of {spec.name} has external=False, so GAMS needs no library. Remove it from "
            "one, or give the model file to `gefunc solve`."
        )
    others = [e for e in spec.equations if not e.external]
    taken = {name for e in others for name in e.arguments} - {name for e in kept for name in e.arguments}
    left = LeftToGams(
        tuple(e.name for e in others),
        tuple(p.name for p in spec.parameters if p.name in taken),
        f"{spec.name}_whole/{spec.name}.json" if options.whole else "",
    )
    whole = trace(spec) if options.whole else None
    traced = whole or trace(replace(spec, equations=kept))
    parts = tuple(each for each in traced.parts if each.declared.external)
    return replace(traced, parts=parts, digest=digest([traced.digest, repr(left)])), whole, left


def build_spec(spec: Spec, out_dir: str | os.PathLike[str] | None, options: Options) -> Build:
    """Build a frozen module. With no folder, each state of the module has one in the cache."""
    traced, whole, left = _trace(spec, options)
    recipe = _recipe(traced, options)
    path = Path(out_dir or cache_dir() / "models" / digest([traced.digest, sys.executable]))
    with open_folder(path.absolute(), spec.name) as folder:
        manifest = folder.previous
        if manifest and recipe and manifest.recipe == recipe and folder.intact == manifest.files:
            log.info("Nothing has changed since the last build.")
        else:
            manifest = _make(folder, traced, whole, options, recipe, left)
    for reason, count in Counter(each.reason for each in manifest.placements.values() if each.reason).items():
        others = f", with the {count - 1:,} equations that share its block" * (count > 1)
        log.info("%s, so it runs in embedded Python%s.", reason, others)
    pattern = csr_array((0, 0), dtype=bool)
    if isinstance(manifest, EquationManifest):
        pattern = manifest.layout.pattern
    return Build(folder.path / manifest.libraries[options.platforms[0].name], pattern)


def build(
    module: Module,
    out_dir: str | os.PathLike[str],
    *,
    backend: str = "auto",
    platform: str | None = None,
    host: str = "gams",
    keep_c: bool = False,
    verify: bool = True,
) -> Build:
    """Build a module's library, glue and manifest into the folder `out_dir`, and return a `Build`.

    The glue is the GAMS code that uses the library, and the manifest is a JSON file that describes it.
    A build that fails raises `GefuncError`, and leaves any earlier build as it was.

    backend: "auto" compiles each equation to native code, and runs one that needs Python in this Python,
        embedded. "native" refuses such an equation, and "embedded" runs them all in Python.
    platform: a name such as "windows-x86_64", several with commas between them, or "all". The default
        is this machine's platform. A library for another cannot use Python.
    host: "gams" for equations, or "gams-extrinsic", "ampl" or "aimms" for functions.
    keep_c: whether to write the C source too, into the folder `<name>_c`.
    verify: whether to run the new library and compare it with the module's functions, before any
        file is written.
    """
    options = build_options(backend, platform, host, keep_c, verify)
    return build_spec(freeze(module), Path(out_dir), options)


def attach(
    container: gamspy.Container,
    library: Module | Build | str | os.PathLike[str],
    *,
    symbols: Mapping[str, Any] | None = None,
) -> Attachment:
    """Add a module's external equations to a GAMSPy container, and send its library the parameters.

    container: a `gamspy.Container` that has the module's sets, variables and parameters. They are found
        by name.
    library: a `Module`, which is built first, into the cache. Or the path of a model file, which is run
        with the container as its `symbols` and then built. Or the result of `build`, or a library's path.
    symbols: for a symbol that has another name in the container, the module's name and the container's
        symbol, as in `{"r": plants}`.
    """
    if isinstance(library, str | os.PathLike) and model_file(os.fspath(library)):
        require_container(container)
        arguments = sys.argv  # which running a model file replaces
        try:
            library = load_module(os.fspath(library), container)
        finally:
            sys.argv = arguments
    if isinstance(library, Module):
        require_container(container)
        library = build_spec(freeze(library), None, replace(build_options(), whole=False))
    path = library if isinstance(library, str | os.PathLike) else library.library
    return attach_library(container, Path(path).absolute(), symbols or {})
