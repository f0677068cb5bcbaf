"""Require a proof of stability, and say what is wrong where there is none."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal

from afdr_core.heuristics.poles import poles_of, spectral_radius
from afdr_core.support.checks import InputError
from afdr_core.support.limits import STABILITY_MARGIN
from afdr_core.support.matrices import Matrix, dense, is_sparse
from afdr_core.trusted.stability import is_proved_stable
from afdr_core.trusted.state_space import System, state_matrix

_DENSE_LIMIT = 1500  # states, up to which all poles are computed for a message
_demand = ContextVar("demand", default="proof")


def check_stable(system: System, what: str, fix: str | Callable[[complex], str], *key: str) -> None:
    """Require a proof that a discrete system is stable. The advice may depend on the worst pole."""
    if _demand.get() == "nothing" or is_proved_stable(system):
        return
    problem = f"{what} {_fault(state_matrix(system), fix)}"
    if _demand.get() == "proof":
        raise InputError(problem, *key)
    warnings.warn(f"DO NOT RELY ON THE STORED CERTIFICATE: {problem}", RuntimeWarning, stacklevel=2)


def _fault(A: Matrix, fix: str | Callable[[complex], str]) -> str:
    A = dense(A) if A.shape[0] <= _DENSE_LIMIT else A
    pole = complex(max(poles_of(A), key=abs, default=0))
    place = f"{pole.real:.6g}" + (f" ± {abs(pole.imag):.6g}j" if pole.imag else "")
    fix = fix if isinstance(fix, str) else fix(pole)
    if abs(pole) >= 1 - STABILITY_MARGIN:
        return f"is unstable: it has a pole at z = {place} (magnitude {abs(pole):.6g}); {fix}"
    if is_sparse(A):
        return (
            f"cannot be shown to be stable. Its response changes by a factor of about {spectral_radius(A):.6g} a step, "
            f"so it grows, or dies out too slowly to follow through so long a path; {fix}"
        )
    return (
        f"cannot be shown to be stable, and may be unstable. Its slowest pole computes to z = {place}, "
        f"but rounding could move a pole by more than the {1 - abs(pole):.2g} that is left to the unit circle; "
        "give high-order polynomials as modes or as zeros and poles, and in continuous time if you can"
    )


@contextmanager
def demanding(what: Literal["warning", "nothing"]) -> Iterator[None]:
    """Relax `check_stable` for a stored study: results of an earlier release must open, and a run has its proof."""
    token = _demand.set(what)
    try:
        yield
    finally:
        _demand.reset(token)
