"""The diagnosis of filtered-x convergence, against the phase of a delay and the eigenvalues of a matrix."""

import control
import numpy as np
import pytest

from afdr_core import Channels, EnergyFilter, Measured, certify, interconnect

DT = 0.01
pytestmark = pytest.mark.filterwarnings("ignore:channels", "ignore:.* its phase is typically")


def rig(secondary, lag=1):
    """The first input is the noise, which the last output measures. `secondary` is a matrix, after `lag` samples."""
    n = len(secondary := np.atleast_2d(secondary))
    gains = np.block([[np.ones((n, 1)), secondary], [np.ones((1, 1)), np.zeros((1, n))]])
    lines = [control.ss(control.tf([1], [1] + [0] * each, DT)) for each in [1] + [lag] * n]
    return control.ss([], [], [], gains, DT) * control.append(*lines)


def bands(model, structure="feedforward", **plants):
    channels = Channels(disturbances=[1], references=[model.noutputs])
    loop = interconnect(model, 0, injection="input", channels=channels, structure=structure)
    return certify(loop, filter=EnergyFilter(1), **plants).filtered_x_fails_hz


def test_an_extra_delay_fails_where_its_phase_passes_a_right_angle():
    hz = np.arange(0.25, 50, 0.5)
    unit = Measured(hz, np.moveaxis(rig(1, lag=2)(np.exp(2j * np.pi * hz * DT)), -1, 0))
    with pytest.warns(
        UserWarning, match=r"cannot converge on late \(12.\d+ to 37.\d+ Hz\), unit \(25.25 to 49.75 Hz\)"
    ):
        found = bands(rig(1), true_plants={"strong": rig(9), "late": rig(1, lag=3)}, measured={"unit": unit})
    assert found["strong"] == [] and found["late"] == [pytest.approx((12.5, 37.5), abs=0.1)]
    assert bands(rig(1), "feedback", true_plants=[rig(-1)]) == {}


def test_several_channels_go_by_the_eigenvalues():
    """The sensors' coupling is so strong that the symmetric part is indefinite, but the eigenvalues are both 1."""
    plants = {"coupled": rig([[1, 9], [0, 1]]), "one reversed": rig([[1, 0], [0, -1]])}
    with pytest.warns(UserWarning, match="cannot converge on one reversed"):
        assert bands(rig(np.eye(2)), true_plants=plants) == {"coupled": [], "one reversed": [pytest.approx((0, 50))]}
