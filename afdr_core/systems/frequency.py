"""Computed frequency responses, with no bound on their error. A response has the shape (points, outputs, inputs)."""

import numpy as np
from numpy.typing import ArrayLike

from afdr_core.heuristics.bases import Resolvent
from afdr_core.heuristics.delay_lines import has_long_delay_line
from afdr_core.support.blas import one_thread
from afdr_core.support.checks import Array
from afdr_core.systems.tapped import tapped
from afdr_core.trusted.frequency_bounds import finite_response
from afdr_core.trusted.state_space import System, balanced, dense_enclosure, state_matrix


def frequency_response(system: System, points: ArrayLike) -> Array:
    """Evaluate the transfer matrix at a few complex points."""
    if has_long_delay_line(state_matrix(system)):
        return _through_delay_lines(system, np.ravel(points))
    A, B, C, D = (matrix.mid for matrix in dense_enclosure(balanced(system)))
    responses = [C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D for z in np.ravel(points)]
    return np.reshape(responses, (-1, *D.shape))


@one_thread()
def response_on_grid(system: System, points: Array) -> Array:
    """Do the same on many points. It is faster, and a little less accurate."""
    if has_long_delay_line(state_matrix(system)):
        return _through_delay_lines(system, points)
    system = balanced(system)
    resolvent = Resolvent(system.A, system.B)
    pieces = [np.tensordot(system.C, resolvent(piece), 1) for piece in resolvent.pieces(points)]
    return np.concatenate(pieces, axis=1).swapaxes(0, 1) + system.D


def _through_delay_lines(system: System, points: Array) -> Array:
    """At each point the lines are a gain. Solve for the core's state and the lines' outputs f together."""
    core, taps = tapped(system)
    core, m, inputs, outputs = balanced(core), core.states, system.inputs, system.outputs
    # Each matrix acts on (x, f).
    to_state, to_outputs = np.hstack([core.A, core.B[:, inputs:]]), np.hstack([core.C, core.D[:, inputs:]])
    identity, responses = np.eye(m + len(taps)), []
    for z, lines in zip(points, finite_response(taps, points), strict=True):
        left = z * (1 + 1e-15) * identity - np.vstack([to_state, lines @ to_outputs[outputs:]])  # off any integrator
        right = np.vstack([core.B[:, :inputs], lines @ core.D[outputs:, :inputs]])
        responses.append(to_outputs[:outputs] @ np.linalg.solve(left, right) + system.D)
    return np.reshape(responses, (len(points), outputs, inputs))
