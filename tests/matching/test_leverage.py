import numpy as np
import pytest

from isoate._data.sample import EstimationData
from isoate._matching.blocks import find_match
from isoate._matching.leverage import leverage_correction
from isoate._matching.options import MatchOptions
from isoate._paper.estimate import BlockFit
from tests import slow
from tests.small import weights_of

STRATA = np.repeat([0, 1, 2], [4, 7, 5])
Y, V = np.random.default_rng(0).uniform(0.5, 3, (2, 16))


def corrections(treated, weights=None):
    data = EstimationData(treated, np.empty((0, 16)), exact=STRATA, weights=weights)
    match = find_match(data, MatchOptions())
    return match, leverage_correction(BlockFit(match, Y))(slice(None))


@pytest.mark.parametrize("weights", [None, V / V.mean()])
def test_a_row_alone_in_its_block_arm_takes_the_variance_of_its_arm(weights):
    treated = np.isin(np.arange(16), [0, 4, 5, 6, 11, 12])
    match, found = corrections(treated, weights)
    v = weights_of(match.data)
    _, variance, terms = slow.effect_and_variance(Y, treated, Y[:, None], Y, STRATA, v, "ate")
    assert np.sum(found**2) == pytest.approx(16**2 * variance - np.sum((v * terms.sum(1)) ** 2))


def test_an_arm_with_no_residual_takes_the_variance_of_its_outcome():
    treated = np.isin(np.arange(16), [0, 4, 11])
    _, found = corrections(treated)
    assert np.sum(found[1] ** 2) == pytest.approx((4**2 + 7**2 + 5**2) * Y[treated].var(ddof=1))
