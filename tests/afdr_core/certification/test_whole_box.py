"""The proof for every value of the parameters, against plants that are proved or sampled one at a time."""

import itertools
import pickle
import threading

import control
import numpy as np
import pytest

from afdr_core import (
    Channels,
    Corners,
    Draws,
    EnergyFilter,
    InputError,
    Parameter,
    System,
    certify,
    interconnect,
    largest_delta,
)
from afdr_core.certification import tolerance_box
from afdr_core.model.interconnection import loop_of, with_d_as_baseline
from afdr_core.model.tolerances import ends_of, pieces_of
from afdr_core.model.true_plants import validated
from afdr_core.systems.responses import frequency_response
from afdr_core.trusted import box_loop
from afdr_core.trusted.affine import total
from afdr_core.trusted.parametric import Cells
from afdr_core.trusted.realisation import from_impulse
from pipeline import ParametricPlant
from tests import random_boxes

DT = 1e-3
A, B = Parameter(300, percent=10), Parameter(0.5, range=(0.4, 0.7))
LAG = {"num": ["a"], "den": [1, "a"]}
FORMS = {
    "modes": {"continuous": {"modes": [{"hz": 0, "damping": 0}, {"hz": "a", "damping": "b", "gain": "a"}]}},
    "shapes": {"continuous": {"modes": [{"rad_per_s": "a", "damping": 0.1, "inputs": [1, "b"], "outputs": ["b", 2]}]}},
    "roots": {
        "continuous": {"zeros": ["b", "-1+2j", "-1-2j"], "poles": [0, "b", -90, ["a", 50], ["a", -50]], "gain": "a"}
    },
    "polynomials": {"continuous": {"num": [0, "a", 1], "den": ["b", 40, "a", 7]}, "delay": 2.3 * DT},
    "state space": {"continuous": {"A": [[-9, "a"], [-200, "b"]], "B": ["b", 1], "C": [1, "a"], "D": "b"}},
    "descriptor": {"continuous": {"A": [[-9, "a"], [-200, 1]], "B": [1, 1], "C": [1, 0], "E": [[1, "b"], [0, 2]]}},
    "series": {"continuous": {"series": [{"gain": "b"}, LAG, {"zeros": [-5], "poles": [-70], "gain": 3}]}},
    "sum": {"continuous": {"sum": [LAG, {"num": [1], "den": [1, 0]}, "b"]}, "delay": DT},
    "tustin": {"continuous": {"series": [LAG, LAG, "b"]}, "method": "tustin", "prewarp_hz": 100},
    "matrix": {"continuous": {"series": [LAG, {"matrix": [[LAG, 0], [{"num": [1], "den": [1, 5]}, "b"]]}]}},
    "nested": {"continuous": {"num": [[["a"], [1, "b"]]], "den": [1, 2, 3]}},
    "discrete": {"discrete": {"num": [0, "a"], "den": [1, "b", 0.1], "powers": "z^-1"}, "delay": 2 * DT},
    "chain": {"series": [{"discrete": {"impulse": [0, "b", 1]}}, {"continuous": LAG}, 2, "b"]},
    "delay": {"continuous": {"sum": [LAG, {"modes": [{"hz": 80, "damping": "b"}]}]}, "delay": "tau"},
}
PARAMETERS = {"a": A, "b": B, "tau": Parameter(1.2 * DT, range=(0.7 * DT, 2 * DT))}


def box_of(data, **parameters):
    return Corners(ParametricPlant(data, DT), parameters, whole_box=True)


def model_of(box):
    return box.plant(**{name: each.nominal for name, each in box.parameters.items()})


def grid_of(box, points):
    axes = [np.linspace(*ends_of(each), points) for each in box.parameters.values()]
    return [
        box.plant(**dict(zip(box.parameters, each.tolist(), strict=True)))
        for each in np.array([*itertools.product(*axes)])
    ]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_the_plant_that_is_drawn_and_is_enclosed_over_a_cell(form):
    box, rng, z = box_of(FORMS[form], **PARAMETERS), np.random.default_rng(0), np.exp([0.05j, 0.7j, 3j])
    for family, cell in pieces_of(box):
        around = family.over(cell)
        for share in rng.uniform(size=(3, 4)):
            point = cell.low + share * (cell.high - cell.low)
            own = family.over(Cells(point, point))
            for whole, at_point in zip(around, own, strict=True):
                line = np.einsum("rkc,k->rc", whole.terms[0], np.r_[1, 2 * share - 1])
                assert (np.abs(at_point.centre[0] - line) <= total(whole.shares)[0] + 1e-12 * np.abs(line)).all()
            drawn = frequency_response(box.plant(**dict(zip(PARAMETERS, point[0, 1:].tolist(), strict=True))), z)
            found = frequency_response(System(*(each.centre[0] for each in own), DT), z)
            assert np.abs(found - drawn).max() < 1e-7 * np.abs(drawn).max()


def mirror():
    plant = {"continuous": {"modes": [{"hz": "f", "damping": 0.1, "gain": "k"}]}}
    return box_of(plant, f=Parameter(100, percent=5), k=Parameter(4e5, percent=10))


def two_axes():
    modes = [{"hz": "f", "damping": 0.2, "gain": 3e5, "inputs": [1, "c"], "outputs": [1, 0.3]}]
    modes.append({"hz": 150, "damping": 0.2, "gain": 9e5, "inputs": [0, 1], "outputs": [0.1, 1]})
    return box_of({"continuous": {"modes": modes}}, f=Parameter(100, percent=5), c=Parameter(0, range=(-0.1, 0.2)))


K = control.tf(30, [1, 0])
WIRINGS = {
    "plain": (mirror, K, {}),
    "at the input": (
        mirror,
        K,
        {"injection": "input", "form": "input_multiplicative", "weight": control.tf([1, 9], [1, 90])},
    ),
    "at the output": (mirror, K, {"form": "output_multiplicative"}),
    "two axes": (two_axes, control.append(control.ss(K), control.ss(K)), {}),
    "hybrid": (two_axes, K, {"channels": Channels(disturbances=[2], references=[2]), "structure": "hybrid"}),
}


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:channels. the reference arrives too late")
@pytest.mark.parametrize(("wiring", "delta"), [*((each, 0.05) for each in WIRINGS), ("plain", 0), ("logged", 0)])
def test_the_limit_and_the_gain_are_those_of_the_worst_plant_on_a_grid(wiring, delta):
    make, controller, options = WIRINGS.get(wiring, WIRINGS["plain"])
    box, filter = make(), EnergyFilter(control.tf([1, 200], [1, 900]))
    loop = interconnect(model_of(box), controller, **options)
    loop = with_d_as_baseline(loop_of(loop)) if wiring == "logged" else loop
    whole, grid = (certify(loop, delta, true_plants=each, filter=filter) for each in (box, grid_of(box, 3)))
    own = whole._proof.G[-1]  # without the corners' help
    assert 0.99 * grid.beta_star < 1 / own[0] <= 1.002 * grid.beta_star and whole.whole_box
    assert (own[1:] > grid._proof.G.max(axis=0)[1:] / 1.021).all()
    assert whole.rms_gain(grid.beta_star / 2) < 1.8 * grid.rms_gain(grid.beta_star / 2)
    assert whole.beta_star <= whole.worst_found.beta_star < 1.01 * whole.beta_star


def swept_resonance(gain, **parameters):
    mode = {"hz": "f", "damping": "zeta" if "zeta" in parameters else 0.004, "gain": gain}
    return box_of(
        {"continuous": {"sum": [{"num": [300], "den": [1, 300]}, {"modes": [mode]}]}},
        f=Parameter(100, percent=10),
        **parameters,
    )


def notch(hz, narrow, wide):
    pairs = [np.poly(np.exp(2 * np.pi * hz * DT * np.array([1j - each, -1j - each]))).real for each in (narrow, wide)]
    return control.tf(*pairs, DT)


def test_a_sliver_inside_the_box_sets_the_limit_and_the_largest_delta():
    box, filter = swept_resonance(3000), EnergyFilter(notch(106.3, 0.003, 0.1))
    loop, sliver = interconnect(model_of(box), K, injection="input"), [box.plant(f=106.3)]
    whole, alone = (certify(loop, true_plants=each, filter=filter) for each in (box, sliver))
    assert 0.95 * alone.beta_star < whole.beta_star <= alone.beta_star < min(whole.plants.values()) / 3
    assert whole.worst_found.parameters["f"] == pytest.approx(106.3, abs=0.3)
    of_box, of_one = (
        largest_delta(loop, whole.beta_star / 2, true_plants=each, filter=filter) for each in (box, sliver)
    )
    assert 0.9 * of_one < of_box <= of_one


def test_an_unstable_sliver_is_named():
    box = swept_resonance(9000)
    controller = 0.04 * (notch(106.3, 0.1, 0.003) - 1) * control.tf(1, [1, 0, 0], DT)
    loop = interconnect(model_of(box), controller, injection="input")
    with pytest.warns(UserWarning, match=r"not shown to stabilise, so β\* is 0: f = 10[567]"):
        found = certify(loop, true_plants=box, filter=EnergyFilter(1))
    assert found.beta_star == 0 < min(found.plants.values()) and found.worst_found.inner_unstable
    assert max(abs(control.feedback(box.plant(**found.worst_found.parameters).to_control(), controller).poles())) > 1


def test_an_unstable_pole_that_no_path_shows():
    hidden = {"A": [[0.5, 0], [0, "p"]], "B": [1, 0], "C": [1, 0]}
    box = Draws(ParametricPlant({"discrete": hidden}, DT), {"p": Parameter(0, range=(-0.5, 1.001))}, 2, whole_box=True)
    with pytest.warns(UserWarning, match="not shown to stabilise"):
        assert certify(interconnect(model_of(box), 0.1), true_plants=box, filter=EnergyFilter(1)).beta_star == 0


def test_a_box_that_is_unstable_throughout():
    box = box_of({"discrete": {"num": [1], "den": [1, "p"]}}, p=Parameter(2, percent=1))
    loops = validated(box, loop_of(interconnect(System(0.5, 1, 1, 0, DT), 0.1)))
    with pytest.warns(UserWarning, match="not shown to stabilise"):
        assert np.isinf(tolerance_box.box_norms(loops, System([], [], [], 1, DT), 0).upper).all()


def test_a_delta_that_breaks_the_inner_loop_of_one_plant():
    box = mirror()
    loops, W = validated(box, loop_of(interconnect(model_of(box), K))), System([], [], [], 1, DT)
    edge = largest_delta(loops.nominal, 0, true_plants=grid_of(box, 2), filter=EnergyFilter(1))
    assert np.isinf(tolerance_box.box_norms(loops, W, 1.01 * edge).upper[0])
    near = certify(loops.nominal, 0.9 * edge, true_plants=grid_of(box, 2), filter=EnergyFilter(1)).beta_star
    assert 0.98 * near < 1 / tolerance_box.box_norms(loops, W, 0.9 * edge).upper[0] < 1.003 * near


def test_when_the_work_runs_out_the_bound_is_still_safe(monkeypatch):
    box = swept_resonance(3000, zeta=Parameter(0.004, percent=1))
    loop, filter = interconnect(model_of(box), K, injection="input"), EnergyFilter(notch(106.3, 0.003, 0.1))
    truth = certify(loop, true_plants=[box.plant(f=106.3, zeta=0.004)], filter=filter).beta_star
    for work in (1e4, 1e6):
        monkeypatch.setattr(tolerance_box, "_WORK", work)
        with pytest.warns(UserWarning, match="ran out of work.*may be as high as.*costs most is f"):
            found = certify(loop, true_plants=box, filter=filter)
        assert found.beta_star < truth and found.costliest_parameter == "f"


def test_the_automatic_weight_covers_the_box():
    box = swept_resonance(3000)
    assert 0.93 < certify(interconnect(model_of(box), K), true_plants=box, filter=EnergyFilter()).beta_star < 1.15


@pytest.mark.extended
@pytest.mark.parametrize("seed", range(6))
def test_random_boxes_against_dense_sampling(seed):
    """`python -m tests.random_boxes 1000` runs many more."""
    box = random_boxes.draw(seed)
    found = random_boxes.proved(box)
    truth = min(random_boxes.sampled_limit(box, 30), 1 / random_boxes.largest_gain(box, found.worst_found.parameters))
    assert 0.99 * truth <= found.beta_star <= truth


@pytest.mark.parametrize("chords", [2, 64])
@pytest.mark.parametrize("is_long", [False, True])
def test_a_response_stays_within_its_bounds_between_the_frequencies_that_are_computed(is_long, chords, monkeypatch):
    """With two chords, the points that are computed say little."""
    monkeypatch.setattr(box_loop, "_CHORDS", chords)
    system = from_impulse(np.eye(400)[-1] + 0.01, DT) if is_long else System(-0.9, 1, 1, 0, DT)
    response, epsilon = box_loop.Response([system]), np.linspace(-1, 1, 41)
    for low, width in itertools.product([0.5, 3.0, 3.1], [1e-3, 4 * np.pi / 399, 0.04]):
        found = response.over(Cells(np.array([[low]]), np.array([[low + width]])))
        exact = frequency_response(system, np.exp(1j * (low + width * (epsilon + 1) / 2))).ravel()
        assert (np.abs(exact - found.centre.item() - found.terms[0, 0, 1] * epsilon) <= found.shares.sum()).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"continuous": {"num": [1], "den": ["c", 1, 1]}}, "den: may start with 0"),
        ({"continuous": {"A": {"rows": [1], "columns": [1], "values": ["c"]}, "B": 1, "C": 1}}, "write the model out"),
        ({"continuous": {"num": [1, 1], "den": [1, 2]}, "delay": "t"}, "delay: makes the plant jump"),
        ({"continuous": {"num": [1], "den": [1, 2]}, "delay": "long"}, "spans 10. samples"),
        ({"continuous": {"num": [1], "den": [1, 2]}, "method": "tustin", "prewarp_hz": "long"}, "prewarp_hz: cannot"),
    ],
)
def test_a_form_that_cannot_be_proved_is_refused_with_a_way_out(data, message):
    ranges = {"c": (-1, 1), "t": (DT, 2 * DT), "long": (0.01, 0.11)}
    box = box_of(data, **{name: Parameter(high, range=(low, high)) for name, (low, high) in ranges.items()})
    with pytest.raises(InputError, match=f"{message}.*leave out `whole_box`"):
        pieces_of(box)


def test_the_peak_filter_and_a_python_function_are_searched_but_not_proved():
    lock = threading.Lock()

    def plant(k):
        with lock:
            return control.tf([900 * (1 + 0.2 * np.sin(k)) + 0 / (k - 3)], [1, 900])

    loop, parameters = interconnect(plant(0), 0, DT, injection="input"), {"k": Parameter(0, range=(0, 3))}
    with pytest.warns(UserWarning, match="no valid plant at k = 3, so the search"):
        worst = certify(loop, true_plants=Draws(plant, parameters, 1)).worst_found
    assert worst.beta_star == pytest.approx(5, rel=1e-3) and worst.parameters["k"] == pytest.approx(np.pi / 2, abs=0.1)
    assert pickle.loads(pickle.dumps(validated(Draws(plant, parameters, 1), loop_of(loop)))).box is None
    with pytest.raises(InputError, match="cannot look inside a Python function"):
        Draws(plant, parameters, 1, whole_box=True)
    with pytest.raises(InputError, match="peak filter, whose proof cannot cover a whole box"):
        certify(interconnect(model_of(mirror()), K), true_plants=mirror())


def test_a_plant_that_is_exactly_the_model_at_the_centre_is_still_cut_along_its_parameter(monkeypatch):
    monkeypatch.setattr(tolerance_box, "_WORK", 3e6)
    box = box_of({"discrete": {"A": [], "B": [], "C": [], "D": "k"}, "delay": DT}, k=Parameter(1, percent=10))
    found = certify(interconnect(model_of(box), 0.2), true_plants=box, filter=EnergyFilter(1))
    assert found.beta_star == pytest.approx(0.8 * 0.78 / 0.02, rel=0.01)


def test_an_integrator_that_is_stated_twice_is_not_blamed_on_the_controller():
    box = box_of({"continuous": {"num": [[["k"], [1]]], "den": [1, 0]}}, k=Parameter(3, percent=30))
    with pytest.raises(InputError, match="state that pole once"):
        certify(interconnect(model_of(box), [[1], [1]]), true_plants=box, filter=EnergyFilter(1))


def test_a_weight_on_two_commands_is_cut_along_the_frequency():
    """Its entries of 0, times the infinite error over a wide band, must not hide that the band is too wide."""
    matrices = {"A": [[-300, 0], [0, -700]], "B": [[300, 60], [100, 700]], "C": [[1, 0.2], [0.1, 1]]}
    plant = ParametricPlant({"continuous": {"series": [{"gain": "g"}, matrices]}}, DT)
    box = Draws(plant, {"g": Parameter(1, percent=5)}, 2, whole_box=True)
    found = certify(
        interconnect(plant(g=1), 0.4 * np.eye(2), injection="input"), true_plants=box, filter=EnergyFilter()
    )
    assert 0.98 < found.beta_star / found.worst_found.beta_star <= 1
