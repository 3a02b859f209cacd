"""Greedy nearest-neighbour matching on the log-odds, as R's MatchIt does it.

A *seeker* is a row of the target arm (the treated, for the ATT), and its matches are *partners*.

Outcomes are correlated within a matched set. So the variance is clustered by set (Abadie and Spiess
2022), and the bootstrap resamples sets. That fails where sets overlap, or the user's clusters cut
across them; `SetRegression` then removes the correlated part instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import methodcaller
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from isoate._calibration import tuning
from isoate._calibration.terms import Knots
from isoate._calibration.tilt import StartingWeights, Tilt
from isoate._checks.overlap import left_out_of_pairs_findings
from isoate._checks.support import trim_findings
from isoate._data.sample import EstimationData, Outcome, Sample, Units
from isoate._estimators.model import Model
from isoate._estimators.score_weighting import kept_rows, link_rule
from isoate._inference.covariance import Influence
from isoate._inference.metadata import FitMetadata, known
from isoate._inference.options import FitOptions
from isoate._inference.units import Assignment, by_unit
from isoate._matching.blocks import rows_by_stratum
from isoate._matching.options import Limits, check_trim
from isoate._records.rows import FitArrays, Neighbours, OutcomeArrays
from isoate._records.score_rule import isotonic_design
from isoate._results.effects import NeighborResults
from isoate._util.arrays import (
    Flags,
    Floats,
    Ints,
    cross_products,
    ratio,
    varying_axes,
    weighted_means,
)
from isoate._util.findings import Finding, counted
from isoate._util.options import check_between, check_count, check_flag
from isoate._weighting.default import corrected
from isoate._weighting.logit import fit_score, with_constant
from isoate._weighting.method import Method, Options
from isoate._weighting.weighting import MeansFit, Weighting
from isoate.exceptions import OptionError, OverlapError

_DIGITS = 10  # log-odds are rounded to this many decimals, so that identical rows tie


class PairOptions(NamedTuple):
    """Checked options. The ``caliper`` is in standard deviations of the log-odds."""

    estimand: str = "att"
    caliper: float | None = None
    replace: bool = False
    ratio: int = 1
    trim: Limits = None


def nearest_in_turn(seekers: Floats, others: Floats, reach: float) -> Ints:
    """Match each seeker in turn to the nearest unused other within ``reach``, or to -1.

    Both arrays are in descending order. The unused others above the current seeker then form a
    stack, and all those below it are unused, so one pass is enough.
    """
    values = [*others.tolist(), -np.inf]
    above: list[int] = []
    below = 0
    found = []
    for value in seekers.tolist():
        while values[below] > value:
            above.append(below)
            below += 1
        up = values[above[-1]] - value if above else np.inf
        down = value - values[below]
        if min(up, down) > reach or min(up, down) == np.inf:
            found.append(-1)
        elif up < down:
            found.append(above.pop())
        else:
            found.append(below)
            below += 1
    return np.array(found, dtype=np.intp)


def _rounds_without_replacement(seekers: Floats, others: Floats, reach: float) -> Iterator[Ints]:
    """Give each seeker its first partner, then each its second, and so on."""
    free = np.arange(len(others))
    while True:
        found = nearest_in_turn(seekers, others[free], reach)
        if (found < 0).all():
            return
        yield np.append(free, -1)[found]
        free = np.delete(free, found[found >= 0])


def _rounds_with_replacement(
    seekers: Floats, others: Floats, reach: float, count: int
) -> Iterator[Ints]:
    """Give each seeker its nearest other, then its next nearest, up to ``count``."""
    values = np.append(others, np.inf)  # a sentinel, which indices -1 and len(others) both reach
    below = np.searchsorted(-others, -seekers)
    above = below - 1
    count = min(count, len(others))
    for turn in range(count):
        up, down = (np.abs(values[each] - seekers) for each in (above, below))
        found = np.where(up < down, above, below)
        above -= up < down
        below += up >= down
        # Rotate among tied candidates, so that the first few are not used for every seeker.
        first = np.searchsorted(-others, -others[found], "left")
        n_tied = np.searchsorted(-others, -others[found], "right") - first
        found = first + (count * np.arange(len(found)) + turn) % n_tied
        yield np.where(np.minimum(up, down) <= reach, found, -1)


def find_partners(
    log_odds: Floats, seeks: Flags, kept: Flags, strata: Ints, reach: float, options: PairOptions
) -> Neighbours:
    """Return each seeker's partners, in the order found. The hardest to match choose first."""
    values = (log_odds if options.estimand == "att" else -log_odds).round(_DIGITS)
    # Files are often sorted by something related to the outcome, so their order must not break
    # ties.
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(kept))
    order = shuffled[(-values[shuffled]).argsort(kind="stable")]
    links = [np.empty((2, 0), dtype=np.intp)]
    for _, members in rows_by_stratum(strata[order] if strata.any() else None):
        rows = order[members]
        own = rows[seeks[rows]]
        others = rows[~seeks[rows]]
        if options.replace:
            rounds = _rounds_with_replacement(values[own], values[others], reach, options.ratio)
        else:
            rounds = _rounds_without_replacement(values[own], values[others], reach)
        for found in islice(rounds, options.ratio):
            links.append(np.array([own, others[found]])[:, found >= 0])
    return Neighbours.of_links(np.hstack(links), len(values))


@dataclass(frozen=True)
class PairedRows:
    """A sample or a draw with its matching ``weights``. ``seek`` marks the target arm."""

    data: EstimationData
    weights: Floats
    seek: Flags

    @property
    def starting_weights(self) -> StartingWeights:
        """The weights that a calibration starts from. It tilts across pairs, but not strata."""
        return StartingWeights(self.data, self.weights, self.weights * self.seek, self.data.exact)

    def means(self, outcome: Floats) -> Floats:
        """Return the two weighted means of an outcome that is indexed by the sample's rows."""
        return weighted_means(self.data.on_these_rows(outcome), self.weights, self.data.treated)

    def resampled(self, counts: Ints, scale: Floats) -> "PairedRows":
        """Return a draw with each row repeated ``counts`` times, and its weight times ``scale``."""
        drawn = self.data.resample(counts, scale)
        own = drawn.on_these_rows(self.weights * counts * scale)
        totals = np.bincount(drawn.treated, own, 2)
        if not totals.all():
            raise OverlapError("An arm has no matched row.")
        weights = own * (drawn.n_rows / totals).take(drawn.treated)
        return PairedRows(drawn, weights, drawn.on_these_rows(self.seek))


@dataclass(frozen=True)
class SetRegression:
    """A ridge regression of the partners' outcomes on variables that are constant in a set.

    The ``columns`` are the seeker's covariates and a linear spline in its log-odds, and the
    ``strata`` have fixed effects. Both arms have the same weighted total of each column, so the
    fitted values cancel from the effect, and its variance comes from the residuals. Unlike a
    difference within a set, a residual belongs to one row, and so to one cluster.
    """

    paired: PairedRows
    columns: Floats
    ridges: Floats
    strata: Ints

    @classmethod
    def of(
        cls, paired: PairedRows, log_odds: Floats, given: sparse.csr_array, strata: Ints, count: int
    ) -> "SetRegression":
        """Build the columns. ``given[i, j]`` is partner j's weight from seeker i.

        ``count`` is the number of sampling units, which limits the number of knots.
        """
        data = paired.data
        shares = paired.weights * paired.seek / data.n_rows
        n_sets = int(np.count_nonzero(shares))
        n_knots = round(tuning.CURVE_KNOTS * min(count, n_sets) ** (1 / 3))
        knots = Knots(log_odds[shares > 0].round(_DIGITS)).at((np.arange(n_knots) + 0.5) / n_knots)
        spline = np.vstack([log_odds, *(np.maximum(log_odds - knot, 0) for knot in knots)])
        spline -= (spline @ shares)[:, None]
        variances, axes = varying_axes(cross_products(spline, shares))
        columns = np.vstack([(axes / np.sqrt(variances)).T @ spline, data.covariates[: data.n_own]])
        columns = np.where(paired.seek, columns, ratio(columns @ given, paired.weights))
        # Partners have the seeker's score, but its covariates only if those are discrete. So the
        # covariates get the larger ridge.
        ridges = np.repeat([tuning.SCORE_RIDGE, tuning.COLUMN_RIDGE], [len(variances), data.n_own])
        return cls(paired, columns, ridges * data.n_rows / n_sets, strata)

    def fitted(self, outcome: Floats) -> Floats:
        """Fit the regression on the partners, and predict for every row."""
        weights = self.paired.weights * ~self.paired.seek
        both = np.vstack([outcome, self.columns])
        totals = np.array([np.bincount(self.strata, weights * each) for each in both])
        levels = ratio(totals, np.bincount(self.strata, weights))[:, self.strata]
        within = both - levels
        gram = cross_products(within, weights)
        slopes = np.linalg.solve(gram[1:, 1:] + np.diag(self.ridges), gram[1:, 0])
        return levels[0] + slopes @ within[1:]

    def in_a_draw(self, drawn: EstimationData) -> PairedRows:
        """Reweight a draw's partners, so that they balance the columns with its seekers again."""
        paired = self.paired
        counts, scale = _counts_and_scale(paired.data, drawn)
        is_partner = (paired.weights > 0) & ~paired.seek
        # If the draw has no partner in a stratum, use the sample's partners there.
        is_kept = is_partner & (np.bincount(self.strata, counts * is_partner) == 0)[self.strata]
        found = paired.resampled(counts + is_kept, np.where(is_kept, 1.0, scale))
        strata = found.data.on_these_rows(self.strata)
        target = found.weights * found.seek
        gains = ratio(np.bincount(strata, target), np.bincount(strata, found.weights - target))
        weights = np.where(found.seek, target, found.weights * gains[strata])
        columns = np.broadcast_to(self.columns, (2, *self.columns.shape))
        tilt = Tilt(columns, np.array([self.ridges] * 2), keeps_blocks=True)
        start = StartingWeights(replace(found.data, n_own=0), weights, target, strata)
        return replace(found, weights=tilt(start))


class PairWeighting(Weighting):
    """A seeker's partners share its sampling weight equally."""

    def __init__(self, sample: Sample, options: PairOptions) -> None:
        data = EstimationData.of(sample)
        rule = None
        if sample.score is None:
            score = fit_score(data, "logit")
            rule = link_rule(sample.design, None, score)
            log_odds = score.coefficients @ with_constant(data.covariates)
        else:
            log_odds = special.logit(sample.score)
        scores = special.expit(log_odds)
        seeks = sample.treated == (options.estimand == "att")
        # A score of 0 or 1 is infinitely far from any other, so each is a stratum of its own.
        is_finite = np.isfinite(log_odds)
        ends = np.isneginf(log_odds) + 2 * np.isposinf(log_odds)
        strata = ends if data.exact is None else 3 * data.exact + ends
        log_odds = np.where(is_finite, log_odds, 0.0)
        kept = kept_rows(data, scores, options.estimand, options.trim)
        reach = np.inf
        if options.trim is not None:
            kept &= is_finite
        if options.caliper is not None:
            spread = log_odds[kept & is_finite]
            reach = options.caliper * spread.std(ddof=1) if len(spread) > 1 else 0.0
        alone = np.count_nonzero(kept & ~is_finite & ~np.isin(ends, ends[~seeks]))
        if alone and options.caliper is None:
            raise OverlapError(
                f"The score is 0 or 1 in {counted(alone)} that the other arm has no counterpart "
                "for. Leave them out with trim= or caliper=."
            )
        neighbours = find_partners(log_odds, seeks, kept, strata, reach, options)
        seekers, partners = neighbours.links
        if not len(seekers) or min(np.ptp(seekers), np.ptp(partners)) == 0:
            raise OverlapError(
                "Under two pairs were found. Widen the caliper, or coarsen the strata."
            )
        n_rows = sample.n_rows
        n_partners = np.bincount(seekers, minlength=n_rows)
        amounts = sample.row_weights[seekers] / n_partners[seekers]
        amounts *= n_rows / amounts.sum()
        weights = np.bincount(seekers, amounts, n_rows) + np.bincount(partners, amounts, n_rows)

        lost = np.flatnonzero(seeks & kept & (n_partners == 0))
        by_row = known(scores), known(weights), known(weights * seeks)
        arrays = FitArrays(sample, *by_row, lost, rule, neighbours=neighbours, counted=weights > 0)
        settings = {
            "score": "logit" if rule else "given",
            "caliper": options.caliper and f"{options.caliper:g} SD",
            "replacement": "yes" if options.replace else "no",
            "exact_strata": sample.exact.label if sample.exact else None,
        }
        title = "One-to-one" if options.ratio == 1 else f"1:{options.ratio}"
        title += " propensity score matching"
        trimmed = int(np.sum(~kept)) + len(lost)
        metadata = FitMetadata.of(
            sample, title, options.estimand, settings, unmatched=len(lost), trimmed=trimmed
        )
        remarks = trim_findings(sample, scores, kept, options.estimand, options.trim)
        remarks += left_out_of_pairs_findings(sample, options.estimand, lost, not options.caliper)
        short = np.count_nonzero((n_partners > 0) & (n_partners < options.ratio))
        if short:
            text = f"{counted(short)} found fewer than {options.ratio} partners, and kept those."
            remarks.append(Finding(text, code="few_partners"))
        design = sample.design
        if sample.exact:  # the logit leaves the strata out, but a regression must hold them
            design = isotonic_design(sample)[0]
            data = EstimationData.of(sample, design)
        self._paired = PairedRows(data, weights, seeks)
        units = sample.units
        is_clustered = units.count < n_rows or units.strata is not None
        self._shared = None
        rematch: Callable[[EstimationData], PairedRows]
        if is_clustered or (options.replace and options.ratio > 1):
            given = sparse.csr_array((amounts, (seekers, partners)), (n_rows, n_rows))
            self._shared = SetRegression.of(self._paired, log_odds, given, strata, units.count)
            rematch = self._shared.in_a_draw
        else:  # a set's leader is its first seeker
            first = np.arange(n_rows)
            first[partners[::-1]] = seekers[::-1]
            first[seekers] = first[partners]
            self._leaders = first
            rematch = partial(_drawn_sets, self._paired, first)
        super().__init__(design, data, metadata, arrays, rematch, remarks)

    def starting_weights(self) -> StartingWeights:
        """Return the weights with their exact strata."""
        return self._paired.starting_weights

    def fit_means(self, outcome: Outcome) -> MeansFit:
        """Return the two means, with influence values by set, or net of the set regression."""
        data = self.data
        weights = self.arrays.weights()
        by_arm = data.arms() * weights
        means = by_arm @ outcome.centred / data.n_rows
        terms = by_arm * (outcome.centred - means[:, None])
        of_effect = {"known": (terms[1] - terms[0]) / self.sample.row_weights}
        corrections = np.zeros_like(terms)
        if self._shared:
            arm = int(self.metadata.estimand == "atc")  # the partners'
            shared = self._shared.fitted(outcome.centred) - means[arm]
            terms[arm] += (by_arm[1 - arm] - by_arm[arm]) * shared
        else:
            terms, by_arm = (
                by_unit(each, Units(data.n_rows, self._leaders)) for each in (terms, by_arm)
            )
        if self.sample.clusters is None:  # clusters get this factor in the covariance
            corrections = terms / np.sqrt(np.count_nonzero(by_arm[0]) - 1)
        influence = Influence(
            lambda chunk: (terms[:, chunk], corrections[:, chunk]),
            lambda: by_arm,
            Assignment(data.treated, None, data.weights),
        )
        arrays = OutcomeArrays(outcome.values, known(of_effect), known(weights))
        redo = methodcaller("means", outcome.centred)
        return MeansFit(self, outcome, self.statistic(means, influence, redo), arrays)


def _drawn_sets(paired: PairedRows, leaders: Ints, drawn: EstimationData) -> PairedRows:
    """Resample whole sets: each row takes the count that the draw gave to its set's leader."""
    counts, scale = _counts_and_scale(paired.data, drawn)
    return paired.resampled(counts[leaders], scale[leaders])


def _counts_and_scale(data: EstimationData, drawn: EstimationData) -> tuple[Ints, Floats]:
    """Return how often a draw holds each row, and by what it multiplies its sampling weight."""
    assert drawn.positions is not None
    counts, weights = (
        np.bincount(drawn.positions, each, data.n_rows) for each in (drawn.counts, drawn.weights)
    )
    return counts.astype(np.intp), ratio(weights, data.weigh(counts))


def _checked(options: Options) -> Options:
    if options["estimand"] not in ("att", "atc"):
        raise OptionError(
            "method='nearest' finds partners for one arm, so it gives the ATT or the ATC, and "
            f"not the {options['estimand'].upper()}. That needs method='isotonic'."
        )
    caliper = options["caliper"]
    return options | {
        "caliper": None if caliper is None else check_between("caliper", caliper, 0),
        "replace": check_flag("replace", options["replace"]),
        "ratio": check_count("ratio", options["ratio"], 1),
        "trim": check_trim(options["trim"]),
    }


def _weigh(sample: Sample, options: Options, progress: bool | None) -> Weighting:
    own = PairOptions(*(options[name] for name in PairOptions._fields))
    return corrected(PairWeighting(sample, own), options["flexible"], progress)


class PairMatching(Model[NeighborResults]):
    """The ``model`` of a result of pairs. It can be fitted again, but only `match` builds one."""

    _results_class = NeighborResults

    def _weigh(self, options: FitOptions) -> Weighting:
        return _weigh(self._sample, PAIRS.options | self._options, options.progress)


PAIRS = Method(
    _weigh,
    _checked,
    PairOptions()._asdict() | {"flexible": True, "exact": None, "score": None},
    NeighborResults,
    PairMatching,
)
