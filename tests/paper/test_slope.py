"""The slope of the score in the term A assumes no link."""

from types import SimpleNamespace

import numpy as np
import pytest

from isoate._data.sample import EstimationData
from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions
from isoate._paper.slope import score_slopes, slopes_at_borders
from tests.studies import links


@pytest.mark.parametrize("link", links.LINKS)
def test_the_slope_tends_to_the_links_derivative(link):
    rng, n = np.random.default_rng(0), 400_000
    u, function = rng.uniform(-2, 2, n), links.LINKS[link]
    data = EstimationData(rng.random(n) < function(u), u[None], only_covariate=u)
    match = find_match(data, MatchOptions())
    blocks = match.block_of_row
    sizes = np.bincount(blocks)
    found = score_slopes(match, np.bincount(blocks, u) / sizes)
    derivative = np.bincount(blocks, function(u + 1e-6) - function(u)) * 1e6 / sizes
    assert sizes @ np.abs(found - derivative) < 0.3 * sizes @ derivative


@pytest.mark.parametrize("link", ["Steep in the middle", "Steep at both ends"])
def test_the_analytic_error_is_the_true_spread_under_a_link_that_is_no_logit(link):
    effects, errors, slopes, slope_errors = np.transpose(
        [links.estimates(link, "v u²", seed) for seed in range(600)]
    )
    # The spread of 600 estimates has a relative error of 0.03.
    assert errors.mean() / effects.std() == pytest.approx(1, abs=0.1)
    assert np.mean(np.abs(slopes) < 1.96 * slope_errors) > 0.95 - 3 * 0.009


def test_a_slope_counts_by_the_borders_that_its_block_has():
    match = SimpleNamespace(blocks=SimpleNamespace(strata=np.array([0, 0, 0, 1, 2, 2])))
    found = slopes_at_borders(match, np.array([3.0, 5, 6, 7, 9, 12]))
    np.testing.assert_allclose(found, [2, 5, 4, 0, 6, 8])
