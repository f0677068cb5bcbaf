import control
import mpmath
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from afdr_core import InputError, System, as_system, certify, interconnect
from afdr_core.simulation.kernel.forms import modal_form
from afdr_core.systems.conversion import from_entries
from afdr_core.systems.responses import frequency_response, respond
from afdr_core.trusted.realisation import flexible_mode, from_polynomials, from_roots
from afdr_core.trusted.shared_poles import add_sharing_poles
from afdr_core.trusted.state_space import parallel
from tests.support import random_system, response, s

POINTS = np.exp(1j * np.linspace(0.01, 3, 25))


def test_the_hold_and_tustin_agree_with_python_control():
    model = (s + 3) / (s**2 + 2 * s + 90)
    for ours, theirs in [
        ({}, {}),
        ({"method": "tustin"}, {"method": "bilinear"}),
        ({"method": "tustin", "prewarp_hz": 4}, {"method": "bilinear", "prewarp_frequency": 8 * np.pi}),
    ]:
        found = frequency_response(as_system(model, 0.05, **ours), POINTS).ravel()
        assert found == pytest.approx(model.sample(0.05, **theirs)(POINTS))


@pytest.mark.parametrize("delay", [0.1, 0.3, 0.04, 0.27])
@pytest.mark.filterwarnings("ignore:a delay of .* samples acts as")
def test_a_delay_gives_the_exact_step_response(delay):
    t = np.arange(30) * 0.1 - delay
    exact = np.where(t > -1e-9, 1.5 - 0.5 * np.exp(-2 * t), 0)
    found = respond(as_system((s + 3) / (s + 2), 0.1, delay=delay), np.ones((30, 1)))
    assert found.ravel() == pytest.approx(exact)


def test_a_discrete_model_cannot_be_delayed_by_part_of_a_sample():
    with pytest.raises(InputError, match="whole number of samples"):
        as_system(control.tf([1], [1, 0], 0.1), delay=0.15)


@given(st.integers(0, 10**6), st.lists(st.integers(0, 3), min_size=4, max_size=4), st.sampled_from([0, 0.1]))
def test_zeros_poles_and_gain(seed, counts, dt):
    rng = np.random.default_rng(seed)

    def roots(real, pairs):
        upper = rng.normal(size=pairs) + 1j * rng.normal(size=pairs)
        return np.r_[rng.normal(size=real).round(), upper, upper.conj()]

    zeros, poles = sorted([roots(*counts[:2]), roots(*counts[2:])], key=len)
    exact = [-3 * np.prod(point - zeros) / np.prod(point - poles) for point in POINTS]
    assert frequency_response(from_roots(zeros, poles, -3, dt), POINTS).ravel() == pytest.approx(exact, rel=1e-8)


@pytest.mark.extended
@pytest.mark.parametrize("form", ["modes", "roots", "polynomials", "python-control"])
def test_a_lightly_damped_plant_of_order_30(form):
    omegas, dt = 2 * np.pi * np.geomspace(40, 3000, 15), 1e-4
    poles = [w * complex(-0.005, sign * (1 - 0.005**2) ** 0.5) for w in omegas for sign in (1, -1)]
    modes = parallel([flexible_mode(w, 0.005, np.array([w**2]), np.ones(1)) for w in omegas])
    with mpmath.workdps(80):
        factors = [np.array([mpmath.mpf(1), 0.01 * mpmath.mpf(w), mpmath.mpf(w) ** 2]) for w in omegas]
        num, den = np.zeros(1, dtype=object), np.ones(1, dtype=object)
        for factor in factors:
            num, den = np.polyadd(np.convolve(num, factor), factor[2] * den), np.convolve(den, factor)
        zeros = np.array(mpmath.polyroots(list(num[:1:-1]), maxsteps=500, extraprec=400, asc=True), dtype=complex)
    zeros = np.r_[zeros[zeros.imag > 0], zeros[zeros.imag > 0].conj()]
    num, den = num.astype(float), den.astype(float)
    model = {
        "modes": modes,
        "roots": from_roots(zeros, poles, num[2], 0),
        "polynomials": from_polynomials(num, den, 0),
        "python-control": control.tf(num, den),
    }[form]
    points = np.exp(1j * dt * np.r_[omegas, 1.05 * omegas])
    # Held at dt, the term ρ/(s - p) becomes ρ(exp(p·dt) - 1)/(p(z - exp(p·dt))).
    exact = sum(abs(p) ** 2 / (2j * p.imag) * np.expm1(p * dt) / p / (points - np.exp(p * dt)) for p in poles)
    sampled = as_system(model, dt)
    assert frequency_response(sampled, points).ravel() == pytest.approx(exact, rel=1e-8)
    assert frequency_response(modal_form(sampled).system, points).ravel() == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("gain", [1, 1e-9, 1e9])
def test_an_integrator_shared_by_entries_is_realised_once(gain):
    G = control.tf([[[gain], [2 * gain]]], [[[1, 1, 0], [1, 3, 0]]])
    assert as_system(G, 0.01).states == 3
    assert 0 < certify(interconnect(G, [[1 / gain], [1 / gain]], 0.01), 0.01 * gain).beta_star < np.inf


def test_shared_double_integrators_and_unstable_poles():
    den = np.polymul([1, 0, 0], [1, -2])
    column = control.tf([[[1, 1]], [[3, 0.5, 1]]], [[den], [den]])
    merged = as_system(column, 1e-3)
    exact = [control.ss(column[i, 0]).sample(1e-3)(POINTS) for i in range(2)]
    assert merged.states == 3
    assert pytest.approx(np.array(exact), rel=1e-7) == frequency_response(merged, POINTS)[:, :, 0].T


def test_integrators_that_are_not_shared_are_kept():
    assert as_system(control.tf([[[1], [1]], [[1], [1.000001]]], [[[1, 0]] * 2] * 2), 0.01).states == 2
    assert as_system(control.tf([[[1], [0]], [[0], [1e-9]]], [[[1, 0]] * 2] * 2), 0.01).states == 2


@given(st.integers(0, 10**6), st.sampled_from([[1, 0], [1, 0, 0], [1, 0, 0, 0], [1, 0, 40], [1, -3], [1, -1, 9]]))
def test_a_matrix_keeps_the_true_number_of_shared_poles(seed, shared):
    rng = np.random.default_rng(seed)
    units, rank = np.outer(10 ** rng.uniform(-6, 6, 2), 10 ** rng.uniform(-6, 6, 3)), rng.integers(1, 3)
    gains = rng.normal(size=(2, rank)) @ rng.normal(size=(rank, 3))
    entries = [
        [
            unit * (gain * control.tf(1, shared) + 1 / (s**2 + 4 * s + rng.uniform(1e2, 1e4)))
            for unit, gain in zip(*row, strict=True)
        ]
        for row in zip(units, gains, strict=True)
    ]
    G = from_entries([[from_polynomials(each.num[0][0], each.den[0][0], 0) for each in row] for row in entries])
    assert G.states == rank * (len(shared) - 1) + 12
    points = 1j * np.geomspace(0.01, 100, 9)
    exact = np.moveaxis([[each(points) for each in row] for row in entries], -1, 0)
    assert frequency_response(G, points) / exact == pytest.approx(1, abs=1e-7)


def test_a_discrete_matrix_with_shared_double_integrators():
    den = np.poly([1, 1, 0.5])
    assert as_system(control.tf([[[1, 0.3], [2]]], [[den, np.poly([1, 1])]], 0.1)).states == 3


@pytest.mark.parametrize(("residue", "pole"), [(1e-5, 0.05), (1e-4, 0.01), (1e-9, 5), (1e-5, -1e-3), (1, 1e-6)])
def test_a_weak_pole_beside_integrators_is_never_dropped(residue, pole):
    rigid, weak = from_polynomials([10], [1, 0, 0], 0), from_polynomials([residue], [1, -pole], 0)
    poles = np.linalg.eigvals(add_sharing_poles([rigid, weak, rigid]).A)
    assert (len(poles), np.abs(poles - pole).min()) == (3, pytest.approx(0, abs=1e-12))


def test_a_pole_that_terms_cancel_is_kept():
    assert add_sharing_poles([from_polynomials([sign], [1, -2], 0) for sign in (1, -1)]).states == 2


def test_a_polynomial_that_cannot_hold_its_poles_is_warned_of():
    with pytest.warns(UserWarning, match="degree 14"):
        from_polynomials(*scipy.signal.butter(14, 0.05), 1)


def test_coefficients_are_in_powers_of_z_and_a_tiny_one_is_kept():
    assert respond(from_polynomials([1], [1, -0.5], 1), np.eye(3, 1)).ravel().tolist() == [0, 1, 0.5]
    assert from_polynomials([1], [1e-16, 1e-8, 1], 0).states == 2


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_the_modal_form_responds_like_the_original(seed, states):
    rng = np.random.default_rng(seed)
    system, inputs = random_system(rng, states, 2, 3, radius=0.98), rng.standard_normal((50, 3))
    form = modal_form(as_system(system))
    assert form.pairs == (states // 2 if states > 2 else 0)
    assert respond(form.system, inputs) == pytest.approx(response(system, inputs), abs=1e-8)


def test_the_modal_form_leaves_repeated_poles_together():
    den = np.poly([0.9, 0.9, 0.9, 0, 0, 0.3 + 0.6j, 0.3 - 0.6j, -0.5, -0.2])
    form, impulse = modal_form(from_polynomials([1, 2], den, 1)), np.eye(200, 1)
    assert 1 <= form.pairs <= 2
    assert respond(form.system, impulse).ravel() == pytest.approx(
        scipy.signal.dlsim(([1, 2], den, 1), impulse)[1].ravel(), abs=1e-7
    )


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        (([[1, 2]], 1, 1, 0), "A: .*square"),
        ((np.eye(2), [1, 2, 3], [1, 2], 0), "B: .*2 rows"),
        ((1, 1, [1, 2], 0), "C: "),
        ((1, 1, 1, [1, 2]), "D: "),
        ((np.nan, 1, 1, 0), "NaN"),
    ],
)
def test_bad_matrices(matrices, message):
    with pytest.raises(InputError, match=message):
        System(*matrices, 1)


@pytest.mark.parametrize("build", [System, control.ss])
def test_a_system_that_may_be_discrete_is_not_taken_for_continuous(build):
    model = build([[-1.5]], [[1]], [[1]], [[0]], None)  # stable in continuous time, and unstable in discrete time
    with pytest.raises(InputError, match="has dt=None"):
        as_system(model, 0.01)


def test_bilinear_is_tustins_rule():
    model = control.tf([1, 2], [1, 3, 5])
    ours = as_system(model, 0.1, method="bilinear", prewarp_hz=1).to_control()
    theirs = control.sample_system(model, 0.1, "bilinear", prewarp_frequency=2 * np.pi)
    assert ours.dt == 0.1
    assert ours(0.6 + 0.8j) == pytest.approx(theirs(0.6 + 0.8j))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_system_goes_to_python_control_and_back(dt):
    model = System([[0.5, 1], [0, -0.25]], np.eye(2), [1, 2], [3, 4], dt)
    assert model.to_control().dt == dt
    assert np.array_equal(as_system(model.to_control(), 0.1).A, as_system(model, 0.1).A)
    assert as_system([[1, 2]], 0.1).to_control().D.tolist() == [[1, 2]]


@pytest.mark.parametrize("model", [([1], [1, 2]), (1, [1, 2]), ([], [-1], 2), (np.eye(2), [[1], [0]], [[1, 0]], 0)])
def test_scipys_tuples_are_refused_with_the_fix(model):
    with pytest.raises(InputError, match=r"control\.tf\(num, den\)"):
        as_system(model, 0.1)


def test_a_tuple_that_is_also_a_matrix_is_still_a_gain_but_not_in_silence():
    with pytest.warns(UserWarning, match=r"2×2 static gain.*control\.tf"):
        assert as_system(([1, 0], [1, 2]), 0.1).D.tolist() == [[1, 0], [1, 2]]
