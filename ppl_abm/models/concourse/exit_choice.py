"""Which exit someone takes on choosing again: by a rule, or by a network that `fit` learned."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property

import torch
from numba import prange
from torch import Tensor

from inference import Array, Finite, State, Sticky, compiled, holds_many, real
from ppl_abm.errors import InputError
from ppl_abm.scene.schema import Scene

Chooser = Callable[[Tensor, Tensor], Tensor]
"""Gives the chances of exits, `[..., exits]`, from a position and a velocity, `[..., 2]`."""

INPUTS, LAYERS = 4, 3
# In standard deviations of the inputs. Beyond it the network has seen nobody.
FARTHEST = 4.0


class Rethink(Sticky):
    """The law of a person's next exit: the same, unless they leave a queue or choose again.

    `turns` gives the chances of leaving a queue, `[..., exits]`, or None if nobody queues. With the
    `chance`, the `chooser` chooses. Both run only if needed, since a filter often fixes the exit.
    """

    def __init__(
        self,
        state: State,
        chance: Tensor,
        exits: int,
        chooser: Chooser,
        turns: Callable[[], Tensor | None] = lambda: None,
    ) -> None:
        Finite.__init__(self, state.shape, exits)
        self.state, self.current, self.chance = state, state.exit, chance
        self.chooser, self._find_turns = chooser, turns

    @cached_property
    def _turns(self) -> tuple[Tensor, Tensor] | None:
        turns = self._find_turns()
        return None if turns is None else (turns, turns @ turns.new_ones(self.options))

    @cached_property
    def redraw(self) -> Tensor:  # type: ignore[override]
        return self._turns[1].lerp(real(1), self.chance) if self._turns else self.chance

    def fresh(self, pick: Callable[[Tensor], Tensor]) -> Tensor:
        if holds_many():  # the chooser may read a value for each particle
            chosen = pick(self.chooser(self.state.position, self.state.velocity))
        else:
            chosen = self.chooser(pick(self.state.position), pick(self.state.velocity))
        if not self._turns:
            return chosen
        turns, turning = self._turns
        scale = 1 / pick(self.redraw.unsqueeze(-1)).clamp(min=1e-300)
        return torch.addcmul(chosen * (1 - pick(turning.unsqueeze(-1)) * scale), pick(turns), scale)


def exits_ahead(position: Tensor, heading: Tensor, shares: Tensor, centres: Tensor) -> Tensor:
    """The chances `[..., exits]`: each exit's share, times exp of the `heading` towards it."""
    if compiled.any_gradient(position, heading):
        return exits_ahead_twin(position, heading, shares, centres)
    position, heading = torch.broadcast_tensors(position, heading)  # type: ignore[no-untyped-call]
    chances = compiled.empty(position.numel() // 2, len(shares))
    rows = position.reshape(-1, 2), heading.reshape(-1, 2)
    _exits_ahead(*compiled.arrays(*rows, shares.log(), centres, chances))
    return chances.view(*position.shape[:-1], len(shares))


def exits_ahead_twin(position: Tensor, heading: Tensor, shares: Tensor, centres: Tensor) -> Tensor:
    ways = torch.nn.functional.normalize(centres - position.unsqueeze(-2), dim=-1, eps=1e-9)
    return (shares.log() + (ways * heading.unsqueeze(-2)).sum(-1)).softmax(-1)


@compiled.kernel
def _exits_ahead(
    position: Array, heading: Array, log_shares: Array, centres: Array, chances: Array
) -> None:
    for row in prange(len(chances)):
        highest, total = -math.inf, 0.0
        for e in range(len(centres)):
            east, north = centres[e, 0] - position[row, 0], centres[e, 1] - position[row, 1]
            along = east * heading[row, 0] + north * heading[row, 1]
            score = log_shares[e] + along / max(math.sqrt(east * east + north * north), 1e-9)
            chances[row, e], highest = score, max(highest, score)
        for e in range(len(centres)):
            chances[row, e] = math.exp(chances[row, e] - highest)
            total += chances[row, e]
        for e in range(len(centres)):
            chances[row, e] /= total


class ExitNetwork(torch.nn.Module):
    """A `Chooser`. `arrays` has the inputs' `centre` and `spread`, `weight0`, `bias0` and so on."""

    def __init__(self, arrays: Mapping[str, Array | Tensor]) -> None:
        super().__init__()
        given = {name: torch.as_tensor(array) for name, array in arrays.items()}
        self.centre, self.spread = given.pop("centre").double(), given.pop("spread").double()
        self.layers = torch.nn.ParameterDict({name: each.float() for name, each in given.items()})
        self._pairs = [(self.layers[f"weight{n}"], self.layers[f"bias{n}"]) for n in range(LAYERS)]

    def forward(self, position: Tensor, velocity: Tensor) -> Tensor:
        inputs = (torch.cat([position, velocity], dim=-1) - self.centre) / self.spread
        values = inputs.clamp(-FARTHEST, FARTHEST).float()
        for layer, (weight, bias) in enumerate(self._pairs):
            values = torch.nn.functional.silu(values, not values.requires_grad) if layer else values
            values = torch.nn.functional.linear(values, weight, bias)
        odds = (values - values.amax(-1, keepdim=True)).clamp(min=-80).exp().double()
        return odds / (odds @ odds.new_ones(odds.shape[-1], 1))  # a quick sum

    def arrays(self) -> dict[str, Array]:
        every = {"centre": self.centre, "spread": self.spread, **self.layers}
        return {name: value.detach().numpy().copy() for name, value in every.items()}


def fitted_network(scene: Scene) -> ExitNetwork | None:
    """The scene's exit network. None if it has none, or if its exits have changed since `fit`."""
    fields, names = scene.fields, [gate.name for gate in scene.exits]
    if fields is None or not fields.exit_network or names != list(fields.flows):
        return None
    try:
        network = ExitNetwork(fields.exit_network).requires_grad_(False)
        sound = network(*network.centre.chunk(2)).isfinite().tolist() == [True] * len(names)
    except (KeyError, RuntimeError, TypeError):
        sound = False
    if not sound:
        raise InputError("the scene's network for exits is damaged; fit the scene again")
    return network
