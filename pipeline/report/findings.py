"""What a study shows, in a few sentences. What is proved and what was observed are kept apart."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from pipeline.analysis.statistics import limit as stored_limit
from pipeline.report.numbers import figure, limit, percent

if TYPE_CHECKING:
    from pipeline.analysis.results import Results


@dataclass(frozen=True, eq=False)
class Findings:
    """The tables that the summary, the report and the figures all read."""

    results: "Results"
    risk: float = 0.05
    confidence: float = 0.95

    @cached_property
    def cells(self) -> pd.DataFrame:
        return self.results.statistics(risk=self.risk, confidence=self.confidence)

    @cached_property
    def beta_stars(self) -> dict[float, float]:
        """β* by δ, in rising order of δ."""
        certificates = sorted(self.results._manifest.certificates, key=lambda each: each["delta"])
        return {each["delta"]: stored_limit(each, "beta_star") for each in certificates}

    @property
    def learners(self) -> list[str]:
        return list(self.results._grid.learners)

    @property
    def unit(self) -> str:
        return self.results._manifest.study["output_unit"] or "output units"

    def arms(self, delta: float, learner: str) -> pd.DataFrame:
        """Return the cells of one δ and learner: the baseline, then β rising, then the unfiltered arm."""
        cells = self.cells
        return cells[(cells.delta == delta) & (cells.learner == learner)].sort_values("beta", kind="stable")

    @cached_property
    def arm_labels(self) -> list[str]:
        """Name the rows of `arms`. Where β differs from one δ to the next, name its share of β*, or its rank."""
        betas = pd.DataFrame([self.arms(delta, self.learners[0]).beta.to_numpy()[1:-1] for delta in self.beta_stars])
        stars = pd.Series(list(self.beta_stars.values()))
        finite = stars.between(0, float("inf"), inclusive="neither")
        shares = betas[finite].div(stars[finite], axis=0).round(9)
        if (betas.nunique() == 1).all():
            labels = [f"β = {beta:.6g}" for beta in betas.iloc[0]]
        elif len(shares) and (shares.nunique() == 1).all():
            labels = [f"{share:.4g} β*" for share in shares.iloc[0]]
        else:
            labels = [f"β no. {rank + 1}" for rank in betas]
        return ["baseline", *labels, "unfiltered"]

    def best(self, cells: pd.DataFrame) -> Any:
        """Return the best filtered cell among `cells`: certified if any is, then least divergent, then quietest."""
        filtered = cells[cells.arm == "filtered"]
        return filtered.sort_values(["certified", "diverged", "mean_std_after"], ascending=[False, True, True]).iloc[0]

    @cached_property
    def featured(self) -> Any:
        """The best cell at the largest δ where a certified design keeps half of the best certified improvement.

        If no design is certified, it is the best at the smallest δ.
        """
        cells = self.cells
        certified = cells[cells.certified & (cells.arm == "filtered")]
        useful = certified[certified.improvement_over_baseline >= certified.improvement_over_baseline.max() / 2]
        delta = next((each.delta.max() for each in (useful, certified) if len(each)), cells.delta.min())
        return self.best(cells[cells.delta == delta])

    def alarms(self) -> list[str]:
        """Return what must be read before anything else."""
        results, alarms = self.results, []
        if not results.complete:
            alarms.append(
                f"This study is PARTIAL: {results.samples_done:,} of {results.samples:,} samples are finished, "
                "and the figures cover only those. Run the study again to complete it."
            )
        if results.samples_done and (violations := self.cells.bound_violations.sum()):
            alarms.append(
                f"{violations:,} CERTIFIED RUNS EXCEED THEIR PEAK BOUND. The theory rules that out, so there is a "
                "fault in afdr or in these files. Do not sign anything off on these results."
            )
        return alarms

    def conclusion(self) -> list[str]:
        """Return what is proved, what was observed, and the best design."""
        cells, best = self.cells, self.featured
        filtered = cells[cells.arm == "filtered"]
        certified = filtered[filtered.certified]
        delta = best.delta
        baseline, unfiltered = (self.arms(delta, best.learner).iloc[end] for end in (0, -1))
        widest = cells[(cells.arm == "unfiltered") & (cells.delta == cells.delta.max())]

        proved = f"Proved: {len(certified)} of {len(filtered)} filtered cells are certified. {self._limits()}"
        observed = "Observed: "
        if len(certified):
            observed += (
                f"of {certified.runs.sum():,} certified filtered runs, {certified.diverged.sum():,} diverged and "
                f"{certified.bound_violations.sum():,} exceeded their peak bound. "
            )
        if certified.diverged.any():
            observed += "(Such a run is bounded, but its bound is above the divergence threshold.) "
        observed += f"Unfiltered, {percent(unfiltered.p_diverged)} of runs diverged at δ = {delta:g}"
        if widest.delta.iloc[0] != delta:
            observed += f", and {percent(widest.p_diverged.mean())} at δ = {widest.delta.iloc[0]:g}"
        design = f"β = {best.beta:.6g}" + (f" with {best.learner}" if len(self.learners) > 1 else "")
        lead = "Best certified design" if best.certified else "Best design, which is NOT certified,"
        if not best.survived:
            return [proved, f"{observed}.", f"At δ = {delta:g}, every filtered run diverged."]
        unit = f" {self.unit}" if self.results._manifest.study["output_unit"] else ""
        over = f"the {best.survived:,} runs that did not diverge" if best.diverged else f"all {best.runs:,} runs"
        verdict = (
            f"{lead} at δ = {delta:g}: {design}. The output's standard deviation is "
            f"{figure(best.mean_std_after)}{unit} (mean of {over}), against {figure(baseline.mean_std_after)}{unit} "
            f"without adaptation; {percent(best.worse_than_baseline)} of its runs are worse than that baseline."
        )
        return [proved, f"{observed}.", verdict]

    def _limits(self) -> str:
        """State β* at the largest few δ."""
        stars = list(self.beta_stars.items())
        covered = [f"{limit(star).replace('no limit', 'infinity')} at δ = {delta:g}" for delta, star in stars if star]
        sentences = [f"The loop is stable for every Δ within δ if β is below {', '.join(covered[-4:])}."] * bool(
            covered
        )
        if failed := [delta for delta, star in stars if not star]:
            sentences.append(f"From δ = {failed[0]:g} the inner loop itself fails the test, so no β is certified.")
        return " ".join(sentences)
