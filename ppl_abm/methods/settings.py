"""The settings that `track` takes for each method. One that is not given keeps its default."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from ppl_abm.errors import InputError
from ppl_abm.scene import Settings, validated

MOST_PARTICLES = 1_000_000


class AnyMethod(Settings):
    jitter: float | None = Field(default=None, ge=0, le=1e6)


class SMCSettings(AnyMethod):
    particles: int = Field(default=256, ge=1, le=MOST_PARTICLES)
    guide: Literal["reading", "prior"] = "reading"
    resample_below: float = Field(default=0.5, ge=0, le=1)
    move: bool = True


class EnKFSettings(AnyMethod):
    particles: int = Field(default=128, ge=2, le=MOST_PARTICLES)
    perturbed: bool = False
    inflation: float = Field(default=1.0, ge=1, le=10)


class JointEnKFSettings(EnKFSettings):
    radius: PositiveFloat | None = None


class UKFSettings(AnyMethod):
    alpha: float = Field(default=1.0, ge=1e-4, le=10)
    beta: float = Field(default=2.0, ge=0, le=100)
    kappa: float = Field(default=0.0, gt=-1, le=100)


class LocalUKFSettings(UKFSettings):
    hypotheses: PositiveInt = 24


class RJUKFSettings(UKFSettings):
    guide: Literal["cone", "even"] = "cone"


class LocalRJUKFSettings(RJUKFSettings, LocalUKFSettings):
    thinning: int = Field(default=8, ge=1, le=1000)


class JointRJUKFSettings(RJUKFSettings):
    redrawn: PositiveInt = 5
    window: PositiveInt = 1
    printed_ratio: bool = False


# The local form's, and the joint form's.
METHODS: dict[str, tuple[type[AnyMethod], type[AnyMethod]]] = {
    "smc": (SMCSettings, SMCSettings),
    "ukf": (LocalUKFSettings, UKFSettings),
    "enkf": (EnKFSettings, JointEnKFSettings),
    "rjukf": (LocalRJUKFSettings, JointRJUKFSettings),
}


def method_settings(method: str, joint: bool, given: Mapping[str, Any]) -> AnyMethod:
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'; use {', '.join(METHODS)} or correspondence")
    kind, other = METHODS[method][joint], METHODS[method][not joint]
    if misplaced := given.keys() & other.model_fields.keys() - kind.model_fields.keys():
        form = "local" if joint else "joint"
        raise InputError(f"{min(misplaced)} is a setting of the {form} form")
    return validated(kind, dict(given), f"the settings of {'joint ' * joint}{method}")
