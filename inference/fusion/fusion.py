"""Takes in what several sources read at one time, and gives one estimate of everyone.

Agents in view are tracks of the `Followed`, under keys that never change. Whoever goes out of
view joins the `UnseenCrowd`, and whoever comes into view is taken out of it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from dataclasses import replace
from itertools import compress
from typing import Any

import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.contract import Reading, Sensor
from inference.errors import Approximation, ModelError
from inference.filtering.estimate import Estimate, Fused, SourceHealth
from inference.filtering.population import GIVE_UP_PRESENCE, Followed
from inference.filtering.roster import align
from inference.fusion.book import Book
from inference.fusion.cameras import Cameras
from inference.fusion.counting import Counter, PastCounts
from inference.fusion.health import disagreements, of_camera, of_counter
from inference.fusion.origins import Origins, weigh_origins
from inference.fusion.readers import SourceReader
from inference.fusion.source import SourceState
from inference.fusion.unseen import Unseen, UnseenCrowd
from inference.method import Update

DECIDING_STEPS = 6  # after which it is settled who a new track is
DORMANT_STEPS = 4.5  # for which the filter keeps a hidden track, in case its id comes back


class Fusion:
    def __init__(
        self,
        population: Followed,
        sensors: Mapping[str, Sensor],
        unseen: Unseen | None,
        find: Callable[[Sensor], Any],
        doubt: Callable[[Approximation], None],
    ) -> None:
        self._population, self._doubt = population, doubt
        problem, method = population.problem, population.method
        if not method.local or getattr(method, "finds_agents", False) or problem.structure.size:
            raise ModelError("several sources need a local filter, and a crowd that can change")
        if getattr(method, "learns", False) or problem.model.together:
            raise ModelError("several sources take no model with blocks, and learn no parameter")
        self._field, self._step = problem.sensor.measures or "", problem.model.time_step
        # In the order of their names, so that the order in which they are given does not matter.
        self._readers = {n: SourceReader(problem, sensors[n], find, doubt) for n in sorted(sensors)}
        counters = sum(each.channels is not None for each in sensors.values())
        partial = unseen or counters or any(each.field_of_view for each in sensors.values())
        views = [each.covers for each in self._readers.values() if each.sensor.channels is None]
        self._crowd = UnseenCrowd(problem, unseen or Unseen(), views) if partial else None
        book = Book({n: SourceState(self._step) for n in sensors}, len(sensors) == counters + 1)
        self._cameras = Cameras(population, self._readers, book, self._crowd)
        self._counted = PastCounts()

    @property
    def _book(self) -> Book:
        return self._cameras.book

    def snapshot(self) -> Any:
        hidden = self._crowd and copy(self._crowd.belief)
        finders = [reader.snapshot() for reader in self._readers.values()]
        return deepcopy((self._book, self._counted)), self._cameras.faults, hidden, finders

    def restore(self, snapshot: Any) -> None:
        changing, self._cameras.faults, hidden, finders = snapshot
        self._cameras.book, self._counted = deepcopy(changing)
        if self._crowd:
            self._crowd.belief = copy(hidden)
        for reader, finder in zip(self._readers.values(), finders, strict=True):
            reader.restore(finder)

    def update(self, reading: Reading, longest: float) -> Estimate:
        """`longest` is the time after which a track that is not read is given up."""
        population, cameras, book, time = self._population, self._cameras, self._book, reading.time
        given = {part.source or min(self._readers): part for part in reading.parts()}
        parts = {n: each.checked(given[n]) for n, each in self._readers.items() if n in given}
        frames = {name: parts.pop(name) for name in cameras.names if name in parts}
        steps = (time - population.time) / self._step if population.latest else 1.0
        population.advance(cameras.foreseen(time, frames), longest, book.retired)
        if self._crowd:
            self._crowd.advance(time, book.found)
        tracks = cameras.corrected(time, frames)
        if len(cameras.names) > 1 and frames:
            cameras.learn_faults(tracks, frames, steps)
        unread = cameras.frames_unread(time, frames, tracks)
        if self._crowd:
            origins = self._out_of_view(self._crowd, tracks, unread)
            estimate = self._with_unseen(self._crowd, tracks, origins, parts)
        else:
            ids = {key: book.id_of(key) for key in tracks.ids}
            estimate = self._named(tracks, ids, tracks.cloud.select(torch.arange(0)))
        book.tidy({*population.roster.ids, *(self._crowd.belief.keys if self._crowd else ())}, time)
        return estimate

    def _out_of_view(
        self, crowd: UnseenCrowd, tracks: Estimate, unread: Mapping[str, float]
    ) -> Origins:
        """Hide the tracks that no source holds, weigh the unseen by not being read, and settle who
        the newcomers are."""
        book, time, cloud = self._book, tracks.time, tracks.cloud
        held = {link.track for *_, link in book.current_links()}
        hidden, likely = set(crowd.belief.keys), (cloud.presence >= GIVE_UP_PRESENCE).tolist()
        slots = [
            n
            for n, key in enumerate(tracks.ids)
            if key not in hidden and not (key in held and likely[n])
        ]
        if going := [tracks.ids[slot] for slot in slots]:
            gone = cloud.select(torch.tensor(slots))
            sights, scales = [book.sightings.get(key) for key in going], crowd.log_scales
            real = torch.tensor([sight.genuine(scales) if sight else 1.0 for sight in sights])
            crowd.add(going, gone.draw(crowd.settings.particles), gone.presence, real)
            left = crowd.belief.left[:, -len(going) :].sum(1)
            self._counted.saw(crowd.settings.exits, False, left)
        for source, chance in unread.items():
            crowd.missed(chance, self._readers[source].covers)

        centres, spreads = cloud.mean(self._field).numpy(), cloud.covariance(self._field).numpy()
        for slot in tracks.observation.seen.nonzero().flatten().tolist():
            if sighting := book.sightings.get(key := tracks.ids[slot]):
                book.sightings[key] = sighting.followed(
                    time, centres[slot], spreads[slot], self._step
                )
        origins = weigh_origins(crowd, book.sightings)
        for key, sighting in book.sightings.items():
            if sighting.time == time and tracks.observation.seen[tracks.ids.index(key)]:
                other, loose = 1 - sum(origins.chances[key].values()), origins.from_remainder[key]
                crowd.notice(0.0, came := other * loose * torch.from_numpy(sighting.entrances))
                self._counted.saw(crowd.settings.entrances, True, came)
                for source, (_, read) in self._cameras.read.items():
                    if key in read.ids and book.sources[source].gaps:
                        book.sources[source].strangers += other * (1 - loose)
        ripe = [
            k
            for k, s in book.sightings.items()
            if k in going or time - s.time >= DECIDING_STEPS * self._step
        ]
        for key in ripe:
            del book.sightings[key]
            if key in origins.likeliest:
                book.inherit(key, origins.likeliest[key])
        crowd.weigh(
            1.0, absent=origins.claimed(crowd, ripe) / (1 - origins.claimed(crowd)).clamp(min=1e-6)
        )
        members = self._population.roster.members
        stale = [m.id for m in members if m.last_read < time - DORMANT_STEPS * self._step]
        book.found = [*origins.without(ripe).likeliest.values()]
        book.retired = sorted({*stale, *origins.likeliest.values()} & set(crowd.belief.keys))
        return origins.without(ripe)

    def _with_unseen(
        self, crowd: UnseenCrowd, tracks: Estimate, origins: Origins, counts: Mapping[str, Reading]
    ) -> Estimate:
        """Take in the `counts`, and give the tracks in view and then the hidden who have ids."""
        book, hidden, time = self._book, set(crowd.belief.keys), tracks.time
        slots = [slot for slot, key in enumerate(tracks.ids) if key not in hidden]
        borrowed, keys = {} if book.own_ids else origins.likeliest, [tracks.ids[n] for n in slots]
        ids = {key: book.ids.get(borrowed.get(key, "")) or book.id_of(key) for key in keys}
        chains = [cloud.select(torch.tensor(slots, dtype=torch.long)) for cloud in tracks.chains]
        counter = Counter(crowd, self._counted, Cloud.pool(chains), 1 - origins.claimed(crowd))
        for source, reading in counts.items():
            state = book.sources[source]
            errors = counter.take(self._readers[source].sensor, reading, state, book.new_key)
            state.surprise.add(sum(errors), len(errors))
            state.heard(time)

        everyone, columns = crowd.everyone(counter.free), crowd.belief.keys
        named = torch.zeros(len(everyone.presence), dtype=torch.bool)
        named[[n for n, key in enumerate(columns) if key in book.ids and key not in book.found]] = (
            True
        )
        named &= everyone.presence >= GIVE_UP_PRESENCE
        unseen, remainder = (everyone.select(each.nonzero().flatten()) for each in (named, ~named))
        ids |= {key: book.ids[key] for key in compress(columns, named)}
        chances = {
            ids[track]: {book.ids[key]: chance for key, chance in own.items() if key in book.ids}
            for track, own in origins.chances.items()
        }
        joined = replace(
            tracks, chains=[c.joined(unseen) for c in chains], numbers=counter.numbers()
        )
        crowd.forget({key for each in origins.chances.values() for key in each})
        book.retired += sorted(hidden - set(crowd.belief.keys))
        return self._named(joined, ids, remainder, chances, crowd.rates.numpy())

    def _named(self, tracks: Estimate, ids: Mapping[str, str], *unseen: Any) -> Estimate:
        """The estimate under its agents' `ids`, which has one for each slot of its chains, by key.
        The rest are for `Fused`."""
        links = self._book.current_links()
        held = {(source, own): ids[k.track] for source, own, k in links if k.track in ids}
        seen, values = tracks.observation.seen, tracks.observation.values
        self._cameras.read = {
            source: (sensor, replace(read, ids=[ids.get(key, "") for key in read.ids]))
            for source, (sensor, read) in self._cameras.read.items()
        }
        inferred = sorted(set(ids.values()) - set(held.values()))
        return replace(
            tracks,
            ids=[*ids.values()],
            cloud=Cloud.pool(tracks.chains),
            observation=align(Reading(0, [*compress(tracks.ids, seen)], values[seen]), [*ids]),
            restarted=[ids[key] for key in tracks.restarted if key in ids],
            fused=Fused(held, inferred, dict(self._health(tracks.time)), *unseen),
        )

    def _health(self, time: float) -> Iterator[tuple[str, SourceHealth]]:
        faults, doors = self._cameras.faults, self._crowd.settings.doors if self._crowd else {}
        for name, reader in self._readers.items():
            state = self._book.sources[name]
            if reader.sensor.channels is None:
                number = self._cameras.names.index(name)
                error = faults.errors[0][number] if reader.learns_error else reader.error
                health = of_camera(state, error, faults.offsets[0][number])
            else:
                has_doors = not doors.keys().isdisjoint(reader.sensor.channels)
                health = of_counter(state, time, self._counted.flows.values() if has_doors else ())
            lags = {n: lag * self._step for n, lag in self._book.clocks.ahead(name).items()}
            for doubt in (doubts := [*disagreements(name, state, health, lags, time)]):
                self._doubt(doubt)
            yield name, replace(health, disagrees=bool(doubts))

    def by_one_source(
        self, estimate: Estimate, turn: int
    ) -> tuple[Estimate, list[Update[Any]], Sensor | None]:
        """The estimate as a `Recorder` takes it, with the rows of the source whose `turn` it is."""
        sensor, observation = None, estimate.observation
        if self._cameras.read:
            sensor, read = [*self._cameras.read.values()][turn % len(self._cameras.read)]
            observation = align(read, estimate.ids)
        updates = [Update(None, cloud, {}) for cloud in estimate.chains]
        return replace(estimate, observation=observation, numbers=None), updates, sensor

    def shared(
        self, estimate: Estimate, draws: int
    ) -> dict[str, tuple[str, Sequence[str], Tensor]]:
        """Draws of the number at each place, seen or not."""
        if not (numbers := estimate.numbers):
            return {}
        return {"people": ("people_at", numbers.places, torch.from_numpy(numbers.sample(draws)[0]))}
