"""What was saved in format version 4 opens whole, and that release's programs still run."""

import pickle

import numpy as np
import pytest

import isoate
from isoate._inference.few_events import sparseness
from tests.promises import defaults, designs, studies
from tests.promises.pinned import FOLDERS, VALUES, assert_figures, saved_results
from tests.support import quietly

FOLDER = FOLDERS[4]
PINNED = VALUES[4]
POINT_ESTIMATES = (
    "params", "nobs", "propensity", "matching_weights", "implied_weights", "blocks", "index_params",
    "balance", "overlap", "block_table", "counts",
)  # fmt: skip


@pytest.mark.parametrize("name", saved_results(4))
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_saved_result_opens_whole(name, saved_again):
    results = isoate.load(FOLDER / f"{name}.pickle")
    if saved_again:
        results = pickle.loads(pickle.dumps(results))
    keys = set(PINNED[name]["figures"])
    if isinstance(results, isoate.DifferenceInDifferencesResults):  # a saved panel holds no rows
        keys.discard("matching_weights")
    with quietly():
        assert_figures(designs.figures(results), PINNED[name], keys)
    assert studies.words(results) == PINNED[name]["words"]
    assert results.params.index[0] in str(results.summary())


def test_a_saved_result_keeps_the_papers_estimate():
    saved = isoate.load(FOLDER / "flexible.pickle").uncorrected
    with quietly():
        fresh = designs.paper().effect("curved", n_boot=0)
    np.testing.assert_allclose(saved.params, fresh.params)
    np.testing.assert_allclose(saved.matching_weights, fresh.matching_weights)


@pytest.mark.parametrize("name", defaults.UNCHANGED)
def test_a_released_program_gives_the_same_estimates(name):
    with quietly():
        found = designs.figures(defaults.UNCHANGED[name]())
    assert_figures(found, PINNED[name], POINT_ESTIMATES)


@pytest.mark.parametrize("name", defaults.UNCHANGED)
@pytest.mark.usefixtures("released_slope")
def test_only_the_slope_moves_the_errors_of_a_released_program(name):
    with quietly():
        found = designs.figures(results := defaults.UNCHANGED[name]())
    assert_figures(found, PINNED[name], ("bse_analytic", "influence_values", "variance_components"))
    # Over ten events, counts no longer give the normal at once; docs/upgrading.md says so.
    kept = [
        not x.shape.counts or sparseness(x.shape.counts) == 1 for x in results._estimates.labels
    ]
    released = np.array(PINNED[name]["figures"]["df"])
    np.testing.assert_allclose(results.df[kept], released[kept], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("name", defaults.CORRECTED | defaults.REWEIGHTED)
def test_a_released_program_with_new_weights_moves_by_under_a_standard_error(name):
    with quietly():
        results = (defaults.CORRECTED | defaults.REWEIGHTED)[name]()
    released = PINNED[name]["figures"]
    assert list(results.params.index) == PINNED[name]["words"]["names"]
    assert (np.abs(results.params - released["params"]) <= np.add(released["bse"], 1e-9)).all()
