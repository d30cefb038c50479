"""The shipped crowd models, and the base of a new one."""

from ppl_abm.models.concourse.model import Concourse
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.evacuation.model import Evacuation
from ppl_abm.models.grand_central import GrandCentral
from ppl_abm.models.station import Station
from ppl_abm.space.neighbourhood import Neighbours, neighbours

__all__ = [
    "Concourse",
    "CrowdModel",
    "Evacuation",
    "GrandCentral",
    "Neighbours",
    "Station",
    "neighbours",
]
