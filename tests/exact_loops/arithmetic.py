"""Systems, their poles and their norms, in 200 digits."""

import math
from dataclasses import dataclass

import flint
import numpy as np
from flint import acb_poly, arb, arb_mat, fmpz_poly

DT = 0.01
flint.ctx.dps = 200


def exact(values):
    return np.vectorize(arb, otypes=[object])(np.asarray(values, dtype=float))


def eye(*shape, k=0):
    return exact(np.eye(*shape, k=k))


def inverse(matrix):
    return np.array(arb_mat(matrix.tolist()).inv().mid().tolist())


def expm(matrix):
    return np.array(arb_mat(matrix.tolist()).exp().mid().tolist())


@dataclass
class Exact:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    @classmethod
    def from_polynomials(cls, num, den):
        n = len(den) - 1
        b, a = np.r_[[0] * (n + 1 - len(num)), num] / den[0], np.array(den) / den[0]
        A = eye(n, k=-1)
        A[0] = -a[1:]
        return cls(A, eye(n, 1), (b[1:] - b[0] * a[1:])[None], b[:1, None])

    @classmethod
    def from_roots(cls, zeros, poles, gain):
        def expanded(roots):
            return np.array([each.real for each in acb_poly.from_roots(roots.tolist()).coeffs()[::-1]])

        return cls.from_polynomials(expanded(zeros) * arb(gain), expanded(poles))

    def __add__(self, other):
        gap = exact(np.zeros((len(self.A), len(other.A))))
        A = np.block([[self.A, gap], [gap.T, other.A]])
        return Exact(A, np.vstack([self.B, other.B]), np.hstack([self.C, other.C]), self.D + other.D)

    def then(self, other):
        A = (self + other).A
        A[len(self.A) :, : len(self.A)] = other.B @ self.C
        return Exact(A, np.vstack([self.B, other.B @ self.D]), np.hstack([other.D @ self.C, other.C]), other.D @ self.D)

    def between(self, left, right):
        left, right = exact(left), exact(right)
        return Exact(self.A, self.B @ right, left @ self.C, left @ self.D @ right)

    def held(self, delay):
        n, m = self.B.shape
        generator = np.vstack([np.hstack([self.A, self.B]), exact(np.zeros((m, n + m)))])
        whole = expm(generator * arb(DT))
        if not delay:
            return Exact(whole[:n, :n], whole[:n, n:], self.C, self.D)
        late = expm(generator * (arb(DT) - arb(delay)))[:n, n:]
        A = np.vstack([np.hstack([whole[:n, :n], whole[:n, n:] - late]), generator[n:]])
        return Exact(A, np.vstack([late, eye(m)]), np.hstack([self.C, self.D]), 0 * self.D)

    def bilinear(self):
        half = arb(DT) / 2
        step = inverse(eye(len(self.A)) - self.A * half)
        return Exact(
            2 * step - eye(len(step)), step @ self.B * (2 * half), self.C @ step, self.D + self.C @ step @ self.B * half
        )

    def floats(self):
        return Exact(*(np.array(each, dtype=float) for each in (self.A, self.B, self.C, self.D)))


def closed_loop(G, K):
    """Return the loop from d to u = -KS d above y = S d, with u = -K y."""
    (p, m), n, k = G.D.shape, len(G.A), len(K.A)
    is_exact = G.A.dtype == object
    unit, invert = (eye, inverse) if is_exact else (np.eye, np.linalg.inv)
    x, x_K, d = np.split(unit(n + k + p), [n, n + k])
    y = invert(unit(p) + G.D @ K.D) @ (G.C @ x + G.D @ K.C @ x_K + d)
    u = K.C @ x_K - K.D @ y
    update, output = np.vstack([G.A @ x + G.B @ u, K.A @ x_K - K.B @ y]), np.vstack([u, y])
    assert len(output) == m + p
    return Exact(update[:, : n + k], update[:, n + k :], output[:, : n + k], output[:, n + k :])


def characteristic_roots(A):
    """Return the poles, and the numerators N such that (zI - A)⁻¹ = Σ Nₖ zⁿ⁻¹⁻ᵏ / det(zI - A), by Leverrier's rule."""
    n, numerators, coefficients = len(A), [eye(len(A))], [arb(1)]
    for k in range(1, n + 1):
        product = A @ numerators[-1]
        coefficients.append(-np.trace(product) / k)
        numerators.append(product + eye(n) * coefficients[-1])
    # Repeated poles, such as those that have decayed to zero, are moved apart by far less than float64 sees.
    coefficients[-1] += arb(10) ** -90
    whole = fmpz_poly([(each * 2**600).mid().floor().unique_fmpz() for each in coefficients[::-1]])
    poles = [pole for pole, _ in whole.complex_roots()]
    return np.array([pole.mid() for pole in poles]), numerators[:-1]


def absolute_sum(residues, poles, horizon=8000):
    """Return Σₖ |Σᵢ residueᵢ·poleᵢᵏ|, from below, and whether it is tight.

    Between changes of sign the sum is geometric, so it is exact. A change that is missed only lowers it.
    """
    start = 64
    head, terms = arb(0), residues
    for _ in range(start):
        head, terms = head + abs(terms.sum().real), terms * poles
    alive = np.array([abs(term) > 1e-25 * head for term in terms])
    if not alive.any():
        return head, True
    terms, poles = terms[alive], poles[alive]
    # 1 - pole and log(pole) keep their digits in float64, which the pole itself would not.
    rates, weights = (np.array(each, dtype=complex) for each in ([pole.log() for pole in poles], terms / (1 - poles)))
    sizes, end = np.array(terms, dtype=complex), 40 / -rates.real.max()
    k = np.unique(np.r_[np.arange(min(end, horizon)), np.geomspace(1, max(end, 2), 1500).round()])

    def signs(k):
        return (np.exp(np.outer(k, rates)) @ sizes).real > 0

    found = signs(k)
    changes = np.flatnonzero(found[1:] != found[:-1])
    low, high = k[changes], k[changes + 1]
    while (high - low > 1).any():
        middle = np.floor((low + high) / 2)
        same = signs(middle) == found[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    remainders = np.r_[(np.exp(np.outer(np.r_[0, high], rates)) @ weights).real, 0]
    tail, doubt = np.abs(np.diff(remainders)).sum(), 1e-15 * len(remainders) ** 0.5 * np.abs(weights).sum()
    unresolved = np.abs(weights * np.exp(rates * horizon))[np.abs(rates.imag) > 1e3 * -rates.real].sum()
    # Past the horizon the grid is geometric, and misses sign changes of a mode that rings for over a few radians.
    unresolved += np.abs(sizes * np.exp(rates * horizon) / rates.real)[np.abs(rates.imag) > 5 * -rates.real].sum()
    return head + float(max(tail - doubt, 0)), unresolved + doubt < 1e-9 * (float(head) + tail)


def true_row_norms(loop, poles, numerators):
    powers = [np.array([pole ** (len(poles) - 1 - k) for pole in poles]) for k in range(len(poles))]
    slopes = np.array([math.prod(p - q for j, q in enumerate(poles) if j != i) for i, p in enumerate(poles)])
    terms = [loop.C @ numerator @ loop.B for numerator in numerators]
    rows, is_tight = abs(loop.D).sum(axis=1), True
    for i, j in np.ndindex(loop.D.shape):
        residues = sum(power * term[i, j] for power, term in zip(powers, terms, strict=True)) / slopes
        total, tight = absolute_sum(residues, poles)
        rows[i], is_tight = rows[i] + total, is_tight and tight
    return np.array(rows, dtype=float), bool(is_tight)
