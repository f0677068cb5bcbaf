"""Compare a learner of your own with RLS, on a stable plant that has no inner controller."""

from dataclasses import dataclass

import control
import numpy as np

from afdr_core import RLS, Disturbance, Tone, interconnect
from pipeline import Study, run


@dataclass(frozen=True)
class SignError:
    """LMS on the sign of the error, with a leak. It needs `taps` and `start`, and nothing else."""

    taps: int
    step_size: float
    leak: float = 1e-4

    def start(self, shape, beta):
        zeta = np.zeros(shape[0] * shape[1])

        def update(regressors, w_hat):
            error = regressors @ zeta + w_hat
            zeta[:] = (1 - self.leak) * zeta - self.step_size * regressors.T @ np.sign(error)
            return zeta.reshape(shape)

        return update


if __name__ == "__main__":
    piezo = control.tf([900], [1, 900])
    study = Study(
        name="custom-learner",
        loop=interconnect(piezo, 0, dt=1e-3, injection="input"),
        disturbance=Disturbance(tones=[Tone(1, hz=35)], noise_std=0.02),
        duration=1,
        switch_on=0.5,
        learner=[SignError(taps=6, step_size=0.004), RLS(taps=6)],
        beta=[1, 3],
        delta=[0.2],
        samples=16,
    )
    statistics = run(study).statistics()
    print(statistics[["learner", "arm", "beta", "certified", "diverged", "mean_std_after"]])
