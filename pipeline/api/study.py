"""A study that has been checked."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from afdr_core import Certificate, InputError
from afdr_core.certification.certificate import detached
from afdr_core.model.measured import as_measured
from afdr_core.model.tolerances import Tolerances, as_read
from afdr_core.support.checks import check_number, refusal, under
from afdr_core.support.frozen import freeze
from afdr_core.support.phases import phase
from pipeline.api.arguments import check_path, local_path
from pipeline.plan.plan import Plan, make_plan
from pipeline.study.settings import Settings
from pipeline.study.study_file import PAPER_STUDY, reading_file
from pipeline.support.display import count


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study(Settings):
    """A loop, and the grid of Monte Carlo runs to put it through. Bad settings raise `InputError` at once.

    Each sample draws a Δ and a noise record, and runs at every δ and with every learner: without adaptation, with
    the safety filter at each β, and without the filter. A study is frozen; vary it with `dataclasses.replace`.

    Parameters
    ----------
    loop : Interconnection
        The nominal loop, from `interconnect(plant, controller, dt)`.
    disturbance : Disturbance, optional
        The signal to reject. Give either this or `scenarios`.
    scenarios : dict or list of Disturbance, optional
        Several disturbances, by name. Every true plant has met each once after so many samples as there are pairs.
    requirements : list of Requirement
        Limits that are measured in every run, and that `tune` keeps to.
    sensor : Sensor, optional
        The resolution of the readings.
    duration : float
        Length of a run, in seconds.
    switch_on : float
        Time in seconds before which r = 0.
    learner : Learner or list of Learner
        Such as `RLS(taps=8)`.
    samples : int
        The number of Monte Carlo samples. `samples_needed` says how many a given risk takes.
    beta : array_like, shape (betas,) or (deltas, betas), optional
        The safety filter's bounds to try. Give either this or `beta_fractions`.
    beta_fractions : array_like, shape (betas,), optional
        The same as multiples of each δ's β*, or of any lower measured limit.
    delta : array_like, shape (deltas,), optional
        Bounds on the induced ℓ∞ norm of Δ. Left out, it is the norm of a `Fixed` uncertainty, or else 0 if there
        are `true_plants` or `measured`.
    uncertainty : Rational, FIR, Resonant, TimeVarying or Fixed
        The family that Δ is drawn from. By default `Rational()`.
    true_plants : list or dict of systems, Draws or Corners, optional
        The plants that the loop really meets, while its internal model stays the nominal one.
    filter : PeakFilter, EnergyFilter or AmplificationFilter
        The safety filter. By default `PeakFilter()`.
    measured : list or dict of Measured or control.FrequencyResponseData, optional
        Frequency responses of real units, on which the energy filter's β is checked.
    actuator : Actuator, optional
        Limits on the plant's input. They are simulated, while the proofs stay those of the linear loop.
    seed : int
        Seeds every draw.
    divergence_ratio : float
        A run has diverged once its output passes this many times the disturbance's peak or, if that enters at an
        input, the peak of the model's output without adaptation.
    jitter : float
        The seconds by which any sample may be early or late. It is simulated, and enters a weighted filter's proof.
    name : str
        Names the results folder, results/<name>, and the report.
    output_unit : str
        The unit of y, such as "µm". It is only a label.
    fitted : bool
        Whether the model was fitted to measurements. The summary and the C header then say that it is an estimate.
    box : Draws or Corners, optional
        Tolerances to search for their worst plant, where `true_plants` has none. No plants are made from it.

    Examples
    --------
    >>> import control
    >>> from afdr_core import RLS, Disturbance, Tone, interconnect
    >>> from pipeline import Study
    >>> study = Study(
    ...     loop=interconnect(control.tf([900], [1, 900]), control.tf([80], [1, 0]), dt=1e-3),
    ...     disturbance=Disturbance(tones=[Tone(1.0, hz=12.0)], noise_std=0.02),
    ...     duration=1,
    ...     switch_on=0.5,
    ...     learner=RLS(taps=8),
    ...     delta=[0.05, 0.1],
    ...     beta_fractions=[0.5, 0.9],
    ...     samples=100,
    ... )
    >>> study
    Study('study': 2 δ × 2 β × 1 learner × 100 samples of 1 s, peak filter)
    """

    _plan: Plan = field(init=False)
    _source: str = field(init=False, default="Python")  # for the record in exported code

    def __post_init__(self) -> None:
        freeze(self)
        if isinstance(self.learner, str | Mapping):
            raise refusal(self.learner, "give a learner such as RLS(taps=8), or a list of them", "learner")
        for name in ("true_plants", "box"):  # so that this study's variants have the same plants, whatever files do
            if isinstance(box := getattr(self, name), Tolerances):
                with under(name):
                    object.__setattr__(self, name, as_read(box))
        object.__setattr__(self, "_plan", make_plan(self))

    def __repr__(self) -> str:
        plan = self._plan
        deltas, betas = plan.grid.betas.shape
        grid = f"{deltas} δ × {betas} β × {count(len(plan.learners), 'learner')} × {count(self.samples, 'sample')}"
        plants = "" if plan.loops.plants is None else f", {count(len(plan.loops), 'true plant')}"
        kind = plan.setup.safety_filter.settings.kind
        return f"Study({self.name!r}: {grid} of {self.duration:g} s, {kind} filter{plants})"

    def certify(self) -> list[Certificate]:
        """Prove how large β may be at each δ, on all the true plants, as `afdr certify` does.

        Returns
        -------
        list of Certificate
            One for each δ, in the study's order.

        Examples
        --------
        >>> from pipeline import load_study
        >>> certificate = load_study().certify()[2]
        >>> certificate.delta, round(certificate.beta_star, 2), certificate.certifies(2.8)
        (0.0003, 4.77, True)
        """
        return [detached(each) for each in self._plan.certificates]

    def largest_delta(self, beta: float, *, lti: bool = False) -> float | None:
        """Prove how large δ may be at one β, with the study's true plants and filter, as `afdr certify` does.

        Parameters
        ----------
        beta : float
            The safety filter's bound.
        lti : bool
            Use the larger limit that holds for a time-invariant scalar Δ only.

        Returns
        -------
        float or None
            The δ below which `beta` is certified. None under `jitter`, or if `lti` is set and does not apply.

        Examples
        --------
        >>> from pipeline import load_study
        >>> round(load_study().largest_delta(4.7668), 7)
        0.0003
        """
        check_number(beta, "beta", least=0)
        plan = self._plan
        return plan.setup.safety_filter.largest_delta(plan.loops, beta, plan.sampler.family.is_time_varying, lti)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a study file for `load_study` and the `afdr` command, and check that it reads back as this study.

        It holds the numbers that the runs use: sampled models, the filter's weight, and β itself in place of fractions.
        A weight that was fitted to drawn plants is fitted again. True plants, measured responses, a recording and large
        models go in files beside it. The runs are the same, and can continue this study's results folder. The proof is
        then for the sampled matrices, so bounds can differ in their last digits. A learner of your own cannot be saved.

        Parameters
        ----------
        path : str or Path
            A .yaml file. One that exists is replaced only if `save` wrote it and it has not been edited since.

        Examples
        --------
        >>> from dataclasses import replace
        >>> from pipeline import load_study
        >>> replace(load_study(), name="short", samples=50).save("short.yaml")
        >>> load_study("short.yaml").samples
        50
        """
        # Storage is slow to import, and `afdr certify` does without it.
        from pipeline.storage.saved_study import save_study

        path = local_path(path, "path", "a .yaml file")
        if path.suffix.lower() not in (".yaml", ".yml"):
            raise InputError(f"got {path}; give the path of a .yaml file", "path")
        given = self.measured.values() if isinstance(self.measured, Mapping) else self.measured or ()
        pairs = zip(self._plan.measured, given, strict=True)
        save_study(self._plan, {own.name: as_measured(each, self.loop.dt) for own, each in pairs}, path)


def plan_of(study: Study) -> Plan:
    """Return the plan of what a user passed as a study."""
    if not isinstance(study, Study):
        is_path = isinstance(study, str | os.PathLike)
        fix = f"read it first, with load_study({str(study)!r})" if is_path else "use Study(loop=…) or load_study(path)"
        raise refusal(study, fix, "study")
    return study._plan  # noqa: SLF001 (the one way in, so that the plan is no part of the public class)


def load_study(path: str | os.PathLike[str] | None = None) -> Study:
    """Read and check a study file.

    Parameters
    ----------
    path : str or Path, optional
        A YAML file, as docs/study-file.md describes it. By default, the built-in study of the paper's loop.

    Returns
    -------
    Study
        The study, with its data files read.

    Examples
    --------
    >>> from pipeline import load_study
    >>> load_study()
    Study('paper': 5 δ × 10 β × 1 learner × 2,000 samples of 20 s, peak filter)
    """
    return read_study(path, {})


@phase("Reading the study")
def read_study(path: str | os.PathLike[str] | None, changes: Mapping[str, Any]) -> Study:
    """Read a study with some settings changed. A study that is changed afterwards makes its proofs twice."""
    path = PAPER_STUDY if path is None else path
    check_path(path, "path", "a study file, such as study.yaml; a Study needs no loading")
    bad_change = None
    with reading_file(Path(path)) as settings:
        try:
            study = Study(**{**vars(settings), **changes})
        except InputError as error:
            if not (error.key and error.key[0] in changes):
                raise
            bad_change = error  # raised in here, it would be laid on the file
    if bad_change is not None:
        raise bad_change
    object.__setattr__(study, "_source", Path(path).name)
    return study
