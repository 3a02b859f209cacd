"""Frames that change after a match, and fits that should not be pooled as they are."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import isoate
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.few_events import EventCount
from isoate._inference.pooling import pooled, pooled_points

pytestmark = pytest.mark.usefixtures("without_warnings")


def effect(data, formula="t ~ x", **options):
    return isoate.match(formula, data, **options).effect("y", n_boot=0)


def test_a_match_answers_from_the_data_as_they_were(data):
    before, matched = effect(data.copy()).params, isoate.match("t ~ x", data)
    data.loc[data.t == 1, "y"] += 100
    data["later"] = data.y
    pd.testing.assert_series_equal(matched.effect("y", n_boot=0).params, before)
    with pytest.raises(isoate.IsoateError, match="(?i)match again"):
        matched.effect("later", n_boot=0)


@pytest.mark.parametrize(
    ("other", "word"),
    [
        (lambda d: effect(d[:500]), "rows"),
        (lambda d: effect(d, "t ~ z"), "covariates"),
        (lambda d: effect(d, trim=0.3), "trim"),
        (lambda d: effect(d, boundary=30), "boundary"),
        (lambda d: effect(d.assign(t=d.t.to_numpy()[::-1])), "other rows"),
    ],
)
def test_unlike_analyses_are_named(data, other, word):
    (warning,) = isoate.pool([effect(data), other(data)]).warnings
    assert word in str(warning).lower()


def test_the_order_of_terms_is_no_difference_and_the_regressors_are(data):
    other = data.assign(y=data.y + 0.1 * data.t)
    assert not isoate.pool([effect(data, "t ~ x + z"), effect(other, "t ~ z+x")]).warnings
    (warning,) = isoate.pool([effect(data, adjust="x"), effect(other, adjust="z")]).warnings
    assert "regressors" in str(warning)


def test_identical_fits_warn_and_have_infinite_df(data):
    pooled = isoate.pool([effect(data)] * 10)
    assert np.isinf(pooled.df).all() and len(pooled.warnings) == 1


def test_a_pooled_joint_test_is_d1(data):
    rng, is_gap, fits = np.random.default_rng(1), data.index % 3 == 0, []
    for _ in range(5):
        y = data.y.mask(is_gap, data.t + data.x + rng.normal(size=len(data)))
        fits.append(isoate.match("t ~ x", data.assign(y=y)).effects("y", by="g", n_boot=0))
    # Li, Raghunathan and Rubin (1991).
    contrasts = np.eye(4)[1:] - np.eye(4)[0]
    values = np.array([contrasts @ fit.params for fit in fits])
    within = np.mean([contrasts @ fit.cov_params().to_numpy() @ contrasts.T for fit in fits], 0)
    increase = 1.2 * np.trace(np.cov(values.T) @ np.linalg.inv(within)) / 3
    statistic = values.mean(0) @ np.linalg.solve((1 + increase) * within, values.mean(0)) / 3
    df = 4 + 8 * (1 + (1 - 2 / 12) / increase) ** 2
    # The subgroups' own degrees of freedom limit it too, as in Barnard and Rubin's rule.
    complete = min(fit.df.min() for fit in fits)
    df = 1 / (1 / df + (complete + 3) * (1 + increase) / ((complete + 1) * complete))
    assert isoate.pool(fits).test_equal().pvalue == pytest.approx(stats.f.sf(statistic, 3, df))


def test_one_undefined_ratio_spoils_only_its_row(data):
    data = data.assign(years=data.years + data.t)
    fits = [
        isoate.match("t ~ x", data.assign(x=data.x + shift * data.z)).survival(
            "years", "dead", at=[0.5, 3], n_boot=20, rng=1
        )
        for shift in (0, 0.2)
    ]
    params = isoate.pool(fits).params
    assert list(params.index[params.isna()]) == ["RR(0.5)"]


def test_the_points_of_a_curve_follow_rubins_rules():
    # Within 1, between 4, and so 1 + (4 / 3) 4 in all.
    mean, error, df = pooled_points(np.array([[1.0], [3.0], [5.0]]), np.ones((3, 1)))
    np.testing.assert_allclose([*mean, *error**2, *df], [3, 19 / 3, 2 * (19 / 16) ** 2])


def test_few_events_count_for_less_by_the_information_that_is_missing():
    def risk(events):
        label = Label("POM1", "mean").shaped(counts=(EventCount(events, 100.0),))
        return EstimateSet(
            (label,), np.array([events / 100]), np.array([[3e-4]]), np.full(1, np.inf)
        )

    # Between the two, the variance is 1.5 * 2e-4: half of the whole.
    (count,) = pooled([risk(2.0), risk(4.0)], None)[0].labels[0].shape.counts
    np.testing.assert_allclose(count[:2], [1.5, 50])
