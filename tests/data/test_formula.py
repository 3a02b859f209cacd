import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from isoate import DataError, FormulaError, IsoateError, IsotonicMatching, LimitError
from isoate._data.formula.parse import read_formula, read_terms, split_formula
from tests.support import BASIC, assert_same, fit, fit_arrays, quietly, said

PARTS = st.recursive(
    st.sampled_from(["a", "年龄", "Q('a | b ~ c')", 'Q("it\'s )")', "I(a | b)", "I(~a)", "x[1|2]"]),
    lambda inner: st.builds("{} + {}".format, inner, inner) | inner.map("f({})".format),
    max_leaves=5,
)
SUMS = st.recursive(
    st.sampled_from(list("abcde")),
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(list("++*:/-")), inner)
        | st.builds("({})**{}".format, inner, st.integers(1, 3))
    ),
    max_leaves=7,
)


@given(PARTS, PARTS, PARTS, st.sampled_from(["", " ", "\n "]))
def test_the_splitter_returns_what_was_joined(outcome, treatment, covariates, space):
    formula = space.join([outcome, "~", treatment, "|", covariates])
    assert split_formula(formula) == (outcome, treatment, covariates)


@given(st.text("xyt10 ~|+-*:/^()[]'\"\\.,#$\n", max_size=14))
def test_any_text_is_parsed_or_refused_by_us(text):
    for formula in (text, f"y ~ t | {text}"):
        try:
            assert read_formula(formula).terms or formula.rpartition("|")[2].strip() == "1"
        except FormulaError as error:
            assert str(error)


@given(SUMS)
def test_terms_expand_as_in_patsy(text):
    try:
        ours = read_terms(text)
    except FormulaError:
        return
    theirs = patsy.ModelDesc.from_formula(text).rhs_termlist[1:]
    assert set(map(frozenset, ours)) == {frozenset(f.name() for f in t.factors) for t in theirs}


def test_a_bar_is_a_bitwise_or_only_inside_brackets(frame):
    frame["a"], frame["b"] = frame.index % 2, (frame.index % 3 == 0).astype(int)
    assert_same(fit("y ~ t | age", frame), fit_arrays(frame.y, frame.t, frame.age))
    expected = fit_arrays(frame.y, frame.t, np.column_stack([frame.x, frame.a | frame.b]))
    assert_same(fit("y ~ t | x + I(a | b)", frame), expected)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ t + x", "y ~ t | x | age", "t | x", "y + x ~ t | age", "y - x ~ t | age",
        "y ~ t + g | x", "y ~ t |", "y ~ t | ", "~ t | x", "y ~ t | x + y",
        "y ~ t | x + t:age", "np.exp(y) ~ t | y", "t ~ t | x", None,
    ],
)  # fmt: skip
def test_a_malformed_formula_shows_the_expected_form(frame, formula):
    with pytest.raises(FormulaError, match=r"outcome ~ treatment \| x1 \+ x2"):
        fit(formula, frame)


def test_transforms_splines_functions_and_odd_names(frame):
    def halved(values):
        return values / 2

    frame = frame.assign(pay=np.exp(frame.y), dose=frame.t * 2.5)
    terms = "bs(age, df=4) + C(g) * x"
    design = patsy.dmatrix(terms, frame, return_type="dataframe")
    results = fit(f"np.log(pay) ~ I(dose > 0) | {terms}", frame, flexible=False)
    assert_same(results, fit_arrays(frame.y, frame.t, design.iloc[:, 1:], flexible=False))
    assert results.model.exog_names == list(design.columns[1:])
    odd = frame.rename(columns={"x": "my | col", "age": "年龄", "g": "µg", "y": "pay ($)"})
    results = fit("Q('pay ($)') ~ t | halved(Q('my | col')) + 年龄 + µg", odd, flexible=False)
    assert_same(results, fit(BASIC, frame, flexible=False))
    assert results.model.endog_names == "pay ($)"


@pytest.mark.parametrize("terms", ["0 + C(g) + x", "C(g) + x - 1", "-1 + C(g, Sum) + x"])
def test_intercepts_and_coding_do_not_matter(frame, terms):
    assert_same(fit(f"y ~ t | {terms}", frame), fit("y ~ t | g + x", frame))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + agee", "no column 'agee'. Did you mean 'age'"),
        ("x + id", "no column 'id'"),
        ("Q('Age ')", "Did you mean 'age'"),
        ("I(age^2)", r"I\(x\*\*2\)"),
        ("x + age^2", r"I\(x\*\*2\)"),
        ("I(age^(2))", "exclusive or"),
        ("I(age^-1)", "exclusive or"),
        ("x + age^school", "exclusive or"),
        ("poly(age, 2)", r"write x \+ I\(x\*\*2\)"),
        ("x + age**2", r"I\(age\*\*2\)"),
        ("age * age", r"I\(age \* age\)"),
        ("age - x", r"I\(age - x\)"),
        ("age / 10", r"I\(age / 10\)"),
        ("log(age)", "Did you mean np.log"),
        ("np.log(g)", r"'np.log\(g\)' cannot be evaluated"),
        ("bs(age, df=1)", "cannot be evaluated"),
        ("C(g, Treatment('z'))", "cannot be coded"),
        (".", "R's dot"),
        ("x + i.g", "Stata's prefixes"),
        ("age.map(lambda a: a)", "Define a function"),
        ("x age", "Join terms"),
        ("I(x", "unmatched"),
        ("I(x.mean())", "one value for each of 400 rows"),
    ],
)
def test_ordinary_mistakes_are_explained(frame, terms, message):
    with pytest.raises(FormulaError, match=message):
        fit(f"y ~ t | {terms}", frame)


def test_columns_and_variables_named_like_functions(frame):
    expected = fit(BASIC, frame)
    renamed = frame.rename(columns={"x": "C", "age": "Q"}).assign(np=1, I=2)
    assert_same(fit("y ~ t | I(np.copy(C)) + Q('Q') + C(g)", renamed), expected)
    C = 3
    assert_same(fit("y ~ t | I(x * C) + age + C(g)", frame), expected)
    C = dict  # noqa: F841
    assert_same(fit("y ~ t | x + age + C(g)", frame), expected)


def test_a_variable_of_the_caller_follows_the_row_mask(frame):
    outside = frame.pop("x").to_numpy()
    frame.loc[3, "y"] = np.nan
    results = fit("y ~ t | outside + age", frame)
    assert_same(results, fit("y ~ t | x + age", frame.assign(x=outside)))
    assert "'outside' is a variable of the calling code" in said(results)


def test_duplicate_names_matter_only_in_use(frame):
    doubled = pd.concat([frame, frame[["v"]]], axis=1)
    assert_same(fit(BASIC, doubled), fit(BASIC, frame))
    with pytest.raises(DataError, match="2 columns are named 'v'"):
        fit("y ~ t | x + v", doubled)


@pytest.mark.parametrize(
    "terms",
    [
        "x + C(id)",
        "x + name",
        "C(id % 900):C(id % 800)",
        " + ".join(f"x{i}" for i in range(2001)),
        " + ".join(f"x{i}" for i in range(100_000)),
        " * ".join(f"x{i}" for i in range(60)),
        "(" + " + ".join(f"x{i}" for i in range(200)) + ")**9",
        ":".join(f"I(x > {i / 50})" for i in range(40)),
    ],
    ids=range(8),
)
def test_limits_are_refused_before_any_large_allocation(terms):
    n = 20_000
    data = pd.DataFrame(
        {"id": range(n), "x": np.linspace(0, 1, n), "y": 0.0, "t": np.arange(n) % 2}
    )
    data["name"] = "p" + data["id"].astype(str)
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match="at most 2,000 (columns|terms)"):
            fit(f"y ~ t | {terms}", data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n * 2000  # an eighth of the narrowest design past the limit


def test_the_limits_themselves_work():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(2500, 2001))).add_prefix("x")
    data = pd.concat([data, pd.DataFrame({"t": data.index % 2})], axis=1)
    formula = "x2000 ~ t | " + " + ".join(data.columns[:2000])
    with quietly():
        model = IsotonicMatching.from_formula(formula, data)
    assert len(model.exog_names) == 2000
    with pytest.raises(IsoateError, match="2,000 columns"):
        IsotonicMatching(np.zeros(4), [0, 0, 1, 1], np.zeros((4, 2001)))
