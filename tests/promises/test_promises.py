"""Released programs keep working, and released files keep opening."""

import json
import pickle

import numpy as np
import pytest

import isoate
from tests.promises import cases
from tests.promises.pinned import FOLDERS, VALUES, assert_figures, saved_results
from tests.support import quietly

FOLDER = FOLDERS[1]
PINNED = VALUES[1]
DISTRUSTS = "trusted KEYWORD_ONLY False"
CORRECTS = "flexible KEYWORD_ONLY True"
STAGES = ["score", "index", "index_labels"]

ERRORS = "bse", "pvalues", "conf_int", "cov_params", "variance_components"
# Figures that were wrong when they were pinned; docs/saving.md says why. A file keeps its own.
CORRECTED = {
    **dict.fromkeys(["isotonic", "isotonic_att", "isotonic_trim"], (*ERRORS, "influence")),
    **dict.fromkeys(["ipw", "aipw"], ERRORS),
    "radius": (*ERRORS, "influence"),
    "isotonic_survey": (*ERRORS, "influence", "index_bse"),
    "strata": (
        *ERRORS,
        *("params", "bse_bootstrap", "bootstrap_draws", "influence", "matching_weights"),
        *("blocks", "block_table", "overlap", "balance"),
    ),
}


@pytest.mark.parametrize("name", cases.MODELS)
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_saved_result_opens_whole(name, saved_again):
    results = isoate.load(FOLDER / f"{name}.pickle", trusted=True)  # its terms are to run
    if saved_again:
        results = pickle.loads(pickle.dumps(results))
    assert_figures(cases.figures(results), PINNED[name])
    assert results.notes == PINNED[name]["notes"]
    assert "Dropped 1 row" in str(results.summary())
    if name != "aipw_folds":
        scores = results.predict(cases.data()).dropna()
        np.testing.assert_allclose(scores, results.propensity, rtol=1e-9)


def test_the_first_saved_result_opens_whole(nhefs):
    results = isoate.IsotonicMatchingResults.load(FOLDER / "first.pickle")
    for name, values in json.loads((FOLDER / "first.json").read_text()).items():
        assert list(getattr(results, name)) == pytest.approx(values)
    assert results.boundary_sensitivity()["estimate"].iloc[0] == pytest.approx(
        results.params["ATE"]
    )


@pytest.mark.parametrize("name", STAGES)
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("version", FOLDERS)
def test_a_pickled_first_stage_opens_whole(version, name, saved_again):
    stage = pickle.loads((FOLDERS[version] / f"{name}.pickle").read_bytes())
    if saved_again:
        stage = pickle.loads(pickle.dumps(stage))
    assert isinstance(stage, isoate.IsotonicScore if name == "score" else isoate.MonotoneIndex)
    assert_figures(cases.first_stage_figures(name, stage), VALUES[version][name])


@pytest.mark.parametrize("name", cases.MODELS)
@pytest.mark.usefixtures("close_draws", "released_slope")
def test_a_released_program_gives_the_same_figures(name):
    with quietly():
        results = cases.fitted(cases.model(name))
        moved = (*cases.BY_DF, "index_bse")
        if name in ("isotonic_survey", "radius", "ipw", "aipw"):  # few clusters borrow noise
            moved = (*moved, *cases.ERRORS)
        assert_figures(
            cases.figures(results), PINNED[name], leave_out=(*CORRECTED.get(name, ()), *moved)
        )


@pytest.mark.parametrize("name", STAGES)
def test_the_first_stages_give_the_same_figures(name):
    assert_figures(cases.first_stage_figures(name, cases.first_stages()[name]), PINNED[name])


@pytest.mark.parametrize("release", FOLDERS.values())
def test_every_released_name_and_argument_stays(release):
    today = cases.signatures()
    for path, released in json.loads((release / "signatures.json").read_text()).items():
        assert path in today
        if released is not None:
            if path.startswith("isoate.ImputedMatch.") and "arguments VAR_POS" in str(released):
                # It took whatever a single match's method takes.
                twin = today[path.replace("ImputedMatch", "MatchedSample")]
                assert today[path] in (released, twin), path
                continue
            # The defaults that have changed; docs/upgrading.md gives the steps.
            released = [x.replace("trusted KEYWORD_ONLY True", DISTRUSTS) for x in released]
            released = [x.replace("flexible KEYWORD_ONLY False", CORRECTS) for x in released]
            by_position = [each for each in released if "POSITIONAL" in each]
            assert today[path][: len(by_position)] == by_position, path
            assert set(released) <= set(today[path]), path
            assert not any(each.endswith("required") for each in set(today[path]) - set(released))


@pytest.mark.parametrize("name", cases.PICKLED_MODELS)
@pytest.mark.parametrize("release", FOLDERS.values())
def test_a_pickled_model_still_fits(release, name):
    model = pickle.loads((release / f"{name}_model.pickle").read_bytes())
    with quietly():
        results, fresh = cases.fitted(model), cases.fitted(cases.model(name))
    np.testing.assert_allclose(results.summary_frame(), fresh.summary_frame(), rtol=1e-6)
    assert results.notes[0] == fresh.notes[0]


@pytest.mark.parametrize("name", cases.MODELS)
def test_a_saved_result_opens_without_trust(name):
    path = FOLDER / f"{name}.pickle"
    assert str(isoate.load(path).summary()) == str(isoate.load(path, trusted=True).summary())


@pytest.mark.parametrize("version", [3, 4])
def test_every_kind_of_result_is_pinned(version):
    kinds = {
        type(isoate.load(FOLDERS[version] / f"{name}.pickle")) for name in saved_results(version)
    }
    public = (getattr(isoate, name) for name in isoate.__all__)
    assert kinds == {x for x in public if isinstance(x, type) and issubclass(x, isoate.Estimates)}


@pytest.mark.parametrize("version", [2, 3, 4])
@pytest.mark.parametrize("name", ["summary", "table"])
def test_a_pickled_table_opens_whole(version, name):
    pytest.importorskip("numpy", "2", reason="These files hold NumPy 2's own pickles of arrays.")
    table = pickle.loads((FOLDERS[version] / f"{name}.pickle").read_bytes())
    assert str(table) == VALUES[version][name]["text"]
    assert "tabular" in table.as_latex()
