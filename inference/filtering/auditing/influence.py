"""Which agents depend on what is not known about which others."""

import torch
from torch import Tensor

from inference.contract import LEAVES
from inference.distributions import standard_normal
from inference.kalman.placing import Place
from inference.method import Problem
from inference.state import State
from inference.tracing.program import run_step

DRAWS, CELLS, SOURCES, BATCHES = 128, 2048, 8, 3  # fewer draws if they come to more cells
# A larger block would thin its particles, unless the crowd is tiny and so has many of them.
MOST_JOINED, TINY = 2, 4
COUPLED = 0.3  # the share of agents who must move others, before blocks are worth trying
# Below this share of a step's own noise, the doubt about a neighbour is too little to matter.
FAINT = 0.02


def coupled_groups(problem: Problem, draws: State, blocks: Tensor) -> Tensor | None:
    """Larger blocks: each joins one of the `blocks`, `[agents]`, to those that it moves most. It is
    None if few of the first agents to be tried move anyone outside their own."""
    groups, joined = blocks.double(), torch.zeros_like(blocks).bool()
    for batch in range(BATCHES):
        apart = (~joined).nonzero().flatten()
        if not len(sources := apart[torch.randperm(len(apart))[:SOURCES]]):
            break
        for source, shares in zip(sources, influences(problem, draws, sources), strict=True):
            shares = shares * ~joined * (blocks != blocks[source])
            strongest = shares.topk(len(shares) if len(shares) <= TINY else MOST_JOINED).indices
            if not joined[source] and len(moved := strongest[shares[strongest] > FAINT]):
                members = torch.isin(blocks, blocks[moved]) | (blocks == blocks[source])
                groups[members], joined[members] = float(blocks[source]), True
        if not batch and joined[sources].double().mean() < COUPLED:
            return None
    return groups


def influences(problem: Problem, draws: State, sources: Tensor) -> Tensor:
    """`[sources, agents]`: how far an agent's next state moves if a source is drawn afresh, as a
    share of how far it moves if the step's own noise is. Both are mean squares."""
    agents, cases = draws.shape[1], len(sources) + 2
    count = max(min(DRAWS, CELLS // agents), DRAWS // 4)
    # The first case is the base, and the second has other noise. Each later one redraws a source.
    redrawn = torch.cat([torch.tensor([-1, -1]), sources]).view(-1, 1, 1) == torch.arange(agents)
    state = draws.gather((torch.arange(count).unsqueeze(-1) + count * redrawn).flatten(0, 1))
    normals = {}
    for name, site in problem.structure.step_sites.items():
        pair = standard_normal((2, count, agents, *site.event_shape))
        normals[name] = pair[(torch.arange(cases) == 1).long()].flatten(0, 1)
    with Place(normals, {LEAVES: torch.tensor(0)}):
        moved = run_step(problem.model, state, problem.model.time_step)
    ends = torch.cat([v.reshape(cases, count, agents, -1).double() for v in moved.values()], -1)
    squares = (ends[1:] - ends[0]).square().mean(1)
    return (squares[1:] / (squares[0] + squares[1:] + 1e-18)).amax(-1)
