"""The table of stated chances by tenths."""

import numpy as np
import pandas as pd

from experiments.benchmarks.real_methods import by_tenths


def test_a_tenth_shows_its_gap_only_if_it_holds_enough_people():
    many = pd.DataFrame({"id": range(200), "chance": 1.0, "true": np.arange(200) < 180})
    one_person = pd.DataFrame({"id": [0] * 200, "chance": 0.35, "true": True})
    assert by_tenths(pd.concat([many, one_person])) == [""] * 9 + ["-10.0"]
