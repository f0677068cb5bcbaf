"""The safety filter: the command nearest to r° that some Θ with ‖Θ‖∞ ≤ β could have given."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.model.interconnection import Interconnection
from afdr_core.model.true_plants import Loops
from afdr_core.proof.certificate import Certificate, certify_all
from afdr_core.proof.sample_limits import SampleLimits
from afdr_core.support.checks import Array, check_number

Limit = Callable[[Array, Array], Array]


class SafetyFilter(ABC):
    """A kind of filter: its rule, and the proof that goes with it."""

    @abstractmethod
    def start(self, loop: Interconnection, beta: float) -> Limit:
        """Begin a run. Return `limit(command, window) -> safe command`, which is called once a step."""

    @abstractmethod
    def certify(self, loops: Loops, delta: float, time_varying: bool) -> Certificate:
        """Prove how large β may be."""

    @abstractmethod
    def sample_limits(self, loop: Interconnection) -> SampleLimits:
        """Return what proves that for single Δ around one stable loop."""


@dataclass(frozen=True)
class PeakFilter(SafetyFilter):
    """The paper's filter, which limits the peak of the command."""

    def start(self, loop: Interconnection, beta: float) -> Limit:
        return lambda command, window: safe_command(command, window, beta)

    def certify(self, loops: Loops, delta: float, time_varying: bool) -> Certificate:
        return certify_all(loops, delta, time_varying)

    def sample_limits(self, loop: Interconnection) -> SampleLimits:
        return SampleLimits(loop)


def safe_command(command: ArrayLike, window: ArrayLike, beta: float) -> Array:
    """Clip each entry of the learner's command r° to ±β‖window‖∞ (Corollary 1).

    A NaN from a failed learner becomes 0, so the certificate holds for it too. A window that is not finite
    allows no command at all. `beta=inf` is no filter.
    """
    command = np.array(command, dtype=float, ndmin=1)
    if beta == math.inf:
        return command
    check_number(beta, "beta", least=0)
    largest = np.abs(np.asarray(window)).max()
    r_max = beta * largest if np.isfinite(largest) else 0.0
    return np.clip(np.where(np.isnan(command), 0.0, command), -r_max, r_max)


def safe_coefficients(command: ArrayLike, window: ArrayLike, beta: float) -> Array:
    """Return Theorem 2's Θ*, for which Θ* · window is the safe command and ‖Θ*‖∞ ≤ β.

    The theorem divides by the window's largest entry. For a zero window every Θ gives r = 0, and Θ* = 0.
    """
    window = np.asarray(window, dtype=float).ravel()
    r = safe_command(command, window, beta)
    theta = np.zeros((len(r), len(window)))
    largest = np.argmax(np.abs(window))
    if 0 < abs(window[largest]) < math.inf:
        theta[:, largest] = np.clip(r / window[largest], -beta, beta)  # the quotient may round past β
    return theta
