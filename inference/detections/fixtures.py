"""Notices what is detected in one place for long, and was never seen to come there.

It may be a false detection that recurs, or an agent that has not moved. Only the user can tell.
"""

import math
from dataclasses import dataclass, replace

from inference.compiled import Array
from inference.detections.sensing import DetectionSensor
from inference.errors import Approximation

REACH = 4.0  # of the sensor's noise
LOST_FOR = 1 / 4  # of `longest_still`: how long an id that is not detected is remembered
SMOOTHING = 0.3  # the weight of the latest detection, so that one wild error is not a move


@dataclass(frozen=True)
class Sighting:
    place: Array
    origin: Array | None
    """Where it was first detected; None once it has left there, or has been warned of."""
    detected: float = 0.0
    silent: float = 0.0
    """For how long it has been detected in all, and for how long it has not been."""


def fixtures(
    sensor: DetectionSensor, before: dict[int, Sighting], dt: float, seen: dict[int, Array]
) -> tuple[dict[int, Sighting], list[Approximation]]:
    """Each id's sighting after a frame in which those of `seen` were detected, and any warnings."""
    reach, longest, found = REACH * sensor.noise, sensor.longest_still, []
    kept = {n: old for n, old in before.items() if old.silent + dt < LOST_FOR * longest}
    after = {n: replace(old, silent=old.silent + dt) for n, old in kept.items() if n not in seen}
    lost = list(after.values())
    for number, place in seen.items() if longest else ():
        if not (old := kept.get(number)):  # in the place of a lost id, it has that one's past
            near = [each for each in lost if math.dist(place, each.place) < reach / 2]
            old = min(near, key=lambda each: each.silent, default=Sighting(place, place))
        place = SMOOTHING * place + (1 - SMOOTHING) * old.place
        still = old.origin is not None and math.dist(place, old.origin) < reach
        if still and old.detected >= longest:
            where, still = f"({', '.join(f'{x:.1f}' for x in place)})", False
            said = f"id {number} has been detected at {where} for {old.detected:.0f} s, and was "
            said += f"never seen to move; if it is false, {sensor.masking}"
            found.append(Approximation("fixture", where, None, said))
        detected = old.detected + dt * (number in kept)
        after[number] = Sighting(place, old.origin if still else None, detected)
    return after, found
