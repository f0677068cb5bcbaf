"""Plots follow python-control's habits, while files are drawn without pyplot."""

import matplotlib.pyplot as plt
import pytest

from afdr_core import InputError


def test_a_new_figure_is_one_that_pyplot_shows(finished):
    drawn = [finished.replay(1).plot(), finished.plot("spectra"), *finished.figures().values()]
    assert [plt.figure(number) for number in plt.get_fignums()] == drawn
    assert all(figure.canvas.manager is not None and figure.axes for figure in drawn)


def test_files_are_drawn_without_pyplot(finished):
    settings = dict(plt.rcParams.copy())
    finished.report("report.html")
    finished.replay(1).save("replay")
    assert plt.get_fignums() == []
    assert dict(plt.rcParams.copy()) == settings


def test_a_replay_goes_on_the_axes_that_it_is_given(finished):
    figure, axes = plt.subplots(2, 2)
    for replay in (finished.replay(1), finished.replay(2)):
        assert replay.plot(ax=axes) is figure
    assert [ax.get_ylabel()[0] for ax in axes.flat] == list("dyru")
    outputs = [line.get_ydata().tolist() for line in axes[0, 1].lines if line.get_label() == "y[0]"]
    assert outputs == [finished.replay(run_id).trace.y[:, 0].tolist() for run_id in (1, 2)]
    assert len(plt.get_fignums()) == 1


@pytest.mark.parametrize(
    ("name", "panels"), [("maps", 2), ("std_against_beta", 1), ("distributions", 3), ("traces", 4), ("spectra", 1)]
)
def test_a_figure_of_the_report_goes_on_the_axes_that_it_is_given(finished, name, panels):
    figure, axes = plt.subplots(panels)
    assert finished.plot(name, ax=axes) is figure
    assert all(ax.has_data() for ax in figure.axes[:panels])


def test_the_wrong_axes_are_refused_with_the_right_call(finished):
    figure, ax = plt.subplots()
    for wrong in (ax, figure, [ax, ax, ax, None]):
        with pytest.raises(InputError, match=r"ax: .*plt\.subplots\(4, 1\)"):
            finished.replay(1).plot(ax=wrong)
    with pytest.raises(InputError, match="choose one of maps, "):
        finished.plot("weight")
