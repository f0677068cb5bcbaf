"""The trusted core keeps to its boundary, no guess from outside can fool it, and docs/method.md maps it truly."""

import ast
import importlib
import re
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from afdr_core import System, trusted
from afdr_core.heuristics import bases, delay_lines, poles
from afdr_core.trusted import delay_lines as through_delay_lines
from afdr_core.trusted import discretisation, frequency_bounds, shared_poles, stability, state_space
from afdr_core.trusted.balls import Ball
from afdr_core.trusted.norms import row_norms
from afdr_core.trusted.realisation import from_polynomials
from tests.support import ROOT

FILES = sorted(Path(trusted.__file__).parent.glob("*.py"))
TREES = [ast.parse(file.read_text(encoding="utf-8")) for file in FILES]
METHOD = (ROOT / "docs/method.md").read_text(encoding="utf-8")
CLAIMS = re.findall(r"^\| \d+ \|.*\| (`.*`) \| (`.*`) \|$", METHOD, re.M)

LIBRARIES = {"numpy", "scipy", "control"}  # the last only for `System.to_control`
PURE = {"__future__", "abc", "collections", "contextlib", "dataclasses", "functools", "itertools", "math", "operator"}
SUPPORT = {"checks", "jit", "limits", "matrices", "memo", "phases"}


def imports():
    """Yield each module that the core imports from, with a name that it takes."""
    for node in (node for tree in TREES for node in ast.walk(tree)):
        if isinstance(node, ast.Import):
            yield from ((each.name, each.name) for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.module, each.name) for each in node.names)


def test_it_imports_only_arithmetic_guesses_and_the_listed_support():
    assert {module.split(".")[0] for module, _ in imports()} <= LIBRARIES | PURE | {"afdr_core", "sys", "typing"}
    support = [f"{module}.{name}" for module, name in imports() if module.startswith("afdr_core.support")]
    assert {each.split(".")[2] for each in support} == SUPPORT
    assert [each for each in SUPPORT if f"`{each}`" not in METHOD] == []


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_its_own_source_has_no_mutable_global_and_no_input_or_output(file):
    """What it borrows from `support` does keep results: `memo` in memory, and `jit` on the disk."""
    nodes = list(ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
    names = {getattr(node, field, None) for node in nodes for field in ("id", "attr", "name")}
    assert not names & {"print", "open", "lru_cache", "cache", "random", "load", "save"}
    assert not any(isinstance(node, ast.Global) for node in nodes)
    values = vars(importlib.import_module(f"{trusted.__name__}.{file.stem}"))
    assert [name for name, value in values.items() if name[:2] != "__" and type(value) in (dict, list, set)] == []


def test_every_claim_names_functions_and_tests_that_exist_and_every_file_has_a_claim():
    modules = set()
    for functions, tests in CLAIMS:
        for module, *names in (each.split(".") for each in re.findall("`(.*?)`", functions)):
            assert callable(reduce(getattr, names, importlib.import_module(f"{trusted.__name__}.{module}")))
            modules.add(module)
        for file, test in re.findall("`(.*?)::(.*?)`", tests):
            assert f"def {test}(" in (ROOT / "tests/afdr_core" / file).read_text(encoding="utf-8")
        assert "::" in tests
    assert modules == {file.stem for file in FILES} - {"__init__"}


def off_by(share, values, rng):
    return values * (1 + share * rng.standard_normal(np.shape(values)))


@pytest.fixture(params=[1e-9, 1e-3, 0.3])
def wrong_guesses(request, monkeypatch):
    """Spoil every heuristic by this share. The core remembers proofs, so each test must take new systems from `rng`."""
    share = request.param
    rng = np.random.default_rng(round(1 / share))

    def wrong_basis(modes, basis=bases.Modes.basis):
        return [off_by(share, each, rng) for each in basis(modes)]

    def wrong_state(resolvent, *given, solve=bases.Resolvent.__call__):
        return off_by(share, solve(resolvent, *given), rng)

    def wrong_delay_lines(A):
        return delay_lines.delay_line_states(A) ^ (rng.random(A.shape[0]) < share)

    def wide_discs(centre, all_poles):
        yield poles.Disc(centre, 0.1 + share)

    monkeypatch.setattr(bases.Modes, "basis", wrong_basis)
    monkeypatch.setattr(bases.Resolvent, "__call__", wrong_state)
    monkeypatch.setattr(stability, "lyapunov_basis", lambda A: off_by(share, bases.lyapunov_basis(0.9 * A), rng))
    monkeypatch.setattr(through_delay_lines, "delay_line_states", wrong_delay_lines)
    monkeypatch.setattr(shared_poles, "poles_of", lambda A: off_by(share, poles.poles_of(A), rng))
    monkeypatch.setattr(shared_poles, "undamped_poles", lambda own, dt: own)
    monkeypatch.setattr(shared_poles, "discs_around", wide_discs)
    for module in (frequency_bounds, stability, state_space):
        monkeypatch.setattr(module, "has_long_delay_line", lambda A: rng.random() < 0.5)
    return rng


def test_every_heuristic_that_the_core_uses_is_spoilt_here():
    used = {name for module, name in imports() if "heuristics" in module}
    spoilt = Path(__file__).read_text(encoding="utf-8").partition("def wrong_guesses")[2].partition("return rng")[0]
    assert [name for name in used if name not in spoilt] == ["Undamped"]  # which is in a type annotation only


def rotations(rng, states, radius):
    A = scipy.linalg.expm((skew := rng.standard_normal((states, states))) - skew.T)
    return System(radius * A, rng.standard_normal(states), rng.standard_normal(states), 0, 1)


def echo(rng, gain):
    return from_polynomials([1], np.r_[1, np.zeros(219), -rng.uniform(1, 1.01) * gain], 1)


def test_no_wrong_guess_makes_an_unstable_ball_stable(wrong_guesses):
    """The middle of each ball is stable, so its computed poles give nothing away. 1.02 times the middle is not."""
    for system in [*(rotations(wrong_guesses, states, 0.99) for states in (2, 2, 3, 50)), echo(wrong_guesses, 0.9)]:
        A = state_space.state_matrix(system)
        assert stability.power_sums(Ball(A, 0.02 * abs(A))) is None


def test_no_wrong_guess_lowers_a_norm(wrong_guesses):
    systems = [rotations(wrong_guesses, states, 0.5) for states in (2, 3, 3, 50)] + [echo(wrong_guesses, 0.01)]
    bounds = [row_norms(system) for system in systems]
    for system, (lower, upper) in zip(systems, bounds, strict=True):
        _, (response,) = scipy.signal.dimpulse((system.A, system.B, system.C, system.D, 1), n=2500)
        assert lower <= np.abs(response).sum() <= upper
    assert any(np.isfinite(each.upper) for each in bounds)


def test_no_wrong_guess_hides_the_error_of_a_frequency_response(wrong_guesses):
    system, angles = rotations(wrong_guesses, 3, 0.2), np.linspace(0, np.pi, 20)
    approximant = frequency_bounds.PoleApproximant(system)
    response, error = approximant.at(angles)
    miss = np.abs(response.ravel() - system.to_control()(np.exp(1j * angles)))
    assert (miss <= error.ravel() + approximant.distance).all()


def test_no_wrong_guess_changes_a_model(wrong_guesses):
    """Two unstable poles that differ must both stay. The model in a wrong basis must hold the true response."""
    terms = [from_polynomials([1], [1, -pole], 0) for pole in (1, 1.01)]
    assert shared_poles.add_sharing_poles(terms).states == 2
    model = rotations(wrong_guesses, 4, 0.5)
    A, B, C, _ = state_space.dense_enclosure(discretisation.decoupled(model))
    found = C @ A @ B
    assert abs(found.mid - model.C @ model.A @ model.B) <= found.radius
