"""Statistics per cell and per true plant, and the stability map. docs/results.md defines each column."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from afdr_core import System
from afdr_core.certification.model_error import compared_model
from afdr_core.heuristics.poles import poles_of
from afdr_core.model.channels import control_path
from afdr_core.model.true_plants import NOMINAL
from afdr_core.support.checks import Array, check_number
from afdr_core.support.phases import phase
from afdr_core.systems.responses import response_on_grid
from afdr_core.trusted.frequency_bounds import gain_of
from afdr_core.trusted.state_space import state_matrix
from pipeline.analysis.digest import Digest
from pipeline.analysis.intervals import Evidence
from pipeline.plan.plan import Plan
from pipeline.support.display import spaced

# ---- By cell ----

_QUANTILES = {
    "min_std_after": 0,
    "q05_std_after": 0.05,
    "median_std_after": 0.5,
    "q95_std_after": 0.95,
    "max_std_after": 1,
}


@phase("Computing the statistics")
def cell_statistics(digest: Digest, evidence: Evidence, risk: float, confidence: float) -> pd.DataFrame:
    """Return a row per cell."""
    check_number(risk, "risk", above=0, below=1)
    check_number(confidence, "confidence", above=0, below=1)
    _, learners, arms = digest.grid.shape
    runs = len(digest.samples)
    rows = []
    for index, cell in enumerate(digest.grid.cells):
        values = digest.std_after(index)
        if index % arms == 0:
            baseline, unfiltered = values, digest.std_after(index + arms - 1)
        survived = np.isfinite(values)
        diverged = runs - int(survived.sum())
        # No interpolation: between a number and inf it would give NaN.
        quantiles = np.quantile(values, list(_QUANTILES.values()), method="inverted_cdf")
        rows.append(
            {
                **cell._asdict(),
                "certified": bool(digest.certified[index]),
                "runs": runs,
                "diverged": diverged,
                "inner_unstable": int(digest.inner_unstable[index // (learners * arms)]),
                **_estimate("p_diverged", evidence.probability(~survived, confidence)),
                "survived": runs - diverged,
                **_estimate("mean_std_after", evidence.mean(values, survived, confidence)),
                **dict(zip(_QUANTILES, quantiles, strict=True)),
                "tolerance_bound": evidence.upper_bound(values, risk, confidence),
                **_improvement("over_baseline", values, baseline, evidence, confidence),
                **_improvement("over_unfiltered", values, unfiltered, evidence, confidence),
                "worse_than_baseline": float((values > baseline).mean()),
                "mean_saturation": digest.saturation[index] / runs,
                "bound_violations": int(digest.violations[index]),
                "mean_std_u": digest.mean("std_u", index),
                "max_peak_u": digest.largest["peak_u"][index],
                "mean_std_settled": digest.mean("std_settled", index),
                "mean_std_performance": digest.mean("std_performance", index),
                "mean_actuator_saturation": digest.mean("actuator_saturation", index),
                "max_running_amplification_db": digest.largest["running_amplification_db"][index],
                "largest_amplification_bound_db": digest.largest["amplification_bound_db"][index],
                "failed": int(digest.has_failed(index).sum()),
            }
        )
    return pd.DataFrame(rows)


def _estimate(name: str, estimate: tuple[float, float, float]) -> dict[str, float]:
    value, low, high = estimate
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def _improvement(name: str, values: Array, reference: Array, evidence: Evidence, confidence: float) -> dict[str, float]:
    paired = np.isfinite(values) & np.isfinite(reference) & (reference > 0)
    estimate = evidence.mean(
        1 - np.divide(values, reference, out=np.ones(len(values)), where=paired), paired, confidence
    )
    return {**_estimate(f"improvement_{name}", estimate), f"pairs_{name}": int(paired.sum())}


def stability_map(
    digest: Digest, certificates: list[dict[str, Any]], evidence: Evidence, risk: float, confidence: float
) -> pd.DataFrame:
    """Return a row per δ and learner: the proved limits on β, and where divergence was first seen.

    Plants whose inner loop is unstable by itself are counted apart, since no β could save them.
    """
    check_number(risk, "risk", above=0, below=1)
    check_number(confidence, "confidence", above=0, below=1)
    grid = digest.grid
    rows = []
    for level, learner in np.ndindex(grid.shape[:2]):
        stable = len(digest.samples) - int(digest.inner_unstable[level])
        diverged = digest.diverged_if_stable.reshape(grid.shape)[level, learner]
        betas = grid.betas[level]
        edge = betas[diverged[1:-1] > 0].min(initial=math.inf)
        clean = betas[betas < edge] if stable else betas[:0]
        rows.append(
            {
                "delta": grid.deltas[level],
                "learner": grid.learners[learner],
                **{name: limit(certificates[level], name) for name in ("beta_star", "beta_star_lti")},
                "beta_at_risk": -evidence.upper_bound(-digest.beta_limit(level), risk, confidence),
                "last_clean_beta": clean.max() if len(clean) else math.nan,
                "first_diverged_beta": edge if edge < math.inf else math.nan,
                "unfiltered_diverged": int(diverged[-1]),
                "plants": stable,
                "inner_unstable": int(digest.inner_unstable[level]),
            }
        )
    return pd.DataFrame(rows)


def limit(certificate: dict[str, Any], name: str) -> float:
    """Read a stored limit on β: inf where there is no limit, and NaN where the argument does not apply."""
    value = certificate.get(name, math.nan)
    return math.inf if value is None else float(value)


def worst_runs(digest: Digest) -> pd.DataFrame:
    """Return each cell's worst run: the first to diverge, or else the one with the largest `std_after`."""
    cells = pd.DataFrame(digest.grid.cells)
    return cells.assign(
        run_id=digest.grid.run_id(digest.worst_sample, cells.index),
        certified=digest.certified,
        std_after=digest.worst_std_after,
        diverged_at=np.where(digest.worst_diverged_at < np.inf, digest.worst_diverged_at, np.nan),
    )


# ---- By true plant ----

_MOST_DRAWN = 60
_FREQUENCIES = 1500


def plant_limits(certificates: list[dict[str, Any]]) -> pd.DataFrame:
    """Return each plant's β*, with a row per plant and a column per δ."""
    columns = {}
    for certificate in certificates:
        plants = certificate.get("plants", [certificate | {"name": NOMINAL}])
        columns[certificate["delta"]] = {plant["name"]: limit(plant, "beta_star") for plant in plants}
    return pd.DataFrame(columns)


def by_plant(digest: Digest, limits: pd.DataFrame, cells: list[int]) -> pd.DataFrame:
    """Return a row for each of `cells` and each plant. A plant that has not been run has NaN for what is observed."""
    tables, plant_of = [], digest.samples % len(limits)
    for index in cells:
        cell, std_after = digest.grid.cells[index], digest.std_after(index)
        runs = pd.DataFrame(
            {
                "diverged": np.isinf(std_after),
                "std_after": std_after,
                "survivor": np.where(np.isinf(std_after), np.nan, std_after),
                "beta_limit": digest.beta_limit(list(digest.grid.deltas).index(cell.delta)),
            }
        )
        observed = runs.groupby(plant_of).agg(
            runs=("diverged", "size"),
            diverged=("diverged", "sum"),
            mean_std_after=("survivor", "mean"),
            max_std_after=("std_after", "max"),
            min_beta_limit=("beta_limit", "min"),
        )
        observed = observed.reindex(range(len(limits))).fillna({"runs": 0, "diverged": 0})
        labels = pd.DataFrame({**cell._asdict(), "plant": limits.index, "beta_star": limits[cell.delta].to_numpy()})
        tables.append(labels.join(observed.astype({"runs": int, "diverged": int})))
    return pd.concat(tables, ignore_index=True)


def drivers(digest: Digest, cell: int, limits: Array, parameters: dict[str, Array]) -> pd.DataFrame:
    """Return Spearman's rank correlation, over the plants, of each result (a row) with each parameter (a column).

    A plant's result is its β* among the `limits`, or else the worst of its runs in one cell. A parameter may do harm
    at both ends of its range. So its distance from the middle is tried too, and stands for it where that explains more.
    """
    of_runs = {"std_after": digest.std_after(cell)}
    of_runs |= {f"requirement {each.name}": digest.requirement(cell, i) for i, each in enumerate(digest.requirements)}
    results = pd.DataFrame(of_runs).groupby(digest.samples % len(limits)).max()
    results.insert(0, "β*", limits[results.index])
    ranks, columns = results.rank(), dict[str, pd.Series]()
    for name, values in pd.DataFrame(parameters).iloc[results.index].items():
        distances = (values - (values.min() + values.max()) / 2).abs()
        with np.errstate(all="ignore"):  # a result that is the same on every plant has no correlation
            plain, either_way = (ranks.corrwith(each.rank()) for each in (values, distances))
        is_two_sided = either_way.abs() > plain.abs()
        columns |= {name: plain.mask(is_two_sided), f"{name}, either way": either_way.where(is_two_sided)}
    return pd.DataFrame(columns)


@dataclass(frozen=True, eq=False, kw_only=True)
class Responses:
    """Largest singular values at `hz`, for the model and, by name, for some of the plants."""

    hz: Array
    model: Array
    plants: dict[str, Array]
    T_hat: Array
    errors: dict[str, Array]  # of the path that the filter's proof rests on: T - T̂, or F - F̂


def responses(plan: Plan, notable: list[str]) -> Responses:
    """Evaluate the `notable` plants, and an even choice of the others."""
    loops, ports, dt = plan.proved_loops, plan.loops.feedback.channels, plan.loop.dt
    assert loops.plants is not None
    names = dict.fromkeys([*notable, *spaced(loops.names, _MOST_DRAWN)])
    chosen = {name: loops.names.index(name) for name in names}
    # Three decades, or more if the model has slower dynamics. A resonance is also evaluated at its own frequency.
    poles = np.concatenate([poles_of(state_matrix(loops.plants.systems[index])) for index in chosen.values()])
    resonances = np.angle(poles[(np.abs(poles) > 0.9) & (poles.imag > 1e-6) & (np.abs(np.abs(poles) - 1) > 1e-9)])
    lowest = min(np.pi / 1000, resonances.min(initial=np.pi) / 5)
    angles = np.union1d(np.geomspace(lowest, 0.999 * np.pi, _FREQUENCIES), np.round(resonances[:_FREQUENCIES], 6))

    def gain(system: System) -> Array:
        return gain_of(response_on_grid(system, np.exp(1j * angles)))

    return Responses(
        hz=angles / (2 * np.pi * dt),
        model=gain(control_path(ports, loops.feedback.plant)),
        plants={name: gain(control_path(ports, loops.plants.systems[index])) for name, index in chosen.items()},
        T_hat=gain(compared_model(loops.nominal)),
        errors={name: gain(loops[index].path("r", "s")) for name, index in chosen.items()},
    )
