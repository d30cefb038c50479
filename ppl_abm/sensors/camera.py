"""A detector on a camera: its errors lean and linger, and people are hidden for a while."""

import math
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistribution
from pyro.nn import PyroSample
from scipy.spatial import KDTree
from torch import Tensor

from inference import DetectionSensor, Gaussian, State, real
from ppl_abm.files.users_code import fill_in
from ppl_abm.scene.schema import SensorSettings

EDGE = 2.5  # standard deviations of the view, beyond which the error changes no further
MOST_LASTING = 0.95  # of the error's variance
NEIGHBOURS = 6
TAILS = (0.5, 5.0)  # the range of that learned number


def _normal(mean: Any, deviation: Any) -> PyroSample:
    return PyroSample(dist.Normal(real(mean), real(deviation)))


class CameraSensor(DetectionSensor):
    """The sensor for anonymous detections. It starts from a round error of the scene's `noise`,
    and learns its `PyroSample`s as it runs. Lengths are in metres, and times in seconds."""

    measures = "position"
    overlap, doubling, longest_still = 1.0, 2.0, 60.0
    masking = "such as a poster, give the scene's [sensor] a `view` that leaves that place out"
    shape = _normal([[0.0] * 3] * 3, [[0.7, 0.5, 0.5], [0.2] * 3, [0.2] * 3])
    """The error's shape. Rows: its value in the middle of the view, and its change along x and
    along y. Columns: the log of its size, and its stretch along the axes and the diagonals."""
    tails = _normal(2.0, 1.0)
    """The log of the error's degrees of freedom, less two."""
    lasting = _normal(0.0, 1.0)
    """The log odds of the share of the error that lasts from frame to frame."""
    memory = _normal(-1.2, 0.7)
    """The log of the time in which that share fades to 1/e."""
    detection = _normal([2.2, 3.0, 0.7, 1.5], [1.0, 1.0, 0.5, 1.0])
    """The log odds of a detection, and what they lose by a miss, a long silence and cover."""
    depth = _normal([0.0, 0.0], [1.0, 1.0])
    """The direction away from the camera: a neighbour on that side covers a person less."""
    score = _normal(1.0, 0.7)
    """By how much the scores of false detections rank lower."""
    shortest_hiding, longest_hiding = 0.5, 3.0
    """Frames much further apart than the first miss people independently. Whoever is hidden comes
    out again within the second, on average."""
    usual_hiding = 1.0
    """After this long unseen, they come out twice as fast, and ever faster."""
    width = 0.4
    """How near to someone's line of sight another person must be to cover them, in metres."""
    false_life = 0.2

    def __init__(self, settings: SensorSettings) -> None:
        self.settings = settings
        fill_in(self, noise=settings.noise)

    def error(self, position: Tensor) -> Tensor:
        """The lower Cholesky factor of the error's covariance at each position, `[..., 2, 2]`."""
        rows, place = self.learned("shape"), self.in_view(position).clamp(-EDGE, EDGE)
        there = (
            rows[..., 0, :] + place[..., :1] * rows[..., 1, :] + place[..., 1:] * rows[..., 2, :]
        )
        size, axial, diagonal = there.unbind(-1)
        # The exponential of a symmetric matrix, so that no direction is favoured.
        stretch = 2 * axial.hypot(diagonal) + 1e-12
        gain = 2 * stretch.sinh() / stretch
        first = (stretch.cosh() + gain * axial).sqrt()
        factor = torch.stack([first, 0 * first, gain * diagonal / first, 1 / first], -1)
        return (self.noise * size.exp().unsqueeze(-1) * factor).reshape(*size.shape, 2, 2)

    def distribution(self, state: State) -> TorchDistribution:
        place, factor = state.position, self.error(state.position)
        if "drift" in state:
            lasting = MOST_LASTING * self.learned("lasting").sigmoid()[..., None, None]
            place = place + (lasting.sqrt() * factor * state.drift.unsqueeze(-2)).sum(-1)
            factor = (1 - lasting).sqrt() * factor
        tails = 2 + self.learned("tails").clamp(*TAILS).exp()
        scale = factor * (1 - 2 / tails).sqrt()[..., None, None]
        return dist.MultivariateStudentT(tails, place, scale, validate_args=False)

    def drift(self, last: Tensor, dt: float) -> TorchDistribution:
        fading = -dt / self.learned("memory").exp()
        return Gaussian(fading.exp().unsqueeze(-1) * last, (-(2 * fading).expm1()).sqrt())

    def detected(self, state: State, dt: float) -> Tensor:
        usual, by_miss, by_silence, by_cover = self.learned("detection").unbind(-1)
        hidden = by_miss * state.missed + by_silence * (state.silence / dt).clamp(min=1).log()
        covers, ways = self.cover(state)
        covered = by_cover * (1 - (1 - covers).prod(-1))
        behind = (self.learned("depth") * (covers.unsqueeze(-1) * ways).sum(-2)).sum(-1)
        odds = usual - hidden * math.exp(-dt / self.shortest_hiding) - covered + behind
        # A track that could stay hidden for long would live on, and take its neighbours' rows.
        overdue = 1 + (state.silence / self.usual_hiding).square()
        least = -torch.expm1(-dt * overdue / self.longest_hiding)
        return least + (1 - least) * odds.sigmoid()

    def cover(self, state: State) -> tuple[Tensor, Tensor]:
        """The chance `[agents, neighbours]` that a neighbour was seen and is in line with a person,
        and the direction to that neighbour. The line of sight is the error's long axis."""
        places, seen = state.position[0].numpy(), state.seen[0].numpy()
        _, others = KDTree(places).query(places, [*range(2, NEIGHBOURS + 2)])
        factor = self.error(state.position)[0].numpy()
        narrowest = np.linalg.svd(factor, compute_uv=False)[:, -1:]
        apart = (np.vstack([places, [0, 0]])[others] - places[:, None]) / self.width
        squares = ((apart @ np.linalg.inv(factor).swapaxes(1, 2)) ** 2).sum(-1) * narrowest**2
        return real(np.append(seen, 0)[others] * np.exp(-squares / 2)), real(np.tanh(apart))

    def falseness(self, ranks: Tensor) -> Tensor:
        lower = self.learned("score")
        return -lower * ranks - lower.square() / 2

    def lingering(self, dt: float) -> float:
        return math.exp(-dt / self.false_life)
