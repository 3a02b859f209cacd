"""Test whether treatment depends on a column in a U shape that the score misses."""

import numpy as np
from scipy.special import ndtri

from isoate._data.sample import Sample
from isoate._diagnostics.findings import Finding
from isoate._scores.match import Match
from isoate._util.arrays import LARGE, Floats, pieces, value_count_up_to_three
from isoate._util.notes import listed
from isoate.exceptions import SpecificationWarning

_LEVEL = 0.001
_GRID_POINTS = 2**11


def curvature_findings(sample: Sample, match: Match, remedy: str) -> list[Finding]:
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
    limit = -ndtri(_LEVEL / 2 / max(len(scores), 1))
    return sorted((n for n in scores if abs(scores[n]) > limit), key=lambda n: -abs(scores[n]))


def curvature_scores(sample: Sample, match: Match) -> dict[str, float]:
    """Return, for each non-binary column, a z statistic for its squared centred rank."""
    cohort, blocks = match.cohort, match.sides >> 1
    surprise = np.arange(2) - match.score[:, None]
    chance_variance = (match.score * (1 - match.score)).take(blocks)
    block_weight = match.weight.sum(axis=1)
    scores, curve = {}, np.empty(len(blocks))
    for name, values in zip(sample.design.names, sample.design.columns, strict=True):
        if value_count_up_to_three(values) < 3:
            continue
        squared_ranks(values, curve)
        sums = cohort.totals(match.sides, match.weight.size, curve).reshape(-1, 2)
        # Surprises sum to zero in each block, so this needs no centring.
        total, means = np.sum(sums * surprise), sums.sum(axis=1) / block_weight
        for piece in pieces(len(curve)):
            curve[piece] -= means.take(blocks[piece])
        if cohort.weights is not None:
            curve *= cohort.weights
        if sample.clusters is None:
            spread = np.square(curve, out=curve) @ chance_variance
        else:
            spread = np.sum(np.bincount(sample.clusters, curve * match.per_row(surprise)) ** 2)
        if spread > 1e-20 * len(values):  # else the blocks fix this column
            scores[name] = float(total / np.sqrt(spread))
    return scores


def squared_ranks(values: Floats, out: Floats) -> None:
    """Write ((mid-rank - 1/2) / N - 1/2) ** 2, which a change of sign leaves alone."""
    grid = _grid_codes(values) if len(values) >= LARGE else None
    codes, counts = grid or np.unique(values, return_inverse=True, return_counts=True)[1:]
    table = ((counts.cumsum() - counts / 2) / len(values) - 0.5) ** 2
    for piece in pieces(len(values)):
        out[piece] = table.take(codes[piece])


def _grid_codes(values: Floats) -> tuple[np.ndarray, np.ndarray] | None:
    """Rank on a fine grid, which needs no sort; None if the values crowd into a point."""
    low, codes = values.min(), np.empty(len(values), dtype=np.int16)
    scale, counts = (_GRID_POINTS - 1) / (values.max() - low), np.zeros(_GRID_POINTS)
    for piece in pieces(len(values)):
        codes[piece] = points = ((values[piece] - low) * scale).astype(np.intp)
        counts += np.bincount(points, minlength=_GRID_POINTS)
    return (codes, counts) if counts.max() <= len(values) / 20 else None
