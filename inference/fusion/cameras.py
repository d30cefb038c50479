"""Corrects the tracks by the sources that read agents, one source after another.

A source's rows are first linked to the tracks, and then correct them as one sensor's would.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from inference.cloud import Cloud
from inference.compiled import Array
from inference.contract import Reading, Sensor
from inference.filtering.estimate import Estimate
from inference.filtering.population import Followed
from inference.filtering.roster import align
from inference.filtering.statistics_log import SUMMED
from inference.fusion.book import Book
from inference.fusion.faults import Faults, with_error
from inference.fusion.linking import FIRMEST, NEW, Prospects, linked
from inference.fusion.origins import Appearance, sighted
from inference.fusion.readers import SourceReader, outline
from inference.fusion.unseen import UnseenCrowd

RECENT_STEPS = 1.5  # for which a hidden track is open to any id, and not only to its own
SUREST_SHARED, CLEARLY = 0.95, 0.95  # the second is a chance of being in view


class Cameras:
    def __init__(
        self,
        population: Followed,
        readers: Mapping[str, SourceReader],
        book: Book,
        crowd: UnseenCrowd | None,
    ) -> None:
        self._population, self._readers, self._crowd = population, readers, crowd
        self._problem = problem = population.problem
        self._field, self._step = problem.sensor.measures or "", problem.model.time_step
        self.names = [name for name, each in readers.items() if each.sensor.channels is None]
        axes = problem.structure.empty[self._field].shape[-1]
        self.book, self.faults = book, Faults.of([readers[n].sensor for n in self.names], axes)
        self.read: dict[str, tuple[Sensor, Reading]] = {}
        """By source: the sensor and the rows, by key, of the latest time."""

    def foreseen(self, time: float, frames: Mapping[str, Reading]) -> Reading:
        """The rows whose ids already have a track, for a guide to steer by."""
        rows = {
            link.track: value
            for source, frame in frames.items()
            for own, value in zip(frame.ids, frame.values - self._offset(source), strict=True)
            if (link := self.book.sources[source].links.get(own))
        }
        nobody = self._problem.structure.empty[self._field][0]
        return Reading(time, [*rows], torch.stack([*rows.values()]) if rows else nobody)

    def corrected(self, time: float, frames: Mapping[str, Reading]) -> Estimate:
        """The tracks, after each source's rows in turn."""
        population, done, self.read = self._population, list[Estimate](), {}
        cloud = population.predicted() if frames and population.roster.members else None
        for source, frame in frames.items():
            sensor, error = self._sensor(source)
            rows = frame.values - self._offset(source)
            keys = self._linked(source, replace(frame, values=rows), cloud, error)
            used = torch.tensor([*map(bool, keys)], dtype=torch.bool)
            self.read[source] = sensor, Reading(time, [*filter(None, keys)], rows[used])
            population.problem = replace(self._problem, sensor=sensor)
            done.append(population.correct(self.read[source][1]))
            cloud = done[-1].cloud
        population.problem = self._problem
        if not done:
            done.append(population.correct(self.foreseen(time, {})))
        merged = {
            k: row
            for _, read in self.read.values()
            for k, row in zip(read.ids, read.values, strict=True)
        }
        values = torch.stack([*merged.values()]) if merged else done[-1].observation.values[:0]
        population.latest = replace(
            done[-1],
            observation=align(Reading(time, [*merged], values), done[-1].ids),
            statistics=[*map(_combined, zip(*(each.statistics for each in done), strict=True))],
            restarted=[key for each in done for key in each.restarted],
            contradictions=sum(each.contradictions for each in done),
        )
        return population.latest

    def _linked(self, source: str, frame: Reading, cloud: Cloud | None, error: Array) -> list[str]:
        """The key of each row's track, or "" for a glitch. It opens, wakes and merges tracks."""
        book, crowd, time, rows = self.book, self._crowd, frame.time, frame.values.numpy()
        state, tracks = book.sources[source], self._prospects(source, time, cloud, error)
        ids, steps = list(frame.ids), min((time - state.last_frame) / self._step, 1.0)
        held = {link.track for link in state.links.values() if link.current}
        sightings, novel = self._newcomers(source, frame, tracks, error)
        chosen, strengths = linked(
            state, ids, rows, tracks, novel, 1.0 if math.isnan(steps) else steps
        )
        keys = [book.new_key() if slot == NEW else tracks.keys[slot] for slot in chosen]
        left = dict[str, str]()
        for row, (own, key, slot) in enumerate(zip(ids, keys, chosen, strict=True)):
            old = state.links[own].track if own in state.links else None
            if slot == NEW and old in tracks.keys and not state.links[own].doubted:
                state.links[own] = replace(state.links[own], doubted=True, last_read=time)
                keys[row] = ""
                continue
            if slot == NEW:
                book.opened[key] = time
                if old and old not in tracks.keys and not (crowd and old in crowd.belief.keys):
                    book.inherit(key, old)
                elif row in sightings:
                    book.sightings[key] = sightings[row].favouring(old or "", FIRMEST)
                else:
                    state.strangers += state.working
            elif old != key and old in tracks.keys and tracks.others[slot]:
                left[old] = key
            book.link(source, own, key, float(strengths[row]), time)
        taken = set(keys)
        state.links = {
            o: k for o, k in state.links.items() if k.last_read == time or k.track not in taken
        }

        read, clear = np.isin(tracks.keys, keys), tracks.in_view > CLEARLY
        due, shared = clear & np.isin(tracks.keys, [*held]), clear & (tracks.others > 0)
        state.read.add(float(read[due].sum()), float(np.maximum(read, tracks.presence)[due].sum()))
        if steps > 0:
            state.shared.add(steps * read[shared].sum(), steps * shared.sum())
        state.heard(time)
        state.mark_missed(time)
        linked_keys = {link.track for *_, link in book.current_links()}
        for double in (doubles := [key for key in left if key not in linked_keys]):
            book.merge(double, left[double])
        self._drop(doubles)
        if crowd:
            crowd.remove(taken.union(doubles))
        return keys

    def _prospects(self, source: str, time: float, cloud: Cloud | None, error: Array) -> Prospects:
        book, members, axes = self.book, self._population.roster.members, len(error)
        keys = [member.id for member in members]
        centres, spreads, presence = np.zeros((0, axes)), np.zeros((0, axes, axes)), np.zeros(0)
        if cloud and keys:
            centres, spreads = (
                cloud.mean(self._field).numpy(),
                cloud.covariance(self._field).numpy(),
            )
            presence = cloud.presence.numpy()
        slots, number = {key: slot for slot, key in enumerate(keys)}, self.names.index(source)
        reads = np.zeros((len(self.names), len(keys)), bool)
        for name, _, link in book.current_links():
            if link.track in slots:
                reads[self.names.index(name), slots[link.track]] = True
        # Until their offsets are known, two sources may put one agent some way apart.
        apart = np.where(reads, self.faults.offsets[1][number, :, None], np.inf).min(0)
        covariances = spreads + error + np.nan_to_num(apart, posinf=0)[:, None, None] * np.eye(axes)
        opened, reads[number] = np.array([book.opened[key] for key in keys]), False
        unread = self._log_unread(source, centres, spreads, opened, reads)
        quiet = time - np.array([member.last_read for member in members])
        lately = quiet <= RECENT_STEPS * max(
            self._step, book.sources[source].period * bool(book.sources[source].gaps)
        )
        live = ~np.isin(keys, self._crowd.belief.keys if self._crowd else [])
        in_view = self._readers[source].in_view(outline(centres, spreads))
        return Prospects(
            keys, centres, covariances, presence, in_view, live | lately, reads.sum(0), unread
        )

    def _log_unread(
        self, source: str, centres: Array, spreads: Array, since: Array, reads: Array
    ) -> Array:
        """The log chance that the other sources all miss agents who have been there `since` then,
        leaving out those who `reads` them."""
        total, points = np.zeros(len(centres)), outline(centres, spreads)
        for name, own in zip(self.names, reads, strict=True):
            state = self.book.sources[name]
            if name != source and (missing := ~own & (state.last_frame >= since)).any():
                chance = state.working * min(state.shared.mean(state.detection), SUREST_SHARED)
                total += missing * np.log1p(-chance * self._readers[name].in_view(points))
        return total

    def _newcomers(
        self, source: str, frame: Reading, tracks: Prospects, error: Array
    ) -> tuple[dict[int, Appearance], Array]:
        """The rows whose ids have no track, as sightings; and each row's log odds as a newcomer."""
        state, crowd, rows = self.book.sources[source], self._crowd, frame.values.numpy()
        if not len(rows):
            return {}, np.zeros(0)
        stranger = state.stranger_intensity(frame.time, rows, self._readers[source].sensor.noise)
        followed = {own for own, link in state.links.items() if link.track in tracks.keys}
        new = [row for row, own in enumerate(frame.ids) if own not in followed]
        densities, sightings = np.full(len(rows), stranger), {}
        if crowd and new:
            sightings = dict(zip(new, sighted(crowd, rows[new], error, stranger), strict=True))
            candidates = set(compress(tracks.keys, tracks.recent))
            scales = {key: each for key, each in crowd.log_scales.items() if key not in candidates}
            densities[new] = [each.density(scales) for each in sightings.values()]
        nobody, now = (
            np.zeros((len(self.names), len(rows)), bool),
            np.full(len(rows), frame.time),
        )
        spreads = np.broadcast_to(error, (len(rows), *error.shape))
        return sightings, np.log(densities) + self._log_unread(source, rows, spreads, now, nobody)

    def _offset(self, source: str) -> Tensor:
        return torch.from_numpy(self.faults.offsets[0][self.names.index(source)])

    def _sensor(self, source: str) -> tuple[Sensor, Array]:
        """The sensor to filter with, and the covariance of one reading's error."""
        reader, number = self._readers[source], self.names.index(source)
        if not (reader.learns_error and self.faults.at_once[number].sum() > 1):
            return reader.sensor, reader.error
        error, widening = (each[number] for each in self.faults.errors)
        return with_error(reader.sensor, widening * error), error

    def learn_faults(self, tracks: Estimate, frames: Mapping[str, Reading], steps: float) -> None:
        own = np.stack([self.faults.noise, self.faults.spread], 1) ** 2
        for source, frame in frames.items():
            doubts = dict(zip(self.names, own + own[self.names.index(source)], strict=True))
            rows = dict(zip(frame.ids, frame.values.numpy().copy(), strict=True))
            self.book.clocks.take(source, frame.time / self._step, rows, doubts)
        book, centres = self.book, tracks.cloud.mean(self._field).numpy()
        slots = {key: slot for slot, key in enumerate(tracks.ids)}
        for source, (_, read) in self.read.items():
            raw = dict(zip(read.ids, (read.values + self._offset(source)).numpy(), strict=True))
            for link in book.sources[source].links.values():
                if link.track in raw and link.track in slots:
                    link.residuals = [
                        raw[link.track] - centres[slots[link.track]],
                        *link.residuals[:1],
                    ]
        residuals = np.full((2, len(slots), len(self.names), centres.shape[1]), np.nan)
        fresh = np.zeros(residuals.shape[1:3], bool)
        for source, _, link in book.current_links():
            if link.track in slots and link.residuals:
                place = slots[link.track], self.names.index(source)
                residuals[(slice(len(link.residuals)), *place)] = link.residuals
                fresh[place] = link.last_read == tracks.time
        twice = (~np.isnan(residuals[0, ..., 0])).sum(1) > 1
        self.faults = self.faults.after(residuals[:, twice], fresh[twice], steps)

    def frames_unread(
        self, time: float, frames: Mapping[str, Reading], tracks: Estimate
    ) -> dict[str, float]:
        """By source, the chance that it would have read an unseen agent in its view by now. Frames
        that failed to come count as empty, unless it has more likely stopped."""
        chances = {source: self.book.sources[source].pickup for source in frames}
        for source in self.names:
            state, covers = self.book.sources[source], self._readers[source].covers
            if source not in frames and (due := state.frames_due(time)):
                clouds = [tracks.cloud, *([self._crowd.everyone()] if self._crowd else [])]
                inside = [
                    (c.weights * c.state.present * covers(c.state[self._field])).sum(0)
                    for c in clouds
                ]
                state.unheard(due, -float((-state.pickup * torch.cat(inside)).log1p().sum()))
                state.mark_missed(time, due)
                chances[source] = state.working * (1 - (1 - state.pickup) ** due)
        return chances

    def _drop(self, keys: Collection[str]) -> None:
        population = self._population
        population.drop([slot for slot, key in enumerate(population.roster.ids) if key in keys])


def _combined(statistics: Sequence[Mapping[str, float]]) -> dict[str, float]:
    """One chain's, over the sources of one time."""
    given = {
        name: [s[name] for s in statistics if not math.isnan(s[name])] for name in statistics[0]
    }
    return {
        name: sum(values) / (1 if name in SUMMED else len(values)) if values else math.nan
        for name, values in given.items()
    }
