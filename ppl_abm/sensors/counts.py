"""Sensors that say how many people are at a place, and not who."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike
from pyro.distributions import constraints
from scipy.special import gammaln, xlog1py, xlogy
from torch import Tensor

from inference import Array, Broadcasting, CountingSensor, Nodes, Places, State, real, seeded
from ppl_abm.errors import InputError, warn
from ppl_abm.scene.schema import WHOLE_FLOOR as WHOLE_FLOOR
from ppl_abm.scene.schema import CounterSettings, Point, Scene
from ppl_abm.scene.zones import NEEDS_ZONES, Zones, true_occupancy

Census = Callable[[State], Tensor]
"""How many people are truly at each counter, `[particles, counters]`."""
MOST_DOORS = 64
COUNT_STREAM = 103


def count_log_likelihood(
    count: ArrayLike, people: ArrayLike, detection: float, false_alarms: float
) -> Array:
    """Lueck 2019, equation 8, for one counter, with Poisson false alarms added.

    The log chance of reading `count` where there are `people`; the two broadcast.
    """
    count, people = np.broadcast_arrays(np.asarray(count, float), np.asarray(people, float))
    if not false_alarms or not count.size:
        return _log_binomial(count, people, detection)
    total = np.full(count.shape, -np.inf)
    for false in _likely_false_counts(count, people, detection, false_alarms):
        poisson = xlogy(false, false_alarms) - false_alarms - gammaln(false + 1)
        total = np.logaddexp(total, poisson + _log_binomial(count - false, people, detection))
    return total


def _log_binomial(seen: Array, people: Array, detection: float) -> Array:
    possible = (seen >= 0) & (seen <= people)
    seen, missed = seen * possible, (people - seen) * possible
    ways = gammaln(seen + missed + 1) - gammaln(seen + 1) - gammaln(missed + 1)
    return np.where(possible, ways + xlogy(seen, detection) + xlog1py(missed, -detection), -np.inf)


def _likely_false_counts(count: Array, people: Array, detection: float, rate: float) -> Array:
    """The numbers of false alarms, `[terms, ...]`, whose terms make up all but 1e-12 of the sum.

    The terms peak where the ratio of neighbours is one, and fall at least as fast as a Poisson's.
    """
    odds, surplus = rate * (1 - detection) / detection, people - count
    peak = (np.sqrt((surplus + odds) ** 2 + 4 * odds * count) - surplus - odds) / 2
    reach = int(8 * np.sqrt(np.minimum(peak, people).max(initial=0))) + 12
    first = np.maximum(np.floor(peak) - reach, 0)
    steps = np.arange(min(2 * reach, int(count.max(initial=0))) + 1)
    return np.asarray(np.add.outer(steps, first))


class Counted(Broadcasting):
    """Each of `people` is seen with the chance `detection`, and false alarms are added."""

    support = constraints.nonnegative_integer

    def __init__(self, people: Tensor, detection: float, false_alarms: float) -> None:
        self.people, self.detection, self.false_alarms = real(people), detection, false_alarms
        super().__init__(people.shape)

    @property
    def mean(self) -> Tensor:
        return (self.detection * self.people + self.false_alarms).expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self.mean - self.detection**2 * self.people

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        people = self.people.expand(self.shape(torch.Size(sample_shape)))
        seen = torch.binomial(people, torch.full_like(people, self.detection))
        return seen + torch.poisson(torch.full_like(people, self.false_alarms))

    def log_prob(self, value: Tensor) -> Tensor:
        people = self.people.expand(self.batch_shape).numpy()
        return real(count_log_likelihood(value.numpy(), people, self.detection, self.false_alarms))


class CountSensor(CountingSensor):
    """Counters named by `channels`. Their errors are independent.

    A variant may change `census`, which says who is counted, or `distribution`, the law of a count
    given `self.census(state)`.
    """

    def __init__(self, settings: CounterSettings, channels: Sequence[str], census: Census) -> None:
        self.settings, self.channels, self.census = settings, channels, census
        self.watches = settings.places

    @classmethod
    def on_nodes(cls, settings: CounterSettings, nodes: Mapping[str, int]) -> CountSensor:
        """Counters on a graph, for a state with a field `node`. `nodes` has each counter's node."""
        return cls(settings, list(nodes), Nodes("node", nodes))

    @classmethod
    def on_zones(cls, settings: CounterSettings, zones: Mapping[str, list[Point]]) -> CountSensor:
        """Counters in zones, for a state with a `position`. `zones` has each counter's polygon."""
        return cls(settings, list(zones), zone_places(Zones(zones), {name: name for name in zones}))

    @classmethod
    def on_floor(cls, scene: Scene) -> CountSensor:
        """The counters that the scene lists or, if it lists none, one in every zone."""
        settings, zones = scene.counters or CounterSettings(), Zones(scene.zones)
        if not (scene.zones or WHOLE_FLOOR in settings.places):
            raise InputError(f"counting people needs {NEEDS_ZONES}")
        counters = settings.places or scene.zones
        watched = {counter: place_of(counter, settings, zones.names) for counter in counters}
        return cls(settings, list(watched), zone_places(zones, watched))

    @classmethod
    def on_doors(cls, settings: CounterSettings, channels: Sequence[str]) -> CountSensor:
        """Counters at doors, for a state whose field `crossings` has those not yet reported."""
        return cls(settings.model_copy(update={"places": {}}), channels, lambda s: s["crossings"])

    def distribution(self, state: State) -> Counted:
        return Counted(self.census(state), self.settings.detection, self.settings.false_alarms)


def zone_places(zones: Zones, watched: Mapping[str, str]) -> Places:
    """A place for each key of `watched`, which gives the name of its zone."""
    columns = [zones.names.index(zone) for zone in watched.values()]

    def locate(state: State) -> Tensor:
        return torch.from_numpy(zones.holding(state.position.numpy())[..., columns])

    return Places(list(watched), locate)


def require_known_sensors(table: pd.DataFrame | None, source: str, names: Collection[str]) -> None:
    """Refuse a file of counts that names an unknown sensor. For a live feed, `table` is None."""
    firsts = () if table is None else table.drop_duplicates("sensor").itertuples()
    for row in firsts:
        try:
            place_of(row.sensor, CounterSettings(), names)
        except InputError as error:
            raise InputError(f"{source}, at time {row.time:.15g}: {error}") from None


def gates_of_doors(
    doors: Sequence[str] | None, scene: Scene, source: str, fused: bool = False
) -> dict[str, str | None]:
    """The gate of each door, or None. A feed that lists no doors may use any gate of the scene.
    If they are `fused` with other sources, a gate needs no counts."""
    names = [gate.name for gate in scene.gates]
    listed = (scene.counters or CounterSettings()).places
    if (
        not (every := doors or [*names, *(door for door in listed if listed[door] in names)])
        and not fused
    ):
        raise InputError(f"{source} does not name its doors in advance; give a --scene with gates")
    if len(every) > MOST_DOORS:
        advice = f"at most {MOST_DOORS} can be followed, so choose one site's with --keep"
        raise InputError(f"{source} has {len(every):,} doors; {advice}")
    gates = {
        door: next((gate for gate in (door, listed.get(door)) if gate in names), None)
        for door in every
    }
    unplaced = [door for door, gate in gates.items() if gate is None]
    if names and unplaced and (fused or len(gates) > 1):
        warn(
            f"{source}: the door '{unplaced[0]}' is no gate of the scene, so its people may come "
            "by any; give its gate under [counters.places]"
        )
    elif not (unplaced or fused) and (
        open_gates := [name for name in names if name not in gates.values()]
    ):
        warn(f"{source}: the gate '{open_gates[0]}' has no counts, so nobody is taken to use it")
    return gates


def place_of(counter: str, settings: CounterSettings, places: Collection[str]) -> str:
    """The zone or node that a counter watches. `places` are those of the scene."""
    place = settings.places.get(counter, counter)
    if place in places:
        return place
    if counter in settings.places:
        raise InputError(f"the counter '{counter}' is at '{place}', which the scene does not have")
    close = difflib.get_close_matches(counter, [*settings.places, *places], n=1)
    hint = f"did you mean '{close[0]}'?" if close else "list it under [counters.places]"
    raise InputError(f"the sensor '{counter}' is no counter or place of the scene; {hint}")


def count_tracks(
    tracks: pd.DataFrame, scene: Scene, times: Array | None = None, seed: int = 0
) -> pd.DataFrame:
    """`time,sensor,count`, as the scene's counters would report these tracks.

    If the scene lists no counters, every zone has one.

    `tracks` has the columns `time, id, x, y`. `times` are the seconds at which to count.
    """
    sensor = CountSensor.on_floor(scene)
    settings, watched = sensor.settings, [sensor.watches.get(n, n) for n in sensor.channels]
    counters = pd.DataFrame({"sensor": sensor.channels, "place": watched})
    rows = true_occupancy(tracks, scene, times).merge(counters).sort_values("time", kind="stable")
    with seeded(seed, COUNT_STREAM):
        law = Counted(real(rows["people"].tolist()), settings.detection, settings.false_alarms)
        counts = law.sample().long().numpy()
    return rows[["time", "sensor"]].assign(count=counts).reset_index(drop=True)
