"""The effect in another population."""

import pickle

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


def test_weights_that_only_the_target_has(tables):
    trial, target = tables
    target = target.assign(wt=np.where(target.g == "a", 4.0, 1.0))
    gaps = trial.groupby(["g", "t"]).y.mean().unstack().diff(axis=1)[1]
    for weights in ("wt", target.wt.to_numpy()):
        found = isoate.match("t ~ g", trial, target=target, target_weights=weights)
        assert found.effect("y", n_boot=0).params["ATE"] == pytest.approx(gaps.mean(), abs=0.005)
    with pytest.raises(OptionError, match="pass target_weights="):
        isoate.match("t ~ g", trial, target=target, weights="wt")
    with pytest.raises(OptionError, match="needs a target"):
        isoate.match("t ~ g", trial, target_weights="wt")
    for wrong in ("1,5", 0.0, -1.0):
        with pytest.raises(DataError, match="In the target.*'wt'"):
            isoate.match("t ~ g", trial, target=target.assign(wt=wrong), target_weights="wt")


def test_a_small_trials_error_is_that_of_its_estimates():
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        trial = pd.DataFrame({"x": rng.normal(size=150), "t": np.arange(150) % 2})
        trial["y"] = trial.x + trial.t * (1 + trial.x) + rng.normal(size=150)
        matched = isoate.match("t ~ x", trial, target={"x": rng.normal(0.5, 0.8, 3000)})
        results = matched.effect("y", n_boot=0)
        found.append((results.params["ATE"] - 1.5) / results.bse["ATE"])
    # With 60 samples, the mean has an error of 0.13, and the spread one of 0.09.
    assert abs(np.mean(found)) < 0.45 and 0.68 < np.std(found) < 1.32


def test_the_targets_dropped_rows_are_judged_as_the_studys_are(tables):
    rng = np.random.default_rng(0)
    trial, target = (each.assign(bmi=rng.normal(27, 4, len(each))) for each in tables)
    target = pd.concat([target] * 5, ignore_index=True)
    target.loc[target.query("g == 'a'").index[:120], "bmi"] = np.nan
    (warning,) = isoate.match("t ~ g + bmi", trial, target=target).warnings
    assert "In the target: Dropped 120" in str(warning) and "rest in 'g'" in str(warning)
    kept = isoate.match("t ~ g + bmi", trial, target=target, missing="indicator")
    assert kept.effect("y", n_boot=0).params["ATE"] > 3


def test_a_target_beyond_the_study_is_named():
    rng = np.random.default_rng(0)
    trial = {"age": rng.uniform(40, 65, 1000), "t": np.arange(1000) % 2}
    matched = isoate.match("t ~ age", trial, target={"age": rng.uniform(40, 90, 1000)})
    assert "of the target are unlike any of the study" in str(matched.warnings)


def test_table_one_and_the_balance_show_the_target(tables):
    trial, target = tables
    matched = isoate.match("t ~ g", trial, target=target)
    shown = matched.table_one(extra="y").as_frame()
    assert shown.loc["y, mean", "Control before"] == pytest.approx(trial.y[trial.t == 0].mean())
    for each in (matched, pickle.loads(pickle.dumps(matched.effect("y", n_boot=0)))):
        shares = each.table_one().as_frame().loc["g: b, %"]
        assert shares["Target"] == pytest.approx(80)
        assert shares["Treated before"] == pytest.approx(
            100 * (trial.g[trial.t == 1] == "b").mean()
        )
        assert shares["Treated after"] == pytest.approx(80, abs=0.2)
        assert each.balance().loc[("1", "g[T.b]"), "mean_all"] == pytest.approx(0.8)
        assert "Target" in each.table_one().as_latex() and "tabular" in each.summary().as_latex()


def test_a_target_that_is_mostly_unlike_the_study_is_refused(tables):
    trial = tables[0].assign(x=np.random.default_rng(1).normal(size=2000))
    with pytest.raises(isoate.OverlapError, match="the same units"):
        isoate.match("t ~ x", trial, target=trial.assign(x=100 * trial.x + 500))
