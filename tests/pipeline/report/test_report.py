import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import scipy.signal

from afdr_core import NLMS, RLS, Fixed
from pipeline import Results, run
from pipeline.analysis.example_runs import spectrum_of
from tests.support import PAPER_DELTA, paper_study


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_its_replay_commands_are_valid(finished):
    page = Page(finished.report())
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 6
    assert page.text.index("Proved:") < page.text.index("Observed:") < page.text.index("Where it is safe")
    assert "4.7668 at δ = 0.0003" in page.text
    assert {int(each) for each in re.findall(r"afdr replay \. (\d+)", page.text)} < set(finished.worst_runs().run_id)


def test_the_maps_show_the_statistics_and_the_certified_region(finished):
    figures, cells = finished.figures(), finished.statistics()
    divergence = figures["maps"].axes[0]
    expected = cells.pivot(index="beta", columns="delta", values="p_diverged")
    assert divergence.collections[0].get_array().tolist() == expected.to_numpy().tolist()
    assert divergence.lines[0].get_ydata()[::2].tolist() == [3.5, 2.5, -0.5]
    assert set(figures) == {"maps", "arms", "std_against_beta", "distributions", "traces", "spectra", "cumulative"}


def test_the_page_opens_with_the_verdict_and_leaves_out_what_has_nothing_to_compare():
    results = run(paper_study(delta=[3e-4], beta=[2.8], samples=1), progress=False)
    text = results.report().read_text(encoding="utf-8")
    order = [
        "is certified. The study states no requirements",
        "output&#39;s spectrum",
        "dB less",
        "above the floor of about 0.05",
        "makes some frequencies louder",
        "likeliest cause",
    ]
    assert sorted(order, key=text.index) == order
    assert re.findall(r'alt="(\w+ \S+ \w+)', text) == [
        "The output&#39;s spectrum",
        "The output&#39;s cumulative",
        "The output&#39;s standard",
        "The output against",
    ]
    assert "<summary>The settings" in text
    assert "peak gain" in results.plot("std_against_beta").axes[0].get_xlabel()


@pytest.mark.parametrize(("steps", "segment"), [(1001, 333), (1003, 334), (50_000, 2**14)])
def test_the_spectrum_is_welchs(steps, segment):
    y = 1 + np.random.default_rng(0).standard_normal((steps, 2))
    for ours, theirs in zip(spectrum_of(y, 0.01), scipy.signal.welch(y, 100, nperseg=segment, axis=0), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-9)


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "../x"])
def test_names_stay_text(name):
    learners = [RLS(8, name=r"$\bad{$ <b>"), NLMS(8, name="{{ 7 * 7 }}")]
    results = run(
        paper_study(name=name, output_unit="<i>$", learner=learners, samples=2, beta=[1], delta=[0]), progress=False
    )
    page = Page(results.report())
    assert results.folder.resolve().parent == Path("results").resolve()
    assert not {"script", "b", "i"} & set(page.tags)
    assert all(text in page.text for text in (name, learners[0].name, learners[1].name))


def test_a_single_cell_in_which_everything_diverges():
    run(paper_study(uncertainty=Fixed(PAPER_DELTA), delta=[1], beta=[1], samples=1), "out", progress=False)
    results = Results("out")
    assert (results.statistics().p_diverged == 1).all()
    assert "every filtered run diverged" in Page(results.report()).text


def test_long_names_keep_their_panels_apart():
    learners = [RLS(8, name=f"recursive least squares, {word}, on the first prototype") for word in ("slow", "fast")]
    figures = run(paper_study(learner=learners, samples=2, beta=[1], delta=[0]), progress=False).figures()
    for name in ("maps", "std_against_beta", "distributions"):
        titles = [title for ax in figures[name].axes if (title := ax.get_title("left"))]
        assert len(set(titles)) == len(titles) >= 2
