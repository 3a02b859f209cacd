"""Combine several matches into one weight per row, for `matched_data` and the other views."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from isoate._data.build import build_sample
from isoate._data.columns.read import Column
from isoate._data.inputs import Inputs
from isoate._inference.metadata import known
from isoate._matching.options import ESTIMANDS
from isoate._records.rows import FitArrays, Neighbours
from isoate._util.arrays import Floats, Ints
from isoate._weighting.weighting import Weighting


def with_columns_read(arrays: FitArrays, columns: Sequence[Column]) -> FitArrays:
    """Store the ``columns`` that a question used, on the rows of the sample."""
    rows = arrays.sample.rows.positions
    return replace(arrays, columns=tuple(each.take(rows) for each in columns))


def of_subgroups(inputs: Inputs, weightings: Sequence[Weighting]) -> FitArrays:
    """Combine the subgroups' matches, scaling each to its share of the target population.

    Within subgroup g, an arm's weights sum to n_g. They are multiplied by s_g n / n_g, where s_g is
    that share, so that the combined weights sum to n.
    """
    matches = [each.arrays for each in weightings]
    if len(matches) == 1:
        return matches[0]
    sample = build_sample(inputs, np.sort(np.concatenate([x.sample.rows.numbers for x in matches])))
    places = [sample.rows.numbers.searchsorted(each.sample.rows.numbers) for each in matches]
    estimand = ESTIMANDS[weightings[0].metadata.estimand]
    masses = []
    for each, own in zip(matches, places, strict=True):
        control, treated = estimand.target(each.propensity())
        in_target = np.where(each.sample.treated, treated, control) * (each.target() > 0)
        masses.append(sample.row_weights[own] @ in_target)
    scales = [
        mass / sum(masses) * sample.n_rows / len(own)
        for mass, own in zip(masses, places, strict=True)
    ]
    weights = _placed(places, [k * x.weights() for k, x in zip(scales, matches, strict=True)])
    target = _placed(places, [k * x.target() for k, x in zip(scales, matches, strict=True)])
    unmatched = [own[each.unmatched] for each, own in zip(matches, places, strict=True)]
    links = [own[x.pairs] for x, own in zip(matches, places, strict=True) if x.neighbours]
    return FitArrays(
        sample,
        known(_placed(places, [each.propensity() for each in matches])),
        known(weights),
        known(target),
        np.sort(np.concatenate(unmatched)),
        rule=None,
        neighbours=Neighbours.of_links(np.hstack(links), sample.n_rows) if links else None,
        counted=weights > 0 if links else None,
    )


def of_arms(inputs: Inputs, weightings: Sequence[Weighting], rows: Sequence[Ints]) -> FitArrays:
    """Combine one-against-the-rest matches, taking from each the weights of its own level.

    ``rows`` are each level's row numbers. A `Sample` has just two arms, so the first level is
    stored as the controls and all others as the treated.
    """
    numbers = np.sort(np.concatenate(rows))
    sample = build_sample(inputs, numbers, treated=~np.isin(numbers, rows[0]))
    places = [numbers.searchsorted(own) for own in rows]
    matches = [each.arrays for each in weightings]
    weights = [x.weights()[x.sample.treated] * (len(numbers) / x.sample.n_rows) for x in matches]
    scores = [each.propensity()[each.sample.treated] for each in matches]
    return FitArrays(
        sample,
        known(_placed(places, scores)),
        known(_placed(places, weights)),
        known(sample.row_weights),
        np.arange(0),
        rule=None,
    )


def _placed(places: Sequence[Ints], values: Sequence[Floats]) -> Floats:
    """Scatter each array of ``values`` to its positions in one array."""
    joined = np.empty(sum(map(len, places)))
    joined[np.concatenate(places)] = np.concatenate(values)
    return joined
