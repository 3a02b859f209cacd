"""Every view of one estimate has the same interval and the same p-value."""

import numpy as np
import pytest
from matplotlib import pyplot
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import isoate
from tests.kinds import every_kind, people
from tests.support import words


@pytest.fixture(scope="module", params=[{}, {"groups": "school", "weights": "v"}], ids=str)
def kinds(request):
    return every_kind(people(0), **request.param)


def effects_of(results):
    """The estimates that are tested, with their null."""
    labels = results._estimates.labels
    return {
        x.name: float(x.kind == "ratio")
        for x in labels
        if x.kind != "mean" and np.isfinite(results.params[x.name])
    }


def test_the_kinds_include_those_that_are_far_from_normal(kinds):
    assert "rest on few events" in words(kinds["few events"].summary())
    assert "Anderson and Rubin's instead" in words(kinds["instrument"].summary())


def test_each_p_value_is_the_level_at_which_its_interval_reaches_the_null(kinds):
    for kind, results in kinds.items():
        for name, null in effects_of(results).items():
            if not 1e-3 < (p := results.pvalues[name]) < 0.9:
                continue
            low, high = results.conf_int(p * 0.95).loc[name]
            assert low <= null <= high, (kind, name)
            low, high = results.conf_int(p * 1.05).loc[name]
            assert not low <= null <= high, (kind, name)
            one = np.eye(len(results.params))[results.params.index.get_loc(name)]
            assert results.t_test((one, null)).pvalue == pytest.approx(p), (kind, name)


def test_the_tables_show_them(kinds):
    for kind, results in kinds.items():
        names, limits = list(effects_of(results)), results.conf_int()
        summary = results.summary().as_frame().loc[names]
        np.testing.assert_allclose(summary[["95% lower", "95% upper"]], limits.loc[names])
        np.testing.assert_allclose(summary["p-value"], results.pvalues[names])
        table = isoate.compare([results], intervals=True, stars=True, params=names).as_frame()
        for name in names:
            shown = table.loc[[f"{name} {x}" for x in ("lower", "upper", "p-value")]].iloc[:, 0]
            expected = [*limits.loc[name], results.pvalues[name]]
            np.testing.assert_allclose(shown, expected, err_msg=f"{kind}: {name}")


@pytest.mark.parametrize(
    ("kind", "name", "column"),
    [
        ("few events", "ATE", "Difference"),
        ("pooled", "ATE", "Difference"),
        ("rates", "IRR", "Ratio"),
        ("survival", "RD(3)", "Difference"),
        ("survival", "HR(3)", "Hazard ratio"),
    ],
)
def test_the_outcome_table_shows_them(kinds, kind, name, column):
    row = isoate.outcome_table({"Outcome": kinds[kind]}).as_frame().iloc[0]
    shown = row[[f"{column} lower", f"{column} upper"]].to_numpy(float)
    np.testing.assert_allclose(shown, kinds[kind].conf_int().loc[name])


def test_the_plots_draw_them(kinds):
    for kind, results in kinds.items():
        name = next(iter(effects_of(results)))
        bars = results.plot(kind="forest", params=name).axes[0].collections[0].get_segments()
        np.testing.assert_allclose(bars[0][:, 0], results.conf_int().loc[name], err_msg=kind)
        pyplot.close("all")


def test_other_packages_tables_take_every_kind(kinds):
    for results in kinds.values():
        value = results.params.dropna().iloc[0]
        assert f"{value:.4f}" in str(summary_col([results]))
        assert f"{value:.3f}" in Stargazer([results]).render_latex()


def test_each_row_of_a_t_test_has_its_own_degrees_of_freedom(kinds):
    pooled = kinds["pooled survival"]
    rows = np.eye(len(pooled.params))[[0, 2, 3]]
    nulls = rows @ (pooled.params + 2 * pooled.bse)
    alone = [float(pooled.t_test(pair).pvalue) for pair in zip(rows, nulls, strict=True)]
    assert pooled.df.nunique() > 1
    np.testing.assert_allclose(pooled.t_test((rows, nulls)).pvalue, alone)


def test_a_joint_test_prints_as_a_sentence(kinds):
    test = kinds["subgroups"].test_equal("y")
    assert repr(test).startswith("The joint test gives") and f"p = {test.pvalue:.3f}." in str(test)
