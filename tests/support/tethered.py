"""A model with two parameters to learn, whose likelihood is exactly a Kalman filter's."""

import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from inference import Gaussian, State
from ppl_abm.models import CrowdModel

MODEL = f"{__file__}:Tethered"


class Tethered(CrowdModel):
    keep = PyroSample(dist.Uniform(0.0, 1.0))
    unused = PyroSample(dist.Normal(0.0, 1.0))

    def start(self, midway):
        return State(position=pyro.sample("position", Gaussian(torch.zeros(2), 1.0)))

    def step(self, state, dt):
        ahead = Gaussian(self.keep.unsqueeze(-1) * state.position, 0.8)
        return state.replace(position=pyro.sample("position", ahead))
