import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from isoate import IsotonicMatching, OptionError, match
from tests.support import BASIC, cohort_study, fit, quietly, words

PLOTS = ["plot_propensity", "plot_overlap", "plot_balance", "plot_blocks", "plot_bootstrap"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.parametrize("terms", ["Q(long) + age + g", "Q(long)", "g"])
def test_plots_are_grey_and_hold_long_labels(frame, name, terms):
    long = "household income in $ of 1990, after tax_and transfers, per $ head" * 2
    data = frame.assign(**{long: frame.x, long + "y": frame.y})
    with quietly():
        results = IsotonicMatching.from_formula(f"Q({long + 'y'!r}) ~ t | {terms}", data).fit(
            n_boot=20
        )
    figure = getattr(results, name)()
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())[..., :3]
    assert (pixels == pixels[..., :1]).all()
    assert 0.01 < (pixels < 250).mean() < 0.6
    box = figure.get_tightbbox()
    assert (box.min >= -0.01).all() and (box.max <= figure.get_size_inches() + 0.01).all()
    _, ax = pyplot.subplots()
    assert getattr(results, name)(ax=ax) is ax.figure and ax.has_data()


@pytest.fixture
def drawn(frame):
    with quietly():
        return IsotonicMatching.from_formula(BASIC, frame).fit(n_boot=30, rng=0).uncorrected


def ticks(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def segments(ax):
    return np.array(ax.collections[0].get_segments())


def test_the_propensity_plot_draws_the_treated_share(drawn, frame):
    steps, logit, bins = drawn.plot_propensity().axes[0].lines
    np.testing.assert_allclose(steps.get_ydata()[1:], frame.t.groupby(drawn.blocks).mean())
    tenths = pd.qcut(drawn.index_values, 10)
    np.testing.assert_allclose(bins.get_ydata(), frame.t.groupby(tenths, observed=True).mean())
    assert (np.diff(logit.get_ydata()) > 0).all()


def test_the_overlap_plot_puts_the_treated_above(drawn, frame):
    patches = drawn.plot_overlap(labels={"Treated": "Quit"}).axes[0].patches
    assert patches[0].get_label() == f"Quit (n = {frame.t.sum()})"
    cases = [(arm, weights) for arm in (1, 0) for weights in (frame.t**0, drawn.matching_weights)]
    for patch, (arm, weights) in zip(patches, cases, strict=True):
        heights, edges, _ = patch.get_data()
        own = frame.t == arm
        counts = np.histogram(drawn.propensity[own], edges, weights=weights[own])[0]
        np.testing.assert_allclose(heights, (2 * arm - 1) * counts / counts.sum())


def test_the_love_plot_is_sorted_cut_and_labelled(frame):
    # The ATT divides by the treated arm's deviation, so the sizes depend on which arm that is.
    results = fit(BASIC, frame, estimand="att")
    sizes = results.balance()[["smd_before", "smd_after"]].abs()
    labels = {"age": "Age", "g": "Group", "x": "", "other": "Other"}
    ax = results.plot_balance(sort=None, labels=labels).axes[0]
    assert ticks(ax)[::-1] == ["Group: a", "Group: b", "Group: c", "x", "Age"]
    np.testing.assert_allclose(np.transpose([a.get_xdata()[::-1] for a in ax.lines[:2]]), sizes)
    gap = frame.x[frame.t == 1].mean() - frame.x[frame.t == 0].mean()
    assert ax.lines[0].get_xdata()[1] == pytest.approx(gap / frame.x[frame.t == 1].std())
    after = results.plot_balance(sort="after").axes[0].lines[1].get_xdata()
    np.testing.assert_allclose(after, sorted(sizes.smd_after))
    ax = results.plot_balance(top=2).axes[0]
    assert ticks(ax) == ["age", "x"] and "2 largest of 5" in words(ax.get_xlabel())


def test_the_block_plot_draws_treated_less_control(drawn, frame):
    ax = drawn.plot_blocks(labels={"y": "Income"}).axes[0]
    means = frame.y.groupby([drawn.blocks, frame.t]).mean().unstack()
    np.testing.assert_allclose(ax.collections[1].get_offsets()[:, 1], means[1] - means[0])
    assert ax.lines[0].get_ydata()[0] == drawn.params["ATE"]
    assert ax.get_ylabel() == "Effect on Income"


def test_the_bootstrap_plot_draws_the_effects(drawn, frame):
    ax, draws = drawn.plot_bootstrap().axes[0], drawn.bootstrap_draws["ATE"]
    heights, edges = np.histogram(draws, 5, density=True)
    bars = [(bar.get_x(), bar.get_height()) for bar in ax.patches]
    np.testing.assert_allclose(bars, np.c_[edges[:-1], heights])
    assert ax.lines[1].get_xdata()[0] == drawn.params["ATE"]
    with pytest.raises(OptionError, match="needs bootstrap draws"):
        fit(BASIC, frame).plot_bootstrap()


def test_the_forest_draws_each_effect_with_its_interval(frame):
    with quietly():
        effects = match("t ~ x + age", frame).effects("y", by="g", n_boot=0)
    (ax,) = effects.plot(labels={"y": "Pay", "g": "Group", "z": "Z"}, alpha=0.1).axes
    assert ticks(ax) == [*(f"Pay, Group = {level}" for level in "abc"), "Pay, overall", ""]
    assert ax.yaxis_inverted()
    np.testing.assert_allclose(ax.lines[0].get_xdata()[:3], effects.params)
    drawn = np.array(ax.collections[0].get_segments()[:3])
    np.testing.assert_allclose(drawn[:, :, 0], effects.conf_int(0.1))
    assert ticks(fit(BASIC, frame).plot().axes[0]) == ["ATE"]


@pytest.fixture(scope="module")
def survival():
    data, matched = cohort_study()
    with quietly():
        return data, matched.survival("time", "event", at=[5], horizon=8, n_boot=20, rng=0)


def test_each_scale_has_its_own_axis(survival):
    estimates = survival[1]
    axes = estimates.plot(kind="forest").axes
    assert [(ticks(ax), ax.get_xscale(), ax.lines[1].get_xdata()[0]) for ax in axes] == [
        (["Risk difference by time 5"], "linear", 0),
        (["Risk ratio by time 5", "Hazard ratio", "Hazard ratio to time 8"], "log", 1),
        (["Restricted mean survival,\ndifference"], "linear", 0),
    ]
    limits = estimates.conf_int().loc[["RR(5)", "HR", "HR(8)"]]
    np.testing.assert_allclose(segments(axes[1])[:, :, 0], limits)
    with pytest.raises(OptionError, match="need 3 axes"):
        estimates.plot(axes[0], kind="forest")


def test_the_survival_plot_draws_each_arm_and_its_numbers_at_risk(survival):
    data, estimates = survival
    ax = estimates.plot().axes[0]
    times = [tick for tick in ax.get_xticks() if 0 <= tick <= 8]
    expected = ["Number at risk"]
    for at, (arm, name) in enumerate([(1, "Treated"), (0, "Control")]):
        time, share = ax.lines[at].get_data()
        assert ax.lines[at].get_label() == name
        assert 1 - share[time <= 5][-1] == pytest.approx(estimates.params[f"Risk{arm}(5)"])
        lower = estimates.curves.query(f"arm == '{name.lower()}' and time <= 8")["lower"]
        assert set(lower) <= set(ax.collections[at].get_paths()[0].vertices[:, 1])
        expected += [name, *(str(((data.t == arm) & (data.time >= t)).sum()) for t in times)]
    assert [text.get_text() for text in ax.texts] == expected


def test_the_contour_plot_marks_the_benchmarks(drawn):
    found = drawn.sensitivity("x")
    ax = found.plot(labels={"x": "Income", "other": "Other"}).axes[0]
    assert ax.texts[-1].get_text() == "Income"
    assert ax.texts[-1].xy == tuple(found.benchmarks.loc["x", ["cf_d", "cf_y"]])


def test_without_matplotlib_the_error_gives_the_command(frame, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"pip install.*\[plot\]"):
        fit(BASIC, frame).plot_overlap()


def test_a_blocks_bar_is_its_normal_interval(frame):
    results = fit(BASIC, frame, flexible=False)
    blocks = results.block_table().query("target_share > 0").dropna(subset="std_err")
    bars = results.plot_blocks(alpha=0.1).axes[0].collections[0].get_segments()
    limits = np.array([bar[:, 1] for bar in bars if len(bar) == 2])
    expected = blocks[["effect"]].to_numpy() + np.outer(blocks["std_err"], [-1.644854, 1.644854])
    np.testing.assert_allclose(limits, expected, atol=1e-5)
