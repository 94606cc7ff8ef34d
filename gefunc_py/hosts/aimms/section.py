"""The section of an AIMMS model that declares a library's functions."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

from gefunc_py.aimms_prototypes import Entry, sets_of
from gefunc_py.hosts.functions import one_line
from gefunc_py.layout import Set, Signature
from gefunc_py.manifest import FunctionManifest
from gefunc_py.model.names import UniqueNames
from gefunc_py.resources import render

_LABELS_SHOWN = 12


class _Identifiers(UniqueNames):
    """Makes identifiers for AIMMS, which ignores case and takes only ASCII. A prefix avoids its keywords."""

    def new(self, wanted: str) -> str:
        return super().new(re.sub(r"\W", "_", wanted, flags=re.ASCII))


@dataclass(frozen=True)
class _LocalSet:
    name: str
    contents: str
    indices: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Declaration:
    signature: Signature
    sets: list[_LocalSet]
    arguments: list[tuple[str, list[str]]]  # each name, with its indices


def _contents(axis: Set) -> str:
    if axis.given is None:
        return f"Must have {axis.size} elements."
    labels = ", ".join(axis.given[:_LABELS_SHOWN]) + ", ..." * (axis.size > _LABELS_SHOWN)
    return f"Must have {axis.size} elements, in this order: {labels}"


def _declare(function: Signature) -> _Declaration:
    names, sets = _Identifiers([function.name]), sets_of(function)
    local = [
        _LocalSet(names.new(f"set_{axis.name or number}"), _contents(axis))
        for number, axis in enumerate(sets.axes, 1)
    ]
    arguments = []
    for argument, positions in zip(function.arguments, sets.of, strict=True):
        uses: Counter[int] = Counter()  # a matrix over one set needs two indices of it
        domain = []
        for position in positions:
            indices = local[position].indices
            if uses[position] == len(indices):
                indices.append(names.new(f"index_{local[position].name.removeprefix('set_')}"))
            domain.append(indices[uses[position]])
            uses[position] += 1
        arguments.append((names.new(f"arg_{argument.name}"), domain))
    return _Declaration(function, local, arguments)


def _text(words: str) -> str:
    """Return a string that needs no escapes and has no bracket that could end its attribute."""
    return '"' + one_line(words).translate(str.maketrans('"\\{}', "'/()")) + '"'


def section(manifest: FunctionManifest, fortran: bool) -> str:
    names = _Identifiers(function.name for function in manifest.functions)
    # AIMMS runs on these two.
    libraries = [path for key in ("windows-x86_64", "linux-x86_64") if (path := manifest.libraries.get(key))]
    return render(
        "aimms/section.ams.j2",
        section=names.new(f"{manifest.name}_functions"),
        declarations=names.new(f"{manifest.name}_declarations"),
        library=names.new(f"{manifest.name}_library"),
        libraries=libraries or list(manifest.libraries.values())[:1],
        functions=list(map(_declare, manifest.functions)),
        body=Entry(fortran, derivative=False),
        derivative=Entry(fortran, derivative=True),
        text=_text,
    )
