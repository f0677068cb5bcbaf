"""Run one row again, and keep its signals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from afdr_core import System, Trace
from afdr_core.simulation.frozen_loop import frozen_radius, inner_radius
from afdr_core.simulation.outcome import BASELINE
from afdr_core.support.checks import Array
from afdr_core.support.phases import phase
from afdr_core.systems.response import respond
from pipeline.plan.plan import Plan, Stated

STATISTICS = ("std_before", "std_after", "peak", "diverged_at", "saturation", "std_u", "peak_u", "rms")


@dataclass(frozen=True, eq=False, kw_only=True)
class Replayed:
    """The fields of `Replay`, which says what they mean, and what else its table and its plot need."""

    row: dict[str, Any]
    trace: Trace
    uncertainty: System
    frozen_radius: float
    inner_radius: float
    plant: System | None
    stated: Stated
    signs: Array | None
    to_plant_input: System
    r_is_at_input: bool

    def signals(self) -> pd.DataFrame:
        """Return `t`, and a column for each channel of each signal."""
        trace = self.trace
        u = respond(self.to_plant_input, np.hstack([trace.q, trace.r, trace.d]))
        signals = {"d": trace.d, "y": trace.y, "u": u, "r": trace.r, "w_hat": trace.w_hat, "q": trace.q}
        if self.signs is not None:
            signals["sign"] = self.signs
        columns = {"t": trace.t}
        for name, signal in signals.items():
            columns |= {f"{name}[{channel}]": values for channel, values in enumerate(signal.T)}
        return pd.DataFrame(columns)


@phase("Replaying the run")
def replay(plan: Plan, row: dict[str, Any]) -> Replayed:
    """Replay a stored row in the same code that made it, so that even a diverging run is the same."""
    samples = plan.sampler.draw(range(row["sample"], row["sample"] + 1))
    loop, learner = plan.loops[samples.plants[0]], plan.learners[row["learner"]]
    beta = BASELINE if row["arm"] == "baseline" else row["beta"]
    trace = plan.simulators.trace(samples, learner, row["delta"], beta)

    delta = samples.shapes.system(0, row["delta"] * samples.radii[0], loop.dt)
    signs = None if samples.signs is None else samples.signs[0, : len(trace.t)]
    if signs is not None:
        delta = System(delta.A, delta.B, signs[-1][:, None] * delta.C, delta.D, delta.dt)
    theta = np.zeros_like(trace.theta) if beta == BASELINE else trace.theta
    return Replayed(
        row=row,
        trace=trace,
        uncertainty=delta,
        frozen_radius=frozen_radius(loop, delta, theta),
        inner_radius=inner_radius(loop.path("q", "u"), delta),
        plant=loop.plant,
        stated=plan.stated,
        signs=signs,
        to_plant_input=loop.to_plant_input(),
        r_is_at_input=loop.injection == "input",
    )
