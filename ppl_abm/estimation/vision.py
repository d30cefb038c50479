"""Clay 2021's cone of vision (section 3.1.1): a guide that proposes exits for the RJUKF."""

import math
from dataclasses import dataclass

import pyro
import torch

from inference import Choice, State
from ppl_abm.space.gates import Gates

POINTS_A_GATE = 16


@dataclass(frozen=True)
class ConeOfVision:
    """Proposes each gate by how much of its length lies ahead of a person's latest move."""

    exits: Gates
    angle: float = math.pi / 3
    even_share: float = 0.2
    """The share of proposals that ignore the cone. With none, as in the paper, a jump away from a
    gate outside the cone could not be reversed, and so would never be accepted."""

    def __call__(self, now: State, earlier: State) -> None:
        if "exit" not in now:  # a model of the user's may have gates, and no such site
            return
        along = (torch.arange(POINTS_A_GATE) + 0.5) / POINTS_A_GATE * 2 - 1
        points = self.exits.centre[:, None] + along[:, None] * self.exits.half[:, None]
        east, north = (points[..., n] - now.position[..., n, None, None] for n in (0, 1))
        heading = torch.nn.functional.normalize(now.position - earlier.position, dim=-1)
        # Axis by axis and in place, since there may be thousands of points for each person.
        ahead = (east * heading[..., :1, None]).addcmul_(north, heading[..., 1:, None])
        edge = east.square_().addcmul_(north, north).sqrt_().mul_(math.cos(self.angle / 2))
        in_view = ahead.gt_(edge).mean(-1)
        # The small terms give a gate of no width a length, and an empty cone all gates alike.
        lengths = in_view * (self.exits.half.norm(dim=-1) + 1e-3) + 1e-12
        shares = lengths / lengths.sum(-1, keepdim=True)
        pyro.sample(
            "exit", Choice((1 - self.even_share) * shares + self.even_share / len(self.exits))
        )
