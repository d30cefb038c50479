"""Opens whatever is given as a scene. It is not in `scene/`, since a floor plan may be a table."""

from pathlib import Path

from ppl_abm.files.contents import PLANS, content_at
from ppl_abm.files.text import PathLike
from ppl_abm.readings.floor_plans import read_floor
from ppl_abm.scene.graphml import read_roads
from ppl_abm.scene.schema import Roads, Scene
from ppl_abm.scene.storage import read_toml_scene


def read_scene(path: PathLike) -> Scene:
    """Read the scene at `path`, with the files beside it that it names.

    A road graph stands for an evacuation on it, and a floor plan for a scene with no gates.
    """
    content = content_at(path)
    if content == "graphml" or Path(path).suffix.lower() == ".graphml":
        return Scene(model="evacuation", roads=Roads(), graph=read_roads(path))
    if content in (*PLANS, "jupedsim"):
        return Scene(floor=read_floor(path))
    return read_toml_scene(path)


def as_scene(scene: Scene | PathLike | None) -> Scene | None:
    return scene if scene is None or isinstance(scene, Scene) else read_scene(scene)
