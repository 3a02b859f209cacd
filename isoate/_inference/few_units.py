"""The noise that a handful of rows or clusters cannot show, which they borrow from like units.

A unit's mean residual is taken to have the variance a + b / size (Ferman and Pinto 2019), fitted on
all the units. An arm with d < 10 degrees of freedom takes the share 1 - (d / 10)^2 of its variance
from that model. Borrowing never lowers a variance, since the treated may well be the noisier.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from isoate._inference.units import (
    LEAST_DF,
    df_of_shares,
    larger_arm,
    own_df,
    pooled_df,
    welch_df,
)
from isoate._util.arrays import Flags, Floats, Ints, ratio

# b / a, at a unit of the mean size: from units that are all equally noisy to independent people.
_SIZE_EFFECTS = np.append(0.0, np.geomspace(0.01, 100, 9))
_FEWEST_LENDERS = 50  # so many residuals give a variance to within a fifth
# Under this share of the usual matching weight, a unit's terms are mostly other than its residual.
# The usual weight is the one that so many lenders reach, or the arm's mean if that is more.
_LIGHT = 1 / 3


@dataclass(frozen=True)
class UnitNoise:
    """How some ``units``, in order, move one effect.

    ``totals`` sum their influence, and ``corrections`` the squares of their leverage corrections.
    ``direct`` is the totals less what estimating the score adds, which is no noise of their own.
    ``weights`` are their totals in each arm, and ``sizes`` those of their sampling weights.
    """

    units: Ints
    totals: Floats
    corrections: Floats
    direct: Floats
    weights: Floats
    sizes: Floats

    @classmethod
    def summed(cls, effects: Sequence["UnitNoise"], factors: Sequence[float]) -> "UnitNoise":
        """Return the noise of a linear combination of effects."""
        is_used = np.zeros(max(each.units[-1] for each in effects) + 1, dtype=bool)
        for each in effects:
            is_used[each.units] = True
        places = is_used.cumsum() - 1
        totals, corrections, direct, sizes = np.zeros((4, places[-1] + 1))
        weights = np.zeros((2, len(totals)))
        for each, factor in zip(effects, factors, strict=True):
            own = slice(None) if len(each.units) == len(totals) else places[each.units]
            totals[own] += factor * each.totals
            corrections[own] += factor**2 * each.corrections
            direct[own] += factor * each.direct
            weights[:, own] += abs(factor) * each.weights
            sizes[own] = np.maximum(sizes[own], each.sizes)
        return cls(np.flatnonzero(is_used), totals, corrections, direct, weights, sizes)

    @property
    def shares(self) -> Floats:
        """Each unit's share of each arm."""
        return ratio(self.weights, self.weights.sum(axis=1, keepdims=True))


@dataclass(frozen=True)
class Borrowed:
    """The ``variances`` that each arm of an effect gains, and the effect's degrees of freedom.

    Each of the ``units`` has a standardised residual, and in each arm the ``spreads`` of its noise.
    """

    variances: Floats
    df: float
    units: Ints
    residuals: Floats
    spreads: Floats


def borrowed(cohorts: Sequence[UnitNoise], has_leverage: bool, is_restored: bool) -> Borrowed:
    """Apply the rule to an effect that is the sum of some cohorts'; most effects have just one.

    If a unit ``has_leverage`` that its corrections do not allow for, its squared total is divided
    by one less its share. The covariance may have done so already: it ``is_restored``.
    """
    whole = UnitNoise.summed(cohorts, np.ones(len(cohorts)).tolist())
    shares = whole.shares
    is_treated = larger_arm(shares)
    arms = np.array([~is_treated, is_treated])
    remainder = (1 - shares.max(axis=0)).round(9)
    plain = arms @ (whole.totals**2 + whole.corrections)
    own = plain
    if has_leverage:
        own = arms @ (ratio(whole.totals**2, remainder) + whole.corrections)
    gains = np.zeros(2) if is_restored else (own - plain).clip(0)

    df, is_thin = df_of_shares(shares)
    model = shares.max(axis=0) ** 2
    if is_thin:
        model = np.zeros(len(whole.units))
        for each in cohorts:
            model[whole.units.searchsorted(each.units)] += _model_variances(each)
    if is_thin and model.any():
        added, df = _shrunk(own, model, shares)
        gains += added
    spreads = np.sqrt(model)
    return Borrowed(gains, df, whole.units, ratio(whole.totals, spreads), arms * spreads)


def _shrunk(own: Floats, model: Floats, shares: Floats) -> tuple[Floats, float]:
    """Return what each arm's ``own`` variance gains from the ``model``'s, and the effect's df."""
    expected, arm_df = own_df(shares, model)
    lent = (1 - (arm_df / LEAST_DF) ** 2).clip(0)
    moves = lent * (expected - own)
    # What one arm lends, the other gains: only a rise of the two together counts.
    gains = moves.clip(0) * ratio(max(moves.sum(), 0.0), moves.clip(0).sum())

    # Satterthwaite's rule again: the borrowed share rests on all the units, and the rest on few.
    pooled = max(pooled_df(shares), 1)
    share = ratio(lent * expected, np.maximum(own, expected))
    inverse = ratio((1 - share) ** 2, arm_df) + share**2 / pooled
    arm_df = np.where(lent > 0, ratio(1.0, inverse).clip(LEAST_DF), arm_df)
    return gains, welch_df(expected, arm_df, shares)


def _model_variances(noise: UnitNoise) -> Floats:
    """Return the variance of each unit's total, as like units show it."""
    shares = noise.shares
    is_treated = larger_arm(shares)
    weights = noise.weights.max(axis=0)
    remainder = (1 - shares.max(axis=0)).round(9)
    squares = ratio(noise.direct**2, weights**2 * remainder)
    counts = remainder * _lender_weights(weights, noise.sizes, is_treated)
    if not counts @ squares:
        return np.zeros(len(weights))

    # Few units cannot fix b / a, so each value of it counts by its normal likelihood.
    inverse_sizes = ratio(np.average(noise.sizes, weights=counts), noise.sizes)
    effects = _SIZE_EFFECTS if np.ptp(inverse_sizes[weights > 0]) else _SIZE_EFFECTS[:1]
    shapes = 1 + effects[:, None] * inverse_sizes
    fits = shapes * (squares / shapes @ counts / counts.sum())[:, None]
    variances = special.softmax(-np.log(fits) @ counts / 2) @ fits

    # An arm of many units keeps its own level of noise, and one of few takes the other's too.
    for own in (~is_treated, is_treated):
        lent = counts * np.where(own, 1.0, max(1 - counts[own].sum() / LEAST_DF, 0.0))
        # If one unit holds its arm, those that are left are too light to make up one lender.
        level = lent @ (squares / variances) / max(lent.sum(), 1.0)
        weights = np.where(own, weights * np.sqrt(level), weights)
    return weights**2 * variances


def _lender_weights(weights: Floats, sizes: Floats, is_treated: Flags) -> Floats:
    """Return each unit's weight in the variance model: 1, unless its matching weight is light.

    A light unit's influence is mostly terms other than its residual. The model divides it by the
    matching weight and squares it, so only a power above 2 here makes such a unit drop out.
    """
    heaviness = ratio(weights, sizes)
    for arm in (~is_treated, is_treated):
        usual = ratio(weights[arm].sum(), sizes[arm].sum())
        if arm.sum() > _FEWEST_LENDERS:
            usual = max(usual, np.partition(heaviness[arm], -_FEWEST_LENDERS)[-_FEWEST_LENDERS])
        heaviness[arm] = ratio(heaviness[arm], _LIGHT * usual)
    return heaviness.clip(max=1) ** 4


def borrowed_covariances(effects: Sequence[Borrowed]) -> Floats:
    """Return the covariance of what the effects borrow, for each arm.

    Two effects go together as their residuals do, and as far as the same units are in both.
    """
    errors = np.sqrt([each.variances for each in effects]).T
    found = np.zeros((2, len(effects), len(effects)))
    gainers = np.flatnonzero(errors.any(axis=0))
    if not len(gainers):
        return found
    own = [effects[at] for at in gainers.tolist()]
    alike = _cosines(own, [each.residuals for each in own])
    for arm in (0, 1):
        shared = _cosines(own, [each.spreads[arm] for each in own])
        scales = errors[arm, gainers]
        found[arm][np.ix_(gainers, gainers)] = alike * shared * np.outer(scales, scales)
    return found


def _cosines(effects: Sequence[Borrowed], vectors: Sequence[Floats]) -> Floats:
    starts = np.cumsum([0, *map(len, vectors)])
    values = np.concatenate([ratio(each, np.sqrt(each @ each)) for each in vectors])
    matrix = sparse.csr_array((values, np.concatenate([x.units for x in effects]), starts))
    cosines = (matrix @ matrix.T).toarray()
    np.fill_diagonal(cosines, 1.0)
    return cosines
