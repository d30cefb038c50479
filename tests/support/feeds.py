"""Streams that come in pieces, and the made-up feeds that each show a fault."""

import io
from pathlib import Path

CASES = Path(__file__).parent / "feed_cases"


class LineByLine(io.BytesIO):
    def read1(self, _size):
        return self.readline()


def listed(readings):
    return [(each.time, list(each.ids), each.values.tolist()) for each in readings]
