"""This module finds what the native back end cannot compile, and tells the user."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from gefunc_py.analysis.result import Kernel
from gefunc_py.backends.hidden_callbacks import refuse_hidden_callbacks
from gefunc_py.backends.native.tensor.graph import Unsupported
from gefunc_py.errors import GefuncError, Origin
from gefunc_py.jaxpr.basics import box_of, is_callback, origin, walk
from gefunc_py.jaxpr.primitives import facts


class Refusal(GefuncError):
    """The embedded back end can run what the native one cannot. `cause` is a sentence that says why."""

    def __init__(self, cause: str, place: Origin | None = None) -> None:
        advice = (
            "Embedded Python can run it: use --backend auto, which is the default, or --backend embedded."
        )
        super().__init__(f"{cause}. {advice}", place)
        self.cause, self.place = cause, place


def refuse_python(kernels: Iterable[Kernel], owner: str) -> None:
    for eqn in walk([eqn for kernel in kernels for eqn in kernel.jaxpr.eqns]):
        if is_callback(eqn) or facts(eqn).python or eqn.primitive.name == "spsolve":
            what = "a black box" if box_of(eqn) else eqn.primitive.name
            raise Refusal(f"{owner} uses {what}, which needs Python", origin(eqn))


@contextmanager
def explaining(kernel: Kernel, owner: str) -> Iterator[None]:
    """Turn any failure to compile a kernel into an error with a remedy."""
    try:
        yield
    except GefuncError:
        raise
    except Unsupported as error:
        if "callback" in str(error):
            refuse_hidden_callbacks(kernel.jaxpr.jaxpr)
        raise Refusal(
            f"{owner} uses {error}, which the native back end cannot compile", error.origin
        ) from None
    except Exception as error:  # a newer JAX may write what the reader has never seen
        raise Refusal(f"The native back end failed on {owner} ({type(error).__name__}: {error})") from error
