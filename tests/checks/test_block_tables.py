import numpy as np
import pytest

import isoate
from isoate._checks.block_tables import block_table
from isoate._inference.metadata import known
from isoate._records.rows import BlockArrays, OutcomeArrays
from tests.small import arrays_of, dummies, residuals_on, sample_of, small_data
from tests.support import fit, quietly


@pytest.mark.parametrize("clusters", [None, np.arange(60) // 4])
def test_a_blocks_error_is_hc2_and_a_lone_row_takes_its_arms_variance(clusters):
    data, y = small_data(60)
    w, v, blocks = data.treated, data.weights, np.arange(60) % 2
    lone = w.argmax()
    blocks[[lone, *np.flatnonzero(~w)[:5]]] = 2
    cells = dummies(2 * blocks + w)
    e, h = residuals_on(cells, y, v), v / (cells @ v @ cells)
    means = (cells @ (v * y) / (cells @ v)).reshape(3, 2)
    outcome = OutcomeArrays(y, dict, residuals=known(e), block_means=known(means))
    fields = {"outcome": outcome, "blocks": BlockArrays(known(blocks), known(y), np.ones(3))}
    table = block_table(arrays_of(sample_of(data, groups=clusters), None, None, **fields))
    others = np.arange(60) != lone
    variances = e**2 / np.where(others, 1 - h, 1)
    variances[lone] = variances[w & others].mean()
    for block, own in enumerate(dummies(blocks)):
        expected = own @ (h**2 * variances)
        if clusters is not None:
            terms = own * h * e * (2 * w - 1)
            expected += 15 / 14 * np.sum((dummies(clusters) @ terms) ** 2) - terms @ terms
        assert table["std_err"][block] ** 2 == pytest.approx(expected)
        assert table["score"][block] == pytest.approx(np.average(w, weights=own * v))


def test_the_smaller_arm_rule_is_the_papers_on_twice_that_arm():
    x = np.linspace(0, 1, 1000)
    treated = np.arange(1000) % 125 < 4  # 32 rows, and 64 ** (2 / 3) is 16
    with quietly():
        model = isoate.IsotonicMatching(x**2, treated, x, boundary="smaller-arm")
        table = model.fit(n_boot=0, checks=False).boundary_sensitivity()
    assert table.loc["smaller-arm", "end_size"] == 16


def test_the_papers_end_size_gives_the_fits_own_estimate(frame):
    results = fit("y ~ t | x", frame, flexible=False)
    own = results.boundary_sensitivity().loc["N^(2/3)", ["estimate", "std_err"]]
    np.testing.assert_allclose(own, [results.params["ATE"], results.bse["ATE"]])
