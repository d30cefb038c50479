"""The stages of a fit, in order."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from inference import Array, seeded
from ppl_abm.fitting.exit_network import learn_exit_network
from ppl_abm.fitting.fields import learn_fields
from ppl_abm.fitting.gates import find_gates
from ppl_abm.fitting.leaving import learn_leaving
from ppl_abm.fitting.mending import mended_walks
from ppl_abm.fitting.motion import figure, learn_motion
from ppl_abm.fitting.rethinking import learn_rethinking
from ppl_abm.fitting.stays import stay_quantiles
from ppl_abm.fitting.walks import LONGEST_GAP, Walks, personal_speeds
from ppl_abm.models.concourse_scenes import ConcourseParameters
from ppl_abm.models.exit_choice import ExitNetwork
from ppl_abm.progress import with_progress
from ppl_abm.scene import FloorPlan, Scene, SensorSettings
from ppl_abm.space.floor import check_on_floor

FIT_STREAM = 102
LATE = 1.5  # of the usual interval, as in the tracker


def learn_scene(
    table: pd.DataFrame, plan: FloorPlan | None, noise: float | None, seed: int, progress: bool
) -> Scene:
    walks = mended_walks(table, noise)
    if plan:
        check_on_floor(walks.position, plan.walkable(), walks.noise, refused_above=0.5)
    found = find_gates(walks)
    speeds, speed_median, speed_spread = personal_speeds(walks)
    fields, flows, waiting = learn_fields(walks, found, speeds, plan)
    routes = flows * speeds[walks.person, None, None].astype(np.float32)
    own_route = routes[np.arange(len(routes)), found.exit[walks.person]]
    with seeded(seed, FIT_STREAM), torch.enable_grad():
        motion = learn_motion(
            walks,
            own_route,
            waiting,
            noise,
            lambda steps: with_progress(steps, "Fitting", progress, len(steps)),
        )
        leaving = learn_leaving(walks, found)
        fields = replace(fields, exit_network=learn_exit_network(walks, found))
        network = ExitNetwork(fields.exit_network) if fields.exit_network else None
        with torch.no_grad():
            behaviours, heading_bias = learn_rethinking(walks, found, routes, motion, network)
    parameters = ConcourseParameters(
        time_step=walks.step,
        arrival_rate=figure(len(speeds) / np.ptp(walks.time)),
        found_inside=figure(found.found_inside),
        speed_median=figure(speed_median),
        speed_spread=figure(speed_spread),
        heading_bias=heading_bias,
        avoidance=motion.avoidance,
        behaviours=behaviours,
        **leaving,
    )
    return Scene(
        model="concourse",
        floor=plan,
        gates=found.entrances + found.exits,
        sensor=_sensor(table, walks, motion.noise),
        parameters=parameters.model_dump(mode="json"),
        fields=fields,
        stays=stay_quantiles(table),
    )


def _sensor(table: pd.DataFrame, walks: Walks, noise: float) -> SensorSettings:
    """Counts of jumps and gaps, each with one imagined case, so that none is ruled out."""
    gaps: Array = table.groupby("id")["time"].diff().dropna().to_numpy()
    usual, overdue = SensorSettings(), gaps - LATE * np.median(gaps)
    overdue = overdue[(overdue > 0) & (gaps < LONGEST_GAP)]
    return SensorSettings(
        noise=noise,
        glitch_share=figure((len(walks.jumps) + 1) / (len(walks.time) + 500)),
        glitch_scale=figure(np.median([*walks.jumps / 2, usual.glitch_scale])),
        dropout=figure((len(overdue) + 1) / (len(gaps) + 1 / usual.dropout)),
        gap=figure(np.mean([*overdue, usual.gap])),
    )
