"""PID controllers, identified and uncertain models, and the advice on files that hold no model."""

from pathlib import Path

import matio
import numpy as np
import pytest
import scipy.io
import scipy.signal

from afdr_core import InputError, as_system
from afdr_core.systems.responses import frequency_response, respond
from pipeline.study.measured import read_measured
from pipeline.study.systems import parse_system, read_system
from tests.matlab_objects import lti, opaque
from tests.support import s

pytestmark = pytest.mark.filterwarnings("error")

DT = 0.01
Z = np.exp(1j * np.linspace(0.1, 3, 7))
INTEGRATORS = {"F": DT / (Z - 1), "B": DT * Z / (Z - 1), "T": DT / 2 * (Z + 1) / (Z - 1)}


def read(domain, variables, version="v7", **keys):
    matio.save_to_mat("g.mat", variables, version=version)
    return read_system({domain: {"file": "g.mat", **keys}}, DT, Path())


def response(system):
    return frequency_response(as_system(system, DT), Z).squeeze()


def pid(kind="pid", Ts=0, IFormula="F", DFormula="F", **gains):
    delay = {"Input": 0, "Output": 0, "IO": 0}
    data = opaque("ltipack.piddata", Ts=Ts, IFormula=IFormula, DFormula=DFormula, Delay=delay, **gains)
    return opaque(kind, Data_=data)


def objects(rows):
    """mat-io cannot write an array of objects inside an object. It reads cells of them as the same kind of array."""
    array = np.array(rows, dtype=object)
    return array.item() if array.size == 1 else array


def parameters(*rows):
    return objects([[opaque("param.Continuous", Value_=value) for value in row] for row in rows])


def identified(kind, structure, Ts=0, delay=0, **outer):
    data = opaque("idpack.data", Structure=structure, Ts=Ts, Delay={"Input": delay, "Output": 0})
    return opaque(kind, Data_=data, **outer)


def entry(num, den, delay=0):
    own = {"Numerator": num, "Denominator": den, "IODelay": delay}
    return opaque("pmodel.tf", **{name: parameters([value]) for name, value in own.items()})


def idss(**outer):
    own = {"A": [[0.5, 1], [0, 0.2]], "B": [[0], [1]], "C": [2, 0], "D": 0, "K": [[3], [4]]}
    structure = opaque("pmodel.ss", **{name: parameters([value]) for name, value in own.items()})
    return identified("idss", structure, DT, delay=2, **outer)


def uss(offset=-4):
    """x' = a x + u, where a is uncertain and nominally −4."""
    data = {"a": -4.0, "b": [1.0, 1.0], "c": [[1.0], [1.0]], "d": np.zeros((2, 2)), "e": np.zeros((0, 0))}
    loop = lti("ss", data | {"a": float(offset)}, Input=[[0], [0]], Output=[[0], [0]]).properties["Data_"]
    a = opaque("ureal", Name_="a", NominalValue_=-4)
    block = opaque("ltipack.LFTBlockWrapper", Data_=a, Size_=[1, 1], Offset_=offset, Transform_=[[0, 2], [2, 0]])
    return opaque("uss", IOSize_=[1, 1], Data_=opaque("ltipack.lftdataSS", IC=loop, Blocks=block))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (lambda: pid(Kp=2, Ki=3, Kd=0.5, Tf=0.1), 2 + 3 / s + 0.5 * s / (0.1 * s + 1)),
        (lambda: pid(Kp=2, Ki=0, Kd=0, Tf=0), 2),
        (lambda: pid("pidstd", Kp=2, Ti=4, Td=0.5, N=10), 2 * (1 + 1 / (4 * s) + 0.5 * s / (0.05 * s + 1))),
        (lambda: pid("pidstd", Kp=2, Ti=np.inf, Td=0, N=np.inf), 2),
        (lambda: identified("idtf", entry([3], [1, 2], 0.015)), as_system(3 / (s + 2), DT, delay=0.015)),
    ],
)
def test_continuous_objects(model, expected, version):
    assert response(read("continuous", {"G": model()}, version)) == pytest.approx(response(expected))


@pytest.mark.parametrize("integral", "FBT")
@pytest.mark.parametrize(("derivative", "Tf"), [("F", 0.1), ("B", 0.1), ("T", 0.1), ("B", 0)])
def test_a_discrete_pid_has_its_own_formulas(integral, derivative, Tf):
    found = read("discrete", {"K": pid(Ts=DT, IFormula=integral, DFormula=derivative, Kp=2, Ki=3, Kd=0.5, Tf=Tf)})
    assert response(found) == pytest.approx(2 + 3 * INTEGRATORS[integral] + 0.5 / (Tf + INTEGRATORS[derivative]))


def test_an_idss_keeps_its_delay_and_its_names_but_not_its_noise_model():
    found = read("discrete", {"G": idss(InputName_=("drive",), OutputName_=("tip",))})
    assert response(found) == pytest.approx(2 / (Z - 0.5) / (Z - 0.2) / Z**2)
    assert parse_system({"discrete": {"file": "g.mat"}}, DT, Path()).tree.signals == (["drive"], ["tip"])


def test_a_discrete_idtf_is_in_powers_of_one_over_z():
    entries = objects([[entry([1], [1, -0.5], 1), entry([0, 0, 2], [1, 0.1], 1)]])
    found = response(read("discrete", {"G": identified("idtf", entries, DT)}))
    assert found == pytest.approx(np.c_[1 / (Z - 0.5), 2 / Z**2 / (Z + 0.1)])


def test_an_idpoly_is_b_over_a_and_f():
    own = {"A": [1, -0.5], "B": [0, 0.3, 0.1], "C": [1, 0.9], "F": [1, 0.2, 0.1], "IODelay": 0}
    structure = opaque("pmodel.polynomial", **{name: parameters([value]) for name, value in own.items()})
    impulse = np.eye(20, 1)
    expected = scipy.signal.lfilter([1], own["A"], scipy.signal.lfilter(own["B"], own["F"], impulse[:, 0]))
    assert respond(read("discrete", {"G": identified("idpoly", structure, DT)}), impulse)[:, 0] == pytest.approx(
        expected
    )


def test_a_uss_gives_its_nominal_value_with_a_warning_only_if_it_is_used():
    variables = {"G": uss(), "K": pid(Kp=2, Ki=0, Kd=0, Tf=0)}
    with pytest.warns(UserWarning, match="G is a uss.*uncertainty is not read"):
        assert response(read("continuous", variables, variable="G")) == pytest.approx(response(1 / (s + 4)))
    assert response(read("continuous", variables, variable="K")) == pytest.approx(2)


def coupled_arx():
    own = {"A": parameters([[1, 0.5], [0, 0.1]], [[0], [1, 0.5]]), "B": parameters([1], [1])}
    return identified(
        "idpoly", opaque("pmodel.polynomial", F=np.zeros((0, 0)), IODelay=parameters([0], [0]), **own), DT
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: pid(Kp=1, Ki=0, Kd=1, Tf=0), "G is a PID controller whose derivative has no filter.*set Tf"),
        (lambda: uss(offset=0), "G is a uss that does not store its nominal value"),
        (lambda: idss(prvOutputScale=2), "scaled signals"),
        (coupled_arx, r"outputs act on each other.*ss\(sys\)"),
        (lambda: identified("idtf", opaque("pmodel.tf", Zeros=parameters([1]))), r"does not know \(zeros\)"),
        (lambda: opaque("idproc", IOSize_=[1, 1]), r"does not read \(idproc\).*ss\(sys\)"),
    ],
)
def test_a_model_that_cannot_be_read_is_refused_and_hides_no_other(model, message):
    variables = {"G": model(), "K": pid(Kp=2, Ki=0, Kd=0, Tf=0)}
    with pytest.raises(InputError, match=message):
        read("continuous", variables, variable="G")
    assert response(read("continuous", variables, variable="K")) == pytest.approx(2)
    with pytest.warns(UserWarning, match="G is left out"):
        read("continuous", variables)


def test_a_pid_beside_an_ss_does_not_break_a_study_that_names_neither():
    lag = lti("ss", {"a": -1.0, "b": 1.0, "c": 1.0, "d": 0.0, "e": np.zeros((0, 0))})
    with pytest.warns(UserWarning, match="several models, and G is used.*`variable: K`"):
        found = read("continuous", {"G": lag, "K": pid(Kp=2, Ki=0, Kd=0, Tf=0)})
    assert response(found) == pytest.approx(response(1 / (s + 1)))


def test_an_idfrd_is_a_measured_response():
    hz, values = np.array([1.0, 2, 5]), np.array([1 + 1j, 2j, -1])
    data = {"Response": values.reshape(1, 1, -1), "Frequency": 2 * np.pi * hz[:, None]}
    variables = {"G": lti("idfrd", data, DT, Input=1)}
    matio.save_to_mat("g.mat", variables)
    (found,) = read_measured([{"file": "g.mat"}], [(1, 1)], DT, Path()).values()
    assert found.hz == pytest.approx(hz)
    assert found.response.ravel() == pytest.approx(values * np.exp(-2j * np.pi * hz * DT))
    matio.save_to_mat("g.mat", variables | {"hz": hz, "H": 2 * values})
    with pytest.warns(UserWarning, match="H is used"):
        (found,) = read_measured([{"file": "g.mat"}], [(1, 1)], DT, Path()).values()
    assert found.response.ravel() == pytest.approx(2 * values)


T = np.arange(200) * DT


@pytest.mark.parametrize(
    ("name", "save", "keys"),
    [
        ("g.npz", lambda p: np.savez(p, hz=T[:9], H=np.exp(1j * T[:9])), ""),
        ("g.csv", lambda p: np.savetxt(p, np.c_[T, T**2, -T], header="Frequency Real Imag"), ""),
        ("g.csv", lambda p: np.savetxt(p, np.c_[T, np.sin(T), np.cos(T)], header="time u y"), ", inputs"),
        ("g.mat", lambda p: scipy.io.savemat(p, {"t": T, "u": np.sin(T), "y": np.cos(T)}), ", inputs"),
    ],
)
def test_measurements_in_place_of_a_plant_are_sent_to_fit(name, save, keys):
    save(name)
    with pytest.raises(InputError, match=rf"`measured: \[\{{file: {name}{keys or '}'}.*leave `plant` out.*`afdr fit`"):
        read_system({"discrete": {"file": name}}, DT, Path())


def test_a_choice_of_inputs_is_sent_to_channels():
    with pytest.raises(InputError, match=r"inputs: .*`channels: \{actuators"):
        read_system({"discrete": {"file": "g.mat", "inputs": [2]}}, DT, Path())
