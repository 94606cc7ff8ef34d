"""The state of a black box during a solve: its executor, its cache of results, and its failures."""

from __future__ import annotations

import traceback
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

from gefunc_py.callbacks.differences import Noise
from gefunc_py.callbacks.messages import log, without_warnings
from gefunc_py.callbacks.pickling import Job, Task

# (None, a result), or the name and the text of an exception, which may not itself survive pickling.
Record = tuple[str | None, Any]
UNDEFINED = "CannotEvaluate"

_MEMORY, _BYTES_A_RECORD = 16 << 20, 400  # for the results of recent points
_MOST_REASONS = 10  # in the log of one solve


class BoxOptions(NamedTuple):
    jacobian: Callable[..., Any] | None
    hessian: Callable[..., Any] | str | None
    complex_step: bool
    vectorized: bool
    cannot_evaluate: tuple[type[Exception], ...]


def _attempt(function: Callable[..., Any], excused: tuple[type[Exception], ...], *arguments: Any) -> Record:
    try:
        if not any(argument.dtype.kind == "c" for argument in arguments):
            return None, function(*arguments)
        with without_warnings():
            return None, function(*arguments)
    except (Exception, SystemExit) as error:
        if any(kind.__name__ == UNDEFINED for kind in type(error).__mro__):
            return UNDEFINED, str(error)
        if isinstance(error, excused):
            return UNDEFINED, f"{type(error).__name__}: {error}"
        return type(error).__name__, "".join(traceback.format_exception(error))


def _size_in_bytes(record: Record) -> int:
    return _BYTES_A_RECORD + (len(record[1]) if record[0] else record[1].nbytes)


class Box:
    """A black box's functions, and the state that they have for the length of one solve."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        options: BoxOptions,
        make_executor: Callable[[], Any] | None,
    ) -> None:
        self.name, self.function, self.options, self.make_executor = name, function, options, make_executor
        self.close()

    def __reduce__(self) -> Any:
        """Leave out what was learnt during the build, which must not enter the library or fingerprint."""
        return Box, (self.name, self.function, self.options, self.make_executor)

    def open(self, executor: Any, fails_by_case: bool = False) -> None:
        """Begin a solve. `fails_by_case` says that a NaN result reaches every row that depends on it."""
        self.close()
        self.executor, self.fails_by_case, self._budget = executor, fails_by_case, _MEMORY

    def close(self) -> None:
        """Forget all that the solve has cached or learnt."""
        self.executor = None
        self.analytic = self.options.complex_step  # until the complex step is seen to fail
        self.active: set[int] = set()  # the positions of the arguments that the build has differentiated
        self.latest: dict[Any, Any] = {}  # for each callback of values, the first case of its latest call
        self.noise: dict[object, Noise] = {}
        self.fails_by_case = self.warned = self.has_worked = self.cases_were_compared = False
        self._tasks: dict[int, Task] = {}
        self._recent: OrderedDict[Hashable, Record] = OrderedDict()
        self._reasons: set[str] = set()
        self._held = self._budget = 0

    def given(self, order: int) -> Any:
        """Return the function (order 0), or what the user gave as `jacobian` (1) or `hessian` (2)."""
        return (self.function, self.options.jacobian, self.options.hessian)[order]

    def call(self, cases: Sequence[Sequence[Any]], order: int) -> list[Record]:
        """Call the user's function of this order with each case's arguments."""
        task = partial(_attempt, self.given(order), self.options.cannot_evaluate)
        if self.executor is None:
            return [task(*arguments) for arguments in cases]
        shared = self._tasks.setdefault(order, Task(task))
        futures = [self.executor.submit(Job(shared, arguments)) for arguments in cases]
        return [future.result() for future in futures]

    def recall(self, keys: Sequence[Hashable], compute: Callable[[list[int]], list[Record]]) -> list[Record]:
        """Return the record for each key. `compute` gets the positions of the keys that are not cached."""
        missing = {key: k for k, key in enumerate(keys) if key not in self._recent}
        for key, record in zip(missing, compute(list(missing.values())) if missing else (), strict=True):
            self._recent[key] = record
            self._held += _size_in_bytes(record)
        for key in keys:
            self._recent.move_to_end(key)
        records = [self._recent[key] for key in keys]
        if self._budget:  # room for this point's values and derivatives, however large they are
            self._budget = max(self._budget, 4 * sum(map(_size_in_bytes, records)))
        while self._held > self._budget:
            self._held -= _size_in_bytes(self._recent.popitem(last=False)[1])
        return records

    def log_reason(self, reason: str) -> None:
        """Say why a case has no value. The front, which sees only its NaN, names the rows."""
        if reason not in self._reasons and len(self._reasons) < _MOST_REASONS:
            self._reasons.add(reason)
            log(f"{self.name}: {reason[:1000] or 'no value at this point'}", status=True)
