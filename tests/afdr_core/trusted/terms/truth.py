"""Balls with wide radii, the truth at their corners in 200 digits, and libraries that are less accurate."""

import itertools

import numpy as np
from flint import arb

from afdr_core import Interconnection
from afdr_core.trusted.balls import Ball
from afdr_core.trusted.recursion import Recursion
from afdr_core.trusted.state_space import dense_enclosure, from_enclosure
from tests.exact_loops.arithmetic import Exact, exact, eye, inverse

EPS = 2.0**-52


def ball(mid, radius=0.0):
    if isinstance(mid, Ball):
        return mid
    mid = np.array(mid, dtype=float, ndmin=2)
    return Ball(mid, np.zeros(mid.shape) + radius)


def system(A, B, C, D=None, dt=1.0):
    """A plain number or matrix is exact."""
    A, B, C = map(ball, (A, B, C))
    return from_enclosure(A, B, C, np.zeros((len(C), B.shape[1])) if D is None else ball(D), dt)


def top(matrix):
    return exact(matrix.mid) + exact(matrix.radius)


def corners(matrix):
    wide = matrix.radius > 0
    for chosen in itertools.product([1, -1], repeat=wide.sum()):
        signs = np.zeros(matrix.shape)
        signs[wide] = chosen
        yield exact(matrix.mid) + exact(signs * matrix.radius)


def corner_systems(given):
    return [Exact(*matrices) for matrices in itertools.product(*map(corners, dense_enclosure(given)))]


def decimal(values):
    """Return the numbers as they were written, before they were rounded to binary."""
    return np.vectorize(lambda value: arb(repr(float(value))), otypes=[object])(values)


def at_least(bound, truth):
    return bool(np.all(exact(bound) >= truth))


def holds(enclosure, truth):
    return at_least(enclosure.radius, abs(truth - exact(enclosure.mid)))


def summed_powers(A):
    """Return Σₖ Aᵏ. For a stable A ≥ 0, that is Σₖ|Aᵏ|. It is lowered, so that noise cannot lift a zero."""
    return inverse(eye(len(A)) - A) - 1e-150


def markov(given, lags):
    """Return D, CB, CAB and so on, with the lag as the last axis."""
    values, state = [given.D], given.B
    for _ in range(lags - 1):
        values.append(given.C @ state if len(state) else 0 * given.D)
        state = given.A @ state
    return np.stack(values, axis=-1)


def intervals(matrix):
    return np.vectorize(arb, otypes=[object])(matrix.mid, matrix.radius)


def holds_response(found, truth, lags=4):
    """Tell whether the balls of `found`, in flint's own ball arithmetic, reach the true impulse response."""
    pairs = zip(
        markov(Exact(*map(intervals, dense_enclosure(found))), lags).flat, markov(truth, lags).flat, strict=True
    )
    return all(ours.is_finite() and ours.overlaps(theirs) for ours, theirs in pairs)


def taps_system(taps):
    """Realise a finite response. `taps` is a ball of the shape (outputs, inputs, lags)."""
    outputs, inputs, lags = taps.shape
    n = inputs * (lags - 1)
    C = Ball(*(each[..., 1:].swapaxes(1, 2).reshape(outputs, n) for each in (taps.mid, taps.radius)))
    return system(np.eye(n, k=-inputs), np.eye(n, inputs), C, taps[..., 0])


def own_loop(paths, n_q=1, n_u=1, n_y=1):
    """Return a user's M from finite responses. `paths["sr"]` is the one from r to ŵ, and those left out are zero."""
    rows = {"u": slice(0, n_u), "s": slice(n_u, n_u + n_y), "y": slice(n_u + n_y, None)}
    columns = {"q": slice(0, n_q), "r": slice(n_q, n_q + 1), "d": slice(n_q + 1, None)}
    paths = {name: ball(taps) for name, taps in paths.items()}
    whole = ball(np.zeros((n_u + 2 * n_y, n_q + 1 + n_y, max(taps.shape[-1] for taps in paths.values()))))
    for (target, source), taps in paths.items():
        place = rows[target], columns[source], slice(taps.shape[-1])
        whole.mid[place], whole.radius[place] = taps.mid, taps.radius
    return Interconnection(taps_system(whole), n_q=n_q, n_u=n_u, T_hat=np.ones((n_y, 1)))


def spoil(monkeypatch, owner, name, change):
    """Pass the results of a library's function through `change`."""
    function = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: change(function(*given, **named)))


def lower_the_sums_of_recursions(monkeypatch, share):
    """Make a recursion lose this share of each sum, and admit to it."""
    advance = Recursion.advance

    def poorly(recursion, steps):
        before = recursion.sums.copy()
        advance(recursion, steps)
        recursion.sums -= share * (recursion.sums - before)

    monkeypatch.setattr(Recursion, "advance", poorly)
    monkeypatch.setattr(Recursion, "summing_error", 1.01 * share / (1 - share))


def fft_allowance(length):
    """The relative error that the proofs allow an FFT. It is restated, so that deleting it there leaves it here."""
    return 64 * EPS * length
