import numpy as np
import pandas as pd
import pytest
from filterpy.common import Q_continuous_white_noise
from filterpy.kalman import KalmanFilter

from experiments.baseline import DIFFUSIONS, constant_velocity
from experiments.grand_central import main
from experiments.real_data import RealData
from ppl_abm import score, simulate, track

# Each is u, v and the frame. The last three cross or lie outside the spans.
PEOPLE = {
    2: [0, 0, 0, 0, 1000, 20],
    10: [1000, 0, 0],
    11: [0, 0, 52500, 0, 0, 67480],
    12: [0, 0, 44980, 0, 0, 45000],
    13: [0, 0, 52480, 0, 0, 52500],
    14: [0, 0, 67500],
}


def built(folder, people):
    for person, numbers in people.items():
        (folder / f"{person:0>6}.txt").write_text("".join(f"{n}\r\n" for n in numbers))
    main([str(folder), "--out", str(folder / "out")])
    return [(folder / "out" / name).read_text().split() for name in ("train.csv", "test.csv")]


def test_annotations_become_tracks_in_metres(tmp_path):
    train, test = built(tmp_path, PEOPLE)
    # At v = 1000, x is 0.8 (49.741 + 72.554) / 2.3607; at u = 1000, 0.8 (72.554 - 42.473) / 0.9502.
    assert train == ["time,id,x,y", "0.00,2,58.04,6.38", "0.00,10,25.33,3.89", "0.80,2,41.44,51.85"]
    assert test == ["time,id,x,y", "2100.00,11,58.04,6.38", "2699.20,11,58.04,6.38"]


@pytest.mark.parametrize(
    ("people", "cause"),
    [
        ({}, "no .txt files"),
        (PEOPLE | {3: [1, 2]}, "000003.txt"),
        (PEOPLE | {3: [1, "nan", 0]}, "000003.txt"),
        (PEOPLE | {"readme": [1, 2, 3]}, "readme.txt"),
        ({2: PEOPLE[2]}, "2100 to 2700 s"),
    ],
)
def test_other_folders_are_refused_and_nothing_is_written(people, cause, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        built(tmp_path, people)
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.csv"))


def test_the_baseline_is_filterpys_kalman_filter():
    random = np.random.default_rng(0)
    times, x = random.uniform(0.2, 2, 12).cumsum(), random.normal(size=12).cumsum()
    readings = pd.DataFrame({"time": times, "id": ["a", "b"] * 6, "x": x, "y": -x})
    for diffusion, found in zip(DIFFUSIONS, constant_velocity(readings, 0.5), strict=True):
        peer = KalmanFilter(2, 1)
        peer.x, peer.P, peer.H = np.array([x[1], 0]), np.diag([0.25, 1]), np.eye(1, 2)
        for dt, value in zip(np.diff(times[1::2]), x[3::2], strict=True):
            peer.predict(
                F=np.array([[1, dt], [0, 1]]), Q=Q_continuous_white_noise(2, dt, diffusion)
            )
            peer.update(value, 0.25)
        assert np.allclose(found.iloc[-1][["x", "vx", "y", "vy"]].tolist(), [*peer.x, *-peer.x])


def test_a_run_is_scored_beside_the_baseline_on_the_same_rows(tmp_path):
    data, truth, run = RealData(tmp_path), tmp_path / "truth.csv", tmp_path / "run"
    simulate("concourse", agents=3, steps=14).truth.to_csv(truth, index=False)
    observed = data.blur(truth, tmp_path / "observed.csv")
    track(observed, run, noise=0.5, forecast=[1.6], method="smc", particles=32)
    scores, own = data.score(truth, observed, run), score(run, truth)
    assert scores["now"]["error"] == pytest.approx(own["now"]["error"])
    assert scores["now"]["kalman"] < own["sensor"]["error"]
    assert scores["in_1.6_s"]["kalman"] > scores["now"]["kalman"]
    pd.read_csv(run / "estimates.csv")[1:].to_csv(run / "estimates.csv", index=False)
    with pytest.raises(ValueError, match="rows at 0 s"):
        data.score(truth, observed, run)
