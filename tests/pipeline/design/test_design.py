from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from afdr_core import (
    NLMS,
    RLS,
    ConstrainedRLS,
    Disturbance,
    Fixed,
    InputError,
    Rational,
    System,
    Tone,
    induced_norm,
    interconnect,
)
from afdr_core.model.continuation import continued
from afdr_core.model.disturbance import RepeatablePart
from afdr_core.simulation.sampling import Sampler
from afdr_core.support import phases
from pipeline import Recommendation, export_c, load_study, run, tune, worst_case
from pipeline.api.study import plan_of
from pipeline.cli.commands import app
from pipeline.cli.designs import print_recommendations
from pipeline.design.objective import Objective
from pipeline.design.search import Search
from pipeline.design.trials import Draw, Trials
from pipeline.design.tuned_study import write_tuned_study
from pipeline.execution.backends import Backend
from pipeline.study.study_file import PAPER_STUDY
from tests.support import afdr, paper_study

BOUNDARY = paper_study(uncertainty=Rational(placement="boundary"), samples=32, beta=[2.8], delta=[3e-4])


def filtered(study, folder="out"):
    return run(study, folder, progress=False).to_pandas().query("arm == 'filtered'")


def test_tuning_beats_the_paper_and_is_confirmed_on_fresh_samples():
    near, far, beyond = tune(replace(BOUNDARY, delta=[3e-4, 1e-3, 1e-2]), progress=False)
    assert near.mean_std_after <= 0.069
    assert far.mean_std_after <= 0.070
    assert far.beta <= 0.9 * far.beta_star
    assert (beyond.beta, beyond.beta_star) == (None, 0)
    assert (near.advice, far.advice) == (None, None)
    assert "filter: {kind: energy}" in beyond.advice
    assert far.floor_std == pytest.approx(0.05, rel=0.02)  # the noise, which is white
    assert far.seed != BOUNDARY.seed
    again = filtered(replace(BOUNDARY, delta=[1e-3], beta=[far.beta], learner=far.learner, seed=far.seed))
    assert again.certified.all()
    assert again.std_after.mean() == pytest.approx(far.mean_std_after, rel=1e-12)
    tuned = replace(BOUNDARY, delta=[1e-3], beta=[far.beta], learner=far.learner, seed=far.seed)
    lasting = filtered(replace(tuned, duration=far.long_duration, samples=far.long_samples), "long").std_after.mean()
    assert (far.long_duration, far.decays) == (2000, False)
    assert far.long_mean_std_after == pytest.approx(lasting, rel=1e-12)
    assert lasting <= 0.068


def test_a_design_that_decays_is_passed_over(monkeypatch):
    fading, lasting = RLS(8, initial_covariance=5.81), RLS(8, initial_covariance=1e4, effort=0.2)
    study = replace(BOUNDARY, delta=[1e-3], samples=16)
    monkeypatch.setattr(Search, "best_settings", lambda *_: fading)
    monkeypatch.setattr(Search, "more_cautious", lambda *_: [])
    (only,) = tune(study, progress=False)
    assert only.decays
    assert only.long_mean_std_after > 1.15 * only.mean_std_after
    monkeypatch.setattr(Search, "more_cautious", lambda *_: [lasting])
    assert tune(study, progress=False)[0].learner == lasting


def test_a_worker_holds_few_long_records_at_once(monkeypatch):
    held, draw = [], Sampler.draw
    monkeypatch.setattr(Sampler, "draw", lambda sampler, batch: held.append(len(batch)) or draw(sampler, batch))
    plan = replace(BOUNDARY, duration=0.2, switch_on=0.1)._plan
    with Backend(threads=1).start() as workers:
        Trials(plan, workers).run(plan.learners["rls"], 3e-4, [1], Draw(samples=200, seed=0, length=10))
    assert (sum(held), max(held)) == (200, 64)


def test_the_long_run_of_a_recording_has_no_jumps():
    recording = Disturbance(closed_loop=False, recording=BOUNDARY._plan.sampler.records(range(1))[0])
    (found,) = tune(replace(BOUNDARY, disturbance=recording, delta=[3e-3], samples=8), progress=False)
    assert (found.cause, "filter: {kind: energy}" in found.advice) == ("beta", True)
    sampler = replace(BOUNDARY, disturbance=recording)._plan.sampler
    (longer,) = sampler.lengthened(100).records(range(1))
    assert len(longer) == 200_001
    assert np.abs(np.diff(longer, axis=0)).max() < 1.5 * np.abs(np.diff(recording.recording, axis=0)).max()


def test_tuning_recovers_from_a_setting_that_is_far_off():
    (found,) = tune(replace(BOUNDARY, learner=RLS(8, initial_covariance=1e-7)), progress=False)
    assert found.mean_std_after <= 0.069


@pytest.mark.slow
def test_tuning_a_step_size_for_a_quantile():
    study = replace(BOUNDARY, learner=NLMS(8, step_size=1e-5))
    (found,) = tune(study, quantile=0.9, margin=0.5, progress=False)
    assert found.beta <= 0.5 * found.beta_star
    assert found.quantile_std_after < 0.7 * filtered(study).std_after.quantile(0.9)


@pytest.mark.slow
def test_lengths_are_shown_with_the_operations_of_their_c_code():
    study = replace(BOUNDARY, learner=NLMS(4), beta=[1, 2.8, 50], samples=8)
    (found,) = tune(study, max_taps=8, keep=["effort", "beta"], settled=True, progress=False)
    assert (found.learner.effort, found.beta in (1, 2.8)) == (0, True)
    assert {4, 8, found.learner.taps} <= {each.learner.taps for each in found.lengths}
    longest = found.lengths[-1]
    exported = export_c(replace(study, learner=longest.learner), longest.beta, "c")
    assert exported.operations.startswith(f"at most {longest.multiply_adds} multiply-adds")
    exported = export_c(replace(study, learner=longest.learner), longest.beta, "c", precision="single")
    assert "allow {:,} instructions and {} bytes of stack".format(*found.step_costs[-1]) in exported.operations
    again = filtered(replace(study, learner=longest.learner, beta=[longest.beta]))
    assert again.std_settled.mean() == pytest.approx(longest.mean_std_settled, rel=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "wrap"}, "keep: .*warp"),
        ({"keep": ["step_size"]}, "keep: .*initial_covariance"),
        ({"keep": 3}, "keep: .*names of settings"),
        ({"keep": "beta"}, "keep: no β of the study is below 4.7668"),
        ({"max_taps": 0}, "max_taps"),
        ({"max_taps": 2000}, "max_taps: .*1,024"),
    ],
)
def test_a_search_that_cannot_be_made_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        tune(replace(BOUNDARY, beta=[5]), progress=False, **options)


def test_a_design_that_a_measured_unit_rules_out_is_not_laid_on_the_proof(capsys):
    ruled_out = Recommendation(delta=0, beta_star=4.7, beta=None, name="rls", learner=RLS(8))
    print_recommendations([ruled_out], plan_of(BOUNDARY), 0.1, Objective(), None, as_json=False)
    assert "does not stabilise" in capsys.readouterr().out


def test_the_tuned_study_can_go_into_a_folder():
    found = Recommendation(delta=3e-4, beta_star=4.7, beta=4.0, name="rls", learner=RLS(8), samples=8)
    written = write_tuned_study(PAPER_STUDY, paper_study(), [found], Objective(), Path())
    assert written == Path("paper-tuned.yaml")
    assert load_study(written).name == "paper-tuned"


def test_constrained_rls_needs_no_tuning():
    rows = filtered(replace(BOUNDARY, learner=ConstrainedRLS(8, initial_covariance=1e4)))
    assert rows.std_after.mean() <= 0.070
    assert (rows.saturation == 0).all()


def test_the_search_beats_sampling_and_its_delta_can_be_studied():
    study = replace(BOUNDARY, disturbance=replace(BOUNDARY.disturbance, shared_noise=True), samples=5000)
    found = worst_case(study, beta=2.8, delta=3e-4, budget=2000, progress=False)
    assert (found.runs <= 2000, found.certified, found.diverged) == (True, True, False)
    assert induced_norm(found.system).lower <= found.delta_norm <= 3e-4
    assert found.std_after > filtered(study).std_after.max()
    again = filtered(replace(study, uncertainty=Fixed(found.system), delta=None, samples=1), "again")
    assert again.std_after.item() == pytest.approx(found.std_after, rel=1e-6)


def test_the_earliest_divergence_and_the_smallest_delta():
    sampled = run(
        replace(BOUNDARY, disturbance=replace(BOUNDARY.disturbance, shared_noise=True), samples=200), progress=False
    )
    earliest = worst_case(BOUNDARY, beta=np.inf, delta=3e-4, budget=1000, progress=False)
    smallest = worst_case(BOUNDARY, beta=np.inf, delta=3e-4, budget=1000, smallest_delta=True, progress=False)
    assert earliest.diverged_at <= sampled.to_pandas().diverged_at.min()
    assert smallest.diverged
    assert smallest.delta_norm < 0.9 * earliest.delta_norm


@pytest.mark.slow
def test_the_search_does_not_depend_on_the_workers():
    one, three = (
        worst_case(BOUNDARY, beta=1, delta=1e-3, budget=700, order=3, threads=n, progress=False) for n in (1, 3)
    )
    assert one.std_after == three.std_after


def continuation(recording, steps, **settings):
    endless = continued(Disturbance(recording=np.reshape(recording, (len(recording), -1)), **settings), dt=0.5)
    return RepeatablePart(endless, (steps, endless.recording.shape[1]), 0.5)[:]


@pytest.mark.parametrize("pole", [0, 0.9])
def test_noise_that_is_looped_keeps_its_power_through_the_fade(pole):
    recording = lfilter([1], [1, -pole], np.random.default_rng(0).standard_normal(120_000))
    assert continuation(recording, 20_000).std() == pytest.approx(recording.std(), rel=0.04)


def test_the_tones_of_a_recording_go_on_without_a_seam():
    """Two of the tones are five lines apart, and the channels differ in their units."""

    def tones(steps):
        k = np.arange(steps)[:, None]
        return [1, 1e-6] * (3 + np.sin(0.0771 * k + [0, 1]) + 0.3 * np.sin(0.0928 * k) + [0.05, 0] * np.cos(1.9 * k))

    noise = [1e-3, 1e-9] * np.random.default_rng(0).standard_normal((2000, 2))
    longer = continuation(tones(2000) + noise, 200_000) / [1, 1e-6]
    annihilator = np.poly([1, *np.exp(1j * np.outer([1, -1], [0.0771, 0.0928, 1.9])).ravel()]).real
    unpredicted = lfilter(annihilator, 1, longer, axis=0)[10:]
    assert np.abs(unpredicted).max() < 5e-3 * np.linalg.norm(annihilator)
    assert np.abs(longer - tones(200_000) / [1, 1e-6]).max() < 0.05


def test_a_recording_that_is_one_period_repeats_exactly():
    period = np.r_[0, 0, np.random.default_rng(0).standard_normal(35)]
    assert continuation(np.resize(period, 100), 1000, repeat=True).ravel().tolist() == np.resize(period, 1000).tolist()


def test_a_recording_of_tones_lasts_as_the_tones_do():
    tones = replace(BOUNDARY, disturbance=replace(BOUNDARY.disturbance, noise_std=1e-3), samples=8)
    recorded = Disturbance(closed_loop=False, recording=tones._plan.sampler.records(range(1))[0])
    keep = ["warp", "effort", "forgetting"]
    (stated,), (found,) = (
        tune(each, keep=keep, progress=False) for each in (tones, replace(tones, disturbance=recorded))
    )
    assert found.degrades == stated.degrades and found.long_mean_std_settled == pytest.approx(
        stated.long_mean_std_settled, rel=0.05
    )


@pytest.mark.parametrize(("noise", "headroom"), [(0, 1), (1e-9, 2)])
def test_any_random_disturbance_leaves_headroom(noise, headroom):
    """Past the β at which the filter stops clipping, all do equally well."""
    loop = interconnect(System(0, 1, 1, 0, 0.01), 0, injection="input")
    disturbance = Disturbance(tones=[Tone(1, hz=25, phase=np.pi / 4)], noise_std=noise)
    study = paper_study(loop=loop, disturbance=disturbance, learner=RLS(2), delta=[0], beta=[10], samples=1)
    (found,) = tune(study, keep=["warp", "effort", "initial_covariance"], progress=False)
    assert 0.85 * headroom < found.beta < 1.2 * headroom


def interrupt_after(trials, monkeypatch):
    """Press Ctrl-C after so many trials, and return the shares of the work that were shown as done before each."""
    shares, real = [], Trials.run

    def run_or_stop(*arguments):
        shares.append(next(each.done for each in phases.under_way() if each.label == "Tuning"))
        if len(shares) > trials:
            raise KeyboardInterrupt
        return real(*arguments)

    monkeypatch.setattr(Trials, "run", run_or_stop)
    return shares


def test_progress_only_rises_and_ctrl_c_keeps_the_best_design_so_far(monkeypatch):
    study = replace(BOUNDARY, samples=8, delta=[3e-4, 1e-3])
    shares = interrupt_after(np.inf, monkeypatch)
    first, _ = tune(study, progress=False)
    assert shares == sorted(shares) and 0.2 < shares[len(shares) // 2] < 0.6 < shares[-1] < 1
    interrupt_after(len(shares) - 10, monkeypatch)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        tune(study, progress=False)
    finished, so_far = interrupt.value.recommendations
    assert (finished.learner, finished.beta, so_far.samples) == (first.learner, first.beta, 0)
    rows = filtered(replace(study, delta=[1e-3], learner=so_far.learner, beta=[so_far.beta]))
    assert rows.certified.all() and rows.std_after.mean() < 0.075


@pytest.mark.parametrize("options", [[], ["--json"]])
def test_the_command_writes_the_best_design_so_far(options, monkeypatch):
    interrupt_after(20, monkeypatch)
    done = CliRunner().invoke(app, ["tune", "--samples", "8", *options])
    assert done.exit_code == 130 and "has not been confirmed" in " ".join(done.stdout.split())
    tuned = load_study("paper-tuned.yaml")
    assert tuned.samples == 8 and tuned.certify()[0].certifies(*tuned.beta)


def test_a_folder_that_cannot_be_written_to_is_found_before_tuning():
    Path("file").touch()
    done = afdr("tune", "--out", "file/tuned.yaml", status=1)
    assert "could not write" in done.stderr and not done.stdout


@pytest.mark.filterwarnings("error")
def test_a_constant_channel_hides_no_tone():
    recording = np.c_[np.sin(0.3 * np.arange(1001)), np.ones(1001)]
    assert continuation(recording, 5000) == pytest.approx(np.c_[np.sin(0.3 * np.arange(5000)), np.ones(5000)], abs=1e-4)
