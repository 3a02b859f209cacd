import numpy as np
import pytest

from isoate import IPW, BalanceWarning, IsotonicMatching, SpecificationWarning
from isoate._checks import bias
from isoate._paper import index
from isoate.simulation import DESIGNS, monte_carlo
from tests.studies.designs import SQUARE_LEFT_OUT
from tests.support import BASIC, LALONDE, assert_same, fit, said, warned


def test_lalonde_att_warns_and_names_both_estimates(lalonde):
    results = fit(LALONDE, lalonde, estimand="att", flexible=False)
    adjusted = fit(LALONDE, lalonde, estimand="att", adjust=True, flexible=False)
    (text,) = (str(each) for each in results.warnings if isinstance(each, BalanceWarning))
    assert results.params["ATT"] == pytest.approx(200, abs=65)
    assert results.adjusted_effect == pytest.approx(adjusted.params["ATT"])
    for words in (
        f"{results.params['ATT']:.5g}",
        f"{results.corrected_effect:.5g}",
        "flexible=False",
    ):
        assert words in text
    assert text in said(results)


@pytest.mark.parametrize("remedy", [{"adjust": True}, {"boundary": "smaller-arm"}])
def test_both_remedies_find_the_experiments_effect(lalonde, remedy):
    results = fit(LALONDE, lalonde, estimand="att", **remedy)
    assert abs(results.params["ATT"] - 1794) < results.bse["ATT"] / 2


def test_lalonde_ate_leaves_no_doubt(lalonde):
    text = said(fit(LALONDE, lalonde))
    assert "Most rows have no counterpart" in text
    assert text.index("cannot be trusted") < text.index("Rows given")


@pytest.mark.parametrize("design", DESIGNS)
def test_few_misses_are_silent(design):
    count = {"rare": 40, "noise": 10, "weak": 20}.get(design, 80)
    paper, n = {"": (IsotonicMatching, {"flexible": False})}, 10_000 if design == "rare" else 1000
    run = monte_carlo(design, paper, n=n, n_samples=count, rng=0)
    figures = run.summary_frame().iloc[0]
    assert figures["silent_miss"] < 0.08 + 3 * np.sqrt(0.08 * 0.92 / count)
    if design in ("univariate", "near_boundary", "multivariate"):
        alarms = run.fits["warnings"].str.contains("Balance|Specification")
        assert alarms.mean() < 0.03 + 3 * np.sqrt(0.03 * 0.97 / count)
    if design in ("rare", "prognostic", "randomised"):
        assert figures["warned"] > 0.9 - 3 * np.sqrt(0.9 * 0.1 / count)


@pytest.mark.filterwarnings("ignore::isoate.BalanceWarning")
@pytest.mark.parametrize("n", [1000, 60_000])
@pytest.mark.parametrize("extras", [False, True])
def test_a_square_left_out_is_named(n, extras):
    data = SQUARE_LEFT_OUT.sample(n, rng=0)
    options = {"weights": 1 + data.index % 3, "groups": data.index // 2} if extras else {}
    with pytest.warns(SpecificationWarning, match=r"'x3' \(z = .*I\(x3\*\*2\)") as caught:
        IsotonicMatching.from_formula("y ~ w | x1 + x2 + x3", data, **options, flexible=False).fit(
            n_boot=0
        )
    assert {warning.filename for warning in caught} == {__file__}
    assert "SpecificationWarning" not in warned(
        fit("y ~ w | x1 + x2 + I(x3**2)", data, **options, flexible=False)
    )


def test_a_check_that_fails_leaves_the_fit(frame, monkeypatch):
    def broken(*arguments):
        raise np.linalg.LinAlgError("singular")

    expected = fit(BASIC, frame, flexible=False)
    monkeypatch.setattr("isoate._weighting.means.BiasCheck", broken)
    monkeypatch.setattr(bias, "curvature_scores", broken)
    results = fit(BASIC, frame, flexible=False)
    assert_same(results, expected)
    assert said(results).count("check could not be computed: singular") == 2


def test_a_solver_that_stops_short_warns(lalonde, monkeypatch):
    monkeypatch.setattr(index, "_MAX_STEPS", 0)
    results = fit("re78 ~ treat | age + re74 + I(re75**2)", lalonde, estimand="att", flexible=False)
    assert results.index_criterion > 1
    assert "ConvergenceWarning" in warned(results)


def test_adjusting_for_many_columns_in_a_small_arm_warns(frame):
    assert "SmallSampleWarning" in warned(fit(BASIC, frame.head(60), adjust=True, flexible=False))


@pytest.mark.parametrize("estimator", [IsotonicMatching, IPW])
@pytest.mark.parametrize(("count", "warns"), [(9, True), (10, False)])
def test_an_arm_of_under_ten_rows_warns(frame, estimator, count, warns):
    frame["t"] = frame.index < count
    results = fit("y ~ t | x", frame, estimator, estimand="att")
    assert ("SmallSampleWarning" in warned(results)) == warns
