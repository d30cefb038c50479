"""The model of an evacuation on roads: its decisions, its worlds and its timers."""

from ppl_abm.models.evacuation.model import Evacuation as Evacuation
