"""Find designs where the paper's blocks are too coarse or too noisy to adjust for covariates."""

import numpy as np

from isoate._checks.bias import USE_CORRECTION
from isoate._data.sample import Sample
from isoate._paper.weights import BlockWeights
from isoate._util.arrays import Floats
from isoate._util.findings import Finding
from isoate.exceptions import BalanceWarning, SmallSampleWarning

# Under 100 rows, the two end groups hold over 40% of a stratum. Each stratum's bias is small beside
# its own error, but the error of their mean shrinks and the bias does not.
_SMALL_STRATUM = 100
_MANY_STRATA = 10
# The paper's end group grows with N, whatever the arms. An even split puts at most twice a group's
# share of the rows in it, so three times is a sign of a rare arm. With a sixth of the treated
# in it, a risk ratio of 1 came out as 1.13 on simulated claims data.
_END_SHARE = 0.125
_END_EXCESS = 3.0


def small_strata_findings(sample: Sample) -> list[Finding]:
    """Find exact strata that are too small to fit a score in each."""
    if sample.exact is None or not sample.design.names:
        return []
    sizes = np.bincount(sample.exact.of_row)
    small = sizes[(sizes > 0) & (sizes < _SMALL_STRATUM)]
    if len(small) < _MANY_STRATA or 2 * small.sum() < sample.n_rows:
        return []
    text = (
        f"{len(small):,} exact strata are small, with {small.mean():.0f} rows on average. A score "
        "fitted within so few rows adjusts poorly, so the estimate can be biased and its interval "
        "too short."
    )
    brief = "the exact strata are small, which may bias the estimate"
    return [Finding(text, SmallSampleWarning, USE_CORRECTION, brief=brief, code="small_strata")]


def end_group_findings(match: BlockWeights, index: Floats, end_size: int) -> list[Finding]:
    """Warn if a pooled end group holds much of the target, as with a rare treatment."""
    rows = np.bincount(match.block_of_row, minlength=len(match.weight))
    shares = (match.weight * match.target).sum(axis=1) / match.data.n_rows
    for block, arm in ((0, "control"), (len(rows) - 1, "treated")):
        least = max(_END_SHARE, _END_EXCESS * rows[block] / rows.sum())
        # A wider block comes from the isotonic fit, not from pooling.
        is_own_size = rows[block] < 1.5 * end_size
        if shares[block] > least and is_own_size and np.ptp(index[match.block_of_row == block]):
            text = (
                f"One end group, of {rows[block]:,} rows, holds {shares[block]:.0%} of the target "
                f"population, since {arm} rows are rare. Within it nothing is adjusted for."
            )
            remedy = "Refit with boundary='smaller-arm'."
            return [Finding(text, BalanceWarning, remedy, code="large_end_group", subject=(arm,))]
    return []
