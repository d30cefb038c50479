"""Simulate an evacuation, and read it with counters and phones."""

from collections.abc import Iterator
from enum import IntEnum
from itertools import islice

import numpy as np
import pandas as pd
import torch

from inference import State, carried, declared, draw_agents, seeded, structure_of, walk
from ppl_abm.commands.simulate.records import counts_of, labelled, scene_as_run
from ppl_abm.errors import warn
from ppl_abm.limits import Limit
from ppl_abm.models.base import build_model
from ppl_abm.models.evacuation.model import Evacuation
from ppl_abm.models.evacuation.worlds import warn_of_pieces, with_counters, with_world
from ppl_abm.scene.schema import Scene

PAPER_AGENTS, PAPER_STEPS = 100, 20
# On real streets a run goes on until everyone is out, or for this many steps.
PATIENCE_STEPS = 1000
ROWS = Limit(20e6, "rows", "use fewer --agents or --steps")


class RoadStream(IntEnum):
    """Separate random streams, so that the sensors do not change a seed's evacuation."""

    WORLD = 110
    PEOPLE = 111
    LAYOUT = 112
    PHONES = 114
    PLACEMENT = 115


def simulate_roads(
    kind: type[Evacuation] = Evacuation,
    scene: Scene | None = None,
    *,
    agents: int | None = None,
    steps: int | None = None,
    every: int | None = None,
    sensors: str | None = None,
    counters: int | None = None,
    observed: float | None = None,
    noise: float | None = None,
    seed: int = 0,
) -> tuple[dict[str, pd.DataFrame], Scene]:
    """Simulate an evacuation, and give its tables and scene. A share `observed` has phones."""
    model = drawn_world(kind, scene, noise, seed)
    model.scene = with_counters(model, sensors, counters, _random(seed, RoadStream.LAYOUT))
    agents = agents or model.parameters.agents or PAPER_AGENTS
    ROWS.check(agents * (1 + (PAPER_STEPS if steps is None else steps)), "the truth")

    with seeded(seed, RoadStream.PEOPLE):
        first, sites = draw_agents(model, agents)
        states = list(evacuate(model, first, steps))
    if steps is None and len(states) > PATIENCE_STEPS and not model.is_over(states[-1]):
        warn(f"stopped after {PATIENCE_STEPS} steps, with people still on the roads")
    read = states[:: every or 1]
    attributes = {name: sites[name] for name in model.attributes}
    ids = np.arange(agents).astype(str).astype(object)
    truth = {name: torch.cat([state[name] for state in states]) for name in ("node", "behaviour")}
    tables = {
        "truth.csv": _by_time(states, "id", ids).assign(**labelled(model, truth)),
        "observations.csv": counts_of(model, read, seed).astype({"time": int}),
        "agents.csv": pd.DataFrame({"id": ids, **labelled(model, attributes)}),
    }
    if observed:
        tables["phones.csv"] = _phones(model, read, ids, observed, seed)
    parameters = model.parameters.model_copy(update={"agents": agents}).model_dump(mode="json")
    own = {k: v for k, v in model.scene.parameters.items() if k in declared(kind)}
    own |= {name: value[0, 0].tolist() for name, value in carried(first).items()}
    return tables, scene_as_run(model, parameters | own)


def drawn_world(
    kind: type[Evacuation], scene: Scene | None, noise: float | None, seed: int
) -> Evacuation:
    """The model, with any roads, exits and rendezvous that the scene leaves out drawn at random."""
    model = build_model(
        kind, with_world(kind.completed(scene), _random(seed, RoadStream.WORLD)), noise
    )
    structure_of(model)
    warn_of_pieces(model)
    return model


def evacuate(model: Evacuation, first: State, steps: int | None = None) -> Iterator[State]:
    """The states from `first` on: for `steps`, or the paper's number, or until all are out."""
    if steps is None and model.parameters.one_street_a_step:
        steps = PAPER_STEPS
    states = (state for _, state in walk(model, first, steps=steps))
    return islice(states, PATIENCE_STEPS + 1) if steps is None else states


def _phones(
    model: Evacuation, states: list[State], ids: np.ndarray, share: float, seed: int
) -> pd.DataFrame:
    order = _random(seed, RoadStream.PHONES).permutation(len(ids))
    holders, sensor = np.sort(order[: max(1, round(share * len(ids)))]), model.phone_sensor()
    with seeded(seed, RoadStream.PHONES):
        read = torch.cat([sensor.distribution(state).sample()[0, holders] for state in states])
    x, y = read.numpy().round(6).T
    return _by_time(states, "id", ids[holders]).assign(x=x, y=y)


def _by_time(states: list[State], column: str, names: np.ndarray) -> pd.DataFrame:
    times = np.repeat([round(state.time) for state in states], len(names))
    return pd.DataFrame({"time": times, column: np.tile(names, len(states))})


def _random(seed: int, stream: RoadStream) -> np.random.Generator:
    return np.random.default_rng((seed, stream))
