"""A bound on a frequency response holds at the grid's points, between them, and for every system in the balls."""

import numpy as np
import pytest
import scipy.linalg
from flint import acb, acb_mat, arb

from afdr_core.heuristics.bases import Resolvent
from afdr_core.model.interconnection import loop_of
from afdr_core.trusted import frequency_bounds, loop_gains
from afdr_core.trusted.frequency_bounds import FIRApproximant, PoleApproximant, growth_on_discs
from afdr_core.trusted.loop_gains import LoopGains
from afdr_core.trusted.state_space import static_gain
from tests.afdr_core.trusted.terms.truth import (
    EPS,
    at_least,
    ball,
    corner_systems,
    fft_allowance,
    intervals,
    own_loop,
    spoil,
    system,
    taps_system,
)

ANGLES = np.array([0, 0.3, 2.0])


def true_response(truth, angle):
    A, B, C, D = (acb_mat(each.tolist()) for each in (truth.A, truth.B, truth.C, truth.D))
    z = acb_mat(np.eye(A.nrows()).tolist()) * acb(0, angle).exp()
    return (C * (z - A).solve(B) + D)[0, 0]


def misses(found, truth):
    """Return how far the computed response of a SISO system is from the true one, at each of the angles."""
    pairs = zip(found.response.ravel(), ANGLES, strict=True)
    return np.array([abs(true_response(truth, angle) - acb(value)) for value, angle in pairs])


WIDE = {
    "A": system(ball(0.5, 0.1), 1, 1),
    "B": system(0.5, ball(1, 0.5), 1),
    "C": system(0.5, 1, ball(1, 0.5)),
    "a loop": system(ball([[0.4, 0.1], [0.1, 0.4]], 0.01 * np.eye(2)), [[1], [1]], [[1, 1]]),
}


@pytest.mark.parametrize(
    "given",
    [*WIDE.values(), system(0, 1, 1), system(0.5, 1e-20, 1, 1)],
    ids=[*WIDE, "only rounding", "lost beside the feedthrough"],
)
def test_a_point_is_within_its_error_of_any_approximant(given):
    found = PoleApproximant(given).at(ANGLES)
    assert all(at_least(found.error[:, 0], misses(found, corner)) for corner in corner_systems(given))


def test_a_point_does_not_trust_the_solver(monkeypatch):
    spoil(monkeypatch, Resolvent, "__call__", lambda x: 0.9 * x)
    found = PoleApproximant(given := system(0.5, 1, 1)).at(ANGLES)
    assert at_least(found.error[:, 0], misses(found, *corner_systems(given)))


@pytest.mark.parametrize("given", [*WIDE.values(), system(0.5, 1, 1, ball(1, 0.5))], ids=[*WIDE, "D"])
def test_the_distance_reaches_every_corner(given):
    highest, *_, lowest = (true_response(corner, 0).real for corner in corner_systems(given))
    assert at_least(PoleApproximant(given).distance, (highest - lowest) / 2)


def test_the_distance_is_rounded_up():
    given = system(0, np.zeros((1, 2)), 0, ball([0, 0], [1, 2.0**-60]))
    assert at_least(PoleApproximant(given).distance, 1 + arb(2) ** -60)


def test_the_widened_ball_holds_a_matrix_with_the_computed_poles():
    poles, wider = frequency_bounds._with_approximant(ball(np.random.default_rng(0).normal(size=(3, 3))))
    characteristic = acb_mat(intervals(wider).tolist()).charpoly()
    assert all(characteristic(acb(pole)).contains(0) for pole in poles)


def off_the_chord(truth, low, high, angle):
    at_low, at_high, between = (true_response(truth, each) for each in (low, high, angle))
    return abs(between - at_low - (at_high - at_low) * (angle - low) / (high - low))


def resonance(magnitude, angle):
    """Its peak is just above 1, at `angle`."""
    c, s = magnitude * np.cos(angle), magnitude * np.sin(angle)
    return system([[c, s], [-s, c]], [[2 * (1 - magnitude)], [0]], [[1, 0]])


def test_a_peak_between_two_points_does_not_rest_on_the_schur_form(monkeypatch):
    """This Schur form has its poles at another frequency, so only the distance to it can account for the peak."""
    given, schur = resonance(0.99, 1.0), scipy.linalg.schur
    monkeypatch.setattr(scipy.linalg, "schur", lambda A: schur(resonance(0.99, 1.5).A))
    found = PoleApproximant(given)
    bound = 2 * found.distance + found.chord_error(np.array([0.98]), np.array([1.02])) * (1.01 + found.distance)
    assert at_least(bound, off_the_chord(*corner_systems(given), 0.98, 1.02, 1.0))


@pytest.mark.parametrize(
    ("pole", "low", "high", "angle"), [(0.9, -0.002, 0.002, 0), (0.9999, 0, 0.5, 0.002)], ids=["short", "long"]
)
def test_an_all_pass_stays_near_the_chord(pole, low, high, angle):
    given = system(pole, 1, 1 - pole**2, -pole)
    bend = PoleApproximant(given).chord_error(np.array([low]), np.array([high]))
    assert at_least(bend, off_the_chord(*corner_systems(given), low, high, angle))


def test_any_function_that_is_bounded_on_the_disc_stays_near_the_chord(monkeypatch):
    """Möbius's map keeps this one within 8 on the unit disc. It is even, so its chord is level."""

    def function(x):
        return 8 * (x**2 - 0.125) / (1 - 0.125 * x**2)

    monkeypatch.setattr(frequency_bounds, "growth_on_discs", lambda angles, poles: (np.ones(1), np.full(1, 8)))
    assert PoleApproximant(system(0.5, 1, 1)).chord_error(np.array([-0.5]), np.array([0.5])) >= function(
        0.5
    ) - function(0)


@pytest.mark.parametrize(
    ("poles", "computed"),
    [([0] * 8, [0] * 8), ([0.9], [0.9]), ([0.9999], [0.9999]), ([1 - 4 * EPS], [1]), ([1 - 4 * EPS], [1 - 12 * EPS])],
    ids=["a delay", "a pole", "a pole near the circle", "one that is rounded outwards", "one that is rounded inwards"],
)
def test_an_all_pass_grows_no_more_than_its_bound(poles, computed):
    """Of all responses with these poles and a peak of 1, it is the largest inside the circle."""
    for angle, radius, growth in zip(ANGLES, *growth_on_discs(ANGLES, np.array(computed)), strict=True):
        for turn in np.exp(1j * np.linspace(0, np.pi, 17)) if radius > 0 else ():
            z = acb(1j * (angle + radius * turn)).exp()
            assert at_least(growth, np.prod([abs((1 - pole * z) / (z - pole)) for pole in poles]))


@pytest.mark.parametrize(
    "given", [system(0.5, 1, ball(1, 0.5)), system(0.5, 1, 1)], ids=["a wide ball", "a tail that is cut off"]
)
def test_taps_are_within_their_distance_of_every_corner(given):
    bounded = FIRApproximant(given)
    found = bounded.at(ANGLES)
    assert all(at_least(found.error[:, 0] + bounded.distance, misses(found, each)) for each in corner_systems(given))


def test_taps_hold_the_error_of_their_transform(monkeypatch):
    spoil(monkeypatch, frequency_bounds, "finite_response", lambda response: response * (1 - fft_allowance(64) / 2))
    bounded = FIRApproximant(taps_system(ball(np.ones((1, 1, 64)))))
    response, error = bounded.at(np.zeros(1))
    assert at_least(error + bounded.distance, 64 - response.real)


def test_an_echo_stays_near_the_chord():
    """About its middle lag, 1 + z⁻⁸ is 2 cos 4ω, which bends as much as nine taps can."""
    bounded = FIRApproximant(taps_system(ball([[[1, 0, 0, 0, 0, 0, 0, 0, 1]]])))
    halves = np.geomspace(1e-12, 0.01, 20)
    assert at_least(bounded.chord_error(-halves, halves), np.array([1 - (4 * arb(half)).cos() for half in halves]))


def peak_from_d(taps, tolerance):
    gains = LoopGains(loop_of(own_loop({"yd": taps}, n_y=len(ball(taps)))), static_gain(1, 1))
    return gains.supremum(lambda gains: gains["yd"][None], np.array([tolerance])).upper


@pytest.mark.parametrize("turn", [np.pi / 4, 0], ids=["midway between the points", "on some of them"])
def test_the_supremum_holds_every_peak_of_an_echo(turn):
    """The echo is rotated, which shifts its peaks of height 2 along the first grid."""
    taps = np.zeros((2, 2, 257))
    taps[..., 0], taps[..., -1] = np.eye(2), [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]
    assert peak_from_d(taps, tolerance=1) >= 2


def test_the_supremum_holds_an_interval_by_its_higher_end():
    """The peak is at the last point, and the first grid is kept."""
    taps = np.zeros((1, 1, 256))
    taps[..., [0, 254, 255]] = 1, 0.5, -1
    assert peak_from_d(taps, tolerance=1) >= 2.5


def test_the_supremum_holds_the_corner_of_every_row():
    taps = ball(np.zeros((2, 2, 2)))
    taps.radius[:, 0, 0] = 3, 4
    assert peak_from_d(taps, tolerance=0.01) >= 5


def test_the_supremum_does_not_trust_the_solver(monkeypatch):
    spoil(monkeypatch, Resolvent, "__call__", lambda x: x / 2)
    assert peak_from_d([0, 1, 1], tolerance=0.01) >= 2


@pytest.mark.parametrize("factor", [1 - 1e-10, np.nan])
def test_the_supremum_holds_poor_singular_values(factor, monkeypatch):
    spoil(monkeypatch, loop_gains, "gain_of", lambda gain: gain * factor)
    assert peak_from_d([0, 1, 1], tolerance=1e-12) >= 2
