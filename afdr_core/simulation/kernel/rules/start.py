"""What a rule is told at time 0."""

from typing import NamedTuple

from afdr_core.simulation.kernel.forms import ModalForm
from afdr_core.support.jit.arrays import Arena


class Start(NamedTuple):
    """All that changes during a run must be taken from `arena`, so that it is saved and restored with the rest."""

    shape: tuple[int, int]  # of Θ
    n_s: int
    rows: int  # of the regressors
    weight: ModalForm  # the safety filter's W
    beta: float  # of the first arm, which is the only one for a learner that knows β
    arena: Arena

    @property
    def coefficients(self) -> int:
        return self.shape[0] * self.shape[1]
