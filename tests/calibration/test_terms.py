import numpy as np
import pytest
from numpy.testing import assert_allclose

from isoate._calibration import tuning
from isoate._calibration.terms import Atom, AtomGrid, Knots, Term, by_importance
from tests.calibration.dense import variables_of
from tests.small import small_data


@pytest.mark.parametrize("knot", [-2.0, 3.0])
@pytest.mark.parametrize(
    ("kind", "expected"),
    {
        "line": [-3, 0, 2], "square": [9, 0, 4], "cube": [-27, 0, 8], "above": [0, 0, 1],
        "below": [1, 0, 0], "rise": [0, 0, 2], "fall": [3, 0, 0], "level": [0, 1, 0],
    }.items(),
)  # fmt: skip
def test_an_atom_and_its_code_have_the_values_worked_by_hand(kind, expected, knot):
    x, atom = knot + np.array([-3, 0, 2]), Atom(0, kind, knot)
    assert_allclose(atom.of(x), expected)
    assert_allclose(eval(atom.code(variables_of([x])), {"np": np, "x0": x}), expected)


def test_knots_lie_midway_between_values_with_ten_rows_on_each_side():
    knots = Knots(np.arange(100.0) * 3 + 7)
    assert_allclose(knots.places, 35.5 + 3 * np.arange(81))
    assert knots.at(np.array([0.01, 0.304, 0.306, 0.555])) == [35.5, 95.5, 98.5, 170.5, 173.5]
    assert knots.near(125.5, 0.1) == [125.5 + 3 * rows for rows in (-10, -4, -1, 1, 4, 10)]


@pytest.mark.parametrize(
    ("shift", "ends"), [(0, [30, 60, 120, 180, 240]), (1 / 3, [40, 80, 140, 200, 260])]
)
def test_a_shift_moves_the_knots_by_a_share_of_their_spacing(shift, ends):
    grid = AtomGrid(variables_of([np.arange(600.0) + 0.5]), shift)
    expected = [*ends, 300, *(600 - end for end in ends[::-1])]
    assert [atom.knot for atom in grid.atoms if atom.kind == "rise"] == expected
    assert grid.n_choices == 3 + 4 * 11


def test_of_many_dummies_those_whose_product_predicts_are_promising(monkeypatch):
    rng = np.random.default_rng(0)
    x = 1.0 * (rng.random((8, 400)) < np.linspace(0.1, 0.5, 8)[:, None])
    grid = AtomGrid(variables_of(x))
    residuals = 9 * (x[1] - x[1].mean()) * (x[4] - x[4].mean()) + rng.normal(size=400)
    monkeypatch.setattr(tuning, "MANY_VARIABLES", 2)
    assert [atom.variable for atom in grid.promising_lines(residuals)] == [1, 1, 4, 4]


def test_terms_are_ranked_by_what_they_explain_whatever_their_scale():
    data, _ = small_data()
    x = np.random.default_rng(1).normal(size=(4, 150))
    y = [1, 4, 2] @ x[:3] + 5 * x[3] * data.treated + 9 * data.covariates[0]
    terms = [Term((Atom(at, "line", -5.0),)) for at in range(3)] + [Term((Atom(3, "line", 0),), 1)]
    variables = variables_of(x * np.array([[0.01], [30], [500], [1]]))
    assert by_importance(terms, variables, data, y) == [terms[at] for at in (1, 3, 2, 0)]


def test_the_grid_holds_centred_columns_of_at_most_one_and_no_needless_power():
    x = small_data()[0].covariates[0] * 40 + 7
    grid = AtomGrid(variables_of([x, np.arange(150.0) % 3]))
    assert_allclose(grid.matrix.mean(axis=1), 0, atol=1e-6)
    assert_allclose(np.abs(grid.matrix).max(axis=1), 1, rtol=1e-6)
    assert [atom.variable for atom in grid.atoms if atom.kind == "cube"] == [0]
