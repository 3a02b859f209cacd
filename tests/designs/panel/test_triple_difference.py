"""Triple differences, where a trend that the subgroups share varies with a covariate."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import isoate
from tests.support import quietly


def states(seed, n=600, follows_units=True):
    """The effect is 1. Each cohort has a trend in x, which is higher among the eligible."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(3 * n), 3)
    drawn = unit if follows_units else np.arange(3 * n)
    first = rng.choice([0, 2, 3], 3 * n)[drawn]
    eligible = rng.random(3 * n)[drawn] < np.where(first == 3, 0.7, 0.4)
    x = rng.normal(size=3 * n)[drawn] + 0.5 * eligible
    y = eligible * (first > 0) * (year + 1 >= first) + year * first * (1 + x) / 2
    rows = {"id": unit, "year": year + 1, "first": first, "s": eligible * 1, "x": x}
    return pd.DataFrame(rows).assign(y=y + rng.normal(size=3 * n))


def fitted(rows, terms="x", n_boot=0, unit="id", **options):
    model = isoate.DifferenceInDifferences(
        f"y ~ first | {terms}", rows, unit=unit, time="year", **options
    )
    return model.fit(by="s", n_boot=n_boot, rng=0, checks=False)


def test_it_is_the_mean_over_the_later_treated_of_the_triple_difference_in_their_stratum():
    rows = states(0).query("year < 3 and first < 3").assign(x=lambda rows: rows.x > 0)
    units = rows[rows.year == 2].assign(change=rows.groupby("id").y.diff())
    means = units.groupby(["s", "first", "x"]).change.mean()
    by_stratum = means[1][2] - means[1][0] - means[0][2] + means[0][0]
    expected = units.query("s == 1 and first == 2").x.map(by_stratum).mean()
    found = fitted(rows, "1", exact="x").triple_difference()
    assert found.params.item() == pytest.approx(expected)


@pytest.mark.parametrize("options", [{}, {"comparison": "not-yet"}, {"unit": None}])
def test_it_is_unbiased_with_the_right_error(options):
    found = []
    with quietly():
        for seed in range(40):
            rows = states(seed, follows_units="unit" not in options)
            gap = fitted(rows, **options).triple_difference()
            found.append([gap.params.item(), gap.bse.item()])
    estimates, errors = np.transpose(found)
    assert abs(estimates.mean() - 1) < 3 * stats.sem(estimates)
    assert estimates.std(ddof=1) / errors.mean() == pytest.approx(1, abs=3 / np.sqrt(80))


def test_it_is_saved_with_its_draws():
    with quietly():
        found = fitted(states(0), n_boot=100)
        loaded = pickle.loads(pickle.dumps(found))
        gap = found.triple_difference()
        shared = copy.copy(found).remove_data()
    for each in (loaded, shared):
        pd.testing.assert_frame_equal(each.triple_difference().summary_frame(), gap.summary_frame())
    assert gap.bse_bootstrap.item() == pytest.approx(gap.bse.item(), rel=3 / np.sqrt(200))
    assert shared._differences is None


@pytest.mark.parametrize(
    ("options", "cause"), [({"terms": "x + s"}, "'s' tells"), ({"trim": 0.05}, "be trimmed")]
)
def test_it_is_refused_without_one_population(options, cause):
    with quietly():
        found = fitted(states(0), **options)
        assert pickle.loads(pickle.dumps(found)).params.equals(found.params)
    with pytest.raises(isoate.IsoateError, match=cause):
        found.triple_difference()


def test_shared_it_does_not_name_a_subgroup_of_one_unit():
    rng = np.random.default_rng(0)
    units = pd.DataFrame({"id": range(200), "first": [0, 2] * 100, "s": list("aabb") * 50})
    units.loc[5, "s"] = "rare"
    rows = units.merge(pd.DataFrame({"year": [1, 2]}), "cross").assign(y=rng.normal(size=400))
    with quietly():
        model = isoate.DifferenceInDifferences("y ~ first | 1", rows, unit="id", time="year")
        found = model.fit(by="s", n_boot=0).triple_difference()
    assert "s=rare" in found.params.index[-1]
    assert b"s=rare" not in pickle.dumps(found.remove_data())
