"""Random plants in every model form, and controllers that put them near the edge of stability."""

import math

import numpy as np
from flint import arb

from tests.exact_loops.arithmetic import DT, Exact, closed_loop, exact, eye, inverse

FORMS = ["polynomials", "roots", "modes", "state space", "descriptor", "series", "sum", "z^-1", "discrete roots"]
FORMS += ["impulse", "matrix", "shared denominator", "mimo modes"]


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
