"""Common support of a propensity score, for the estimators that form no blocks."""

import numpy as np

from isoate._checks.overlap import ARMS, NARROW, trim_finding, unmatched_share
from isoate._data.build import dominant_share
from isoate._data.sample import Sample
from isoate._matching.options import ESTIMANDS, Limits
from isoate._records.rows import FitArrays
from isoate._util.arrays import Flags, Floats, Ints
from isoate._util.findings import Finding, counted
from isoate.exceptions import OverlapWarning

_TINY_PROBABILITY = 1e-5
# A tenth of the rows lie outside by chance where sound scores run close to 0 and 1.
_OUTSIDE_SHARE = 0.15
_OUTSIDE_ROWS = 30


def trim_findings(
    sample: Sample, scores: Floats, kept: Flags, estimand: str, trim: Limits
) -> list[Finding]:
    """Say what ``trim`` left out, if it was given."""
    return [] if trim is None else [trim_finding(sample, estimand, ~kept, scores[kept])]


def outside_support(sample: Sample, scores: Floats, kept: Flags, estimand: str) -> Ints:
    """Find the target's rows whose score is beyond the other arm's range."""
    outside = np.zeros(len(scores), dtype=bool)
    for arm in np.flatnonzero(ESTIMANDS[estimand].needs_match):
        own = sample.treated == arm
        others = scores[~own & kept]
        outside |= own & ((scores < others.min(initial=1)) | (scores > others.max(initial=0)))
    return np.flatnonzero(outside & kept)


def overlap_findings(arrays: FitArrays, kept: Flags, estimand: str) -> list[Finding]:
    """Find rows that lack a counterpart, and one row that carries its arm."""
    sample = arrays.sample
    scores = arrays.propensity()
    texts = {}
    in_target = arrays.target() > 0
    outside = outside_support(sample, scores, kept, estimand)
    outside = outside[in_target[outside]]
    share = unmatched_share(sample, estimand, outside)
    if share > _OUTSIDE_SHARE and len(outside) >= _OUTSIDE_ROWS:
        texts["scores"] = (
            f"{counted(len(outside))} ({share:.1%} of the target population) have no "
            "counterpart: their scores lie beyond the other arm's range."
        )
    other_arm = np.where(sample.treated, 1 - scores, scores)
    needs_counterpart = ESTIMANDS[estimand].needs_match[sample.treated * 1] & in_target
    tiny = np.count_nonzero(needs_counterpart & (other_arm < _TINY_PROBABILITY))
    if tiny:
        texts["probabilities"] = (
            f"The probability of the other arm is below {_TINY_PROBABILITY:g} in {counted(tiny)}."
        )
    for arm, name in enumerate(ARMS):
        heaviest = dominant_share(arrays.weights()[sample.treated == arm])
        if heaviest:
            texts[f"{name} weights"] = f"One row carries {heaviest:.0%} of the {name} arm's weight."
    return [
        Finding(text, OverlapWarning, NARROW, code="support", subject=(what,))
        for what, text in texts.items()
    ]
