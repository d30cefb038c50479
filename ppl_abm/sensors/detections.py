"""A sensor that reports where it saw someone, but not who. It misses some, and invents others."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ppl_abm.errors import require_range

USUAL_DETECTION, USUAL_CLUTTER = 0.9, 2.0
MOST_CLUTTER = 10_000


def detect(
    tracks: pd.DataFrame,
    noise: float,
    detection: float = USUAL_DETECTION,
    clutter: float = USUAL_CLUTTER,
    *,
    seed: int = 0,
    times: ArrayLike | None = None,
    bounds: Sequence[float] | None = None,
) -> pd.DataFrame:
    """True tracks as anonymous detections, `time,x,y`, in random order within each frame.

    Each row is kept with the chance `detection`, and blurred by `noise` per axis. Each frame gets
    a Poisson number of false ones, `clutter` on average, anywhere within `bounds` (left, bottom,
    right, top). By default the frames are the tracks' times, and the bounds are their extent.
    """
    require_range("noise", noise, 0)
    require_range("detection", detection, 0, 1)
    require_range("clutter", clutter, 0, MOST_CLUTTER)
    random = np.random.default_rng(seed)
    rows = tracks[["time", "x", "y"]].to_numpy(float)
    frames = np.unique(rows[:, 0] if times is None else np.asarray(times, float))
    if bounds is None:
        bounds = (*rows[:, 1:].min(0), *rows[:, 1:].max(0)) if len(rows) else (0, 0, 1, 1)

    seen = rows[np.isin(rows[:, 0], frames) & (random.random(len(rows)) < detection)]
    seen[:, 1:] += random.normal(0, noise, (len(seen), 2))
    when = frames.repeat(random.poisson(clutter, len(frames)))
    false = np.column_stack([when, random.uniform(bounds[:2], bounds[2:], (len(when), 2))])
    # The order of the rows must not give away who is who.
    shuffled = random.permutation(np.concatenate([seen, false]))
    in_order = shuffled[np.argsort(shuffled[:, 0], kind="stable")]
    return pd.DataFrame(in_order, columns=["time", "x", "y"])
