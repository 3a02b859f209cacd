"""The effect's influence terms and its variance, in the paper's pieces."""

import numpy as np

from isoate._data.sample import Outcome, Units
from isoate._inference.estimate_set import unit_covariance
from isoate._means.paper import BlockFit
from isoate._util.arrays import Floats
from isoate._weights.blocks import BlockWeights

_ALL = slice(None)


def influence_terms(match: BlockWeights, fit: BlockFit, outcome: Outcome) -> dict[str, Floats]:
    """Return m, M and A, without sampling weights.

    m is the influence of weighting by a known score, and M what estimating the blocks' scores adds:
    M = T (mu_1 - mu_0) - (2W - 1) kappa mu_W. Both grow with the outcome's level and cancel, so m
    is found as (m + M) - M, which keeps their sum exact.
    """
    combined = np.diff(fit.known_index(_ALL), axis=0)[0]
    means = fit.block_means
    signed = match.multiplier * [-1.0, 1.0] * (means + outcome.level)
    from_score = match.per_row(match.target * np.diff(means, axis=1) - signed)
    from_index = np.diff(fit.estimated_index(_ALL), axis=0)[0]
    return {"m": combined - from_score, "M": from_score, "A": from_index}


def variance_components(
    match: BlockWeights, fit: BlockFit, terms: dict[str, Floats], units: Units
) -> dict[str, float]:
    """Split the effect's analytic variance."""
    data = match.data
    rows = np.array([np.diff(fit.known_index(_ALL), axis=0)[0], terms["A"], terms["m"]])
    squares = unit_covariance(data.weigh(rows), data.arms() * match.weights, units) / data.n_rows**2
    small = np.sum(np.diff(fit.leverage_correction(_ALL), axis=0) ** 2) / data.n_rows**2
    small *= units.strata is None
    components = {
        "(m+M)^2": squares[0, 0],
        "A^2": squares[1, 1],
        "2(m+M)A": 2 * squares[0, 1],
        "small-sample": small,
        "total": squares[:2, :2].sum() + small,
        "m^2": squares[2, 2],
        "M^2": squares[0, 0] - 2 * squares[0, 2] + squares[2, 2],
        "2mM": 2 * (squares[0, 2] - squares[2, 2]),
    }
    return {name: float(value) for name, value in components.items()}


def with_correction(components: dict[str, float], variance: float) -> dict[str, float]:
    """Add the piece that takes the paper's variance to that of the corrected estimate."""
    pieces = list(components.items())
    total = list(components).index("total")
    pieces[total] = "total", variance
    pieces.insert(total, ("correction", variance - components["total"]))
    return dict(pieces)
