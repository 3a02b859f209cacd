"""Mean effects: on one outcome, or on several in any subgroups, as differences or as ratios."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from isoate._checks.precision import refuse_coded_outcome
from isoate._data.build import outcome_on
from isoate._data.formula.coding import TermCovariates
from isoate._data.inputs import Expression
from isoate._designs.match_base import MatchBase
from isoate._designs.subgroups import Grouping, Question, ask
from isoate._designs.survival.follow_up import read_censoring
from isoate._inference.estimate_set import Label
from isoate._inference.options import FitOptions
from isoate._inference.transforms import Comparison
from isoate._results.estimates import Estimates
from isoate._util.arrays import is_zero_one, nonzero_codes
from isoate._util.findings import Finding, listed, shown
from isoate._util.options import check_choice, check_flag, suggests_keywords
from isoate._util.types import ANALYTIC, ArrayLike, ColumnOption, CovType, Seed
from isoate._weighting.effect import mean_effect
from isoate._weighting.means import means_part
from isoate._weighting.parts import Part
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting
from isoate.exceptions import OptionError


@suggests_keywords
def effect(
    self: MatchBase,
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
        What to do about rows that lack the outcome. By default, or with True, similar rows
        are weighted up for them. False gives the effect among the complete cases. Terms, such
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
        If ``censoring`` is neither a bool nor terms.
    DataError
        If the outcome is not numeric, or is infinite in some row.

    See Also
    --------
    effects : Several outcomes, subgroups and ratios.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> matched.effect("wt82_71", n_boot=0).params.round(1).tolist()
    [3.1, 1.8, 4.9]
    """
    options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
    return self._ask(partial(_effect, outcome, censoring), options, outcome=outcome)


def _effect(outcome: Any, censoring: Any, study: Study, options: FitOptions) -> Any:
    """Return the results that a separate fit of this outcome would give."""
    expression = study.expression(outcome)
    terms = read_censoring(censoring, study.scope())
    notes = []
    # censoring=False drops rows that lack the outcome; terms join the covariates.
    if terms is False:
        study = study.complete_cases(expression)
    elif isinstance(terms, TermCovariates):
        if expression.gaps[study.weighting().sample.rows.numbers].any():
            study = study.with_terms(terms.coder.terms, expression)
        else:
            notes.append(Finding("No row lacks the outcome, so censoring changes nothing."))
    weighting = study.weighting(list(expression.columns.values()), options.progress)
    values = outcome_on(expression, weighting.sample)
    answer = mean_effect(weighting, values, options)

    # Record the formula as `outcome ~ treatment | covariates`, as a separate fit has it.
    names = weighting.sample.names
    names = replace(names, formula=f"{expression.code} ~ {str(names.formula).replace('~', '|', 1)}")
    metadata = replace(answer.metadata, names=names).noting(*notes)
    method = study.method
    results = method.results(*answer._replace(metadata=metadata))
    if method.model:
        sample = replace(weighting.sample, names=names, notes=weighting.metadata.notes)
        results._model = method.model._of_sample(sample, values, method.options)
    return results


@suggests_keywords
def effects(
    self: MatchBase,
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
        If an outcome is repeated, or both ``by`` and ``each`` are given.
    DataError
        If no subgroup can be estimated, or a ratio is asked of an outcome coded as 1 and 2.

    See Also
    --------
    heterogeneity : How the effect varies with several covariates at once.

    Examples
    --------
    >>> import isoate
    >>> data = isoate.datasets.load_nhefs()
    >>> matched = isoate.match("qsmk ~ age + sex", data)
    >>> matched.effects("wt82_71", by="sex", n_boot=0).params.index.tolist()
    ['wt82_71 [sex=0]', 'wt82_71 [sex=1]']
    """
    options = FitOptions.of(cov_type, n_boot, rng, n_jobs, progress, checks)
    is_one = isinstance(outcomes, str) or not hasattr(outcomes, "__len__")
    given: list[Any] = [outcomes] if is_one else list(outcomes)
    if not given or not all(isinstance(x, str) for x in given):
        raise OptionError(
            f"outcomes must be one or more columns or terms; found {shown(outcomes)}."
        )
    as_ratios = check_choice("scale", scale, ("difference", "ratio")) == "ratio"
    with_means = check_flag("means", means)

    def answer(study: Study, options: FitOptions) -> Estimates:
        expressions = list(map(study.expression, given))
        if len({x.name for x in expressions}) < len(given):
            raise OptionError(f"outcomes must be distinct; found {listed(given, 20)}.")
        questions = [_question(x, as_ratios, with_means, options) for x in expressions]
        return Estimates(*ask(study, questions, Grouping.of(study, by, each), options))

    return self._ask(answer, options)


def _question(
    outcome: Expression, as_ratio: bool, with_means: bool, options: FitOptions
) -> Question:
    """Name one outcome's estimates: the difference or ratio, and optionally the two means."""
    name = outcome.name
    labels = [Label(name, "ratio" if as_ratio else "effect", name)]
    if with_means:
        labels += [Label(f"{name} POM{arm}", "mean", name, family=None) for arm in (0, 1)]
    part_of = partial(_part, outcome, labels, options)
    return Question(name, list(outcome.columns.values()), part_of, labels)


def _part(
    expression: Expression, labels: list[Label], options: FitOptions, weighting: Weighting
) -> Part:
    """Calibrate the weights to the outcome, and compare its two weighted means."""
    outcome = outcome_on(expression, weighting.sample)
    weighting = weighting.calibrated([outcome], options.progress)
    part = means_part(weighting.fit_effect(outcome), options)
    is_binary = is_zero_one(outcome.values)
    means = part.estimates[1:]
    effect, *of_means = (replace(label, nobs=weighting.sample.n_rows) for label in labels)

    # The part's estimates are the difference, POM0 and POM1.
    comparisons = [Comparison(effect, 0)]
    if effect.kind == "ratio":
        refuse_coded_outcome(outcome.name, nonzero_codes(outcome.values))
        ratio = replace(effect, measure="RR" if is_binary else "Ratio")
        comparisons = [Comparison(ratio, 2, 1)]
        if not means.prod() > 0:
            cause = (
                f"A ratio needs two means of one sign; they are {means[0]:.4g} and {means[1]:.4g}, "
                "so it is NaN."
            )
            part = replace(part, notes=[*part.notes, Finding(cause, code="ratio_undefined")])
    for arm, label in enumerate(of_means):
        mean = replace(label, measure="Risk" if is_binary else None)
        comparisons.append(Comparison(mean, 1 + arm))
    return replace(part, comparisons=comparisons)
