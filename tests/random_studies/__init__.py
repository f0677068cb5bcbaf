"""Draw valid study files across the features, and take each through certify, run, the report and export."""

import contextlib
import json
import warnings
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

from afdr_core import InputError
from pipeline import Results, load_study
from pipeline.cli.commands import app
from tests.support import room

DT = 1e-3
STUDIES_OF_A_SHAPE = 6  # these share their loop and learner, and so the kernel that takes seconds to compile


def drawn(seed):
    """Write study.yaml and its files into the current folder, and return what it holds."""
    shape, rng = np.random.default_rng([0, seed // STUDIES_OF_A_SHAPE]), np.random.default_rng([1, seed])
    study, channels = pick(shape, _mirror, _duct, _duct, _coupled)(shape)
    study["learner"] = _learner(shape, channels)
    study["filter"] = pick(
        shape,
        {"kind": "peak"},
        *({"kind": "energy", "weight": each} for each in ("auto", "per_channel", 2)),
        *({"kind": "amplification", "gamma": 1.3, "memory": 10, "weight": each} for each in ("auto", "per_channel")),
    )
    study["uncertainty"] = pick(
        shape, {}, {"family": "fir", "taps": 2}, {"family": "resonant"}, {"family": "time_varying"}, {"order": 1}
    ) | {"form": pick(shape, "additive", "input_multiplicative", "output_multiplicative")}
    if shape.random() < 0.25:
        study["actuator"] = pick(rng, {"limit": 0.5}, {"step": 0.01}, {"low": 0, "high": 1e3})
    steps = pick(rng, 10, 20, 150, 600, 600)
    study["simulation"] = {"duration": steps * DT, "switch_on": pick(rng, 0, steps // 2, steps - 1) * DT}
    study["disturbance"] = _disturbance(rng, channels, steps, at_sensors="channels" not in study)
    study["sweep"] = {
        "delta": pick(rng, [0], [0.01], [0, 0.02], [0.001, 30]),
        "beta": pick(rng, [0.1], [0, 0.5], [0.01, 1, 1e4]),
        "samples": pick(rng, 1, 2, 9),
        "seed": seed,
    }
    study |= _true_plants(rng, study) | {"dt": DT, "output_unit": pick(rng, "", "µm", "$x^{<b>")}
    _add_a_rig_and_its_specification(study, np.random.default_rng([2, seed // STUDIES_OF_A_SHAPE]), rng, steps)
    Path("study.yaml").write_text(json.dumps(study))
    return study


def follow(seed):
    """Raise whatever would reach a user as a traceback. Return whether the design could be exported."""
    study = drawn(seed)
    sweep = study["sweep"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)  # users would see NumPy's own words
        load_study("study.yaml")  # it must be valid
        _afdr("certify", "study.yaml", *["--json"] * (seed % 2))
        _afdr("run", "study.yaml", "--out", "out", "--threads", 1)
        _afdr("summary", "out", "--json" if seed % 2 else "--details")
        results = Results("out")
        assert "requirements" not in study or len(results.check().table) > len(study["requirements"])
        assert Path("out/report.html").stat().st_size and not results.statistics().bound_violations.any()
        assert results.replay(results.worst_runs().run_id.iloc[-1]).matches
        with contextlib.suppress(InputError):  # a refusal with a reason is an answer too
            options = ["--delta", min(sweep["delta"]), "--precision", ("single", "double")[seed % 2]]
            _afdr("export", "study.yaml", "--beta", sweep["beta"][-1], "--out", "c", "--allow-uncertified", *options)
    return Path("c").exists()


def _afdr(*arguments):
    assert CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).exit_code == 0


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _mirror(rng):
    mode = {"hz": pick(rng, 60, 200), "damping": pick(rng, 0.03, 0.3), "gain": 1e5}
    plant = {"continuous": {"modes": [mode]}, "delay": pick(rng, 0, 0.4 * DT, 3 * DT)}
    controller = {"continuous": {"num": [5], "den": [1, 0]}}
    return {"plant": plant, "controller": controller, "injection": pick(rng, "reference", "input")}, 1


def _duct(rng):
    taps, speakers, microphones = pick(rng, 12, 130, 300), pick(rng, 1, 1, 2), pick(rng, 1, 1, 2)

    def path(gain=1.0):
        return {"impulse": (gain * room(taps, rng.integers(1000))).tolist()}

    study = {"controller": 0, "injection": "input"}
    if rng.random() < 0.4:
        rows = [[path() for _ in range(speakers)] for _ in range(microphones)]
        return study | {"plant": {"discrete": {"matrix": rows}}}, microphones
    has_z = rng.random() < 0.4
    rows = [[path() for _ in range(1 + speakers)] for _ in range(microphones + has_z)]
    rows.append([{"impulse": [0, 1]}, *(pick(rng, 0, path(0.1)) for _ in range(speakers))])
    channels = {"disturbances": [1], "references": [len(rows)]} | ({"performance": [len(rows) - 1]} if has_z else {})
    structure = pick(rng, "feedforward", "feedforward", "hybrid", "feedback")
    return study | {"plant": {"discrete": {"matrix": rows}}, "channels": channels, "structure": structure}, 1


def _coupled(rng):
    outputs, inputs = pick(rng, (2, 2), (1, 3), (3, 1), (3, 2), (6, 6))
    gain = rng.standard_normal((outputs, inputs)) / max(outputs, inputs)
    plant = {"discrete": {"series": [{"gain": gain.tolist()}, {"num": [0.4], "den": [1, -0.6]}]}}
    controller = pick(rng, 0, {"discrete": {"gain": (0.3 * gain.T).tolist()}})
    return {"plant": plant, "controller": controller, "injection": "input"}, outputs


def _learner(rng, channels):
    kind = pick(rng, "rls", "rls", "nlms", "ogd", "constrained_rls") if channels < 6 else "nlms"
    return {"kind": kind, "taps": pick(rng, 1, 3), "effort": pick(rng, 0, 0.1), "warp": pick(rng, 0, 0, 0.6)}


def _disturbance(rng, channels, steps, at_sensors):
    size = pick(rng, 1, 1, 1e-9, 1e6)
    np.save("log.npy", size * rng.standard_normal((steps + 8, channels)))
    terms = [
        {"tones": [{"amplitude": size, "hz": pick(rng, 0, 35, 499), "phase": 1}]},
        {"chirps": [{"amplitude": size, "start_hz": 5, "end_hz": 90, "phase": 1}]},
        {"frequency_steps": [{"amplitude": size, "start_hz": 20, "end_hz": 30, "at": DT, "phase": 1}]},
        {"noise_std": size}
        | pick(rng, {}, {"shared_noise": True}, {"noise_filter": {"discrete": {"impulse": [1, 1]}}}),
        {"spectrum": {"hz": [20, 200], "psd": [size**2, size**2 / 9]}},
        {"file": "log.npy", "repeat": pick(rng, False, True)},
    ]
    disturbance = {"closed_loop": at_sensors and pick(rng, False, True)}
    for index in rng.choice(len(terms), pick(rng, 1, 1, 2, 3), replace=False):
        disturbance |= terms[index]
    return disturbance


def _true_plants(rng, study):
    def times(gain):
        return {"series": [study["plant"], gain]}

    is_provable = study["filter"]["kind"] != "peak" and "continuous" in study["plant"]
    box = {"plant": times({"discrete": {"gain": "k"}}), "parameters": {"k": {"nominal": 1, "percent": 10}}}
    return pick(
        rng,
        {},
        {},
        {"true_plants": [times(0.9), times(pick(rng, 1, 1.1, -1))]},
        box | {"true_plants": pick(rng, {"corners": True}, {"draws": 3}) | {"whole_box": is_provable}},
    )


def _add_a_rig_and_its_specification(study, shape, rng, steps):
    if shape.random() < 0.3 and study["filter"]["kind"] != "peak":
        study["jitter"] = pick(rng, 1e-6, 1e-4)
    if shape.random() < 0.3:
        study["sensor"] = {"step": pick(rng, 1e-3, 0.5)}
    if shape.random() < 0.3:
        study["learner"]["error_weight"] = pick(shape, "a", {"discrete": {"impulse": [1, 0.5]}})
    if shape.random() < 0.4:
        study["learner"] |= {"orders": pick(shape, [1], [2, 3.5]), "taps": pick(shape, 0, study["learner"]["taps"])}
        rotation = pick(rng, {"hz": 40}, {"hz": 0}, {"hz": -0.1}, {"start_hz": -50, "end_hz": 200})
        study["disturbance"] |= {"rotation": rotation} | pick(rng, {}, {"orders": [{"order": 2, "amplitude": 1}]})
    if shape.random() < 0.4:
        study["requirements"] = [{"name": "a/<b>", "peak": 1, "signal": "u"}, {"name": "β", "over_baseline_db": 0}]
        if steps == 600 and study["simulation"]["switch_on"] < 0.5:
            study["requirements"].append({"name": "band", "rms": 1, "band_hz": [100, 200], "during": "all"})
    if rng.random() < 0.4:
        first = study.pop("disturbance")
        study["scenarios"] = [{"name": "$x^{", "disturbance": first}, {"disturbance": first | {"noise_std": 0.1}}]
