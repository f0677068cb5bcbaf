import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pipeline import samples_needed
from pipeline.analysis.intervals import clopper_pearson, mean_interval, tolerance_rank
from pipeline.support.display import limit, percent


@given(st.integers(1, 5000), st.floats(0, 1), st.sampled_from([0.9, 0.95, 0.999]))
def test_clopper_pearson_against_scipy(trials, share, confidence):
    events = round(share * trials)
    expected = stats.binomtest(events, trials).proportion_ci(confidence, "exact")
    assert clopper_pearson(events, trials, confidence) == pytest.approx(tuple(expected), abs=1e-9)


@pytest.mark.parametrize("p", [0.002, 0.05, 0.5])
def test_clopper_pearson_covers(p):
    low, high = np.array([clopper_pearson(k, 200, 0.95) for k in np.random.default_rng(0).binomial(200, p, 4000)]).T
    assert ((low <= p) & (p <= high)).mean() > 0.94


def test_the_means_interval_against_scipy_and_by_coverage():
    draws = np.random.default_rng(0).lognormal(0, 0.3, (4000, 60))
    _, low, high = np.array([mean_interval(each, 0.95) for each in draws]).T
    assert (low[0], high[0]) == pytest.approx(tuple(stats.ttest_1samp(draws[0], 0).confidence_interval()))
    assert ((low < np.exp(0.045)) & (np.exp(0.045) < high)).mean() == pytest.approx(0.95, abs=0.015)


@given(st.integers(1, 3000), st.sampled_from([0.01, 0.05, 0.3]))
def test_the_tolerance_bound_against_scipy(n, risk):
    expected = stats.quantile_test(np.arange(1.0, n + 1), p=1 - risk, alternative="less").confidence_interval(0.95).high
    rank = tolerance_rank(n, risk, 0.95)
    assert rank == (None if np.isnan(expected) else expected)
    assert (rank is not None) == (n >= samples_needed(risk))


def test_the_tolerance_bound_covers_a_heavy_tail():
    bounds = np.sort(np.random.default_rng(0).standard_cauchy((4000, 300)))[:, tolerance_rank(300, 0.05, 0.95) - 1]
    assert 0.94 < (bounds >= stats.cauchy.ppf(0.95)).mean() < 0.985


def test_wilks_sample_sizes():
    assert [samples_needed(0.05), samples_needed(0.01), samples_needed(0.001, 0.99)] == [59, 299, 4603]


def test_each_cell_against_pandas(finished):
    rows, table = finished.to_pandas(), finished.statistics().set_index(["delta", "beta"])
    wide = rows.pivot(index="sample", columns=["delta", "beta"], values="std_after")
    assert table.diverged.min() == 0 < table.diverged.max()
    for (delta, beta), runs in rows.groupby(["delta", "beta"]):
        cell, own, baseline = table.loc[delta, beta], wide[delta, beta], wide[delta, 0]
        ordered = np.sort(own)
        assert (cell.runs, cell.diverged, cell.inner_unstable) == (120, runs.diverged.sum(), runs.inner_unstable.sum())
        assert cell.mean_std_after == pytest.approx(runs.std_after[~runs.diverged].mean())
        assert [cell.min_std_after, cell.median_std_after, cell.q95_std_after, cell.max_std_after] == ordered[
            [0, 59, 113, 119]
        ].tolist()
        assert cell.worse_than_baseline == (own > baseline).mean()
        assert cell.mean_saturation == pytest.approx(runs.saturation.mean())
        for name, other in (("baseline", baseline), ("unfiltered", wide[delta, np.inf])):
            gains = (1 - own / other)[np.isfinite(own + other)]
            assert (cell[f"improvement_over_{name}"], cell[f"pairs_over_{name}"]) == pytest.approx(
                (gains.mean(), len(gains))
            )


def test_the_stability_map_sets_unstable_inner_loops_apart(finished):
    rows, found = finished.to_pandas().query("delta == 3e-2"), finished.stability_map().set_index("delta")
    stable = rows[~rows.inner_unstable]
    edge = found.loc[3e-2]
    assert edge.plants == stable["sample"].nunique() == 120 - edge.inner_unstable < 120
    assert edge.first_diverged_beta == stable.query("arm == 'filtered' and diverged").beta.min()
    assert edge.unfiltered_diverged == stable.query("arm == 'unfiltered'").diverged.sum()
    assert found.beta_star.tolist() == pytest.approx([np.inf, 4.7668518, 0])
    assert found.last_clean_beta[3e-4] == 20


def test_the_worst_runs(finished):
    rows = finished.to_pandas().sort_values(["diverged_at", "std_after", "run_id"], ascending=[True, False, True])
    assert set(finished.worst_runs().run_id) == set(rows.groupby(["delta", "beta"]).head(1).run_id)


def test_every_cell_replays_bit_for_bit(finished):
    for run_id in finished.worst_runs().run_id:
        replay = finished.replay(run_id)
        assert replay.matches
        assert (replay.trace.std_after, replay.trace.peak) == (replay.row["std_after"], replay.row["peak"])
        y = replay.to_pandas()["y[0]"]
        assert y.abs().max() == replay.row["peak"]
        assert replay.trace.diverged or y[1000:].std(ddof=0) == pytest.approx(replay.row["std_after"])
        assert (replay.inner_radius >= 1) == replay.row["inner_unstable"]


def test_rounding_never_flatters():
    assert [limit(4.76689), limit(0.1), limit(np.inf)] == ["4.7668", "0.1", "no limit"]
    assert [percent(share) for share in (0, 2e-5, 0.99999, 1)] == ["0%", "0.002%", ">99.9%", "100%"]
