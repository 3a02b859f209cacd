"""Resample rows, clusters or a survey's units, and redo the whole estimate in each draw."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from isoate._data.sample import EstimationData, Units
from isoate._inference.estimate_set import EstimateSet
from isoate._util.arrays import Floats, Ints
from isoate._util.findings import Finding
from isoate._util.options import DRAWS, check_choice, check_count, check_flag, resolve_seed, stream
from isoate._util.parallel import check_parallel_options, parallel_map, progress_bar
from isoate._util.types import Default, Seed
from isoate.exceptions import BootstrapWarning, LimitError, OptionError, OverlapError

MAX_DRAWS = 1_000_000
NO_OVERLAP = "an arm had under 2 rows or the arms did not overlap"

Statistic = Callable[[EstimationData], Floats]


class DrawError(Exception):
    """A statistic has no value in one draw. The message completes "failed, because"."""


@dataclass(frozen=True)
class FitOptions:
    """The checked keywords of ``fit()``.

    A question that ``can_do_without_draws`` may drop them. The fit ``may_choose_errors`` if the
    user did not. The user has already been warned of the ``announced`` findings.
    """

    cov_type: str
    n_boot: int
    seed: int
    n_jobs: int | None
    progress: bool | None
    checks: bool
    can_do_without_draws: bool = False
    may_choose_errors: bool = False
    announced: tuple[Finding, ...] = ()

    @classmethod
    def of(
        cls,
        cov_type: str,
        n_boot: int,
        rng: Seed,
        n_jobs: int | None,
        progress: bool | None,
        checks: bool,
    ) -> "FitOptions":
        """Check them."""
        may_choose_errors = isinstance(cov_type, Default)
        cov_type = check_choice("cov_type", cov_type, ("analytic", "bootstrap"))
        n_boot, seed = check_draws(n_boot), resolve_seed(rng)
        check_parallel_options(n_jobs, progress)
        if cov_type == "bootstrap" and not n_boot:
            raise OptionError("cov_type='bootstrap' needs draws; found n_boot=0. Try n_boot=500.")
        checks = check_flag("checks", checks)
        return cls(
            cov_type, n_boot, seed, n_jobs, progress, checks, may_choose_errors=may_choose_errors
        )

    @classmethod
    def with_draws_if_any(cls, cov_type: str, n_boot: int, *others: Any) -> "FitOptions":
        """Check them, for a question whose default is the bootstrap but that can do without."""
        cov_type = check_choice("cov_type", cov_type, ("analytic", "bootstrap"))
        options = cls.of(cov_type if check_draws(n_boot) else "analytic", n_boot, *others)
        return replace(options, can_do_without_draws=True)


def check_draws(n_boot: int) -> int:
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
class Task:
    """A statistic of ``size`` numbers on some data, whose ``rows`` are among those of the units.

    Without ``data``, the statistic takes how often a draw holds each of those rows.
    """

    statistic: Callable[[Any], Floats]
    data: EstimationData | None
    size: int
    rows: Ints | None = None


class Resampler:
    """Computes any draw from its number alone. One resample serves all the tasks."""

    def __init__(self, tasks: Sequence[Task], units: Units, seed: int) -> None:
        self._units, self._seed = units, seed
        self._tasks = [self._prepared(task) for task in tasks]

    def _prepared(self, task: Task) -> Task:
        """Give each row its unit in place of its position. With one covariate, sort once."""
        data, units = task.data, self._units.of_row
        if task.rows is not None:
            units = task.rows if units is None else units[task.rows]
        if data is not None and data.only_covariate is not None:
            order = data.only_covariate.argsort(kind="stable")
            data = replace(data.take(order), presorted=True)
            units = order if units is None else units[order]
        return replace(task, data=data, rows=units)

    def __call__(self, draw: int) -> tuple[list[float], str]:
        """Return one draw's estimates, with NaN for those that it lacks, and the reason."""
        counts, scale = _chosen_units(self._units, stream(self._seed, DRAWS, draw))
        values, reason = [], ""
        for task in self._tasks:
            own = slice(None) if task.rows is None else task.rows
            if task.data is None:
                values += task.statistic(
                    (counts if scale is None else counts * scale)[own]
                ).tolist()
                continue
            try:
                drawn = task.data.resample(counts[own], None if scale is None else scale[own])
                values += task.statistic(drawn).tolist()
            except (OverlapError, np.linalg.LinAlgError, DrawError) as error:
                values += [np.nan] * task.size
                reason = str(error) if isinstance(error, DrawError) else NO_OVERLAP
        return values, reason

    def __sizeof__(self) -> int:
        # joblib's Dask backend ships an argument once, and not with every task, if it is big.
        held = [task.data for task in self._tasks if task.data]
        return sum(data.covariates.nbytes + 8 * len(data.treated) for data in held)

    def run(self, count: int, n_jobs: int | None, progress: bool | None) -> tuple[Floats, str]:
        """Return the draws, one a row, and why the first that failed did so."""
        draws, first_reason = np.empty((count, sum(task.size for task in self._tasks))), ""
        n_rows = sum(task.data.n_rows if task.data else self._units.count for task in self._tasks)
        with (
            progress_bar(count, "Bootstrap", progress) as advance,
            closing(parallel_map(self, count, n_rows, n_jobs, advance)) as results,
        ):
            for number, (values, reason) in enumerate(results):
                draws[number], first_reason = values, first_reason or reason
        draws[np.isinf(draws)] = np.nan
        return draws, first_reason or "the statistic was not a finite number"


def failure_findings(estimates: EstimateSet, reason: str) -> list[Finding]:
    """Report the draws that failed."""
    draws = estimates.draws
    assert draws is not None
    cause = (
        f"{estimates.n_failed:,} of {len(draws):,} bootstrap draws failed, because {reason}. The "
        "bootstrap figures leave them out, and so may understate the uncertainty."
    )
    if estimates.cov_type == "bootstrap" and np.count_nonzero((~np.isnan(draws)).any(axis=1)) < 2:
        raise OverlapError(f"cov_type='bootstrap' needs draws. {cause}")
    remedy = "Compare them with the analytic ones." if estimates.influence else ""
    return [Finding(cause, BootstrapWarning, remedy)] if estimates.n_failed else []


def _chosen_units(units: Units, rng: np.random.Generator) -> tuple[Ints, Floats | None]:
    """Count how often each unit is drawn. A survey takes one less in each stratum (Rao and Wu)."""
    if units.strata is None:
        return np.bincount(rng.integers(units.count, size=units.count), minlength=units.count), None
    sizes = np.bincount(units.strata)  # units are numbered stratum by stratum
    chosen = (sizes.cumsum() - sizes).repeat(sizes - 1) + rng.integers(sizes.repeat(sizes - 1))
    counts = np.bincount(chosen, minlength=units.count)
    scale, is_single = (sizes / np.maximum(sizes - 1, 1))[units.strata], sizes[units.strata] == 1
    counts[is_single] = 1
    if units.adjusts_single:  # a weight of 0 or 2 has the variance that the formula gives it
        counts[is_single], scale[is_single] = rng.integers(2, size=is_single.sum()), 2.0
    return counts, scale
