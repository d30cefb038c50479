"""What a run on roads keeps for ArviZ, and what it warns of."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from inference.compiled import Array
from inference.correspondence.mixing import GOOD_ESS, GOOD_R_HAT
from inference.diagnostics import (
    AGENTS_A_PAST_TIME,
    AGENTS_NOW,
    Reservoir,
    Snapshot,
    StatisticsLog,
)
from ppl_abm.errors import warn
from ppl_abm.scene import CounterSettings
from ppl_abm.sensors.counts import Counted

if TYPE_CHECKING:
    import xarray

TALLIED = ("unmixed", "unexplained", "surprising")
TOTALS = ("counts", *TALLIED, "unknown_sensors", "unknown_phones", "off_the_roads", "restarts")
NOTE = "Draws are the Markov chains of the correspondence sampler, in order."


class RoadRecord:
    """Its methods draw from torch's stream."""

    def __init__(self) -> None:
        self.tally: Counter[str] = Counter()
        self.first: dict[str, str] = {}
        """The first case of each fault, for its warning."""
        self._statistics = StatisticsLog(summed=("log_evidence", "restarts", *TALLIED))
        self._reservoir = Reservoir()
        self._latest: Snapshot | None = None

    def note(self, fault: str, cases: list[str]) -> None:
        if cases:
            self.tally[fault] += len(cases)
            self.first.setdefault(fault, cases[0])

    def add_statistics(self, time: float, chains: list[dict[str, float]], restarts: int) -> None:
        self._statistics.add(time, [{**own, "restarts": restarts} for own in chains])
        self.tally.update({name: int(chains[0][name]) for name in ("unmixed", "surprising")})
        self.tally.update(updates=1, restarts=restarts)

    def add_counts(
        self, time: float, counts: dict[str, float], people: Array, settings: CounterSettings
    ) -> None:
        """`people` is `[chains, draws, counts]`: how many are truly at each counter."""
        names, read = list(counts), np.array(list(counts.values()))
        law = Counted(torch.from_numpy(people), settings.detection, settings.false_alarms)
        replicates, shuffled = law.sample().numpy(), torch.randperm(len(names)).numpy()

        def some(count: int) -> Snapshot:
            rows = np.sort(shuffled[:count])
            groups = {
                "posterior": {"people": people[..., rows]},
                "posterior_predictive": {"reading": replicates[..., rows]},
                "observed_data": {"reading": read[rows]},
            }
            return Snapshot(time, [names[row] for row in rows], groups)

        self.tally["counts"] += len(names)
        self._reservoir.offer(lambda: some(AGENTS_A_PAST_TIME))
        self._latest = some(AGENTS_NOW)

    def add_uncounted(self, time: float, names: list[str], people: Array) -> None:
        """Until there is a count, the busiest places stand in for the counters."""
        if not self.tally["counts"]:
            rows = np.sort(np.argsort(-people.sum((0, 1)), kind="stable")[:AGENTS_A_PAST_TIME])
            draws = {"posterior": {"people": people[..., rows]}}
            self._latest = Snapshot(time, [names[row] for row in rows], draws)

    def to_tree(self) -> xarray.DataTree:
        import xarray  # slow to import

        groups = {"sample_stats": self._statistics.to_dataset()}
        if self._latest:
            groups |= self._reservoir.to_datasets(self._latest)
            groups["posterior"].attrs["note"] = NOTE
        return xarray.DataTree.from_dict(groups)

    def totals(self) -> dict[str, int]:
        return {name: self.tally[name] for name in TOTALS}

    def warn(self, phones: bool) -> None:
        tally, first = self.tally, self.first.get
        messages = {
            "unknown_sensors": f"count(s) were skipped, since {first('unknown_sensors')}",
            "unknown_phones": (
                "phone reading(s) were skipped, since everyone already has another id; the first "
                f"was '{first('unknown_phones')}'"
            ),
            "off_the_roads": (
                "phone reading(s) were far from every road, and were skipped; give the metres of "
                "the scene's graph, or --unit degrees"
            ),
            "unexplained": (
                f"count(s) cannot be explained by the model, and were set aside; the first was "
                f"{first('unexplained')}. Check the number of agents, false_alarms, and that time "
                "counts steps from the start of the evacuation"
            ),
            "surprising": "count(s) were used that the model gave under one chance in a million",
            "unmixed": (
                f"time(s) had a sampler that has not mixed (R-hat above {GOOD_R_HAT}, or ESS below "
                f"{GOOD_ESS}); sample_stats in run.nc says which. Distrust all from there on"
            ),
            "restarts": "phone reading(s) were far from the estimate, so their holder was moved",
        }
        found = [f"{tally[name]} {text}" for name, text in messages.items() if tally[name]]
        if tally["updates"] and not tally["counts"]:
            found.append(f"every count is missing, so the model runs {'on phones ' * phones}alone")
        for message in found:
            warn(message)

    def snapshot(self) -> tuple[Any, ...]:
        draws = self._reservoir.copy(), self._latest
        return dict(self.tally), dict(self.first), self._statistics.snapshot(), *draws

    def restore(self, snapshot: tuple[Any, ...]) -> None:
        tally, first, statistics, reservoir, self._latest = snapshot
        self.tally, self.first, self._reservoir = Counter(tally), dict(first), reservoir.copy()
        self._statistics.restore(statistics)
