import numpy as np
from numpy.testing import assert_allclose

from isoate._checks.characteristics import Groups


def test_a_groups_figures_are_those_of_its_rows_repeated_by_their_weights():
    rng = np.random.default_rng(0)
    x, treated, stages = rng.normal(size=40), np.arange(40) < 16, rng.integers(1, 5, (2, 40))
    groups = Groups(treated, tuple(0.3 * stages), "ate", copies=2)
    for at, counts in enumerate(each * arm for each in stages for arm in (treated, ~treated)):
        repeated, own = x.repeat(counts), counts > 0
        quartiles = np.quantile(repeated, [0.5, 0.25, 0.75], method="averaged_inverted_cdf")
        assert_allclose(groups.quartiles(x)[at], quartiles)
        events = np.sum(x[own] > 0) / 2 if at < 2 else np.nan
        assert_allclose(groups.shares(1.0 * (x > 0))[at], [events, 100 * np.mean(repeated > 0)])
        assert_allclose(
            groups.sizes()[at], np.array([own.sum(), len(repeated) ** 2 / (counts @ counts)]) / 2
        )
