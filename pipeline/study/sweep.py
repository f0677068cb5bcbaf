"""`sweep` in a study file: the values of β and δ, and the samples."""

from typing import Any, Literal

import numpy as np

from afdr_core.support.checks import check_count, check_number, under
from pipeline.study.settings import CELL_LIMIT
from pipeline.study.validation import Numbers, Section, parse, parse_value, warn_of_no_effect


class _Sweep(Section):
    beta: Any
    delta: Any = None
    samples: int
    seed: int = 0


class _Range(Section):
    start: float
    stop: float
    num: int
    spacing: Literal["linear", "log"] = "linear"


class _Fractions(Section):
    fractions: Any


def read_sweep(data: Any) -> dict[str, Any]:
    """Return the fields of `Settings` that `sweep` holds."""
    given = parse(_Sweep, data)
    with under("delta"):
        delta = None if given.delta is None else _axis(given.delta)
    with under("beta"):
        beta, fractions = _beta_or_fractions(given.beta)
    return dict(given) | {"delta": delta, "beta": beta, "beta_fractions": fractions}


def _beta_or_fractions(data: Any) -> tuple[Any, Any]:
    if not isinstance(data, dict) or data.keys() & _Range.model_fields.keys():
        return _axis(data), None
    fractions = parse(_Fractions, data).fractions
    with under("fractions"):
        return None, _axis(fractions)


def _axis(data: Any) -> Any:
    if not isinstance(data, dict):
        return parse_value(Numbers, data)
    given = parse(_Range, data)
    check_count(given.num, "num", most=CELL_LIMIT)
    if given.num == 1 and given.stop != given.start:
        warn_of_no_effect([f"stop: {given.stop:g}"], "`num` is 1 in this range of `sweep`", fix="raise `num`")
    if given.spacing == "log":
        check_number(given.start, "start", above=0)
        check_number(given.stop, "stop", above=0)
    values = (np.geomspace if given.spacing == "log" else np.linspace)(given.start, given.stop, given.num)
    # Rounded, so that `runs.beta == 0.3` finds the value that was meant.
    return [float(f"{value:.12g}") for value in values]
