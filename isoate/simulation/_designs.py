"""Data-generating processes with a known effect."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from isoate._estimation.problem import ESTIMANDS
from isoate._util.arrays import Floats
from isoate._util.notes import shown
from isoate._util.options import check_choice, check_count
from isoate.exceptions import OptionError

_Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Design:
    """A way to draw samples whose true effect is known.

    Parameters
    ----------
    name : str
        A name for tables.
    generate : callable
        ``generate(n, rng)`` returns ``n`` rows as a DataFrame or a dict of arrays, using
        the NumPy Generator ``rng`` for all its randomness.
    formula : str
        The formula to fit.
    truth : float
        The true value of the estimand.
    estimand : {"ate", "att", "atc"}
        The effect to estimate.
    weights, groups : str, optional
        The columns that hold sampling weights and clusters.

    Examples
    --------
    >>> def generate(n, rng):
    ...     x = rng.normal(size=n)
    ...     w = x + rng.logistic(size=n) > 0
    ...     return {"y": x + 2 * w + rng.normal(size=n), "w": w, "x": x}
    >>> Design("mine", generate, "y ~ w | x", truth=2.0).sample(50, rng=0).shape
    (50, 3)
    """

    name: str
    generate: Callable[[int, np.random.Generator], Any]
    formula: str
    truth: float
    estimand: str = "ate"
    weights: str | None = None
    groups: str | None = None

    def __post_init__(self) -> None:
        check_choice("estimand", self.estimand, ESTIMANDS)
        if not callable(self.generate):
            raise OptionError(f"generate must be a function; found {shown(self.generate)}.")

    def sample(self, n: int, rng: Any = None) -> pd.DataFrame:
        """Draw one sample.

        Parameters
        ----------
        n : int
            The number of rows.
        rng : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self.generate(check_count("n", n, 1), np.random.default_rng(rng)))


def _columns(outcome: Floats, treated: np.ndarray, *covariates: np.ndarray) -> _Columns:
    named = {f"x{number + 1}": values for number, values in enumerate(covariates)}
    return {"y": outcome, "w": treated.astype(int), **named}


def _uniform_score(low: float, n: int, rng: np.random.Generator) -> _Columns:
    x = rng.uniform(low, 1 - low, n)
    treated = rng.random(n) < x
    return _columns(0.5 * treated + 2 * x + rng.normal(size=n), treated, x)


def _cube(n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    x = rng.uniform(-1, 1, (3, n))
    return x, x.sum(axis=0) / np.sqrt(3)


def _multivariate(n: int, rng: np.random.Generator) -> _Columns:
    x, index = _cube(n, rng)
    treated = rng.random(n) < ndtr(index)
    outcome = np.array([0.1, 0.2, 0.3]) @ x + 0.5 * treated + rng.normal(size=n)
    return _columns(outcome, treated, *x)


def _off_index(n: int, rng: np.random.Generator) -> _Columns:
    x, index = _cube(n, rng)
    treated = rng.random(n) < ndtr(index)
    outcome = np.array([3, -2, 0.5]) @ x + treated * (0.5 + x[0]) + rng.normal(size=n)
    return _columns(outcome, treated, *x)


def _steep_link(n: int, rng: np.random.Generator) -> _Columns:
    x, index = _cube(n, rng)
    treated = rng.random(n) < 0.1 + 0.75 * expit(6 * (index - 0.5))
    noise = (1 + 0.5 * treated) * rng.normal(size=n)
    return _columns(2 * index**2 + x[0] + treated * (0.5 + index) + noise, treated, *x)


def _rare(n: int, rng: np.random.Generator) -> _Columns:
    x = rng.normal(size=(3, n))
    index = x.sum(axis=0) / np.sqrt(3)
    treated = rng.random(n) < expit(-7 + 2.2 * index)
    return _columns(2 * index + x[0] + 0.5 * treated + rng.normal(size=n), treated, *x)


def _prognostic(n: int, rng: np.random.Generator) -> _Columns:
    x, dummy = rng.normal(size=n), rng.integers(2, size=n)
    treated = rng.random(n) < expit(1.5 * dummy - 0.75)
    return _columns(2 * x + dummy + 0.5 * treated + rng.normal(size=n), treated, x, dummy)


def _randomised(n: int, rng: np.random.Generator) -> _Columns:
    x, treated = rng.normal(size=n), rng.random(n) < 0.5
    return _columns(2 * x + 0.5 * treated + rng.normal(size=n), treated, x)


_ONE, _THREE = "y ~ w | x1", "y ~ w | x1 + x2 + x3"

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
            Design("prognostic", _prognostic, "y ~ w | x1 + x2", 0.5),
            Design("randomised", _randomised, _ONE, 0.5),
        )
    }
)
