"""One mean effect, from a match to its answer."""

from collections.abc import Sequence
from dataclasses import replace

from isoate._data.sample import Outcome
from isoate._inference.options import FitOptions
from isoate._records.answer import Answer
from isoate._weighting.estimate import estimate
from isoate._weighting.means import MeansPart, means_part
from isoate._weighting.parts import Part
from isoate._weighting.weighting import Weighting


def mean_effect(weighting: Weighting, outcome: Outcome, options: FitOptions) -> Answer:
    """Estimate the effect on one outcome, given the paper's match or another method's weights."""
    # Search for the outcome's terms, predict it in each arm, and tilt the weights to balance that.
    weighting = weighting.calibrated([outcome], options.progress)
    # Take the two weighted means, and beside them the paper's, with its terms m, M and A.
    fit = weighting.fit_effect(outcome)
    # Check the overlap, the balance and the influence of single rows.
    part = means_part(fit, options)
    # Make the bootstrap draws, and give both estimates both standard errors.
    return estimate([part], options, _with_fit)


def _with_fit(answer: Answer, parts: Sequence[Part]) -> Answer:
    """Keep the weights and the figures of a single mean effect."""
    (part,) = parts
    assert isinstance(part, MeansPart)
    statistics = replace(part.weighting.metadata.statistics, effect=part.fit.figures)
    return answer._replace(
        metadata=replace(answer.metadata, statistics=statistics),
        arrays=part.fit.rows,
    )
