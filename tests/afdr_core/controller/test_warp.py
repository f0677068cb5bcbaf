"""The warped FIR filter, against all-pass filters from SciPy and python-control."""

import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from afdr_core import NLMS, OGD, RLS, ConstrainedRLS, InputError, SafeController, as_system, interconnect
from afdr_core.controller.basis import DelayLine
from afdr_core.model.interconnection import loop_of
from afdr_core.simulation.frozen_loop import frozen_radius
from afdr_core.systems.responses import respond
from tests.support import as_control, mimo_parts, response, tones


def taps_of(signal, taps, warp):
    """Return the window at each step, by filtering along time."""
    chain = [signal]
    for _ in range(taps - 1):
        chain.append(lfilter([-warp, 1], [1, -warp], chain[-1], axis=0))
    return np.hstack(chain)


@given(st.integers(1, 9), st.integers(1, 3), st.floats(-0.99, 0.99))
def test_the_delay_line_is_a_chain_of_all_passes(taps, channels, warp):
    signal, line = tones(60, channels), DelayLine(taps, warp)
    step, expected = line.start(channels), pytest.approx(taps_of(signal, taps, warp), abs=1e-12)
    assert np.array([step(each) for each in signal]) == expected
    assert respond(line.system(channels, dt=1), signal) == expected


@pytest.mark.parametrize("warp", [-0.5, 0.8])
def test_warped_rls_is_batch_least_squares(warp):
    loop, w = interconnect(*mimo_parts(), injection="input"), tones(50, 2)
    windows = taps_of(w, 3, warp)
    effects = [response(as_control(loop.T), np.outer(tap, unit)).ravel() for unit in np.eye(3) for tap in windows.T]
    exact = scipy.linalg.lstsq(np.vstack([np.transpose(effects), np.eye(18) / 2]), np.r_[-w.ravel(), np.zeros(18)])[0]
    controller = SafeController(loop, RLS(3, initial_covariance=4, warp=warp), np.inf)
    commands = [controller.step_from_estimate(each) for each in w]
    assert controller.theta.ravel() == pytest.approx(exact, abs=1e-9)
    assert commands[-1] == pytest.approx(controller.theta @ windows[-1])


def test_the_peak_filter_goes_by_the_samples_and_not_by_the_warped_taps():
    """A step down brings the second tap to 1 + 2·warp times the input's peak, and a lull lets the taps ring on."""
    w = np.r_[np.ones(100), -np.ones(100), np.zeros(20)][:, None]
    assert np.abs(taps_of(w, 4, 0.9)).max() > 2.7
    loop = interconnect(control.tf(1e-3, [1, 0], 1), 0, injection="input")
    controller = SafeController(loop, RLS(4, initial_covariance=1e9, warp=0.9), beta=0.5)
    r = np.abs([controller.step_from_estimate(each) for each in w])
    assert r.max() == 0.5
    assert r[202] == 0.5 and not r[203:].any()


def test_the_frozen_loop_has_the_poles_of_the_warped_filter():
    G, K, delta = (control.ss(control.tf(gain, [1, -pole], 1)) for gain, pole in [(0.5, 0.5), (0.2, 1), (0.1, -0.3)])
    section, theta = control.ss(control.tf([-0.7, 1], [1, -0.7], 1)), np.array([[30.0, -55, 26]])
    fir = theta[0, 0] + section * (theta[0, 1] + theta[0, 2] * section)
    poles = control.feedback(control.feedback((G + delta) * K) - control.feedback(G * K), fir, sign=1).poles()
    found = frozen_radius(loop_of(interconnect(G, K)), as_system(delta), theta, DelayLine(3, 0.7))
    assert 1 < found == pytest.approx(np.abs(poles).max())


@pytest.mark.parametrize("kind", [RLS, ConstrainedRLS, OGD, NLMS])
@pytest.mark.parametrize("warp", [1, -1, np.nan, "0.8"])
def test_a_warp_outside_the_unit_circle_is_refused(kind, warp):
    with pytest.raises(InputError, match="warp"):
        kind(4, warp=warp)
