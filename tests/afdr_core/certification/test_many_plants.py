"""The quick way to prove many small loops, and the results that are kept of many plants."""

from dataclasses import replace

import numpy as np
import pytest

from afdr_core import Channels, EnergyFilter, System, as_system, certify, interconnect
from afdr_core.certification import many_plants
from afdr_core.model.interconnection import loop_of
from afdr_core.systems.conversion import from_entries
from afdr_core.trusted.peak_certificate import ShortResponses, block_norms, commuted_norm
from afdr_core.trusted.realisation import from_impulse
from afdr_core.trusted.sample_limits import SampleLimits, _peak_gain
from afdr_core.trusted.state_space import ImpulseResponse
from tests.rigs import CHANNELS, rig_parts
from tests.support import random_system, room

LAG = System(0.5, 1, 0.5, 0, 1)


def siso(**options):
    return interconnect(LAG, 0.4, **options), System(0.6, 1, 0.45, 0, 1)


def hybrid():
    model, unit, K = rig_parts()
    return interconnect(model, K, channels=CHANNELS, structure="hybrid"), as_system(unit)


@pytest.mark.filterwarnings("ignore:channels")
@pytest.mark.parametrize(
    "make",
    [siso, hybrid, lambda: siso(injection="input", form="output_multiplicative", weight=replace(LAG, D=[[2]]))],
    ids=["plain", "hybrid", "weighted"],
)
def test_short_responses_give_the_norms_of_m(make):
    nominal, plant = make()
    loop = loop_of(nominal).around(plant)
    (upper, commuted), slow = ShortResponses(loop_of(nominal))(loop), block_norms(loop, 1e-14)
    for target in "usy":
        assert (slow.lower[target] <= upper[target]).all() and upper[target] == pytest.approx(slow.upper[target])
    assert np.isnan(commuted) if loop.n_s > 1 else commuted == pytest.approx(commuted_norm(loop, 1e-14))


def test_short_responses_hold_their_tails_and_refuse_what_is_not_short():
    nominal = loop_of(interconnect(System(0.99, 1, 0.01, 0, 1), 0, injection="input"))
    short = ShortResponses(nominal)
    upper, _ = short(nominal.around(System(0.995, 1, -0.005, 0, 1)))
    assert upper["y"][0, 1] >= 1 and upper["s"][0, 1] >= 2
    assert short(nominal.around(System(0, 1, -1, 0, 1)))[0]["s"][0, 1] >= 2
    assert short(nominal.around(System(0.99999, 1, 1e-5, 0, 1))) is None
    assert short(nominal.around(System(np.diag([0.5, 1.1]), [1, 0], [1, 0], 0, 1))) is None


@pytest.mark.parametrize("filter", [None, EnergyFilter()], ids=["peak", "energy"])
def test_what_is_kept_on_disk_serves_only_the_very_same_problem(filter, monkeypatch, tmp_path):
    monkeypatch.setattr(many_plants, "MANY", 3)
    monkeypatch.setenv("AFDR_CACHE_DIR", str(tmp_path))
    plants, blocks = [random_system(np.random.default_rng(i), 2, 1, 1, feedthrough=False) for i in range(3)], []

    def mapper(task, given):
        blocks.extend(given)
        return [(block, task(block)) for block in reversed(given)]

    def limits(plants=plants, gain=0.1, delta=0.01):
        blocks.clear()
        with many_plants.proving_with(mapper):
            loop = interconnect(replace(LAG, dt=plants[0].dt), gain)
            return certify(loop, delta, true_plants=plants, filter=filter).plants

    first = limits()
    assert blocks and limits() == first and not blocks
    for changes in [{"plants": plants[::-1]}, {"gain": 0.11}, {"delta": 0.02}]:
        assert limits(**changes) != first
    for file in tmp_path.glob("proofs-*"):
        content = file.read_bytes()
        file.write_bytes(content[:69] + bytes([content[69] ^ 16]) + content[70:])
    assert limits() == first and blocks
    monkeypatch.setattr(many_plants, "MANY", 100)
    assert limits() == first


def test_near_the_edge_a_limit_is_pursued_only_as_far_as_it_matters():
    """Δ = -g/z leaves the inner loop with a pole at g, and so the limit (1 - g)/g."""
    limits, asked = SampleLimits(loop_of(interconnect(System(0, 1, 1e-9, 0, 1), 1))), []

    def deltas(indices, lags):
        asked.append(lags)
        return ImpulseResponse(-np.eye(1, lags, 1)[None, None], np.zeros(1))

    def limit(g, betas):
        asked.clear()
        return limits(deltas, np.array([[g]]), betas).item()

    assert 0.9e-3 < limit(0.999, [0.9e-3]) <= 0.001 / 0.999 and max(asked) > 1024
    assert limit(0.999, [1]) <= 0.001 / 0.999 and max(asked) == 1024
    assert limit(1, [1e-30]) == 0 and max(asked) == 1024


def test_a_long_responses_peak_is_found_between_the_coarse_frequencies():
    """The higher of two tones falls between the coarse grid's points, and the lower one on a point."""
    k = np.arange(4096)
    for offset in (0.125, 0.09):
        taps = np.cos(2 * np.pi * (700 + offset) * k / 4096) + 0.99 * np.cos(2 * np.pi * 1500 * k / 4096)
        assert 1 <= _peak_gain(taps[None, None]) / np.abs(np.fft.rfft(taps, 2**20)).max() < 1.002


@pytest.mark.filterwarnings("error", "ignore:channels")
def test_a_path_that_is_zero_is_not_called_loose():
    paths = [
        [from_impulse(room(256, 1), 1), from_impulse(room(256), 1)],
        [from_impulse([0, 1], 1), from_impulse([0], 1)],
    ]
    loop = interconnect(from_entries(paths), 0, injection="input", channels=Channels(disturbances=[1], references=[2]))
    assert certify(loop, 0.02).beta_star > 1e100
