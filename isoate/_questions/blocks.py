"""Record a match in blocks, and an outcome's fit on it."""

from dataclasses import replace
from functools import cache

import numpy as np

from isoate._data.sample import Outcome
from isoate._means import pipeline
from isoate._means.components import influence_terms, variance_components
from isoate._means.correction import SearchedFit
from isoate._means.record import FitArrays, FitMetadata
from isoate._questions.review import Analysis
from isoate._util.arrays import Floats, ratio
from isoate._util.findings import Finding
from isoate._util.lazy import Lazy
from isoate._weights.blocks import BlockWeights


def block_counts(match: BlockWeights) -> dict[str, int]:
    """Count the blocks, and the rows that lack a counterpart or have left the target."""
    trimmed = np.count_nonzero(match.per_row(match.trimmed[:, None])) if match.trimmed.any() else 0
    return {"blocks": len(match.weight), "unmatched": len(match.unmatched), "trimmed": int(trimmed)}


def block_arrays(match: BlockWeights) -> Lazy:
    """Give what a match says of each row and block."""
    return Lazy(
        propensity=lambda: match.per_row(match.score[:, None]),
        weights=lambda: match.weights,
        target=lambda: match.row_targets,
        block=lambda: match.block_arms >> 1,
        block_shares=match.shares,
    )


def block_analysis(
    metadata: FitMetadata,
    matched: FitArrays,
    findings: list[Finding],
    match: BlockWeights,
    fit: pipeline.OutcomeFit,
    outcome: Outcome,
) -> Analysis:
    """Add an outcome's fit to the record of its match."""
    terms = cache(lambda: influence_terms(match, fit, outcome))
    matched = matched.with_arrays(
        outcome=outcome.values,
        implied=fit.implied_weights,
        terms=terms,
        residual=lambda: fit.residuals,
        block_means=lambda: (
            _fitted_means(match, fit) if isinstance(fit, SearchedFit) else fit.block_means
        ),
    )
    if isinstance(fit, SearchedFit):
        matched = matched.with_arrays(model_residual=lambda: fit.residuals)
    metadata = replace(metadata, outcome=outcome.name).with_figures(
        components=lambda: variance_components(match, fit, terms(), matched.sample.units)
    )
    return Analysis(metadata, matched, fit.means, pipeline.influence(match, fit), findings)


def _fitted_means(match: BlockWeights, fit: SearchedFit) -> Floats:
    """Return each side's corrected mean: its block's fitted mean, and its own mean residual."""
    mass = match.weight * match.target
    fitted = np.transpose([(match.means(each) * mass).sum(axis=1) for each in fit.fitted])
    means = ratio(fitted, mass.sum(axis=1, keepdims=True)) + match.means(fit.residuals)
    return means + (fit.means - match.shares @ means)
