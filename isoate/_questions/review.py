"""From an estimator's two means to checked estimates, in the same way for all estimators."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from isoate._data.sample import DesignMatrix, Outcome, Sample
from isoate._diagnostics import bias, overlap, precision
from isoate._inference.bootstrap import FitOptions, Task, with_draws
from isoate._inference.estimate_set import EstimateSet, Influence, Label
from isoate._means.record import FitArrays, FitMetadata
from isoate._util.arrays import Floats, is_zero_one
from isoate._util.findings import Finding, Note, announce, as_notes, guarded
from isoate._weights.data import EstimationData
from isoate._weights.search.find import TermSearch

EFFECT_AND_MEANS = np.array([[-1.0, 1.0], [1.0, 0.0], [0.0, 1.0]])


@dataclass(frozen=True)
class Analysis:
    """One estimator's work on one outcome, before inference. ``means`` are centred.

    An estimator that has no influence values gives the means' ``covariance`` itself, and one
    that is random its ``seed``.
    """

    metadata: FitMetadata
    matched: FitArrays
    means: Floats
    influence: Influence | None
    findings: list[Finding]
    covariance: Floats | None = None
    seed: int | None = None


@dataclass(frozen=True)
class Reviewer:
    """Runs the checks that all estimators share. ``remedy`` is the advice against bias.

    An estimator that already balances searched terms has no ``remedy``, and no such check.
    """

    sample: Sample
    design: DesignMatrix
    data: EstimationData
    remedy: str | None
    balances_columns: bool = False

    @cached_property
    def _searcher(self) -> TermSearch:
        return TermSearch(self.sample, self.data, quick=True)

    def match_findings(self, matched: FitArrays, estimand: str) -> list[Finding]:
        """Check what needs no outcome."""
        findings = guarded("overlap", lambda: overlap.one_arm_range_findings(matched, estimand))
        if self.remedy and not self.balances_columns:
            remedy = self.remedy
            findings += guarded(
                "imbalance", lambda: bias.imbalance_findings(matched, estimand, remedy)
            )
        return findings + precision.small_arm_findings(matched)

    def review(
        self,
        analysis: Analysis,
        outcome: Outcome,
        estimates: EstimateSet,
        run: FitOptions,
        row: int = 0,
    ) -> tuple[FitMetadata, list[Finding]]:
        """Check the effect, or another ``row`` of an effect with its two means."""
        metadata, matched, findings = analysis.metadata, analysis.matched, list(analysis.findings)
        if is_zero_one(outcome.values):
            sizes = precision.effective_sizes(matched)
            few = precision.few_events_findings(estimates.values[1:], sizes)
            metadata = metadata.with_figures(effective_sizes=sizes, few_events=bool(few))
            if run.checks:
                findings += few
        if not run.checks:
            return metadata, findings
        findings += overlap.extrapolation_findings(matched, estimates.values[1:])

        def check_bias() -> list[Finding]:
            nonlocal metadata
            correction = self.corrected(matched, outcome, run, row)
            metadata = metadata.with_figures(corrected=correction.value)
            figures = (
                estimates.names[row],
                estimates.values[row],
                estimates.std_errors("analytic")[row],
            )
            return bias.bias_findings(
                *figures, correction, np.ptp(outcome.values), str(self.remedy)
            )

        # Against the standard error of a handful of rows, any gap may be noise.
        can_tell = self.remedy and outcome.centred.any() and self.data.smaller_arm >= precision.FEW
        # The bias comes first in its warning, since its figures say how much is at stake.
        leading = guarded("balance", check_bias) if can_tell else []
        return metadata, leading + findings

    def corrected(
        self, matched: FitArrays, outcome: Outcome, run: FitOptions, row: int = 0
    ) -> bias.Correction:
        """Return an estimate once searched terms are balanced."""
        contrast = EFFECT_AND_MEANS[row]
        correction = bias.corrected_effect(
            matched,
            self.data,
            self.design,
            self._searcher,
            outcome.centred,
            run.progress and None,
            contrast,
        )
        return correction._replace(value=correction.value + contrast.sum() * outcome.level)


def conclude(
    analysis: Analysis, outcome: Outcome, reviewer: Reviewer, task: Task, run: FitOptions
) -> tuple[EstimateSet, FitMetadata]:
    """Give one analysis its standard errors, its checks and its draws."""
    sample, estimand = analysis.matched.sample, analysis.metadata.estimand
    if analysis.influence is not None:
        means = EstimateSet.of_means(analysis.means, [analysis.influence], sample.units)
    else:
        assert analysis.covariance is not None
        labels = Label("POM0", "mean"), Label("POM1", "mean")
        means = EstimateSet(labels, analysis.means, analysis.covariance, np.full(2, np.inf))
    estimates, settled = _settled(effect_and_means(means, 0, estimand, outcome), sample, outcome)
    estimates = replace(estimates, seed=analysis.seed)
    metadata, findings = reviewer.review(analysis, outcome, estimates, run)
    announce(notes := [*as_notes(findings), *settled])

    means, failures = with_draws(means, [task], sample.units, run)
    if means.draws is not None:
        drawn = effect_and_means(means, 0, estimand, outcome)
        estimates = replace(estimates, draws=drawn.draws, seed=drawn.seed, cov_type=drawn.cov_type)
    findings = [Finding(note.text, note.category) for note in failures]
    announce(
        later := as_notes(
            findings + (precision.disagreement_findings(estimates) if run.checks else [])
        )
    )
    return estimates, metadata.noting(*outcome.notes, *notes, *later)


def effect_and_means(means: EstimateSet, part: int, estimand: str, outcome: Outcome) -> EstimateSet:
    """Take one pair of centred means, and return the usual three rows."""
    matrix = np.zeros((3, len(means.values)))
    matrix[:, 2 * part : 2 * part + 2] = EFFECT_AND_MEANS
    labels = [Label(estimand.upper(), outcome=outcome.name, family=None)]
    labels += [Label(f"POM{arm}", "mean", outcome.name) for arm in (0, 1)]
    return means.combined(labels, matrix, EFFECT_AND_MEANS.sum(axis=1) * outcome.level)


def _settled(
    estimates: EstimateSet, sample: Sample, outcome: Outcome
) -> tuple[EstimateSet, list[Note]]:
    """Give an arm with a constant outcome its exact mean, in place of rounding noise."""
    values, covariance, notes = estimates.values.copy(), estimates.covariance.copy(), []
    for arm, name in enumerate(overlap.ARMS):
        if len(set(outcome.values[:200][sample.treated[:200] == arm].tolist())) > 1:
            continue
        own = outcome.values[sample.treated == arm]
        # Cross-fitted learners need not predict the constant.
        if own.min() == own.max() and np.isclose(values[arm + 1], own[0], 1e-9, 1e-9):
            values[arm + 1], covariance[arm + 1], covariance[:, arm + 1] = own[0], 0.0, 0.0
            values[0] = values[2] - values[1]
            covariance = EFFECT_AND_MEANS @ covariance[1:, 1:] @ EFFECT_AND_MEANS.T
            notes.append(
                Note(f"The outcome is {own[0]:g} in every {name} row, so POM{arm} shows no error.")
            )
    return replace(estimates, values=values, covariance=covariance), notes
