"""Confounding that is spread over many weak terms, a cluster trial, and a rare outcome."""

from functools import partial

import numpy as np
from scipy.special import expit

from isoate.simulation import Design


def formula(*terms):
    return "y ~ w | " + " + ".join(terms)


def numbered(x):
    return {f"x{j}": values for j, values in enumerate(x)}


def confounded(index, mean, rng, **covariates):
    """A logit treatment with an effect of 1."""
    w = 1 * (rng.random(len(index)) < expit(index))
    return {"y": w + mean + rng.normal(size=len(w)), "w": w, **covariates}


def cells(n, rng):
    (s, t), x = rng.integers(10, size=(2, n)), rng.normal(size=n)
    u = rng.normal(size=(10, 10))[s, t]
    return confounded(0.4 * u + 0.3 * x, 0.4 * u + x, rng, s=s, t=t, x=x)


def slopes(n, rng):
    s, x = rng.integers(40, size=n), rng.normal(size=(2, n))
    u = np.where(s % 2, x[0], -x[0])
    return confounded(0.4 * u + 0.3 * x[1], 0.3 * u + x[1], rng, s=s, **numbered(x))


def products(in_score, in_outcome, n, rng):
    x = rng.normal(size=(10, n))
    u = (x.sum(axis=0) ** 2 - (x**2).sum(axis=0)) / 2
    return confounded(in_score * u + 0.3 * x[0], in_outcome * u + x[0], rng, **numbered(x))


def any_code(n, rng):
    x = 1 * (rng.random((40, n)) < 0.02)
    u = x.any(axis=0)
    return confounded(1.2 * u - 0.8, 1.0 * u, rng, **numbered(x))


def one_interaction(n, rng):
    s, t = rng.integers(3, size=(2, n))
    return confounded(1.45 * (s == t) - 0.6, 2.0 * (s == t), rng, s=s, t=t)


def cluster_trial(n, rng):
    group = np.arange(n) * 40 // n
    x = np.vstack([rng.normal(size=(3, 40))[:, group], rng.normal(size=n)])
    w = (rng.permutation(40) % 2)[group]
    y = w + x[0] + x[3] + rng.normal(size=40)[group] + rng.normal(size=n)
    return {"y": y, "w": w, "group": group, **numbered(x)}


def rare_outcome(n, rng):
    x = rng.normal(size=(4, n))
    w = 1 * (rng.random(n) < expit(0.7 * x[0] + 0.4 * (x[1] ** 2 - 1)))
    y = 1 * (rng.random(n) < expit(-4.8 + 0.8 * x[0] + 0.4 * x[1] ** 2))
    return {"y": y, "w": w, **numbered(x)}


def plain(count):
    return formula(*numbered(range(count)))


# Each design with its number of rows.
SPREAD_OUT = {
    design.name: (design, n)
    for design, n in (
        (Design("an effect in each of 100 cells", cells, formula("x", "C(s)", "C(t)"), 1), 2000),
        (Design("a slope in each of 40 levels", slopes, formula("x0", "x1", "C(s)"), 1), 2000),
        (Design("45 weak products", partial(products, 0.06, 0.03), plain(10), 1), 5000),
        (Design("any of 40 rare codes", any_code, plain(40), 1), 3000),
        (Design("two categories interact", one_interaction, formula("C(s)", "C(t)"), 1), 5000),
        (Design("45 weaker products", partial(products, 0.03, 0.015), plain(10), 1), 200_000),
        (Design("a trial in 40 clusters", cluster_trial, plain(4), 1, groups="group"), 1000),
        (Design("a 2% outcome", rare_outcome, plain(4), 0), 3000),
    )
}
