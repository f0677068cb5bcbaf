"""Plants from tolerances on named parameters: random draws, or the corners."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, check_choice, check_count, check_number
from afdr_core.systems.conversion import SystemLike

_STREAM = 3  # of the seed; `simulation.sampling` has the first three
_SIGMAS = 3


@dataclass(frozen=True)
class Parameter:
    """A number that is known to ± `percent` of its `nominal` value, or to lie in a `range`.

    It is uniform there, or with `distribution="normal"` centred there and cut off at the ends, which are at 3σ.
    """

    nominal: float
    _: KW_ONLY
    percent: float | None = None
    range: tuple[float, float] | None = None
    distribution: str = "uniform"

    def __post_init__(self) -> None:
        check_number(self.nominal, "nominal")
        check_choice(self.distribution, ("uniform", "normal"), "distribution")
        if (self.percent is None) == (self.range is None):
            found = "neither percent nor range" if self.percent is None else "both percent and range"
            raise InputError(f"has {found}; give its tolerance once, as either percent or range")
        if self.percent is not None:
            check_number(self.percent, "percent", least=0)
            if self.percent and not self.nominal:
                raise InputError("is a share of the nominal value, which is 0; give a range instead", "percent")
        if self.range is not None:
            if np.shape(self.range) != (2,):
                raise InputError(f"got {self.range!r}; give [lowest, highest]", "range")
            check_number(self.range[0], "range", 0)
            check_number(self.range[1], "range", 1, least=self.range[0])
            if not self.range[0] <= self.nominal <= self.range[1]:
                raise InputError(f"{self.nominal:g} is outside its range {list(self.range)}; change one", "nominal")


@dataclass(frozen=True, eq=False)
class Tolerances:
    plant: Callable[..., SystemLike]
    parameters: Mapping[str, Parameter]

    def __post_init__(self) -> None:
        if not callable(self.plant):
            fix = "give a function that takes the parameters by name, and returns a system"
            raise InputError(f"got a {type(self.plant).__name__}; {fix}", "plant")
        if not isinstance(self.parameters, Mapping) or not self.parameters:
            raise InputError("give at least one, as in {'gain': Parameter(1, percent=5)}", "parameters")
        for name, parameter in self.parameters.items():
            if not isinstance(name, str) or not isinstance(parameter, Parameter):
                raise InputError(f"got {parameter!r}; give a Parameter under each name", "parameters", str(name))


@dataclass(frozen=True, eq=False)
class Draws(Tolerances):
    """`count` independent plants: `plant(**values)`, with values drawn from `parameters`.

    Left out, `seed` is the study's. Plant i depends on the seed and on i alone.
    """

    count: int
    _: KW_ONLY
    seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.count, "count", most=limits.PLANTS)
        if self.seed is not None:
            check_count(self.seed, "seed", least=0, most=2**63 - 1)


@dataclass(frozen=True, eq=False)
class Corners(Tolerances):
    """`plant(**values)` for every way to put each of `parameters` at one of its ends."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if 2 ** len(self.parameters) > limits.PLANTS:
            raise InputError(
                f"{len(self.parameters)} parameters have {2 ** len(self.parameters):,} corners, and the limit is "
                f"{limits.PLANTS:,} plants; use draws, or fewer parameters"
            )


def values_of(tolerances: Tolerances, seed: int) -> dict[str, Array]:
    """Return each parameter's value in each plant."""
    parameters = tolerances.parameters
    if isinstance(tolerances, Draws):
        points = np.array([_point(seed, index, len(parameters)) for index in range(tolerances.count)])
        shares = [_share(parameter, column) for parameter, column in zip(parameters.values(), points.T, strict=True)]
    else:
        shares = list(np.array(list(itertools.product([0.0, 1.0], repeat=len(parameters)))).T)
    values = {}
    for (name, parameter), share in zip(parameters.items(), shares, strict=True):
        low, high = _ends(parameter)
        values[name] = np.clip((1 - share) * low + share * high, low, high)
    return values


def _point(seed: int, index: int, dimension: int) -> Array:
    """Return a uniform point of the unit cube, from the raw bits, which NumPy keeps the same in every version."""
    bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(index, _STREAM))).random_raw(dimension)
    return (bits >> 11) * 2.0**-53


def _share(parameter: Parameter, uniform: Array) -> Array:
    """Return how far each value is from the low end to the high one."""
    if parameter.distribution == "uniform":
        return uniform
    cut_off = ndtr(-_SIGMAS)
    return 0.5 + ndtri(cut_off + uniform * (1 - 2 * cut_off)) / (2 * _SIGMAS)


def _ends(parameter: Parameter) -> tuple[float, float]:
    if parameter.range is not None:
        return parameter.range
    spread = abs(parameter.nominal) * (parameter.percent or 0) / 100
    return parameter.nominal - spread, parameter.nominal + spread
