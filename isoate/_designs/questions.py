"""The questions that a match answers, whether it is of one data set or of several imputed ones."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any, Literal

from isoate._designs import asking
from isoate._designs.flow import Flow, flow_counts
from isoate._designs.heterogeneity import HeterogeneityEstimates
from isoate._designs.reader import Reader
from isoate._designs.statistic import UserStatistic
from isoate._designs.survival.results import SurvivalEstimates
from isoate._inference.metadata import FitMetadata
from isoate._inference.options import FitOptions
from isoate._results.estimates import Estimates
from isoate._util.findings import as_warnings, shown
from isoate._util.options import suggests_keywords
from isoate._util.parallel import shows_progress
from isoate._util.types import ANALYTIC, ArrayLike, ColumnOption, CovType, Labels, Level, Seed
from isoate.exceptions import IsoateWarning, OptionError


class MatchQuestions:
    """Each method checks how to run, and hands its question to ``_answer``."""

    _metadata: FitMetadata
    _readers: Sequence[Reader]

    def _answer(self, question: partial[Any], options: FitOptions) -> Any:
        """Call ``question`` with a match's `Reader` and the options."""
        raise NotImplementedError

    @property
    def nobs(self) -> int:
        """The number of rows in use; over imputed data sets, their average."""
        return self._metadata.counts.used

    @property
    def notes(self) -> list[str]:
        """Everything that was dropped, merged or warned about."""
        return list(map(str, self._metadata.notes))

    @property
    def warnings(self) -> list[IsoateWarning]:
        """The warnings of the match, whether or not a filter hid them."""
        return as_warnings(self._metadata.notes)

    @suggests_keywords
    def flow(self, outcomes: str | Sequence[str] | None = None, *, labels: Labels = None) -> Flow:
        """Count the rows given, and those lost to ``subset``, missing values and the match.

        Parameters
        ----------
        outcomes : str or list of str, optional
            Columns or terms whose missing values to count too.
        labels : dict, optional
            Labels for variables, for ``"Treated"`` and ``"Control"``, and for the table's own rows.

        Returns
        -------
        Flow
            A table by arm. Its ``plot()`` draws the diagram.

        Raises
        ------
        FormulaError
            If the formula is malformed, or names no column.
        DataError
            If a column cannot be used as it is.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.flow("wt82_71").as_frame().loc["Matched"].astype(int).tolist()
        [403, 1163, 1566]
        """
        names = [outcomes] if isinstance(outcomes, str) else list(outcomes or ())
        copies = []
        for reader in self._readers:
            expressions = [reader.expression(each) for each in names]
            copies.append(flow_counts(reader.study, expressions))
        return Flow(copies, labels)

    @suggests_keywords
    @shows_progress
    def effect(
        self,
        outcome: str | ArrayLike,
        *,
        censoring: bool | str | None = None,
        cov_type: CovType = ANALYTIC,
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        checks: bool = True,
    ) -> Any:
        """Estimate the effect on one outcome.

        Parameters
        ----------
        outcome : str or array_like
            A column, a term, or a value for each row of the data.
        censoring : bool or str, optional
            What to do about rows that lack the outcome. By default, or with True, like rows are
            weighted to stand for them. False gives the effect among those who remain. Terms, such
            as ``"x3 + x4"``, join the covariates; they must be from before the treatment.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        IsotonicMatchingResults
            What ``IsotonicMatching.from_formula(...).fit()`` gives; with ``method="ipw"``, what
            ``IPW`` gives on complete rows.

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        DataError
            If a column cannot be used as it is.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.effect("wt82_71", n_boot=0).params.round(1).tolist()
        [3.1, 1.8, 4.9]
        """
        options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
        return self._answer(partial(asking.effect, outcome=outcome, censoring=censoring), options)

    @suggests_keywords
    @shows_progress
    def effects(
        self,
        outcomes: str | Sequence[str],
        by: ColumnOption = None,
        scale: Literal["difference", "ratio"] = "difference",
        means: bool = False,
        *,
        each: ColumnOption = None,
        cov_type: CovType = ANALYTIC,
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        checks: bool = True,
    ) -> Estimates:
        """Estimate the effect on each outcome, in each subgroup, with their joint covariance.

        Parameters
        ----------
        outcomes : str or list of str
            Columns or terms.
        by : str, list of str or array_like, optional
            Columns whose values make the subgroups. Each subgroup is matched again, since a
            pooled score does not balance one.
        scale : {"difference", "ratio"}
            How to compare the two means. For a 0/1 outcome, the ratio is the risk ratio.
        means : bool
            Whether to give each arm's mean too, as ``y POM0`` and ``y POM1``.
        each : str or list of str, optional
            Columns to take one at a time, in place of ``by``. ``plot()`` draws them as one figure.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`. One draw serves all the estimates.

        Returns
        -------
        Estimates
            Named ``y``, or with subgroups ``y [sex=1]``, outcome by outcome.

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        DataError
            If a column cannot be used as it is.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.effects("wt82_71", by="sex", n_boot=0).params.index.tolist()
        ['wt82_71 [sex=0]', 'wt82_71 [sex=1]']
        """
        options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
        return self._answer(
            partial(asking.effects, outcomes=outcomes, by=by, each=each, scale=scale, means=means),
            options,
        )

    @suggests_keywords
    @shows_progress
    def quantiles(
        self,
        outcome: str | ArrayLike,
        q: float | Sequence[float] = (0.25, 0.5, 0.75),
        by: ColumnOption = None,
        *,
        each: ColumnOption = None,
        cov_type: CovType = "bootstrap",
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        checks: bool = True,
    ) -> Estimates:
        """Estimate how treatment moves the quantiles of an outcome (Firpo 2007).

        An arm's quantile is the least value at which its matching weights add up to ``q``.

        Parameters
        ----------
        outcome : str or array_like
            A column, a term, or a value for each row of the data.
        q : float or list of float
            The levels, strictly between 0 and 1.
        by : str, list of str or array_like, optional
            As in :meth:`effects`.
        each : str or list of str, optional
            As in :meth:`effects`.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`. With ``n_boot=0``, the errors are analytic.

        Returns
        -------
        Estimates
            ``QTE(0.5)`` is the treated median less the control median.

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        DataError
            If a column cannot be used as it is.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.quantiles("wt82_71", q=0.5, n_boot=0).params.round(1).tolist()
        [2.4]
        """
        options = FitOptions.with_draws_if_any(cov_type, n_boot, rng, n_jobs, progress, checks)
        return self._answer(
            partial(asking.quantiles, outcome=outcome, q=q, by=by, each=each), options
        )

    @suggests_keywords
    @shows_progress
    def survival(
        self,
        time: str | ArrayLike,
        event: str | ArrayLike,
        at: float | timedelta | Sequence[float | timedelta] | None = None,
        horizon: float | timedelta | None = None,
        cause: Level | None = None,
        censoring: bool | str | None = None,
        by: ColumnOption = None,
        *,
        each: ColumnOption = None,
        censored: Level | Sequence[Level] | None = None,
        entry: str | ArrayLike | None = None,
        periods: Sequence[float | timedelta] | None = None,
        cov_type: CovType = "bootstrap",
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        checks: bool = True,
    ) -> SurvivalEstimates:
        """Estimate the effect on a censored time, from weighted survival or incidence curves.

        Parameters
        ----------
        time : str or array_like
            The time to the event, or to censoring. Durations are read as days, and ``at`` and
            ``horizon`` may then be durations too.
        event : str or array_like
            0 for censoring, and 1 for an event; or with ``cause``, a code for each kind of event.
        at : float or list of float, optional
            Times at which to compare the risks.
        horizon : float, optional
            The time up to which to compare the mean survival times, and the hazards.
        cause : optional
            The code of the event of interest. Any other code that is not censoring competes with
            it. Risks are then cumulative incidences, ``HR`` is cause-specific, and ``SHR`` is Fine
            and Gray's.
        censoring : bool or str, optional
            Whether to weight for censoring, by a Cox model in each arm. The default does, unless
            the covariates fix the follow-up, which True refuses. Terms replace the covariates in
            the model.
        by : str, list of str or array_like, optional
            As in :meth:`effects`.
        censored : optional
            The codes of ``event`` that mean censoring, beside 0 and the word "censored", as in
            ``["alive", "lost"]``. An empty list says that there is no other.
        entry : str or array_like, optional
            When each row's follow-up starts, on the scale of ``time``, such as its age. It is at
            risk only after that. Each person has one row.
        periods : list of float, optional
            The borders of periods that each get a hazard ratio, such as ``[0, 1, 5]``. The last may
            be infinite. ``test_equal()`` compares them.
        each : str or list of str, optional
            As in :meth:`effects`.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`. With ``n_boot=0``, the errors are analytic.

        Returns
        -------
        SurvivalEstimates

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        DataError
            If a column cannot be used as it is.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> risks = matched.survival("smokeyrs", "I(wt82_71 > 5)", at=30, censoring=False, n_boot=0)
        >>> risks.params.index.tolist()
        ['RD(30)', 'RR(30)', 'Risk0(30)', 'Risk1(30)', 'HR']
        """
        options = FitOptions.with_draws_if_any(cov_type, n_boot, rng, n_jobs, progress, checks)
        return self._answer(
            partial(
                asking.survival,
                time=time,
                event=event,
                at=at,
                horizon=horizon,
                cause=cause,
                censoring=censoring,
                by=by,
                each=each,
                censored=censored,
                entry=entry,
                periods=periods,
            ),
            options,
        )

    @suggests_keywords
    @shows_progress
    def rates(
        self,
        events: str | ArrayLike,
        time: str | ArrayLike,
        per: float = 1000,
        by: ColumnOption = None,
        *,
        each: ColumnOption = None,
        cov_type: CovType = ANALYTIC,
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        checks: bool = True,
    ) -> Estimates:
        """Estimate each arm's events for each unit of person-time, and compare the two.

        Parameters
        ----------
        events : str or array_like
            Each row's number of events.
        time : str or array_like
            Each row's time at risk. Durations are read as days.
        per : float
            The person-time that a rate is for.
        by : str, list of str or array_like, optional
            As in :meth:`effects`.
        each : str or list of str, optional
            As in :meth:`effects`.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        Estimates
            ``Rate0`` and ``Rate1``, their difference ``IRD``, and their ratio ``IRR``.

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        DataError
            If a column cannot be used as it is.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.rates("I(wt82_71 > 5)", "smokeyrs", n_boot=0).params.index.tolist()
        ['Rate0', 'Rate1', 'IRD', 'IRR']
        """
        options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
        return self._answer(
            partial(asking.rates, events=events, time=time, per=per, by=by, each=each), options
        )

    @suggests_keywords
    @shows_progress
    def heterogeneity(
        self,
        outcome: str | ArrayLike,
        on: str,
        *,
        cov_type: CovType = ANALYTIC,
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        checks: bool = True,
    ) -> HeterogeneityEstimates:
        """Estimate how the effect varies with some terms, as their best linear predictor of it.

        Parameters
        ----------
        outcome : str or array_like
            A column, a term, or a value for each row of the data.
        on : str
            Terms from before the treatment, such as ``"inc + age + C(region)"``. Those with a
            column that the match lacks are added to it.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        HeterogeneityEstimates
            ``Intercept`` and a slope for each column. ``wald_test()`` tests that the slopes are
            zero.

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        DataError
            If a column cannot be used as it is.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.heterogeneity("wt82_71", on="age", n_boot=0).params.index.tolist()
        ['Intercept', 'age']
        """
        options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
        return self._answer(partial(asking.heterogeneity, outcome=outcome, on=on), options)

    @suggests_keywords
    @shows_progress
    def effect_curve(
        self,
        outcome: str | ArrayLike,
        on: str,
        at: float | Sequence[float] | None = None,
        knots: int = 4,
        *,
        cov_type: CovType = ANALYTIC,
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        checks: bool = True,
    ) -> HeterogeneityEstimates:
        """Estimate the effect along one variable, as a natural cubic spline of it.

        Parameters
        ----------
        outcome : str or array_like
            A column, a term, or a value for each row of the data.
        on : str
            A column or a term from before the treatment, or ``"propensity"`` for the match's score.
        at : float or list of float, optional
            Where to estimate. By default, at about 30 points from the 5th to the 95th percentile.
        knots : int
            The spline's knots, evenly spaced in those percentiles. Two give a line.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        HeterogeneityEstimates
            Named as ``age=40``. ``plot()`` draws them, and ``test_equal()`` tests for a flat curve.

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        DataError
            If a column cannot be used as it is.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> matched.effect_curve("wt82_71", "age", at=[30, 50], n_boot=0).params.index.tolist()
        ['age=30', 'age=50']
        """
        options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
        return self._answer(
            partial(asking.curve, outcome=outcome, on=on, at=at, knots=knots), options
        )

    @suggests_keywords
    @shows_progress
    def bootstrap(
        self,
        statistic: UserStatistic,
        *,
        ratio: bool | str | Sequence[str] = False,
        cov_type: CovType = "bootstrap",
        n_boot: int = 500,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        checks: bool = True,
    ) -> Estimates:
        """Estimate any function of the matched rows, with draws that match again.

        Parameters
        ----------
        statistic : callable
            ``statistic(rows, weights)`` gets the rows in use, with all their columns, and a
            Series of their matching weights. It returns a number, or a Series or dict of
            numbers. A draw's rows have a fresh index. A draw in which it raises an error, or
            gives NaN, is counted and reported.
        ratio : bool, str or list of str
            Whether the numbers are ratios, or the names of those that are. A ratio is tested
            against 1, on the log scale, and any other number against 0.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`. There are only bootstrap errors.

        Returns
        -------
        Estimates

        Raises
        ------
        OptionError
            If an option has a value that is not allowed.
        DataError
            If a column cannot be used as it is.

        Warns
        -----
        IsoateWarning
            Of poor overlap, suspect values or a small sample. The results keep each in
            ``warnings``.

        Examples
        --------
        >>> import isoate
        >>> data = isoate.datasets.load_nhefs()
        >>> matched = isoate.match("qsmk ~ age + sex", data)
        >>> older = lambda rows, weights: weights[rows.age > 50].sum() / weights.sum()
        >>> matched.bootstrap(older, n_boot=20, rng=1).params.round(1).tolist()
        [0.3]
        """
        if str(cov_type).lower() != "bootstrap":
            raise OptionError(
                f"bootstrap() has only bootstrap errors; found cov_type={shown(cov_type)}."
            )
        options = FitOptions.of("analytic", n_boot, rng, n_jobs, progress, checks)
        options = replace(options, cov_type="bootstrap")
        return self._answer(partial(asking.statistic, function=statistic, ratio=ratio), options)
