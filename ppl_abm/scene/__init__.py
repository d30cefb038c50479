"""What a site is: its schema, zones and roads, and the files that hold them."""

from ppl_abm.scene.schema import CounterSettings as CounterSettings
from ppl_abm.scene.schema import FloorPlan as FloorPlan
from ppl_abm.scene.schema import Gate as Gate
from ppl_abm.scene.schema import Roads as Roads
from ppl_abm.scene.schema import Scene as Scene
from ppl_abm.scene.schema import SensorSettings as SensorSettings
