"""What the estimators on a fitted logit or probit score share: options, trimming and records."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from isoate._checks.support import outside_support, overlap_findings, trim_findings
from isoate._data.sample import DesignMatrix, EstimationData, Outcome, Sample
from isoate._inference.covariance import Influence
from isoate._inference.metadata import FitMetadata, known
from isoate._inference.units import Assignment
from isoate._matching.options import Limits, check_trim
from isoate._matching.trimming import outside_limits
from isoate._records.rows import FitArrays, OutcomeArrays
from isoate._records.score_rule import LINKS, ScoreRule, design_with_dummies
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding
from isoate._util.options import check_choice
from isoate._weighting.logit import Score
from isoate._weighting.method import Options
from isoate._weighting.weighting import MeansFit, Weighting
from isoate.exceptions import OptionError, OverlapError


@dataclass(frozen=True)
class RowWeights:
    """The weights of a method without blocks.

    ``target`` is each row's weight in the target population, scaled to mean 1, without the sampling
    weights. ``kept`` marks the rows that passed ``trim``, and ``lost`` lists those that then found
    no match. ``is_bounded`` says that a caliper or radius bounds the distance to each match, so
    that common support needs no check.
    """

    scores: Floats
    weights: Floats
    target: Floats
    kept: Flags
    lost: Ints | None = None
    is_bounded: bool = False


def link_rule(design: DesignMatrix, kept: Ints | None, score: Score) -> ScoreRule:
    """Express a fitted score in the design's own units."""
    slopes = score.coefficients[1:] @ design.basis.transform
    intercept = score.coefficients[0]
    return ScoreRule(design.basis.center, slopes, float(intercept), score.link, kept=kept)


class ScoreWeighting(Weighting):
    """A method without blocks. A subclass finds its weights, and then calls ``_record``."""

    def __init__(self, sample: Sample, estimand: str, trim: Limits) -> None:
        self.sample = sample
        self._estimand = estimand
        self._trim = trim
        self.design, self._columns_kept = design_with_dummies(sample)
        self.data = EstimationData.of(sample, self.design)

    def _record(
        self,
        title: str,
        settings: dict[str, Any],
        found: RowWeights,
        score: Score | None,
        remarks: list[Finding],
        rematch: Callable[[EstimationData], Any],
    ) -> None:
        sample = self.sample
        estimand = self._estimand
        self._found = found
        unmatched = lost = np.arange(0) if found.lost is None else found.lost
        if not found.is_bounded:
            unmatched = np.union1d(
                lost, outside_support(sample, found.scores, found.kept, estimand)
            )
        rule = link_rule(self.design, self._columns_kept, score) if score else None
        by_row = known(found.scores), known(found.weights), known(self.data.weigh(found.target))
        arrays = FitArrays(sample, *by_row, unmatched, rule)
        trimmed = int((~found.kept).sum()) + len(lost)
        metadata = FitMetadata.of(
            sample, title, estimand, settings, unmatched=len(unmatched), trimmed=trimmed
        )
        remarks = trim_findings(sample, found.scores, found.kept, estimand, self._trim) + remarks
        super().__init__(self.design, self.data, metadata, arrays, rematch, remarks)

    def check_overlap(self) -> list[Finding]:
        """Add the checks of the scores' overlap."""
        findings = overlap_findings(self.arrays, self._found.kept, self._estimand)
        return findings + super().check_overlap()

    def _means_fit(
        self,
        outcome: Outcome,
        means: Floats,
        terms: dict[str, Floats],
        redo: Callable[[Any], Floats],
        leverage_correction: Floats | float = 0.0,
    ) -> MeansFit:
        """Record two means, whose influence values are the sum of the ``terms``, if any.

        ``redo`` turns what ``rematch`` returns for a bootstrap draw into that draw's two means.
        """
        data = self.data
        weights = self._found.weights
        influence = None
        if terms:
            values = data.weigh(np.sum(list(terms.values()), axis=0))
            added = data.arms() * leverage_correction
            influence = Influence(
                lambda chunk: (values[:, chunk], added[:, chunk]),
                lambda: data.arms() * weights,
                Assignment.of(data),
                from_score=lambda: data.weigh(terms["estimation"]),
            )
        of_effect = {name: each[1] - each[0] for name, each in terms.items()}
        arrays = OutcomeArrays(outcome.values, known(of_effect), known(weights))
        return MeansFit(self, outcome, self.statistic(means, influence, redo), arrays)


def kept_rows(data: EstimationData, scores: Floats, estimand: str, trim: Limits) -> Flags:
    """Mark the rows that ``trim`` keeps. The others get no weight, and are not used as matches."""
    if trim is None:
        return np.ones(len(scores), dtype=bool)
    kept = ~outside_limits(scores, data.weigh(np.ones(len(scores))), estimand, trim)
    controls, treated = np.bincount(data.treated[kept], minlength=2)
    if min(controls, treated) < 2:
        raise OverlapError(
            f"trim must leave 2 rows of each arm; it leaves {treated:,} treated and {controls:,} "
            "control rows. Widen the limits."
        )
    return kept


def check_shared(options: Options) -> None:
    """Check the options that all five estimators have."""
    options["link"] = check_choice("link", options["link"], LINKS)
    options["trim"] = check_trim(options["trim"])


def refuse_exact(estimator: str, options: Options) -> None:
    """Refuse exact strata for an estimator that weights."""
    if options["exact"] is not None:
        raise OptionError(
            f"{estimator} cannot honour exact: it weights rows, and forms no matched sets to keep "
            "within a stratum. Add the columns to the covariates, or use IsotonicMatching, "
            "Stratification, NearestNeighborMatching or RadiusMatching."
        )
