"""A panel's periods and adoption, as people spell them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import isoate
from isoate import DataError, LimitError, OptionError
from isoate._designs.panel import periods as grid
from tests.support import quietly, words

NEVER = np.inf


def panel(starts, periods, size=20):
    """The effect is 1 + the periods since adoption, and the noise too small to hide a slip."""
    first = np.repeat(np.array(starts, float), size)
    data = pd.DataFrame(
        [(unit, t, g) for unit, g in enumerate(first) for t in periods], columns=["id", "t", "g"]
    )
    data["on"] = (data.t >= data.g) * 1
    noise = 1e-4 * np.random.default_rng(0).normal(size=len(data))
    effect = np.where(data.on, 1 + data.t - data.g, 0)
    return data.assign(y=data.id % 7 + 0.3 * data.t**2 + effect + noise)


def did(data, treatment="g", **options):
    options = {"unit": "id", "time": "t"} | options
    with quietly():
        model = isoate.DifferenceInDifferences(f"y ~ {treatment} | 1", data, **options)
        return model.fit(n_boot=0)


def assert_right_event_study(results, times):
    study = results.event_study().params
    expected = [max(int(name) + 1, 0) for name in study.index]
    np.testing.assert_allclose(study, expected, atol=1e-3)
    assert [int(name) for name in study.index if int(name) >= 0] == list(times)


def months(t):
    return pd.to_datetime({"year": 2019 + t // 12, "month": t % 12 + 1, "day": 1})


WORDS = [f"wave {chr(122 - at)}" for at in range(20)]
SPELLINGS = {
    "years": lambda t: t + 2000,
    "every fifth year": lambda t: 5 * t + 1950,
    "tenths": lambda t: t * 0.1,
    "months as years": lambda t: 2019 + t / 12,
    "in float32": lambda t: (2019 + t / 12).astype("float32"),
    "yyyyqq": lambda t: (2010 + t // 4) * 100 + t % 4 + 1,
    "yyyyq": lambda t: (2010 + t // 4) * 10 + t % 4 + 1,
    "yyyy.q": lambda t: 2010 + t // 4 + (t % 4 + 1) / 10,
    "yyyymm": lambda t: (2010 + (t + 7) // 12) * 100 + (t + 7) % 12 + 1,
    "yyyymmdd": lambda t: months(t + 7).dt.strftime("%Y%m%d").astype(int),
    "dates": months,
    "month ends": lambda t: months(t) + pd.offsets.MonthEnd(),
    "Stata's days": lambda t: (months(t) - pd.Timestamp("1960")).dt.days,
    "ISO text": lambda t: months(t).dt.strftime("%Y-%m-%d"),
    "date objects": lambda t: months(t).dt.date,
    "a time zone": lambda t: months(t).dt.tz_localize("Europe/Berlin"),
    "pandas periods": lambda t: months(t).dt.to_period("M"),
    "trading days": lambda t: pd.Series(np.busday_offset("2024-01-01", t), t.index),
    "durations": lambda t: pd.to_timedelta(7 * t, "D"),
    "numbers as text": lambda t: (t + 5).astype(str),
    "ordered words": lambda t: pd.Series(pd.Categorical.from_codes(t, WORDS, True), t.index),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@settings(max_examples=6)
@example(starts={5, 7}, skipped=7, comparison="not-yet", anticipation=1)
@given(
    starts=st.sets(st.integers(4, 10), min_size=1, max_size=3).filter(lambda x: min(x) < 8),
    skipped=st.sampled_from([None, 2, 5, 7]),
    comparison=st.sampled_from(["never", "not-yet"]),
    anticipation=st.integers(0, 1),
)
def test_any_spelling_gives_the_same_estimates(spelling, starts, skipped, comparison, anticipation):
    data = panel([*starts, NEVER], [t for t in range(1, 9) if t != skipped], size=4)
    options = {"comparison": comparison, "anticipation": anticipation}
    spell = SPELLINGS[spelling]
    first = spell(data.g[data.g < NEVER].astype(int))
    spelt = data.assign(t=spell(data.t), g=first.reindex(data.index))
    expected = did(data, **options).event_study().summary_frame()
    pd.testing.assert_frame_equal(did(spelt, **options).event_study().summary_frame(), expected)
    if max(starts) <= 8 and skipped not in starts:  # a status cannot show those adoptions
        status = spelt.assign(on=spelt.on.map({0: "no", 1: "yes"}))
        found = did(status, "on", **options).event_study().summary_frame()
        pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("code", [0, np.nan, NEVER, 9999, -1, 999, "never"])
def test_each_code_for_never_gives_the_same(code):
    data = panel([2003, 2005, NEVER], range(2001, 2007))
    coded = data.assign(g=[code if g == NEVER else g for g in data.g])
    expected = did(data).params
    pd.testing.assert_series_equal(did(coded, never=code).params, expected)
    for comparison in ("never", "not-yet") if code in (-1, 999, "never") else ():
        with pytest.raises(DataError, match="never="):
            did(coded, comparison=comparison)
    if code not in (-1, 999, "never"):
        pd.testing.assert_series_equal(did(coded).params, expected)


def test_the_first_day_of_statas_calendar_may_mean_never():
    data = panel([3, 5, NEVER], range(1, 7))
    first = months(data.g.replace(NEVER, -708).astype(int))
    dated = data.assign(t=months(data.t), g=first)
    with pytest.raises(DataError, match="never='1960-01-01'"):
        did(dated, comparison="not-yet")
    for code in ("1960-01-01", pd.Timestamp("1960-01-01")):
        assert_right_event_study(did(dated, never=code), range(4))


def test_zero_is_a_period_if_another_code_means_never():
    data = panel([0, 2, 4, NEVER], range(6))
    assert_right_event_study(did(data), range(4))
    assert "Dropped 20 units that are treated from the first" in str(did(data).notes)
    with pytest.raises(DataError, match="never=0"):
        did(data[data.g < NEVER], comparison="not-yet")
    zeros = data[data.g > 0].replace(NEVER, 0)
    assert_right_event_study(did(zeros, never=0), range(4))


def test_a_named_code_makes_blanks_unknown():
    data = panel([3, 4, NEVER], range(1, 6))
    unknown = data.assign(g=data.g.replace({4: np.nan, NEVER: 0}))
    assert_right_event_study(did(unknown, never=0), range(3))
    for treatment, code, message in (("g", 7, "must be a value"), ("on", 0, "is a status")):
        with pytest.raises(OptionError, match=message):
            did(data, treatment, never=code)


@pytest.mark.parametrize("comparison", ["never", "not-yet"])
@pytest.mark.parametrize("spell", [lambda x: x, lambda x: (x - pd.Timestamp("1960")).dt.days])
def test_adoption_inside_a_period_keeps_that_period_out(spell, comparison):
    data = panel([3, 5, 7, NEVER], range(1, 8))
    data["y"] = data.id % 7 + data.t + 2.0 * data.on
    first = months(data.g[data.g < NEVER].astype(int)) + pd.Timedelta(days=4)
    dated = data.assign(t=spell(months(data.t)), g=spell(first).reindex(data.index))
    results = did(dated, comparison=comparison)
    study = results.event_study().params
    np.testing.assert_allclose(study, 2.0 * (study.index.astype(int) >= 0), atol=1e-9)
    assert "-1" not in study and "DataWarning" not in str(results.warnings)


def test_a_year_between_two_survey_years_keeps_its_base():
    results = did(panel([2005, NEVER], [2000, 2010]))
    assert results.params["ATT"] == pytest.approx(6, abs=1e-3)


def test_a_year_that_is_left_out_still_counts():
    assert_right_event_study(did(panel([3, 5, 6, NEVER], [1, 2, 3, 4, 6, 7])), range(5))


def test_periods_that_differ_by_rounding_are_one():
    data = panel([3, NEVER], range(1, 6))
    noisy = data.assign(t=np.where(data.id % 2, data.t / 10, data.t * 0.1), g=data.g * 0.1)
    assert_right_event_study(did(noisy), range(3))


@pytest.mark.parametrize("treatment", ["g", "on"])
def test_a_cohort_that_is_unseen_at_its_base_gets_an_earlier_one(treatment):
    data = panel([3, 6, NEVER], range(1, 8))
    unseen = data[~((data.g == 6) & (data.t == 5))]
    stray = pd.concat([data, data[(data.id == 59) & (data.t == 5)].assign(t=5.5)])
    for rows in (unseen, stray):
        results = did(rows, treatment)
        np.testing.assert_allclose(results.by_cohort().params, [3, 1.5], atol=1e-3)
        assert_right_event_study(results, range(5))


@pytest.mark.parametrize("weight", [0, np.nan])
def test_later_rows_without_weight_are_dropped_and_counted(weight):
    data = panel([3, NEVER], range(1, 6))
    is_gone = (data.t >= 4) & (data.id < 5)
    results = did(data.assign(w=np.where(is_gone, weight, 1), y=data.y * ~is_gone), weights="w")
    assert_right_event_study(results, range(3))
    assert "Dropped 10 rows" in str(results.notes)


def test_dates_as_text_get_advice_that_works():
    data = panel([3, NEVER], range(1, 5))
    text = data.assign(t=months(data.t).dt.strftime("%d/%m/%Y"))
    with pytest.raises(DataError, match="format='%d/%m/%Y'"):
        did(text, "on")
    assert_right_event_study(
        did(text.assign(t=pd.to_datetime(text.t, format="%d/%m/%Y")), "on"), range(2)
    )
    with pytest.raises(DataError, match="dates that exist"):
        did(data.assign(t=[f"2020-0{t}-30" for t in data.t]), "on")


def test_tables_say_what_the_errors_assume():
    data = panel([3, NEVER], range(1, 5))
    assert "Clustered by id" in words(isoate.compare([did(data)]))
    assert "repeated cross-sections" in words(did(data, unit=None).summary()).split("==")[0]


def test_a_panel_past_its_limits_is_refused_before_a_table_is_built():
    day = np.random.default_rng(0).integers(999, size=20_000)
    data = pd.DataFrame({"id": np.arange(20_000).repeat(2), "t": np.c_[day, day + 1].ravel()})
    data = data.assign(on=(data.index % 4 == 1) * 1, y=np.sin(data.index))
    tracemalloc.start()
    with pytest.raises(LimitError, match="pairs of a cohort and a period"):
        did(data, "on")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 20_000  # a byte for each period and unit


def test_a_few_blanks_do_not_explain_a_code():
    data = panel([2002, -1], range(2000, 2005))
    with pytest.raises(DataError, match="never=-1"):
        did(data.assign(g=data.g.mask(data.id == 30)))
    data = panel([2, 0], range(-1, 4))
    with pytest.raises(DataError, match="never=0"):
        did(data.assign(g=data.g.mask(data.id == 30)))


@pytest.mark.parametrize(
    "names",
    [
        [20101, 20102, 20103, 20111, 20112, 20113],
        [202052, 202053, *range(202101, 202153), 202201, 202202],
    ],
    ids=["terms", "weeks"],
)
def test_the_turn_of_a_year_is_one_step(names):
    data = panel([2, NEVER], range(len(names)), size=3)
    results = did(data.assign(t=np.take(names, data.t)), "on")
    assert_right_event_study(results, range(len(names) - 2))


def test_adoption_between_two_waves_asks_which_is_untreated():
    with pytest.raises(DataError, match="0/1 status"):
        did(panel([80, NEVER], [78, 81]))


def test_digits_of_dates_are_as_far_apart_as_their_days():
    digits = np.array([20111225.0, 20120103, 20120228, 20120301])
    assert np.diff(grid._as_digits_of_dates(digits, digits)).tolist() == [9, 56, 2]


@pytest.mark.parametrize("codes", [[201111, 201112, 201202], [2011.3, 2011.4, 2012.2]])
def test_months_and_quarters_run_on_across_the_year(codes):
    assert np.diff(grid._as_year_and_part(np.array(codes), np.array(codes))).tolist() == [1, 2]


def test_places_count_from_a_sparse_first_period_and_across_a_gap():
    found = grid._places(np.array([4.0, 10, 13, 14, 19, 22]), np.array([1, 50, 50, 1, 50, 50]))
    np.testing.assert_allclose(found, [0, 2, 3, 10 / 3, 5, 6])
