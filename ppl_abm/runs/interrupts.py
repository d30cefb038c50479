"""Holds back Ctrl-C until the reading in hand has been taken in."""

import signal
import threading
from collections.abc import Iterable, Iterator
from types import FrameType
from typing import Any, Self, TypeVar

Item = TypeVar("Item")
# A batch system or a service manager stops a job with the second.
SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _StopWaiting(BaseException):
    pass


class Interrupts:
    """Inside it, a first signal only ends `until_asked`. A second raises `KeyboardInterrupt`."""

    def __init__(self) -> None:
        self.asked = False
        self._waiting = False
        self._handlers: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._ask) for number in SIGNALS}
        return self

    def __exit__(self, *_error: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def until_asked(self, items: Iterable[Item]) -> Iterator[Item]:
        remaining = iter(items)
        while True:
            try:
                try:
                    self._waiting = True
                    if self.asked:
                        return
                    item = next(remaining)
                finally:
                    self._waiting = False
            except (StopIteration, _StopWaiting):
                return
            yield item

    def _ask(self, _number: int, _frame: FrameType | None) -> None:
        if self.asked:
            raise KeyboardInterrupt
        self.asked = True
        if self._waiting:
            raise _StopWaiting
