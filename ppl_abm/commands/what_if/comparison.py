"""Runs the baseline and the changed scenario from a belief, and measures both."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from inference import Tracker, carried, seeded, split_time
from ppl_abm.commands.progress import with_progress
from ppl_abm.commands.what_if.belief import Belief
from ppl_abm.commands.what_if.differences import COLUMNS, differences
from ppl_abm.commands.what_if.futures import SLOTS, run_worlds
from ppl_abm.commands.what_if.measures import Bounds, Measures
from ppl_abm.commands.what_if.worlds import World, as_believed, drawn_rates, in_scene, with_closed
from ppl_abm.errors import InputError, require_range
from ppl_abm.estimation.setups import LONGEST_FORECAST_STEPS
from ppl_abm.readings.timetables import Timetable
from ppl_abm.report.site import floor_site
from ppl_abm.scene.schema import Scene
from ppl_abm.scene.zones import SAME_TIME

SCENARIOS = ("baseline", "changed")
# Unless told, draws times people is kept near this, within the two bounds.
USUAL_CELLS, FEWEST_DRAWS, MOST_DRAWS = 16_000, 64, 256
MOST_TIMES = 600  # in the table of occupancy
STREAM, BELIEF, GAP, AHEAD = 105, 0, 1, 2


@dataclass(frozen=True)
class Question:
    seconds: float
    closed: Sequence[str] = ()
    arrivals: float = 1.0
    surge: float = 1.0
    scene: Scene | None = None
    draws: int | None = None
    seed: int = 0
    timetable: Timetable | None = None

    @property
    def changes_timetable(self) -> bool:
        """Whether the timetable is the change. Beside any other, both scenarios have it."""
        return bool(self.timetable) and not replace(self, timetable=None).changes

    @property
    def changes(self) -> bool:
        return bool(self.closed or self.scene or self.timetable) or self.surge != 1


@dataclass(frozen=True)
class Answer:
    question: Question
    at: float
    measures: dict[str, Measures]
    """What was measured in each scenario, by its name."""
    bounds: Bounds

    @property
    def occupancy(self) -> pd.DataFrame:
        rows = [(name, *row) for name, each in self.measures.items() for row in each.occupancy]
        return pd.DataFrame(rows, columns=["scenario", "time", "place", "mean", "low", "high"])

    @property
    def summary(self) -> pd.DataFrame:
        rows = [(name, *row) for name, each in self.measures.items() for row in each.summary()]
        return pd.DataFrame(rows, columns=["scenario", "measure", "place", "median", "low", "high"])

    @property
    def difference(self) -> pd.DataFrame:
        baseline, changed = self.measures.values()
        return pd.DataFrame(differences(baseline, changed, self.question.seconds), columns=COLUMNS)

    @property
    def doubted(self) -> list[str]:
        """The parameters that differ from draw to draw."""
        return list(carried(self.measures[SCENARIOS[0]].world.state))


def answer(belief: Belief, question: Question, progress: bool = False) -> Answer:
    seconds, step = question.seconds, belief.model.time_step
    require_range("seconds", seconds, step / 10, LONGEST_FORECAST_STEPS * step)
    worlds = _worlds(belief, question)
    bounds = _bounds(worlds, belief)
    zones = {name: ring for world in worlds for name, ring in world.model.scene.zones.items()}
    measures = [Measures(world, zones | world.model.scene.zones, bounds) for world in worlds]
    for each in measures:
        each.look(belief.at)
    steps, dt = split_time(seconds, step)
    moves = run_worlds(worlds, seconds, belief.arrivals.sightings, (question.seed, STREAM, AHEAD))
    for number, states in enumerate(with_progress(moves, "Running on", progress, steps), start=1):
        for each, stepped, joined in zip(measures, *states, strict=True):
            each.step(number * dt, stepped, joined)
            if number % math.ceil(steps / MOST_TIMES) == 0 or number == steps:
                each.look(round(belief.at + number * dt, 6))
    named = dict(zip(SCENARIOS, (measures[0], measures[-1]), strict=True))
    return Answer(question, belief.at, named, bounds)


def _worlds(belief: Belief, question: Question) -> list[World]:
    """The baseline at the time asked, and then the changed world, if anything changes."""
    people, gap = len(belief.estimate.ids), belief.at - belief.estimate.time
    draws = question.draws or min(max(USUAL_CELLS // max(people, 1), FEWEST_DRAWS), MOST_DRAWS)
    SLOTS.check(draws * people)
    if gap > Tracker.give_up_steps * belief.model.time_step:
        last = f"its last reading before then is at {belief.estimate.time:.15g}"
        raise InputError(f"--at {belief.at:.15g} is in a long gap of the run: {last}")
    if question.timetable and not question.changes_timetable:
        belief.arrivals.timetable = question.timetable
    with seeded(question.seed, STREAM, BELIEF):
        world = as_believed(belief, draws, question.seconds, question.seed)
    key = question.seed, STREAM, GAP
    for _, (state,) in run_worlds([world], gap * (gap > SAME_TIME), belief.arrivals.sightings, key):
        world = replace(world, state=state)
    changed = world = world.scaled(question.arrivals)
    if not question.changes:
        return [world]
    if question.changes_timetable:
        belief.arrivals.timetable = question.timetable
        rates = drawn_rates(belief, draws, question.seconds, question.seed)[0]
        changed = replace(world, rates=rates).scaled(question.arrivals)
    with seeded(question.seed, STREAM, BELIEF):
        if question.scene is not None:
            changed = in_scene(world, belief, question.scene)
        return [world, with_closed(changed, question.closed).scaled(question.surge)]


def _bounds(worlds: Sequence[World], belief: Belief) -> Bounds:
    state = worlds[0].state
    points = np.concatenate([state.position[state.present].numpy(), belief.arrivals.sightings])
    boxes = [floor_site(world.model.scene, "", points).bounds or (0, 0, 1, 1) for world in worlds]
    (left, bottom), (right, top) = np.min(boxes, 0)[:2].tolist(), np.max(boxes, 0)[2:].tolist()
    return left, bottom, right, top
