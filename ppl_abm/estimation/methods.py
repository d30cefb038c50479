"""The table of methods: for each kind of readings, their names, settings and classes."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

from pydantic import Field, create_model

import inference
from inference import Method, blaming
from ppl_abm.errors import InputError, warn
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.vision import ConeOfVision
from ppl_abm.limits import MOST_SWEEPS
from ppl_abm.models.loading import defined_in_file
from ppl_abm.scene.schema import Settings, validated

STEPS = ("local", "init", "admit", "select", "predict", "update")
CHAINS = 4  # of the correspondence sampler
ROAD_DRAWS, FEWEST_DRAWS_A_CHAIN = 512, 64

JITTER = {"jitter": (float | None, Field(None, ge=0, le=1e6))}
BOOTSTRAP = JITTER | {
    "particles": (int, Field(256, ge=1, le=1_000_000)),
    "resample_below": (float, Field(0.5, ge=0, le=1)),
    "move": (bool, True),
}
SMC = BOOTSTRAP | {"guide": (Literal["reading", "prior"], "reading")}
ENKF = JITTER | {
    "particles": (int, Field(128, ge=2, le=1_000_000)),
    "perturbed": (bool, False),
    "inflation": (float, Field(1.0, ge=1, le=10)),
}
JOINT_ENKF = ENKF | {"radius": (float | None, Field(None, gt=0))}
JOINT_UKF = JITTER | {
    "alpha": (float, Field(1.0, ge=1e-4, le=10)),
    "beta": (float, Field(2.0, ge=0, le=100)),
    "kappa": (float, Field(0.0, gt=-1, le=100)),
}
UKF = JOINT_UKF | {"hypotheses": (int, Field(24, gt=0)), "sharing": (bool, True)}
JUMPS = {"guide": (Literal["cone", "even"], "cone")}
RJUKF = UKF | JUMPS | {"thinning": (int, Field(8, ge=1, le=1000))}
JOINT_RJUKF = (JOINT_UKF | JUMPS) | {
    "redrawn": (int, Field(5, gt=0)),
    "window": (int, Field(1, gt=0)),
    "printed_ratio": (bool, False),
}
DETECTIONS = {
    "filter": (Literal["smc", "ukf"], "smc"),
    "detection": (float | None, Field(None, gt=0, le=1)),
    "clutter": (float | None, Field(None, ge=0, le=1e6)),
    "cell": (float, Field(2.0, ge=1e-3, le=1e6)),
    "commitment": (float, Field(0.3, ge=0, le=1)),
    "longest_gap": (float | None, Field(None, gt=0)),
    "most_thinning": (int, Field(32, ge=1, le=MOST_SWEEPS)),
}
ROADS = {
    "particles": (int, Field(1000, ge=8, le=1_000_000)),
    "most_thinning": (int, Field(256, ge=1, le=MOST_SWEEPS)),
}
JOINT_ROADS = ROADS | {
    "particles": (int, Field(50, ge=8, le=10_000)),
    "rolloff": (float, Field(2.0, ge=0.5, le=10)),  # the paper gives no value
    "printed": (bool, False),
}
# These defaults were tuned on a railway concourse.
ARRIVALS = {
    "level": (float, Field(0.5, ge=0, le=10)),
    "surges": (float, Field(0.4, ge=0, le=10)),
    "bursts": (float, Field(1.2, ge=0, le=10)),
    "burst_time": (float, Field(40.0, ge=0.01, le=1e6)),
    "slow_time": (float, Field(1800.0, ge=0.01, le=1e9)),
    "party": (float, Field(1.2, ge=1, le=100)),
    "misfit": (float, Field(0.15, ge=0, le=10)),
}
KRIGING = ARRIVALS | {
    "particles": (int, Field(8192, ge=16, le=200_000)),
    "arrival_rate": (float | None, Field(None, ge=1e-6, le=1e4)),
    "history": (int, Field(32, ge=1, le=1024)),
    "memory": (float, Field(600.0, ge=0, le=1e9)),
}
BALANCE = {
    "particles": (int, Field(2048, ge=16, le=200_000)),
    "stay_spread": (float, Field(0.5, ge=0.01, le=10)),
}


@dataclass(frozen=True)
class Chosen:
    """What a method is built from. Each of its checked settings is an attribute too."""

    settings: dict[str, Any]
    model: Any
    joint: bool
    chains: int
    site: Mapping[str, Any]
    """Arguments of the method's class that come from the scene."""

    def __getattr__(self, name: str) -> Any:
        return self.settings[name]


def _smc(given: Chosen) -> Method[Any]:
    prior = given.settings.get("guide") == "prior"
    guide = inference.prior_guide if prior else inference.reading_guide
    kind = inference.JointSMC if given.joint else inference.LocalSMC
    return kind(given.particles, guide, given.resample_below, given.jitter, given.move)


def _enkf(given: Chosen) -> Method[Any]:
    analysis = inference.Analysis(given.perturbed, given.inflation, given.settings.get("radius"))
    kind = inference.JointEnKF if given.joint else inference.LocalEnKF
    return kind(given.particles, analysis, given.jitter)


def _ukf(given: Chosen) -> Any:
    sigma = inference.SigmaPoints(given.alpha, given.beta, given.kappa)
    if given.joint:
        return inference.JointUKF(sigma, given.jitter)
    return inference.LocalUKF(sigma, given.jitter, given.hypotheses, given.sharing)


def _rjukf(given: Chosen) -> Method[Any]:
    exits = given.model.exits
    guide: Any = {"guide": ConeOfVision(exits)} if given.guide == "cone" and len(exits) else {}
    if not given.joint:
        return inference.LocalRJUKF(_ukf(given), **guide, thinning=given.thinning)
    jumps = {name: given.settings[name] for name in ("redrawn", "window", "printed_ratio")}
    return inference.JointRJUKF(_ukf(given), **guide, **jumps)


def _association(given: Chosen) -> Method[Any]:
    return inference.Association(
        _ukf(given) if given.filter == "ukf" else _smc(given),
        inference.Detector(given.detection, given.clutter, given.cell),
        inference.Sampler(given.chains, most_thinning=given.most_thinning),
        given.commitment,
        given.longest_gap,
    )


def _correspondence(given: Chosen) -> Method[Any]:
    draws = max(ROAD_DRAWS // given.chains, FEWEST_DRAWS_A_CHAIN)
    sampler = inference.Sampler(
        given.chains, draws, informed=not given.joint, most_thinning=given.most_thinning
    )
    if not given.joint:
        return inference.Correspondence(given.particles, sampler, **given.site)
    paper = {"rolloff": given.rolloff, "printed": given.printed}
    neighbours = given.model.graph.matrix(by_length=False)
    return inference.KernelCorrespondence(
        given.particles, sampler, **given.site, neighbours=neighbours, **paper
    )


def _kriging(given: Chosen) -> Method[Any]:
    if not given.arrival_rate:
        advice = "give --set arrival_rate=PEOPLE_A_SECOND; a rough figure will do"
        raise InputError(f"the model '{given.model.name}' has no steady arrivals; {advice}")
    arrivals = inference.Arrivals(given.arrival_rate, **{n: given.settings[n] for n in ARRIVALS})
    kept = {"history": given.history, "memory": given.memory}
    return inference.Kriging(arrivals, **given.site, walks=given.particles, **kept)


def _balance(given: Chosen) -> Method[Any]:
    return inference.Balance(**given.site, stay_spread=given.stay_spread, walks=given.particles)


@dataclass(frozen=True)
class Entry:
    build: Callable[[Chosen], Method[Any]]
    local: Mapping[str, Any]
    """Each setting's type, and its default with its limits."""
    joint: Mapping[str, Any] | None = None
    """Those of the paper's form, if there is one."""
    own_chains: bool = False
    """Whether `--chains` are its own Markov chains, and not independent runs."""


METHODS = {
    "tracks": {
        "smc": Entry(_smc, SMC, SMC),
        "ukf": Entry(_ukf, UKF, JOINT_UKF),
        "enkf": Entry(_enkf, ENKF, JOINT_ENKF),
        "rjukf": Entry(_rjukf, RJUKF, JOINT_RJUKF),
    },
    # These go by the name of the filter that follows each track.
    "anonymous detections": {
        "smc": Entry(_association, DETECTIONS | BOOTSTRAP, own_chains=True),
        "ukf": Entry(_association, DETECTIONS | UKF, own_chains=True),
    },
    "counts on roads": {"correspondence": Entry(_correspondence, ROADS, JOINT_ROADS, True)},
    "counts on a floor": {"kriging": Entry(_kriging, KRIGING)},
    "door counts": {"balance": Entry(_balance, BALANCE)},
}


def chosen_method(
    readings: str,
    name: str | Method[Any],
    job: Job,
    model: Any,
    defaults: Mapping[str, Any] | None = None,
    **site: Any,
) -> tuple[Method[Any], int, dict[str, Any]]:
    """The method, how many independent runs of it to make, and its settings for `run.json`.

    `defaults` replace the table's, for this model and these readings.
    """
    if not isinstance(name, str) or ":" in name:
        return _users_own(name, job)
    if name not in METHODS[readings]:
        choices = " or ".join(
            ["correspondence"] * ("detections" in readings) + [*METHODS[readings]]
        )
        known = name == "correspondence" or any(name in each for each in METHODS.values())
        unknown = "" if known else f"unknown method '{name}'; "
        raise InputError(f"{unknown}{readings} need the method {choices}, not '{name}'")
    entry, given = METHODS[readings][name], dict(job.settings)
    own, other = (entry.joint, entry.local) if job.joint else (entry.local, entry.joint or {})
    if own is None:
        raise InputError(f"--joint does not apply to {readings}")
    if misplaced := given.keys() & other.keys() - own.keys():
        raise InputError(
            f"{min(misplaced)} is a setting of the {'local' if job.joint else 'joint'} form"
        )
    if "particles" not in own and given.pop("particles", None) is not None:
        warn(f"{name} has no particles; that option is ignored")
    usual = {k: v for k, v in {**(defaults or {}), **job.recorded}.items() if k in own}
    kind = create_model(name, __base__=Settings, **own)
    where = f"the settings of {'joint ' * job.joint}{name}"
    settings = validated(kind, usual | given, where).model_dump()
    if settings.get("printed") and (job.chains or 1) > 1:
        raise InputError("the sampler as printed has no chains; leave out --chains")
    usual_chains = CHAINS if entry.own_chains and not settings.get("printed") else 1
    chains = job.chains or job.recorded.get("chains", usual_chains)
    method = entry.build(Chosen(settings, model, job.joint, chains, site))
    described = {"method": name, "joint": job.joint, "chains": chains, **settings}
    return method, 1 if entry.own_chains else chains, described


def _users_own(given: str | Method[Any], job: Job) -> tuple[Method[Any], int, dict[str, Any]]:
    """An object, or `file.py:Name`, which is called with the settings."""
    settings = {name: _number_or_text(value) for name, value in job.settings.items()}
    if isinstance(given, str):
        kind = defined_in_file(given)
        with blaming(kind, "__init__"):
            method, name = kind(**settings), given
    elif settings:
        raise InputError(f"a method that is given as an object takes no setting '{min(settings)}'")
    else:
        method, name = given, type(given).__name__
    if lacking := [step for step in STEPS if not hasattr(method, step)]:
        raise InputError(f"{name} is no inference.Method, since it has no `{lacking[0]}`")
    chains = job.chains or 1
    return method, chains, {"method": name, "joint": not method.local, "chains": chains, **settings}


def _number_or_text(value: Any) -> Any:
    with suppress(TypeError, ValueError):
        return json.loads(value)
    return value
