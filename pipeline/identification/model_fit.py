"""`fit_model`: from a study with measurements and no plant, to one that is ready to tune."""

from __future__ import annotations

import io
import json
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from afdr_core import InputError, System
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import check_count, check_number, check_range, under
from afdr_core.support.phases import phase
from pipeline.analysis.next_measurement import what_to_measure
from pipeline.api.arguments import check_path, local_path
from pipeline.api.study import Study, plan_of
from pipeline.export.parts import export_obstacle
from pipeline.formats.yaml_file import YamlFile
from pipeline.identification.fit_errors import comparison, errors_by_band, errors_by_unit, warn_of_unresolved_modes
from pipeline.identification.orders import best_model, middle_model
from pipeline.identification.sections import Sections
from pipeline.identification.units import Rig, Unit, read_units
from pipeline.identification.unseen_data import Unseen, unseen_error
from pipeline.report.fit_figure import Comparison, fit_figure
from pipeline.report.measured_words import assumptions
from pipeline.report.style import in_pyplot
from pipeline.storage.saved_study import as_yaml, free_name, relocated
from pipeline.study.matrices import matrices
from pipeline.study.study_file import StudyKeys, read_channels, reading_document
from pipeline.study.systems import read_system
from pipeline.study.validation import parse
from pipeline.support.atomic import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ORDER = 200
_POOR_PREDICTION = 0.15
_HEADER = (
    "# Written by `afdr fit`. The plant is an ESTIMATE from the data under `measured`, and the proofs are about it.\n"
    "# The measurements stay here, so that their limits on β bind `afdr tune` and `afdr export`.\n"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """A model that was fitted to a study's measurements, and how well it fits. `fit_model` returns one.

    Attributes
    ----------
    study : Study
        The new study, ready for `tune`.
    model : System
        The discrete model, from the plant's inputs to its outputs. With several units it is in their middle.
    order : int
        Its number of states, with those of its delays.
    delays : list of int
        The samples by which each input is delayed, beyond the one that every model without feedthrough has.
    units : DataFrame
        A row for each unit: its `name`, the `relative_error` ‖Ĝ - G‖/‖G‖ over all lines and entries,
        and `peak_error`, the largest |T - T̂|. `own_error` is the relative error of the unit's own model, on which
        the proof rests. The rest of `relative_error` is the spread between the units. `unseen_error` is the
        relative error with which that model predicts a fifth of the data, once it is fitted to the rest alone.
        `unseen_noise` is what noise would give by itself, or NaN if that is not known.
    notes : list of str
        What the limit on β assumes about noise and about bands without data, and what to measure next.
    bands : DataFrame
        Those errors from each `low_hz` to its `high_hz`, over all units, with the number of `lines` and any
        median `coherence`.
    study_file, model_file, figure_file : Path
        What was written.

    Examples
    --------
    >>> import numpy as np
    >>> from pathlib import Path
    >>> from pipeline import fit_model
    >>> hz = np.arange(1, 500)
    >>> np.savez("lag.npz", hz=hz, response=0.6 / (np.exp(2j * np.pi * hz / 1000) - 0.4))
    >>> _ = Path("lag.yaml").write_text('''
    ... dt: 0.001
    ... controller: 0.5
    ... measured: [{file: lag.npz}]
    ... disturbance: {noise_std: 1}
    ... simulation: {duration: 1, switch_on: 0.5}
    ... learner: {kind: rls, taps: 4}
    ... sweep: {beta: [1], samples: 1}''')
    >>> fit = fit_model("lag.yaml")
    >>> print(fit.order, fit.model.A.round(6), fit.units.relative_error.max() < 1e-6)
    1 [[0.4]] True
    >>> figure = fit.plot()
    """

    study: Study = field(repr=False)
    model: System = field(repr=False)
    order: int
    delays: list[int]
    units: pd.DataFrame = field(repr=False)
    bands: pd.DataFrame = field(repr=False)
    notes: list[str] = field(default_factory=list, repr=False)
    study_file: Path
    model_file: Path = field(repr=False)
    figure_file: Path = field(repr=False)
    _compared: list[Comparison] = field(repr=False)

    def plot(self) -> Figure:
        """Draw the data, the model, the coherence and |T - T̂|, as in `figure_file`.

        Returns
        -------
        Figure
            A matplotlib figure.
        """
        return in_pyplot(fit_figure(self._compared))


@one_thread()
def fit_model(
    study: str | os.PathLike[str],
    *,
    order: int | None = None,
    band: Sequence[float] | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit a model to the `measured` responses or time records of a study file that has no `plant`: `afdr fit`.

    It writes a new study, with the model and a picture beside it. The controller is proved to stabilise the model, but
    the model is an estimate. Several units give a model in their middle, and a true plant each.

    Parameters
    ----------
    study : str or Path
        The study file.
    order : int, optional
        The number of states, with those of any delay. By default, the fewest that fit held-out lines as well as any.
    band : (float, float), optional
        Fit only the lines between these frequencies, in Hz. The others still limit β.
    out : str or Path, optional
        The new study file, or a folder for it. By default `<study>-fitted.yaml`, in the current folder.
        No file is overwritten: a name that is taken is numbered.

    Returns
    -------
    Fit
        The new study, the model, and its errors.

    Examples
    --------
    >>> import numpy as np
    >>> from pathlib import Path
    >>> from pipeline import fit_model
    >>> drive = np.random.default_rng(0).standard_normal(20_000)
    >>> np.savez("bench.npz", drive=drive, position=np.convolve(drive, [0, 0, 0, 0.5])[:-3])
    >>> _ = Path("rig.yaml").write_text('''
    ... dt: 0.001
    ... controller: 0.5
    ... measured: [{file: bench.npz, inputs: [drive], outputs: [position]}]
    ... disturbance: {noise_std: 1}
    ... simulation: {duration: 1, switch_on: 0.5}
    ... learner: {kind: rls, taps: 4}
    ... sweep: {beta: [1], samples: 1}''')
    >>> fit = fit_model("rig.yaml")
    >>> print(fit.order, fit.delays, fit.study_file)
    3 [2] rig-fitted.yaml
    """
    check_path(study, "study", "a study file that has `measured` and no `plant`")
    if order is not None:
        check_count(order, "order", most=_MOST_ORDER)
    if band is not None:
        check_range(band, "band")
    source = Path(study)
    target = _target(out, source)
    file = YamlFile(source)
    with file.locating():
        given = parse(StudyKeys, file.data | {"name": file.data.get("name") or source.stem})
        data = file.data | {"name": f"{given.name[:190]}-fitted"}
        units = _units(given, (0, math.inf) if band is None else (band[0], band[1]), source.parent)
        model, own_models = _models(units, order)
        systems = [each.system(units[0].rig.dt) for each in (model, *own_models)]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(are left out|the coherence is under)")  # said when they were read
            fitted = _study(_with_models(data, units, [matrices(each) for each in systems]), source.parent)
    plan = plan_of(fitted)
    on_T = [replace(each, at_s=slice(plan.loop.n_y)) for each in plan.measured]
    compared = [comparison(unit, model)._replace(measured=own) for unit, own in zip(units, on_T, strict=True)]
    with phase("Checking the model on data that it has not seen"):
        unseen = [_checked(unit, own) for unit, own in zip(units, own_models or [model], strict=True)]
    with_own = [comparison(unit, own) for unit, own in zip(units, own_models, strict=False)] or compared
    for unit, own, own_comparison in zip(units, own_models or [model], with_own, strict=True):
        warn_of_unresolved_modes(unit, own, own_comparison)
    target, model_file = _write(target, relocated(data, source.parent, target.parent), units, systems, compared)
    object.__setattr__(fitted, "_source", target.name)
    return Fit(
        study=fitted,
        model=systems[0],
        order=model.order,
        delays=model.delays.tolist(),
        units=errors_by_unit(compared).assign(
            own_error=errors_by_unit(with_own).relative_error,
            unseen_error=[each.error for each in unseen],
            unseen_noise=[each.noise for each in unseen],
        ),
        notes=[*assumptions(plan.setup.safety_filter.measured_limits), *what_to_measure(plan)],
        bands=errors_by_band(compared),
        study_file=target,
        model_file=model_file,
        figure_file=target.with_suffix(".png"),
        _compared=compared,
    )


def _target(out: str | os.PathLike[str] | None, source: Path) -> Path:
    target = local_path("." if out is None else out, "out", "a .yaml file")
    target = target / f"{source.stem}-fitted.yaml" if target.is_dir() else target
    if target.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"got {target}; give a name that ends in .yaml, or a folder that exists", "out")
    return target


def _write(
    target: Path, data: dict[str, Any], units: list[Unit], systems: list[System], compared: list[Comparison]
) -> tuple[Path, Path]:
    """Write the models, the picture and the study, under a free name. Return the study's file and the model's."""
    figure = io.BytesIO()
    fit_figure(compared).savefig(figure, format="png", dpi=120)

    def files_for(path: Path) -> dict[Path, bytes]:
        names = [f"{path.stem}-{each}.json" for each in ("model", *(f"unit-{n}" for n in range(1, len(systems))))]
        document = _with_models(data, units, [{"file": each} for each in names])
        files = {
            path.with_name(name): json.dumps(matrices(each)).encode() for name, each in zip(names, systems, strict=True)
        }
        return files | {path.with_suffix(".png"): figure.getvalue(), path: (_HEADER + as_yaml(document)).encode()}

    files = files_for(target := free_name(target, files_for))
    target.parent.mkdir(parents=True, exist_ok=True)
    for path, content in files.items():
        write_atomically(path, content)
    return target, next(iter(files))


def _checked(unit: Unit, model: Sections) -> Unseen:
    found = unseen_error(unit, model)
    if found.error > 2 * found.noise and found.error**2 - found.noise**2 > _POOR_PREDICTION**2:
        problem = f"misses data that it has not seen by {found.error:.0%}, where noise explains {found.noise:.0%}"
        fix = "try a higher order, and check that the plant is linear at this excitation"
        if unit.spectra is not None:
            fix += ". If the loop was closed, give `excitation`"
        warnings.warn(f"{unit.name}: the model {problem}; {fix}", stacklevel=3)
    return found


def _units(given: StudyKeys, band: tuple[float, float], folder: Path) -> list[Unit]:
    check_number(given.dt, "dt", above=0)
    for key in ("plant", "interconnection", "parameters"):
        if getattr(given, key) is not None:
            raise InputError("belongs to a study that has a model already; remove it, and one will be fitted", key)
    for key, example in {"measured": "[{file: frf.csv}]", "controller": "2`, or `0"}.items():
        if getattr(given, key) is None:
            raise InputError(f"is missing, and the fit needs it; add it, as in `{key}: {example}`", key)
    if not isinstance(given.true_plants, list | None):
        raise InputError("must be a list here, since each of several units adds a plant to it", "true_plants")
    with under("controller"):
        controller = read_system(given.controller, given.dt, folder)
    channels = read_channels(given.channels)
    rig = Rig(
        dt=given.dt, controller=controller, channels=channels, injection=given.injection, structure=given.structure
    )
    return read_units(given.measured, rig, band, folder)


def _models(units: list[Unit], order: int | None) -> tuple[Sections, list[Sections]]:
    """Return the model, and one for each unit if there are several."""
    models = []
    with phase("Fitting a model") as fitting:
        for unit in units:
            models.append(best_model(unit, order))
            fitting.done = len(models) / (len(units) + 1)
        return (models[0], []) if len(units) == 1 else (middle_model(units, models), models)


def _with_models(data: dict[str, Any], units: list[Unit], models: list[Any]) -> dict[str, Any]:
    """Return the study's data with the fitted models in it.

    Only the energy filter can be checked against measurements, so here it is the default.
    """
    plant, *others = ({"discrete": each} for each in models)
    added = {"plant": plant, "fitted": True, "filter": data.get("filter") or {"kind": "energy"}}
    if others:
        own = [{"name": unit.name} | each for unit, each in zip(units, others, strict=True)]
        added["true_plants"] = [*(data.get("true_plants") or []), *own]
    return {"name": data["name"], "dt": data["dt"]} | added | data | added


def _study(data: dict[str, Any], folder: Path) -> Study:
    with reading_document(data, folder) as settings:
        study = Study(**vars(settings))
    if obstacle := export_obstacle(plan_of(study)):
        warnings.warn(obstacle, stacklevel=3)
    return study
