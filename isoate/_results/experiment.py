"""Describe a fit as a randomised experiment, for the permutation test."""

from dataclasses import replace
from functools import partial

import numpy as np

from isoate._data.sample import Outcome, Sample
from isoate._inference.covariance import Influence, covariance_of
from isoate._inference.permutation import Experiment, assigned_units, strata_of_units, stray_words
from isoate._inference.units import sampling_units
from isoate._matching.options import MatchOptions
from isoate._records.rows import FitArrays
from isoate._util.arrays import Floats, Ints
from isoate._weighting.default import isotonic_weighting

_SMALL_SET = 4  # rows; splitting such small sets by block would leave little to permute
_TWO_EFFECTS = np.array([[-1.0, 1.0, 0.0, 0.0], [0.0, 0.0, -1.0, 1.0]])


def experiment_of(arrays: FitArrays, randomized: bool) -> Experiment:
    """Choose the units to permute, and the strata to permute them within.

    The strata are the exact ones. In an observational study of single rows, they are also split by
    the score's blocks, within which the probability of treatment is about constant.
    """
    sample = arrays.sample
    treated = sample.treated.astype(np.intp)
    strata = [sample.exact.of_row] if sample.exact else []
    of_row, treatments, strata = assigned_units(treated, sample.units, strata)
    of_unit = strata_of_units(of_row, strata)
    has_clusters = len(treatments) < sample.n_rows
    count = f"{len(treatments):,} " if sample.units.crossed else ""  # identifies which of two ways
    who = f"the {count}clusters of {sample.names.groups!r}" if has_clusters else "the rows"
    within = [f"each stratum of {sample.exact.label!r}"] if sample.exact and of_unit.any() else []
    if sample.names.groups and not has_clusters:
        within.append(f"each cluster of {sample.names.groups!r}")
    assumed = "The test is exact if it was assigned at random in that way."
    units = sampling_units(sample)
    has_pairs = units.of_row is not None and sample.n_rows <= _SMALL_SET * units.count
    if sample.design.names and not (randomized or has_clusters or has_pairs):
        of_unit = strata_of_units(of_row, [*strata, arrays.block_rows.of_row()])
        within.append("each block of the score")
        assumed = (
            "That assumes no hidden confounding, and one chance of treatment within a block. So "
            "the test is approximate."
        )
    where = f", within {' and '.join(within)}" if within else ""
    words = f"The treatment is permuted among {who}{where}. {assumed}"
    words += stray_words(treated, treatments[of_row], "row")
    assert arrays.options is not None
    # Leave out the user's table, which would be pickled for every worker.
    refit = partial(
        _refit, replace(sample, source=None), arrays.options, arrays.fitted.values, of_row
    )
    return Experiment(treatments, of_unit, refit, sample.n_rows, words)


def _refit(
    sample: Sample, options: MatchOptions, outcome: Floats, unit_of_row: Ints, treatments: Ints
) -> tuple[Floats, Floats]:
    """Refit under one assignment. Return the effects on y and on w, and their covariance.

    w is the observed treatment. The same weights serve both, so the effect on y - tau w is linear
    in tau, and one refit tests every constant effect tau.
    """
    permuted = replace(sample, treated=treatments[unit_of_row] == 1)
    outcomes = [Outcome("", outcome), Outcome("", sample.treated.astype(float))]
    weighting = isotonic_weighting(permuted, options, progress=False).calibrated(outcomes, False)
    of_outcome, of_treatment = (weighting.fit_means(each) for each in outcomes)
    influence = Influence.stacked([of_outcome.influence, of_treatment.influence])
    effects = _TWO_EFFECTS @ np.append(of_outcome.means, of_treatment.means)
    return effects, covariance_of(influence, sample.units, _TWO_EFFECTS)
