import pyro
import pyro.distributions as dist
import pytest
import torch

from inference import ModelError
from inference.tracing.inspection import structure_of
from tests.support.toys import Doors, Drift


def test_sites_are_described_from_the_trace():
    latents = structure_of(Doors()).latents
    door, place = latents["door"], latents["place"]
    assert (door.discrete, door.low, door.high) == (True, 0, 2)
    assert (place.discrete, place.event_shape) == (False, (2,))


def own_noise(self, state, dt):
    return state.replace(place=state.place + torch.randn(state.place.shape))


def kept_on_self(self, state, dt):
    self.mood = pyro.sample("mood", dist.Normal(0.0, 1.0))
    return state


def in_place(self, state, dt):
    state.place.add_(1)
    return state


def misspelt(self, state, dt):
    return state.replace(place=state.palce)


BROKEN_STEPS = {
    "randomness must go through `pyro.sample`": own_noise,
    "self.mood": kept_on_self,
    "changes 'place' in place": in_place,
    r"test_inspection.py, line \d+: AttributeError: the state has no field 'palce'": misspelt,
    "must return a State, not NoneType": lambda self, state, dt: None,
    "adds or drops: extra": lambda self, state, dt: state.replace(extra=state.wind),
    "NaN or infinity in the field 'wind'": lambda _, state, dt: state.replace(wind=state.wind / 0),
    "field 'wind' that differs from the site": lambda self, state, dt: state.replace(
        wind=2 * pyro.sample("wind", dist.Normal(0.0, 1.0))
    ),
    "field 'wind' has shape": lambda self, state, dt: state.replace(wind=state.wind.T),
}


@pytest.mark.parametrize(("cause", "step"), BROKEN_STEPS.items())
def test_a_broken_model_is_refused_with_the_cause(cause, step):
    with pytest.raises(ModelError, match=cause):
        structure_of(type("Broken", (Drift,), {"step": step})())
