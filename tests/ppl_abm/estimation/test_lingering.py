"""A run learns how much its crowd lingers, and what-if goes by that."""

import pytest

from experiments.bottlenecks import joined, scene_of
from inference import carried, real
from ppl_abm import simulate, track
from ppl_abm.commands.what_if.belief import StoredRun
from ppl_abm.commands.what_if.comparison import Question, answer
from ppl_abm.models import Concourse


class Patient(Concourse):
    def switch_rates(self, state):
        return super().switch_rates(state).boost("waiting", by=20)


def asked(folder, lingering, model=None, agents=60):
    """The futures of a crowd that is tracked with the usual scene, whatever it really does."""
    hall = Concourse.example_scene()
    true = hall.model_copy(update={"parameters": hall.parameters | {"lingering": lingering}})
    simulate("concourse", folder, scene=true, agents=agents, steps=agents, noise=0.2)
    run = track(folder / "observations.csv", folder / "run", scene=hall, noise=0.2, model=model)
    belief = StoredRun(run.folder).belief(None, model, None, None, progress=False)
    return answer(belief, Question(40, arrivals=0, draws=64))


def test_the_factor_is_learned_and_decides_how_many_stay(tmp_path):
    left = {}
    for lingering in (0.1, 4.0):
        found = asked(tmp_path / str(lingering), lingering)
        drawn = carried(found.measures["baseline"].world.state)["lingering"]
        assert lingering / 3 < drawn.median() < lingering * 3
        inside = found.occupancy.query("place == 'floor'")["mean"]
        left[lingering] = inside.iloc[-1] / inside.iloc[0]
    assert left[4.0] > 5 * left[0.1]


def test_a_variant_with_its_own_switching_is_left_as_it_is(tmp_path):
    assert "lingering" not in asked(tmp_path, 4.0, Patient, agents=8).doubted


@pytest.mark.parametrize(("place", "factor"), [((0.9, 0.0), 0.1), ((0.9, 20.0), 1.0)])
def test_people_seldom_linger_in_a_passage(place, factor):
    floor = joined((0, -10, 1.8, 10), (0, 10, 20, 30))
    scene = scene_of(floor, [((0, 30), (2, 30))], [((0, -10), (1.8, -10))], 1.0, lingering=2.0)
    assert Concourse(scene).lingering(real([[place]])).item() == pytest.approx(2 * factor)
