"""Joins the readings of phones to the counts that were read at the same time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from inference import Reading


def in_step(
    readings: Iterable[Reading], phones: Iterable[Reading], past_the_end: bool = True
) -> Iterator[Reading]:
    """Merge two sensors' readings by time. Each is yielded as soon as the first sensor's has come.

    For a feed, `past_the_end` is false: it may be resumed, so its phones must not run ahead.
    """
    import torch  # not at the top: a bad file is refused without waiting for it

    from inference import Reading

    waiting: Iterator[Reading] = (reading for reading in phones if len(reading.values))
    phone, nothing = next(waiting, None), torch.zeros(0, dtype=torch.float64)
    last = -math.inf
    for reading in readings:
        if reading.time < last:  # a feed has come back from a wrong clock
            waiting = iter([p for p in phones if len(p.values) and p.time >= reading.time])
            phone = next(waiting, None)
        last = reading.time
        while phone and phone.time < reading.time:
            yield Reading(phone.time, (), nothing, phone)
            phone = next(waiting, None)
        together = phone is not None and phone.time == reading.time
        yield replace(reading, beside=phone) if together else reading
        if together:
            phone = next(waiting, None)
    while phone and past_the_end:
        yield Reading(phone.time, (), nothing, phone)
        phone = next(waiting, None)
