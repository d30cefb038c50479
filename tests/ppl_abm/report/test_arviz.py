"""Every kind of run in the installed ArviZ. `.ci/arviz-1` repeats this with 1.x."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest


@pytest.mark.parametrize("kind", ["smc", "rjukf", "open floor", "detections", "zones", "roads"])
def test_arviz_summarises_and_plots_a_run(kind, run_of):
    run = run_of(kind)
    name = "people" if run.kind == "counts" else "speed"
    draws = run.to_datatree()["posterior"][name]
    for data in (run.to_arviz(), az.from_netcdf(run.folder / "run.nc")):
        summary = az.summary(data, var_names=[name], kind="stats", round_to="none")
        assert summary["mean"].to_numpy() == pytest.approx(draws.mean(("chain", "draw")).values)

    rows = draws["row"].values[np.argsort(draws.std(("chain", "draw")).values)[-3:]]
    az.plot_forest(data, var_names=[name], coords={"row": rows})
    figure = plt.gcf()
    plt.close("all")
    shown = [text.get_text() for text in figure.findobj(plt.Text)]
    assert [row for row in rows if not any(row in text for text in shown)] == []


def test_arviz_opens_a_run_with_nobody_in_it(run_of):
    data = az.from_netcdf(run_of("nobody").folder / "run.nc")
    assert data["sample_stats"]["log_evidence"].values.tolist() == [[0, 0, 0]]
