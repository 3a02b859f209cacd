"""The model of censoring, against a complementary log-log likelihood on person-times."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._designs.survival.censoring_model import CensoringModel
from tests.designs.derivatives import jacobian


@pytest.mark.parametrize("is_delayed", [False, True])
def test_the_fit_maximises_the_penalised_likelihood(is_delayed):
    rng = np.random.default_rng(0)
    time = np.repeat([2.0, 3, 5, 6, 8, 9], [6, 5, 7, 4, 5, 3])
    censored = np.isin(time, [2, 5, 8])
    x, weights = rng.normal(1, size=(2, 30)), rng.uniform(0.5, 3, 30)
    entry = time * rng.random(30) * is_delayed
    model = CensoringModel(time, censored, x, weights, 0.7, entry if is_delayed else None)
    x = x - x.mean(axis=1)[:, None]
    prior = 0.7 * np.average(weights, weights=weights)  # the ridge is in effective rows

    def likelihood(at):
        total = -prior * np.sum(at[:2] ** 2) / 2
        for when, log_jump in zip([2, 5, 8], at[2:], strict=True):
            stays = np.exp(-np.exp(log_jump + at[:2] @ x))
            chances = np.where(time == when, 1 - stays, stays)
            total += (weights * np.log(chances))[(entry < when) & (when <= time)].sum()
        return total

    jumps = np.diff(model.cumulative_hazard(np.array([2.0, 5, 8, 9])))
    fitted = np.append(model.coefficients, np.log(jumps))
    assert_allclose(jacobian(likelihood, fitted), 0, atol=1e-3)
    assert_allclose(model.hazard_at_entry(), (entry[:, None] >= [2, 5, 8]) @ jumps)

    # Off the maximum, the value and the step are the likelihood's and Newton's.
    off = fitted + rng.normal(0, 0.2, 5)
    assert model._set_parameters(off[:2], off[2:]) == pytest.approx(likelihood(off))
    gradient, step = model._newton_step()
    assert_allclose(gradient, jacobian(likelihood, off), atol=1e-6)
    hessian = jacobian(lambda at: jacobian(likelihood, at), off)
    assert_allclose(step, -np.linalg.solve(hessian, gradient), atol=1e-3)
