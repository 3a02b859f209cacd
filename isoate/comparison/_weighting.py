"""Inverse probability weights for any estimand. Arrays have one row for each arm."""

import numpy as np

from isoate._estimation.effect import ratio
from isoate._estimation.problem import IN_TARGET, Problem
from isoate._util.arrays import Floats
from isoate.comparison._score import Score


def arms_of(problem: Problem) -> Floats:
    """Return each arm's indicator."""
    return np.array([~problem.treated, problem.treated], dtype=float)


def inverse_weights(problem: Problem, probabilities: Floats, estimand: str) -> Floats:
    """Weight each arm up to the target population; zero outside the arm."""
    in_target = np.array(IN_TARGET[estimand], dtype=float)[:, None]
    odds = ratio(probabilities[::-1], probabilities)
    return arms_of(problem) * (in_target + in_target[::-1] * odds)


def normalised(problem: Problem, weights: Floats) -> Floats:
    """Scale each arm's weights to a weighted mean of 1."""
    return weights / problem.weigh(weights).mean(axis=1, keepdims=True)


def score_estimation(problem: Problem, score: Score, residuals: Floats, estimand: str) -> Floats:
    """Return what estimating the score adds to the means of ``inverse_weights * residuals``."""
    in_target = np.array(IN_TARGET[estimand], dtype=float)
    signs = (np.array([1.0, -1.0]) * in_target[::-1])[:, None]
    slopes = signs * ratio(arms_of(problem) * score.density, score.by_arm**2)
    derivatives = problem.weigh(slopes * residuals) @ score.design.T / problem.n_rows
    return score.influence(problem, derivatives)
