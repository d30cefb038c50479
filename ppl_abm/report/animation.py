"""The replay as a film."""

import math
from pathlib import Path

from matplotlib.animation import AbstractMovieWriter, FFMpegWriter, PillowWriter

from ppl_abm.errors import InputError, require_range, warn
from ppl_abm.files.outputs import staged
from ppl_abm.files.text import PathLike
from ppl_abm.report.contents import AnyRun, contents_of
from ppl_abm.report.maps import Map

MOST_FRAMES = {".gif": 300, ".mp4": 10_000}  # Pillow holds a whole GIF in memory
DOTS_AN_INCH = 80


def animate(
    run: AnyRun,
    out: PathLike,
    *,
    start: float = -math.inf,
    stop: float = math.inf,
    horizon: float | None = None,
    fps: int = 10,
) -> Path:
    """Write `plot_moment` at each reading from `start` to `stop` to `out`, a `.gif` or `.mp4`.

    `start`, `stop` and `horizon` are in seconds. `fps` is the film's frames a second.
    """
    path, contents = Path(out), contents_of(run)
    require_range("fps", fps, 1, 50)
    writer = _writer(path, fps)
    times = contents.times[(start <= contents.times) & (contents.times <= stop)]
    if not len(times):
        covered = f"{contents.times[0]:g} to {contents.times[-1]:g}"
        raise InputError(f"no reading lies from {start:g} to {stop:g}; the run covers {covered}")
    if (stride := math.ceil(len(times) / MOST_FRAMES[path.suffix.lower()])) > 1:
        warn(f"{path} shows one reading time in {stride}; to see all, narrow start and stop")
    picture = Map.on_new_figure(contents, horizon)
    # A layout made afresh for each frame would be slow, and would shake.
    picture.show(times[0])
    picture.figure.draw_without_rendering()
    picture.figure.set_layout_engine(None)
    with (
        staged(path.parent, [path.name], "animate") as scratch,
        writer.saving(picture.figure, scratch / path.name, DOTS_AN_INCH),
    ):
        for time in times[::stride]:
            picture.show(time)
            writer.grab_frame()
    return path


def _writer(path: Path, fps: int) -> AbstractMovieWriter:
    if path.suffix.lower() == ".gif":
        return PillowWriter(fps)
    if path.suffix.lower() != ".mp4":
        raise InputError(f"{path}: an animation's name must end in .gif or .mp4")
    if not FFMpegWriter.isAvailable():
        raise InputError(f"{path}: an MP4 needs ffmpeg on the PATH; install it, or write a .gif")
    return FFMpegWriter(fps)
