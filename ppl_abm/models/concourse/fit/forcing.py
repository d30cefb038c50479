"""Teacher forcing: runs a model's programs on states taken from tracks, to get their laws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from inference import Array, ModelError, State, blaming, real
from ppl_abm.models.concourse.model import Concourse

FIELDS = {"position", "velocity", "exit", "speed", "behaviour", "present"}


class Stride(NamedTuple):
    """A step under each behaviour, `[behaviours, frames, people, ...]`."""

    velocity: Tensor
    """The mean velocity over the step."""
    kept: Tensor
    """The slope of that mean with respect to the person's previous velocity."""
    variance: Tensor
    """The variance of the velocity, per axis."""
    laws: dict[str, Any]
    """The distribution of each site, with behaviours and frames on one axis."""


class UnfittableError(ModelError):
    """A variant's programs cannot be run on states that are taken from tracks."""


def refusal(model: object, cause: str) -> ModelError:
    return UnfittableError(f"{type(model).__name__} cannot be fitted, since {cause}")


def state_at(position: Array, velocity: Array, exit: Array, speed: Tensor, present: Array) -> State:
    """A state `[frames, people]`, as yet without a behaviour."""
    known = {"exit": torch.from_numpy(exit), "present": torch.from_numpy(present)}
    return State(position=real(position), velocity=real(velocity), speed=speed).replace(**known)


def stride(model: Concourse, state: State) -> Stride:
    """Run one step with no random draw: people keep their exit and behaviour, and do not leave."""
    shape = (len(model.behaviours), *state.shape)
    state, dt = _in_each_behaviour(model, state), model.time_step
    before = state.velocity.requires_grad_()
    nudge = torch.zeros_like(before, requires_grad=True)
    stay = torch.zeros_like(state.exit)
    given = {"exit": state.exit, "behaviour": state.behaviour, "leaves": stay}
    graph = torch.is_grad_enabled()
    with torch.enable_grad(), _Forced(model, given, nudge) as laws, _Kernels():
        with blaming(model, "step"):
            after = model.step(state, dt)
        if "position" not in laws or not after.position.requires_grad:
            raise refusal(model, "its step does not move people by the site 'position'")
        for name in ("exit", "behaviour", "speed"):
            if not torch.equal(after[name], state[name]):
                raise refusal(model, f"its step changes '{name}' other than by a site of that name")
        velocity = (after.position - state.position) / dt
        # Kernels pass no gradient, so these are slopes with the neighbours held still.
        slopes = torch.autograd.grad(
            velocity.sum(), [before, nudge], create_graph=graph, materialize_grads=True
        )
    kept, gain = ((slope[..., 0] + slope[..., 1]) / 2 for slope in slopes)
    variance = gain**2 * per_axis(laws["position"])
    velocity = velocity if graph else velocity.detach()
    return Stride(velocity.view(*shape, 2), kept.view(shape), variance.view(shape), laws)


def first_laws(model: Concourse, state: State) -> dict[str, Any]:
    """The distributions of `start` for people `[1, people]`, with a row for each behaviour."""
    state = _in_each_behaviour(model, state)
    given = {**state, "entry": torch.zeros_like(state.exit)}
    with _Forced(model, given) as laws, _Kernels(), blaming(model, "start"):
        started = model.start(midway=True)
    if unseen := set(started) - FIELDS:
        raise refusal(model, f"tracks do not show its field '{min(unseen)}'")
    for name in ("speed", "behaviour", "velocity"):
        if name not in laws or not torch.equal(started[name], state[name]):
            raise refusal(model, f"its start does not take '{name}' from the site of that name")
    return laws


def per_axis(law: Any) -> Tensor:
    """The variance of a distribution on the plane, as the mean of the two axes'."""
    east, north = law.variance.unbind(-1)
    mean: Tensor = (east + north) / 2
    return mean


def chances(law: Any, options: int) -> Tensor:
    """The chance of each option of a discrete site, `[options, rows, people]`."""
    found: Tensor = law.log_prob(torch.arange(options).double().view(-1, 1, 1)).exp()
    return found


def switches(step: Stride, state: State) -> Tensor:
    """The chance of each new behaviour, `[behaviours, behaviours * frames, people]`."""
    kinds, (frames, people) = len(step.kept), state.shape
    if "behaviour" in step.laws:
        return chances(step.laws["behaviour"], kinds).expand(-1, kinds * frames, people)
    return torch.eye(kinds).repeat_interleave(frames, 1).unsqueeze(-1).expand(-1, -1, people)


def endings(step: Stride) -> Tensor:
    """The chance of leaving, `[behaviours * frames, people]`."""
    chance: Tensor = step.laws["leaves"].mean if "leaves" in step.laws else real(0)
    return chance.expand_as(step.kept.flatten(0, 1))


def _in_each_behaviour(model: Concourse, state: State) -> State:
    count, (frames, people) = len(model.behaviours), state.shape
    behaviour = torch.arange(count).repeat_interleave(frames * people).view(-1, people)
    return State.concatenate([state] * count, dim=0).replace(behaviour=behaviour)


class _Forced(Messenger):
    """Gives sites their values, or `position` its mean plus `nudge`, and yields their laws."""

    def __init__(
        self, model: Concourse, given: Mapping[str, Tensor], nudge: Tensor | None = None
    ) -> None:
        super().__init__()
        self.model, self.given, self.nudge = model, given, nudge
        self.laws: dict[str, Any] = {}

    def __enter__(self) -> dict[str, Any]:
        super().__enter__()
        return self.laws

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        name, site["stop"] = site["name"], True
        if site["infer"].get("_deterministic"):
            return
        self.laws[name] = site["fn"]
        if name in self.given:
            site["value"] = self.given[name]
        elif name == "position":
            site["value"] = site["fn"].mean + self.nudge
        else:
            raise refusal(self.model, f"tracks do not show its site '{name}'")


class _Kernels(TorchFunctionMode):
    """Lets a kernel, or any other NumPy code, read tensors that have a gradient."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is Tensor.numpy:
            return np.asarray(args[0].detach())
        return func(*args, **(kwargs or {}))
