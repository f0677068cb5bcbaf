"""The norms by which sampled Δ are scaled: thousands of small systems at once.

β* does not rest on these; `trusted.norms` has its proof. Their last bits decide every sample, so this arithmetic is
part of the results format and must not change. The tail is bounded, and rounding is allowed for to first order.
"""

import numpy as np
import scipy.linalg

from afdr_core.support.checks import Array
from afdr_core.support.jit.compilation import compiled, inlined, subroutine
from afdr_core.trusted.state_space import ImpulseResponse, System, balanced

_EPS = float(np.finfo(float).eps)
_TAIL_SHARE = 1e-14
# Past this many multiplications the summing stops. The bound is then larger, but still valid.
_WORK_LIMIT = 2e11
_STEP_LIMIT = 5e8


def upper_norm(system: System) -> float:
    """Bound the norm of one stable, strictly proper system in any basis."""
    system = balanced(system)
    # Powers of a companion matrix are swamped by rounding; those of its Schur form are not.
    T, Q = scipy.linalg.schur(system.A)
    output_gain = np.abs(system.C @ Q) @ _power_sums(T[None].copy())[0] @ np.abs(Q.T)
    upper = _row_bounds(*(matrix[None].copy() for matrix in (system.A, system.B, system.C, output_gain)))
    return float(upper.max() * (1 + _EPS * (system.inputs + 1)))


def upper_norms(A: Array, B: Array, C: Array) -> Array:
    """Bound the norms of a stack of strictly proper systems that are made of small, stable sections."""
    A, B, C = (np.array(matrix, order="C") for matrix in (A, B, C))
    output_gain = (np.abs(C)[..., None] * _power_sums(A)[:, None]).sum(axis=2)
    return _row_bounds(A, B, C, output_gain).max(axis=1) * (1 + _EPS * (B.shape[2] + 1))


def responses(A: Array, B: Array, C: Array, length: int) -> ImpulseResponse:
    """Return the first `length` lags of such a stack's impulse responses."""
    A, x, C = (np.array(matrix, order="C") for matrix in (A, B, C))
    values, x_sums = np.zeros((len(A), C.shape[1], x.shape[2], length)), np.zeros(A.shape[:2])
    _step(A, x, C, values, x_sums, np.empty(A.shape[1]))
    output_gain = 2 * np.abs(C) @ _power_sums(A)  # doubled, for its own rounding
    rounding_error = _EPS * (A.shape[1] + 1) * (np.abs(A) @ x_sums[..., None] + x_sums[..., None])
    state_error = np.abs(x).sum(axis=2, keepdims=True) + rounding_error
    return ImpulseResponse(values, (output_gain @ state_error).max(axis=(1, 2)))


@compiled
def _step(As: Array, xs: Array, Cs: Array, values: Array, x_sums: Array, new: Array) -> None:
    n = len(new)
    for index in range(len(As)):
        A, x, C = As[index], xs[index], Cs[index]
        for j in range(x.shape[1]):
            for lag in range(1, values.shape[3]):
                for i in range(len(C)):
                    total = 0.0
                    for s in range(n):
                        total += C[i, s] * x[s, j]
                    values[index, i, j, lag] = total
                state_norm = 0.0
                for s in range(n):
                    total = 0.0
                    for t in range(n):
                        total += A[s, t] * x[t, j]
                    new[s] = total
                    state_norm += abs(total)
                for s in range(n):
                    x_sums[index, s] += abs(x[s, j])
                    x[s, j] = new[s]
                if state_norm < 1e-12 * abs(x_sums[index, 0]):  # the rest counts as error
                    break


@compiled
def _power_sums(matrices: Array) -> Array:
    """Bound Σₖ |Aᵏ| entry by entry, for each stable A in a stack.

    With S(m) the sum of the first m terms, S(2m) ≤ S(m) + S(m)|Aᵐ|. Once ‖Aᵐ‖∞ = γ ≤ ½, all that
    is left is at most γ/(1 - γ) ≤ 2γ times the row sums of S(m).
    """
    n = matrices.shape[1]
    bounds = np.zeros(matrices.shape)
    for index in range(len(matrices)):
        power, total = matrices[index].copy(), bounds[index]
        for i in range(n):
            total[i, i] = 1.0
        for _ in range(64):
            if _largest_row_sum(power) <= 0.5:
                break
            added = _product(total, power, True)
            for i in range(n):
                for j in range(n):
                    total[i, j] += added[i, j]
            power = _product(power, power, False)
        gamma = _largest_row_sum(power)
        for i in range(n):
            rest = 2 * gamma * _largest_row_sum(total[i : i + 1]) if gamma <= 0.5 else np.inf
            for j in range(n):
                total[i, j] += rest
    return bounds


@compiled
def _row_bounds(As: Array, Bs: Array, Cs: Array, output_gains: Array) -> Array:
    """Bound the row sums of Σₖ |C Aᵏ B| for a stack of systems, given output_gain ≥ Σₖ |C Aᵏ|."""
    count, n, inputs = Bs.shape
    outputs = Cs.shape[1]
    upper = np.zeros((count, outputs))
    most_steps = min(_STEP_LIMIT, _WORK_LIMIT / (1 + n * n * (inputs + outputs)))
    for index in range(count):
        A, C, output_gain = As[index], Cs[index], output_gains[index]
        A_T = A.T.copy()
        x, c = Bs[index].T.copy(), C.copy()  # the columns of Aᵏ B, and the rows of C Aᵏ
        x_sums, c_sum, work = np.zeros((1, n)), np.zeros((outputs, n)), np.zeros(n)
        x_sum = x_sums[0]
        total, tail = np.zeros(outputs), np.zeros(outputs)
        steps, settled = 0, False
        while not settled and steps < most_steps:
            for _ in range(16):
                for j in range(inputs):
                    for i in range(outputs):
                        response = 0.0
                        for s in range(n):
                            response += C[i, s] * x[j, s]
                        total[i] += abs(response)
                    _sum_and_advance(x, j, A_T, x_sums, 0, work)
                for i in range(outputs):
                    _sum_and_advance(c, i, A, c_sum, i, work)
            steps, settled = steps + 16, True
            for i in range(outputs):
                tail[i] = 0.0
                for j in range(inputs):
                    for s in range(n):
                        tail[i] += output_gain[i, s] * abs(x[j, s]) if x[j, s] != 0 else 0.0
                # The second term ends the sum for a row that is zero because its parts cancel.
                settled &= tail[i] <= _TAIL_SHARE * total[i] or _largest_row_sum(x) <= 1e-100 * _sum(x_sum)
        for i in range(outputs):
            # Each step's rounding error enters the state, and reaches output i with gain c_sum[i].
            error_gain = 0.0
            for s in range(n):
                error_gain += abs(C[i, s]) * x_sum[s]
                for t in range(n):
                    error_gain += c_sum[i, s] * abs(A[s, t]) * x_sum[t]
            rounding = _EPS * (n * error_gain + steps * inputs * total[i])
            upper[index, i] = total[i] + tail[i] + rounding if tail[i] >= 0 else np.inf
    return upper


@inlined
def _sum_and_advance(rows: Array, i: int, matrix: Array, totals: Array, j: int, work: Array) -> None:
    """Add |rows[i]| to totals[j], then replace rows[i] by rows[i] · matrix. Views of the rows would be slower."""
    for s in range(len(work)):
        totals[j, s] += abs(rows[i, s])
        work[s], rows[i, s] = rows[i, s], 0.0
    for s in range(len(work)):
        value = work[s]
        if value != 0:
            for t in range(len(work)):
                rows[i, t] += value * matrix[s, t]


@subroutine
def _product(left: Array, right: Array, absolute: bool) -> Array:
    result = np.zeros(left.shape)
    for i in range(len(left)):
        for s in range(len(left)):
            value = left[i, s]
            if value != 0:
                for j in range(len(left)):
                    result[i, j] += value * (abs(right[s, j]) if absolute else right[s, j])
    return result


@subroutine
def _largest_row_sum(matrix: Array) -> float:
    largest = 0.0
    for i in range(len(matrix)):
        total = _sum(matrix[i])
        largest = largest if total <= largest else total if total >= 0 else np.inf
    return largest


@subroutine
def _sum(row: Array) -> float:
    total = 0.0
    for s in range(len(row)):
        total += abs(row[s])
    return total
