"""Statistics that are no means, such as risks and quantiles, by way of their pseudo-values.

A row's pseudo-value is its arm's statistic plus the row's influence on it. Under the matching
weights their mean is the statistic, and to first order it moves as the statistic does. So the code
for means gives its analytic error, its correction and its check for bias.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isoate._checks.precision import effective_sizes
from isoate._data.sample import Outcome
from isoate._inference.bootstrap import FitOptions
from isoate._inference.covariance import Influence, unit_covariance
from isoate._inference.driver import Part
from isoate._inference.estimate_set import Label
from isoate._inference.few_events import EventCount
from isoate._methods.weighting import (
    DrawnWeights,
    MeansFit,
    Weighting,
    stand_in_findings,
    weights_part,
)
from isoate._util.arrays import Floats, ratio
from isoate._util.findings import Finding


@dataclass(frozen=True)
class ArmStatistic:
    """A statistic's ``values`` in the control arm and the treated, and each row's ``influence``.

    That is n times the derivative of its own arm's value by its weight. The values lie within the
    ``bounds``. A statistic that rests on few events has their ``counts``, and a risk has
    ``all_counts`` in any case. The weights are checked for bias in those that are ``checked``,
    which a warning calls by their ``name``.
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
    means = np.bincount(data.treated, weighting.arrays.weights() * values, 2) / data.n_rows
    return values - means.take(data.treated)


def variances_under_known_weights(weighting: Weighting, influence: Floats) -> Floats:
    """Return each arm's variance if the weights were given, which is quick and a little high."""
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


@dataclass(frozen=True)
class _Redo:
    """Computes the statistics afresh in a draw, and adds the draw's own corrections."""

    statistics: Callable[[DrawnWeights], Floats]
    corrected: dict[int, tuple[Callable[[Any], Floats], Floats]]

    def __call__(self, draw: DrawnWeights) -> Floats:
        values = self.statistics(draw)
        data = draw.data
        for at, (means, outcome) in self.corrected.items():
            weighted = np.bincount(data.treated, draw.weights * data.on_these_rows(outcome), 2)
            values[2 * at : 2 * at + 2] += means(draw) - weighted / data.n_rows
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
) -> tuple[Part, list[MeansFit]]:
    """Estimate each statistic in the control arm and then in the treated, and return their fits.

    ``in_a_draw`` gives the same from a draw's weights. They get the correction of ``flexible``, and
    if the question ``adjusts``, that of ``adjust`` too.
    """
    corrects = weighting.has_regression and (adjusts or weighting.uncorrected is not None)
    values = []
    fits = []
    corrected = {}
    bias: list[Finding] = []
    for at, statistic in enumerate(statistics):
        pseudo = statistic.pseudo_values(weighting)
        own = statistic.values
        (low, high) = statistic.bounds
        # A regression on a few events is noise, and might carry a risk below zero.
        is_sparse = bool(statistic.counts) or np.isnan(own).any()
        varies = [np.ptp(statistic.influence[weighting.data.treated == arm]) > 0 for arm in (0, 1)]
        is_corrected = corrects and any(varies) and not is_sparse
        fit = weighting.fit_means(pseudo, options) if is_corrected else None
        if fit and all(low < each < high for each in fit.means + pseudo.level):
            own = fit.means + pseudo.level
            corrected[at] = (fit.redo, pseudo.centred)
        else:
            if fit:
                text = f"The correction would carry {statistic.name} out of range, and is left out."
                notes = [*notes, Finding(text)]
            fit = weighting.fit_weighted_means(pseudo, options)
            if statistic.checked and all(varies) and not is_sparse and not bias:
                bias = stand_in_findings(weighting, pseudo, fit.by_row, options)
        values.append(own)
        fits.append(fit)
    labels = [Label(each.name, "mean", outcome) for each in statistics for _ in range(2)]
    redo = _Redo(in_a_draw, corrected)
    findings = [*bias, *findings]
    part = weights_part(
        weighting, labels, np.concatenate(values), redo, options, findings, notes, corrects
    )
    influence = Influence.stacked([fit.by_row for fit in fits])
    return replace(part, influence=influence, df=np.inf), fits
