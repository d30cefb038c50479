"""What a method refuses of a model, in the words that every method uses."""

import math

from torch import Tensor

from inference.contract import READING
from inference.errors import ImpossibleError, ModelError, UnsuitedError
from inference.method import Known, Problem

WEIGHTED = "is a factor, an observed site or a scaled one"


def check_method(problem: Problem, name: str, local: bool, jitter: float | None) -> None:
    sensor = type(problem.sensor).__name__
    if local and problem.sensor.channels is not None:
        raise ModelError(
            f"local {name} needs evidence for each agent, but the site '{READING}' of {sensor} "
            "depends on many at once; use the joint filter"
        )
    if jitter is not None and not 0 <= jitter < math.inf:
        raise ValueError(f"jitter must be zero or more, not {jitter}")
    if jitter and problem.sensor.measures is None:
        raise ModelError(f"jitter blurs the field that is measured, but {sensor} names none")


def refusal(owner: object, method_name: str, site: str, reason: str) -> ModelError:
    """The error for a site of a model or sensor that only SMC can run."""
    return UnsuitedError(
        f"{method_name} cannot honour '{site}' of {type(owner).__name__}, which {reason}; use SMC"
    )


def refuse_weights(problem: Problem, method_name: str) -> None:
    """Raises `ModelError` if `start` or `step` has a factor, an observed site or a scaled one."""
    for name in problem.structure.weighted:
        raise refusal(problem.model, method_name, name, WEIGHTED)


def require_possible(problem: Problem, known: Known, log_weights: Tensor) -> None:
    """`log_weights` is `[draws, agents]`, for agents who join."""
    if known and (impossible := ~(log_weights > -math.inf).any(0)).any():
        slot = int(impossible.long().argmax())
        names = ", ".join(name for name, values in known.items() if not values[slot].isnan())
        model = type(problem.model).__name__
        raise ImpossibleError(f"what is known ({names}) is impossible under {model}", slot)
