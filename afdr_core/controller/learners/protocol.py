"""What a learner must offer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from afdr_core.support.checks import Array, InputError

Update = Callable[[Array, Array], Array]


class Learner(Protocol):
    """What a rule that adapts the FIR filter must offer. Write a class with these members; it need not inherit.

    The command is rₖ = Θ · (ŵₖ, ŵₖ₋₁, …), where the internal model's estimate ŵ is the output as it would be without
    r. So Θ is an adaptive Youla parameter. With ζ = Θ.ravel(), a constant Θ gives yₖ = Φₖ ζ + ŵₖ on the model. Φₖ holds
    the filtered-x regressors: past ŵ, filtered by T̂, the model of the secondary path from r to y.
    With reference sensors, the filter's input s, of n_s channels, takes the place of ŵ in rₖ and Φₖ.

    The certificate covers any learner, since the safety filter acts on its command. An optional `name` labels results.

    Attributes
    ----------
    taps : int
        H, the length of the FIR filter for each pair of a command and an output.

    Examples
    --------
    Filtered-x LMS on the sign of the error:

    >>> import control
    >>> import numpy as np
    >>> from afdr_core import interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> class SignError:
    ...     taps = 4
    ...     def start(self, shape, beta):
    ...         theta = np.zeros(shape)
    ...         def update(regressors, w_hat):
    ...             error = regressors @ theta.ravel() + w_hat
    ...             theta[:] -= 0.005 * (regressors.T @ np.sign(error)).reshape(shape)
    ...             return theta
    ...         return update
    >>> simulate(loop, SignError(), d, beta=3, switch_on=0.2)
    Trace(steps=400, std_before=0.707, std_after=0.321, peak=1)
    >>> SignError().start((1, 4), 3)(np.ones((1, 4)), np.ones(1))
    array([[-0.005, -0.005, -0.005, -0.005]])
    """

    @property
    def taps(self) -> int:
        """H, the length of the FIR filter."""
        ...

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run. Runs must be independent, so keep their state out of `self`.

        Parameters
        ----------
        shape : (int, int)
            The shape of Θ: (n_r, n_s · taps).
        beta : float
            The safety filter's bound, or inf if there is none.

        Returns
        -------
        callable
            ``update(regressors, w_hat) -> theta``, which is called once a step. It takes Φₖ, of shape
            (n_y, Θ.size), and ŵₖ, of shape (n_y,). It returns a Θ that makes Φₖ · Θ.ravel() + ŵₖ small.
        """
        ...


def required(value: float | None, key: str) -> float:
    """Return a setting whose default depends on the signals, and so exists only in a simulation."""
    if value is None:
        raise InputError("has no default outside a simulation, where the signals' power is unknown; set it", key)
    return value
