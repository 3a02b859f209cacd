"""The estimates with their standard errors, intervals and tests, as statsmodels has them."""

from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.special import ndtr, ndtri
from statsmodels.base.wrapper import ResultsWrapper

from isoate._base.description import ModelDescription
from isoate._data.sample import Sample
from isoate._inference.bootstrap import bootstrap_interval, count_failed, successful
from isoate._inference.record import Fit
from isoate._util.arrays import Floats
from isoate._util.notes import listed, shown
from isoate._util.options import check_between, check_choice, suggests_keywords
from isoate.exceptions import IsoateWarning, OptionError

INTERVALS = ("normal", "basic", "percentile")


class Estimates(ResultsWrapper):
    """Inference on one fit. Every table is a fresh copy, since some tools edit theirs.

    stargazer accepts only subclasses of ``ResultsWrapper``. Nothing is wrapped here, so
    that class's forwarding is switched off.
    """

    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    use_t = False
    """Tests and intervals use the normal distribution."""

    def __init__(self, model: ModelDescription, fit: Fit) -> None:
        self._model, self._fit = model, fit

    def __repr__(self) -> str:
        fit = self._fit
        warned = "".join(f"; {type(warning).__name__}" for warning in self.warnings)
        return (
            f"<{fit.title}: {fit.names[0]} = {fit.estimates[0]:.5g} "
            f"({self.bse.iloc[0]:.4g}), N = {self.nobs:,}{warned}>"
        )

    @property
    def _sample(self) -> Sample:
        return self._model._sample

    @property
    def model(self) -> ModelDescription:
        """The model. After loading, it has the names and arrays but cannot be fitted."""
        return self._model

    @property
    def params(self) -> pd.Series:
        """The effect (``ATE``, ``ATT`` or ``ATC``) and the means ``POM0`` and ``POM1``."""
        return self._series(self._fit.estimates)

    @property
    def cov_type(self) -> str:
        """The source of ``bse``, the p-values and the normal intervals."""
        return self._fit.cov_type

    @property
    def bse(self) -> pd.Series:
        """The standard errors that ``cov_type`` chose."""
        return self.bse_analytic if self.cov_type == "analytic" else self.bse_bootstrap

    @property
    def bse_analytic(self) -> pd.Series:
        """The analytic standard errors."""
        return self._series(np.sqrt(np.diag(self._fit.covariance)))

    @property
    def bse_bootstrap(self) -> pd.Series:
        """The standard deviations of the bootstrap draws; NaN without draws."""
        return self._series(np.sqrt(np.diag(self._bootstrap_covariance())))

    @property
    def bootstrap_draws(self) -> pd.DataFrame:
        """One row a draw. A draw that could not be estimated is NaN."""
        draws = np.empty((0, 3)) if self._fit.draws is None else self._fit.draws
        return pd.DataFrame(draws.copy(), columns=self._fit.names).rename_axis("draw")

    @property
    def n_boot(self) -> int:
        """The number of bootstrap draws, with those that failed."""
        return 0 if self._fit.draws is None else len(self._fit.draws)

    @property
    def n_boot_failed(self) -> int:
        """The number of bootstrap draws that could not be estimated."""
        return 0 if self._fit.draws is None else count_failed(self._fit.draws)

    @property
    def seed(self) -> int | None:
        """The value of ``rng`` that repeats this fit; None if nothing was random."""
        return self._fit.seed

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return 2 * ndtr(-self.tvalues.abs())

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._sample.n_rows

    @property
    def n_treated(self) -> int:
        """The number of treated rows."""
        return self._sample.n_treated

    @property
    def n_control(self) -> int:
        """The number of control rows."""
        return self.nobs - self.n_treated

    @property
    def n_dropped(self) -> int:
        """The rows given but not used: incomplete, of weight zero, or outside ``subset``."""
        return len(self._sample.rows.given) - self.nobs

    @property
    def n_trimmed(self) -> int:
        """The rows among ``nobs`` that left the target population for want of a counterpart."""
        return len(self._fit.unmatched) if self._fit.trims else 0

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters; None without ``groups``."""
        return self._sample.n_clusters

    @property
    def notes(self) -> list[str]:
        """Everything that was dropped, merged or warned about."""
        return list(map(str, self._fit.notes))

    @property
    def warnings(self) -> list[IsoateWarning]:
        """The warnings of this fit, whether or not a filter hid them."""
        return [note.category(note.text) for note in self._fit.notes if note.category]

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance that ``cov_type`` chose.

        Returns
        -------
        DataFrame
            It has rank 2, since the effect is the difference of the two means.
        """
        is_analytic = self.cov_type == "analytic"
        matrix = self._fit.covariance.copy() if is_analytic else self._bootstrap_covariance()
        return pd.DataFrame(matrix, self._fit.names, self._fit.names)

    @suggests_keywords
    def conf_int(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Return confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "basic", "percentile"}
            The first uses ``bse``, and the others the bootstrap's quantiles. The paper's
            interval is the basic one.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.
        """
        alpha, estimates = check_between("alpha", alpha, 0, 1), self._fit.estimates
        method = check_choice("method", method, INTERVALS)
        if method == "normal":
            limits = estimates[:, None] + np.outer(self.bse, [1, -1]) * ndtri(alpha / 2)
        else:
            limits = bootstrap_interval(estimates, self._draws(f"method={method!r}"), alpha, method)
        return pd.DataFrame(limits, self._fit.names)

    @suggests_keywords
    def summary_frame(self, alpha: float = 0.05, method: str = "normal") -> pd.DataFrame:
        """Return the effect table as numbers.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "basic", "percentile"}
            The kind of interval, as in :meth:`conf_int`.

        Returns
        -------
        DataFrame
            The columns ``coef``, ``std_err``, ``z``, ``p_value``, ``ci_lower``, ``ci_upper``,
            ``std_err_analytic`` and ``std_err_bootstrap``.
        """
        limits = self.conf_int(alpha, method)
        columns = {
            "coef": self.params,
            "std_err": self.bse,
            "z": self.tvalues,
            "p_value": self.pvalues,
            "ci_lower": limits[0],
            "ci_upper": limits[1],
            "std_err_analytic": self.bse_analytic,
            "std_err_bootstrap": self.bse_bootstrap,
        }
        return pd.DataFrame(columns)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses one by one, with z statistics.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"ATE = 2"``, a matrix ``R``, or ``(R, q)``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = self._constraints(r_matrix)
        effect = matrix @ self._fit.estimates
        errors = np.sqrt(np.diag(matrix @ self.cov_params().to_numpy() @ matrix.T).clip(0))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (effect - values) / errors
        return ContrastResults(
            effect=effect, statistic=statistic, sd=errors, distribution="norm", df_denom=np.inf
        )

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> Any:
        """Test linear hypotheses jointly, with a chi-square statistic.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"ATE = 0, POM0 = 2"``, a matrix ``R``, or ``(R, q)``.
        scalar : bool
            Whether the statistic is a number or, as in older statsmodels, a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        from statsmodels.stats.contrast import ContrastResults

        matrix, values = self._constraints(r_matrix)
        covariance = matrix @ self.cov_params().to_numpy() @ matrix.T
        count = len(matrix)
        if np.linalg.matrix_rank(covariance, 1e-12 * np.trace(covariance)) < count:
            raise OptionError(
                f"A joint test needs independent hypotheses that vary; {shown(r_matrix)} has one "
                "that does not. The effect is POM1 - POM0, so test at most two at once."
            )
        gap = matrix @ self._fit.estimates - values
        statistic = float(gap @ np.linalg.solve(covariance, gap))
        return ContrastResults(
            statistic=statistic if scalar else np.array([[statistic]]),
            distribution="chi2",
            df_denom=count,
            dist_args=(count,),
        )

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._fit.names, copy=True)

    def _draws(self, use: str) -> Floats:
        if self._fit.draws is None or len(successful(self._fit.draws)) < 2:
            raise OptionError(
                f"{use} needs bootstrap draws; this fit has {self.n_boot - self.n_boot_failed}. "
                "Fit with n_boot=500."
            )
        return self._fit.draws

    def _bootstrap_covariance(self) -> Floats:
        if self._fit.draws is None or len(draws := successful(self._fit.draws)) < 2:
            return np.full((3, 3), np.nan)
        return np.cov(draws - self._fit.estimates, rowvar=False)

    def _constraints(self, r_matrix: Any) -> tuple[Floats, Floats]:
        try:
            constraint = patsy.DesignInfo(self._fit.names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError, TypeError):
            raise OptionError(
                f"A hypothesis must be linear in {listed(self._fit.names)}, or a matrix with "
                f"three columns; found {shown(r_matrix)}. Write it as '{self._fit.names[0]} = 0'."
            ) from None
        return constraint.coefs, constraint.constants.ravel()
