"""What the estimators on a parametric score report alike."""

from dataclasses import replace

import numpy as np

from isoate._analysis.review import Analysis, Reviewer
from isoate._data.sample import Outcome, Sample
from isoate._data.screening import dominant_share
from isoate._diagnostics.findings import Finding
from isoate._diagnostics.overlap import ARMS, unmatched_share
from isoate._effects.record import Facts, Matched
from isoate._inference.covariance import Influence
from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS
from isoate._scores.rule import ScoreRule
from isoate._util.arrays import Floats, Ints
from isoate._util.lazy import Lazy
from isoate._util.notes import counted
from isoate.comparison._score import Score
from isoate.exceptions import OverlapWarning

USE_FLEXIBLE = "Use IsotonicMatching with flexible=True, which finds such terms and balances them."
_TINY_PROBABILITY = 1e-5
_OUTSIDE_SHARE, _OUTSIDE_ROWS = 0.1, 30


def target_of(cohort: Cohort, scores: Floats, estimand: str) -> Floats:
    """Return each row's T: its membership of the target population."""
    control, treated = ESTIMANDS[estimand].target(scores)
    return np.where(cohort.treated, treated, control)


def score_rule(sample: Sample, score: Score) -> ScoreRule:
    """Express a fitted score in the design's own units."""
    basis = sample.design.basis
    slopes = score.coefficients[1:] @ basis.transform
    return ScoreRule(basis.center, slopes, float(score.coefficients[0]), score.link)


def outside_support(sample: Sample, scores: Floats, estimand: str) -> Ints:
    """Find the target's rows whose score is beyond the other arm's range."""
    outside = np.zeros(len(scores), dtype=bool)
    for arm in np.flatnonzero(ESTIMANDS[estimand].needs_match):
        own = sample.treated == arm
        outside |= own & ((scores < scores[~own].min()) | (scores > scores[~own].max()))
    return np.flatnonzero(outside)


def overlap_findings(matched: Matched, estimand: str) -> list[Finding]:
    """Find rows that lack a counterpart, and one row that carries its arm."""
    sample, scores, texts = matched.sample, matched.arrays["propensity"], []
    outside = outside_support(sample, scores, estimand)
    share = unmatched_share(sample, estimand, outside)
    if share > _OUTSIDE_SHARE and len(outside) >= _OUTSIDE_ROWS:
        texts.append(
            f"{counted(len(outside))} ({share:.1%} of the target population) have no "
            "counterpart: their scores lie beyond the other arm's range."
        )
    other_arm = np.where(sample.treated, 1 - scores, scores)
    needs_counterpart = ESTIMANDS[estimand].needs_match[sample.treated * 1]
    if tiny := np.count_nonzero(needs_counterpart & (other_arm < _TINY_PROBABILITY)):
        texts.append(
            f"The probability of the other arm is below {_TINY_PROBABILITY:g} in {counted(tiny)}."
        )
    for arm, name in enumerate(ARMS):
        if heaviest := dominant_share(matched.arrays["weights"][sample.treated == arm]):
            texts.append(f"One row carries {heaviest:.0%} of the {name} arm's weight.")
    remedy = "The estimate is fragile. See overlap(), and narrow the sample or the estimand."
    return [Finding(text, OverlapWarning, remedy) for text in texts]


def row_analysis(
    facts: Facts,
    sample: Sample,
    outcome: Outcome,
    *,
    means: Floats,
    scores: Floats,
    weights: Floats,
    target: Floats,
    rule: ScoreRule | None,
    terms: dict[str, Floats],
    left_out: Ints | None = None,
) -> Analysis:
    """Record an estimator without blocks, from the named ``terms`` of its means' influence.

    ``target`` is T over its mean. Rows are unmatched if they were ``left_out`` of the target
    population; without such a list, if they lie beyond the other arm's range of scores.
    """
    sampling = 1.0 if sample.weights is None else sample.weights
    unmatched = outside_support(sample, scores, facts.estimand) if left_out is None else left_out
    arrays = Lazy(
        propensity=scores,
        weights=weights,
        implied=weights,
        target=sampling * target,
        outcome=outcome.values,
        terms={name: each[1] - each[0] for name, each in terms.items()},
    )
    counts = {"unmatched": len(unmatched), "trimmed": 0 if left_out is None else len(left_out)}
    facts = replace(facts, outcome=outcome.name, counts=facts.counts | counts)
    values = sampling * sum(terms.values(), np.zeros((2, sample.n_rows)))
    influence = Influence(
        lambda piece: (values[:, piece], 0 * values[:, piece]),
        lambda: np.array([~sample.treated, sample.treated]) * weights,
        sample.n_rows,
    )
    return Analysis(
        facts, Matched(sample, arrays, unmatched, rule), means, influence if terms else None, []
    )


def reviewed(
    analysis: Analysis,
    cohort: Cohort,
    checks: bool,
    remedy: str = USE_FLEXIBLE,
    balances_columns: bool = False,
) -> tuple[Analysis, Reviewer]:
    """Add the checks of the match, and return the checker of the estimate."""
    matched, estimand = analysis.matched, analysis.facts.estimand
    reviewer = Reviewer(matched.sample, matched.sample.design, cohort, remedy, balances_columns)
    findings = list(analysis.findings)
    if checks:
        findings += [] if "block" in matched.arrays else overlap_findings(matched, estimand)
        findings += reviewer.match_findings(matched, estimand)
    return replace(analysis, findings=findings), reviewer
