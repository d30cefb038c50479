import torch

from inference import Gaussian
from ppl_abm.models import Concourse
from ppl_abm.sensors import PositionSensor

MOUNTED_AT = torch.tensor([0.0, 12.0])


class Camera(PositionSensor):
    """It sees best nearby: the scene's noise holds at 20 m and beyond."""

    def distribution(self, state):
        distance = (state.position - MOUNTED_AT).norm(dim=-1)
        return Gaussian(state.position, self.noise * (distance / 20).clamp(0.3, 1))


class Filmed(Concourse):
    def sensor(self):
        return Camera(self.scene.sensor)
