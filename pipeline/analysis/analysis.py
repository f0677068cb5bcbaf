"""All that can be asked of a results folder. `Results` and the commands are fronts for this."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import pandas as pd

from afdr_core import InputError, Learner, MeasuredLimit
from afdr_core.certification.certificate import amplification_db
from afdr_core.model.true_plants import NOMINAL, PlantList
from afdr_core.support.checks import check_number
from pipeline.analysis import statistics
from pipeline.analysis.compliance import Envelope, by_requirement, by_scenario
from pipeline.analysis.coverage import coverage
from pipeline.analysis.digest import Digest
from pipeline.analysis.example_runs import example_runs
from pipeline.analysis.findings import Extent, Findings, Performance, PlantFindings
from pipeline.analysis.illustrations import Illustrations, distributions
from pipeline.analysis.intervals import Evidence, samples_needed
from pipeline.analysis.margins import inner_margins
from pipeline.analysis.order_tracking import tracked
from pipeline.analysis.performance import Observed, performance
from pipeline.analysis.statistics import by_plant, drivers, plant_limits, responses
from pipeline.analysis.verdict import Verdict, verdict_of
from pipeline.plan.plan import Plan
from pipeline.storage.document import filter_kind, is_time_varying
from pipeline.storage.folder import Folder
from pipeline.storage.stored_study import has_own_learner, stored_plan, stored_plants

_FEWEST_TO_RANK = 8  # plants, below which a correlation says little


class Analysis:
    """The statistics, findings and replays of one folder.

    A run that has just ended can pass on its user's learners, its plan, and a digest of the parts that it read.
    """

    def __init__(
        self,
        folder: Folder,
        own_learners: Mapping[str, Learner] | None = None,
        plan: Plan | None = None,
        begun: Digest | None = None,
    ) -> None:
        self.folder, self.guarantee = folder, filter_kind(folder.manifest.study).guarantee
        self._own_learners, self._plan, self._begun = own_learners or {}, plan, begun
        self._performance: Performance | None = None

    @property
    def extent(self) -> Extent:
        """How much is stored. It checks every part, so if statistics are to follow, `read` does both in one pass."""
        folder = self.folder
        return Extent(
            name=folder.manifest.study["name"],
            samples=folder.samples,
            samples_done=folder.samples_done,
            cells=len(folder.grid.cells),
        )

    def read(self) -> Extent:
        """Take in the rows."""
        _ = self._whole_digest
        return self.extent

    @property
    def plan(self) -> Plan:
        """The stored study's plan."""
        self._plan = self._plan or stored_plan(self.folder.store, self.folder.manifest, self._own_learners)
        return self._plan

    @property
    def measured(self) -> list[MeasuredLimit]:
        limits = (self.folder.manifest.measured or {}).get("limits", [])
        return [
            MeasuredLimit(**each | {name: statistics.limit(each, name) for name in each if name.endswith("_limit")})
            for each in limits
        ]

    def statistics(self, risk: float, confidence: float) -> pd.DataFrame:
        table = statistics.cell_statistics(self._digest, self._evidence, risk, confidence)
        table["amplification_bound_db"] = self._amplification_bounds()
        if violations := table["bound_violations"].sum():
            bound = f"{self.guarantee.norm.upper()} BOUND"
            alarm = f"{violations} CERTIFIED RUNS EXCEED THEIR {bound}; do not use these results"
            warnings.warn(alarm, stacklevel=3)
        return table

    def stability_map(self, risk: float, confidence: float) -> pd.DataFrame:
        certificates = self.folder.manifest.certificates
        table = statistics.stability_map(self._digest, certificates, self._evidence, risk, confidence)
        return table.assign(beta_at_risk=math.nan) if self._weight_fits_the_draws else table

    def by_plant(self) -> pd.DataFrame:
        return by_plant(
            self._digest, plant_limits(self.folder.manifest.certificates), list(range(len(self.folder.grid.cells)))
        )

    def by_scenario(self) -> pd.DataFrame:
        return by_scenario(self._digest, self._envelope, range(len(self.folder.grid.cells)))

    def compliance(self, confidence: float) -> pd.DataFrame:
        check_number(confidence, "confidence", above=0, below=1)
        return by_requirement(self._digest, self._evidence, self._envelope, confidence)

    def checked(self) -> tuple[Verdict, Findings]:
        """Return the verdict of a study that has requirements, and what it rests on."""
        if not self.folder.manifest.requirements:
            problem = "holds a study without `requirements`, so there is nothing to check"
            raise InputError(
                f"{problem}; add them, and run it into a new folder", source=str(self.folder.store.location)
            )
        return verdict_of(findings := self.findings()), findings

    def parameters(self) -> pd.DataFrame:
        plants = self._plants
        return pd.DataFrame(plants.parameters if plants else {}, pd.Index(plants.names if plants else [], name="plant"))

    def worst_runs(self) -> pd.DataFrame:
        return statistics.worst_runs(self._digest)

    def findings(self, risk: float = 0.05, confidence: float = 0.95) -> Findings:
        manifest = self.folder.manifest
        certificates = sorted(manifest.certificates, key=lambda each: each["delta"])
        findings = Findings(
            extent=self.read(),
            study=manifest.study,
            manifest=manifest,
            risk=risk,
            confidence=confidence,
            samples_needed=samples_needed(risk, confidence),
            beta_stars={each["delta"]: statistics.limit(each, "beta_star") for each in certificates},
            learners=list(self.folder.grid.learners),
            cells=self.statistics(risk, confidence),
            stability_map=self.stability_map(risk, confidence),
            worst_runs=self.worst_runs(),
            independent_samples=len(self._evidence.independent),
            weight_fits_the_draws=self._weight_fits_the_draws,
            guarantee=self.guarantee,
            is_time_varying=is_time_varying(manifest.study),
            measured=self.measured,
            envelope=self._envelope,
            pairs_missed=self._envelope.pairs_missed(self._digest.samples),
            compliance=self.compliance(confidence),
            unbounded_runs=self._digest.unbounded.tolist(),
        )
        if "scenarios" in manifest.study:
            findings = replace(findings, scenarios=by_scenario(self._digest, self._envelope, [findings.featured.name]))
        if self._plants is None:
            return findings
        limits = plant_limits(certificates)
        plants = PlantFindings(
            limits=limits,
            table=by_plant(self._digest, limits, [findings.featured.name]),
            parameters=self._plants.parameters,
            is_random=self._plants.is_random,
        )
        return replace(findings, plants=plants)

    def performance(self, findings: Findings) -> Performance | None:
        """Judge the featured design, if it survived and can be simulated again."""
        cell = findings.featured
        if self._performance is None and cell.survived and self._has_learner(findings):
            sample = int(self._digest.worst_sample[cell.name])
            design = Observed(
                learner=self.plan.learners[cell.learner],
                delta=cell.delta,
                beta=cell.beta,
                beta_limit=min([findings.beta_stars[cell.delta], *(each.beta_limit for each in findings.measured)]),
                baseline=findings.baseline,
                settled=cell.mean_std_after if math.isnan(cell.mean_std_settled) else cell.mean_std_settled,
                saturation=cell.mean_saturation,
                actuator_saturation=cell.mean_actuator_saturation,
                worst=self.plan.sampler.draw(range(sample, sample + 1)),
            )
            self._performance = performance(self.plan, design)
        return self._performance

    def illustrations(self, findings: Findings) -> Illustrations:
        """Compute what the figures need beyond the findings."""
        plants, cell = findings.plants, findings.featured
        runs = by_order = correlations = None
        if self._has_learner(findings):
            runs = example_runs(self.plan, findings, self._digest.samples)
            by_order = tracked(self.plan, self.plan.learners[cell.learner], cell.delta, cell.beta)
        if plants and plants.parameters and (plants.table.runs > 0).sum() >= _FEWEST_TO_RANK:
            correlations = drivers(self._digest, cell.name, plants.table.beta_star.to_numpy(), plants.parameters)
        notable = [] if plants is None else [plants.limiting, plants.worst]
        return Illustrations(
            distributions=distributions(findings, self._digest),
            loop=self.plan.proved_loops.nominal,
            performance=self.performance(findings),
            runs=runs,
            responses=None if plants is None else responses(self.plan, notable),
            by_order=by_order,
            margins=inner_margins(self.plan.loops, notable),
            drivers=correlations,
            coverage=coverage(self.plan, self.folder.manifest.measured),
        )

    def plan_with(self, name: str, learner: Learner | None) -> Plan:
        """Return the stored study's plan, with a user's own learner, if one is given, under this name."""
        return self.plan if learner is None else stored_plan(self.folder.store, self.folder.manifest, {name: learner})

    def _amplification_bounds(self) -> list[float]:
        """Return the certificate's bound for each cell, or NaN if the filter has none."""
        manifest, cells = self.folder.manifest, self.folder.grid.cells
        if (gamma := manifest.study.get("filter", {}).get("gamma")) is None:
            return [math.nan] * len(cells)
        measured = min((each.beta_limit for each in self.measured), default=math.inf)
        limits = {each["delta"]: min(statistics.limit(each, "beta_star"), measured) for each in manifest.certificates}
        return [amplification_db(gamma, cell.beta, limits[cell.delta]) for cell in cells]

    def _has_learner(self, findings: Findings) -> bool:
        name = findings.featured.learner
        return name in self._own_learners or not has_own_learner(self.folder.manifest, name)

    @cached_property
    def _whole_digest(self) -> Digest:
        digest, self._begun = self._begun or Digest(self.folder.grid, self.folder.manifest.requirements), None
        digest.grid = self.folder.grid  # the stored β may differ from a resumed study's by rounding
        self.folder.read(digest, leaving_out=set(digest.blocks))
        return digest

    @property
    def _digest(self) -> Digest:
        if not self._whole_digest.blocks:
            problem = f"is partial, with none of its {self.extent.samples:,} samples finished"
            raise InputError(f"{problem}; run the study to continue", source=str(self.folder.store.location))
        return self._whole_digest

    @cached_property
    def _plants(self) -> PlantList | None:
        manifest = self.folder.manifest
        return None if manifest.plants_sha256 is None else stored_plants(self.folder.store, manifest)

    @property
    def _weight_fits_the_draws(self) -> bool:
        """Tell whether the filter's weight was fitted to the study's own random plants.

        If so, they flatter it, and so there is no β at risk.
        """
        return self.folder.manifest.weight_is_auto and self._plants is not None and self._plants.is_random

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence.of(self._digest.samples, self._plants, len(self.folder.manifest.scenarios))

    @cached_property
    def _envelope(self) -> Envelope:
        return Envelope(self._plants.names if self._plants else [NOMINAL], self.folder.manifest.scenarios)
