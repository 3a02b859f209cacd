"""Check overlap on the score with searched terms, which sees more than the linear index.

The treatment is regressed isotonically on the searched log-odds, as the paper does on its index. A
level of that fit *lacks* an arm if its share of the target is over 50 times its share of the arm.
"""

import numpy as np

from isoate._calibration.search import SearchedScore
from isoate._calibration.terms import term_columns
from isoate._data.sample import Sample
from isoate._inference.few_events import FEW
from isoate._inference.metadata import Deferred
from isoate._paper.cells import isotonic_runs
from isoate._util.arrays import Flags, Floats, Ints, effective_size, ratio
from isoate._util.findings import Finding, counted, joined, listed
from isoate.exceptions import OverlapError, OverlapWarning

_LACKING = 50  # the ratio of shares above which a level lacks an arm
# Below 1, since the search finds a cut-off only roughly, and a few rows seem to overlap.
_FIXED = 0.9
# Most scores have one arm alone at each end. So a warning needs this share of the target, or
# N^(2/3) rows, the size of the paper's end group.
_LEAST_SHARE = 0.05
# It also needs this many rows, both observed and expected of the absent arm under equal
# distributions.
_BEYOND_CHANCE = 40
_WORTH_NAMING = 0.2  # of the largest standardised slope
_DIGITS = 10  # round the log-odds, so that equal rows stay tied


class SearchedOverlap:
    """Finds the rows of the ``target`` that have no counterpart on the searched ``score``."""

    def __init__(self, sample: Sample, score: SearchedScore, target: Deferred[Floats]) -> None:
        self._sample = sample
        self._score = score
        self.unmatched: Ints = np.arange(0)
        self._share = 0.0
        self._is_fixed = False
        # With no searched term, the match's own checks suffice. A tiny arm is separated by chance.
        if not score.terms or sample.smaller_arm < FEW:
            return
        self._levels = _levels(sample, score.log_odds)
        arms = [sample.row_weights * (sample.treated == arm) for arm in (0, 1)]
        weights = target()
        is_unmatched = np.zeros(sample.n_rows, dtype=bool)
        least_share = min(_LEAST_SHARE, sample.n_rows ** (-1 / 3))
        share_lacking = 0.0
        for own in arms:
            is_lacking = self._lacks(own, weights) & (weights > 0) & (own == 0)
            share = weights @ is_lacking / sample.n_rows
            share_lacking += share
            expected = share * effective_size(own)
            if share >= least_share and min(is_lacking.sum(), expected) >= _BEYOND_CHANCE:
                is_unmatched |= is_lacking
                self._share += share
        self.unmatched = np.flatnonzero(is_unmatched)
        # A narrower estimand can leave a target that overlaps, however little of the sample does.
        self._is_fixed = share_lacking >= _FIXED and all(
            own @ self._lacks(other, own) >= _FIXED * own.sum() for own, other in (arms, arms[::-1])
        )

    def refuse_if_fixed(self) -> None:
        """Raise if nearly every row of each arm, and of the target, lacks a counterpart."""
        if self._is_fixed:
            raise OverlapError(
                f"The arms must overlap; here {self._sample.names.treatment!r} is all but fixed by "
                f"{joined(list(map(repr, self._drivers())))}, so next to no {self._sample.noun} "
                "has a counterpart. Leave out a covariate that defines the treatment or follows "
                "from it. If a few rows do overlap, write the rule's terms in the formula, and use "
                "estimand='ato'."
            )

    def findings(self) -> list[Finding]:
        """Warn of the part of the target population that has no counterpart."""
        if not len(self.unmatched):
            return []
        size = f"{counted(len(self.unmatched), self._sample.noun)} ({self._share:.1%} of the target"
        cause = (
            f"{size} population) have next to no counterpart, by a score that holds the searched "
            f"terms. It depends most on {listed(self._drivers())}."
        )
        remedy = (
            "The match's own score lacks those terms, so add its score_terms to the formula. "
            "Then estimand='ato' or trim='optimal' narrows the population."
        )
        brief = f"the arms overlap poorly, and {size} population) have next to no counterpart"
        return [
            Finding(
                cause,
                OverlapWarning,
                remedy,
                brief=brief,
                code="no_counterpart_by_searched_score",
                subject=tuple(self._drivers()),
            )
        ]

    def _lacks(self, arm: Floats, target: Floats) -> Flags:
        """Mark the rows at levels that hold far more of the target's weight than of the arm's.

        The limit grows with the arm's effective size over the target's, since a small share of a
        large arm is still many rows.
        """
        own, wanted = (np.bincount(self._levels, each) / each.sum() for each in (arm, target))
        surplus = max(effective_size(arm) / effective_size(target), 1.0)
        return (wanted > _LACKING * surplus * own)[self._levels]

    def _drivers(self) -> list[str]:
        """Name the covariates whose columns and terms carry most of the log-odds."""
        sample = self._sample
        design = sample.design
        variables = sample.variables
        terms = self._score.terms
        columns = np.vstack([design.columns, term_columns(terms, variables)])
        columns -= columns.mean(axis=1, keepdims=True)
        columns = ratio(columns, np.linalg.norm(columns, axis=1, keepdims=True))
        slopes = np.linalg.lstsq(columns @ columns.T, columns @ self._score.log_odds, 1e-10)[0]

        sources = dict(zip(design.names, design.sources, strict=False))
        names = [list(sources.get(name) or [name]) for name in design.names]
        for term in terms:
            own = [variables[atom.variable] for atom in term.atoms]
            names.append([name for each in own for name in each.sources or [each.name]])
        sizes = np.abs(slopes)
        ranked = [at for at in np.argsort(-sizes) if sizes[at] >= _WORTH_NAMING * sizes.max()]
        return list(dict.fromkeys(name for at in ranked for name in names[at]))


def _levels(sample: Sample, log_odds: Floats) -> Ints:
    """Number each row's level in the isotonic regression of the treatment on the log-odds."""
    cells = np.unique(log_odds.round(_DIGITS), return_inverse=True)[1]
    weights = sample.row_weights
    borders, _ = isotonic_runs(
        np.bincount(cells, weights * sample.treated), np.bincount(cells, weights)
    )
    return np.arange(len(borders) - 1).repeat(np.diff(borders))[cells]
