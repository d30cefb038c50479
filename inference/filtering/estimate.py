"""What a tracker returns for one reading."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Observation
from inference.occupancy import Numbers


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
