"""What a user meets at a prompt: reprs, a trace as a table and a figure, and the errors of a first attempt."""

import functools
import subprocess
import sys
from types import SimpleNamespace

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest

from afdr_core import (
    RLS,
    Chirp,
    Corners,
    Disturbance,
    Draws,
    Fixed,
    InputError,
    Measured,
    Parameter,
    Resonant,
    SafeController,
    certify,
    interconnect,
    simulate,
)
from tests.support import mimo_parts, tones

PLANT = control.tf([900], [1, 900])
LOOP = interconnect(PLANT, 0, dt=1e-3, injection="input")
LEARNER, D, GAIN = RLS(2, initial_covariance=1), np.ones(50), {"gain": Parameter(1, percent=5)}


class Idle:
    taps = 1

    def start(self, shape, beta):
        return lambda regressors, w_hat: np.zeros(shape)


@pytest.fixture(scope="module")
def trace():
    yield simulate(interconnect(*mimo_parts(), injection="input"), LEARNER, tones(40, 2), beta=0.5)
    plt.close("all")


def test_a_trace_as_a_table(trace):
    table = trace.to_pandas()
    assert list(table)[:5] == ["t", "d[0]", "d[1]", "y[0]", "y[1]"]
    assert np.array_equal(table.t, trace.t)
    for name in ("d", "y", "u", "r", "w_hat", "q"):
        assert np.array_equal(table.filter(regex=rf"^{name}\["), getattr(trace, name))


def test_a_trace_is_drawn_on_a_figure_that_pyplot_can_show(trace):
    figure = trace.plot()
    assert figure is plt.gcf()
    for panel, signal in zip(figure.axes, (trace.y, trace.r), strict=True):
        assert np.array_equal(panel.lines[0].get_xdata(), trace.t)
        assert np.array_equal([line.get_ydata() for line in panel.lines], signal.T)


@pytest.mark.parametrize(("panels", "lines"), [(1, [2]), (2, [2, 3])])
def test_a_trace_is_drawn_on_given_axes(trace, panels, lines):
    figure, ax = plt.subplots(panels)
    assert trace.plot(ax=ax) is figure is plt.gcf()
    assert [len(panel.lines) for panel in figure.axes] == lines
    with pytest.raises(InputError, match="ax: got <Figure>; give one matplotlib Axes"):
        trace.plot(figure)


def test_the_core_imports_neither_pandas_nor_matplotlib():
    script = "import sys, afdr_core; print({'pandas', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (Fixed(PLANT), "Fixed(system=<TransferFunction>)"),
        (Disturbance(recording=D, repeat=True), "Disturbance(recording=<ndarray of shape (50,)>, repeat=True)"),
        (Measured([1] * 900, [1j]), "Measured(hz=[1, 1, 1, 1, 1, 1, ...], response=[1j])"),
        (Chirp(2, start_hz=1, end_hz=3), "Chirp(amplitude=2, start_hz=1, end_hz=3)"),
        (
            Corners(lambda gain: gain, GAIN),
            "Corners(plant=<function>, parameters={'gain': Parameter(nominal=1, percent=5)})",
        ),
        (SafeController(LOOP, Idle(), 2), "SafeController(<Idle>, beta=2)"),
        (
            simulate(LOOP, Idle(), D, beta=1, switch_on=0.01, divergence_ratio=0.5),
            "Trace(steps=1, std_before=inf, diverged_at=0, peak=1)",
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_reprs_are_short(value, text):
    assert repr(value) == text


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: simulate(PLANT, LEARNER, D, beta=1), r"loop: .*interconnect\(plant, controller\)"),
        (lambda: simulate(LOOP, RLS, D, beta=1), r"learner: got the class RLS, .* such as RLS\(taps=8\)"),
        (lambda: simulate(LOOP, Idle, D, beta=1), "learner: got the class Idle, not an instance"),
        (lambda: SafeController(LOOP, SimpleNamespace(taps=1, start=lambda shape: 0), 1), r"start\(shape, beta\)"),
        (lambda: SafeController(LOOP, SimpleNamespace(taps=1, start=lambda *_: None), 1), "start: got None; return"),
        (lambda: simulate(LOOP, LEARNER, D[None], beta=1), r"d: has shape \(1, 50\); transpose it"),
        (lambda: simulate(LOOP, LEARNER, np.ones((50, 2)), beta=1), r"d: has shape \(50, 2\); give a row per step"),
        (lambda: simulate(LOOP, LEARNER, PLANT, beta=1), "d: got <TransferFunction>; give an array"),
        (lambda: simulate(LOOP, LEARNER, D, beta=D), r"beta: got <ndarray of shape \(50,\)>; give a finite number"),
        (lambda: SafeController(LOOP, LEARNER, 1).step(None), "y: got None; give an array"),
        (lambda: Resonant(damping=[0.1, [0.2, 0.3]]), r"damping\[1\]: got \[0.2, 0.3\]"),
        (lambda: Draws(PLANT, GAIN, 3), "plant: got <TransferFunction>; give a function that takes gain by name"),
        (lambda: Corners(lambda k: k * PLANT, GAIN), "plant: got <function>; give a function that takes gain"),
        (lambda: certify(LOOP, measured=[Measured([1, 2], [[1j], [1, 2]])]), "response: .* rows of equal length"),
    ],
)
def test_a_mistake_is_told_with_its_fix(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_what_can_be_called_as_needed_is_not_refused():
    class Static:
        taps, start = 1, Idle().start

    def plant(gain, pole):
        return control.tf([gain * pole], [1, pole])

    wrapped = functools.wraps(plant)(lambda gain: plant(gain, 900))
    assert np.array_equal(simulate(LOOP, Static, D, beta=1).y[:, 0], D)
    assert certify(LOOP, true_plants=Corners(wrapped, GAIN)).beta_star == pytest.approx(20)
