"""Chooses a back end for each equation or function, and joins the back ends in one library."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gefunc_py.analysis.result import Analysis, leaders
from gefunc_py.backends import embedded, native
from gefunc_py.backends.native import Refusal
from gefunc_py.errors import GefuncError, Origin
from gefunc_py.jaxpr.basics import length
from gefunc_py.manifest import Placement
from gefunc_py.resources import render
from gefunc_py.toolchain import Sources

BACKENDS = ("auto", "embedded", "native")
_LONGEST = 50_000  # operations in a block, which take about a minute to compile


@dataclass(frozen=True)
class Request:
    backend: str
    elsewhere: tuple[str, ...] = ()  # the platforms to build for, apart from this machine's
    refused: Mapping[str, str] = field(default_factory=dict)  # why the C compiler is not to get these parts

    @property
    def may_fall_back(self) -> bool:
        return self.backend == "auto" and not self.elsewhere


@dataclass(frozen=True, eq=False)
class Dispatch:
    sources: Sources
    placements: dict[str, Placement]


def _refuse(request: Request, error: Refusal) -> None:
    """Raise the error, unless embedded Python may stand in."""
    if request.elsewhere:
        raise GefuncError(
            f"{error.cause}, so the library cannot be built here for {', '.join(request.elsewhere)}: it "
            "would embed this machine's Python. Build it on that system. Send along the model's Python files "
            "and the data that they read, and install gefunc-py and the packages that they import there.",
            error.place,
        ) from error.__cause__
    if request.backend == "native":
        raise error


def _check_hooks(analysis: Analysis, request: Request) -> None:
    for hook in (*analysis.hooks.start, *analysis.hooks.stop):
        code = getattr(hook, "__code__", None)
        place = Origin(code.co_filename, code.co_firstlineno) if code else None
        _refuse(request, Refusal(f"The hook {getattr(hook, '__name__', hook)} needs Python", place))


def generate(analysis: Analysis, request: Request) -> Dispatch:
    """Raises GefuncError for what needs Python, unless the request allows it."""
    leader, sources = leaders(analysis), dict[str, Sources]()
    parts = {name: part for name, part in analysis.parts.items() if leader[name] == name}
    reasons = {name: why for name, why in request.refused.items() if name in parts}

    def refuse(name: str, error: Refusal) -> None:
        _refuse(request, error)
        place = f" ({Path(error.place.file).name}, line {error.place.line})" if error.place else ""
        reasons[name] = error.cause + place

    if request.backend == "embedded":
        reasons = dict.fromkeys(parts, "")
    else:
        _check_hooks(analysis, request)
        for name, part in parts.items() if request.may_fall_back else ():
            if (count := sum(length(kernel.jaxpr) for kernel in part.kernels)) > _LONGEST:
                reasons[name] = (
                    f"{name} and its derivatives have {count:,} operations, too many to compile soon"
                )
        made = native.generate(analysis, [name for name in parts if name not in reasons], refuse)
        if len(reasons) < len(parts):
            sources["native"] = made
    placements = {
        n: Placement("embedded", reasons[n]) if n in reasons else Placement("native") for n in parts
    }
    if reasons or analysis.hooks.start or analysis.hooks.stop:
        kernels = [kernel for name, part in parts.items() if name in reasons for kernel in part.kernels]
        sources["embedded"] = embedded.generate(kernels, analysis.hooks)
    order, counts, places = list(sources), dict.fromkeys(sources, 0), []
    for name, part in parts.items():
        backend = placements[name].backend
        places += [(order.index(backend), counts[backend] + k) for k in range(len(part.kernels))]
        counts[backend] += len(part.kernels)
    whole = Sources(
        ("common/context.c", "common/dispatch.c"),
        {"backends.c": render("common/backends.c.j2", names=order)},
        {"kernel_places": np.array(places, np.int32)},
    )
    for each in sources.values():
        whole |= each
    return Dispatch(whole, {name: placements[first] for name, first in leader.items()})
