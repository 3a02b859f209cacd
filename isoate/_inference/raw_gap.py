"""Set the raw gap between the arms beside an effect whose inference is done."""

from dataclasses import replace

import numpy as np

from isoate._data.sample import Sample, Units
from isoate._inference.bootstrap import chosen_units
from isoate._inference.covariance import unit_covariance
from isoate._inference.estimate_set import EstimateSet
from isoate._inference.units import population_units, sampling_units
from isoate._util.arrays import Floats, ratio
from isoate._util.options import DRAWS, stream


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
        numbers = range(len(estimates.draws))
        gaps = [_drawn_gap(units, arms, outcome, estimates.seed, at) for at in numbers]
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


def _drawn_gap(units: Units, arms: Floats, outcome: Floats, seed: int, draw: int) -> float:
    stand_ins = units.stand_ins
    drawn = population_units(units)
    counts, scale = chosen_units(drawn, stream(seed, DRAWS, draw))
    factors = counts if scale is None else counts * scale
    if drawn.of_row is not None:
        factors = factors[drawn.of_row]
    weights = arms * (stand_ins.in_a_draw(factors)[stand_ins.places] if stand_ins else factors)
    with np.errstate(invalid="ignore"):  # a draw may lack an arm
        control, treated = weights @ outcome / weights.sum(axis=1)
    return float(treated - control)
