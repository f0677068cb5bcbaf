"""Fit a model of one order to measured lines, by weighted least squares.

The first model is from relaxed vector fitting, and all its numbers are then refined at once.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from afdr_core.support.checks import Array
from pipeline.identification.sections import Lines, Poles, Sections

# ---- A first model, by relaxed vector fitting (Gustavsen, IEEE Trans. Power Delivery 21(3), 2006) ----

_ITERATIONS = 8


def vector_fit(lines: Lines, states: int, delays: Array, stable: bool) -> Sections:
    """Return a model with this many states besides its delays."""
    lines = lines.advanced(delays)
    poles = _first_poles(lines, states)
    for _ in range(_ITERATIONS):
        poles = _relocated(lines, poles, stable)
    return _strongest_terms(lines, poles, delays)


def _first_poles(lines: Lines, states: int) -> Poles:
    """Spread lightly damped pairs over the band, closer where the weighted response is large."""
    order = np.argsort(lines.angles)
    sizes = np.cumsum(np.linalg.norm(lines.weights * lines.response, axis=(1, 2))[order])
    shares = (np.arange(states // 2) + 0.5) / max(states // 2, 1)
    angles = np.minimum(np.interp(shares * sizes[-1], sizes, lines.angles[order]), 3.1)
    upper = np.exp((1j - 0.02) * angles * (1 + 1e-3 * shares))  # no two alike
    return Poles.paired(np.r_[upper, upper.conj(), [np.exp(-np.median(lines.angles))] * (states % 2)])


def _basis(poles: Poles, angles: Array) -> Array:
    return np.stack(poles.fractions(angles), axis=2)[:, poles.states]


def _real(matrix: Array) -> Array:
    return np.concatenate([matrix.real, matrix.imag])


def _least_squares(matrix: Array, target: Array) -> Array:
    scale = np.linalg.norm(matrix, axis=0) + np.finfo(float).tiny
    return np.linalg.lstsq(matrix / scale, target, rcond=1e-13)[0] / scale


def _relocated(lines: Lines, poles: Poles, stable: bool) -> Poles:
    """Find a scalar σ(z) with these poles such that σG has them too. Its zeros are then the poles of G."""
    basis = _basis(poles, lines.angles)
    of_sigma, n = np.c_[basis, np.ones(len(basis))], basis.shape[1]
    rows = []
    for i, j in np.ndindex(lines.response.shape[1:]):
        equations = lines.weights[:, i, j, None] * np.c_[basis, -lines.response[:, i, j, None] * of_sigma]
        rows.append(np.asarray(np.linalg.qr(_real(equations), "r"))[n:, n:])  # without this entry's numerator
    size = np.linalg.norm(lines.weights * lines.response)
    matrix = np.vstack([*rows, size * of_sigma.real.mean(axis=0)])  # σ is 1 on average, and so is not 0
    solution = _least_squares(matrix, size * (np.arange(len(matrix)) == len(matrix) - 1))
    constant = np.copysign(max(abs(solution[-1]), 1e-8), solution[-1])
    # With b = (0, 1), a pair's states are the two fractions in the reverse order.
    c = np.zeros(poles.states.shape)
    c[poles.states] = solution[:-1] / constant
    b, c = np.c_[~poles.is_pair, poles.is_pair], np.where(poles.is_pair[:, None], c[:, ::-1], c)
    roots = np.linalg.eigvals(poles.A - np.outer(b[poles.states], c[poles.states])).astype(complex)
    radii = np.maximum(np.abs(roots), 1)
    may_stay = (np.abs(roots - 1) < 0.5) & (not stable)
    return Poles.paired(np.where(may_stay, roots, roots / radii**2))


def _strongest_terms(lines: Lines, poles: Poles, delays: Array) -> Sections:
    """Fit the numerators, split each into terms of rank one, and keep as many states as there are poles."""
    basis, (_, outputs, inputs) = _basis(poles, lines.angles), lines.response.shape
    numerators = np.zeros((*poles.states.shape, outputs, inputs))
    for i, j in np.ndindex(outputs, inputs):
        weights = lines.weights[:, i, j]
        found = _least_squares(_real(weights[:, None] * basis), _real(weights * lines.response[:, i, j]))
        numerators[poles.states, i, j] = found
    # With q = h², N₀ + jhN₁ is (c₁ + jhc₂)(b₂ + jhb₁). With real poles that is only a start, unless c₂ = 0.
    h = np.sqrt(np.maximum(np.abs(poles.q), (1 - poles.sigma) ** 2 * (poles.q <= 0) + lines.angles.min() ** 2 / 100))
    left, values, right = np.linalg.svd(numerators[:, 1] + 1j * h[:, None, None] * numerators[:, 0], False)
    turn = np.exp(-0.5j * np.angle(np.sum(left**2, axis=1)))  # which makes c₂ least
    c, b = (left * (turn * np.sqrt(values))[:, None]).mT, right * (np.sqrt(values) / turn)[:, :, None]
    h = h[:, None, None]
    B, C = np.stack([b.imag / h, b.real], axis=2), np.stack([c.real, c.imag / h], axis=2)
    B, C = (each * poles.states[:, None, :, None] for each in (B, C))

    def chosen(terms: list[tuple[int, ...]], is_pair: Array) -> Sections:
        at, own = tuple(np.transpose(terms)), [term[0] for term in terms]
        kept = Poles(poles.sigma[own], poles.q[own] * is_pair, is_pair)
        return Sections(kept, B[at] * kept.states[:, :, None], C[at] * kept.states[:, :, None], delays)

    silence = lines._replace(response=np.zeros_like(lines.response))
    terms = sorted(np.ndindex(values.shape), key=lambda term: -silence.cost(chosen([term], poles.is_pair[[term[0]]])))
    sizes = np.cumsum([1 + poles.is_pair[section] for section, _ in terms])
    sizes = np.diff(np.minimum(np.r_[0, sizes], basis.shape[1]))
    return chosen(terms[: np.count_nonzero(sizes)], sizes[sizes > 0] == 2)


# ---- Refining it, by Levenberg and Marquardt's method ----
# A section's poles are given by its reflection coefficients: x² + q = z² + k₁(1 + k₂)z + k₂. It is stable exactly
# when both are within ±1, so stability is a box, with a rigid body at one corner.

_SETTLED, _EXACT = 1e-3, 1e-20  # of the cost; and of the weighted response's square
_SLOWEST_DECAY = 1e-4  # of the lowest frequency
_NARROWEST = 0.03  # a mode's half bandwidth, over the gap between the lines on either side of it
_UNSTABLE = 1.3, 1.5  # the largest k₁ and k₂
_PRIOR_LINES = 60


@np.errstate(all="ignore")  # a trial may put a pole on a line
def refined(start: Sections, lines: Lines, stable: bool, iterations: int) -> Sections:
    """Return a model of the same structure that fits at least as well."""
    is_pair, inputs = start.poles.is_pair, start.B.shape[2]
    numbers = np.concatenate([_reflections(start.poles)[:, :, None], start.B, start.C], axis=2)
    low, high = np.full(numbers.shape, -np.inf), np.full(numbers.shape, np.inf)
    low[:, :, 0], high[:, :, 0] = _box(start.poles, lines.angles)
    if not stable:  # unstable poles that a controller can hold are near z = 1
        low[:, 0, 0], high[:, 1, 0] = -_UNSTABLE[0], np.where(start.poles.sigma > 0.7, _UNSTABLE[1], high[:, 1, 0])
    lines = _with_prior(lines, start)
    without_delay = lines.advanced(start.delays)

    def model_of(own: Array) -> Sections:
        k1, k2 = own[:, 0, 0], np.where(is_pair, own[:, 1, 0], 1)
        sigma = -k1 * (1 + k2) / 2
        poles = Poles(sigma, (k2 - sigma**2) * is_pair, is_pair)
        return Sections(poles, own[:, :, 1 : 1 + inputs], own[:, :, 1 + inputs :], start.delays)

    numbers, damping, gains = np.clip(numbers, low, high), 1e-6, list[float]()
    cost, exact = lines.cost(model_of(numbers)), _EXACT * lines.power
    while len(gains) < iterations and cost > exact and (len(gains) < 3 or sum(gains[-3:]) > _SETTLED):
        hessian, gradient = _normal_equations(model_of(numbers), numbers[:, :, 0], without_delay)
        is_held = np.where(gradient.reshape(numbers.shape) < 0, numbers >= high, numbers <= low)
        free = np.flatnonzero(start.poles.states[:, :, None] & ~is_held)
        scale = np.sqrt(hessian.diagonal()[free]) + 1e-150
        hessian, gradient = hessian[np.ix_(free, free)] / np.outer(scale, scale), gradient[free] / scale
        while (damping := 4 * damping) < 1e6:
            trial = numbers.copy()
            trial.flat[free] -= _solve(hessian + damping * np.eye(len(free)), gradient) / scale
            if (new := lines.cost(model_of(trial := np.clip(trial, low, high)))) < cost:
                break
        else:
            break
        gains.append(1 - new / cost)
        numbers, cost, damping = trial, new, max(damping / 24, 1e-14)
    return model_of(numbers)


def _box(poles: Poles, angles: Array) -> tuple[Array, Array]:
    """Return the least and the greatest reflection coefficients. No mode may hide between the lines."""
    edges, slowest = np.r_[np.unique(angles), 2 * np.pi - angles.max()], _SLOWEST_DECAY * angles.min()
    gaps = np.diff(edges, prepend=edges[0])[np.searchsorted(edges, np.arctan2(np.sqrt(poles.q.clip(0)), poles.sigma))]
    decay, at_nyquist = (np.maximum(_NARROWEST * gap, slowest) for gap in (gaps, edges[-1] - edges[-2]))
    k1_low, k1_high = (1 - np.where(poles.is_pair, each**2 / 2, each) for each in (slowest, at_nyquist))
    return -np.c_[k1_low, 1 - decay], np.c_[k1_high, np.exp(-2 * decay)]


def _with_prior(lines: Lines, model: Sections) -> Lines:
    """Add faint lines above the band. There, a gain as high as in the top octave costs what a typical error does."""
    top, (count, *shape) = lines.angles.max(), lines.response.shape
    angles = np.linspace(np.pi, top, _PRIOR_LINES, endpoint=False)
    error = np.sqrt(np.mean(np.abs(lines.errors(model)) ** 2, axis=0))
    level = np.abs(lines.response[lines.angles >= top / 2]).max(axis=0)
    weights = error / (level + 1e-300) * np.sqrt(np.clip(count * (np.pi - top) / top / _PRIOR_LINES / 10, 0, 1))
    prior = Lines(angles, np.zeros((_PRIOR_LINES, *shape)), np.broadcast_to(weights, (_PRIOR_LINES, *shape)))
    return Lines(*map(np.concatenate, zip(lines, prior, strict=True)))


def _reflections(poles: Poles) -> Array:
    k2 = np.where(poles.is_pair, poles.sigma**2 + poles.q, 1)
    return np.c_[-2 * poles.sigma / (1 + k2), k2]


def _solve(matrix: Array, right: Array) -> Array:
    try:
        return cho_solve(cho_factor(matrix), right)
    except ValueError:  # it is singular or not finite, so the trial fails and the damping rises
        return np.full_like(right, np.nan)


def _normal_equations(model: Sections, k: Array, lines: Lines) -> tuple[Array, Array]:
    """Return JᵀJ and Jᵀe, for lines without their delay. An entry of G depends on only six numbers of each section."""
    (sections, _, inputs), outputs, (sigma, q, is_pair) = model.B.shape, model.C.shape[2], model.poles
    first, second = (each.T for each in model.poles.fractions(lines.angles))
    places = np.arange(sections * 2 * (1 + inputs + outputs)).reshape(sections, 2, -1)
    hessian, gradient = np.zeros((places.size, places.size)), np.zeros(places.size)
    sigma, q, is_pair, k1, k2 = (each[:, None] for each in (sigma, q, is_pair, *k.T))
    k2 = np.where(is_pair, k2, 1)
    for i, j in np.ndindex(outputs, inputs):
        (b1, b2), (c1, c2) = model.B[:, :, j].T[:, :, None], model.C[:, :, i].T[:, :, None]
        by_b, by_c = (
            (c1 * first - q * c2 * second, c2 * first + c1 * second),
            (b1 * first + b2 * second, b2 * first - q * b1 * second),
        )
        own = b1 * by_b[0] + b2 * by_b[1]
        by_q = -(own + c2 * b1) * second * is_pair
        by_sigma = 2 * own * first - (c1 * b1 + c2 * b2) * second - 2 * sigma * by_q  # at a fixed k₂
        by_k = -(1 + k2) / 2 * by_sigma, by_q - k1 / 2 * by_sigma
        weights = lines.weights[:, i, j]
        jacobian = (np.concatenate([*by_k, *by_b, *by_c]) * weights).copy(order="C").view(float)
        errors = np.ascontiguousarray(weights * (own.sum(axis=0) - lines.response[:, i, j])).view(float)
        at = places[:, :, [0, 1 + j, 1 + inputs + i]].T.ravel()
        hessian[np.ix_(at, at)] += jacobian @ jacobian.T
        gradient[at] += jacobian @ errors
    return hessian, gradient
