"""Windows, other averages, subgroups, lags, reversals and the bounds for trends."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import isoate
from isoate import DataError, FormulaError, OptionError
from tests.support import REFERENCE, quietly, said

THEIRS = pd.read_csv(REFERENCE / "averages.csv", comment="#", index_col=[0, 1])


@pytest.fixture
def rows():
    data = pd.read_csv(REFERENCE / "staggered_rows.csv")
    noise = np.random.default_rng(0).normal(size=len(data))
    on = (data["first"] > 0) & (data.year >= data["first"])
    return data.assign(
        x=data.id % 7 + noise, s=np.where(data.id % 2, "F", "M"), z=data.y * noise, on=on
    )


def did(data, formula="y ~ first | 1", ask=None, **options):
    with quietly():
        model = isoate.DifferenceInDifferences(formula, data, unit="id", time="year", **options)
        return model.fit(**{"n_boot": 0} | (ask or {}))


def figures(estimates):
    return np.column_stack([estimates.params, estimates.bse])


@pytest.mark.parametrize("comparison", ["never", "not-yet"])
def test_averages_and_bounds_equal_those_of_diff_diff(rows, comparison):
    theirs = THEIRS.loc[comparison]
    found = pickle.loads(pickle.dumps(did(rows, comparison=comparison)))
    for kind in ("cell", "event"):
        np.testing.assert_allclose(figures(found.average(kind))[0], theirs.loc[kind], rtol=1e-7)
    assert found.average("period").params["ATT"] == pytest.approx(found.by_period().params.mean())
    bounds = found.sensitivity(M=[0.5, 2]).bounds[["lower", "upper"]]
    np.testing.assert_allclose(bounds, theirs.loc[["M=0.5", "M=2"]], rtol=1e-6)
    balanced = did(rows, comparison=comparison, window=(-2, 2)).event_study(balanced=True)
    np.testing.assert_allclose(figures(balanced), theirs.filter(like="balanced", axis=0), rtol=1e-7)


def test_a_window_limits_the_cells_and_changes_none(rows):
    whole, narrow = did(rows), did(rows, window=(-2, 1))
    assert narrow.event_study().params.index.tolist() == ["-2", "0", "1"]
    np.testing.assert_allclose(
        narrow.event_study().params, whole.event_study().params[["-2", "0", "1"]]
    )
    assert not narrow.warnings and "no estimate" not in said(narrow)
    texts = [each.get_text() for each in narrow.event_study().plot().axes[0].texts]
    sizes = rows.groupby("first").id.nunique()
    assert texts[-2:] == [str(sizes[1:].sum()), str(sizes[[2002, 2003]].sum())]
    with pytest.raises(OptionError, match="window"):
        whole.event_study(balanced=True)
    with pytest.raises(OptionError, match="either side of 0"):
        did(rows, window=(1, 3))


@pytest.mark.parametrize("terms", ["1", "x"])
def test_subgroups_and_outcomes_equal_separate_fits(rows, terms):
    ask = {"by": "s", "outcomes": ["z"], "n_boot": 4, "rng": 1}
    joint = pickle.loads(pickle.dumps(did(rows, f"y ~ first | {terms}", ask)))
    assert joint.params.index.tolist() == ["y [s=F]", "y [s=M]", "z [s=F]", "z [s=M]"]
    alone = did(rows[rows.s == "M"], f"z ~ first | {terms}")
    np.testing.assert_allclose(figures(joint)[3], figures(alone)[0])
    pd.testing.assert_frame_equal(
        joint.sensitivity(of="z [s=M]").bounds, alone.sensitivity().bounds
    )
    gap = joint.triple_difference()
    cohorts = joint.by_cohort().params
    gaps = cohorts.filter(regex="^y.*M").to_numpy() - cohorts.filter(regex="^y.*F").to_numpy()
    sizes = joint.overlap()["n"].filter(like="M")
    if terms == "1":  # with covariates, the subgroups' own estimates are for two populations
        assert gap.params["y [s=M] - y [s=F]"] == pytest.approx(np.average(gaps, weights=sizes))
    assert "2002 [s=F]" in str(copy.copy(joint).remove_data().summary())
    assert joint.event_study().plot().axes[0].get_legend()
    with pytest.raises(OptionError, match="of must be"):
        joint.pretrend_test()


def test_outcomes_have_their_joint_covariance(rows):
    joint = did(rows, ask={"outcomes": ["z", "I(y - z)"]}, groups=rows.id // 2)
    assert joint.t_test("y - z").sd.item() == pytest.approx(joint.bse["I(y - z)"], rel=0.01)
    with pytest.raises(DataError, match="varies within"):
        did(rows, ask={"by": "on"})


def test_a_lag_is_the_units_earlier_value(rows):
    rows = rows.sample(frac=0.97, random_state=0)
    earlier = rows.assign(year=rows.year + 1)[["id", "year", "y"]].rename(columns={"y": "before"})
    by_hand = rows.assign(now=rows.y).merge(earlier, how="left")
    found = did(rows, "y ~ first | y + lag(y, 1)")
    np.testing.assert_allclose(figures(found), figures(did(by_hand, "y ~ first | now + before")))
    assert found.event_study().params["-2"] == 0
    with pytest.raises(OptionError, match="not matched on"):
        did(rows, "y ~ first | y + lag(y, 1)", window=(-2, 1)).pretrend_test()
    assert "lag(y, 1)" in str(found.table_one())
    with pytest.raises(FormulaError, match="needs unit="):
        isoate.DifferenceInDifferences("y ~ first | lag(y)", rows, time="year")


def test_a_treatment_that_switches_off(rows):
    is_off = (rows.id < 30) & (rows["first"] == 2002) & (rows.year == 2004)
    switched = rows.assign(on=rows.on & ~is_off)
    with pytest.raises(DataError, match="(?s)reversal='censor'.*reversal='keep'"):
        did(switched, "y ~ on | 1")
    np.testing.assert_allclose(
        figures(did(switched, "y ~ on | 1", reversal="keep")), figures(did(rows))
    )
    followed = rows[~(rows.id.isin(rows.id[is_off]) & (rows.year >= 2004))]
    censored = did(switched, "y ~ on | 1", reversal="censor")
    np.testing.assert_allclose(figures(censored), figures(did(followed)))


def test_the_weights_give_the_cohorts_effects_and_table_one(rows):
    found = did(rows, "y ~ first | x", flexible=False)
    weights = found.matching_weights["2003"]
    base = rows[rows.year == 2002].set_index("id").loc[weights.index]
    change = rows[rows.year == 2003].set_index("id").y[weights.index] - base.y
    is_treated = base["first"] > 0
    effect = (weights * change * (2 * is_treated - 1)).sum() / is_treated.sum()
    assert effect == pytest.approx(found.group_time().params["ATT(2003, 2003)"])
    table = found.table_one().as_frame()
    at_bases = rows[rows.year == rows["first"] - 1].x
    assert table.loc["x, mean", "Treated before"] == pytest.approx(at_bases.mean())
    drawn = copy.copy(found).remove_data().plot_balance().axes[0].lines[0].get_xdata()
    assert drawn == pytest.approx([abs(table.loc["x, mean", "SMD before"])])
    assert found.table_one(cohort=2003).as_frame().iloc[0, 1] == is_treated.sum()


def test_the_breakdown_is_where_the_interval_reaches_zero(rows):
    found = did(rows)
    bounds = found.sensitivity()
    np.testing.assert_allclose(bounds.bounds.iloc[0, 2:], found.average("event").conf_int().iloc[0])
    assert found.sensitivity(bounds.breakdown).bounds["ci_lower"].item() == pytest.approx(
        0, abs=1e-8
    )
    assert f"{bounds.breakdown:.2f}" in str(bounds) and bounds.plot().axes
    with pytest.raises(OptionError, match="before some cohort's base"):
        did(rows, window=(0, 2)).sensitivity()


def test_a_late_by_subgroup_equals_separate_fits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=3000), "offer": rng.integers(2, size=3000)})
    complies = rng.random(3000) < np.where(data.x > 0, 0.7, 0.3)
    data = data.assign(took=data.offer * complies, s=data.index % 2)
    data["y"] = data.took + rng.normal(size=3000)
    joint = isoate.LATE("y ~ took | x", data, instrument="offer").fit(n_boot=3, by="s")
    alone = isoate.LATE("y ~ took | x", data[data.s == 1], instrument="offer").fit(n_boot=0)
    np.testing.assert_allclose(figures(joint)[3:], figures(alone))
    method = "anderson-rubin"
    np.testing.assert_allclose(joint.conf_int(method=method)[3:], alone.conf_int(method=method))
    assert 0 < joint.test_equal().pvalue < 1 and "s=1" in str(pickle.loads(pickle.dumps(joint)))
    pd.testing.assert_frame_equal(joint.compliers().loc["s=1"], alone.compliers())
    # Compliers are seen among those with the offer, who are half of the rows.
    seen = data.x[(data.s == 1) & (data.took == 1)]
    assert 0.7 < alone.compliers().loc["x", "std_err"] / seen.sem() < 1.1
    table = isoate.compare([alone]).as_frame()
    assert table.loc["First-stage F"].item() == pytest.approx(alone.tvalues["First stage"] ** 2)
    assert "instrument on" in str(alone.summary())


def drifting(first, noise=0.01):
    """No effect, and a gap that grows by 0.2 in each period."""
    unit, period = np.divmod(np.arange(8 * len(first)), 8)
    rows = pd.DataFrame({"id": unit, "year": period + 1, "first": first[unit], "s": unit % 2})
    shocks = noise * np.random.default_rng(0).normal(size=len(rows))
    return rows.assign(y=0.2 * period * (rows["first"] > 0) + shocks)


def test_a_shared_trend_cancels_where_the_subgroups_have_other_cohorts():
    first = np.concatenate([np.tile([3, 7], 30), np.tile([7, 3], 10), np.zeros(60)])
    gap = did(drifting(first), ask={"by": "s", "n_boot": 200, "rng": 0}).triple_difference()
    assert abs(gap.params.item()) < 3 * gap.bse.item() < 0.02
    assert gap.bse_bootstrap.item() == pytest.approx(gap.bse.item(), rel=0.2)


def test_the_bounds_hold_where_a_base_has_moved_back():
    rows = drifting(np.repeat([5, 6, 0], 40)).query("not (first == 6 and year == 5)")
    bounds = did(rows).sensitivity(1, event_time=0).bounds.iloc[0]
    assert bounds["ci_lower"] < 0 < bounds["ci_upper"]
