"""Write the files in this folder again: `make results`."""

import os
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from afdr_core import simulate
from pipeline import Results, load_study, tune
from pipeline.report.style import ARM_COLOURS, panels, styled
from tests import tutorial
from tests.support import PAPER_DELTA

HERE = Path(__file__).parent.resolve()


class Broken:
    """A learner whose coefficients are large and random at every step."""

    taps = 8

    def start(self, shape, beta):
        rng = np.random.default_rng(0)
        return lambda regressors, w_hat: 100 * rng.standard_normal(shape)


@styled
def with_and_without() -> Figure:
    """The paper's loop and its printed Δ: with the paper's learner alone, and behind the filter that `tune` chooses."""
    study = replace(load_study(), delta=[3e-4], samples=64)
    (tuned,) = tune(study, max_amplification=3, progress=False)
    t = np.arange(2001) * study.loop.dt
    d = 1.4 * np.sin(3 * t) + 0.9 * np.sin(5 * t + 0.4) + 0.05 * np.random.default_rng(0).standard_normal(len(t))
    run = partial(simulate, study.loop, d=d, switch_on=10, uncertainty=PAPER_DELTA)
    safely = {"beta": tuned.beta, "filter": tuned.filter}
    traces = {
        "Plain adaptation diverges": run(learner=study.learner, beta=np.inf),
        "With afdr, a broken learner stays within 3 dB": run(learner=Broken(), **safely),
        "With afdr, a tuned one cancels the tones": run(learner=tuned.learner, **safely),
    }
    assert [each.diverged_at is not None for each in traces.values()] == [True, False, False]
    figure, axes = panels(1, 3, 2.1, sharey=True)
    for ax, (title, trace) in zip(axes[0], traces.items(), strict=True):
        ax.plot(trace.t, trace.y, color=ARM_COLOURS["unfiltered" if trace.diverged_at else "filtered"], linewidth=0.6)
        ax.axvline(10, color="#777777", linewidth=0.8, linestyle="--")
        ax.text(9.8, 1.05, "adaptation starts", ha="right", color="#555555")
        ax.set(title=title, xlabel="time (s)", xlim=(0, 20), ylim=(-1.25, 1.25), xticks=range(0, 21, 5))
    axes[0, 0].set_ylabel("output")
    return figure


def main(folder: str) -> None:
    def afdr(*arguments: str) -> bytes:
        command = [Path(sys.executable).with_name("afdr"), *arguments]
        return subprocess.check_output(command, cwd=folder, env=os.environ | {"COLUMNS": "100"})

    afdr("run", "--no-report")
    (HERE / "summary.txt").write_bytes(afdr("summary", "results/paper", "--details"))
    (HERE / "paper-table.md").write_bytes(afdr("paper-table"))
    list(tutorial.follow(folder))
    paper, tuned = (Results(Path(folder, "results", name)).figures() for name in ("paper", "mirror-fitted-tuned"))
    figures = {name: paper[name] for name in ("maps", "traces", "std_against_beta")}
    figures["tutorial-traces"] = tuned["traces"]
    shutil.copy(Path(folder, "mirror-fitted.png"), HERE / "tutorial-fit.png")
    for name, figure in (figures | {"with-and-without": with_and_without()}).items():
        figure.savefig(HERE / f"{name}.png", dpi=110)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(temporary)
