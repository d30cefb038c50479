"""How long the people of past tracks stayed."""

import numpy as np
import pandas as pd

QUANTILES, FEWEST_STAYS = 100, 30


def stay_quantiles(*recordings: pd.DataFrame) -> list[float] | None:
    """Quantiles of the length of whole tracks, in seconds. None if there are too few tracks."""
    spans = [tracks.groupby("id")["time"].agg(["min", "max"]) for tracks in recordings]
    whole = pd.concat(t[(t["min"] > t["min"].min()) & (t["max"] < t["max"].max())] for t in spans)
    stays = (whole["max"] - whole["min"]).to_numpy()
    if len(stays := stays[stays > 0]) < FEWEST_STAYS:
        return None
    levels = (np.arange(QUANTILES) + 0.5) / QUANTILES
    return [float(f"{stay:.3g}") for stay in np.quantile(stays, levels)]
