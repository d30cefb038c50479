"""Faults in a model, and doubts about a result, reported in the terms of the model's author."""

import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType


class ModelError(ValueError):
    """A model or sensor breaks the contract, or cannot be run on what it was given."""


class UnsuitedError(ModelError):
    """A Kalman filter cannot run a program that SMC can."""


class NoClockError(ModelError):
    """A `start` that reads the clock was run for no one time."""


class ImpossibleError(ModelError):
    """What is known about one of several new agents has no chance under the model."""

    def __init__(self, message: str, slot: int) -> None:
        super().__init__(message)
        self.slot = slot


class ApproximationWarning(UserWarning):
    """A result is approximate beyond its stated error.

    The message names the site or setting, the time, and what to try.
    """


@dataclass(frozen=True)
class Approximation:
    """What an `ApproximationWarning` says, as plain values that a run can keep."""

    cause: str
    """The shortcut that failed, such as "locality". Each is warned of once for each `site`."""
    site: str
    """The site, field or setting in which it showed."""
    time: float | None
    """When it was found, if it belongs to one time."""
    message: str

    def warn(self) -> None:
        """Raise it as an `ApproximationWarning`."""
        warnings.warn(self.message, ApproximationWarning, stacklevel=3)


def warn_once(found: Approximation, said: dict[tuple[str, str], Approximation]) -> None:
    """Warn, unless `said` already has this cause at this site. It is then added."""
    if said.setdefault((found.cause, found.site), found) is found:
        found.warn()


def cause_of(error: BaseException) -> BaseException | None:
    """What a user's code raised, beneath any `ModelError`s. None if it broke a rule instead."""
    cause: BaseException | None = error
    while isinstance(cause, ModelError):
        cause = cause.__cause__
    return cause


@contextmanager
def blaming(owner: object, method: str, time: float | None = None) -> Iterator[None]:
    """Raise any error in the block as a `ModelError` that names `owner`'s method and line."""
    try:
        yield
    except ModelError:
        raise
    except Exception as error:
        kind = owner if isinstance(owner, type | FunctionType) else type(owner)
        members = [kind, *vars(kind).values()]
        files = {member.__code__.co_filename for member in members if hasattr(member, "__code__")}
        own = [line for line in traceback.extract_tb(error.__traceback__) if line.filename in files]
        place = f" at {Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""
        cause = f"{type(error).__name__}: {str(error).split('Trace Shapes')[0].strip()}"
        if time is not None and isinstance(error, LookupError):  # a table by time may have ended
            cause += f", at time {time:.10g}"
        raise ModelError(f"{kind.__name__}.{method} failed{place}: {cause}") from error
