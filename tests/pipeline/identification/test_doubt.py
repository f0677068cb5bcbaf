"""What a measurement leaves open: its noise and its bands without data, from the estimate to the header."""

import json
from pathlib import Path

import control
import numpy as np
import pytest

from afdr_core import EnergyFilter, InputError, Measured, certify, interconnect
from pipeline import Results, export_c, fit_model, load_study, run
from pipeline.storage.manifest import read_manifest
from pipeline.storage.stores.catalogue import store_at
from tests import measured_rigs
from tests.measurements import HZ, MIRROR, at, held, logged, mode, noisy, s, write_rig
from tests.support import afdr, mimo_parts

pytestmark = pytest.mark.filterwarnings("ignore:.*(precision single|too sparse, too noisy|coherence is under)")
RECORD = {"file": "log.npz", "excitation": ["d"], "inputs": ["u"], "outputs": ["y"]}


def words(text):
    return " ".join(text.replace(" * ", " ").split())


def limit_on(loop, unit, weight=1):
    return certify(loop, filter=EnergyFilter(weight), measured=[unit]).measured[0]


@pytest.mark.parametrize("injection", ["reference", "input"])
def test_the_true_error_is_within_the_limit_however_the_noise_falls(injection):
    """The noise may hide the plant's error at any line. Without its variance, the limit is then often too high."""
    model, K = mimo_parts(feedthrough=False)
    loop, hz = interconnect(model, 5 * K, injection=injection), np.array([10.0, 20, 30, 40])
    truth = np.moveaxis(1.05 * model(np.exp(2j * np.pi * hz * 0.01)), -1, 0)
    exact, variance = limit_on(loop, Measured(hz, truth)).beta_limit, np.abs(0.02 * truth) ** 2
    rng, found = np.random.default_rng(0), []
    for _ in range(40):
        noise = np.sqrt(variance / 2) * (rng.normal(size=truth.shape) + 1j * rng.normal(size=truth.shape))
        found.append(limit_on(loop, Measured(hz, truth + noise, variance=variance)))
    assert all(0.2 * exact < each.beta_limit < exact for each in found) and any(
        each.bare_limit > exact for each in found
    )


def test_the_radius_for_one_channel_has_its_closed_form():
    loop = interconnect(MIRROR, held(20 / s))
    G, K = at(MIRROR).ravel(), at(held(20 / s)).ravel()
    radius = np.sqrt(1e-4 * np.log(100 * len(HZ))) * np.abs(K / (1 + G * K) ** 2)
    assert limit_on(loop, Measured(HZ, G, variance=np.full(len(HZ), 1e-4))).beta_limit == pytest.approx(
        1 / radius.max()
    )


def test_a_band_without_data_or_with_nothing_but_noise_has_the_assumed_error():
    loop, G = interconnect(MIRROR, 0, injection="input"), at(MIRROR).ravel()
    largest, is_kept = np.abs(G).max(), (HZ > 5) & ((HZ < 200) | (HZ > 250))
    gapped = limit_on(loop, Measured(HZ[is_kept], G[is_kept]))
    drowned = limit_on(loop, Measured(HZ, G, variance=np.where(is_kept, 0, 1e3)))
    for found in (gapped, drowned):
        assert found.assumed_hz == [(0, 5.5), (199.5, 250.5)] and found.assumed_error == pytest.approx(2 * largest)
        assert found.beta_limit == pytest.approx(0.5 / largest)
    assert limit_on(loop, Measured(HZ[is_kept], G[is_kept], unmeasured_gain=0.1)).beta_limit == pytest.approx(10)
    assert limit_on(loop, Measured(HZ, G)).assumed_hz == []
    W = certify(loop, filter=EnergyFilter(), measured=[Measured(HZ[is_kept], G[is_kept])]).weight.to_control()
    assert np.abs(at(W, np.linspace(199.5, 250.5, 999))).min() > 1.999 * largest > 10 * np.abs(at(W, np.array([60.0])))


def test_a_peak_of_the_model_between_two_lines_counts_as_error():
    ghost = held(0.01 * mode(100.25, 1e-5))
    found = limit_on(interconnect(MIRROR + ghost, 0, injection="input"), Measured(HZ, at(MIRROR)))
    assert (
        found.worst_hz == pytest.approx(100.25)
        and found.beta_limit < 1.01 / np.abs(at(ghost, np.array([100.25]))).item()
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variance": np.ones(3)}, "variance: has shape"),
        ({"variance": -HZ}, "at least 0"),
        ({"unmeasured_gain": -1}, "got -1"),
    ],
)
def test_bad_input(keys, message):
    with pytest.raises(InputError, match=message):
        limit_on(interconnect(MIRROR, 0, injection="input"), Measured(HZ, at(MIRROR), **keys))


@pytest.mark.extended
@pytest.mark.parametrize("kind", measured_rigs.KINDS)
def test_a_design_holds_on_the_mirror_that_was_measured(kind):
    verdict = measured_rigs.judged(0, kind)
    assert verdict.loop_gain < 1 and not verdict.rls_diverges


@pytest.mark.extended
def test_it_does_not_hold_if_the_band_without_data_is_trusted():
    assert any(measured_rigs.judged(seed, "up to 450 Hz", unmeasured_gain=0).loop_gain > 1 for seed in range(3))


def test_the_fit_says_what_it_assumes_and_what_to_measure_and_so_does_the_header():
    is_kept = HZ > 20
    np.savez("high.npz", hz=HZ[is_kept], response=at(MIRROR)[is_kept], variance=np.full(is_kept.sum(), 1e-6))
    said = words(afdr("fit", write_rig(20 / s, {"file": "high.npz", "unmeasured_gain": 0.7})).stdout)
    assumed = "from 0 to 20.5 Hz. The model's error there is ASSUMED to be at most 0.7."
    assert assumed in said and "holds 100% of the disturbance's power. Excite it" in said and "did not see" in said
    study = load_study("rig-fitted.yaml")
    export_c(study, 0.5, "c")
    assert assumed in words(Path("c/afdr.h").read_text()) and "99% confidence" in words(Path("c/afdr.h").read_text())
    with pytest.raises(InputError, match=r"within the measured lines, but not once .* measure again with less noise"):
        export_c(study, 5, "c")
    study.save("saved.yaml")
    assert load_study("saved.yaml").certify()[0].measured[0].beta_limit == pytest.approx(
        study.certify()[0].measured[0].beta_limit
    )


def test_the_advised_excitation_removes_the_advice():
    def advice(excitation):
        np.savez("noisy.npz", hz=HZ, response=at(MIRROR), variance=np.abs(0.2 * at(MIRROR) / excitation) ** 2)
        plant = {"discrete": {name: getattr(MIRROR, name).tolist() for name in "ABCD"}}
        write_rig(20 / s, {"file": "noisy.npz"}, plant=plant, filter={"kind": "energy"})
        return json.loads(afdr("certify", "rig.yaml", "--json").stdout)["advice"]

    (words,) = advice(1)
    factor = float(words.split("that band ")[1].split()[0])
    assert 2 < factor < 4 and not advice(factor)


def test_the_assumed_error_is_not_small_just_because_the_loops_own_band_was_missed():
    loop, is_kept = interconnect(MIRROR, held(20 / s)), HZ > 300
    assert np.abs(at(loop.T.to_control(), HZ[is_kept])).max() < 0.1
    assert limit_on(loop, Measured(HZ[is_kept], at(MIRROR)[is_kept])).assumed_error >= 1.99


def test_the_error_on_unseen_data_is_the_noise_for_a_good_model_and_more_for_a_poor_one():
    np.savez("log.npz", **(log := logged(MIRROR, held(20 / s), 20_000, excitation=10)))
    noise = (log["y"] - control.forced_response(MIRROR, U=log["u"]).outputs).std() / log["y"].std()
    good = fit_model(write_rig(20 / s, RECORD)).units
    assert good.unseen_error[0] == pytest.approx(noise, rel=0.1) == good.unseen_noise[0]
    with pytest.warns(UserWarning, match="misses data that it has not seen by"):
        assert fit_model("rig.yaml", order=2).units.unseen_error[0] > 1.5 * noise


def test_a_tone_in_the_record_is_not_held_against_the_model():
    log = logged(MIRROR, held(20 / s), 20_000, excitation=10)
    np.savez("log.npz", **log)
    clean = fit_model(write_rig(20 / s, RECORD)).units.unseen_error[0]
    np.savez("log.npz", **log | {"y": log["y"] + log["y"].std() * np.sin(2 * np.pi * 0.0501 * np.arange(20_000))})
    assert fit_model("rig.yaml").units.unseen_error[0] < 2 * clean


def test_a_model_that_fits_noise_does_worse_on_unseen_lines_than_on_its_own():
    np.savez("few.npz", hz=HZ[9::20], response=noisy(at(MIRROR), 0.1)[9::20])
    found = fit_model(write_rig(0, {"file": "few.npz"}, injection="input"), order=12).units
    assert found.unseen_error[0] > 1.5 * found.relative_error[0] and np.isnan(found.unseen_noise[0])


@pytest.mark.filterwarnings("ignore:.*begun with other")
def test_results_from_a_release_that_took_measurements_as_exact_say_so():
    write_rig(
        20 / s,
        at(MIRROR),
        plant={"discrete": {name: getattr(MIRROR, name).tolist() for name in "ABCD"}},
        filter={"kind": "energy"},
    )
    run(load_study("rig.yaml"), "out", progress=False)
    assert "took each measurement as exact" not in words(afdr("summary", "out").stdout)
    manifest = read_manifest(store_at("out"))
    (limit,) = manifest.measured["limits"]
    manifest.measured["limits"] = [
        {key: limit[key] for key in ("name", "beta_limit", "worst_hz", "unchecked_hz", "inner_loop")}
    ]
    Path("out/manifest.json").write_text(manifest.as_json())
    assert "took each measurement as exact" in words(afdr("summary", "out").stdout)
    assert json.loads(afdr("summary", "out", "--json").stdout)["measured"][0]["assumed_error"] is None
    assert Results("out").report().is_file()
