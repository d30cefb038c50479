"""Whether each source is working, and whether it agrees with the others."""

import math
from collections.abc import Iterable, Iterator, Mapping

from inference.compiled import Array
from inference.errors import Approximation
from inference.filtering.estimate import SourceHealth
from inference.fusion.source import Share, SourceState

SILENT_FRAMES, SURELY = 2, 0.95
EVEN_GAPS, MOST_SLACK = 3, 4
# Sources disagree when, after so many trials, these are passed.
ENOUGH_TRIALS, LEAST_SHARED, MOST_SURPRISE, MOST_IMBALANCE = 40, 0.4, 5.0, 2.5
MOST_BACKWARDS, ENOUGH_BACKWARDS = 0.15, 5  # a share of those counted, and a number beyond it


def of_camera(state: SourceState, error: Array, offset: Array) -> SourceHealth:
    silent = state.working < 1 - SURELY and not 0 < state.empty_frames < SILENT_FRAMES
    shared = state.shared
    odd = shared.trials > ENOUGH_TRIALS and shared.successes < LEAST_SHARED * shared.trials
    noise = float(error.diagonal().mean() ** 0.5)
    return SourceHealth(silent, odd, state.detection, noise, offset.tolist())


def of_counter(state: SourceState, time: float, flows: Iterable[Share]) -> SourceHealth:
    """`flows` are those of its doors out."""
    longest = max(state.gaps, default=math.inf)
    # Until its gaps prove even, it may be one that sends only when someone passes.
    slack = min(longest / state.period, MOST_SLACK) if len(state.gaps) >= EVEN_GAPS else MOST_SLACK
    late = time - state.last_frame > (1 + SILENT_FRAMES) * slack * longest
    totals = [*map(sum, zip((0, 0), *((f.successes, f.trials) for f in flows), strict=True))]
    uneven = max(totals) > MOST_IMBALANCE * min(totals) + ENOUGH_TRIALS
    surprised = state.surprise.mean(1) > MOST_SURPRISE and state.surprise.trials > 2
    return SourceHealth(late or not state.working, uneven or surprised)


def disagreements(
    source: str, state: SourceState, health: SourceHealth, lags: Mapping[str, float], time: float
) -> Iterator[Approximation]:
    """`lags` are how far its clock is ahead of other sources'."""
    causes = {}
    for other, lag in lags.items():
        causes["clock", source] = (
            f"sees agents pass the same places {'later' if lag > 0 else 'earlier'} than '{other}' "
            f"does, so its clock seems about {abs(lag):.2g} s {'ahead' if lag > 0 else 'behind'}. "
            "Check the two clocks, and then the coordinates. Other warnings may be due to this"
        )
    for door, share in state.backwards.items():
        if share.successes > MOST_BACKWARDS * share.trials + ENOUGH_BACKWARDS:
            causes["swapped door", f"{source} {door}"] = (
                f"counts agents in at '{door}' when they are seen to leave, or out when they are "
                "seen to come. That door's in and out are probably swapped"
            )
    if health.disagrees:
        causes["sources disagree", source] = (
            "has no id for most of the agents whom other sources read in its view, so some may be "
            "counted twice. Check its view, its coordinates and its clock"
            if health.offset
            else "counts far more or fewer than the others show. Check its places, and the share "
            "that it counts"
        )
    said = f"at time {time:.10g}, sources disagree: '{source}'"
    return (Approximation(*key, time, f"{said} {cause}") for key, cause in causes.items())
