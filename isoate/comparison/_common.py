"""What the estimators on a parametric score report alike."""

from dataclasses import replace

import numpy as np

from isoate._data.sample import Sample
from isoate._data.screening import dominant_share
from isoate._diagnostics.checks import balance_notes, guarded
from isoate._diagnostics.overlap import unmatched_share
from isoate._estimation.effect import reported
from isoate._estimation.problem import IN_TARGET, Problem, target_rows
from isoate._estimation.rule import ScoreRule
from isoate._inference.covariance import covariance_of_means
from isoate._inference.record import Fit
from isoate._util.arrays import Floats, Ints
from isoate._util.notes import Note, counted
from isoate.comparison._regression import fit_outcomes
from isoate.comparison._score import Score
from isoate.exceptions import OverlapWarning

_TINY_PROBABILITY = 1e-5
_OUTSIDE_SHARE, _OUTSIDE_ROWS = 0.1, 30


def score_rule(sample: Sample, score: Score) -> ScoreRule:
    """Express a fitted score in the design's own units."""
    basis = sample.design.basis
    slopes = score.coefficients[1:] @ basis.transform
    return ScoreRule(basis.center, slopes, float(score.coefficients[0]), score.link)


def outside_support(sample: Sample, scores: Floats, estimand: str) -> Ints:
    """Find the target's rows whose score is beyond the other arm's range."""
    outside = np.zeros(len(scores), dtype=bool)
    for arm in np.flatnonzero(IN_TARGET[estimand]):
        own = sample.treated == arm
        outside |= own & ((scores < scores[~own].min()) | (scores > scores[~own].max()))
    return np.flatnonzero(outside)


def overlap_notes(sample: Sample, scores: Floats, weights: Floats, estimand: str) -> list[Note]:
    """Warn of rows that lack a counterpart, and of one row that carries its arm."""
    findings = []
    outside = outside_support(sample, scores, estimand)
    share = unmatched_share(sample, estimand, outside)
    if share > _OUTSIDE_SHARE and len(outside) >= _OUTSIDE_ROWS:
        findings.append(
            f"{counted(len(outside))} ({share:.1%} of the target population) have no "
            "counterpart: their scores lie beyond the other arm's range."
        )
    other_arm = np.where(sample.treated, 1 - scores, scores)
    needs_counterpart = target_rows(sample.treated, estimand)
    if tiny := np.count_nonzero(needs_counterpart & (other_arm < _TINY_PROBABILITY)):
        findings.append(
            f"The probability of the other arm is below {_TINY_PROBABILITY:g} in {counted(tiny)}."
        )
    for arm, name in enumerate(("control", "treated")):
        if heaviest := dominant_share(weights[sample.treated == arm]):
            findings.append(f"One row carries {heaviest:.0%} of the {name} arm's weight.")
    advice = " The estimate is fragile. See overlap(), and narrow the sample or the estimand."
    return [Note(" ".join(findings) + advice, OverlapWarning)] if findings else []


def with_balance_check(problem: Problem, fit: Fit, target: Floats, remedy: str) -> Fit:
    """Warn if strata or a radius are so coarse that adjustment would move the estimate."""

    def check() -> list[Note]:
        regressions = fit_outcomes(replace(problem, weights=fit.matching_weights))
        target_mean = np.average(regressions.design, axis=1, weights=problem.weigh(target))
        adjusted = np.diff(regressions.coefficients @ target_mean)[0]
        error = np.sqrt(fit.covariance[0, 0])
        return balance_notes(problem, fit.estimand, fit.estimates[0], adjusted, error, remedy)

    return replace(fit, notes=(*fit.notes, *guarded("balance", check)))


def linear_fit(
    sample: Sample,
    problem: Problem,
    *,
    title: str,
    estimand: str,
    settings: dict[str, str],
    means: Floats,
    known: Floats,
    estimation: Floats,
    scores: Floats,
    weights: Floats,
    rule: ScoreRule | None,
    notes: list[Note],
    unmatched: Ints | None = None,
) -> Fit:
    """Record a fit from its means' influence: with known nuisances, and from estimating them.

    By default, the unmatched rows are those beyond the other arm's range of scores.
    """
    if unmatched is None:
        unmatched = outside_support(sample, scores, estimand)
    notes = [*overlap_notes(sample, scores, weights, estimand), *notes]
    return Fit(
        title,
        estimand,
        settings,
        reported(problem, means),
        covariance_of_means(problem, known + estimation, sample.clusters),
        {"known": known[1] - known[0], "estimation": estimation[1] - estimation[0]},
        scores,
        weights,
        unmatched,
        rule,
        tuple(notes),
    )
