"""Monte Carlo figures with their standard errors."""

import numpy as np

from isoate._util.arrays import Floats


def mean_and_error(values: Floats) -> tuple[float, float]:
    """Return the mean of independent replications, and its standard error."""
    if len(values) < 2:
        return np.nan, np.nan
    return float(np.mean(values)), float(np.std(values, ddof=1) / np.sqrt(len(values)))
