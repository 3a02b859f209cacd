"""A question's statistic on one set of weights, with its names and the findings of its checks."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from isoate._data.sample import EstimationData
from isoate._inference.estimate_set import EstimateSet, Label
from isoate._inference.metadata import Deferred
from isoate._inference.options import FitOptions
from isoate._inference.statistic import Statistic
from isoate._inference.transforms import Comparison
from isoate._inference.units import degrees_of_freedom, sampling_units
from isoate._util.arrays import Floats
from isoate._util.findings import Finding
from isoate._weighting.weighting import Weighting


@dataclass(frozen=True)
class Part:
    """What a question needs from one match: that of a subgroup, an outcome or an arm.

    Attributes
    ----------
    statistic, weighting
        The numbers, and the weights that they come from.
    labels, contrasts, levels
        The part's estimates are ``contrasts @ values + levels``; by default, the values themselves.
    max_df : ndarray or float
        A limit on each estimate's degrees of freedom.
    name : str
        What a finding calls the part, where there are several.
    notes, findings
        On the part's inputs, and from its checks.
    comparisons, totals, curves
        For a question that has subgroups: the differences and ratios to report, each arm's counts,
        and any curves. Those take the auxiliary draws, or None for an analytic band.
    """

    statistic: Statistic
    weighting: Weighting
    labels: Sequence[Label]
    contrasts: Floats | None = None
    levels: Floats | float = 0.0
    max_df: Floats | float = np.inf
    name: str = ""
    notes: Sequence[Finding] = ()
    findings: Sequence[Finding] = ()
    comparisons: Sequence[Comparison] = ()
    totals: Deferred[pd.DataFrame] = pd.DataFrame
    curves: Callable[[Floats | None], pd.DataFrame] | None = None

    @property
    def matrix(self) -> Floats:
        """The contrasts, or the identity."""
        return np.eye(len(self.statistic.values)) if self.contrasts is None else self.contrasts

    @property
    def estimates(self) -> Floats:
        """The values of the labelled estimates."""
        return self.matrix @ self.statistic.values + self.levels


def labelled(values: EstimateSet, parts: Sequence[Part]) -> EstimateSet:
    """Turn the stacked values of some parts' statistics into the parts' estimates."""
    labels = tuple(label for part in parts for label in part.labels)
    estimates = replace(values, labels=labels)
    if any(part.contrasts is not None for part in parts):
        levels = np.hstack([np.broadcast_to(part.levels, len(part.labels)) for part in parts])
        estimates = values.combined(labels, block_diag(*(x.matrix for x in parts)), levels)
    max_df = np.hstack([np.broadcast_to(part.max_df, len(part.labels)) for part in parts])
    return replace(estimates, df=np.minimum(estimates.df, max_df))


class DrawnWeights(NamedTuple):
    """The rows of a bootstrap draw, and weights that sum to their number in each arm."""

    data: EstimationData
    weights: Floats


def weights_part(
    weighting: Weighting,
    labels: Sequence[Label],
    values: Floats,
    in_a_draw: Callable[[DrawnWeights], Floats],
    options: FitOptions,
    findings: Sequence[Finding] = (),
    notes: Sequence[Finding] = (),
) -> Part:
    """Hold any function of the weights. It has no influence values, so only bootstrap errors."""
    arms = weighting.data.arms() * weighting.arrays.weights()
    refit = partial(_of_weights, in_a_draw, weighting.weights_in_a_draw())
    return Part(
        weighting.statistic(values, None, refit),
        weighting,
        labels,
        max_df=degrees_of_freedom(arms, sampling_units(weighting.sample)),
        notes=notes,
        findings=[*findings, *weighting.findings(options.checks)],
    )


def _of_weights(
    statistic: Callable[[DrawnWeights], Floats], weigh: Callable[[Any], Floats], draw: Any
) -> Floats:
    return statistic(DrawnWeights(draw.data, weigh(draw)))


def without_regression(weighting: Weighting) -> Weighting:
    """Say that some estimates use the weights alone, where others have a regression."""
    if not (weighting.is_adjusted or weighting.uncorrected):
        return weighting
    noted = copy.copy(weighting)
    text = "These estimates use the matching weights, so they have no regression adjustment."
    noted.metadata = weighting.metadata.with_settings(adjustment="none").noting(Finding(text))
    return noted


def part_curves(parts: Sequence[Part], estimates: EstimateSet) -> list[pd.DataFrame]:
    """Return each part's curves, with a band from the standard error that is in use."""
    has_draws = estimates.cov_type == "bootstrap"
    return [
        part.curves(estimates.extra_draws[at] if has_draws else None)
        for at, part in enumerate(parts)
        if part.curves
    ]
