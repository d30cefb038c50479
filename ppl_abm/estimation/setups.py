"""Builds the model, sensor and method that a job asks for, for each kind of reading."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from inference import (
    Association,
    Balance,
    Correspondence,
    KernelCorrespondence,
    Learning,
    LocalUKF,
    Method,
    ModelError,
    Nodes,
    Sensor,
    Tracker,
    blaming,
    declared,
    default_method,
    structure_of,
)
from ppl_abm.errors import InputError, require_range, warn
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.methods import LEARNING, SMC, UKF, UNSEEN, checked, chosen_method
from ppl_abm.estimation.sources import counter_sensors, source_sensors, unseen_on
from ppl_abm.estimation.troubles import warn_of_misfit, warn_of_unfollowed
from ppl_abm.limits import LEAST_NOISE, check_particles
from ppl_abm.models.base import SceneModel, build_model, variant_name
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.evacuation.model import Evacuation
from ppl_abm.models.evacuation.people import known_people, with_known_rendezvous
from ppl_abm.models.evacuation.timers import with_stay_timer
from ppl_abm.models.evacuation.worlds import warn_of_pieces
from ppl_abm.models.learning import learning_model, sensor_of
from ppl_abm.models.loading import model_class
from ppl_abm.readings.doors import channels_of
from ppl_abm.readings.known import known_values
from ppl_abm.readings.timetables import DAY
from ppl_abm.scene.zones import MOST_ZONES, NEEDS_ZONES, Zones
from ppl_abm.sensors.counts import gates_of_doors, zone_places

LONGEST_FORECAST_STEPS = 100_000
REASON, OWN = "method_reason", "is one of its settings"
Reason = dict[str, str]
SAMPLED_LAG = 5  # beyond it, too few distinct pasts survive in a sample
# No place holds more than this many to the square metre, and a few on its edge.
DENSEST, ON_THE_EDGE, MOST_PEOPLE = 10.0, 10.0, 100_000.0


@dataclass(frozen=True)
class Setup:
    model: SceneModel
    sensor: Sensor
    """Among several `sources`, the first that reads positions."""
    method: Method[Any]
    runs: int
    settings: dict[str, Any]
    """The names and settings that `run.json` records."""
    options: dict[str, Any] = field(default_factory=dict)
    """Further arguments for the `Tracker`."""
    people: Sequence[str] = ()
    """For a closed crowd, the ids of the people in its first slots."""
    sources: Mapping[str, Sensor] = field(default_factory=dict)
    entrances: dict[str, str | None] = field(default_factory=dict)
    """The gate, or None, of each channel that counts people in."""

    def tracker(self, job: Job) -> Tracker:
        apart: dict[str, Any] = {
            "seed": job.seed,
            "chains": self.runs,
            "first_chain": job.first_chain,
        }
        return Tracker(
            self.model, self.sources or self.sensor, self.method, **apart, **self.options
        )


def setup_for(job: Job) -> Setup:
    # Resolved here once, since a user's file runs each time that it is named.
    kind = model_class(job.model, job.scene)
    on_roads = not issubclass(kind, CrowdModel)
    if job.sources:
        given = {"--lag": job.lag, "--known": job.known, "--learn": job.learn, "--joint": job.joint}
        if flags := [flag for flag, value in given.items() if value]:
            raise InputError(f"{flags[0]} needs one source of tracks that sees the whole floor")
    if job.kind != "tracks" and job.lag:
        raise InputError("--lag needs readings with ids, and smooths their tracks")
    if job.kind != "tracks" and job.known is not None and not on_roads:
        raise InputError("--known needs readings with ids, or counts on roads")
    if job.kind != "tracks" and job.learn:
        raise InputError(f"--learn needs tracks; the methods for {job.kind} give no sound evidence")
    if job.sources:
        if not issubclass(kind, CrowdModel):
            raise InputError(f"{kind.name} takes one source of counts, and one of phones")
        setup = _sources(job, build_model(kind, job.scene, job.noise))
    elif job.doors is not None:
        if not issubclass(kind, CrowdModel):
            raise InputError(f"{job.source} has door counts, which need a floor, and not roads")
        setup = _doors(job, build_model(kind, job.scene, job.noise))
    elif not issubclass(kind, CrowdModel):
        if job.kind != "counts":
            raise InputError(f"{kind.name} needs counts; give positions with --phones")
        setup = _roads(job, kind)
    elif job.kind == "tracks":
        setup = _tracks(job, *learning_model(kind, job.scene, job.noise, job.learn))
    else:
        if job.kind == "counts":
            _require_zones(job)
        build = {"detections": _detections, "counts": _zones}[job.kind]
        setup = build(job, build_model(kind, job.scene, job.noise))
    if job.kind != "counts" or job.phones:
        require_range("noise", setup.model.scene.sensor.noise, LEAST_NOISE)
        farthest = LONGEST_FORECAST_STEPS * setup.model.time_step
        farthest = (
            max(farthest, DAY) if job.paths <= farthest and not kind.counts_steps else farthest
        )
        require_range("a forecast's horizon", max(job.horizons, default=0), 0, farthest)
    name = job.model if isinstance(job.model, str) else variant_name(kind) or kind.name
    return replace(setup, settings={"model": name, **setup.settings})


def _tracks(job: Job, crowd: CrowdModel, sensor: Sensor) -> Setup:
    table = job.known
    if table and not crowd.scene.gates and {"entry", "exit"} & set(table.columns):
        raise InputError(f"{table.path} names gates, but there are none; give a --scene")
    known = known_values(table, crowd.attributes, crowd.labels(), crowd.together) if table else {}
    if job.preview is not None and len(job.preview) and variant_name(type(crowd)):
        # Later trials fall back on this one's crowd and clock, which the variant's tables may need.
        structure_of(crowd, job.preview["id"].nunique(), float(job.preview["time"].min()))
    learns = bool(job.learn or declared(type(crowd))) and bool(structure_of(crowd).shared)

    name, why = _method_for(job, job.method or job.recorded.get("method"), crowd, sensor)
    found = _learning(name, job, crowd) if learns else chosen_method("tracks", name, job, crowd)
    setup = Setup(crowd, sensor, found[0], found[1], found[2] | why, {"known": known})
    if job.lag > SAMPLED_LAG and (name := setup.settings["method"]) in ("smc", "enkf"):
        warn(f"at a lag above {SAMPLED_LAG}, {name} smooths overconfidently; use ukf")
    if job.preview is not None:
        warn_of_misfit(job.preview, crowd.scene)
        warn_of_unfollowed(known, job.preview, crowd.time_step)
    return setup


def _learning(name: Any, job: Job, crowd: CrowdModel) -> tuple[Method[Any], int, dict[str, Any]]:
    """As `chosen_method`, but wrapped in `Learning`, which also infers the shared latents."""
    structure = structure_of(crowd)
    names = list(structure.shared)
    if job.lag or job.joint:
        flag = "--lag" if job.lag else "--joint"
        raise InputError(f"{flag} cannot learn '{names[0]}'; give it a value in the scene")
    given = {**crowd.usual_settings(), **job.recorded, **job.settings}
    own = checked(LEARNING, {k: v for k, v in given.items() if k in LEARNING}, "learning")
    rest = replace(job, settings={k: v for k, v in job.settings.items() if k not in LEARNING})
    sharp = {"jitter": 0.0 if structure.diffuses else None}  # a blur would pass for its noise
    method, runs, settings = chosen_method("tracks", name, rest, crowd, sharp)
    return Learning(method, **own), runs, settings | own | {"learn": names}


def _detections(job: Job, crowd: CrowdModel) -> Setup:
    if job.preview is not None and len(job.preview):
        warn_of_misfit(job.preview, crowd.scene)
    crowd = _for_detections(job, crowd)
    with blaming(crowd, "sensor"):
        sensor = crowd.detection_sensor()
    usual = {"longest_gap": Association.longest_gap_steps * crowd.time_step}

    asked, setting = (
        None if job.method == "correspondence" else job.method,
        job.settings.get("filter"),
    )
    if asked and setting and asked != setting:
        raise InputError(f"--method {asked} contradicts the setting filter={setting}")
    asked = asked or setting or job.recorded.get("filter")
    name, why = _method_for(job, asked, crowd, sensor_of(crowd, crowd.sensor))
    method, runs, settings = chosen_method(
        "anonymous detections", name, job, crowd, usual | {"filter": name}
    )
    if "filter" in settings:
        settings["method"] = "correspondence"
    return Setup(crowd, sensor, method, runs, settings | why)


def _sources(job: Job, crowd: CrowdModel) -> Setup:
    if job.anonymous:
        crowd = _for_detections(job, crowd)
    sources, doors = source_sensors(job, crowd)
    first = next(each for each in sources.values() if each.channels is None)
    given = {**crowd.usual_settings(), **job.recorded, **job.settings}
    own = checked(UNSEEN, {k: v for k, v in given.items() if k in UNSEEN}, "the unseen")
    rest = replace(job, settings={k: v for k, v in job.settings.items() if k not in UNSEEN})
    asked = job.method or job.recorded.get("method")
    name, why = _method_for(rest, asked, crowd, sensor_of(crowd, crowd.sensor))
    method, runs, settings = chosen_method("tracks", name, rest, crowd)
    settings |= why | own | {"sources": dict(job.sources), "doors": job.doors}
    unseen = unseen_on(crowd.scene, sources, doors, own["unseen_particles"], own["arrival_rate"])
    entrances = {name: gate for name, (gate, inward) in doors.items() if inward}
    return Setup(crowd, first, method, runs, settings, {"unseen": unseen}, (), sources, entrances)


def _for_detections(job: Job, crowd: CrowdModel) -> CrowdModel:
    if (own := crowd.scene_for_detections(scene := crowd.scene)) != scene:
        crowd = build_model(type(crowd), own, job.noise)
        crowd.scene = scene  # which the run saves, and which may later serve for tracks
    return crowd


def _method_for(job: Job, asked: Any, crowd: CrowdModel, sensor: Sensor) -> tuple[Any, Reason]:
    """The filter that was `asked` for. Otherwise the default, and why it is that one."""
    if asked:
        return asked, {key: job.recorded[key] for key in job.recorded.keys() & {REASON}}
    for name, own, other in (("smc", SMC, UKF), ("ukf", UKF, SMC)):
        if given := job.settings.keys() & own.keys() - other.keys():
            return name, {REASON: f"'{min(given)}' {OWN}"}
    if job.joint:
        return "smc", {REASON: "it is the joint filter that runs every program"}
    if job.refusal:
        return "smc", {REASON: job.refusal}
    method, reason = default_method(crowd, sensor)
    return "ukf" if isinstance(method, LocalUKF) else "smc", {REASON: reason}


def with_smc(job: Job, settings: Mapping[str, Any], refusal: Exception) -> Job | None:
    """The job for SMC, unless the UKF was asked for. A program may take a branch that the UKF
    cannot, long after the trial that made it the default."""
    asked = job.method not in (None, "correspondence") or settings.get(REASON, OWN).endswith(OWN)
    if asked or job.refusal:
        return None
    recorded = {k: v for k, v in job.recorded.items() if k not in ("method", "filter")}
    return replace(job, recorded=recorded, refusal=str(refusal).removesuffix("; use SMC"))


def _require_zones(job: Job) -> None:
    if job.scene is None:
        raise InputError(f"counts do not say where they were taken; give --scene, {NEEDS_ZONES}")
    if not job.scene.zones:
        raise InputError(f"the scene has no zones for the counters; counts need {NEEDS_ZONES}")
    if len(job.scene.zones) > MOST_ZONES:
        raise InputError(f"the scene has {len(job.scene.zones)} zones; counts allow {MOST_ZONES}")


def _zones(job: Job, crowd: CrowdModel) -> Setup:
    zones = Zones(crowd.scene.zones)
    sensor, beside = counter_sensors(job, crowd, zones.names)
    crowd.require_arrivals()
    if "position" not in structure_of(crowd).empty:
        raise ModelError(f"the state of {type(crowd).__name__} has no field 'position'")
    found = chosen_method(
        "counts on a floor",
        job.method or "kriging",
        job,
        crowd,
        places=zone_places(zones, {name: name for name in zones.names}),
        most=np.minimum(DENSEST * zones.areas() + ON_THE_EDGE, MOST_PEOPLE),
        source="entry",
    )
    return Setup(crowd, sensor, *found, {"beside": beside})


def _doors(job: Job, crowd: CrowdModel) -> Setup:
    if "position" not in structure_of(crowd).empty:
        raise ModelError(f"the state of {type(crowd).__name__} has no field 'position'")
    scene, zones = crowd.scene, Zones(crowd.scene.zones)
    gates = gates_of_doors(job.doors or (), scene, job.source)
    with blaming(crowd, "door_sensor"):
        sensor = crowd.door_sensor(channels_of(list(gates)))
    inward = {channels_of([door])[0]: gate for door, gate in gates.items()}
    found = chosen_method(
        "door counts",
        job.method or "balance",
        job,
        crowd,
        inward=inward,
        rate=crowd.usual_settings().get("arrival_rate") or Balance.rate,
        places=zone_places(zones, {name: name for name in zones.names}),
        source="entry",
        stays=scene.stays or (),
    )
    found[2]["doors"] = list(gates)
    return Setup(crowd, sensor, *found, entrances=inward)


def _roads(job: Job, kind: type[Evacuation]) -> Setup:
    if job.joint and job.phones:
        raise InputError("the paper's estimator (--joint) takes no phones; leave out one of them")
    scene = with_known_rendezvous(kind.completed(job.scene), job.known)
    model = build_model(with_stay_timer(kind) if job.joint else kind, scene, job.noise)
    warn_of_pieces(model)
    nodes = model.graph.names
    if job.preview is not None:  # a large graph has far more nodes than a file has counters
        counted = set(job.preview["sensor"])
        nodes = [node for node in nodes if node in counted]
    sensor, beside = counter_sensors(job, model, nodes)
    ids, known = known_people(model, job.known, job.phones)
    usual = (KernelCorrespondence if job.joint else Correspondence).sized_for(len(known))
    found = chosen_method(
        "counts on roads",
        job.method or "correspondence",
        job,
        model,
        usual,
        places=Nodes("node", model.graph.index),
        possible=model.inhabited,
        settle=model.relocated,
        even_start=kind.starts_evenly(),
    )
    check_particles(found[2].get("particles", 1), len(known))
    return Setup(
        model, sensor, *found, {"known": known, "agents": len(known), "beside": beside}, ids
    )
