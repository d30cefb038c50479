"""Every kind of run in the installed ArviZ. `.ci/arviz-1` repeats this with 1.x."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from ppl_abm import compare, simulate, track
from ppl_abm.models import Concourse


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


class Backwards(Concourse):
    def desired_velocity(self, state, flow):
        return -super().desired_velocity(state, flow)


@pytest.fixture(scope="module")
def rivals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rivals")
    crowd = simulate("concourse", agents=10, steps=25, seed=1, noise=0.3)
    return [
        track(crowd.observations, folder / kind.__name__, scene=crowd.scene, model=kind)
        for kind in (Concourse, Backwards)
    ]


def test_the_predictive_check_tells_a_model_that_walks_backwards_from_the_true_one(rivals):
    def chance_of_so_large_a_gap(run):
        tree = run.to_datatree()
        pair = (
            tree[group]["onward"].values.ravel()
            for group in ("observed_data", "posterior_predictive")
        )
        return stats.ks_2samp(*pair).pvalue

    true, backwards = map(chance_of_so_large_a_gap, rivals)
    assert backwards < 1e-6 < 0.001 < true
    plot = az.plot_ppc if az.__version__.startswith("0.") else az.plot_ppc_dist
    plot(rivals[1].to_arviz(), var_names=["onward"])
    assert sum(len(axes.lines) for axes in plt.gcf().axes) > 10
    plt.close("all")


def test_arviz_draws_the_table_of_compare(rivals):
    table = compare(rivals)
    assert table["model"].tolist() == ["concourse", "Backwards"]
    for shown in (table, table.set_index("model")):
        az.plot_compare(shown)
    texts = [text.get_text() for text in plt.gcf().findobj(plt.Text)]
    plt.close("all")
    assert "Backwards" in texts
