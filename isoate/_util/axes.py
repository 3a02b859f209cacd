"""The directions in which whitened columns vary."""

import numpy as np

from isoate._util.arrays import Floats

NEGLIGIBLE_VARIANCE = 1e-10
"""A whitened direction with less variance than this is rounding noise."""


def varying_axes(covariance: Floats) -> tuple[Floats, Floats]:
    """Return the variances and axes of whitened columns that are more than rounding."""
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > NEGLIGIBLE_VARIANCE
    return variances[kept], axes[:, kept]


def inverse_where_varying(covariance: Floats) -> Floats:
    """Invert a covariance of whitened columns in the directions where they vary."""
    variances, axes = varying_axes(covariance)
    return (axes / variances) @ axes.T
