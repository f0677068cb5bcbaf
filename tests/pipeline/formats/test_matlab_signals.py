"""Simulink's logs and iddata, and files of which only a part can be read."""

import os
import subprocess
import sys
from pathlib import Path

import h5py
import matio
import numpy as np
import pytest
import scipy.io
from matio.utils.matclass import MatlabObject

from afdr_core import InputError
from pipeline.study.recordings import Choices, read_recording
from pipeline.study.systems import read_system
from tests.matlab_objects import lti, matlab, opaque
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error")

T = np.arange(12.0)[:, None] * 0.01
U, Y = np.sin(100 * T + 1), np.cos(170 * T)


def read(name="d.mat", channels=1, dt=0.01, **choices):
    return read_recording(Path(name), channels, dt, Choices(**choices)).tolist()


def timeseries(values, time=T, unit="seconds"):
    return opaque("timeseries", Data_=values, TimeInfo=opaque("tsdata.timemetadata", Units=unit, Time_=time))


def simulation():
    logged = {"tip": timeseries(Y), "slow": timeseries(U, 2 * T), "both": timeseries(np.c_[U, Y].T[:, None])}
    logged["bus"] = {"a": timeseries(-U)}
    signals = (opaque("Simulink.SimulationData.Signal", Name=name, Values=each) for name, each in logged.items())
    logs = opaque("Simulink.SimulationData.Dataset", Storage_=opaque("Simulink.Storage", Elements_=tuple(signals)))
    return opaque("Simulink.SimulationOutput", Data={"tout": T, "y": timeseries(Y), "logsout": logs})


@pytest.mark.parametrize(
    ("choice", "expected"),
    [
        *(({"variable": name}, Y) for name in ("out.y", "out.y.Data", "y", "out.Data.y", "out.Data.y.Data")),
        *(({"variable": f"out.logsout{end}"}, Y) for end in ("{1}", "{1}.Values.Data", ".tip", ".get('tip').Values")),
        ({"variable": "out.Data.logsout.Storage_.Elements_{1}.Values"}, Y),
        *(({"columns": [name]}, Y) for name in ("tip", "y", "out.y", "both(2)")),
        ({"columns": ["bus.a"]}, -U),
        ({"columns": ["both(1)", "tip"]}, np.c_[U, Y]),
        ({"variable": "logsout.both"}, np.c_[U, Y]),
    ],
)
def test_simulink_logs_by_the_names_that_matlab_shows(choice, expected):
    matio.save_to_mat("d.mat", {"out": simulation()}, version="v7")
    assert read(channels=expected.shape[1], **choice) == expected.tolist()


def test_each_logged_signal_is_checked_against_its_own_times():
    matio.save_to_mat("d.mat", {"out": simulation()})
    assert read(dt=0.02, columns=["slow"]) == U.tolist()
    with pytest.raises(InputError, match=r"steps by 0\.02 s"):
        read(columns=["slow"])
    with pytest.raises(InputError, match="not sampled at the same times"):
        read(channels=2, columns=["tip", "slow"])


def test_a_structure_with_time_has_labels():
    signals = np.array([("drive", U), ("tip", Y)], dtype=[("label", object), ("values", object)])
    scipy.io.savemat("d.mat", {"scope": {"time": T, "signals": signals}})
    assert read(channels=2, columns=["tip", "drive"]) == np.c_[Y, U].tolist()


def test_a_log_that_simulink_streamed_to_its_file():
    def element(name, record):
        attributes = {"ClassName": "double", "Dimension": 2, "Complexity": 0}
        leaf = {"LeafMarker": "x", "DataR2": record, "CompressedTime": [0, 0.01, 12], "SignalAttributes": attributes}
        return {"Name": name, "Values": leaf | {"TimeUnits": {"Value": "seconds"}}}

    storage = opaque("Simulink.Storage", any={"Elements": (element("x", 0), element("short", 1))})
    matio.save_to_mat("d.mat", {"xout": opaque("Simulink.SimulationData.Dataset", any={"Storage": storage}), "d": U})
    with h5py.File("d.mat", "a") as file:
        file["#sigstream#/0/#data#"] = np.frombuffer(np.c_[U, Y].tobytes(), np.uint8)
        file["#sigstream#/1/#data#"] = np.frombuffer(U.tobytes(), np.uint8)
    assert read(channels=2, variable="xout{1}") == np.c_[U, Y].tolist()
    assert read(variable="d") == U.tolist()
    with pytest.raises(InputError, match="layout that afdr does not know"):
        read(variable="xout.short")


def iddata(experiments=1, **fields):
    own = {"OutputData": Y, "InputData": np.c_[U, -U], "Ts": 10, "SamplingInstants": np.zeros((0, 0))}
    own = {name: (value,) * experiments for name, value in own.items()}
    return MatlabObject(matlab({"Domain": "Time", "TimeUnit": "milliseconds"} | own | fields), "iddata")


def test_an_iddata_is_its_outputs_unless_its_channels_are_named():
    matio.save_to_mat("d.mat", {"z": iddata(OutputName=("tip",), InputName=("left", "right"))}, version="v7")
    assert read() == read(variable="z") == Y.tolist()
    assert read(channels=2, columns=["right", "tip"]) == np.c_[-U, Y].tolist()
    assert read(channels=2, variable="z.InputData") == np.c_[U, -U].tolist()
    with pytest.raises(InputError, match=r"steps by 0\.01 s"):
        read(dt=0.02)


def test_an_experiment_is_chosen_by_its_name():
    matio.save_to_mat("d.mat", {"z": iddata(2, ExperimentName=("cold", "hot"), OutputData=(Y, 2 * Y))}, version="v7")
    with pytest.raises(InputError, match=r"2 signals called 'y1'.*`variable: z\.cold`"):
        read(columns=["y1"])
    assert read(channels=2, variable="z.hot", columns=["u1", "y1"]) == np.c_[U, 2 * Y].tolist()


def test_an_iddata_or_a_response_does_not_displace_a_plain_array():
    response = lti("idfrd", {"Response": np.ones((1, 1, 3)) * 1j, "Frequency": T[:3]}, Ts=1.0)
    matio.save_to_mat("d.mat", {"z": iddata(), "G": response, "d": U}, version="v7")
    assert read() == U.tolist()
    with pytest.raises(InputError, match="holds no signal in time"):
        read(variable="G")


def matlab_with_an_unknown_class(path):
    matio.save_to_mat(path, {"d": U, "bad": Y})
    with h5py.File(path, "a") as file:
        file["bad"].attrs["MATLAB_class"] = np.bytes_("quadruple")


def matlab_cut_short(path):
    scipy.io.savemat(path, {"d": U, "bad": Y})
    Path(path).write_bytes(Path(path).read_bytes()[:-40])


def hdf5_with_a_link(path):
    with h5py.File(path, "w") as file:
        file.update({"d": U, "bad": h5py.ExternalLink("other.h5", "/d")})


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("d.mat", matlab_with_an_unknown_class),
        ("d.mat", matlab_cut_short),
        ("d.mat", lambda p: matio.save_to_mat(p, {"d": U, "bad": timeseries(Y, unit="fortnights")})),
        ("d.mat", lambda p: matio.save_to_mat(p, {"d": U, "bad": iddata(Domain="Frequency")}, version="v7")),
        ("d.npz", lambda p: np.savez(p, d=U, bad=np.array([{}, {}]))),
        ("d.h5", hdf5_with_a_link),
    ],
)
def test_one_part_that_cannot_be_read_hides_no_other(name, save):
    save(name)
    assert read(name, variable="d") == read(name, ignore=["bad"]) == U.tolist()
    with pytest.warns(UserWarning, match="bad is left out"):
        assert read(name) == U.tolist()
    with pytest.raises(InputError, match=r"d\.\w+: bad .*; "):
        read(name, variable="bad")


def test_a_time_or_a_delay_that_cannot_be_read_is_not_passed_over():
    np.savez("d.npz", d=U, t=T.astype(object))
    with pytest.warns(UserWarning, match="t is left out"):
        read("d.npz", variable="d")
    np.savez("g.npz", num=[1], den=[1, 1], InputDelay=np.array(0.5, dtype=object))
    with pytest.raises(InputError, match="InputDelay: holds Python objects"):
        read_system({"continuous": {"file": "g.npz"}}, 0.01, Path())


def test_the_reader_loads_without_a_warning():
    command = [sys.executable, "-W", "error", "-c", "import pipeline.formats.matlab"]
    assert subprocess.run(command, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True).stderr == b""


def test_an_iddata_of_a_recent_release():
    data = opaque(
        "idpack.iodata.TimeIOData", Ts=10, OutputData=Y, InputData=np.c_[U, -U], SamplingInstants=np.zeros((0, 0))
    )
    settings = {"Domain_": "Time", "TimeUnit_": "milliseconds", "InputName_": ("left", "right"), "IOSize_": [1, 2]}
    matio.save_to_mat("d.mat", {"z": opaque("iddata", Data_=data, **settings)}, version="v7")
    assert read() == Y.tolist()
    assert read(channels=2, columns=["right", "y1"]) == np.c_[-U, Y].tolist()
    with pytest.raises(InputError, match=r"steps by 0\.01 s"):
        read(dt=0.02)
