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
    """Take a match to the effect on one outcome. This is the whole of a default fit."""
    weighting = weighting.calibrated([outcome], options.progress)  # search, regression and tilt
    fit = weighting.fit_effect(outcome)  # the two means, and the paper's with m, M and A
    part = means_part(fit, options)  # the checks
    return estimate([part], options, _with_fit)  # the draws and the standard errors


def _with_fit(answer: Answer, parts: Sequence[Part]) -> Answer:
    """Keep the weights and the figures of a single mean effect."""
    (part,) = parts
    assert isinstance(part, MeansPart)
    statistics = replace(part.weighting.metadata.statistics, effect=part.fit.figures)
    return answer._replace(
        metadata=replace(answer.metadata, statistics=statistics),
        arrays=part.fit.rows,
    )
