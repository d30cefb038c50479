"""How an ensemble takes in a reading."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from inference.contract import Sensor
from inference.distributions import standard_normal
from inference.errors import ModelError
from inference.kalman.innovation import innovation
from inference.kalman.layout import VectorLayout
from inference.kalman.sigma import as_blocks, root, weighted_mean
from inference.kalman.suitability import require_linear
from inference.numerics.matrices import weighted_products
from inference.settings import Configurable, setting
from inference.state import State


@dataclass(frozen=True)
class Analysis(Configurable):
    """Settings of the EnKF's analysis step. `radius` is in the units of the measured field."""

    perturbed: bool = setting(False)
    """Give each member a noisy copy of the reading, as in the paper. The default is Whitaker and
    Hamill's square-root update, which gets the same covariance without that noise."""
    inflation: float = setting(1.0, ge=1, offered={"le": 10})
    """Widens the measured field of those read, before each update. Other fields are left alone:
    readings barely narrow them, so they would grow without limit."""
    radius: float | None = setting(None, gt=0)
    """In the joint filter, the distance at which one agent's reading stops affecting another."""


def analyse(
    settings: Analysis,
    sensor: Sensor,
    layout: VectorLayout,
    state: State,
    values: Tensor,
    seen: Tensor,
    joint: bool,
) -> tuple[State, Tensor, float]:
    """The corrected members, the log density of each block's readings, and their NIS."""
    members = state.shape[0]
    for_mean = torch.full((members,), 1 / members, dtype=torch.float64)
    for_covariance = for_mean * members / (members - 1)
    vectors = layout.pack(state)
    mean = weighted_mean(for_mean, vectors)
    if settings.inflation > 1:
        read = seen if sensor.channels is None else seen.any().expand(state.shape[1])
        widened = read[:, None] & (layout.components(sensor.measures) if sensor.measures else True)
        vectors = mean + (vectors - mean) * (1 + (settings.inflation - 1) * widened.double())
        state = state.replace_where_present(**layout.unpack(vectors))

    found = innovation(sensor, state, (for_mean, for_covariance), values, seen, joint)
    offsets = as_blocks((vectors - mean).unsqueeze(1), joint)
    cross = weighted_products(for_covariance, found.offsets, offsets)
    if joint and settings.radius is not None:
        taper = _taper(sensor, state, settings.radius)
        found = replace(found, covariance=found.covariance * _tiled(taper, found.covariance))
        cross = cross * _tiled(taper, cross)
    factor, noise = found.factor(), root(found.noise)
    standard_gain = torch.linalg.solve_triangular(factor, cross, upper=False).mT

    def correction(residuals: Tensor, divisor: Tensor) -> Tensor:
        columns = torch.linalg.solve_triangular(divisor, residuals.movedim(0, -1), upper=False)
        shifts: Tensor = (standard_gain @ columns).movedim(-1, 0)
        return shifts

    if settings.perturbed:
        errors = (noise @ standard_normal((*found.residual.shape, members))).movedim(-1, 0)
        shifts = correction(found.residual + errors - found.offsets, factor)
    else:
        shifts = correction(found.residual[None], factor) - correction(
            found.offsets, factor + noise
        )
    corrected = vectors + shifts.reshape(vectors.shape)
    require_linear(sensor, layout, state, vectors.var(0), corrected.var(0))
    moved = layout.unpack(corrected)
    squared, log_density = found.fit(factor)
    nis = float(squared.sum() / found.used.sum())
    return state.replace_where_present(**moved), log_density[0], nis


def _taper(sensor: Sensor, state: State, radius: float) -> Tensor:
    """`[agents, agents]`: Gaspari and Cohn's correlation, which keeps a covariance positive."""
    if sensor.measures is None:
        name = type(sensor).__name__
        raise ModelError(f"a radius needs the places of agents, but {name} measures no field")
    places = state[sensor.measures].mean(0)
    r = (2 * (places.unsqueeze(1) - places).norm(dim=-1) / radius).clamp(max=2)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = (2 - r) ** 4 * (r**2 + 2 * r - 0.5) / (12 * r.clamp(min=1))
    return torch.where(r <= 1, near, far)


def _tiled(by_agent: Tensor, matrix: Tensor) -> Tensor:
    rows, columns = (size // len(by_agent) for size in matrix.shape[-2:])
    return by_agent.repeat_interleave(rows, 0).repeat_interleave(columns, 1)
