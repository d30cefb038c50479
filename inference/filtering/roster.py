"""Who is being followed, in which slot, and when each was last read."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from inference.contract import Observation, Reading
from inference.distributions import real
from inference.errors import ModelError
from inference.method import Known

ENTRY_TIME = "entry_time"
# A reading is late once an agent has been silent for this many of its usual gaps.
GRACE = 1.5
# The weight of the latest gap in an agent's usual gap.
GAP_UPDATE = 0.25
WHOLE = "the model runs only on its whole crowd, as one with a table by agent does"
ROWS = "Number the agents from 0, or list every id in `known`, in the order of the table"
OPEN = "For a crowd that changes, make each agent's row a known attribute, and index by that"


@dataclass
class Member:
    id: str
    last_read: float = math.nan
    usual_gap: float = math.nan
    misses: int = 0
    """Readings in a row that contradicted the estimate."""


class Roster:
    """Members are kept in the order of their ids, since a model may move agents in turn."""

    def __init__(self, known: Mapping[str, Mapping[str, float]]) -> None:
        self.members: list[Member] = []
        self._known = known
        self._places: dict[str, int] = {}
        self._known_sites = sorted({site for row in known.values() for site in row} - {ENTRY_TIME})
        entries = {agent: row.get(ENTRY_TIME, math.nan) for agent, row in known.items()}
        timed = sorted((time, agent) for agent, time in entries.items() if not math.isnan(time))
        self._expected = {agent: time for time, agent in timed}
        self._latest_usual_gap = math.nan

    @property
    def ids(self) -> list[str]:
        return [member.id for member in self.members]

    def __contains__(self, agent: object) -> bool:
        return any(member.id == agent for member in self.members)

    @cached_property
    def known(self) -> Known:
        """Of the members."""
        return self.known_of(self.ids)

    def known_of(self, ids: Sequence[str]) -> Known:
        rows = [self._known.get(agent, {}) for agent in ids] if self._known_sites else []
        return {site: real([row.get(site, math.nan) for row in rows]) for site in self._known_sites}

    def entries_until(self, time: float) -> dict[float, list[str]]:
        """Those known to enter by `time` who have not yet joined, by entry time, in order."""
        entries: dict[float, list[str]] = {}
        for agent, entry in self._expected.items():
            if entry > time:
                break
            entries.setdefault(entry, []).append(agent)
        return entries

    def expect(self, agents: int, time: float) -> None:
        """Make a crowd of so many. Those with no entry time of their own enter at `time`."""
        entries = {a: self._expected.get(a, time) for a in closed_crowd(self._known, agents)}
        self._expected = dict(sorted(entries.items(), key=lambda entry: entry[1]))

    def seat(self, agents: int, time: float, read: Sequence[str]) -> None:
        """Make the crowd of a model that has tables by agent: all of it at once, in their order.
        If everyone is `read` at this first `time`, they join by their readings."""
        if strangers := {a for a in read if not a.isdecimal()} - self._known.keys():
            raise ModelError(f"{WHOLE}, but has no row for {', '.join(sorted(strangers))}. {ROWS}")
        ids = closed_crowd([*self._known, *read], agents, whole=True)
        if len(entries := {self._expected.get(agent, time) for agent in ids}) > 1:
            raise ModelError(f"{WHOLE}, so its agents cannot enter at different times. {OPEN}")
        self._places = {agent: place for place, agent in enumerate(ids)}
        seen = entries == {time} and set(read) == set(ids) and not self._expected
        self._expected = {} if seen else dict.fromkeys(ids, min(entries))

    def forget_entries_before(self, time: float) -> None:
        """They can still join at a reading."""
        for ids in self.entries_until(time).values():
            for agent in ids:
                del self._expected[agent]

    def add(self, members: Iterable[Member]) -> Tensor:
        """Append members, then sort. Returns the slots that put a belief in the same order."""
        for member in members:
            self._expected.pop(member.id, None)
            self.members.append(member)
        ranks = [(self._places.get(agent, 0), _rank(agent)) for agent in self.ids]
        return self.keep(sorted(range(len(ranks)), key=ranks.__getitem__))

    def in_order(self, ids: Iterable[str]) -> list[str]:
        """Newcomers as the model's tables have them, if it has any."""
        if self._places and (strangers := set(ids) - self._places.keys()):
            raise ModelError(f"{WHOLE}, but '{min(strangers)}' is one too many. {OPEN}")
        return sorted(ids, key=lambda agent: self._places.get(agent, 0))

    def keep(self, slots: Sequence[int]) -> Tensor:
        self.members = [self.members[slot] for slot in slots]
        vars(self).pop("known", None)
        return torch.tensor(slots, dtype=torch.long)

    def snapshot(self) -> tuple[Any, ...]:
        members = [(m.id, m.last_read, m.usual_gap, m.misses) for m in self.members]
        columns = list(zip(*members, strict=True))
        return columns, dict(self._expected), self._latest_usual_gap, self._places

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        columns, expected, self._latest_usual_gap, self._places = snapshot
        self.members = [Member(*member) for member in zip(*columns, strict=True)]
        self._expected = dict(expected)
        vars(self).pop("known", None)

    def observation(self, reading: Reading, previous_time: float) -> Observation:
        last_read = real([member.last_read for member in self.members])
        gaps = real([member.usual_gap for member in self.members])
        due = last_read + GRACE * torch.where(gaps.isnan(), self._latest_usual_gap, gaps)
        now, before = ((t - due).nan_to_num().clamp(min=0) for t in (reading.time, previous_time))
        return replace(align(reading, self.ids), overdue=now, overdue_before=before)

    def mark_read(self, seen: Tensor, time: float) -> None:
        for member, was_read in zip(self.members, seen.tolist(), strict=True):
            if not was_read:
                continue
            gap, member.last_read = time - member.last_read, time
            if math.isnan(member.usual_gap):
                member.usual_gap = gap
            elif not math.isnan(gap):
                member.usual_gap += GAP_UPDATE * (gap - member.usual_gap)
        gaps = [member.usual_gap for member in self.members if not math.isnan(member.usual_gap)]
        if gaps:
            self._latest_usual_gap = statistics.median(gaps)


def align(reading: Reading, slots: Sequence[str]) -> Observation:
    """Lay a reading out by slot, with nobody overdue."""
    rows = {name: row for row, name in enumerate(reading.ids)}
    index = torch.tensor([rows.get(name, len(rows)) for name in slots], dtype=torch.long)
    padded = torch.cat([reading.values, reading.values.new_zeros(1, *reading.values.shape[1:])])
    observation = Observation.on_time(values := padded[index], index < len(rows))
    if values.dim() > 1 and (missing := values.isnan()).any():
        return replace(observation, values=values.nan_to_num(), missing=missing)
    return observation


def closed_crowd(named: Iterable[str], agents: int, whole: bool = False) -> list[str]:
    """The ids of so many agents: those that are `named`, and then "0", "1" and so on. Names keep
    that order in a `whole` crowd, whose rows a made-up id would shift. Other ids are sorted."""
    named, numbers = dict.fromkeys(named), {*map(str, range(agents))}
    if whole and len(named) < agents and named.keys() - numbers:
        raise ModelError(f"{WHOLE}, but only {len(named)} of its {agents} ids are given. {ROWS}")
    ids = [*dict.fromkeys([*named, *map(str, range(agents))])][:agents]
    return ids if whole and not all(map(str.isdecimal, ids)) else sorted(ids, key=_rank)


def _rank(agent: str) -> tuple[int, str]:
    """Orders whole numbers by value, so that 9 comes before 10."""
    return len(agent), agent
