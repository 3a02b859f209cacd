"""Equation (17) and the score's slope, written out row by row."""

import numpy as np
import pytest
from scipy.special import expit

from isoate._data.sample import EstimationData, Outcome
from isoate._matching.blocks import find_match
from isoate._matching.influence import paper_fit
from isoate._matching.options import MatchOptions
from isoate._paper.estimate import influence_terms
from isoate._paper.slope import score_slopes


def matched(estimand):
    rng, n = np.random.default_rng(0), 600
    x = rng.normal(size=(3, n))
    x -= x.mean(axis=1, keepdims=True)
    w = rng.random(n) < expit(0.6 * x[0] - 0.4 * x[1])
    y = x[0] + x[2] * (1 + w) + rng.normal(size=n)
    match = find_match(EstimationData(w, x), MatchOptions(estimand))
    return y - y.mean(), w, x, match


def test_the_slope_is_a_central_difference_between_middle_ranks():
    match = matched("ate")[-1]
    sizes = match.weight.sum(axis=1)
    index = np.arange(len(sizes)) ** 2.0
    ranks = [sum(sizes[:k]) + sizes[k] / 2 for k in range(len(sizes))]
    for rank, slope in zip(ranks, score_slopes(match, index), strict=True):
        ends = rank + np.array([-1, 1]) * 600**0.8 / 4
        rise, run = (np.ptp(np.interp(ends, ranks, each)) for each in (match.score, index))
        assert slope == pytest.approx(rise / run)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_influence_terms_are_those_of_the_paper(estimand):
    y, w, x, match = matched(estimand)
    fit = paper_fit(match, y, adjust=False)
    found = influence_terms(match, fit, Outcome("y", y))
    block, alpha = match.block_of_row, match.blocks.index.direction
    p = np.array([w[block == k].mean() for k in block])
    mu0, mu1 = (np.array([y[(block == k) & (w == a)].mean() for k in block]) for a in (0, 1))
    if estimand == "ate":
        ipw = y * w / p - y * ~w / (1 - p)
        np.testing.assert_allclose(found["m"], ipw - ipw.mean(), atol=1e-10)
        np.testing.assert_allclose(found["M"], -(mu1 / p + mu0 / (1 - p)) * (w - p), atol=1e-10)
        d = w * (y - mu1) / p**2 + ~w * (y - mu0) / (1 - p) ** 2
    else:  # minus the derivative by p of the control's term, -e p / (1 - p)
        d = ~w * (y - mu0) / (1 - p) ** 2 / w.mean()

    r = np.array([x[:, i] - x[:, block == k].mean(axis=1) for i, k in enumerate(block)])
    along = r @ alpha
    r -= np.outer(along, along @ r / (along @ along))
    slope = score_slopes(match, np.bincount(block, alpha @ x) / np.bincount(block))[block]
    share = np.where((block == 0) | (block == block.max()), 2 / 3, 1)
    g, j = (share * slope * d) @ r, (r.T * slope) @ r
    expected = -(r @ np.linalg.pinv(j, 1e-10) @ g) * (w - p)
    np.testing.assert_allclose(found["A"], expected, atol=1e-8)


def test_m_and_big_m_grow_with_the_outcomes_level():
    y, w, _, match = matched("ate")
    fit, p = paper_fit(match, y, adjust=False), match.score[match.block_of_row]
    low, high = (influence_terms(match, fit, Outcome("y", y + level)) for level in (0, 7))
    np.testing.assert_allclose(high["m"] - low["m"], 7 * (w / p - ~w / (1 - p)))
