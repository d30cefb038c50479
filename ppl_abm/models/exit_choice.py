"""Which exit someone takes on choosing again: by a rule, or by a network that `fit` learned."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from inference import Array, State, Sticky, holds_many, real
from ppl_abm.errors import InputError
from ppl_abm.scene import Scene
from ppl_abm.space.gates import Gates

Chooser = Callable[[Tensor, Tensor], Tensor]
"""From a position and a velocity, each `[..., 2]`, to the chances `[..., exits]`."""

INPUTS, LAYERS = 4, 3
# In standard deviations of the inputs. Beyond it the network has seen nobody.
FARTHEST = 4.0


class Rethink(Sticky):
    """Keeps the exit, or with probability `redraw` lets the `chooser` choose again."""

    def __init__(self, state: State, redraw: Tensor, shares: Tensor, chooser: Chooser) -> None:
        super().__init__(state.exit, redraw, shares)
        self.state, self.chooser = state, chooser

    def fresh(self, pick: Callable[[Tensor], Tensor]) -> Tensor:
        if holds_many():  # the chooser may read a value for each particle
            return pick(self.chooser(self.state.position, self.state.velocity))
        return self.chooser(pick(self.state.position), pick(self.state.velocity))


class Divert(Sticky):
    """A `Rethink`, or else a turn to another exit with the chances `turns`, `[..., exits]`."""

    def __init__(self, usual: Rethink, turns: Tensor) -> None:
        self.usual, self.turns = usual, turns
        self.rethinks = (1 - turns.sum(-1, keepdim=True)).clamp(min=0) * real(usual.redraw)[
            ..., None
        ]
        redraw = (self.rethinks[..., 0] + turns.sum(-1)).clamp(max=1)
        super().__init__(usual.current, redraw, usual.probs)

    def fresh(self, pick: Callable[[Tensor], Tensor]) -> Tensor:
        chances = pick(self.rethinks) * self.usual.fresh(pick) + pick(self.turns) + 1e-300
        return chances / chances.sum(-1, keepdim=True)


def exits_ahead(position: Tensor, heading: Tensor, shares: Tensor, centres: Tensor) -> Tensor:
    """Chances `[..., exits]`: each exit's share, times e to the power of `heading` towards it."""
    east, north = (centres[:, axis] - position[..., axis, None] for axis in (0, 1))
    distance = (east * east + north * north).sqrt().clamp(min=1e-9)
    towards = (east * heading[..., :1] + north * heading[..., 1:]) / distance
    return (shares.log() + towards).softmax(-1)


class ExitNetwork(torch.nn.Module):
    """A `Chooser`. `arrays` has the inputs' `centre` and `spread`, `weight0`, `bias0` and so on."""

    def __init__(self, arrays: Mapping[str, Array | Tensor]) -> None:
        super().__init__()
        given = {name: torch.as_tensor(array) for name, array in arrays.items()}
        self.centre, self.spread = given.pop("centre").double(), given.pop("spread").double()
        self.layers = torch.nn.ParameterDict({name: each.float() for name, each in given.items()})

    def forward(self, position: Tensor, velocity: Tensor) -> Tensor:
        inputs = (torch.cat([position, velocity], dim=-1) - self.centre) / self.spread
        values = inputs.clamp(-FARTHEST, FARTHEST).float()
        for layer in range(LAYERS):
            values = torch.nn.functional.silu(values) if layer else values
            weight, bias = self.layers[f"weight{layer}"], self.layers[f"bias{layer}"]
            values = torch.nn.functional.linear(values, weight, bias)
        return values.double().softmax(-1)

    def arrays(self) -> dict[str, Array]:
        every = {"centre": self.centre, "spread": self.spread, **self.layers}
        return {name: value.detach().numpy().copy() for name, value in every.items()}


def fitted_network(scene: Scene) -> ExitNetwork | None:
    """None if the scene has none, or if its exits are no longer those that were fitted."""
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


def point_in_likeliest(chances: Tensor, exits: Gates) -> Tensor:
    """`[agents, 2]`. A wide opening is fitted as several gates, so the point leans towards the
    likelier of those that adjoin the likeliest."""
    gate, half_widths = chances.argmax(-1), exits.half.norm(dim=-1)
    apart = exits.centre - exits.centre[gate].unsqueeze(1)
    touching = half_widths + half_widths[gate].unsqueeze(1)
    weights = chances * (apart.norm(dim=-1) <= 1.5 * touching)
    shift = (weights.unsqueeze(-1) * apart).sum(1) / weights.sum(1, keepdim=True)
    offset = (shift * exits.along[gate]).sum(-1) / half_widths[gate].clamp(min=1e-9)
    return exits.point(gate, offset.clamp(-1, 1))
