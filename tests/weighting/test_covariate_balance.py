"""A match's own weights balance the covariates, but not at any cost."""

import numpy as np
import pandas as pd
import patsy
import pytest
from scipy.special import expit

import isoate
from isoate._calibration.tilt import Tilt
from isoate._calibration.tuning import COLUMN_RIDGE
from isoate._checks.balance import standardised_differences
from tests.support import fit, quietly, small_frame, warned


@pytest.fixture(scope="module")
def firms():
    """Small exact strata, where block weights alone leave size far from balanced. No effect."""
    rng, n = np.random.default_rng(0), 3000
    data = pd.DataFrame(rng.normal(size=(n, 2)), columns=["size", "debt"])
    data["cell"] = np.arange(n) // 30
    data["w"] = 1 * (rng.random(n) < expit(0.5 * data["size"] + 0.4 * data["debt"] ** 2 - 1.2))
    data["y"] = data["size"] + rng.normal(size=100)[data["cell"]] + rng.normal(size=n)
    return data.assign(v=rng.uniform(0.5, 2, n))


def gap(rows, weights, values="y"):
    values, is_treated = rows[values] if isinstance(values, str) else values, rows["w"] == 1
    control, treated = (
        np.average(values[own], 0, weights[own]) for own in (~is_treated, is_treated)
    )
    return treated - control


@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize("options", [{}, {"exact": "cell"}, {"weights": "v", "trim": 0.15}])
def test_the_weights_balance_columns_and_terms_and_keep_the_blocks(firms, estimand, options):
    with quietly():
        matched = isoate.match(
            "w ~ size + debt", firms, flexible=True, estimand=estimand, **options
        )
    weights = matched.matching_weights
    assert matched.balance()["smd_after"].abs().max() < 0.05
    terms = np.asarray(patsy.dmatrix(" + ".join(["0", *matched.score_terms]), firms))
    assert terms.size and np.abs(gap(firms, weights, terms) / terms.std(axis=0)).max() < 0.05
    shares = matched.block_table()["target_share"]
    assert ((weights > 0) == (shares[matched.blocks] > 0).to_numpy()).all() and weights.min() >= 0
    for arm in (0, 1):
        totals = (weights * (firms["w"] == arm)).groupby(matched.blocks).sum()
        np.testing.assert_allclose(totals, shares * matched.nobs, atol=1e-8)


def test_every_question_agrees_within_small_strata(firms):
    with quietly():
        matched = isoate.match(
            "w ~ size + debt", firms, flexible=True, estimand="att", exact="cell"
        )
        effect = matched.effect("y", n_boot=0)
        drawn = matched.bootstrap(
            lambda rows, weights: {"y": gap(rows, weights), "size": gap(rows, weights, "size")},
            n_boot=10,
            rng=0,
        )
        median = matched.quantiles("y", 0.5, n_boot=0)
    error, rows = effect.bse["ATT"], effect.matched_data()
    assert abs(effect.params["ATT"]) < 3 * error and abs(median.params.iloc[0]) < 5 * error
    assert gap(rows, matched.matching_weights) == pytest.approx(effect.params["ATT"], abs=error / 2)
    assert gap(rows, rows["matching_weights"]) == pytest.approx(effect.params["ATT"])
    assert drawn.bootstrap_draws["size"].abs().max() < 0.05  # each draw tilts again


def test_where_no_weights_can_balance_they_stay_spread_and_a_check_speaks():
    data = small_frame(1000)
    data["rich"] = 1 * ((data["t"] == 1) & (data.index % 5 == 0))
    results = fit("y ~ t | x + age + rich", data, flexible=True, estimand="att")
    assert results.overlap().loc["control", "effective_n"] > 30
    assert results.balance().loc["rich", "smd_after"] > 0.25 and "OverlapWarning" in warned(results)


def test_the_tilt_is_tightened_only_where_a_column_is_left_out_of_balance():
    def largest_differences(n, k):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(n, k))
        data = pd.DataFrame(x).add_prefix("x").assign(w=rng.logistic(size=n) < x[:, 0] - 1.5)
        with quietly():
            matched = isoate.match("w ~ " + " + ".join(data.columns[:k]), data)
            weighting = matched._study.weighting()
        first = Tilt(np.empty((2, 0, n)), np.full((2, k), COLUMN_RIDGE), keeps_blocks=True)
        weights = first(weighting.before_calibration().starting_weights())
        before = standardised_differences(weighting.sample, weights, "ate")
        return np.abs(before).max(), matched.balance()["smd_after"].abs().max()

    first, last = largest_differences(3000, 3)
    assert first == pytest.approx(last, rel=1e-3) and last > 1e-4
    first, last = largest_differences(150, 5)
    assert first > 0.05 > last


def test_the_scores_terms_are_balanced_only_while_half_the_effective_size_remains():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 2)), columns=["a", "b"])
    data["w"] = 1 * (rng.logistic(size=3000) < 0.3 * data.a + 3 * (data.b**2 - 1))
    with quietly():
        matched, paper = (isoate.match("w ~ a + b", data, flexible=each) for each in (True, False))
    sizes = matched.overlap()["effective_n"] / paper.overlap()["effective_n"]
    assert 0.48 < sizes.min() < 0.9
    assert abs(gap(data, matched.matching_weights, data.b**2)) < gap(
        data, paper.matching_weights, data.b**2
    )
    assert matched.balance()["smd_after"].abs().max() < 0.05
