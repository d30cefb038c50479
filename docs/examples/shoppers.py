import pyro
import pyro.distributions as dist

from ppl_abm.models import Concourse


class Shoppers(Concourse):
    """People near the kiosk are much likelier to stop and browse."""

    def behaviour(self, state, dt):
        near = self.floor.zone("kiosk").contains(state.position)
        rates = self.switch_rates(state).boost("waiting", by=30.0, where=near)
        return pyro.sample("behaviour", dist.Categorical(rates.over(dt)))
