"""The outcome table, one row for one effect, and the figures of subgroups."""

import numpy as np
import openpyxl
import pytest
import statsmodels.formula.api as smf
from docx import Document
from matplotlib import pyplot

import isoate
from tests.support import BASIC, competing_study, fit, quietly, said, words


@pytest.fixture(scope="module")
def answers():
    data, matched = competing_study()
    with quietly():
        return data, {
            "Relapse": matched.survival("time", "status", [3, 6], cause=1, n_boot=0),
            "=Any & all": matched.effect("event", n_boot=0),
            "Weight": matched.effects("I(9000 * y)", by="g", n_boot=0),
            "Rate": matched.rates("event", "time", per=100, n_boot=0),
        }


def test_an_outcome_table_holds_each_results_own_numbers(answers, tmp_path):
    data, found = answers
    table = isoate.outcome_table(found)
    frame, relapse = table.as_frame(), found["Relapse"]
    treated = data[data.t == 1]
    expected = {
        "Treated events": ((treated.status == 1) & (treated.time <= 6)).sum(),
        "Treated N": len(treated),
        "Control mean": relapse.params["Risk0(6)"],
        "Difference": relapse.params["RD(6)"],
        "Ratio upper": relapse.conf_int().loc["RR(6)", 1],
        "Hazard ratio": relapse.params["HR"],
    }
    np.testing.assert_allclose(frame.loc["Relapse", list(expected)], list(expected.values()))
    assert frame.loc["=Any & all", "Ratio"] == pytest.approx(
        found["=Any & all"].ratios().params["RR"]
    )
    assert frame.loc["Weight, g=b", "Difference"] == pytest.approx(found["Weight"].params.iloc[1])
    assert frame.loc["Rate", "Treated mean"] == pytest.approx(found["Rate"].params["Rate1"])
    at_three = isoate.outcome_table({"Relapse": relapse}, at=3).as_frame()
    assert at_three["Difference"].item() == pytest.approx(relapse.params["RD(3)"])

    cell = "{:.2f} ({:.2f}, {:.2f})".format(relapse.params["HR"], *relapse.conf_int().loc["HR"])
    for text in (str(table), table.as_html(), table.as_markdown()):
        assert cell in text
    assert r"=Any \& all" in table.as_latex() and "'=Any" in table.as_csv()
    table.as_docx(tmp_path / "t.docx")
    assert words(Document(tmp_path / "t.docx").tables[0].rows[1].cells[-1].text) == cell
    table.as_xlsx(tmp_path / "t.xlsx")
    cells = [c for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active.rows for c in row]
    assert all(each.data_type != "f" for each in cells)


def test_an_outcome_table_refuses_what_it_cannot_show(answers):
    data, found = answers
    with quietly():
        others = [
            found["Relapse"].transform(lambda p: p["HR"]),
            isoate.multi_arm("y ~ g | x", data, n_boot=0),
            found["=Any & all"].decomposition(),
            1.0,
        ]
    for other in others:
        with pytest.raises(isoate.OptionError, match="outcome_table"):
            isoate.outcome_table({"A": other})
    with pytest.raises(isoate.OptionError, match="at must be a time of 'Relapse', 3.0, 6.0"):
        isoate.outcome_table(found, at=4)


def test_a_journals_table_spells_our_names_out_but_not_the_users(answers):
    data, found = answers
    for text in (
        found["Relapse"].summary().as_latex(environment="longtable"),
        str(isoate.compare([found["Relapse"]], params="Risk0(3)")),
    ):
        assert "Risk by time 3, control" in text and "Risk0(3)" not in text
    assert "Risk0(3)" in found["Relapse"].summary().as_frame().index
    with quietly():
        pulse = isoate.match("t ~ x", data.assign(HR=data.y + 9)).effects(
            "HR", scale="ratio", n_boot=0
        )
    assert "Hazard" not in pulse.summary().as_latex()


def test_six_columns_give_one_effect_one_row_in_one_panel(frame):
    frame = frame.assign(offer=frame.t ^ (frame.index % 5 == 0))
    with quietly():
        columns = {
            "OLS": smf.ols("y ~ t + x", frame).fit(),
            "Isotonic": fit(BASIC, frame, estimand="att", groups="school"),
            "Flexible": fit(BASIC, frame, flexible=True),
            "Stratified": fit(BASIC, frame, isoate.Stratification),
            "Weighted": fit(BASIC, frame, isoate.IPW, estimand="ato", weights="v"),
            "Instrument": isoate.LATE(BASIC, frame, instrument="offer").fit(n_boot=0),
        }
    table = isoate.compare(columns, stars=True)
    numbers = table.as_frame()
    assert numbers.loc["Effect of t"].notna().all() and table.as_latex().count(r"\toprule") == 1
    assert columns["Isotonic"].params["ATT"] == numbers.loc["Effect of t", "Isotonic"]
    assert all(name in words(table) for name in ("ATT", "ATO", "LATE", "Searched terms"))
    apart = isoate.compare(columns, labels={"ATT": "On the treated", "ATE": "On all"}).as_frame()
    assert apart.loc["On the treated"].count() < 3


def test_another_models_controls_are_not_printed(frame):
    frame = frame.assign(took=frame.t * (frame.index % 3 > 0))
    with quietly():
        ours = isoate.match("t ~ x + C(g)", frame).effects(["y", "took"], n_boot=0)
    ratio = ours.transform(lambda p: {"LATE": p["y"] / p["took"]})
    rows = (
        isoate.compare([ratio, smf.ols("y ~ took + I(x**2) + C(g)", frame).fit()]).as_frame().index
    )
    assert [row for row in rows if row.endswith("s.e.")] == ["LATE s.e.", "took s.e."]


def test_a_summary_says_nothing_twice_and_ranks_its_terms(frame):
    data = frame.assign(y=frame.y + 0.5 * (frame.age > 50) * (frame.g == "b") * 3 + 4 * frame.x**2)
    results = fit(BASIC, data, flexible=True)
    text = str(results.summary(details=True))
    assert "Standard errors" not in text and "Terms found" not in said(results)
    first = text.split("Terms found for the outcome")[1].splitlines()[2]
    assert "x" in first and "age" not in first and "age" in " ".join(results.outcome_terms)


def test_a_forest_plot_of_subgroups_has_counts_the_whole_and_the_test(answers):
    data, found = answers
    (ax,) = found["Weight"].plot().axes
    figures = [each.get_text() for each in ax.child_axes[0].get_yticklabels()]
    with quietly():
        whole = competing_study()[1].effect("I(9000 * y)", n_boot=0)
    assert figures[3].startswith(f"{whole.params['ATE']:,.0f} (")
    assert figures[4] == f"Test of equality: p = {found['Weight'].test_equal().pvalue:.3f}"
    counts = [each.get_text() for each in ax.texts][2:]
    assert counts[0] == str(((data.g == "a") & (data.t == 1)).sum()) and counts[-1] == str(
        (data.t == 0).sum()
    )
    ax.figure.canvas.draw()
    assert any("," in each.get_text() for each in ax.get_xticklabels())
    pyplot.close("all")


def test_incidence_curves_stop_at_the_horizon():
    with quietly():
        found = competing_study()[1].survival("time", "status", 5, 5, cause=1, n_boot=0)
    (ax,) = found.plot().axes
    assert ax.get_xlim() == (0, 5) and ax.get_ylabel() == "Cumulative incidence"
    assert ax.lines[0].get_xydata()[-1] == pytest.approx([5, found.params["Risk1(5)"]])
    pyplot.close("all")
