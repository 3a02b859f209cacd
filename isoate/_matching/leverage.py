"""The small-sample term of the variance, which corrects residuals for their leverage."""

from collections.abc import Callable

import numpy as np

from isoate._matching.adjustment import AdjustedFit
from isoate._paper.estimate import BlockFit
from isoate._util.arrays import Flags, Floats, chunks, ratio

_FULL_LEVERAGE = 1 - 1e-9  # a row with this leverage is fitted exactly


def leverage_correction(fit: BlockFit) -> Callable[[slice], Floats]:
    """Return a function of a run of rows: the terms whose squares join each mean's variance."""
    match = fit.match
    data = match.data
    if data.weights is not None or isinstance(fit, AdjustedFit) or match.weight.max(0).min() < 2:
        by_row = _correction_by_row(fit)
        return lambda chunk: data.arms(chunk) * by_row[chunk]
    # All rows of a block arm have the leverage 1 / N_kw, so a table suffices.
    rows = match.weight.ravel()
    treated = np.arange(len(rows)) % 2 == 1
    scales = _scales(match.multiplier.ravel(), ratio(1.0, rows), 0.0, treated, rows)
    table = scales * [~treated, treated]
    return lambda chunk: table.take(match.block_arms[chunk], axis=1) * fit.residuals[chunk]


def _correction_by_row(fit: BlockFit) -> Floats:
    data = fit.match.data
    weights = fit.implied_weights()
    outcome = fit.outcome
    on_means = data.weigh(fit.match.per_row(ratio(1.0, fit.match.weight)))
    on_slopes = np.zeros(len(weights))
    if isinstance(fit, AdjustedFit):
        outcome = fit.unadjusted
        on_slopes = np.hstack([fit.adjustment.leverages(p) for p in chunks(len(weights))])
    terms = _scales(weights, on_means, on_slopes, data.treated, np.ones(len(weights)))
    terms *= fit.residuals
    for arm in (~data.treated, data.treated):
        # An arm with no residual at all takes the variance of its outcome.
        if (on_means + on_slopes)[arm].min() > _FULL_LEVERAGE:
            centred = outcome[arm] - outcome[arm].mean()
            terms[arm] = centred * np.sqrt(weights[arm] @ weights[arm] / max(len(centred) - 1, 1))
    return terms


def _scales(
    weights: Floats, on_means: Floats, on_slopes: Floats | float, treated: Flags, rows: Floats
) -> Floats:
    """Return the multiples of the residuals, for entries that each stand for so many ``rows``.

    With leverage h on the block arm's mean and k on the slopes, the squared multiple is
    w^2 ((1 - h) / (1 - h - k)^2 - 1). Without slopes that is w^2 h / (1 - h), as in HC2, which is
    unbiased. k counts twice, as in HC3, since the rows that have it also have the noisiest weights.
    """
    leverage = on_means + on_slopes
    remainder = np.where(leverage > _FULL_LEVERAGE, 0.0, 1 - leverage)
    squares = weights**2 * (ratio(1 - on_means, remainder**2) - 1).clip(0)
    # A row that is fitted exactly takes as its variance the mean of e^2 / (1 - h - k) in its arm.
    for arm in (~treated, treated):
        without_residual = (rows * weights**2) @ (arm & (remainder == 0))
        others = arm & (remainder > 0)
        squares[others] += without_residual / remainder[others] / rows[others].sum()
    return np.sqrt(squares)
