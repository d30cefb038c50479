# The public names. `__init__.py` reads this file to load each on first use.

from .against_truth import plot_against_truth as plot_against_truth
from .animation import animate as animate
from .charts import plot_diagnostics as plot_diagnostics
from .charts import plot_gate_flows as plot_gate_flows
from .charts import plot_occupancy as plot_occupancy
from .charts import plot_person as plot_person
from .checks.diagnosis import diagnose as diagnose
from .crowding import chance_of_passing as chance_of_passing
from .crowding import parse_limits as parse_limits
from .flows import gate_flows as gate_flows
from .maps import plot_moment as plot_moment
from .page import write_report as write_report
