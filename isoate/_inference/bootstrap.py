"""Resample rows, clusters or a survey's units, and match again in each draw."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from isoate._data.sample import EstimationData, Units
from isoate._data.stand_ins import StandIns
from isoate._inference.estimate_set import EstimateSet
from isoate._util.arrays import Floats, Ints, ratio
from isoate._util.findings import Finding
from isoate._util.options import DRAWS, check_choice, check_count, check_flag, resolve_seed, stream
from isoate._util.parallel import check_parallel_options, parallel_map, progress_bar
from isoate._util.types import Default, Seed
from isoate.exceptions import BootstrapWarning, LimitError, OptionError, OverlapError

if TYPE_CHECKING:
    from isoate._inference.driver import Part

MAX_DRAWS = 1_000_000
NO_OVERLAP = "an arm had under 2 rows or the arms did not overlap"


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
        n_boot = check_draws(n_boot)
        seed = resolve_seed(rng)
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


QUIET = FitOptions("analytic", 0, 0, n_jobs=1, progress=False, checks=False)
"""For a fit that is only a step of something else."""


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


class Resampler:
    """Computes any draw from its number alone. One resample serves all the parts.

    ``places`` are each part's rows among those of the units; None is all of them.
    """

    def __init__(
        self, parts: "Sequence[Part]", places: Sequence[Ints | None], units: Units, seed: int
    ) -> None:
        self._units = units
        self._seed = seed
        self._sizes = [len(part.values) + part.n_side for part in parts]
        sharing = defaultdict(list)  # parts on the same data share one match in each draw
        for at, part in enumerate(parts):
            sharing[id(part.data or part)].append(at)
        self._order = [at for own in sharing.values() for at in own]
        self._tasks = [
            _Task.of([parts[at] for at in own], places[own[0]], units) for own in sharing.values()
        ]

    def __call__(self, draw: int) -> tuple[list[float], str]:
        """Return one draw's values, with NaN for those that it lacks, and the reason."""
        counts, scale = chosen_units(self._units, stream(self._seed, DRAWS, draw))
        values = []
        reason = ""
        for task in self._tasks:
            try:
                values += task(counts, scale).tolist()
            except (OverlapError, np.linalg.LinAlgError, DrawError) as error:
                values += [np.nan] * task.size
                reason = str(error) if isinstance(error, DrawError) else NO_OVERLAP
        return values, reason

    def __sizeof__(self) -> int:
        # joblib's Dask backend ships an argument once, and not with every task, if it is big.
        held = [task.data for task in self._tasks if task.data]
        return sum(data.covariates.nbytes + 8 * len(data.treated) for data in held)

    def run(self, options: FitOptions) -> tuple[list[Floats], str]:
        """Return each part's draws, one a row, and why the first that failed did so."""
        count = options.n_boot
        draws = np.empty((count, sum(self._sizes)))
        first_reason = ""
        n_rows = sum(task.data.n_rows if task.data else self._units.count for task in self._tasks)
        with (
            progress_bar(count, "Bootstrap", options.progress) as advance,
            closing(parallel_map(self, count, n_rows, options.n_jobs, advance)) as results,
        ):
            for number, (values, reason) in enumerate(results):
                draws[number] = values
                first_reason = first_reason or reason
        draws[np.isinf(draws)] = np.nan
        columns = np.split(draws, np.cumsum([self._sizes[at] for at in self._order])[:-1], axis=1)
        by_part = [columns[at] for at in np.argsort(self._order)]
        return by_part, first_reason or "the statistic was not a finite number"


@dataclass(frozen=True)
class _Task:
    """What a worker needs of the parts that share some data, and no more, since it is pickled."""

    data: EstimationData | None
    rematch: Callable[[EstimationData], Any]
    functions: Sequence[Callable[[Any], Floats]]
    size: int
    unit_of_row: Ints | slice
    stand_ins: StandIns | None
    in_data: Ints | slice

    @classmethod
    def of(cls, parts: "Sequence[Part]", rows: Ints | None, units: Units) -> "_Task":
        first = parts[0]
        data = first.data
        unit_of_row = units.of_row
        if rows is not None:
            unit_of_row = rows if unit_of_row is None else unit_of_row[rows]
        stand_ins = first.stand_ins
        in_data = stand_ins.places if stand_ins else slice(None)
        if data is not None and data.only_covariate is not None:  # sort once, for all draws
            order = data.only_covariate.argsort(kind="stable")
            data = replace(data.take(order), presorted=True)
            in_data = stand_ins.places[order] if stand_ins else order
        functions = [part.redo for part in parts]
        if data is None:
            assert first.influence is not None
            slopes = first.influence.terms(slice(None))[0] / first.influence.n_rows
            functions = [partial(_to_first_order, first.values, slopes)]
        size = sum(len(part.values) + part.n_side for part in parts)
        return cls(
            data,
            first.rematch,
            functions,
            size,
            slice(None) if unit_of_row is None else unit_of_row,
            stand_ins,
            in_data,
        )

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


def _to_first_order(values: Floats, slopes: Floats, counts: Floats) -> Floats:
    return values + slopes @ (counts - 1.0)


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


def chosen_units(units: Units, rng: np.random.Generator) -> tuple[Ints, Floats | None]:
    """Count how often each unit is drawn. A survey takes one less in each stratum (Rao and Wu)."""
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
