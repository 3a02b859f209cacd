"""The test of a ratio of two effects, against a search over its values."""

import numpy as np
import pytest

from isoate._inference.anderson_rubin import Quotient

GRID = np.linspace(-60, 60, 2401) + 0.0123


@pytest.mark.parametrize(
    ("itt", "first_stage", "n_pieces"),
    [(1.3, 0.7, 1), (1.3, -0.7, 1), (1.3, 0.2, 2), (0.3, 0.2, 1)],
)
def test_the_set_is_where_the_test_does_not_reject(itt, first_stage, n_pieces):
    covariance = np.array([[0.09, 0.02], [0.02, 0.04]])
    quotient = Quotient(itt, first_stage, 0.09, 0.02, 0.04)
    contrasts = np.array([np.ones_like(GRID), -GRID])
    z = [itt, first_stage] @ contrasts / np.sqrt(np.sum(contrasts * (covariance @ contrasts), 0))
    np.testing.assert_allclose([quotient.statistic(b) for b in GRID], z * np.sign(first_stage))
    pieces = quotient.pieces(1.96)
    is_inside = np.any([(low < GRID) & (high > GRID) for low, high in pieces], axis=0)
    assert len(pieces) == n_pieces and (is_inside == (np.abs(z) < 1.96)).all()
