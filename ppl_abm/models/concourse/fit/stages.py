"""The stages of a fit, in order."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro.nn import PyroSample
from torch import Tensor

from inference import Array, ModelError, State, declared, holding, real, seeded
from ppl_abm.errors import InputError, warn
from ppl_abm.models.base import SceneModel, variant_name
from ppl_abm.models.concourse.defaults import ConcourseParameters
from ppl_abm.models.concourse.fit.exit_network import learn_exit_network
from ppl_abm.models.concourse.fit.fields import (
    Explained,
    last_progress,
    learn_fields,
    shortest_routes,
)
from ppl_abm.models.concourse.fit.forcing import (
    UnfittableError,
    endings,
    first_laws,
    refusal,
    stride,
    switches,
)
from ppl_abm.models.concourse.fit.foresight import learn_foresight
from ppl_abm.models.concourse.fit.gates import FoundGates, find_gates, with_exit_table
from ppl_abm.models.concourse.fit.leaving import learn_leaving
from ppl_abm.models.concourse.fit.likelihood import Crowds, log_likelihood
from ppl_abm.models.concourse.fit.mending import mended_walks
from ppl_abm.models.concourse.fit.motion import (
    explained,
    figure,
    learn_motion,
    learnable,
    prior_medians,
)
from ppl_abm.models.concourse.fit.rethinking import learn_rethinking
from ppl_abm.models.concourse.fit.stays import stay_quantiles
from ppl_abm.models.concourse.fit.walks import LONGEST_GAP, Walks, on_one_clock, personal_speeds
from ppl_abm.models.concourse.model import Concourse
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.parameters import NOISE, own_numbers, with_values
from ppl_abm.scene.schema import Scene, SensorSettings
from ppl_abm.scene.zones import grid_zones
from ppl_abm.space.floor import check_on_floor

FIT_STREAM = 102
FOLDS = 5
LATE = 1.5  # of the usual interval, as in the tracker


def fitted_class(kind: type[SceneModel]) -> type[CrowdModel]:
    """`kind`, if `fit` can learn anything of it."""
    if not (issubclass(kind, CrowdModel) and (issubclass(kind, Concourse) or own_numbers(kind))):
        advice = "another crowd model must declare a PyroSample"
        raise InputError(f"`fit` takes concourse or a variant of it, not {kind.__name__}; {advice}")
    return kind


def learn_site(
    kind: type[CrowdModel], tables: list[pd.DataFrame], site: Scene, *options: Any
) -> Scene:
    """`learn_scene`, as far as it suits the model. One that is no `concourse` keeps its scene."""
    own, numbers, (grid, noise, *_) = kind.default_scene(), own_numbers(kind), options
    if not issubclass(kind, Concourse):
        scene = _on_site(own, site, kind).with_noise(noise)
        return scene if grid is None else grid_zones(scene, grid)
    try:
        return learn_scene(kind, tables, site, *options)
    except UnfittableError as error:
        if not numbers:
            raise ModelError(f"{error}; fit `concourse` instead, and use its scene") from None
        warn(f"{error}; `concourse` is fitted instead, and then its own numbers, roughly")
    usual = {name: value for name, value in own.parameters.items() if name not in numbers}
    bare = own.model_copy(update={"parameters": usual})
    members = {"__module__": kind.__module__, "name": kind.name, "default_scene": lambda: bare}
    return learn_scene(type(kind.__name__, (Concourse,), members), tables, site, *options)


def learn_scene(
    kind: type[Concourse],
    tables: list[pd.DataFrame],
    site: Scene,
    grid: str | None,
    noise: float | None,
    seed: int,
    count: Callable[[range], Iterable[int]],
) -> Scene:
    """Fit a scene to tables of tracks.

    `site` has what is already known, and `grid` adds zones to it. `count` wraps each long loop, for
    a progress bar.
    """
    table = on_one_clock(tables)
    walks = mended_walks(table, noise)
    if site.floor:
        check_on_floor(walks.position, site.floor.walkable(), walks.noise, refused_above=0.5)
    found = find_gates(walks, site.gates)
    shortest = shortest_routes(walks, found, site.floor)
    found = with_exit_table(found, last_progress(walks, shortest))
    scene = _unfitted(kind, site, walks, found)
    read = {
        "sensor": _sensor(table, walks, site.sensor),
        "stays": stay_quantiles(*tables) or site.stays,
    }
    scene = scene.model_copy(update={**read, "fields": shortest})
    scene = scene if grid is None else grid_zones(scene, grid)
    crowds = Crowds(walks, found.exit, np.ones(len(walks.first)), found.left)
    model, busiest = learnable(kind, scene), max(crowds.spans(), key=len)

    with seeded(seed, FIT_STREAM), torch.enable_grad(), holding(own := prior_medians(model)):
        _require_fittable(model, crowds, busiest)
        values = {}
        if own:  # These have the first claim on whatever a field could explain as well.
            rough, people, _ = _with_speeds(scene, model, crowds)
            values = learn_motion([(learnable(kind, rough), crowds.spans())], people, noise, count)
        with holding({name: real([[values[name]]]) for name in own if name in values}):
            scene, crowds, (speeds, known) = _with_speeds(scene, model, crowds)
        taught = partial(learn_fields, shortest, walks, found, speeds, known)
        folds = [
            (learnable(kind, scene.model_copy(update={"fields": taught(others)})), spans)
            for spans, others in _parts(crowds)
        ]
        values = learn_motion(folds, crowds, noise, count)
        fields = replace(taught(walks.person >= 0), exit_network=learn_exit_network(walks, found))
        scene = scene.model_copy(update={"fields": fields})
        before, scene = learnable(kind, scene), with_values(scene, model, values)
        fitted, sd = learnable(kind, scene), real(values[NOISE])
        with torch.no_grad():
            rebuilt = log_likelihood(fitted, crowds, busiest, sd)
            with holding({name: real([[value]]) for name, value in values.items()}):
                if not torch.isclose(log_likelihood(before, crowds, busiest, sd), rebuilt, 1e-3):
                    raise refusal(model, "it changes or copies its parameters as it is built")
                rates = learn_rethinking(fitted, folds, crowds, found.took_exit, float(sd))
            scene = with_values(scene, fitted, rates)
            trust = learn_foresight(learnable(kind, scene), folds, crowds, found, float(sd))
            return learn_leaving(kind, with_values(scene, fitted, trust), crowds, found)


def _with_speeds(
    scene: Scene, model: Concourse, crowds: Crowds
) -> tuple[Scene, Crowds, tuple[Array, Explained]]:
    """Estimate the speeds at which people would walk if nothing in the model held them back."""
    walks, known = crowds.walks, explained(model, crowds)
    own_way = replace(walks, velocity=walks.velocity - known.drift)
    speeds, median, spread = personal_speeds(own_way, known.pace)
    found = {"speed_median": figure(median), "speed_spread": figure(spread)}
    scene = with_values(scene, model, {n: v for n, v in found.items() if n in scene.parameters})
    return scene, replace(crowds, speed=speeds / median), (speeds, known)


def _unfitted(kind: type[Concourse], site: Scene, walks: Walks, found: FoundGates) -> Scene:
    """The first scene: the gates and arrivals that were found, with the default parameters."""
    own, open_floor = kind.default_scene(), Concourse.default_scene().parameters
    usual = ConcourseParameters().model_dump(mode="json", exclude=set(declared(kind)))
    changed = {name: each for name, each in own.parameters.items() if each != open_floor.get(name)}
    seconds = np.ptp(np.unique(walks.recorded, axis=1), axis=0).sum()
    counted = {"arrival_rate": len(walks.first) / seconds, "found_inside": found.found_inside}
    counted = {name: figure(value) for name, value in counted.items()}
    usual, fields = usual | changed, ConcourseParameters.model_fields
    learned = [n for n in fields if any(isinstance(m, PyroSample) for m in fields[n].metadata)]
    kept = set(usual).difference(learned, declared(kind), ["behaviours"])
    usual |= {name: value for name, value in site.parameters.items() if name in kept}
    found_here = {"gates": found.gates, "parameters": usual | counted | {"time_step": walks.step}}
    return _on_site(Scene(model=kind.name, zones=own.zones), site, kind).model_copy(
        update=found_here
    )


def _on_site(own: Scene, site: Scene, kind: type[CrowdModel]) -> Scene:
    """A model's scene, with all that `site` says of the place and its sensors."""
    of_a_model = ("model", "parameters", "fields", "routes", "draws")
    facts = {n: v for n, v in site if n not in of_a_model and v != getattr(Scene(), n)}
    named = {"zones": own.zones | site.zones, "variant": variant_name(kind)}
    return own.model_copy(update=facts | named)


def _parts(crowds: Crowds) -> Iterator[tuple[list[Array], Array]]:
    """Folds for cross-validation: each one's spans of time, and the rows of everyone else.

    A fold is explained by fields that were fitted to the others. A route that has seen a walk would
    explain it too well, and the model would learn too little noise.
    """
    spans, person = crowds.spans(), crowds.walks.person
    numbers = np.cumsum([0, *map(len, spans[:-1])]) * FOLDS // len(person)
    for number in np.unique(numbers):
        part = [spans[index] for index in np.flatnonzero(numbers == number)]
        yield part, ~np.isin(person, person[np.concatenate(part)])


def _require_fittable(model: Concourse, crowds: Crowds, rows: Array) -> None:
    state, given = crowds.framed(model, rows)[0], model.parameters
    speed = first_laws(model, state.map(lambda value: value[:1]))["speed"]
    usual: Any = torch.distributions.LogNormal(real(given.speed_median).log(), given.speed_spread)
    if not torch.allclose(speed.log_prob(real([1, 2])), usual.log_prob(real([1, 2]))):
        raise refusal(model, "its site 'speed' does not follow `speed_median` and `speed_spread`")
    # All times are stepped at once.
    times = np.linspace(crowds.walks.time.min(), crowds.walks.time.max(), 7)
    first, *others = (_expectations(model, state.at(float(time))) for time in (0, *times))
    if not all(torch.allclose(first, other, equal_nan=True) for other in others):
        raise refusal(model, "its step depends on the time")


def _expectations(model: Concourse, state: State) -> Tensor:
    step = stride(model, state)
    parts = step.velocity, step.variance, switches(step, state), endings(step)
    return torch.cat([part.flatten() for part in parts])


def _sensor(table: pd.DataFrame, walks: Walks, given: SensorSettings) -> SensorSettings:
    """Sensor settings from counts of jumps and gaps, each plus one, so that none is ruled out."""
    gaps: Array = table.groupby("id")["time"].diff().dropna().to_numpy()
    usual, overdue = SensorSettings(), gaps - LATE * np.median(gaps)
    overdue = overdue[(overdue > 0) & (gaps < LONGEST_GAP)]
    counted = {
        "glitch_share": figure((len(walks.jumps) + 1) / (len(walks.time) + 500)),
        "glitch_scale": figure(np.median([*walks.jumps / 2, usual.glitch_scale])),
        "dropout": figure((len(overdue) + 1) / (len(gaps) + 1 / usual.dropout)),
        "gap": figure(np.mean([*overdue, usual.gap])),
    }
    return given.model_copy(update=counted)
