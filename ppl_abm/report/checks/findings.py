"""What a check looks at, what it says, and the verdict on a run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd

from ppl_abm.report.contents import Contents

if TYPE_CHECKING:
    import xarray

Level = Literal["good", "note", "caution", "bad"]
BADGES: dict[Level, str] = {
    "good": "✓ Fine",
    "note": "For information",
    "caution": "! Take care",
    "bad": "✗ Do not trust",
}


@dataclass(frozen=True)
class Examined:
    """A run, with the groups of its `run.nc`."""

    contents: Contents
    groups: dict[str, xarray.Dataset]

    @property
    def settings(self) -> dict[str, Any]:
        return self.contents.settings

    def statistic(self, name: str, title: str) -> pd.Series | None:
        """The mean over chains by time. None if the run has no value of it."""
        statistics = self.groups.get("sample_stats")
        if statistics is None or name not in statistics:
            return None
        by_time = pd.DataFrame(statistics[name].transpose("time", ...), statistics["time"].values)
        series = by_time.mean(axis=1).dropna().rename(title)
        return series if len(series) else None


@dataclass(frozen=True)
class Check:
    name: str
    level: Level
    finding: str
    """What was measured."""
    advice: str
    """Whether to trust the run, and what to change."""
    trace: pd.Series | None = None
    """The statistic by time, named for an axis."""
    reference: float | None = None
    """The value of the trace that it is judged against."""


@dataclass(frozen=True)
class Verdict:
    level: Level
    sentence: str


def graded(value: float, caution: float, bad: float) -> Level:
    """For a value that is worse the higher it is."""
    return "bad" if value > bad else "caution" if value > caution else "good"


def advised(level: Level, if_good: str, harm: str, remedy: str) -> str:
    if level == "good":
        return if_good
    return f"{'Do not rely on this run' if level == 'bad' else 'Take care'}: {harm}. {remedy}."


def verdict(checks: Sequence[Check]) -> Verdict:
    def names(level: Level) -> str:
        return "; ".join(check.name for check in checks if check.level == level)

    if names("bad"):
        return Verdict("bad", f"Do not rely on this run. It failed on: {names('bad')}.")
    if names("caution"):
        return Verdict("caution", f"Use this run with care. Look at: {names('caution')}.")
    if passed := sum(check.level == "good" for check in checks):
        return Verdict("good", f"No sign of trouble in {passed} check{'s' * (passed > 1)}.")
    return Verdict("note", "Nothing in this run could be checked.")
