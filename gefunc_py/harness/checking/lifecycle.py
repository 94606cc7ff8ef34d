"""Checks that load, end and restart a library, and the finding for a failure that ends its process."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from gefunc_py.harness.checking import history
from gefunc_py.harness.checking.probe import CannotGoOn, Probe, Sample
from gefunc_py.harness.mock import protocol
from gefunc_py.harness.mock.process import HostDied

_CAUSES = {
    "crash": "Look for an index outside an array, a null pointer, or a failed assertion.",
    "hang": "Look for a loop that does not end at this point. If the call is just slow, raise --timeout.",
    "exit": "exit() and Fortran's STOP end GAMS's solver too. Send a message and return 1 or 2.",
}
_SHORT_ICNTR = 40


def note_death(probe: Probe, error: HostDied, cause: str, fault: bool) -> None:
    in_row = error.call.startswith(("mode 3", "mode 4", "mode 5"))
    row, x = (error.words[2] - 1, probe.last_point) if in_row else (None, None)
    probe.note(error.kind, str(error), cause or _CAUSES[error.kind], fault, row=row, x=x, call=error.call)


def check_exports(probe: Probe) -> None:
    exports = probe.loaded.exports
    if exports == ("gefunc2",):
        text = "The library exports gefunc2 and not gefunc."
        probe.note("missing_export", text, "Export both: a host may look for either.")
    if exports:
        return
    content = probe.problem.library.read_bytes()
    cause = (
        "Name the function gefunc, do not make it static, and export it (__declspec(dllexport) on Windows)."
    )
    if re.search(rb"_Z\d+gefunc|\?gefunc2?@@", content):
        cause = 'C++ has changed its name. Declare it extern "C".'
    elif re.search(rb"\0(gefunc_|GEFUNC)\0|_MOD_gefunc", content):
        cause = 'Fortran has changed its name. Declare it with bind(c, name="gefunc").'
    probe.note("missing_export", "The library exports neither gefunc nor gefunc2.", cause)
    raise CannotGoOn


def check_reloaded(probe: Probe, base: Sample, start: Sample) -> None:
    """Load a fresh copy, and give it the points in the other order and no mode 4, as Ipopt would."""
    had_constants = probe.has_constants
    probe.terminate()
    probe.loaded.unload()
    probe.loaded = probe.loaded.host.load(probe.problem.library, probe.pattern)
    probe.loaded.listener = probe.on_message
    probe.initialise()
    fresh = history.settled(probe, base.x)
    if had_constants and not history.matches(probe, base, fresh):
        probe.sample(np.full(probe.n, np.nan), mode=protocol.CONSTANTS, dofunc=False)
        if history.matches(probe, base, history.settled(probe, base.x)):
            cause = "Ipopt never calls mode 4. Prepare in mode 1 whatever mode 3 needs."
            history.compare(probe, base, fresh, "needs_mode_4", "when mode 4 has not been called", cause)
    when = "when another point has come before it, than in a newly loaded library"
    history.compare(probe, fresh, base, "stale_cache", when, history.STALE)
    history.compare(probe, start, history.settled(probe, start.x), "stale_cache", when, history.STALE)


def check_second_solve(probe: Probe, base: Sample) -> None:
    """Start again without unloading, as solveLink=5 does, through the other entry point if any."""
    before = probe.declared_constants, probe.offers_products
    probe.terminate()
    probe.loaded.entry = "gefunc2" if "gefunc2" in probe.loaded.exports else "gefunc"
    probe.initialise()
    if (probe.declared_constants, probe.offers_products) != before:
        text = (
            f"Mode 1 sets ConstDeriv and HVProd to {before[0]} and {before[1]:d} in the first solve, and to "
            f"{probe.declared_constants} and {probe.offers_products:d} in the second."
        )
        probe.note("second_solve", text, "Set them in every mode 1, and reset any counter.")
    cause = "Mode 1 must set up everything again, since mode 2 does not unload the library."
    when = f"in a second solve in the same process, through {probe.loaded.entry}"
    history.compare(probe, base, probe.sample(base.x, dodrv=True), "second_solve", when, cause)
    through = " and ".join(probe.loaded.exports)
    probe.notes.checked.append(f"Repeated solves, with and without unloading, through {through}.")


def check_null_arrays(probe: Probe) -> None:
    probe.terminate(arrays=False)
    probe.initialise(arrays=False)


def check_short_icntr(probe: Probe, callback: bool) -> None:
    """Initialise with a short icntr. Only writes outside it are faults, since a path may not fit."""
    probe.terminate()
    loaded = probe.loaded
    loaded.callback, loaded.length, loaded.entry = callback, _SHORT_ICNTR, loaded.exports[0]
    loaded.listener = lambda message: None
    loaded.paths = {}
    reply = loaded.initialise(arrays=True)
    probe.inspect_reply(replace(reply, code=0), protocol.INITIALISE, "")
    loaded.length = 1024
    if not reply.code and not reply.icntr[protocol.Slot.GETFIL]:  # otherwise there is nothing to end
        loaded.terminate(arrays=True)


def finish(probe: Probe) -> None:
    if probe.is_initialised:
        probe.terminate()
    probe.loaded.host.process.finish()
    if printed := probe.loaded.host.output.strip():
        text = f"The library prints to standard output or standard error: {printed.splitlines()[0][:80]!r}"
        probe.note("prints", text, "Some hosts crash on that. Use the message callback.", fault=False)
