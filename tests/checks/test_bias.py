from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from isoate import IPW, BalanceWarning, IsotonicMatching, SpecificationWarning
from isoate._checks import bias
from isoate._data.sample import Outcome
from isoate._matching.blocks import find_match
from isoate._matching.options import MatchOptions
from isoate._paper import index
from isoate.simulation import DESIGNS, monte_carlo
from tests.small import dummies, residuals_on, sample_of, small_data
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


@pytest.mark.parametrize("clusters", [None, np.arange(150) // 3])
@pytest.mark.parametrize("large", [0, np.inf])
def test_the_test_of_curvature_is_a_score_test_on_squared_ranks(monkeypatch, clusters, large):
    data, _ = small_data()
    x, v = (
        np.array([(20 * data.covariates[0]).round() + 90, data.covariates[1].round()]),
        data.weights,
    )
    sample, match = sample_of(data, x, groups=clusters), find_match(data, MatchOptions())
    monkeypatch.setattr(bias, "LARGE", large)
    p = match.score[match.block_of_row]
    for values, found in zip(x, bias.curvature_scores(sample, match).values(), strict=True):
        squares = ((stats.rankdata(values) - 75.5) / 150) ** 2
        r = v * residuals_on(dummies(match.block_of_row), squares, v)
        u = r * (data.treated - p)
        parts = r**2 * p * (1 - p) if clusters is None else (dummies(clusters) @ u) ** 2
        assert found == pytest.approx(u.sum() / np.sqrt(parts.sum()))


def test_curvature_counts_beyond_a_two_sided_bonferroni_limit():
    limit = stats.norm.isf(0.001 / 6)
    assert bias.beyond_chance({"a": limit - 0.01, "b": limit + 0.01, "c": -9}) == ["c", "b"]


@pytest.mark.parametrize(("corrected_error", "limit"), [(0.8, 3.92 - 0.968), (3.0, 1.5)])
@pytest.mark.parametrize("factor", [0.99, 1.01])
def test_a_gap_matters_beyond_both_of_its_limits(monkeypatch, corrected_error, limit, factor):
    data, y = small_data()
    means = SimpleNamespace(
        means=np.array([2.0, 7.0]),
        jackknife=lambda _: np.outer([0, 150 * corrected_error], y / np.linalg.norm(y)),
        influence=lambda: SimpleNamespace(weights=data.arms),
    )
    check = bias.BiasCheck(means, Outcome("y", y + 3), sample_of(data), None, ())
    monkeypatch.setattr(bias.BiasCheck, "_main_contributors", lambda *_: "x")
    given = np.array([0, 1]), 10 + limit * factor, 2.0, ""
    found = check.findings("mean", *given) + check.indirect_findings(*given)
    assert len(found) == 2 * (factor > 1)
    if found:
        assert "but 10 once" in found[0].printed
        assert f"by {limit / 2:.1f} standard errors" in found[1].printed
