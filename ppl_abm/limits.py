"""The most that ppl-abm takes on. Each limit is far above real use, and refused with its reason."""

from __future__ import annotations

from dataclasses import dataclass

from ppl_abm.errors import InputError

YEAR = 365.25 * 86_400


@dataclass(frozen=True)
class Limit:
    most: float
    what: str
    advice: str

    def check(self, amount: float, where: object = None) -> None:
        """`where` is the file or the setting to name in the refusal."""
        if amount > self.most:
            shown = f"{amount:,.0f}" if amount < 1e15 else f"{amount:.3g}"
            cause = f"{shown} {self.what} is over the limit of {self.most:,.0f}; {self.advice}"
            raise InputError(cause if where is None else f"{where}: {cause}")


SPLIT = "split the input, or give it to `track -` as a feed"

FILE_BYTES = Limit(2e9, "bytes", SPLIT)
ROWS = Limit(20e6, "rows", SPLIT)
ARCHIVE_BYTES = Limit(1e9, "bytes when unpacked", SPLIT)
ARCHIVE_FILES = Limit(1e6, "files", "join them into one table")
PEOPLE_AT_ONCE = Limit(20_000, "readings at one time", "is the time column right?")
COUNT = Limit(1e7, "people in one count", "is the count column right?")
FLOOR_METRES = Limit(20_000, "metres across", "are the coordinates in metres? See --unit")
TIME_SPAN = Limit(30, "years of readings", "are the times in seconds? See --time-unit")
PARTICLE_PEOPLE = Limit(20e6, "particles x people at once", "use fewer --particles or --chains")

MOST_SWEEPS = 4096  # of the correspondence sampler, between two draws
LEAST_NOISE = 1e-6  # of a sensor: a filter needs a density
FARTHEST = 1e9  # beyond any map's coordinates, and far short of overflow when squared
LATEST = 1e11  # seconds; the year 5138 as a Unix time, and 1973 if that is in milliseconds


def check_particles(particles: int, people: int, chains: int = 1) -> None:
    """`people` is the most who are followed at once."""
    PARTICLE_PEOPLE.check(particles * people * chains)


def check_floor_size(bounds: tuple[float, float, float, float], where: object = None) -> None:
    left, bottom, right, top = bounds
    FLOOR_METRES.check(max(right - left, top - bottom), where)
