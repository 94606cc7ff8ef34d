"""The options that several commands take. Each command lists its own, in the order of its help."""

from __future__ import annotations

from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from gefunc_py.harness.options import LoadOptions

_VALUES = "a number, or a text file, workbook, GDX file or earlier result."

Target = Annotated[str, Argument(help="A model file, a built library, or a build's folder.")]
Symbols = Annotated[
    Path | None, Option(help="A GDX file or a workbook, in place of the model file's own source of symbols.")
]
Pattern = Annotated[
    Path | None, Option(help="For a library with no manifest: a Matrix Market file, or a file of =X= rows.")
]
Start = Annotated[str | None, Option(help=f"The start: {_VALUES}")]
Lower = Annotated[str | None, Option(help=f"Lower bounds: {_VALUES}")]
Upper = Annotated[str | None, Option(help=f"Upper bounds: {_VALUES}")]
Data = Annotated[Path | None, Option(help="Parameter values, as a text file, workbook, GDX or JSON file.")]
Scratch = Annotated[
    list[Path] | None, Option(help="A file or a folder of files for the scratch directory. May be repeated.")
]
Minimize = Annotated[str | None, Option(help="The objective variable, by name or index.")]
Maximize = Annotated[str | None, Option(help="The same, to maximize.")]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Timeout = Annotated[float | None, Option(help="Seconds allowed for one call of the library.")]
Like = Annotated[
    str, Option(help="conopt uses modes 4 and 5 where they are offered; ipopt uses mode 3 only.")
]

DebugEvery = Annotated[
    int,
    Option(
        "--debug-every",
        "--lkdebg",
        help="When to check derivatives: -1 at the start, 0 never, N at every Nth point of a solve too.",
    ),
]
MaxFindings = Annotated[int, Option("--max-findings", "--lfderr", help="Findings to list of each kind.")]
MaxCurvature = Annotated[
    float,
    Option(
        "--max-curvature",
        "--rtmxj2",
        help="Let a derivative pass that is off by less than this times a step of 1e-7. With 0, only the "
        "estimated error of the differences is allowed.",
    ),
]
ZeroNoise = Annotated[
    float, Option("--zero-noise", "--rtzern", help="Relative noise allowed in what should not change.")
]


def load_keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Pick from a command's arguments those that are keywords of `gefunc_py.load`."""
    return {each.name: given[each.name] for each in fields(LoadOptions) if given[each.name] is not None}
