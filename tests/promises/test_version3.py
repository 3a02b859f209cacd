"""What was saved in format version 3 opens whole, and that release's programs still run."""

import pickle

import numpy as np
import pytest

import isoate
from tests.promises import cases, designs, studies
from tests.promises.pinned import FOLDERS, VALUES, assert_figures, saved_results
from tests.support import quietly

FOLDER = FOLDERS[3]
PINNED = VALUES[3]
# Nothing here comes from the draws, whose last digits depend on where their solver stops.
WITHOUT_DRAWS = (
    "params", "bse_analytic", "df", "nobs", "propensity", "matching_weights", "implied_weights",
    "blocks", "index_params", "variance_components", "influence_values", "balance", "overlap",
    "block_table", *designs.FURTHER,
)  # fmt: skip


FEW_UNITS = "paper_absorbed", "paper_two_way", "effects", "panel_plain", "radius"


@pytest.mark.parametrize("name", saved_results(3))
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_saved_result_opens_whole(name, saved_again):
    results = isoate.load(FOLDER / f"{name}.pickle")
    if saved_again:
        results = pickle.loads(pickle.dumps(results))
    with quietly():
        # A decomposition is computed when it is asked for, by today's rule for few units.
        keys = set(PINNED[name]["figures"]) - ({"decomposition"} if name in FEW_UNITS else set())
        assert_figures(designs.figures(results), PINNED[name], keys)
    assert studies.words(results) == PINNED[name]["words"]
    assert results.params.index[0] in str(results.summary())
    assert "longtable" in results.summary().as_latex(environment="longtable")


@pytest.mark.parametrize("name", ["paper", "paper_exact_trim", "flexible", "ipw"])
def test_a_saved_result_still_computes(name):
    results = isoate.load(FOLDER / f"{name}.pickle", trusted=True)
    np.testing.assert_allclose(results.predict(designs.data()).dropna(), results.propensity)
    assert 0 < results.sensitivity().robustness_value < 1


@pytest.mark.parametrize("name", designs.UNCHANGED)
@pytest.mark.usefixtures("close_draws", "released_slope")
def test_a_released_program_gives_the_same_figures(name):
    with quietly():
        results = designs.UNCHANGED[name]()
        moved = cases.moved_by_the_rule(results, PINNED[name]["figures"], name in FEW_UNITS)
        if name == "panel_plain":
            moved = (*moved, *designs.FURTHER)
        found = designs.figures(results)
    assert_figures(found, PINNED[name], set(WITHOUT_DRAWS) - set(moved))
    released = PINNED[name]["figures"]["bse_bootstrap"]
    if name not in FEW_UNITS:
        np.testing.assert_allclose(found["bse_bootstrap"], released, rtol=0.1)  # of only 12 draws


@pytest.mark.parametrize("name", designs.SEARCHED)
def test_a_released_program_with_a_search_moves_by_under_a_standard_error(name):
    with quietly():
        results = designs.SEARCHED[name]()
    released = PINNED[name]["figures"]
    assert list(results.params.index) == PINNED[name]["words"]["names"]
    assert (np.abs(results.params - released["params"]) < released["bse_analytic"]).all()
