"""The model of real people on a floor: its decisions, its defaults and its `fit`."""

from ppl_abm.models.concourse.model import Concourse as Concourse
