"""What a user holds after a fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from isoate._base.saving import File, Saveable
from isoate._data.formula.factors import caller_names
from isoate._diagnostics import block_tables, plots
from isoate._diagnostics.balance import balance_table, extra_columns
from isoate._diagnostics.overlap import overlap_table
from isoate._estimation.rule import ScoreRule
from isoate._inference.index_terms import index_errors
from isoate._inference.record import IsotonicDetails, Partition
from isoate._report.tables.summary import Summary
from isoate._util.arrays import Floats
from isoate._util.notes import shown
from isoate._util.options import check_between, suggests_keywords
from isoate.exceptions import DataError, OptionError

__all__ = ["BlockResults", "IsotonicMatchingResults", "TreatmentEffectResults", "load"]


class TreatmentEffectResults(Saveable):
    """The results of any of the six estimators. ``fit()`` builds them.

    Per-row results cover the rows in use, under the user's own row labels.
    """

    _index_errors: Any = None

    @property
    def propensity(self) -> pd.Series:
        """Each row's estimated probability of treatment."""
        return self._per_row(self._fit.propensity, "propensity")

    @property
    def matching_weights(self) -> pd.Series:
        """Each row's weight, sampling weights included. In each arm they sum to ``nobs``."""
        return self._per_row(self._fit.matching_weights, "matching_weights")

    @property
    def influence(self) -> pd.DataFrame:
        """The effect's influence terms, which add up by row, without sampling weights.

        For isotonic matching and stratification they are the paper's ``m`` (weighting by a
        known score), ``M`` (estimating the blocks' scores) and ``A`` (estimating the index).
        Others have ``known`` and ``estimation``. Nearest-neighbour matching has none.
        """
        return pd.DataFrame(self._fit.influence, self._sample.rows.labels, copy=True)

    @suggests_keywords
    def summary(self, alpha: float = 0.05, method: str = "normal") -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "basic", "percentile"}
            The kind of interval, as in :meth:`conf_int`.

        Returns
        -------
        Summary
            Print it, or call ``as_latex()``, ``as_html()`` or ``as_csv()``.
        """
        frame = self.summary_frame(alpha, method)
        return Summary(self._sample, self._fit, frame, (alpha, method.lower()), self._index_errors)

    @suggests_keywords
    def predict(self, data: Any = None, eval_env: Any = 0) -> pd.Series:
        """Return propensity scores for new rows.

        Parameters
        ----------
        data : DataFrame, dict or array_like, optional
            Rows with the model's covariates. By default, the sample's.
        eval_env : int or dict
            After loading, where the formula finds its functions; as in ``from_formula``.

        Returns
        -------
        Series
            On the new rows' index, with NaN where a covariate is missing.
        """
        if data is None:
            return self.propensity
        if self._fit.rule is None:
            raise OptionError(
                "A cross-fitted model has one score for each fold, so it cannot predict."
            )
        sample, names = self._sample, caller_names(eval_env)
        columns, index = sample.encoder.encode(data, names, sample.design.columns)
        return pd.Series(self._fit.rule(columns), index, name="propensity")

    @suggests_keywords
    def balance(self, terms: Any = None, data: Any = None, eval_env: Any = 0) -> pd.DataFrame:
        """Compare the arms' covariates, before and after matching.

        The standardised difference is the treated mean less the control mean, over a
        standard deviation from before matching: the treated arm's for the ATT, the controls'
        for the ATC, and the root of the two arms' mean variance for the ATE (or where the
        arm's is zero). A binary column's variance is ``p * (1 - p)``, as in R's MatchIt.

        Parameters
        ----------
        terms : str, list of str or array_like, optional
            More to check, such as ``"I(age**3) + age:sex + income"``.
        data : DataFrame, optional
            The table that the model was given, where the result lacks a column of ``terms``.
        eval_env : int or dict
            Where ``terms`` finds names that are not columns.

        Returns
        -------
        DataFrame
            One row a design column. ``mean_treated``, ``mean_control``, ``smd``,
            ``variance_ratio`` and ``ks`` (Kolmogorov-Smirnov distance) each end in
            ``_before`` and in ``_after``. Binary columns have no variance ratio.
        """
        if terms is None and data is not None:
            raise OptionError("data supplies the columns of terms; pass terms= too.")
        names = caller_names(eval_env)
        extra = None if terms is None else extra_columns(self._sample, terms, data, names)
        return balance_table(self._sample, self._fit, extra)

    def overlap(self) -> pd.DataFrame:
        """Describe how well the arms overlap.

        Returns
        -------
        DataFrame
            For each arm: its rows ``n``, ``score_min``, ``score_max``, Kish's ``effective_n``,
            ``max_weight`` and its share of the arm's total, and ``no_counterpart``, the
            number of its rows that needed a counterpart and had none.
        """
        return overlap_table(self._sample, self._fit)

    def plot_overlap(self, ax: Any = None) -> Any:
        """Plot each arm's scores, before and after matching.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_overlap(self._sample, self._fit, ax)

    @suggests_keywords
    def plot_balance(self, ax: Any = None, threshold: float = 0.1) -> Any:
        """Draw a love plot of the standardised differences; past 40 columns, the largest.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        threshold : float
            Where to draw a reference line.

        Returns
        -------
        matplotlib.figure.Figure
        """
        balance = balance_table(self._sample, self._fit, with_ks=False)
        return plots.plot_balance(balance, check_between("threshold", threshold, 0), ax)

    def plot_bootstrap(self, ax: Any = None) -> Any:
        """Plot the bootstrap distribution of the effect, beside the analytic normal curve.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.plot_bootstrap(self._sample, self._fit, self._draws("plot_bootstrap"), ax)

    def _per_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._sample.rows.labels, name=name, copy=True)


class BlockResults(TreatmentEffectResults):
    """The results of an estimator that compares the arms within blocks."""

    @property
    def _partition(self) -> Partition:
        assert self._fit.partition is not None
        return self._fit.partition

    @property
    def n_blocks(self) -> int:
        """The number of blocks."""
        return len(self._partition.shares)

    @property
    def blocks(self) -> pd.Series:
        """Each row's block, counted from 0 along the index."""
        return self._per_row(self._partition.labels, "block")

    @property
    def index_values(self) -> pd.Series:
        """Each row's value of the variable that the blocks divide."""
        return self._per_row(self._partition.index_values, "index")

    def block_table(self) -> pd.DataFrame:
        """Describe each block.

        Returns
        -------
        DataFrame
            The block's range of the index, each arm's rows, the score, the block's share of
            the target population, and its effect with a standard error. The effects,
            weighted by the shares, sum to the estimate.
        """
        return block_tables.block_table(self._sample, self._partition)

    def matches(self, label: Any) -> pd.Index:
        """Return one row's matched set: the other arm's rows in its block.

        Parameters
        ----------
        label : hashable
            The row's label in the data's index.

        Returns
        -------
        Index
        """
        labels, blocks, treated = (
            self._sample.rows.labels,
            self._partition.labels,
            self._sample.treated,
        )
        found = np.flatnonzero(labels.to_flat_index().isin([label]))
        if len(found) != 1:
            advice = (
                "Reset the index before fitting." if len(found) else "It is absent, or was dropped."
            )
            raise DataError(
                f"label must name one row in use; {shown(label)} names {len(found)}. {advice}"
            )
        return labels[(blocks == blocks[found[0]]) & (treated != treated[found[0]])]

    @suggests_keywords
    def plot_blocks(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """Plot each block's effect, with its interval, against its score.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        matplotlib.figure.Figure
        """
        alpha = check_between("alpha", alpha, 0, 1)
        return plots.plot_blocks(self._sample, self._fit, self.block_table(), alpha, ax)


class IsotonicMatchingResults(BlockResults):
    """The results of :class:`IsotonicMatching`."""

    @property
    def _details(self) -> IsotonicDetails:
        assert self._fit.isotonic is not None
        return self._fit.isotonic

    @property
    def _rule(self) -> ScoreRule:
        assert self._fit.rule is not None
        return self._fit.rule

    @cached_property
    def _index_errors(self) -> Floats:
        return index_errors(self._sample, self._partition.labels, self._rule.slopes)

    @property
    def index_params(self) -> pd.Series:
        """The index coefficients in the covariates' own units, with length 1.

        They are all zero if no direction predicts treatment at all.
        """
        return pd.Series(self._rule.unit_slopes, self.model.exog_names)

    @property
    def index_bse(self) -> pd.Series:
        """The analytic standard errors of ``index_params``; NaN where not identified."""
        return pd.Series(self._index_errors, self.model.exog_names, copy=True)

    @property
    def index_criterion(self) -> float:
        """The index's distance from a root of the score equation, on a chi-square scale."""
        return self._details.criterion

    @property
    def index_steps(self) -> int:
        """The steps that the index solver took."""
        return self._details.steps

    @property
    def end_size(self) -> int:
        """The number of rows that each end group aims at."""
        return self._details.end_size

    @property
    def adjusted_effect(self) -> float:
        """The effect with regression adjustment: what ``adjust=True`` gives, or gave."""
        adjusted = self._fit.estimates[0] if self._details.adjust else self._details.adjusted
        return np.nan if adjusted is None else float(adjusted)

    @property
    def variance_components(self) -> pd.DataFrame:
        """The analytic variance of the effect, in pieces.

        The first four rows add up to ``total``, and the last three to the first. The column
        ``variance`` is on the scale of ``bse ** 2``; ``moment`` is ``nobs`` times that.
        """
        variance = pd.Series(self._details.components)
        return pd.DataFrame({"variance": variance, "moment": variance * self.nobs})

    def boundary_sensitivity(self) -> pd.DataFrame:
        """Estimate again with the paper's five end sizes, and with ``"smaller-arm"``.

        Returns
        -------
        DataFrame
            For each rule: ``end_size``, ``n_blocks``, the rows with ``no_counterpart``, the
            ``estimate`` and its analytic ``std_err``.
        """
        return block_tables.boundary_sensitivity(self._sample, self._fit.estimand, self._details)

    def plot_propensity(self, ax: Any = None) -> Any:
        """Plot the step score against the index, with binned treated shares and a logit.

        Shares that fall where the steps are flat suggest a score that is not monotone.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        index = self._partition.index_values
        return plots.plot_propensity(self._sample, index, self.block_table(), ax)

    def _derived(self) -> dict[str, Any]:
        return {"index_errors": self._index_errors}


def load(fname: File) -> Any:
    """Read a saved result. Loading a pickle runs code, so load only files that you trust.

    Parameters
    ----------
    fname : path or binary file
        What ``results.save()`` wrote, with this release or an earlier one.

    Returns
    -------
    TreatmentEffectResults
        A result of the class that was saved.
    """
    return TreatmentEffectResults.load(fname)
