"""The adaptive controller, one step at a time. `afdr export` writes the same in C."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.controller.adaptation import Learning, Limiting
from afdr_core.controller.basis import Basis, DelayLine
from afdr_core.controller.filters.catalogue import Filter, validated
from afdr_core.controller.filters.safety_filter import FilterContext, SafetyFilter
from afdr_core.controller.learners.protocol import Learner
from afdr_core.controller.learners.rule import rule_of
from afdr_core.model.actuator import why_excess_is_unknown, with_excess
from afdr_core.model.interconnection import Interconnection, has_its_own_estimator, loop_of
from afdr_core.model.true_plants import LoopSet
from afdr_core.support import limits
from afdr_core.support.checks import Array, InputError, check_beta, check_count, number_array, real_array, refusal
from afdr_core.support.reprs import brief
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import state_matrix


class _Device:
    """The estimator and the safety filter, which `SafeController` and `Limiter` share."""

    def __init__(self, loop: Loop, safety_filter: SafetyFilter, beta: float, basis: Basis) -> None:
        self.command: Array = np.zeros(loop.n_r)
        self.clipped = False
        self._limiting = Limiting(loop, safety_filter, beta, basis)
        self._obstacle, self._why_no_excess = why_y_is_not_enough(loop), why_excess_is_unknown(LoopSet(loop))
        estimator = (loop if self._why_no_excess else with_excess(loop)).estimator
        self._A, self._C, self._model_state = state_matrix(estimator), estimator.C, np.zeros(estimator.states)
        self._B_r, self._B_e = np.split(estimator.B, [loop.n_r], axis=1)
        self._n_y, self._had_excess = loop.n_y, False

    def step_without_measurement(self) -> Array:
        """Let a sample pass whose y was lost, and then apply `command`.

        That is 0, except with the amplification filter. There it dies out, in the way that keeps the bound.

        Returns
        -------
        ndarray of shape (n_y + n_x,)
            The prediction T̂r + the last ŵ, which your controller K must act on in place of y. The last y would not
            do: it holds the effect of an earlier command, which then comes back as if it were a disturbance.
        """
        prediction = self._C @ self._model_state + self._limiting.estimates
        self._let_pass()
        self._end_step(self._limiting.step_without_estimate())
        return prediction

    def applied(self, excess: ArrayLike) -> None:
        """Say that the actuator did not apply what was asked of it. Call this once, after that sample's `step`.

        Otherwise the estimator takes the missing force for more disturbance, and the controller asks for more.

        Parameters
        ----------
        excess : array_like of shape (actuators,)
            The plant's input as it was applied, less the one that K and r together asked for. While that is 0, there
            is no need to call this.
        """
        if self._why_no_excess:
            raise InputError(self._why_no_excess, "applied")
        e, actuators = real_array(excess, "excess").ravel(), self._B_e.shape[1]
        if len(e) != actuators:
            raise InputError(f"has {len(e)} entries; give {actuators}, one per actuator", "excess")
        self._model_state = self._model_state + self._B_e @ e
        self._had_excess |= bool(e.any())

    def _signal(self, value: ArrayLike, key: str) -> Array:
        signal = real_array(value, key).ravel()  # a NaN, once in the state, would never leave it
        if len(signal) != len(self._C):
            raise InputError(f"has {len(signal)} entries; give {len(self._C)}, one per sensor and reference", key)
        return signal

    def _let_pass(self) -> None:
        """Move any learner's delay lines on, in a step without a measurement."""

    def _estimate(self, y: ArrayLike) -> Array:
        return self._signal(y, "y") - self._C @ self._model_state

    def _limited(self, wanted: Array, estimates: Array, active: bool) -> Array:
        effect = self._C[: self._n_y] @ self._model_state if self._had_excess else None
        return self._end_step(self._limiting.step(wanted, estimates, active, effect))

    def _end_step(self, r: Array) -> Array:
        self.command, self.clipped = r.copy(), self._limiting.clipped
        self._model_state = self._A @ self._model_state + self._B_r @ r
        return r


class SafeController(_Device):
    """The adaptive controller of the paper's Figures 1 and 3, to be stepped in a loop of your own.

    It is internal model control. Each step estimates ŵ = y - T̂r with the model T̂ of the secondary path, updates the
    learner, and passes the FIR filter's command through the safety filter. Your controller K is not part of it.
    With reference sensors it also estimates x̂ = x - F̂r, which is feedback neutralisation.

    Parameters
    ----------
    loop : Interconnection
        The nominal loop, which gives T̂.
    learner : Learner
        Give every setting that has units, since there is no disturbance to take a default from.
    beta : float
        The safety filter's bound on the gain to r, or to W r for the energy filter. With inf there is no filter.
    filter : PeakFilter, EnergyFilter or AmplificationFilter, optional
        The safety filter. The default is the paper's peak filter.

    Attributes
    ----------
    theta : ndarray of shape (n_r, n_s · taps)
        The FIR filter's coefficients after the last step.
    command : ndarray of shape (n_r,)
        The last safe command.
    clipped : bool
        Whether the safety filter changed it.

    Examples
    --------
    The plant is a delay of one sample, y = r[k-1] + d, and d is 1:

    >>> import control
    >>> from afdr_core import RLS, SafeController, interconnect
    >>> loop = interconnect(control.tf([1], [1, 0], 1e-3), 0, injection="input")
    >>> controller = SafeController(loop, RLS(taps=1, initial_covariance=1), beta=0.7)
    >>> r = 0.0
    >>> for k in range(4):
    ...     y = r + 1
    ...     (r,) = controller.step(y)
    ...     print(f"y = {y:.2f}, clipped: {controller.clipped}")
    y = 1.00, clipped: False
    y = 1.00, clipped: False
    y = 0.50, clipped: False
    y = 0.33, clipped: True
    >>> controller.step_without_measurement()  # the y that it expects
    array([0.3])
    >>> controller.step_from_estimate(1.0)  # at most β times the peak of ŵ
    array([-0.7])
    >>> controller.applied(0.2)  # the actuator stopped at -0.5
    >>> controller.step_without_measurement()
    array([0.5])
    """

    def __init__(self, loop: Interconnection, learner: Learner, beta: float, *, filter: Filter | None = None) -> None:
        own = loop_of(loop)
        check_beta(beta)
        safety_filter = validated(filter, FilterContext(LoopSet(own)))
        self._learning = Learning(own, learner, safety_filter.weight, beta)
        super().__init__(own, safety_filter, beta, basis := rule_of(learner).basis)
        self._reads_angle = bool(basis.orders)
        self.theta: Array = self._learning.theta
        self._repr = f"SafeController({brief(learner)}, beta={float(beta):g})"

    def __repr__(self) -> str:
        return self._repr

    def step(self, y: ArrayLike, *, active: bool = True) -> Array:
        """Take one measurement, and return the safe command.

        Parameters
        ----------
        y : array_like of shape (n_y + n_x,)
            The sensors, and then any references. A number will do for one channel. For a learner with `orders`, one
            more entry holds the shaft's angle, in turns. That may wrap.
        active : bool
            While this is False the controller learns, and r = 0. After a switch-off, the amplification filter lets r
            die out.

        Returns
        -------
        ndarray of shape (n_r,)
            The safe command r, to be applied in this sample.

        Raises
        ------
        InputError
            If y is not finite. The controller is then as it was, so call `step_without_measurement`. Also if ŵ
            cannot be formed from y, as when T̂ has feedthrough.
        """
        if self._obstacle:
            raise InputError(f"{self._obstacle}, or call step_from_estimate")
        readings, angle = self._without_angle(y, "y")
        return self.step_from_estimate(np.r_[self._estimate(readings), angle], active=active)

    def step_from_estimate(self, w_hat: ArrayLike, *, active: bool = True) -> Array:
        """Do as `step` does, from an estimate of your own in the place of y.

        Parameters
        ----------
        w_hat : array_like of shape (n_y + n_x,)
            ŵ = y - T̂r, in the units of y, and then x̂ = x - F̂r for any references, and then any angle.
        active : bool
            While this is False the controller learns, and r = 0. After a switch-off, the amplification filter lets r
            die out.

        Returns
        -------
        ndarray of shape (n_r,)
            The safe command r, to be applied in this sample.
        """
        given, angle = self._without_angle(w_hat, "w_hat")
        estimates = self._signal(given, "w_hat")
        wanted, self.theta = self._learning.step(estimates, active, *angle), self._learning.theta
        return self._limited(wanted, estimates, active)

    def _without_angle(self, value: ArrayLike, key: str) -> tuple[Array, Array]:
        signal, count = real_array(value, key).ravel(), len(self._C)
        if self._reads_angle and len(signal) != count + 1:
            raise InputError(
                f"has {len(signal)} entries; give {count + 1}, the last of which is the angle in turns", key
            )
        return (signal[:count], signal[count:]) if self._reads_angle else (signal, signal[:0])

    def _let_pass(self) -> None:
        self._learning.shift_in(self._limiting.estimates)


class Limiter(_Device):
    """The estimator and a safety filter alone, for a learner of your own. `afdr export --no-learner` writes it in C.

    The certificate holds whatever commands you give it. Your learner should use the estimates, and not y: it then
    does not notice when its command is limited, and so cannot wind up.

    Parameters
    ----------
    loop : Interconnection
        The nominal loop, which gives T̂.
    beta : float
        The safety filter's bound.
    filter : PeakFilter, EnergyFilter or AmplificationFilter, optional
        The safety filter. The default is the paper's peak filter.
    taps : int
        The number of recent estimates whose peak the peak filter goes by. It should span a period of the disturbance.

    Attributes
    ----------
    command : ndarray of shape (n_r,)
        The last safe command.
    clipped : bool
        Whether the safety filter changed it.

    Examples
    --------
    The plant is a delay of one sample, and d is 1. A command that cancels it passes, and one that adds to it does not:

    >>> import control
    >>> from afdr_core import AmplificationFilter, Limiter, interconnect
    >>> loop = interconnect(control.tf([1], [1, 0], 1e-3), 0, injection="input")
    >>> for wanted in (-1, 5):
    ...     limiter, r = Limiter(loop, beta=10, filter=AmplificationFilter(1.2, weight=1)), 0.0
    ...     for k in range(100):
    ...         y = r + 1
    ...         (r,) = limiter.limit(y, wanted)
    ...     print(f"y = {y:.2f}, clipped: {limiter.clipped}, ŵ = {limiter.estimate(r + 1)[0]:.2f}")
    y = 0.00, clipped: False, ŵ = 1.00
    y = 1.20, clipped: True, ŵ = 1.00
    >>> limiter.applied(-0.1)  # the actuator fell short
    >>> limiter.step_without_measurement().round(2)  # the y that it expects
    array([1.1])
    """

    def __init__(self, loop: Interconnection, beta: float, *, filter: Filter | None = None, taps: int = 32) -> None:
        own = loop_of(loop)
        check_beta(beta)
        check_count(taps, "taps", most=limits.COEFFICIENTS)
        safety_filter = validated(filter, FilterContext(LoopSet(own)))
        super().__init__(own, safety_filter, beta, Basis(DelayLine(taps)))
        if self._obstacle:
            raise InputError(self._obstacle)
        self._repr = f"Limiter({safety_filter.settings.kind} filter, beta={float(beta):g})"

    def __repr__(self) -> str:
        return self._repr

    def estimate(self, y: ArrayLike) -> Array:
        """Return what this sample's measurement would have been without adaptation. Call it before `limit`.

        Parameters
        ----------
        y : array_like of shape (n_y + n_x,)
            The sensors, and then any references. A number will do for one channel.

        Returns
        -------
        ndarray of shape (n_y + n_x,)
            ŵ = y - T̂r, and then x̂ = x - F̂r. Nothing is changed.
        """
        return self._estimate(y)

    def limit(self, y: ArrayLike, wanted: ArrayLike, *, active: bool = True) -> Array:
        """Take one measurement and your learner's command, and return the safe command. Call it at every sample.

        Parameters
        ----------
        y : array_like of shape (n_y + n_x,)
            As for `estimate`. If it was lost, call `step_without_measurement` instead.
        wanted : array_like of shape (n_r,)
            Your learner's command. It may be anything, even NaN.
        active : bool
            While this is False, `wanted` is ignored, and r is 0 or dies out.

        Returns
        -------
        ndarray of shape (n_r,)
            The safe command r, to be applied in this sample.
        """
        command = number_array(wanted, "wanted").ravel()
        if command.dtype.kind == "c" or len(command) != len(self.command):
            raise refusal(wanted, f"give {len(self.command)} real numbers, one per command", "wanted")
        return self._limited(command, self._estimate(y), active)


def why_y_is_not_enough(loop: Loop) -> str | None:
    """`step` forms ŵ = y - T r, which must be the ŵ that the certificate was computed for."""
    if loop.estimator.D[:, : loop.n_r].any():
        return (
            f"{'T' if loop.T.D.any() else 'the path from r to a reference'} has feedthrough, "
            "so a measurement depends on the command that it decides; "
            "model the computation delay, as `delay` on the plant and on any true plants, "
            "or set the first tap of a measured impulse response to 0 if it is only noise"
        )
    if has_its_own_estimator(loop):
        return "this M has an estimator of its own, as its ŵ is not y - T r; build M with that estimator"
    return None
