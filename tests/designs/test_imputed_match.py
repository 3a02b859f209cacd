"""A match of several imputed data sets."""

import pickle

import numpy as np
import pandas as pd
import pytest

import isoate
from tests.support import competing_study, quietly, words

pytestmark = pytest.mark.usefixtures("without_warnings")

MATCH = "t ~ x + age + g"


@pytest.fixture(scope="module")
def imputed():
    data, rng = competing_study()[0], np.random.default_rng(0)
    gaps = data.index % 3 == 0
    frames = [
        data.assign(
            x=data.x.mask(gaps, rng.normal(size=400)),
            g=data.g.mask(gaps, rng.choice(["a", "b"], 400)),
        )
        for _ in range(3)
    ]
    with quietly():
        return frames, isoate.match(MATCH, frames), [isoate.match(MATCH, each) for each in frames]


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("effect", ["event"]),
        ("effects", [["y", "event"], "g"]),
        ("quantiles", ["y"]),
        ("survival", ["time", "status", 3, 6, 1]),
        ("rates", ["event", "time"]),
        ("heterogeneity", ["y", "x + age"]),
        ("effect_curve", ["y", "x", [-1, 0, 1]]),
    ],
)
def test_every_question_is_pooled(imputed, method, arguments):
    _, pooled, each = imputed
    found = getattr(pooled, method)(*arguments, n_boot=0)
    by_hand = isoate.pool(getattr(one, method)(*arguments, n_boot=0) for one in each)
    pd.testing.assert_frame_equal(found.summary_frame(), by_hand.summary_frame())
    assert str(pickle.loads(pickle.dumps(found))) == str(found) and found.fraction_missing.max() > 0


def test_what_goes_with_the_estimates_is_pooled(imputed):
    _, pooled, each = imputed
    fits = [one.effect("event", n_boot=0) for one in each]
    for method in ("ratios", "decomposition"):
        by_hand = isoate.pool(getattr(one, method)() for one in fits)
        pd.testing.assert_frame_equal(
            getattr(pooled.effect("event"), method)().summary_frame(), by_hand.summary_frame()
        )
    survival = pooled.survival("time", "status", 3, cause=1, n_boot=0)
    step = survival.curves.set_index(["arm", "time"]).loc["control", 3]
    assert step["risk"] == pytest.approx(survival.params["Risk0(3)"])
    low, high = survival.conf_int().loc["Risk0(3)"]
    assert step["upper"] - step["lower"] == pytest.approx(high - low, rel=0.03)
    assert len(pooled.effect_curve("y", "x").params) > 20


def test_table_one_and_balance_are_averages(imputed):
    _, pooled, each = imputed
    np.testing.assert_allclose(pooled.balance(), sum(one.balance() for one in each) / 3)
    rows = ["Observations", "x, mean", "g: a, n", "g: c, %"]
    ours = pooled.table_one().as_frame().loc[rows].filter(regex="Treated|Control")
    theirs = sum(one.table_one().as_frame().loc[rows, ours.columns] for one in each) / 3
    np.testing.assert_allclose(ours, theirs)
    assert "3 imputed data sets" in words(pooled.table_one(extra="v"))
    assert pooled.matched_data().index.names[0] == "imputation" and "Imputations" in str(
        pooled.summary()
    )


def test_panels_and_instruments_pool_whole():
    from tests.studies.panels import PANEL, adoption, offers

    rng = np.random.default_rng(0)
    data = pd.DataFrame(adoption(200, rng))
    fits = [
        isoate.DifferenceInDifferences(
            "y ~ first | 1", data.assign(y=data.y + rng.normal(size=1200)), **PANEL
        ).fit(n_boot=0)
        for _ in range(2)
    ]
    studies = isoate.pool(fits).event_study(), isoate.pool(each.event_study() for each in fits)
    pd.testing.assert_frame_equal(*(each.summary_frame() for each in studies))
    data = pd.DataFrame(offers(500, rng))
    iv = isoate.pool(
        isoate.LATE(
            "y ~ took | 1", data.assign(y=data.y + shift * data.offer), instrument="offer"
        ).fit(n_boot=0)
        for shift in (0, 0.1)
    )
    (note,) = (each for each in iv.notes if "Anderson" in each)
    assert f"{iv.conf_int(method='anderson-rubin').iloc[0, 0]:.5g}" in note


def test_an_error_names_its_data_set(imputed):
    frames = imputed[0]
    with pytest.raises(isoate.FormulaError, match="In data set 2.*no column 'age'"):
        isoate.match(MATCH, [frames[0], frames[1].drop(columns="age")])
    with pytest.raises(isoate.OptionError, match="two or more"):
        isoate.match(MATCH, frames[:1])
    with pytest.raises(isoate.UnknownOptionError, match="'rng'"):
        imputed[1].effect("y", seed=1)
