import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime
from scipy.special import expit

from isoate._paper import logit
from isoate._util.newton import minimise
from tests.small import small_data, whitened

DATA, _ = small_data()
WHITE = whitened(DATA.covariates, DATA.weights)
DESIGN, RIDGE = np.vstack([np.ones(150), WHITE]), np.array([0, 7.0, 7.0, 7.0])


def loss(at):
    index = at @ DESIGN
    return DATA.weights @ (np.logaddexp(0, index) - DATA.treated * index) + RIDGE @ at**2 / 2


def hessian(at):
    score = expit(at @ DESIGN)
    return DESIGN * DATA.weights * score * (1 - score) @ DESIGN.T + np.diag(RIDGE)


def test_the_fit_is_the_minimum_and_its_inverse_projects_out_the_slopes(monkeypatch):
    monkeypatch.setattr(logit, "RELATIVE_GAIN", 1e-16)
    fit = logit.ridge_logit(DATA, WHITE, 7.0)
    at = np.append(fit.intercept, fit.slopes)
    assert_allclose(approx_fprime(at, loss), 0, atol=1e-4)
    across = np.eye(3) - np.linalg.pinv(fit.slopes[None]) @ fit.slopes[None]
    expected = across @ np.linalg.inv(hessian(at))[1:, 1:] @ across
    assert_allclose(fit.inverse(np.eye(3)), expected, atol=1e-8)
    assert_allclose(fit.treated_totals, WHITE[:, DATA.treated] @ DATA.weights[DATA.treated])


def test_the_first_step_is_newtons_from_the_intercept_alone(monkeypatch):
    calls = []

    def recorded(evaluate, start, **options):
        calls.append((evaluate, start, *options["first"]))
        return minimise(evaluate, start, **options)

    monkeypatch.setattr(logit, "minimise", recorded)
    logit.ridge_logit(DATA, WHITE, 7.0)
    ((evaluate, start, value, step),) = calls
    assert expit(start[0]) == pytest.approx(np.average(DATA.treated, weights=DATA.weights))
    assert [value, evaluate(step)[0]] == pytest.approx([loss(start), loss(step)])
    assert_allclose(step, -np.linalg.solve(hessian(start), approx_fprime(start, loss)), atol=1e-5)
