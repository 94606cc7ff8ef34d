"""The text that `gefunc inspect` prints. Its length does not grow with the model's sets."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from gefunc_py.harness.report import aligned
from gefunc_py.layout import Floats, Layout, Numbering
from gefunc_py.manifest import FunctionManifest, Manifest
from gefunc_py.pattern import row_of
from gefunc_py.results.picture import picture
from gefunc_py.results.summary import summary

_WIDTH = 100
_SHOWN = 6  # lines for each block in a listing
_DERIVATIVES = ("values only", "first derivatives", "first and second derivatives")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _declared(symbol: dict[str, Any]) -> str:
    return f"{symbol['name']}({','.join(map(str, symbol['domain']))})" if symbol["domain"] else symbol["name"]


def _indices(part: dict[str, Any]) -> str:
    first, count = part["first"], part["count"]
    return f"{first}..{first + count - 1}" if count > 1 else str(first) if count else "none"


def _paragraph(text: str) -> list[str]:
    return textwrap.wrap(
        text, _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )


def _sample(count: int, whole: bool) -> Iterable[int | None]:
    """Return the positions to list, with None in place of those that are left out."""
    return range(count) if whole or count <= _SHOWN else [*range(_SHOWN - 2), None, count - 1]


def _equations(facts: dict[str, Any]) -> Iterator[Sequence[str]]:
    yield "name", "rows", "sense", "degree", "terms", "constant", "longest row", ""
    for e in facts["equations"]:
        remarks = [
            e["description"],
            e["complements"] and f"complements {e['complements']}",
            e["left_out"] and f"`where` leaves out {e['left_out']:,}",
        ]
        numbers = (f"{e[key]:,}" for key in ("terms", "constant_terms", "longest_row"))
        yield _declared(e), _indices(e), e["sense"], e["degree"], *numbers, "; ".join(filter(None, remarks))


def _variables(facts: dict[str, Any]) -> Iterator[Sequence[str]]:
    yield "name", "columns", ""
    goal = facts["objective"] or {}
    for v in facts["variables"]:
        unused = 0 if v["slack_of"] else v["left_out"]
        remarks: list[Any] = [
            v["name"] == goal.get("variable") and ("maximized" if goal["maximize"] else "minimized"),
            v["slack_of"] and f"slack of {v['slack_of']}",
            unused and f"{_count(unused, 'element')} in no row, and so with no index",
        ]
        yield _declared(v), _indices(v), "; ".join(filter(None, remarks))


def _index_map(parts: Iterable[Numbering], whole: bool) -> Iterator[Sequence[str]]:
    for part in parts:
        for k in _sample(len(part.elements), whole):
            yield ("...", "") if k is None else (str(part.first + k + 1), part.name_of(part.first + k))


def _constant_terms(layout: Layout, values: Floats | None, whole: bool) -> Iterator[Sequence[str]]:
    pattern = layout.pattern
    for rows in layout.rows:
        stored = layout.entries(rows)
        found = stored.start + np.flatnonzero(layout.constant[stored])
        for k in _sample(found.size, whole):
            if k is None:
                yield "...", f"{found.size - _SHOWN + 1:,} more", ""
                continue
            row = rows.name_of(row_of(pattern, found[k]))
            value = "" if values is None else f"{values[found[k]] + 0.0: .10g}"
            yield row, layout.column_name(pattern.indices[found[k]]), value


def _advice(facts: dict[str, Any]) -> Iterator[str]:
    simple = [e for e in facts["equations"] if e["better_in_gams"]]
    reasons = {
        "linear": "GAMS can then pass the coefficients to the solver, whose presolve can use them.",
        "quadratic": "Every solver then gets exact second derivatives, with no calls to a library.",
    }
    for degree, reason in reasons.items():
        if names := [e["name"] for e in simple if e["degree"] == degree]:
            yield f"{degree.capitalize()}: {', '.join(names)}. {reason}"
    if len(simple) == len(facts["equations"]):
        kind = "an LP" if all(e["degree"] == "linear" for e in simple) else "a QCP"
        yield (
            f"That is every equation. Written in GAMS they would fit {kind}, and solvers that refuse "
            "external equations would take them. --export writes their matrices."
        )


def _sections(
    facts: dict[str, Any], layout: Layout, values: Floats | None, whole: bool
) -> Iterator[tuple[str, list[str]]]:
    sparse = (s for s in facts["sets"] if s["within"])
    yield (
        "Sparse sets",
        aligned((f"{s['name']}({','.join(s['within'])})", _count(s["size"], "member")) for s in sparse),
    )
    yield "Equations", aligned(_equations(facts))
    yield "Left to GAMS, and so not in this library", _paragraph(", ".join(facts["left_to_gams"]))
    yield "Variables", aligned(_variables(facts))
    defaults = {True: "has a default", False: "has no default"}
    yield "Parameters", aligned((_declared(p), defaults[p["has_default"]]) for p in facts["parameters"])
    yield "Rows", aligned(_index_map(layout.rows, whole))
    yield "Columns", aligned(_index_map(layout.columns, whole))
    yield "Constant derivatives", aligned(_constant_terms(layout, values, whole))
    yield "Pattern", picture(layout)
    notes = (f"{e['name']}: {note}" for e in facts["equations"] for note in e["notes"])
    yield "Notes", [line for note in notes for line in _paragraph(note)]
    yield "Better as plain GAMS algebra", [line for text in _advice(facts) for line in _paragraph(text)]


def _functions(facts: dict[str, Any]) -> Iterator[Sequence[str]]:
    for f in facts["functions"]:
        arguments = ", ".join(map(_declared, f["arguments"]))
        yield f"{f['name']}({arguments})", _DERIVATIVES[f["derivatives"]], f["description"]


def report(manifest: Manifest, constants: Floats | None = None, whole: bool = False) -> str:
    """Write the report. `constants` has a number for each entry of the pattern; `whole` lists everything."""
    facts = summary(manifest)
    built = f"{manifest.backend} back end, host {manifest.host}, for {', '.join(manifest.libraries)}"
    if isinstance(manifest, FunctionManifest):
        sizes = _count(len(manifest.functions), "function")
        sections = [("Functions", aligned(_functions(facts)))]
    else:
        sizes = (
            f"{_count(facts['rows'], 'row')}, {_count(facts['columns'], 'variable')}, "
            f"{_count(facts['terms'], 'term')} ({facts['constant_terms']:,} constant); "
            f"{_DERIVATIVES[1 + facts['second_derivatives']]}"
        )
        sections = list(_sections(facts, manifest.layout, constants, whole))
    if manifest.backend == "auto":
        where = {"native": "native code", "embedded": "embedded Python"}
        runs = ((name, where[each.backend], each.reason) for name, each in manifest.placements.items())
        sections.insert(1, ("Where each runs", aligned(runs)))
    lines = [f"{manifest.name}: {sizes}", f"Build {manifest.fingerprint}: {built}"]
    for title, body in sections:
        lines += ["", title, *(f"  {line}".rstrip() for line in body)] if body else []
    return "\n".join(lines)
