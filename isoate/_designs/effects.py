"""The mean effect on several outcomes, in any subgroups, as differences or as ratios."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from isoate._checks.precision import refuse_coded_outcome
from isoate._data.build import outcome_on
from isoate._data.inputs import Expression
from isoate._designs.subgroups import Grouping, Question, ask
from isoate._inference.estimate_set import Label
from isoate._inference.options import FitOptions
from isoate._inference.transforms import Comparison
from isoate._records.answer import Answer
from isoate._util.arrays import is_zero_one, nonzero_codes
from isoate._util.findings import Finding
from isoate._weighting.means import means_part
from isoate._weighting.parts import Part
from isoate._weighting.study import Study
from isoate._weighting.weighting import Weighting


def mean_effects(
    study: Study,
    outcomes: Sequence[Expression],
    by: Grouping,
    as_ratios: bool,
    with_means: bool,
    options: FitOptions,
) -> Answer:
    """Compare POM1 with POM0 for each outcome, subgroup by subgroup."""
    questions = []
    for expression in outcomes:
        name = expression.name
        labels = [Label(name, "ratio" if as_ratios else "effect", name)]
        if with_means:
            labels += [Label(f"{name} POM{arm}", "mean", name, family=None) for arm in (0, 1)]
        part_of = partial(_part, expression, labels, options)
        questions.append(Question(name, list(expression.columns.values()), part_of, labels))
    return ask(study, questions, by, options)


def _part(
    expression: Expression, labels: list[Label], options: FitOptions, weighting: Weighting
) -> Part:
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
            part = replace(part, notes=[*part.notes, Finding(cause)])
    for arm, label in enumerate(of_means):
        mean = replace(label, measure="Risk" if is_binary else None)
        comparisons.append(Comparison(mean, 1 + arm))
    return replace(part, comparisons=comparisons)
