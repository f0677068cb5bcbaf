"""Write the header that gives a C peer the numbers of a design, and the interface of the exported code."""

from pathlib import Path

import numpy as np

from afdr_core.simulation.kernel.forms import modal_form
from afdr_core.support.checks import Array
from afdr_core.systems.responses import respond
from pipeline.export.design import Design

FOLDER = Path(__file__).parent

_INTERFACE = """
typedef float afdr_real;
typedef int afdr_state; /* a peer keeps its state to itself */
void afdr_init(afdr_state *state);
int afdr_step(afdr_state *state, const float *y, int active, float *r);
"""


def write_header(design: Design, folder: Path) -> None:
    n, learner = design.sizes, design.learner
    sizes = {"AFDR_OUTPUTS": n.n_y + n.n_x, "AFDR_COMMANDS": n.n_r, "TAPS": learner.taps}
    settings = {"BETA": design.beta} | {
        name.upper(): getattr(learner, name)
        for name in ("step_size", "regularisation", "initial_covariance")
        if hasattr(learner, name)
    }
    arrays = _paths(design) if n.n_x else _modes(design)
    sizes |= {"LAGS": arrays["PATH"].shape[2]} if n.n_x else {"MODES": len(arrays["A"])}
    lines = ["#pragma once", *(f"#define {name} {value}" for name, value in sizes.items())]
    lines += [f"#define {name} {float(value):.9e}f" for name, value in settings.items()]
    for name, array in arrays.items():
        shape = "".join(f"[{length}]" for length in array.shape)
        lines.append(f"static const float {name}{shape} = {_initialiser(array)};")
    (folder / "afdr.h").write_text("\n".join(lines) + _INTERFACE)


def _paths(design: Design) -> dict[str, Array]:
    """The impulse responses from lag 1 on, by sensor and command."""
    T = design.plan.loop.T
    impulse = np.eye(T.states + 1, 1)
    paths = np.array([respond(T, impulse * unit)[1:] for unit in np.eye(T.inputs)]).transpose(2, 0, 1)
    return {"PATH": paths[:, :, : np.flatnonzero(paths.any(axis=(0, 1)))[-1] + 1]}


def _modes(design: Design) -> dict[str, Array]:
    T = modal_form(design.plan.loop.T).system
    odd = T.states % 2
    A, B, C = np.pad(T.A, (0, odd)), np.pad(T.B, ((0, odd), (0, 0))), np.pad(T.C, ((0, 0), (0, odd)))
    return {"A": np.array([A[k : k + 2, k : k + 2].ravel() for k in range(0, len(A), 2)]), "B": B, "C": C}


def _initialiser(array: Array) -> str:
    return "{" + ", ".join(_initialiser(each) if each.ndim else f"{each:.9e}f" for each in array) + "}"
