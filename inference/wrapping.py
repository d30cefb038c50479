"""Models that stand in for another, as a bank's and a smoother's do."""

from collections.abc import Callable, Sequence
from functools import cache

from pyro.poutine.runtime import get_plates
from torch import Tensor

from inference.contract import Model
from inference.errors import blaming
from inference.state import State
from inference.tracing import program


def rename(wrapper: object, own: object) -> None:
    """So that faults are reported under the name of the user's own class."""
    kind: type = type(wrapper)
    wrapper.__class__ = _named(kind, type(own).__name__)


@cache
def _named(kind: type, name: str) -> type:
    return type(name, (kind,), {})


class Wrapper(Model):
    def __init__(self, model: Model) -> None:
        self.model, self.time_step, self.attributes = model, model.time_step, model.attributes
        self.approximated, self.together = model.approximated, model.together
        rename(self, model)

    def labels(self) -> dict[str, Sequence[str]]:
        return self.model.labels()


class Extended(Wrapper):
    """A model whose state has further fields, which its own programs never see.

    `blank` gives their first values from a new state, and a step leaves them as they are.
    """

    def __init__(
        self, model: Model, names: Sequence[str], blank: Callable[[State], Tensor]
    ) -> None:
        super().__init__(model)
        self.names, self.blank = names, blank

    def start(self, midway: bool) -> State:
        sizes = {plate.name: plate.size for plate in get_plates()}
        state = program.start(self.model, (sizes["particles"], sizes["agents"]), midway)
        return state.replace(**dict.fromkeys(sorted(self.names), self.blank(state)))

    def step(self, state: State, dt: float) -> State:
        own = State(time=state.time, **{k: v for k, v in state.items() if k not in self.names})
        with blaming(self.model, "step"):
            return self.model.step(own, dt).replace(**{name: state[name] for name in self.names})

    def is_over(self, state: State) -> bool:
        return self.model.is_over(state)
