"""Check an uncorrected estimate for bias, and its score for omitted curvature."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from isoate._calibration.influence import CalibratedMeans
from isoate._calibration.terms import Term
from isoate._data.sample import DesignMatrix, Outcome, Sample
from isoate._inference.covariance import unit_covariance
from isoate._inference.units import sampling_units
from isoate._paper.weights import BlockWeights
from isoate._util.arrays import LARGE, Floats, chunks, value_count_up_to_three
from isoate._util.findings import Finding, listed
from isoate.exceptions import BalanceWarning, SpecificationWarning

USE_DEFAULT = "Use IsotonicMatching or match() with their defaults, which correct for that."
USE_CORRECTION = "Use the corrected estimate, which you get unless you pass flexible=False."
BIAS_LIMIT = 0.75  # standard errors; a 95% interval with this bias misses one time in nine
_CRITICAL = 1.96
# A message names at most three variables, each with at least a fifth of the largest contribution.
_MOST_NAMED = 3
_WORTH_NAMING = 0.2


@dataclass(frozen=True)
class BiasCheck:
    """Compares an uncorrected estimate with the bias-corrected ``fit`` of the same outcome."""

    fit: CalibratedMeans
    outcome: Outcome
    sample: Sample
    design: DesignMatrix
    score_terms: tuple[Term, ...]

    def value(self, contrast: Floats) -> float:
        """Return a contrast of the two corrected means."""
        return float(contrast @ (self.fit.means + self.outcome.level))

    def findings(
        self, name: str, contrast: Floats, estimate: float, error: float, remedy: str
    ) -> list[Finding]:
        """Find a correction that moves the estimate by much of its standard error."""
        corrected = self.value(contrast)
        gap = abs(estimate - corrected)
        if gap <= 1e-7 * np.ptp(self.outcome.values) or not self._matters(contrast, gap, error):
            return []
        text = (
            f"The {name} is {estimate:.5g}, but {corrected:.5g} once the terms that drive the "
            f"outcome are balanced, against a standard error of {error:.4g}, so the interval may "
            f"miss the truth. The variables that move it most: {self._main_contributors(contrast)}."
        )
        return [Finding(text, BalanceWarning, remedy, code="bias", subject=(name,))]

    def indirect_findings(
        self, contrast: Floats, estimate: float, error: float, remedy: str
    ) -> list[Finding]:
        """Make the same check on the pseudo-values of a statistic that is not a mean."""
        gap = abs(estimate - self.value(contrast))
        if not error or not self._matters(contrast, gap, error):
            return []
        text = (
            f"Covariates that drive {self.outcome.name} still differ between the matched arms, "
            f"enough to move its mean by {gap / error:.1f} standard errors, so the intervals may "
            f"miss the truth. The variables that matter most: {self._main_contributors(contrast)}."
        )
        subject = (self.outcome.name,)
        return [Finding(text, BalanceWarning, remedy, code="bias_of_statistic", subject=subject)]

    def _matters(self, contrast: Floats, gap: float, error: float) -> bool:
        """Tell whether the gap exceeds both 0.75 s and 1.96 s - 1.21 s_c.

        s is the estimate's standard error, and s_c the corrected estimate's. Given the gap, only
        noise of size s_c remains, so the second limit is the gap at which the interval misses as
        often as it does with a bias of 0.75 s and s_c = s.
        """
        if not gap > BIAS_LIMIT * error:
            return False
        influence = contrast[None] @ self.fit.jackknife(slice(None))
        units = sampling_units(self.sample)
        variance = unit_covariance(influence, self.fit.influence().weights(), units)
        corrected_error = np.sqrt(variance[0, 0]) / self.sample.n_rows
        return bool(gap > _CRITICAL * error - (_CRITICAL - BIAS_LIMIT) * corrected_error)

    def _main_contributors(self, contrast: Floats) -> str:
        """Name the variables that contribute most to the correction, by imbalance times slope."""
        design = self.fit.regression.design
        variables = self.sample.variables
        before = self.fit.calibration.start.weights
        imbalance = contrast @ self.fit.column_means(self.fit.regression, before).imbalance
        slopes = self.fit.regression.coefficients
        by_column = imbalance * slopes
        given = set() if self.sample.score is None else {"the given score"}

        def names_in(terms: tuple[Term, ...]) -> set[str]:
            places = {atom.variable for term in terms for atom in term.atoms}
            if max(places, default=0) >= len(variables):  # a given score, or the index of a curve
                return (len(variables) in places and given) or {"a curve in several at once"}
            return {x for at in places for x in variables[at].sources or [variables[at].name]}

        # Undo the whitening, to attribute the correction to the user's own columns.
        own = slice(2, 2 + len(self.design.names))
        transform = self.design.basis.transform
        of_own = np.linalg.solve(transform, imbalance[own]) * (slopes[own] @ transform)
        sources = dict(zip(self.sample.design.names, self.sample.design.sources, strict=False))
        groups = [set(sources.get(name) or [name]) for name in self.design.names]
        groups += [names_in((term,)) for term in design.terms]
        groups += [names_in(self.score_terms) | given]
        groups += [names_in((design.terms[at],)) for at in design.alone]
        moves = [
            *of_own,
            *by_column[design.n_own : design.of_score.start],
            by_column[design.of_score].sum(),
            *by_column[design.n_first :],
        ]
        totals: dict[str, float] = defaultdict(float)
        for names, move in zip(groups, moves, strict=True):
            for name in sorted(names):
                totals[name] += move / len(names)
        ranked = sorted(totals, key=lambda name: -abs(totals[name]))[:_MOST_NAMED]
        least = _WORTH_NAMING * abs(totals[ranked[0]])
        return listed((name for name in ranked if abs(totals[name]) >= least), quote=False)


_CURVATURE_LEVEL = 0.001
_GRID_POINTS = 2**11


def curvature_findings(sample: Sample, match: BlockWeights, remedy: str) -> list[Finding]:
    """Warn of covariates on which treatment depends in a curved way that the score misses."""
    scores = curvature_scores(sample, match)
    failing = beyond_chance(scores)
    if not failing:
        return []
    found = listed((f"{name!r} (z = {scores[name]:.1f})" for name in failing), quote=False)
    text = (
        f"Treatment depends on {found} in a curved way that the score misses, which can bias the "
        "effect."
    )
    name = failing[0]
    if name.isidentifier():
        has_square = f"I({name} ** 2)" in sample.design.names
        term = f"bs({name}, df=5)" if has_square else f"I({name}**2)"
        text += f" A term such as {term} may be missing."
    return [
        Finding(text, SpecificationWarning, remedy, code="curved_score", subject=tuple(failing))
    ]


def beyond_chance(scores: dict[str, float]) -> list[str]:
    """Name the z statistics that pass a Bonferroni limit, largest first."""
    limit = -ndtri(_CURVATURE_LEVEL / 2 / max(len(scores), 1))
    return sorted((n for n in scores if abs(scores[n]) > limit), key=lambda n: -abs(scores[n]))


def curvature_scores(sample: Sample, match: BlockWeights) -> dict[str, float]:
    """Return a score test of curvature for each non-binary column.

    With r the column's squared centred rank, less its mean in the block, and p the block's score,

        z = sum of r (W - p) / sqrt(sum of r^2 p (1 - p)).

    With clusters, the denominator is the cluster-robust one.
    """
    data = match.data
    blocks = match.block_of_row
    treatment_residual = np.arange(2) - match.score[:, None]
    treatment_variance = (match.score * (1 - match.score)).take(blocks)
    block_weight = match.weight.sum(axis=1)
    scores = {}
    curve = np.empty(len(blocks))
    for name, values in zip(sample.design.names, sample.design.columns, strict=True):
        if value_count_up_to_three(values) < 3:
            continue
        squared_ranks(values, curve)
        sums = data.totals(match.block_arms, match.weight.size, curve).reshape(-1, 2)
        # W - p sums to zero in each block, so the numerator needs no centring.
        total = np.sum(sums * treatment_residual)
        means = sums.sum(axis=1) / block_weight
        for chunk in chunks(len(curve)):
            curve[chunk] -= means.take(blocks[chunk])
        if data.weights is not None:
            curve *= data.weights
        if sample.clusters is None:
            spread = np.square(curve, out=curve) @ treatment_variance
        else:
            spread = np.sum(
                np.bincount(sample.clusters, curve * match.per_row(treatment_residual)) ** 2
            )
        if spread > 1e-20 * len(values):  # otherwise the column is constant within blocks
            scores[name] = float(total / np.sqrt(spread))
    return scores


def squared_ranks(values: Floats, out: Floats) -> None:
    """Write ((mid-rank - 1/2) / N - 1/2) ** 2, which a change of sign leaves alone."""
    grid = _grid_codes(values) if len(values) >= LARGE else None
    codes, counts = grid or np.unique(values, return_inverse=True, return_counts=True)[1:]
    table = ((counts.cumsum() - counts / 2) / len(values) - 0.5) ** 2
    for chunk in chunks(len(values)):
        out[chunk] = table.take(codes[chunk])


def _grid_codes(values: Floats) -> tuple[np.ndarray, np.ndarray] | None:
    """Rank on a fine grid, which needs no sort; None if the values crowd into a point."""
    low = values.min()
    codes = np.empty(len(values), dtype=np.int16)
    scale = (_GRID_POINTS - 1) / (values.max() - low)
    counts = np.zeros(_GRID_POINTS)
    for chunk in chunks(len(values)):
        codes[chunk] = points = ((values[chunk] - low) * scale).astype(np.intp)
        counts += np.bincount(points, minlength=_GRID_POINTS)
    return (codes, counts) if counts.max() <= len(values) / 20 else None
