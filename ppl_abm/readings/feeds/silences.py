"""When a feed has been quiet for so long that its last time must be complete.

Only time spent waiting for the stream counts, so a slow filter never makes a row late.
"""

import io
import os
import select
import socket
import statistics
import time
from collections import deque
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

LOOK = 0.25  # seconds between two looks at a quiet stream
# Seconds of silence: at least, until a gap between times is known, and in the middle of a line,
# where the sender's buffer is likely to be holding the rest.
LEAST, AT_FIRST, MID_LINE = 3.0, 10.0, 60.0
USUAL_WAITS = 2
LONGEST_PAUSE = 120.0  # between rows of one time; a longer one was an outage, and teaches nothing


class Silence(NamedTuple):
    seconds: float
    mid_line: bool = False


def silences(stream: BinaryIO) -> Iterator[Silence]:
    """Yield the waits until there is data. It ends at once for a stream that cannot be polled."""
    raw: object = stream.raw if isinstance(stream, io.BufferedReader) else stream
    ready = not isinstance(raw, socket.SocketIO if os.name == "nt" else io.FileIO | socket.SocketIO)
    while not ready:
        began = time.monotonic()
        try:
            ready = bool(select.select([stream], [], [], LOOK)[0])
        except ValueError:  # its number is too high for `select`
            return
        yield Silence(time.monotonic() - began)


class Patience:
    def __init__(self) -> None:
        self.clock = 0.0
        """The seconds waited in all."""
        self._time: float | None = None
        self._first_row = self._last_row = 0.0
        self._gaps: deque[float] = deque(maxlen=5)
        self._pauses: deque[float] = deque(maxlen=5)
        self._sent: deque[int] = deque([0], maxlen=6)

    def hear(self, time: float, lines: int) -> None:
        """Note that a row has come for the newest time, which now has so many lines."""
        if time != self._time:
            if self._time is not None:
                self._gaps.append(self.clock - self._first_row)
                self._sent.append(0)
            self._time, self._first_row = time, self.clock
        elif LEAST / USUAL_WAITS < (pause := self.clock - self._last_row) < LONGEST_PAUSE:
            self._pauses.append(pause)
        self._last_row, self._sent[-1] = self.clock, lines

    def runs_out(self, silence: Silence, wait: float) -> bool:
        self.clock += silence.seconds
        *before, now = self._sent
        usual = USUAL_WAITS * statistics.median_low(self._gaps) if self._gaps else AT_FIRST
        patience = max(LEAST, USUAL_WAITS * max(self._pauses, default=0))
        if len(before) < 2 or now < min(before):  # a usual sender may have yet to report
            patience = max(patience, usual)
        elif now >= max(before):
            patience = LOOK / 2
        return self.clock - self._last_row > max(patience, wait, MID_LINE * silence.mid_line)
