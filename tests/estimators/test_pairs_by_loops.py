"""Greedy matching against a search, and the pairs' weights, influence values and draws."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

from isoate._calibration import tuning
from isoate._data.sample import Outcome
from isoate._estimators.distance import pairs
from tests.small import dummies, residuals_on, sample_of, small_data

N = 60
DATA, Y = small_data(N, 2)
SCORES = np.random.default_rng(1).uniform(0.1, 0.9, N)


def weighting(**options):
    sample = replace(sample_of(DATA), score=SCORES)
    return pairs.PairWeighting(sample, pairs.PairOptions(**options))


@pytest.mark.parametrize("estimand", ["att", "atc"])
@pytest.mark.parametrize("reuses", [False, True])
def test_the_partners_and_the_weights_are_those_of_a_search(estimand, reuses):
    index = logit(SCORES) * (1 if estimand == "att" else -1)
    seeks = DATA.treated == (estimand == "att")
    links = np.zeros((N, N))
    for _ in range(2):
        for row in sorted(np.flatnonzero(seeks), key=lambda at: -index[at]):
            taken = links[row] if reuses else links.sum(axis=0)
            distances = np.where(seeks | (taken > 0), np.inf, np.abs(index - index[row]))
            links[row, distances.argmin()] += distances.min() <= 0.15 * index.std(ddof=1)
    found = weighting(estimand=estimand, replace=reuses, ratio=2, caliper=0.15).arrays
    assert sorted(found.neighbours.links.T.tolist()) == np.argwhere(links).tolist()
    own = DATA.weights * links.any(axis=1)
    assert_allclose(
        found.weights(), N * (own + own / links.sum(axis=1).clip(1) @ links) / own.sum()
    )


def test_tied_partners_take_turns():
    rounds = pairs._rounds_with_replacement(np.full(3, 0.4), np.repeat([3, 0.5], [2, 5]), 1, 2)
    assert np.transpose(list(rounds)).tolist() == [[2, 3], [4, 5], [6, 2]]


def test_a_pairs_influence_is_its_difference_less_the_effect():
    found = weighting(caliper=0.3)
    seekers, partners = found.arrays.neighbours.links
    fit = found.fit_means(Outcome("y", Y))
    weights, gaps = DATA.weights[seekers], Y[seekers] - Y[partners]
    effect = np.average(gaps, weights=weights)
    terms, corrections = np.diff(fit.influence.terms(slice(None)), axis=1)[:, 0]
    assert np.diff(fit.means) == pytest.approx(effect)
    assert_allclose(terms[seekers], N * weights * (gaps - effect) / weights.sum())
    assert_allclose((terms**2 + corrections**2) / len(gaps), terms**2 / (len(gaps) - 1))


def test_a_draw_takes_whole_pairs_by_their_seekers_counts():
    found = weighting(caliper=0.3)
    seekers, partners = found.arrays.neighbours.links
    rng = np.random.default_rng(2)
    counts, scale = rng.integers(0, 4, N), rng.uniform(0.5, 2, N)
    drawn = pairs._drawn_sets(found._paired, found._leaders, DATA.resample(counts, scale))
    weights = (DATA.weights * counts * scale)[seekers]
    assert_allclose(drawn.means(Y), np.average([Y[partners], Y[seekers]], 1, weights))
    assert_allclose(drawn.data.arms() @ drawn.weights, drawn.data.counts.sum())


@pytest.mark.parametrize("estimand", ["att", "atc"])
def test_overlapping_sets_have_the_influence_of_a_regressions_residuals(estimand):
    found = weighting(estimand=estimand, replace=True, ratio=2)
    shared, weights = found._shared, found.arrays.weights()
    seek = shared.paired.seek
    own, others = weights * seek, weights * ~seek
    assert_allclose(shared.columns @ own, shared.columns @ others, atol=1e-9)
    spline = shared.columns[:-2]
    assert_allclose(spline @ own, 0, atol=1e-9)
    assert_allclose(np.cov(spline, aweights=own, ddof=0), np.eye(len(spline)), atol=1e-9)
    line = residuals_on(np.vstack([np.ones(N), spline]), logit(SCORES), own)
    assert_allclose(line[seek], 0, atol=1e-8)
    assert len(spline) == 3  # a line, and 0.7 times the cube root of about 30 sets, in knots
    assert shared.ridges[-1] / own[seek].mean() == pytest.approx(tuning.COLUMN_RIDGE)

    terms = found.fit_means(Outcome("y", Y)).influence.terms(slice(None))[0]
    fitted, mean = shared.fitted(Y), np.average(Y, weights=others)
    assert_allclose(terms[int(estimand == "atc")], own * (fitted - mean) + others * (Y - fitted))

    strata = np.arange(N) % 3
    design = np.vstack([shared.columns, dummies(strata)])
    gram = design * others @ design.T + np.diag([*shared.ridges, 0, 0, 0])
    expected = np.linalg.solve(gram, design @ (others * Y)) @ design
    assert_allclose(replace(shared, strata=strata).fitted(Y), expected)


def test_a_draws_partners_are_scaled_to_its_seekers_in_each_stratum(monkeypatch):
    monkeypatch.setattr(pairs, "Tilt", lambda *_, **__: lambda start: start.weights)
    strata = np.arange(N) % 3
    shared = replace(weighting(replace=True, ratio=2)._shared, strata=strata)
    counts = np.random.default_rng(2).integers(1, 4, N) * (DATA.treated | (strata > 0))
    drawn = shared.in_a_draw(DATA.resample(counts))
    totals = drawn.data.arms() * drawn.weights @ dummies(drawn.data.on_these_rows(strata)).T
    expected = np.bincount(strata, DATA.weights * counts * DATA.treated)
    assert_allclose(totals / drawn.data.n_rows, [expected / expected.sum()] * 2)
