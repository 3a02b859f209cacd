"""The results classes of one effect and its two means."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from isoate._checks.balance import outcome_totals
from isoate._checks.block_tables import boundary_sensitivity
from isoate._checks.precision import refuse_coded_outcome
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import FitMetadata, known
from isoate._inference.transforms import mean_ratios
from isoate._records.answer import Answer
from isoate._records.rows import FitArrays
from isoate._report.plots import match as plots
from isoate._results.decomposition import decomposed, explained_findings
from isoate._results.estimates import Estimates
from isoate._results.model_description import ModelDescription, still_held
from isoate._results.permutation import PermutationTest, experiment_of
from isoate._results.sensitivity import Sensitivity
from isoate._results.views import BlockViews, MatchViews
from isoate._util.findings import Finding, announce
from isoate._util.options import check_between, check_flag, suggests_keywords
from isoate._util.types import Labels, Seed
from isoate.exceptions import IsoateError, IsoateWarning, OptionError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MARGINAL = Finding(
    "Ratios are marginal, not conditional as in a logit. Intervals and tests use their logs."
)


class TreatmentEffectResults(MatchViews, Estimates):
    """The results of any of the six estimators: an effect and its two means, and the match.

    ``fit()`` builds them. Per-row results cover the rows in use, under the user's own labels.
    """

    _model: ModelDescription | None = None

    def __repr__(self) -> str:
        warned = "".join(f"; {type(warning).__name__}" for warning in self.warnings)
        return (
            f"<{self._metadata.title}: {self.params.index[0]} = {self.params.iloc[0]:.5g} "
            f"({self.bse.iloc[0]:.4g}), N = {self.nobs:,}{warned}>"
        )

    @property
    def _held(self) -> FitArrays:
        return still_held(self._arrays)

    @property
    def model(self) -> ModelDescription:
        """The model. After loading, it has the names and arrays but cannot be fitted."""
        return self._model or ModelDescription(self._metadata, self._arrays)

    @property
    def implied_weights(self) -> pd.Series:
        """Weights whose difference in means is the estimate, adjusted or not.

        In each arm they sum to ``nobs``. By default they are the ``matching_weights``. They differ,
        and can be negative, for :class:`AIPW` and for ``adjust`` with ``flexible=False``.
        """
        implied = self._held.fitted.implied_weights
        if implied is None:
            raise OptionError(
                "This result has no implied weights: it is cross-fitted, or is a regression that "
                "was saved in format version 1. See matching_weights."
            )
        return self._per_row(implied(), "implied_weights")

    @property
    def influence(self) -> pd.DataFrame:
        """The effect's influence terms, which add up by row, without sampling weights.

        For isotonic matching and stratification they are the paper's ``m`` (weighting by a
        known score), ``M`` (estimating the blocks' scores) and ``A`` (estimating the index).
        The default adds ``correction``, which takes them to the corrected estimate's influence.
        Others have ``known`` and ``estimation``. Nearest-neighbour matching has none.
        """
        return pd.DataFrame(
            self._held.fitted.influence_terms(), self._held.sample.rows.labels, copy=True
        )

    @property
    def corrected_effect(self) -> float:
        """The effect with the bias correction; NaN if neither the fit nor its check made one."""
        corrected = self._metadata.statistics.effect.corrected
        return np.nan if corrected is None else corrected

    def ratios(self) -> Estimates:
        """Compare the two means by their ratio, with intervals on the log scale.

        Returns
        -------
        Estimates
            ``RR`` and ``OR`` for a 0/1 outcome, and otherwise ``Ratio``. They are marginal: they
            compare two populations, unlike a logit's odds ratio, which is conditional. They are
            NaN if an arm has no event.

        Raises
        ------
        DataError
            If the outcome is coded as 1 and 2, or its means differ in sign.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.ratios().params.index.tolist()
        ['Ratio']
        """
        return self._derived(self._ratios(), _MARGINAL)

    def decomposition(self) -> Estimates:
        """Split the raw gap between the arms into what the covariates explain, and the effect.

        Returns
        -------
        Estimates
            ``Raw``, ``Explained`` and the effect, with their joint covariance and draws.

        Raises
        ------
        OptionError
            If the results hold no rows, or no influence values.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.decomposition().params.round(1).tolist()
        [2.5, -0.5, 3.1]
        """
        parts = decomposed(self._estimates, self._held)
        findings = explained_findings(parts, self._metadata)
        announce(findings)
        return self._derived(parts, _explained(self._metadata), *findings)

    @suggests_keywords
    def sensitivity(
        self,
        benchmark: str | Sequence[str | Sequence[str]] | None = None,
        *,
        alpha: float = 0.05,
        null: float = 0.0,
    ) -> Sensitivity:
        """Ask how strong an unmeasured confounder must be to overturn the effect.

        Parameters
        ----------
        benchmark : str or list, optional
            Covariates to measure for comparison, by fitting again without each. A list within
            the list leaves its covariates out together.
        alpha : float
            One minus the level of the bounds' confidence limits, which are one-sided.
        null : float
            The effect that counts as overturned.

        Returns
        -------
        Sensitivity

        Raises
        ------
        OptionError
            If ``remove_data()`` has taken the rows out.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> round(results.sensitivity().robustness_value, 1)
        0.2
        """
        alpha = check_between("alpha", alpha, 0, 0.5)
        null = check_between("null", null, -np.inf)
        return Sensitivity(self._estimates, self._metadata, self._held, benchmark, alpha, null)

    @suggests_keywords
    def plot_bootstrap(self, ax: Axes | None = None, *, labels: Labels = None) -> Figure:
        """Plot the bootstrap distribution of the effect, beside the analytic normal curve.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        labels : dict, optional
            Labels for the outcome. Unknown keys and empty labels are passed over.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If the fit has no draws.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> figure = matched.effect("wt82_71", n_boot=20, rng=1).plot_bootstrap()
        """
        return plots.plot_bootstrap(self._estimates, labels, ax)

    def _ratios(self) -> EstimateSet:
        figures = self._metadata.statistics.effect
        totals = self._totals()
        is_binary = figures.effective_sizes is not None or (
            totals is not None and "events" in totals
        )
        refuse_coded_outcome(self._metadata.outcome, figures.outcome_codes)
        return mean_ratios(self._estimates, is_binary)

    def _described(self, with_ks: bool = False) -> FitMetadata:
        metadata = super()._described(with_ks)
        arrays = self._arrays
        if arrays is None:
            return metadata
        totals = outcome_totals(arrays, arrays.fitted.values, self._estimates.values[1:])
        return metadata.with_tables(
            totals=known(totals.assign(outcome=metadata.outcome, subgroup=""))
        )

    def _without_correction(self, paper: Answer) -> Estimates:
        metadata = replace(paper.metadata, names=self._metadata.names)
        return super()._without_correction(paper._replace(metadata=metadata))

    def _for_pooling(self) -> FitMetadata:
        further = {}
        with suppress(IsoateError):  # the pooled result then says that it has none
            further["ratios"] = known(self._ratios())
        with suppress(IsoateError):
            further["decomposition"] = known(decomposed(self._estimates, self._held))
        return super()._for_pooling().with_statistics(further=further)

    @classmethod
    def _pooled(
        cls, estimates: EstimateSet, metadata: FitMetadata, analyses: Sequence[FitMetadata]
    ) -> Estimates:
        return PooledResults(estimates, metadata)


class PooledResults(Estimates):
    """An effect and its two means, pooled over imputed data sets."""

    def ratios(self) -> Estimates:
        """Pool each data set's ratios, on the log scale.

        Returns
        -------
        Estimates
            As from :meth:`TreatmentEffectResults.ratios`.

        Raises
        ------
        OptionError
            If some data set's results have none.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> imputed.effect("wt82_71").ratios().params.index.tolist()
        ['Ratio']
        """
        return self._further("ratios", _MARGINAL)

    def decomposition(self) -> Estimates:
        """Pool each data set's split of the raw gap.

        Returns
        -------
        Estimates
            As from :meth:`TreatmentEffectResults.decomposition`.

        Raises
        ------
        OptionError
            If some data set's results have none.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> copies = [data.assign(age=data.age + each * data.sex) for each in (0, 1)]
        >>> imputed = isoate.match("qsmk ~ age + wt71", copies)
        >>> imputed.effect("wt82_71").decomposition().params.index.tolist()
        ['Raw', 'Explained', 'ATE']
        """
        return self._further("decomposition", _explained(self._metadata))

    def _further(self, name: str, note: Finding) -> Estimates:
        found = self._metadata.statistics.more(name)
        if found is None:
            raise OptionError(
                f"Some data set's results have no {name}. Call {name}() on them to see why."
            )
        return self._derived(found, note)


def _explained(metadata: FitMetadata) -> Finding:
    return Finding(
        f"Raw is the gap between the arms' means before matching. Explained is that less the "
        f"{metadata.estimand.upper()}: the part that is due to the arms' different covariates."
    )


class NeighborResults(TreatmentEffectResults):
    """The results of :class:`NearestNeighborMatching`."""

    def matches(self, label: Hashable) -> pd.Index:
        """Return one row's matches, ties included, in the data's order.

        Parameters
        ----------
        label : hashable
            The row's label in the data's index.

        Returns
        -------
        Index
            Empty for a row outside the target population, such as a control for the ATT.

        Raises
        ------
        DataError
            If the label names no row in use, or several.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> model = isoate.NearestNeighborMatching.from_formula("wt82_71 ~ qsmk | age", data)
        >>> data.age[model.fit().matches(0)].unique().tolist()
        [42]
        """
        row = self._position(label)
        near = self._held.neighbours
        assert near is not None
        found = near.order[near.start[row] : near.stop[row]]
        return self._held.sample.rows.labels[np.sort(found)]


class BlockResults(BlockViews, TreatmentEffectResults):
    """The results of an estimator that compares the arms within blocks."""

    @suggests_keywords
    def plot_blocks(
        self, ax: Axes | None = None, alpha: float = 0.05, *, labels: Labels = None
    ) -> Figure:
        """Plot each block's effect, with its interval, against its score.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha : float
            One minus the confidence level.
        labels : dict, optional
            Labels for the outcome. Unknown keys and empty labels are passed over.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If ``remove_data()`` has taken the rows out.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> figure = results.plot_blocks()
        """
        alpha = check_between("alpha", alpha, 0, 1)
        return plots.plot_blocks(self._estimates, self.block_table(), alpha, labels, ax)


class IsotonicMatchingResults(BlockResults):
    """The results of :class:`IsotonicMatching`, and of :meth:`MatchedSample.effect`."""

    @property
    def score_terms(self) -> list[str]:
        """The terms that the search found the score to need, in formula syntax."""
        return list(self._metadata.statistics.score_terms or [])

    @property
    def outcome_terms(self) -> list[str]:
        """The terms that the search added to the outcome's regression, in formula syntax."""
        return list(self._metadata.statistics.effect.outcome_terms or [])

    @property
    def adjusted_effect(self) -> float:
        """The effect with linear adjustment on the paper's blocks, and no other correction."""
        adjusted = self._metadata.statistics.effect.adjusted
        return adjusted() if adjusted else np.nan

    @property
    def variance_components(self) -> pd.DataFrame:
        """The analytic variance of the effect, in pieces.

        The rows above ``total`` add up to it, and the last three to the first. All are the paper's
        but ``correction``, which is what the default's correction adds or takes away. The column
        ``variance`` is on the scale of ``bse ** 2``; ``moment`` is ``nobs`` times that.
        """
        components = self._metadata.statistics.effect.components
        assert components is not None
        variance = pd.Series(components())
        return pd.DataFrame({"variance": variance, "moment": variance * self.nobs})

    @suggests_keywords
    def permutation_test(
        self,
        n_draws: int = 2000,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        randomized: bool = False,
    ) -> PermutationTest:
        """Test the effect by assigning the treatment again: by ``groups``, and within ``exact``.

        Parameters
        ----------
        n_draws : int
            How many other assignments to draw. If there are no more than that, all are tried.
        rng, n_jobs, progress
            As in :meth:`IsotonicMatching.fit`. Each draw is a whole fit.
        randomized : bool
            Whether the rows were assigned at random, whatever their covariates. Otherwise rows with
            covariates are permuted within blocks. Clusters and pairs never are.

        Returns
        -------
        PermutationTest

        Raises
        ------
        OptionError
            If ``n_draws`` is under 1, or ``remove_data()`` has taken the rows out.
        DataError
            If no stratum holds both arms, or the unit of assignment cannot be told from the data.

        Examples
        --------
        >>> import isoate
        >>> rows = {"t": [0, 1] * 4, "y": [1, 5, 2, 7, 3, 6, 5, 8]}
        >>> results = isoate.match("t ~ 1", rows, checks=False).effect("y", n_boot=0, checks=False)
        >>> round(results.permutation_test().pvalue, 3)
        0.057
        """
        experiment = experiment_of(self._held, check_flag("randomized", randomized))
        return PermutationTest(self.params.index[0], experiment, n_draws, rng, n_jobs, progress)

    def boundary_sensitivity(self) -> pd.DataFrame:
        """Estimate again with the paper's five end sizes, and with ``"smaller-arm"``.

        Returns
        -------
        DataFrame
            For each rule: ``end_size``, ``n_blocks``, the rows with ``no_counterpart``, the
            ``estimate`` and its analytic ``std_err``.

        Raises
        ------
        OptionError
            If ``remove_data()`` has taken the rows out.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.boundary_sensitivity()["end_size"].tolist()
        [134, 73, 183, 11, 624, 86]
        """
        arrays = self._held
        table = boundary_sensitivity(arrays)
        # Only an earlier release's default had an estimate that its weights do not give.
        if self._metadata.flexible and (arrays.implied_weights() != arrays.weights()).any():
            text = (
                "An earlier release made this fit, and the correction has changed since. The table "
                "estimates again, so no row need equal the saved estimate."
            )
            announce([Finding(text, IsoateWarning, "Refit, and ask the new fit for the table.")])
            table.attrs["notes"].append(text)
        return table
