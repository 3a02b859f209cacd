"""The variance of an arm that has too few rows or clusters to estimate its own.

The mean residual of unit g is given the variance a + b / n_g, where n_g is its size (Ferman and
Pinto 2019). That model is fitted on all the units. For an arm with d < 10 degrees of freedom, its
own variance V is shrunk towards the model's:

    V + k (V_model - V),    k = 1 - (d / 10)^2.

The shrinkage applies only if it raises the effect's variance, since the treated may well be the
noisier. docs/method.md has the whole rule.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from isoate._inference.units import (
    LEAST_DF,
    df_of_shares,
    larger_arm,
    pooled_df,
    satterthwaite,
    welch_df,
)
from isoate._util.arrays import Flags, Floats, Ints, ratio

# A grid for b / a, with sizes scaled to mean 1: from equally noisy units to independent people.
_SIZE_EFFECTS = np.append(0.0, np.geomspace(0.01, 100, 9))
_N_HEAVIEST = 50  # so many residuals estimate a variance to within a fifth
# Under this share of a typical matching weight, a unit's influence is mostly not its residual.
_LIGHT = 1 / 3


@dataclass(frozen=True)
class UnitTotals:
    """The totals of one effect's terms within each of some ``units``, which are sorted.

    Attributes
    ----------
    totals, corrections
        The sums of the influence values, and of the squared leverage corrections.
    direct
        ``totals`` less the term for the estimated score, which is no noise of the unit's own.
    weights, sizes
        The sums of the matching weights in each arm, and of the sampling weights.
    """

    units: Ints
    totals: Floats
    corrections: Floats
    direct: Floats
    weights: Floats
    sizes: Floats

    @classmethod
    def summed(cls, effects: Sequence["UnitTotals"], factors: Sequence[float]) -> "UnitTotals":
        """Return the totals of a linear combination of effects."""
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
class Shrinkage:
    """The ``variances`` that the rule adds to an effect's two arms, and its degrees of freedom.

    Each of the ``units`` has a standardised residual, and in each arm the standard deviation, or
    ``spreads``, that the model gives it. They set the correlation with other effects.
    """

    variances: Floats
    df: float
    units: Ints
    residuals: Floats
    spreads: Floats


def shrinkage(cohorts: Sequence[UnitTotals], has_leverage: bool, has_cr2: bool) -> Shrinkage:
    """Apply the rule to an effect that is the sum of some cohorts'; most effects have just one.

    With ``has_leverage``, each squared total is divided by 1 - h, where h is its share of
    its arm (CR2). Unless the covariance ``has_cr2`` already, that rise is added too.
    """
    whole = UnitTotals.summed(cohorts, np.ones(len(cohorts)).tolist())
    shares = whole.shares
    is_treated = larger_arm(shares)
    arms = np.array([~is_treated, is_treated])
    remainder = (1 - shares.max(axis=0)).round(9)
    plain = arms @ (whole.totals**2 + whole.corrections)
    own = plain
    if has_leverage:
        own = arms @ (ratio(whole.totals**2, remainder) + whole.corrections)
    gains = np.zeros(2) if has_cr2 else (own - plain).clip(0)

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
    return Shrinkage(gains, df, whole.units, ratio(whole.totals, spreads), arms * spreads)


def _shrunk(own: Floats, model: Floats, shares: Floats) -> tuple[Floats, float]:
    """Return what shrinkage towards the ``model`` adds to each arm's variance, and the df."""
    expected, arm_df = satterthwaite(shares, model)
    to_model = (1 - (arm_df / LEAST_DF) ** 2).clip(0)
    moves = to_model * (expected - own)
    # Add variance only if the total over both arms rises, and share it among the arms that rise.
    gains = moves.clip(0) * ratio(max(moves.sum(), 0.0), moves.clip(0).sum())

    # Satterthwaite again: 1 / df = (1 - s)^2 / d + s^2 / d_pooled, for the model's share s.
    pooled = max(pooled_df(shares), 1)
    share = ratio(to_model * expected, np.maximum(own, expected))
    inverse = ratio((1 - share) ** 2, arm_df) + share**2 / pooled
    arm_df = np.where(to_model > 0, ratio(1.0, inverse).clip(LEAST_DF), arm_df)
    return gains, welch_df(expected, arm_df, shares)


def _model_variances(noise: UnitTotals) -> Floats:
    """Return the model's variance of each unit's total, w_g^2 (a + b / n_g), for its weight w_g."""
    shares = noise.shares
    is_treated = larger_arm(shares)
    weights = noise.weights.max(axis=0)
    remainder = (1 - shares.max(axis=0)).round(9)
    squares = ratio(noise.direct**2, weights**2 * remainder)
    counts = remainder * _model_weights(noise, is_treated)
    if not counts @ squares:
        return np.zeros(len(weights))

    # Few units cannot identify b / a, so average over its grid by the normal likelihood.
    inverse_sizes = ratio(np.average(noise.sizes, weights=counts), noise.sizes)
    effects = _SIZE_EFFECTS if np.ptp(inverse_sizes[weights > 0]) else _SIZE_EFFECTS[:1]
    shapes = 1 + effects[:, None] * inverse_sizes
    fits = shapes * (squares / shapes @ counts / counts.sum())[:, None]
    variances = special.softmax(-np.log(fits) @ counts / 2) @ fits

    # Rescale each arm by its own residuals; an arm of m < 10 units adds the other's, at 1 - m / 10.
    for own in (~is_treated, is_treated):
        pooled = counts * np.where(own, 1.0, max(1 - counts[own].sum() / LEAST_DF, 0.0))
        # If one unit holds nearly all its arm's weight, the counts may sum to less than one.
        level = pooled @ (squares / variances) / max(pooled.sum(), 1.0)
        weights = np.where(own, weights * np.sqrt(level), weights)
    return weights**2 * variances


def _model_weights(noise: UnitTotals, is_treated: Flags) -> Floats:
    """Return each unit's weight in fitting the variance model: min(1, 3 w / w_typical)^4.

    w is its matching weight for each unit of size. The typical one is the 50th largest in its arm,
    or its mean if that is more. The model divides a total by w and squares it, so only a
    power above 2 makes a light unit drop out.
    """
    weights = noise.weights.max(axis=0)
    sizes = noise.sizes
    heaviness = ratio(weights, sizes)
    for arm, total in zip((~is_treated, is_treated), noise.weights.sum(axis=1), strict=True):
        # Where clusters hold both arms, those that count as this one's may all be light.
        usual = max(ratio(weights[arm].sum(), sizes[arm].sum()), ratio(total, sizes.sum()))
        if arm.sum() > _N_HEAVIEST:
            usual = max(usual, np.partition(heaviness[arm], -_N_HEAVIEST)[-_N_HEAVIEST])
        heaviness[arm] = ratio(heaviness[arm], _LIGHT * usual)
    return heaviness.clip(max=1) ** 4


def added_covariances(effects: Sequence[Shrinkage]) -> Floats:
    """Return the covariance that the rule adds, with shape (2 arms, effects, effects).

    The correlation of two effects is the cosine of their residuals times that of their spreads.
    The second is near zero unless they rest on the same units.
    """
    errors = np.sqrt([each.variances for each in effects]).T
    found = np.zeros((2, len(effects), len(effects)))
    shrunk = np.flatnonzero(errors.any(axis=0))
    if not len(shrunk):
        return found
    own = [effects[at] for at in shrunk.tolist()]
    alike = _cosines(own, [each.residuals for each in own])
    for arm in (0, 1):
        shared = _cosines(own, [each.spreads[arm] for each in own])
        scales = errors[arm, shrunk]
        found[arm][np.ix_(shrunk, shrunk)] = alike * shared * np.outer(scales, scales)
    return found


def _cosines(effects: Sequence[Shrinkage], vectors: Sequence[Floats]) -> Floats:
    starts = np.cumsum([0, *map(len, vectors)])
    values = np.concatenate([ratio(each, np.sqrt(each @ each)) for each in vectors])
    matrix = sparse.csr_array((values, np.concatenate([x.units for x in effects]), starts))
    cosines = (matrix @ matrix.T).toarray()
    np.fill_diagonal(cosines, 1.0)
    return cosines
