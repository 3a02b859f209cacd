"""Tilt weights towards balance: entropy balancing within blocks, with a ridge.

In each arm, a row's weight w is multiplied by exp(lambda'z), and each block is scaled back to its
total W_b. With z measured from the target population's mean, lambda minimises the convex

    sum over blocks of  W_b log(sum of w exp(lambda'z))  +  sum of ridge_j lambda_j^2 / 2.

At the minimum, the arm's mean of z_j is -ridge_j lambda_j, so a smaller ridge leaves less
imbalance. With no ridge and one block, it is Hainmueller's (2012) entropy balancing.
"""

from dataclasses import dataclass

import numpy as np

from isoate._data.sample import EstimationData
from isoate._matching.blocks import with_joined_blocks
from isoate._paper.weights import BlockWeights
from isoate._util.arrays import Floats, Ints, cross_products
from isoate._util.newton import NewtonStep, minimise

_SOLVED = 1e-9  # tolerance for the Newton decrement; the next step reaches machine precision
# A draw stops once the sum of gradient^2 / ridge is below this. Its estimate is then within
# a tenth of s / sqrt(N) of the solution's, which adds under 1% to the variance of the draws.
_SOLVED_IN_A_DRAW = 1e-2
_ROUNDING = 1e-9  # tolerance for equal weights, relative to their total
_LEAST_EXPONENT = -200  # a weight must not underflow to zero, which would mean "trimmed"


@dataclass(frozen=True)
class StartingWeights:
    """A method's uncalibrated ``weights``, and those of its ``target`` population.

    ``weights`` sum to the number of rows within each arm, and ``target`` does over both arms
    together. Tilting preserves each arm's total weight in each of the ``blocks``.
    """

    data: EstimationData
    weights: Floats
    target: Floats
    blocks: Ints | None = None

    @classmethod
    def of_blocks(cls, match: BlockWeights) -> "StartingWeights":
        """Start from the weights of an isotonic match."""
        return cls(match.data, match.weights, match.row_targets, match.block_arms)


def with_thick_blocks(match: BlockWeights) -> BlockWeights:
    """Merge adjacent blocks that have too few rows of an arm to be reweighted."""
    # The cube root grows with the sample, but more slowly than the blocks, which hold about
    # N^(2/3) rows. So in the end only blocks at the edge of overlap are joined.
    return with_joined_blocks(match, round(match.data.smaller_arm ** (1 / 3)))


@dataclass(frozen=True)
class Tilt:
    """What to balance in each arm: the user's whitened columns, and then some further ``columns``.

    Attributes
    ----------
    columns : array of shape (2, k, N)
        The controls' and the treated's, on the sample's rows. They have a variance of about 1.
    ridges : array of shape (2, the user's columns + k)
        Each slope's ridge, times N.
    keeps_blocks : bool
        Whether to preserve each block's total weight. False for paired data, where that would fix
        every row's weight.
    """

    columns: Floats
    ridges: Floats
    keeps_blocks: bool

    def __call__(self, start: StartingWeights) -> Floats:
        """Return the tilted weights of the sample, or of a draw."""
        tilted = start.weights.copy()
        for arm in (0, 1):
            rows, weights = self.of_arm(start, arm)
            tilted[rows] = weights
        return tilted

    def of_arm(self, start: StartingWeights, arm: int) -> tuple[Ints, Floats]:
        """Return the rows of one arm that have weight, and their tilted weights."""
        data = start.data
        n_rows = data.n_rows
        rows = np.flatnonzero((data.treated == arm) & (start.weights > 0))
        if np.abs(start.weights[rows] - start.target[rows]).sum() < _ROUNDING * n_rows:
            return rows, start.weights[rows]  # the arm is the target, like the treated for the ATT

        blocks = np.zeros(len(rows), dtype=np.intp)
        if start.blocks is not None and self.keeps_blocks:
            blocks = start.blocks[rows]
            # NumPy sorts narrow integers by radix, in linear time.
            order = blocks.astype(np.min_scalar_type(blocks.max())).argsort(kind="stable")
            rows = rows[order]
            blocks = blocks[order]
        own = data.covariates[: data.n_own]
        further = data.on_these_rows(self.columns[arm])
        centred = np.vstack([own.take(rows, axis=1), further.take(rows, axis=1)])
        centred -= np.append(own @ start.target, further @ start.target)[:, None] / n_rows

        weights = start.weights[rows] / n_rows
        ridge = self.ridges[arm] / n_rows
        tolerance = 0.0 if data.counts is None else _SOLVED_IN_A_DRAW
        return rows, n_rows * _entropy_balance(centred, weights, blocks, ridge, tolerance)


def _entropy_balance(
    columns: Floats, weights: Floats, blocks: Ints, ridge: Floats, tolerance: float
) -> Floats:
    """Return one arm's tilted weights. Its rows are sorted by block, and its weights sum to 1."""
    sizes = np.bincount(blocks)
    sizes = sizes[sizes > 0]
    starts = sizes.cumsum() - sizes
    totals = np.add.reduceat(weights, starts)
    latest = np.zeros(len(ridge))  # the slopes that gave `tilted`
    tilted = weights

    def evaluate(slopes: Floats) -> tuple[float, NewtonStep]:
        nonlocal latest, tilted
        exponents = slopes @ columns
        highest = np.maximum.reduceat(exponents, starts)  # log-sum-exp, to avoid overflow
        exponents -= highest.repeat(sizes)
        raised = weights * np.exp(np.maximum(exponents, _LEAST_EXPONENT))
        sums = np.add.reduceat(raised, starts)
        latest = slopes
        tilted = raised * (totals / sums).repeat(sizes)
        return totals @ (np.log(sums) + highest) + ridge @ slopes**2 / 2, newton_step

    def newton_step() -> tuple[Floats, Floats]:
        by_block = np.add.reduceat(columns * tilted, starts, axis=1)
        descent = -by_block.sum(axis=1) - ridge * latest
        if descent @ (descent / ridge) <= tolerance:
            return descent, np.zeros(len(ridge))
        within = cross_products(columns, tilted) - by_block / totals @ by_block.T
        return descent, np.linalg.solve(within + np.diag(ridge), descent)

    first = float(totals @ np.log(totals)), newton_step()[1]
    slopes, _ = minimise(evaluate, latest, _SOLVED, first=first)
    if (slopes != latest).any():
        evaluate(slopes)
    return tilted
