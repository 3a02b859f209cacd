"""The permutation test of a fit: what is permuted, and the public result."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from isoate._data.sample import Outcome, Sample
from isoate._inference.covariance import Influence, covariance_of
from isoate._inference.permutation import (
    Experiment,
    assigned_units,
    refitted,
    strata_of_units,
    stray_words,
)
from isoate._inference.units import sampling_units
from isoate._matching.options import MatchOptions
from isoate._records.rows import FitArrays
from isoate._report.tables.cells import Panel, decimals_for, number
from isoate._report.tables.table import Table
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import counted
from isoate._util.options import check_between, check_count, resolve_seed
from isoate._util.parallel import check_parallel_options
from isoate._util.types import Seed
from isoate._weighting.default import isotonic_weighting
from isoate.exceptions import LimitError

_SMALL_SET = 4  # rows; splitting such small sets by block would leave little to permute
_TWO_EFFECTS = np.array([[-1.0, 1.0, 0.0, 0.0], [0.0, 0.0, -1.0, 1.0]])
_MOST_DRAWS = 100_000


class PermutationTest:
    """What ``results.permutation_test()`` returns.

    It tests that the treatment changes nobody's outcome. The statistic is the estimate over its
    analytic standard error, so in a large sample it also tests that the mean effect is zero.

    Attributes
    ----------
    pvalue : float
        Two-sided.
    statistic : float
        The real assignment's t.
    draws : ndarray
        The t of each other assignment.
    n_draws, n_failed : int
        The number of those, and of assignments that could not be fitted and are left out.
    is_exhaustive : bool
        Whether every possible assignment was tried.
    seed : int
        It repeats the draws.

    Examples
    --------
    >>> import isoate
    >>> rows = {"t": [0, 0, 0, 1, 1, 1], "y": [1, 2, 3, 4, 5, 6]}
    >>> model = isoate.IsotonicMatching.from_formula("y ~ t | 1", rows)
    >>> model.fit(n_boot=0, checks=False).permutation_test().pvalue
    0.1
    """

    def __init__(
        self,
        name: str,
        experiment: Experiment,
        n_draws: int,
        rng: Seed,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        if check_count("n_draws", n_draws, 1) > _MOST_DRAWS:
            raise LimitError(f"n_draws may be at most {_MOST_DRAWS:,}; found {n_draws:,}.")
        check_parallel_options(n_jobs, progress)
        self.seed = resolve_seed(rng)
        self._name = name
        self._words = experiment.words
        self._refits = refitted(experiment, int(n_draws), self.seed, n_jobs, progress)
        statistics = self._refits.statistics(0.0)
        self.pvalue = self._refits.p_value(0.0)
        self.statistic = float(statistics[0])
        self.draws = statistics[1:]
        self.n_draws = len(self.draws)
        self.n_failed = self._refits.n_failed
        self.is_exhaustive = self._refits.is_complete

    def __repr__(self) -> str:
        return str(self.summary())

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the constant effects that the test does not reject.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            One row, with the lower limit and the upper. They are infinite if there are too few
            assignments to reject at this level.

        Raises
        ------
        OptionError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> import isoate
        >>> rows = {"t": [0, 1] * 4, "y": [1, 5, 2, 7, 3, 6, 5, 8]}
        >>> results = isoate.match("t ~ 1", rows, checks=False).effect("y", n_boot=0, checks=False)
        >>> results.permutation_test().conf_int().round(1).to_numpy().tolist()
        [[-0.0, 7.0]]
        """
        alpha = check_between("alpha", alpha, 0, 1)
        return pd.DataFrame([[self._refits.limit(alpha, side) for side in (-1, 1)]], [self._name])

    def summary(self, alpha: float = 0.05) -> Table:
        """Tabulate the test and its interval, and say what it assumes.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        Table

        Raises
        ------
        OptionError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> import isoate
        >>> rows = {"t": [0, 1] * 4, "y": [1, 5, 2, 7, 3, 6, 5, 8]}
        >>> results = isoate.match("t ~ 1", rows, checks=False).effect("y", n_boot=0, checks=False)
        >>> "All 70 assignments" in str(results.permutation_test().summary())
        True
        """
        limits = self.conf_int(alpha).iloc[0].tolist()
        digits = decimals_for(np.sqrt(self._refits.covariances[0, 0, 0]), 3)
        figures = [number(each, *digits) for each in (self._refits.effects[0, 0], *limits)]
        row = [self._name, *figures, number(self.statistic, 2), number(self.pvalue, 4, False)]
        header = ["", "Estimate", f"Lower {100 - 100 * alpha:g}%", "Upper", "t", "p"]
        tried = f"{counted(self.n_draws, 'other assignment')} were drawn, with seed {self.seed}."
        if self.is_exhaustive:
            tried = f"All {self.n_draws + self.n_failed + 1:,} assignments were tried."
        notes = [self._words, tried, "The interval takes the effect to be the same for everyone."]
        if self.n_failed:
            notes.append(f"{self.n_failed:,} could not be fitted, and are left out.")
        return Table([Panel(header, [[row]])], f"Permutation test of the {self._name}", None, notes)


def experiment_of(arrays: FitArrays, randomized: bool) -> Experiment:
    """Choose the units to permute, and the strata to permute them within.

    The strata are the exact ones. In an observational study of single rows, they are also split by
    the score's blocks, within which the probability of treatment is about constant.
    """
    sample = arrays.sample
    treated = sample.treated.astype(np.intp)
    strata = [sample.exact.of_row] if sample.exact else []
    of_row, treatments, strata = assigned_units(treated, sample.units, strata)
    of_unit = strata_of_units(of_row, strata)
    has_clusters = len(treatments) < sample.n_rows
    count = f"{len(treatments):,} " if sample.units.crossed else ""  # identifies which of two ways
    who = f"the {count}clusters of {sample.names.groups!r}" if has_clusters else "the rows"
    within = [f"each stratum of {sample.exact.label!r}"] if sample.exact and of_unit.any() else []
    if sample.names.groups and not has_clusters:
        within.append(f"each cluster of {sample.names.groups!r}")
    assumed = "The test is exact if it was assigned at random in that way."
    units = sampling_units(sample)
    has_pairs = units.of_row is not None and sample.n_rows <= _SMALL_SET * units.count
    if sample.design.names and not (randomized or has_clusters or has_pairs):
        of_unit = strata_of_units(of_row, [*strata, arrays.block_rows.of_row()])
        within.append("each block of the score")
        assumed = (
            "That assumes no hidden confounding, and one chance of treatment within a block. So "
            "the test is approximate."
        )
    where = f", within {' and '.join(within)}" if within else ""
    words = f"The treatment is permuted among {who}{where}. {assumed}"
    words += stray_words(treated, treatments[of_row], "row")
    assert arrays.options is not None
    # Leave out the user's table, which would be pickled for every worker.
    refit = partial(
        _refit, replace(sample, source=None), arrays.options, arrays.fitted.values, of_row
    )
    return Experiment(treatments, of_unit, refit, sample.n_rows, words)


def _refit(
    sample: Sample, options: MatchOptions, outcome: Floats, unit_of_row: Ints, treatments: Ints
) -> tuple[Floats, Floats]:
    """Refit under one assignment. Return the effects on y and on w, and their covariance.

    w is the observed treatment. The same weights serve both, so the effect on y - tau w is linear
    in tau, and one refit tests every constant effect tau.
    """
    permuted = replace(sample, treated=treatments[unit_of_row] == 1)
    outcomes = [Outcome("", outcome), Outcome("", sample.treated.astype(float))]
    weighting = isotonic_weighting(permuted, options, progress=False).calibrated(outcomes, False)
    of_outcome, of_treatment = (weighting.fit_means(each) for each in outcomes)
    influence = Influence.stacked([of_outcome.influence, of_treatment.influence])
    effects = _TWO_EFFECTS @ np.append(of_outcome.means, of_treatment.means)
    return effects, covariance_of(influence, sample.units, _TWO_EFFECTS)
