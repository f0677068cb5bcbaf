"""No β* is above the true limit, and no gain from d to y is below the true one."""

import math

import numpy as np
import pytest
from flint import arb

from afdr_core import Channels, EnergyFilter, Interconnection, System, certify, interconnect, largest_delta
from afdr_core.model.interconnection import loop_of, with_d_as_baseline
from afdr_core.trusted.energy_certificate import EnergyProof, gain_with_delta, spectral_bound
from afdr_core.trusted.peak_certificate import PeakProof
from afdr_core.trusted.proof import inverse_below
from tests.afdr_core.trusted.terms.truth import at_least, ball, own_loop
from tests.exact_loops.arithmetic import exact, eye, inverse

FILTERS = pytest.mark.parametrize("filter", [None, EnergyFilter(1)], ids=["peak", "energy"])
# With gains that are not negative, the worst Δ is δ itself, and the worst frequency is 0.
PATHS = {"uq": [0, 0.5], "ur": [1], "sq": [1], "sr": [0, 0.25], "sd": [1], "yr": [1], "yd": [1]}


def limits(certificate):
    return max(certificate.beta_star, certificate.beta_star_lti or 0)


@FILTERS
def test_beta_star_holds_for_the_worst_delta(filter):
    loop, to_w = own_loop(PATHS), 0.25 + 1 / (1 - 0.5)
    certificate = certify(loop, 1, filter=filter)
    assert 0.99 / to_w < limits(certificate) <= 1 / to_w
    assert 0.99 < largest_delta(loop, 1 / to_w, filter=filter) <= 1
    assert 1 + 0.4 / (1 - 0.4 * to_w) <= min(certificate.peak_gain(0.4), certificate.rms_gain(0.4)) < 5.2


@FILTERS
def test_nothing_is_certified_around_an_unstable_inner_loop(filter):
    assert limits(certify(own_loop(PATHS | {"sr": [0, 10]}), 3, filter=filter)) == 0


@FILTERS
def test_nothing_is_certified_past_the_limit(filter):
    assert not certify(own_loop(PATHS), 1, filter=filter).certifies(0.5)


@FILTERS
def test_a_plant_with_a_hidden_unstable_pole_has_no_limit(filter):
    hidden = System(np.diag([0.5, 1.5]), [1, 0], [1, 0], 0, 1)
    assert certify(interconnect(System(0.5, 1, 1, 0, 1), 0.1), true_plants=[hidden], filter=filter).beta_star == 0


@FILTERS
def test_the_limit_is_that_of_the_worst_plant(filter):
    """Without feedback, T - T̂ is the plant's own error, of 0.1 or 0.5 times a gain of 2."""
    loop = interconnect(System(0.5, 1, 1, 0, 1), 0, injection="input")
    plants = [System(0.5, 1, c, 0, 1) for c in (1.1, 1.5)]
    for delta in (0, 1e-3):
        assert 0.99 < limits(certify(loop, delta, true_plants=plants, filter=filter)) <= 1


def test_beta_star_holds_where_the_disturbance_enters_elsewhere():
    plant = System(0, [[0.01, 1]], 1, 0, 1)
    loop = interconnect(plant, 0, injection="input", channels=Channels(disturbances=[1]))
    assert 0.99 < certify(loop, 1).beta_star <= 1


def test_beta_star_holds_where_the_disturbance_is_the_baseline():
    """‖S‖ = 2 and ‖KS‖ = 1, with r at the input."""
    loop = with_d_as_baseline(loop_of(interconnect(System(0, 1, 1, 0, 1), 0.5, injection="input")))
    assert 0.99 < certify(loop, 0.1).beta_star / (0.9 / (0.1 * 2 * 2)) <= 1


def test_beta_star_holds_for_a_weighted_delta():
    loop = interconnect(System(0.5, 1, 1, 0, 1), 0, injection="input", weight=4)
    assert 0.24 < certify(loop, 1).beta_star <= 1 / 4


@FILTERS
def test_a_delta_that_varies_with_time_does_not_commute(filter):
    """If Δ alternates in sign, it turns what M_ur passes into what M_sq passes, for a gain of 2 · 2."""
    loop = own_loop({"ur": [1, 1], "sq": [1, -1]})
    assert limits(certify(loop, 1, time_varying=True, filter=filter)) <= 1 / 4


def test_a_matrix_delta_does_not_commute():
    """M_sq M_ur is zero, but Δ may swap the channels."""
    loop = own_loop({"ur": [[[1]], [[0]]], "sq": [[[0], [1]]]}, n_q=2, n_u=2)
    assert limits(certify(loop, 1)) <= 1
    assert (largest_delta(loop, 1, lti=True) or 0) <= 1


@FILTERS
def test_every_output_of_delta_may_take_its_whole_norm(filter):
    loop = own_loop({"ur": [1], "sq": [[[1], [1]]]}, n_q=2)
    assert 0.49 < certify(loop, 1, filter=filter).beta_star <= 1 / 2
    assert 0.49 < largest_delta(loop, 1, filter=filter) <= 1 / 2


def test_the_limit_is_that_of_the_worst_rows():
    loop = own_loop({"ur": [[[1]], [[2]]], "sq": [[[1]], [[3]]]}, n_u=2, n_y=2)
    assert 0.16 < certify(loop, 1).beta_star <= 1 / 6


def test_norms_are_not_reused_for_a_wider_ball():
    assert certify(own_loop({"sr": [0, 0.375]})).beta_star > 2
    assert certify(own_loop({"sr": ball([0, 0.375], [0, 0.125])})).beta_star <= 2


def test_norms_are_not_reused_for_other_channels():
    """The matrices are the same, but the second input is q in one loop, and r in the other."""
    first = own_loop({"sq": [[[0, 0], [0, 1]]]}, n_q=2)
    assert certify(first).beta_star > 1
    assert certify(Interconnection(first.M, n_r=2, T_hat=[[1, 1]])).beta_star <= 1


def with_norms(N, delta):
    """Take the norms to be exactly N, so that nothing hides the rounding of the last steps."""
    return PeakProof({target: row[None, None] for target, row in zip("usy", N, strict=True)}, delta)


def test_beta_star_is_rounded_down_from_exact_norms():
    rng = np.random.default_rng(0)
    for margin in [0.9, 1e-6] * 15:
        N = rng.uniform(0.1, 1, (3, 3))
        delta = (1 - margin) / N[0, 0]
        (uq, ur, _), (wq, wr, _), _ = exact(N)
        assert at_least(-with_norms(N, delta).beta_star, -1 / (wr + delta * wq * ur / (1 - delta * uq)))


def test_the_peak_gain_is_rounded_up_from_exact_norms():
    rng = np.random.default_rng(0)
    for margin, share in [(0.5, 0.999), (1e-9, 1 - 1e-12)] * 10:
        N = rng.uniform(0.1, 1, (3, 3))
        proof = with_norms(N, delta := (1 - margin) / N[0, 0])
        beta = share * proof.beta_star
        closed = exact(N[:, :2]) * exact([delta, beta])
        truth = closed[2] @ inverse(eye(2) - closed[:2]) @ exact(N[:2, 2]) + N[2, 2]
        assert at_least(proof.output_gain(beta), truth)


def test_the_rms_gain_is_rounded_up_from_exact_norms():
    for norms in np.random.default_rng(0).uniform(0.1, 1, (20, 4, 1)):
        wr, wd, yr, yd = exact(norms[:, 0])
        assert at_least(EnergyProof(norms.T).output_gain(0.01), yd + 0.01 * yr * wd / (1 - 0.01 * wr))


def test_the_gain_of_delta_is_rounded_up():
    assert at_least(spectral_bound(3, 1.0), arb(3).sqrt())


def test_a_gain_that_is_not_a_number_is_no_bound():
    gains = {name: np.array([value]) for name, value in {"sr": 1, "sq": 0, "ur": math.inf, "uq": 0}.items()}
    with np.errstate(invalid="ignore"):
        assert gain_with_delta(gains, "sr", 1.0) == math.inf
    assert inverse_below(np.array(math.nan)) == 0


def test_the_energy_limit_is_for_the_weighted_command():
    assert 0.49 < certify(own_loop({"sr": [0, 1]}), filter=EnergyFilter(0.5)).beta_star <= 0.5
