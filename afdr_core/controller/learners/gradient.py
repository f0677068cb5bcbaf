"""Filtered-x LMS: learners that take one gradient step a sample on ½‖Φₖ ζ + ŵₖ‖²."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from afdr_core.controller.device import Field, Operations, Sizes, dot_product, times_theta
from afdr_core.controller.learners.error_weight import ErrorWeight
from afdr_core.controller.learners.protocol import Update, required
from afdr_core.controller.learners.rule import BuiltInRule, Rate, Rounding
from afdr_core.controller.learners.signal_powers import SignalPowers
from afdr_core.support.checks import Array, check_number
from afdr_core.support.frozen import freeze


@dataclass(frozen=True)
class OGD:
    """Online gradient descent, which is filtered-x LMS: ζ ← ζ - μ Φᵀ(Φζ + ŵ), in the symbols of `Learner`.

    Parameters
    ----------
    taps : int
        H, the length of the FIR filter for each pair of a command and an output.
    step_size : float, optional
        μ, in 1/Φ². In a simulation the default is 0.01 over the mean of ‖Φ‖² (Frobenius) in the nominal loop.
    effort : float
        Adds effort²·‖W r‖² to the cost of each step, where W is the safety filter's weight. In output per unit of W r.
        It acts as the leak of leaky LMS.
    warp : float
        Between -1 and 1. Each delay of the FIR filter becomes the all-pass (z⁻¹ - warp)/(1 - warp·z⁻¹). Towards 1, the
        same taps span a longer time at low frequencies.
    orders : list of float
        The orders of a shaft to cancel. The cosine and sine of each one's angle are further inputs, and `taps` may then
        be 0. The angle is the disturbance's `rotation` or, on a device, the last entry of y.
    error_weight : system or "a", optional
        A stable SISO filter, or "a" for A-weighting. The learner minimises the output as seen through it, and so works
        hardest where its gain is high. It changes no proof.
    name : str, optional
        Labels this learner in the results.

    Examples
    --------
    A larger step has converged further by the time of the switch-on:

    >>> import control
    >>> import numpy as np
    >>> from afdr_core import OGD, interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> runs = [simulate(loop, OGD(8, step_size=mu), d, beta=3, switch_on=0.2) for mu in (0.002, 0.02)]
    >>> [round(run.std_after, 3) for run in runs]
    [0.402, 0.009]

    An update grows with the square of the signals:

    >>> OGD(taps=1, step_size=0.1).start((1, 1), beta=3)(np.array([[2.0]]), np.array([2.0]))
    array([[-0.4]])
    """

    kind: ClassVar[str] = "ogd"

    taps: int
    _: KW_ONLY
    step_size: float | None = None
    effort: float = 0.0
    warp: float = 0.0
    orders: Sequence[float] = ()
    error_weight: ErrorWeight = None
    name: str | None = None

    def __post_init__(self) -> None:
        freeze(self)
        OGDRule(self).check_common_settings()
        if self.step_size is not None:
            check_number(self.step_size, "step_size", above=0)

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run from Θ = 0. `simulate` and `SafeController` call this for you.

        Parameters
        ----------
        shape : (int, int)
            The shape of Θ: (n_r, n_s · taps).
        beta : float
            The safety filter's bound, which this learner does not use.

        Returns
        -------
        callable
            ``update(regressors, w_hat) -> theta``, as `Learner.start` describes.
        """
        step_size = required(self.step_size, "step_size")
        return _descent(shape, lambda regressors: step_size)


@dataclass(frozen=True)
class NLMS:
    """Normalised filtered-x LMS: ζ ← ζ - μ Φᵀ(Φζ + ŵ) / (ε + ‖Φ‖²), in the symbols of `Learner`.

    Parameters
    ----------
    taps : int
        H, the length of the FIR filter for each pair of a command and an output.
    step_size : float
        μ, between 0 and 2. It has no units.
    regularisation : float, optional
        ε, in the units of Φ². In a simulation the default is a tenth of the mean of ‖Φ‖² (Frobenius) in the
        nominal loop.
    effort : float
        Adds effort²·‖W r‖² to the cost of each step, where W is the safety filter's weight. In output per unit of W r.
        It acts as the leak of leaky LMS.
    warp : float
        Between -1 and 1. Each delay of the FIR filter becomes the all-pass (z⁻¹ - warp)/(1 - warp·z⁻¹). Towards 1, the
        same taps span a longer time at low frequencies.
    orders : list of float
        The orders of a shaft to cancel. The cosine and sine of each one's angle are further inputs, and `taps` may then
        be 0. The angle is the disturbance's `rotation` or, on a device, the last entry of y.
    error_weight : system or "a", optional
        A stable SISO filter, or "a" for A-weighting. The learner minimises the output as seen through it, and so works
        hardest where its gain is high. It changes no proof.
    name : str, optional
        Labels this learner in the results.

    Examples
    --------
    The same step size serves a disturbance that is 1,000 times as large:

    >>> import control
    >>> import numpy as np
    >>> from afdr_core import NLMS, interconnect, simulate
    >>> loop = interconnect(control.tf([900], [1, 900]), 0, dt=1e-3, injection="input")
    >>> d = np.sin(2 * np.pi * 35 * loop.dt * np.arange(400))
    >>> for scale in (1, 1000):
    ...     print(simulate(loop, NLMS(8, step_size=0.05), scale * d, beta=3, switch_on=0.2))
    Trace(steps=400, std_before=0.707, std_after=0.0136, peak=1)
    Trace(steps=400, std_before=707, std_after=13.6, peak=1e+03)

    One update goes about a share μ of the way to the Θ = -1 that cancels ŵ:

    >>> update = NLMS(taps=1, step_size=0.5, regularisation=1e-9).start((1, 1), beta=3)
    >>> update(np.array([[2.0]]), np.array([2.0]))
    array([[-0.5]])
    """

    kind: ClassVar[str] = "nlms"

    taps: int
    _: KW_ONLY
    step_size: float = 0.01
    regularisation: float | None = None
    effort: float = 0.0
    warp: float = 0.0
    orders: Sequence[float] = ()
    error_weight: ErrorWeight = None
    name: str | None = None

    def __post_init__(self) -> None:
        freeze(self)
        NLMSRule(self).check_common_settings()
        check_number(self.step_size, "step_size", above=0, below=2)
        if self.regularisation is not None:
            check_number(self.regularisation, "regularisation", above=0)

    def start(self, shape: tuple[int, int], beta: float) -> Update:
        """Begin a run from Θ = 0. `simulate` and `SafeController` call this for you.

        Parameters
        ----------
        shape : (int, int)
            The shape of Θ: (n_r, n_s · taps).
        beta : float
            The safety filter's bound, which this learner does not use.

        Returns
        -------
        callable
            ``update(regressors, w_hat) -> theta``, as `Learner.start` describes.
        """
        floor = required(self.regularisation, "regularisation")
        return _descent(shape, lambda regressors: self.step_size / (floor + np.sum(regressors**2)))


class NLMSRule(BuiltInRule, of=NLMS):
    module = "gradient"
    rate = Rate("step_size", limits=(1e-6, 1.9))
    with_units = "regularisation"

    def default(self, powers: SignalPowers) -> float:
        return 0.1 * powers.regressor_power(self.basis, self.effort)

    def operations(self, n: Sizes) -> Operations:
        at_each_step = n.width if n.is_warped else n.width - n.line + min(n.line, n.n_s)
        for_the_power = n.rows * n.n_r * (dot_product(at_each_step) + Operations(instructions=10))
        return _descending(n) + for_the_power + Operations(divisions=1, instructions=11 * n.levels + 20)

    def fields(self, n: Sizes) -> list[Field]:
        meaning = "the regressors' power at each tap, under a tree of its sums"
        return [Field("powers", (2 * n.slots,), meaning)] if n.line and not n.is_warped else []

    def constants(self, rounding: Rounding) -> dict[str, float]:
        return {key.upper(): rounding.of(getattr(self.settings, key), key) for key in ("step_size", "regularisation")}


class OGDRule(BuiltInRule, of=OGD):
    module = "gradient"
    rate = Rate("step_size")
    with_units = "step_size"

    def default(self, powers: SignalPowers) -> float:
        return 0.01 / powers.regressor_power(self.basis, self.effort)

    def operations(self, n: Sizes) -> Operations:
        return _descending(n)

    def constants(self, rounding: Rounding) -> dict[str, float]:
        return {"STEP_SIZE": rounding.of(self.settings.step_size, "step_size")}


def _descending(n: Sizes) -> Operations:
    residuals = n.rows * (n.n_r * times_theta(n) + Operations(1, instructions=12))
    return residuals + n.size * Operations(n.rows, instructions=9 + 3 * n.rows) + Operations(instructions=20 * n.n_r)


def _descent(shape: tuple[int, int], step: Callable[[Array], float]) -> Update:
    zeta = np.zeros(shape[0] * shape[1])

    def update(regressors: Array, w_hat: Array) -> Array:
        zeta[:] -= step(regressors) * (regressors.T @ (regressors @ zeta + w_hat))
        return zeta.reshape(shape).copy()

    return update
