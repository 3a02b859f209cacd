"""Statistics other than means, such as risks and quantiles, by way of their pseudo-values.

A row's pseudo-value is its arm's statistic plus the row's influence on it. Under the matching
weights their mean is the statistic, and to first order it moves as the statistic does. So the code
for means gives its analytic error and its check for bias, and says what a calibration must balance.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isoate._checks.precision import effective_sizes
from isoate._data.sample import Outcome
from isoate._inference.covariance import Influence, unit_covariance
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import EventCount, has_very_few
from isoate._inference.options import FitOptions
from isoate._util.arrays import Floats, ratio, weighted_means
from isoate._util.findings import Finding
from isoate._weighting.means import pseudo_value_findings
from isoate._weighting.parts import DrawnWeights, Part, weights_part, without_regression
from isoate._weighting.weighting import Weighting, moved_within


@dataclass(frozen=True)
class ArmStatistic:
    """One statistic in each arm.

    Attributes
    ----------
    name : str
        What a warning calls it.
    values : ndarray, shape (2,)
        The controls' and the treated's, which lie within the ``bounds``.
    influence : ndarray, shape (n,)
        n times the derivative of the row's own arm's value by the row's weight.
    counts, all_counts
        Each arm's events, if they are few; and for a risk, however many they are.
    checked : bool
        Whether to check the weights for bias in it.
    """

    name: str
    values: Floats
    influence: Floats
    bounds: tuple[float, float] = (-np.inf, np.inf)
    counts: tuple[EventCount, ...] = ()
    checked: bool = False
    all_counts: tuple[EventCount, ...] = ()

    def pseudo_values(self, weighting: Weighting) -> Outcome:
        """Return the outcome whose weighted means are the values, or zeros if it has none."""
        own = np.nan_to_num(self.values).take(weighting.data.treated)
        return Outcome(self.name, own + centred_in_arms(weighting, self.influence))


def centred_in_arms(weighting: Weighting, values: Floats) -> Floats:
    """Subtract each arm's mean under the matching weights."""
    data = weighting.data
    return values - weighted_means(values, weighting.arrays.weights(), data.treated).take(
        data.treated
    )


def variances_under_known_weights(weighting: Weighting, influence: Floats) -> Floats:
    """Return each arm's variance with the weights taken as known. It is a little high."""
    weights = weighting.data.arms() * weighting.arrays.weights()
    units = weighting.sample.units
    covariance = unit_covariance(weights * centred_in_arms(weighting, influence), weights, units)
    return np.diag(covariance) / weighting.data.n_rows**2


def share_counts(
    weighting: Weighting, shares: Floats, influence: Floats, is_seen: np.ndarray | None = None
) -> list[EventCount]:
    """Read each arm's share as events among rows. Only a row whose fate ``is_seen`` counts."""
    sizes = effective_sizes(weighting.arrays)
    if is_seen is not None:
        weights = weighting.data.arms() * (weighting.arrays.weights() * is_seen)
        sizes = ratio(weights.sum(axis=1) ** 2, (weights**2).sum(axis=1)).clip(1)
    variances = variances_under_known_weights(weighting, influence)
    return list(map(EventCount.of_share, shares, variances, sizes))


def calibrated_to(
    weighting: Weighting, statistics: Callable[[], Sequence[ArmStatistic]], progress: bool | None
) -> Weighting:
    """Return the weights that balance the predicted pseudo-values of some statistics."""
    if weighting.uncorrected is None:  # such weights stay as they are, so none need be computed
        return weighting
    return weighting.calibrated([each.pseudo_values(weighting) for each in statistics()], progress)


@dataclass(frozen=True)
class _WithRegressions:
    """Computes the statistics afresh in a draw, and adds what a regression does to each."""

    statistics: Callable[[Any], Floats]
    additions: dict[int, tuple[Callable[[Any], Floats], tuple[float, float]]]

    def __call__(self, draw: Any) -> Floats:
        values = self.statistics(draw)
        for at, (addition, bounds) in self.additions.items():
            own = slice(2 * at, 2 * at + 2)
            values[own] = moved_within(values[own], addition(draw), *bounds)
        return values


def statistics_part(
    weighting: Weighting,
    outcome: str,
    statistics: Sequence[ArmStatistic],
    in_a_draw: Callable[[DrawnWeights], Floats],
    options: FitOptions,
    findings: Sequence[Finding] = (),
    notes: Sequence[Finding] = (),
    adjusts: bool = False,
    n_extra: int = 0,
) -> Part:
    """Estimate each statistic in the control arm and then in the treated.

    ``in_a_draw`` gives the same from a draw's weights, and then ``n_extra`` auxiliary values. The
    statistics are those of the weights alone,
    unless the question ``adjusts`` and ``adjust`` was given with ``flexible=False``.
    """
    values = []
    fits = []
    checked: list[Finding] = []
    for statistic in statistics:
        pseudo = statistic.pseudo_values(weighting)
        own = statistic.values
        varies = [np.ptp(statistic.influence[weighting.data.treated == arm]) > 0 for arm in (0, 1)]
        is_sparse = has_very_few(statistic.counts) or np.isnan(own).any()
        fit = None
        # A regression on a few events is noise, and might carry a rate below zero.
        if adjusts and weighting.is_adjusted and any(varies) and not is_sparse:
            fit = weighting.fit_means(pseudo)
            low, high = statistic.bounds
            if all(low < each < high for each in fit.means + pseudo.level):
                own = fit.means + pseudo.level
            else:
                text = f"The correction would carry {statistic.name} out of range, and is left out."
                notes = [*notes, Finding(text)]
                fit = None
        if fit is None:
            fit = weighting.fit_weighted_means(pseudo)
            is_checked = options.checks and statistic.checked and all(varies) and not is_sparse
            if is_checked and not checked:
                checked = pseudo_value_findings(fit, options.progress)
        values.append(own)
        fits.append(fit)
    if weighting.is_adjusted and not adjusts:
        weighting = without_regression(weighting)
    labels = [Label(each.name, "mean", outcome) for each in statistics for _ in range(2)]
    findings = [*checked, *findings]
    part = weights_part(
        weighting, labels, np.concatenate(values), in_a_draw, options, findings, notes
    )
    additions = {
        at: (fit.from_regression, statistics[at].bounds)
        for at, fit in enumerate(fits)
        if fit.from_regression
    }
    influence = Influence.stacked([fit.influence for fit in fits])
    refit = part.statistic.refit
    assert refit is not None
    refit = refit._replace(statistic=_WithRegressions(refit.statistic, additions), n_extra=n_extra)
    stacked = replace(part.statistic, influence=influence, refit=refit)
    return replace(part, statistic=stacked, max_df=np.inf)
