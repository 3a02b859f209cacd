"""Refusals that come early, and the advice in them."""

import re
import tracemalloc

import numpy as np
import pytest

from isoate import DataError, FormulaError, LimitError, OptionError
from isoate._data.formula.parse import read_match_formula, read_outcome_code
from isoate._util.findings import nearest
from isoate._util.options import check_keywords
from tests.support import BASIC, assert_same, fit, small_frame


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=2500)", "bs(x, 2500)", "cr(x, df=size)", "cc(x, df=5 * 500)",
        "bs(x, knots=np.unique(x)[1:2500])", "bs(x, degree=2500)", "center(bs(x, df=2500))",
        "te(cr(x, df=50), cr(v, df=50))", "bs(x, df=200):C(school)",
        "bs(x, df=200) * bs(v, df=200)", "bs(x, df=1100) + cr(v, df=1100)",
    ],
)  # fmt: skip
def test_a_wide_spline_is_refused_before_it_is_built(terms):
    size, data = 2500, small_frame(10_000)  # noqa: F841
    tracemalloc.start()
    with pytest.raises(LimitError, match="at most 2,000 columns"):
        fit(f"y ~ t | {terms}", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 100 * len(data)


def test_a_callers_own_bs_is_no_spline(frame):
    def bs(values, df):
        return values / df

    assert_same(fit("y ~ t | bs(x, df=5000) + age + g", frame), fit(BASIC, frame))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("trim", []), ("qte", []), ("strata", []), ("method", []), ("ratio", []),
        ("wieghts", ["weights"]), ("weight", ["weights"]), ("estimant", ["estimand"]),
        ("treat", ["treated"]), ("ATE ", ["ate"]), ("nooverlap", ["no_overlap"]),
    ],
)  # fmt: skip
def test_only_near_misses_are_suggested(typed, meant):
    known = ["estimand", "ate", "treated", "weights", "no_overlap", "missing", "radius"]
    assert nearest(typed, known) == meant


@pytest.mark.parametrize(
    ("typed", "known", "guess"),
    [
        ("strata", ["treated"], ""),
        ("strata", ["treated", "n_strata"], " Did you mean 'n_strata'?"),
        ("strata", ["exact", "survey_strata"], " Did you mean 'survey_strata' or 'exact'?"),
        ("caliper", ["radius"], " Did you mean 'radius'?"),
        ("calliper", ["caliper"], " Did you mean 'caliper'?"),
    ],
)
def test_other_packages_names_lead_to_options_that_exist(typed, known, guess):
    with pytest.raises(OptionError, match=re.escape(f"{typed!r}.{guess} It takes")):
        check_keywords("Model", [typed], known)


@pytest.mark.parametrize("name", ["2b", "1st", "my col", "2019", "class"])
def test_advice_on_an_awkward_name_runs(frame, name):
    data = frame.rename(columns={"age": name})
    with pytest.raises(FormulaError) as error:
        fit(f"y ~ t | x + {name} + g", data)
    (advice,) = re.findall(r"Q\(.*?\)", str(error.value))
    assert_same(fit(f"y ~ t | x + {advice} + g", data), fit(BASIC, frame))


def test_other_advice_runs(frame):
    with pytest.raises(FormulaError, match=r"write I\(x \* x\)"):
        fit("y ~ t | x:x", frame)
    with pytest.raises(FormulaError, match="Did you mean 'my weight'"):
        fit(BASIC, frame.rename(columns={"v": "my weight"}), weights="my wieght")


def test_survival_and_several_arms_point_to_their_tools(frame):
    for read in (lambda text: fit(f"{text} ~ t | x", frame), read_outcome_code):
        with pytest.raises(FormulaError, match=r"isoate.match\(.*\).survival\(time, event\)"):
            read("Surv(age, t)")
    with pytest.raises(DataError, match="isoate.multi_arm"):
        fit("y ~ g | x", frame)
    with pytest.raises(DataError, match=r"I\(dose > 0\)\.$"):
        fit("y ~ v | x", frame.assign(v=np.arange(400)))


def test_match_formulas_and_outcomes():
    assert read_match_formula("I(a | b) ~ x * z") == ("I(a | b)", (("x",), ("z",), ("x", "z")))
    assert read_outcome_code(" np.log( y ) ") == "np.log(y)"
    with pytest.raises(FormulaError, match=r"takes no outcome.*\.effect\(outcome\)"):
        read_match_formula("y ~ t | x")
    for formula in ("t", "t ~", "~ x", "t ~ 0", "t + u ~ x", "t ~ x ~ z", "t ~ x +", None):
        with pytest.raises(FormulaError, match=r"'treatment ~ x1 \+ x2'"):
            read_match_formula(formula)
    for text in ("", "y + z", "y ~ t", "1", None):
        with pytest.raises(FormulaError, match=r"'np.log\(y\)'"):
            read_outcome_code(text)
