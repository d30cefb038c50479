"""What ArviZ gets after a calibration."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import xarray

from inference import Likelihood, Reading, Switching, calibrate, for_arviz
from inference.calibration.replicates import POSTERIOR
from tests.support.monte_carlo import assert_unbiased
from tests.support.shared_toys import NOISE, Blurred, Reverting, exact, readings_of

READINGS = readings_of(8, 14, keep=0.9, spread=0.5)


class Forgetful(Reverting):
    """It has no memory, whatever its parameters."""

    keep = 0.0


@pytest.fixture(scope="module")
def trees():
    models = {"true": Reverting(), "wrong": Forgetful()}
    return {
        name: calibrate(Likelihood(model, Blurred(), READINGS), chains=2, draws=150)
        for name, model in models.items()
    }


def drawn(tree, name):
    return tree["posterior"][name].values.ravel()


def test_the_pointwise_densities_are_kalmans(trees):
    tree = trees["true"]
    terms = tree["log_likelihood"]["reading"]
    for count in (1, 2, len(READINGS)):
        found = terms.where(terms["time"] < count).sum("row").values.ravel()
        assert found == pytest.approx(
            exact(READINGS[:count], drawn(tree, "keep"), drawn(tree, "spread"))
        )


def test_a_replicate_has_not_seen_its_reading(trees):
    tree, first = trees["true"], READINGS[0].values.numpy()
    keep, spread = (drawn(tree, name)[:, None] for name in ("keep", "spread"))
    gain = 1 / (1 + NOISE**2)
    mean, variance = keep * gain * first, keep**2 * (1 - gain) + spread**2 + NOISE**2
    replicates = tree["posterior_predictive"]["reading"].values.reshape(len(keep), -1)[:, :8]
    standard = (replicates - mean) / variance**0.5
    assert_unbiased(standard, 0, "mean", within=0.3)
    assert_unbiased((standard**2).mean(1), 1, "variance", within=0.15)


def test_a_prior_replicate_has_seen_no_reading(trees):
    tree = trees["true"]
    keep, spread = (tree["prior"][name].values.reshape(-1, 1) for name in ("keep", "spread"))
    replicates = tree["prior_predictive"]["reading"].values.reshape(len(keep), -1)[:, :8]
    standard = replicates / (keep**2 + spread**2 + NOISE**2) ** 0.5
    assert_unbiased(standard, 0, "mean", within=0.3)
    assert_unbiased((standard**2).mean(1), 1, "variance", within=0.15)


def tail_chance(tree):
    """That the replicates' steps are as small as the readings'."""
    sizes = [(tree[group]["step"] ** 2).mean("row") for group in (POSTERIOR, "observed_data")]
    return float((sizes[0] <= sizes[1]).mean())


def test_arviz_passes_the_true_model_and_fails_a_wrong_one(trees):
    assert 0.05 < tail_chance(trees["true"]) < 0.95
    assert tail_chance(trees["wrong"]) == 0
    assert list(az.compare(trees).index) == ["true", "wrong"]


def test_arviz_summarises_and_plots_a_calibration(trees):
    tree, old = trees["true"], az.__version__.startswith("0.")
    assert list(az.summary(tree).index) == ["keep", "spread"]
    total = float(tree["log_likelihood"]["reading"].sum("row").mean())
    assert total - 4 < (az.loo(tree).elpd_loo if old else az.loo(tree).elpd) < total
    assert az.loo(tree, pointwise=True).pareto_k[:8].max() < 0.5  # they are the same in every draw
    az.plot_trace(tree)
    plot_ppc = az.plot_ppc if old else az.plot_ppc_dist
    few = {"num_pp_samples" if old else "num_samples": 3, "var_names": ["miss"]}
    for group in ("prior", "posterior") if old else ("prior_predictive", POSTERIOR):
        plot_ppc(tree, group=group, **few)
    assert len(plt.get_fignums()) >= 3
    plt.close("all")


def test_what_arviz_takes_still_answers_as_a_tree(trees, tmp_path):
    tree = trees["true"]
    assert type(tree["posterior"].to_dataset()) is xarray.Dataset
    assert tree.posterior.ds["keep"].equals(tree["posterior/keep"])
    assert set(tree.children) >= {"posterior", "prior", "sample_stats"}
    assert len(az.summary(for_arviz(tree))) == 2
    tree.to_netcdf(tmp_path / "posterior.nc")
    assert az.from_netcdf(tmp_path / "posterior.nc")["posterior"]["keep"].equals(
        tree["posterior/keep"]
    )


def test_the_rows_sum_to_the_likelihood_with_gaps_and_a_state_that_switches():
    class Gusty(Reverting):
        gust = Switching([0.5, 0.5], [[0, 0.3], [0.3, 0]])

        def step(self, state, dt):
            law = dist.Normal(self.keep * state.x + self.gust, self.spread)
            return state.replace(x=pyro.sample("x", law))

    gappy = [
        Reading(r.time, r.ids[n % 3 : 4], r.values[n % 3 : 4]) for n, r in enumerate(READINGS[:5])
    ]
    likelihood = Likelihood(Gusty(), Blurred(), gappy)
    tree = calibrate(likelihood, chains=1, draws=10)
    whole = likelihood({name: drawn(tree, name) for name in likelihood.names})
    terms = tree["log_likelihood"]["reading"]
    assert terms.sizes["row"] == sum(len(reading.ids) for reading in gappy)
    assert terms.sum("row").values[0] == pytest.approx(whole.numpy())


def test_copies_of_a_draw_lie_together_where_an_ess_sees_them(trees):
    draws = trees["true"]["posterior"]["keep"].values[0]
    assert np.count_nonzero(np.diff(draws)) + 1 == len(set(draws)) < len(draws)
