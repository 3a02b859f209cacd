"""Estimate one cohort's contrasts: by matching, or with no covariates as differences in means."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from isoate._calibration.tuning import LEAST_DF
from isoate._checks.overlap import NARROWING, far_from_controls_findings, one_arm_level_notes
from isoate._data.build import build_sample, read_weights
from isoate._data.formula.coding import TermCovariates
from isoate._data.sample import DesignMatrix, Outcome, Rows, Sample, Units, private_levels
from isoate._data.variables import ExactStrata
from isoate._designs.panel.design import Contrast, GroupTime, PanelDesign, Role
from isoate._inference.covariance import Influence, stacked_biases
from isoate._inference.few_events import FEW
from isoate._inference.options import FitOptions
from isoate._inference.statistic import Statistic
from isoate._inference.units import Assignment, cluster_shares
from isoate._matching.options import MatchOptions, may_trim
from isoate._records.rows import FitArrays
from isoate._util.arrays import Floats, Ints, effective_size
from isoate._util.findings import Finding
from isoate._weighting.default import isotonic_weighting
from isoate._weighting.means import means_part
from isoate._weighting.method import Method
from isoate._weighting.population import Population
from isoate._weighting.weighting import Weighting
from isoate.exceptions import OverlapError, OverlapWarning, SmallSampleWarning

_FEWEST_TO_REMATCH = 15  # with fewer sampling units, a resample too often has under two in an arm
_ROUNDING = 1e-9
_ONE_BLOCK = MatchOptions("att", flexible=True, one_block=True)
_REMEDIES = dict.fromkeys(NARROWING, "Keep the units that are more alike, with subset=.")


@dataclass(frozen=True)
class Estimated:
    """One contrast's estimate, with its ``method`` and diagnostics.

    ``sizes`` are the effective numbers of sampling units, of the controls and of the treated.
    """

    statistic: Statistic
    method: str
    sizes: Floats
    effective_controls: float
    unmatched: int = 0
    arrays: FitArrays | None = None

    @property
    def weights(self) -> Floats:
        """Each unit's weight. In each arm they sum to the number of treated units."""
        influence = self.statistic.influence
        assert influence is not None
        weights = influence.weights().sum(axis=0)
        treated = influence.assignment.treated
        return weights * treated.sum() / weights[treated].sum()


class CohortFit:
    """Estimates one cohort's contrasts, reusing the match while the rows stay the same."""

    def __init__(self, design: PanelDesign, method: Method, options: FitOptions) -> None:
        self._refuses_no_overlap = method.options["no_overlap"] == "raise"
        self._may_trim = may_trim(method.options)
        self._design = design
        self._method = method
        self._options = options
        self._last: dict[int, tuple[tuple[bytes, bytes], Weighting]] = {}
        self.findings: list[Finding] = []
        self.private_levels: set[str] = set()
        inputs = design.inputs
        assert isinstance(inputs.covariates, TermCovariates)
        self._has_columns = bool(inputs.covariates.coder.terms or inputs.exact or inputs.adjusters)

    def estimate(self, contrast: Contrast, slot: int, checks_bias: bool) -> Estimated | None:
        """Estimate contrast number ``slot`` of a cell.

        Return None if there are under two comparison clusters, or no exact stratum has both arms.
        """
        units = self._design.units_of(contrast.units)
        arms = np.array([~contrast.treated, contrast.treated]) * self._weights(contrast)
        counts, sizes = _sampling_units(arms, units)
        if counts[0] < 2 and not contrast.role.in_cohort:
            return None
        if not self._has_columns:
            return self._difference_in_means(contrast, sizes)
        if not self._shares_a_stratum(contrast):
            return None
        weighting = self._weighting(contrast, slot)
        return self._matched(contrast, weighting, sizes, counts.min(), checks_bias)

    def _weights(self, contrast: Contrast) -> Floats:
        column = self._design.inputs.columns.get("weights")
        weights = read_weights(column.take(contrast.rows)) if column else None
        return np.ones(len(contrast.rows)) if weights is None else weights

    def _sample(self, contrast: Contrast) -> Sample:
        """Build the contrast's sample, with weights for attrition if any units drop out."""
        sample = self._coded(contrast)
        everyone = contrast.population
        if everyone:
            population = Population(self._coded(everyone))
            is_seen = ~np.isnan(everyone.outcome)
            population.without_outcomes(is_seen, everyone.treated * 1, [self._design.outcome_name])
            sample = population.weighted(sample)
        self.private_levels.update(private_levels(sample))
        self._note(*sample.notes, *one_arm_level_notes(sample, "att", not self._may_trim))
        return replace(sample, design=_with_ridge(sample.design), notes=())

    def _coded(self, contrast: Contrast) -> Sample:
        design = self._design
        sample = build_sample(design.inputs, contrast.rows, treated=contrast.treated)
        rows = Rows(design.panel.labels, contrast.units)
        return replace(sample, rows=rows, units=design.units_of(contrast.units), noun=design.noun)

    def _weighting(self, contrast: Contrast, slot: int) -> Weighting:
        key = contrast.rows.tobytes(), (contrast.population or contrast).rows.tobytes()
        if slot not in self._last or self._last[slot][0] != key:
            self._last[slot] = key, self._match(self._sample(contrast))
        return self._last[slot][1]

    def _match(self, sample: Sample) -> Weighting:
        try:
            found = self._method(sample, self._options.progress)
        except OverlapError as error:
            if self._refuses_no_overlap:
                raise
            found = isotonic_weighting(sample, _ONE_BLOCK, self._options.progress)
            cause = "No match was found, so the correction alone adjusts for the covariates."
            # A handful of units can be separated from the rest by chance, so then only note it.
            kind = OverlapWarning if sample.smaller_arm >= FEW else None
            self._note(Finding(f"{cause} {error}" if kind else cause, kind, anonymous=cause))
        self._note(*found.findings(self._options.checks))
        if sample.n_treated < FEW and self._options.checks:
            self._note(*far_from_controls_findings(found.data))
        return found

    def _matched(
        self,
        contrast: Contrast,
        weighting: Weighting,
        sizes: Floats,
        n_clusters: int,
        checks_bias: bool,
    ) -> Estimated:
        outcome = Outcome(self._design.outcome_name, contrast.outcome)
        weighting = weighting.calibrated([outcome], self._options.progress)
        fit = weighting.fit_means(outcome)
        arrays = weighting.arrays
        if checks_bias and self._options.checks:
            self._note(*means_part(fit, self._options, name="effect in its last period").findings)
        # Keep the influence on the difference only. The full fit is too large to keep for every
        # cell.
        terms, corrections = np.diff(fit.influence.terms(slice(None)), axis=1)
        biases = np.diff(stacked_biases([fit.influence]), axis=0)
        weights = fit.influence.weights().sum(axis=0)
        influence = Influence.of_effects(terms, corrections, weights, fit.influence.assignment)
        effect = np.diff(fit.means)
        # A pre-period change that is among the covariates has an effect of exactly zero. Remove the
        # rounding error, whose t statistic would be arbitrary.
        if max(abs(effect[0]), np.abs(terms).max()) < _ROUNDING * np.abs(contrast.outcome).max():
            for each in (effect, terms, corrections, biases):
                each[:] = 0.0
        refit = None
        if self._options.n_boot and n_clusters >= _FEWEST_TO_REMATCH:
            refit = fit.statistic.refit
            assert refit is not None
            refit = refit._replace(statistic=partial(_effect, refit.statistic))
        # `replace` keeps the key of the match, so cells that share one have correlated biases.
        influence = replace(influence, biases=biases)
        statistic = replace(fit.statistic, values=effect, influence=influence, refit=refit)
        effective = effective_size(arrays.weights()[~contrast.treated])
        return Estimated(statistic, "matching", sizes, effective, len(arrays.unmatched), arrays)

    def _difference_in_means(self, contrast: Contrast, sizes: Floats) -> Estimated:
        """Estimate without covariates, with Callaway and Sant'Anna's (2021) influence values."""
        treated = contrast.treated
        sampled = self._weights(contrast)
        is_weighted = "weights" in self._design.inputs.columns
        shares = sampled / np.bincount(treated, sampled).take(treated)
        outcome = contrast.outcome - contrast.outcome.mean()
        means = np.bincount(treated, shares * outcome)
        terms = np.where(treated, 1, -1) * len(shares) * shares * (outcome - means.take(treated))
        none = np.broadcast_to(0.0, (1, len(terms)))
        influence = Influence.of_effects(
            terms[None], none, shares, Assignment(treated, None, sampled if is_weighted else None)
        )
        rows = Rows(self._design.panel.labels, contrast.units)
        units = Units(len(contrast.units))  # `Stack` numbers those of all the contrasts at once
        statistic = Statistic(np.diff(means), rows, units, influence)
        return Estimated(statistic, "means", sizes, effective_size(shares[~treated]))

    def _shares_a_stratum(self, contrast: Contrast) -> bool:
        """Tell whether some exact stratum has both arms."""
        exact = self._design.inputs.exact
        if not exact:
            return True
        strata = ExactStrata.of("exact", [each.take(contrast.rows) for each in exact]).of_row
        return bool(np.isin(strata[contrast.treated], strata[~contrast.treated]).any())

    def _note(self, *findings: Finding) -> None:
        # The panel has its own check of small cohorts, which looks at all of them together.
        others = (each for each in findings if each.kind is not SmallSampleWarning)
        self.findings += (each.with_remedy_from(_REMEDIES) for each in others)


def _with_ridge(design: DesignMatrix) -> DesignMatrix:
    """Whiten by R + ridge I, with R the correlations, when units barely outnumber columns.

    Exact whitening of k columns makes k + 1 units equidistant, so that none is a better match than
    another. The ridge falls from 1 to 0 as the residual degrees of freedom rise to `LEAST_DF`.
    """
    n_columns, n_units = design.columns.shape
    ridge = min(1 - (n_units - n_columns - 2) / LEAST_DF, 1.0)
    if ridge <= 0 or not n_columns:
        return design
    root = np.linalg.cholesky(np.corrcoef(design.columns) + ridge * np.eye(n_columns))
    transform = np.linalg.inv(root) / design.basis.spread
    return replace(design, basis=replace(design.basis, transform=transform))


def _in_own_arm(weights: Callable[[], Floats], role: Role) -> Floats:
    """Assign the control group's weights to the cohort's arm or the comparison arm.

    The earlier period's groups get zero, since their clusters are counted in the later period.
    """
    return np.outer([not role.in_cohort, role.in_cohort], weights()[0]) * (not role.is_earlier)


def _effect(means: Callable[[Any], Floats], draw: Any) -> Floats:
    return np.diff(means(draw))


def _sampling_units(arms: Floats, units: Units) -> tuple[Ints, Floats]:
    """Return each arm's number of sampling units, and their effective number."""
    shares = [arms] if units.of_row is None else [cluster_shares(arms, way) for way in units.ways]
    counts = np.min([np.count_nonzero(each, axis=1) for each in shares], axis=0)
    return counts, np.min([list(map(effective_size, each)) for each in shares], axis=0)


@dataclass(frozen=True)
class CellEffect:
    """ATT(g, t): a ``cell``, with one entry of ``estimated`` for each of its contrasts."""

    cohort: int
    cell: GroupTime
    estimated: list[Estimated]
    event_time: int

    @property
    def compared(self) -> Estimated:
        """The contrast against comparison units in the same period and subgroup."""
        return self.estimated[-1]

    @property
    def statistics(self) -> list[Statistic]:
        """The contrasts' statistics, with weights set for the small-sample correction.

        Where a cell has several contrasts they share the treated group, which must count only once.
        """
        statistics = []
        for contrast, each in zip(self.cell.contrasts, self.estimated, strict=True):
            assert each.statistic.influence is not None
            influence = replace(each.statistic.influence, cohort=self.cohort)
            if contrast.role != Role():
                weights = partial(_in_own_arm, influence.weights, contrast.role)
                sampled = influence.assignment.weights
                sizes = ~contrast.treated * (1.0 if sampled is None else sampled)
                assignment = influence.assignment._replace(weights=sizes)
                influence = replace(influence, weights=weights, assignment=assignment)
            statistics.append(replace(each.statistic, influence=influence))
        return statistics
