"""The options that `load`, `check` and the commands share. `gefunc_py.load` explains each one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from gefunc_py.errors import GefuncError


def require_time_limit(seconds: float | None) -> None:
    if seconds is not None and not seconds > 0:
        raise GefuncError(f"The time limit is {seconds}. Give a positive number of seconds.")


@dataclass(frozen=True, eq=False)
class LoadOptions:
    pattern: Any = None
    start: Any = None
    lower: Any = None
    upper: Any = None
    data: Any = None
    scratch: Any = ()
    timeout: float | None = None
    like: str = "conopt"

    def __post_init__(self) -> None:
        require_time_limit(self.timeout)
        if self.like not in ("conopt", "ipopt"):
            raise GefuncError(f"The host cannot behave like {self.like!r}. Choose conopt or ipopt.")
