"""Designs with sampling weights, clusters, a rare arm and a misspecified score."""

import numpy as np
from scipy.special import expit, ndtr

from isoate.simulation import DESIGNS, Design

FORMULA = "y ~ w | x1 + x2 + x3"


def columns(y, w, x1, x2, x3):
    return {"y": y, "w": w, "x1": x1, "x2": x2, "x3": x3}


def weighted(n, rng):
    data = DESIGNS["off_index"].sample(4 * n, rng)
    chance = 0.5 + 0.35 * data["x1"]
    return data.assign(v=1 / chance)[rng.random(4 * n) < chance].head(n)


def square_left_out(n, rng):
    x = rng.normal(size=(3, n))
    w = rng.random(n) < expit(0.5 * x[0] + 0.5 * x[1] + 0.5 * (x[2] ** 2 - 1))
    return columns(x[0] + x[2] ** 2 + 0.5 * w + rng.normal(size=n), w, *x)


def gentle_rare(n, rng):
    x = rng.normal(size=(3, n))
    index = x.sum(axis=0) / np.sqrt(3)
    w = rng.random(n) < expit(-5 + index)
    return columns(2 * index + x[0] + 0.5 * w + rng.normal(size=n), w, *x)


WEIGHTED = Design("weighted", weighted, FORMULA, 0.5, weights="v")
CLUSTERED = DESIGNS["clustered"]
GENTLE_RARE = Design("gentle rare", gentle_rare, FORMULA, 0.5, estimand="att")
SQUARE_LEFT_OUT = Design("square left out", square_left_out, FORMULA, 0.5)

# Data that are hard for an interval. The effect is 0.5, or 0.01 with few events.


def confounded(n, rng, index_shift=0.0, outcome_shift=0.0):
    x = rng.normal(size=(3, n))
    w = rng.random(n) < expit(0.5 * x[0] + 0.5 * x[1] + index_shift)
    return columns(0.5 * x.sum(axis=0) + 0.5 * w + outcome_shift + rng.normal(size=n), w, *x)


def unequal_clusters(n, rng):
    group = np.repeat(np.arange(50), [n - 490] + [10] * 49)
    shifts = rng.normal(size=(2, 50))[:, group]
    return confounded(n, rng, 0.7 * shifts[0], shifts[1]) | {"group": group}


def unequal_weights(n, rng):
    return confounded(n, rng) | {"v": rng.lognormal(0, 1.5, n)}


def few_events(n, rng):
    x = rng.uniform(-1, 1, (3, n))
    w = rng.random(n) < expit(x[0] + 0.5 * x[1])
    return columns(1.0 * (rng.random(n) < 0.007 + 0.005 * x[0] + 0.01 * w), w, *x)


def heavy_tails(n, rng):
    x = rng.standard_t(3, (3, n))
    w = rng.random(n) < expit(0.4 * (x[0] + x[1]))
    return columns(x[0] + x[1] + 0.5 * w + rng.normal(size=n), w, *x)


def discrete(n, rng):
    x = rng.integers(2, size=(3, n))
    w = rng.random(n) < expit(np.array([0.8, 0.5, -0.5]) @ (x - 0.5))
    return columns(np.array([1, 0.5, -0.5]) @ x + 0.5 * w + rng.normal(size=n), w, *x)


HARD = {
    "one cluster of 510, 49 of 10": Design("", unequal_clusters, FORMULA, 0.5, groups="group"),
    "very unequal weights": Design("", unequal_weights, FORMULA, 0.5, weights="v"),
    "few events": Design("", few_events, FORMULA, 0.01),
    "thin blocks": DESIGNS["poor_overlap"],
    "heavy-tailed covariates": Design("", heavy_tails, FORMULA, 0.5),
}
DISCRETE = Design("only discrete confounders", discrete, FORMULA, 0.5)


def off_index_truths():
    """The effect and both means for each estimand, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(20)
    x = np.array(np.meshgrid(nodes, nodes, nodes)).reshape(3, -1)
    mass = np.prod(np.meshgrid(weights, weights, weights), axis=0).ravel()
    score, control = ndtr(x.sum(axis=0) / np.sqrt(3)), np.array([3, -2, 0.5]) @ x
    outcomes = np.array([0.5 + x[0], control, control + 0.5 + x[0]])
    tilts = {"ate": 1, "att": score, "atc": 1 - score}
    return {name: np.average(outcomes, axis=1, weights=mass * tilt) for name, tilt in tilts.items()}
