"""Plants from tolerances on named parameters: random draws, or the corners."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from scipy.special import ndtr, ndtri

from afdr_core.support import limits
from afdr_core.support.checks import (
    Array,
    InputError,
    accepts,
    check_choice,
    check_count,
    check_number,
    check_range,
    refusal,
    under,
)
from afdr_core.support.frozen import freeze
from afdr_core.support.reprs import settings_repr
from afdr_core.systems.conversion import SystemLike
from afdr_core.trusted.balls import EPS
from afdr_core.trusted.box_loop import Piece

_STREAM = 3  # of the seed; `simulation.sampling` has the others
_SIGMAS = 3


@dataclass(frozen=True)
class Parameter:
    """A real parameter of the plant with its tolerance, for `Draws` and `Corners`.

    Parameters
    ----------
    nominal : float
        Its value in the model, in any unit.
    percent : float, optional
        The tolerance as ± this percentage of `nominal`. Give either this or `range`.
    range : (float, float), optional
        The lowest and the highest value, in the unit of `nominal`.
    distribution : {"uniform", "normal"}
        How `Draws` samples it. The normal one is centred between the ends, and cut off at them, which are at 3σ.

    Examples
    --------
    A gain error of up to 20% leaves β* = 1/0.2:

    >>> import control
    >>> from afdr_core import Corners, Parameter, certify, interconnect
    >>> def plant(gain):
    ...     return control.tf([900 * gain], [1, 900])
    >>> loop = interconnect(plant(1), 0, dt=1e-3, injection="input")
    >>> for gain in (Parameter(1, percent=20), Parameter(1, range=(0.8, 1.1))):
    ...     print(round(certify(loop, true_plants=Corners(plant, {"gain": gain})).beta_star, 3))
    5.0
    5.0
    """

    nominal: float
    _: KW_ONLY
    percent: float | None = None
    range: tuple[float, float] | None = None
    distribution: str = "uniform"

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)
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
            check_range(self.range, "range")
            if not self.range[0] <= self.nominal <= self.range[1]:
                raise InputError(f"{self.nominal:g} is outside its range {list(self.range)}; change one", "nominal")


@runtime_checkable
class Provable(Protocol):
    """A plant whose dependence on its parameters is known, and not hidden in a function."""

    def __pieces__(self, ends: Mapping[str, tuple[float, float]]) -> list[Piece]: ...

    def __as_read__(self, parameters: Collection[str]) -> Callable[..., SystemLike]:
        """Return this plant as its files are now. That one never reads them again."""


@dataclass(frozen=True, eq=False)
class Tolerances:
    plant: Callable[..., SystemLike]
    parameters: Mapping[str, Parameter]
    _: KW_ONLY
    whole_box: bool = False

    __repr__ = settings_repr

    def __post_init__(self) -> None:
        freeze(self)
        if not isinstance(self.parameters, Mapping) or not self.parameters:
            raise refusal(self.parameters, "give at least one, as in {'gain': Parameter(1, percent=5)}", "parameters")
        for name, parameter in self.parameters.items():
            if not isinstance(name, str) or not isinstance(parameter, Parameter):
                raise refusal(parameter, "give a Parameter under each name", "parameters", str(name))
        if not accepts(self.plant, **self.parameters):
            fix = f"give a function that takes {', '.join(self.parameters)} by name, and returns a system"
            raise refusal(self.plant, fix, "plant")
        if not isinstance(self.whole_box, bool):
            raise refusal(self.whole_box, "give True or False", "whole_box")
        if self.whole_box and not isinstance(self.plant, Provable):
            fix = "state the plant as a pipeline.ParametricPlant, or leave this out and go by `worst_found`"
            raise InputError(f"cannot look inside a Python function, to prove it for all values; {fix}", "whole_box")


@dataclass(frozen=True, eq=False, repr=False)
class Draws(Tolerances):
    """Monte Carlo true plants: ``plant(**values)``, with values drawn independently within their tolerances.

    Without `whole_box`, a certificate covers the plants that were drawn, and not those between them.

    Parameters
    ----------
    plant : callable
        Takes the parameters by name, and returns a system with the model's inputs and outputs.
    parameters : dict of str to Parameter
        The tolerance of each argument of `plant`.
    count : int
        The number of plants.
    seed : int, optional
        Plant i depends on this and on i alone. The default is the study's seed, or 0 in `certify`.
    whole_box : bool
        Whether to prove β* for every value of the parameters within their ends. It needs the energy filter, and a
        `pipeline.ParametricPlant` as `plant`.

    Examples
    --------
    The worst gain of all would give β* = 5. The draws miss it:

    >>> import control
    >>> from afdr_core import Draws, Parameter, certify, interconnect
    >>> def plant(gain):
    ...     return control.tf([900 * gain], [1, 900])
    >>> loop = interconnect(plant(1), 0, dt=1e-3, injection="input")
    >>> plants = Draws(plant, {"gain": Parameter(1, percent=20)}, count=3)
    >>> {name: round(beta, 2) for name, beta in certify(loop, true_plants=plants).plants.items()}
    {'draw 0': 5.06, 'draw 1': 14.91, 'draw 2': 7.12}
    """

    count: int
    _: KW_ONLY
    seed: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count(self.count, "count", most=limits.PLANTS)
        if self.seed is not None:
            check_count(self.seed, "seed", least=0, most=2**63 - 1)


@dataclass(frozen=True, eq=False, repr=False)
class Corners(Tolerances):
    """True plants at the corners of the tolerance box: ``plant(**values)``, with each value at one of its ends.

    n parameters give 2ⁿ plants. Without `whole_box` a certificate covers those alone, and the worst may be inside.

    Parameters
    ----------
    plant : callable
        Takes the parameters by name, and returns a system with the model's inputs and outputs.
    parameters : dict of str to Parameter
        The tolerance of each argument of `plant`.
    whole_box : bool
        Whether to prove β* for every value of the parameters within their ends. It needs the energy filter, and a
        `pipeline.ParametricPlant` as `plant`.

    Examples
    --------
    Each corner's β* is one over its error in gain:

    >>> import control
    >>> from afdr_core import Corners, Parameter, certify, interconnect
    >>> def plant(gain):
    ...     return control.tf([900 * gain], [1, 900])
    >>> loop = interconnect(plant(1), 0, dt=1e-3, injection="input")
    >>> plants = Corners(plant, {"gain": Parameter(1, range=(0.9, 1.25))})
    >>> {name: round(beta, 2) for name, beta in certify(loop, true_plants=plants).plants.items()}
    {'corner 0': 10.0, 'corner 1': 4.0}
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if 2 ** len(self.parameters) > limits.PLANTS:
            raise InputError(
                f"{len(self.parameters)} parameters have {2 ** len(self.parameters):,} corners, and the limit is "
                f"{limits.PLANTS:,} plants; use draws, or fewer parameters"
            )


Box: TypeAlias = Draws | Corners


def as_read(box: Tolerances) -> Tolerances:
    """Return a box whose plant no change to a file can change. The proofs, which may come later, are of that one."""
    if not isinstance(box.plant, Provable):
        return box
    with under("plant"):
        plant = box.plant.__as_read__(box.parameters)
    return box if plant is box.plant else replace(box, plant=plant)


def values_of(tolerances: Tolerances, seed: int) -> dict[str, Array]:
    """Return each parameter's value in each plant."""
    parameters = tolerances.parameters
    if isinstance(tolerances, Draws):
        points = np.array([_point(seed, index, len(parameters)) for index in range(tolerances.count)])
        shares = [_share(parameter, column) for parameter, column in zip(parameters.values(), points.T, strict=True)]
    else:
        shares = list(_corners(len(parameters)).T)
    return _values_at(parameters, shares)


def spanning_values(box: Tolerances) -> dict[str, Array]:
    """Return the values at the corners, or at 64 of them if there are more, and at 17 points along the diagonal."""
    count = len(box.parameters)
    corners = _corners(count) if count <= 6 else np.round([_point(0, index, count) for index in range(64)])
    diagonal = np.outer(np.linspace(0, 1, 17), np.ones(count))
    return _values_at(box.parameters, np.vstack([corners, diagonal]).T)


def _corners(dimension: int) -> Array:
    return np.array(list(itertools.product([0.0, 1.0], repeat=dimension)))


def _values_at(parameters: Mapping[str, Parameter], shares: Iterable[Array]) -> dict[str, Array]:
    return {name: _between_ends(each, share) for (name, each), share in zip(parameters.items(), shares, strict=True)}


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


def ends_of(parameter: Parameter) -> tuple[float, float]:
    spread = abs(parameter.nominal) * (parameter.percent or 0) / 100
    return (parameter.nominal - spread, parameter.nominal + spread) if parameter.range is None else parameter.range


def _between_ends(parameter: Parameter, share: Array) -> Array:
    low, high = ends_of(parameter)
    return np.clip((1 - share) * low + share * high, low, high)


def pieces_of(box: Tolerances) -> list[Piece]:
    """Return what the proof of the whole box takes. An end that was computed is rounded outward."""
    assert isinstance(box.plant, Provable)
    ends = {}
    for name, parameter in box.parameters.items():
        low, high = ends_of(parameter)
        rounding = 4 * EPS * max(abs(low), abs(high)) if parameter.percent else 0.0
        ends[name] = low - rounding, high + rounding
    return box.plant.__pieces__(ends)


def in_words(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in values.items())
