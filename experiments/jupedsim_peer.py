"""JuPedSim's collision-free speed model on one of our scenes. It imports nothing of ours.

Run it with the Python of an environment that has JuPedSim. It reads a job as JSON on standard
input, and writes tracks as CSV.
"""

from __future__ import annotations

import json
import sys
from typing import Any

import jupedsim as jps
import numpy as np
import shapely

STEP, STEPS_A_FRAME, RADIUS, PATIENCE = 0.02, 40, 0.15, 300.0


def main(job: dict[str, Any]) -> None:
    floor, random = shapely.from_wkt(job["floor"]), np.random.default_rng(job["seed"])
    simulation = jps.Simulation(model=jps.CollisionFreeSpeedModel(), geometry=floor, dt=STEP)
    ways = []
    for entrance, exit in job["ways"]:
        area = shapely.LineString(exit).buffer(0.3, cap_style="flat").intersection(floor)
        stage = simulation.add_exit_stage(area.convex_hull)
        journey = simulation.add_journey(jps.JourneyDescription([stage]))
        ways.append((np.array(entrance), {"journey_id": journey, "stage_id": stage}))
    due, entered = random.exponential(1 / job["rate"], job["people"]).cumsum(), 0
    inner = floor.buffer(-1.1 * RADIUS)
    print("time,id,x,y")
    while (time := simulation.elapsed_time()) < PATIENCE:
        if entered == len(due) and not simulation.agent_count():
            break
        for _ in range(5 * int(entered < len(due) and due[entered] <= time)):
            (first, second), way = ways[random.integers(len(ways))]
            point = first + random.random() * (second - first) + random.normal(0, 0.3, 2)
            taken = list(simulation.agents_in_range(tuple(point), 3 * RADIUS))
            if shapely.contains_xy(inner, *point) and not taken:
                speed = random.lognormal(np.log(1.25), 0.18)
                body = {"radius": RADIUS, "time_gap": job["time_gap"], "desired_speed": speed}
                kind = jps.CollisionFreeSpeedModelAgentParameters
                simulation.add_agent(kind(position=tuple(point), **way, **body))
                entered += 1
                break
        if simulation.iteration_count() % STEPS_A_FRAME == 0:
            for agent in simulation.agents():
                print(f"{time:.2f},{agent.id},{agent.position[0]:.3f},{agent.position[1]:.3f}")
        simulation.iterate()


if __name__ == "__main__":
    main(json.load(sys.stdin))
