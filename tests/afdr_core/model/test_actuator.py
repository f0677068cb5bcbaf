"""An actuator that saturates, and an estimator that is told so."""

import control
import numpy as np
import pytest

from afdr_core import RLS, Actuator, InputError, Interconnection, SafeController, interconnect, simulate
from afdr_core.model.interconnection import INJECTIONS
from tests.rigs import CHANNELS, rig_parts, wired
from tests.support import random_system, tones

LEARNER = RLS(2, initial_covariance=1)
pytestmark = pytest.mark.filterwarnings("ignore:channels")


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("injection", INJECTIONS)
def test_the_loop_is_the_physically_wired_one(injection, weighted):
    (model, unit, K), d = rig_parts(), tones(200, 1)
    before = random_system(np.random.default_rng(0), 1, 2, 2) if weighted else None  # so that u is not the input
    loop = interconnect(model, K, injection=injection, channels=CHANNELS, structure="hybrid", input_weight=before)
    low, high, step = np.array([-0.02, -9]), np.array([0.03, 9]), np.array([0.004, 0.01])
    options = {"true_plant": unit, "actuator": Actuator(low=low, high=high, step=step), "divergence_ratio": 1e3}
    run = simulate(loop, LEARNER, d, beta=0.3, switch_on=0.5, **options)

    def actuator(asked):
        return np.clip(np.round(asked / step) * step, low, high)

    y, z, u = wired(SafeController(loop, LEARNER, 0.3), unit, K, d, injection, 50, actuator)
    assert np.hstack([run.y, run.z, run.plant_input]) == pytest.approx(np.hstack([y, z, u]), abs=1e-9)
    assert 0.1 < run.actuator_saturation == np.isin(u[50:, 0], [-0.02, 0.03]).mean() < 1
    assert run.peak_u == np.abs(u[50:]).max()


def test_on_the_model_the_estimate_is_the_disturbances_effect_whatever_the_actuator_does(paper):
    d = tones(400, 1)
    free, limited = (
        simulate(paper, RLS(4), d, beta=2, actuator=each, divergence_ratio=1e9) for each in (None, Actuator(20))
    )
    assert limited.w_hat == pytest.approx(free.w_hat, abs=1e-9)
    assert limited.peak_u == 20 and limited.e.any() and free.e.shape == (400, 0)


def test_a_limit_that_is_never_reached_changes_nothing(paper):
    free, limited = (simulate(paper, RLS(4), tones(200, 1), beta=2, actuator=each) for each in (None, Actuator(1e9)))
    assert limited.y == pytest.approx(free.y, abs=1e-12) and limited.actuator_saturation == 0


@pytest.mark.parametrize(
    ("actuator", "message"),
    [
        (1.2, "as in Actuator"),
        (Actuator(), "is empty"),
        (Actuator(0), "limit: got 0"),
        (Actuator(1, step=-1), "step: got -1"),
        (Actuator(1, high=2), "one or the other"),
        (Actuator(low=1, high=5), "operating point"),
        (Actuator([1, 2]), "or 1, one per actuator"),
    ],
)
def test_bad_limits(paper, actuator, message):
    with pytest.raises(InputError, match=f"^actuator.*{message}"):
        simulate(paper, LEARNER, tones(9, 1), beta=1, actuator=actuator)


def test_a_step_that_is_a_number_of_bits_is_pointed_out(paper):
    with pytest.warns(UserWarning, match="wider than the whole range"):
        simulate(paper, LEARNER, tones(9, 1), beta=1, actuator=Actuator(5, step=16))


def test_a_loop_in_which_the_excess_cannot_be_told_is_refused(paper):
    direct = interconnect(control.tf([1, 0], [1, -0.5], 0.01), control.tf(0.1, [1, -1], 0.01))
    for loop, message in [(Interconnection(paper.M), "your own M"), (direct, "without feedthrough")]:
        with pytest.raises(InputError, match=message):
            simulate(loop, LEARNER, tones(9, 1), beta=1, actuator=Actuator(1))
        with pytest.raises(InputError, match=message):
            SafeController(loop, LEARNER, 1).applied(0.1)


@pytest.mark.parametrize("excess", [np.nan, [1, 2]])
def test_a_bad_excess_is_refused(paper, excess):
    with pytest.raises(InputError, match=r"^excess"):
        SafeController(paper, LEARNER, 1).applied(excess)
