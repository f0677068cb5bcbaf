import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from afdr_core import (
    FIR,
    Chirp,
    Disturbance,
    Fixed,
    FrequencyStep,
    InputError,
    Rational,
    Resonant,
    TimeVarying,
    Tone,
)
from afdr_core.model import disturbance as disturbances
from afdr_core.model.uncertainty import validated
from afdr_core.simulation.sampling import Sampler, Scenario
from tests.support import PAPER_DELTA

DT = 0.01
NOISE = Disturbance(noise_std=1)
FAMILIES = [
    Rational(),
    Rational(1),
    Rational(5, pole_radius=0.99),
    FIR(5),
    Resonant((5, 20), modes=2, damping=(0.03, 0.1)),
    TimeVarying(),
]


def sampler(family=None, size=(1, 1), disturbance=NOISE, steps=50, seed=0):
    disturbance = disturbances.validated(disturbance, size[0], steps, DT)
    signal = disturbances.repeatable_part(disturbance, size[0], steps, DT)
    return Sampler(validated(family or Rational(), size, DT), [Scenario("", disturbance, signal, DT)], seed)


def summed_norms(shapes, steps=4000):
    x, total = shapes.B, 0
    for _ in range(steps):
        total, x = total + np.abs(shapes.C @ x).sum(axis=2), shapes.A @ x
    return total.max(axis=1)


@pytest.mark.parametrize("size", [(1, 1), (2, 3)])
@pytest.mark.parametrize("family", FAMILIES)
def test_every_delta_has_norm_one_and_never_more(family, size):
    samples = sampler(family, size).draw(range(60))
    norms = summed_norms(samples.shapes)
    assert norms.max() <= 1
    assert norms.min() > 1 - 1e-9
    assert 0 <= samples.radii.min() < samples.radii.max() <= 1
    assert (np.abs(samples.shapes.C @ samples.shapes.B) > 0).all()  # full block


def test_a_fixed_delta_is_scaled_to_norm_one():
    samples = sampler(Fixed(PAPER_DELTA)).draw(range(2))
    assert (summed_norms(samples.shapes) * samples.radii).tolist() == pytest.approx([1, 1], rel=1e-12)


@given(st.sampled_from(FAMILIES), st.integers(0, 2**63 - 1), st.integers(0, 10**9), st.integers(0, 18))
def test_a_sample_does_not_depend_on_its_block(family, seed, start, index):
    source = sampler(family, (2, 1), seed=seed)
    many, one = source.draw(range(start, start + 19)), source.draw(range(start + index, start + index + 1))
    for whole, single in zip([*many.shapes, many.radii, many.d], [*one.shapes, one.radii, one.d], strict=True):
        assert (whole[index] == single[0]).all()


def follows(values, distribution):
    return stats.kstest(values, distribution.cdf).pvalue > 1e-3


def test_the_default_familys_distribution():
    samples = sampler().draw(range(4000))
    poles = np.linalg.eigvals(samples.shapes.A)
    real = poles[:, 0].imag == 0
    assert stats.binomtest(real.sum(), len(real)).pvalue > 1e-3
    assert follows(poles[real].real.ravel(), stats.uniform(-0.95, 1.9))
    assert follows(np.abs(poles[~real, 0] / 0.95) ** 2, stats.uniform())
    assert follows(np.abs(np.angle(poles[~real, 0])), stats.uniform(0, np.pi))
    assert follows(np.arctan2(*samples.shapes.C[:, 0].T), stats.uniform(-np.pi, 2 * np.pi))
    assert follows(samples.radii, stats.uniform())


def test_fir_is_uniform_in_the_ball():
    samples = sampler(FIR(3), (2, 1)).draw(range(3000))
    ours = samples.shapes.C * samples.radii[:, None, None]
    cube = np.random.default_rng(0).uniform(-1, 1, (200_000, 2, 3))
    accepted = cube[np.abs(cube).sum(axis=2).max(axis=1) <= 1]
    for feature in (
        lambda c: c[:, 0, 0],
        lambda c: c[:, 1, 2] * c[:, 1, 0],
        lambda c: np.abs(c).sum(axis=2).min(axis=1),
    ):
        assert stats.ks_2samp(feature(ours), feature(accepted)).pvalue > 1e-3
    assert (sampler(FIR(3, placement="boundary")).draw(range(5)).radii == 1).all()


def test_resonant_modes_lie_in_their_band():
    poles = np.log(np.linalg.eigvals(sampler(Resonant((5, 20))).draw(range(1000)).shapes.A)[:, 0]) / DT
    assert follows(np.abs(poles) / (2 * np.pi), stats.uniform(5, 15))
    assert follows(-poles.real / np.abs(poles), stats.loguniform(0.005, 0.05))


def test_time_varying_signs_flip_at_the_stated_rate():
    signs = sampler(TimeVarying(dwell=0.2), steps=2000).draw(range(50)).signs
    assert set(np.unique(signs)) == {-1, 1}
    assert (np.diff(signs, axis=1) != 0).mean() == pytest.approx(DT / 0.2, rel=0.05)


def test_sinusoids():
    t = np.arange(301) * DT
    terms = Disturbance(
        tones=[Tone([1, 0], hz=2, phase=0.3)],
        chirps=[Chirp([0, 2], start_hz=1, end_hz=9)],
        frequency_steps=[FrequencyStep([3, 0], start_rad_per_s=4, end_rad_per_s=7, at=1)],
    )
    step = 3 * np.sin(np.where(t < 1, 4 * t, 4 + 7 * (t - 1)))
    exact = np.column_stack([np.sin(4 * np.pi * t + 0.3) + step, 2 * scipy.signal.chirp(t, 1, 3, 9, phi=-90)])
    assert sampler(size=(2, 1), disturbance=terms, steps=301).records(range(9)) == pytest.approx(exact[None])


def test_coloured_and_shared_noise():
    white = sampler().records(range(3))
    colour = Disturbance(noise_std=2, noise_filter=control.tf([1, 0], [1, -0.9], DT))
    assert sampler(disturbance=colour).records(range(3)) == pytest.approx(
        scipy.signal.lfilter([2], [1, -0.9], white, axis=1)
    )
    assert (sampler(disturbance=Disturbance(noise_std=1, shared_noise=True)).records(range(7, 9)) == white[:1]).all()
    assert (sampler(FIR()).records(range(3)) == white).all()
    assert (white[0] != white[1]).all()


def test_a_tone_above_nyquist_is_warned_of():
    with pytest.warns(UserWarning, match=r"tones\[0\]: 70 Hz .* aliases to 30 Hz"):
        sampler(disturbance=Disturbance(tones=[Tone(1, hz=70)]))


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (control.tf([1, 0], [1, 0.5], DT), "strictly proper"),
        (control.tf([1], [1, -2], DT), "pole at z = 2"),
        (0, "is zero"),
    ],
)
def test_bad_fixed_delta(system, message):
    with pytest.raises(InputError, match=message):
        sampler(Fixed(system))
