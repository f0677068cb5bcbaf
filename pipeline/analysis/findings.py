"""What a study shows, in a few sentences. What is proved and what was observed are kept apart."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from pipeline.analysis.statistics import limit as stored_limit
from pipeline.support.display import count, figure, limit, percent, spaced

if TYPE_CHECKING:
    from pipeline.api.results import Results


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

    @property
    def size(self) -> str:
        samples, cells = self.results.samples_done, len(self.results._grid.cells)
        partial = "" if self.results.complete else ", PARTIAL"
        return f"{count(samples * cells, 'run')} ({count(samples, 'sample')} × {cells:,} cells){partial}"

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
        return [self._proved(), self._observed(), self._verdict()]

    def _proved(self) -> str:
        filtered, stars = self.cells[self.cells.arm == "filtered"], self.beta_stars
        words = f"Proved: {filtered.certified.sum()} of {count(len(filtered), 'filtered cell')} certified."
        finite = [f"{limit(star)} at δ = {delta:g}" for delta, star in stars.items() if 0 < star < float("inf")]
        kind = uncertainty_in_words(self.results._manifest.study["uncertainty"])
        if finite:
            words += f" The loop is stable for every {kind} within δ if β is below {', '.join(spaced(finite, 4))}"
            words += " (the table has the other δ)." if len(finite) > 4 else "."
        elif any(stars.values()):
            words += " The nominal loop is stable for any finite β."
        if failed := [delta for delta, star in stars.items() if not star]:
            words += f" From δ = {failed[0]:g} the inner loop itself fails the test, so no β is certified."
        return words

    def _observed(self) -> str:
        certified, words = self.cells[self.cells.certified & (self.cells.arm == "filtered")], "Observed:"
        if len(certified):
            words += (
                f" of {count(certified.runs.sum(), 'certified filtered run')}, {certified.diverged.sum():,} diverged "
                f"and {certified.bound_violations.sum():,} exceeded their peak bound."
            )
        if certified.diverged.any():
            words += " (Such a run is bounded, but its bound is above the divergence threshold.)"
        edges = self.results.stability_map().set_index(["learner", "delta"]).sort_index().loc[self.featured.learner]
        shares = []
        for delta in sorted({self.featured.delta, edges.index.max()}):
            edge = edges.loc[delta, ["unfiltered_diverged", "plants", "inner_unstable"]].astype(int)
            apart = f", apart from {edge.inner_unstable:,} whose inner loop is unstable" if edge.inner_unstable else ""
            shares.append(f"{edge.unfiltered_diverged:,} of {count(edge.plants, 'plant')} at δ = {delta:g}{apart}")
        return f"{words} Without the filter, {self.featured.learner} diverged on {', and on '.join(shares)}."

    def _verdict(self) -> str:
        best = self.featured
        if not best.survived:
            return f"At δ = {best.delta:g}, every filtered run diverged."
        lead = "Best certified design" if best.certified else "Best design, which is NOT certified,"
        design = f"β = {best.beta:.6g}" + (f" with {best.learner}" if len(self.learners) > 1 else "")
        unit = f" {self.unit}" if self.results._manifest.study["output_unit"] else ""
        over = count(best.survived, "run") + (" that did not diverge" if best.diverged else "")
        baseline = self.arms(best.delta, best.learner).mean_std_after.iloc[0]
        return (
            f"{lead} at δ = {best.delta:g}: {design}. The output's standard deviation is "
            f"{figure(best.mean_std_after)}{unit} (mean of {over}), against {figure(baseline)}{unit} without "
            f"adaptation; {percent(best.worse_than_baseline)} of its runs are worse than that baseline."
        )


def uncertainty_in_words(settings: dict[str, Any]) -> str:
    """Name the form of Δ in a study's document, since δ means nothing without it."""
    weighted = "weighted " if settings.keys() & {"weight", "input_weight"} else ""
    return f"{weighted}{settings.get('form', '').replace('_', '-')} Δ".strip()
