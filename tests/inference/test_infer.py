"""The inference step on given influence values, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest

from isoate._data.sample import Rows, Units
from isoate._inference import covariance
from isoate._inference.averages import Averages
from isoate._inference.bootstrap import chosen_units, resample
from isoate._inference.covariance import Influence, unit_covariance
from isoate._inference.estimate_set import EstimateSet, Imputations, Label
from isoate._inference.infer import infer
from isoate._inference.options import QUIET
from isoate._inference.pooling import d1_test, pooled, pooled_points
from isoate._inference.statistic import Stack, Statistic
from isoate._inference.units import Assignment, df_of_long_tails
from tests.support import fit

N = 2000
BIAS = np.array([[0.03, -0.02]])


def statistic(rows, value, **more):
    """Return an effect on some rows, and its two kinds of term on all N."""
    terms = np.random.default_rng(len(rows)).normal(size=(2, 1, len(rows))) * [[[1]], [[0.3]]]
    terms[0] -= terms[0].mean()
    treated = np.arange(len(rows)) % 2 == 0
    influence = Influence.of_effects(*terms, np.ones(len(rows)), Assignment(treated))
    dense = np.zeros((2, N))
    dense[:, rows] = terms[:, 0] / len(rows)
    given = np.array([value]), Rows(np.arange(N), rows), Units(len(rows))
    return Statistic(*given, replace(influence, biases=BIAS), **more), dense


@pytest.fixture(params=[0.0, 1.0], ids=["dense", "sparse"])
def stacked(request, monkeypatch):
    """Two overlapping matches, of which the first has two statistics."""
    monkeypatch.setattr(covariance, "SPARSE_SHARE", request.param)
    spans = np.arange(1500), np.arange(1500), np.arange(900, N)
    pairs = [statistic(rows, at + 1.0, match="aab"[at]) for at, rows in enumerate(spans)]
    statistics, terms = zip(*pairs, strict=True)
    values, corrections = np.swapaxes(terms, 0, 1)
    shared = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]]) * np.sum(BIAS**2)
    stack = Stack.of(statistics, lambda rows: Units(len(rows)))
    return stack, values @ values.T + shared, corrections @ corrections.T


def test_only_the_statistics_of_one_match_share_a_bias(stacked):
    stack, drawn, corrections = stacked
    np.testing.assert_allclose(infer(stack, None).covariance, drawn + corrections)
    found = infer(stack, resample(stack, replace(QUIET, n_boot=1000))).draws
    # A variance from 1,000 draws is good to 4.5%.
    np.testing.assert_allclose(np.cov(found.T), drawn, atol=0.15 * drawn.max())
    np.testing.assert_allclose(found.mean(axis=0), [1, 2, 3], atol=0.01)


def test_averages_have_the_covariance_of_the_delta_method(stacked):
    stack, drawn, corrections = stacked
    weights = np.array([[0.2, 0.5, 0.3], [0.0, -2.0, 0.7]])
    found = infer(stack, None, Averages([Label("")] * 2, lambda x: x @ weights.T, weights))
    np.testing.assert_allclose(found.covariance, weights @ (drawn + corrections) @ weights.T)
    np.testing.assert_allclose(found.values, [2.1, -1.9])


SURVEY = Units(7, np.arange(21) % 7, np.array([0, 0, 0, 1, 1, 1, 1]))


def test_a_surveys_variance_and_its_rescaled_draws():
    values = np.random.default_rng(1).normal(size=21)
    totals = np.bincount(SURVEY.of_row, values)
    expected = 3 * totals[:3].var(ddof=1) + 4 * totals[3:].var(ddof=1)
    assert unit_covariance(values[None], np.ones((1, 21)), SURVEY)[0, 0] == pytest.approx(expected)
    rng = np.random.default_rng(2)
    drawn = [np.multiply(*chosen_units(SURVEY, rng)) @ totals for _ in range(3000)]
    assert np.var(drawn) == pytest.approx(expected, rel=0.1)  # four Monte Carlo errors


def test_a_two_way_covariance_is_raised_only_where_it_is_under_its_floor():
    root = np.array([[3.0, 0.0], [4.0, 5.0]])
    totals = [root * np.sqrt(each) for each in ([0.7, 2.0], [0.5, 1.0], [1.0, 1.0])]
    found = covariance._signed_sum(totals, [(1, None), (1, None), (-1, None)])
    np.testing.assert_allclose(found, root @ np.diag([0.5, 2.0]) @ root.T)


def test_a_few_large_terms_leave_few_degrees_of_freedom():
    terms = np.array([[3.0, -2.0, 0, 0, 0]])
    assert df_of_long_tails(terms, Units(5))[0] == pytest.approx(2 * 13**2 / 97)


@pytest.mark.parametrize("complete", [None, 17.0])
def test_pooling_gives_rubins_and_barnard_and_rubins_figures(complete):
    values, variances = np.array([1.0, 1.6, 0.7, 1.3]), np.array([0.2, 0.3, 0.25, 0.4])
    sets = [
        EstimateSet((Label(""),), np.array([x]), np.array([[v]]), np.array([np.inf]))
        for x, v in zip(values, variances, strict=True)
    ]
    found, missing = pooled(sets, complete)
    r = 1.25 * values.var(ddof=1) / variances.mean()
    df = rubins = 3 * (1 + 1 / r) ** 2
    if complete:
        df = 1 / (1 / rubins + (1 + r) / (17 * 18 / 20))
    assert (found.df[0], missing[0]) == pytest.approx((df, (r + 2 / (df + 3)) / (r + 1)))
    error = np.sqrt(variances.mean() * (1 + r))
    points = pooled_points(values[:, None], np.sqrt(variances)[:, None])
    np.testing.assert_allclose(np.ravel(points), [values.mean(), error, rubins])


@pytest.mark.parametrize(
    ("count", "df"), [(6, 4 + 6 * (1 + 0.8 / 0.3) ** 2), (3, 3 * (13 / 3) ** 2)]
)
def test_d1_is_that_of_li_raghunathan_and_rubin(count, df):
    imputations = Imputations(count, np.diag([0.4, 2.0]), np.inf)
    found = d1_test(np.array([3.0, 5.0]), np.diag([2.0, 5.0]), imputations)
    assert found == pytest.approx((9.5 / 2 / 1.3, df))


def test_the_raw_gap_is_welchs_and_is_drawn_on_the_fits_resamples(frame):
    model = fit("y ~ t | 1", frame).model
    found = model.fit(n_boot=5, rng=3).decomposition()
    arms = frame.groupby("t").y
    assert found.params["Raw"] == pytest.approx(arms.mean().diff()[1])
    assert found.bse["Raw"] == pytest.approx(np.sqrt((arms.var() / arms.size()).sum()))
    np.testing.assert_allclose(found.bootstrap_draws["Raw"], found.bootstrap_draws["ATE"])
