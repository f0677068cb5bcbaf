"""The safety filter: the command nearest to r° that some Θ with ‖Θ‖∞ ≤ β could have given."""

import math

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.support.checks import Array, check_number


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
