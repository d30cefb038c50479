"""One rule gives every model its default method."""

import pyro.distributions as dist
import pytest

from inference import Gaussian, Likelihood, LocalSMC, LocalUKF, default_method, fix, simulate
from ppl_abm.models import Concourse, Station
from tests.support.awkward import Buses, Infection, Late, Ratchet, Seen, Swabs

CASES = {
    "skewed later": (Ratchet, Seen(), LocalUKF, "is normal"),
    "linear": (Late, Seen(), LocalUKF, "is normal"),
    "concourse": (Concourse, None, LocalUKF, "is normal"),
    "station": (Station, None, LocalSMC, "'sidestep' is discrete"),
    "buses": (Buses, Seen(10.0), LocalSMC, "'boarding' is discrete"),
    "no real field": (Infection, Swabs(), LocalSMC, "needs a real field"),
    "heavy tails": (
        Late,
        Seen(law=lambda at, scale: dist.Laplace(at, scale).to_event(1)),
        LocalSMC,
        "'reading' is not normal",
    ),
    "a square": (Late, Seen(law=lambda at, sd: Gaussian(at**2, sd)), LocalSMC, "far from linear"),
}


@pytest.mark.parametrize(("kind", "sensor", "method", "reason"), CASES.values(), ids=CASES)
def test_the_ukf_is_chosen_only_where_it_is_sound(kind, sensor, method, reason):
    model = kind()
    found = default_method(model, sensor or model.sensor())
    assert found.method == method()
    assert reason in found.reason


def test_the_likelihood_of_buses_is_smcs_and_peaks_near_the_true_demand():
    sensor, demands = Seen(10.0), [0.02, 0.06, 0.2]
    sensor.measures, sensor.noise = "position", 10.0
    fix(true := Buses(), {"demand": 0.06})
    crowd = simulate(true, sensor, 4, 70, every=2, entry_steps=[0, 10, 20, 30], seed=1)
    likelihood = Likelihood(Buses(), sensor, crowd.readings)
    assert isinstance(likelihood.method, LocalSMC)
    assert demands[likelihood({"demand": demands}).argmax()] == 0.06
