"""One-to-one matching, and a score from elsewhere."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import isoate
from isoate import DataError, OptionError
from tests.support import REFERENCE, quietly

CASES = {
    "plain": {},
    "caliper": {"caliper": 0.2},
    "exact": {"exact": "g", "caliper": 0.5},
    "replace": {"replace": True},
    "atc": {"estimand": "atc", "caliper": 0.3},
}


@pytest.mark.parametrize("name", CASES)
def test_the_pairs_are_matchits(name):
    rows = pd.read_csv(REFERENCE / "pairs.csv", comment="#")
    matched = isoate.match("t ~ x + z", rows, method="nearest", checks=False, **CASES[name])
    theirs = rows[name].dropna().astype(int)
    np.testing.assert_array_equal(matched.pairs, np.transpose([theirs.index, theirs]))
    assert matched.matches(theirs.index[0]).tolist() == [theirs.iloc[0]]


def test_by_default_pairs_are_calibrated_and_the_textbook_figure_stands_beside():
    """With arms of equal size and no caliper, nearly every control is used, however unlike."""
    z = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=1000)
        rows = {"x": x, "t": rng.logistic(size=1000) < x - 0.2, "y": x + rng.normal(size=1000)}
        default, textbook = (
            isoate.match("t ~ x", rows, method="nearest", flexible=each, checks=False).effect(
                "y", n_boot=0, checks=False
            )
            for each in (True, False)
        )
        assert default.uncorrected.summary_frame().equals(textbook.summary_frame())
        assert textbook.tvalues["ATT"] > 4
        z.append(default.tvalues["ATT"])
    assert abs(np.mean(z)) < 3 / np.sqrt(40)
    assert np.std(z) == pytest.approx(1, abs=3 / np.sqrt(80))
    assert "that of one-to-one propensity score matching alone" in default.summary().as_latex()


def test_its_error_is_the_paired_one_and_so_is_that_of_its_draws(data):
    matched = isoate.match("t ~ x + z", data, method="nearest", caliper=0.2, flexible=False)
    found = pickle.loads(pickle.dumps(matched.effect("y", n_boot=400, rng=0, checks=False)))
    gaps = data.y[matched.pairs.treated].to_numpy() - data.y[matched.pairs.control].to_numpy()
    np.testing.assert_allclose(
        [found.params["ATT"], found.bse["ATT"]], [gaps.mean(), stats.sem(gaps)]
    )
    assert found.bse_bootstrap["ATT"] == pytest.approx(stats.sem(gaps), rel=3 / np.sqrt(800))
    assert "One-to-one" in str(found.summary()) and "Treated after" in str(matched.table_one())
    with pytest.raises(OptionError, match="not the ATE"):
        isoate.match("t ~ x", data, method="nearest", estimand="ate")
    with pytest.raises(OptionError, match="method='nearest'"):
        isoate.match("t ~ x", data, caliper=0.2)


@pytest.mark.parametrize("options", [{"method": "nearest", "caliper": 0.2}, {"score": "p"}])
@pytest.mark.parametrize("design", [{}, {"weights": "v", "groups": "school", "exact": "g"}])
def test_every_question_is_answered(data, options, design):
    data = data.assign(p=special.expit(data.x), v=1 + data.index % 3, school=data.index % 40)
    run = {"n_boot": 3, "rng": 0}
    with quietly():
        matched = isoate.match("t ~ x + z", data, **options, **design)
        answers = [
            matched.effects("y", each=["g", "v"], **run),
            matched.survival("years", "dead", 1, **run),
            matched.rates("dead", "years", **run),
            matched.quantiles("y", 0.5, **run),
            matched.heterogeneity("y", "x", **run),
            matched.bootstrap(lambda rows, weights: np.average(rows.y, weights=weights), **run),
            isoate.match(
                "t ~ x", [data, data.assign(x=data.x + data.z)], **options, **design
            ).effect("y"),
        ]
    assert all((each.bse > 0).all() and str(each.summary()) for each in answers)


def test_a_score_takes_the_place_of_the_index(data):
    data = data.assign(p=special.expit(data.x + data.z / 2))
    run = {"n_boot": 5, "rng": 0, "checks": False}
    found = isoate.match("t ~ x + z", data, score="p", checks=False).effect("y", **run)
    found = pickle.loads(pickle.dumps(found))
    expected = isoate.match("t ~ p", data, flexible=False, checks=False).effect("y", **run)
    pd.testing.assert_frame_equal(found.uncorrected.summary_frame(), expected.summary_frame())
    assert found.balance()["smd_after"].abs().max() < 0.01 and found.plot_propensity()
    assert found.boundary_sensitivity()["estimate"].iloc[0] == pytest.approx(found.params["ATE"])
    with pytest.raises(DataError, match="'x' must be a probability"):
        isoate.match("t ~ z", data, score="x")


@pytest.mark.parametrize("replace", [False, True])
def test_the_order_of_a_file_does_not_choose_among_tied_scores(replace):
    rng = np.random.default_rng(0)
    x = rng.integers(3, size=4000)
    rows = pd.DataFrame({"x": x, "t": rng.random(4000) < 0.1 + x / 10, "y": rng.normal(size=4000)})
    matched = isoate.match("t ~ x", rows.sort_values("y"), method="nearest", replace=replace)
    found = matched.effect("y", n_boot=0)
    assert abs(found.params["ATT"]) < 3 * found.bse["ATT"] < 0.2


def test_counts_are_of_the_pairs_that_an_outcome_uses(data):
    gappy = data.assign(y=data.y.where(data.index % 5 > 0))
    with quietly():
        matched = isoate.match("t ~ x + z", gappy, method="nearest", caliper=0.2)
        found = matched.effect("y", n_boot=0)
        table = isoate.outcome_table({"y": found}).as_frame()
    pairs = found.matched_data().query("t == 1 and matching_weights > 0")
    assert pairs.y.notna().all() and len(pairs) < len(matched.pairs)
    assert table.loc["y", ["Treated N", "Control N"]].tolist() == [len(pairs)] * 2
    assert matched.flow("y").as_frame().loc["With y", "Total"] == 2 * len(pairs)
