"""The loop around every plant of a family, as an LFT of one stable loop and the change in the plant's matrices.

See "The whole tolerance box" in docs/method.md. With S = [A B; C D] and Δₚ = S(p) - S(centre), the change acts as
w = Δₚ z, where z holds the states and inputs that it multiplies, and w is added to the rows that it is in.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from afdr_core.support.checks import Array
from afdr_core.trusted.affine import Affine, block, solve
from afdr_core.trusted.balls import EPS, UPWARD, Ball, hstack, vstack
from afdr_core.trusted.feedback import FeedbackLoop
from afdr_core.trusted.frequency_bounds import FIRApproximant, approximant_of, first_edges
from afdr_core.trusted.parametric import Cells, Family
from afdr_core.trusted.state_space import System, from_enclosure

_CHORDS = 16  # into which an interval is cut, to see how far the response is from one straight line
_MOST_KEPT = 2**22  # entries of Δₚ and its slopes, over all the cells of a piece that are kept


class Piece(NamedTuple):
    """A box, as one cell, throughout which the plant has the same order."""

    family: Family
    box: Cells


class Response:
    """A stable system's frequency response over cells, whose first coordinate is the frequency in rad/sample."""

    def __init__(self, columns: list[System]) -> None:
        """Each input has its own approximant, since their units differ."""
        self._columns, self._known = [approximant_of(each) for each in columns], dict[bytes, Array]()
        self.is_bounded = all(np.isfinite(each.distance).all() for each in self._columns)
        self._peaks = []
        for each in self._columns if self.is_bounded else ():
            response, error = each.at(edges := first_edges([each]))
            peak = (np.abs(response[:, :, 0]) + error).max(axis=0) / (1 - each.chord_error(edges[:-1], edges[1:]).max())
            # An FIR filter's chord error is for its gain. With its phase, it has twice the lags on one side.
            self._peaks.append(peak * (4 if isinstance(each, FIRApproximant) else 1))

    def over(self, cells: Cells) -> Affine:
        cells, places = cells.distinct([0])
        ends = np.c_[cells.low[:, 0], cells.high[:, 0]]
        if new := [row for row in ends if row.tobytes() not in self._known]:
            self._known.update(zip((row.tobytes() for row in new), self._lines(np.array(new)), strict=True))
        lines = np.array([self._known[row.tobytes()] for row in ends])
        terms = np.zeros((*lines.shape[:2], 1 + cells.low.shape[1], lines.shape[3]), complex)
        shares = np.zeros(terms.shape)
        terms[:, :, :2], shares[:, :, :2] = lines[:, :, :2], lines[:, :, 2:].real
        return Affine(terms[places], shares[places])

    def _lines(self, ends: Array) -> Array:
        """Return the centre, the slope, the error at a point and the curvature, as (intervals, outputs, 4, inputs)."""
        angles, epsilon = (
            np.linspace(ends[:, 0], ends[:, 1], _CHORDS + 1, axis=1),
            np.linspace(-1, 1, _CHORDS + 1)[:, None],
        )
        columns = []
        for each, peak in zip(self._columns, self._peaks, strict=True):
            values, errors = (found.reshape(*angles.shape, -1) for found in each.at(angles.ravel()))
            centre, slope = values[:, _CHORDS // 2], (values[:, -1] - values[:, 0]) / 2
            off_the_line = np.abs(values - centre[:, None] - slope[:, None] * epsilon).max(axis=1)
            chord_error = each.chord_error(angles[:, :-1].ravel(), angles[:, 1:].ravel()).reshape(len(ends), -1)
            at_points = errors.max(axis=1) + each.distance + 8 * EPS * np.abs(values).max(axis=1)
            curvature = off_the_line + chord_error.max(axis=1, keepdims=True) * peak
            columns.append(np.stack([centre, slope, at_points * UPWARD, curvature * UPWARD], axis=2))
        return np.stack(columns, axis=3)


def _matrix(family: Family, cells: Cells) -> Affine:
    A, B, C, D = family.over(cells)
    return block([[A, B], [C, D]])


def _as_ball(matrix: Affine) -> Ball:
    return Ball(matrix.centre[0], matrix.deviations.sum(axis=2)[0] * UPWARD)


class BoxLoop:
    """The paths of M, for the plants of one piece. `nominal` has the controller and the estimator."""

    @np.errstate(all="ignore")
    def __init__(self, nominal: FeedbackLoop, piece: Piece) -> None:
        self._nominal, self._family, self.box = nominal, piece.family, piece.box
        self.centre = (piece.box.low[0] + piece.box.high[0]) / 2
        anywhere = _matrix(piece.family, piece.box)
        varies = (anywhere.deviations[0, :, 1:] != 0).any(axis=1)
        varies[-1, 0] |= not varies.any()
        self._rows, self._columns = np.flatnonzero(varies.any(axis=1)), np.flatnonzero(varies.any(axis=0))
        # An entry that seems not to vary may still do so within its rounding, so that is taken over the whole box.
        S, at_centre, changed = _as_ball(anywhere), self._at(self.centre), np.ix_(self._rows, self._columns)
        S.mid[changed], S.radius[changed] = at_centre.mid[changed], at_centre.radius[changed]
        self._centre = anywhere.constant(S[changed])
        self._known: dict[bytes, tuple[Array, Array]] = {}
        self._M = self._response(S)
        self.size = len(self._rows) * (len(self._rows) + len(self._columns)) + S.mid.size / 4

    @property
    def has_stable_centre(self) -> bool:
        return self._M is not None

    def is_stable_at(self, point: Array) -> bool:
        """Tell whether the controller is proved to stabilise one plant."""
        S = self._at(point)
        is_finite = np.isfinite(S.magnitude).all()
        return bool(is_finite) and replace(self._nominal, plant=self._system(S)).is_internally_stable()

    def paths(self, cells: Cells, W_inverse: Response) -> tuple[dict[str, Affine], Array]:
        """Enclose the paths from (q, v, d) to (u, s, y). Also return each coordinate's share in `affine.solve`.

        They are finite only where det(I - Δₚ M_zw) ≠ 0, so that no plant of the cell has a closed-loop pole there.
        """
        assert self._M is not None
        loop, M, z, w = self._nominal, self._M.over(cells), len(self._columns), len(self._rows)
        plants, places = cells.distinct(self._family.coordinates)
        around = self._change(plants).take(places) @ M[:z, :]
        through, shares = solve(M.constant(np.eye(w)) - around[:, :w], around[:, w:])
        closed = M[z:, w:] + M[z:, :w] @ through
        closed.shares[~np.isfinite(through.shares).all(axis=(1, 2, 3))] = np.inf  # even if no path shows that pole
        by_source = {name: closed[:, loop.at(name)] for name in loop.sources}
        by_source["v"] = by_source.pop("r") @ (weight := W_inverse.over(cells))
        is_too_wide = ~np.isfinite(M.shares.sum(axis=(1, 2, 3)) + weight.shares.sum(axis=(1, 2, 3)))
        shares[is_too_wide] = np.arange(shares.shape[1]) == 1  # the frequency
        rows = {target: loop.at(target) for target in loop.targets}
        return {target + name: own[rows[target], :] for name, own in by_source.items() for target in rows}, shares

    def _change(self, plants: Cells) -> Affine:
        """Enclose Δₚ. It is kept, since most cells differ from an earlier one only in frequency."""
        own = self._family.coordinates
        keys = [row.tobytes() for row in np.c_[plants.low[:, own], plants.high[:, own]]]
        if len(self._known) * self._centre.terms.size > _MOST_KEPT:
            self._known.clear()
        if new := [index for index, key in enumerate(keys) if key not in self._known]:
            change = _matrix(self._family, plants.take(np.array(new)))[self._rows, self._columns] - self._centre
            pairs = zip(change.terms, change.shares, strict=True)
            self._known.update(zip((keys[index] for index in new), pairs, strict=True))
        terms, shares = zip(*(self._known[key] for key in keys), strict=True)
        return Affine(np.array(terms), np.array(shares))

    def _at(self, point: Array) -> Ball:
        return _as_ball(_matrix(self._family, Cells(point[None], point[None])))

    def _system(self, S: Ball) -> System:
        n = self._family.sizes[0]
        return from_enclosure(S[:n, :n], S[:n, n:], S[n:, :n], S[n:, n:], self._nominal.dt)

    def _response(self, S: Ball) -> Response | None:
        """Return M from (w, q, r, d) to (z, u, ŵ, x̂, y) around the plant S, if that loop is proved stable."""
        (_, outputs, inputs), nominal, ports = self._family.sizes, self._nominal, self._nominal.channels
        into, out_of = np.eye(len(S))[:, self._rows], np.eye(S.shape[1])[self._columns]
        plant = self._system(vstack(hstack(S, into), hstack(out_of, np.zeros((len(out_of), into.shape[1])))))
        # z leaves as a performance output. w enters as a disturbance, in d's place, and so needs a second loop.
        ports = ports._replace(performance=tuple(range(outputs, plant.outputs)))
        from_d = replace(nominal, plant=plant, channels=ports, T_hat=nominal.estimator)
        at_w = ports._replace(disturbances=tuple(range(inputs, plant.inputs)))
        from_w = replace(from_d, channels=at_w, d_is_baseline=False, source="d")
        if not from_d.is_internally_stable():
            return None
        rows = np.r_[from_d.at("z"), : from_d.at("y").stop]
        systems = [from_w.M[rows, from_w.at("d")], from_d.M[rows, :]]
        response = Response([each[:, [column]] for each in systems for column in range(each.inputs)])
        return response if response.is_bounded else None
