"""Draw loops near the edge of stability, and judge them in 200-digit arithmetic, with none of afdr's code.

    python -m tests.exact_loops 20000

runs the long form of the check in test_soundness.py, and counts the stable loops that were refused.
"""

import math
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import flint
import numpy as np
from flint import acb_poly, arb, arb_mat, fmpz_poly

from afdr_core import InputError, certify, interconnect
from afdr_core.proof import norms
from afdr_core.proof.loop_norms import loop_norms
from pipeline.study.systems import read_system

DT = 0.01
FORMS = ["polynomials", "roots", "modes", "state space", "descriptor", "series", "sum", "z^-1", "discrete roots"]
FORMS += ["impulse", "matrix", "shared denominator", "mimo modes"]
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


def draw_roots(rng, count, rigid=0, unstable=0.0):
    """From 0.01 to 1e6 rad/s, where the sampling rate is 628. Some are repeated, and some barely damped."""
    roots = [0j] * rigid
    while len(roots) < count:
        size, sign = 10 ** rng.uniform(-2, 6), 1 if rng.random() < unstable else -1
        size = min(size, 10 ** rng.uniform(-2, 1.5)) if sign > 0 else size
        if len(roots) + 2 > count or rng.random() < 0.5:
            roots += [complex(sign * size)] * (2 if len(roots) + 2 <= count and rng.random() < 0.2 else 1)
        else:
            damping = 10 ** rng.uniform(-4, 0)
            root = size * complex(sign * damping, math.sqrt(1 - damping**2))
            roots += [root, root.conjugate()]
    return np.array(roots)


def draw_zpk(rng, order, rigid=None):
    rigid = min(rng.choice([0, 0, 1, 2]), order) if rigid is None else rigid
    poles, zeros = draw_roots(rng, order, rigid, 0.08), draw_roots(rng, rng.integers(0, order), 0, 0.1)
    point = 1j * 10 ** rng.uniform(-1, 1.5)
    return zeros, poles, float(abs(np.prod(point - poles) / np.prod(point - zeros)))


def polynomials(zeros, poles, gain):
    num, den = (gain * np.atleast_1d(np.poly(zeros).real)).tolist(), np.poly(poles).real.tolist()
    return {"num": num, "den": den}, Exact.from_polynomials(exact(num), exact(den))


def roots(zeros, poles, gain):
    listed = {
        name: [[r.real, r.imag] for r in each.tolist()] for name, each in {"zeros": zeros, "poles": poles}.items()
    }
    return listed | {"gain": gain}, Exact.from_roots(zeros, poles, gain)


def modes(rng, size):
    listed, total = [], None
    for omega in [0.0] * (rng.random() < 0.4) + (10 ** rng.uniform(-2, 6, rng.integers(1, 4))).tolist():
        damping, gain = 10 ** rng.uniform(-4, 0), max(omega, 1) ** 2 * 10 ** rng.uniform(-3, 0)
        inputs, outputs = rng.uniform(0.2, 1, (2, size))
        listed.append({"rad_per_s": omega, "damping": damping, "gain": gain})
        listed[-1] |= {"inputs": inputs.tolist(), "outputs": outputs.tolist()}
        w = arb(omega)
        mode = Exact.from_polynomials([arb(gain)], [arb(1), 2 * w * damping, w * w])
        mode = mode.between(outputs[:, None], inputs[None])
        total = mode if total is None else total + mode
    return {"modes": listed}, total


def matrices(rng, descriptor):
    """Modes in a basis that mixes the slow with the fast, and with states in very different units."""
    plain = modes(rng, rng.integers(1, 3))[1].floats()
    n = len(plain.A)
    basis = (np.eye(n) + 10 ** rng.uniform(-8, 0) * rng.normal(size=(n, n))) * 10 ** rng.uniform(-3, 3, n)
    E = np.eye(n) + 0.3 * rng.normal(size=(n, n)) if descriptor else np.eye(n)
    given = {"A": E @ np.linalg.solve(basis, plain.A @ basis), "B": E @ np.linalg.solve(basis, plain.B)}
    given |= {"C": plain.C @ basis, "D": plain.D} | ({"E": E} if descriptor else {})
    A, B, C, D = (exact(given[name]) for name in "ABCD")
    undo = inverse(exact(E))
    return {name: each.tolist() for name, each in given.items()}, Exact(undo @ A, undo @ B, C, D)


def discrete(rng, form):
    if form == "impulse":
        taps = (rng.normal(size=rng.integers(2, 8)) * 10 ** rng.uniform(-4, 0)).tolist()
        return {"impulse": taps}, Exact.from_polynomials(exact(taps), exact([1] + [0] * (len(taps) - 1)))
    zeros, poles, _ = draw_zpk(rng, rng.integers(1, 7))
    zeros, poles = np.exp(zeros * DT), np.exp(poles * DT)
    point = np.exp(1j * 10 ** rng.uniform(-3, -0.5))
    gain = float(abs(np.prod(point - poles) / np.prod(point - zeros)))
    if form == "discrete roots":
        return roots(zeros, poles, gain)
    given, model = polynomials(zeros, poles, gain)
    late = [0.0] * (len(given["den"]) - len(given["num"]))
    return {"num": late + given["num"], "den": given["den"], "powers": "z^-1"}, model


def matrix(rng):
    """Each entry has poles of its own, but those of a column share any integrator."""
    rigid, rows, total = rng.integers(0, 2), [[], []], None
    for j in range(rng.integers(1, 3)):
        column = None
        for i in range(2):
            zeros, poles, gain = draw_zpk(rng, rng.integers(1, 3), rigid=0)
            given, entry = polynomials(zeros, poles, gain * (1 if i == j else 0.2))
            rows[i].append(given | {"den": given["den"] + [0.0] * rigid})
            entry = entry.between(np.eye(2)[:, [i]], [[1]])
            column = entry if column is None else column + entry
        if rigid:
            A = np.block([[column.A, column.B], [exact(np.zeros((1, len(column.A) + 1)))]])
            column = Exact(A, eye(len(A), 1, k=1 - len(A)), np.hstack([column.C, column.D]), 0 * column.D)
        total = (total, column)
    earlier, last = total
    if earlier is None:
        return {"matrix": rows}, last
    return {"matrix": rows}, earlier[1].between(np.eye(2), [[1, 0]]) + last.between(np.eye(2), [[0, 1]])


def shared_denominator(rng):
    """A column over one denominator, whose slow poles may sit evenly around the origin beside a fast one."""
    poles = draw_zpk(rng, rng.integers(2, 6))[1]
    if rng.random() < 0.5:
        ring = [[1, -1], [1j, -1j], [1, -1, 1j, -1j]][rng.integers(3)]
        poles = np.r_[10 ** rng.uniform(-2, 0.5) * np.array(ring), -(10 ** rng.uniform(3, 6))]
    point, entries = 1j * 10 ** rng.uniform(-1, 1), []
    for _ in range(2):
        zeros = draw_roots(rng, rng.integers(0, len(poles))) * 10 ** rng.uniform(-4, 0)
        entries.append(polynomials(zeros, poles, float(abs(np.prod(point - poles) / np.prod(point - zeros)))))
    (first, top), (second, bottom) = entries
    model = Exact(top.A, top.B, np.vstack([top.C, bottom.C]), np.vstack([top.D, bottom.D]))
    return {"num": [[first["num"]], [second["num"]]], "den": first["den"]}, model


def continuous(rng, form):
    if form in ("polynomials", "roots"):
        order = rng.integers(1, 7) if rng.random() < 0.85 else rng.integers(9, 12)
        return (roots if form == "roots" else polynomials)(*draw_zpk(rng, order))
    if form in ("series", "sum"):
        (first, one), (second, two) = polynomials(*draw_zpk(rng, 3)), roots(*draw_zpk(rng, 2, rigid=0))
        return {form: [first, second]}, one.then(two) if form == "series" else one + two
    if form in ("modes", "mimo modes"):
        return modes(rng, 1 if form == "modes" else 2)
    if form in ("state space", "descriptor"):
        return matrices(rng, form == "descriptor")
    return matrix(rng) if form == "matrix" else shared_denominator(rng)


def draw_plant(rng, form):
    if form in ("z^-1", "discrete roots", "impulse"):
        given, model = discrete(rng, form)
        return {"discrete": given}, model
    given, model = continuous(rng, form)
    if rng.random() < 0.2:
        return {"continuous": given, "method": "tustin"}, model.bilinear()
    delay = DT * rng.uniform(0.05, 0.95) * (rng.random() < 0.2)
    return {"continuous": given, "delay": delay}, model.held(delay)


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


def draw_controller(rng, plant):
    """A lead or a lag, with a gain from a hair to a long way off the edge of stability, on either side."""
    G = plant.floats()
    outputs, inputs = G.D.shape
    for _ in range(6):
        pole, zero = 1 - 10 ** rng.uniform(-2, 0), 1 - 10 ** rng.uniform(-4, -0.5)
        left, right = rng.uniform(0.2, 1, (inputs, 1)), rng.uniform(0.2, 1, (1, outputs))
        direct = left @ right if rng.random() < 0.5 or inputs != outputs else np.eye(inputs)

        def controller(gain, pole=pole, zero=zero, left=left, right=right, direct=direct):
            return Exact(np.array([[pole]]), right, gain * (pole - zero) * left, gain * direct)

        def is_stable(gain, controller=controller):
            return np.abs(np.linalg.eigvals(closed_loop(G, controller(gain)).A)).max() < 1

        gains = np.geomspace(1e-6, 1e6, 25)
        verdicts = np.array([is_stable(gain) for gain in gains])
        if len(edges := np.flatnonzero(verdicts[1:] != verdicts[:-1])):
            edge = rng.choice(edges)
            low, high = gains[edge : edge + 2]
            for _ in range(50):
                middle = math.sqrt(low * high)
                low, high = (middle, high) if is_stable(middle) == verdicts[edge] else (low, middle)
            distance = 10 ** (rng.uniform(-12, -4) if rng.random() < 0.3 else rng.uniform(-4, 0))
            inward = (-1 if verdicts[edge] else 1) * (1 if rng.random() < 0.65 else -1)
            return controller(low * (1 + distance) ** inward)
    return controller(10 ** rng.uniform(-6, 1))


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
    unresolved += np.abs(sizes * np.exp(rates * horizon) / rates.real)[np.abs(rates.imag) > 30 * -rates.real].sum()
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


@dataclass
class Verdict:
    form: str
    margin: float  # 1 - the true spectral radius
    accepted: bool
    beta_star: float = math.nan
    true_beta_star: float = math.nan  # never below the true value, and equal to it if `is_tight`
    is_tight: bool = False
    encloses: bool = True


def judge(seed):
    """Draw loop number `seed`, and compare what afdr says of it with the truth."""
    rng, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    given, plant = draw_plant(rng, form)
    K = draw_controller(rng, plant)
    closed = closed_loop(plant, Exact(*(exact(each) for each in (K.A, K.B, K.C, K.D))))
    poles, numerators = characteristic_roots(closed.A)
    margin = min(float(1 - abs(pole)) for pole in poles)
    # The step limit keeps this quick, and makes the bound on the tail carry the proof for the slowest loops.
    steps = 3e6 if seed % 100 == 99 else 5e4
    with warnings.catch_warnings(action="ignore"), mock.patch.object(norms, "_STEP_LIMIT", steps):
        try:
            controller = {"discrete": {name: getattr(K, name).tolist() for name in "ABCD"}}
            loop = interconnect(*(read_system(each, DT, Path()) for each in (given, controller)))
            ours = loop_norms(loop)
        except InputError:
            return Verdict(form, margin, accepted=False)
        if margin <= 0:
            return Verdict(form, margin, accepted=True)
        rows, is_tight = true_row_norms(closed, poles, numerators)
        KS, S = max(rows[: loop.n_u]), max(rows[loop.n_u :])
        delta = float(rng.uniform(0.01, 0.99) / KS)
        beta_star = certify(loop, delta).beta_star
    lower, upper = (np.r_[side["u"][:, 2], side["y"][:, 2]] for side in (ours.lower, ours.upper))
    encloses = bool((rows <= upper).all() and (not is_tight or (lower <= rows * (1 + 1e-9)).all()))
    return Verdict(
        form, margin, True, beta_star, float((1 - delta * arb(KS)) / (delta * arb(S) * KS)), is_tight, encloses
    )


def is_unsound(verdict):
    return verdict.accepted and not (
        verdict.margin > 0 and verdict.encloses and verdict.beta_star <= verdict.true_beta_star
    )


def main(count):
    with ProcessPoolExecutor() as pool:
        verdicts = list(pool.map(judge, range(count), chunksize=13))
    stable = [each for each in verdicts if each.margin > 0]
    print(f"{count:,} loops, {len(stable):,} of them stable")
    print("unsound:", [seed for seed, each in enumerate(verdicts) if is_unsound(each)])
    for low, high in [(0, 1e-9), (1e-9, 1e-7), (1e-7, 1e-5), (1e-5, 1)]:
        band = [each for each in stable if low < each.margin <= high]
        refused = Counter(each.form for each in band if not each.accepted)
        print(f"margin {low:g} to {high:g}: {refused.total():,} of {len(band):,} refused {dict(refused)}")
    tight = [1 - each.beta_star / each.true_beta_star for each in stable if each.is_tight and each.margin > 1e-3]
    print(f"the true β* is known to nine digits for {sum(each.is_tight for each in stable):,} accepted loops")
    print("with a margin over 1e-3, ours is lower by (median, 99%, most):", np.quantile(tight, [0.5, 0.99, 1]))


if __name__ == "__main__":
    main(int(sys.argv[1]))
