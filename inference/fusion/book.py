"""Who is who: each track's key, its id in the results, and the id that each source has for it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from inference.fusion.clocks import Clocks
from inference.fusion.origins import Appearance
from inference.fusion.source import Link, SourceState

REMEMBERED_STEPS = 25  # for which a source's id still names an agent who has been given up


@dataclass
class Book:
    """A key stays with a track, in view or not. An id stays with the agent through its tracks."""

    sources: dict[str, SourceState]
    own_ids: bool
    """Whether one source reads agents, so that its ids serve as they came."""
    ids: dict[str, str] = field(default_factory=dict)
    opened: dict[str, float] = field(default_factory=dict)
    sightings: dict[str, Appearance] = field(default_factory=dict)
    """By key: a track's id, if it has one; when it was opened; and its first row, until it is
    decided who that was."""
    found: list[str] = field(default_factory=list)
    """The hidden agents who are likely to be some new track."""
    retired: list[str] = field(default_factory=list)
    """The hidden tracks that the filter is to drop."""
    clocks: Clocks = field(default_factory=Clocks)
    keys_made: int = 0
    ids_made: int = 0

    def new_key(self) -> str:
        self.keys_made += 1
        return str(self.keys_made)

    def id_of(self, key: str) -> str:
        if key not in self.ids:
            self.ids_made += 1
            self.ids[key] = str(self.ids_made)
        return self.ids[key]

    def current_links(self) -> Iterator[tuple[str, str, Link]]:
        """Each with its source, and that source's id."""
        for source, state in self.sources.items():
            yield from ((source, own, link) for own, link in state.links.items() if link.current)

    def link(self, source: str, own: str, key: str, strength: float, time: float) -> None:
        state = self.sources[source]
        old, state.links[own] = state.links.get(own), Link(key, strength, time)
        if old and old.track == key:
            state.links[own].residuals = old.residuals[:1]
            if old.missed:
                state.recovered.add(1, old.missed)
        elif self.own_ids:
            self.ids = {other: name for other, name in self.ids.items() if name != own} | {key: own}

    def inherit(self, heir: str, key: str) -> None:
        """The track `heir` proves to be the agent who had this `key`."""
        if (name := self.ids.pop(key, None)) and not self.own_ids:
            self.ids[heir] = name
        for state in self.sources.values():
            state.links = {own: link for own, link in state.links.items() if link.track != key}

    def merge(self, double: str, key: str) -> None:
        """Two tracks prove to be of one agent, who keeps the older one's id."""
        sighting = self.sightings.pop(double, None)
        if self.opened[double] < self.opened[key]:
            self.inherit(key, double)
            self.opened[key] = self.opened[double]
            self.sightings.pop(key, None)
            self.sightings |= {key: sighting} if sighting else {}

    def tidy(self, followed: Collection[str], time: float) -> None:
        """Forget whoever is not `followed`, unless a source may yet read them again."""
        for state in self.sources.values():
            earliest = time - REMEMBERED_STEPS * state.step
            links = state.links.items()
            state.links = {o: k for o, k in links if k.track in followed or k.last_read > earliest}
        kept = {
            *followed,
            *(k.track for each in self.sources.values() for k in each.links.values()),
        }
        self.ids = {key: name for key, name in self.ids.items() if key in kept}
        self.opened = {key: then for key, then in self.opened.items() if key in followed}
        self.sightings = {key: each for key, each in self.sightings.items() if key in followed}
