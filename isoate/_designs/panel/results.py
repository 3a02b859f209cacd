"""The results of a matched difference in differences."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from isoate._data.sample import FEWEST_TO_SHARE
from isoate._designs.panel.experiment import panel_experiment
from isoate._designs.panel.fit import PanelFit
from isoate._designs.panel.matches import CohortMatch, cell_rows, cohort_matches, pooled_groups
from isoate._designs.panel.trend_sensitivity import TrendSensitivity
from isoate._designs.panel.trends import TrendBounds
from isoate._designs.panel.triple_difference import if_possible
from isoate._inference import hypotheses
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import FitMetadata, known
from isoate._records.answer import Answer
from isoate._records.rows import FitArrays
from isoate._report.plots.match import plot_balance
from isoate._report.tables.table import Table, check_notes
from isoate._report.tables.table_one import table_of_groups
from isoate._results.estimates import Estimates
from isoate._results.permutation import PermutationTest
from isoate._util.findings import Finding, announce, counted, shown, unannounced
from isoate._util.options import (
    check_between,
    check_choice,
    check_count,
    check_flag,
    check_name,
    check_numbers,
    suggests_keywords,
)
from isoate._util.types import Labels, Seed
from isoate.exceptions import OptionError, SmallSampleWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults

    from isoate._designs.panel.model import DifferenceInDifferences

_NO_ROWS = "A panel that was saved, pooled or shared holds no rows. Fit it again."


class DifferenceInDifferencesResults(Estimates):
    """The results of :class:`DifferenceInDifferences`.

    ``params["ATT"]`` is each cohort's mean effect from its adoption on, averaged by cohort size.
    With subgroups it is ``"ATT [sex=f]"``, and with several outcomes each has its outcome's name.
    """

    # These refer to the rows, so saved, pooled and shared results keep the defaults.
    _model: DifferenceInDifferences | None = None
    _fits: Sequence[PanelFit] = ()
    _differences: Callable[[], Answer] | None = None

    @classmethod
    def _of_model(
        cls,
        answer: Answer,
        model: DifferenceInDifferences,
        fits: Sequence[PanelFit],
        differences: Callable[[], Answer] | None,
    ) -> DifferenceInDifferencesResults:
        """Build the results of a fresh fit. With subgroups, it has deferred triple differences."""
        metadata = answer.metadata
        if differences:
            triple = {"triple_difference": partial(if_possible, differences)}
            metadata = metadata.with_statistics(further={**metadata.statistics.further, **triple})
        results = cls(*answer._replace(metadata=metadata))
        results._model, results._fits, results._differences = model, fits, differences
        return results

    def event_study(self, balanced: bool = False) -> Estimates:
        """Average the cohorts' effects by the number of periods since adoption.

        Parameters
        ----------
        balanced : bool
            Keep the cohorts that are seen throughout the model's ``window``.

        Returns
        -------
        Estimates
            Named ``"-2"``, ``"0"``, ``"1"`` and so on. The base period is zero by construction,
            and is left out. ``plot()`` draws the event-study figure.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.event_study().params.index.tolist()
        ['-2', '0', '1']
        """
        return self._further("event_study", balanced)

    def average(
        self, kind: Literal["cohort", "event", "cell", "period"] = "cohort", balanced: bool = False
    ) -> Estimates:
        """Average the effects from adoption on in one of four ways.

        Parameters
        ----------
        kind : {"cohort", "event", "cell", "period"}
            The mean of each cohort, by its size, which is ``params``; the mean of the event study
            from 0; every treated unit and period alike; or the mean of ``by_period()``. R's ``did``
            calls them group, dynamic, simple and calendar.
        balanced : bool
            For ``"event"``, use the balanced event study.

        Returns
        -------
        Estimates

        Raises
        ------
        OptionError
            If no cohort is seen throughout the window of a balanced average.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.average("event").params.round(1).tolist()
        [1.9]
        """
        chosen = check_choice("kind", kind, ("cohort", "event", "cell", "period"))
        if check_flag("balanced", balanced) and chosen != "event":
            raise OptionError(f"balanced is for average('event'); found {chosen!r}.")
        if chosen == "cohort":
            return self._derived(self._estimates)
        return self._further(chosen, balanced)

    def triple_difference(self) -> Estimates:
        """Subtract the first subgroup's effects from those of each other.

        It uses the cohorts and periods that both have. All four groups are weighted to the treated
        of the later subgroup, so a trend that the treated of both share cancels, even if it varies
        with the covariates. These are new matches, made when first asked for or saved.

        Returns
        -------
        Estimates
            Named as ``"ATT [sex=m] - ATT [sex=f]"``.

        Raises
        ------
        OptionError
            If the fit has no subgroups, or is trimmed.
        OverlapError
            If a covariate tells the subgroups apart.

        References
        ----------
        Ortiz-Villavicencio, M. and Sant'Anna, P. H. C. (2025). Better understanding triple
        differences estimators. arXiv:2505.09942.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> did.fit(n_boot=0, by=unit % 2).triple_difference().params.index.tolist()
        ['ATT [by1=1] - ATT [by1=0]']
        """
        if self._differences:
            answer = self._differences()
            notes = unannounced(answer.metadata.notes, self._metadata.notes)
            announce(notes)
            return self._derived(answer.estimates, *notes)
        found = self._metadata.statistics.more("triple_difference")
        if found is None:
            raise OptionError(
                "A triple difference needs subgroups that share a cohort, and no covariate that "
                "tells them apart. Fit with by=."
            )
        return self._derived(found)

    @suggests_keywords
    def sensitivity(
        self,
        M: float | Sequence[float] = (0, 0.5, 1, 1.5, 2),
        *,
        event_time: int | None = None,
        balanced: bool = False,
        of: str | None = None,
        alpha: float = 0.05,
        null: float = 0.0,
    ) -> TrendSensitivity:
        """Ask how far trends may depart from parallel before the effect could be zero.

        Parameters
        ----------
        M : float or list of float
            How far the gap in trends may move in a period, over its largest move before adoption.
        event_time : int, optional
            The effect to bound. By default, ``average("event")``.
        balanced : bool
            Use the balanced event study.
        of : str, optional
            With subgroups or several outcomes, the name in ``params`` of the one to bound.
        alpha : float
            One minus the confidence level.
        null : float
            The effect that counts as overturned.

        Returns
        -------
        TrendSensitivity

        Raises
        ------
        OptionError
            If no period comes before a base, or ``of`` is needed.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.sensitivity(M=[0, 1]).bounds["lower"].round(1).tolist()
        [1.9, 1.5]
        """
        multiples = check_numbers("M", M, -np.inf)
        if (multiples < 0).any():
            raise OptionError(f"M must not be negative; found {shown(M)}.")
        words = "the mean of the event study from 0"
        if event_time is not None:
            event_time = check_count("event_time", event_time, 0)
            words = f"that at event time {event_time}"
        study = self._study_of(of, balanced)
        if event_time is None:  # use the degrees of freedom of the mean, not of its terms
            df = self.average("event", balanced).df[of or self._estimates.names[0]]
            is_after = [(label.at or 0) >= 0 for label in study.labels]
            study = replace(study, df=np.where(is_after, df, study.df))
        earliest = self._metadata.number("earliest_base", self._base)
        found = TrendBounds.of(study, self._base, earliest, event_time)
        alpha = check_between("alpha", alpha, 0, 1)
        return TrendSensitivity(
            found, words, multiples, alpha, check_between("null", null, -np.inf)
        )

    def by_cohort(self) -> Estimates:
        """Average each cohort's effects from its adoption on.

        Returns
        -------
        Estimates
            Named by the period of adoption.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.by_cohort().params.round(1).tolist()
        [1.9]
        """
        return self._further("by_cohort")

    def by_period(self) -> Estimates:
        """Average the effects of the cohorts that are treated in each period.

        Returns
        -------
        Estimates
            Named by the period.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.by_period().params.round(1).tolist()
        [1.9, 1.9]
        """
        return self._further("by_period")

    def group_time(self) -> Estimates:
        """Return each cohort's effect in each period but its base.

        Returns
        -------
        Estimates
            Named as ``ATT(2004, 2006)``: the cohort, and then the period.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.group_time().params.index.tolist()
        ['ATT(2, 0)', 'ATT(2, 2)', 'ATT(2, 3)']
        """
        return self._further("group_time")

    def pretrend_test(
        self, periods: int | None = None, *, of: str | None = None
    ) -> ContrastResults:
        """Test that the event study is zero in the periods before the base.

        Parameters
        ----------
        periods : int, optional
            How many to test, back from the base. By default, all that the data can support.
        of : str, optional
            With subgroups or several outcomes, the name in ``params`` of the one to test.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If there are fewer periods before the base than are asked for.

        Warns
        -----
        SmallSampleWarning
            If early periods are left out, since they rest on too few units.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> bool(results.pretrend_test().pvalue > 0.05)
        True
        """
        study = self._study_of(of)
        leads = [at for at, x in enumerate(study.labels) if (x.at or 0) < self._base][::-1]
        # A lead that was matched on has no variance.
        leads = [at for at in leads if study.covariance[at, at] > 0]
        if not leads:
            raise OptionError(
                "A pre-trend test needs a period before some cohort's base, which was not "
                "matched on."
            )
        count = len(leads) if periods is None else check_count("periods", periods, 1)
        if count > len(leads):
            raise OptionError(f"periods may be at most {len(leads)}; found {count}.")
        # A covariance matrix of k estimates on d degrees of freedom is unreliable as k nears d, so
        # test about d / 2 leads at most.
        is_supported = 2 * np.arange(len(leads)) < np.minimum.accumulate(study.df[leads])
        if periods is None and not is_supported.all():
            count = int(is_supported.sum())
            cause = (
                f"The test covers the last {counted(count, 'period')} before the base, of "
                f"{len(leads)}, since earlier ones rest on too few units."
            )
            announce([Finding(cause, SmallSampleWarning, "Choose the number with periods=.")])
        return hypotheses.wald_test(
            study, np.eye(len(study.labels))[leads[:count]], np.zeros(count)
        )

    def balance(self) -> pd.DataFrame:  # type: ignore[override]
        """Compare each cohort's covariates with those of its comparison units, at its base period.

        Returns
        -------
        DataFrame
            One row for each cohort and column, as in :meth:`MatchedSample.balance`. It describes
            the match for the cohort's first treated period.

        Raises
        ------
        OptionError
            If there are no covariates.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.balance().index.tolist()
        [('2', 'x')]
        """
        if "balance" not in self._metadata.statistics.tables:
            raise OptionError("There are no covariates to balance.")
        return self._metadata.table("balance")

    @property
    def matching_weights(self) -> pd.Series:
        """Each cohort's weights in its first treated period, by cohort and unit.

        In each arm they sum to the cohort's number of units.
        """
        weights = {name: each.weights for name, each in self._cohort_matches(None).items()}
        return pd.concat(weights, names=["cohort"]).rename("matching_weights")

    @suggests_keywords
    def matched_data(self, prefix: str = "") -> pd.DataFrame:
        """Return the units of every cell, with the weights that give its effect.

        In a panel, a cohort's effect in a period is the treated units' weighted mean ``value`` less
        the others', where the value is the change since the base. In repeated cross-sections it is
        the sum of three such contrasts of the outcome, each times its ``sign``. With
        ``flexible=False``, any regression of ``adjust`` is not in the weights.

        Parameters
        ----------
        prefix : str
            Put before the columns' names.

        Returns
        -------
        DataFrame
            One row for each ``outcome``, ``subgroup``, ``cohort``, ``period``, ``contrast`` and
            ``unit``, with ``sign``, ``treated``, ``value`` and ``matching_weights``.

        Raises
        ------
        OptionError
            If the results were saved, pooled or shared.

        Examples
        --------
        >>> import isoate
        >>> rows = {"id": [1, 2, 3, 4] * 2, "year": [1] * 4 + [2] * 4, "start": [2, 2, 0, 0] * 2}
        >>> rows["y"] = [1, 2, 1, 3, 4, 7, 2, 5]
        >>> model = isoate.DifferenceInDifferences("y ~ start | 1", rows, unit="id", time="year")
        >>> model.fit(n_boot=0, checks=False).matched_data()["value"].tolist()
        [3.0, 5.0, 1.0, 2.0]
        """
        if not self._fits:
            raise OptionError(_NO_ROWS)
        return cell_rows(self._fits).add_prefix(prefix)

    @suggests_keywords
    def plot_balance(
        self,
        ax: Axes | None = None,
        threshold: float = 0.1,
        *,
        cohort: str | int | None = None,
        labels: Labels = None,
        sort: Literal["before", "after"] | None = "before",
        top: int | None = 40,
    ) -> Figure:
        """Draw a love plot of the covariates at the base.

        Parameters
        ----------
        cohort : optional
            One cohort, as ``overlap()`` names it. By default all, each weighted by its size.
        ax, threshold, labels, sort, top
            As in :meth:`MatchedSample.plot_balance`.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If there are no covariates.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> figure = results.plot_balance()
        """
        by_cohort = self.balance()
        if cohort is None:
            table = self._metadata.table("pooled_balance")
        else:
            table = by_cohort.loc[check_name("cohort", cohort, by_cohort.index.unique(0))]
        return plot_balance(table, threshold, sort, top, labels, ax)

    @suggests_keywords
    def table_one(
        self,
        labels: Labels = None,
        *,
        cohort: str | int | None = None,
        extra: str | Sequence[str] | None = None,
        categorical: str | Sequence[str] | None = None,
        median: bool | str | Sequence[str] = False,
        digits: int | None = None,
        caption: str | None = "Characteristics at the base period, before and after matching",
        label: str | None = None,
        notes: str | Sequence[str] | None = None,
    ) -> Table:
        """Describe the treated and the comparison units at their base periods.

        Parameters
        ----------
        cohort : optional
            One cohort, as ``overlap()`` names it. By default all, each weighted by its size.
        labels, extra, categorical, median, digits, caption, label, notes
            As in :meth:`MatchedSample.table_one`.

        Returns
        -------
        Table

        Raises
        ------
        OptionError
            If there are no covariates, or the results were saved without their rows.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> int(results.table_one().as_frame().loc["Observations", "Treated before"])
        40
        """
        samples, groups = pooled_groups(list(self._cohort_matches(cohort).values()))
        repeats = "A comparison unit counts once for each cohort, weighted by the cohort's size."
        notes = [*([repeats] if len(samples) > 1 else []), *check_notes(notes)]
        return table_of_groups(
            self._metadata,
            samples,
            groups,
            labels,
            extra,
            categorical,
            median,
            digits,
            caption,
            label,
            notes,
        )

    def overlap(self) -> pd.DataFrame:
        """Describe each cohort's comparison.

        Returns
        -------
        DataFrame
            One row a cohort: its size ``n`` and its number of ``comparison`` units, each with the
            fewest in any period; their effective number after matching; its units with
            ``no_counterpart``; and the ``method``: matching, or means if there is no covariate.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.overlap()["n"].tolist()
        [40]
        """
        return self._metadata.table("cohorts")

    @suggests_keywords
    def permutation_test(
        self,
        n_draws: int = 2000,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> PermutationTest:
        """Test the ATT by permuting the dates of adoption, among the units or the ``groups``.

        Parameters
        ----------
        n_draws : int
            How many other assignments to draw. If there are no more than that, all are tried.
        rng, n_jobs, progress
            As in :meth:`IsotonicMatching.fit`. Each draw is a whole fit.

        Returns
        -------
        PermutationTest

        Raises
        ------
        OptionError
            If there are several ATTs, or the results were saved, pooled or shared.
        DataError
            If no stratum holds both arms, or the data cannot say what was assigned.

        Examples
        --------
        >>> import isoate, numpy as np
        >>> unit, year = np.divmod(np.arange(400), 4)
        >>> rows = {"id": unit, "year": year, "x": unit % 5, "on": (year >= 2) & (unit < 40)}
        >>> rows["y"] = 2 * rows["on"] + np.random.default_rng(0).normal(size=400)
        >>> did = isoate.DifferenceInDifferences("y ~ on | x", rows, unit="id", time="year")
        >>> results = did.fit(n_boot=0)
        >>> results.permutation_test(n_draws=4, rng=1).pvalue
        0.2
        """
        if self._model is None:
            raise OptionError(_NO_ROWS)
        if len(self.params) > 1:
            raise OptionError("A permutation test is of one ATT. Fit without by= and outcomes=.")
        experiment = panel_experiment(self._model._design, self._model._answer)
        return PermutationTest("ATT", experiment, n_draws, rng, n_jobs, progress)

    @property
    def _two_arms(self) -> FitArrays:
        raise OptionError(
            "Each cohort has a score of its own, so a panel has no one plot of them. Use overlap()."
        )

    @property
    def _base(self) -> float:
        return self._metadata.number("base_period", -1)

    def _for_sharing(self) -> FitMetadata:
        """Blank the balance of small cohorts, whose means would disclose their units' values."""
        metadata = super()._for_sharing()
        if "balance" not in metadata.statistics.tables:
            return metadata
        cohorts = metadata.table("cohorts")
        balance = metadata.table("balance")
        is_small = cohorts[["n_fewest", "comparison_fewest"]].min(axis=1) < FEWEST_TO_SHARE
        balance.loc[balance.index.get_level_values(0).isin(cohorts.index[is_small])] = np.nan
        pooled = metadata.statistics.table("pooled_balance")
        if pooled is not None and cohorts["n_fewest"].sum() < FEWEST_TO_SHARE:
            metadata = metadata.with_tables(pooled_balance=known(pooled * np.nan))
        return metadata.with_tables(balance=known(balance))

    def _further(self, name: str, balanced: bool = False) -> Estimates:
        """Return the deferred aggregation of some name."""
        statistics = self._metadata.statistics
        if check_flag("balanced", balanced):
            name = f"balanced_{name}"
        if statistics.further.keys().isdisjoint([name, "cell"]):  # "cell" marks a full set
            raise OptionError("An earlier release saved these results without it. Fit again.")
        found = statistics.more(name)
        if found is not None:
            return self._derived(found)
        if not balanced:
            raise OptionError("The pooled fits differ in their cohorts or their periods.")
        raise OptionError(
            "A balanced event study needs a window that some cohort is seen throughout. Give "
            "the model a narrow one, as in window=(-2, 2)."
        )

    def _study_of(self, name: str | None, balanced: bool = False) -> EstimateSet:
        """Return the event study of one outcome and subgroup."""
        study = self.event_study(balanced)._estimates
        names = self._estimates.names
        if name is None and len(names) == 1:
            return study
        own = self._estimates.labels[names.index(check_name("of", name, names))]
        if own.nobs == 0:
            raise OptionError(f"{own.name} could not be estimated, so it has no event study.")
        key = own.outcome, own.subgroup
        return study.select(
            [at for at, x in enumerate(study.labels) if (x.outcome, x.subgroup) == key]
        )

    def _cohort_matches(self, cohort: str | int | None) -> Mapping[str, CohortMatch]:
        if not self._fits:
            raise OptionError(_NO_ROWS)
        matches = cohort_matches(self._fits)
        if cohort is None:
            return matches
        name = check_name("cohort", cohort, matches)
        return {name: matches[name]}
