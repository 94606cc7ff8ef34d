"""Caches the library's results at one point, since several checks ask for the same ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from gefunc_py.harness.numerics.sparse_function import Evaluator
from gefunc_py.layout import Floats


class CachedEvaluator:
    """Caches the results at the point given to `keep`. It knows arrays by their identity."""

    def __init__(self, library: Evaluator) -> None:
        self.values: Callable[..., Floats] = partial(self._call, library.values)
        self.jacobian: Callable[..., tuple[Floats, Floats]] = partial(self._call, library.jacobian)
        self.product: Callable[..., Floats] = partial(self._call, library.product)
        self._point: Floats | None = None
        self._results: dict[tuple[str, int], Any] = {}

    def keep(self, x: Floats) -> None:
        self._point, self._results = x, {}

    def _call(self, method: Callable[..., Any], x: Floats, *more: Floats) -> Any:
        if x is not self._point:
            return method(x, *more)
        key = method.__name__, id(more[0] if more else x)
        if key not in self._results:  # The vector is held too, so that no other array can take its id.
            self._results[key] = method(x, *more), more
        return self._results[key][0]
