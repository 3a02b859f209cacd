"""A data-generating process with a known effect."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from isoate._matching.options import ESTIMANDS
from isoate._util.findings import shown
from isoate._util.options import check_choice, check_count
from isoate.exceptions import OptionError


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

        Examples
        --------
        >>> import isoate
        >>> isoate.simulation.DESIGNS["univariate"].sample(100, rng=1).shape
        (100, 3)
        """
        return pd.DataFrame(self.generate(check_count("n", n, 1), np.random.default_rng(rng)))
