"""Bounds on an effect under unmeasured confounding, robustness values and E-values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from isoate._checks.confounding import BiasBound, e_value, strength
from isoate._checks.precision import is_coded
from isoate._data.sample import DesignMatrix, Outcome, Sample, find_basis
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.intervals import covariance_for_tests, critical_values, wald_limits
from isoate._inference.metadata import FitMetadata
from isoate._inference.transforms import mean_ratios
from isoate._records.rows import FitArrays
from isoate._report.plots.contours import plot_contours
from isoate._report.tables.cells import Panel, Row, decimals_for, number
from isoate._report.tables.table import Table
from isoate._util.arrays import is_zero_one
from isoate._util.findings import listed, shown, suggestion
from isoate._util.options import suggests_keywords
from isoate._util.types import Labels
from isoate._weighting.default import isotonic_weighting
from isoate.exceptions import OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_LOG_RATIO_PER_DEVIATION = 0.91  # RR is about exp(0.91 effect / SD) (VanderWeele and Ding 2017)


class Sensitivity:
    """What ``results.sensitivity()`` returns.

    A hidden confounder is described by two shares. ``cf_y`` is the share of the outcome's
    residual variance that it explains. ``cf_d`` is the share of the variance of the weights
    that would adjust for it, that the present weights lack. The bias is then at most
    ``sqrt(sigma2 * nu2 * cf_y * cf_d / (1 - cf_d))``.

    Attributes
    ----------
    robustness_value : float
        The least value of both shares at which the effect could be the null.
    robustness_value_interval : float
        The same, for the bound's one-sided confidence limit.
    e_value, e_value_interval : float
        The least risk ratio, with both treatment and outcome, that could explain away the
        estimate, or the nearer limit of its two-sided interval. For an outcome that is not 0/1
        they are approximate, and for one coded as 1 and 2 they are NaN.
    sigma2, nu2 : float
        The outcome's residual variance, and the mean square of the inverse scores.
    benchmarks : DataFrame
        For each named covariate: its ``cf_y`` and ``cf_d``, the ``change`` in the estimate
        without it, and the ``lower`` and ``upper`` bounds under a confounder as strong. Where
        either share is zero the benchmark is uninformative, and its bounds are NaN.

    References
    ----------
    Chernozhukov, V., Cinelli, C., Newey, W., Sharma, A. and Syrgkanis, V. Long story short:
    omitted variable bias in causal machine learning.

    VanderWeele, T. J. and Ding, P. (2017). Sensitivity analysis in observational research:
    introducing the E-value.
    """

    def __init__(
        self,
        estimates: EstimateSet,
        metadata: FitMetadata,
        arrays: FitArrays,
        covariates: str | Sequence[str | Sequence[str]] | None,
        alpha: float,
        null: float,
    ) -> None:
        self._metadata = metadata
        self._alpha = alpha
        self._null = null
        self._name = estimates.names[0]
        self._error = float(np.sqrt(max(covariance_for_tests(estimates)[0, 0], 0.0)))
        self._is_coded = is_coded(metadata.statistics.effect.outcome_codes)
        self._bound = bound = BiasBound.of(
            arrays, metadata.estimand, estimates.values[0], self._error**2
        )
        self._critical = float(critical_values(2 * alpha, estimates.df)[0])
        self.sigma2 = bound.sigma2
        self.nu2 = bound.nu2
        self.robustness_value = bound.robustness(null)
        self.robustness_value_interval = bound.robustness(null, self._critical)
        self._is_binary = is_zero_one(arrays.fitted.values)
        self.e_value, self.e_value_interval = self._e_values(estimates, arrays)

        rows = {}
        covariates = [covariates] if isinstance(covariates, str) else covariates
        for names in [] if covariates is None else covariates:
            group: list[Any] = list(names) if isinstance(names, list | tuple) else [names]
            row = benchmark(arrays, bound, group)
            size = strength(row["cf_y"], row["cf_d"]) if row["cf_d"] < 1 else np.inf
            if not size > 0:  # bounds of no width would read as perfect robustness
                size = np.nan
            rows[", ".join(group)] = [
                *row.values(),
                *(bound.effect + side * size * bound.scale for side in (-1, 1)),
            ]
        columns = ["cf_y", "cf_d", "change", "lower", "upper"]
        self.benchmarks = pd.DataFrame.from_dict(rows, orient="index", columns=columns, dtype=float)

    def __repr__(self) -> str:
        return str(self.summary())

    @suggests_keywords
    def bounds(self, cf_y: float = 0.03, cf_d: float = 0.03) -> pd.Series:
        """Bound the effect under a confounder of a given strength.

        Parameters
        ----------
        cf_y, cf_d : float
            The two shares, each from 0 to below 1.

        Returns
        -------
        Series
            ``lower`` and ``upper``, and their confidence limits ``ci_lower`` and ``ci_upper``.

        Raises
        ------
        OptionError
            If a share is not from 0 to below 1.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.sensitivity().bounds(0.05, 0.05).round(1).tolist()
        [2.2, 4.0, 1.4, 4.8]
        """
        for name, share in (("cf_y", cf_y), ("cf_d", cf_d)):
            if not isinstance(share, int | float | np.number) or not 0 <= share < 1:
                raise OptionError(
                    f"{name} must be a share from 0 to below 1; found {shown(share)}."
                )
        limits = [
            self._bound.limit(side, strength(cf_y, cf_d), z)
            for z in (0, self._critical)
            for side in (-1, 1)
        ]
        return pd.Series(limits, ["lower", "upper", "ci_lower", "ci_upper"], dtype=float)

    def summary(self) -> Table:
        """Tabulate the figures, and say what they mean.

        Returns
        -------
        Table

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.sensitivity().summary().as_frame().index.tolist()
        ['Robustness value', 'E-value']
        """
        style = decimals_for(self._error or self._bound.effect, 3)
        robustness = self.robustness_value, self.robustness_value_interval
        figures: list[Row] = [
            ["Robustness value", *(number(v, 3, False) for v in robustness)],
            ["E-value", *(number(v, 2) for v in (self.e_value, self.e_value_interval))],
        ]
        panels = [Panel(["", "Estimate", "Confidence limit"], [figures])]
        if len(self.benchmarks):
            rows = [
                [
                    str(name),
                    *(number(v, 3, False) for v in row.iloc[:2]),
                    *(number(v, *style) for v in row.iloc[2:]),
                ]
                for name, row in self.benchmarks.iterrows()
            ]
            shares = "Outcome share", "Weights' share"
            header = ["", *shares, "Change without", "Lower bound", "Upper bound"]
            panels.append(Panel(header, [rows], "Under a confounder as strong as"))
        uninformative = self.benchmarks[self.benchmarks["lower"].isna()]
        notes = [
            f"A hidden confounder would have to explain {self.robustness_value:.1%} of what is "
            f"left of the variation in both {self._metadata.outcome} and the treatment's weights "
            f"to move the {self._name} from {number(self._bound.effect, *style)} to "
            f"{self._null:g}, and {self.robustness_value_interval:.1%} to bring its one-sided "
            f"{1 - self._alpha:.0%} limit there.",
            self._e_value_note(),
            *(
                f"{name} is uninformative as a benchmark, since one of its shares is estimated at "
                f"zero. Leaving it out moves the {self._name} by {number(change, *style)}."
                for name, change in uninformative["change"].items()
            ),
            *(note.printed for note in self._metadata.notes if note.kind),
        ]
        return Table(panels, f"Sensitivity of the {self._name} to hidden confounding", None, notes)

    @suggests_keywords
    def plot(self, ax: Axes | None = None, *, labels: Labels = None) -> Figure:
        """Draw contours of the bound that is nearer to the null, with the benchmarks.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            Labels for the benchmarks. Unknown keys and empty labels are passed over.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> figure = results.sensitivity().plot()
        """
        return plot_contours(
            self._bound, self._null, self.robustness_value, self.benchmarks, self._name, labels, ax
        )

    def _e_value_note(self) -> str:
        if self._is_coded:
            return (
                f"There is no E-value, since the two values of {self._metadata.outcome} look like "
                "codes for no and yes. Code the event as 1, and the rest as 0."
            )
        text = (
            "The E-value is the least risk ratio, with both treatment and outcome, that could "
            "explain the effect away."
        )
        return (
            text if self._is_binary else f"{text} It is approximate, since the outcome is not 0/1."
        )

    def _e_values(self, estimates: EstimateSet, arrays: FitArrays) -> tuple[float, float]:
        """Return the E-values of the estimate and of its nearer limit, relative to the null."""
        if self._is_coded:
            return np.nan, np.nan
        if self._is_binary:
            risks = np.append(estimates.values[1:], estimates.values[1] + self._null)
            if not (risks.min() > 0 and risks.max() < 1):
                return np.nan, np.nan
            estimates = mean_ratios(estimates, is_binary=True)
        figures = np.append(estimates.values[0], wald_limits(estimates, self._alpha)[:, 0])
        if self._is_binary:
            figures /= risks[2] / risks[0]
        else:
            outcome = arrays.fitted.values
            weights = arrays.sample.weights
            spread = np.sqrt(np.cov(outcome, aweights=weights))
            figures = np.exp(_LOG_RATIO_PER_DEVIATION * (figures - self._null) / (spread or np.inf))
        risk_ratio, low, high = figures
        return e_value(risk_ratio), e_value(float(np.clip(1, low, high)))


def benchmark(arrays: FitArrays, full: BiasBound, names: Sequence[str]) -> dict[str, float]:
    """Refit without some covariates, and return their strength and the change in the effect.

    With "short" the fit without them, cf_y = sigma2_short / sigma2 - 1 and cf_d = nu2 / nu2_short -
    1, each clipped to [0, 1]. `Sensitivity` defines the terms and gives the source.
    """
    sample = arrays.sample
    options = arrays.options
    if options is None:
        raise OptionError(
            "benchmark refits by isotonic matching; call it on that estimator's results."
        )
    inputs = list(map(str, sample.encoder.inputs))
    known = [*inputs, *sample.design.names]
    if not known:
        raise OptionError("benchmark leaves out a covariate, and this model has none.")
    for name in names:
        if name not in known:
            raise OptionError(
                f"benchmark must name covariates, {listed(dict.fromkeys(known), 12)}; found "
                f"{shown(name)}.{suggestion(name, known)}"
            )
        if sample.exact and name in (variable.name for variable in sample.exact.variables):
            raise OptionError(
                f"{name!r} is matched exactly, so it cannot be left out as a benchmark."
            )
    outcome = Outcome("", arrays.fitted.values)
    design = _without(sample.design, names)
    if design is None:
        short = _without_covariates(sample, outcome)
    else:
        variables = [
            each for each in sample.variables if {each.name, *each.sources}.isdisjoint(names)
        ]
        adjusters = sample.adjusters and _without(sample.adjusters, names)
        fewer = replace(sample, design=design, variables=variables, adjusters=adjusters)
        weighting = isotonic_weighting(fewer, options).calibrated([outcome], None)
        fit = weighting.fit_means(outcome)
        effect = fit.means[1] - fit.means[0]
        short = BiasBound.of(fit.rows, options.estimand, float(effect), 0.0)
    return {
        "cf_y": float(np.clip(short.sigma2 / (full.sigma2 or np.inf) - 1, 0, 1)),
        "cf_d": float(np.clip(full.nu2 / short.nu2 - 1, 0, 1)),
        "change": short.effect - full.effect,
    }


def _without(design: DesignMatrix, names: Sequence[str]) -> DesignMatrix | None:
    """Leave out the named columns, and all that are made from them."""
    kept = [
        at
        for at, (name, sources) in enumerate(zip(design.names, design.sources, strict=True))
        if {name, *sources}.isdisjoint(names)
    ]
    if not kept:
        return None
    columns = design.columns[kept]
    return DesignMatrix(columns, tuple(design.names[at] for at in kept), find_basis(columns)[1])


def _without_covariates(sample: Sample, outcome: Outcome) -> BiasBound:
    """Return the bound's parts for a difference in means, where nu2 = 1 / p + 1 / (1 - p)."""
    weights = sample.row_weights
    arm = sample.treated.astype(np.intp)
    shares = np.bincount(arm, weights) / sample.n_rows
    means = np.bincount(arm, weights * outcome.centred) / np.bincount(arm, weights)
    sigma2 = np.mean(weights * (outcome.centred - means[arm]) ** 2)
    return BiasBound(
        means[1] - means[0], float(sigma2), float(np.sum(1 / shares)), np.zeros((2, 2))
    )
