"""Named estimates, with their standard errors, intervals and tests, as statsmodels has them."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from isoate._data.sample import Rows
from isoate._inference import hypotheses, intervals
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.metadata import Deferred, FitMetadata, Statistics, known
from isoate._inference.transforms import transformed
from isoate._records.answer import Answer
from isoate._records.rows import FitArrays
from isoate._report.plots.forest import chosen_labels, plot_forest, subgroup_rows
from isoate._report.plots.line import plot_line
from isoate._report.tables.summary import Summary
from isoate._results.e_values import EValues
from isoate._results.views import WeightViews
from isoate._storage import envelope, untrusted, version1
from isoate._storage.results import read_results, write_results
from isoate._storage.sharing import shareable, small_subgroups
from isoate._util.arrays import Floats
from isoate._util.findings import Finding, announce, as_warnings, shown
from isoate._util.options import check_between, check_choice, check_flag, suggests_keywords
from isoate._util.types import NORMAL, Default, File, Interval, Labels
from isoate.exceptions import IsoateWarning, OptionError, StorageError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from statsmodels.stats.contrast import ContrastResults


_Self = TypeVar("_Self", bound="Estimates")
_AS_DEFINED = "As defined"  # the scale of a user's own function or statistic


class Estimates(WeightViews, ResultsWrapper):
    """Estimates under their names, with their joint covariance and bootstrap draws.

    Every answer that isoate gives is one: :meth:`MatchedSample.effects`, :func:`pool` and the
    rest. The results of ``fit()`` are the case of an effect and its two means. Every table is
    a fresh copy. The estimates of one outcome have one set of weights, which :meth:`matched_data`,
    :meth:`balance` and :meth:`table_one` describe.

    Examples
    --------
    >>> import isoate
    >>> matched = isoate.match("qsmk ~ age + sex", isoate.datasets.load_nhefs())
    >>> effects = matched.effects(["I(wt71 + wt82_71)", "wt71"], n_boot=0, checks=False)
    >>> change = effects.transform(lambda p: {"DiD": p.iloc[0] - p.iloc[1]})
    >>> round(float(change.params["DiD"]), 1)
    3.1
    """

    # stargazer accepts only subclasses of ResultsWrapper. Nothing is wrapped here, so that
    # class's forwarding is switched off.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(
        self,
        estimates: EstimateSet,
        metadata: FitMetadata,
        rows: Rows | None = None,
        arrays: FitArrays | None = None,
        uncorrected: Deferred[Answer] | None = None,
    ) -> None:
        self._estimates = estimates
        self._metadata = metadata
        self._rows = rows
        self._arrays = arrays
        self._uncorrected = uncorrected

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def params(self) -> pd.Series:
        """The estimates. Those of ``fit()`` are the effect, and the means ``POM0`` and ``POM1``."""
        return self._series(self._estimates.values)

    @property
    def cov_type(self) -> str:
        """The source of ``bse``, the p-values and the normal intervals."""
        return self._estimates.cov_type

    @property
    def bse(self) -> pd.Series:
        """The standard errors that ``cov_type`` chose. A ratio's is on its own scale."""
        return self._series(self._estimates.std_errors())

    @property
    def bse_analytic(self) -> pd.Series:
        """The analytic standard errors; NaN for estimates that have none."""
        return self._series(self._estimates.std_errors("analytic"))

    @property
    def bse_bootstrap(self) -> pd.Series:
        """The standard deviations of the bootstrap draws; NaN without draws."""
        return self._series(self._estimates.std_errors("bootstrap"))

    @property
    def tvalues(self) -> pd.Series:
        """The test statistics: of each estimate against 0, and of a ratio's log.

        With few events, and for a LATE, they take the error under the null in place of ``bse``.
        """
        return self._series(intervals.statistics(self._estimates))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values."""
        return self._series(intervals.p_values(self._estimates))

    @property
    def df(self) -> pd.Series:
        """Each estimate's degrees of freedom; infinite where the normal distribution is used."""
        return self._series(self._estimates.df)

    @property
    def use_t(self) -> bool:
        """Whether tests and intervals use t: with clusters, survey strata or imputations."""
        return bool(np.isfinite(self._estimates.df).any())

    @property
    def fraction_missing(self) -> pd.Series:
        """The fraction of missing information of pooled estimates; otherwise zero."""
        fractions = self._metadata.statistics.fraction_missing
        return self._series(
            np.zeros(len(self._estimates.values)) if fractions is None else fractions
        )

    @property
    def influence_values(self) -> pd.DataFrame:
        """Each row's influence on each estimate, sampling weights included.

        A column's mean is about that estimate's error, so the squares of its totals give the
        analytic variance, less the small-sample term and any allowance for extrapolation. Weights
        for missing outcomes or a target count as known here, but not in that variance.
        """
        if self._estimates.influence is None or self._rows is None:
            raise OptionError(
                "These estimates hold no influence values: they have only draws, are pooled or "
                "from nearest neighbours, have lost their rows, or were saved in format version 1."
            )
        return pd.DataFrame(
            self._estimates.influence().T, self._rows.labels, self._estimates.names, copy=True
        )

    @property
    def bootstrap_draws(self) -> pd.DataFrame:
        """One row a draw. What could not be estimated in a draw is NaN."""
        names = self._estimates.names
        draws = self._estimates.draws
        draws = np.empty((0, len(names))) if draws is None else draws.copy()
        return pd.DataFrame(draws, columns=names).rename_axis("draw")

    @property
    def n_boot(self) -> int:
        """The number of bootstrap draws, with those that failed."""
        return 0 if self._estimates.draws is None else len(self._estimates.draws)

    @property
    def n_boot_failed(self) -> int:
        """The number of bootstrap draws in which something could not be estimated."""
        return self._estimates.n_failed

    @property
    def seed(self) -> int | None:
        """The value of ``rng`` that repeats this fit; None if nothing was random."""
        return self._estimates.seed

    @property
    def nobs(self) -> int:
        """The number of rows in use, for any of the estimates."""
        return self._metadata.counts.used

    @property
    def n_clusters(self) -> int | None:
        """The number of clusters; None without ``groups``."""
        return self._metadata.counts.clusters

    @property
    def notes(self) -> list[str]:
        """Everything that was dropped, merged or warned about."""
        return list(map(str, self._metadata.notes))

    @property
    def warnings(self) -> list[IsoateWarning]:
        """The warnings of this fit, whether or not a filter hid them."""
        return as_warnings(self._metadata.notes)

    @property
    def model(self) -> Any:
        """The names of the outcome and of the estimates, where other packages' tables look."""
        names = self._estimates.names
        return SimpleNamespace(
            endog_names=self._metadata.outcome or "",
            exog_names=names,
            data=SimpleNamespace(param_names=names),
        )

    @property
    def uncorrected(self) -> Estimates:
        """What ``flexible=False`` gives, on the same resamples: by default, the paper's estimator.

        Mean effects have it, and so do :func:`multi_arm` and :class:`LATE`. Its own ``warnings``
        say whether it looks biased. A result that has no correction is its own.

        Examples
        --------
        >>> import isoate
        >>> matched = isoate.match("qsmk ~ age + wt71 + C(sex)", isoate.datasets.load_nhefs())
        >>> paper = matched.effect("wt82_71", n_boot=0).uncorrected
        >>> round(float(paper.params["ATE"]), 2)
        3.22
        """
        if not self._metadata.flexible:
            return self
        if self._uncorrected is None:
            raise OptionError(
                "Only fit(), effect(), effects(), multi_arm() and LATE keep the uncorrected "
                "estimates, and no file of an earlier release does. For ratios, call "
                "uncorrected.ratios(). Otherwise fit again with flexible=False."
            )
        return self._without_correction(self._uncorrected())

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance that ``cov_type`` chose.

        Returns
        -------
        DataFrame
            That of an effect and its two means has rank 2.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.cov_params().shape
        (3, 3)
        """
        names = self._estimates.names
        return pd.DataFrame(self._estimates.covariance_by(), names, names)

    @suggests_keywords
    def conf_int(
        self, alpha: float = 0.05, method: Interval = "normal", *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return confidence intervals. Those of ratios are formed on the log scale.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "basic", "percentile", "score"}
            The first uses ``bse``, and the next two the bootstrap's quantiles; the paper's
            interval is the basic one. With any of them, an estimate that rests on few events gets
            its interval from their counts. ``"score"`` is for the effect on a 0/1 outcome:
            Wilson's interval for each mean and Newcombe's for their difference.
        simultaneous : bool
            Widen normal intervals so that all of them hold at once: by the draws, or without any
            by the normal distribution.

        Returns
        -------
        DataFrame
            The lower limits in column 0, and the upper in column 1.

        Raises
        ------
        OptionError
            If the method needs draws, or a 0/1 outcome, that the fit lacks.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.conf_int().loc["ATE"].round(1).tolist()
        [2.1, 4.0]
        """
        alpha = check_between("alpha", alpha, 0, 1)
        estimates = self._estimates
        kind = check_choice("method", method, ("normal", "basic", "percentile", "score"))
        if check_flag("simultaneous", simultaneous):
            if kind != "normal":
                raise OptionError(f"Simultaneous intervals are normal ones; found method={kind!r}.")
            limits = intervals.simultaneous_limits(estimates, alpha)
        elif kind == "score":
            limits = intervals.score_limits(
                estimates, self._metadata.statistics.effect.effective_sizes, alpha
            )
        elif kind == "normal":
            limits = intervals.wald_limits(estimates, alpha)
        else:
            limits = intervals.bootstrap_limits(estimates, alpha, kind)
        return pd.DataFrame(limits.T, estimates.names)

    @suggests_keywords
    def adjusted_pvalues(self, method: Literal["romano-wolf", "holm"] = "romano-wolf") -> pd.Series:
        """Return p-values adjusted to control the family-wise error rate.

        Parameters
        ----------
        method : {"romano-wolf", "holm"}
            Romano and Wolf's (2005) step-down uses the draws, and so gains power where the
            estimates are correlated. Holm's needs no draws.

        Returns
        -------
        Series
            Means are not tested, and have NaN.

        Raises
        ------
        OptionError
            If Romano and Wolf's method has no draws.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> effects = matched.effects("wt82_71", by="sex", n_boot=0)
        >>> (effects.adjusted_pvalues("holm") < 0.01).tolist()
        [True, True]
        """
        adjust = {"romano-wolf": intervals.romano_wolf, "holm": intervals.holm}
        function = adjust[check_choice("method", method, adjust)]
        labels = self._estimates.labels
        tested = [at for at, label in enumerate(labels) if label.kind != "mean"]
        family = self._estimates.select(tested)
        return pd.Series(function(family), family.names).reindex(self._estimates.names)

    def t_test(self, r_matrix: str | Floats | tuple[Floats, Floats]) -> ContrastResults:
        """Test linear hypotheses one by one.

        A ratio against a positive number, or against another ratio, is tested on the log scale.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"ATE = 2"``, a matrix ``R``, or ``(R, q)``. A name may look like a
            number: in an event study, ``"-2 = 0"`` tests the estimate ``-2`` against zero. On the
            right, write ``Q('1')`` for such an estimate, and ``1.0`` for the number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If a hypothesis is not linear in the estimates' names.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> round(float(results.t_test("ATE = 3").pvalue), 1)
        0.9
        """
        return hypotheses.t_test(
            self._estimates, *hypotheses.read_hypotheses(self._estimates, r_matrix)
        )

    def wald_test(
        self, r_matrix: str | Floats | tuple[Floats, Floats], scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly: by chi-square, or by F where ``use_t``.

        Ratios are tested as in :meth:`t_test`. Pooled estimates get the test D1.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: ``"ATE = 0, POM0 = 2"``, a matrix ``R``, or ``(R, q)``.
        scalar : bool
            Whether the statistic is a number or, as in older statsmodels, a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If a hypothesis is not linear in the estimates' names, or follows from the others.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> bool(results.wald_test("POM0 = 0, POM1 = 0").pvalue < 0.01)
        True
        """
        matrix, values = hypotheses.read_hypotheses(self._estimates, r_matrix)
        return hypotheses.wald_test(self._estimates, matrix, values, scalar)

    @suggests_keywords
    def test_equal(self, outcome: str | None = None) -> ContrastResults:
        """Test that the effects are equal.

        With ``by``, it compares the subgroups of each outcome. For :func:`multi_arm`, it
        compares the levels' means.

        Parameters
        ----------
        outcome : str, optional
            Test one outcome's estimates, or one estimate's subgroups, such as ``"RD(5)"``, or one
            variable of ``each``. By default, the test is joint over all outcomes; for survival and
            rates with ``by``, it is of ``HR`` or ``IRR``. With ``periods`` and no subgroups, it
            is of their hazard ratios.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Raises
        ------
        OptionError
            If there are not two estimates of one kind.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> effects = matched.effects("wt82_71", by="sex", n_boot=0)
        >>> bool(effects.test_equal().pvalue > 0.05)
        True
        """
        matrix = hypotheses.equalities(self._estimates, outcome, self._metadata.main_families)
        return hypotheses.wald_test(self._estimates, matrix, np.zeros(len(matrix)))

    @suggests_keywords
    def transform(
        self, function: Callable[[pd.Series], object], *, ratio: bool = False
    ) -> Estimates:
        """Estimate a function of the estimates, by the delta method and draw by draw.

        Parameters
        ----------
        function : callable
            Takes ``params``, and returns a number, or a Series or dict of numbers.
        ratio : bool
            Whether the new estimates are positive ratios, to be tested against 1 on the log
            scale.

        Returns
        -------
        Estimates

        Raises
        ------
        OptionError
            If the function does not give finite numbers.

        Warns
        -----
        SmallSampleWarning
            If it uses an estimate that rests on few events, or on a weak instrument.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.transform(lambda kg: kg["ATE"] * 2.205).params.round(1).tolist()
        [6.8]
        """
        if not callable(function):
            raise OptionError(
                f"function must take params and return numbers; found {shown(function)}."
            )
        estimates, findings = transformed(self._estimates, function, check_flag("ratio", ratio))
        announce(findings)
        derived = self._derived(estimates, *findings)
        derived._metadata = derived._metadata.with_settings(scale=_AS_DEFINED)
        return derived

    @suggests_keywords
    def sensitivity(self, *, alpha: float = 0.05) -> Any:
        """Ask how strong an unmeasured confounder must be to explain each ratio away.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        EValues

        Raises
        ------
        OptionError
            If no estimate is a ratio, or they come from :meth:`transform`.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> ratio = matched.effects("I(wt82_71 > 5)", scale="ratio", n_boot=0)
        >>> ratio.sensitivity().e_value.round(1).tolist()
        [2.5]
        """
        self._refuse_transformed("sensitivity")
        return EValues(self._estimates, self._metadata, check_between("alpha", alpha, 0, 1))

    def nnt(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the number needed to treat, which is one over each difference in risks.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Treating ``nnt`` people gives one event more, or if it is negative one fewer. Its
            interval runs from ``lower`` to ``upper``. If the difference may be zero, it runs
            ``through_infinity``: it is all below ``lower``, and all above ``upper`` (Altman 1998).

        Raises
        ------
        OptionError
            If no estimate is a difference in risks, or they come from :meth:`transform`.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.effect("I(wt82_71 > 5)", n_boot=0).nnt()["nnt"].round().tolist()
        [6.0]
        """
        self._refuse_transformed("nnt")
        totals = self._totals()
        risks = set()
        if totals is not None and "events" in totals and "time" not in totals:
            risks = set(totals.dropna(subset="events")["outcome"])
        names = [
            x.name
            for x in self._estimates.labels
            if x.kind == "effect" and (x.measure == "RD" or (not x.measure and x.outcome in risks))
        ]
        if not names:
            raise OptionError("nnt needs a difference in risks: of a 0/1 outcome, or at a time.")
        frame = 1 / self.summary_frame(alpha).loc[names, ["coef", "ci_lower", "ci_upper"]]
        limits = frame[["ci_lower", "ci_upper"]]
        found = pd.DataFrame(
            {"nnt": frame["coef"], "lower": limits.min(axis=1), "upper": limits.max(axis=1)}
        )
        return found.assign(through_infinity=limits.prod(axis=1) < 0)

    def permutation_test(self, *args: Any, **kwargs: Any) -> Any:
        """Refuse: only one mean effect of isotonic matching, or a panel's ATT, has this test.

        Parameters
        ----------
        *args, **kwargs
            As in :meth:`IsotonicMatchingResults.permutation_test`.

        Raises
        ------
        OptionError
            Always.

        Examples
        --------
        >>> import isoate
        >>> matched = isoate.match("qsmk ~ age + sex", isoate.datasets.load_nhefs())
        >>> matched.quantiles("wt82_71", n_boot=0).permutation_test()
        Traceback (most recent call last):
        isoate.exceptions.OptionError: A permutation test ...
        """
        raise OptionError(
            "A permutation test assigns the treatment again and refits, which only one mean effect "
            "of isotonic matching, or a panel's ATT, can do. These results are of another method "
            "or question, or are pooled or derived. Ask IsotonicMatching, or a default match's "
            "effect(), about one outcome; for an instrument, take it as the treatment."
        )

    def counts(self) -> pd.DataFrame:
        """Count each arm's rows, events and person-time, without weights.

        Returns
        -------
        DataFrame
            One row for each outcome, subgroup and arm, with ``n`` and whichever apply of
            ``events``, ``competing`` events, ``time``, and the events by a time, as ``events(5)``.
            Every row in the sample counts, also one that matching gives no weight.

        Raises
        ------
        OptionError
            If the estimates hold no counts.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.counts()["n"].tolist()
        [1163, 403]
        """
        totals = self._totals()
        if totals is None:
            raise OptionError(
                "These estimates hold no counts: they are a statistic of your own, or were saved "
                "by an earlier release."
            )
        keys = ["outcome", *(["subgroup"] if totals["subgroup"].any() else []), "arm"]
        return totals.set_index(keys).drop(columns=["subgroup", "raw", "mean"], errors="ignore")

    @suggests_keywords
    def summary_frame(self, alpha: float = 0.05, method: Interval = NORMAL) -> pd.DataFrame:
        """Return the table of estimates as numbers.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "basic", "percentile", "score"}
            The kind of interval, as in :meth:`conf_int`.

        Returns
        -------
        DataFrame
            The columns ``coef``, ``std_err``, ``z``, ``p_value``, ``ci_lower``, ``ci_upper``,
            ``std_err_analytic`` and ``std_err_bootstrap``; and ``nobs``, where each estimate
            has its own rows.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.summary_frame().loc["ATE", ["coef", "std_err"]].round(1).tolist()
        [3.1, 0.5]
        """
        limits = self._limits(alpha, self._interval(method))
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
        sizes = [label.nobs for label in self._estimates.labels]
        return pd.DataFrame(columns | ({} if None in sizes else {"nobs": sizes}))

    @suggests_keywords
    def summary(
        self, alpha: float = 0.05, method: Interval = NORMAL, *, details: bool = False
    ) -> Summary:
        """Summarise the estimates.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"normal", "basic", "percentile", "score"}
            The kind of interval, as in :meth:`summary_frame`.
        details : bool
            Also show the index's coefficients, the terms that were found, and both standard errors
            of each mean.

        Returns
        -------
        Summary
            Print it, or export it like any :class:`Table`.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.summary().as_text().splitlines()[0]
        'Isotonic propensity score matching: effect of qsmk on wt82_71'
        """
        frame = self.summary_frame(alpha, method)
        interval = alpha, self._interval(method).lower()
        details = check_flag("details", details)
        paper = self._uncorrected() if self._uncorrected else None
        return Summary(self._described(), self._estimates, frame, interval, details, paper)

    @suggests_keywords
    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str | None = None,
        labels: Labels = None,
        params: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        method: Interval = NORMAL,
        simultaneous: bool | None = None,
    ) -> Figure:
        """Draw a forest plot, or a line. Ratios have an axis of their own, on the log scale.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw, if all the estimates are on one scale.
        kind : {"forest", "line"}, optional
            A line runs along event times, quantiles or a covariate. By default, an event study and
            an effect curve are lines, and the rest are forest plots.
        labels : dict, optional
            Labels for estimates, outcomes and subgroups. Unknown keys and empty labels are
            passed over.
        params : str or list of str, optional
            The estimates to draw. By default, all but means, unless there is nothing else.
        alpha : float
            One minus the confidence level.
        method : {"normal", "basic", "percentile", "score"}
            The kind of interval, as in :meth:`summary_frame`.
        simultaneous : bool, optional
            Whether to show limits that hold all the estimates drawn at once. A line has them as a
            band, by default; a forest plot has them in place of its intervals.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        OptionError
            If ``params`` names no estimate, or they need more axes than ``ax``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> effects = matched.effects("wt82_71", by="sex", n_boot=0)
        >>> figure = effects.plot()
        """
        chosen = chosen_labels(self._estimates.labels, params, self._metadata.main_families)
        if kind is None:
            kind = "line" if chosen[0].measure in ("event time", "curve") else "forest"
        is_line = check_choice("kind", kind, ("forest", "line")) == "line"
        frame = self.summary_frame(alpha, method)
        limits = self._interval(method).lower()
        interval = f"{100 * (1 - alpha):g}% {'' if limits == 'normal' else limits + ' '}CI"
        band = None
        if simultaneous is None:
            simultaneous = is_line and limits == "normal"
        if check_flag("simultaneous", simultaneous):
            drawn = self._estimates.select([self._estimates.labels.index(x) for x in chosen])
            band = Estimates(drawn, self._metadata).conf_int(alpha, limits, simultaneous=True)  # type: ignore[arg-type]
        if is_line:
            return plot_line(chosen, frame, band, self._metadata, interval, labels, ax)
        if band is not None:
            frame["ci_lower"] = band[0]
            frame["ci_upper"] = band[1]
            interval = interval.replace("CI", "simultaneous CI")
        subgroups = subgroup_rows(self._estimates, self._metadata, alpha)
        return plot_forest(chosen, frame, subgroups, self._metadata, interval, labels, ax)

    def remove_data(self: _Self) -> _Self:
        """Take the rows out of this result, in place, so that it can be shared.

        It keeps the estimates, draws, summary, balance and overlap. Its notes lose any labels
        and values that they quote. It withholds the name of a level or a subgroup that has under
        five rows, or is one of over twenty levels, and the balance of a cohort of under five units.

        Returns
        -------
        Estimates
            This same object. To keep the rows too, call it on a ``copy.copy``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> results.remove_data().model.data.row_labels is None
        True
        """
        estimates, metadata = shareable(self._estimates, self._for_sharing())
        paper = self._uncorrected and known(self.uncorrected.remove_data()._answer)
        # Write and reread, to evaluate the deferred statistics, whose closures refer to the rows.
        content = write_results(Answer(estimates, metadata, uncorrected=paper))
        self.__dict__.clear()  # a subclass may hold its model too
        Estimates.__init__(self, *read_results(content))
        return self

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write a pickle. It holds the rows in use, unless :meth:`remove_data` took them out.

        A write that fails leaves an existing file whole.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Write what :meth:`remove_data` leaves. This object keeps its rows.

        Raises
        ------
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> import io
        >>> file = io.BytesIO()
        >>> results.save(file)
        >>> isoate.load(io.BytesIO(file.getvalue())).nobs
        1566
        """
        is_bare = check_flag("remove_data", remove_data)
        envelope.write(copy(self).remove_data() if is_bare else self, fname)

    @classmethod
    def load(cls, fname: File, *, trusted: bool = False) -> Any:
        """Read what :meth:`save` wrote; the same as :func:`load`.

        Parameters
        ----------
        fname : path or binary file
            What :meth:`save` wrote.
        trusted : bool
            As in :func:`load`.

        Returns
        -------
        Estimates
            Of the class that was saved.

        Raises
        ------
        StorageError
            As for :func:`load`.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
        >>> import io
        >>> file = io.BytesIO()
        >>> results.save(file)
        >>> isoate.Estimates.load(io.BytesIO(file.getvalue())).nobs
        1566
        """
        return load(fname, trusted=trusted)

    def __getstate__(self) -> dict[str, Any]:
        return envelope.seal(write_results(self._answer))

    def __setstate__(
        self, state: dict[str, Any], loads: Callable[[bytes], Any] = pickle.loads
    ) -> None:
        Estimates.__init__(self, *envelope.unseal(state, version1.results, read_results, loads))

    def __copy__(self: _Self) -> _Self:
        # Not through the saved form, which would lose the model and any local functions.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self: _Self, memo: dict[int, Any]) -> _Self:
        return copy(self)  # its attributes are immutable

    @property
    def _answer(self) -> Answer:
        return Answer(self._estimates, self._metadata, self._rows, self._arrays, self._uncorrected)

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._estimates.names, copy=True)

    def _interval(self, method: Interval) -> Interval:
        return self._metadata.statistics.effect.interval if isinstance(method, Default) else method

    def _limits(self, alpha: float, method: Interval) -> pd.DataFrame:
        return self.conf_int(alpha, method)

    def _refuse_transformed(self, method: str) -> None:
        if self._metadata.settings.get("scale") == _AS_DEFINED:
            raise OptionError(
                f"{method}() must know what an estimate measures, and these come from a function "
                "of yours. Call it on an effect, or on its ratios(), before transform()."
            )

    def _totals(self) -> pd.DataFrame | None:
        return self._described().statistics.table("totals")

    @classmethod
    def _pooled(
        cls, estimates: EstimateSet, metadata: FitMetadata, analyses: Sequence[FitMetadata]
    ) -> Estimates:
        """Build the pooled result for analyses of this class."""
        return cls(estimates, metadata)

    def _for_sharing(self) -> FitMetadata:
        """Return the metadata for `remove_data`. A design overrides it to drop per-row tables."""
        return self._described(with_ks=True)

    def _for_pooling(self) -> FitMetadata:
        """Return the metadata for `pool`, with any derived estimates that need the rows."""
        return self._described(with_ks=True)

    def _derived(self, estimates: EstimateSet, *notes: Finding) -> Estimates:
        """Wrap estimates computed from these, such as ratios, with the same notes and counts."""
        if estimates.n_failed > self._estimates.n_failed:
            text = (
                f"{estimates.n_failed:,} of {self.n_boot:,} draws have no value here, and are "
                "left out."
            )
            notes = (*notes, Finding(text, code="draws_without_value"))
        totals = self._totals()
        statistics = Statistics(tables={} if totals is None else {"totals": known(totals)})
        metadata = replace(self._metadata.noting(*notes), statistics=statistics)
        # Record small subgroups now: the new labels may name one, but lack its size.
        private = (*metadata.private_levels, *small_subgroups(self._estimates.labels))
        return Estimates(estimates, replace(metadata, private_levels=private), self._rows)

    def _without_correction(self, paper: Answer) -> Estimates:
        """Wrap the uncorrected estimates in the same class as these."""
        return type(self)(*paper)


def load(fname: File, *, trusted: bool = False) -> Any:
    """Read saved results or estimates.

    Parameters
    ----------
    fname : path or binary file
        What ``save()`` or ``pickle`` wrote, with this release or an earlier one.
    trusted : bool
        By default a file may hold only isoate's results and built-in values, and ``predict`` runs
        no term but a column. True lifts both limits, and so runs any code that the file holds.

    Returns
    -------
    Estimates
        Of the class that was saved.

    Raises
    ------
    StorageError
        If the file is damaged, is from a newer format, or holds more than ``trusted`` allows.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> results = isoate.match("qsmk ~ age + sex", data).effect("wt82_71", n_boot=0)
    >>> import io
    >>> file = io.BytesIO()
    >>> results.save(file)
    >>> isoate.load(io.BytesIO(file.getvalue())).nobs
    1566
    """
    if check_flag("trusted", trusted):
        loaded = envelope.read_file(fname)
    else:
        loaded = envelope.read_file(
            fname, partial(untrusted.loads, classes=_subclasses_by_name(Estimates))
        )
    if not isinstance(loaded, Estimates):
        raise StorageError(f"{fname} holds a {type(loaded).__name__}, not an isoate result.")
    if "_estimates" not in vars(loaded):
        raise StorageError(f"{fname} is damaged: it holds no estimates. Fit and save again.")
    if not trusted:
        Estimates.__init__(loaded, *_untrusted(loaded._answer))
    return loaded


def _untrusted(answer: Answer) -> Answer:
    """Mark a sample's terms as code that must not run. The mark is saved with them."""
    if answer.arrays is None:
        return answer
    sample = answer.arrays.sample
    sample = replace(sample, encoder=replace(sample.encoder, is_trusted=False))
    paper = answer.uncorrected and known(_untrusted(answer.uncorrected()))
    return answer._replace(arrays=replace(answer.arrays, sample=sample), uncorrected=paper)


def _subclasses_by_name(kind: type[Estimates]) -> dict[str, type]:
    """Return a class and those of ours that derive from it, by name."""
    found: dict[str, type] = {kind.__name__: kind}
    for each in kind.__subclasses__():
        if each.__module__.startswith("isoate."):
            found |= _subclasses_by_name(each)
    return found
