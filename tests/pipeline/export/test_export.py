"""The exported C code, against the Python controller and against what the proof needs of it."""

import re
from dataclasses import replace
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.signal

from afdr_core import (
    NLMS,
    OGD,
    RLS,
    AmplificationFilter,
    Disturbance,
    EnergyFilter,
    InputError,
    Interconnection,
    Limiter,
    Measured,
    Order,
    PeakFilter,
    Rotation,
    SafeController,
    System,
    Tone,
    certify,
    interconnect,
)
from afdr_core.model.interconnection import loop_of
from afdr_core.systems.responses import respond
from afdr_core.trusted.realisation import from_impulse
from afdr_core.trusted.state_space import on_each_channel, state_matrix
from benchmarks import studies
from pipeline import Study
from pipeline.export import sources
from pipeline.export.design import design_of, require_certified, rounded_model
from pipeline.export.precision import PRECISIONS
from tests.c_programs import (
    C_FILES,
    Compiled,
    built,
    compile_as_cpp,
    cost_on_cortex_m4,
    exported,
    needs,
    on_cortex_m4,
    output_of,
)
from tests.support import ROOT, as_control, example, mimo_parts, paper_loop, paper_study, random_system, room, tones

LEAD = control.tf([1, -0.8], [1, -0.2], 0.01)


def study(loop, learner, **changes):
    disturbance = Disturbance(tones=[Tone(1, hz=1.7)], noise_std=0.1)
    settings = {"duration": 3, "switch_on": 1, "samples": 1, "beta": [1], "delta": [1e-4]}
    return Study(loop=loop, disturbance=disturbance, learner=learner, **settings | changes)


def mimo(injection):
    return interconnect(*mimo_parts(feedthrough=False), injection=injection)


def many_channels(count):
    plant = random_system(np.random.default_rng(0), 6, count, count, feedthrough=False)
    return interconnect(plant, 0, injection="input")


def square_weight():
    return random_system(np.random.default_rng(0), 2, 3, 3, feedthrough=False, gain=0.1) + np.eye(3)


def own_m():
    return Interconnection(as_control(paper_loop().M))


# Each β is low enough that the filter acts at some steps.
DESIGNS = {
    "rls, peak": lambda: (study(paper_loop(), RLS(8)), 2),
    "rls, energy": lambda: (study(paper_loop(), RLS(6, forgetting=0.99, effort=0.1), filter=EnergyFilter()), 0.02),
    "nlms, peak, one tap": lambda: (study(own_m(), NLMS(1, step_size=0.05, effort=0.3)), 0.3),
    "ogd, energy, no states": lambda: (study(paper_loop(), OGD(4), filter=EnergyFilter(2)), 0.5),
    "mimo rls, peak": lambda: (study(mimo("input"), RLS(2, effort=0.1)), 0.2),
    "mimo ogd, energy": lambda: (study(mimo("input"), OGD(3, effort=0.2), filter=EnergyFilter(LEAD)), 0.03),
    "mimo nlms, square": lambda: (study(mimo("input"), NLMS(2), filter=EnergyFilter(square_weight())), 0.03),
    "warped rls, peak": lambda: (study(paper_loop(), RLS(8, warp=0.7)), 2),
    "warped mimo nlms, energy": lambda: (
        study(mimo("input"), NLMS(3, effort=0.2, warp=-0.5), filter=EnergyFilter(LEAD)),
        0.01,
    ),
    "mimo rls, a weight per channel": lambda: (
        study(mimo("input"), RLS(2, effort=0.1), filter=EnergyFilter("per_channel"), delta=[0.02]),
        0.01,
    ),
    "rls, amplification": lambda: (study(paper_loop(), RLS(6, effort=0.1), filter=AmplificationFilter(1.1)), 0.1),
    "mimo nlms, amplification": lambda: (study(mimo("input"), NLMS(2), filter=AmplificationFilter(1.02, LEAD)), 0.1),
    "mimo rls, error weight": lambda: (study(mimo("input"), RLS(2, effort=0.1, error_weight=LEAD)), 0.2),
    "mimo rls, columns in fours": lambda: (study(mimo("input"), RLS(6, initial_covariance=1, forgetting=0.999)), 0.2),
    "a long path": lambda: (study(interconnect(from_impulse(room(300), 0.01), 0.1, injection="input"), NLMS(20)), 0.1),
}

SHAFT = Disturbance(rotation=Rotation(hz=1.3), orders=[Order(1, 1.0), Order(2.5, 0.5)], noise_std=0.1)
MORE_DESIGNS = {
    "orders alone": lambda: (
        replace(study(paper_loop(), RLS(2)), disturbance=SHAFT, learner=RLS(0, orders=[1, 2.5])),
        1,
    ),
    "orders, nlms, error weight": lambda: (
        replace(
            study(paper_loop(), RLS(2), filter=EnergyFilter(LEAD)),
            disturbance=SHAFT,
            learner=NLMS(18, orders=[1, 2.5], error_weight=LEAD, effort=0.1),
        ),
        0.1,
    ),
    "8×8, effort": lambda: (study(many_channels(8), NLMS(5, effort=0.1)), 0.1),
    "4×4, long and warped": lambda: (study(many_channels(4), NLMS(60, effort=0.1, warp=0.5)), 0.1),
    "a mirror": lambda: (studies.loaded(studies.mirror()), 0.3),
    "a duct": lambda: (studies.loaded(studies.duct(256, samples=1)), 0.3),
    "four loudspeakers": lambda: (studies.loaded(studies.speakers()), 1),
}


def closed_loop(controller, T, w_hat, is_active=lambda k: k >= 50):
    """Return the commands, and whether the filter acted."""
    A, x, commands, clipped = state_matrix(T), np.zeros(T.states), [], []
    for k, w in enumerate(w_hat):
        commands.append(controller.step(w + T.C @ x, active=is_active(k)))
        clipped.append(controller.clipped)
        x = A @ x + T.B @ commands[-1]
    return np.array(commands), np.array(clipped)


@pytest.mark.parametrize("name", DESIGNS)
def test_double_precision_follows_the_python_controller(name):
    stated, beta = DESIGNS[name]()
    design, plan = exported(stated, beta, "out"), stated._plan
    python = SafeController(stated.loop, design.learner, beta, filter=plan.setup.safety_filter.settings)
    compiled, w_hat = Compiled("out", design), tones(1500, stated.loop.n_y)
    (ours, our_clips), (theirs, their_clips) = (
        closed_loop(each, stated.loop.T, w_hat, lambda k: k >= 50 and not 700 <= k < 720) for each in (compiled, python)
    )
    assert np.abs(ours - theirs).max() < 1e-9 * np.abs(theirs).max()
    assert (our_clips == their_clips).all() and their_clips.any() and not their_clips[theirs.any(axis=1)].all()
    assert f" {compiled.memory.nbytes:,} bytes of state" in Path("out/afdr.h").read_text()
    assert "passed" in output_of(built("out", "out/afdr.c", "out/afdr_selftest.c"))


@pytest.mark.extended
@pytest.mark.parametrize("name", DESIGNS)
def test_single_precision_passes_its_self_test_and_is_cpp_too(name):
    design = exported(*DESIGNS[name](), "out", "single", prefix="tip_tilt")
    loop_gain, unrounded = 1 / design.certificate.beta_star, 1 / design.plan.certificates[0].beta_star
    assert loop_gain == pytest.approx(unrounded, rel=0.01, abs=1e-3)
    assert "passed" in output_of(built("out", "out/tip_tilt.c", "out/tip_tilt_selftest.c"))
    compile_as_cpp("out/tip_tilt.c", "out/tip_tilt_selftest.c")


@pytest.mark.cortex_m4
@pytest.mark.parametrize("precision", PRECISIONS)
@pytest.mark.parametrize("name", DESIGNS)
def test_the_self_test_on_a_cortex_m4(name, precision):
    exported(*DESIGNS[name](), "out", precision)
    assert "passed" in on_cortex_m4("out", "out/afdr.c", "out/afdr_selftest.c")


@pytest.mark.cortex_m4
@pytest.mark.parametrize("name", [*DESIGNS, *MORE_DESIGNS])
def test_the_header_states_what_a_step_costs(name):
    stated, beta = (DESIGNS | MORE_DESIGNS)[name]()
    for precision in PRECISIONS:
        design = exported(stated, beta, precision, precision)
        flags, said = ["-O2", *["-DWITH_EXCESS"] * bool(design.actuators)], needs(design)
        counted = cost_on_cortex_m4(precision, f"{precision}/afdr.c", flags=flags)
        assert counted.stack <= said.stack
    assert counted.most <= said.instructions <= 1.6 * counted.most + 300
    assert f"allow {said.instructions:,} instructions and {said.stack} bytes of stack" in " ".join(
        Path("single/afdr.h").read_text().replace("*", "").split()
    )


def misra_findings(folder, precision):
    """cppcheck does not read float.h, and would take the file's own #error for the end."""
    limits = {"FLT_RADIX": 2, f"{precision.limits}_MANT_DIG": precision.digits}
    limits[f"{precision.limits}_MAX_EXP"] = precision.most_exponent
    options = ["--addon=misra", "--enable=style", "--std=c99", "--template={id}", "--output-file=found"]
    output_of("cppcheck", *options, *(f"-D{name}={value}" for name, value in limits.items()), f"{folder}/afdr.c")
    return {each.removeprefix("misra-c2012-") for each in Path("found").read_text().split()}


@pytest.mark.cortex_m4
@pytest.mark.parametrize("name", [*DESIGNS, *MORE_DESIGNS])
def test_misra_finds_only_the_deviations_in_the_manual(name):
    listed = set(re.findall(r"^\| (\d+\.\d+) \|", (ROOT / "docs/export.md").read_text(encoding="utf-8"), re.M))
    stated, beta = (DESIGNS | MORE_DESIGNS)[name]()
    for precision, no_learner in [("single", False), ("double", True)]:
        design = exported(stated, beta, precision, precision, no_learner=no_learner)
        assert {"2.5"} <= misra_findings(precision, design.precision) <= listed


@pytest.mark.parametrize("name", MORE_DESIGNS)
@pytest.mark.extended
def test_the_self_test_of_other_forms(name):
    exported(*MORE_DESIGNS[name](), "out")
    assert "passed" in output_of(built("out", "out/afdr.c", "out/afdr_selftest.c"))


def test_the_norm_of_nlms_survives_a_drop_of_120_db():
    """A running sum of squares would keep the loud spell's rounding, which is far more than the quiet power."""
    stated = study(paper_loop(), NLMS(24, step_size=0.1, regularisation=1e-30), delta=[0])
    compiled = Compiled("out", exported(stated, 1, "out", "single"))
    python, rng = SafeController(stated.loop, stated.learner, 1), np.random.default_rng(0)
    for y in np.r_[1e3 * rng.standard_normal(100), 1e-3 * np.sin(0.2 * np.arange(1500))]:
        compiled.step(y, active=False), python.step(y, active=False)
    assert compiled.memory[:24] == pytest.approx(python.theta.ravel(), abs=1e-2 * np.abs(python.theta).max())


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("y[o] - state->effect[o]", "y[o] + state->effect[o]", "differ from the Python"),
        ("state->effect[o] + state->estimate[o]", "state->estimate[o]", "differ from the Python"),
        ("isfinite(dot(w, w, N_MEASURED))", "1", "not turned away"),
        ("isnan(r[i]) != 0", "0", "got past the filter"),
    ],
)
def test_the_self_test_finds_a_slip(old, new, words):
    exported(*DESIGNS["rls, peak"](), "out", "single")
    code = Path("out/afdr.c")
    assert old in code.read_text()
    code.write_text(code.read_text().replace(old, new))
    with pytest.raises(AssertionError, match=words):
        output_of(built("out", code, "out/afdr_selftest.c"))


def test_fast_math_is_refused_by_the_compiler():
    exported(*DESIGNS["rls, peak"](), "out")
    with pytest.raises(AssertionError, match="must see NaN"):
        built("out", "out/afdr.c", flags=["-c", "-ffast-math"])


@pytest.mark.parametrize("name", ["rls, peak", "warped rls, peak", "mimo ogd, energy"])
def test_lost_measurements_and_a_failed_learner(name):
    stated, beta = DESIGNS[name]()
    design = exported(stated, beta, "out", "single")
    compiled, T, w_hat = Compiled("out", design), stated.loop.T, tones(1200, stated.loop.n_y)
    clean, _ = closed_loop(compiled, T, w_hat)
    lossy = w_hat.copy()
    lossy[[0, 300, 301, 500], -1] = np.nan, np.inf, -np.inf, 1e30
    compiled.restart()
    r, _ = closed_loop(compiled, T, lossy)
    assert not r[[0, 300, 301, 500]].any()
    assert np.abs(r[500:520]).max() < 1.5 * np.abs(clean[450:550]).max()
    assert np.std(r[-200:] - clean[-200:]) < 0.2 * np.std(clean[-200:])

    rng, step, size = np.random.default_rng(0), compiled.step, T.D.size * design.learner.taps

    def failing(y, active):
        compiled.memory[: 2 * size] = 0  # Θ, and its carries
        compiled.memory[:size] = rng.choice([np.nan, np.inf, -1e30, 1e10, -1e3, 5]) * rng.uniform(0.5, 1, size)
        return step(y, active)

    compiled.restart()
    compiled.step = failing
    r, _ = closed_loop(compiled, T, w_hat, lambda k: True)
    if design.safety_filter.is_weighted:
        v = respond(on_each_channel(design.safety_filter.weight, T.inputs), r)
        share = np.cumsum((v**2).sum(axis=1)) / (beta**2 * np.cumsum((w_hat**2).sum(axis=1)))
    else:
        windows = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(7), np.abs(w_hat[:, 0])], 8)
        share = np.abs(r[:, 0]) / (beta * windows.max(axis=1))
    assert 0.9 < share.max() < 1 + 1e-4


def test_the_certificate_is_for_the_numbers_in_the_c_file():
    """The file's numbers are floats. Run in double precision, it gives their exact response."""
    design = exported(paper_study(delta=[0]), 2, "out", "single", no_learner=True)
    header = Path("out/afdr.h")
    header.write_text(header.read_text().replace("typedef float", "typedef double"))
    compiled = Compiled("out", replace(design, precision=PRECISIONS["double"]), flags=["-O1"])
    response = [0.0]
    for k in range(4999):
        assert compiled.limit(1, k == 0) == (k == 0)
        response.append(-compiled.estimate(0).item())
    error = response - control.forced_response(as_control(paper_loop().T), U=np.eye(1, 5000)).outputs
    exact = 1 / np.abs(error).sum()
    assert 1e4 < design.certificate.beta_star < exact < 1e8
    assert certify(paper_loop()).beta_star == np.inf


def test_single_precision_takes_a_modal_form_that_is_too_rough_for_double():
    """The companion form is so ill-conditioned that its modes miss it by over 1e-9, and floats cannot carry it."""
    lowpass = System(*scipy.signal.tf2ss(*scipy.signal.butter(4, 0.01)), 0.01)
    impulse, rounded = np.eye(1000, 1), rounded_model(lowpass, PRECISIONS["single"]).system
    assert respond(rounded, impulse) == pytest.approx(respond(lowpass, impulse), abs=1e-6)


def test_a_delay_line_in_a_loop_is_not_traded_for_ill_conditioned_modes():
    """Its modes would run a fifth faster, but their allowance for rounding would leave the filter with no factor."""
    path = from_impulse(np.r_[np.zeros(6), room(20)], 0.01)
    loop = interconnect(path, control.tf([0.05, 0], [1, -0.95], 0.01), injection="input")
    plan = study(loop, NLMS(8), filter=AmplificationFilter(1.2), delta=[0])._plan
    design = design_of(plan, 0.5, None, None, PRECISIONS["single"])
    assert design.estimator.layout.lines and design.is_certified and design.factor


def test_a_users_m_is_certified_as_the_wired_loop_is():
    own, wired = (
        design_of(study(loop, RLS(2))._plan, 1, 3e-4, None, PRECISIONS["single"]) for loop in (own_m(), paper_loop())
    )
    assert own.certificate.beta_star == pytest.approx(wired.certificate.beta_star, rel=1e-4)
    assert 4.765 < own.certificate.beta_star < certify(paper_loop(), 3e-4).beta_star


def test_a_loop_in_metres_and_newtons_keeps_its_limit():
    def stage(mass):
        return control.tf([1], [mass, 0, 0]) + control.tf([0.2 / mass], [1, 20, 6e4])

    loop = interconnect(stage(2e7), control.tf([4e9, 4e10], [1, 60]), 0.002, injection="input")
    plan = study(loop, RLS(2), filter=EnergyFilter(), true_plants=[stage(1.9e7)], delta=[0])._plan
    design = design_of(plan, 0.5, None, None, PRECISIONS["double"])
    assert design.certificate.beta_star == pytest.approx(plan.certificates[0].beta_star, rel=2e-3)


def test_a_beta_that_a_measured_response_rules_out():
    loop = paper_loop()
    unit = control.frd(1.3 * as_control(loop_of(loop).plant), np.geomspace(0.5, 300, 200))
    plan = study(loop, RLS(2), filter=EnergyFilter(1), measured={"unit 7": unit}, delta=[0])._plan
    (found,) = plan.certificates[0].measured
    below, above = (
        design_of(plan, share * found.beta_limit, None, None, PRECISIONS["double"]) for share in (0.99, 1.01)
    )
    require_certified(below)
    with pytest.raises(InputError, match="the limit on the measured 'unit 7'"):
        require_certified(above)
    with pytest.raises(InputError, match=r"measured 'unit 7', and β\* is lower still"):
        require_certified(design_of(plan, 1.01 * found.beta_limit, 6e-3, None, PRECISIONS["double"]))
    assert "beta is NOT within" in sources.sources(above, "a test", "afdr")[0]["afdr.h"]


def test_a_unit_that_the_controller_does_not_stabilise_is_not_signed_off():
    loop = paper_loop()
    unit = control.frd(30 * as_control(loop_of(loop).plant), np.geomspace(0.5, 300, 2000))
    with pytest.warns(UserWarning, match="does not stabilise|times the model's"):
        plan = study(loop, RLS(2), filter=EnergyFilter(1), measured={"unit 7": unit}, delta=[0])._plan
        with pytest.raises(InputError, match="the limit on the measured 'unit 7' is 0"):
            study(loop, RLS(2), filter=EnergyFilter(1), measured={"unit 7": unit}, beta=None, beta_fractions=[0.5])
    design = design_of(plan, 0, None, None, PRECISIONS["double"])
    with pytest.raises(InputError, match="does not stabilise the measured 'unit 7'"):
        require_certified(design)
    assert "K does NOT stabilise unit 7" in sources.sources(design, "a test", "afdr")[1]["Checked"]


def test_a_measured_limit_is_for_the_rounded_model_too():
    loop, omega = paper_loop(), np.geomspace(0.5, 300, 2000)
    unit = Measured(omega / (2 * np.pi), as_control(loop_of(loop).plant)(np.exp(0.01j * omega)), unmeasured_gain=0)
    plan = study(loop, RLS(2), filter=EnergyFilter(1), measured=[unit], delta=[0])._plan
    design = design_of(plan, 1, None, None, PRECISIONS["single"])
    error = (as_control(loop.T) - as_control(design.estimator.system))(np.exp(0.01j * omega))
    assert design.certificate.measured[0].beta_limit == pytest.approx(1 / np.abs(error).max(), rel=1e-3)


def test_fractions_are_of_the_measured_limit_where_that_is_lower():
    loop = paper_loop()
    unit = control.frd(1.3 * as_control(loop_of(loop).plant), np.linspace(0.1, 314, 2000))
    changes = {"beta": None, "beta_fractions": [0.9], "delta": [0, 3e-3]}
    plan = study(loop, RLS(2), filter=EnergyFilter(1), measured=[unit], **changes)._plan
    nominal, uncertain = plan.certificates
    assert uncertain.beta_star < nominal.measured[0].beta_limit < nominal.beta_star
    assert plan.grid.betas.ravel() == pytest.approx(
        0.9 * np.array([nominal.measured[0].beta_limit, uncertain.beta_star])
    )


def test_the_rounded_weight_is_the_certified_one():
    design = design_of(DESIGNS["mimo ogd, energy"]()[0]._plan, 0.1, None, None, PRECISIONS["single"])
    assert design.beta < 0.1 and np.float32(design.beta) == design.beta
    pole = design.certificate.weight.A.item()
    assert pole == float(np.float32(0.2)) != 0.2


def wide_weight(corner_hz, order):
    """Its gain rises by 50 to the power of `order`, from `corner_hz` on."""
    corner = 2 * np.pi * corner_hz
    return control.c2d(control.tf([1, corner], [1, 50 * corner]) ** order, 0.01, "tustin")


@pytest.mark.parametrize("precision", PRECISIONS)
def test_the_inverse_that_the_filter_runs_is_the_certified_one(precision):
    """A command that is always clipped leaves the filter's state to the dynamics of W⁻¹."""
    stated = study(paper_loop(), OGD(1, step_size=1e-30), filter=EnergyFilter(3 * wide_weight(0.3, 2)), delta=[0])
    design = exported(stated, 0.01, "out", precision)
    compiled, W = Compiled("out", design), design.certificate.weight
    compiled.memory[0] = 1e12
    w_hat = tones(3000, 1)
    r, clipped = closed_loop(compiled, stated.loop.T, w_hat, lambda k: True)
    assert clipped.all()
    assert respond(W, r) == pytest.approx(0.01 * w_hat, abs=1e-4 if precision == "single" else 1e-11)


def test_a_weight_that_single_precision_cannot_carry_is_refused():
    plan = study(paper_loop(), RLS(2), filter=EnergyFilter(wide_weight(0.06, 4)))._plan
    assert design_of(plan, 1e-9, None, None, PRECISIONS["double"]).is_certified
    with pytest.raises(InputError, match="single precision cannot carry the filter's weight"):
        design_of(plan, 1e-9, None, None, PRECISIONS["single"])


@pytest.mark.parametrize("warp", [1 - 1e-9, -1 + 1e-9])
def test_a_warp_is_not_rounded_onto_the_unit_circle(warp):
    exported(study(paper_loop(), OGD(2, warp=warp)), 1, "out", "single")
    written = np.float32(re.search(r"WARP = (.*)f;", Path("out/afdr.c").read_text())[1])
    assert abs(written) < 1 and written == pytest.approx(warp)


def test_a_large_budget_is_charged_for_a_small_cost():
    """The cost is below the budget's last digit, and the study's fading is too slight for a float."""
    stated = study(paper_loop(), OGD(1, step_size=1e-30), filter=EnergyFilter(1, memory=1e7))
    compiled = Compiled("out", exported(stated, 1e-3, "out", "single"))
    compiled.memory[0], compiled.memory[-1] = 1, 1  # Θ and the budget
    r, _ = closed_loop(compiled, stated.loop.T, np.full((1000, 1), 1e-4), lambda k: True)
    assert compiled.memory[-1] < 1 - 0.999 * np.sum(r**2) < 1 - 9e-6


def test_a_huge_command_on_a_tiny_budget_is_scaled_exactly():
    """The budget over the cost is then 1e-45, of which a float keeps one bit."""
    design = exported(study(paper_loop(), OGD(1, step_size=1e-30), filter=EnergyFilter(1)), 1, "out", "single")
    compiled = Compiled("out", design)
    for theta in np.geomspace(1e22, 4e22, 30):
        compiled.restart()
        compiled.memory[0] = theta
        assert compiled.step(1e-6) == pytest.approx(1e-6, rel=1e-6)


def test_signals_whose_energy_underflows_are_refused():
    with pytest.raises(InputError, match=r"β² times the disturbance's power = .* does not fit single precision"):
        exported(study(paper_loop(), OGD(2), filter=EnergyFilter(1)), 1e-21, "out", "single")


@pytest.mark.parametrize("text", ["*/ int x; /*", "beta*/", "a??/", "a\\", "{{ 7 * 7 }} \u202e µ", "/" + "beta*" * 39])
def test_names_stay_in_their_comment(text):
    loop = paper_loop()
    stated = study(loop, RLS(2, name=text), name=text, true_plants={text: loop_of(loop).plant})
    design = design_of(stated._plan, 1, None, None, PRECISIONS["double"])
    files = sources.sources(design, f"{text}\n#error", "afdr").files
    comment, code = files["afdr.h"].split("*/", 1)
    assert code.startswith("\n#ifndef") and comment.isascii() and not re.search(r"/\*|\?|\\", comment[1:])
    assert all(line.startswith(" *") for line in comment.splitlines()[1:-1])


STAGE = {
    "rls, peak": (RLS(8, initial_covariance=0.3), None),
    "rls, energy": (RLS(8, initial_covariance=0.3, effort=0.3), EnergyFilter()),
    "rls that forgets, peak": (RLS(8, initial_covariance=0.3, forgetting=0.9995, effort=0.03), None),
    "nlms, energy": (NLMS(8, effort=0.3), EnergyFilter()),
    "ogd, peak": (OGD(8, effort=0.03), None),
    "warped rls, energy": (RLS(8, initial_covariance=0.3, effort=0.3, warp=0.9), EnergyFilter()),
    "warped rls that forgets, peak": (RLS(8, initial_covariance=0.3, forgetting=0.9995, effort=0.1, warp=0.7), None),
    "warped nlms, energy": (NLMS(8, effort=0.3, warp=0.8), EnergyFilter()),
}
# Before the switch-on, and then: full level, silence, full level, 60 dB down, and full level again.
STRETCHES = ["1500:1", "3000000:1", "1000000:0", "2000000:1", "3000000:0.001", "1000000:1"]


@pytest.mark.slow
@pytest.mark.parametrize("name", STAGE)
def test_single_precision_holds_for_ten_million_steps(name):
    stage, (learner, safety_filter) = example("stage-tolerances"), STAGE[name]
    stage = replace(stage, learner=learner, filter=safety_filter)
    beta, dt = 0.9 * stage._plan.certificates[0].beta_star, stage.loop.dt
    true = stage._plan.loops[0].inner[[1], [1, 2]]
    arrays = {
        "A[][STATES]": true.A,
        "B[][2]": true.B,
        "C[]": true.C[0],
        "TONE[][3]": np.array([[1, 2 * np.pi * 20 * dt, 0], [0.5, 2 * np.pi * 45 * dt, 1]]),
    }
    plant = f"enum {{ STATES = {true.states}, TONES = 2 }};\nstatic const double NOISE = 0.02;\n"
    for declared, array in arrays.items():
        plant += f"static const double {declared} = {str(array.tolist()).replace('[', '{').replace(']', '}')};\n"
    stds = {}
    for precision in PRECISIONS:
        assert exported(stage, beta, precision, precision).is_certified
        Path(precision, "plant.h").write_text(plant)
        program = built(precision, f"{precision}/afdr.c", C_FILES / "closed_loop.c", flags=["-O2"])
        moments = np.array(output_of(program, *STRETCHES).split(), dtype=float).reshape(-1, 2, 2)
        after = np.average(
            moments[1:].mean(axis=1), axis=0, weights=[int(each.split(":")[0]) for each in STRETCHES[1:]]
        )
        mean, square = np.vstack([moments[:, 1], after]).T  # each stretch once it has settled, and then all together
        stds[precision] = np.sqrt(np.maximum(square - mean**2, 0))
        assert abs(mean[2]) < 1e-12  # in the silence, y may come to rest just off zero
    assert stds["single"] == pytest.approx(stds["double"], rel=1e-3, abs=1e-12)
    assert stds["single"][-1] < 0.5 * stds["single"][0]


@pytest.mark.parametrize(
    "chosen", [PeakFilter(), EnergyFilter(LEAD), AmplificationFilter(1.3, LEAD)], ids=lambda each: each.kind
)
def test_the_filter_alone_follows_the_python_one_through_saturation_and_lost_samples(chosen):
    stated = study(mimo("input"), [RLS(2), NLMS(5)], filter=chosen)
    design = exported(stated, 0.3, "out", no_learner=True)
    compiled, python = Compiled("out", design), Limiter(stated.loop, 0.3, filter=chosen, taps=5)
    T, rng, clipped = stated.loop.T, np.random.default_rng(0), []
    x = np.zeros(T.states)
    for k, w in enumerate(tones(400, 2)):
        y, wanted = w + T.C @ x, rng.choice([0.01, 0.01, 10, np.nan]) * rng.standard_normal(3)
        if k % 37 == 36:
            python.step_without_measurement()
            y = np.full(2, np.nan)
        else:
            assert compiled.estimate(y) == pytest.approx(python.estimate(y), abs=1e-9)
            python.limit(y, wanted, active=k % 100 > 9)
        assert compiled.limit(y, wanted, active=k % 100 > 9) == pytest.approx(python.command, abs=1e-9)
        assert compiled.status == (-1 if k % 37 == 36 else python.clipped)
        clipped.append(python.clipped)
        excess = 0.05 * rng.standard_normal(3) * (200 < k < 220)
        compiled.applied(excess), python.applied(excess)
        x = T.A @ x + T.B @ python.command
    assert 0.2 < np.mean(clipped) < 0.9 and "afdr_step" not in Path("out/afdr.h").read_text()
    assert "passed" in output_of(built("out", "out/afdr.c", "out/afdr_selftest.c"))
    compile_as_cpp("out/afdr.c", "out/afdr_selftest.c")
