"""A table that grows at its end, and that other tables point into."""

from __future__ import annotations

import numpy as np


class Pool(bytearray):
    """It holds either texts or integers. Each method appends to it, and returns where the new part starts."""

    def text(self, word: bytes) -> int:
        self.extend(word + b"\0")
        return len(self) - len(word) - 1

    def integers(self, values: object) -> int:
        start = len(self) // 4
        self.extend(np.asarray(values, "<i4").tobytes())
        return start
