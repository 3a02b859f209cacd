"""The log-likelihood of a logit or a probit, with its first two derivatives."""

import numpy as np
from scipy import special

from isoate._util.arrays import Flags, Floats, chunks, cross_products


def row_likelihood(link: str, margin: Floats) -> tuple[Floats, Floats, Floats]:
    """Return log F(margin), its derivative, and minus its second derivative.

    ``margin`` is the index for a treated row, and minus the index for a control. So swapping the
    arms changes no digit.
    """
    if link == "logit":
        capped = np.maximum(margin, -500.0)  # below that, log F is linear, and exp would overflow
        odds = np.exp(-capped)
        denominator = odds + 1.0
        slope = odds / denominator
        return margin - capped - np.log(denominator), slope, slope / denominator
    value = special.log_ndtr(margin)
    slope = np.exp(-(margin**2 + np.log(2 * np.pi)) / 2 - value)
    return value, slope, slope * (slope + margin)


def log_likelihood(
    link: str, columns: Floats, treated: Flags, weights: Floats | None, at: Floats
) -> tuple[float, Floats, Floats]:
    """Return the sum over rows, its gradient and its information. ``at[0]`` is the intercept."""
    total = 0.0
    gradient = np.zeros(len(at))
    information = np.zeros((len(at), len(at)))
    for chunk in chunks(len(treated)):
        part = columns[:, chunk]
        sign = 2.0 * treated[chunk] - 1
        value, slope, curvature = row_likelihood(link, sign * (at[1:] @ part + at[0]))
        slope *= sign
        if weights is not None:
            for each in (value, slope, curvature):
                each *= weights[chunk]
        total += value.sum()
        gradient[0] += slope.sum()
        gradient[1:] += part @ slope
        information[0, 0] += curvature.sum()
        information[0, 1:] += part @ curvature
        information[1:, 1:] += cross_products(part, curvature)
    information[1:, 0] = information[0, 1:]
    return total, gradient, information
