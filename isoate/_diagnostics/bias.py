"""Find what matching left unequal between the arms, and whether it moves the estimate."""

from collections import defaultdict
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from isoate._data.sample import Design
from isoate._diagnostics.findings import Finding
from isoate._effects.correction import CorrectedFit
from isoate._effects.record import Matched
from isoate._effects.regression import Regression
from isoate._effects.searched import outcome_designs
from isoate._inference.covariance import unit_totals
from isoate._scores.cohort import Cohort
from isoate._scores.estimands import ESTIMANDS
from isoate._scores.search.find import Searcher
from isoate._util.arrays import Floats, Ints, ratio
from isoate._util.notes import listed
from isoate.exceptions import BalanceWarning

_LIMIT = 0.75  # standard errors
_LARGE_DIFFERENCE = 0.25
_LEVEL = 0.05
_CRITICAL = 1.96


class Correction(NamedTuple):
    """An estimate once searched terms are balanced, its standard error, and what moved it."""

    value: float
    error: Callable[[], float]
    movers: list[str]


def corrected_effect(
    matched: Matched,
    cohort: Cohort,
    design: Design,
    searcher: Searcher,
    outcome: Floats,
    progress: bool | None,
    contrast: Floats,
) -> Correction:
    """Correct the weights by one search, for a contrast of the means."""
    sample, arrays = matched.sample, matched.arrays
    columns = outcome_designs(searcher, cohort, outcome, arrays["propensity"], progress)[0]
    weights = arrays["implied" if "implied" in arrays else "weights"]
    regression = Regression(cohort, columns, outcome)
    fit = CorrectedFit(regression, weights, arrays["target"], sample.clusters)
    imbalance, slopes = contrast @ fit.imbalance, regression.coefficients
    own, transform = slice(2, 2 + len(design.names)), design.basis.transform
    by_column = np.linalg.solve(transform, imbalance[own]) * (slopes[own] @ transform)
    moves = defaultdict(float, zip(design.names, by_column, strict=True))
    for at, term in enumerate((columns.terms[each] for each in columns.term_of), columns.n_own):
        if term.atoms[0].variable >= len(sample.variables):
            name = f"a curve along {term.group}"
        else:
            name = term.group or term.code(sample.variables, sample.names.treatment, digits=4)
        moves[name] += imbalance[at] * slopes[at]
    names = sorted(moves, key=lambda name: -abs(moves[name]))[:3]
    movers = [name for name in names if abs(moves[name]) > abs(moves[names[0]]) / 5]

    def error() -> float:
        influence = cohort.weigh(fit.known_index(slice(None)))
        totals, _ = unit_totals(influence, cohort.arms() * weights, sample.units)
        return float(np.linalg.norm(contrast @ totals)) / cohort.n_rows

    return Correction(float(contrast @ fit.means), error, movers)


def bias_findings(
    name: str,
    estimate: float,
    error: float,
    correction: Correction,
    scale: float,
    remedy: str,
) -> list[Finding]:
    """Find a correction that moves the estimate by much of its standard error."""
    corrected, corrected_error, movers = correction
    gap = abs(estimate - corrected)
    if gap <= max(_LIMIT * error, 1e-7 * scale):
        return []
    # Where the terms explain much of the outcome, chance imbalance is part of the standard
    # error. The limit then rises, so that it keeps the same risk of a miss: about one in nine.
    if gap <= _CRITICAL * error - (_CRITICAL - _LIMIT) * corrected_error():
        return []
    text = (
        f"The {name} is {estimate:.5g}, but {corrected:.5g} once the terms that drive the outcome "
        f"are balanced, against a standard error of {error:.4g}, so the interval may miss the "
        f"truth. The terms that move it most: {listed(movers, quote=False)}."
    )
    return [Finding(text, BalanceWarning, remedy)]


def indirect_bias_findings(
    outcome: str, gap: float, error: float, movers: list[str], is_flexible: bool
) -> list[Finding]:
    """Find such a move for estimates that, unlike a mean, no regression can correct."""
    text = (
        f"Covariates that drive {outcome} still differ between the matched arms, enough to move "
        f"its mean by {abs(gap) / (error or np.inf):.1f} standard errors, so the intervals may "
        f"miss the truth. The terms that matter most: {listed(movers, quote=False)}."
    )
    remedy = (
        "Cut the leading one into five bands with pd.qcut(), and match within them with exact=."
    )
    remedy += "" if is_flexible else " If it is a curve or a product, use flexible=True."
    return [Finding(text, BalanceWarning, remedy)] if abs(gap) > _LIMIT * error > 0 else []


def imbalance_findings(matched: Matched, estimand: str, remedy: str) -> list[Finding]:
    """Find columns that differ much between the matched arms, and by more than chance."""
    sample, weights = matched.sample, matched.arrays["weights"] / matched.sample.n_rows
    signed, basis = np.where(sample.treated, weights, -weights), sample.design.basis
    gaps = sample.design.columns @ signed - basis.center * signed.sum()
    limit, found = -ndtri(_LEVEL / 2 / len(gaps)), {}

    @cache
    def blocks() -> Ints:
        arrays = matched.arrays
        labels = arrays["block"] if "block" in arrays else arrays["propensity"].round(1)
        return np.unique(labels, return_inverse=True)[1]

    # Only a column that differs by some of its overall spread can differ much in an arm's.
    for at in np.flatnonzero(np.abs(gaps) > _LARGE_DIFFERENCE / 10 * basis.spread):
        values = sample.design.columns[at] - basis.center[at]
        arms = [values[sample.treated == arm] for arm in (0, 1)]
        spreads = np.array([each.var(ddof=1) for each in arms])
        counts = ESTIMANDS[estimand].needs_match
        difference = ratio(
            gaps[at], np.sqrt(spreads[counts].mean() if counts.any() else spreads.mean())
        )
        if abs(difference) <= _LARGE_DIFFERENCE:
            continue
        # By chance, a column differs as if rows of like weight and score were dealt at random.
        block = blocks()
        means = np.bincount(block, values) / np.bincount(block)
        variances = np.bincount(block, (values - means[block]) ** 2) / np.bincount(block)
        if abs(gaps[at]) > limit * np.sqrt(weights**2 @ variances[block]):
            found[sample.design.names[at]] = float(difference)
    names = sorted(found, key=lambda name: -abs(found[name]))
    columns = [f"{name!r} ({found[name]:.2f} standard deviations)" for name in names]
    text = f"After matching, the arms differ by more than chance in {listed(columns, 3, False)}."
    return [Finding(text, BalanceWarning, remedy)] if found else []
