from dataclasses import dataclass

import torch

from inference import Cloud, State, Update, run_start, run_step, split_time


@dataclass(frozen=True)
class Nudged:
    """Runs an ensemble of the model, and pulls it part of the way to each reading."""

    gain: float = 0.5
    members: int = 32
    local = True

    def init(self, problem):
        return problem.structure.empty.map(lambda v: v.expand(self.members, *v.shape[1:]))

    def admit(self, problem, belief, count, known, sight):
        new = run_start(problem.model, (self.members, count), midway=sight is not None)
        if sight is not None:
            new = new.replace(position=sight.values.expand_as(new.position))
        return State.concatenate([belief, new], dim=1)

    def select(self, belief, slots):
        return belief.select(slots)

    def predict(self, problem, belief, leg):
        state = belief.at(leg.start)
        steps, dt = split_time(leg.end - leg.start, problem.model.time_step)
        for _ in range(steps):
            state = run_step(problem.model, state, dt)
        return state.at(leg.end)

    def update(self, problem, belief, observation):
        pull = self.gain * observation.seen.unsqueeze(-1) * (observation.values - belief.position)
        state = belief.replace(position=belief.position + pull)
        cloud = Cloud(state, torch.full(state.shape, 1 / self.members))
        return Update(state, cloud, {"pull": float(pull.norm(dim=-1).mean())})
