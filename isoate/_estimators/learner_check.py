"""Test whether a learner's scores are probabilities, and make them so."""

import numpy as np
from scipy.special import chdtri, logit

from isoate._data.sample import EstimationData, Sample
from isoate._matching.blocks import refuse_separation
from isoate._matching.options import end_sizes
from isoate._paper.blocks import level_scores, score_levels
from isoate._paper.cells import sort_into_cells
from isoate._util.arrays import Floats, ratio
from isoate._util.findings import Finding
from isoate.exceptions import SpecificationWarning

_BINS = 5
_LEVEL = 0.001
# In a large sample every learner is off by more than chance, so the gap must be wide too.
_LOG_ODDS_GAP = 0.35


def calibrated(data: EstimationData, scores: Floats) -> Floats:
    """Return the UC-isotonic fit of the treatment on some scores."""
    cells = sort_into_cells(data, scores)
    refuse_separation(data, cells)
    borders = score_levels(data, cells, end_sizes("paper", data)[1])
    return cells.spread(borders, level_scores(cells, borders))


def calibration_findings(sample: Sample, data: EstimationData, scores: Floats) -> list[Finding]:
    """Warn if, within fifths of the score, its mean is far from the treated share."""
    edges = np.quantile(scores, np.arange(1, _BINS) / _BINS)
    bins = np.unique(edges.searchsorted(scores) + (scores >= edges[-1]), return_inverse=True)[1]
    size = bins.max() + 1
    weight, expected, seen = (data.totals(bins, size, x) for x in (None, scores, data.treated))
    units = np.arange(len(bins)) if sample.clusters is None else sample.clusters
    treatment_residuals = np.bincount(
        units * size + bins, data.weigh(data.treated - scores), (units.max() + 1) * size
    )
    # The observed variance allows for clusters, and the expected one for a bin with no events.
    variance = np.maximum(
        (treatment_residuals.reshape(-1, size) ** 2).sum(axis=0),
        data.totals(bins, size, data.weigh(scores * (1 - scores))),
    )
    gaps = np.abs(logit((seen + 0.5) / (weight + 1)) - logit((expected + 0.5) / (weight + 1)))
    is_chance = ratio((seen - expected) ** 2, variance).sum() < chdtri(size, _LEVEL)
    if is_chance or np.average(gaps, weights=weight) < _LOG_ODDS_GAP:
        return []
    worst = (gaps * weight).argmax()
    text = (
        "The scores of propensity_learner are not calibrated: among rows where they average "
        f"{expected[worst] / weight[worst]:.3f}, the treated share is "
        f"{seen[worst] / weight[worst]:.3f}. That biases the effect unless the outcome model is "
        "right."
    )
    return [
        Finding(text, SpecificationWarning, "Pass calibrate=True.", code="scores_not_calibrated")
    ]
