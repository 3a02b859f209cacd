"""Test whether a logit or probit fits well enough to weight by."""

import numpy as np

from isoate._checks.bias import USE_DEFAULT, beyond_chance, squared_ranks
from isoate._data.sample import EstimationData, Sample
from isoate._util.arrays import Floats, cross_products, ratio, value_count_up_to_three
from isoate._util.findings import Finding, listed
from isoate._weighting.logit import Score
from isoate.exceptions import SpecificationWarning


def link_findings(
    sample: Sample, data: EstimationData, score: Score, proviso: str = ""
) -> list[Finding]:
    """Warn if a score test finds curvature that the model lacks, in a column or in its index."""
    names = map(repr, sample.design.names)
    candidates = dict(zip(names, sample.design.columns, strict=True))
    if len(candidates) > 1:
        candidates["the score's index"] = score.index
    scores = added_curve_scores(sample, data, score, candidates)
    curved = tuple(beyond_chance(scores))
    if not curved:
        return []
    found = [f"{name} (z = {scores[name]:.1f})" for name in curved]
    text = (
        f"Treatment depends on {listed(found, quote=False)} in a curved way that the "
        f"{score.link} misses, so its weights can bias the effect{proviso}."
    )
    return [Finding(text, SpecificationWarning, USE_DEFAULT, code="curved_link", subject=curved)]


def added_curve_scores(
    sample: Sample, data: EstimationData, score: Score, candidates: dict[str, Floats]
) -> dict[str, float]:
    """Return Rao's score statistic, as a z, for adding each variable's squared centred rank."""
    information = ratio(score.density**2, score.by_arm.prod(axis=0))
    precision = data.weigh(information)
    inverse = np.linalg.pinv(cross_products(score.design, precision), 1e-10, hermitian=True)
    scores = {}
    curve = np.empty(sample.n_rows)
    for name, values in candidates.items():
        if value_count_up_to_three(values) < 3:
            continue
        squared_ranks(values, curve)
        explained = inverse @ (score.design @ (precision * curve)) @ score.design
        added = data.weigh(curve - explained)
        if sample.clusters is None:
            spread = added**2 @ information
        else:
            spread = np.sum(np.bincount(sample.clusters, added * score.residuals) ** 2)
        if spread > 1e-14 * sample.n_rows:  # else the model already holds this curve
            scores[name] = float(added @ score.residuals / np.sqrt(spread))
    return scores
