"""`afdr fit`, on rigs whose plant is known."""

import json
import warnings
from pathlib import Path

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from afdr_core import InputError
from pipeline import export_c, fit_model, load_study, run
from pipeline.identification import least_squares
from pipeline.identification.sections import Lines, Poles, Sections
from pipeline.storage.resume import study_id
from tests.measurements import DT, HZ, MIRROR, PID, STAGE, at, held, logged, mode, noisy, s, write_rig
from tests.support import afdr, as_control

pytestmark = pytest.mark.filterwarnings("ignore:.*(precision single|too sparse, too noisy|coherence is under)")
FINE = np.linspace(0.05, 500, 5000)


def error_of_T(model, plant, controller):
    """The largest, between the lines too."""
    K = held(controller)
    T, T_hat = (control.feedback(each * K, np.eye(each.noutputs)) for each in (plant, as_control(model)))
    return np.abs(at(T - T_hat, FINE)).max()


def random_sections(rng):
    poles = Poles.paired(np.array([0.5 + 0.7j, 0.5 - 0.7j, 0.9, 0.2, -0.4]))
    B, C = (rng.normal(size=(3, 2, channels)) * poles.states[:, :, None] for channels in (2, 3))
    return Sections(poles, B, C, np.array([2, 0]))


def test_the_sections_are_the_system_that_is_written():
    model = random_sections(np.random.default_rng(0))
    system = as_control(model.system(DT))
    assert model.response(2 * np.pi * DT * HZ) == pytest.approx(at(system))
    assert system.nstates == model.order == 7
    parts = [each.response(HZ[:3]) for each in model.reductions() if each.order == 6]
    without_both = next(each for each in model.reductions() if len(each.B) == 2 and each.poles.q.min() == 0)
    assert parts[0] + parts[1] - without_both.response(HZ[:3]) == pytest.approx(model.response(HZ[:3]))


def test_the_gradient_is_that_of_the_cost():
    rng = np.random.default_rng(0)
    model = Sections(**vars(random_sections(rng)) | {"delays": np.zeros(2, int)})
    lines = Lines(HZ[:50] / 10, rng.normal(size=(50, 3, 2)) + 0j, rng.uniform(size=(50, 3, 2)))
    k, is_pair = least_squares._reflections(model.poles), model.poles.is_pair
    step = 1e-7 * rng.normal(size=(3, 2, 6)) * model.poles.states[:, :, None]
    k1, k2 = (k + step[:, :, 0]).T
    poles = Poles(-k1 * (1 + k2) / 2, (k2 - (k1 * (1 + k2) / 2) ** 2) * is_pair, is_pair)
    moved = Sections(poles, model.B + step[:, :, 1:3], model.C + step[:, :, 3:], model.delays)
    gradient = least_squares._normal_equations(model, k, lines)[1]
    assert lines.cost(moved) - lines.cost(model) == pytest.approx(2 * gradient @ step.ravel(), rel=1e-4)


@pytest.mark.extended
@settings(max_examples=8)
@given(st.floats(30, 400), st.floats(0.003, 0.05), st.integers(0, 25), st.booleans())
def test_a_mode_and_a_delay_are_recovered(hz, damping, delay, is_rigid):
    base, controller = (400 / s**2, PID) if is_rigid else (100 / (s + 100), 3 / s)
    plant = held(base + (-100 if is_rigid else 0.5 * hz**2) * mode(hz, damping), delay * (not is_rigid or delay < 8))
    with warnings.catch_warnings(action="ignore"):
        fit = fit_model(write_rig(controller, at(plant)))
    assert fit.order <= plant.nstates + 1 and error_of_T(fit.model, plant, controller) < 1e-3


def test_noise_does_not_raise_the_order():
    fit = fit_model(write_rig(PID, noisy(at(STAGE), 0.03)))
    assert fit.order == STAGE.nstates and error_of_T(fit.model, STAGE, PID) < 0.03
    G = np.load("unit1.npz")["response"]
    assert fit.units.relative_error[0] == pytest.approx(
        np.linalg.norm(at(as_control(fit.model)) - G) / np.linalg.norm(G)
    )
    assert fit.bands.lines.sum() == len(HZ) and fit.bands.peak_error.max() == fit.units.peak_error[0]


def test_two_axes_share_their_modes():
    rigid = control.append(*[control.ss(400 / s**2)] * 2)
    plant = held(rigid + np.array([[1], [-0.5]]) * control.ss(100 * mode(90, 0.01)) * np.array([[1, 2]]))
    controller = control.append(*[control.ss(PID)] * 2)
    fit = fit_model(write_rig(controller, noisy(at(plant), 0.01)))
    assert fit.order == 6 and error_of_T(fit.model, plant, controller) < 0.03


def test_an_unstable_plant():
    plant = held(400 / (s**2 - 25), delay=1)
    fit = fit_model(write_rig(PID, noisy(at(plant), 0.01)))
    assert np.abs(np.linalg.eigvals(fit.model.A)).max() == pytest.approx(np.exp(5 * DT), abs=2e-4)


def test_a_loop_that_is_unstable_is_not_given_a_model_that_hides_it():
    with pytest.raises(InputError, match=r"rig\.yaml:\d+: measured: .*cannot be used: the nominal loop is unstable"):
        fit_model(write_rig(600 / s, noisy(at(MIRROR), 0.02)))
    assert not list(Path().glob("rig-*"))


@pytest.mark.slow
def test_the_error_falls_as_a_closed_loop_record_grows():
    controller, entry = 60 / s, {"file": "log.npz", "excitation": ["d"], "inputs": ["u"], "outputs": ["y"]}

    def error(samples, seed):
        np.savez("log.npz", **logged(MIRROR, held(controller), samples, seed))
        return error_of_T(fit_model(write_rig(controller, entry)).model, MIRROR, controller)

    short, middle, long = (np.mean([error(samples, seed) for seed in range(2)]) for samples in (2**12, 2**15, 2**18))
    assert long < middle / 1.5 < short / 1.5**2 and long < 0.02


def test_several_units_give_a_model_in_their_middle_and_a_plant_each():
    fit = fit_model(write_rig(20 / s, *(gain * at(MIRROR) for gain in (0.9, 1.1))), order=4)
    assert at(as_control(fit.model)) == pytest.approx(at(MIRROR), rel=0.03)
    study = load_study(fit.study_file)
    assert at(as_control(study.true_plants["unit2"])) == pytest.approx(1.1 * at(MIRROR), rel=1e-5)
    assert study_id(study._plan) == study_id(fit.study._plan) and study.certify()[0].beta_star < np.inf


def test_the_spread_between_units_does_not_hide_a_mode_that_they_share():
    units = [held(100 / (s + 100) + 20 * 30**2 * mode(hz, 0.05) + 0.02 * 300**2 * mode(300, 0.003)) for hz in (27, 33)]
    fit = fit_model(write_rig(0, *map(at, units), injection="input"))
    assert at(as_control(fit.model), np.array([300.0])) == pytest.approx(at(units[0], np.array([300.0])), rel=0.1)
    assert fit.units.own_error.max() < 1e-3 and fit.units.relative_error.min() > 0.02


def test_a_band_leaves_out_a_fault_that_still_limits_beta():
    response = at(MIRROR) + 3 * (HZ > 400)[:, None, None]
    fit = fit_model(write_rig(20 / s, response, filter={"kind": "energy", "weight": 1}), band=(0, 400))
    assert error_of_T(fit.model, MIRROR, 20 / s) < 1e-4
    assert fit.study.certify()[0].measured[0].beta_limit == pytest.approx(1 / fit.units.peak_error[0], rel=1e-4)


def test_a_whole_rig_with_no_controller():
    z = control.tf([1, 0], 1, DT)
    duct = control.combine_tf([[0.8 * z**-6, z**-2 * 0.5 / (z - 0.5)], [z**-1, 0.3 * z**-3]])
    rig = write_rig(0, at(duct), injection="input", channels={"disturbances": [1], "references": [2]})
    assert fit_model(rig).units.relative_error[0] < 1e-3


def test_a_delay_and_a_coherence_apply_to_a_response_that_has_the_frequency_last():
    """That is MATLAB's order, and a controller of 0 does not say how many channels there are."""
    z = control.tf([1, 0], 1, DT)
    plant = control.tf(0.5, [1, -0.5], DT) * np.array([[1, 0.2], [0.3, 1]])
    np.savez("frf.npz", hz=HZ, response=np.moveaxis(at(plant), 0, -1), coherence=np.full(len(HZ), 0.99))
    fit = fit_model(write_rig(0, {"file": "frf.npz", "delay": 2 * DT}, injection="input"))
    assert at(as_control(fit.model)) == pytest.approx(at(plant) * at(z**-2), abs=1e-3)
    assert fit.units.unseen_noise[0] > 0


def test_a_mode_between_the_lines_is_pointed_out():
    plant = held(200 / (s + 200) + 300 * mode(100.25, 3e-4))
    with pytest.warns(UserWarning, match=r"mode at 100\.\d Hz that is too narrow"):
        fit_model(write_rig(0, at(plant), injection="input"))


def test_a_plain_estimate_in_closed_loop_is_refused():
    np.savez("log.npz", **logged(MIRROR, held(60 / s), 20_000, excitation=1e-4))
    with pytest.raises(InputError, match="name it as `excitation`"):
        fit_model(write_rig(60 / s, {"file": "log.npz", "inputs": ["u"], "outputs": ["y"]}))


@pytest.mark.parametrize(
    ("response", "changes", "options", "message"),
    [
        (at(MIRROR), {}, {"band": (1, 3)}, "too few lines to fit: 5"),
        (at(MIRROR), {}, {"band": (1, 9), "order": 30}, "order: is 30, but 'unit1' has lines enough for only 4"),
        (at(MIRROR), {}, {"order": 0}, "order: "),
        (at(MIRROR), {}, {"out": "model.json"}, "ends in .yaml"),
        (at(MIRROR).conj(), {}, {"order": 4}, "a lag is a negative phase"),
        (0 * at(MIRROR), {}, {}, "is zero"),
        (noisy(at(MIRROR), 30), {}, {}, "is mostly noise"),
        (np.tile(at(MIRROR), (2, 2)), {}, {}, "say which those are, in `channels`"),
        (at(MIRROR), {"plant": 1}, {}, "plant: belongs to a study that has a model already"),
        (at(MIRROR), {"name": {"unit": 7}}, {}, r"rig\.yaml:\d+: name: .*give text"),
        (at(MIRROR), {"measured": None}, {}, "measured: is missing"),
        (at(MIRROR), {"learner": {"kind": "rls"}}, {}, r"rig\.yaml:\d+: learner.taps: is missing"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_input_writes_nothing(response, changes, options, message):
    study = json.loads(Path(write_rig(2 / s, response)).read_text())
    Path("rig.yaml").write_text(json.dumps(study | changes, indent=1))
    with pytest.raises(InputError, match=message):
        fit_model("rig.yaml", **options)
    assert not list(Path().glob("rig-*"))


def test_no_file_is_overwritten():
    first = fit_model(rig := write_rig(20 / s, at(MIRROR)))
    assert fit_model(rig).study_file == first.study_file
    assert fit_model(rig, order=5).model_file.name == "rig-fitted-2-model.json"


@pytest.mark.slow
def test_from_the_command_to_the_header():
    said = json.loads(afdr("fit", write_rig(PID, noisy(at(STAGE), 0.01)), "--out", "new/a.yaml", "--json").stdout)
    assert said["order"] == len(json.loads(Path(said["model_file"]).read_text())["B"]) == STAGE.nstates
    assert said["units"][0]["name"] == "unit1" and said["units"][0]["relative_error"] < 0.05
    assert Path(said["figure_file"]).stat().st_size > 30_000 and "ESTIMATE" in Path(said["study_file"]).read_text()
    study = load_study(said["study_file"])
    stds = run(study, progress=False).to_pandas().groupby("arm", observed=True).std_after.mean()
    assert stds["filtered"] < stds["baseline"] / 2
    with pytest.raises(InputError, match="the limit on the measured 'unit1'"):
        export_c(study, 5, "c")
    export_c(study, 0.5, "c")
    assert "Estimate" in Path("c/afdr.h").read_text()
