"""ETH/UCY: 8 positions seen and 12 predicted, with each scene left out of the fit in turn."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch

from experiments.real_data import RealData
from experiments.tables import print_table
from inference import LocalUKF, Reading, Tracker
from inference.compiled import Array
from inference.runtime import seeded
from ppl_abm import Scene
from ppl_abm.models import Concourse
from ppl_abm.models.concourse.defaults import open_floor
from ppl_abm.models.concourse.fit.likelihood import Crowds
from ppl_abm.models.concourse.fit.motion import learn_motion, learnable
from ppl_abm.models.concourse.fit.walks import on_one_clock, prepare_walks
from ppl_abm.models.parameters import with_values

SCENES = ("biwi_eth", "biwi_hotel", "students003", "crowds_zara01", "crowds_zara02")
SEEN, AHEAD, STEP = 8, 12, 0.4
SAMPLES, DRAWS, TURN = 20, 128, np.radians(25)
APART = 1003.0  # metres between the crowds of different windows, which are tracked side by side
WINDOWS_AT_ONCE = 100


def trained(tables: Iterable[pd.DataFrame]) -> Scene:
    """No gate or route carries over to another site, so only the behaviours are fitted."""
    walks = prepare_walks(on_one_clock(list(tables)), None)
    scene, people = open_floor(), len(walks.first)
    scene = with_values(scene, Concourse(), {"avoidance": 0.5, "time_step": walks.step})
    model = learnable(Concourse, with_values(scene, Concourse(), {"learn_routes": False}))
    crowds = Crowds(walks, np.zeros(people, int), np.ones(people), np.ones(people, bool))
    with seeded(0), torch.enable_grad():
        values = learn_motion([(model, crowds.spans())], crowds, None)
    return with_values(scene, model, values | {"time_step": STEP})


def windows(table: pd.DataFrame) -> list[Array]:
    """For each start, `[steps, people, 2]` of all who are seen throughout the first 8 steps."""
    wide = table.assign(step=(table["time"] / STEP).round().astype(int))
    wide = wide.pivot(index="step", columns="id", values=["x", "y"])
    wide = wide.reindex(range(wide.index.min(), wide.index.max() + 1))
    places = np.stack([wide["x"], wide["y"]], axis=-1)
    spans = (places[start:][: SEEN + AHEAD] for start in range(len(places) - SEEN - AHEAD + 1))
    crowds = (span[:, ~np.isnan(span[:SEEN, :, 0]).any(0)] for span in spans)
    return [crowd for crowd in crowds if crowd.shape[1]]


def ours(model: Concourse, crowds: list[Array]) -> Array:
    """`[1 + SAMPLES, AHEAD, people, 2]`: the median path, and then sampled ones."""
    shift = np.repeat(APART * np.arange(len(crowds)), [crowd.shape[1] for crowd in crowds])
    seen = np.concatenate(crowds, axis=1)[:SEEN] + shift[:, None]
    ids, tracker = [*map(str, range(len(shift)))], Tracker(model, model.sensor(), LocalUKF())
    for step, places in enumerate(seen):
        estimate = tracker.update(Reading(step * STEP, ids, torch.from_numpy(places)))
    clouds = tracker.forecasts([STEP * (1 + step) for step in range(AHEAD)], DRAWS)
    paths = [torch.cat([c.median("position")[None], c.state.position[:SAMPLES]]) for c in clouds]
    order = np.argsort([int(person) for person in estimate.ids])
    return np.asarray(torch.stack(paths, dim=1).numpy()[:, :, order] - shift[:, None])


def constant_velocity(tracks: Array) -> Array:
    """The last step repeated; its samples turn by a normal angle, as in Schöller et al. 2020."""
    last, stride = tracks[SEEN - 1], (tracks[SEEN - 1] - tracks[SEEN - 2]) @ [1, 1j]
    turns = np.random.default_rng(0).normal(0, TURN, (1 + SAMPLES, 1, len(last)))
    turns[0] = 0
    moved = np.arange(1, AHEAD + 1)[:, None] * stride * np.exp(1j * turns)
    return np.asarray(last + np.stack([moved.real, moved.imag], axis=-1))


def errors(paths: Array, tracks: Array) -> list[float]:
    """The average and the final error of the single path, and then of the best sample."""
    whole = ~np.isnan(tracks[..., 0]).any(0)
    misses = np.linalg.norm(paths - tracks[SEEN:], axis=-1)[..., whole]
    both = misses.mean(1), misses[:, -1]
    return [*(each[0].mean() for each in both), *(each[1:].min(0).mean() for each in both)]


def main() -> None:
    data = RealData.from_arguments(__doc__)
    tables, found = {name: data.eth_ucy(name) for name in SCENES}, {}
    for name, table in tables.items():
        model = Concourse(trained(tables[other] for other in SCENES if other != name))
        crowds = windows(table)
        batches = (crowds[at:][:WINDOWS_AT_ONCE] for at in range(0, len(crowds), WINDOWS_AT_ONCE))
        tracks = np.concatenate(crowds, axis=1)
        paths = np.concatenate([ours(model, batch) for batch in batches], axis=2)
        found[name] = np.array(
            [errors(each, tracks) for each in (paths, constant_velocity(tracks))]
        )
    found["Mean"] = np.mean(list(found.values()), axis=0)
    rows = [
        [name, *(f"{each[k]:.3f} / {each[k + 1]:.3f}" for k in (0, 2) for each in both)]
        for name, both in found.items()
    ]
    titles = ["Ours", "Constant velocity"]
    print_table(["Scene", *titles, *(f"{title}, best of {SAMPLES}" for title in titles)], rows)


if __name__ == "__main__":
    main()
