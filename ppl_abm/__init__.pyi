# The public names. `__init__.py` reads this file to load each on first use.

from .calibration import calibrate as calibrate
from .calibration import log_likelihood as log_likelihood
from .comparison import compare as compare
from .conversion import convert as convert
from .conversion import to_pedpy as to_pedpy
from .demonstration import demo as demo
from .errors import InputError as InputError
from .errors import InputWarning as InputWarning
from .files.options import ReadOptions as ReadOptions
from .files.readings import read_readings as read_readings
from .files.readings import read_tracks as read_tracks
from .files.runs import Run as Run
from .files.scenes import read_scene as read_scene
from .files.scenes import write_scene as write_scene
from .fitting import fit as fit
from .placement import place_counters as place_counters
from .report import write_report as write_report
from .scene import Scene as Scene
from .scoring import score as score
from .simulation import Simulation as Simulation
from .simulation import simulate as simulate
from .sweeping import sweep as sweep
from .tracking import track as track
from .workers import Workers as Workers
from .zoning import count_tracks as count_tracks
from .zoning import grid_zones as grid_zones
