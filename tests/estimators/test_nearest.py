"""Abadie and Imbens's covariance, with the matches in a dense matrix."""

from types import SimpleNamespace as Stub

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._estimators.distance import nearest
from isoate._estimators.distance.matches import match
from tests.small import small_data


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_covariance_is_abadie_and_imbenss(monkeypatch, estimand):
    data, y = small_data(30, weighted=False)
    rng = np.random.default_rng(1)
    scores, variances = rng.uniform(0.1, 0.9, (2, 30))
    d, c, root = rng.normal(size=(3, 2, 2))
    local = Stub(variances=variances.copy, population=d.copy, imbalance=lambda _: d - c)
    monkeypatch.setattr(nearest, "LocalMoments", lambda *_: local)
    score = Stub(inverse_information=lambda _: 30 * root @ root.T)
    matches = match(data, y, scores, estimand, n_matches=3)
    known, estimated = nearest.abadie_imbens(data, y, score, matches, estimand)

    target = data.treated | (estimand == "ate")
    distances = np.abs(scores[:, None] - scores) + (data.treated[:, None] == data.treated)
    links = (distances.argsort().argsort() < 3) & target[:, None]
    found = nearest._matched_sets(matches).links
    assert sorted(found.T.tolist()) == np.argwhere(links).tolist()
    # An arm's imputed outcomes are A y. The noise of their total is that of A's column sums, of
    # which the spread of the imputed outcomes already holds the diagonal of A'A.
    imputers = [(links / 3 + np.eye(30))[target] * arm for arm in data.arms()]
    noise = [(a.sum(axis=0) ** 2 - np.diag(a.T @ a)) @ variances for a in imputers]
    size = target.sum()
    expected = np.cov([a @ y for a in imputers], ddof=0) / size + np.diag(noise) / size**2
    assert_allclose(known, expected)
    assert_allclose(estimated - known, np.inner(d @ root, d @ root) - np.inner(c @ root, c @ root))
