"""Test whether treatment depends on a column in a U shape that the score misses."""

import numpy as np
from scipy.special import ndtri

from isoate._data.sample import Sample
from isoate._estimation.effect import Effect
from isoate._estimation.problem import Problem
from isoate._util.arrays import LARGE, Floats, Ints, pieces, value_count_up_to_three
from isoate._util.notes import Note, listed
from isoate.exceptions import SpecificationWarning

_LEVEL = 0.001
_GRID_POINTS = 2**11


def specification_notes(
    sample: Sample, problem: Problem, effect: Effect, blocks: Ints
) -> list[Note]:
    """Warn of the columns that fail."""
    scores = curvature_scores(sample, problem, effect, blocks)
    failing = beyond_chance(scores)
    if not failing:
        return []
    found = listed((f"{name!r} (z = {scores[name]:.1f})" for name in failing), quote=False)
    example = failing[0] if failing[0].isidentifier() else "x"
    text = (
        f"Treatment depends on {found} in a curved way that the score misses, which can bias the "
        f"effect. Add a square or a spline, such as I({example}**2) or bs({example}, df=4)."
    )
    return [Note(text, SpecificationWarning)]


def beyond_chance(scores: dict[str, float]) -> list[str]:
    """Name the z statistics that pass a Bonferroni limit, largest first."""
    limit = -ndtri(_LEVEL / 2 / max(len(scores), 1))
    return sorted((n for n in scores if abs(scores[n]) > limit), key=lambda n: -abs(scores[n]))


def curvature_scores(
    sample: Sample, problem: Problem, effect: Effect, blocks: Ints
) -> dict[str, float]:
    """Return, for each non-binary column, a z statistic for its squared centred rank."""
    surprise = np.arange(2) - effect.score[:, None]
    chance_variance = (effect.score * (1 - effect.score)).take(blocks)
    block_weight = effect.weight.sum(axis=1)
    scores, curve = {}, np.empty(len(blocks))
    for name, values in zip(sample.design.names, sample.design.columns, strict=True):
        if value_count_up_to_three(values) < 3:
            continue
        squared_ranks(values, curve)
        sums = problem.totals(effect.strata, effect.weight.size, curve).reshape(-1, 2)
        # Surprises sum to zero in each block, so this needs no centring.
        total, means = np.sum(sums * surprise), sums.sum(axis=1) / block_weight
        for piece in pieces(len(curve)):
            curve[piece] -= means.take(blocks[piece])
        if problem.weights is not None:
            curve *= problem.weights
        if sample.clusters is None:
            spread = np.square(curve, out=curve) @ chance_variance
        else:
            spread = np.sum(np.bincount(sample.clusters, curve * effect.per_row(surprise)) ** 2)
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
