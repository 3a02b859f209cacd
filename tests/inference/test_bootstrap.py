import joblib
import numpy as np
import pandas as pd
import pytest

import isoate
from isoate import (
    AIPW,
    IPW,
    BootstrapWarning,
    IsotonicMatching,
    LimitError,
    OptionError,
    RadiusMatching,
    SmallSampleWarning,
    Stratification,
)
from isoate._util.options import DRAWS, stream
from tests.kinds import people
from tests.support import BASIC, NHEFS, fit, quietly, said, small_frame

PAPER = {"flexible": False}


def resample(data, draw, groups=None):
    units = pd.factorize(data[groups], sort=True)[0] if groups else np.arange(len(data))
    chosen = stream(7, DRAWS, draw).integers(units.max() + 1, size=units.max() + 1)
    return data.iloc[np.concatenate([np.flatnonzero(units == unit) for unit in chosen])]


@pytest.mark.parametrize("formula", ["y ~ t | age", "y ~ t | I(-x)", BASIC])
@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (IsotonicMatching, PAPER),
        (IsotonicMatching, {**PAPER, "estimand": "att", "adjust": True, "boundary": "smaller-arm"}),
        (IsotonicMatching, {**PAPER, "weights": "v", "groups": "school", "adjust": "v + x"}),
        (IPW, {"weights": "v", "groups": "school"}),
        (AIPW, {"estimand": "atc"}),
        (Stratification, {"estimand": "att"}),
        (RadiusMatching, {"radius": 0.03, "weights": "v"}),
    ],
)
@pytest.mark.usefixtures("close_draws")
def test_a_draw_is_a_fit_on_the_resampled_rows(frame, formula, estimator, options):
    with quietly():
        draws = (
            estimator.from_formula(formula, frame, **options).fit(n_boot=6, rng=7).bootstrap_draws
        )
    for draw, row in draws.iterrows():
        cold = fit(
            formula,
            resample(frame, draw, options.get("groups")),
            estimator,
            **options,
        )
        np.testing.assert_allclose(row, cold.params, rtol=1e-8)


@pytest.mark.usefixtures("close_draws")
def test_draws_equal_cold_fits_on_real_data(nhefs):
    draws = (
        IsotonicMatching.from_formula(NHEFS, nhefs, flexible=False)
        .fit(n_boot=20, rng=7)
        .bootstrap_draws
    )
    cold = [fit(NHEFS, resample(nhefs, draw), flexible=False).params for draw in range(20)]
    np.testing.assert_allclose(draws, cold, rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"weights": "v", "groups": "school"}])
def test_solving_draws_less_closely_moves_their_error_by_under_two_percent(frame, options, request):
    model = IsotonicMatching.from_formula(BASIC, frame, **PAPER, **options)
    loose = model.fit(n_boot=1000, rng=1, checks=False).bse_bootstrap
    request.getfixturevalue("close_draws")
    close = model.fit(n_boot=1000, rng=1, checks=False).bse_bootstrap
    assert not loose.equals(close)
    np.testing.assert_allclose(loose, close, rtol=0.02)


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_draws_that_hold_the_regression_follow_fits_that_search_again(estimand):
    data = small_frame(2000)
    results = IsotonicMatching.from_formula(BASIC, data, estimand=estimand).fit(n_boot=30, rng=7)
    held = results.bootstrap_draws.iloc[:, 0]
    cold = [fit(BASIC, resample(data, d), estimand=estimand).params.iloc[0] for d in held.index]
    # The slopes have no first-order effect, so the gap is a small part of a draw's own spread.
    assert np.sqrt(np.mean((held - cold) ** 2)) < held.std() / 3


def test_a_draw_may_lose_a_rare_dummy(frame):
    frame["rare"] = frame.index.isin([frame.t.idxmax(), frame.t.idxmin()])
    for estimator in (IsotonicMatching, IPW):
        with quietly():
            results = estimator.from_formula("y ~ t | x + rare", frame).fit(n_boot=40, rng=7)
        assert results.n_boot_failed == 0


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_draws_do_not_depend_on_the_workers(frame, backend):
    model = IsotonicMatching.from_formula(BASIC, frame, boundary=lambda n: n // 10)
    with joblib.parallel_config(backend):
        parallel = model.fit(n_boot=40, rng=3, n_jobs=2).bootstrap_draws
    pd.testing.assert_frame_equal(
        parallel, model.fit(n_boot=40, rng=3).bootstrap_draws, check_exact=True
    )
    assert parallel["ATE"].nunique() == 40


def matched(data, **options):
    return isoate.match("t ~ np.exp(x) + age", data, **options)


def panel(data, **run):
    waves = pd.concat([data.assign(wave=w, y=data.y * np.cos(w + data.id)) for w in (1, 2, 3)])
    return isoate.DifferenceInDifferences("y ~ start | x", waves, unit="id", time="wave").fit(**run)


QUESTIONS = {
    "subgroups": lambda data, **run: matched(data).effects(["y", "gappy"], by="half", **run),
    "quantiles": lambda data, **run: matched(data).quantiles("y", **run),
    "survival": lambda data, **run: matched(data).survival(
        "time", "I(dead * (1 + id % 2))", 3, 4, cause=1, periods=[0, 2, 4], censoring="x", **run
    ),
    "rates": lambda data, **run: matched(data).rates("dead", "time", **run),
    "slopes": lambda data, **run: matched(data).heterogeneity("y", "age", **run),
    "curve": lambda data, **run: matched(data).effect_curve("y", "age", **run),
    "pairs": lambda data, **run: matched(data, method="nearest").effect("y", **run),
    "target": lambda data, **run: matched(data, target=people(1)).effect("y", **run),
    "arms": lambda data, **run: isoate.multi_arm("y ~ arm | x", data, **run),
    "arms' survival": lambda data, **run: isoate.multi_arm(
        "time ~ arm | x", data, event="dead", at=3, **run
    ),
    "instrument": lambda data, **run: isoate.LATE("y ~ t | x", data, instrument="offer").fit(**run),
    "panel": panel,
}


@pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
def test_every_question_draws_the_same_in_other_processes(ask):
    with quietly():
        alone, shared = (ask(people(0), n_boot=4, rng=3, n_jobs=n) for n in (1, 2))
    assert alone.bootstrap_draws.notna().any(axis=None)
    np.testing.assert_allclose(shared.bootstrap_draws, alone.bootstrap_draws, rtol=1e-9)


@pytest.mark.parametrize("rng", [None, np.random.default_rng(1), np.random.SeedSequence(1)])
def test_the_printed_seed_repeats_the_run(frame, rng):
    model = IsotonicMatching.from_formula(BASIC, frame)
    first = model.fit(n_boot=5, rng=rng)
    assert f"Seed (rng): {first.seed}" in said(first)
    assert first.bootstrap_draws.equals(model.fit(n_boot=5, rng=first.seed).bootstrap_draws)


def test_intervals_and_cov_type(frame):
    model = IsotonicMatching.from_formula(BASIC, frame)
    results = model.fit("bootstrap", 200, rng=0)
    draws, effect = results.bootstrap_draws["ATE"], results.params["ATE"]
    low, high = draws.quantile([0.05, 0.95])
    expected = {
        "percentile": [low, high],
        "basic": [2 * effect - high, 2 * effect - low],
        "normal": effect + 1.6448536 * draws.std() * np.array([-1, 1]),
    }
    for method, limits in expected.items():
        np.testing.assert_allclose(results.conf_int(0.1, method).loc["ATE"], limits)
    assert results.params.equals(model.fit(n_boot=0).params)
    assert results.bse["ATE"] == pytest.approx(results.bse_analytic["ATE"], rel=0.2)
    with pytest.raises(OptionError, match="needs bootstrap draws"):
        model.fit(n_boot=0).conf_int(method="basic")


def test_failed_draws_are_counted_and_reported(frame):
    data = frame.head(40).sort_values("x").assign(t=np.isin(np.arange(40), [12, 22, 31]))
    with (
        pytest.warns(SmallSampleWarning, match="only 3 rows"),
        pytest.warns(BootstrapWarning, match=r"\d+ of 200 bootstrap draws failed"),
    ):
        results = IsotonicMatching.from_formula("y ~ t | x", data, estimand="att").fit(
            n_boot=200, rng=0
        )
    assert results.bootstrap_draws["ATT"].isna().sum() == results.n_boot_failed > 10
    assert f"({results.n_boot_failed} failed)" in said(results)
    assert np.isfinite(results.bse_bootstrap).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_boot": 10**6 + 1}, LimitError, "at most 1,000,000"),
        ({"n_boot": 1}, OptionError, "at least 2"),
        ({"n_boot": 2.5}, OptionError, "whole number"),
        ({"n_boot": 0, "cov_type": "bootstrap"}, OptionError, "needs draws"),
        ({"cov_type": "bootstap"}, OptionError, "Did you mean 'bootstrap'"),
        ({"nboot": 9}, TypeError, "Did you mean 'n_boot'"),
        ({"rng": -1}, OptionError, "rng must"),
        ({"n_jobs": 0}, OptionError, "n_jobs must"),
        ({"progress": "yes"}, OptionError, "progress must"),
    ],
)
def test_bad_options_of_fit(frame, options, error, message):
    with pytest.raises(error, match=message):
        IsotonicMatching.from_formula(BASIC, frame).fit(**options)


def test_the_bar_shows_only_when_asked_for_off_a_terminal(frame, capsys):
    model = IsotonicMatching.from_formula(BASIC, frame)
    model.fit(n_boot=5)
    assert capsys.readouterr().err == ""
    model.fit(n_boot=5, progress=True)
    assert "5/5" in capsys.readouterr().err
