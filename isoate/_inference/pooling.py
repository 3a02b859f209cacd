"""Rubin's rules, for estimates from several imputed data sets."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from isoate._inference.estimate_set import EstimateSet, Imputations, Label
from isoate._inference.few_events import EventCount
from isoate._util.arrays import Floats, ratio

_ROUNDING = 1e-12  # a share of variance between imputations that is no more than rounding


def pooled(sets: Sequence[EstimateSet], complete_df: float | None) -> tuple[EstimateSet, Floats]:
    """Return the pooled estimates, and the fraction of information that each is missing.

    Over m data sets, the covariance is the mean one within them plus (1 + 1/m) times that between
    them (Rubin 1987). Ratios are pooled on the log scale.
    The degrees of freedom are Barnard and Rubin's (1999).
    """
    first = sets[0]
    count = len(sets)
    values = np.array([each.on_test_scale(each.values) for each in sets])
    slopes = [np.outer(each.link_derivative, each.link_derivative) for each in sets]
    within = np.mean([each.covariance_by() / s for each, s in zip(sets, slopes, strict=True)], 0)
    # About the first, so that equal estimates have a spread of exactly zero.
    between = (1 + 1 / count) * np.atleast_2d(np.cov(values - values[0], rowvar=False))
    share = ratio(np.diag(between), np.diag(within + between))
    share[share < _ROUNDING] = 0.0

    complete = np.min([each.df for each in sets], axis=0)
    complete = complete if complete_df is None else np.full(len(complete), complete_df)
    with np.errstate(divide="ignore", invalid="ignore"):
        df = 1 / (share**2 / (count - 1) + 1 / observed_df(complete, share))
    center = first.on_own_scale(values.mean(axis=0))
    scale = np.outer(*[np.where(first.is_ratio, center, 1.0)] * 2)
    imputations = Imputations(count, between * scale, float(complete.min()))
    estimates = EstimateSet(
        tuple(map(_pooled_label, zip(*(each.labels for each in sets), strict=True), share)),
        center,
        (within + between) * scale,
        np.where(np.isnan(df), np.inf, df),
        imputations=imputations,
    )
    if complete_df is None:  # few effective rows are no missing information
        df = (count - 1) / (share**2 + _ROUNDING)
    return estimates, share + (1 - share) * 2 / (df + 3)


def _pooled_label(labels: Sequence[Label], missing: float) -> Label:
    """Average the counts of few events, less the share of information that is ``missing``."""
    sizes = [each.nobs for each in labels if each.nobs is not None]
    risks = [each.risk for each in labels if each.risk is not None]
    label = replace(
        labels[0],
        nobs=round(sum(sizes) / len(sizes)) if sizes else None,
        risk=sum(risks) / len(risks) if risks else None,
    ).shaped(quotient=None)  # that follows from the pooled effects
    if not all(each.shape.counts for each in labels):
        return label.shaped(counts=())
    means = np.mean([each.shape.counts for each in labels], axis=0)
    means[:, :2] *= 1 - np.nan_to_num(missing)
    return label.shaped(counts=tuple(EventCount(*each) for each in means.tolist()))


def observed_df(complete: Floats | float, share: Floats | float) -> Floats:
    """Return what a ``share`` of missing variance leaves of the complete data's df."""
    return (1 - 2 / (np.asarray(complete) + 3)) * complete * (1 - share)


def d1_test(gaps: Floats, within: Floats, imputations: Imputations) -> tuple[float, float]:
    """Return the F statistic D1 and its denominator's df (Li, Raghunathan and Rubin 1991).

    A few imputations cannot estimate a whole covariance between them, so it is taken to be
    proportional to that ``within``: D1 = g' W^-1 g / (k (1 + r)), where r = trace(B W^-1) / k.
    """
    size = len(gaps)
    increase = max(np.trace(np.linalg.solve(within, imputations.between)) / size, 0.0)
    statistic = gaps @ np.linalg.solve(within, gaps) / (size * (1 + increase))
    total = size * (imputations.count - 1)
    if increase < _ROUNDING:
        df = np.inf
    elif total > 4:
        df = 4 + (total - 4) * (1 + (1 - 2 / total) / increase) ** 2
    else:
        df = total * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
    # Few clusters limit it too, as they do in Barnard and Rubin's rule for one estimate.
    inverse = 1 / df + 1 / observed_df(imputations.complete_df, increase / (1 + increase))
    return float(statistic), float(1 / inverse) if inverse else np.inf


def pooled_points(values: Floats, errors: Floats) -> tuple[Floats, Floats, Floats]:
    """Pool each column by itself. Return the means, their errors and Rubin's degrees of freedom."""
    count = len(values)
    between = (1 + 1 / count) * values.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + between
    df = (count - 1) / (ratio(between, total) ** 2 + _ROUNDING)
    return values.mean(axis=0), np.sqrt(total), df
