from types import SimpleNamespace

import numpy as np

from isoate._designs.survival.censoring_checks import censoring_in_strata
from isoate._designs.survival.event_codes import CENSORED


def test_censoring_in_a_stratum_is_observed_over_nelson_aalens_expected():
    rng = np.random.default_rng(0)
    time, strata = rng.integers(1, 8, 40), rng.integers(3, size=40)
    treated, leaves = rng.random((2, 40)) < 0.4
    follow_up = SimpleNamespace(time=time, status=np.where(leaves, CENSORED, 1), entry=None)
    is_seen, expected = leaves.copy(), np.zeros(40)
    for arm in (treated, ~treated):
        is_seen &= ~(arm & (time == time[arm].max()))  # the end of follow-up is no censoring
        for at in time[arm & is_seen]:
            expected += (arm & (time >= at)) / np.sum(arm & (time >= at))
    found = censoring_in_strata(follow_up, treated, strata)
    for row, other in np.ndindex(40, 2):
        rows = (strata == strata[row]) & (treated == treated[row] ^ other) & (np.arange(40) != row)
        ratio = (is_seen[rows].sum() + 1) / (expected[rows].sum() + 1)
        np.testing.assert_allclose(np.exp(found[other, row]), ratio)
