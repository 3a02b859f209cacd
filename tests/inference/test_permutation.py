"""The permutation test, against assignments that are listed and fitted one by one."""

import pickle
from itertools import combinations, permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import isoate
from tests.inference.test_few_units import pairs
from tests.kinds import every_kind, people
from tests.support import fit, quietly, words


def share_as_far(statistics, real):
    return np.mean(np.abs(statistics) >= abs(real) - 1e-9)


@pytest.mark.parametrize("terms", ["1", "x"])
def test_it_equals_full_enumeration(terms):
    rows = pairs(4).assign(t=[1, 0, 0, 1, 0, 1, 0, 0], x=[0, 0, 1, 1, 0, 2, 2, 1])
    formula = f"y ~ t | {terms}"
    every = []
    for chosen in combinations(range(8), 3):
        try:
            every.append(fit(formula, rows.assign(t=rows.index.isin(chosen))).tvalues["ATE"])
        except isoate.OverlapError:
            continue
    results = fit(formula, rows)
    found = results.permutation_test(randomized=True)
    assert found.is_exhaustive and found.n_draws == len(every) - 1
    assert found.pvalue == pytest.approx(share_as_far(every, results.tvalues["ATE"]))


def test_paired_clusters_flip_signs_and_the_interval_inverts_that():
    rows = pairs(7, people=3)
    results = pickle.loads(pickle.dumps(fit("y ~ t | 1", rows, exact="pair", groups="unit")))
    found = results.permutation_test()
    gaps = np.diff(rows.groupby("unit").y.mean())[::2]
    signs = np.array(list(product([1, -1], repeat=7)))

    def p_value(null):
        every = stats.ttest_1samp(signs * (gaps - null), 0, axis=1).statistic
        return share_as_far(every, every[0])

    assert found.pvalue == pytest.approx(p_value(0))
    for limit, step in zip(found.conf_int().iloc[0], (-1e-4, 1e-4), strict=True):
        assert p_value(limit + step) <= 0.05 < p_value(limit - step)
    assert np.isinf(found.conf_int(0.01)).all(axis=None)
    assert "clusters of 'unit'" in " ".join(str(found.summary()).split())


def test_a_panel_permutes_the_dates_of_whole_states():
    unit, period = np.divmod(np.arange(10 * 3), 3)
    rows = pd.DataFrame({"id": unit, "state": unit // 2, "t": period + 1})
    rows["y"] = np.random.default_rng(0).normal(size=30)

    def did(dates):
        data = rows.assign(g=np.take(dates, rows.state))
        with quietly():
            options = {"unit": "id", "time": "t", "groups": "state"}
            return isoate.DifferenceInDifferences("y ~ g | 1", data, **options).fit(n_boot=0)

    results = did((2, 3, 0, 0, 0))
    every = [did(each).tvalues["ATT"] for each in set(permutations((2, 3, 0, 0, 0)))]
    found = results.permutation_test()
    np.testing.assert_allclose(np.sort([found.statistic, *found.draws]), np.sort(every))
    lower, upper = found.conf_int(0.2).iloc[0]
    assert lower < results.params["ATT"] < upper
    with pytest.raises(isoate.OptionError, match="Fit it again"):
        results.remove_data().permutation_test()


def test_draws_do_not_depend_on_the_workers_and_keep_to_the_blocks(data, capsys):
    results = fit("y ~ t | x", data[:200], flexible=False)
    found = results.permutation_test(12, rng=1, progress=True)
    assert "Permutations" in capsys.readouterr().err
    np.testing.assert_allclose(results.permutation_test(12, rng=1, n_jobs=2).draws, found.draws)
    assert "approximate" in str(found) and found.pvalue >= 1 / 13


def states(size=20):
    state = np.arange(6).repeat(size)
    rows = pd.DataFrame({"state": state, "year": np.arange(6 * size) % 4, "t": state % 2})
    return rows.assign(y=4 * rows.t + np.random.default_rng(0).normal(size=len(rows)))


def test_a_stray_row_counts_as_its_cluster_was_assigned():
    rows = states()
    clean = fit("y ~ t | 1", rows, groups="state").permutation_test()
    rows.loc[0, "t"] = 1
    found = fit("y ~ t | 1", rows, groups="state").permutation_test()
    assert found.pvalue == pytest.approx(2 / 20) and "1 had another" in words(found)
    np.testing.assert_allclose(found.draws, clean.draws)


@pytest.mark.parametrize("other", ["year", "county"])
@pytest.mark.parametrize("order", [1, -1])
def test_of_two_ways_the_assigned_one_is_permuted(other, order):
    rows = states().assign(county=np.arange(120) // 10)
    found = fit("y ~ t | 1", rows, groups=["state", other][::order]).permutation_test()
    assert found.n_draws == 19 and found.pvalue == pytest.approx(2 / 20)


def test_rows_that_were_assigned_within_clusters_stay_in_them():
    rows = states(2).assign(t=[0, 1] * 6)
    assert fit("y ~ t | 1", rows, groups="state").permutation_test().n_draws == 2**6 - 1


def test_it_refuses_where_the_data_cannot_say_what_was_assigned():
    rows = states()
    split = rows.assign(t=rows.t.mask(rows.index < 10, 1))
    by_cell = rows.assign(t=(rows.state + rows.year) % 2)
    for table, groups in ((split, "state"), (by_cell, ["state", "year"])):
        with pytest.raises(isoate.DataError, match="cannot say"):
            fit("y ~ t | 1", table, groups=groups).permutation_test()
    assert fit("y ~ t | 1", split, exact="state").permutation_test(5).n_draws == 5


def test_every_other_result_says_why_it_has_none():
    tested = set()
    for kind, results in every_kind(people(0)).items():
        try:
            results.permutation_test(2, rng=0)
            tested.add(kind)
        except isoate.OptionError as error:
            assert "permutation test" in str(error), kind
        with pytest.raises(isoate.OptionError):
            results.remove_data().permutation_test(2, rng=0)
    assert tested - {"missing outcomes"} == {"effect", "few events", "uncorrected", "panel"}


def test_clusters_of_one_row_change_places():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"t": np.arange(300) % 2, "home": [0, 0, 1, 1, *range(2, 298)]})
    rows["y"] = rows.t + rng.normal(size=300)
    found = fit("y ~ t | 1", rows, groups="home").permutation_test(99, rng=0)
    assert found.pvalue == pytest.approx(0.01)
