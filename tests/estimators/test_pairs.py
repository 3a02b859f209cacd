"""One-to-one matching, and a score from elsewhere."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import isoate
from isoate import DataError, OptionError
from tests.support import REFERENCE, assert_same, quietly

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


SETS = {
    "plain": {"ratio": 2},
    "caliper": {"ratio": 4, "caliper": 0.2},
    "exact": {"ratio": 3, "exact": "g", "caliper": 0.5},
    "replace": {"ratio": 3, "replace": True},
    "near": {"ratio": 4, "replace": True, "caliper": 0.1, "exact": "g"},
    "atc": {"ratio": 2, "estimand": "atc", "replace": True, "caliper": 0.3},
}
PAIRS = {"method": "nearest", "checks": False}


@pytest.mark.parametrize("name", SETS)
def test_sets_of_several_partners_and_their_weights_are_matchits(name):
    rows = pd.read_csv(REFERENCE / "pairs.csv", comment="#")
    theirs = pd.read_csv(REFERENCE / "sets.csv", comment="#").query("name == @name")
    matched = isoate.match("t ~ x + z", rows, flexible=False, **PAIRS, **SETS[name])
    np.testing.assert_array_equal(matched.pairs, theirs[["seeker", "partner"]])
    weights = matched.matching_weights[theirs.partner] * theirs.partner.nunique() / len(rows)
    np.testing.assert_allclose(weights, theirs.weight, 1e-6)


@pytest.mark.parametrize("by", [None, "g"])
def test_a_saved_result_keeps_its_sets(data, by):
    matched = isoate.match("t ~ x + z", data, ratio=3, caliper=0.1, flexible=False, **PAIRS)
    with quietly():
        found = pickle.loads(pickle.dumps(matched.effects("y", by=by, n_boot=0)))
    rows = found.matched_data()
    treated, control = (rows.pair[found.pairs[arm]].tolist() for arm in ("treated", "control"))
    assert treated == control and rows.pair.isna().equals(rows.matching_weights == 0)
    assert rows.groupby("pair").t.sum().eq(1).all() and rows.pair.value_counts().max() == 4
    if by is None:
        means = rows.groupby(["pair", "t"]).y.mean().unstack()
        assert found.bse.iloc[0] == pytest.approx(stats.sem(means[1] - means[0]))


@pytest.mark.parametrize("options", [{"ratio": 2}, {"ratio": 0, **PAIRS}, {"ratio": 1.5, **PAIRS}])
def test_a_ratio_is_a_count_of_nearest_partners(data, options):
    with pytest.raises(OptionError, match="ratio"):
        isoate.match("t ~ x", data, **options)


def test_a_score_of_zero_or_one_is_near_only_its_like():
    rows = pd.DataFrame({"p": [0, 0, 0.2, 0.3, 0.5, 0.6, 0.7, 1], "t": [0, 0, 0, 1, 0, 1, 0, 1]})

    def pairs(rows, **options):
        with quietly():
            return isoate.match("t ~ 1", rows, score="p", **PAIRS, **options).pairs.values.tolist()

    expected = [[3, 2], [5, 4]]
    assert pairs(rows[:-1]) == pairs(rows, trim=0.01) == pairs(rows, caliper=1) == expected
    assert pairs(rows[:-1].assign(t=[1, *rows.t[1:-1]])) == [[0, 1], *expected]
    with pytest.raises(isoate.OverlapError, match="0 or 1 in 1 row"):
        pairs(rows)


def households(seed, shared, size=2):
    """Housemates share their treatment, and a part of their noise with the spread ``shared``."""
    rng = np.random.default_rng(seed)
    house = np.arange(1200) // size
    t = (rng.random(1200) < 0.2)[house]
    x = rng.normal(size=1200) + 0.5 * t
    y = 4 * x + shared * rng.normal(size=1200)[house] + rng.normal(size=1200)
    return pd.DataFrame({"house": house, "x": x, "t": t, "y": y})


@pytest.mark.parametrize("flexible", [False, True])
@pytest.mark.parametrize("shared", [0, 1.5])
@pytest.mark.parametrize("options", [{}, {"replace": True, "ratio": 3}])
def test_both_the_pairs_and_the_clusters_count(flexible, shared, options):
    found = []
    options = {"caliper": 0.1, "groups": "house", "flexible": flexible, **options, **PAIRS}
    for seed in range(80):
        matched = isoate.match("t ~ x", households(seed, shared, 6), **options)
        fit = matched.effect("y", n_boot=200 * (seed == 0), rng=0, checks=False)
        found.append([fit.params["ATT"], fit.bse["ATT"]])
        if seed == 0:
            assert fit.bse_bootstrap["ATT"] == pytest.approx(fit.bse["ATT"], rel=4 / np.sqrt(400))
    estimates, errors = np.transpose(found)
    assert estimates.std(ddof=1) / errors.mean() == pytest.approx(1, abs=3 / np.sqrt(160))


@pytest.mark.parametrize("options", [{}, {"ratio": 2}, {"replace": True}])
def test_a_cluster_for_each_row_changes_no_error(options):
    rows = households(0, 0, size=1)
    alone, clustered = (
        isoate.match("t ~ x", rows, groups=each, flexible=False, **options, **PAIRS).effect(
            "y", n_boot=20, rng=0, checks=False
        )
        for each in (None, "house")
    )
    # Sets that share a partner are of unequal weight, which the clusters' jackknife allows for.
    np.testing.assert_allclose(clustered.bse, alone.bse, 0.02 if "replace" in options else 1e-9)
    np.testing.assert_allclose(clustered.bse_bootstrap, alone.bse_bootstrap)


@pytest.mark.parametrize("options", [{}, {"method": "nearest", "caliper": 0.1}])
@pytest.mark.parametrize("by_site", [True, False])
def test_a_score_may_rest_on_variables_outside_the_formula(options, by_site):
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        hidden = rng.integers(12, size=600) / 3 - 2 if by_site else rng.uniform(-2, 2, 600)
        rows = {"p": special.expit(hidden / 2 - 0.5), "x": rng.normal(size=600)}
        rows["t"] = rng.random(600) < rows["p"]
        shape = np.sin(20 * hidden) if by_site else hidden**2
        rows["y"] = 4 * hidden + 2 * shape + rows["x"] + rng.normal(size=600)
        matched = isoate.match("t ~ x", rows, score="p", checks=False, **options)
        fit = matched.effect("y", n_boot=0, checks=False)
        found.append([fit.params.iloc[0], fit.bse.iloc[0]])
    estimates, errors = np.transpose(found)
    assert abs(estimates.mean()) < 3 * stats.sem(estimates)
    assert estimates.std(ddof=1) / errors.mean() == pytest.approx(1, abs=3 / np.sqrt(120))


def test_a_score_is_corrected_for_with_no_covariates():
    rng, n = np.random.default_rng(0), 12_000
    x = rng.normal(size=n)
    score = special.expit(0.9 * x - 1.3)
    t = rng.random(n) < score
    rows = pd.DataFrame({"t": t, "p": score, "y": 3 * x + t + rng.normal(size=n), "pair": 7})
    with quietly():
        found = isoate.match("t ~ 1", rows, score="p", method="nearest").effect("y", n_boot=0)
    assert abs(found.params.iloc[0] - 1) < 3.5 * found.bse.iloc[0] < 0.12
    both = found.matched_data()
    assert (both.pair == 7).all() and both.matched_pair.value_counts().max() == 2


def test_the_model_of_a_result_is_saved_and_fitted_again(frame):
    with quietly():
        results = isoate.match("t ~ x + age", frame, method="nearest").effect("y", n_boot=0)
        saved = pickle.dumps(results.model, protocol=0)
        # Release 0.4 named the class by this module.
        old = saved.replace(type(results.model).__module__.encode(), b"isoate.comparison._pairs")
        assert old != saved
        assert_same(pickle.loads(old).fit(n_boot=0), results)
