"""Estimate one cohort's contrasts: by matching, or where it is too small, by a regression."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from isoate._checks.balance import balance_table
from isoate._checks.overlap import NARROW, OTHER_ESTIMAND, one_arm_level_notes
from isoate._data.build import build_sample, read_weights
from isoate._data.formula.coding import TermCovariates
from isoate._data.sample import Outcome, Rows, Sample, Units, private_levels
from isoate._data.variables import ExactStrata
from isoate._inference.bootstrap import FitOptions
from isoate._inference.covariance import Influence, cluster_shares, stacked_biases, standard_errors
from isoate._inference.driver import Part
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import FEW
from isoate._inference.metadata import Deferred, FitMetadata
from isoate._methods.weighting import EFFECT_AND_MEANS, MeansFit, Weighting, means_part
from isoate._questions.panel.design import Contrast, PanelDesign
from isoate._questions.panel.few_units import borrowed_noise, imputed_effect
from isoate._questions.study import Method
from isoate._records.rows import design_with_dummies
from isoate._util.arrays import Floats, Ints, effective_size
from isoate._util.findings import Finding, counted
from isoate.exceptions import OverlapError, OverlapWarning, SpecificationWarning

# Under this many, an arm's blocks say little, and a draw too often leaves it under two units.
FEWEST_TO_MATCH = 15
_CONTROLS_FOR_A_COLUMN = 3
_FAR = 0.005  # the share of normal controls that would lie further out than the treated's mean
_REMEDIES = dict.fromkeys(
    [NARROW, *OTHER_ESTIMAND.values()],
    "Keep the units that are more alike, with subset=.",
)


@dataclass(frozen=True)
class Estimated:
    """A contrast's effect, how it was found, and its arms' effective numbers of sampling units.

    ``borrowed`` lists places, and terms whose squares are the variance that its residuals miss.
    """

    part: Part
    method: str
    sizes: Floats
    effective_controls: float
    unmatched: int = 0
    balance: Deferred[pd.DataFrame] | None = None
    borrowed: tuple[Ints, Floats] | None = None


class CohortFit:
    """Estimates contrasts, and gathers their ``findings``. Those on the same rows share a match."""

    def __init__(
        self,
        design: PanelDesign,
        method: Method,
        options: FitOptions,
        refuses_no_overlap: bool,
        metadata: FitMetadata,
    ) -> None:
        self._metadata = metadata
        self._refuses_no_overlap = refuses_no_overlap
        self._design = design
        self._method = method
        self._options = options
        self._last: dict[int, tuple[Ints, Weighting | OverlapError]] = {}
        self.findings: list[Finding] = []
        self.private_levels: set[str] = set()
        inputs = design.inputs
        assert isinstance(inputs.covariates, TermCovariates)
        self._has_columns = bool(inputs.covariates.coder.terms or inputs.exact or inputs.adjusters)

    def estimate(self, contrast: Contrast, slot: int, checks_bias: bool) -> Estimated | None:
        """Estimate a cell's ``slot``-th contrast; None if the controls are one sampling unit."""
        units = self._design.units_of(contrast.units)
        arms = np.array([~contrast.treated, contrast.treated]) * self._weights(contrast)
        counts, sizes = _sampling_units(arms, units)
        # In repeated cross-sections, the first contrast is within the cohort.
        if counts[0] < 2 and (self._design.panel.follows_units or slot > 0):
            return None
        smaller_arm = np.count_nonzero(arms, axis=1).min()
        if self._has_columns and smaller_arm >= FEWEST_TO_MATCH and counts.min() > 1:
            weighting = self._weighting(contrast, slot, units)
            if isinstance(weighting, Weighting):
                return self._matched(contrast, weighting, sizes, counts.min(), checks_bias)
        return self._imputed(contrast)

    def _weights(self, contrast: Contrast) -> Floats:
        column = self._design.inputs.columns.get("weights")
        weights = read_weights(column.take(contrast.rows)) if column else None
        return np.ones(len(contrast.rows)) if weights is None else weights

    def _sample(self, contrast: Contrast) -> Sample:
        sample = build_sample(self._design.inputs, contrast.rows, treated=contrast.treated)
        sample = replace(sample, noun=self._design.noun)
        self.private_levels.update(private_levels(sample))
        self._note(*sample.notes, *one_arm_level_notes(sample, "att"))
        return replace(sample, rows=Rows(self._design.panel.labels, contrast.units), notes=())

    def _weighting(self, contrast: Contrast, slot: int, units: Units) -> Weighting | OverlapError:
        if slot not in self._last or not np.array_equal(self._last[slot][0], contrast.rows):
            found: Weighting | OverlapError
            try:
                sample = replace(self._sample(contrast), units=units)
                found = self._method(sample, self._options.progress)
                self._note(*found.findings(self._options.checks))
            except OverlapError as error:
                found = error
                if self._refuses_no_overlap:
                    raise
                cause = "No match was found, so a regression extrapolates in its place."
                self._note(Finding(f"{cause} {error}", OverlapWarning, anonymous=cause))
            self._last[slot] = contrast.rows, found
        return self._last[slot][1]

    def _matched(
        self,
        contrast: Contrast,
        weighting: Weighting,
        sizes: Floats,
        n_clusters: int,
        checks_bias: bool,
    ) -> Estimated:
        outcome = Outcome(self._design.outcome_name, contrast.outcome)
        fit = weighting.fit_means(outcome, self._options)
        arrays = weighting.arrays
        if checks_bias and self._options.checks:
            self._note(*self._review(weighting, outcome, fit))
        # Only the effect's terms are kept, since a panel has many fits and each holds far more.
        terms, corrections = np.diff(fit.by_row.terms(slice(None)), axis=1)
        biases = np.diff(stacked_biases([fit.by_row]), axis=0)
        weights = fit.by_row.weights()
        influence = Influence.held(terms, corrections, weights, biases)
        part = self._part(contrast, np.diff(fit.means), influence)
        if self._options.n_boot and n_clusters >= FEWEST_TO_MATCH:
            redo = partial(_effect, fit.redo)
            part = replace(part, data=weighting.data, rematch=weighting.rematch, redo=redo)
        part = replace(part, rows=arrays.sample.rows)  # periods with one match share its biases
        balance = partial(balance_table, arrays.sample, arrays.weights(), "att")
        effective = effective_size(arrays.weights()[~contrast.treated])
        return Estimated(part, "matching", sizes, effective, len(arrays.unmatched), balance)

    def _review(self, weighting: Weighting, outcome: Outcome, fit: MeansFit) -> list[Finding]:
        part = means_part(weighting, outcome, self._options, fit, name="effect in its last period")
        errors = standard_errors(fit.by_row, weighting.sample.units, EFFECT_AND_MEANS)
        assert part.review is not None
        return part.review(part.estimates, errors)[0]

    def _part(self, contrast: Contrast, effect: Floats, influence: Influence) -> Part:
        rows = Rows(self._design.panel.labels, contrast.units)
        labels = [Label("", outcome=self._design.outcome_name)]
        units = Units(len(contrast.units))  # `infer` numbers those of all the contrasts at once
        return Part(effect, rows, units, contrast.treated, self._metadata, labels, influence)

    def _imputed(self, contrast: Contrast) -> Estimated | None:
        contrast, unmatched = self._within_strata(contrast)
        if not contrast.treated.any():
            return None
        columns = np.empty((0, len(contrast.rows)))
        method = "means"
        sample = None
        n_controls = np.count_nonzero(~contrast.treated)
        if self._has_columns and self._varies(contrast):
            sample = self._sample(contrast)
            columns = self._columns(sample)
            method = "regression"
            if n_controls < _CONTROLS_FOR_A_COLUMN * (len(columns) + 1):
                cause = (
                    f"In some period it has too few comparison {self._design.noun}s to adjust for "
                    f"{counted(len(columns), 'column')}, and is compared without them."
                )
                self._note(Finding(cause, SpecificationWarning, "Use fewer covariates."))
                columns = columns[:0]
                method = "means"
        weights = self._weights(contrast)
        units = self._design.units_of(contrast.units)
        found = imputed_effect(contrast.outcome, contrast.treated, weights, columns)
        if len(columns) and special.chdtrc(len(columns), found.distance**2) < _FAR:
            cause = (
                "Its covariates lie far from those of its comparison, so the regression "
                "extrapolates."
            )
            self._note(Finding(cause, OverlapWarning, NARROW))
        arms = np.array([~contrast.treated, contrast.treated]) * weights
        counts, sizes = _sampling_units(arms, units)
        influence = Influence.held(found.influence[None], np.zeros((1, len(weights))), arms)
        borrowed = None
        # A cluster's jackknife factor restores what is missed, unless there is just one.
        is_short = counts[1] == 1 or (units.of_row is None and (counts[1] < FEW or len(columns)))
        if is_short and counts[0] > 1:
            borrowed = self._borrowed(contrast, found.residuals, weights)
        return Estimated(
            self._part(contrast, np.array([found.effect]), influence),
            method,
            sizes,
            effective_size(found.weights[~contrast.treated]),
            unmatched,
            partial(balance_table, sample, found.weights, "att") if sample else None,
            borrowed,
        )

    def _varies(self, contrast: Contrast) -> bool:
        """Tell whether there is a covariate to adjust for, or more than one exact stratum."""
        inputs = self._design.inputs
        assert isinstance(inputs.covariates, TermCovariates)
        columns = [*inputs.covariates.columns.values(), *inputs.exact]
        return bool(inputs.adjusters) or any(
            len(pd.unique(x.take(contrast.rows).values)) > 1 for x in columns
        )

    @staticmethod
    def _columns(sample: Sample) -> Floats:
        designs = [design_with_dummies(sample)[0], *filter(None, [sample.adjusters])]
        return np.vstack([each.basis.whiten(each.columns) for each in designs])

    def _within_strata(self, contrast: Contrast) -> tuple[Contrast, int]:
        """Keep the exact strata that have both arms, and count the treated that are lost."""
        if not (exact := self._design.inputs.exact):
            return contrast, 0
        strata = ExactStrata.of("exact", [each.take(contrast.rows) for each in exact]).of_row
        kept = np.isin(strata, strata[contrast.treated]) & np.isin(
            strata, strata[~contrast.treated]
        )
        if lost := int(np.sum(contrast.treated & ~kept)):
            cause = (
                f"Left out {counted(lost, f'treated {self._design.noun}')} whose exact stratum "
                "has no comparison."
            )
            self._note(Finding(cause, OverlapWarning, "Use coarser strata."))
        units, rows, treated, outcome, sign = contrast
        return Contrast(units[kept], rows[kept], treated[kept], outcome[kept], sign), lost

    def _borrowed(
        self, contrast: Contrast, residuals: Floats, weights: Floats
    ) -> tuple[Ints, Floats]:
        """Place each cluster's term, and each unit's after them."""
        # A cluster's place must not depend on which units a cell holds.
        ways = [each[contrast.units] for each in self._design.clusters] or [contrast.units]
        coarser = min(ways, key=lambda way: len(np.unique(way[contrast.treated])))
        places, clusters = np.unique(coarser, return_inverse=True)
        by_cluster, by_unit = borrowed_noise(residuals, contrast.treated, weights, clusters)
        after = len(self._design.outcome)
        return np.append(places, after + contrast.units), np.append(by_cluster, by_unit)

    def _note(self, *findings: Finding) -> None:
        self.findings += (each.with_remedy_from(_REMEDIES) for each in findings)


def _effect(means: Callable[[Any], Floats], draw: Any) -> Floats:
    return np.diff(means(draw))


def _sampling_units(arms: Floats, units: Units) -> tuple[Ints, Floats]:
    """Return each arm's number of sampling units, and their effective number."""
    shares = [arms] if units.of_row is None else [cluster_shares(arms, way) for way in units.ways]
    counts = np.min([np.count_nonzero(each, axis=1) for each in shares], axis=0)
    return counts, np.min([list(map(effective_size, each)) for each in shares], axis=0)
