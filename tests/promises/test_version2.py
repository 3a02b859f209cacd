"""What was saved in format version 2 opens whole, and that release's programs still run."""

import pickle

import numpy as np
import pytest

import isoate
from tests.promises import cases, studies
from tests.promises.pinned import FOLDERS, VALUES, assert_figures, saved_results
from tests.support import quietly

FOLDER = FOLDERS[2]
PINNED = VALUES[2]


@pytest.mark.parametrize("name", saved_results(2))
@pytest.mark.parametrize("saved_again", [False, True])
def test_a_saved_result_opens_whole(name, saved_again):
    results = isoate.load(FOLDER / f"{name}.pickle")
    if saved_again:
        results = pickle.loads(pickle.dumps(results))
    assert_figures(studies.figures(results), PINNED[name])
    assert studies.words(results) == PINNED[name]["words"]
    assert results.params.index[0] in str(results.summary())
    assert "tabular" in results.summary().as_latex()


@pytest.mark.parametrize("name", ["default", "exact_trim", "flexible", "flexible_exact", "ipw"])
def test_a_saved_result_still_computes(name):
    results = isoate.load(FOLDER / f"{name}.pickle", trusted=True)
    np.testing.assert_allclose(results.predict(studies.data()).dropna(), results.propensity)
    assert 0 < results.sensitivity().robustness_value < 1
    if name != "ipw":
        with quietly():
            table = results.boundary_sensitivity()
        assert table["estimate"].notna().all()
        assert ("An earlier release" in str(table.attrs)) == name.startswith("flexible")


@pytest.mark.parametrize("name", studies.STUDIES)
@pytest.mark.usefixtures("close_draws", "released_slope")
def test_a_released_program_gives_the_same_figures(name):
    with quietly():
        results = studies.STUDIES[name]()
    assert set(PINNED[name]["words"]["names"]) <= set(results.params.index)
    if name.startswith("flexible"):  # its method has changed; docs/upgrading.md says how
        released = PINNED[name]["figures"]
        assert results.params.iloc[0] == pytest.approx(
            released["params"][0], abs=released["bse"][0]
        )
    elif name in ("quantiles", "survival"):
        # They have gained analytic errors, and survival an estimate after the others.
        found, released = studies.figures(results), PINNED[name]["figures"]
        for key, values in released.items():
            found[key] = np.array(found[key])[tuple(map(slice, np.shape(values)))]
        assert_figures(found, PINNED[name], leave_out=["bse_analytic", *cases.BY_DF])
    else:
        few = name in ("effects", "radius")
        moved = cases.moved_by_the_rule(results, PINNED[name]["figures"], few)
        assert_figures(
            studies.figures(results), PINNED[name], leave_out=["corrected_effect", *moved]
        )


def test_an_older_warning_is_split_into_its_cause_and_its_remedy():
    (warning,) = isoate.load(FOLDER / "radius.pickle").warnings[-1:]
    assert warning.cause.endswith("themselves noisy.") and warning.remedy.startswith("Report")
