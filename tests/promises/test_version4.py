"""What was saved in format version 4 opens whole, and that release's programs still run."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import isoate
from isoate._inference.few_events import sparseness
from tests.promises import cases, defaults, designs, studies
from tests.support import quietly

FOLDER = Path(__file__).parent / "version4"
PINNED = json.loads((FOLDER / "values.json").read_text())
SAVED = [name for name, entry in PINNED.items() if "words" in entry]
POINT_ESTIMATES = (
    "params", "nobs", "propensity", "matching_weights", "implied_weights", "blocks", "index_params",
    "balance", "overlap", "block_table", "counts",
)  # fmt: skip


def assert_figures(found, name, keys=None):
    for key, expected in PINNED[name]["figures"].items():
        if keys is None or key in keys:
            np.testing.assert_allclose(found[key], expected, rtol=1e-6, atol=1e-7, err_msg=key)


def test_every_kind_of_result_is_pinned():
    kinds = {type(isoate.load(FOLDER / f"{name}.pickle")) for name in SAVED}
    public = (getattr(isoate, name) for name in isoate.__all__)
    assert kinds == {x for x in public if isinstance(x, type) and issubclass(x, isoate.Estimates)}


@pytest.mark.parametrize("name", SAVED)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_saved_result_opens_whole(name, saved_again):
    results = isoate.load(FOLDER / f"{name}.pickle")
    if saved_again:
        results = pickle.loads(pickle.dumps(results))
    keys = set(PINNED[name]["figures"])
    if isinstance(results, isoate.DifferenceInDifferencesResults):  # a saved panel holds no rows
        keys.discard("matching_weights")
    with quietly():
        assert_figures(designs.figures(results), name, keys)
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
    assert_figures(found, name, POINT_ESTIMATES)


@pytest.mark.parametrize("name", defaults.UNCHANGED)
@pytest.mark.usefixtures("released_slope")
def test_only_the_slope_moves_the_errors_of_a_released_program(name):
    with quietly():
        found = designs.figures(results := defaults.UNCHANGED[name]())
    assert_figures(found, name, ("bse_analytic", "influence_values", "variance_components"))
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


@pytest.mark.parametrize("name", ["score", "index", "index_labels"])
def test_a_pickled_first_stage_opens_whole(name):
    stage = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert_figures(cases.first_stage_figures(name, stage), name)


@pytest.mark.parametrize("name", ["summary", "table"])
def test_a_pickled_table_opens_whole(name):
    pytest.importorskip("numpy", "2", reason="These files hold NumPy 2's own pickles of arrays.")
    table = pickle.loads((FOLDER / f"{name}.pickle").read_bytes())
    assert str(table) == PINNED[name]["text"]
    assert "tabular" in table.as_latex()
