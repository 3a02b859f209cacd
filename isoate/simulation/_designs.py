"""Data-generating processes with known effects: Xu and Otsu's, and harder ones of our own.

Each function draws ``n`` rows of an outcome ``y``, a treatment ``w`` and covariates ``x1``, ``x2``,
... The order of the random draws fixes the sample that a seed gives, so do not change it.
"""

from collections.abc import Mapping
from functools import partial
from types import MappingProxyType

import numpy as np
from scipy.special import expit, ndtr

from isoate._util.arrays import Floats
from isoate.simulation._design import Design

_Columns = dict[str, np.ndarray]


def _columns(outcome: Floats, treated: np.ndarray, *covariates: np.ndarray) -> _Columns:
    named = {f"x{number + 1}": values for number, values in enumerate(covariates)}
    return {"y": outcome, "w": treated.astype(int), **named}


def _uniform_score(low: float, n: int, rng: np.random.Generator) -> _Columns:
    """One covariate, uniform on [low, 1 - low], which is also the propensity score."""
    x = rng.uniform(low, 1 - low, n)
    treated = rng.random(n) < x
    return _columns(0.5 * treated + 2 * x + rng.normal(size=n), treated, x)


def _cube(n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return three covariates, uniform on [-1, 1], and the index (x1 + x2 + x3) / sqrt(3)."""
    x = rng.uniform(-1, 1, (3, n))
    return x, x.sum(axis=0) / np.sqrt(3)


def _multivariate(n: int, rng: np.random.Generator) -> _Columns:
    """A probit score in three covariates, and a linear outcome."""
    x, index = _cube(n, rng)
    treated = rng.random(n) < ndtr(index)
    outcome = np.array([0.1, 0.2, 0.3]) @ x + 0.5 * treated + rng.normal(size=n)
    return _columns(outcome, treated, *x)


def _off_index(n: int, rng: np.random.Generator) -> _Columns:
    """The outcome varies mostly in directions other than the score's index."""
    x, index = _cube(n, rng)
    treated = rng.random(n) < ndtr(index)
    outcome = np.array([3, -2, 0.5]) @ x + treated * (0.5 + x[0]) + rng.normal(size=n)
    return _columns(outcome, treated, *x)


def _steep_link(n: int, rng: np.random.Generator) -> _Columns:
    """The score is monotone in the index, but is neither a logit nor a probit."""
    x, index = _cube(n, rng)
    treated = rng.random(n) < 0.1 + 0.75 * expit(6 * (index - 0.5))
    noise = (1 + 0.5 * treated) * rng.normal(size=n)
    return _columns(2 * index**2 + x[0] + treated * (0.5 + index) + noise, treated, *x)


def _rare(n: int, rng: np.random.Generator) -> _Columns:
    """Few rows are treated."""
    x = rng.normal(size=(3, n))
    index = x.sum(axis=0) / np.sqrt(3)
    treated = rng.random(n) < expit(-7 + 2.2 * index)
    return _columns(2 * index + x[0] + 0.5 * treated + rng.normal(size=n), treated, *x)


def _prognostic(n: int, rng: np.random.Generator) -> _Columns:
    """The covariate that best predicts the outcome does not affect the treatment."""
    x = rng.normal(size=n)
    dummy = rng.integers(2, size=n)
    treated = rng.random(n) < expit(1.5 * dummy - 0.75)
    return _columns(2 * x + dummy + 0.5 * treated + rng.normal(size=n), treated, x, dummy)


def _randomised(n: int, rng: np.random.Generator) -> _Columns:
    x = rng.normal(size=n)
    treated = rng.random(n) < 0.5
    return _columns(2 * x + 0.5 * treated + rng.normal(size=n), treated, x)


def _logit(index: Floats, mean: Floats, x: Floats, rng: np.random.Generator) -> _Columns:
    """Draw a treatment with a logit score, and an outcome with a constant effect."""
    treated = rng.random(len(index)) < expit(index)
    return _columns(mean + 0.5 * treated + rng.normal(size=len(index)), treated, *x)


def _square(n: int, rng: np.random.Generator) -> _Columns:
    x, _ = _cube(n, rng)
    return _logit(2 * x[0] ** 2 - 0.7 + x[1], 3 * x[0] ** 2 + x[1], x, rng)


def _product(n: int, rng: np.random.Generator) -> _Columns:
    x, _ = _cube(n, rng)
    return _logit(1.5 * x[0] * x[1] + x[2], 3 * x[0] * x[1] + x[2], x, rng)


def _kang_schafer(n: int, rng: np.random.Generator) -> _Columns:
    """Score and outcome are linear in z, but only nonlinear transformations of z are observed."""
    z = rng.normal(size=(4, n))
    observed = [
        np.exp(z[0] / 2),
        z[1] / (1 + np.exp(z[0])) + 10,
        (z[0] * z[2] / 25 + 0.6) ** 3,
        (z[1] + z[3] + 20) ** 2,
    ]
    mean = 210 + np.array([27.4, 13.7, 13.7, 13.7]) @ z
    return _logit(np.array([-1, 0.5, -0.25, -0.1]) @ z, mean, np.array(observed), rng)


def _heavy(n: int, rng: np.random.Generator) -> _Columns:
    """The errors follow Student's t with 3 degrees of freedom."""
    x, index = _cube(n, rng)
    treated = rng.random(n) < ndtr(index)
    return _columns(x[0] + 0.5 * x[1] + 0.5 * treated + 1.5 * rng.standard_t(3, n), treated, *x)


def _thresholds(n: int, rng: np.random.Generator) -> _Columns:
    x, _ = _cube(n, rng)
    high = x[0] > 0.33
    corner = (x[1] < -0.25) & (x[2] > 0)
    return _logit(1.2 * high - corner + 0.5 * x[2] - 0.2, 2.0 * high - 2 * corner + x[1], x, rng)


def _waves(n: int, rng: np.random.Generator) -> _Columns:
    x, _ = _cube(n, rng)
    wave = np.sin(2 * np.pi * x[0])
    return _logit(0.8 * wave + 0.5 * x[1], 1.5 * wave + np.cos(np.pi * x[1]) + x[2], x, rng)


def _skewed(n: int, rng: np.random.Generator) -> _Columns:
    z = rng.normal(size=(3, n))
    return _logit(0.4 * z.sum(axis=0), z[0] + z[2], np.exp(z), rng)


def _weak(n: int, rng: np.random.Generator) -> _Columns:
    """Thirty confounders, each of them weak."""
    x = rng.normal(size=(30, n))
    return _logit(0.1 * x.sum(axis=0), 0.15 * x.sum(axis=0), x, rng)


def _noise(n: int, rng: np.random.Generator) -> _Columns:
    """Three covariates matter, and a hundred do not."""
    x = rng.uniform(-1, 1, (103, n))
    return _logit(x[0] + x[1] ** 2 - 0.3, x[0] + 2 * x[1] ** 2 + x[2], x, rng)


def _binary(n: int, rng: np.random.Generator) -> _Columns:
    x, _ = _cube(n, rng)
    treated = rng.random(n) < expit(x[0] + 1.5 * x[1] ** 2 - 0.5)
    risk = 0.05 + 0.7 * expit(2 * x[0] + 3 * x[1] ** 2 - 2) + 0.1 * treated
    return _columns(1.0 * (rng.random(n) < risk), treated, *x)


def _poor_overlap(n: int, rng: np.random.Generator) -> _Columns:
    x = rng.normal(size=(3, n))
    return _logit(1.2 * x.sum(axis=0), x[0] + x[1] + 0.5 * x[2] ** 2, x, rng)


def _clustered(n: int, rng: np.random.Generator) -> _Columns:
    """Clusters of ten rows, with correlated covariates, treatments and errors."""
    group = np.arange(n) // 10
    count = (n + 9) // 10
    x = 0.7 * rng.uniform(-1, 1, (3, count))[:, group] + 0.3 * rng.uniform(-1, 1, (3, n))
    threshold = (rng.normal(size=count)[group] + rng.normal(size=n)) / np.sqrt(2)
    treated = x.sum(axis=0) / np.sqrt(3) > threshold
    outcome = x[0] + 0.5 * x[2] + 0.5 * treated + rng.normal(size=count)[group] + rng.normal(size=n)
    return _columns(outcome, treated, *x) | {"group": group}


def _formula(width: int) -> str:
    return "y ~ w | " + " + ".join(f"x{number + 1}" for number in range(width))


_ONE = _formula(1)
_THREE = _formula(3)

DESIGNS: Mapping[str, Design] = MappingProxyType(
    {
        design.name: design
        for design in (
            Design("univariate", partial(_uniform_score, 0.15), _ONE, 0.5),
            Design("near_boundary", partial(_uniform_score, 0.01), _ONE, 0.5),
            Design("multivariate", _multivariate, _THREE, 0.5),
            Design("off_index", _off_index, _THREE, 0.5),
            Design("steep_link", _steep_link, _THREE, 0.5),
            Design("rare", _rare, _THREE, 0.5, estimand="att"),
            Design("prognostic", _prognostic, _formula(2), 0.5),
            Design("randomised", _randomised, _ONE, 0.5),
            Design("square", _square, _THREE, 0.5),
            Design("product", _product, _THREE, 0.5),
            Design("kang_schafer", _kang_schafer, _formula(4), 0.5),
            Design("heavy", _heavy, _THREE, 0.5),
            Design("thresholds", _thresholds, _THREE, 0.5),
            Design("waves", _waves, _THREE, 0.5),
            Design("skewed", _skewed, _THREE, 0.5),
            Design("weak", _weak, _formula(30), 0.5),
            Design("noise", _noise, _formula(103), 0.5),
            Design("binary", _binary, _THREE, 0.1),
            Design("poor_overlap", _poor_overlap, _THREE, 0.5),
            Design("clustered", _clustered, _THREE, 0.5, groups="group"),
        )
    }
)
