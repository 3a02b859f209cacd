"""The updating formulas of the stepwise search, against refitting."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._calibration import stepwise, tuning
from isoate._calibration.terms import Atom, AtomGrid, Term, term_columns
from tests.calibration.dense import variables_of
from tests.small import residuals_on, small_data

RNG = np.random.default_rng(0)
COLUMNS = RNG.normal(size=(12, 80)) + RNG.normal(size=80)
X, CANDIDATES = COLUMNS[:4], COLUMNS[4:]
Y = np.linspace(0.6, 1.4, 12) * (-1) ** np.arange(12) @ COLUMNS + RNG.normal(size=80)


def least_squares(ridge=0.0):
    return stepwise.LeastSquares(X, Y, ridge, None, X[:2] @ X[:2].T)


def squares(*columns):
    return np.sum(residuals_on(np.vstack(columns), Y) ** 2)


def t_squares(columns):
    without = np.array([squares(np.delete(columns, at, 0)) for at in range(len(columns))])
    return (without / squares(columns) - 1) * (80 - len(columns))


def test_dropping_a_column_is_refitting_without_it():
    fit, kept = least_squares(), np.array([0, 2, 3])
    assert_allclose(fit.t_squares(), t_squares(X))
    fit.drop(1)
    assert_allclose(fit.t_squares()[kept] * fit.noise, t_squares(X[kept]) * squares(X[kept]) / 77)
    fit.keep(kept)
    assert_allclose(fit.t_squares(), t_squares(X[kept]))


def test_a_ridge_is_a_row_of_data_for_each_column():
    expected = residuals_on(np.hstack([X, 3 * np.eye(4)]), np.append(Y, np.zeros(4)))
    assert_allclose(least_squares(9.0).residuals, expected[:80])


def test_a_swap_gains_what_refitting_would():
    positions = np.arange(8) % 4
    after = [squares(np.delete(X, at, 0), z) for at, z in zip(positions, CANDIDATES, strict=True)]
    expected = 76 * (1 - np.array(after) / squares(X))
    assert_allclose(least_squares().swap_gains(CANDIDATES, positions), expected)


def test_additions_are_forward_selection_and_each_is_tested_on_its_own_scores(monkeypatch):
    tested, chosen = [], []
    monkeypatch.setattr(stepwise, "score_statistic", lambda u, _: tested.append(u) or np.inf)
    monkeypatch.setattr(stepwise, "design_effect", lambda u, _: tested.append(u) or 1.0)
    penalties = np.linspace(6, 3, 8)
    found = list(least_squares().additions(CANDIDATES, penalties, np.ones(8), None))
    while True:
        known = np.vstack([X, CANDIDATES[chosen]])
        gains = np.array([squares(known) - squares(known, z) for z in CANDIDATES]) * 76 / squares(X)
        best = (gains - penalties).argmax()
        if gains[best] < penalties[best]:
            break
        net = residuals_on(known, CANDIDATES[best])
        for columns in (known, np.vstack([known, net])):
            assert_allclose(tested.pop(0), net / np.linalg.norm(net) * residuals_on(columns, Y))
        chosen.append(best)
    assert found == chosen and 3 < len(chosen) < 8


@pytest.mark.parametrize("factor", [0.99, 1.01])
@pytest.mark.parametrize("limit", ["robust", "design effect"])
def test_a_term_enters_only_above_both_robust_limits(monkeypatch, factor, limit):
    gain = 76 * (1 - squares(X, CANDIDATES[7]) / squares(X))
    robust = tuning.ROBUST_SHARE * gain / 3 * factor if limit == "robust" else np.inf
    effect = 1.0 if limit == "robust" else 3 / factor
    monkeypatch.setattr(stepwise, "score_statistic", lambda *_: robust)
    monkeypatch.setattr(stepwise, "design_effect", lambda *_: effect)
    found = least_squares().additions(CANDIDATES[7:], np.array([gain / 3]), np.ones(1), None)
    assert list(found) == ([0] if factor > 1 else [])


LINE, HINGE = Atom(0, "line", 0.2), Atom(1, "rise", -0.3)


def search_with(terms, factor=0.75):
    data, y = small_data()
    fixed, variables = np.vstack([np.ones(150), data.covariates]), variables_of(data.covariates)
    model = stepwise.SearchModel(
        fixed, lambda _: (y, data.weights), data.treated, None, factor, 0.8
    )
    search = stepwise.Search(model, variables, AtomGrid(variables))
    search.terms = list(terms)
    return search, data, y


def test_a_product_pays_for_the_choice_of_its_parent_too():
    terms = [Term((HINGE,)), Term((LINE, HINGE)), Term((LINE,), arm=0)]
    search, *_ = search_with(terms)
    choices = search._grid.n_choices * np.array([1, 5, 5])
    assert_allclose(search._penalties(terms), 0.75 * (2 + 2 * np.log(choices)))


@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_term_stays_while_its_weighted_t_square_is_above_its_limit(factor):
    search, data, y = search_with([Term((HINGE,), arm=0)])
    column, fixed = (data.covariates[1] + 0.3).clip(0) * ~data.treated, search._model.fixed
    assert_allclose(search._columns(search.terms)[0][0], (column - column.mean()) / column.std())
    short, long = (
        data.weights @ residuals_on(each, y, data.weights) ** 2
        for each in (fixed, np.vstack([fixed, column]))
    )
    limit = 0.8 * search._penalties(search.terms)[0] / 0.75
    search, *_ = search_with(search.terms, 145 * (short / long - 1) / limit / factor)
    search._pruned(search._fit())
    assert len(search.terms) == (factor > 1)


def test_the_screen_gives_each_products_gain_beside_its_parent(monkeypatch):
    monkeypatch.setattr(tuning, "TIE_BREAK", 0.0)
    search, data, _ = search_with([])
    fit, variables, parent = search._fit(), variables_of(data.covariates), Term((HINGE,))
    column = term_columns([parent], variables) * np.sqrt(data.weights)
    alone = np.sum(residuals_on(column, fit.residuals) ** 2)
    for atom, gain in zip(search._grid.atoms, search._screen(fit, [parent])[0], strict=True):
        both = np.vstack([column, column * atom.of(data.covariates[atom.variable])])
        expected = (alone - np.sum(residuals_on(both, fit.residuals) ** 2)) / fit.noise
        assert gain == pytest.approx(expected * (atom.variable != 1), rel=0.01, abs=0.01)


def test_pruning_drops_only_the_term_that_predicts_nothing():
    square = Term((Atom(0, "square", 0.0),))
    search, *_ = search_with([Term((HINGE,)), square])
    pruned = search._pruned(search._fit())
    assert search.terms == [square]
    assert_allclose(pruned.residuals, search._fit().residuals)


def stepped(term):
    """Search from one term, where the outcome steps up in both arms at the 60th of 150 values."""
    search, data, y = search_with([term])
    x = np.argsort(y).astype(float)
    y = 30 * (x > 59.5) + y + 90 * data.covariates.sum(axis=0) + 200
    model = replace(search._model, linearise=lambda _: (y, data.weights))
    search = stepwise.Search(model, variables_of([x]), AtomGrid(variables_of([x])))
    search.terms = [term]
    return search


def test_a_knot_moves_to_where_it_fits_and_a_term_extends_to_both_arms():
    right = Term((Atom(0, "above", 59.5),))
    search = stepped(Term((Atom(0, "above", 60.5),)))
    assert search._move_knots(search._fit(), 0.05) and search.terms == [right]
    search = stepped(right._replace(arm=1))
    search._share_between_arms(search._fit())
    assert search.terms == [right]


def test_of_two_equal_candidates_the_one_with_the_larger_tie_break_enters():
    twins = CANDIDATES[[7, 7]]
    assert list(least_squares().additions(twins, np.full(2, 2.0), np.array([1, 1.01]), None)) == [1]
