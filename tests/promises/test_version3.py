"""What was saved in format version 3 opens whole, and that release's programs still run."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import isoate
from tests.promises import cases, designs, studies
from tests.support import quietly

FOLDER = Path(__file__).parent / "version3"
PINNED = json.loads((FOLDER / "values.json").read_text())
SAVED = [name for name, entry in PINNED.items() if "words" in entry]
# Nothing here comes from the draws, whose last digits depend on where their solver stops.
WITHOUT_DRAWS = (
    "params", "bse_analytic", "df", "nobs", "propensity", "matching_weights", "implied_weights",
    "blocks", "index_params", "variance_components", "influence_values", "balance", "overlap",
    "block_table", *designs.FURTHER,
)  # fmt: skip


FEW_UNITS = "paper_absorbed", "paper_two_way", "effects", "panel_plain", "radius"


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
    with quietly():
        # A decomposition is computed when it is asked for, by today's rule for few units.
        keys = set(PINNED[name]["figures"]) - ({"decomposition"} if name in FEW_UNITS else set())
        assert_figures(designs.figures(results), name, keys)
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
    assert_figures(found, name, set(WITHOUT_DRAWS) - set(moved))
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
