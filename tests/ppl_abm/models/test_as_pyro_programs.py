"""What holds for every shipped model of a floor."""

import pyro
import pytest
import torch
from pyro import poutine

from inference import unroll
from inference.runtime import seeded
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import SHIPPED

ON_FLOORS = {name: kind for name, kind in SHIPPED.items() if issubclass(kind, CrowdModel)}
pytestmark = pytest.mark.usefixtures("seeded_doubles")


@pytest.fixture(params=ON_FLOORS.values(), ids=ON_FLOORS)
def model(request):
    return request.param(request.param.example_scene())


def test_a_trace_replays_to_the_same_walk_and_has_a_finite_density(model):
    trace = poutine.trace(unroll).get_trace(model, 6, 4, 3, model.sensor())
    again = poutine.replay(unroll, trace=trace)(model, 6, 4, 3, model.sensor())
    assert torch.equal(again[-1].position, trace.nodes["_RETURN"]["value"][-1].position)
    assert trace.log_prob_sum().isfinite()
    assert trace.nodes["exit"]["fn"].has_enumerate_support
    assert {frame.name for frame in trace.nodes["exit"]["cond_indep_stack"]} >= {"agents"}


@pytest.mark.parametrize("handler", [poutine.condition, poutine.do])
def test_condition_and_do_set_a_site(model, handler):
    def distance(speed):
        with seeded(1):
            states = handler(unroll, data={"speed": torch.full((40, 1), speed)})(model, 1, 5, 40)
        assert (states[-1].speed == speed).all()
        return (states[-1].position - states[0].position).norm(dim=-1).mean()

    assert distance(2.0) > 1.5 * distance(0.5)


def test_it_can_be_rendered(model):
    graph = pyro.render_model(unroll, (model, 2, 1, 1, model.sensor()))
    assert all(name in graph.source for name in ("exit", "speed", "1/reading", "agents"))


def test_the_compiled_path_and_the_twins_give_the_same_walks(model):
    twin = type(model)(model.scene, compiled=False)
    trace = poutine.trace(unroll).get_trace(model, 25, 30, 4)
    walked = poutine.replay(unroll, trace=trace)(twin, 25, 30, 4)[-1]
    for name, value in trace.nodes["_RETURN"]["value"][-1].items():
        torch.testing.assert_close(walked[name], value, rtol=0, atol=1e-8)
