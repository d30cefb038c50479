"""The timer with which Lueck 2019's estimator replaces waiting for the group."""

import pyro
from torch import Tensor

from inference import Chance, State
from ppl_abm.models.evacuation.model import Evacuation

LEAVING_RATE = 0.2


class StayTimer(Evacuation):
    """Lueck 2019, section 3.2: nobody idles, and a timer stands in for waiting for the group."""

    def idle_chance(self, state: State) -> float:
        return 0.0

    def may_leave(self, state: State) -> Tensor:
        """Draw who sets off, with the chance P(k) = P(k - 1) (1 - P0) + P0 at step k; P(1) = 0."""
        leaves: Tensor = pyro.sample("sets_off", Chance(1 - (1 - LEAVING_RATE) ** state.time))
        return leaves == 1


def with_stay_timer(kind: type[Evacuation]) -> type[Evacuation]:
    """The class with the timer in place of its own rules for idling and for setting off."""
    return StayTimer if kind is Evacuation else type(kind.__name__, (StayTimer, kind), {})
