import numpy as np
import pytest

from isoate import IsotonicMatching
from isoate.simulation import DESIGNS, monte_carlo
from tests import slow
from tests.studies.designs import CLUSTERED, WEIGHTED, off_index_truths
from tests.support import BASIC, fit, words


@pytest.mark.parametrize("formula", ["y ~ t | x", BASIC])
@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "ato"])
@pytest.mark.parametrize("weights", [None, "v"])
@pytest.mark.parametrize("groups", [None, "school"])
@pytest.mark.parametrize("adjust", [False, True, "age + v"])
def test_every_combination_equals_the_formulas(frame, formula, estimand, weights, groups, adjust):
    frame = frame.assign(school=frame.index % 100)  # so many that none borrows
    results = fit(
        formula,
        frame,
        estimand=estimand,
        weights=weights,
        groups=groups,
        adjust=adjust,
        flexible=False,
    )
    x = results.model.exog
    effect, variance, terms = slow.effect_and_variance(
        frame["y"].to_numpy(),
        frame["t"].to_numpy(),
        x,
        results.index_values.to_numpy(),
        results.blocks.to_numpy(),
        frame[weights].to_numpy() if weights else np.ones(len(frame)),
        estimand,
        frame[groups].to_numpy() if groups else None,
        {False: None, True: x, "age + v": frame[["age", "v"]].to_numpy()}[adjust],
    )
    assert results.params.iloc[0] == pytest.approx(effect, rel=1e-9)
    assert results.bse.iloc[0] ** 2 == pytest.approx(variance, rel=1e-7)
    np.testing.assert_allclose(results.influence[["m", "M", "A"]], terms, atol=1e-7)


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
def test_each_mean_is_the_effect_on_its_own_arms_outcome(frame, estimand):
    options = {"estimand": estimand, "weights": "v", "adjust": True}
    both = fit(BASIC, frame, **options, flexible=False)
    for name, outcome in (("POM1", frame.y * frame.t), ("POM0", frame.y * (frame.t - 1))):
        alone = fit(BASIC, frame.assign(y=outcome), **options, flexible=False)
        assert both.params[name] == pytest.approx(alone.params.iloc[0])
        assert both.bse[name] == pytest.approx(alone.bse.iloc[0])


def test_the_components_add_up(frame):
    results = fit(BASIC, frame, groups="school", weights="v", flexible=False)
    pieces = results.variance_components["variance"]
    assert pieces.iloc[:4].sum() == pytest.approx(results.bse["ATE"] ** 2)
    assert pieces[["m^2", "M^2", "2mM"]].sum() == pytest.approx(pieces["(m+M)^2"])
    plain = fit(BASIC, frame, flexible=False)
    moments = plain.variance_components["moment"][["m^2", "M^2", "A^2"]]
    np.testing.assert_allclose(moments, (plain.influence**2).mean())


def is_near_nominal(coverage, count):
    """Within three Monte Carlo errors of the 0.93 to 0.97 that large runs are held to."""
    return abs(coverage - 0.95) < 0.02 + 3 * np.sqrt(0.95 * 0.05 / count)


@pytest.mark.parametrize("design", ["univariate", "multivariate", "off_index", WEIGHTED, CLUSTERED])
def test_the_interval_covers(design):
    n = 2000 if design is CLUSTERED else 1000
    fits = monte_carlo(design, n=n, n_samples=300, rng=0).fits
    assert is_near_nominal(fits["covers"].mean(), 300)
    assert 0.85 < fits["std_err"].mean() / fits["estimate"].std() < 1.25


def test_ignoring_weights_or_clusters_fails():
    unweighted = {"": (IsotonicMatching, {"weights": None})}
    assert (
        monte_carlo(WEIGHTED, unweighted, n=2000, n_samples=100, rng=0).fits["covers"].mean() < 0.6
    )
    unclustered = {"": (IsotonicMatching, {"groups": None})}
    assert (
        monte_carlo(CLUSTERED, unclustered, n=2000, n_samples=200, rng=0).fits["covers"].mean()
        < 0.87
    )


def test_att_and_atc_and_their_means_are_centred_on_the_truth():
    data = DESIGNS["off_index"].sample(200_000, rng=0)
    for estimand, truth in off_index_truths().items():
        results = fit("y ~ w | x1 + x2 + x3", data, estimand=estimand)
        assert (np.abs(results.params - truth) < 4 * results.bse).all()


def test_estimating_the_index_saves_variance_off_the_index():
    results = fit(
        "y ~ w | x1 + x2 + x3", DESIGNS["off_index"].sample(20_000, rng=0), flexible=False
    )
    pieces = results.variance_components["variance"]
    assert pieces["(m+M)^2"] + pieces["small-sample"] > 3 * pieces["total"]
    assert "Estimating the index lowers the variance" in words(results.summary(details=True))


def test_index_errors_match_the_spread_of_the_index():
    fits = []
    for seed in range(150):
        data = DESIGNS["multivariate"].sample(1500, rng=seed)
        fits.append(fit("y ~ w | x1 + I(3 * x2) + I(x3 + x1)", data))
    spread = np.std([each.index_params for each in fits], axis=0)
    # A standard deviation from 150 samples is off by 6%.
    np.testing.assert_allclose(np.mean([each.index_bse for each in fits], axis=0), spread, rtol=0.2)


def test_index_errors_are_nan_with_a_note_where_nothing_varies_in_blocks(frame):
    results = fit("y ~ t | g", frame, flexible=False)
    assert results.index_bse.isna().all()
    assert (results.influence["A"] == 0).all()
    assert "have no standard errors" in words(results.summary(details=True))
