import pytest
import torch

from inference import JointSMC, Reading, State, Tracker, prior_guide, pyro_smc_filter
from inference.distributions import real
from inference.filtering.roster import align
from inference.runtime import seeded
from inference.tracing.program import run_start, run_step
from ppl_abm import simulate
from ppl_abm.models import GrandCentral
from ppl_abm.space.hard_discs import collision_time
from tests.support.comparisons import unrecorded
from tests.support.monte_carlo import Disagreement, assert_same_mean


def test_collision_time_is_when_the_discs_touch():
    apart = real([[3, 0], [3, 0.6], [3, 1.5], [-3, 0]])
    times = collision_time(apart, real([-0.5, 0]).expand(4, 2), contact=1.0)
    assert times.tolist() == pytest.approx([4, 4.4, torch.inf, torch.inf])


@pytest.mark.usefixtures("seeded_doubles")
def test_discs_that_start_apart_never_overlap_each_other_or_the_obstacle():
    model = GrandCentral()
    block = torch.cartesian_prod(torch.arange(8.0), torch.arange(8.0)) * 1.2 + real([12, 15])
    state = run_start(model, (4, 64)).replace(position=block.expand(4, 64, 2))
    sidesteps = 0
    for _ in range(300):
        state = run_step(model, state, model.time_step)
        gaps = torch.cdist(state.position, state.position) + 9 * torch.eye(64)
        assert gaps[state.present[:, None] & state.present[..., None]].min() >= 1 - 1e-6
        assert (state.position - real(model.parameters.obstacle_centre)).norm(dim=-1).min() >= 4.5
        sidesteps += int((state.behaviour == 1).sum())
    assert sidesteps > 100


@pytest.mark.usefixtures("seeded_doubles")
def test_an_agent_in_line_with_the_obstacle_gets_round_it():
    model = GrandCentral()
    _, level = model.parameters.obstacle_centre
    assert model.exits.centre[0, 1] == level
    fields = {"exit": torch.tensor(0), "exit_offset": real(0), "speed": real(1.6)}
    state = run_start(model, (50, 1)).replace(
        position=real([50, level]).expand(50, 1, 2),
        **{name: value.expand(50, 1) for name, value in fields.items()},
    )
    for _ in range(2500):
        state = run_step(model, state, model.time_step)
    assert not state.present.any()


def test_exits_are_on_another_wall_than_entries():
    model = GrandCentral()
    walls = torch.tensor([0, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3])
    assert torch.equal(model.exit_table > 0, walls[:, None] != walls)


RUNS, PARTICLES, EVERY, STEPS = 16, 3000, 10, 40


def summary(state: State, weights):
    """The first agent's mean position and speed, its variance of speed, and a gate's chance."""
    speed = state.speed[:, 0]
    mean = weights @ speed
    gate = weights @ (state.exit[:, 0] >= 7).double()
    return [*(weights @ state.position[:, 0]), mean, weights @ (speed - mean) ** 2, gate]


@pytest.fixture(scope="module")
def pyros_runs():
    model = GrandCentral(GrandCentral.default_scene().with_noise(1.0))
    rows = simulate("grand-central", agents=1, steps=STEPS, every=EVERY, noise=1.0).observations
    readings = {
        round(time / model.time_step): Reading(time, ["0"], real([[x, y]]))
        for time, _, x, y in rows.itertuples(index=False)
    }
    theirs = []
    for seed in range(RUNS):
        with seeded(seed):
            smc = pyro_smc_filter(model, model.sensor(), agents=2, particles=PARTICLES)
            smc.init()
            for step in range(1, STEPS + 1):
                seen = align(readings[step], ["0", "1"]) if step in readings else None
                smc.step((step - 1) * model.time_step, seen)
            weights = smc.get_empirical()["speed"].log_weights.softmax(0)
            theirs.append(summary(State(**smc.state), weights))
    return model, readings, theirs


@unrecorded
def compare_with_pyros_filter(model, readings, theirs, our_noise):
    sensor = GrandCentral(model.scene.with_noise(our_noise)).sensor()
    bootstrap = JointSMC(PARTICLES, prior_guide, jitter=0.0, move=False)
    known = {"0": {"entry_time": 0.0}, "1": {"entry_time": 0.0}}
    tracker = Tracker(model, sensor, bootstrap, known=known, chains=RUNS)
    for step in range(EVERY, STEPS + 1, EVERY):
        estimate = tracker.update(readings[step])
    ours = [summary(chain.state, chain.weights[:, 0]) for chain in estimate.chains]
    assert_same_mean(ours, theirs, "posterior summaries", within=0.2)


def test_pyros_own_filter_agrees_with_our_joint_filter(pyros_runs):
    compare_with_pyros_filter(*pyros_runs, our_noise=1.0)


def test_a_joint_filter_with_the_wrong_noise_is_caught(pyros_runs):
    with pytest.raises(Disagreement):
        compare_with_pyros_filter(*pyros_runs, our_noise=2.0)
