"""Raises the rate of leaving at a gate until simulated people leave as soon as the real ones did.

Real tracks end a little before or beyond a gate's line, so one step's likelihood gives a low rate.
At that rate a simulated person overshoots the gate, and stays some seconds too long.
"""

import numpy as np
import torch

from inference import Paths, real
from ppl_abm.models.concourse.fit.forcing import state_at
from ppl_abm.models.concourse.fit.gates import FoundGates
from ppl_abm.models.concourse.fit.likelihood import Crowds
from ppl_abm.models.concourse.fit.motion import figure
from ppl_abm.models.concourse.model import Concourse
from ppl_abm.scene.schema import Scene

APPROACH, LONGEST = 8.0, 25.0  # metres from the gate at which they set out, and seconds they get
FACTORS, FEWEST = (1, 1.5, 2, 3, 4, 6), 50


def learn_leaving(kind: type[Concourse], scene: Scene, crowds: Crowds, found: FoundGates) -> Scene:
    """Each walks alone. A queue can only make the real ones later, and so changes nothing."""
    walks, model, steps = crowds.walks, kind(scene), round(LONGEST / crowds.walks.step)
    exits = crowds.exit[walks.person]
    to_gate = model.routes.toward(torch.from_numpy(exits)[None], real(walks.position)[None])[1][
        0
    ].numpy()
    crossing = (
        (to_gate < APPROACH) & (np.roll(to_gate, 1) >= APPROACH) & np.roll(walks.continues, 1)
    )
    rows = np.flatnonzero(crossing & found.took_exit[walks.person])
    rows = rows[np.unique(walks.person[rows], return_index=True)[1]]
    if len(rows) < FEWEST or "leaving_rate" not in scene.parameters:
        return scene
    took = (walks.time[walks.last[walks.person[rows]]] - walks.time[rows]) / walks.step + 1
    speeds = real(crowds.speed[walks.person[rows]] * model.parameters.speed_median)
    given = (
        walks.position[rows],
        walks.velocity[rows],
        exits[rows],
        speeds,
        np.ones(len(rows), bool),
    )
    first = state_at(*given).map(lambda value: value.unsqueeze(1))
    first = first.replace(behaviour=model.pull.argmax().expand(first.shape))
    best, least = scene, np.inf
    for factor in FACTORS:
        rate = {"leaving_rate": figure(factor * scene.parameters["leaving_rate"])}
        tried = scene.model_copy(update={"parameters": scene.parameters | rate})
        paths = Paths(kind(tried), first, {})
        stays = 1 + sum(
            paths.state.present[:, 0].numpy() for _ in paths.steps(walks.step, steps - 1)
        )
        late = stays - took.clip(max=steps)
        error = 3 * late.std() / len(rows) ** 0.5
        if late.mean() < least - error / 3:
            best, least = tried, late.mean()
        if late.mean() < error:
            break
    return best
