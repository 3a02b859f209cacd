"""Match once, and ask many questions of the matched sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, Literal, NoReturn

import numpy as np

from isoate._base.views import IsotonicViews
from isoate._data.columns.source import Source
from isoate._data.formula.coding import TermCovariates
from isoate._data.formula.factors import Scope, caller_names
from isoate._data.formula.parse import read_match_formula
from isoate._data.inputs import Expression, from_formula
from isoate._data.sample import Outcome
from isoate._inference.bootstrap import FitOptions
from isoate._matching.options import EstimandName
from isoate._questions.effects import mean_effects
from isoate._questions.heterogeneity import SharedPoints, effect_curve, effect_slopes, one_variable
from isoate._questions.missing_outcome import gaps_in, whole_population_effect
from isoate._questions.quantiles import quantile_effects
from isoate._questions.reader import Reader
from isoate._questions.statistic import UserStatistic, user_statistic
from isoate._questions.study import Method, Study, naming
from isoate._questions.survival.effects import survival_effects
from isoate._questions.survival.follow_up import Censoring, TimeToEvent, read_censoring
from isoate._questions.survival.rates import rate_effects
from isoate._report.tables.summary import Summary
from isoate._util.findings import (
    Finding,
    announce,
    as_warnings,
    listed,
    one_per_kind,
    shown,
    silenced,
)
from isoate._util.options import (
    check_between,
    check_choice,
    check_count,
    check_flag,
    check_numbers,
    suggests_keywords,
)
from isoate._util.types import (
    ANALYTIC,
    ArrayLike,
    Boundary,
    ColumnOption,
    CovType,
    EvalEnv,
    Frame,
    Level,
    Missing,
    NoOverlap,
    Seed,
    SingleUnit,
    Trim,
)
from isoate.arms import MultiArmEstimates
from isoate.comparison import IPW
from isoate.estimates import Estimates
from isoate.exceptions import IsoateWarning, OptionError, StorageError
from isoate.heterogeneity import HeterogeneityEstimates
from isoate.imputed_match import ImputedMatch
from isoate.model import IsotonicMatching
from isoate.survival import SurvivalEstimates

__all__ = ["MatchedSample", "match"]

_MODELS = {"isotonic": IsotonicMatching, "ipw": IPW}


@suggests_keywords
def match(
    formula: str,
    data: Frame | Sequence[Frame],
    *,
    method: Literal["isotonic", "ipw"] = "isotonic",
    estimand: EstimandName = "ate",
    flexible: bool = True,
    treated: Level | None = None,
    weights: ColumnOption = None,
    groups: ColumnOption = None,
    survey_strata: ColumnOption = None,
    single_unit: SingleUnit = "raise",
    exact: ColumnOption = None,
    trim: Trim = None,
    boundary: Boundary = "paper",
    no_overlap: NoOverlap = "merge",
    adjust: bool | ColumnOption = False,
    missing: Missing = "drop",
    subset: ArrayLike | None = None,
    eval_env: EvalEnv = 0,
    checks: bool = True,
    progress: bool | None = None,
) -> Any:
    """Match on an isotonic propensity score, without looking at any outcome.

    Parameters
    ----------
    formula : str
        ``treatment ~ covariates``, such as ``"treat ~ age + C(region)"``. It is evaluated as
        Python, so never pass one from an untrusted source.
    data : DataFrame, Arrow table or dict of arrays
        It holds the outcomes too. The match keeps a copy, so later edits do not reach it. A list
        of imputed data sets is matched one by one, and every answer is pooled.
    method : {"isotonic", "ipw"}
        ``"ipw"`` gives the logit weights of :class:`IPW`, which answer the same questions. They
        form no blocks, so ``exact``, ``adjust``, ``boundary`` and ``no_overlap`` are refused. They
        get no correction, whatever ``flexible`` is.
    estimand, flexible, treated, weights, groups, survey_strata, single_unit, exact, trim
        As in :class:`IsotonicMatching`. A column may be given by its name.
    boundary, no_overlap, adjust, missing
        As in :class:`IsotonicMatching`.
    subset, eval_env
        As in :meth:`IsotonicMatching.from_formula`.
    checks, progress
        As in :meth:`IsotonicMatching.fit`, for the match itself.

    Returns
    -------
    MatchedSample
        Or for a list of data sets, an :class:`ImputedMatch`.

    References
    ----------
    Xu, M. and Otsu, T. (2025). Isotonic propensity score matching. *Econometric Theory*.
    arXiv:2207.08868.

    Examples
    --------
    >>> from isoate.datasets import load_nhefs
    >>> matched = match("qsmk ~ age + wt71 + C(sex)", load_nhefs())
    >>> matched.effects(["wt82_71", "I(wt82_71 > 5)"], n_boot=0).params.round(2).tolist()
    [3.2, 0.16]
    """
    given = IsotonicMatching._given(locals())
    model: Any = _MODELS[check_choice("method", method, _MODELS)]
    reading, options = model._split(_options_of(model, given))
    treatment, terms = read_match_formula(formula)
    names = caller_names(eval_env)

    def on(frame: Any) -> MatchedSample:
        scope = Scope(Source.copy_of(frame), names)
        inputs = from_formula(formula, treatment, terms, scope, subset, reading)
        study = Study(inputs, options["estimand"], model._method(options))
        return MatchedSample(study, model, options, scope, check_flag("checks", checks), progress)

    if isinstance(data, dict) and data and all(np.ndim(each) == 2 for each in data.values()):
        data = list(data.values())  # the data sets, by their numbers
    if not isinstance(data, list | tuple):
        return on(data)
    if len(data) < 2:
        raise OptionError(f"A list of imputed data sets needs two or more; found {len(data)}.")
    matches = []
    for number, frame in enumerate(data, 1):
        with naming(f"In data set {number}"), silenced():
            matches.append(on(frame))
    return ImputedMatch(matches)


def _options_of(model: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Keep the options that a model has, and refuse any other that was set."""
    own, defaults = model._defaults(), IsotonicMatching._defaults()
    for name, value in given.items():
        # These weights are never corrected, which is also what flexible=False asks for.
        allowed = (True, False) if name == "flexible" else (defaults[name],)
        if name not in own and not (isinstance(value, str | bool) and value in allowed):
            raise OptionError(
                f"method='ipw' cannot honour {name}: it weights by a logit, and forms no blocks. "
                "Leave it out, or use method='isotonic'."
            )
    return own | {name: value for name, value in given.items() if name in own}


class MatchedSample(IsotonicViews):
    """What :func:`match` returns: the match, its diagnostics, and the questions to ask of it.

    An outcome is a column's name or a term, such as ``"np.log(y)"``. One with missing values is
    matched again on its own rows, so every answer equals that of a separate fit. The methods
    that estimate take the keywords of :meth:`IsotonicMatching.fit`.
    """

    def __init__(
        self,
        study: Study,
        model: Any,
        options: dict[str, Any],
        scope: Scope,
        checks: bool,
        progress: bool | None,
    ) -> None:
        def method_for(estimand: str) -> Method:
            return model._method(options | {"estimand": estimand})

        self._study, self._model, self._options = study, model, options
        self._reader = Reader(study, scope, options["estimand"], method_for)
        weighting = study.weighting(progress=progress)
        findings = weighting.findings(checks)
        self._metadata = weighting.metadata.noting(*one_per_kind(findings))
        self._announced = *self._metadata.notes, *findings
        self._arrays, scope.source.is_matched = weighting.arrays, True
        announce(self._metadata.notes)

    def __repr__(self) -> str:
        warned = "".join(f"; {type(warning).__name__}" for warning in self.warnings)
        blocks = f" in {self.n_blocks:,} blocks" if self._metadata.counts.blocks else ""
        return (
            f"<MatchedSample: {self._metadata.names.formula}, {self.nobs:,} rows{blocks}{warned}>"
        )

    def __reduce__(self) -> NoReturn:
        raise StorageError(
            "A MatchedSample holds your whole table and the variables of your code, so it is not "
            "saved. Save the estimates or matched_data(); the same call gives the same match again."
        )

    def __copy__(self) -> MatchedSample:
        return self  # nothing in it can be changed

    def __deepcopy__(self, memo: dict[int, Any]) -> MatchedSample:
        return self

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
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
    def summary(self, *, details: bool = False) -> Summary:
        """Summarise the match: its sample, balance and overlap.

        Parameters
        ----------
        details : bool
            Also show the index's coefficients, and the terms that were found for the score.

        Returns
        -------
        Summary
        """
        return Summary(self._described(), details=check_flag("details", details))

    @suggests_keywords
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
            What to do about rows that lack the outcome. By default, if they differ from the rest,
            like rows are weighted to stand for them. False gives the effect among those who
            remain. True matches each arm's other rows to the whole target population. Terms, such
            as ``"x3 + x4"``, do that too, and join the covariates; they must be from before the
            treatment.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        IsotonicMatchingResults
            What ``IsotonicMatching.from_formula(...).fit()`` gives; with ``method="ipw"``, what
            ``IPW`` gives. With ``censoring=True`` there is a match for each arm, and the same
            three estimates come as :class:`MultiArmEstimates`.
        """
        options = self._after_match(FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks))
        expression = self._reader.expression(outcome)
        terms = read_censoring(censoring, self._reader.scope())
        notes = []
        if terms:
            if gaps_in(expression)[self._held.sample.rows.numbers].any():
                return self._with_missing_outcomes(expression, terms, options)
            notes.append(Finding("No row lacks the outcome, so censoring changes nothing."))
        for_gaps = None if terms is None else False
        weighting, values = self._reader.weighted(expression, progress, for_gaps=for_gaps)
        names = weighting.sample.names
        formula = f"{expression.code} ~ {str(names.formula).replace('~', '|', 1)}"
        names = replace(names, formula=formula)
        sample = replace(weighting.sample, names=names, notes=weighting.metadata.notes)
        results = self._model._of_sample(sample, values, self._options, weighting)._fit(options)
        results._metadata = results._metadata.noting(*notes)
        return results

    @suggests_keywords
    def effects(
        self,
        outcomes: str | Sequence[str],
        by: ColumnOption = None,
        scale: Literal["difference", "ratio"] = "difference",
        means: bool = False,
        *,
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
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`. One draw serves all the estimates.

        Returns
        -------
        Estimates
            Named ``y``, or with subgroups ``y [sex=1]``, outcome by outcome.
        """
        options = self._after_match(FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks))
        given = (
            [outcomes]
            if isinstance(outcomes, str) or not hasattr(outcomes, "__len__")
            else list(outcomes)
        )
        if not given or not all(isinstance(each, str) for each in given):
            raise OptionError(
                f"outcomes must be one or more columns or terms; found {shown(outcomes)}."
            )
        expressions = list(map(self._reader.expression, given))
        if len({each.name for each in expressions}) < len(given):
            raise OptionError(f"outcomes must be distinct; found {listed(given, 20)}.")
        as_ratios = check_choice("scale", scale, ("difference", "ratio")) == "ratio"
        columns, means = self._reader.subgroups(by), check_flag("means", means)
        return Estimates(
            *mean_effects(self._study, expressions, columns, as_ratios, means, options)
        )

    @suggests_keywords
    def quantiles(
        self,
        outcome: str | ArrayLike,
        q: float | Sequence[float] = (0.25, 0.5, 0.75),
        by: ColumnOption = None,
        *,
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
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`. With ``n_boot=0``, the errors are analytic.

        Returns
        -------
        Estimates
            ``QTE(0.5)`` is the treated median less the control median.
        """
        options = self._after_match(
            FitOptions.with_draws_if_any(cov_type, n_boot, rng, n_jobs, progress, checks)
        )
        levels, expression = check_numbers("q", q, 0, 1), self._reader.expression(outcome)
        columns = self._reader.subgroups(by)
        return Estimates(*quantile_effects(self._study, expression, levels, columns, options))

    @suggests_keywords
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
        censored: Level | Sequence[Level] | None = None,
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
            it. Risks are then cumulative incidences, and the hazard ratio is cause-specific.
        censoring : bool or str, optional
            Whether to weight for censoring, by a Cox model in each arm. By default, the weights are
            applied if censoring depends on the covariates in a way that matters. True always
            applies them, False never does, and terms replace the covariates in the model.
        by : str, list of str or array_like, optional
            As in :meth:`effects`.
        censored : optional
            The codes of ``event`` that mean censoring, beside 0 and the word "censored", as in
            ``["alive", "lost"]``. An empty list says that there is no other.
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`. With ``n_boot=0``, the errors are analytic.

        Returns
        -------
        SurvivalEstimates
        """
        options = self._after_match(
            FitOptions.with_draws_if_any(cov_type, n_boot, rng, n_jobs, progress, checks)
        )
        pair = self._reader.expression(time, "time"), self._reader.expression(event, "event")
        terms, columns = (
            read_censoring(censoring, self._reader.scope()),
            self._reader.subgroups(by),
        )
        asked = TimeToEvent.of(self._study.inputs, *pair, at, horizon, cause, terms, censored)
        return SurvivalEstimates(*survival_effects(self._study, asked, columns, options))

    @suggests_keywords
    def rates(
        self,
        events: str | ArrayLike,
        time: str | ArrayLike,
        per: float = 1000,
        by: ColumnOption = None,
        *,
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
        cov_type, n_boot, rng, n_jobs, progress, checks
            As in :meth:`IsotonicMatching.fit`.

        Returns
        -------
        Estimates
            ``Rate0`` and ``Rate1``, their difference ``IRD``, and their ratio ``IRR``.
        """
        options = self._after_match(FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks))
        pair = self._reader.expression(events, "events"), self._reader.expression(time, "time")
        per, columns = check_between("per", per, 0), self._reader.subgroups(by)
        return Estimates(*rate_effects(self._study, *pair, per, columns, options))

    @suggests_keywords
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
        """
        options = self._after_match(FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks))
        expression, terms = self._reader.expression(outcome), self._reader.terms(on)
        weighting, values = self._reader.weighted(expression, progress, terms)
        return HeterogeneityEstimates(*effect_slopes(weighting, values, terms, options))

    @suggests_keywords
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
        """
        options = self._after_match(FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks))
        points = None if at is None else np.sort(check_numbers("at", at, -np.inf))
        is_score = (
            isinstance(on, str) and on == "propensity" and self._reader.data.source.find(on) is None
        )
        expression, terms = (
            self._reader.expression(outcome),
            None if is_score else self._reader.terms(on),
        )
        weighting, values = self._reader.weighted(expression, progress, terms)
        variable = (
            one_variable(terms, weighting.sample.rows)
            if terms
            else Outcome(on, weighting.arrays.propensity())
        )
        if terms and on == "propensity":
            weighting = weighting.noting(
                [Finding("'propensity' is the data's column, not the match's score.")]
            )
        knots = check_count("knots", knots, 2)
        return HeterogeneityEstimates(
            *effect_curve(
                weighting, values, variable, points, knots, options, isinstance(at, SharedPoints)
            )
        )

    @suggests_keywords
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
        """
        if str(cov_type).lower() != "bootstrap":
            raise OptionError(
                f"bootstrap() has only bootstrap errors; found cov_type={shown(cov_type)}."
            )
        options = self._after_match(
            FitOptions.of("analytic", n_boot, rng, n_jobs, progress, checks)
        )
        options = replace(options, cov_type="bootstrap")
        if not callable(statistic):
            raise OptionError(
                f"statistic must be a function of rows and weights; found {shown(statistic)}."
            )
        return Estimates(*user_statistic(self._study.weighting(), statistic, ratio, options))

    def _after_match(self, options: FitOptions) -> FitOptions:
        """Keep a question from warning again of what the match did."""
        return replace(options, announced=self._announced)

    def _with_missing_outcomes(
        self, outcome: Expression, terms: Censoring, options: FitOptions
    ) -> MultiArmEstimates:
        inputs, own = self._study.inputs, self._options
        if own["estimand"] == "ato" or own["trim"] is not None or own.get("no_overlap") == "trim":
            raise OptionError(
                "censoring matches each arm on a score of its own, so it cannot honour a "
                "population that a score defines: estimand='ato', trim, or no_overlap='trim'. "
                "Choose the population with subset=."
            )
        if isinstance(terms, TermCovariates):
            inputs = self._reader.with_terms(terms.coder.terms, outcome)

        method_for = self._reader.method_for
        answer = whole_population_effect(inputs, outcome, own["estimand"], method_for, options)
        return MultiArmEstimates(*answer)
