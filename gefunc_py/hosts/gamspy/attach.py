"""Adds a built library to a GAMSPy container, and sends it the parameters."""

from __future__ import annotations

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gefunc_py import compat
from gefunc_py.errors import GefuncError
from gefunc_py.hosts.gams import guard, maps
from gefunc_py.hosts.gamspy.equations import EquationBuilder
from gefunc_py.hosts.gamspy.symbols import UserSymbols
from gefunc_py.layout import (
    Floats,
    Parameter,
)
from gefunc_py.manifest import EquationManifest, manifest_of
from gefunc_py.model.names import unique_name
from gefunc_py.readers.parameters import data_lines

if TYPE_CHECKING:
    import gamspy


@dataclass(frozen=True, eq=False)
class Attachment:
    """A library's equations in a container. Call `model`, or pass the fields to `gamspy.Model` yourself.

    equations: the external equations, as a list of `gamspy.Equation`.
    matches: for a complementarity problem, the variable that each equation is paired with. Otherwise None.
    external_module: the path of the library.
    """

    equations: list[gamspy.Equation]
    matches: (
        dict[gamspy.Equation | Sequence[gamspy.Equation], gamspy.Variable | Sequence[gamspy.Variable]] | None
    )
    external_module: str
    _sender: _Sender = field(repr=False)

    def send(self) -> None:
        """Pass the parameters to the library again. A plain `gamspy.Model` needs this after each change."""
        self._sender.send()

    def model(
        self,
        name: str | None = None,
        *,
        equations: Sequence[gamspy.Equation] = (),
        matches: Mapping[Any, Any] | None = None,
        problem: gamspy.Problem | str | None = None,
        **arguments: Any,
    ) -> gamspy.Model:
        """Make a `gamspy.Model` that passes the parameters to the library before each solve.

        It has the library's equations and pairs, and the `equations` and `matches` that are given. The
        problem is an MCP if there are pairs, and otherwise an NLP. Other arguments go to `gamspy.Model`.
        """
        from gefunc_py.hosts.gamspy.sending_model import SendingModel

        theirs = self._sender.theirs
        taken = {each.lower() for each in (*theirs.container.listSymbols(), *theirs.container.models)}
        pairs = {**(self.matches or {}), **(matches or {})}
        return SendingModel(
            self.send,
            theirs.container,
            name or unique_name(f"{theirs.prefix}_model", taken),
            equations=list({each.name: each for each in (*equations, *self.equations)}.values()),
            matches=pairs or None,
            problem=problem or ("MCP" if pairs else "NLP"),
            external_module=self.external_module,
            **arguments,
        )


def require_container(container: Any) -> Any:
    """Refuse anything but a container of GAMSPy, and return that package."""
    try:
        import gamspy
    except ImportError as error:
        raise GefuncError('GAMSPy is not installed. Run: pip install "gefunc-py[gamspy]"') from error
    if not isinstance(container, gamspy.Container):
        raise GefuncError(f"Expected a gamspy.Container, not {type(container).__name__}.")
    return gamspy


def attach_library(container: gamspy.Container, path: Path, symbols: Mapping[str, Any]) -> Attachment:
    manifest = manifest_of(path) if path.is_file() else None
    if manifest is None:
        raise GefuncError(f"{path} is no library with its manifest beside it. Build the model first.")
    if not isinstance(manifest, EquationManifest):
        raise GefuncError(f"{path} was built for {manifest.host}. Build it for the host gams.")
    theirs = UserSymbols(require_container(container), container, manifest, symbols)
    module = _quotable(path, Path(container.working_directory))
    values = theirs.current()
    sender = _Sender(theirs)
    sender.write(values)
    blocks = maps.blocks(manifest.layout)
    maker = EquationBuilder(theirs, sender.copies, guard.find_guard(theirs.layout, blocks))
    made = {block.rows: maker.equation(block) for block in blocks}
    matches = {
        equation: theirs.found[rows.complements] for rows, equation in made.items() if rows.complements
    }
    return Attachment(list(made.values()), matches or None, module, sender)


def _quotable(library: Path, spare: Path) -> str:
    """GAMSPy puts the path between apostrophes as it is, so one that holds an apostrophe needs a copy."""
    if "'" not in str(library):
        return str(library)
    if "'" in str(spare):
        raise GefuncError(f"GAMSPy cannot take the apostrophe in {library}. Build into another folder.")
    return str(shutil.copy(library, spare))


class _Sender:
    """Writes the library's data file, and keeps in the container the copies that the guard compares."""

    def __init__(self, theirs: UserSymbols) -> None:
        self.theirs = theirs
        self.file = compat.gamspy_scratch_directory(theirs.container) / f"{theirs.manifest.name}.dat"
        self.copies = {parameter: self.copy(parameter) for parameter in theirs.layout.parameters}

    def copy(self, parameter: Parameter) -> Any:
        """Find or make a parameter's copy. A module's attachments share one data file, and so one copy."""
        theirs, rank = self.theirs, parameter.dimension
        description = f"{parameter.name} as last sent to {theirs.manifest.name}"
        for earlier in theirs.container.getParameters():
            if earlier.description == description and earlier.dimension == rank:
                return earlier
        name = theirs.free_names().new(parameter.name, "sent")
        return theirs.gp.Parameter(theirs.container, name, ["*"] * rank, description=description)

    def send(self) -> None:
        for axis, theirs in self.theirs.sets.items():
            if axis.parents:
                self.theirs.labels_of(axis, theirs)  # refuses one that has changed since the attachment
        self.write(self.theirs.current())

    def write(self, current: Mapping[Parameter, Floats]) -> None:
        """Write the data. Until the copies and the file agree again, the library refuses the file."""
        lines = [f"* gefunc fingerprint {self.theirs.manifest.fingerprint}\n"]
        self.replace([*lines, "* gefunc unsent send()\n"])
        for parameter, values in current.items():
            lines += data_lines(parameter, values + 0.0)
            copy = self.copies[parameter]
            kept = copy.records
            if kept is None or self.theirs.values(parameter, kept).tobytes() != values.tobytes():
                copy.setRecords(self.theirs.table(parameter, np.arange(parameter.size), value=values))
        self.replace(lines)

    def replace(self, lines: Sequence[str]) -> None:
        staged = self.file.with_suffix(".new")
        staged.write_bytes("".join(lines).encode())
        staged.replace(self.file)
