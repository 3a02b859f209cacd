"""The analytic variance of a match: the paper's m, M and A, and our small-sample terms."""

from functools import cache

import numpy as np

from isoate._data.sample import Sample, Units
from isoate._inference.covariance import Influence, standard_errors, unit_covariance
from isoate._inference.units import Assignment
from isoate._matching.adjustment import AdjustedFit
from isoate._matching.clusters import corrections_in_strata
from isoate._matching.leverage import leverage_correction
from isoate._paper.estimate import BlockFit
from isoate._paper.index_term import WithinBlockCovariates, index_term
from isoate._paper.slope import score_slopes
from isoate._paper.weights import BlockWeights
from isoate._util.arrays import Floats

_ALL = slice(None)


def paper_fit(match: BlockWeights, outcome: Floats, adjust: bool) -> BlockFit:
    """Estimate both means as the paper does, or with a regression within blocks."""
    fit = AdjustedFit(match, outcome) if adjust else BlockFit(match, outcome)
    fit.index_term = index_term(match, fit.residuals)
    return fit


def influence_of(match: BlockWeights, fit: BlockFit, units: Units) -> Influence:
    """Give each row's v(m + M + A), where v is its sampling weight, and its leverage correction."""
    data = match.data
    by_row = cache(lambda: leverage_correction(fit))
    by_cluster = None
    if data.exact is not None and units.of_row is not None:
        by_cluster = corrections_in_strata(match, fit.residuals, units.of_row)

    def terms(chunk: slice) -> tuple[Floats, Floats]:
        values = fit.with_known_index(chunk)
        values += fit.from_estimated_index(chunk)
        corrections = by_row()(chunk)
        if by_cluster:
            is_kept, added = (each[..., chunk] for each in by_cluster)
            corrections = np.copysign(np.hypot(corrections * is_kept, added), added)
        return data.weigh(values, chunk), corrections

    return Influence(
        terms,
        lambda: data.arms() * match.weights,
        Assignment.of(data),
        from_score=lambda: data.weigh(fit.from_estimated_index(slice(None))),
    )


def index_errors(sample: Sample, match: BlockWeights, slopes: Floats) -> Floats:
    """Return standard errors of alpha from its influence J^+ R (W - p); NaN if not identified."""
    width = len(slopes)
    data = match.data
    if width == 1:
        return np.zeros(1)
    if np.count_nonzero(match.weight.all(axis=1)) < 2:
        return np.full(width, np.nan)
    transform = sample.design.basis.transform
    direction = np.linalg.solve(transform.T, slopes)
    within_blocks = WithinBlockCovariates(match, direction)
    if within_blocks.axes.shape[1] < width - 1:
        return np.full(width, np.nan)

    inverse_jacobian = within_blocks.inverse_jacobian(
        score_slopes(match, direction @ within_blocks.block_means)
    )
    length = np.linalg.norm(slopes)
    normalising = (np.eye(width) - np.outer(slopes, slopes) / length**2) / length
    mapping = normalising @ transform.T @ inverse_jacobian
    influence = data.weigh(within_blocks.index_term_for(mapping)(slice(None)))
    covariance = unit_covariance(influence, data.weigh(np.ones((1, data.n_rows))), sample.units)
    return np.sqrt(np.diag(covariance)) / data.n_rows


def variance_components(
    match: BlockWeights, fit: BlockFit, terms: dict[str, Floats], units: Units
) -> dict[str, float]:
    """Split the effect's analytic variance."""
    data = match.data
    rows = np.array([np.diff(fit.with_known_index(_ALL), axis=0)[0], terms["A"], terms["m"]])
    squares = unit_covariance(data.weigh(rows), data.arms() * match.weights, units) / data.n_rows**2
    small = 0.0
    if units.strata is None:  # a survey's variance has its own factor n / (n - 1)
        error = standard_errors(influence_of(match, fit, units), units, np.array([[-1.0, 1.0]]))
        small = error[0] ** 2 - squares[:2, :2].sum()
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
