import pyro

from inference import Chance
from ppl_abm.models import Concourse


class Luggage(Concourse):
    """Some people pull a suitcase, which slows them."""

    attributes = (*Concourse.attributes, "luggage")

    def start(self, midway):
        state = super().start(midway)
        return state.replace(luggage=pyro.sample("luggage", Chance(0.3)))

    def desired_velocity(self, state, flow):
        pace = 1 - 0.5 * state.luggage
        return super().desired_velocity(state, flow * pace.unsqueeze(-1))

    def labels(self):
        return {**super().labels(), "luggage": ["none", "suitcase"]}
