"""One weight for each row, from the matches of several subgroups."""

import numpy as np
import pytest

import isoate


@pytest.mark.usefixtures("without_warnings")
def test_under_the_att_a_subgroup_counts_by_its_treated_rows():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 600))
    group = np.arange(600) % 2
    rows = {"x": x, "y": y, "g": group, "t": rng.random(600) < 0.2 + 0.4 * group}
    matched = isoate.match("t ~ x", rows, estimand="att", flexible=False)
    found = matched.effects("y", by="g", n_boot=0).matched_data()
    totals = found.groupby(["t", "g"])["matching_weights"].sum().unstack()
    sizes = np.bincount(group, rows["t"])
    np.testing.assert_allclose(totals[1] / totals[0], sizes[1] / sizes[0])
    np.testing.assert_allclose(totals.sum(axis=1), 600)
