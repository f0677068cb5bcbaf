"""All that the rest of afdr asks about a learner. `rule_of(learner)` returns the object that answers.

A public class such as `RLS` holds only what users set and call, since that is promised for ever. Beside it stands one
subclass of `BuiltInRule`, which registers itself. The base class, `LearningRule`, answers for a user's own learner.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from afdr_core.controller.basis import Basis, DelayLine
from afdr_core.controller.device import Field, Operations, Sizes
from afdr_core.controller.learners.error_weight import checked_error_weight
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.signal_powers import SignalPowers
from afdr_core.support import limits
from afdr_core.support.checks import InputError, accepts, check_count, check_number, real_array, refusal
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import System


class LearningRule:
    """A user's own learner. It runs in the plain loop, and its attributes, apart from `taps`, may mean anything."""

    most_coefficients: ClassVar[int] = limits.COEFFICIENTS
    knows_beta: ClassVar[bool] = False  # if so, its arms differ from time 0, and the kernel cannot share them

    def __init__(self, learner: Any) -> None:
        self.settings: Any = learner

    @property
    def is_built_in(self) -> bool:
        """Whether it has a rule in the kernel, and settings that `tune` can search and a study file can hold."""
        return False

    @property
    def kind(self) -> str:
        return str(self.settings.kind) if self.is_built_in else type(self.settings).__name__

    @property
    def basis(self) -> Basis:
        return Basis(DelayLine(self.settings.taps))

    @property
    def effort(self) -> float:
        return 0.0

    def error_weight(self, dt: float) -> System | None:
        return None

    def sizes(self, loop: Loop) -> Sizes:
        width, rows = self.basis.width(loop.n_s), loop.n_y + loop.n_r * bool(self.effort)
        first_s = loop.at("s", within="estimates").start
        return Sizes(
            loop.n_y,
            loop.n_x,
            loop.n_s,
            first_s,
            loop.n_r,
            width=width,
            size=loop.n_r * width,
            rows=rows,
            orders=len(self.basis.orders),
            is_warped=bool(self.basis.line.warp),
        )

    def idle_settings(self) -> list[str]:
        """Name the settings that are switched off, and that studies from before they existed do not have."""
        return []

    def with_defaults(self, powers: SignalPowers) -> Learner:
        """Return the learner with every setting given. Those that have units follow from the power of the signals."""
        return self.settings

    def theta_shape(self, n_r: int, n_s: int) -> tuple[int, int]:
        """Check that this is a learner, and one that is not too large. Return the shape of its Θ."""
        learner, most = self.settings, self.most_coefficients
        if not hasattr(learner, "taps") or not accepts(getattr(learner, "start", None), (n_r, n_s), 1.0):
            fix = "give a learner such as RLS(taps=8), or your own with `taps` and `start(shape, beta)`"
            raise refusal(learner, fix)
        check_count(learner.taps, "taps", most=most, least=0 if self.basis.orders else 1)
        if (size := n_r * self.basis.width(n_s)) > most:
            raise InputError(f"gives {size:,} coefficients; the limit is {most:,}, so use fewer taps", "taps")
        return n_r, self.basis.width(n_s)


class Rate(NamedTuple):
    """The setting for how fast a learner learns. Without `limits` it has units, so `tune` looks near its value."""

    name: str
    limits: tuple[float, float] | None = None


class Rounding(NamedTuple):
    """The number format of a device."""

    of: Callable[[float, str], float]  # rounds a setting, or refuses it by its name if it does not fit
    smallest: float


LEARNERS: dict[Any, type["BuiltInRule"]] = {}
"""The rule of each public class."""


class BuiltInRule(LearningRule, ABC):
    """One of our learners, as in `class RLSRule(BuiltInRule, of=RLS)`.

    It also answers for a user's subclass of that learner, which has the same settings. But that may have changed the
    update, so it does not count as built in.
    """

    module: ClassVar[str]  # the name of its file in simulation/kernel/rules, and of any in export/templates/learners
    has_c_code: ClassVar[bool] = True
    rate: ClassVar[Rate]
    with_units: ClassVar[str]  # the setting that may be left out, for `default` to give

    def __init_subclass__(cls, of: type | None = None) -> None:
        if of is not None:
            LEARNERS[of] = cls

    @property
    def is_built_in(self) -> bool:
        return type(self.settings) in LEARNERS

    @property
    def basis(self) -> Basis:
        return Basis(DelayLine(self.settings.taps, float(self.settings.warp)), self.settings.orders)

    @property
    def effort(self) -> float:
        return float(self.settings.effort)

    def error_weight(self, dt: float) -> System | None:
        return None if (given := self.settings.error_weight) is None else checked_error_weight(given, dt)

    def check_common_settings(self) -> None:
        """Also make `orders` a tuple, so that learners can be compared and hashed."""
        orders = real_array(self.settings.orders, "orders") if np.size(self.settings.orders) else np.zeros(0)
        if orders.ndim != 1 or len(orders) > limits.ORDERS or (orders <= 0).any() or len(set(orders)) < len(orders):
            raise refusal(
                self.settings.orders, f"give a list of up to {limits.ORDERS} different numbers above 0", "orders"
            )
        object.__setattr__(self.settings, "orders", tuple(orders.tolist()))
        check_count(self.settings.taps, "taps", most=self.most_coefficients, least=0 if len(orders) else 1)
        check_number(self.settings.effort, "effort", least=0)
        check_number(self.settings.warp, "warp", above=-1, below=1)

    def idle_settings(self) -> list[str]:
        idle = [name for name in ("effort", "warp", "orders") if not getattr(self.settings, name)]
        return idle + ["error_weight"] * (self.settings.error_weight is None)

    def with_defaults(self, powers: SignalPowers) -> Learner:
        learner, weight = self.settings, self.error_weight(powers.loop.dt)
        if weight is not None and not isinstance(learner.error_weight, str):
            learner = replace(learner, error_weight=weight)
        if getattr(learner, self.with_units) is not None:
            return learner
        return replace(learner, **{self.with_units: self.default(replace(powers, error_weight=weight))})

    @abstractmethod
    def default(self, powers: SignalPowers) -> float:
        """Return the default of the setting `with_units`."""

    def settled(self) -> Learner:
        """Return a learner that does in a short run what this one comes to do in a very long one."""
        return self.settings

    @abstractmethod
    def operations(self, n: Sizes) -> Operations:
        """Count the arithmetic of one update, at its slowest."""

    def constants(self, rounding: Rounding) -> dict[str, float]:
        """Return the numbers that its C code reads, by their names there."""
        return {}

    def fields(self, n: Sizes) -> list[Field]:
        """Return the arrays that its C code keeps, apart from Θ."""
        return []


def rule_of(learner: Any) -> LearningRule:
    rules = (LEARNERS[each] for each in type(learner).__mro__ if each in LEARNERS)
    return next(rules, LearningRule)(learner)


def built_in_rule(learner: Learner) -> BuiltInRule:
    """Do the same for one of our learners, or a subclass."""
    rule = rule_of(learner)
    assert isinstance(rule, BuiltInRule)
    return rule


def is_built_in(learner: Learner) -> bool:
    return rule_of(learner).is_built_in
