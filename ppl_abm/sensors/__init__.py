"""The shipped sensors."""

from ppl_abm.sensors.positions import PositionSensor

__all__ = ["PositionSensor"]
