"""Resample rows or clusters, and redo the whole estimate in each draw."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isoate._estimation.problem import Problem
from isoate._util.arrays import Floats, Ints
from isoate._util.notes import Note
from isoate._util.options import check_count
from isoate._util.parallel import parallel_map, progress_bar
from isoate._util.seeds import DRAWS, stream
from isoate.exceptions import BootstrapWarning, LimitError, OptionError, OverlapError

MAX_DRAWS = 1_000_000

Statistic = Callable[[Problem], Floats]
"""A function that gives the effect and both potential-outcome means."""


def check_draws(n_boot: Any) -> int:
    """Return a number of draws within the limit."""
    count = check_count("n_boot", n_boot, 0)
    if count == 1:
        raise OptionError("n_boot must be 0, or at least 2 to give a spread; found 1.")
    if count > MAX_DRAWS:
        raise LimitError(
            f"n_boot may be at most {MAX_DRAWS:,}; found {count:,}. A few thousand draws are "
            "enough for an interval."
        )
    return count


@dataclass(frozen=True)
class Resampler:
    """Computes any draw from its number alone. ``units`` is each row's cluster or position."""

    statistic: Statistic
    problem: Problem
    units: Ints | None
    n_units: int
    seed: int

    @classmethod
    def of(
        cls, statistic: Statistic, problem: Problem, clusters: Ints | None, seed: int
    ) -> "Resampler":
        """Prepare for many draws: with one covariate, sort once."""
        n_units = problem.n_rows if clusters is None else int(clusters.max()) + 1
        units = clusters
        if problem.single is not None:
            order = problem.single.argsort(kind="stable")
            problem = replace(problem.take(order), presorted=True)
            units = order if clusters is None else clusters[order]
        return cls(statistic, problem, units, n_units, seed)

    def __call__(self, draw: int) -> tuple[float, ...]:
        """Return one draw's estimates, which are NaN if it has none."""
        # glibc hands freed memory back, and pays a third of a draw to get it again, until it
        # has seen a block this large (32 MB at most) come and go. The block is never touched.
        np.empty(min(4 * self.__sizeof__(), 30 << 20), dtype=np.uint8)
        chosen = stream(self.seed, DRAWS, draw).integers(self.n_units, size=self.n_units)
        counts = np.bincount(chosen, minlength=self.n_units)
        try:
            drawn = self.problem.resample(counts if self.units is None else counts[self.units])
            return tuple(self.statistic(drawn).tolist())
        except (OverlapError, np.linalg.LinAlgError):
            return (np.nan,) * 3

    def __sizeof__(self) -> int:
        # joblib's Dask backend ships an argument once, and not with every task, if it is big.
        return self.problem.covariates.nbytes + self.problem.outcome.nbytes

    def run(self, count: int, n_jobs: int | None = 1, progress: bool | None = False) -> Floats:
        """Return the draws, one a row."""
        draws = np.empty((count, 3))
        with (
            progress_bar(count, "Bootstrap", progress) as advance,
            closing(parallel_map(self, count, self.problem.n_rows, n_jobs, advance)) as results,
        ):
            for number, estimates in enumerate(results):
                draws[number] = estimates
        return draws


def successful(draws: Floats) -> Floats:
    """Keep the draws that could be estimated."""
    return draws[~np.isnan(draws[:, 0])]


def count_failed(draws: Floats) -> int:
    """Count the draws that could not be estimated."""
    return len(draws) - len(successful(draws))


def failure_notes(draws: Floats) -> list[Note]:
    """Report the draws that could not be estimated."""
    failed = count_failed(draws)
    text = (
        f"{failed:,} of {len(draws):,} bootstrap draws failed, because an arm had under 2 rows "
        "or the arms did not overlap. The bootstrap figures leave them out, and so may "
        "understate the uncertainty. Compare them with the analytic ones."
    )
    return [Note(text, BootstrapWarning)] if failed else []


def bootstrap_interval(estimates: Floats, draws: Floats, alpha: float, method: str) -> Floats:
    """Return the percentile interval, or the basic one that mirrors it in the estimate."""
    limits = np.quantile(successful(draws), [alpha / 2, 1 - alpha / 2], axis=0).T
    return limits if method == "percentile" else 2 * estimates[:, None] - limits[:, ::-1]
