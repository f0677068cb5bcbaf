"""The model and the weight as the device holds them: rounded coefficients, in the cheapest basis that serves."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import block_array, block_diag, csr_array
from scipy.sparse.csgraph import connected_components

from afdr_core import InputError, System
from afdr_core.controller.filters.amplification_filter import (
    Factor,
    ValidatedAmplificationFilter,
    both_paths,
    charged_gain,
    factorised,
)
from afdr_core.heuristics.delay_lines import has_long_delay_line
from afdr_core.heuristics.poles import poles_of
from afdr_core.simulation.kernel.forms import modal_form
from afdr_core.support.checks import Array
from afdr_core.systems.responses import frequency_response
from afdr_core.trusted.balls import Ball, hstack
from afdr_core.trusted.norms import row_norms
from afdr_core.trusted.state_space import (
    dense_enclosure,
    enclosure,
    from_enclosure,
    inverse,
    series,
    state_matrix,
    static_gain,
)
from pipeline.export import routines
from pipeline.export.layout import Layout, layout_of
from pipeline.export.precision import Precision
from pipeline.export.realisations import Matrices, merged, through_each_input
from pipeline.export.routines import Routine

# ---- A linear system ----

_SLOW = 0.9  # a diagonal entry of A above this is near enough to 1 to lose digits that matter
_CONDITION_LIMITS = (1e6, 1e3, 30)
_NOISE = 1e-12
_MORE_ALLOWANCE = 1.5  # times the allowance for rounding, which a quicker basis may cost
_AFTER_AN_OUTPUT = 2  # operations, in forming ŵ or the command


@dataclass(frozen=True, eq=False, kw_only=True)
class RoundedSystem:
    """A linear system in rounded numbers. `roundoff` is that of the device's arithmetic.

    The diagonal of A has 1 less than its value for each state that `is_slow`, and the device adds the old state.
    """

    matrices: Matrices
    is_slow: Array
    layout: Layout
    dt: float
    roundoff: float

    @property
    def states(self) -> int:
        return len(self.is_slow)

    @property
    def inputs(self) -> int:
        return self.matrices.D.shape[1]

    @property
    def outputs(self) -> int:
        return self.matrices.D.shape[0]

    @cached_property
    def system(self) -> System:
        """What is certified: these numbers, each with an allowance for the rounding in a step's arithmetic."""
        (A, B, C, D), n = self.matrices, self.states
        to_states = _with_allowance(csr_array(block_array([[A, B]])), self.advance(""), 0, self.roundoff)
        to_outputs = _with_allowance(
            csr_array(block_array([[C, D]])), self.response(""), _AFTER_AN_OUTPUT, self.roundoff
        )
        slow = np.flatnonzero(self.is_slow)
        old_states = csr_array((np.ones(len(slow)), (slow, slow)), shape=to_states.shape)  # each is added last
        to_states = Ball(to_states.mid + old_states, to_states.radius + self.roundoff * old_states)
        return from_enclosure(to_states[:, :n], to_states[:, n:], to_outputs[:, :n], to_outputs[:, n:], self.dt)

    @property
    def instructions(self) -> int:
        return (self.advance("").operations + self.response("").operations).instructions

    def advance(self, name: str) -> Routine:
        return routines.advance(name, self.layout, self.matrices, self.is_slow)

    def response(self, name: str) -> Routine:
        return routines.output(f"{name}_output", "Set y = C x + D u.", name, self.layout, *self.matrices[2:])

    def free_response(self, name: str) -> Routine:
        return routines.output(f"{name}_output", "Set y = C x.", name, self.layout, self.matrices.C)

    def from_first(self, inputs: int) -> "RoundedSystem":
        """Leave out the later inputs. The layout stays, so that those can still be added to the states."""
        A, B, C, D = self.matrices
        return replace(self, matrices=Matrices(A, B[:, :inputs], C, D[:, :inputs]))

    def on_each_channel(self, channels: int) -> "RoundedSystem":
        """Repeat a SISO system. Any other is returned as it is."""
        if self.inputs == channels:
            return self
        matrices = Matrices._make(csr_array(block_diag([each] * channels)) for each in self.matrices)
        is_slow = np.tile(self.is_slow, channels)
        return replace(self, matrices=matrices, is_slow=is_slow, layout=layout_of(matrices, is_slow))


def _with_allowance(matrix: csr_array, routine: Routine, afterwards: int, roundoff: float) -> Ball:
    """Rounding acts like a small change of each number. The errors of k operations add up to about √k of one."""
    own = matrix.copy()
    own.data = (own.data != 1) + float(afterwards)  # a product with 1 is exact
    return Ball(matrix, roundoff * abs(matrix) * (own + routine.additions(matrix.shape)).sqrt())


def rounded_for_speed(system: System, precision: Precision) -> RoundedSystem:
    """Round a stable system, in a basis that is quick to run, among those that rounding harms least."""
    if not system.states or has_long_delay_line(state_matrix(system)):
        return rounded_as_given(system, precision)
    bases = [system, *(_modal(system, limit, precision) for limit in _CONDITION_LIMITS)]
    candidates, poles = [rounded_as_given(each, precision) for each in bases], poles_of(state_matrix(system))
    # An error in a pole shows most at that pole's own frequency.
    points = np.exp(1j * np.r_[np.abs(np.angle(poles[np.argsort(-np.abs(poles))[:16]])), np.linspace(0, np.pi, 8)])
    exact = frequency_response(system, points)
    errors = [_error(each, points, exact) for each in candidates]
    allowed = max(precision.model_tolerance, 4 * min(errors))
    accurate = [rounded for rounded, error in zip(candidates, errors, strict=True) if error <= allowed]
    smallest = min(accurate, key=lambda rounded: sum(each.nnz for each in rounded.matrices) + rounded.is_slow.sum())
    quickest = min(accurate, key=lambda rounded: rounded.instructions)
    if quickest is smallest:
        return quickest
    # The modes of a delay line in a loop are quick, but large and of opposite signs. The proof would pay for that.
    allowed = max(precision.model_tolerance, _MORE_ALLOWANCE * _allowance(smallest, points, exact))
    return quickest if _allowance(quickest, points, exact) <= allowed else smallest


def _modal(system: System, condition_limit: float, precision: Precision) -> System:
    """Give each mode's states the size of the input, and leave out what rounding has left between two real poles."""
    modal = modal_form(system, [condition_limit], precision.roundoff).system
    A = modal.A * (np.abs(modal.A) > _NOISE)
    _, mode_of = connected_components(A != 0, connection="weak")
    drive = np.sqrt(np.bincount(mode_of, (modal.B**2).sum(axis=1)))[mode_of]
    scale = np.where(drive > 0, drive, 1)
    return System(A, modal.B / scale[:, None], modal.C * scale, modal.D, modal.dt)


def _error(rounded: RoundedSystem, points: Array, exact: Array) -> float:
    try:
        return _relative(frequency_response(rounded.system, points) - exact, exact)
    except np.linalg.LinAlgError:  # rounding has put a pole on the circle
        return np.inf


def _allowance(rounded: RoundedSystem, points: Array, exact: Array) -> float:
    """Estimate, to first order, how far the allowance for the device's arithmetic can move the response."""
    A, B, C, _ = dense_enclosure(rounded.system)

    def to_the_states(A: Array, B: Array) -> Array:
        return np.abs(frequency_response(System(A, B, np.eye(len(A)), np.zeros(B.shape), rounded.dt), points))

    driven, seen = to_the_states(A.mid, B.mid), to_the_states(A.mid.T, C.mid.T).swapaxes(1, 2)
    return _relative(seen @ (A.radius @ driven + B.radius) + C.radius @ driven, exact)


def _relative(error: Array, exact: Array) -> float:
    errors, gains = (np.abs(each).max(axis=(0, 1)) for each in (error, exact))
    return float((errors[gains > 0] / gains[gains > 0]).max(initial=0))  # each input has units of its own


def rounded_as_given(system: System, precision: Precision) -> RoundedSystem:
    """Keep the basis, but for states that only repeat others."""
    return _rounded(Matrices.of(system), system.dt, precision)


def rounded_for_regressors(system: System, precision: Precision) -> RoundedSystem:
    """Round the system that passes one signal through each input of `system`. No proof rests on it."""
    return _rounded(through_each_input(system), system.dt, precision)


def _rounded(exact: Matrices, dt: float, precision: Precision) -> RoundedSystem:
    """In single precision, a slow state's own coefficient is held as its distance from 1."""
    A, B, C, D = merged(exact)
    is_slow = (np.abs(A.diagonal() - 1) < 1 - _SLOW) & precision.needs_carries
    slow = np.flatnonzero(is_slow)
    A = A - csr_array((np.ones(len(slow)), (slow, slow)), shape=A.shape)
    matrices = Matrices._make(each.sorted_indices() for each in (A, B, C, D))
    for each in matrices:
        each.data = precision.rounded(each.data)
        each.eliminate_zeros()
    layout = layout_of(matrices, is_slow)
    return RoundedSystem(matrices=matrices, is_slow=is_slow, layout=layout, dt=dt, roundoff=precision.roundoff)


# ---- The filter's weight ----
# The filter must find the command r that gives a chosen W r. In this form that is a subtraction. A stored inverse would
# be rounded apart from W, and where W spans a wide range, that alone can make the filter unstable.

_ACCURATE = 0.99  # the lower bound on a norm over the upper one


@dataclass(frozen=True, eq=False)
class Weight:
    shape: RoundedSystem
    gain: RoundedSystem

    @cached_property
    def system(self) -> System:
        return series(self.shape.system, self.gain.system)

    @cached_property
    def noise(self) -> float:
        """Bound the error in W r that comes of rounding r, relative to the peak of W r."""
        (_, forward), (_, backward) = self._norms
        return float((forward @ backward).sum(axis=1).max() * self.gain.roundoff)

    def accuracy(self) -> float:
        """Tell how well the norms of W and W⁻¹ are known in spite of rounding: 1 if exactly, 0 if W is of no use."""
        try:
            if not (np.isfinite(self._norms).all() and self.noise < 1):
                return 0.0
        except np.linalg.LinAlgError:
            return 0.0
        return min(float((lower.sum(axis=1) / upper.sum(axis=1)).min()) for lower, upper in self._norms)

    @cached_property
    def _norms(self) -> list[Array]:
        return [_entry_norms(self.system), _entry_norms(inverse(self.system))]

    def on_each_channel(self, channels: int) -> "Weight":
        return Weight(self.shape.on_each_channel(channels), self.gain.on_each_channel(channels))


def rounded_weight(W: System, precision: Precision) -> Weight:
    """Take the cheapest basis, unless W⁻¹ suffers in it. That often has repeated poles, which suit W's own basis."""
    shape = System(W.A, W.B, np.linalg.solve(W.D, W.C), np.eye(W.inputs), W.dt)
    gain = rounded_as_given(static_gain(W.D, W.dt), precision)
    best, best_accuracy = None, 0.0
    for rounding in (rounded_for_speed, rounded_as_given):
        weight = Weight(rounding(shape, precision), gain)
        if (accuracy := weight.accuracy()) > best_accuracy:
            best, best_accuracy = weight, accuracy
        if accuracy > _ACCURATE:
            break
    if best is None:
        problem = f"{precision.name} precision cannot carry the filter's weight"
        reason = "rounding could outweigh the command, or make the filter unstable"
        fix = f"{precision.instead}give a weight whose gain spans a narrower range, such as auto"
        raise InputError(f"{problem}: {reason}; {fix}", "precision")
    return best


def _entry_norms(system: System) -> Array:
    """Return a matrix of lower bounds, and one of upper bounds."""
    return np.stack([row_norms(system[:, [i]], tail_share=1e-4) for i in range(system.inputs)], axis=2)


# ---- The amplification filter's factor ----


@dataclass(frozen=True, eq=False)
class RoundedFactor:
    """V r = G (r + F x), where x has the estimator's states and then the weight's. So V has no states of its own."""

    ringing: dict[str, Routine]  # F x, for the model and, unless its part of F is 0, for the weight
    gain: Routine
    exact: Factor  # the same numbers, for the Python controller
    root_of_share: float


def rounded_factor(
    estimator: RoundedSystem,
    n_y: int,
    weight: Weight,
    beta: float,
    safety_filter: ValidatedAmplificationFilter,
    precision: Precision,
) -> RoundedFactor:
    """Factorise in the device's own basis, round the result, and prove its gain for those numbers."""
    gamma, (A, B, C, D) = safety_filter.settings.gamma, enclosure(estimator.system)
    a = precision.rounded_down(math.sqrt((gamma - 1) * (gamma + 1)))  # so γ is at most the one that was proved
    paths = both_paths(from_enclosure(A, B, C[:n_y], D[:n_y], estimator.dt), weight.system)
    F, G = factorised(paths, beta / a, safety_filter.growth)
    ringing, of_F = {}, []
    for (name, rounded), part in zip(
        {"model": estimator, "weight": weight.shape}.items(), np.hsplit(F, [estimator.states]), strict=True
    ):
        matrix = csr_array(precision.rounded(part))
        routine = routines.output(
            f"{name}_ringing", "Give this copy's share of the ringing.", name, rounded.layout, matrix
        )
        of_F.append(_with_allowance(matrix, routine, _AFTER_AN_OUTPUT, precision.roundoff).dense())
        if matrix.nnz or rounded is estimator:
            ringing[name] = routine
    rounded_G = rounded_as_given(static_gain(G, paths.dt), precision)
    F_ball, G_ball = hstack(*of_F), enclosure(rounded_G.system).D
    root = precision.rounded_down(beta / (gamma * charged_gain(paths, F_ball, G_ball, beta, a, safety_filter.growth)))
    gain = routines.gain("factor_gain", "Give V r, for u = r + ringing.", rounded_G.matrices.D)
    return RoundedFactor(ringing, gain, Factor(paths, F_ball.mid, G_ball.mid, a, share=root**2), root)
