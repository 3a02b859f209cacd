"""The LATE as a ratio of two effects."""

import numpy as np
import pytest

import isoate


@pytest.mark.usefixtures("without_warnings")
def test_the_late_has_the_delta_methods_covariance():
    rng = np.random.default_rng(0)
    x, confounder, noise = rng.normal(size=(3, 400))
    offer = rng.random(400) < 0.5
    took = confounder + 1.5 * offer > 0.7
    rows = {"x": x, "offer": offer, "took": took, "y": 3 * took + confounder + noise}
    late = isoate.LATE("y ~ took | x", rows, instrument="offer", flexible=False).fit(n_boot=0)
    ratio, _, first_stage = late.params
    covariance = late.cov_params().to_numpy()
    gradient = np.array([1, -ratio]) / first_stage
    assert covariance[0, 0] == pytest.approx(gradient @ covariance[1:, 1:] @ gradient)
