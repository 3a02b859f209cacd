"""Small inputs with unequal weights, for calling a numerical function directly."""

import numpy as np
from scipy.special import expit

from isoate import match
from isoate._data.sample import EstimationData
from isoate._inference.metadata import known
from isoate._records.rows import FitArrays
from tests.support import quietly


def small_data(n=150, width=3, weighted=True, seed=0, **fields):
    """Return data whose covariates are white without the weights, and a curved outcome."""
    rng = np.random.default_rng(seed)
    x = whitened(rng.normal(size=(width, n)), np.ones(n))
    w = rng.random(n) < expit(np.linspace(0.7, -0.4, width) @ x - 0.3)
    y = x[0] + x[-1] * (1 + w) + x[0] ** 2 + rng.normal(size=n)
    v = rng.uniform(0.4, 2.5, n)
    weights = {"weights": v / v.mean(), "has_integer_weights": False} if weighted else {}
    return EstimationData(w, x, n_own=width, **weights, **fields), y - y.mean()


def weights_of(data):
    return np.ones(len(data.treated)) if data.weights is None else data.weights


def whitened(columns, weights):
    centred = columns - np.average(columns, axis=1, weights=weights)[:, None]
    covariance = np.atleast_2d(np.cov(centred, aweights=weights, ddof=0))
    return np.linalg.solve(np.linalg.cholesky(covariance), centred)


def dummies(labels):
    return 1.0 * (np.unique(labels)[:, None] == labels)


def residuals_on(columns, values, weights=1.0):
    """Weighted least squares. Each variable is a row."""
    root = np.sqrt(weights)
    return values - np.linalg.lstsq((columns * root).T, (values * root).T, 1e-10)[0].T @ columns


def sample_of(data, covariates=None, **options):
    """Return the sample that a model builds from the rows of `small_data`."""
    x = data.covariates if covariates is None else covariates
    table = {f"x{at}": each for at, each in enumerate(x)}
    formula = f"t ~ {' + '.join(table)}"
    options |= {"weights": data.weights, "flexible": False, "checks": False}
    with quietly():
        return match(formula, table | {"t": data.treated}, **options)._study.weighting().sample


def arrays_of(sample, scores, weights, **fields):
    """Return the record of a fit with these scores and matching weights."""
    given = (known(each) for each in (scores, weights, np.ones(sample.n_rows)))
    return FitArrays(sample, *given, np.arange(0), None, **fields)
