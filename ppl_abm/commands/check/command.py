"""`check`: find the model, its sensor and its method, and put them on trial."""

import sys
from dataclasses import dataclass
from typing import Any

import inference
from inference import Learning, Method, Model, Sensor, blaming, default_method, structure_of
from ppl_abm.commands.check.trials import Finding, Subject, of_calibration, of_filtering
from ppl_abm.errors import InputError, require_range
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.setups import REASON, setup_for
from ppl_abm.files.text import PathLike
from ppl_abm.models.base import SceneModel
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import defined_in_file, model_class
from ppl_abm.readings.known import known_values
from ppl_abm.readings.scenes import as_scene
from ppl_abm.readings.tables import read_table
from ppl_abm.scene.schema import Scene

PEOPLE, AGENTS = 20, 60  # sixty divide into groups of any size up to six
FILTERS = {"smc": "LocalSMC", "ukf": "LocalUKF", "enkf": "LocalEnKF", "rjukf": "LocalRJUKF"}


@dataclass(frozen=True)
class ModelCheck:
    """What `check` returns. Printed, it is what the command prints."""

    heading: str
    findings: list[Finding]
    """Each has whether it `passed`, and its `text`."""

    @property
    def trusted(self) -> bool:
        """Whether every finding passed."""
        return all(finding.passed for finding in self.findings)

    def __str__(self) -> str:
        lines = [f"  {'ok  ' if passed else 'FAIL'}  {text}" for passed, text in self.findings]
        trusted = "The results can be trusted, on data that follow this model."
        verdict = trusted if self.trusted else "The results cannot be trusted; see each FAIL above."
        return "\n".join([self.heading, *lines, verdict])


def check(
    model: str | type[Model] | Model,
    *,
    scene: Scene | PathLike | None = None,
    method: str | Method[Any] | None = None,
    sensor: str | Sensor | None = None,
    known: PathLike | None = None,
    agents: int | None = None,
    start: float = 0.0,
    seed: int = 0,
) -> ModelCheck:
    """Simulate a model, filter and calibrate it, and say whether its results can be trusted.

    Args:
        model: A built-in name, or any `inference.Model` as a class or as `file.py:Name`. One that
            is no crowd may also be an object.
        scene: For a crowd model, a scene or its file. By default the model's example.
        method: As for `track`.
        sensor: For a model that is no crowd: an object, or `file.py:Name`. By default the model's
            `sensor()`, or else the one sensor that its file defines.
        known: A table of attributes, for ids from 0 or for names in their order.
            It is needed if the state lacks `together`.
        agents: In each simulated crowd. By default 20 people, or 60 other agents.
        start: The time of the first reading, for a model with tables by time. They need 20 steps.
        seed: Decides every random draw.
    """
    require_range("agents", agents, 1, 10_000)
    require_range("seed", seed, 0)
    given, table = as_scene(scene), None if known is None else read_table(known, ["id"])
    kind: Any = defined_in_file(model) if isinstance(model, str) and ":" in model else model
    own = kind if isinstance(kind, type) else type(kind)
    if issubclass(own, Model) and not issubclass(own, SceneModel):
        if given:
            raise InputError(f"{own.__name__} is no CrowdModel, so it takes no scene")
        with blaming(own, "__init__"):
            built: Model = kind() if kind is own else kind
        reader, agents = _sensor_for(built, sensor), agents or AGENTS
        structure_of(built, agents, start)  # which later trials fall back on
        chosen, reason = (_filter(method), "") if method else default_method(built, reader)
    else:
        kind = model_class(kind, given)
        if not issubclass(kind, CrowdModel) or sensor:
            raise InputError("check needs readings of named agents, from a crowd's own `sensor()`")
        setup = setup_for(Job("tracks", given or kind.example_scene(), kind, method, known=table))
        built, reader, reason = setup.model, setup.sensor, setup.settings.get(REASON, "")
        chosen = setup.method.method if isinstance(setup.method, Learning) else setup.method
    values = known_values(table, built.attributes, built.labels(), built.together) if table else {}
    if not all(map(str.isdecimal, values)):  # names take the rows in their order
        values = {str(row): each for row, each in enumerate(values.values())}
    agents = agents or PEOPLE
    subject = Subject(built, reader, chosen, agents, values, seed, start, default=not method)
    heading = f"{type(built).__name__}, {agents} agents, under {type(chosen).__name__}"
    findings = [*of_filtering(subject), *of_calibration(subject)]
    return ModelCheck(f"{heading}{reason and ', since '}{reason}:", findings)


def _filter(given: str | Method[Any]) -> Any:
    if not isinstance(given, str):
        return given
    if ":" not in given and given not in FILTERS:
        raise InputError(f"unknown method '{given}'; use {', '.join(FILTERS)}, or file.py:Name")
    return (defined_in_file(given) if ":" in given else getattr(inference, FILTERS[given]))()


def _sensor_for(model: Model, given: str | Sensor | None) -> Sensor:
    if isinstance(given, Sensor):
        return given
    build = defined_in_file(given) if given else getattr(model, "sensor", None)
    if build is None:
        members = vars(sys.modules[type(model).__module__]).values()
        kinds = [k for k in members if isinstance(k, type) and issubclass(k, Sensor)]
        if len(kinds := [kind for kind in kinds if not kind.__abstractmethods__]) != 1:
            advice = "give it a method `sensor()`, or give --sensor file.py:Name"
            raise InputError(f"it is not clear what reads {type(model).__name__}; {advice}")
        build = kinds[0]
    with blaming(model, "sensor"):
        sensor = build() if callable(build) else build
    if not isinstance(sensor, Sensor):
        raise InputError(f"the sensor of {type(model).__name__} is no inference.Sensor")
    return sensor
