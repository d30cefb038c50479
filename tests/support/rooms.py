"""An open population in two rooms, one after the other, whose posterior can be enumerated."""

import numpy as np
import pyro
import torch
from scipy import stats

from inference import Chance, Model, State
from inference.counts.walks import WalkAverages

RATE, SIDE_DOOR, ONWARD = 0.8, 0.25, (0.2, 0.15)
MOVES = np.array([[1 - ONWARD[0], ONWARD[0]], [0, 1 - ONWARD[1]]])
DOORS = np.array([1 - SIDE_DOOR, SIDE_DOOR])
MEANS = RATE * DOORS @ np.linalg.inv(np.eye(2) - MOVES)
MOST = 24


class Rooms(Model):
    def start(self, midway):
        return State(room=pyro.sample("door", Chance(SIDE_DOOR)).long())

    def step(self, state, dt):
        onward = pyro.sample("onward", Chance(torch.tensor(ONWARD)[state.room])).long()
        room = state.room + onward
        return state.replace(room=room.clamp(max=1), present=room < 2)


def locate(state):
    return state.room.unsqueeze(-1) == torch.arange(2)


def exact_walks(ages=150):
    powers = np.array([np.linalg.matrix_power(MOVES, age) for age in range(ages)])
    powers[-1] = 0
    visits = DOORS[:, None, None] * powers.swapaxes(0, 1)
    return WalkAverages(1.0, DOORS, visits, MEANS[:, None] / RATE * powers, 0.0)


def simulate(rng, rates):
    """The numbers `[steps, 2]`, from arrival rates `[steps, 2]` and the usual crowd."""
    now, numbers = rng.poisson(MEANS), []
    for rate in rates:
        moving = rng.binomial(now, ONWARD)
        now = now - moving + [0, moving[0]] + rng.poisson(rate)
        numbers.append(now)
    return np.array(numbers)


def exact_filter(counts, detection, false_alarms):
    """For counts of the first room, the probabilities `[steps, first room, second room]`."""
    n = np.arange(MOST)
    gain = n - n[:, None]
    arrive = [stats.poisson.pmf(gain, RATE * door) for door in DOORS]
    move = stats.binom.pmf(n, n[:, None], ONWARD[0])
    stay = stats.binom.pmf(n, n[:, None], 1 - ONWARD[1])
    seen = stats.binom.pmf(n, n[:, None], detection) @ stats.poisson.pmf(gain, false_alarms)
    belief, beliefs = np.outer(*(stats.poisson.pmf(n, mean) for mean in MEANS)), []
    for count in counts:
        thinned, moved = belief @ stay, np.zeros_like(belief)
        for k in n:
            moved[: MOST - k, k:] += (move[:, k, None] * thinned)[k:, : MOST - k]
        belief = arrive[0].T @ moved @ arrive[1] * seen[:, count, None]
        beliefs.append(belief := belief / belief.sum())
    return np.array(beliefs)
