"""What ``flexible=True`` makes of any method's weights, before an outcome is seen.

1. A method weights the rows: the paper's match, a logit, or pairs. That is ``uncorrected``.
2. `BalancedWeighting` searches for the score's terms, and judges the overlap on them too. Its own
   weights are tilted towards balance, and are what a match shows.
3. For each question, `CalibratedWeighting` tilts the method's weights towards the predicted
   outcomes as well. Every estimate is a plain statistic of those.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from isoate._calibration.terms import by_importance, term_codes
from isoate._checks.overlap import NARROW
from isoate._checks.searched_score import SearchedOverlap
from isoate._data.sample import Outcome, Sample
from isoate._matching.options import MatchOptions
from isoate._util.arrays import Floats
from isoate._util.findings import Finding
from isoate._weighting.calibrated import CalibratedWeighting
from isoate._weighting.covariate_balance import balancing_tilt
from isoate._weighting.isotonic import IsotonicWeighting
from isoate._weighting.weighting import Weighting, tilted_draw


def isotonic_weighting(
    sample: Sample, options: MatchOptions, progress: bool | None = None
) -> Weighting:
    """Match a sample, with the correction unless the options turn it off."""
    if not _has_predictors(sample):  # then only given terms can be adjusted for
        adjust = sample.adjusters is not None
        options = replace(options, boundary="paper", adjust=adjust)
    paper = IsotonicWeighting(sample, replace(options, flexible=False))
    return corrected(paper, options.flexible, progress, may_refuse=not options.one_block)


def corrected(
    method: Weighting, flexible: bool, progress: bool | None, may_refuse: bool = True
) -> Weighting:
    """Return a method's weights with the correction, if it is wanted and there are covariates."""
    if not (flexible and _has_predictors(method.sample)):
        return method
    return BalancedWeighting(method, progress, may_refuse)


def _has_predictors(sample: Sample) -> bool:
    return bool(sample.design.names) or sample.score is not None


class BalancedWeighting(Weighting):
    """A method's weights, tilted towards balance. It ``may_refuse`` a treatment that is fixed."""

    bias_remedy = NARROW

    def __init__(self, method: Weighting, progress: bool | None, may_refuse: bool) -> None:
        sample = method.sample
        self.uncorrected = method
        self._base = base = method.before_calibration()

        score = method.search().score(progress)
        ranked = by_importance(score.terms, sample.variables, method.data, method.data.treated)
        score_terms = term_codes(ranked, sample.variables)
        self._overlap = SearchedOverlap(sample, score, base.arrays.target)
        if may_refuse:
            self._overlap.refuse_if_fixed()

        start = base.starting_weights
        self._tilt = cache(lambda: balancing_tilt(sample, base.metadata.estimand, start(), score))
        options = base.arrays.options
        arrays = replace(
            base.arrays,
            weights=cache(lambda: self._tilt()(start())),
            unmatched=np.union1d(base.arrays.unmatched, self._overlap.unmatched),
            options=options and replace(options, flexible=True),
        )
        counts = replace(base.metadata.counts, unmatched=len(arrays.unmatched))
        metadata = replace(base.metadata, counts=counts, flexible=True)
        metadata = metadata.with_settings(adjustment="searched terms")
        metadata = metadata.with_statistics(score_terms=score_terms)
        super().__init__(method.design, method.data, metadata, arrays, method.rematch, base.remarks)
        self.search = method.search
        self.key = method.key

    def before_calibration(self) -> Weighting:
        """Return the method's weights: a calibration is one tilt, and does not build on ours."""
        return self._base

    def calibrated(self, outcomes: Sequence[Outcome], progress: bool | None) -> Weighting:
        """Return the weights that balance these outcomes' predictions too."""
        return CalibratedWeighting(self, self.calibration(outcomes, progress))

    def weights_in_a_draw(self) -> Callable[[Any], Floats]:
        """Tilt a draw's weights with the ridges that the sample chose."""
        return partial(tilted_draw, self._tilt())

    def check_overlap(self) -> list[Finding]:
        """Judge the searched score first, since the method's own remedies do not work on it."""
        return self._overlap.findings() + self._base.overlap_findings()
