"""Linear hypotheses on estimates, with statsmodels' syntax and results."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import patsy

from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.intervals import (
    AS_GOOD_AS_NORMAL,
    covariance_for_tests,
    has_own_test,
    own_test,
    wald_limits,
)
from isoate._inference.pooling import d1_test
from isoate._util.arrays import Floats
from isoate._util.findings import listed, shown, suggestion
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_hypotheses(estimates: EstimateSet, r_matrix: Any) -> tuple[Floats, Floats]:
    """Return R and q of the hypotheses R @ estimates = q."""
    names = estimates.names
    given, variables = r_matrix, names
    try:
        texts = [given] if isinstance(given, str) else given
        if isinstance(texts, list | tuple) and all(isinstance(each, str) for each in texts):
            # patsy would read the name "-2" as minus the name "2", so it gets b0, b1 and so on.
            given = [_with_places(each, names) for each in texts]
            variables = [f"b{at}_" for at in range(len(names))]
        constraint = patsy.DesignInfo(variables).linear_constraint(given)
    except OptionError:
        raise
    except (patsy.PatsyError, ValueError, TypeError):
        constraint = None
    if (
        constraint is None
        or not np.isfinite([*constraint.coefs.flat, *constraint.constants.flat]).all()
    ):
        raise OptionError(
            f"A hypothesis must be linear in {listed(names)}, or a matrix of finite numbers with "
            f"{len(names)} columns; found {shown(r_matrix)}. Write it as '{names[0]} = 0'."
        )
    return constraint.coefs, constraint.constants.ravel()


def _with_places(text: str, names: Sequence[str]) -> str:
    """Replace each estimate's name by b0, b1...: the longest that fits, or a quoted Q('name')."""
    any_name = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    term = re.compile(
        rf"Q\((['\"])(?P<quoted>{any_name})\1\)|(?P<name>{any_name})(?![\w.])|(?P<number>{_NUMBER})"
    )
    has_numbers = any(re.fullmatch(_NUMBER, each) for each in names)
    read = ""
    rest = text.strip()
    while rest:
        # After a term comes an operator, so "1 -2" is a difference.
        found = term.match(rest) if not read or read[-1] in "=,+-*/(" else None
        if not found:
            if rest[0] not in "=,+-*/()":
                raise ValueError(rest)
            read, rest = read + rest[0], rest[1:].lstrip()
            continue
        word, rest = found[0], rest[found.end() :].lstrip()
        name = found["quoted"] or found["name"]
        if has_numbers and re.fullmatch(_NUMBER, word):
            is_right = "=" in read.rpartition(",")[2]
            is_factor = read.endswith(("*", "/")) or rest.startswith("*")
            if read.endswith("/") or (read.endswith("=") and word == "0" and rest[:1] in ","):
                name = None
            elif name and is_right:
                raise OptionError(
                    f"In {text!r}, {word} can be a number or the estimate of that name. Write "
                    f"{word}{'0' if '.' in word else '.0'} for the number, or Q('{word}')."
                )
            elif not (name or is_right or is_factor):
                raise ValueError(word)  # such as an event study's base period
        read += f"b{names.index(name)}_" if name else word
    return read


def constant_effect_test(
    estimates: EstimateSet, knots: EstimateSet | None, scalar: bool = True
) -> "ContrastResults":
    """Test that the slopes after an intercept are zero, or that a curve's ``knots`` are level."""
    if estimates.labels[0].measure == "Intercept":
        matrix = np.eye(len(estimates.labels))[1:]
    elif knots:  # the curve's many points all follow from these few
        estimates = knots
        matrix = equalities(knots, None)
    else:
        raise OptionError("The data sets' curves have different numbers of knots. Pass knots=2.")
    return wald_test(estimates, matrix, np.zeros(len(matrix)), scalar)


def equalities(
    estimates: EstimateSet, chosen: str | None, main_families: Sequence[str] = ()
) -> Floats:
    """Return the contrasts that are zero if estimates are equal within their families.

    ``chosen`` names an outcome, a family or a split. Subgroups' differences and ratios of the same
    events say much the same, and cannot be tested jointly, so only the first of the
    ``main_families`` is.
    """
    labels = estimates.labels
    known = dict.fromkeys(
        x for each in labels for x in (each.outcome, each.family, each.split) if x
    )
    if chosen is not None and chosen not in known:
        raise OptionError(
            f"outcome must be one of {listed(known, 12)}; found {shown(chosen)}."
            + suggestion(chosen, known)
        )
    among = [
        at
        for at, each in enumerate(labels)
        if chosen in (None, each.outcome, each.family, each.split)
    ]
    for main in main_families:
        among = [at for at in among if labels[at].family == main] or among
    first: dict[tuple[str, str], int] = {}
    unit = np.eye(len(estimates.labels))
    rows = []
    for at in among:  # each estimate less the first of its family
        family = labels[at].family
        if family is not None and not np.isnan(estimates.values[at]):
            reference = first.setdefault((family, labels[at].split), at)
            if reference != at:
                rows.append(unit[at] - unit[reference])
    if not rows:
        found = (
            labels[at].name + (" (NaN)" if np.isnan(estimates.values[at]) else "") for at in among
        )
        raise OptionError(
            f"test_equal needs two or more estimates of one kind; found {listed(found, 12, False)}."
        )
    return np.array(rows)


def equality_p_value(estimates: EstimateSet, family: str | None = None) -> float:
    """Return the p-value of the test that a family's estimates are equal."""
    matrix = equalities(estimates, family)
    return float(wald_test(estimates, matrix, np.zeros(len(matrix))).pvalue)


def t_test(estimates: EstimateSet, matrix: Floats, values: Floats) -> "ContrastResults":
    """Test each hypothesis alone, on its own degrees of freedom."""
    from statsmodels.stats.contrast import ContrastResults

    tested = _contrasts(estimates, matrix)
    (gaps, _) = _gaps(estimates, matrix, values)
    errors = tested.std_errors("analytic")
    # SciPy's t takes no infinite degrees of freedom.
    df = tested.df[0] if len(set(tested.df)) == 1 else tested.df.clip(max=AS_GOOD_AS_NORMAL)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = gaps.values / np.where(errors > 0, gaps.std_errors("analytic"), np.nan)
    for at, place in _of_one_estimate(matrix):  # such a row is the summary's
        errors[at] = abs(matrix[at, place]) * estimates.std_errors()[place]
    if np.isfinite(df).all():
        results = ContrastResults(effect=tested.values, t=statistic, sd=errors, df_denom=df)
    else:
        results = ContrastResults(
            effect=tested.values, statistic=statistic, sd=errors, distribution="norm", df_denom=df
        )
    # statsmodels' own interval is symmetric, and would contradict the test of a ratio.
    results.conf_int = partial(_limits, replace(estimates, influence=None), matrix)
    return results


def _of_one_estimate(matrix: Floats) -> list[tuple[int, int]]:
    """Return the row and the column of each hypothesis that is on a single estimate."""
    is_alone = np.count_nonzero(matrix, axis=1, keepdims=True) == 1
    return [(int(at), int(place)) for at, place in np.argwhere(is_alone & (matrix != 0))]


def _limits(estimates: EstimateSet, matrix: Floats, alpha: float = 0.05) -> Floats:
    limits = wald_limits(_contrasts(estimates, matrix), alpha).T
    for at, place in _of_one_estimate(matrix):
        own = wald_limits(estimates.select([place]), alpha).ravel()
        limits[at] = np.sort(matrix[at, place] * own)
    return limits


def wald_test(
    estimates: EstimateSet, matrix: Floats, values: Floats, scalar: bool = True
) -> "ContrastResults":
    """Test jointly: by chi-square, by F where the intervals use t, or by D1 if pooled."""
    from isoate._inference.joint_test import JointTest  # statsmodels' tests are slow to import

    (tested, matrix), count = _gaps(estimates, matrix, values), len(matrix)
    errors = tested.std_errors("analytic")
    df = tested.df.min()
    pooled = tested.imputations
    if np.isnan(tested.values).any():
        raise OptionError("A joint test needs estimates, and one is NaN. Leave that one out.")
    if np.isnan(errors).any():
        raise OptionError(
            "A joint test needs standard errors, and one is NaN. Fit with n_boot=500."
        )
    # The scale of each hypothesis must not decide whether they count as independent.
    sizes = np.abs(matrix) @ np.nan_to_num(estimates.std_errors())
    correlation = tested.covariance / np.outer(
        *[np.where(errors > 1e-7 * sizes, errors, np.inf)] * 2
    )
    if np.linalg.matrix_rank(correlation, 1e-10) < count or count > (
        pooled.complete_df if pooled else df
    ):
        advice = (
            " The effect is POM1 - POM0, so test at most two at once."
            if "POM0" in estimates.names
            else ""
        )
        raise OptionError(
            f"A joint test needs independent hypotheses that vary, and no more than the degrees "
            f"of freedom; these {count} are not.{advice}"
        )
    gap = tested.values / errors
    if pooled and count > 1:
        pooled = replace(pooled, between=pooled.between / np.outer(errors, errors))
        d1, df = d1_test(gap, correlation - pooled.between, pooled)
        # SciPy's F takes no infinite degrees of freedom.
        return JointTest(
            F=d1 if scalar else np.array([[d1]]), df_denom=min(df, AS_GOOD_AS_NORMAL), df_num=count
        )
    statistic = float(gap @ np.linalg.solve(correlation, gap))
    shaped: Any = statistic if scalar else np.array([[statistic]])
    if np.isinf(df):
        return JointTest(statistic=shaped, distribution="chi2", df_denom=count, dist_args=(count,))
    remaining = df - count + 1  # Hotelling's correction, as in survey software
    return JointTest(F=shaped * remaining / (df * count), df_denom=remaining, df_num=count)


def _contrasts(estimates: EstimateSet, matrix: Floats) -> EstimateSet:
    """Combine the estimates, with the chosen covariance in place of the analytic one."""
    covariance = covariance_for_tests(estimates)
    chosen = replace(estimates, covariance=covariance, draws=None, influence=None)
    return replace(chosen, cov_type="analytic").combined([Label("")] * len(matrix), matrix)


def _gaps(estimates: EstimateSet, matrix: Floats, values: Floats) -> tuple[EstimateSet, Floats]:
    """Return how far each hypothesis is from holding, and its derivatives by the estimates.

    One that reads a * r1 = q or a * r1 = b * r2, in ratios and positive numbers, is taken in logs.
    """
    jacobian = matrix.astype(float)
    gaps = _contrasts(estimates, matrix).values - values
    for at, (row, value) in enumerate(zip(matrix, values, strict=True)):
        used = np.flatnonzero(row)
        terms = np.append(row[used] * estimates.values[used], -value if value else [])
        if estimates.is_ratio[used].all() and len(terms) == 2 and terms.prod() < 0:
            gaps[at] = np.log(terms.max() / -terms.min())
            jacobian[at, used] = np.sign(row[used]) / estimates.values[used]
    found = _contrasts(estimates, jacobian)
    for at, place in _of_one_estimate(matrix):  # it keeps its own test
        if has_own_test(estimates, place) and np.isfinite(gaps[at]):
            statistic = own_test(estimates, place)(values[at] / matrix[at, place])
            gaps[at] = np.sign(matrix[at, place]) * statistic * found.std_errors()[at]
    return replace(found, values=gaps), jacobian
