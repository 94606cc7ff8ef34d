"""The user's settings for a check, which stand for the options of CONOPT's debugger."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real

from gefunc_py.errors import GefuncError

_CONOPT_STEP = 1e-7


@dataclass(frozen=True)
class Settings:
    debug_every: int = -1  # Lkdebg
    max_findings: int = 10  # Lfderr
    max_curvature: float = 0.0  # Rtmxj2
    zero_noise: float = 1e-14  # Rtzern

    @property
    def allowance(self) -> float:
        """The absolute error in a derivative that passes, as it would in CONOPT's one-sided difference."""
        return self.max_curvature * _CONOPT_STEP

    def __post_init__(self) -> None:
        for name, kind, least, wanted in (
            ("debug_every", Integral, -1, "-1 (at the start), 0 (never) or a number of points"),
            ("max_findings", Integral, 1, "a whole number from 1 up"),
            ("max_curvature", Real, 0, "a finite number from 0 up"),
            ("zero_noise", Real, 0, "a finite number from 0 up"),
        ):
            value = getattr(self, name)
            if not isinstance(value, kind) or not least <= float(value) < math.inf:
                raise GefuncError(f"The option {name} is {value!r}. Give {wanted}.")
