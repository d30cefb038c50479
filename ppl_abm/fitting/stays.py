"""How long the people of past tracks stayed."""

from __future__ import annotations

import numpy as np
import pandas as pd

QUANTILES, FEWEST_STAYS = 100, 30


def stay_quantiles(tracks: pd.DataFrame) -> list[float] | None:
    """In seconds, of the tracks that the recording holds whole. None if they are too few."""
    times = tracks.groupby("id")["time"].agg(["min", "max"])
    whole = times[(times["min"] > times["min"].min()) & (times["max"] < times["max"].max())]
    stays = (whole["max"] - whole["min"]).to_numpy()
    if len(stays := stays[stays > 0]) < FEWEST_STAYS:
        return None
    levels = (np.arange(QUANTILES) + 0.5) / QUANTILES
    return [float(f"{stay:.3g}") for stay in np.quantile(stays, levels)]
