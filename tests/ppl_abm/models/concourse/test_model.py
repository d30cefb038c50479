import os
import subprocess
import sys

import numpy as np
import pytest
import shapely
import torch
from scipy.linalg import expm

from experiments.crowds import follow
from inference import LocalUKF
from inference.compiled import BLOCK
from inference.tracing.program import run_start, run_step
from ppl_abm import Run, simulate, write_scene
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.defaults import example_hall
from ppl_abm.scene.schema import FloorPlan, Gate, Scene, rectangle
from ppl_abm.space.gates import distance_to_gate
from tests.support.runs import tables_of


def test_people_keep_off_the_kiosk_and_leave_by_their_gates():
    crowd = simulate("concourse", agents=60)
    floor = crowd.scene.floor.walkable()
    assert shapely.contains_xy(floor, crowd.truth["x"], crowd.truth["y"]).all()
    ends = crowd.truth.groupby("id")[["x", "y"]].last()
    gates = {gate.name: gate for gate in crowd.scene.gates}
    misses = [
        distance_to_gate(ends.loc[person.id].to_numpy(), gates[person.exit])
        for person in crowd.agents.itertuples()
    ]
    assert np.quantile(misses, 0.9) < 2


def test_people_get_round_an_obstacle_that_touches_the_wall():
    scene = Scene(
        floor=FloorPlan(outline=rectangle(0, 0, 20, 12), obstacles=[rectangle(9, 0, 11, 8)]),
        gates=[
            Gate(name="in", ends=((0, 1), (0, 3)), role="entrance"),
            Gate(name="out", ends=((20, 1), (20, 3)), role="exit"),
        ],
        parameters={"vanishing_rate": 0.0},
    )
    walks = simulate("concourse", scene=scene, agents=15).truth.groupby("id")
    assert (walks["y"].max() > 8).all()
    assert (walks["x"].last() > 16).all()


@pytest.mark.usefixtures("seeded_doubles")
@pytest.mark.parametrize("dt", [0.1, 0.8])
def test_behaviour_follows_its_rates_at_any_step(dt):
    scene = example_hall()
    model = Concourse(scene.model_copy(update={"parameters": {"leaving_rate": 0.0}}))
    people = 20_000
    state = run_start(model, (people, 1))
    state = state.replace(behaviour=torch.ones_like(state.behaviour))
    for _ in range(round(4 / dt)):
        state = run_step(model, state, dt)
    rates = model.rates_into.T.numpy()
    exact = expm(4 * (rates - np.diag(rates.sum(1))))[1]
    shares = state.behaviour.flatten().bincount(minlength=4).numpy() / people
    # One switch a step misses those who switch twice, at most at the product of two rates.
    twice = dt * np.prod(np.sort(rates.sum(1))[-2:])
    assert np.abs(shares - exact).max() < 3.5 * 0.5 / np.sqrt(people) + twice


def test_sharing_points_costs_no_evidence_among_walls():
    """Seeds move it by about 1.2. Hypotheses that drifted off with borrowed slopes lost 15."""
    crowd = simulate("concourse", agents=60, steps=50, noise=0.3)
    model, totals = Concourse(crowd.scene), []
    for sharing in (True, False):
        estimates = follow(model, LocalUKF(sharing=sharing), crowd, seed=0, known=[])
        totals.append(sum(each.statistics[0]["log_evidence"] for each in estimates))
    assert 0 < abs(totals[0] - totals[1]) < 5


BUSY_RUN = """
import ppl_abm
crowd = ppl_abm.simulate("concourse", scene="busy.toml", agents=150, steps=4)
run = ppl_abm.track(crowd.observations, {!r}, scene=crowd.scene, forecast=[1.6])
"""


def test_no_result_depends_on_the_number_of_threads(tmp_path, monkeypatch):
    """Under `make test` this process has one thread, so its kernels are plain loops."""
    monkeypatch.chdir(tmp_path)
    hall = Concourse.example_scene()
    busy = hall.model_copy(update={"parameters": hall.parameters | {"arrival_rate": 100.0}})
    write_scene(busy, "busy.toml")
    exec(BUSY_RUN.format("here"), {})
    threads = os.environ | {"NUMBA_NUM_THREADS": "3", "OMP_WAIT_POLICY": "passive"}
    subprocess.run([sys.executable, "-c", BUSY_RUN.format("three")], env=threads, check=True)
    assert tables_of(Run("three")) == tables_of(Run("here"))
    assert len(Run("here").estimates()) > 4 * 2 * BLOCK  # so the threads did share the people out
