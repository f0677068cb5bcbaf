"""The tuner's search, on costs whose minimum is known."""

import math

import numpy as np
import pytest

from afdr_core import NLMS, RLS
from pipeline.design.search import Search, betas_up_to


def search_of(cost, kept=()):
    def costs(learner, betas):
        return np.array([cost(learner) * (1 + math.log(beta / 0.3) ** 2) for beta in betas])

    return Search(costs=costs, coarse=betas_up_to(1, 5), fine=betas_up_to(1, 26), even_effort=1, kept=kept)


def valley(learner):
    """The best effort falls as the warp rises, so no setting can be found alone."""
    warp, effort = math.atanh(learner.warp) - math.atanh(0.8), math.log10(learner.effort + 1e-4) + 1
    memory = math.log10(1 - learner.forgetting + 1e-7) + 3
    return 0.1 + warp**2 + (effort + 0.3 * warp) ** 2 + memory**2


def test_it_finds_settings_that_depend_on_each_other():
    search = search_of(valley)
    best = search.best_settings(RLS(8, initial_covariance=3))
    assert (best.warp, best.effort) == pytest.approx((0.8, 0.1), abs=0.03)
    assert (best.forgetting, best.initial_covariance, best.taps) == (0.999, 3, 8)
    assert search.best_beta(best) == pytest.approx(0.3, rel=0.07)


@pytest.mark.parametrize("name", ["warp", "effort", "forgetting", "initial_covariance"])
def test_a_kept_setting_stays_even_in_the_cautious_designs(name):
    own = RLS(8, initial_covariance=3, warp=0.2, effort=0.7, forgetting=0.99)
    search = search_of(lambda each: valley(each) + 1 / each.initial_covariance, kept={name})
    best = search.best_settings(own)
    assert best != own
    assert {getattr(each, name) for each in (best, *search.more_cautious(best))} == {getattr(own, name)}


@pytest.mark.parametrize(("headroom", "too_large", "expected"), [(1, 9, 0.2), (2, 9, 0.4), (2, 0.35, 0.3)])
def test_beta_gets_headroom_only_where_that_costs_nothing(headroom, too_large, expected):
    def costs(_, betas):
        return np.array([1 if 0.2 <= beta < too_large else 2 for beta in betas])

    betas = [0.1, 0.2, 0.3, 0.4, 0.5]
    search = Search(costs=costs, coarse=betas, fine=betas, even_effort=1, kept=(), headroom=headroom)
    assert search.best_beta(NLMS(8)) == expected


def test_a_warp_that_gains_next_to_nothing_is_left_out():
    assert search_of(lambda each: 1 - 0.005 * each.warp).best_settings(NLMS(8, warp=0.5)).warp == 0


@pytest.mark.parametrize(
    ("own", "most", "tried", "chosen"),
    [(2, 40, [2, 4, 8, 16, 32, 40], 16), (64, 256, [8, 16, 32, 64, 128, 256], 16), (8, 3, [1, 3], 3), (1, 1, [1], 1)],
)
def test_the_shortest_length_within_half_a_decibel_wins(own, most, tried, chosen):
    search = search_of(lambda each: 1 + 10 / each.taps**2)
    found = search.lengths(NLMS(own), most)
    assert ([each.taps for each in found], search.shortest_good(found).taps) == (tried, chosen)
