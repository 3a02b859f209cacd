"""The effect in another population."""

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate import DataError, OptionError

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def tables():
    rng = np.random.default_rng(0)
    trial = pd.DataFrame({"t": rng.integers(2, size=2000), "g": rng.choice(["a", "b"], 2000)})
    trial["y"] = 4 * trial.t * (trial.g == "b") + rng.normal(size=2000)
    return trial, pd.DataFrame({"g": np.repeat(["a", "b"], [40, 160])})


@pytest.mark.parametrize("options", [{}, {"flexible": False}, {"exact": "g"}])
def test_it_standardises_and_counts_the_targets_own_error(tables, options):
    trial, target = tables
    matched = isoate.match("t ~ g", trial, target=target, **options)
    found = matched.effect("y", n_boot=100, rng=0)
    cells = trial.groupby(["g", "t"]).y
    gaps = cells.mean().unstack().diff(axis=1)[1]
    assert found.params["ATE"] == pytest.approx(gaps @ [0.2, 0.8], abs=0.005)
    variance = (
        cells.sem().pow(2).groupby("g").sum() @ [0.04, 0.64] + 0.16 * gaps.diff().iloc[1] ** 2 / 200
    )
    assert found.bse["ATE"] == pytest.approx(np.sqrt(variance), rel=0.03)
    assert found.bse_bootstrap["ATE"] == pytest.approx(np.sqrt(variance), rel=0.22)
    assert found.nobs == 2000 and "the target population" in found.summary().as_latex()
    assert matched.plot_balance() and "Target" in str(matched.summary())


def test_a_targets_weights_count_and_imputations_are_pooled(tables):
    trial, target = tables
    trial = trial.assign(w=1.0, site=trial.index % 50)
    target = target.assign(w=np.where(target.g == "a", 4.0, 1.0))
    copies = [trial, trial.assign(y=trial.y + 0.01 * trial.t)]
    found = isoate.match("t ~ g", copies, target=target, weights="w", groups="site").effect("y")
    assert found.params["ATE"] == pytest.approx(2, abs=0.15) and found.fraction_missing["ATE"] > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.rename(columns={"g": "h"}), "it lacks 'g'"),
        (lambda x: x.replace("a", "A"), "has 'A' of 'g'"),
        (lambda x: x[x.g == "b"], "lacks 'a' of 'g'"),
        (lambda x: x.assign(g=1), "'g' holds labels"),
    ],
)
def test_a_target_that_does_not_fit_is_named(tables, change, message):
    with pytest.raises(DataError, match=message):
        isoate.match("t ~ g", tables[0], target=change(tables[1]))


def test_what_it_cannot_answer_is_refused(tables):
    with pytest.raises(OptionError, match="another estimand"):
        isoate.match("t ~ g", tables[0], target=tables[1], estimand="att")
