"""A GAMSPy model that passes the parameters to its library before each solve."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any

import gamspy

from gefunc_py.errors import GefuncError


class SendingModel(gamspy.Model):
    """The model that `Attachment.model` makes. It solves on this machine only."""

    def __init__(self, send: Callable[[], None], *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._send_parameters = send

    @functools.wraps(gamspy.Model.solve)
    def solve(self, *arguments: Any, **options: Any) -> Any:
        given = inspect.signature(super().solve).bind(*arguments, **options).arguments
        if (backend := given.get("backend", "local")) != "local":
            raise GefuncError(
                f"{self.name} cannot be solved with backend={backend!r}: the library and its data stay on "
                "this machine. Solve it locally. GAMS Engine can run a GAMS model that includes the build's "
                ".inc file, with a native library for linux-x86_64 beside it."
            )
        # Inside a gamspy.Loop, records may be out of reach. The guard then stops a solve on stale data.
        with contextlib.suppress(gamspy.exceptions.ValidationError):
            self._send_parameters()
        return super().solve(*arguments, **options)
