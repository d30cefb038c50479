import pytest
import torch
from pyro import poutine

from inference import State
from inference.distributions import real
from ppl_abm.estimation.vision import ConeOfVision
from ppl_abm.scene import Gate
from ppl_abm.space.gates import Gates

# From the origin, looking east, the cone's edge crosses x = 10 at y = 5.77.
ENDS = [((10, -2), (10, 2)), ((10, 3.77), (10, 7.77)), ((-10, -2), (-10, 2))]
GATES = Gates([Gate(name=str(number), ends=ends) for number, ends in enumerate(ENDS)])


@pytest.mark.parametrize(("came_from", "in_view"), [(-1, [2 / 3, 1 / 3, 0]), (0, [1 / 3] * 3)])
def test_gates_are_proposed_by_their_length_in_view_with_an_even_part(came_from, in_view):
    now, earlier = (State(position=real([[[x, 0]]]), exit=real([[0]])) for x in (0, came_from))
    trace = poutine.trace(ConeOfVision(GATES, even_share=0.3)).get_trace(now, earlier)
    assert torch.allclose(trace.nodes["exit"]["fn"].probs, 0.7 * real(in_view) + 0.1, atol=1e-3)


def test_a_model_without_exits_gets_no_proposal_of_one():
    now = State(position=real([[[0, 0]]]))
    assert "exit" not in poutine.trace(ConeOfVision(GATES)).get_trace(now, now)
