"""The plants that a loop will really meet, while its estimator and its learner go on using the model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from afdr_core.model.interconnection import check_true_plant, feedback_of
from afdr_core.model.tolerances import (
    Corners,
    Draws,
    Provable,
    Tolerances,
    as_read,
    in_words,
    pieces_of,
    spanning_values,
    values_of,
)
from afdr_core.support import limits
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array, InputError, check_label, refusal, under
from afdr_core.support.frozen import freeze
from afdr_core.support.memo import kept_with
from afdr_core.support.phases import phase
from afdr_core.systems.conversion import SystemLike, as_system
from afdr_core.trusted.amplification_certificate import error_loop
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.parametric import Cells
from afdr_core.trusted.state_space import System, discounted, state_matrix

NOMINAL = "nominal"


@dataclass(frozen=True, eq=False, kw_only=True)
class PlantList:
    """Plants in discrete time. `parameters` has each one's values, and `is_random` says that they were drawn."""

    names: list[str]
    systems: list[System]
    parameters: dict[str, Array] = field(default_factory=dict)
    is_random: bool = False
    box: Tolerances | None = None  # that they are from, if they were stored with it

    def __post_init__(self) -> None:
        freeze(self)


TruePlants: TypeAlias = Sequence[SystemLike] | Mapping[str, SystemLike] | Draws | Corners | PlantList


class Jitter(NamedTuple):
    share: float  # η: of a step, by which a sample may be early or late
    aliased_gain: float  # c, in units of y per unit of u: see "Jitter" in docs/method.md


class Quantiser(NamedTuple):
    step: Array  # of each actuator
    estimator: System | None = None  # from (r, e), if it is not the model's own


@dataclass(frozen=True, eq=False)
class LoopSet:
    """A study's loops: one around each true plant or, if it has none, just the `nominal` one.

    The `box` of any parameters is searched for its worst plant, and is proved if it says `whole_box`.
    """

    nominal: Loop
    plants: PlantList | None = None
    box: Tolerances | None = None
    growth: float = 1.0  # by which the loops are discounted. The box makes its plants without that
    jitter: Jitter | None = None
    quantiser: Quantiser | None = None  # of the actuators
    sensor_step: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Workers do not search, and a user's function need not survive pickling."""
        return vars(self) | {"box": self.whole_box}

    @property
    def whole_box(self) -> Tolerances | None:
        return self.box if self.box is not None and self.box.whole_box else None

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: int) -> Loop:
        """Build one loop. It need not be stable."""
        return self.nominal if self.plants is None else self.feedback.around(self.plants.systems[index])

    @property
    def feedback(self) -> FeedbackLoop:
        """The nominal loop of a set that has true plants, which take its plant's place."""
        return feedback_of(self.nominal)

    @property
    def names(self) -> list[str]:
        return [NOMINAL] if self.plants is None else self.plants.names


def error_loops(loops: LoopSet, growth: float) -> LoopSet:
    """Return each loop's `error_loop`, for which the amplification filter is proved."""

    def build() -> LoopSet:
        plants = loops.plants and replace(
            loops.plants, systems=[discounted(each, growth) for each in loops.plants.systems]
        )
        nominal = kept_with(loops.nominal, ("error loop", growth), lambda: error_loop(loops.nominal, growth))
        return replace(loops, nominal=nominal, plants=plants, growth=growth)

    return kept_with(loops, ("error loops", growth), build)


def validated(true_plants: TruePlants | None, loop: Loop, seed: int = 0) -> LoopSet:
    """Check that the plants suit `loop`."""
    if true_plants is None:
        return LoopSet(loop)
    feedback = feedback_of(loop)
    box: Tolerances | None
    if isinstance(true_plants, Tolerances):
        if isinstance(true_plants, Draws) and true_plants.seed is not None:
            seed = true_plants.seed
        box = as_read(true_plants)
        plants = _built_once(box, loop.dt, seed)
    else:
        plants = true_plants if isinstance(true_plants, PlantList) else _from_systems(true_plants, loop.dt)
        box = plants.box and as_read(plants.box)
    for name, system in zip(plants.names, plants.systems, strict=True):
        try:
            check_true_plant(feedback, system)
        except InputError as error:
            raise InputError(f"the plant {name!r} {error.problem}") from None
    loops = LoopSet(loop, plants, box)
    if loops.whole_box is not None:
        with under("plant"):
            _check_provable(loops.whole_box, feedback)
    return loops


def _check_provable(box: Tolerances, loop: FeedbackLoop) -> None:
    """Refuse at once a form that the proof of the box cannot take. It would leave a shared pole out of K's reach."""
    family, cell = pieces_of(box)[0]
    centre = (cell.low + cell.high) / 2
    with np.errstate(all="ignore"):
        A, B, C, D = (each.centre[0] for each in family.over(Cells(centre, centre)))
    merged = as_system(box.plant(**dict(zip(box.parameters, centre[0, 1:].tolist(), strict=True))), loop.dt)
    if loop.around(merged).is_internally_stable() > loop.around(System(A, B, C, D, loop.dt)).is_internally_stable():
        raise InputError(
            "its parts seem to have an integrator or an unstable pole in common, which the proof of the box cannot "
            "merge; state that pole once, in `series` or in state space, or leave out `whole_box`"
        )


def with_box_to_search(loops: LoopSet, box: Tolerances | None) -> LoopSet:
    if box is None or loops.box is not None:
        return loops
    if not isinstance(box, Tolerances) or box.whole_box:
        raise refusal(box, "give Draws or Corners. To prove the whole box, give them as true_plants instead")
    return replace(loops, nominal=loops.feedback, box=as_read(box))


def check_room(systems: Sequence[System], count: int) -> None:
    """Refuse a set of `count` plants that is too large, judging by those that have been built."""
    if not 1 <= count <= limits.PLANTS:
        raise InputError(f"has {count:,} plants; give from 1 to the limit of {limits.PLANTS:,}")
    if systems and count * (entries := state_matrix(systems[-1]).size) > limits.PLANT_ENTRIES:
        most, states = limits.PLANT_ENTRIES // entries, systems[-1].states
        raise InputError(f"has {count:,} plants of {states:,} states, where the limit is {most:,}; use fewer")


def _from_systems(given: Any, dt: float) -> PlantList:
    if not isinstance(given, Mapping | list | tuple):
        raise refusal(given, "give a list or a mapping of systems, Draws(…) or Corners(…)")
    keyed = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
    names = list(given) if isinstance(given, Mapping) else [f"plant {index + 1}" for index in keyed]
    systems: list[System] = []
    check_room(systems, len(names))
    for name, (key, model) in zip(names, keyed.items(), strict=True):
        with under(key if isinstance(key, int) else str(key)):
            check_label(name)
            systems.append(as_system(model, dt))
        check_room(systems, len(names))
    return PlantList(names=names, systems=systems)


def _built_once(tolerances: Tolerances, dt: float, seed: int) -> PlantList:
    """Building thousands of plants takes seconds, and every variant of a study would do it again.

    A user's function may read anything, so it is always called again.
    """
    values = values_of(tolerances, seed)
    if not isinstance(tolerances.plant, Provable):
        return _from_values(tolerances, values, dt)
    return kept_with(tolerances, (dt, seed), lambda: _from_values(tolerances, values, dt))


def spanning_plants(box: Tolerances, dt: float) -> list[System]:
    """Return plants that span the box whatever its draws are: its corners, and points along its diagonal."""
    return kept_with(box, ("spanning", dt), lambda: _from_values(box, spanning_values(box), dt).systems)


@one_thread()
def _from_values(tolerances: Tolerances, values: dict[str, Array], dt: float) -> PlantList:
    is_random = isinstance(tolerances, Draws)
    count = len(next(iter(values.values())))
    names = [f"{'draw' if is_random else 'corner'} {index}" for index in range(count)]
    systems: list[System] = []
    with phase("Building the true plants") as building:
        for index, name in enumerate(names):
            own = {parameter: float(column[index]) for parameter, column in values.items()}
            try:
                systems.append(as_system(tolerances.plant(**own), dt))
            except InputError as error:
                problem = f"{name} ({in_words(own)}) is no valid plant, so narrow the tolerances: {error}"
                raise InputError(problem) from None
            check_room(systems, count)
            building.done = index / count
    return PlantList(names=names, systems=systems, parameters=values, is_random=is_random)
