"""A plain filtered-x LMS behind the amplification filter, in a duct whose loudspeaker path is not quite the model.

Run it with `python examples/own_lms.py`. `afdr export --no-learner` writes the same filter in C.
"""

import control
import numpy as np
from scipy.signal import lfilter

from afdr_core import AmplificationFilter, Limiter, certify, interconnect

DT, TAPS, STEPS = 1e-3, 8, 6000
MODEL, TRUE_PATH = np.array([0, 0, 0.8, 0.4, -0.2]), np.array([0, 0, 0.7, 0.5, -0.2])


def as_system(impulse_response):
    return control.tf(impulse_response, np.eye(len(impulse_response))[0], DT)


loop = interconnect(as_system(MODEL), 0, injection="input")
certificate = certify(loop, true_plants=[as_system(TRUE_PATH)], filter=AmplificationFilter(1.2))
safety_filter = AmplificationFilter(1.2, certificate.weight)

reference = np.sin(2 * np.pi * 60 * DT * np.arange(STEPS))  # from a tachometer, say
disturbance = np.roll(reference, 3) + 0.01 * np.random.default_rng(0).standard_normal(STEPS)
filtered_reference = lfilter(MODEL, 1, reference)


def run(beta, step_size, is_modified=False):
    """Return the largest running amplification in dB, the settled RMS, and the size of the coefficients."""
    limiter = Limiter(loop, beta, filter=safety_filter)
    coefficients, r, y = np.zeros(TAPS), np.zeros(STEPS), disturbance.copy()
    for k in range(TAPS, STEPS):
        y[k] += TRUE_PATH @ r[k : k - len(TRUE_PATH) : -1]
        window, regressor = reference[k : k - TAPS : -1], filtered_reference[k : k - TAPS : -1]
        # The modified error is what y would be if the filter had passed every command. So nothing winds up.
        error = limiter.estimate(y[k]) + regressor @ coefficients if is_modified else y[k]
        coefficients -= step_size * error * regressor
        (r[k],) = limiter.limit(y[k], coefficients @ window)
    with_it, without = (lfilter([1], [1, -np.exp(-1 / 500)], each**2) for each in (y, disturbance))
    return 10 * np.log10((with_it / without).max()), y[-1000:].std(), np.linalg.norm(coefficients)


beta = 0.5 * certificate.beta_star
bound = certificate.amplification_bound_db(beta)
results = {
    "a good step size": run(beta, 0.002),
    "a step size that diverges": run(beta, 0.5),
    "too small a β, so that it winds up": run(beta / 20, 0.002),
    "the same with the modified error": run(beta / 20, 0.002, is_modified=True),
}
print(f"Proved: at most {bound:.2f} dB. Without adaptation, the RMS is {disturbance.std():.3f}.")
for name, (amplification, settled, size) in results.items():
    print(f"{name}: at most {amplification:.2f} dB, an RMS of {settled:.3f}, and coefficients of size {size:.3g}")
