"""The methods for each kind of reading: their names, and how each is built from its settings.

A setting's default and range are in the method's class. This module only reads them.
"""

import json
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any, Literal

from pydantic import Field, create_model

import inference
from inference import Method, blaming
from ppl_abm.errors import InputError, warn
from ppl_abm.estimation.job import Job
from ppl_abm.estimation.vision import ConeOfVision
from ppl_abm.models.loading import defined_in_file
from ppl_abm.scene.schema import Settings, validated

STEPS = ("local", "init", "admit", "select", "predict", "update")
FEWEST_DRAWS_A_CHAIN = 64

Options = dict[str, Any]
"""Each setting's type and pydantic field, by the name that `--set` takes."""


def _settings_of(kind: Any) -> dict[str, Any]:
    """The fields that a method's class declares as settings, by the name of their option."""
    return {each.metadata["option"] or each.name: each for each in fields(kind) if each.metadata}


def options_of(*kinds: Any, without: Collection[str] = ()) -> Options:
    """The settings of these classes, as a command offers them."""
    return {
        name: (each.type, Field(each.default, **each.metadata["offered"]))
        for kind in kinds
        for name, each in _settings_of(kind).items()
        if name not in without
    }


def checked(options: Options, values: Mapping[str, Any], method: str) -> dict[str, Any]:
    """Every option's value: as in `values`, where it must be in range, or else its default."""
    table = create_model("Options", __base__=Settings, **options)
    return validated(table, dict(values), f"the settings of {method}").model_dump()


@dataclass(frozen=True)
class Chosen:
    """What a method is built from."""

    settings: dict[str, Any]
    model: Any
    joint: bool
    chains: int
    site: Mapping[str, Any]
    """Arguments of the method's class that come from the scene."""

    def built(self, kind: Any, *arguments: Any, **named: Any) -> Any:
        """An instance of `kind`, given those of the settings that it declares."""
        own = {
            f.name: self.settings[n] for n, f in _settings_of(kind).items() if n in self.settings
        }
        return kind(*arguments, **own, **named)


def _smc(given: Chosen) -> Any:
    guide = {"guide": inference.prior_guide} if given.settings.get("guide") == "prior" else {}
    return given.built(inference.JointSMC if given.joint else inference.LocalSMC, **guide)


def _enkf(given: Chosen) -> Any:
    kind = inference.JointEnKF if given.joint else inference.LocalEnKF
    return given.built(kind, analysis=given.built(inference.Analysis))


def _ukf(given: Chosen) -> Any:
    kind = inference.JointUKF if given.joint else inference.LocalUKF
    return given.built(kind, given.built(inference.SigmaPoints))


def _rjukf(given: Chosen) -> Any:
    exits, cone = given.model.exits, given.settings["guide"] == "cone"
    guide = {"guide": ConeOfVision(exits)} if cone and len(exits) else {}
    kind = inference.JointRJUKF if given.joint else inference.LocalRJUKF
    return given.built(kind, _ukf(given), **guide)


def _association(given: Chosen) -> Any:
    return given.built(
        inference.Association,
        _ukf(given) if given.settings["filter"] == "ukf" else _smc(given),
        given.built(inference.Detector),
        given.built(inference.Sampler, given.chains),
    )


def _correspondence(given: Chosen) -> Any:
    in_all = inference.Sampler.chains * inference.Sampler.draws
    draws = max(in_all // given.chains, FEWEST_DRAWS_A_CHAIN)
    sampler = given.built(inference.Sampler, given.chains, draws, informed=not given.joint)
    if not given.joint:
        return given.built(inference.Correspondence, sampler=sampler, **given.site)
    neighbours = given.model.graph.matrix(by_length=False)
    return given.built(
        inference.KernelCorrespondence, sampler=sampler, neighbours=neighbours, **given.site
    )


def _kriging(given: Chosen) -> Any:
    if not (rate := given.settings["arrival_rate"]):
        advice = "give --set arrival_rate=PEOPLE_A_SECOND; a rough figure will do"
        raise InputError(f"the model '{given.model.name}' has no steady arrivals; {advice}")
    return given.built(inference.Kriging, given.built(inference.Arrivals, rate), **given.site)


def _balance(given: Chosen) -> Any:
    return given.built(inference.Balance, **given.site)


@dataclass(frozen=True)
class Entry:
    """One method for one kind of reading."""

    build: Callable[[Chosen], Method[Any]]
    local: Options
    joint: Options | None = None
    """The options of the paper's form, if there is one."""
    own_chains: bool = False
    """Whether `--chains` are its own Markov chains, and not independent runs."""


# These four are not fields of a class: they name an object, or are an argument with no default.
GUIDE = {"guide": (Literal["reading", "prior"], "reading")}
JUMP_GUIDE = {"guide": (Literal["cone", "even"], "cone")}
FILTER = {"filter": (Literal["smc", "ukf"], ...)}
ARRIVAL_RATE = {"arrival_rate": (float | None, Field(None, ge=1e-6, le=1e4))}

SMC = options_of(inference.LocalSMC) | GUIDE
UKF = options_of(inference.LocalUKF, inference.SigmaPoints)
OF_MIXTURES = ["hypotheses", "resampled", "sharing"]
JOINT_UKF = options_of(inference.JointUKF, inference.SigmaPoints, without=OF_MIXTURES)
JOINT_ENKF = options_of(inference.JointEnKF, inference.Analysis)
ENKF = options_of(inference.LocalEnKF, inference.Analysis, without=["radius"])
RJUKF = UKF | JUMP_GUIDE | options_of(inference.LocalRJUKF)
JOINT_RJUKF = JOINT_UKF | JUMP_GUIDE | options_of(inference.JointRJUKF)
DETECTIONS = FILTER | options_of(inference.Detector, inference.Association, inference.Sampler)
ROADS = options_of(inference.Correspondence, inference.Sampler)
JOINT_ROADS = options_of(inference.KernelCorrespondence, inference.Sampler)
KRIGING = options_of(inference.Arrivals, inference.Kriging) | ARRIVAL_RATE
UNSEEN = options_of(inference.Unseen) | ARRIVAL_RATE
LEARNING = options_of(inference.Learning)

METHODS = {
    "tracks": {
        "smc": Entry(_smc, SMC, SMC),
        "ukf": Entry(_ukf, UKF, JOINT_UKF),
        "enkf": Entry(_enkf, ENKF, JOINT_ENKF),
        "rjukf": Entry(_rjukf, RJUKF, JOINT_RJUKF),
    },
    # These go by the name of the filter that follows each track.
    "anonymous detections": {
        "smc": Entry(_association, DETECTIONS | options_of(inference.LocalSMC), own_chains=True),
        "ukf": Entry(_association, DETECTIONS | UKF, own_chains=True),
    },
    "counts on roads": {"correspondence": Entry(_correspondence, ROADS, JOINT_ROADS, True)},
    "counts on a floor": {"kriging": Entry(_kriging, KRIGING)},
    "door counts": {"balance": Entry(_balance, options_of(inference.Balance))},
}


def chosen_method(
    readings: str,
    name: str | Method[Any],
    job: Job,
    model: Any,
    suited: Mapping[str, Any] | None = None,
    **site: Any,
) -> tuple[Method[Any], int, dict[str, Any]]:
    """The method, how many independent runs of it to make, and its settings for `run.json`.

    A setting that the job gives comes first, then that of a run being resumed, then `suited`,
    which these readings call for, then the model's `usual_settings`, and last the class's default.
    `site` has the arguments of the class that come from the scene.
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
    usual = {**model.usual_settings(), **(suited or {}), **job.recorded}
    usual = {key: value for key, value in usual.items() if key in own}
    settings = checked(own, usual | given, "joint " * job.joint + name)
    if settings.get("printed") and (job.chains or 1) > 1:
        raise InputError("the sampler as printed has no chains; leave out --chains")
    usual_chains = (
        inference.Sampler.chains if entry.own_chains and not settings.get("printed") else 1
    )
    chains = job.chains or job.recorded.get("chains", usual_chains)
    method = entry.build(Chosen(settings, model, job.joint, chains, site))
    described = {"method": name, "joint": job.joint, "chains": chains, **settings}
    return method, 1 if entry.own_chains else chains, described


def _users_own(given: str | Method[Any], job: Job) -> tuple[Method[Any], int, dict[str, Any]]:
    """A user's method: an object, or a `file.py:Name` that is called with the settings."""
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
