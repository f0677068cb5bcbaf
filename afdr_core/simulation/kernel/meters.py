"""The `Meter`s of a run, in SIMD lanes. Without any, no code is made for them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afdr_core.simulation.meters import Meter
from afdr_core.simulation.outcome import Setup, place_of
from afdr_core.support.checks import Array
from afdr_core.support.jit.arrays import Block, constants, table
from afdr_core.support.jit.compilation import inlined
from afdr_core.support.jit.lanes import fma, larger


class Meters(NamedTuple):
    """Each table has an entry for each channel of each meter."""

    meter: Block
    output: Block  # its row among the loop's outputs
    is_peak: Block
    first_section: Block  # with one more entry, for the end
    sections: Block  # (sections, 4): b₁, b₂, -a₁ and -a₂, with b₀ taken out as a gain
    steps: Block  # (meters, 2): from which the filter runs, and from which its output counts


def lay_out_meters(setup: Setup, steps: int) -> Meters:
    channels = [(i, row, each) for i, each in enumerate(setup.meters) for row in _rows(setup, each)]
    sections = np.vstack([np.zeros((0, 6)), *(each.sections for _, _, each in channels)])
    starts = [each.steps(setup.switch_on, setup.halfway(steps)) for each in setup.meters]
    return Meters(
        meter=table([i for i, _, _ in channels]),
        output=table([row for _, row, _ in channels]),
        is_peak=table([each.is_peak for _, _, each in channels]),
        first_section=table(np.cumsum([0, *(len(each.sections) for _, _, each in channels)]).tolist()),
        sections=constants(np.c_[sections[:, 1:3] / sections[:, :1], -sections[:, 4:]]),
        steps=constants(np.reshape(starts, (-1, 2)), np.int64),
    )


def filter_states(setup: Setup) -> int:
    return sum(2 * len(each.sections) * len(_rows(setup, each)) for each in setup.meters)


def readings(setup: Setup, totals: Sequence[Array], steps: int) -> list[Array]:
    """Turn each meter's total into its reading."""
    found = []
    for each, total in zip(setup.meters, totals, strict=True):
        terms = (steps - each.steps(setup.switch_on, setup.halfway(steps))[1]) * len(_rows(setup, each))
        found.append(each.sections[:, 0].prod() * (total if each.is_peak else np.sqrt(total / terms)))
    return found


def _rows(setup: Setup, meter: Meter) -> list[int]:
    return np.r_[place_of(meter.signal, setup.loop)].tolist()


@inlined
def measure(meters: Meters, outputs: Block, k: int, x: Block, totals: Block, first_total: int) -> None:
    """Take in step k. Each section is in the transposed direct form II, and has two of the states `x`."""
    for c in range(len(meters.output)):
        i, value = meters.meter[c], outputs[meters.output[c]]
        if k >= meters.steps[i, 0]:
            for s in range(meters.first_section[c], meters.first_section[c + 1]):
                S, given = meters.sections[s], value
                value = given + x[2 * s]
                x[2 * s] = fma(S[2], value, fma(S[0], given, x[2 * s + 1]))
                x[2 * s + 1] = fma(S[3], value, S[1] * given)
            if k >= meters.steps[i, 1]:
                total = totals[first_total + i]
                totals[first_total + i] = larger(abs(value), total) if meters.is_peak[c] else fma(value, value, total)
