"""Find what the score misses or leaves unequal, and whether that moves the estimate."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from isoate._data.sample import DesignMatrix, Outcome, Sample
from isoate._inference.estimate_set import unit_covariance
from isoate._means.correction import CorrectedFit, outcome_designs
from isoate._means.record import FitArrays
from isoate._means.regression import Regression
from isoate._util.arrays import LARGE, Floats, Ints, chunks, ratio, value_count_up_to_three
from isoate._util.findings import Finding, listed
from isoate._weights.blocks import BlockWeights
from isoate._weights.data import EstimationData
from isoate._weights.options import ESTIMANDS
from isoate._weights.search.find import TermSearch
from isoate.exceptions import BalanceWarning, SpecificationWarning

USE_FLEXIBLE = (
    "Use IsotonicMatching or match() with flexible=True, which finds such terms and balances them."
)
USE_EXACT = "Cut the leading one into five bands with pd.qcut(), and match within them with exact=."
BIAS_LIMIT = 0.75  # standard errors; a 95% interval with this bias misses one time in nine
_LARGE_DIFFERENCE = 0.25
_LEVEL = 0.05
_CRITICAL = 1.96


class Correction(NamedTuple):
    """An estimate once searched terms are balanced, its standard error, and what moved it."""

    value: float
    error: Callable[[], float]
    movers: list[str]


def corrected_effect(
    arrays: FitArrays,
    weights: Floats,
    data: EstimationData,
    design: DesignMatrix,
    search: TermSearch,
    raw: Outcome,
    contrast: Floats,
    progress: bool | None,
) -> Correction:
    """Correct some weights by one search, for a contrast of the two means."""
    sample, outcome = arrays.sample, raw.centred
    columns = outcome_designs(search, data, outcome, arrays.propensity(), progress)[0]
    regression = Regression(data, columns, outcome)
    fit = CorrectedFit(regression, weights, arrays.target(), sample.clusters)
    imbalance, slopes = contrast @ fit.imbalance, regression.coefficients
    own, transform = slice(2, 2 + len(design.names)), design.basis.transform
    by_column = np.linalg.solve(transform, imbalance[own]) * (slopes[own] @ transform)
    moves = defaultdict(float, zip(design.names, by_column, strict=True))
    for at, term in enumerate((columns.terms[each] for each in columns.term_of), columns.n_own):
        if term.atoms[0].variable >= len(sample.variables):
            name = f"a curve along {term.group}"
        else:
            name = term.group or term.code(sample.variables, sample.names.treatment, digits=4)
        moves[name] += imbalance[at] * slopes[at]
    names = sorted(moves, key=lambda name: -abs(moves[name]))[:3]
    movers = [name for name in names if abs(moves[name]) > abs(moves[names[0]]) / 5]

    def error() -> float:
        influence = data.weigh(fit.known_index(slice(None)))
        covariance = unit_covariance(
            contrast[None] @ influence, data.arms() * weights, sample.units
        )
        return float(np.sqrt(covariance[0, 0])) / data.n_rows

    return Correction(float(contrast @ fit.means + contrast.sum() * raw.level), error, movers)


def bias_findings(
    name: str,
    estimate: float,
    error: float,
    correction: Correction,
    scale: float,
    remedy: str,
) -> list[Finding]:
    """Find a correction that moves the estimate by much of its standard error."""
    corrected, _, movers = correction
    if abs(estimate - corrected) <= 1e-7 * scale or not _matters(estimate, error, correction):
        return []
    text = (
        f"The {name} is {estimate:.5g}, but {corrected:.5g} once the terms that drive the outcome "
        f"are balanced, against a standard error of {error:.4g}, so the interval may miss the "
        f"truth. The terms that move it most: {listed(movers, quote=False)}."
    )
    return [Finding(text, BalanceWarning, remedy)]


def indirect_bias_findings(
    outcome: str, estimate: float, error: float, correction: Correction, remedy: str
) -> list[Finding]:
    """Find such a move in a mean that stands in for estimates which are no means."""
    if not error or not _matters(estimate, error, correction):
        return []
    text = (
        f"Covariates that drive {outcome} still differ between the matched arms, enough to move "
        f"its mean by {abs(estimate - correction.value) / error:.1f} standard errors, so the "
        f"intervals may miss the truth. The terms that matter most: "
        f"{listed(correction.movers, quote=False)}."
    )
    return [Finding(text, BalanceWarning, remedy)]


def _matters(estimate: float, error: float, correction: Correction) -> bool:
    """Tell whether the gap is above both 0.75 s and 1.96 s - 1.21 s_c.

    s is the estimate's standard error, and s_c the corrected one's. Where the terms explain much
    of the outcome, chance imbalance is part of s, and the second limit keeps the risk of a miss.
    """
    gap = abs(estimate - correction.value)
    return (
        gap > BIAS_LIMIT * error
        and gap > _CRITICAL * error - (_CRITICAL - BIAS_LIMIT) * correction.error()
    )


def imbalance_findings(
    arrays: FitArrays, weights: Floats, estimand: str, remedy: str
) -> list[Finding]:
    """Find columns that differ much between the matched arms, and by more than chance."""
    sample, weights = arrays.sample, weights / arrays.sample.n_rows
    signed, basis = np.where(sample.treated, weights, -weights), sample.design.basis
    gaps = sample.design.columns @ signed - basis.center * signed.sum()
    limit, found = -ndtri(_LEVEL / 2 / max(len(gaps), 1)), {}

    @cache
    def blocks() -> Ints:
        labels = arrays.blocks.of_row() if arrays.blocks else arrays.propensity().round(1)
        return np.unique(labels, return_inverse=True)[1]

    # Only a column that differs by some of its overall spread can differ much in an arm's.
    for at in np.flatnonzero(np.abs(gaps) > _LARGE_DIFFERENCE / 10 * basis.spread):
        values = sample.design.columns[at] - basis.center[at]
        arms = [values[sample.treated == arm] for arm in (0, 1)]
        spreads = np.array([each.var(ddof=1) for each in arms])
        counts = ESTIMANDS[estimand].needs_match
        difference = ratio(
            gaps[at], np.sqrt(spreads[counts].mean() if counts.any() else spreads.mean())
        )
        if abs(difference) <= _LARGE_DIFFERENCE:
            continue
        # By chance, a column differs as if rows of like weight and score were dealt at random.
        block = blocks()
        means = np.bincount(block, values) / np.bincount(block)
        variances = np.bincount(block, (values - means[block]) ** 2) / np.bincount(block)
        if abs(gaps[at]) > limit * np.sqrt(weights**2 @ variances[block]):
            found[sample.design.names[at]] = float(difference)
    names = sorted(found, key=lambda name: -abs(found[name]))
    columns = [f"{name!r} ({found[name]:.2f} standard deviations)" for name in names]
    text = f"After matching, the arms differ by more than chance in {listed(columns, 3, False)}."
    return [Finding(text, BalanceWarning, remedy)] if found else []


_CURVATURE_LEVEL = 0.001
_GRID_POINTS = 2**11


def curvature_findings(sample: Sample, match: BlockWeights, remedy: str) -> list[Finding]:
    """Name the columns that fail."""
    scores = curvature_scores(sample, match)
    failing = beyond_chance(scores)
    found = listed((f"{name!r} (z = {scores[name]:.1f})" for name in failing), quote=False)
    text = (
        f"Treatment depends on {found} in a curved way that the score misses, which can bias the "
        "effect."
    )
    if failing and failing[0].isidentifier():
        name = failing[0]
        has_square = f"I({name} ** 2)" in sample.design.names
        text += (
            f" A term such as {f'bs({name}, df=5)' if has_square else f'I({name}**2)'} may be "
            "missing."
        )
    return [Finding(text, SpecificationWarning, remedy)] if failing else []


def beyond_chance(scores: dict[str, float]) -> list[str]:
    """Name the z statistics that pass a Bonferroni limit, largest first."""
    limit = -ndtri(_CURVATURE_LEVEL / 2 / max(len(scores), 1))
    return sorted((n for n in scores if abs(scores[n]) > limit), key=lambda n: -abs(scores[n]))


def curvature_scores(sample: Sample, match: BlockWeights) -> dict[str, float]:
    """Return, for each non-binary column, a z statistic for its squared centred rank.

    With r that less its block's mean, z = sum of r (W - p), over sqrt(sum of r^2 p (1 - p)).
    """
    data, blocks = match.data, match.block_arms >> 1
    treatment_residual = np.arange(2) - match.score[:, None]
    treatment_variance = (match.score * (1 - match.score)).take(blocks)
    block_weight = match.weight.sum(axis=1)
    scores, curve = {}, np.empty(len(blocks))
    for name, values in zip(sample.design.names, sample.design.columns, strict=True):
        if value_count_up_to_three(values) < 3:
            continue
        squared_ranks(values, curve)
        sums = data.totals(match.block_arms, match.weight.size, curve).reshape(-1, 2)
        # Surprises sum to zero in each block, so this needs no centring.
        total, means = np.sum(sums * treatment_residual), sums.sum(axis=1) / block_weight
        for chunk in chunks(len(curve)):
            curve[chunk] -= means.take(blocks[chunk])
        if data.weights is not None:
            curve *= data.weights
        if sample.clusters is None:
            spread = np.square(curve, out=curve) @ treatment_variance
        else:
            spread = np.sum(
                np.bincount(sample.clusters, curve * match.per_row(treatment_residual)) ** 2
            )
        if spread > 1e-20 * len(values):  # else the blocks fix this column
            scores[name] = float(total / np.sqrt(spread))
    return scores


def squared_ranks(values: Floats, out: Floats) -> None:
    """Write ((mid-rank - 1/2) / N - 1/2) ** 2, which a change of sign leaves alone."""
    grid = _grid_codes(values) if len(values) >= LARGE else None
    codes, counts = grid or np.unique(values, return_inverse=True, return_counts=True)[1:]
    table = ((counts.cumsum() - counts / 2) / len(values) - 0.5) ** 2
    for chunk in chunks(len(values)):
        out[chunk] = table.take(codes[chunk])


def _grid_codes(values: Floats) -> tuple[np.ndarray, np.ndarray] | None:
    """Rank on a fine grid, which needs no sort; None if the values crowd into a point."""
    low, codes = values.min(), np.empty(len(values), dtype=np.int16)
    scale, counts = (_GRID_POINTS - 1) / (values.max() - low), np.zeros(_GRID_POINTS)
    for chunk in chunks(len(values)):
        codes[chunk] = points = ((values[chunk] - low) * scale).astype(np.intp)
        counts += np.bincount(points, minlength=_GRID_POINTS)
    return (codes, counts) if counts.max() <= len(values) / 20 else None
