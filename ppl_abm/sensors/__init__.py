"""The shipped sensors."""

from ppl_abm.sensors.camera import CameraSensor
from ppl_abm.sensors.counts import CountSensor
from ppl_abm.sensors.positions import PositionSensor

__all__ = ["CameraSensor", "CountSensor", "PositionSensor"]
