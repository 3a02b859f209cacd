import numpy as np
import pandas as pd
import pytest
from doubleml import DoubleMLData, DoubleMLIRM
from matplotlib import pyplot
from scipy.special import expit
from sklearn.dummy import DummyClassifier, DummyRegressor
from statsmodels.regression.linear_model import WLS

from isoate import IPW, NearestNeighborMatching, OptionError
from isoate._checks.confounding import e_value
from isoate._data.sample import Outcome
from isoate._results.sensitivity import _without_covariates
from tests.small import sample_of, small_data
from tests.support import BASIC, fit, study_frame, words

pytestmark = pytest.mark.usefixtures("without_warnings")


@pytest.fixture
def frame():
    return study_frame()


@pytest.fixture(scope="module")
def confounded():
    rng, n = np.random.default_rng(0), 4000
    cell, hidden = rng.integers(4, size=n), rng.integers(2, size=n)
    t = rng.random(n) < expit(0.6 * cell + hidden - 1.4)
    return pd.DataFrame(
        {
            "y": cell + 0.8 * hidden + 0.5 * t + rng.normal(size=n),
            "t": t * 1,
            "cell": cell,
            "hidden": hidden,
        }
    )


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_the_figures_equal_doublemls_on_the_same_predictions(confounded, estimand, score):
    results = fit("y ~ t | cell", confounded, estimand=estimand, boundary=0, flexible=False)
    means = confounded.groupby(["cell", "t"])["y"].mean().unstack().loc[confounded.cell].to_numpy()
    predictions = {
        "ml_g0": means[:, :1],
        "ml_g1": means[:, 1:],
        "ml_m": results.propensity.to_numpy()[:, None],
    }
    theirs = DoubleMLIRM(
        DoubleMLData(confounded, "y", "t", ["cell"]),
        DummyRegressor(),
        DummyClassifier(),
        score=score,
    )
    theirs.fit(external_predictions={"t": predictions}).sensitivity_analysis(0.04, 0.07)
    ours, figures = results.sensitivity(), theirs.sensitivity_params
    bounds = ours.bounds(0.04, 0.07)
    assert (ours.sigma2, ours.nu2) == pytest.approx(
        [theirs.sensitivity_elements[key].item() for key in ("sigma2", "nu2")]
    )
    assert bounds[:2].tolist() == pytest.approx(
        [figures["theta"][side].item() for side in ("lower", "upper")]
    )
    assert ours.robustness_value == pytest.approx(figures["rv"].item(), abs=1e-5)
    # Our standard error has the small-sample term, and stays within a hundredth of theirs.
    assert bounds[2:].tolist() == pytest.approx(
        [figures["ci"][side].item() for side in ("lower", "upper")], abs=5e-4
    )
    assert ours.robustness_value_interval == pytest.approx(figures["rva"].item(), abs=5e-4)


@pytest.mark.parametrize("options", [{}, {"flexible": True}])
def test_bounds_hold_the_truth_at_the_confounders_true_strength(confounded, options):
    long = fit("y ~ t | cell + hidden", confounded, **options)
    short = fit("y ~ t | cell", confounded, **options)
    assert short.conf_int().loc["ATE", 0] > 0.5
    of_long, of_short = long.sensitivity("hidden"), short.sensitivity()
    bounds = of_short.bounds(1 - of_long.sigma2 / of_short.sigma2, 1 - of_short.nu2 / of_long.nu2)
    assert bounds["ci_lower"] < 0.5 and bounds["lower"] == pytest.approx(
        long.params["ATE"], abs=0.04
    )
    expected = [
        of_short.sigma2 / of_long.sigma2 - 1,
        of_long.nu2 / of_short.nu2 - 1,
        short.params["ATE"] - long.params["ATE"],
    ]
    np.testing.assert_allclose(of_long.benchmarks.loc["hidden"][:3], expected)


def test_e_values(frame):
    assert e_value(3.9) == pytest.approx(7.26, abs=0.005) == e_value(1 / 3.9)
    results = fit("sick ~ t | x", frame)
    found, ratios = results.sensitivity(), results.ratios()
    assert found.e_value == e_value(ratios.params["RR"])
    assert found.e_value_interval == pytest.approx(e_value(ratios.conf_int().loc["RR", 0]))
    assert fit("sex ~ t | x", frame).sensitivity().e_value_interval == 1


def test_the_summary_and_the_plot(frame):
    results = fit(BASIC + " + x:g", frame, weights="v", groups="school")
    found = results.sensitivity(["x", ["age", "g"], ["x", "age", "g"]])
    assert f"explain {found.robustness_value:.1%}" in words(found.summary())
    assert found.bounds(*[found.robustness_value] * 2)["lower"] == pytest.approx(0, abs=1e-9)
    marks = [line.get_xydata()[0] for line in found.plot().axes[0].lines[1:]]
    np.testing.assert_allclose(
        marks, [[found.robustness_value] * 2, *found.benchmarks[["cf_d", "cf_y"]].values]
    )
    pyplot.close("all")
    with pytest.raises(OptionError, match="found 'agee'. Did you mean 'age'"):
        results.sensitivity("agee")


@pytest.mark.parametrize("estimator", [IPW, NearestNeighborMatching])
def test_other_estimators_have_bounds_but_no_benchmarks(frame, estimator):
    results = fit(BASIC, frame, estimator)
    assert results.sensitivity().sigma2 == pytest.approx(1, abs=0.2)
    with pytest.raises(OptionError, match="isotonic matching"):
        results.sensitivity("age")


def test_a_benchmark_leaves_a_covariate_with_a_like_name_in(frame):
    plain = fit("y ~ t | age + x", frame).sensitivity("age").benchmarks
    for name in ("age.mother", "her age"):
        alike = fit(f"y ~ t | age + Q({name!r})", frame.rename(columns={"x": name}))
        np.testing.assert_allclose(alike.sensitivity("age").benchmarks, plain)


@pytest.mark.parametrize("outcome", ["y", "sick"])
def test_the_e_value_of_the_estimate_against_itself_is_one(frame, outcome):
    results = fit(f"{outcome} ~ t | x", frame)
    assert results.sensitivity(null=results.params["ATE"]).e_value == pytest.approx(1, abs=1e-6)
    assert results.sensitivity().e_value > 1.2


def test_without_covariates_the_bound_is_that_of_a_regression_on_the_treatment():
    data, y = small_data()
    found = _without_covariates(sample_of(data), Outcome("y", y + 3))
    plain = WLS(y, np.column_stack([np.ones(150), data.treated]), data.weights).fit()
    expected = plain.params[1], plain.ssr / 150, 150 * plain.normalized_cov_params[1, 1]
    assert (found.effect, found.sigma2, found.nu2) == pytest.approx(expected)
