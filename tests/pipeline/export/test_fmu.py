"""The FMU, as FMPy validates, builds and runs it."""

import zipfile
from dataclasses import replace
from pathlib import Path

import control
import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

from afdr_core import NLMS, RLS, Actuator, Disturbance, EnergyFilter, InputError, Tone, interconnect
from pipeline import Study, export_c
from pipeline.export.design import design_of
from pipeline.export.precision import PRECISIONS
from tests.c_programs import CC, STRICT, Compiled, built
from tests.support import mimo_parts, tones

DT = 0.01
MOTOR = control.c2d(control.tf([400], [1, 12, 400]), DT)
DELAY = control.tf([1], [1, 0], DT)
GAIN = 0.3


def study(loop=None, **changes):
    settings = {"learner": RLS(4, initial_covariance=10), "beta": [1], "delta": [0.01], "samples": 1}
    return Study(
        loop=loop or interconnect(MOTOR * DELAY, GAIN, injection="input"),
        disturbance=Disturbance(tones=[Tone(1, hz=2)], noise_std=0.02),
        duration=3,
        switch_on=1,
        **settings | changes,
    )


class Unit:
    """An FMU, with the face of `Compiled`."""

    def __init__(self, path, into="unpacked"):
        described, folder = fmpy.read_model_description(path), fmpy.extract(path, Path(into).absolute())
        self.references = {each.name: each.valueReference for each in described.modelVariables}
        name = described.coSimulation.modelIdentifier
        self.slave = FMU2Slave(guid=described.guid, unzipDirectory=folder, modelIdentifier=name, instanceName="it")
        self.slave.instantiate()
        self.slave.setupExperiment()
        self.slave.enterInitializationMode()
        self.slave.exitInitializationMode()
        self.steps, self.dt = 0, float(described.defaultExperiment.stepSize)

    def of(self, signal):
        return [each for name, each in self.references.items() if name.rstrip("0123456789") == signal]

    def __getitem__(self, signal):
        return np.array(self.slave.getReal(self.of(signal)))

    def step(self, y, active=True, **inputs):
        for signal, values in ({"y": y} | inputs).items():
            self.slave.setReal(self.of(signal), np.atleast_1d(values).tolist())
        self.slave.setBoolean(self.of("active"), [active])
        self.slave.doStep(self.steps * self.dt, self.dt)
        self.steps += 1
        (self.status,) = self.slave.getInteger(self.of("status"))
        return self["r"]


def exported_twice(stated, beta, precision="double", **options):
    export_c(stated, beta, "out", fmu=True, precision=precision, **options)
    assert validate_fmu("out/afdr.fmu") == []
    design = design_of(stated._plan, beta, None, None, PRECISIONS[precision], **options)
    return Unit("out/afdr.fmu"), Compiled("out", design)


def on_a_rig(step, steps=1500):
    """The motor is 15% stronger than its model, and has a dead zone. `step` gives the plant's input from y."""
    motor, x, outputs = control.ss(1.15 * MOTOR), np.zeros(2), []
    for k in range(steps):
        outputs.append(y := (motor.C @ x).item() + np.sin(4 * np.pi * DT * k))
        u = step(k, y)
        x = motor.A @ x + motor.B[:, 0] * (u - np.clip(u, -0.02, 0.02))
    return np.array(outputs)


class OneSampleLate:
    def __init__(self):
        self.held = 0.0

    def __call__(self, value):
        value, self.held = self.held, value
        return value


@pytest.mark.parametrize("precision", PRECISIONS)
def test_a_closed_loop_with_saturation_and_lost_samples_equals_that_of_the_c(precision):
    unit, compiled = exported_twice(study(actuator=Actuator(limit=0.75)), 2, precision)
    excess, late, statuses = [0.0], OneSampleLate(), []

    def actuator(y, r):
        asked = r.item() - GAIN * y
        excess.append(np.clip(asked, -0.75, 0.75) - asked)
        return late(asked + excess[-1])

    def with_the_fmu(k, y):
        r = unit.step(np.nan if k % 97 == 96 else y, k > 100, excess=excess[-1])
        statuses.append(unit.status)
        return actuator(unit["predicted_y"].item() if unit.status < 0 else y, r)

    def with_the_c(k, y):
        if k % 97 == 96:
            u = actuator(compiled.step_without_measurement().item(), np.zeros(1))
        else:
            u = actuator(y, compiled.step(y, k > 100))
        compiled.applied(excess[-1])
        return u

    theirs = on_a_rig(with_the_fmu)
    assert any(excess) and {-1, 0} <= set(statuses)
    late.held = 0.0
    assert (on_a_rig(with_the_c) == theirs).all()
    assert theirs[-300:].std() < 0.5 * theirs[:100].std()


def test_the_manuals_wiring_for_an_importer_that_shows_outputs_a_step_late():
    """The study's plant has a sample of delay. The importer's stands in for it, and K's output gets one of its own."""
    unit, compiled = exported_twice(study(), 2)
    of_the_plant, of_the_importer, of_k = OneSampleLate(), OneSampleLate(), OneSampleLate()
    intended = on_a_rig(lambda k, y: of_the_plant(compiled.step(y, k > 100).item() - GAIN * y))
    found = on_a_rig(lambda k, y: of_the_importer(unit.step(y, k > 100).item()) + of_k(-GAIN * y))
    assert (found == intended).all() and found[-300:].std() < 0.1 * found[:100].std()


def test_fmpys_own_master_shows_each_command_one_step_later():
    _, compiled = exported_twice(study(), 0.5)
    y = tones(50, 1)[:, 0]
    inputs = np.array(
        [(k * DT, each, True) for k, each in enumerate(y)], [("time", float), ("y1", float), ("active", bool)]
    )
    result = fmpy.simulate_fmu("out/afdr.fmu", input=inputs, stop_time=49 * DT)
    expected = [0, *(compiled.step(each).item() for each in y[:-1])]
    assert result["r1"] == pytest.approx(expected, abs=1e-9) and result["r1"].any()


def test_several_channels_and_the_filter_alone():
    loop = interconnect(*mimo_parts(feedthrough=False), injection="input")
    unit, compiled = exported_twice(study(loop, filter=EnergyFilter(1), delta=[1e-4]), 0.3, no_learner=True)
    assert [len(unit.of(each)) for each in ("y", "wanted", "r", "w", "excess")] == [2, 3, 3, 2, 0]
    for y, wanted in zip(tones(40, 2), 0.2 * tones(40, 3), strict=True):
        w = compiled.estimate(y)
        assert (unit.step(y, wanted=wanted) == compiled.limit(y, wanted)).all() and (unit["w"] == w).all()


def test_instances_and_designs_do_not_share_anything():
    first, compiled = exported_twice(study(), 0.5)
    export_c(study(learner=NLMS(20)), 0.2, "other", fmu=True)
    twin, other = Unit("out/afdr.fmu", "twin"), Unit("other/afdr.fmu", "third")
    for _ in range(2):
        for y in tones(30, 1):
            twin.step(-3 * y), other.step(y)
            assert first.step(y) == compiled.step(y)
        first.slave.reset(), compiled.restart()
    assert other["r"] != first["r"]


def test_another_step_size_is_refused(capfd):
    unit, _ = exported_twice(study(), 0.5)
    unit.slave.doStep(1e6, (1e6 + DT) - 1e6)
    for step in (2 * DT, DT / 2, 1.001 * DT, np.nan):
        with pytest.raises(FMICallException):
            unit.slave.doStep(0, step)
    assert "Set the communication step size to 0.01 s" in capfd.readouterr().out


def test_without_a_compiler_it_has_sources_that_build_with_the_standards_headers(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.warns(UserWarning, match="only the sources.*no C compiler"):
        export_c(study(), 0.5, "out", fmu=True, prefix="stage")
    assert validate_fmu("out/stage.fmu") == [] and fmpy.supported_platforms("out/stage.fmu") == ["c-code"]
    with zipfile.ZipFile("out/stage.fmu") as archive:
        archive.extractall("fmu")
        assert Path("out/stage.c").read_bytes().startswith(archive.read("sources/stage.c"))
    headers = Path(fmpy.__file__).parent / "c-code"
    flags = [*STRICT, "-shared", "-fPIC", "-isystem", headers]
    built("fmu/sources", "fmu/sources/stage.c", "fmu/sources/stage_fmu.c", flags=flags)

    monkeypatch.setenv("CC", " ".join([*CC, "-ffast-math"]))
    with pytest.warns(UserWarning, match="the compiler failed.*\n?.*must see NaN"):
        export_c(study(), 0.5, "out", fmu=True, prefix="stage")


def test_only_an_fmu_of_ours_is_replaced_and_a_stale_one_is_pointed_out():
    stated = study()
    assert export_c(stated, 0.5, "out", fmu=True).files[-1] == Path("out/afdr.fmu")
    first = Path("out/afdr.fmu").read_bytes()
    with pytest.warns(UserWarning, match="afdr.fmu is left as it was"):
        export_c(stated, 0.4, "out")
    export_c(replace(stated), 0.5, "out", fmu=True)
    assert Path("out/afdr.fmu").read_bytes() == first
    Path("out/afdr.fmu").write_bytes(b"the user's own")
    with pytest.raises(InputError, match="will not be overwritten"):
        export_c(stated, 0.4, "out", fmu=True)
    assert Path("out/afdr.fmu").read_bytes() == b"the user's own"
