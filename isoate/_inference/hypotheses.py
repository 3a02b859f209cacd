"""Linear hypotheses on estimates, with statsmodels' syntax and results."""

from typing import TYPE_CHECKING, Any

import numpy as np
import patsy

from isoate._inference.estimate_set import EstimateSet
from isoate._util.arrays import Floats
from isoate._util.findings import listed, shown
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


def read_hypotheses(estimates: EstimateSet, r_matrix: Any) -> tuple[Floats, Floats]:
    """Return R and q of the hypotheses R @ estimates = q."""
    names = estimates.names
    try:
        constraint = patsy.DesignInfo(names).linear_constraint(r_matrix)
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


def equalities(estimates: EstimateSet, among: list[int]) -> Floats:
    """Return the contrasts that are zero if some estimates are equal within their families."""
    first: dict[str, int] = {}
    unit = np.eye(len(estimates.labels))
    rows = [
        unit[at] - unit[leader]
        for at in among
        if (family := estimates.labels[at].family) is not None
        and (leader := first.setdefault(family, at)) != at
    ]
    if not rows:
        raise OptionError(
            f"test_equal needs two or more estimates of one kind; found {listed(estimates.names)}."
        )
    return np.array(rows)


def t_test(estimates: EstimateSet, matrix: Floats, values: Floats) -> "ContrastResults":
    """Test each hypothesis alone."""
    from statsmodels.stats.contrast import ContrastResults

    tested = _contrasts(estimates, matrix)
    errors, df = tested.std_errors("analytic"), tested.df.min()
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (tested.values - values) / errors
    if np.isfinite(df):
        return ContrastResults(effect=tested.values, t=statistic, sd=errors, df_denom=df)
    return ContrastResults(
        effect=tested.values, statistic=statistic, sd=errors, distribution="norm", df_denom=np.inf
    )


def wald_test(
    estimates: EstimateSet, matrix: Floats, values: Floats, scalar: bool = True
) -> "ContrastResults":
    """Test the hypotheses jointly: by chi-square, or by F where the intervals use t."""
    from statsmodels.stats.contrast import ContrastResults

    tested, count = _contrasts(estimates, matrix), len(matrix)
    errors, df = tested.std_errors("analytic"), tested.df.min()
    if np.isnan(errors).any():
        raise OptionError(
            "A joint test needs standard errors, and one is NaN. Fit with n_boot=500."
        )
    # The scale of each hypothesis must not decide whether they count as independent.
    sizes = np.abs(matrix) @ np.nan_to_num(estimates.std_errors())
    correlation = tested.covariance / np.outer(
        *[np.where(errors > 1e-7 * sizes, errors, np.inf)] * 2
    )
    if np.linalg.matrix_rank(correlation, 1e-10) < count or count > df:
        advice = (
            " The effect is POM1 - POM0, so test at most two at once."
            if "POM0" in estimates.names
            else ""
        )
        raise OptionError(
            f"A joint test needs independent hypotheses that vary, and no more than the degrees "
            f"of freedom; these {count} are not.{advice}"
        )
    gap = (tested.values - values) / errors
    statistic = float(gap @ np.linalg.solve(correlation, gap))
    shaped: Any = statistic if scalar else np.array([[statistic]])
    if np.isinf(df):
        return ContrastResults(
            statistic=shaped, distribution="chi2", df_denom=count, dist_args=(count,)
        )
    remaining = df - count + 1  # Hotelling's correction, as in survey software
    return ContrastResults(F=shaped * remaining / (df * count), df_denom=remaining, df_num=count)


def _contrasts(estimates: EstimateSet, matrix: Floats) -> EstimateSet:
    """Combine the estimates, with the chosen covariance in place of the analytic one."""
    chosen = EstimateSet(
        estimates.labels, estimates.values, estimates.covariance_by(), estimates.df
    )
    return chosen.combined(estimates.labels[:1] * len(matrix), matrix)
