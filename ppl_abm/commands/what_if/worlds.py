"""A world is one scenario's starting point: its model, open gates, arrival rates and people."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely
import torch
from torch import Tensor

from inference import Array, Known, ModelError, State, carried, carry, real, structure_of
from ppl_abm.commands.what_if.belief import Belief
from ppl_abm.errors import InputError, warn
from ppl_abm.estimation.arrivals import scene_rate, scene_shares
from ppl_abm.models.base import build_model
from ppl_abm.models.crowd import CrowdModel
from ppl_abm.models.learning import calibrated_model
from ppl_abm.models.parameters import numbers_of
from ppl_abm.report.contents import require_among
from ppl_abm.scene.schema import PosteriorDraws, Scene
from ppl_abm.space.gates import nearest_gate

RATE_SECONDS, RATE_BINS = 4.0, 600


@dataclass(frozen=True)
class World:
    model: CrowdModel
    state: State
    """The people, `[draws, people]`. The state also carries each draw's parameters."""
    known: Known
    rates: dict[str, Tensor]
    """People a second, `[bins, draws]`, by entrance. With no gates there is one, with no name."""
    edges: Array
    """The times at which the bins begin and end."""
    closed: Collection[str] = ()

    @property
    def barred(self) -> Tensor:
        """Whether each exit is closed, `[exits]`."""
        return torch.tensor(
            [name in self.closed for name in self.model.exits.names], dtype=torch.bool
        )

    def scaled(self, factor: float) -> World:
        return replace(self, rates={name: factor * rate for name, rate in self.rates.items()})

    def nearest_exit(self, position: Tensor) -> Tensor:
        """The index of the open exit that is nearest to each position."""
        allowed = (~self.barred).nonzero().flatten()
        gates = [self.model.scene.exits[index] for index in allowed.tolist()]
        return allowed[torch.from_numpy(nearest_gate(position.numpy(), gates))]


def as_believed(belief: Belief, draws: int, seconds: float, seed: int) -> World:
    """The baseline: draws of the people, the parameters, and the arrival rates for `seconds`."""
    cloud, known = belief.estimate.cloud, belief.estimate.known
    if cloud.state.shape[1]:
        state = cloud.draw_with_absence(draws)
    else:  # a state needs a slot to carry anything
        trial = structure_of(belief.model).trial
        state, known = trial.gather(torch.zeros(draws, 1).long(), torch.zeros(1).long()), {}
        state = state.replace(present=state.present & False)
    learned = {name: values[:, 0].numpy() for name, values in carried(state).items()}
    kind, scene = type(belief.model), belief.dynamics(belief.model.scene)
    given = _draws_of(belief.model) | learned
    factors = {name: (sd * torch.randn(draws)).exp() for name, sd in belief.model.doubts().items()}
    if belief.lingering and "lingering" not in given:
        state, factors["lingering"] = belief.lingering.applied(belief.estimate, state)
    usual = _values_of(belief.model)
    doubted = {
        n: (real(usual[n]) * each).numpy()
        for n, each in factors.items()
        if (each != 1).any() and usual[n]
    }
    try:
        model, values = _drawn_model(kind, scene, doubted | given, draws)
    except InputError:  # a variant may have no use for these parameters
        model, values = _drawn_model(kind, scene, given, draws)
    model.learned_routes = belief.model.learned_routes
    if weighted := structure_of(model).weighted:
        cause = "is a factor, an observed site or a scaled one, which what-if cannot apply"
        raise ModelError(f"'{weighted[0]}' of {type(model).__name__} {cause}")
    state = carry(state.at(belief.estimate.time), values)
    state = state.replace(position=model.floor.bring_inside(state.position))
    return World(model, state, known, *drawn_rates(belief, draws, seconds, seed))


def drawn_rates(
    belief: Belief, draws: int, seconds: float, seed: int
) -> tuple[dict[str, Tensor], Array]:
    """A world's `rates` and `edges`. With one `seed`, they differ only by the timetable."""
    arrivals, start, random = belief.arrivals, belief.estimate.time, np.random.default_rng(seed)
    seconds += belief.at - start
    edges = np.linspace(
        start, start + seconds, min(math.ceil(seconds / RATE_SECONDS), RATE_BINS) + 1
    )
    arrivals.follow(arrivals.timetable, start, seconds)
    means = arrivals.process.draw(edges, draws, random).in_parties(random)
    rates = real(means / np.diff(edges)[:, None, None]).unbind(-1)
    return dict(zip(arrivals.names, rates, strict=True)), edges


def in_scene(world: World, belief: Belief, scene: Scene) -> World:
    """The same people in another scene. Gates are matched by name."""
    old, ids = belief.model, belief.estimate.ids
    plain = build_model(type(old), belief.dynamics(old.completed(scene)), None)
    _require_room(world.state, old.scene, plain.scene, ids)
    _warn_of_stale_routes(old.scene, plain.scene)
    before, after = _values_of(old), _values_of(plain)
    kept = {
        name: values[:, 0].numpy()
        for name, values in carried(world.state).items()
        if (name in after and before.get(name) == after[name]) or name not in before | after
    }
    own = {} if _same_draws(old.scene, plain.scene) else _draws_of(plain)
    model, values = _drawn_model(type(old), plain.scene, kept | own, world.state.shape[0])
    if model.learned_routes and old.learned_routes:
        model.learned_routes = old.learned_routes
    fields = {name: world.state[name] for name in structure_of(model).empty if name in world.state}
    fields["position"] = model.floor.bring_inside(fields["position"])
    people = State(time=world.state.time, **fields)
    moved = World(model, people, {}, _rates_in(world, old, plain), world.edges)
    known, labels = dict(world.known), model.labels()
    for field, names in old.labels().items():
        listed = list(labels.get(field, ()))
        index = torch.tensor([listed.index(name) if name in listed else -1 for name in names])
        if field in known:
            found = index[known[field].nan_to_num().long()].double()
            known[field] = found.masked_fill(known[field].isnan() | (found < 0), math.nan)
        if field not in fields:
            continue
        found = index[fields[field]]
        if field == "exit" and listed:
            found = torch.where(found < 0, moved.nearest_exit(fields["position"]), found)
        elif field != "entry" and (index < 0).any():
            lost = names[int(index.argmin())]
            raise InputError(f"the new scene has no {field} '{lost}', which the run's people have")
        fields[field] = found.clamp(min=0)
    if "exit" in fields and "exit" in labels and not old.scene.gates:
        fields["exit"] = moved.nearest_exit(fields["position"])
    return replace(moved, state=carry(moved.state.replace(**fields), values), known=known)


def with_closed(world: World, closed: Collection[str]) -> World:
    """The world with gates closed. Their arrivals are shared among the others, by their rates."""
    model, state, known = world.model, world.state, dict(world.known)
    require_way_out(model.scene, closed)
    total = real(sum(world.rates.values()))
    usual = {name: rate.mean() * (name not in closed) for name, rate in world.rates.items()}
    turned_away = sum(rate * (name in closed) for name, rate in world.rates.items())
    share = turned_away / real(sum(usual.values())).clamp(min=1e-300)
    rates = {n: rate * (n not in closed) + share * usual[n] for n, rate in world.rates.items()}
    world = replace(world, closed=closed, rates=rates)
    structure, name = structure_of(model), type(model).__name__
    if set(closed) & set(model.entrances.names) and total.any() and "entry" not in structure.sites:
        raise ModelError(f"{name}.start has no site 'entry', so an entrance cannot be closed")
    if not (barred := world.barred).any():
        return world
    if "exit" not in state or "exit" not in structure.sites:
        raise ModelError(f"{name} has no site and field 'exit', so an exit cannot be closed")
    if "exit" in known:
        known["exit"] = known["exit"].masked_fill(
            barred[known["exit"].nan_to_num().long()], math.nan
        )
    if "exit" not in structure.step_sites:  # the model has no rule for choosing again
        nearest = world.nearest_exit(state.position)
        state = state.replace(exit=torch.where(barred[state.exit], nearest, state.exit))
    return replace(world, state=state, known=known)


def require_way_out(scene: Scene, closed: Collection[str]) -> None:
    for name in closed:
        require_among("gate", name, [gate.name for gate in scene.gates])
    if closed and all(gate.name in closed for gate in scene.exits):
        raise InputError(f"closing {', '.join(closed)} closes every exit; leave one open")


def _sources(model: CrowdModel) -> list[str]:
    return list(model.entrances.names) or [""]


def _rates_in(world: World, old: CrowdModel, new: CrowdModel) -> dict[str, Tensor]:
    """The learned arrival rates, each scaled by how the new scene changes the stated one."""
    growth = scene_rate(new) / scene_rate(old) if scene_rate(old) else 1.0
    before = dict(zip(_sources(old), scene_shares(old).tolist(), strict=True))
    total = real(sum(world.rates.values()))
    return {
        name: growth * share * (world.rates[name] / before[name] if before.get(name) else total)
        for name, share in zip(_sources(new), scene_shares(new).tolist(), strict=True)
    }


def _values_of(model: CrowdModel) -> dict[str, object]:
    return model.scene.parameters | {
        name: each.value for name, each in numbers_of(model.parameters).items()
    }


def _draws_of(model: CrowdModel) -> dict[str, Array]:
    """The scene's posterior draws, less those of any parameter that was since set by hand."""
    draws, values = dict(model.scene.draws.values) if model.scene.draws else {}, _values_of(model)
    for name, drawn in list(draws.items()):
        if isinstance(value := values.get(name), float) and drawn.ndim == 1:
            low, high = np.quantile(drawn, [0.25, 0.75])
            if not low - 1e-3 * abs(value) <= value <= high + 1e-3 * abs(value):
                warn(f"{name} is {value:g} in the scene, far from its draws, which are not used")
                del draws[name]
    return draws


def _same_draws(old: Scene, new: Scene) -> bool:
    first, second = (scene.draws.values if scene.draws else {} for scene in (old, new))
    return first.keys() == second.keys() and all(np.array_equal(first[n], second[n]) for n in first)


def _drawn_model(
    kind: type[CrowdModel], scene: Scene, draws: Mapping[str, Array], count: int
) -> tuple[CrowdModel, dict[str, Tensor]]:
    return calibrated_model(
        kind, scene.model_copy(update={"draws": PosteriorDraws(dict(draws))}), count
    )


def _require_room(state: State, old: Scene, new: Scene, ids: Sequence[str]) -> None:
    """Refuse a new wall at a place where someone is more likely to be than not."""
    if new.floor is None or new.floor == old.floor:
        return
    x, y = np.moveaxis(state.position.numpy(), -1, 0)
    walled = ~shapely.intersects_xy(new.floor.walkable(), x, y) & state.present.numpy()
    if len(slots := np.flatnonzero(walled.mean(0) > 0.5)):
        slot = slots[0]
        who = f"id {ids[slot]}" if slot < len(ids) and ids[slot] else "one"
        where = f"{who} at ({np.median(x[:, slot]):.1f}, {np.median(y[:, slot]):.1f})"
        raise InputError(
            f"the new scene puts {len(slots)} of the people inside a wall, such as {where}; "
            "move the wall, or choose another --at"
        )


def _warn_of_stale_routes(old: Scene, new: Scene) -> None:
    fitted = set(new.fields.flows) & set(old.fields.flows) if old.fields and new.fields else set()
    ends = [{gate.name: gate.ends for gate in s.exits if gate.name in fitted} for s in (old, new)]
    moved = any(ends[0].get(name, now) != now for name, now in ends[1].items())
    if fitted and (moved or old.floor != new.floor):
        warn(
            "the new scene moves walls or exits but has fitted routes, which people will still "
            "follow; for shortest paths instead, delete its line `fields = ...`"
        )
