"""The balls of a system hold an exact realisation of the model that was written down, through every step up to M."""

from itertools import product

import numpy as np
import pytest
import scipy.linalg
from flint import acb, acb_poly, arb, arb_mat

from afdr_core import InputError, System, as_system, interconnect
from afdr_core.heuristics.poles import Disc, Undamped
from afdr_core.model.interconnection import loop_of
from afdr_core.systems import conversion
from afdr_core.trusted import realisation, state_space
from afdr_core.trusted.discretisation import decoupled
from afdr_core.trusted.partial_fractions import split
from afdr_core.trusted.state_space import balanced, dense_enclosure
from tests.afdr_core.trusted.terms.truth import (
    at_least,
    ball,
    corner_systems,
    corners,
    decimal,
    holds,
    holds_response,
    intervals,
    spoil,
    system,
)
from tests.exact_loops.arithmetic import DT, Exact, closed_loop, exact, expm

ONE, ZERO = exact([[1]]), exact([[0]])


def wide(dt=1.0):
    return system(ball(0.5, 0.1), ball(1, 0.1), ball(2, 0.1), ball(3, 0.1), dt)


def undone(G):
    return Exact(G.A - G.B @ G.C / G.D, G.B / G.D, -G.C / G.D, 1 / G.D)


@pytest.mark.parametrize(
    ("dt", "ours", "theirs"),
    [
        (1, lambda G: state_space.series(G, G), lambda G: G.then(G)),
        (1, lambda G: state_space.parallel([G, G]), lambda G: G + G),
        (1, lambda G: state_space.side_by_side([G, G])[1:, 1:], lambda G: G),
        (1, lambda G: state_space.scaled(G, 2), lambda G: G.between([[2]], [[1]])),
        (1, state_space.inverse, undone),
        (1, lambda G: conversion.from_entries([[G]]), lambda G: G),
        (0, decoupled, lambda G: G),
        (0, lambda G: as_system(G, DT), lambda G: G.held(0)),
        (0, lambda G: as_system(G, DT, method="tustin"), lambda G: G.bilinear()),
    ],
    ids=["series", "parallel", "side by side", "scaled", "inverse", "entries", "modal basis", "hold", "tustin"],
)
def test_a_system_made_from_another_keeps_its_errors(dt, ours, theirs):
    found = ours(wide(dt))
    assert all(holds_response(found, theirs(corner)) for corner in corner_systems(wide(dt)))


@pytest.mark.parametrize(
    "given",
    [
        system(ball(np.zeros((2, 2)), np.eye(2, k=-1)), [[1], [0]], [[0, 1]]),
        system(0.5, ball(0, 1), 1),
        system(0.5, 1, ball(0, 1)),
    ],
    ids="ABC",
)
def test_a_path_keeps_the_states_that_only_a_radius_links(given):
    assert all(holds_response(given[:, :], corner) for corner in corner_systems(given))


def test_balancing_scales_the_radii():
    given = system(ball([[0.5, 2.0**20], [2.0**-22, 0.5]], [[0, 0], [2.0**-23, 0]]), [[1], [0]], [[1, 0]])
    assert balanced(given).A[1, 0] > given.A[1, 0]
    assert all(holds_response(balanced(given), corner) for corner in corner_systems(given))


def test_balancing_loses_no_entry():
    given = system([[0.5, 1e-200], [1e200, 0.5]], [[1e-300], [1e-300]], [[1e-300, 1e-300]])
    assert holds_response(balanced(given), *corner_systems(given))


def test_an_inverse_holds_the_entries_that_it_takes_for_zero():
    given = system(ball(1.01, 0.001), 1, 1, 1)
    assert all(holds_response(state_space.inverse(given), undone(corner)) for corner in corner_systems(given))


def test_a_users_numbers_are_decimals():
    tenth = decimal([[0.1]])
    assert holds(dense_enclosure(System(0.1, 1, 1, 0, 1)).A, tenth)
    assert holds(dense_enclosure(realisation.from_impulse([0, 0.1], 1)).C, tenth)
    assert holds(dense_enclosure(realisation.from_impulse([0.1], 1)).D, tenth)
    first = np.array([0])
    assert all(
        holds(each, tenth)
        for each in dense_enclosure(realisation.from_sparse(first, first, np.array([0.1]), *[0.1] * 3, 1))
    )


def unlucky_decimals(count):
    """Just above a power of two, a rounding is at its largest."""
    return np.random.default_rng(0).uniform(1, 1.05, count).round(6)


def test_the_coefficients_of_a_polynomial_are_decimals():
    for b, a, lead in unlucky_decimals((200, 3)):
        assert holds(dense_enclosure(realisation.from_polynomials([1], [lead, a], 1)).A, -decimal(a) / decimal(lead))
        assert holds(dense_enclosure(realisation.from_polynomials([b], [lead], 1)).D, decimal(b) / decimal(lead))
        assert holds(dense_enclosure(realisation.from_roots([], [], b / lead, 1)).D, decimal(b) / decimal(lead))


def test_a_descriptor_matrix_and_a_unit_of_time_are_decimals():
    for a, e in unlucky_decimals((100, 2)):
        given, truth = system(a, a, 1, dt=0), exact(a) / decimal(e)
        for found in (realisation.from_descriptor(given, e), realisation.in_time_unit(given, e)):
            assert holds(dense_enclosure(found).A, truth)
            assert holds(dense_enclosure(found).B, truth)


def test_a_flexible_mode_holds_its_decimals():
    for omega, damping, out, into in unlucky_decimals((10, 4)):
        A, B, C, _ = dense_enclosure(realisation.flexible_mode(omega, damping, np.array([out]), np.array([into])))
        omega, damping, out, into = decimal([omega, damping, out, into])
        assert holds(A, omega * np.array([[0, 1], [-1, -2 * damping]]))
        assert holds(B[1:], into / omega)
        assert holds(C[:, :1], out)


def has_poles(section, poles):
    ours, theirs = arb_mat(intervals(dense_enclosure(section).A).tolist()).charpoly(), acb_poly.from_roots(poles)
    return all(one.overlaps(two.real) for one, two in zip(ours.coeffs(), theirs.coeffs(), strict=True))


@pytest.mark.parametrize("poles", [[0.5], [0.5, 0.75], [0.5, 0.501]], ids=["one", "two", "two that are close"])
def test_sections_hold_the_error_of_their_roots(poles):
    section = realisation.from_roots([], poles, 1, 1, error=0.125)
    assert all(has_poles(section, list(moved[0])) for moved in corners(ball(poles, 0.125 * np.array(poles))))


def test_sections_hold_the_rounding_of_their_roots():
    for real, imaginary in unlucky_decimals((30, 2)):
        poles = [complex(real, imaginary), complex(real, -imaginary)]
        assert has_poles(realisation.from_roots([], poles, 1, 1, error=0), poles)


@pytest.mark.parametrize("error", [1e-10, 1e-3])
def test_a_polynomial_that_becomes_sections_holds_its_true_roots(error, monkeypatch):
    spoil(monkeypatch, np, "roots", lambda roots: roots * (1 + error))
    den = np.poly(-(2.0 ** np.arange(9)))
    assert holds_response(realisation.from_polynomials([1], den, 0), Exact.from_polynomials([1], exact(den)), lags=12)


@pytest.mark.parametrize(
    ("polynomial", "true_roots", "roots"),
    [
        ([1, -2, 0.999999999999], [0.999999, 1.000001], [0.99999899998, 1.00000099998]),
        ([1, -3, 2], [1, 2], [0.9, 2.1]),
        ([1, -3, 3, -1], [1], 1 + 0.1 * np.roots([1, 0, 0, -1])),
        ([1e308, 0, -1e308], [-1, 1], [-1.1, 1.1]),
    ],
    ids=["decimals", "poor roots", "a ring around a repeated root", "an overflow"],
)
def test_a_true_root_is_near_each_computed_one(polynomial, true_roots, roots):
    error = realisation._root_error(np.array(polynomial), np.array(roots))
    for root in roots:
        assert any(at_least(error * abs(root), abs(true - acb(root))) for true in decimal(true_roots))


@pytest.mark.parametrize(("true_roots", "roots"), [([1, 2], [1.0, 0]), ([1], [np.nan])])
def test_roots_that_miss_one_have_no_bound(true_roots, roots):
    assert realisation._root_error(np.poly(true_roots), np.array(roots)) == np.inf


def test_the_hold_does_not_trust_scipys_exponential(monkeypatch):
    spoil(monkeypatch, scipy.linalg, "expm", lambda flow: flow * (1 + 5e-13))
    assert holds(dense_enclosure(as_system(system(-1, 1, 1, dt=0), 0.5)).A, expm(exact([[-0.5]])))


def test_a_long_delay_rounds_its_fraction_of_a_sample():
    """An integrator's response starts with the part of the sample that is left after the delay."""
    for delay in (0.509, 0.519, 0.529):
        found, whole = as_system(system(0, 1, 1, dt=0), 0.01, delay=delay), int(delay * 100)
        first = dense_enclosure(found).A[whole : whole + 1, whole - 1 : whole]
        assert holds(first, decimal((whole + 1) / 100) - decimal(delay))


def test_tustins_rule_holds_the_decimal_sample_time():
    """Near the pole that it sends to infinity, the rule magnifies the rounding of dt."""
    for dt in unlucky_decimals(40):
        step = exact(pole := 2.002 / dt) * decimal(dt) / 2
        assert holds(
            dense_enclosure(as_system(system(pole, 1, 1, dt=0), dt, method="tustin")).A, (1 + step) / (1 - step)
        )


@pytest.mark.parametrize("hertz", [0.1, 49.9, 49.97])
def test_prewarping_holds_the_true_tangent(hertz):
    omega = 2 * arb.pi() * decimal(hertz)
    found = as_system(system(0, 1, 1, dt=0), 0.01, method="tustin", prewarp_hz=hertz)
    assert holds(dense_enclosure(found).D, (omega / 200).tan() / omega)


def test_a_large_model_is_not_cut_where_only_a_radius_links_it():
    radius = np.zeros((201, 201))
    radius[-1, 0] = 1
    found = as_system(system(ball(np.zeros((201, 201)), radius), np.ones((201, 1)), np.ones((1, 201)), dt=0), 0.5)
    assert holds(dense_enclosure(found).A[-1:, :1], exact(0.5))


@pytest.mark.parametrize(
    "radius", [[[0, 0.1], [0.1, 0]], [[0.1, 0.01], [0.01, 0]], [[0, 0.01], [0.01, 0.1]]], ids=["links", "own", "other"]
)
def test_a_partial_fraction_holds_the_pole_of_every_corner(radius):
    given = system(ball(np.diag([1.5, 0.5]), radius), [[1], [0]], [[0, 1]])
    part, _ = split(given, Undamped())
    for corner in corner_systems(given):
        (a, b), (c, d) = corner.A
        gap = ((a - d) ** 2 + 4 * b * c).sqrt()
        assert holds_response(part, Exact(ONE * (a + d + gap) / 2, ONE, ONE * c / gap, ZERO))


def test_a_partial_fraction_does_not_trust_the_schur_form(monkeypatch):
    tilt = np.array([[1.01, 0], [0.01, 1]])
    spoil(monkeypatch, scipy.linalg, "schur", lambda found: (found[0], found[1] @ tilt, found[2]))
    part, rest = split(system([[1.5, 1], [0, 0.5]], [[0], [1]], [[1, 0]]), Undamped())
    assert holds_response(part, Exact(1.5 * ONE, ONE, ONE, ZERO))
    assert holds_response(rest, Exact(0.5 * ONE, ONE, -ONE, ZERO))


def test_a_pole_that_may_be_outside_its_disc_is_not_split_off():
    with pytest.raises(np.linalg.LinAlgError):
        split(system(ball(np.diag([1.5, 0.5]), np.diag([0.2, 0])), [[1], [1]], [[1, 1]]), Disc(1.5, 0.1))


@pytest.mark.parametrize(
    ("C", "D"), [(ball(0.25, 0.01), 0.5), (0.25, ball(0.5, 0.1)), (0.25, ball(0, 0.1))], ids=["C", "D", "D around 0"]
)
def test_the_closed_loop_holds_every_plant_and_controller(C, D):
    G, K = system(0.25, 1, C, D), system(0.25, 1, 0.25, 0.5)
    found = interconnect(G, K).M[[0, 2], 2:]
    assert all(holds_response(found, closed_loop(*pair)) for pair in product(corner_systems(G), corner_systems(K)))


def test_a_loop_that_may_be_ill_posed_is_refused():
    with pytest.raises(InputError, match="ill-posed"):
        interconnect(system(0.25, 1, 0.01, ball(-0.9, 0.2)), 1)


def test_the_estimate_holds_the_feedthrough_that_it_takes_for_zero():
    loop = loop_of(interconnect(system(0.25, 1, 0.25, 1), 1)).with_estimator(system(0.25, 1, 0.25))
    assert holds(dense_enclosure(loop.path("r", "w")).D, exact(0.5))
