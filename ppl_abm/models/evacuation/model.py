"""The evacuation of Lueck 2019, on the paper's random roads or on real ones. Time is in steps."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from inference import Chance, Finite, Sensor, State, real, unit_uniform
from ppl_abm.errors import InputError
from ppl_abm.models.base import SceneModel
from ppl_abm.models.parameters import fix_from_scene, read_parameters
from ppl_abm.scene.schema import Scene, SensorSettings, Settings
from ppl_abm.sensors.counts import CountSensor
from ppl_abm.sensors.positions import NodeSensor

RENDEZVOUS, STAY, EVACUATE, EXITED = range(4)
ADULT, OLDEST = 18, 80
# On real streets a phone is read at its junction, so this covers the way between junctions too.
STREET_NOISE = 40.0


class EvacuationParameters(Settings):
    agents: PositiveInt | None = None
    """How many people there are. Counts cannot tell, so `track` must be told."""
    group_sizes: tuple[NonNegativeFloat, ...] = (50.0, 10.0, 6.0, 3.0)
    """How many groups have 1, 2, 3... members, in proportion (section 2.1)."""
    idle: float = Field(default=0.05, ge=0, lt=1)
    """The chance of doing nothing for a step."""
    stride: PositiveFloat = 80.0
    """The metres walked in a step, which is about a minute."""
    one_street_a_step: bool = False
    """Whether people pass one street a step, as in the paper, in place of `stride`."""
    nodes: int = Field(default=100, ge=6, le=100_000)
    neighbours: int = Field(default=4, ge=2, le=20)
    """With `nodes`, this shapes the random graph that is drawn if the scene has none."""

    @model_validator(mode="after")
    def _can_be_drawn(self) -> Self:
        if not any(self.group_sizes) or self.neighbours >= self.nodes:
            raise ValueError("group_sizes must not all be zero, and nodes must exceed neighbours")
        return self


class Evacuation(SceneModel):
    """Groups gather at their rendezvous, and then everyone walks to the nearest exit.

    Someone counts as at the last `node` that they reached, and stays at their exit for good.
    `rendezvous` indexes the scene's list, whose length stands for none. People depend on each
    other only within a `group`.
    """

    name = "evacuation"
    counts_steps = True
    attributes: tuple[str, ...] = ("group", "rendezvous", "age", "start")
    behaviours: Sequence[str] = ("rendezvous", "stay", "evacuate", "exited")
    parameters: EvacuationParameters

    def __init__(self, scene: Scene) -> None:
        super().__init__(scene)
        fix_from_scene(self)
        self.parameters = read_parameters(EvacuationParameters, self)
        graph, roads = self.scene.graph, self.scene.roads
        if graph is None:
            raise InputError(
                "evacuation needs roads: give --scene with the scene.toml of a simulation, or one "
                "with file = 'NAME.graphml' and exits under [roads]"
            )
        if roads is None or not roads.exits:
            raise InputError(
                "there is no way to an exit, since the scene names none; write a scene file with "
                "file = 'NAME.graphml' and exits = ['NODE', ...] under [roads]"
            )
        self.graph, self.rendezvous = graph, roads.rendezvous
        exits = [graph.index[name] for name in roads.exits]
        self.inhabited = graph.joined_to(exits)
        if cut_off := [name for name in self.rendezvous if not self.inhabited[graph.index[name]]]:
            raise InputError(f"the rendezvous '{cut_off[0]}' has no way to an exit")
        goals = [*([graph.index[name]] for name in self.rendezvous), exits]
        routes = graph.routes(goals, by_length=not self.parameters.one_street_a_step)
        self.next_node, self.street_length = (torch.from_numpy(table) for table in routes)
        self.stride = 1.0 if self.parameters.one_street_a_step else self.parameters.stride

    @classmethod
    def completed(cls, scene: Scene | None) -> Scene:
        """The `scene`, with what it leaves out taken from the defaults."""
        scene = scene or Scene(model=cls.name)
        defaults = {"model": cls.name, "sensor": SensorSettings(noise=STREET_NOISE)}
        left_out = (defaults.keys() if scene.graph else {"model"}) - scene.model_fields_set
        return scene.model_copy(update={key: defaults[key] for key in left_out})

    def start(self, midway: bool) -> State:
        node = self.start_node()
        agents = node.shape[-1]
        order = pyro.sample("order", dist.Uniform(real(0), real(1))).argsort(-1)
        group = pyro.sample("group", dist.Delta(self.usual_groups(agents)[order]))
        head = over_group(torch.arange(agents).expand(node.shape), group, "amin")
        alone = over_group(torch.ones_like(group), group, "sum") == 1
        # Everyone has a wish, so that the site is in the plate, but the head's decides.
        none = len(self.rendezvous)
        wish = pyro.sample("wish", Among(torch.arange(max(none, 1))))
        agreed = torch.where(alone, none, wish.gather(-1, head))
        rendezvous = pyro.sample("rendezvous", dist.Delta(agreed))
        youngest = ADULT * (head == torch.arange(agents))
        age = pyro.sample("age", Among(torch.arange(OLDEST + 1), youngest))
        behaviour = torch.where(rendezvous == none, EVACUATE, RENDEZVOUS)
        people = State(node=node, behaviour=behaviour, group=group, rendezvous=rendezvous, age=age)
        return self.changed(people.replace(walked=torch.zeros(node.shape, dtype=torch.float64)))

    def start_node(self) -> Tensor:
        """Draw each person's first node, evenly among those with a way to an exit."""
        homes = torch.from_numpy(np.flatnonzero(self.inhabited))
        node: Tensor = pyro.sample("start", Among(homes))
        return node

    @classmethod
    def starts_evenly(cls) -> bool:
        """Whether every inhabited node is as likely a start, as it is unless a variant says not."""
        return cls.start_node is Evacuation.start_node

    def usual_groups(self, agents: int) -> Tensor:
        """A group number for each of so many people, by `group_sizes`. Any left over are alone."""
        shares = np.array(self.parameters.group_sizes)
        sizes = np.arange(1, len(shares) + 1)
        members = np.repeat(sizes, (shares * agents / (shares @ sizes) + 1e-9).astype(int))
        members = np.append(members, np.ones(agents - members.sum(), int))
        return torch.from_numpy(np.repeat(np.arange(len(members)), members))

    def step(self, state: State, dt: float) -> State:
        idles = pyro.sample("idles", Chance(self.idle_chance(state)))
        moving = ((state.behaviour == RENDEZVOUS) | (state.behaviour == EVACUATE)) & (idles == 0)
        return self.changed(self.walk(state, moving * real(self.pace(state) * dt)))

    def idle_chance(self, state: State) -> Tensor | float:
        """The chance of standing still for a step: a number, or `[particles, agents]`."""
        return self.parameters.idle

    def pace(self, state: State) -> Tensor | float:
        """How far people go in a step: in metres, or in streets under `one_street_a_step`."""
        return self.stride

    def walk(self, state: State, distance: Tensor) -> State:
        """Move everyone by `distance` along their shortest way, past any number of nodes."""
        route = torch.where(state.behaviour == RENDEZVOUS, state.rendezvous, len(self.rendezvous))
        row = (route * len(self.graph.names)).flatten()
        node, walked = state.node.flatten().clone(), (state.walked + distance).flatten()
        passing = (walked >= self.street_length.take(row + node)).nonzero().flatten()
        while len(passing):
            street = row[passing] + node[passing]
            node[passing] = reached = self.next_node.take(street)
            walked[passing] = left = walked[passing] - self.street_length.take(street)
            passing = passing[left >= self.street_length.take(row[passing] + reached)]
        return state.replace(node=node.view(distance.shape), walked=walked.view(distance.shape))

    def changed(self, state: State) -> State:
        """Give the next behaviour to whoever has finished their own (Lueck 2019, section 2.3)."""
        arrived = (state.behaviour == RENDEZVOUS) & self.at_rendezvous(state)
        behaviour = state.behaviour.masked_fill(arrived, STAY)
        state = state.replace(behaviour=behaviour, walked=state.walked.masked_fill(arrived, 0))
        behaviour = behaviour.masked_fill((behaviour == STAY) & self.may_leave(state), EVACUATE)
        out = (behaviour == EVACUATE) & self.at_exit(state)
        return state.replace(behaviour=behaviour.masked_fill(out, EXITED))

    def may_leave(self, state: State) -> Tensor:
        """Whether each waiting person may set off, as they do once their whole group has come."""
        return over_group((state.behaviour == RENDEZVOUS).long(), state.group, "sum") == 0

    def relocated(self, state: State) -> State:
        """Mend the behaviour of people who have turned out to be at other nodes.

        Nobody waits away from their rendezvous, or has left away from an exit.
        """
        astray = (state.behaviour == STAY) & ~self.at_rendezvous(state)
        astray |= (state.behaviour == EXITED) & ~self.at_exit(state)
        gathering = (state.rendezvous < len(self.rendezvous)) & (state.time == 0)
        behaviour = state.behaviour.masked_fill(astray, EVACUATE).masked_fill(gathering, RENDEZVOUS)
        return self.changed(state.replace(behaviour=behaviour))

    def is_over(self, state: State) -> bool:
        """Whether no further step would change where anyone is."""
        return bool((state.behaviour == EXITED).all())

    def sensor(self) -> CountSensor:
        """The scene's counters, each of which reads the number of people at a node."""
        if self.scene.counters is None:
            raise InputError("the scene has no [counters]")
        places = self.scene.counters.places
        nodes = {counter: self.graph.index[place] for counter, place in places.items()}
        return CountSensor.on_nodes(self.scene.counters, nodes)

    def count_sensor(self) -> Sensor:
        """The sensor for counts, which is `sensor()`."""
        return self.sensor()

    def phone_sensor(self) -> Sensor:
        """The sensor for phones. It reads the point of a person's node, with noise."""
        return NodeSensor(torch.from_numpy(self.graph.points), self.scene.sensor.noise)

    def labels(self) -> dict[str, Sequence[str]]:
        nodes = {"start": self.graph.names, "node": self.graph.names}
        return {**nodes, "rendezvous": [*self.rendezvous, ""], "behaviour": self.behaviours}

    def at_rendezvous(self, state: State) -> Tensor:
        """Whether each person is at their rendezvous. With no way there, they count as arrived."""
        route = state.rendezvous * len(self.graph.names) + state.node
        return self.street_length.isinf().take(route)

    def at_exit(self, state: State) -> Tensor:
        """Whether each person is at an exit, `[particles, agents]`."""
        return self.street_length[-1].isinf().take(state.node)


def over_group(values: Tensor, group: Tensor, reduce: str) -> Tensor:
    """For each agent, the `sum`, `amin` or `amax` of `values` over their group."""
    totals = values.new_zeros(len(group), int(group.max()) + 1)
    if reduce == "sum":  # several times as fast as the general form
        return totals.scatter_add_(1, group, values).gather(1, group)
    return totals.scatter_reduce_(1, group, values, reduce, include_self=False).gather(1, group)


class Among(Finite):
    """Uniform over `values`, which rise, less the first `skip` of them."""

    def __init__(self, values: Tensor, skip: Tensor | int = 0) -> None:
        self.values, self.skip = values, torch.as_tensor(skip)
        super().__init__(self.skip.shape, int(values[-1]) + 1)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        uniform = unit_uniform(self.shape(torch.Size(sample_shape)))
        return self.values.take(self.skip + (uniform * (len(self.values) - self.skip)).long())

    def log_prob(self, value: Tensor) -> Tensor:
        allowed = torch.isin(value, self.values) & (value >= self.values[self.skip])
        return (allowed / real(len(self.values) - self.skip)).log()
