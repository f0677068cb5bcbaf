"""Robustness studies: from a study, through Dask, to Parquet, statistics and a report.

Only the names in `__all__` are public. They load at first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipeline.analysis.intervals import samples_needed
    from pipeline.analysis.verdict import Verdict
    from pipeline.api.replay import Replay
    from pipeline.api.results import Results
    from pipeline.api.runner import run
    from pipeline.api.schema import study_schema
    from pipeline.api.study import Study, load_study
    from pipeline.design.recommendation import Recommendation
    from pipeline.design.tuner import tune
    from pipeline.design.worst_case import WorstCase, worst_case
    from pipeline.export.firmware import Export, export_c
    from pipeline.identification.model_fit import Fit, fit_model
    from pipeline.study.parametric_plant import ParametricPlant
    from pipeline.study.requirements import Requirement
    from pipeline.support.errors import RunError

__all__ = [
    "Export", "Fit", "ParametricPlant", "Recommendation", "Replay", "Requirement", "Results", "RunError", "Study",
    "Verdict", "WorstCase", "export_c", "fit_model", "load_study", "run", "samples_needed", "study_schema", "tune",
    "worst_case",
]  # fmt: skip

_HOMES = {
    "analysis.intervals": ["samples_needed"],
    "analysis.verdict": ["Verdict"],
    "study.requirements": ["Requirement"],
    "api.replay": ["Replay"],
    "api.results": ["Results"],
    "design.recommendation": ["Recommendation"],
    "design.tuner": ["tune"],
    "export.firmware": ["Export", "export_c"],
    "design.worst_case": ["WorstCase", "worst_case"],
    "identification.model_fit": ["Fit", "fit_model"],
    "study.parametric_plant": ["ParametricPlant"],
    "support.errors": ["RunError"],
    "api.schema": ["study_schema"],
    "api.runner": ["run"],
    "api.study": ["Study", "load_study"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
