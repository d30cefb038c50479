"""`place_counters`: choose where counters should go, and try the choice on fresh simulations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import stats

from inference import Model, View, best_places
from ppl_abm.commands.place.roads import RoadSite
from ppl_abm.commands.place.zones import ZoneSite
from ppl_abm.commands.progress import with_progress
from ppl_abm.errors import InputError, require_range
from ppl_abm.files.text import PathLike
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.loading import model_class
from ppl_abm.readings.scenes import as_scene
from ppl_abm.scene.schema import Scene, watched_at
from ppl_abm.scene.storage import save_scene, scene_sources

RECOMMENDED, PRESENT, RANDOM, NONE = "recommended", "present", "random", "none"
TRIAL_STREAM = 120


class CounterSite(Protocol):
    scene: Scene
    places: list[str]
    """The nodes or zones where a counter could go."""

    def views(self) -> tuple[list[str], list[View]]:
        """The candidate places, and how their numbers vary together, for `best_places`."""

    def errors(self, layouts: Mapping[str, Sequence[str]], seed: int) -> dict[str, float]:
        """Each layout's mean summed absolute error, on one new simulation."""


@dataclass(frozen=True, eq=False)
class Placement:
    places: list[str]
    """The recommended places, best first. For a smaller budget, take the first few."""
    scene: Scene
    """The scene with a counter at each of those places, and no others. One that has cameras, or
    gets some, keeps all that it had."""
    errors: pd.DataFrame
    """A row for each trial, and a column for each layout: the absolute error of `track`, summed
    over places and averaged over time. `present` is there if the scene had counters."""
    cameras: bool = False

    def summary(self) -> str:
        lines = [
            f"{'Cameras' if self.cameras else 'Counters'}, the best first: {', '.join(self.places)}"
        ]
        if trials := len(self.errors):
            lines.append(f"Mean summed error over {trials} fresh simulation(s):")
            lines += [f"  {name:<12}{error:8.2f}" for name, error in self.errors.mean().items()]
            lines.append(_verdict(self.errors[RANDOM] - self.errors[RECOMMENDED]))
        return "\n".join(lines)


def place_counters(
    scene: Scene | PathLike,
    budget: int,
    out: PathLike | None = None,
    *,
    model: str | type[Model] | None = None,
    agents: int | None = None,
    cameras: bool = False,
    trials: int = 8,
    seed: int = 0,
    progress: bool = False,
) -> Placement:
    """Recommend `budget` road nodes or zones, and save the scene with them if `out` is given.

    The choice never sees the `trials` simulations that judge it. Each has its own random layout.

    Args:
        scene: A scene with roads or zones, or its file.
        agents: The number of people in a simulation.
        cameras: Add cameras, each of which sees one zone, in place of counters.
        model: As for `track`.
        seed: Decides every random draw.
        progress: Show a bar on standard error.
    """
    for name, value, low in (("budget", budget, 1), ("agents", agents, 1), ("trials", trials, 0)):
        require_range(name, value, low)
    require_range("seed", seed, 0)
    given = as_scene(scene)
    kind = model_class(model, given)
    if issubclass(kind, CrowdModel):
        site: CounterSite = ZoneSite(kind, given, agents, seed, cameras)
    elif cameras:
        raise InputError("--cameras is for a floor; roads have only counters")
    else:
        site = RoadSite(kind, given, agents, seed)
    candidates, views = site.views()
    if budget > len(candidates):
        raise InputError(f"budget must be at most {len(candidates)} for this scene, not {budget}")
    places = [candidates[place] for place in islice(best_places(views), budget)]
    del views  # they are large
    if isinstance(site, ZoneSite) and site.adds:
        placed, present = site.with_more(places), []
    else:
        placed = watched_at(site.scene, places)
        present = list(site.scene.counters.places.values()) if site.scene.counters else []
    if given and "agents" in given.parameters:  # `agents` sizes only the simulations
        own = {"agents": given.parameters["agents"]}
        placed = placed.model_copy(update={"parameters": placed.parameters | own})
    if out is not None:  # before the trials, which take far longer
        save_scene(placed, out, "place", [model, *scene_sources(scene)])

    fixed = {RECOMMENDED: places} | ({PRESENT: present} if present else {})
    errors = []
    for trial in with_progress(range(trials), "trials", progress, trials):
        random = np.random.default_rng((seed, TRIAL_STREAM, trial))
        anywhere = random.choice(site.places, budget, replace=False).tolist()
        layouts: dict[str, list[str]] = fixed | {RANDOM: anywhere, NONE: []}
        errors.append(site.errors(layouts, int(random.integers(2**62))))
    table = pd.DataFrame(errors, columns=[*fixed, RANDOM, NONE]).rename_axis("trial")
    return Placement(places, placed, table, cameras)


def _verdict(gains: pd.Series) -> str:
    verdict = f"Random minus recommended: {gains.mean():.2f}"
    if len(gains) < 2:
        return verdict
    reach = stats.t.ppf(0.975, len(gains) - 1) * gains.sem()
    verdict += f" (95% interval {gains.mean() - reach:.2f} to {gains.mean() + reach:.2f})"
    return verdict + ("" if gains.mean() > reach else "; these trials show no gain over random")
