"""Choose which neighbouring blocks to join, where some have too few rows of an arm."""

import math

import numpy as np

from isoate._util.arrays import Floats, Ints


def starts_after_joining(rows: Floats, weight: Floats, runs: Ints, fewest: Floats) -> Ints:
    """Join the thinnest block to its nearer neighbour until each arm has its ``fewest`` rows.

    Only neighbours with the same number in ``runs`` can join. Return the first old block of
    each new one.
    """
    is_first = np.concatenate(([True], runs[1:] != runs[:-1]))
    firsts = is_first.nonzero()[0]
    ends = np.append(firsts[1:], len(runs))
    # A run with too few rows for two blocks ends as one, and a run with no thin block as it is.
    can_split = (np.add.reduceat(rows, firsts) >= 2 * fewest).all(axis=1)
    has_thin = np.logical_or.reduceat((rows < fewest).any(axis=1), firsts)
    stays = is_first | (~has_thin).repeat(ends - firsts)
    for run in np.flatnonzero(can_split & has_thin).tolist():
        own = slice(firsts[run], ends[run])
        starts = _joined_in_a_run(rows[own].tolist(), weight[own].tolist(), fewest.tolist())
        stays[own][starts] = True
    return stays.nonzero()[0]


def _joined_in_a_run(
    rows: list[list[float]], weight: list[list[float]], fewest: list[float]
) -> list[int]:
    """Return the starts after joining, in one run. For so few blocks, lists are faster."""

    def thin_count(block: int) -> float:
        """Count the rows of the block's thinner arm, if that has too few."""
        controls, treated = rows[block]
        return min(
            controls if controls < fewest[0] else math.inf,
            treated if treated < fewest[1] else math.inf,
        )

    def step_below(block: int) -> float:
        """Return the rise in the score from the block before."""
        if block in (0, len(rows)):
            return math.inf
        lower, upper = weight[block - 1 : block + 1]
        return abs(upper[1] / sum(upper) - lower[1] / sum(lower))

    starts = list(range(len(rows)))
    thin_counts = [thin_count(block) for block in starts]
    while len(starts) > 1 and min(thin_counts) < math.inf:
        least = min(thin_counts)
        # Of equally thin blocks, take the one nearest to a neighbour, so that neither end is first.
        thinnest = [block for block, count in enumerate(thin_counts) if count == least]
        thin = min(thinnest, key=lambda block: min(step_below(block), step_below(block + 1)))
        upper = thin + 1 if step_below(thin + 1) < step_below(thin) else thin
        for table in (rows, weight):
            controls, treated = table.pop(upper)
            table[upper - 1][0] += controls
            table[upper - 1][1] += treated
        del starts[upper], thin_counts[upper]
        thin_counts[upper - 1] = thin_count(upper - 1)
    return starts
