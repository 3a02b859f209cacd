"""What a question says again of its rows, after its match has spoken."""

import numpy as np
import pytest

import isoate
from isoate._util.findings import Finding, unannounced
from tests.support import fit, quietly, said


def test_a_mild_loss_in_the_match_does_not_silence_a_grave_one_in_a_subgroup(nhefs):
    nhefs["site"] = np.where(nhefs.education >= 4, "A", "B")
    nhefs.loc[nhefs.index[nhefs.qsmk == 0][:2], "site"] = "C"
    nhefs["g"] = ((nhefs.site == "B") & (nhefs.qsmk == 1)) | (np.arange(len(nhefs)) % 2 == 0)
    with pytest.warns(isoate.OverlapWarning, match="Left out 2 rows"):
        matched = isoate.match("qsmk ~ age + wt71", nhefs, exact="site")
    with pytest.warns(isoate.IsoateWarning) as caught:
        matched.effects("wt82_71", by="g", n_boot=0)
    assert any("'site=B'" in str(each.message) for each in caught)


def test_rows_without_the_outcome_are_counted_beside_a_warning_on_the_covariates(nhefs):
    nhefs.loc[nhefs.index[:300], "wt71"] = np.nan
    nhefs.loc[nhefs.index[1000:1400], "wt82_71"] = np.nan
    assert "wt82_71: 400" in said(fit("wt82_71 ~ qsmk | age + wt71", nhefs))


def test_a_finding_is_known_by_its_code_and_subject_and_not_by_its_figures():
    def blanks(count, name):
        return Finding(f"{name} is blank in {count} rows.", code="blanks", subject=(name,))

    assert unannounced([blanks(7, "x1"), blanks(5, "x2")], [blanks(5, "x1")]) == [blanks(5, "x2")]


def test_pooled_panels_give_a_note_once_whatever_its_figures():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(180), 3)
    rows = {"unit": unit, "year": year + 1, "g": 2 * (unit % 2)}
    fits = []
    with quietly():
        for gaps in (1, 2, 3):
            y = np.where(np.isin(np.arange(180), [2, 5, 8][:gaps]), np.nan, rng.normal(size=180))
            model = isoate.DifferenceInDifferences(
                "y ~ g | 1", rows | {"y": y}, unit="unit", time="year"
            )
            fits.append(model.fit(n_boot=0))
        notes = isoate.pool(fits).notes
    (note,) = (each for each in notes if "'y' is missing" in each)
    assert "In 3 of 3" in note
