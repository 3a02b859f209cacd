"""Resample rows, clusters or a survey's units, and match again in each draw."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from isoate._data.sample import EstimationData, Units
from isoate._data.stand_ins import StandIns
from isoate._inference.options import FitOptions
from isoate._inference.statistic import Stack, Statistic
from isoate._util.arrays import Floats, Ints, ratio
from isoate._util.findings import Finding
from isoate._util.options import DRAWS, stream
from isoate._util.parallel import parallel_map, progress_bar
from isoate.exceptions import BootstrapWarning, OverlapError

_NO_OVERLAP = "an arm had under 2 rows or the arms did not overlap"


class DrawError(Exception):
    """A statistic has no value in one draw. The message completes "failed, because"."""


class Draws(NamedTuple):
    """For each statistic an array of shape (n_boot, values and extras), with NaN for a failure.

    ``failure`` says why the first draw that failed did so.
    """

    by_statistic: Sequence[Floats]
    seed: int
    failure: str

    def of(self, statistics: Sequence[int]) -> "Draws":
        """Keep the draws of some statistics, by their positions."""
        return self._replace(by_statistic=[self.by_statistic[at] for at in statistics])

    def values(self, stack: Stack) -> Floats:
        """Return the draws of the stack's values, without the extras."""
        pairs = zip(self.by_statistic, stack.statistics, strict=True)
        return np.hstack([own[:, : len(each.values)] for own, each in pairs])

    def extras(self, stack: Stack) -> tuple[Floats, ...]:
        """Return each statistic's draws of its auxiliary values."""
        pairs = zip(self.by_statistic, stack.statistics, strict=True)
        return tuple(own[:, len(each.values) :] for own, each in pairs)


def resample(stack: Stack, options: FitOptions, others: Sequence[Statistic] = ()) -> Draws | None:
    """Draw the stack's statistics, and then any ``others`` of the same matches."""
    if not options.n_boot:
        return None
    statistics = [*stack.statistics, *others]
    by_task: dict[Hashable, list[int]] = defaultdict(list)
    for at, each in enumerate(statistics):
        by_task[each.match if each.refit else ("linear", at)].append(at)
    tasks = [_Task.of([statistics[at] for at in own], stack) for own in by_task.values()]
    resampler = Resampler(tasks, stack.units, options.seed)
    n_rows = sum(task.data.n_rows if task.data else stack.units.count for task in tasks)

    draws = np.empty((options.n_boot, sum(task.size for task in tasks)))
    first_failure = ""
    with (
        progress_bar(options.n_boot, "Bootstrap", options.progress) as advance,
        closing(parallel_map(resampler, options.n_boot, n_rows, options.n_jobs, advance)) as found,
    ):
        for number, (values, failure) in enumerate(found):
            draws[number] = values
            first_failure = first_failure or failure
    draws[np.isinf(draws)] = np.nan

    order = [at for own in by_task.values() for at in own]
    columns = np.split(draws, np.cumsum([_size(statistics[at]) for at in order])[:-1], axis=1)
    return Draws(
        [columns[at] for at in np.argsort(order)],
        options.seed,
        first_failure or "the statistic was not a finite number",
    )


def _size(statistic: Statistic) -> int:
    return len(statistic.values) + (statistic.refit.n_extra if statistic.refit else 0)


@dataclass(frozen=True)
class Resampler:
    """Computes a draw from its number alone, so that it is the same on any worker."""

    tasks: Sequence["_Task"]
    units: Units
    seed: int

    def __call__(self, draw: int) -> tuple[list[float], str]:
        """Return one draw's values, with NaN for those that failed, and the reason."""
        counts, scale = chosen_units(self.units, stream(self.seed, DRAWS, draw))
        values = []
        failure = ""
        for task in self.tasks:
            try:
                values += task(counts, scale).tolist()
            except (OverlapError, np.linalg.LinAlgError, DrawError) as error:
                values += [np.nan] * task.size
                failure = str(error) if isinstance(error, DrawError) else _NO_OVERLAP
        return values, failure

    def __sizeof__(self) -> int:
        # joblib's Dask backend ships an argument once, and not with every task, if it is big.
        held = [task.data for task in self.tasks if task.data]
        return sum(data.covariates.nbytes + 8 * len(data.treated) for data in held)


@dataclass(frozen=True)
class _Task:
    """The statistics of one match, reduced to what a worker needs, since it is pickled.

    With no ``data``, the one function is a linear approximation, and takes the rows' multipliers.
    ``in_data`` picks the rows of the data from those of the population.
    """

    data: EstimationData | None
    rematch: Callable[[EstimationData], Any]
    functions: Sequence[Callable[[Any], Floats]]
    size: int
    unit_of_row: Ints | slice
    stand_ins: StandIns | None = None
    in_data: Ints | slice = field(default_factory=lambda: slice(None))

    @classmethod
    def of(cls, statistics: Sequence[Statistic], stack: Stack) -> "_Task":
        first = statistics[0]
        size = sum(map(_size, statistics))
        places = stack.places[first.match]
        unit_of_row: Ints | slice = slice(None) if places is None else places
        if stack.units.of_row is not None:
            unit_of_row = stack.units.of_row[unit_of_row]
        if first.refit is None:
            assert first.influence is not None
            slopes = first.influence.terms(slice(None))[0] / first.influence.n_rows
            linear = partial(_linear_approximation, first.values, slopes)
            return cls(None, np.asarray, [linear], size, unit_of_row)

        data = first.refit.data
        stand_ins = first.stand_ins
        in_data = stand_ins.places if stand_ins else slice(None)
        if data.only_covariate is not None:  # sort once, for all draws
            order = data.only_covariate.argsort(kind="stable")
            data = replace(data.take(order), presorted=True)
            in_data = stand_ins.places[order] if stand_ins else order
        functions = [each.refit.statistic for each in statistics if each.refit]
        return cls(data, first.refit.rematch, functions, size, unit_of_row, stand_ins, in_data)

    def __call__(self, counts: Ints, scale: Floats | None) -> Floats:
        counts = counts[self.unit_of_row]
        scale = None if scale is None else scale[self.unit_of_row]
        multipliers = counts if scale is None else counts * scale
        if self.data is None:
            return self.functions[0](multipliers)
        if self.stand_ins:
            scale = ratio(self.stand_ins.in_a_draw(multipliers), counts)
        scale = None if scale is None else scale[self.in_data]
        match = self.rematch(self.data.resample(counts[self.in_data], scale))
        return np.concatenate([function(match) for function in self.functions])


def _linear_approximation(values: Floats, slopes: Floats, multipliers: Floats) -> Floats:
    """Return theta + sum_i (m_i - 1) psi_i / n, where m_i is row i's multiplier in the draw."""
    return values + slopes @ (multipliers - 1.0)


def failure_findings(stack: Stack, draws: Draws | None, cov_type: str) -> list[Finding]:
    """Report the draws that failed, and refuse bootstrap errors from under two."""
    if draws is None:
        return []
    is_missing = np.isnan(draws.values(stack))
    n_failed = np.count_nonzero(is_missing[:, np.isfinite(stack.values)].any(axis=1))
    cause = (
        f"{n_failed:,} of {len(is_missing):,} bootstrap draws failed, because {draws.failure}. The "
        "bootstrap figures leave them out, and so may understate the uncertainty."
    )
    if cov_type == "bootstrap" and np.count_nonzero(~is_missing.all(axis=1)) < 2:
        raise OverlapError(f"cov_type='bootstrap' needs draws. {cause}")
    remedy = "Compare them with the analytic ones." if stack.influences else ""
    return [Finding(cause, BootstrapWarning, remedy, code="failed_draws")] if n_failed else []


def chosen_units(units: Units, rng: np.random.Generator) -> tuple[Ints, Floats | None]:
    """Return how often each unit is drawn, and for a survey the factor on its weight.

    A survey draws n - 1 of a stratum's n units, and multiplies their weights by n / (n - 1), as Rao
    and Wu's rescaling bootstrap does.
    """
    if units.strata is None:
        return np.bincount(rng.integers(units.count, size=units.count), minlength=units.count), None
    sizes = np.bincount(units.strata)  # units are numbered stratum by stratum
    chosen = (sizes.cumsum() - sizes).repeat(sizes - 1) + rng.integers(sizes.repeat(sizes - 1))
    counts = np.bincount(chosen, minlength=units.count)
    scale = (sizes / np.maximum(sizes - 1, 1))[units.strata]
    is_single = sizes[units.strata] == 1
    counts[is_single] = 1
    if units.adjusts_single:  # a weight of 0 or 2 has the variance that the formula gives it
        counts[is_single] = rng.integers(2, size=is_single.sum())
        scale[is_single] = 2.0
    return counts, scale
