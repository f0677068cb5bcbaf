"""The linear systems of a loop, in the forms that the kernel steps through."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple, TypeAlias

import numpy as np

from afdr_core.heuristics.bases import Modes
from afdr_core.heuristics.delay_lines import delay_line_states
from afdr_core.support.checks import Array
from afdr_core.support.matrices import LARGE
from afdr_core.systems.responses import frequency_response, tapped
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.loop import Loop
from afdr_core.trusted.state_space import System, balanced, parallel, state_matrix

# ---- Distinct poles: the modal form ----

_CONDITION_LIMITS = (1e6, 1e3)
_TOLERANCE, _PROBED_POLES = 1e-9, 32


class ModalForm(NamedTuple):
    """A system whose A is block diagonal: `pairs` blocks of size 2×2, then one dense block.

    The dense block keeps the poles that are repeated, or nearly so. It is usually empty.
    """

    system: System
    pairs: int

    @property
    def D(self) -> Array:
        return self.system.D

    @property
    def size(self) -> int:
        """The numbers that it keeps from step to step."""
        return self.system.states


class Probe:
    """A system's response where an error in a pole shows most: at that pole's own frequency, and for the slowest."""

    def __init__(self, system: System, poles: Array, tolerance: float = _TOLERANCE) -> None:
        slowest = poles[np.argsort(-np.abs(poles))[: _PROBED_POLES if system.states <= LARGE else 4]]
        self._points = np.exp(1j * np.unique([*np.abs(np.angle(slowest)), *np.linspace(0, np.pi, 8)]))
        self._exact = frequency_response(system, self._points)
        peaks = np.abs(self._exact).max(axis=0)
        self._allowed = tolerance * np.minimum(peaks.max(axis=0), peaks.max(axis=1, keepdims=True))

    def agrees_with(self, other: System) -> bool:
        return bool((np.abs(frequency_response(other, self._points) - self._exact) <= self._allowed).all())


def modal_form(
    system: System, condition_limits: Sequence[float] = _CONDITION_LIMITS, roundoff: float = 0.0
) -> ModalForm:
    """Separate as many poles as will leave the frequency response as it was. At worst, that is none.

    `roundoff` is that of any lower precision that the result will be rounded to, which makes a small change harmless.
    """
    system = balanced(system)
    if system.states > 2:
        modes = Modes.of(system.A)
        try:
            probe = Probe(system, modes.poles, max(_TOLERANCE, 100 * roundoff))
        except np.linalg.LinAlgError:  # an unstable loop may have a pole on the circle
            return ModalForm(system, 0)
        for limit in condition_limits:
            try:
                form = _separate(system, modes.simple(limit))
                if probe.agrees_with(form.system):
                    return form
            except ValueError:  # a singular basis: the poles were not as simple as they looked
                continue
    return ModalForm(system, 0)


def _separate(system: System, modes: Modes) -> ModalForm:
    separated, others = modes.basis()
    m = separated.shape[1]
    if m == 0:
        return ModalForm(system, 0)
    basis = np.hstack([separated, others])
    block = np.minimum(np.arange(system.states) // 2, m // 2)
    A = np.linalg.solve(basis, system.A @ basis) * (block[:, None] == block)
    return ModalForm(System(A, np.linalg.solve(basis, system.B), system.C @ basis, system.D, system.dt), m // 2)


# ---- Repeated poles: chains of all-pass sections ----

_FEWEST_STATES = 24  # below which a dense block is as quick


class ChainedForm(NamedTuple):
    """The sum of a modal form and, for each input, a copy of the chain."""

    modal: ModalForm
    sections: Array  # (sections, 3, 3): each [A B; C D], whose output drives the next
    C: Array  # (inputs, outputs, states of one chain)

    @property
    def D(self) -> Array:
        return self.modal.D

    @property
    def size(self) -> int:
        return self.modal.size + len(self.C) * 2 * len(self.sections)


def chained(form: ModalForm) -> ModalForm | ChainedForm:
    """Replace a large dense block, if that leaves the frequency response as it was."""
    system, m = form.system, 2 * form.pairs
    if system.states - m < max(_FEWEST_STATES, 4 * system.inputs):
        return form
    poles = np.linalg.eigvals(A := system.A[m:, m:])
    if not np.abs(poles).max() < 1:
        return form
    sections = _sections(poles)
    chain_A, chain_B = _whole(sections)
    C = system.C[:, m:] @ _cross_gramians(A, system.B[m:], chain_A, chain_B)
    if not np.isfinite(C).all():
        return form
    modal = System(system.A[:m, :m], system.B[:m], system.C[:, :m], system.D, system.dt)
    no_D, inputs = np.zeros(system.D.shape), np.eye(len(C))
    copies = [System(chain_A, np.outer(chain_B, own), C[i], no_D, system.dt) for i, own in enumerate(inputs)]
    with suppress(np.linalg.LinAlgError):  # another of its poles may be on the circle
        if Probe(system, poles).agrees_with(parallel([modal, *copies])):
            return ChainedForm(ModalForm(modal, form.pairs), sections, C)
    return form


def _sections(poles: Array) -> Array:
    """Return a normalised lattice for each two poles. Its matrix is orthogonal."""
    real, upper = np.sort(poles[poles.imag == 0].real), poles[poles.imag > 0]
    real = np.pad(real, (0, len(real) % 2)).reshape(-1, 2)
    a1, k2 = np.r_[-2 * upper.real, -real.sum(axis=1)], np.r_[np.abs(upper) ** 2, real.prod(axis=1)]
    k1 = a1 / (1 + k2)
    c1, c2 = np.sqrt(1 - k1**2), np.sqrt(1 - k2**2)
    return np.array([[-k1, -c1 * k2, c1 * c2], [c1, -k1 * k2, k1 * c2], [0 * k1, c2, k2]]).transpose(2, 0, 1)


def _whole(sections: Array) -> tuple[Array, Array]:
    """Return the chain's A and B."""
    # Each signal is a row that gives its value from the states and the input.
    *states, signal = np.eye(2 * len(sections) + 1)
    updates = []
    for section, first, second in zip(sections, states[::2], states[1::2], strict=True):
        *own, signal = section @ [first, second, signal]
        updates += own
    return np.array(updates)[:, :-1], np.array(updates)[:, -1]


@np.errstate(all="ignore")
def _cross_gramians(A: Array, B: Array, chain_A: Array, chain_B: Array) -> Array:
    """Return, for each input, the matrix that gives the system's state from the chain's. A pass doubles its terms."""
    gramians = B.T[:, :, None] * chain_B
    for _ in range(40):
        if not np.abs(chain_A).max() > 1e-20:
            break
        gramians = gramians + A @ gramians @ chain_A.T
        A, chain_A = (np.where(np.abs(each) < 1e-100, 0, each) for each in (A @ A, chain_A @ chain_A))
    return gramians


# ---- The forms of a whole loop ----

STRIDE = 8
"""The steps for which a delay line's older samples are read together."""

_DENSE_STEP = 8  # dense blocks grow in steps of this many states, so that few sizes are compiled
_FEWEST_DELAY_STATES = 16


class TappedForm(NamedTuple):
    """A `Tapped` system, whose core is in one of the other forms."""

    core: ModalForm | ChainedForm
    taps: Array

    @property
    def D(self) -> Array:
        (outputs, inputs), (f, v, _) = self.core.D.shape, self.taps.shape
        return self.core.D[: outputs - v, : inputs - f]

    @property
    def paths(self) -> Array:
        """A row for each pair of f and v that has taps: those two, and the lags from which and up to which it has."""
        is_set = self.taps != 0
        start, stop = is_set.argmax(axis=2), is_set.shape[2] - is_set[..., ::-1].argmax(axis=2)
        return np.column_stack([*np.nonzero(is_path := is_set.any(axis=2)), start[is_path], stop[is_path]])

    @property
    def ring(self) -> int:
        """The samples that are kept of each line. As a power of two, it also keeps the sizes to compile few."""
        return 1 << (self.taps.shape[2] + STRIDE).bit_length()

    @property
    def places(self) -> dict[str, int]:
        """Where each piece of its state starts. `DelayLines` says what they are."""
        f, v, _ = self.taps.shape
        sizes = {"f": f, "free_v": v, "was_excited": v, "clock": 1, "ahead": len(self.paths) * STRIDE, "past": 0}
        return dict(zip(sizes, accumulate(sizes.values(), initial=self.core.size), strict=False))

    @property
    def size(self) -> int:
        return self.places["past"] + self.taps.shape[1] * self.ring


Form: TypeAlias = ModalForm | ChainedForm | TappedForm


class Half(NamedTuple):
    """A part of the loop. Its `form` leaves out outputs that are 0 or the same as another."""

    form: Form
    rows: list[int]  # for each output of `M_with_plant_input`: the form's output, or -1 for none
    sign: int = 1


@dataclass(frozen=True, eq=False)
class Forms:
    """The loop's signals are the sum of two halves."""

    inner: Half  # from (q, d, n, m), and perhaps then (r, e)
    outer: Half  # from (r, e)
    estimator: Form
    T: Form
    is_model: bool  # if so, r and e reach the estimates only through Δ


def forms_of(loop: Loop) -> Forms:
    """Split M by input, because each half has only half the states."""
    M = loop.M_with_plant_input()
    from_q_d, from_known = M[:, np.r_[loop.at("q"), loop.at("outside")]], M[:, loop.at("known")]
    inner, outer = _Unchained.of(from_q_d), _Unchained.of(from_known)
    estimator = outer.outputs(np.r_[loop.at("measured")]) if loop.T_hat is None else _Unchained.of(loop.T_hat)
    return Forms(
        inner=_half(from_q_d, inner),
        outer=_half(from_known, outer),
        estimator=(chained_estimator := estimator.chained()),
        T=chained_estimator if loop.T is loop.estimator else _Unchained.of(loop.T).chained(),
        is_model=not (loop.n_n or from_known.C[loop.at("estimates")].any()),
    )


def form_of(system: System, rows: Array) -> Form:
    """Return the form of some of a system's outputs. Its size does not depend on which they are."""
    return _Unchained.of(system).outputs(rows).chained()


def forms_around(loop: FeedbackLoop, plant: System, nominal: Forms, most_states: int) -> Forms:
    """Return the forms of `loop` around a true plant, in which the outer half is only the estimator.

    Without delay lines, they have one size for all loops of up to `most_states`, and so compile once.
    """
    closed = replace(loop, plant=plant).without_estimator()
    inner = _Unchained.of(closed[:, np.r_[loop.at("q"), loop.at("outside"), loop.at("known")]])
    if inner.taps is None:
        inner = inner._replace(modal=_padded(inner.modal, pairs=most_states // 2 + 1))
    # An estimate is its measured signal, less the estimator's output. `closed` has that signal in its place.
    estimates = range(closed.outputs)[loop.at("estimates")]
    rows = [*range(estimates.stop), *range(estimates.start, closed.outputs)]
    taken_off = [estimates.index(row) if row in estimates else -1 for row in range(len(rows))]
    outer = Half(nominal.estimator, taken_off, sign=-1)
    return replace(nominal, inner=Half(inner.chained(), rows), outer=outer, is_model=False)


class _Unchained(NamedTuple):
    """A modal form. If there are `taps`, it is that of the core, whose last outputs feed the lines."""

    modal: ModalForm
    taps: Array | None

    @classmethod
    def of(cls, system: System) -> "_Unchained":
        if system.states < _FEWEST_DELAY_STATES or delay_line_states(state_matrix(system)).sum() < _FEWEST_DELAY_STATES:
            return cls(modal_form(system), taps=None)
        core, taps = tapped(system)
        return cls(modal_form(core), taps)

    def outputs(self, rows: Array) -> "_Unchained":
        """Select outputs, and keep every state in its place."""
        system, lines = self.modal.system, 0 if self.taps is None else self.taps.shape[1]
        rows = np.r_[rows, system.outputs - lines : system.outputs].astype(int)
        return self._replace(modal=self.modal._replace(system=replace(system, C=system.C[rows], D=system.D[rows])))

    def chained(self) -> Form:
        return chained(self.modal) if self.taps is None else TappedForm(chained(self.modal), self.taps)


def _half(system: System, form: _Unchained) -> Half:
    outputs = [row.tobytes() if row.any() else None for row in np.hstack([system.C, system.D])]
    distinct = [each for each in dict.fromkeys(outputs) if each is not None] or [None]
    rows = [-1 if each is None else distinct.index(each) for each in outputs]
    return Half(form.outputs(np.array([outputs.index(each) for each in distinct])).chained(), rows)


def _padded(form: ModalForm, pairs: int) -> ModalForm:
    """Fill it up with idle states. A dense block of one or two states becomes a pair."""
    system = form.system
    idle, states = system.states, list(range(system.states))  # the index of a state that nothing drives
    paired, rest = states[: 2 * form.pairs], states[2 * form.pairs :]
    if len(rest) <= 2:
        paired, rest = paired + rest, []
    order = paired + [idle] * (2 * pairs - len(paired)) + rest + [idle] * (-len(rest) % _DENSE_STEP)
    A, B, C = np.pad(system.A, (0, 1)), np.pad(system.B, ((0, 1), (0, 0))), np.pad(system.C, ((0, 0), (0, 1)))
    return ModalForm(System(A[np.ix_(order, order)], B[order], C[:, order], system.D, system.dt), pairs)
