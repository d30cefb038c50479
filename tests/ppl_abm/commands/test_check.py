import pytest

from inference import LocalUKF, fix
from ppl_abm import InputError, check
from tests.support import awkward
from tests.support.paths import ROOT

pytestmark = pytest.mark.usefixtures("audited")


@pytest.fixture(autouse=True)
def _one_crowd(monkeypatch):
    monkeypatch.setattr("ppl_abm.commands.check.trials.CROWDS", 1)


def at_one_rate(kind):
    return type(kind.__name__, (kind,), {"__init__": lambda self: fix(self, {"beta": 0.4})})


def test_households_fail_without_blocks_with_the_cause_and_pass_with_them():
    apart, blocks = (check(at_one_rate(k)) for k in (awkward.Infection, awkward.Households))
    assert (apart.trusted, blocks.trusted) == (False, True)
    assert "(locality)" in str(apart) and "`together`" in str(apart)


def test_the_status_says_whether_to_trust_and_a_files_one_sensor_is_found(command):
    herd = f"{ROOT}/docs/examples/animals.py:Herd"
    sound, starved = command("check", herd), command("check", herd, "--method", "smc")
    assert (sound.status, starved.status) == (0, 1)
    assert "under LocalUKF, since" in sound.out and "can be trusted" in sound.out
    assert "FAIL  The 90% intervals of 'position'" in starved.out


def test_calibration_is_checked_and_can_fail(monkeypatch):
    monkeypatch.setattr("ppl_abm.commands.check.trials.CALIBRATED_READINGS", 6)
    monkeypatch.setattr("ppl_abm.commands.check.trials.READINGS", 4)

    class Spreading(awkward.Ratchet):
        spread = awkward.PyroSample(awkward.dist.LogNormal(0.0, 0.3))

        def step(self, state, dt):
            push = self.spread.unsqueeze(-1) * awkward.near_zero("push")
            return state.replace(position=state.position + push)

    class Halving(LocalUKF):
        def predict(self, problem, belief, leg):
            return super().predict(problem, super().predict(problem, belief, leg), leg)

    right, wrong = (check(Spreading, sensor=awkward.Seen(), method=m) for m in (None, Halving()))
    assert right.trusted and "Calibration finds 'spread'" in str(right)
    assert not wrong.trusted and "Calibration misses 'spread'" in str(wrong)


def test_what_cannot_be_checked_is_refused():
    for model, cause in (("evacuation", "named agents"), (awkward.Late, "what reads Late")):
        with pytest.raises(InputError, match=cause):
            check(model)
