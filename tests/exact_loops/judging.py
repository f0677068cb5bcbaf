"""Compare what afdr says of a loop with the truth."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from flint import arb

from afdr_core import InputError, certify, interconnect
from afdr_core.certification.proofs import model_norms
from afdr_core.model.interconnection import loop_of
from afdr_core.trusted import norms
from pipeline.study.systems import read_system
from tests.exact_loops.arithmetic import DT, Exact, characteristic_roots, closed_loop, exact, true_row_norms
from tests.exact_loops.drawing import FORMS, draw_controller, draw_plant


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
            ours = model_norms(loop_of(loop))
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
