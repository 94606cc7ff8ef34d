"""The rules that GAMS has for identifiers and labels."""

from __future__ import annotations

import re
from collections.abc import Container, Iterable

MAX_LENGTH = 63

# With the words that only $onEnd reserves, as a model may switch it on and GAMSPy refuses them.
RESERVED = frozenset(
    """abort acronym acronyms alias all and binary break card continue diag display do else elseif endfor
    endif endloop endwhile eps eq equation equations execute execute_load execute_loaddc
    execute_loadhandle execute_loadpoint execute_unload execute_unloaddi execute_unloadidx file files
    for free function functions gdxload ge gt if inf integer le logic loop lt maximizing minimizing
    model models na ne negative no nonnegative not option options or ord parameter parameters positive
    procedure procedures prod put put_utilities put_utility putclear putclose putfmcl puthd putheader
    putpage puttitle puttl repeat sameas sand scalar scalars semicont semiint set sets singleton smax
    smin solve sor sos1 sos2 sum system table tables then undf until using variable variables while xor
    yes""".split()  # noqa: SIM905
)


def identifier_problem(name: object, reserved: Container[str] = RESERVED) -> str | None:
    """Return why GAMS would refuse this name, with the remedy, or None if it is valid."""
    if not isinstance(name, str):
        return f"A name must be a string, not {type(name).__name__}."
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        return f"{name!r} is no GAMS name. Start with a letter, and use only A-Z, a-z, digits and _."
    if len(name) > MAX_LENGTH:
        return f"{name!r} has {len(name)} characters, and GAMS allows {MAX_LENGTH}. Shorten it."
    if name.lower() in reserved:
        return f"{name!r} is a reserved word in GAMS. Choose another name."
    return None


def label_problem(label: str) -> str | None:
    """Return why GAMS would refuse or change this label, with the remedy, or None if it is valid."""
    if not label or label != label.strip():
        return f"The label {label!r} is empty or has blanks at an end, which GAMS drops. Remove them."
    if len(label.encode()) > MAX_LENGTH:
        return f"The label {label!r} is longer than the {MAX_LENGTH} bytes that GAMS allows. Shorten it."
    if not label.isprintable():
        return f"The label {label!r} has a control character, which GAMS cannot take. Remove it."
    if "'" in label and '"' in label:
        return f"The label {label!r} has both kinds of quote, so GAMS cannot quote it. Remove one kind."
    if re.search(r"%\d|%([A-Za-z][\w.]*)?%", label):
        return f"GAMS substitutes for %1 and %name% even in quotes, so {label!r} cannot be a label. Drop a %."
    return None


def unique_name(wanted: str, taken: Iterable[str]) -> str:
    """Return a valid identifier like `wanted` that differs from all of `taken`, ignoring case."""
    used = {name.lower() for name in taken} | RESERVED
    name, count = wanted[:MAX_LENGTH], 1
    while name.lower() in used:
        count += 1
        name = f"{wanted[: MAX_LENGTH - len(str(count))]}{count}"
    return name


class UniqueNames:
    """Makes valid identifiers that differ from those that are taken, and from each other."""

    def __init__(self, taken: Iterable[str]) -> None:
        self.taken = set(taken)

    def new(self, wanted: str) -> str:
        self.taken.add(name := unique_name(wanted, self.taken))
        return name
