import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from isoate import IsoateError, IsotonicMatching
from tests.support import BASIC, CATTANEO, NHEFS, assert_same, fit, fit_arrays, quietly, warned


@pytest.fixture(params=["nhefs", "cattaneo"])
def arrays(request):
    formula = NHEFS if request.param == "nhefs" else CATTANEO
    model = IsotonicMatching.from_formula(formula, request.getfixturevalue(request.param))
    return model.endog, model.treatment, model.exog


def test_order_units_and_levels_do_not_matter(arrays):
    y, w, x = arrays
    rng, base = np.random.default_rng(0), fit_arrays(y, w, x)
    for _ in range(5):
        order = rng.permutation(len(y))
        assert_same(base, fit_arrays(y[order], w[order], x[order][:, ::-1]))
        scale = rng.choice([-1, 1], x.shape[1]) * 10.0 ** rng.integers(-8, 13, x.shape[1])
        assert_same(base, fit_arrays(y, w, (x + rng.normal(0, 1000, x.shape[1])) * scale), 1e-7)
    assert_same(base, fit_arrays(y + 1e9, w, x), 1e-6)


@pytest.mark.parametrize(("estimand", "mirror"), [("ate", "ate"), ("att", "atc")])
def test_swapping_the_arms_negates_the_effect(arrays, estimand, mirror):
    y, w, x = arrays
    assert_same(fit_arrays(y, w, x, estimand=estimand), fit_arrays(-y, 1 - w, x, estimand=mirror))


@pytest.mark.parametrize(
    ("name", "formula", "estimand", "effect", "error"),
    [
        ("nhefs", NHEFS, "ate", 3.33, 0.52),
        ("nhefs", NHEFS, "att", 3.45, 0.50),
        ("cattaneo", CATTANEO, "ate", -210.6, 30.3),
    ],
)
def test_agrees_with_an_independent_prototype(request, name, formula, estimand, effect, error):
    results = fit(formula, request.getfixturevalue(name), estimand=estimand, flexible=False)
    assert results.params.iloc[0] == pytest.approx(effect, abs=0.1 * error)
    assert results.bse.iloc[0] == pytest.approx(error, rel=0.03)
    assert not warned(results)


def test_one_covariate_may_take_any_monotone_transform(frame):
    base = fit("y ~ t | x", frame, flexible=False)
    assert_same(base, fit("y ~ t | np.exp(-20 * x)", frame, flexible=False))


@pytest.mark.parametrize("weights", [None, "v"])
def test_the_ate_is_a_mix_of_the_att_and_the_atc(frame, weights):
    ate, att, atc = (
        fit(BASIC, frame, estimand=e, weights=weights, flexible=False)
        for e in ("ate", "att", "atc")
    )
    share = np.average(frame["t"], weights=frame[weights] if weights else None)
    mix = share * att.params.to_numpy() + (1 - share) * atc.params.to_numpy()
    np.testing.assert_allclose(ate.params, mix)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_weights_have_no_scale_and_least_squares_returns_the_effect(frame, estimand):
    results = fit(BASIC, frame, weights="v", estimand=estimand, flexible=False)
    assert_same(
        results, fit(BASIC, frame, weights=frame["v"] * 1e7, estimand=estimand, flexible=False)
    )
    assert_same(
        fit(BASIC, frame, flexible=False),
        fit(BASIC, frame, weights=np.full(len(frame), 0.1), flexible=False),
    )
    wls = sm.WLS(frame["y"], sm.add_constant(frame["t"]), results.matching_weights).fit()
    assert wls.params["t"] == pytest.approx(results.params.iloc[0])


@pytest.mark.parametrize("formula", ["y ~ t | C(level)", "y ~ t | a + b + c"])
def test_discrete_covariates_leave_no_trace_of_row_order(formula):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.integers(2, size=(200, 3)), columns=list("abc"))
        data["level"] = np.arange(200) % 20
        data["t"] = rng.random(200) < 0.3 + data["level"] / 80 + data["a"] / 5
        data["y"] = data["level"] + data["b"] + rng.normal(size=200)
        assert_same(fit(formula, data), fit(formula, data.sample(frac=1, random_state=seed)))


def test_cells_that_are_blocks_give_the_stratified_estimate(frame):
    results = fit("y ~ t | g", frame)
    means = frame.groupby(["g", "t"])["y"].mean().unstack()
    assert results.n_blocks == 3
    expected = (means[1] - means[0]) @ frame["g"].value_counts(normalize=True)
    assert results.params["ATE"] == pytest.approx(expected)


VALUES = st.one_of(st.integers(-2, 2), st.floats(-1e6, 1e6), st.sampled_from([np.nan, 0.5, 1e-9]))
ROWS = st.tuples(VALUES, st.booleans(), VALUES, st.integers(0, 2), st.sampled_from([0, 0.3, 1, 9]))


@settings(max_examples=300)
@given(
    rows=st.lists(ROWS, min_size=8, max_size=40),
    terms=st.sampled_from(["x", "z", "x + z", "x + C(z)", "x * z"]),
    options=st.fixed_dictionaries(
        {
            "estimand": st.sampled_from(["ate", "att", "atc"]),
            "no_overlap": st.sampled_from(["merge", "trim", "raise"]),
            "boundary": st.sampled_from(["paper", "smaller-arm", 0, 100]),
            "weights": st.sampled_from([None, "v"]),
            "groups": st.sampled_from([None, None, "z"]),
            "adjust": st.booleans(),
        }
    ),
)
def test_any_small_frame_gives_finite_numbers_or_our_error(rows, terms, options):
    data = pd.DataFrame(rows, columns=list("ytxzv"))
    try:
        with quietly():
            results = IsotonicMatching.from_formula(f"y ~ t | {terms}", data, **options).fit(
                n_boot=3, rng=0
            )
    except IsoateError:
        return
    assert np.isfinite([results.params, results.bse]).all()
    table, blocks = results.block_table(), results.blocks
    assert (table["n_control"] + table["n_treated"]).sum() == results.nobs == len(blocks)
    assert (np.diff(table["score"]) > 0).all()
    assert (table["index_min"].to_numpy()[1:] >= table["index_max"].to_numpy()[:-1]).all()
    ties = [tuple(row) for row in results.model.exog]
    assert (blocks.groupby(pd.factorize(pd.Series(ties))[0]).nunique() == 1).all()
    assert "Blocks" in str(results.summary())
