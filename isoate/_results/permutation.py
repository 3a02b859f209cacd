"""The public result of a permutation test."""

import numpy as np
import pandas as pd

from isoate._inference.permutation import Experiment, refitted
from isoate._report.tables.cells import Panel, decimals_for, number
from isoate._report.tables.table import Table
from isoate._util.findings import counted
from isoate._util.options import check_between, check_count, resolve_seed
from isoate._util.parallel import check_parallel_options
from isoate._util.types import Seed
from isoate.exceptions import LimitError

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
