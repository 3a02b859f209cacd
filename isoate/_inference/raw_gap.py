"""The raw gap between the arms' means, jointly with an effect that is already estimated."""

from dataclasses import replace
from functools import partial

import numpy as np

from isoate._data.sample import DesignMatrix, EstimationData, Sample
from isoate._inference.bootstrap import resample
from isoate._inference.covariance import Influence, unit_covariance
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.options import QUIET
from isoate._inference.statistic import Refit, Stack, Statistic
from isoate._inference.units import Assignment, sampling_units
from isoate._util.arrays import Floats, ratio, weighted_means


def with_raw_gap(
    estimates: EstimateSet, sample: Sample, outcome: Floats, weights: Floats
) -> EstimateSet:
    """Return the gap and the first of some estimates, which has those matching ``weights``.

    The gap's draws repeat the resamples of the fit, from its seed.
    """
    assert estimates.influence is not None
    units = sampling_units(sample)
    in_arm = np.array([~sample.treated, sample.treated])
    arms = in_arm * sample.row_weights
    shares = np.array([-1, 1]) @ (arms / arms.sum(axis=1, keepdims=True))
    outcome = outcome - outcome.mean()
    means = arms @ outcome / arms.sum(axis=1)
    of_gap = shares * (outcome - means.take(sample.treated))
    influence = np.array([of_gap, estimates.influence()[0] / sample.n_rows])

    # Each error gets its own small-sample factor, and their correlation stays.
    covariance = unit_covariance(influence, in_arm * weights, units)
    variance = unit_covariance(of_gap[None], arms, units)[0, 0]
    if units.strata is None:
        variance += of_gap**2 @ ratio(np.abs(shares), 1 - np.abs(shares))  # as in HC2
    scale = np.sqrt(ratio(np.array([variance, estimates.covariance[0, 0]]), np.diag(covariance)))

    draws = None
    if estimates.draws is not None and estimates.seed is not None:
        gaps = _drawn_gaps(sample, outcome, len(estimates.draws), estimates.seed)
        draws = np.column_stack([gaps, estimates.draws[:, 0]])
    return replace(
        estimates,
        labels=(),
        values=np.array([means[1] - means[0], estimates.values[0]]),
        covariance=covariance * np.outer(scale, scale),
        df=estimates.df[[0, 0]],  # both come from the same clusters
        influence=lambda: influence * sample.n_rows,
        draws=draws,
    )


def _drawn_gaps(sample: Sample, outcome: Floats, n_boot: int, seed: int) -> Floats:
    """Resample the gap. The same seed and sampling units give the resamples of the fit."""
    data = EstimationData.of(replace(sample, adjusters=None), DesignMatrix.empty(sample.n_rows))
    # Only the assignment is read, since small exact strata are resampled whole.
    zeros = np.zeros((1, sample.n_rows))
    influence = Influence.of_effects(zeros, zeros, zeros[0], Assignment.of(data))
    refit = Refit(data, partial(_gap, outcome), np.asarray)
    gap = Statistic(_gap(outcome, data), sample.rows, sample.units, influence, refit)
    draws = resample(Stack.of([gap]), replace(QUIET, n_boot=n_boot, seed=seed))
    assert draws is not None
    return draws.by_statistic[0]


def _gap(outcome: Floats, data: EstimationData) -> Floats:
    weights = data.weigh(np.ones(len(data.treated)))
    return np.diff(weighted_means(data.on_these_rows(outcome), weights, data.treated))
