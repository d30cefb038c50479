import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroSample

from inference import Gaussian, Model, Sensor, State

STOPS = 400.0 * torch.arange(1, 11)  # metres along the line
SPEED = 8.0  # m/s
BOARDING = 4.0  # seconds for each passenger
HEADWAY = 120.0  # seconds between buses, by the timetable


class Buses(Model):
    """A late bus finds more people waiting, and so gets later."""

    time_step = 20.0  # seconds
    demand = PyroSample(dist.LogNormal(1.0, 0.5))  # people who come to each stop in a minute

    def start(self, midway):
        position = pyro.sample("position", Gaussian(torch.zeros(1), 10.0))
        wait = torch.zeros(position.shape[:2])  # seconds until the bus moves off
        arrival = torch.zeros(*wait.shape, len(STOPS))  # when it reached each stop; 0 if not yet
        return State(position=position, wait=wait, arrival=arrival, served=arrival > 0)

    def step(self, state, dt):
        due = (STOPS - state.position).clamp(min=0) / SPEED  # [particles, buses, stops]
        arrives = (due < dt) & ~state.served
        last_bus = state.arrival.amax(1, keepdim=True)
        gap = torch.where(last_bus > 0, state.time + due - last_bus, HEADWAY)
        wait = state.wait + BOARDING * self.demand / 60 * (gap * arrives).sum(-1)
        driving = (dt - wait).maximum((due * arrives).sum(-1))  # seconds of this step
        traffic = Gaussian(state.position + SPEED * driving.unsqueeze(-1), 1 + 2 * driving)
        return state.replace(
            position=pyro.sample("position", traffic),
            wait=(wait - dt + driving).clamp(min=0),
            arrival=torch.where(arrives, state.time + due, state.arrival),
            served=state.served | arrives,
        )


class GPS(Sensor):
    """It reads how far each bus is along the line."""

    measures, noise = "position", 15.0  # metres

    def distribution(self, state):
        return Gaussian(state.position, self.noise)
