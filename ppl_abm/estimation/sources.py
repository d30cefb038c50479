"""The sensors of a site's sources, and where its unseen people come, go and are counted."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import shapely
import torch
from torch import Tensor

from inference import Places, Sensor, State, Unseen, blaming
from ppl_abm.errors import InputError, require_range, warn
from ppl_abm.estimation.job import Job
from ppl_abm.limits import LEAST_NOISE
from ppl_abm.models.base import SceneModel, blaming_variant
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.readings.doors import channels_of
from ppl_abm.readings.kinds import COUNTED
from ppl_abm.scene.schema import CounterSettings, Gate, Scene
from ppl_abm.scene.zones import Zones
from ppl_abm.sensors.counts import gates_of_doors, require_known_sensors, zone_places
from ppl_abm.space.floor import Zone
from ppl_abm.space.gates import nearest_gate

Doors = dict[str, tuple[str | None, bool]]
OTHER_DOORS = "(other doors)"  # those that a feed names, and the scene does not
NO_CAMERA = "(none)"  # stands in where there are only counts
MARGIN = 1.0  # metres beyond its views and zones, to which a site with no plan reaches


def source_sensors(job: Job, crowd: CrowdModel) -> tuple[dict[str, Sensor], Doors]:
    scene, sensors, doors = crowd.scene, dict[str, Sensor](), Doors()
    if "doors" in job.sources.values():
        gates = gates_of_doors(job.doors, scene, job.source, fused=True) | {OTHER_DOORS: None}
        for door, gate in gates.items():
            inward, outward = channels_of([door])
            doors |= {inward: (gate, True), outward: (gate, False)}
    for name, kind in (
        ({NO_CAMERA: "tracks"} if {*job.sources.values()} <= {*COUNTED} else {}) | dict(job.sources)
    ).items():
        if kind == "doors":
            with blaming(crowd, "door_sensor"):
                sensors[name] = crowd.door_sensor(list(doors))
        elif kind == "counts":
            sensors[name] = counter_sensors(job, crowd, Zones(scene.zones).names)[0]
        else:
            own = scene.source(name)
            require_range(f"the noise of '{name}'", own.noise, LEAST_NOISE)
            with _with_scene(crowd, sensor=own), blaming(crowd, "sensor"):
                sensors[name] = sensor = (
                    crowd.detection_sensor() if kind == "detections" else crowd.sensor()
                )
            if sensor.measures != "position":
                raise InputError(f"the sensor of {type(crowd).__name__} must measure 'position'")
            sensor.offset_spread = own.offset_spread
            sensor.field_of_view = Zone(own.view).contains if own.view else None
            if name == NO_CAMERA:
                sensor.field_of_view = _nowhere
    return sensors, doors


def unseen_on(
    scene: Scene, sensors: Mapping[str, Sensor], doors: Doors, particles: int, rate: float | None
) -> Unseen | None:
    """None if every source sees the whole floor."""
    if not any(each.field_of_view or each.channels is not None for each in sensors.values()):
        return None
    zones = Zones(scene.zones)
    places, within = zone_places(zones, {name: name for name in zones.names}), None
    if scene.gates:
        entrances, exits = (nearest_of(gates) for gates in (scene.entrances, scene.exits))
        stay = float(np.mean(scene.stays)) if scene.stays else None
        return Unseen(particles, rate, places, entrances, exits, doors, stay=stay)
    cameras = [scene.source(name).view for name, each in sensors.items() if each.channels is None]
    if views := [shapely.Polygon(view) for view in cameras if view and all(cameras)]:
        seen = shapely.union_all(views)
        areas = [seen, *map(shapely.Polygon, scene.zones.values())]
        site = scene.floor.walkable() if scene.floor else shapely.union_all(areas).convex_hull
        within = None if scene.floor else Zone([*site.exterior.coords]).contains
        if site.difference(seen.buffer(MARGIN)).area > 0.1 * site.area:
            warn(
                "the scene has no gates, so people in its blind parts are counted only once they "
                "have been seen; add its gates"
            )
    return Unseen(
        particles,
        0.0,
        places,
        None,
        None,
        {name: (None, way) for name, (_, way) in doors.items()},
        within,
    )


def _nowhere(position: Tensor) -> Tensor:
    return torch.zeros(position.shape[:-1])


def nearest_of(gates: Sequence[Gate]) -> Places:
    return Places([gate.name for gate in gates], partial(_at_nearest, gates))


def _at_nearest(gates: Sequence[Gate], state: State) -> Tensor:
    return torch.from_numpy(
        nearest_gate(state.position.numpy(), gates)[..., None] == np.arange(len(gates))
    )


@contextmanager
def _with_scene(model: SceneModel, **changes: Any) -> Iterator[None]:
    """For a model's sensors, which it builds from its scene."""
    scene, model.scene = model.scene, model.scene.model_copy(update=changes)
    try:
        yield
    finally:
        model.scene = scene


def counter_sensors(
    job: Job, model: SceneModel, places: Sequence[str]
) -> tuple[Sensor, Sensor | None]:
    """The model's sensors for counts and for phones. Each of `places` also gets a counter of its
    own name, since readings may name a place that the scene lists no counter for."""
    listed = model.scene.counters or CounterSettings()
    gates = {gate.name for gate in model.scene.gates} - set(places) if job.sources else ()
    every = {name: place for name, place in listed.places.items() if place not in gates}
    every |= {place: place for place in places if place not in listed.places}
    model.scene = model.scene.model_copy(update={"counters": listed})
    counters = listed.model_copy(update={"places": every})
    with _with_scene(model, counters=counters), blaming_variant(type(model), "sensor"):
        sensor, phones = model.count_sensor(), model.phone_sensor() if job.phones else None
    require_known_sensors(job.preview, job.source, sensor.channels or ())
    return sensor, phones
