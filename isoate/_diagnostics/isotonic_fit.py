"""One full isotonic fit: the estimate, its analytic variance and its checks."""

from dataclasses import dataclass

import numpy as np

from isoate._data.sample import Sample
from isoate._diagnostics import checks
from isoate._diagnostics.curvature import specification_notes
from isoate._diagnostics.overlap import one_arm_block_notes
from isoate._estimation.effect import Effect, adjust_effect, reported
from isoate._estimation.estimator import Options, estimate
from isoate._estimation.index import convergence_notes
from isoate._estimation.problem import Problem
from isoate._estimation.rule import ScoreRule, step_rule
from isoate._inference.index_terms import isotonic_variance
from isoate._inference.record import Fit, IsotonicDetails, Partition
from isoate._util.arrays import Floats, Ints
from isoate._util.notes import Note, counted


@dataclass(frozen=True)
class _Blocked:
    """An estimate without its sorted cells, which are five arrays as long as the data."""

    effect: Effect
    labels: Ints
    direction: Floats
    rule: ScoreRule
    index_values: Floats
    unmatched: Ints
    end_size: int
    criterion: float
    steps: int
    notes: list[Note]


def isotonic_fit(sample: Sample, problem: Problem, options: Options) -> Fit:
    """Estimate, and check the estimate."""
    found = _blocked(sample, problem, options)
    effect, notes = found.effect, found.notes
    notes += checks.guarded(
        "specification", lambda: specification_notes(sample, problem, effect, found.labels)
    )
    means = effect.column_means(problem, problem.covariates)
    estimates, adjusted = reported(problem, effect.potential_means), None

    def adjust() -> list[Note]:
        nonlocal adjusted
        adjusted = float(np.diff(adjust_effect(problem, effect, means).potential_means)[0])
        return []

    notes += (
        checks.regression_notes(problem) if options.adjust else checks.guarded("balance", adjust)
    )
    variance, residuals = isotonic_variance(
        problem, effect, found.direction, sample.clusters, means
    )
    if adjusted is not None:
        error = float(np.sqrt(variance.covariance[0, 0]))
        remedy = checks.isotonic_remedy(problem, options)
        notes += checks.balance_notes(
            problem, options.estimand, estimates[0], adjusted, error, remedy
        )

    adjustment = counted(len(problem.regressors), "column") if options.adjust else "none"
    return Fit(
        "Isotonic propensity score matching",
        options.estimand,
        {"End size": f"{found.end_size:,}", "Adjustment": adjustment},
        estimates,
        variance.covariance,
        variance.influence,
        effect.score.take(found.labels),
        problem.weigh(effect.per_row(effect.multiplier)),
        found.unmatched,
        found.rule,
        tuple(notes),
        Partition(found.labels, found.index_values, residuals, effect.means, effect.block_shares),
        IsotonicDetails(
            options.no_overlap,
            options.adjust,
            found.end_size,
            found.criterion,
            found.steps,
            variance.components,
            adjusted,
        ),
        trims=options.no_overlap == "trim",
    )


def _blocked(sample: Sample, problem: Problem, options: Options) -> _Blocked:
    found = estimate(problem, options)
    index, blocks = found.index, found.blocks
    rule = step_rule(sample.design, index, blocks.borders, found.effect.score)
    notes = one_arm_block_notes(sample, options.estimand, blocks.unmatched, options.no_overlap)
    notes += convergence_notes(index)
    if found.requested_end_size > found.end_size:
        notes.append(
            Note(
                f"boundary asks for end groups of {found.requested_end_size:,} rows; they are "
                f"capped at half the sample, {found.end_size:,}."
            )
        )
    if len(blocks.trimmed) == 1:
        kind = "regression-adjusted " * options.adjust
        notes.append(Note(f"There is one block, so the effect is the {kind}difference in means."))
    elif len(sample.design.names) == 1 and index.direction[0] < 0:
        notes.append(Note(f"The score is decreasing in {sample.design.names[0]!r}."))
    return _Blocked(
        found.effect,
        found.labels,
        index.direction,
        rule,
        rule.index_values(index),
        blocks.unmatched,
        found.end_size,
        index.criterion,
        index.steps,
        notes,
    )
