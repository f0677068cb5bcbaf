import json
import warnings
from pathlib import Path

import control
import matio
import numpy as np
import pytest
import scipy.io
import scipy.io.wavfile
import scipy.signal
from matio.utils.matclass import MatlabOpaque

from afdr_core import InputError, as_system, interconnect
from afdr_core.systems.responses import frequency_response, respond
from pipeline import ParametricPlant
from pipeline.study.systems import read_system
from tests.matlab_objects import cells, lti
from tests.support import s

DT = 0.01
POINTS = np.exp(1j * np.linspace(0.1, 3, 7))
LAG = {"A": -1.0, "B": 1.0, "C": 1.0, "D": 0.0}
z = control.tf([1, 0], [1], DT)


def read(domain, model, **beside):
    return read_system({domain: model, **beside}, DT, Path())


def saved(content, domain="continuous", **keys):
    scipy.io.savemat("g.mat", content)
    return read(domain, {"file": "g.mat", **keys})


def assert_same(found, expected):
    assert frequency_response(found, POINTS) == pytest.approx(frequency_response(as_system(expected, DT), POINTS))


def lag_object(e=None, **settings):
    return lti("ss", {"a": -1.0, "b": 1.0, "c": 1.0, "d": 0.0, "e": np.zeros((0, 0)) if e is None else e}, **settings)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lag_object, 1 / (s + 1)),
        (lambda: lag_object(e=0.5), 1 / (0.5 * s + 1)),
        (lambda: lag_object(unit="milliseconds", Input=15), as_system(1000 / (s + 1000), DT, delay=0.015)),
        (
            lambda: lti("tf", {"num": cells([[[0, 2], [1, 1]]]), "den": cells([[[1, 3], [1, 4]]])}),
            control.tf([[[2], [1, 1]]], [[[1, 3], [1, 4]]]),
        ),
        (
            lambda: lti("zpk", {"z": cells([[[0]]]), "p": cells([[[-1 + 2j, -1 - 2j]]]), "k": -3.0}),
            -3 * s / (s**2 + 2 * s + 5),
        ),
    ],
)
def test_matlab_objects(version, model, expected):
    matio.save_to_mat("g.mat", {"G": model(), "Ts": np.array([[0.5]])}, version=version)
    assert_same(read("continuous", {"file": "g.mat"}), expected)


def test_a_discrete_object_is_delayed_in_samples():
    data = {"num": cells([[[0, 1], [0, 2]]]), "den": cells([[[1, -0.5], [1, 0]]])}
    matio.save_to_mat("g.mat", {"G": lti("tf", data, Ts=DT, Input=[1, 0], Output=2)})
    found = frequency_response(read("discrete", {"file": "g.mat"}), POINTS)[:, 0]
    assert pytest.approx(np.array([POINTS**-3 / (POINTS - 0.5), 2 * POINTS**-3])) == found.T


def test_several_models_are_listed_and_one_is_chosen():
    matio.save_to_mat("g.mat", {"G": {"cold": lag_object(), "hot": lag_object(e=2.0, Input=0.02)}})
    with pytest.raises(InputError, match=r"2 models.*`variable: G.cold`, `variable: G.hot`"):
        read("continuous", {"file": "g.mat"})
    assert_same(read("continuous", {"file": "g.mat", "variable": "G.cold"}), 1 / (s + 1))
    with pytest.raises(InputError, match=r"variable: has no single variable 'G\.warm'"):
        read("continuous", {"file": "g.mat", "variable": "G.warm"})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: lag_object(Internal=0.1), "inside the model.*absorbDelay"),
        (lambda: lag_object(e=0.0), "E: is singular"),
        (lambda: lag_object(unit="years"), "years.*seconds"),
        (lambda: lag_object(Ts=DT), "under `discrete:`"),
        (lambda: MatlabOpaque({"Kp": np.ones((1, 1))}, "pid"), r"G is a MATLAB object.*\(pid\).*ss\(sys\)"),
    ],
)
def test_objects_that_are_refused(model, message):
    matio.save_to_mat("g.mat", {"G": model()})
    with pytest.raises(InputError, match=message):
        read("continuous", {"file": "g.mat"})


@pytest.mark.parametrize("setting", [{"E": 0.004}, {"e": 0.004}, {"InputDelay": 0.6}, {"ioDelay": 0.6}])
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.filterwarnings("ignore:.* is applied as in E x")
def test_what_makes_a_loop_unstable_is_not_dropped(setting, nested):
    interconnect(saved(LAG), 8)
    with pytest.raises(InputError, match="is unstable"):
        interconnect(saved({"sys": LAG | setting} if nested else LAG | setting), 8)


@pytest.mark.parametrize("name", ["delay", "Td", "dead_time", "loop_latency"])
def test_a_delay_of_unknown_meaning_must_be_applied_or_ignored(name):
    variables = LAG | {name: 0.03}
    with pytest.raises(InputError, match=rf"{name}: looks like a delay.*InputDelay: {name}.*ignore: \[{name}\]"):
        saved(variables)
    assert_same(saved(variables, variables={"InputDelay": name}), as_system(1 / (s + 1), DT, delay=0.03))
    assert_same(saved(variables, ignore=[name]), 1 / (s + 1))


def test_a_files_delay_passes_through_a_series_but_not_a_sum():
    Path("g.json").write_text(json.dumps(LAG | {"OutputDelay": 0.025}))
    parts = [{"file": "g.json"}, {"num": [1], "den": [1, 2]}]
    with pytest.warns(UserWarning, match="is added to the delay"):
        found = read("continuous", {"series": parts}, delay=0.01)
    assert_same(found, as_system(1 / (s + 1) / (s + 2), DT, delay=0.035))
    with pytest.raises(InputError, match="delays only some paths"):
        read("continuous", {"sum": parts})


def test_an_e_that_cannot_be_a_descriptor_is_pointed_out():
    with pytest.warns(UserWarning, match="E does not have the size of A"):
        assert_same(saved(LAG | {"E": [1.0, 2.0]}), 1 / (s + 1))


def test_a_sample_rate_beside_a_discrete_model_is_checked():
    with pytest.raises(InputError, match=r"Fs: is 200, a sample time of 0\.005 s"):
        saved(LAG | {"Fs": 200}, "discrete")


def test_a_filters_coefficients_by_name():
    b, a, impulse = [0, 0.3, 0.2, 0.1], [2, -0.5], np.eye(12, 1)
    with pytest.raises(InputError, match=r"variables: \{num: B, den: A\}.*powers: z\^-1"):
        saved({"B": b, "A": a}, "discrete")
    found = saved({"B": b, "A": a}, "discrete", variables={"num": "B", "den": "A"}, powers="z^-1")
    assert respond(found, impulse) == pytest.approx(scipy.signal.lfilter(b, a, impulse, axis=0))
    with pytest.warns(UserWarning, match="descending powers of z"):
        assert_same(saved({"B": [1], "A": a}, "discrete", variables={"num": "B", "den": "A"}), 1 / (2 * z - 0.5))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"num": [1], "den": [1, -0.5], "powers": "z^-1"}, z / (z - 0.5)),
        (
            {"num": [[[0, 1], [2]]], "den": [1, -0.5], "powers": "z^-1"},
            control.tf([[[1], [2, 0]]], [[[1, -0.5]] * 2], DT),
        ),
        ({"impulse": [1, 0, 0.5, 0]}, 1 + 0.5 / z**2),
        ({"matrix": [[{"impulse": [0, 1]}, {"impulse": [2]}]]}, control.tf([[[1], [2]]], [[[1, 0], [1]]], DT)),
        ({"A": 1, "B": 1, "C": 1, "E": 4}, 1 / (4 * z - 1)),
    ],
)
def test_discrete_forms(model, expected):
    assert_same(read("discrete", model), expected)


@pytest.mark.parametrize(
    ("domain", "model", "message"),
    [
        ("continuous", {"impulse": [1]}, "under `discrete:`"),
        ("continuous", {"num": [1], "den": [1, 1], "powers": "z^-1"}, "powers: is for a discrete"),
        ("discrete", {"num": [1], "den": [0, 1], "powers": "z^-1"}, "not causal"),
        ("discrete", {"poles": [0], "gain": 1, "powers": "z^-1"}, "num and den only"),
        ("discrete", {"impulse": [1] * 4098}, "limit is 4,096"),
        ("discrete", {"impulse": [1, "x"]}, r"impulse\[1\]: got 'x'"),
    ],
)
def test_bad_forms(domain, model, message):
    with pytest.raises(InputError, match=message):
        read(domain, model)


@pytest.mark.parametrize("name", ["h.dat", "h.mat", "h.wav"])
def test_an_impulse_response_in_a_file(name):
    taps = np.array([0, 0.5, -0.25])
    np.savetxt("h.dat", taps)
    scipy.io.savemat("h.mat", {"h": taps})
    scipy.io.wavfile.write("h.wav", 100, (taps * 2**15).astype(np.int16))
    assert_same(read("discrete", {"impulse": {"file": name, "scale": 2}}), 1 / z - 0.5 / z**2)
    with pytest.raises(InputError, match=rf"impulse: \{{file: {name}\}}"):
        read("discrete", {"file": name})


def test_the_cell_arrays_of_zpkdata():
    variables = {"z": cells([[[], [-3]]]), "p": cells([[[-1, -2], [-4]]]), "k": [[1.0, 2.0]]}
    assert_same(saved(variables), control.tf([[[1], [2, 6]]], [[[1, 3, 2], [1, 4]]]))


def test_part_of_a_sample_of_delay_on_a_gain_is_explained():
    with pytest.warns(UserWarning, match=r"1\.25 samples acts as 2 on a static gain.*impulse: \[0\.75, 0\.25\]"):
        assert_same(read("continuous", {"gain": 1}, delay=0.0125), 1 / z**2)
    with warnings.catch_warnings(action="error"):
        read("continuous", LAG, delay=0.0125)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LAG | {"E": 1.0}, "E is applied as in"),
        ({"num": 1.0, "den": [1, 1], "gain": 5}, "gain is not used"),
        (LAG | {"sample_time": 0.01}, "states sample_time, but its model is read as continuous"),
    ],
)
def test_what_may_belong_to_the_model_is_pointed_out(content, message):
    with pytest.warns(UserWarning, match=message):
        assert_same(saved(content), 1 / (s + 1))


@pytest.mark.filterwarnings("error")
def test_the_rest_of_a_workspace_does_no_harm():
    assert_same(saved(LAG | {"E": -1 + 2j, "delay_note": "none", "opts": {"E": "text"}}), 1 / (s + 1))
    assert_same(saved({"z": -2.0, "poles": [-1, -3], "gain": 1.0}), (s + 2) / (s + 1) / (s + 3))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variable": "G"}, "holds G, but not A"),  # G2 must not stand in for it
        ({"variables": {"num": "G2"}}, "'G2' is a group of variables; name one of G2.A"),
        ({"variables": {"poles": "p"}}, "gain: is missing"),
    ],
)
def test_a_name_that_is_not_that_of_a_model(keys, message):
    with pytest.raises(InputError, match=message):
        saved({"G": 3.0, "G2": LAG, "p": cells([[[-1]]])}, **keys)


@pytest.mark.parametrize(("content", "name"), [({"G": LAG, "Td": 0.03}, "Td"), ({"G": LAG | {"Td": 0.03}}, "G.Td")])
def test_the_advice_on_a_delay_works_beside_a_chosen_variable(content, name):
    with pytest.raises(InputError, match=f"InputDelay: {name}"):
        saved(content, variable="G")
    found = saved(content, variable="G", variables={"InputDelay": name})
    assert_same(found, as_system(1 / (s + 1), DT, delay=0.03))


def test_complex_matrices_are_named_as_such_unless_they_are_real_after_all():
    np.savez("g.npz", A=np.diag([-1 + 2j, -1 - 2j]), B=np.ones((2, 1)), C=np.ones((1, 2)), D=0)
    with pytest.raises(InputError, match=r"A: is complex.*cdf2rdf"):
        ParametricPlant({"continuous": {"file": "g.npz"}}, 0.01)()
    np.savez("g.npz", A=[[0.5 + 0j]], B=[[1 + 0j]], C=[[1]], D=0)
    assert ParametricPlant({"discrete": {"file": "g.npz"}}, 0.01)().A.item() == 0.5
