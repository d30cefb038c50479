"""The most that ppl-abm takes on. Each limit is far above real use, and refused with its reason."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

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
            shown = f"{amount:,.0f}" if round(amount) > self.most else f"{amount:,.10g}"
            shown = shown if amount < 1e15 else f"{amount:.3g}"
            cause = f"{shown} {self.what} is over the limit of {self.most:,.0f}; {self.advice}"
            raise InputError(cause if where is None else f"{where}: {cause}")


SPLIT = "split the input, or give it to `track -` as a feed"
FEWER = "use fewer --particles or --chains"

FILE_BYTES = Limit(2e9, "bytes", SPLIT)
ROWS = Limit(20e6, "rows", SPLIT)
ARCHIVE_BYTES = Limit(1e9, "bytes when unpacked", SPLIT)
ARCHIVE_FILES = Limit(1e6, "files", "join them into one table")
PEOPLE_AT_ONCE = Limit(20_000, "readings at one time", "is the time column right?")
COUNT = Limit(1e7, "people in one count", "is the count column right?")
FLOOR_METRES = Limit(20_000, "metres across", "are the coordinates in metres? See --unit")
DRAWN_PARTS = Limit(500_000, "parts of a drawing", "freeze the layers that hold no walls")
EVENTS = Limit(200_000, "rows of a timetable", "list one day, by its times alone")
TIME_SPAN = Limit(30, "years of readings", "are the times in seconds? See --time-unit")
PARTICLE_PEOPLE = Limit(20e6, "particles x people at once", FEWER)

# At the peak of an SMC update of concourse, for one particle of one person, and more for each gate.
SAMPLE_BYTES, GATE_BYTES = 650, 20
UNSAMPLED = 128  # a Kalman filter's points for a person weigh about as much as so many particles

MOST_SWEEPS = 4096  # of the correspondence sampler, between two draws
LEAST_NOISE = 1e-6  # of a sensor: a filter needs a density
FARTHEST = 1e9  # beyond any map's coordinates, and far short of overflow when squared
LATEST = 1e11  # seconds; the year 5138 as a Unix time, and 1973 if that is in milliseconds


def check_particles(particles: int, people: int, chains: int = 1) -> None:
    """`people` is the most who are followed at once."""
    PARTICLE_PEOPLE.check(particles * people * chains)


def check_memory(samples: int, people: int, gates: int, room: float) -> None:
    """Refuse to follow so many people, with so many samples of each, in `room` bytes."""
    if (needed := samples * people * (SAMPLE_BYTES + GATE_BYTES * gates)) > room:
        raise InputError(
            f"{samples:,} samples of each of {people:,} people would take about "
            f"{needed / 1e9:.1f} GB, and there is room for {room / 1e9:.1f}; {FEWER}"
        )


def memory_allowed() -> float:
    """Bytes: the least of the machine's memory, a container's, and what `ulimit` leaves."""
    bounds = [math.inf]
    with suppress(AttributeError, ValueError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            bounds.append(int(Path("/sys/fs/cgroup", file).read_text()))
    with suppress(ImportError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                bounds.append(cap - int(used) * resource.getpagesize())
    return min(bounds)


@contextmanager
def within_memory(advice: str) -> Iterator[None]:
    """For what no estimate foresaw, such as a user's model that is large in itself."""
    try:
        yield
    except Exception as error:
        # Torch has no class of its own for this, and a model's errors come wrapped.
        signs = ("can't allocate memory", "bad_alloc", "MemoryError")
        if isinstance(error, MemoryError) or any(sign in str(error) for sign in signs):
            raise InputError(f"there is not enough memory for this; {advice}") from None
        raise


def check_floor_size(bounds: tuple[float, float, float, float], where: object = None) -> None:
    left, bottom, right, top = bounds
    FLOOR_METRES.check(max(right - left, top - bottom), where)
