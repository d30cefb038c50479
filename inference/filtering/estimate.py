"""What a tracker returns for one reading."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from inference.cloud import Cloud
from inference.compiled import Array
from inference.contract import Observation
from inference.occupancy import Numbers


@dataclass(frozen=True)
class SourceHealth:
    """How one of several sources is doing."""

    silent: bool
    """Whether it has stopped, so that what it would see is inferred."""
    disagrees: bool
    """Whether its readings contradict the other sources'."""
    detection: float = math.nan
    """The share that it reads of the agents in its view."""
    noise: float = math.nan
    """The standard deviation of its error, per axis."""
    offset: Sequence[float] = ()
    """What is taken off each of its readings."""


@dataclass(frozen=True)
class Fused:
    """What an estimate from several sources says beside its named agents."""

    links: Mapping[tuple[str, str], str]
    """The agent that each source's id now stands for, by the source and that id."""
    inferred: Sequence[str]
    """The agents whom no source sees."""
    sources: Mapping[str, SourceHealth]
    remainder: Cloud
    """Those who may be present, and have no id."""
    origins: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """For an agent who has just come into view, the chance of being each who was out of it."""
    arrival_rates: Array | None = None
    """Agents per unit of time, at each of the `entrances` of `Unseen`."""


@dataclass(frozen=True)
class Estimate:
    """The belief after one reading."""

    time: float
    ids: Sequence[str]
    """The agent in each slot of the cloud."""
    cloud: Cloud
    """The belief, with all chains pooled."""
    observation: Observation
    chains: Sequence[Cloud]
    statistics: Sequence[Mapping[str, float]]
    """The method's diagnostics, for each chain."""
    restarted: Sequence[str]
    """Agents that were lost, and started afresh from this reading."""
    contradictions: int
    """How many estimates were far from their readings, before any restart."""
    known: Mapping[str, Tensor] = field(default_factory=dict)
    """The values that were given for each site, `[agents]`, and NaN where none was."""
    numbers: Numbers | None = None
    """How many agents are at each place, if the method counts them."""
    set_aside: Sequence[str] = ()
    """The channels whose readings could not be explained, and were not used."""
    shared: tuple[Mapping[str, Tensor], Tensor] | None = None
    """The posterior of the shared latents, if they are learned: values `[count, ...]` by name,
    and weights `[count]`."""
    fused: Fused | None = None
    """For several sources. Their `numbers` count everyone, with an id or not."""
