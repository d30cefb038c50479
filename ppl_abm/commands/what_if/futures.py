"""Run worlds forward side by side, on the same random numbers, while people come and go.

A person has the same slot in every world, and so meets the same chances in each. Arrivals are one
Poisson stream at the highest of the worlds' rates, which each world thins to its own.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice

import torch
from torch import Tensor

from inference import (
    Array,
    Choice,
    Intervention,
    Paths,
    State,
    carried,
    carry,
    holding,
    real,
    run_start,
    seeded,
    split_time,
    unit_uniform,
)
from ppl_abm.commands.what_if.worlds import World
from ppl_abm.limits import Limit

STEP, START, ARRIVALS = range(3)
SLOTS = Limit(5e6, "draws x people at once", "ask for fewer --draws, --seconds or arrivals")


class Future(Paths):
    """The draws of one world, which newcomers join between steps."""

    def __init__(self, world: World) -> None:
        super().__init__(world.model, world.state, world.known)
        self.world = world
        self.waiting = torch.zeros_like(world.state.present)
        """Those who have come, and have not yet found room in their doorway."""
        self._barred = {"exit": world.barred} if world.barred.any() else {}

    def stepped(self, dt: float, count: int, key: tuple[int, ...]) -> Iterator[State]:
        """The state after each of `count` steps, on the random numbers of `key`.

        A model whose own steps are much shorter than `dt` takes several for each.
        """
        parts, part = split_time(dt, self.model.time_step)
        intervention = lru_cache(1)(lambda step: Intervention((*key, step), barred=self._barred))

        @contextmanager
        def handler(number: int) -> Iterator[None]:
            with seeded(*key, number), intervention(number // parts):
                yield

        time = self.state.time
        for _ in islice(self.steps(part, parts * count, handler), parts - 1, None, parts):
            self.state = self.state.at(time := time + dt)  # time passes on an empty floor too
            yield self.state

    def receive(
        self, coming: Tensor, slots: Tensor, sites: dict[str, Tensor], key: tuple[int, ...]
    ) -> None:
        """Put those who are `coming`, `[draws, most]`, in `slots`, with `sites` of `start` set."""
        values = carried(self.state)
        with holding(values), Intervention(key, sites, self._barred):
            new = carry(run_start(self.world.model, (len(slots), slots.shape[1])), values)
        where = coming.nonzero()[:, 0], slots[coming]
        fields = {name: old.index_put(where, new[name][coming]) for name, old in self.state.items()}
        self.state = self.state.replace(**fields | {"present": self.state.present})
        self.waiting = self.waiting.index_put(where, new.present[coming])

    def admit(self) -> None:
        state, let_in = self.state, self.waiting.clone()
        for draw in let_in.any(1).nonzero().flatten().tolist():
            crowd = State(time=state.time, **{n: v[draw, None] for n, v in state.items()})
            slots = let_in[draw].nonzero().flatten()
            due = State(time=state.time, **{n: v.index_select(1, slots) for n, v in crowd.items()})
            let_in[draw, slots] = self.world.model.admits(crowd, due)
        self.state = state.replace(present=state.present | let_in)
        self.waiting = self.waiting & ~let_in

    def widen(self, more: int) -> None:
        slots = torch.arange(self.state.shape[1] + more).clamp(max=self.state.shape[1] - 1)
        self.waiting, present = (
            torch.nn.functional.pad(mask, (0, more)) for mask in (self.waiting, self.state.present)
        )
        self.state = self.state.select(slots).replace(present=present)
        self.known = {
            site: torch.nn.functional.pad(values, (0, len(slots) - len(values)), value=math.nan)
            for site, values in self.known.items()
        }


def run_worlds(
    worlds: Sequence[World], seconds: float, sightings: Array, key: tuple[int, ...]
) -> Iterator[tuple[Sequence[State], Sequence[State]]]:
    """For each step, yield the worlds' states after it, and again after newcomers have joined.

    With no gates, newcomers appear at `sightings`, `[points, 2]`, where earlier people first did.
    """
    futures = [Future(world) for world in worlds]
    steps, dt = split_time(seconds, worlds[0].model.time_step)
    moves = zip(*(future.stepped(dt, steps, (*key, STEP)) for future in futures), strict=True)
    for step, stepped in enumerate(moves):
        with seeded(*key, ARRIVALS, step):
            _arrive(futures, dt, real(sightings), (*key, START, step))
            for future in futures:
                future.admit()
        yield stepped, [future.state for future in futures]


def _arrive(futures: Sequence[Future], dt: float, sightings: Tensor, key: tuple[int, ...]) -> None:
    worlds, draws = [future.world for future in futures], futures[0].state.shape[0]
    names = list(dict.fromkeys(name for world in worlds for name in world.rates))
    none = torch.zeros(draws)
    now = int(worlds[0].edges[1:-1].searchsorted(futures[0].state.time - dt / 2))
    rates = torch.stack(
        [torch.stack([w.rates[n][now] if n in w.rates else none for n in names], 1) for w in worlds]
    )
    highest = rates.amax(0)
    counts = torch.poisson(highest.sum(1) * dt)
    if not (most := int(counts.max())):
        return
    slots = _free_slots(futures, counts.long())
    shares = highest / highest.sum(1, keepdim=True).clamp(min=1e-300)
    source = Choice(shares.unsqueeze(1)).expand((draws, most)).sample()
    mark = unit_uniform((draws, most)) * highest.gather(1, source)
    seen = torch.randint(max(len(sightings), 1), (draws, most))
    for future, own in zip(futures, rates, strict=True):
        coming = (torch.arange(most) < counts.unsqueeze(1)) & (mark < own.gather(1, source))
        if entrances := future.world.model.entrances.names:
            entry = torch.tensor([entrances.index(n) if n in entrances else 0 for n in names])
            sites = {"entry": entry[source]}
        else:
            sites = {"position": sightings[seen]} if len(sightings) else {}
        future.receive(coming, slots, sites, key)


def _free_slots(futures: Sequence[Future], counts: Tensor) -> Tensor:
    """Slots `[draws, most]` that are free in every world: at least `counts` in each draw."""
    taken = torch.stack([future.state.present | future.waiting for future in futures]).any(0)
    for values in (values for future in futures for values in future.world.known.values()):
        taken[:, : len(values)] |= ~values.isnan()
    if (more := int((counts + taken.sum(1)).max()) - taken.shape[1]) > 0:
        SLOTS.check(len(taken) * (taken.shape[1] + more))
        for future in futures:
            future.widen(more)
        taken = torch.nn.functional.pad(taken, (0, more))
    return taken.byte().argsort(dim=1, stable=True)[:, : int(counts.max())]
