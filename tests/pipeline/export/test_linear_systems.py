"""Each loop that runs a linear system in C, against the system that is certified."""

import ast
import ctypes
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from afdr_core import System, as_system
from afdr_core.systems.responses import respond
from afdr_core.trusted.realisation import from_impulse
from afdr_core.trusted.state_space import enclosure, parallel, series, side_by_side, static_gain
from pipeline.export import routines, sources
from pipeline.export.coefficients import rounded_as_given, rounded_for_regressors, rounded_for_speed
from pipeline.export.layout import length_of
from pipeline.export.precision import PRECISIONS
from tests.c_programs import built
from tests.support import random_system

SINGLE, DOUBLE = PRECISIONS["single"], PRECISIONS["double"]

# The numbers are floats and the arithmetic is double, so that this gives their exact response.
PROGRAM = """
{% from "linear.j2" import routine with context %}
#include <stdint.h>
typedef double real;
typedef struct {
    {% for array, length in layout.arrays.items() %} real {{ array }}[{{ length }}]; {% endfor %}
    int32_t newest[{{ layout.lines | length + 1 }}];
} afdr_it_copy;
{% set body %}{% for each in routines %}{{ routine(each) }}{% endfor %}{% endset %}
{% include "arithmetic.c" %}
{{ body }}
void run(int steps, const real *u, real *y)
{
    static afdr_it_copy copy;
    real next[{{ scratch }}];
    for (int k = 0; k < steps; k++, u += {{ inputs }}, y += {{ outputs }}) {
        it_output(&copy, u, y);
        it_advance(&copy, u, next);
        it_add(&copy, u + {{ early }});
    }
}
"""


def run_in_c(table, u, early):
    """The inputs after the `early` ones are added to the states afterwards, as an actuator's excess is."""
    late = routines.addition("it_add", "", "it", table.layout, table.matrices.B[:, early:])
    own = [table.response("it"), table.from_first(early).advance("it"), late]
    sizes = {"inputs": table.inputs, "outputs": table.outputs, "scratch": length_of(table.layout.next) + 1}
    code = (
        sources._templates(SINGLE)
        .from_string(PROGRAM)
        .render(p="afdr", learner=[], layout=table.layout, routines=own, early=early, **sizes)
    )
    y = np.full((len(u), table.outputs), np.nan)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "it.c").write_text(code)
        library = built(folder, Path(folder, "it.c"), flags=["-shared", "-fPIC"], name="it.so")
        ctypes.CDLL(library).run(len(u), np.ascontiguousarray(u).ctypes, y.ctypes)
    return y, {each.kind for routine in own for each in routine.statements}


def modes(rng):
    """Fast and slow ones, real poles, and an integrator whose only entry of A - 1 is a 1."""
    turns = [
        r * scipy.linalg.expm([[0, a], [-a, 0]]) for r, a in rng.uniform([0.8, 0], [0.99, 1], (rng.integers(9), 2))
    ]
    A = scipy.linalg.block_diag(*turns, *rng.uniform(0.7, 0.99, rng.integers(1, 4)), [[1, 1], [-0.02, 0.5]])
    return System(
        A,
        rng.standard_normal((len(A), 1)) * (np.arange(len(A)) != len(A) - 2)[:, None],
        rng.standard_normal((1, len(A))),
        0,
        1,
    )


def line(rng):
    taps = rng.standard_normal(rng.integers(2, 90))
    return from_impulse(np.r_[taps * (rng.random(len(taps)) < rng.choice([0.05, 0.3, 1])), 1], 1)


def transposed_line(rng):
    A, B, C, D = (each.dense().mid for each in enclosure(line(rng)))
    return System(A.T, C.T, B.T, D, 1)


def companion(rng):
    n = rng.integers(4, 20)
    return System(scipy.linalg.companion(np.r_[1, rng.uniform(-1, 1, n) / n]), np.eye(n, 1), rng.random((1, n)), 0, 1)


def coupled(rng):
    found = random_system(rng, rng.integers(3, 8), 1, 1)
    return System(found.A, found.B, found.C, found.D, 1)


def drawn(rng):
    def part():
        return rng.choice([modes, line, line, transposed_line, companion, coupled])(rng)

    def path():
        return rng.choice([part, lambda: series(part(), part()), lambda: parallel([part(), part()])])()

    paths, inputs, outputs = rng.integers(1, 4, 3)
    fed = np.eye(inputs)[rng.integers(inputs, size=paths)] if rng.random() < 0.7 else rng.random((paths, inputs))
    read = rng.standard_normal((outputs, paths)) * (rng.random((outputs, paths)) < 0.7)
    stages = [static_gain(fed, 1), side_by_side([path() for _ in range(paths)]), static_gain(read, 1)]
    return System(*(each.dense().mid for each in enclosure(series(series(*stages[:2]), stages[2]))), 1)


def test_every_kind_of_loop_runs_the_certified_numbers():
    kinds = set()
    for seed in range(16):
        rng = np.random.default_rng(seed)
        table = rounded_as_given(system := drawn(rng), SINGLE)
        u = rng.standard_normal((300, system.inputs))
        y, used = run_in_c(table, u, early=rng.integers(1, system.inputs + 1))
        size = np.abs(y).max() or 1
        assert y == pytest.approx(respond(table.system, u), abs=1e-12 * size)
        assert y == pytest.approx(respond(system, u), abs=1e-4 * size)
        kinds |= used
    assert kinds == {"written_out", "dense", "sparse", "modes", "clear", "assign", "push", "repeat"}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_regressors_are_one_signal_through_each_input(seed):
    rng = np.random.default_rng(seed)
    system, s = drawn(rng), rng.standard_normal((200, 1))
    expected = np.stack([respond(system, s * unit) for unit in np.eye(system.inputs)], axis=2).reshape(200, -1)
    found = respond(rounded_for_regressors(system, DOUBLE).system, s)
    assert found == pytest.approx(expected, abs=1e-11 * np.abs(expected).max())


def test_no_state_is_kept_twice():
    rng = np.random.default_rng(0)
    paths = [from_impulse(rng.standard_normal(length), 1) for length in (40, 31, 20, 25)]
    fed_in_pairs = series(static_gain(np.repeat(np.eye(2), 2, axis=0), 1), side_by_side(paths))
    assert rounded_as_given(fed_in_pairs, SINGLE).states == 39 + 24
    assert rounded_for_regressors(fed_in_pairs, SINGLE).states == 39
    modal = rounded_for_speed(as_system(random_system(rng, 12, 3, 3)), DOUBLE)
    assert not modal.layout.others and rounded_for_regressors(modal.system, DOUBLE).states == 12


def additions_in(expression):
    """Count the additions that each name goes through, by Python's own parser."""

    def walk(node, above):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
            return walk(node.left, above + 1) | walk(node.right, above + 1)
        return {node.id: above}

    return walk(ast.parse(expression, mode="eval").body, 0)


@pytest.mark.parametrize("terms", [1, 2, 9, 17, 31, 64, 256])
def test_the_allowance_for_rounding_follows_the_order_of_the_sum(terms):
    names, whole = [f"x{k}" for k in range(terms)], terms - terms % 16 if terms > 16 else 0
    lanes = [
        " + ".join("(({} + {}) + ({} + {}))".format(*names[i + k : i + 16 : 4]) for i in range(0, whole, 16))
        for k in range(4)
    ]
    parts = [" + ".join(names[whole:]), "(({0}) + ({2})) + (({1}) + ({3}))".format(*lanes) * bool(whole)]
    counts = additions_in(" + ".join(f"({each})" for each in parts if each))
    D = enclosure(rounded_as_given(static_gain(np.full((1, terms), 0.3), 1), SINGLE).system).D
    allowed, needed = (D.radius / D.mid / SINGLE.roundoff)[0] ** 2, np.array([1 + counts[name] + 2 for name in names])
    assert (allowed > needed - 1e-9).all() and allowed.max() < needed.max() + 1.001


def test_a_weight_on_each_channel_has_the_allowance_that_was_certified_for_one():
    for kind in (modes, line, transposed_line, companion, coupled):
        one = rounded_as_given(kind(np.random.default_rng(1)), SINGLE)
        for own, each in zip(enclosure(one.on_each_channel(5).system), enclosure(one.system), strict=True):
            assert own.dense().radius == pytest.approx(np.kron(np.eye(5), each.dense().radius), rel=1e-12, abs=0)
