"""Fixed-lag smoothing for any method: the state also holds its own past at recent readings."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from inference.contract import Model, Reading, Sensor
from inference.errors import ModelError
from inference.method import Method
from inference.state import State
from inference.tracking.tracker import Tracker
from inference.wrapping import Extended


@dataclass(frozen=True)
class Smoothed:
    """The measured field at one time, given later readings too.

    `means`, `[axes]`, and `covariances`, `[axes, axes]`, are by id.
    """

    time: float
    means: dict[str, Tensor] = field(default_factory=dict)
    covariances: dict[str, Tensor] = field(default_factory=dict)


class Smoother:
    """A fixed-lag smoother. `lag` counts reading times; the other arguments are a `Tracker`'s.

    It runs a filter of its own, so it cannot disturb an online one.
    """

    def __init__(
        self,
        model: Model,
        sensor: Sensor,
        method: Method[Any],
        lag: int,
        *,
        seed: int = 0,
        known: Mapping[str, Mapping[str, float]] | None = None,
        chains: int = 1,
    ) -> None:
        if lag < 1:
            raise ValueError(f"lag must be at least 1, not {lag}")
        if sensor.measures is None:
            raise ModelError(f"smoothing needs a measured field; {type(sensor).__name__} has none")
        self._model = _Remembering(model, sensor.measures, lag)
        options: dict[str, Any] = {"seed": seed, "known": known, "chains": chains}
        self._tracker = Tracker(self._model, sensor, method, **options, audit=False)
        # Each open time, the field that remembers it, and those whose memory is still sound.
        self._open: deque[tuple[Smoothed, str, set[str]]] = deque()

    def update(self, reading: Reading) -> list[Smoothed]:
        """Take in a `reading`, and return the estimate for `lag` readings ago, if there is one."""
        estimate, model = self._tracker.update(reading), self._model
        present = (estimate.cloud.presence > 0.5).tolist()
        slots = {agent: slot for slot, agent in enumerate(estimate.ids) if present[slot]}
        for _, _, followed in self._open:
            followed &= slots.keys() - set(estimate.restarted)
        newest = Smoothed(reading.time)
        for smoothed, name, followed in (*self._open, (newest, model.measured, set(slots))):
            means, covariances = estimate.cloud.mean(name), estimate.cloud.covariance(name)
            for agent in [agent for agent in slots if agent in followed]:
                smoothed.means[agent] = means[slots[agent]]
                smoothed.covariances[agent] = covariances[slots[agent]]
        done = [self._open.popleft()[0]] if len(self._open) == len(model.memories) else []
        self._open.append((newest, model.remember(reading.time), set(slots)))
        return done

    def finish(self) -> list[Smoothed]:
        """The estimates of the last times, which have had fewer than `lag` later readings."""
        done = [smoothed for smoothed, _, _ in self._open]
        self._open.clear()
        return done

    def snapshot(self) -> Any:
        """As `Tracker.snapshot`."""
        model = self._model
        return self._tracker.snapshot(), [*self._open], [*model.memories], model.remembered

    def restore(self, snapshot: Any) -> None:
        """Go on from a `snapshot`, as `Tracker.restore` does."""
        tracker, still_open, memories, self._model.remembered = snapshot
        self._tracker.restore(tracker)
        self._open, self._model.memories = deque(still_open), deque(memories)


class _Remembering(Extended):
    def __init__(self, model: Model, measured: str, lag: int) -> None:
        self.memories = deque(f"{measured} {number}" for number in range(lag))
        super().__init__(model, [*self.memories], lambda state: torch.zeros_like(state[measured]))
        self.measured, self.remembered = measured, -torch.inf

    def remember(self, time: float) -> str:
        """Have the step that starts at `time` overwrite the oldest memory, and name it."""
        self.memories.rotate(-1)
        self.remembered = time
        return self.memories[-1]

    def step(self, state: State, dt: float) -> State:
        if state.time == self.remembered:
            state = state.replace(**{self.memories[-1]: state[self.measured]})
        return super().step(state, dt)
