import json
import warnings
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io

from afdr_core import RLS, InputError, as_system, certify
from afdr_core.systems.responses import frequency_response
from pipeline import Study, load_study
from pipeline.formats.plant_archive import plants_as_bytes
from pipeline.storage import document as documents
from pipeline.storage.resume import differences
from pipeline.study.study_file import reading_document
from pipeline.study.systems import read_system
from tests.support import ROOT, example, paper_study, s, write_study

POINTS = np.exp(1j * np.linspace(0.1, 3, 7))
MODEL = 3 * (s + 4) / (s**2 + 2 * s + 5)
LAG = {"num": [1], "den": [1, 2]}
MATRIX = control.tf([[[1], [3, 1]]], [[[1, 2], [1, 2]]])
CONTROLLER = "continuous: {num: [75.78181734642473, 426.2727225736391, 592.0454480189431], den: [1, 62.5, 0]}"
FAMILY = "family: rational, order: 2, placement: interior"
BETAS = "[0.5, 1, 1.5, 2, 2.8, 3.5, 4.5, 6, 10, 20]"


def to_document(study):
    return documents.to_document(study._plan)


def from_document(data, folder):
    with reading_document(data, folder) as settings:
        return Study(**vars(settings))


def assert_same_system(data, expected):
    found = read_system(data, 0.01, Path())
    assert frequency_response(found, POINTS) == pytest.approx(frequency_response(as_system(expected, 0.01), POINTS))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"num": [3, 12], "den": [1, 2, 5]}, MODEL),
        ({"zeros": [-4], "poles": ["-1 + 2i", [-1, -2]], "gain": 3}, MODEL),
        ({"A": [[0, 1], [-5, -2]], "B": [0, 1], "C": [12, 3], "D": 0}, MODEL),
        ({"gain": [[1, 2]]}, [[1, 2]]),
        ({"series": [LAG, 3, LAG]}, 3 / (s + 2) ** 2),
        ({"sum": [LAG, {"gain": 2}]}, 2 + 1 / (s + 2)),
        (
            {"modes": [{"hz": 0, "damping": 0}, {"rad_per_s": 9, "damping": 0.1, "gain": 4}]},
            1 / s**2 + 4 / (s**2 + 1.8 * s + 81),
        ),
        ({"modes": [{"rad_per_s": 2, "damping": 1, "inputs": [1, 3]}]}, control.tf([[[1], [3]]], [[[1, 4, 4]] * 2])),
        ({"matrix": [[LAG, {"num": [3, 1], "den": [1, 2]}]]}, MATRIX),
        ({"num": [[[1], [3, 1]]], "den": [1, 2]}, MATRIX),
        ({"series": [{"gain": [[1, 3]]}, LAG]}, control.tf([[[1], [3]]], [[[1, 2]] * 2])),
        ({"series": [LAG, {"gain": [[1, 3]]}]}, control.tf([[[1], [3]]], [[[1, 2]] * 2])),
    ],
)
def test_forms_of_a_system(model, expected):
    assert_same_system({"continuous": model}, expected)


def test_a_pole_that_a_series_cancels_is_kept():
    terms = [{"num": [1], "den": [1, -1]}, {"num": [1], "den": [1, 0]}]
    model = {"series": [{"sum": terms}, {"num": [1, -1], "den": [1, 10]}]}
    assert read_system({"continuous": model}, 0.01, Path()).states == 3


def test_a_series_of_sampled_systems():
    z = control.tf([1, 0], [1], 0.01)
    data = {
        "series": [{"continuous": LAG, "method": "tustin"}, {"discrete": {"num": [1], "den": [1, 0.5]}}],
        "delay": 0.02,
    }
    assert_same_system(data, (1 / (s + 2)).sample(0.01, "tustin") / (z + 0.5) / z**2)


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
@pytest.mark.parametrize(
    "content",
    [
        {"A": [[0, 1], [-5, -2]], "B": [[0], [1]], "C": [[12, 3]], "D": [[0]], "Ts": 0},
        {"a": [[0, 1], [-5, -2]], "b": [[0], [1]], "c": [[12, 3]], "d": 0},
        {"num": [3, 12], "den": [1, 2, 5]},
        {"z": [-4], "p": [-1 + 2j, -1 - 2j], "k": 3},
    ],
)
def test_system_files(suffix, content):
    save = {
        "json": lambda: Path("g.json").write_text(json.dumps(content, default=lambda c: [c.real, c.imag]), "utf-16"),
        "npz": lambda: np.savez("g.npz", **content),
        "mat": lambda: scipy.io.savemat("g.mat", {"sys": content} if "a" in content else content),
    }
    save[suffix]()
    assert_same_system({"continuous": {"file": f"g.{suffix}"}}, MODEL)


def matlab_object(path):
    scipy.io.savemat(path, {"sys": scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("a", object)]), "ss")})


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("g.mat", matlab_object, r"MATLAB object.*save ss"),
        ("g.mat", lambda p: p.write_bytes(b"MATLAB 7.3 MAT-file" + bytes(600)), "not a readable MATLAB"),
        ("g.mat", lambda p: p.write_bytes(b""), "not a readable"),
        ("g.npz", lambda p: np.savez(p, A=np.array([print], dtype=object)), "Python objects"),
        ("g.json", lambda p: p.write_text('{"num": [1], "den": [1, 0], "dt": 0.02}'), "sample time 0.02 s"),
        ("g.json", lambda p: p.write_text('{"num": [1], "den": [1, 0], "dt": 0}'), "under `continuous:`"),
        ("g.json", lambda p: p.write_text('{"num": [1], "den": [1, 0], "Fs": "1 kHz"}'), "sample time of 0.001 s"),
        ("g.json", lambda p: p.write_text('{"num": [1], "den": [1, 0], "powers": "1/z"}'), "powers: got '1/z'"),
        ("g.json", lambda p: p.write_text('{"num": [NaN], "den": [1, 0]}'), "finite"),
        ("g.json", lambda p: p.write_text('{"num": [1], "num": [2]}'), "duplicate"),
        ("g.json", lambda p: p.write_text('{"A": 0, "B": 1, "C": 1}'), "D: is missing"),
        ("g.json", lambda p: p.write_text("[" * 100_000), "nested"),
        ("g.json", lambda p: None, "cannot be read"),
    ],
)
def test_bad_system_files(name, save, message):
    save(Path(name))
    with pytest.raises(InputError, match=rf"study.yaml:\d+: controller.discrete.file: {name}.*{message}"):
        load_study(write_study((CONTROLLER, f"discrete: {{file: {name}}}")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("noise_std", "noise_sdt", r":17: disturbance.noise_sdt: unknown key; did you mean noise_std\?"),
        ("noise_std: 0.05", "recording: d.csv", "disturbance.recording: unknown key; did you mean file"),
        ("taps", "tpas", "learner.tpas: unknown key; did you mean taps"),
        ("kind: rls", "type: rls", "did you mean kind"),
        ("kind: rls", "kind: rsl", "learner.kind: .*did you mean rls"),
        ("order: 2", "from: additive", "did you mean form"),
        ("rad_per_s: 3", "frequency: 3", r"tones\[0\].frequency: .*did you mean hz"),
        ("rad_per_s: 3", "rad_per_s: 3, hz: 1", "frequency once"),
        ("dt: 0.01", "dt: 0.01\ndt: 0.02", ":5: dt: is a duplicate of the key on line 4"),
        ("dt: 0.01", "dt: 0,01", ":4: dt: .*decimal point"),
        ("amplitude: 1.4", "amplitude: 1,4", "decimal point"),
        ("dt: 0.01", "dt: .nan", "dt: .*finite"),
        ("dt: 0.01", "dt: 0", "dt: .*above 0"),
        ("dt: 0.01", "", "dt: is missing"),
        ("taps: 8", "taps: true", "learner.taps: got true"),
        ("taps: 8", "taps: 8.5", "learner.taps: got 8.5; give a whole number$"),
        ("taps: 8", "taps: 100000", "limit of 1,024"),
        ("amplitude: 1.4", "amplitude: [1, 2]", r":15: disturbance.tones\[0\].amplitude: has 2 values"),
        ("[1, 62.5, 0]", "[1, .inf, 0]", r"controller.continuous.den\[1\]: .*finite"),
        ("[1, 62.5, 0]", "[1, 0]", "not causal"),
        ("num: [10]", "num: [-10]", r":10: controller: .*unstable: it has a pole at z = 1\.\d+"),
        (CONTROLLER, "num: [1]", "time domain"),
        (CONTROLLER, '"nan"', "controller: .*finite"),
        (CONTROLLER, "continuous: 1/s", r"controller.continuous: got '1/s'; .*\{num: "),
        ("{kind: rls, taps: 8, initial_covariance: 1e4}", "nlms", r"learner: got 'nlms'; .*`\{kind: nlms\}`"),
        (FAMILY, "family: resonant, band_hz: [10]", "band_hz: .*too short"),
        (CONTROLLER, "discrete: {A: [[1, 2], [3]], B: [1, 1], C: [1, 1]}", "equal length"),
        (CONTROLLER, "continuous: {poles: [-1+2j], gain: 1}", "no conjugate"),
        (FAMILY, "family: fixed, system: {discrete: {num: [1], den: [1, -2]}}", "uncertainty.system: Δ is unstable"),
        (FAMILY, "family: fixed, system: {discrete: {num: [1, 0], den: [1, 0.2]}}", "strictly proper"),
        (FAMILY, "weight: {discrete: {num: [1], den: [1, 1]}}", "uncertainty.weight: .*unstable"),
        (FAMILY, "family: resonant, band_hz: [10, 80]", r"band_hz\[1\]: .*at most 50"),
        (FAMILY, "order: 9999", "limit of 512"),
        ("[0.5, 1,", "[-0.5, 1,", ":22: sweep.beta: -0.5 is negative"),
        ("[0, 1e-4", "[-1, 1e-4", ":23: sweep.delta: -1 is negative"),
        ("[0, 1e-4", "[3e-4, 1e-4", "twice"),
        (BETAS, "{start: 0, stop: 1, num: 3, spacing: log}", "sweep.beta.start: .*above 0"),
        (BETAS, "{start: 0, stop: 1, num: 1e12}", "limit"),
        (BETAS, "{fraction: [0.5]}", "did you mean fractions"),
        ("switch_on: 10", "switch_on: 21", ":18: simulation.switch_on: .*past the end"),
        ("duration: 20", "duration: 1e12", "simulation.duration: .*limit"),
        ("samples: 2000", "samples: 1e9", "sweep.samples: .*limit"),
        ("name: paper", "name: !!python/object/apply:os.getcwd []", "has the tag"),
        ("name: paper", 'name: "a\\e[2J"', "control characters"),
        ("name: paper", "name: " + "[" * 5000, "nested past the limit"),
        ("name: paper", "name: &a [*a]", "aliases expand"),
        ("name: paper", "#" * 2**20, "^study.yaml: has 1.0 MB; the limit is 1 MB"),
        ("  noise_std", "\tnoise_std", "tabs"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_studies(old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        load_study(write_study((old, new)))
    assert str(caught.value).startswith("study.yaml")


def test_aliases_cannot_blow_a_small_file_up():
    levels = "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12))
    with pytest.raises(InputError, match="aliases expand"):
        load_study(write_study(("name: paper\n", f"a0: &a0 1\n{levels}")))


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-le", "\n"), ("utf-8", "\r")]
)
def test_a_study_as_windows_saves_it(encoding, newline):
    path = write_study()
    path.write_text(path.read_text("utf-8"), encoding, newline=newline)
    assert to_document(load_study(path)) == to_document(load_study())


def test_a_legacy_code_page_is_read_and_doubtful_letters_are_shown():
    path = write_study()
    clean = path.read_bytes()
    path.write_bytes("# für Ø 3\noutput_unit: µm\n".encode("cp1252") + clean)
    with warnings.catch_warnings(action="error"):
        assert load_study(path).output_unit == "µm"
    path.write_bytes("output_unit: мкм\n".encode("cp1251") + clean)
    with pytest.warns(UserWarning, match=r":1: is read as 'ìêì'.*UTF-8"):
        load_study(path)


def test_yaml_1_2_and_names_that_look_like_numbers():
    study = load_study(write_study(("name: paper", "name: 1.10"), ("taps: 8", "taps: 010, name: on"), ("2000", "1e3")))
    assert (study.name, study.learner.taps, study.learner.name, study.samples) == ("1.10", 10, "on", 1000)


def test_a_gain_in_quotes():
    study = load_study(write_study(("uncertainty:", 'filter: {kind: energy, weight: "1.5"}\nuncertainty:')))
    assert study.filter.weight.D.tolist() == [[1.5]]


def test_ranges_and_fractions(paper):
    def betas(text):
        return load_study(write_study((BETAS, text)))._plan.grid.betas

    assert betas("{start: 0.1, stop: 0.4, num: 4}")[0].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert betas("{start: 1e-2, stop: 1, num: 3, spacing: log}")[0].tolist() == [0.01, 0.1, 1]
    stars = [certify(paper, delta).beta_star for delta in (1e-4, 1e-4, 3e-4, 1e-3, 3e-3)]
    assert betas("{fractions: [0.5, 0.9]}") == pytest.approx(np.outer(stars, [0.5, 0.9]))
    with pytest.raises(InputError, match=r"β\* is 0 at δ = 1"):
        paper_study(beta=None, beta_fractions=[0.5], delta=[1])


def test_a_fixed_delta_is_used_as_given_without_a_sweep_of_delta():
    fixed = "family: fixed, system: {discrete: {num: [2e-4], den: [1, -0.5]}}"
    study = load_study(write_study((FAMILY, fixed), ("  delta: [0, 1e-4, 3e-4, 1e-3, 3e-3]\n", "")))
    assert study._plan.grid.deltas == pytest.approx([4e-4])


def test_the_default_covariance_is_one_over_the_mean_square_of_the_nominal_estimate():
    plan = paper_study(learner=RLS(8))._plan
    S = plan.loop.path("d", "w")
    S = control.ss(S.A, S.B, S.C, S.D, S.dt)
    power = np.mean([control.forced_response(S, U=d.T).outputs ** 2 for d in plan.sampler.records(range(20))])
    assert plan.learners["rls"].initial_covariance == pytest.approx(1 / power, rel=3e-3)


def test_learners_get_distinct_names():
    assert list(paper_study(learner=[RLS(2), RLS(3), RLS(4, name="long")])._plan.learners) == ["rls-1", "rls-2", "long"]
    with pytest.raises(InputError, match="own name"):
        paper_study(learner=[RLS(2, name="a"), RLS(3, name="a")])


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.yaml")), ids=lambda path: path.stem)
def test_the_stored_document_is_the_same_study(path):
    study = example(path.stem)
    document = json.loads(json.dumps(to_document(study)))
    if study.true_plants is not None:
        loops = study._plan.loops  # whose plants do not follow the seed
        study = replace(study, true_plants=replace(loops.plants, box=loops.whole_box))
        Path("plants.npz").write_bytes(plants_as_bytes(study.true_plants))
    assert to_document(from_document(document, Path())) == document
    assert list(differences(document, to_document(replace(study, seed=4)))) == ["sweep.seed was 0 and is now 4"]


def test_measurements_without_a_model_are_sent_to_the_fit():
    sweep = "sweep: {beta: [1], samples: 1}"
    text = "dt: 1\ncontroller: 1\nmeasured: [{file: frf.csv}]\ndisturbance: {noise_std: 1}\n"
    Path("s.yaml").write_text(text + "learner: {kind: rls, taps: 2}\nsimulation: {duration: 9, switch_on: 1}\n" + sweep)
    with pytest.raises(InputError, match=r"s\.yaml.*plant: is missing.*run `afdr fit`"):
        load_study("s.yaml")
