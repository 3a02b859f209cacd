"""A transfer balances what it should, and its influence values are derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from isoate._data import stand_ins
from isoate._data.stand_ins import StandIns, Transfer
from tests.small import dummies

N = 60


def transfer(takers, givers, keeps_own, seed):
    rng, count = np.random.default_rng(seed), len(takers) + len(givers)
    columns = np.vstack([np.ones(count), rng.normal(size=(2, count))])
    ridges = np.array([0.0, 1.0, 15.0])
    return Transfer(takers, givers, columns, np.arange(count) % 3, ridges, keeps_own, np.zeros(6))


def chain(weights):
    """Rows 45 on are a target, and rows 30 to 44 then lack an outcome."""
    rows = np.arange(N)
    first = transfer(rows[:45], rows[45:], False, 0).fitted(weights)
    second = transfer(rows[:30], rows[30:45], True, 1).fitted(first(weights))
    return StandIns(None, None, rows < 0, None, weights, rows[:30], [first, second])


@pytest.mark.parametrize("keeps_own", [False, True])
def test_a_transfer_minimises_its_loss(keeps_own):
    weights = np.random.default_rng(2).uniform(0.5, 2, N)
    own = transfer(np.arange(40), np.arange(40, N), keeps_own, 0)
    design = np.vstack([own.columns, np.eye(3)[own.strata].T])
    ridges = np.append(own.ridges, [0.1] * 3)

    def loss(at):
        index = at @ design
        return weights[:40] @ np.exp(index[:40]) - weights[40:] @ index[40:] + ridges @ at**2 / 2

    odds = np.exp(minimize(loss, np.zeros(6), tol=1e-12).x @ design[:, :40])
    after = own.fitted(weights)(weights)
    np.testing.assert_allclose(after[:40], weights[:40] * (keeps_own + odds), rtol=1e-4)
    assert not after[40:].any()


def test_influence_values_are_derivatives_by_the_populations_weights(monkeypatch):
    monkeypatch.setattr(
        stand_ins._Hessian, "leverages", lambda self: np.zeros((2, len(self._gains)))
    )
    rng = np.random.default_rng(3)
    weights, outcome = rng.uniform(0.5, 2, N), rng.normal(size=30)

    def total(own):
        return chain(own).sample_weights @ outcome

    slow = [(total(weights + h) - total(weights - h)) / 2e-5 for h in 1e-5 * np.eye(N)]
    fitted = chain(weights)
    (found,) = fitted.influence((fitted.sample_weights * outcome)[None])
    np.testing.assert_allclose(found / weights, slow, atol=1e-5)


def test_a_draw_solves_again():
    rng = np.random.default_rng(4)
    weights, counts = rng.uniform(0.5, 2, N), 1.0 * rng.poisson(1.5, N)
    fitted = chain(weights)
    drawn = fitted.in_a_draw(counts)[:30] * fitted.sample_weights
    np.testing.assert_allclose(drawn, chain(weights * counts).sample_weights, rtol=0.01)
    with_no_giver = replace(fitted, transfers=fitted.transfers[:1]).in_a_draw(np.arange(N) < 45)
    assert np.isfinite(with_no_giver).all()


@pytest.mark.parametrize("keeps_own", [False, True])
def test_a_transfer_is_the_dense_raking_step_and_so_is_its_chain_rule(keeps_own):
    rng, strata = np.random.default_rng(0), np.arange(40) % 3
    z, (u, d) = np.vstack([np.ones(40), rng.normal(size=(2, 40))]), rng.uniform(0.5, 3, (2, 40))
    takers, givers, ridges = np.arange(25), np.arange(25, 40), np.array([0.2, 2, 3, 0.1, 0.1, 0.1])
    transfer = Transfer(takers, givers, z, strata, ridges[:3], keeps_own, np.zeros(6)).fitted(u)
    design = np.vstack([z, dummies(strata)])
    own, odds = design[:, takers], np.exp(transfer.coefficients @ design[:, takers])
    gains = u[takers] * odds
    gaps = design[:, givers] @ u[givers] - own @ gains
    np.testing.assert_allclose(gaps, ridges * transfer.coefficients, atol=1e-8)
    np.testing.assert_allclose(transfer(u), [*(gains + keeps_own * u[takers]), *[0] * 15])

    hat = design.T @ np.linalg.solve(own * gains @ own.T + np.diag(ridges), own * gains)
    g, on_stratum = hat @ d[takers], gains / (own[3:] @ gains + 0.1)[strata[takers]]
    residuals = (d - g)[takers] / np.sqrt((1 - np.diag(hat)) * (1 - on_stratum))
    expected = [*(keeps_own * d[takers] + odds * residuals), *g[givers]]
    np.testing.assert_allclose(transfer.chained(d[None], u)[0], expected, rtol=1e-6)
