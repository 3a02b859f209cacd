"""Overlap weights, trimming and exact strata."""

import numpy as np
import pandas as pd
import pytest

from isoate import DataError, FormulaError, LimitError, OptionError, OverlapError
from isoate.simulation import DESIGNS
from tests.support import BASIC, assert_same, fit, fit_arrays, said, warned

FORMULA = "y ~ w | x1 + x2 + x3"


@pytest.fixture(scope="module")
def steep():
    return DESIGNS["poor_overlap"].sample(1500, rng=0)


def block_average(data, blocks, tilt):
    table = data.groupby(blocks)["w"].agg(["mean", "size"])
    means = data.groupby([blocks, "w"])["y"].mean().unstack()
    return np.average((means[1] - means[0]).fillna(0), weights=table["size"] * tilt(table["mean"]))


def test_overlap_weights_need_no_merging(steep):
    results = fit(FORMULA, steep, estimand="ato", boundary=5, flexible=False)
    assert results.propensity.min() == 0 and not warned(results) & {"OverlapWarning"}
    assert results.params["ATO"] == pytest.approx(
        block_average(steep, results.blocks, lambda p: p * (1 - p))
    )


@pytest.mark.parametrize(
    ("estimand", "trim", "tilt"),
    [
        ("ate", 0.1, lambda p: p.between(0.1, 0.9)),
        ("ate", (0.2, 0.95), lambda p: p.between(0.2, 0.95)),
        ("att", 0.1, lambda p: p * (p <= 0.9)),
        ("atc", 0.1, lambda p: (1 - p) * (p >= 0.1)),
    ],
)
def test_trimming_leaves_out_blocks_and_says_so(steep, estimand, trim, tilt):
    results = fit(FORMULA, steep, estimand=estimand, trim=trim, boundary=5, flexible=False)
    assert results.params.iloc[0] == pytest.approx(block_average(steep, results.blocks, tilt))
    lost = steep["w"][results.matching_weights == 0]
    if estimand == "ate":
        assert results.n_trimmed == len(lost)
        assert f"Trimmed {lost.sum()} treated and {len(lost) - lost.sum()} control rows" in said(
            results
        )
    assert "OverlapWarning" not in warned(results)


def test_optimal_trimming_has_the_least_variance_of_all_thresholds(steep):
    results = fit(FORMULA, steep, trim="optimal")
    spread = (results.propensity * (1 - results.propensity)).to_numpy()
    variances = {
        a: (1 / spread[spread >= a]).sum() / (spread >= a).sum() ** 2 for a in set(spread) - {0}
    }
    assert results.n_trimmed == (spread < min(variances, key=variances.get)).sum() > 0


@pytest.mark.parametrize("trim", [0.5, -0.1, "best", (0.9, 0.1), (0.1, 0.5, 0.9), True])
def test_bad_trims(frame, trim):
    with pytest.raises(OptionError, match="trim"):
        fit(BASIC, frame, trim=trim)


def test_a_trim_that_leaves_nothing(frame):
    with pytest.raises(OverlapError, match="none stays"):
        fit(BASIC, frame, trim=(0.0, 0.01))


def test_exact_strata_are_matched_apart_with_their_own_end_size(frame):
    results = fit("y ~ t | x", frame, exact="g", flexible=False)
    parts = [fit("y ~ t | x", rows, flexible=False) for _, rows in frame.groupby("g")]
    assert results.params["ATE"] == pytest.approx(
        sum(p.params["ATE"] * p.nobs for p in parts) / 400
    )
    assert frame.groupby(results.blocks)["g"].nunique().max() == 1
    np.testing.assert_allclose(
        results.balance().filter(like="g[", axis=0)["smd_after"], [0] * 3, atol=1e-12
    )
    assert results.predict(frame).equals(results.propensity)
    assert_same(results, fit_arrays(frame.y, frame.t, frame.x, exact=frame.g, flexible=False))
    with pytest.raises(DataError, match="exact strata of the fit"):
        results.predict(frame.assign(g="new"))


def test_a_stratum_with_one_arm_leaves_the_target(frame):
    frame["site"] = np.where((frame.index < 30) & (frame.t == 1), "lone", "rest")
    results = fit(BASIC, frame, exact=["site"])
    (warning,) = (each for each in results.warnings if "site=lone" in str(each))
    assert results.n_trimmed == (frame.site == "lone").sum() and "Left out" in str(warning)
    assert (results.matching_weights[frame.site == "lone"] == 0).all()
    assert fit(BASIC, frame, exact="site", estimand="atc").n_trimmed == 0
    with pytest.raises(OverlapError, match="no_overlap='raise'"):
        fit(BASIC, frame, exact="site", no_overlap="raise")


@pytest.mark.parametrize(
    ("exact", "error"),
    [("x", LimitError), ("gg", FormulaError), ("t", FormulaError), ([], OptionError)],
)
def test_bad_strata(frame, exact, error):
    with pytest.raises(error):
        fit("y ~ t | age", frame, exact=exact)


def test_missing_indicators_equal_filling_by_hand(frame):
    frame["level"] = frame["school"] % 3
    holed = frame.assign(
        x=frame.x.mask(frame.index % 7 == 0),
        g=frame.g.mask(frame.index % 9 == 0),
        level=frame.level.mask(frame.index % 11 == 0),
    )
    holed.loc[1, "t"] = np.nan
    before = holed.copy()
    results = fit(BASIC + " + C(level)", holed, missing="indicator", flexible=False)
    by_hand = holed.assign(
        x=holed.x.fillna(5),
        gap=holed.x.isna(),
        g=holed.g.fillna("none"),
        level=holed.level.fillna(9),
    )
    assert_same(results, fit(BASIC + " + gap + C(level)", by_hand, flexible=False), 1e-7)
    assert (
        results.nobs == 399
        and "Kept rows with missing covariates (x: 58, g: 45, level: 37)" in said(results)
    )
    assert results.predict(holed.drop(1)).equals(results.propensity)
    arrays = fit_arrays(
        holed.y, holed.t, holed[["x", "age"]].to_numpy(), missing="indicator", flexible=True
    )
    assert arrays.model.exog_names == ["x1", "x2", "x1_missing"]
    pd.testing.assert_frame_equal(holed, before)
