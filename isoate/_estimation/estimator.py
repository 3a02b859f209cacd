"""The isotonic matching estimator: the one function behind fits, draws and simulations."""

from dataclasses import dataclass

import numpy as np

from isoate._estimation.blocks import Blocks, refuse_separation, resolve_overlap, score_levels
from isoate._estimation.effect import Effect, adjust_effect, block_effect, reported
from isoate._estimation.ends import Boundary, end_sizes
from isoate._estimation.index import Index, find_index
from isoate._estimation.problem import Problem
from isoate._util.arrays import Floats, Ints


@dataclass(frozen=True)
class Options:
    """The choices that define the estimator."""

    estimand: str = "ate"
    boundary: Boundary = "paper"
    no_overlap: str = "merge"
    adjust: bool = False


@dataclass(frozen=True)
class Estimate:
    """Each stage of an estimate. ``labels`` is each row's block."""

    index: Index
    requested_end_size: int
    end_size: int
    blocks: Blocks
    labels: Ints
    effect: Effect


def estimate(problem: Problem, options: Options, index: Index | None = None) -> Estimate:
    """Find the index (unless it is given), the blocks and the effect."""
    if index is None:
        index = find_index(problem)
    cells = index.cells
    refuse_separation(problem, cells)
    requested, end_size = end_sizes(options.boundary, problem)
    borders = score_levels(problem, cells, end_size)
    blocks = resolve_overlap(problem, cells, borders, options.estimand, options.no_overlap)
    labels = cells.spread(blocks.borders, np.arange(len(blocks.trimmed)))
    effect = block_effect(problem, labels, blocks.trimmed, options.estimand)
    if options.adjust:
        effect = adjust_effect(problem, effect)
    return Estimate(index, requested, end_size, blocks, labels, effect)


def point_estimate(problem: Problem, options: Options) -> Floats:
    """Return the effect and the two potential-outcome means."""
    return reported(problem, estimate(problem, options).effect.potential_means)
