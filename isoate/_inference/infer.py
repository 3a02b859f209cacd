"""The one inference step, from statistics and their draws to estimates with a covariance.

Every design takes the same three steps, and only the second runs any code of the design's::

    stack = Stack.of(statistics, units_of)    # the sampling units that they share
    draws = resample(stack, options)          # the bootstrap, by each statistic's refit
    estimates = infer(stack, draws)           # the covariance and the degrees of freedom
"""

from dataclasses import replace

import numpy as np

from isoate._inference.averages import Averages, by_delta_method
from isoate._inference.bootstrap import Draws
from isoate._inference.covariance import joint_covariance
from isoate._inference.estimate_set import EstimateSet, normal_draws
from isoate._inference.statistic import Stack
from isoate._util.options import BIASES, NOISE, stream


def infer(stack: Stack, draws: Draws | None, averages: Averages | None = None) -> EstimateSet:
    """Return the stack's values, without labels, or else some labelled ``averages`` of them.

    The covariance is V + V_few + sum_a b_a b_a'. V is that of the influence values, V_few what the
    rule for few units adds to it, and b_a a bias that no row shows, such as that of extrapolating
    in arm a. The draws get normal errors for the terms that resampling cannot show.
    """
    values = stack.values
    biases = stack.biases()
    if averages:
        estimates, for_few_units = by_delta_method(stack, averages)
        for own, sizes in biases:
            moves = averages.jacobian[:, own] @ sizes
            estimates.covariance[:] += moves @ moves.T
    elif stack.influences:
        covariance, for_few_units, df = joint_covariance(stack.influences, stack.units)
        for own, sizes in biases:
            covariance[np.ix_(own, own)] += sizes @ sizes.T
        estimates = EstimateSet((), values, covariance, df)
    else:
        (statistic,) = stack.statistics
        for_few_units = np.zeros((len(values), len(values)))
        covariance = (
            for_few_units + np.nan if statistic.covariance is None else statistic.covariance
        )
        estimates = EstimateSet((), values, covariance, np.full(len(values), np.inf))
    if draws is None:
        return estimates

    drawn = draws.values(stack)
    rng = stream(draws.seed, BIASES)
    for own, sizes in biases:
        drawn[:, own] += rng.standard_normal((len(drawn), sizes.shape[1])) @ sizes.T
    if averages:
        drawn = averages.function(drawn)
    # Independent rows are matched again in each draw, which already shows the noise of a few.
    if (averages or stack.units.of_row is not None) and for_few_units.any():
        drawn = drawn + normal_draws(for_few_units, len(drawn), stream(draws.seed, NOISE))
    return replace(estimates, draws=drawn, seed=draws.seed, extra_draws=draws.extras(stack))
