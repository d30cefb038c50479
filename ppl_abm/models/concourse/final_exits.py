"""The exit that someone will leave by, which need not be the one that they are heading for."""

import torch
from torch import Tensor

from ppl_abm.space.gates import Gates

WALKS = torch.logspace(-2, 4, 512, dtype=torch.float64)  # seconds, at a person's own speed
LEAST_PULL = 0.01
# In place of `heading_bias`, for a choice that is yet to be made. From crowds simulated with the
# default behaviours, whose wanderers have turned by the time that they settle on an exit.
LATER_BIAS = 1.0


def walk_rows(seconds: Tensor) -> Tensor:
    """The first of `WALKS` that is no shorter, or else the last."""
    rows = (seconds / WALKS[0]).log() / (WALKS[1] / WALKS[0]).log()
    return rows.nan_to_num().ceil().clamp(0, len(WALKS) - 1).long()


def keeping_table(rates: Tensor, rethinking: Tensor, pull: Tensor) -> Tensor:
    """The chance of walking for each of `WALKS` with no new choice, `[walks, behaviours]`.

    `rates` is `[from, to]`. A behaviour with little pull takes longer over the same walk.
    """
    generator = (rates - (rates.sum(1) + rethinking).diag()) / pull.clamp(min=LEAST_PULL)[:, None]
    table: Tensor = torch.linalg.matrix_exp(WALKS[:, None, None] * generator).sum(-1)
    return table.clamp(0, 1)


def later_choice(now: Tensor, foresight: float) -> Tensor:
    """The chances `[..., exits]` of a later choice, which are more even than those of one `now`."""
    odds: Tensor = now**foresight
    return odds / odds.sum(-1, keepdim=True)


def final_exits(kept: Tensor, later: Tensor) -> Tensor:
    """The chances `[..., exits]` of leaving by each exit: it is `kept`, or else chosen `later`."""
    return kept + (1 - kept.sum(-1, keepdim=True)).clamp(min=0) * later


def point_in_likeliest(chances: Tensor, exits: Gates) -> Tensor:
    """The expected exit point, `[agents, 2]`. A wide door is fitted as several gates, so the point
    leans from the likeliest gate towards its likelier neighbours."""
    gate, half_widths = chances.argmax(-1), exits.half.norm(dim=-1)
    apart = exits.centre - exits.centre[gate].unsqueeze(1)
    touching = half_widths + half_widths[gate].unsqueeze(1)
    weights = chances * (apart.norm(dim=-1) <= 1.5 * touching)
    shift = (weights.unsqueeze(-1) * apart).sum(1) / weights.sum(1, keepdim=True)
    offset = (shift * exits.along[gate]).sum(-1) / half_widths[gate].clamp(min=1e-9)
    return exits.point(gate, offset.clamp(-1, 1))
