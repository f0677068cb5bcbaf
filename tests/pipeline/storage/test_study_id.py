"""A study's id must change with every setting that affects a row, or a folder would mix the rows of two studies.

Each field of each settings class is changed in turn. So a new field is covered at once, and if none of the studies
here gives it a value, the last test says so.
"""

import dataclasses
import warnings
from dataclasses import replace
from functools import cache

import control
import numpy as np
import pytest

import afdr_core as core
from afdr_core.controller.filters.catalogue import FILTERS
from afdr_core.controller.learners.rule import LEARNERS
from afdr_core.model.uncertainty import FAMILIES
from pipeline import Requirement, Study, run
from pipeline.storage.resume import study_id
from tests.support import stored_rows

DT = 0.01
PLANT = control.tf([0.5], [1, -0.5], DT)
DISTURBANCES = [core.Disturbance, core.Tone, core.Chirp, core.FrequencyStep, core.Spectrum, core.Rotation, core.Order]
CLASSES = [Study, Requirement, core.Actuator, core.Sensor, *DISTURBANCES, *LEARNERS, *FILTERS, *FAMILIES]


def plant_of(pole):
    return control.tf([0.5], [1, -pole], DT)


@cache
def studies():
    base = Study(
        loop=core.interconnect(PLANT, 0.5),
        disturbance=core.Disturbance(tones=[core.Tone(1.0, hz=3.0)], noise_std=0.1, rotation=core.Rotation(hz=1.0)),
        duration=1.0,
        switch_on=0.5,
        learner=core.RLS(2),
        beta=[1.0],
        delta=[0.05],
        samples=2,
    )
    tones = [core.Tone(1.0, hz=3.0, phase=0.5), core.Tone(1.0, rad_per_s=9.0)]
    chirps = [core.Chirp(0.2, start_hz=1.0, end_hz=2.0), core.Chirp(0.2, start_rad_per_s=3.0, end_rad_per_s=7.0)]
    steps = [core.FrequencyStep(**vars(each), at=0.7) for each in chirps]
    hz = np.arange(1.0, 50)
    spectrum = core.Spectrum(hz=[1.0, 9.0], psd=[0.1, 0.2])
    changes = [
        {"beta": None, "beta_fractions": [0.5]},
        {"disturbance": core.Disturbance(tones=tones, chirps=chirps, frequency_steps=steps)},
        {"disturbance": core.Disturbance(noise_std=0.1, noise_filter=PLANT, spectrum=spectrum, closed_loop=False)},
        {"disturbance": core.Disturbance(recording=np.sin(np.arange(200.0)), closed_loop=False)},
        {"actuator": core.Actuator(limit=2.0, step=0.1)},
        {"actuator": core.Actuator(low=-1.0, high=2.0)},
        {"disturbance": core.Disturbance(rotation=core.Rotation(hz=2.0), orders=[core.Order(2.0, 1.0)])},
        {"disturbance": core.Disturbance(rotation=core.Rotation(start_hz=1.0, end_hz=2.0), per_turn=np.arange(5.0))},
        {"disturbance": core.Disturbance(rotation=core.Rotation(angle=np.arange(101) / 50), noise_std=1.0)},
        {"sensor": core.Sensor(0.1)},
        {"disturbance": None, "scenarios": [base.disturbance, core.Disturbance(noise_std=0.2)]},
        {"requirements": [Requirement("a", rms=1.0, band_hz=[0.0, 25.0]), Requirement("b", peak=1.0)]},
        {"requirements": [Requirement("a", over_baseline_db=1.0)]},
        {"true_plants": [plant_of(0.45)]},
        {"box": core.Corners(plant_of, {"pole": core.Parameter(0.5, percent=5)})},
        {"filter": core.EnergyFilter(), "measured": [core.Measured(hz, 1.1 * PLANT(np.exp(2j * np.pi * DT * hz)))]},
        {"filter": core.EnergyFilter(2.0, memory=3.0), "jitter": 1e-3},
        {"filter": core.AmplificationFilter(1.2, 2.0, memory=3.0)},
        {"learner": core.RLS(2, initial_covariance=1.0, name="a", error_weight=PLANT, orders=[2.0])},
        {"learner": core.ConstrainedRLS(2, initial_covariance=1.0, name="a", error_weight=PLANT, orders=[2.0])},
        {"learner": core.NLMS(2, regularisation=0.1, name="a", error_weight=PLANT, orders=[2.0])},
        {"learner": core.OGD(2, step_size=0.1, name="a", error_weight=PLANT, orders=[2.0])},
        {"uncertainty": core.FIR(3)},
        {"uncertainty": core.Resonant(band_hz=(5.0, 9.0))},
        {"uncertainty": core.TimeVarying(dwell=0.1)},
        {"uncertainty": core.Fixed(system=0.1 * PLANT)},
    ]
    return [base, *(replace(base, **each) for each in changes)]


def others(value):
    """Yield (the field that was changed, a copy of `value` with that one change)."""
    if type(value) in CLASSES:
        for field in (each for each in dataclasses.fields(value) if each.init):
            for inner, other in others(getattr(value, field.name)):
                try:
                    yield [(type(value), field.name), *inner], replace(value, **{field.name: other})
                except core.InputError:  # a step past the end of its range; the step the other way is not
                    continue
    elif isinstance(value, list | tuple):
        for index, item in enumerate(value):
            for inner, other in others(item):
                yield inner, type(value)([*value[:index], other, *value[index + 1 :]])
    elif value is not None:
        yield from (([], other) for other in other_leaves(value))


def other_leaves(value):
    if isinstance(value, bool):
        return [not value]
    if isinstance(value, int | float):
        return [value + 1] if isinstance(value, int) else [0.9 * value, value + 0.1] if value else [0.1]
    if isinstance(value, str):
        return [{"boundary": "interior", "interior": "boundary", "y": "u", "settled": "all"}.get(value, value + "x")]
    if isinstance(value, core.Interconnection):
        return [core.interconnect(PLANT, 0.4), core.interconnect(PLANT, 0.5, injection="input")]
    if isinstance(value, core.Measured):
        return [replace(value, response=0.9 * value.response)]
    if isinstance(value, core.Corners):
        return [core.Corners(plant_of, {"pole": core.Parameter(0.5, percent=9)})]
    return [0.9 * value]  # an array or a system


@cache
def variants():
    """Return (fields, study, changed study). What a study shares with the first is changed only there."""
    found, seen = [], set()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for study in studies():
            own = [(fields, study, changed) for fields, changed in others(study) if tuple(fields) not in seen]
            seen |= {tuple(fields) for fields, _, _ in own}
            found += own
    return found


@pytest.mark.filterwarnings("ignore")
def test_a_change_that_keeps_the_id_keeps_the_rows():
    unnoticed = [each for each in variants() if study_id(each[1]._plan) == study_id(each[2]._plan)]
    # `repeat` only fills a run that outlasts its recording, and the recording is stored as long as the run.
    assert {fields[-1][1] for fields, _, _ in unnoticed} == {"output_unit", "samples", "box", "repeat"}
    for index, (fields, *pair) in enumerate(unnoticed):
        for side, study in zip("ab", pair, strict=True):
            run(study, f"{index}{side}", threads=1, progress=False)
        before, after = (stored_rows(f"{index}{side}") for side in "ab")
        assert before.equals(after.iloc[: len(before)]), f"{fields[-1]} changes the rows, but not the study's id"


def test_every_setting_is_changed():
    changed = {field for fields, _, _ in variants() for field in fields}
    declared = {(cls, field.name) for cls in CLASSES for field in dataclasses.fields(cls) if field.init}
    assert declared - changed == set(), "give each of these a value in one of the studies above"
