"""Faults in a model, reported in its author's terms."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FunctionType


class ModelError(ValueError):
    """A model or sensor breaks the contract, or cannot be run on what it was given."""


class ImpossibleError(ModelError):
    """What is known about one of several new agents has no chance under the model."""

    def __init__(self, message: str, slot: int) -> None:
        super().__init__(message)
        self.slot = slot


@contextmanager
def blaming(owner: object, method: str) -> Iterator[None]:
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
        raise ModelError(f"{kind.__name__}.{method} failed{place}: {cause}") from error
